import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxpdmp as pdmp
from jaxpdmp import plot
from tests.reference import KEY, PAPER, approx, halving

X, Y, CELL = np.array([1.0, 2.0]), pdmp.Grid(0.0, 1.6, 9), pdmp.models.cell_growth()


@pytest.fixture
def ax():
    axes = Figure().subplots()
    yield axes
    assert "" not in (axes.get_xlabel(), axes.get_ylabel())


def test_path_runs_from_each_landing_to_the_next_jump(ax):
    path = pdmp.simulate(KEY, CELL, 1.0, 30, horizon=6.0)
    assert plot.path(CELL, path, ax=ax) is ax
    arcs = ax.lines[0].get_ydata().reshape(path.mask.sum() + 1, -1)
    np.testing.assert_allclose(arcs[:, 0], np.append([1], path.post[path.mask]), rtol=1e-5)
    np.testing.assert_allclose(arcs[:, -2], np.append(path.pre[path.mask], path.end), rtol=1e-5)


def test_density_has_x_across(ax):
    q = np.arange(18.0).reshape(2, 9)
    np.testing.assert_array_equal(plot.density(X, Y, q, ax=ax).collections[0].get_array(), q.T)
    with pytest.raises(ValueError, match=r"shape \(2, 9\)"):
        plot.density(X, Y, q.T, ax=ax)


def test_slices_have_a_line_and_a_band_each(ax):
    found = pdmp.confidence_interval(*halving(), X, Y, PAPER)
    plot.slices(X, Y, found.q, interval=found, ax=ax)
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], found.q)
    assert len(ax.collections) == 2


def test_histogram_leaves_room_for_the_atom(ax):
    plot.invariant(halving(100)[0], X, [0.4, 0.4], forced=np.arange(100) < 20, ax=ax)
    heights, edges, _ = ax.patches[0].get_data()
    assert heights @ np.diff(edges) == approx(0.8)


def test_boxplots_name_what_varies(ax):
    study = pdmp.monte_carlo(KEY, CELL, 1.0, 1.0, 0.5, [PAPER], [1000, 2000], 3)
    labels = plot.boxplots(study, truth=CELL, ax=ax).get_xticklabels()
    assert [label.get_text() for label in labels] == ["1,000", "2,000"]
    assert ax.lines[-1].get_ydata()[0] == approx(5.84369)


@pytest.mark.slow_but_in_ci
def test_history_and_check(ax):
    fit = pdmp.fit(*halving())
    assert plot.history([3.0, 2.0], ax=ax).lines[0].get_ydata().tolist() == [3, 2]
    found = pdmp.check_fit(KEY, fit, *halving(seed=1))
    drawn = plot.check(found, ax=ax).lines[1].get_ydata()
    assert abs(drawn).max() == approx(found.effects["uniform"][0], abs=0.003)


def test_atoms_are_dots_and_stems(ax):
    atoms = pdmp.Atoms(np.array([[0.0, 0.5], [0.0, 1.0]]), np.array([[0.2, 0.1], [0.6, 0.3]]))
    dots = plot.density(X, Y, np.zeros((2, 9)), atoms=atoms, ax=ax).collections[1]
    assert dots.get_offsets().tolist() == [[1, 0], [1, 0.5], [2, 0], [2, 1]]
    assert dots.get_sizes() / dots.get_sizes()[0] == approx([1, 0.5, 3, 1.5])
    plot.slices(X, Y, np.zeros((2, 9)), atoms=atoms, ax=ax)
    assert ax.figure.axes[-1].lines[1].get_xydata().tolist() == [[0, 0.6], [1, 0.3]]
