"""The three public sets of cell divisions; docs/files.md says where they are."""

import pathlib

import jaxpdmp as pdmp


def read_sets(folder: pathlib.Path) -> dict[str, pdmp.io.Pairs]:
    return {
        "Taheri-Araghi": pdmp.io.read_cycles(
            folder / "taheri2015_glucose.txt",
            birth="s_b_um_ss",
            division="s_d_um_ss",
            lineage=["FOV_ID_ss", "channel_ID_ss"],
            dwell="gen_time_min_ss",
        ),
        "Si": pdmp.io.read_cycles(
            folder / "si2019_cells.csv",
            birth="sb",
            division="sd",
            lineage=["fov", "peak"],
            birth_time="birth_time",
            division_time="division_time",
            where={"birth_label": 1},
        ),
        "Tanouchi": pdmp.io.read_series(
            sorted(folder.glob("tanouchi2015/*.txt")), series=3, flag=2, time=1
        ),
    }
