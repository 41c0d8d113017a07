"""Files of format versions 2 and 3 keep opening. None in these folders is ever written anew.

`released/<commit>` holds what `python -m tests.saving.test_format_2 FOLDER` wrote with that
commit's package.
"""

import json
import pathlib
import sys

import numpy as np
import pytest

import jaxpdmp as pdmp
from jaxpdmp import Grid, online
from tests.reference import KEY, PAPER, assert_same, halving

TESTS = pathlib.Path(__file__).parents[1]
FOLDERS = [TESTS / "format_2", TESTS / "released" / "40d0e84", TESTS / "released" / "ec5308f"]
X, Y = Grid(1.0, 2.0, 3), Grid(0.4, 1.0, 4)
PRE, POST = halving(200)
STUDY = KEY, pdmp.models.cell_growth(), 1.0, X, Y, [PAPER.scaled(5)], [20, 50]
PAIRS = np.array([[0, 1.2], [1, 1.7]])

# What each file answers. `fit` has an atom and forced jumps, and `modes` a discrete column.
ANSWERS = {
    "state": lambda s: online.confidence_interval(online.update(s, PRE, POST)).upper,
    "fit": lambda f: np.column_stack(
        [
            f.density([1.2, 1.8, 2.0], Y),
            f.interval([1.2, 1.8, 2.0], Y).upper,
            f.atoms([1.2, 1.8, 2.0]).masses,
        ]
    ),
    "modes": lambda f: f.log_density(PAIRS, np.array([[1, 0.6], [0, 0.8]])),
    "chain": lambda c: c.simulate(KEY, 3).pre,
    "dwell": lambda w: np.column_stack([w.survival(X, Y), w.interval(X, Y).lower]),
    "rate": lambda r: r(X),
    "study": lambda s: s.interval.upper + s.ise(0.0)[..., None, None],
}


@pytest.fixture(params=FOLDERS, ids=lambda folder: folder.name)
def folder(request):
    return request.param


@pytest.mark.parametrize("kind", ANSWERS)
@pytest.mark.slow_but_in_ci
def test_a_file_gives_its_answers_and_survives_another_round(folder, kind, tmp_path):
    value = pdmp.load(folder / f"{kind}.npz")
    expected = json.loads((folder / "answers.json").read_text())[kind]
    np.testing.assert_allclose(ANSWERS[kind](value), expected, rtol=1e-3, atol=1e-5)
    pdmp.save(tmp_path / "again", value)
    assert_same(pdmp.load(tmp_path / "again"), value)


def test_a_fit_goes_on_from_its_counts(folder):
    fit = pdmp.load(folder / "modes.npz")
    pre = np.tile(PAIRS, (5, 1)).astype(np.float32) + np.linspace(0, 0.1, 10)[:, None] * [[0, 1]]
    more = fit.update(pre, np.column_stack([1 - pre[:, 0], pre[:, 1] / 2]))
    assert more.n_jumps == fit.n_jumps + 10
    np.testing.assert_allclose(ANSWERS["modes"](more), ANSWERS["modes"](fit), atol=0.15)


@pytest.mark.filterwarnings("ignore:.*no more could be compared")  # as it does under another JAX
def test_a_checkpoint_resumes(folder, tmp_path):
    file = tmp_path / "checkpoint.npz"
    file.write_bytes((folder / "checkpoint.npz").read_bytes())
    study = pdmp.monte_carlo(*STUDY, 3, intervals=True, checkpoint=file)
    assert_same(study.q[:2], pdmp.load(folder / "study.npz").q)


def write_files(folder):
    rng = np.random.default_rng(0)
    pre, post = halving(600)
    capped = np.minimum(pre, 2.0)
    mode = rng.integers(2, size=600)
    dwell = rng.weibull(2, 600) / pre
    with_modes = np.column_stack([mode, pre]), np.column_stack([1 - mode, post])
    stream = online.init(X, Y, PAPER.scaled(5), intervals=True)
    values = {
        "state": online.update(stream, pre, post),
        "fit": pdmp.fit(capped, np.where(rng.random(600) < 0.2, 0, post), forced=pre >= 2),
        "modes": pdmp.fit(*with_modes),
        "chain": pdmp.fit_chain(pre / 2, dwell, pre + rng.normal(0, 0.2, 600), post),
        "dwell": pdmp.fit_dwell(pre, dwell),
        "rate": pdmp.fit_rate(lambda x, t, _: x + t, pre, dwell),
        "study": pdmp.monte_carlo(*STUDY, 2, intervals=True, checkpoint=folder / "checkpoint.npz"),
    }
    for kind, value in values.items():
        pdmp.save(folder / f"{kind}.npz", value)
    answers = {kind: np.asarray(ANSWERS[kind](value)).tolist() for kind, value in values.items()}
    (folder / "answers.json").write_text(json.dumps(answers) + "\n")


if __name__ == "__main__":
    write_files(pathlib.Path(sys.argv[1]))
