"""From frames to the moments of jumps: no bias from the frames, their noise or the film's end."""

import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxpdmp as pdmp
from jaxpdmp.io import Pairs, read_cycles, read_pairs, read_series
from tests.io.films import FLOWS, colony, filmed, read_colony


def read(table, **options):
    return read_series(table, **{"series": "x", "time": "t"} | options)


@pytest.mark.parametrize("flow", FLOWS)
@pytest.mark.parametrize(
    ("frames", "noise", "is_uneven"), [(11, 0.03, False), (5, 0, False), (8, 0.02, True)]
)
def test_both_sides_are_carried_to_the_jump(flow, frames, noise, is_uneven):
    film = filmed(flow, frames, noise, is_uneven=is_uneven)
    pairs, recorded = read(film.table), read(film.table, extrapolate=False)
    assert (len(pairs), np.isfinite(pairs.dwell).sum()) == (len(film.pre), len(film.pre) - 1)
    assert pairs.post.mean() / pairs.pre.mean() == pytest.approx(0.5, abs=0.004)
    assert pairs.pre.mean() == pytest.approx(film.pre.mean(), rel=0.004)
    assert recorded.post.mean() / recorded.pre.mean() > 0.525
    assert recorded.pre_stderr is None
    assert np.nanmean(pairs.dwell) == pytest.approx(np.diff(film.times).mean(), rel=1e-3)


@pytest.mark.parametrize(("scale", "offset"), [(1, 0), (1e-9, 0), (1, 1e6), (-1, 0)])
def test_an_exact_flow_is_met_exactly_in_any_unit(scale, offset):
    """Doses that decay, each midway between two frames; and a clock beside them."""
    t = np.arange(90.0)
    age, level = (t + 0.5) % 6, 1 + (t // 6) % 4
    table = {"t": t, "x": offset + scale * level * np.exp(-age / 4), "age": age, "n": t // 6}
    pairs = read(table, series=["x", "age"], flag="n")
    levels = 1 + np.arange(15) % 4
    assert_allclose((pairs.pre[:, 0] - offset) / scale, levels[:-1] * np.exp(-1.5), rtol=1e-5)
    assert_allclose((pairs.post[:, 0] - offset) / scale, levels[1:], rtol=1e-5)
    assert_allclose([pairs.pre[:, 1], pairs.post[:, 1] + 6], 6)


def test_counts_and_modes_stay_as_they_are():
    counts = np.repeat(np.random.default_rng(0).poisson(20, 40), 15)
    pairs = read({"t": np.arange(600), "x": counts, "n": np.arange(600) // 15}, flag="n")
    assert_array_equal([pairs.pre, pairs.post], [counts[:-15:15], counts[15::15]])


@pytest.mark.parametrize("flow", FLOWS)
def test_standard_errors_are_those_of_the_noise(flow):
    noisy, clean = (read(filmed(flow, noise=noise).table, flag="flag") for noise in (0.03, 0))
    assert np.std((noisy.pre - clean.pre) / noisy.pre_stderr) == pytest.approx(1, abs=0.1)
    assert np.std((noisy.post - clean.post) / noisy.post_stderr) == pytest.approx(1, abs=0.1)
    assert clean.pre_stderr.max() < 1e-4


def test_a_badly_segmented_frame_moves_no_jump():
    table = filmed("exponential", 20, 0.01).table
    clean, rows = read(table, flag="flag"), np.flatnonzero(table.flag)[::50] - 3
    table.loc[rows, "x"] *= 1.6
    assert_allclose(read(table, flag="flag").pre, clean.pre, rtol=0.02)


@pytest.mark.parametrize("share", [0.9, 0.8, 0.3])
def test_falls_of_any_size_are_found_if_they_stand_out(share):
    t = np.arange(4000)
    x = (share + (1 - share) * (t % 20) / 19) * np.random.default_rng(0).normal(1, 0.003, 4000)
    assert len(read({"t": t, "x": x})) == 199


def test_noise_about_a_blank_is_no_jump():
    t = np.arange(1200)
    level = np.where(t < 200, 0, 0.2 * 1.0055 ** (t % 200))
    x = level + np.random.default_rng(0).normal(0, 0.004, 1200)
    assert_allclose(read({"t": t, "x": x}).pre, [0.6] * 4, rtol=0.02)
    assert len(read({"t": t, "x": x}, drop=0.25)) > 20


def test_the_living_cells_of_a_colony_are_censored():
    table = colony(6)
    living, pairs = table[table.sd.isna() & (table.born < table.divided.max())], read_colony(table)
    assert_array_equal(pairs.censored.start, living.sb)
    assert_allclose(pairs.censored.dwell, table.divided.max() - living.born)
    assert (pairs.n_dropped, len(pairs)) == (0, len(table) - 1)


def test_a_filmed_colony_gives_the_waits_of_its_table():
    table, frames = colony(5), np.arange(0.01, 5, 0.02)
    rows = [
        (cell.id, cell.parent, t, cell.sb * np.exp(t - cell.born))
        for cell in table.itertuples()
        for t in frames[(frames > cell.born) & ~(frames > cell.divided)]
    ]
    film = pandas.DataFrame(rows, columns=["id", "parent", "t", "x"])
    pairs, living = read(film, id="id", parent="parent"), table[table.sd.isna()]
    assert_allclose(pairs.post / pairs.pre, 0.5, rtol=1e-6)
    assert len(pairs.censored) == pytest.approx(len(living), rel=0.1)
    assert pairs.censored.dwell.sum() == pytest.approx((5 - living.born).sum(), rel=0.08)


def test_every_reader_keeps_the_last_wait_beside_the_pairs():
    jumps = {
        "start": [2, 2.1, 1.9],
        "dwell": [30, 28, 12],
        "pre": [4.2, 3.8, None],
        "post": [2.1, 1.9, None],
    }
    t = np.arange(8.0)
    for pairs, start, dwell in [
        (read_pairs(jumps, pre="pre", post="post", start="start", dwell="dwell"), 1.9, 12),
        (read_cycles(jumps, birth="start", division="pre", dwell="dwell"), 1.9, 12),
        (read({"t": t, "x": 2.5 + t % 3}), 2, 1.5),
    ]:
        assert (len(pairs), pairs.n_dropped) == (2, 0)
        assert_allclose([pairs.censored.start, pairs.censored.dwell], [[start], [dwell]])
        assert len(pairs.select(np.array([True, False]), "a test").censored) == 0


def short_films(n, seed=0):
    """Waits with the mean 30, in films of 90 frames."""
    rng = np.random.default_rng(seed)
    count = np.cumsum(rng.random((n, 900)) < 1 / 300, axis=1)[:, ::10]
    levels = np.take_along_axis(rng.uniform(1, 2, (n, 90)), count, axis=1)
    t = np.tile(np.arange(90), n)
    table = {"film": np.repeat(np.arange(n), 90), "t": t, "x": levels.ravel(), "n": count.ravel()}
    return read(table, flag="n", lineage="film")


@pytest.mark.slow_but_in_ci
def test_the_fits_of_waits_use_the_censored_ones():
    pairs = short_films(1200)
    finished = Pairs.from_arrays(pairs.pre, pairs.post, pairs.start, pairs.dwell)
    assert pdmp.fit_dwell(pairs).survival(1.5, 30.0) == pytest.approx(np.exp(-1), abs=0.04)
    assert pdmp.fit_dwell(finished).survival(1.5, 30.0) < np.exp(-1) - 0.1
    assert pdmp.fit_rate(lambda x, t, p: x, pairs)(1.5) == pytest.approx(1 / 30, rel=0.1)
