"""Estimates do not depend on the origin or the unit of the states."""

import jax
import numpy as np
import pytest

import jaxpdmp as pdmp
from jaxpdmp import Bandwidth, Grid, online
from tests.reference import assert_same, halving

PRE, POST = halving(2000)
WIDE = Bandwidth(0.4, 0.125, 0.4, 0.1)


@pytest.mark.parametrize("offset", [1e5, -3e9])
@pytest.mark.parametrize("points", [lambda a, b: Grid(a, b, 5), lambda a, b: np.linspace(a, b, 5)])
@pytest.mark.parametrize("read", [pdmp.estimate, pdmp.confidence_interval])
def test_an_offset_comes_off_before_float32_rounds(read, points, offset):
    def at(c):
        return read(PRE + c, POST - c, points(1 + c, 2 + c), points(0.5 - c, 1 - c), WIDE)

    # The offset itself is a float32, so up to 128 of the larger is left.
    assert_same(at(offset), at(0), rtol=1e-3, atol=1e-3)


def test_each_axis_has_its_own_offset_in_a_stream_and_in_its_file(tmp_path):
    (pre, post), x, y = halving(500, dim=2), np.array([[1.5, 1.5]]), np.array([[0.7, 0.8]])
    offset = np.array([[1e8, 0]])
    state = online.update(
        online.init(x + offset, y + offset, WIDE), pre[:99] + offset, post[:99] + offset
    )
    pdmp.save(tmp_path / "state", state)
    state = online.update(pdmp.load(tmp_path / "state"), pre[99:] + offset, post[99:] + offset)
    assert_same(online.result(state), pdmp.estimate(pre, post, x, y, WIDE), rtol=1e-4)


def test_whole_numbers_and_the_choice_of_a_bandwidth_lose_their_offset_too():
    pre, post, width = (100 * PRE).astype(int), (100 * POST).astype(int), WIDE.scaled(10)
    far = pdmp.estimate(pre + 10**9, post + 10**9, 10**9 + 150, 10**9 + 75, width)
    assert_same(far, pdmp.estimate(pre, post, 150, 75, width), rtol=1e-5)
    chosen = [pdmp.select_bandwidth(PRE + c, POST + c).bandwidth.w1 for c in (0, 1e8)]
    assert chosen[1] == pytest.approx(float(chosen[0]), rel=0.02)


def test_an_offset_comes_off_known_states_under_a_traced_bandwidth():
    def q(c):
        return jax.jit(lambda width: pdmp.estimate(PRE + c, POST + c, 2 + c, 1 + c, width).q)(WIDE)

    assert q(1e7) == pytest.approx(float(q(0)), rel=1e-4)


def test_states_that_were_rounded_already_are_refused_or_nan():
    pre, post, at = PRE + 1e7, POST + 1e7, (1e7 + 1, 1e7 + 1)
    with pytest.raises(ValueError, match="pre comes in float32"):
        pdmp.estimate(np.float32(pre), np.float32(post), *at, WIDE)
    with pytest.raises(ValueError, match="x spans"):
        pdmp.estimate(pre, post, Grid(0.0, 2e7, 5), at[1], WIDE)
    assert np.isnan(jax.jit(lambda *pairs: pdmp.estimate(*pairs, *at, WIDE).q)(pre, post))
    assert np.isnan(jax.jit(pdmp.estimate)(pre, post, *at, WIDE).q)
    assert np.isfinite(pdmp.estimate(PRE, POST, 1.5, [0.7, 1e9], WIDE).q).all()


@pytest.mark.parametrize("unit", [1e-30, 1e-18, 1e25])
@pytest.mark.parametrize("read", [pdmp.estimate, pdmp.confidence_interval])
def test_no_unit_overflows(read, unit):
    found = read(PRE * unit, POST * unit, 1.5 * unit, 0.75 * unit, WIDE.scaled(unit))
    assert float(found.q) * unit == pytest.approx(
        float(read(PRE, POST, 1.5, 0.75, WIDE).q), rel=1e-4
    )


def test_a_file_in_float64_is_not_rounded_out_of_shape(tmp_path):
    with jax.enable_x64():
        pdmp.save(
            tmp_path / "state", online.update(online.init(1e8, 1e8, WIDE), PRE + 1e8, POST + 1e8)
        )
    with pytest.raises(ValueError, match="detail that float32 would round away"):
        pdmp.load(tmp_path / "state")
