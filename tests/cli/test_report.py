"""The summary, the slope and the figure, and that the help's examples give right pairs."""

import json
import re
import shlex

import matplotlib
import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose

import jaxpdmp as pdmp
from jaxpdmp.cli import arguments, fit as command, main, results
from jaxpdmp.cli.canvas import new_figure, space_ticks
from jaxpdmp.cli.size_control import slope_of
from tests.io.test_trees import grown


def lineage(rng, n, slope):
    """Cells that divide at `slope` times their birth size, plus a constant and noise."""
    sb, sd = np.full((2, n), 2.0)
    for j in range(n):
        sd[j] = 4 + slope * (sb[j] - 2) + rng.normal(0, 0.3)
        sb[(j + 1) % n] = sd[j] * rng.normal(0.5, 0.02) if j + 1 < n else sb[0]
    return pandas.DataFrame({"gen": range(n), "sb": sb, "sd": sd})


@pytest.mark.parametrize("slope", [0, 1])
@pytest.mark.slow_but_in_ci
def test_the_slope_covers_its_truth_and_not_the_next_rule(slope):
    rng, n = np.random.default_rng(0), 300
    found = [
        slope_of(pdmp.io.read_cycles(lineage(rng, 300, slope), birth=2, division=3, generation=1))
        for _ in range(n)
    ]
    share = np.mean([s.lower < slope < s.upper for s in found])
    assert abs(share - 0.95) < 3 * np.sqrt(0.95 * 0.05 / n)
    assert max(s.upper for s in found) < slope + 1
    assert_allclose(found[0].value, np.polyfit(found[0].birth, found[0].division, 1)[0])


