"""The command shows an atom once, and lets the user say what is discrete."""

import numpy as np
import pandas
import pytest

from jaxpdmp.cli import main

RNG = np.random.default_rng(0)
BEFORE, IS_RESET = RNG.integers(40, 200, 1500), RNG.random(1500) < 0.3


@pytest.mark.parametrize(
    "after",
    [np.round(BEFORE * RNG.normal(0.5, 0.06, 1500)), RNG.geometric(0.1, 1500) - 1],
    ids=["a measurement", "a count"],
)
@pytest.mark.slow_after(0)
def test_the_density_and_the_atoms_add_up_to_one(after, tmp_path, capsys):
    table = pandas.DataFrame({"before": BEFORE, "after": np.where(IS_RESET, 1, after)})
    table.to_csv(file := tmp_path / "pairs.csv", index=False)
    main(["fit", str(file), "--pre=before", "--post=after", f"--out={tmp_path}", "--no-cache"])
    assert "before before" not in capsys.readouterr().out
    density, atoms = (pandas.read_csv(tmp_path / f"{name}.csv") for name in ("density", "atoms"))
    middle = atoms.iloc[len(atoms) // 2]
    row = density[density.pre == middle.pre]
    assert middle.chance == pytest.approx(0.3, abs=0.1)
    assert row.density.sum() * np.diff(row.post)[0] + middle.chance == pytest.approx(1, abs=0.02)


@pytest.mark.slow
def test_the_flag_that_the_summary_names_makes_measurements_counts(tmp_path, capsys):
    table = pandas.DataFrame({"before": BEFORE, "after": RNG.binomial(BEFORE, 0.5)})
    table.to_csv(file := tmp_path / "pairs.csv", index=False)
    command = ["fit", str(file), "--pre=before", "--post=after", "--json", "--no-cache"]
    main(command)
    assert "--discrete would make them counts" in capsys.readouterr().out
    main([*command, "--discrete"])
    assert "taken as counts, and --no-discrete would" in capsys.readouterr().out
