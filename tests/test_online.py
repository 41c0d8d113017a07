import itertools

import jax
import numpy as np
import pytest
from hypothesis import given, strategies as st

import jaxpdmp as pdmp
from jaxpdmp import Grid, online
from tests.reference import KEY, PAPER, assert_same, halving

X, Y = Grid(0.1, 2.9, 24), Grid(0.0, 1.6, 17)
PRE, POST = halving(20_000)
CLOSE = {"rtol": 1e-10, "atol": 1e-12}


def part(begin, end):
    return online.update(online.init(X, Y, PAPER, offset=begin), PRE[begin:end], POST[begin:end])


def test_any_chunking_gives_the_batch_result(x64):
    forced, mask = np.random.default_rng(0).random((2, len(PRE))) < [[0.1], [0.9]]
    whole = pdmp.estimate(PRE, POST, X, Y, PAPER, forced=forced, mask=mask)

    @given(st.lists(st.integers(0, len(PRE)), max_size=8))
    def check(cuts):
        state = online.init(X, Y, PAPER)
        for a, b in itertools.pairwise([0, *sorted(cuts), len(PRE)]):
            state = online.update(state, PRE[a:b], POST[a:b], forced=forced[a:b], mask=mask[a:b])
        assert_same(online.result(state), whole, **CLOSE)

    check()


def test_single_jumps_and_traced_chunks_mix(x64):
    state = online.update(online.init(X, Y, PAPER), PRE[0], POST[0])
    chunks = PRE[1:19_001].reshape(19, -1), POST[1:19_001].reshape(19, -1)
    state, _ = jax.lax.scan(lambda s, c: (online.update(s, *c), None), state, chunks)
    state = online.update(state, PRE[19_001:], POST[19_001:])
    assert_same(jax.jit(online.result)(state), pdmp.estimate(PRE, POST, X, Y, PAPER), **CLOSE)


def test_an_old_state_stays_valid_and_states_do_not_grow(x64):
    early = part(0, 100)
    before = online.result(early)
    late = online.update(early, PRE, POST)
    assert_same(online.result(early), before)
    assert jax.tree.map(np.shape, jax.tree.leaves(late)) == jax.tree.map(
        np.shape, jax.tree.leaves(early)
    )


def test_parts_merge_in_any_order(x64):
    parts = [part(0, 9000), part(9000, 9001), part(9001, 20_000), part(5, 5)]
    for order in itertools.permutations(parts):
        assert_same(online.result(online.merge(*order)), online.result(part(0, 20_000)), **CLOSE)
    continued = online.update(online.merge(*parts[:2]), PRE[9001:], POST[9001:])
    assert_same(online.result(continued), online.result(part(0, 20_000)), **CLOSE)


def test_merge_refuses_overlaps_and_other_settings(x64):
    with pytest.raises(ValueError, match=r"overlap.*offset="):
        online.merge(part(0, 100), part(99, 200))
    with pytest.raises(ValueError, match="same points, bandwidth"):
        online.merge(part(0, 100), online.init(X, Y, PAPER.scaled(2), offset=100))


@pytest.mark.slow_but_in_ci
def test_intervals_from_a_state_equal_the_batch_ones(x64):
    state = online.update(online.init(X, Y, PAPER, intervals=True), PRE, POST)
    batch = pdmp.confidence_interval(PRE, POST, X, Y, PAPER, 0.9)
    assert_same(online.confidence_interval(state, 0.9), batch, rtol=1e-8, atol=1e-10)
    with pytest.raises(ValueError, match="intervals=True"):
        online.confidence_interval(part(0, 10))


def test_vector_states(x64):
    pre, post = halving(100, dim=2)
    state = online.init(pre[:3], post[:4], PAPER.scaled(9))
    found = online.result(online.update(online.update(state, pre[0], post[0]), pre[1:], post[1:]))
    assert_same(found, pdmp.estimate(pre, post, pre[:3], post[:4], PAPER.scaled(9)), **CLOSE)
    with pytest.raises(ValueError, match="expects states of shape"):
        online.update(state, PRE, POST)


def test_counting_past_the_integer_type_is_refused():
    with pytest.raises(ValueError, match="jax_enable_x64"):
        online.update(online.init(X, Y, PAPER, offset=2**31 - 5), PRE[:9], POST[:9])


@pytest.mark.slow
def test_float32_stream_of_twenty_million_jumps_stays_near_float64(x64):
    model, x, y = pdmp.models.cell_growth(), Grid(0.25, 3.0, 45), Grid(0.0, 1.6, 65)
    states = [online.init(x, y, PAPER, dtype=dtype) for dtype in (np.float32, np.float64)]
    for key in jax.random.split(KEY, 20):
        path = pdmp.simulate(key, model, np.float32(1), 10**6)
        states = [online.update(state, path.pre, path.post) for state in states]
    single, double = map(online.result, states)
    assert (single.q.dtype, single.n_jumps) == (np.float32, 2 * 10**7)
    for name in ("q", "h", "p"):
        ours, exact = getattr(single, name), getattr(double, name)
        assert abs(ours - exact).max() < 1e-5 * exact.max()


def test_parts_that_overlap_are_refused_in_any_order_and_after_saving(tmp_path):
    def part(first):
        return pdmp.online.update(pdmp.online.init(1.0, 0.5, PAPER, offset=first), *halving(10))

    merge, (a, b, c) = pdmp.online.merge, map(part, (0, 10, 20))
    pdmp.save(tmp_path / "ends.npz", merge(c, a))
    ends = pdmp.load(tmp_path / "ends.npz")
    for states in (a, c, a), (ends, a), (c, ends), (ends, part(5)), (ends, part(15)):
        with pytest.raises(ValueError, match="overlap"):
            merge(*states)
    assert np.isnan(pdmp.online.result(jax.jit(merge)(ends, a)).q)
    assert pdmp.online.result(merge(b, ends)).n_jumps == 30
    with pytest.raises(ValueError, match="over 128 gaps"):
        merge(*map(part, range(0, 2600, 20)))