def test_the_examples_of_the_help_give_right_pairs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frames, truth = grown(0)
    frames = frames.rename(columns={"id": "cell", "parent": "mother"})
    tree = frames.groupby(["cell", "mother"]).length.agg(sb="first", sd="last").reset_index()
    pandas.DataFrame(truth, columns=["mother", "daughter", "a", "b"]).to_csv("pairs.csv")
    tree.to_csv("tree.csv")
    frames.to_csv("tracks.csv")
    frames[["spot", "frame", "length"]].set_axis(["ID", "FRAME", "AREA"], axis=1).to_csv(
        "spots.csv"
    )
    edges = frames.loc[frames.before >= 0, ["before", "spot"]]
    edges.set_axis(["SPOT_SOURCE_ID", "SPOT_TARGET_ID"], axis=1).to_csv("edges.csv")
    rows = [
        (k % 2, k // 2, gen, post, pre) for k, (pre, post, *_) in enumerate(truth) for gen in (2, 1)
    ]
    pandas.DataFrame(rows, columns=["fov", "channel", "gen", "sb", "sd"]).to_excel("cells.xlsx")
    (tmp_path / "lineages").mkdir()
    for k, (pre, post, *_) in enumerate(truth):
        np.savetxt(f"lineages/{k}.txt", [(1, 0, pre), (2, 1, post)])

    def stop_at(pairs, *_):
        raise LookupError(pairs)

    monkeypatch.setattr(command, "learn", stop_at)
    examples = re.findall(r"jaxpdmp (fit .*)", arguments._FIT_EXAMPLES)
    assert len(examples) == 7
    for example in (own for own in examples if "--by" not in own):
        with pytest.raises(LookupError) as stop:
            main(shlex.split(example) + ["--no-extrapolate"] * ("--series" in example))
        (pairs,) = stop.value.args
        assert_allclose(
            sorted(zip(pairs.pre, pairs.post, strict=True)), sorted(r[:2] for r in truth)
        )


@pytest.mark.parametrize(
    ("centre", "spread"), [(4, 1), (5e5, 1e5), (5e5, 3), (4e-15, 1e-15), (-3e11, 1e10)]
)
def test_ticks_are_apart_distinct_and_true(centre, spread):
    figure, axes = new_figure(3)
    for ax in axes:
        ax.plot(*[[centre - spread, centre + spread]] * 2)
    space_ticks(figure)
    figure.draw_without_rendering()
    labels = axes[0].get_xticklabels()
    assert [
        label.get_window_extent().count_overlaps([other.get_window_extent() for other in labels])
        for label in labels
    ] == [1] * len(labels)
    shown = [float(label.get_text().replace(",", "")) for label in labels]
    assert_allclose(shown, axes[0].get_xticks(), atol=spread / 1000, rtol=0)


@pytest.fixture
def figures(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    drawn, draw = [], results.draw
    monkeypatch.setattr(results, "draw", lambda learned: drawn.append(draw(learned)) or drawn[-1])
    return drawn


def texts(figure):
    return " | ".join(t.get_text() for t in figure.findobj(lambda a: hasattr(a, "get_text")))


@pytest.mark.slow_but_in_ci
def test_a_small_tree_is_reported_plainly_and_looks_uncertain(figures, capsys, monkeypatch):
    frames, truth = grown(0, 60)
    frames["when"] = pandas.Timestamp(2030, 1, 5) + pandas.to_timedelta(5 * frames.frame, "min")
    frames.rename(columns={"length": "_cost $x^$\nµm"}).to_csv("a.csv", index=False)
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    monkeypatch.setitem(matplotlib.rcParams, "figure.autolayout", True)  # as a user's may be
    line = "fit *.csv --series '_cost $x^$\nµm' --time when --id id --parent parent --out r"
    assert main(shlex.split(line)) == 0
    out, err = capsys.readouterr()
    out, n_cycles = " ".join(out.split()), sum(row[3] > 0 for row in truth) // 2
    assert re.search(rf"division size on birth size \(95% interval .*; {n_cycles} cycles", out)
    assert re.search(
        rf"waits {n_cycles} between jumps( and \d+ unfinished)?, mean [\d.]+ minutes", out
    )
    assert not re.search("j\\^|trend|bandwidth", out)
    assert [stage.split()[0] for stage in err.splitlines()][1:3] == ["Reading...", "Learning"]
    for words in f"N = {len(truth)} pairs", "trust anywhere", "_cost $x^$ µm before", "(minutes)":
        assert words in texts(figures[0])
    assert max(len(line.get_xdata()) for line in figures[0].axes[0].lines) == len(truth)


@pytest.mark.slow
def test_a_given_column_is_learned_with_its_atom(figures, capsys):
    rng, n = np.random.default_rng(0), 2070
    pre, is_rich = rng.normal(4, 0.4, n), rng.random(n) < 0.6
    post = pre * rng.normal(np.where(is_rich, 0.5, 0.3), 0.02) * (rng.random(n) > 0.2)
    medium = np.where(is_rich, "rich", "poor")
    pandas.DataFrame({"a": pre, "b": post, "medium": medium}).to_csv("a.csv", index=False)
    assert main(shlex.split("fit a.csv --pre a --post b --given medium --out r --json")) == 0
    summary = json.loads(capsys.readouterr().out)
    assert "medium is a mode" in summary["found"][0]
    assert any("b after = 0" in line for line in summary["found"])
    table = pandas.read_csv("r/density.csv").query("abs(pre - 4) < 0.02")
    peaks = table.loc[table.groupby("given").density.idxmax()]
    assert_allclose(peaks.post / peaks.pre, [0.3, 0.5], atol=0.02)
    assert "medium = rich" in texts(figures[0])
    assert_allclose(figures[0].axes[0].lines[0].get_xdata(), pre[is_rich])


@pytest.mark.slow
def test_a_state_of_two_columns_gets_a_panel_for_each(figures):
    rng = np.random.default_rng(0)
    pre = rng.normal([4, 1], [0.4, 0.1], (1000, 2))
    post = rng.normal(pre * [0.5, -1], [0.1, 0.02])
    pandas.DataFrame(np.hstack([pre, post]), columns=list("abcd")).to_csv("a.csv", index=False)
    assert main(shlex.split("fit a.csv --pre a,b --post c,d --out r")) == 0
    panels = zip(figures[0].axes, pre.T, post.T, (0.5, -1), (0.1, 0.02), strict=True)
    for ax, before, after, slope, spread in panels:
        observed, drawn = ax.lines[0].get_xydata(), ax.lines[-1].get_xydata()
        assert_allclose(observed, np.c_[before, after])
        z = (drawn[:, 1] - slope * drawn[:, 0]) / spread
        # The pairs and the draws each add a variance of 1/N to the mean, and half that to the sd.
        assert abs(z.mean()) < 4 * (2 / len(z)) ** 0.5
        assert abs(z.std() - 1) < 4 / len(z) ** 0.5


def test_a_lone_far_pair_is_outside_the_trusted_range(figures, capsys):
    rng = np.random.default_rng(0)
    pre = np.append(rng.normal(4, 0.3, 2069), 2.0)
    pandas.DataFrame({"a": pre, "b": pre * rng.normal(0.5, 0.02, 2070)}).to_csv("a.csv")
    assert main(shlex.split("fit a.csv --pre a --post b --json")) == 0
    trusted = json.loads(capsys.readouterr().out)["trusted"]
    ((low, high),) = trusted["ranges"]
    assert 3 < low < 3.5 < 4.5 < high < 5
    assert_allclose(trusted["share_of_pairs"], np.mean((pre >= low) & (pre <= high)), atol=0.005)
