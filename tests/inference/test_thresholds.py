"""Parameters that move a step of a rate or a density, beside their likelihood written out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from jax.scipy import stats

import jaxpdmp as pdmp
from jaxpdmp.transitions import Mixture, TruncatedNormal

approx = pytest.approx
KEY = jax.random.key(0)


def ageing(rate, **params):
    return pdmp.PDMP(
        flow=lambda x, t, p: x + p.get("pace", 1) * t,
        rate=rate,
        jump=lambda key, x, p: 0 * x,
        params=params,
    )


def stepping(x, p):
    return jnp.where(x > p["level"], p["high"], p["low"])


def waits(seed, n=300):
    e = np.random.default_rng(seed).exponential(size=n)
    return np.where(e < 0.8, e / 0.4, 2 + (e - 0.8) / 2)


def profile(waits, level):
    """At each level, the best rates are the jumps over the time on either side."""
    counts = np.sum(waits <= level), np.sum(waits > level)
    times = np.minimum(waits, level).sum(), np.maximum(waits - level, 0).sum()
    return sum(n * np.log(n / t) - n for n, t in zip(counts, times, strict=True))


@jax.jit
def calibrated(times, level, unit=1.0):
    model = ageing(stepping, level=level * unit, low=1 / unit, high=1.5 / unit)
    return pdmp.calibrate(model, pdmp.JumpTimes(0.0, times * unit))


@pytest.mark.parametrize(("start", "unit"), [(3.0, 1.0), (0.2, 1e-5), (40.0, 1e4)])
@pytest.mark.slow_after(1)
@pytest.mark.slow_but_in_ci
def test_a_threshold_and_its_interval_are_those_of_the_profile(start, unit):
    seen, levels = waits(0), np.linspace(1, 3, 8001)
    heights = np.array([profile(seen, level) for level in levels])
    likely = levels[heights > heights.max() - 3.676]
    found = calibrated(np.cumsum(seen), start, unit)
    assert found.converged
    assert found.log_likelihood + 300 * np.log(unit) == approx(heights.max(), abs=0.2)
    low, high = (end["level"] / unit for end in (found.lower, found.upper))
    assert low <= likely[0] < likely[-1] <= high < low + 1.5 * np.ptp(likely)
    assert found.stderr["high"] == approx(
        float(found.params["high"]) / np.sum(seen > 2) ** 0.5, rel=0.1
    )


@pytest.mark.slow
def test_its_intervals_cover_under_vmap():
    times = np.cumsum([waits(seed) for seed in range(20)], axis=1)
    found = jax.vmap(calibrated, (0, None))(times, 3.0)
    low, high = (end["level"] for end in (found.lower, found.upper))
    assert found.converged.all()
    assert np.mean((low <= 2) & (high >= 2)) > 0.95 - 3 * (0.0475 / 20) ** 0.5
    assert np.median(high - low) < 0.15


@pytest.mark.slow
def test_two_change_points_of_a_clock_in_float64(x64):
    def season(start, end, high):
        return pdmp.PDMP(
            flow=lambda x, t, p: x + t,
            rate=lambda x, p: 1 + p["high"] * ((x > p["ends"][0]) & (x < p["ends"][1])),
            jump=lambda key, x, p: x,
            params={"ends": jnp.array([start, end]), "high": high},
        )

    path = pdmp.simulate(KEY, season(2030.0, 2060.0, 4.0), 2000.0, 400, horizon=100.0)
    found = pdmp.calibrate(season(2010.0, 2090.0, 1.0), path, waits_only=True)
    low, high = (end["ends"] for end in (found.lower, found.upper))
    assert ((low < np.array([2030, 2060])) & (np.array([2030, 2060]) < high)).all()
    assert (high - low < 10).all()  # a third of the season


@pytest.mark.slow
def test_a_threshold_that_another_parameter_can_make_up_for_is_not_identified():
    model = ageing(stepping, level=3.0, pace=1.0, low=0.4, high=2.0)
    with pytest.warns(UserWarning, match="level, pace are not identified"):
        found = pdmp.calibrate(model, pdmp.JumpTimes(0.0, np.cumsum(waits(0))), ["level", "pace"])
    assert found.params["level"] / found.params["pace"] == approx(2, abs=0.1)


@pytest.mark.slow
def test_a_kink_that_is_written_with_where_keeps_its_standard_error():
    seen = pdmp.JumpTimes(0.0, np.cumsum(waits(0)))
    rates = (
        lambda x, p: p["low"] + jnp.where(x > p["level"], x - p["level"], 0),
        lambda x, p: p["low"] + jnp.maximum(x - p["level"], 0),
    )
    ours, plain = (pdmp.calibrate(ageing(rate, level=1.0, low=0.4), seen) for rate in rates)
    for name in ours.params:
        assert ours.params[name] == approx(float(plain.params[name]), abs=0.03)
        assert ours.stderr[name] == approx(float(plain.stderr[name]), rel=0.1)


def renewal(params, **clock):
    return pdmp.PDMP(
        flow=lambda x, t, p: x + t, jump=lambda key, x, p: 0 * x, params=params, **clock
    )


def quantile(e, x, p):
    """The law of `waits`, whose draws are continuous in the level though its density is not."""
    return jnp.minimum(e / 0.4, (e + 1.6 * p["level"]) / 2)


def log_survival(x, t, p):
    return -0.4 * t - 1.6 * jnp.maximum(t - p["level"], 0)


def log_density(x, t, p):
    return jnp.log(jnp.where(t > p["level"], 2, 0.4)) + log_survival(x, t, p)


CLOCKS = {
    "density": {"dwell": pdmp.Law(quantile, log_density=log_density, log_survival=log_survival)},
    "cdf": {"dwell": pdmp.Law(quantile, cdf=lambda *a: -jnp.expm1(log_survival(*a)))},
    "inverse hazard": {"inverse_hazard": lambda x, e, p: quantile(e, x, p)},
}


@pytest.mark.parametrize("clock", CLOCKS)
@pytest.mark.slow_after(1)
@pytest.mark.slow_but_in_ci
def test_a_change_point_is_found_however_the_waits_are_given(clock):
    seen = waits(0)
    found = pdmp.calibrate(
        renewal({"level": 1.0}, **CLOCKS[clock]), pdmp.JumpTimes(0.0, seen.cumsum())
    )
    levels = np.linspace(1, 3, 20_001)[:, None]
    exact = np.sum(np.log(5) * (seen > levels) - 1.6 * np.maximum(seen - levels, 0), axis=1)
    likely = levels[exact > exact.max() - 3.68]
    assert found.log_likelihood == approx(exact.max() + np.sum(np.log(0.4) - 0.4 * seen), abs=0.2)
    assert found.lower["level"] <= likely.min() < likely.max() <= found.upper["level"]
    assert found.upper["level"] - found.lower["level"] < 1.5 * np.ptp(likely)


@pytest.mark.parametrize("is_wait", [True, False], ids=["a wait", "a landing"])
@pytest.mark.slow_after(1)
@pytest.mark.slow_but_in_ci
def test_a_law_that_is_drawn_by_rejection_has_no_step(is_wait):
    """A scan would reach negative shapes, at which JAX's gamma density is finite and huge."""
    gamma = pdmp.Law(
        sample=lambda key, x, p: jax.random.gamma(key, p["shape"]) * p["scale"],
        density=lambda x, y, p: stats.gamma.pdf(y, p["shape"], scale=p["scale"]),
        cdf=lambda x, y, p: stats.gamma.cdf(y, p["shape"], scale=p["scale"]),
    )
    seen, start = np.random.default_rng(0).gamma(3, 2, 1000), {"shape": 1.5, "scale": 1.0}
    if is_wait:
        found = pdmp.calibrate(renewal(start, dwell=gamma), pdmp.JumpTimes(0.0, seen.cumsum()))
    else:
        model = pdmp.PDMP(rate=lambda x, p: 1.0, jump=gamma, params=start)
        found = pdmp.calibrate(model, pdmp.io.Pairs.from_arrays(np.roll(seen, 1), seen))
    shape, _, scale = scipy.stats.gamma.fit(seen, floc=0)
    information = 1000 * (scipy.special.polygamma(1, shape) - 1 / shape)
    assert (found.params["shape"], found.params["scale"]) == approx((shape, scale), rel=1e-3)
    assert found.stderr["shape"] == approx(information**-0.5, rel=0.02)


LOW, HIGH = TruncatedNormal(0.0, 1.0), TruncatedNormal(2.0, 1.0)
LANDINGS = {
    "a parameter": TruncatedNormal(lambda x, p: jnp.where(x > p["level"], 2.0, 0.0), 1.0),
    "a weight": Mixture([LOW, HIGH], lambda x, p: jnp.array([x <= p["level"], x > p["level"]])),
    "a component": Mixture(
        [
            pdmp.Law(
                lambda z, x, p: z,
                log_density=lambda x, y, p: stats.norm.logpdf(y, 2.0 * (x > p["level"])),
            )
        ],
        [1.0],
    ),
}


@pytest.mark.parametrize("law", LANDINGS)
@pytest.mark.slow
def test_a_threshold_of_a_landing_is_found(law):
    rng = np.random.default_rng(0)
    pre = np.sort(rng.uniform(0, 4, 300))
    post = rng.normal(2.0 * (pre > 2.5))
    model = pdmp.PDMP(rate=lambda x, p: 1.0, jump=LANDINGS[law], params={"level": 1.0})
    found = pdmp.calibrate(model, pdmp.io.Pairs.from_arrays(pre, post))
    last = np.argmax(np.cumsum((post - 2) ** 2 - post**2))
    assert pre[last] - 1e-6 <= found.params["level"] <= pre[last + 1]


@pytest.mark.slow_but_in_ci
def test_an_estimate_that_did_not_converge_has_no_standard_error(monkeypatch):
    monkeypatch.setattr("jaxpdmp.stats.quasi_newton._MAX_ROUNDS", 1)
    model = pdmp.PDMP(rate=lambda x, p: p**3 + p**5, jump=lambda key, x, p: x, params=40.0)
    with pytest.warns(UserWarning, match="did not converge"):
        found = pdmp.calibrate(model, pdmp.JumpTimes(0.0, np.cumsum(waits(0))))
    assert np.isnan([found.stderr, found.lower, found.upper]).all()


@pytest.mark.slow_but_in_ci
def test_calibrate_refuses_a_derivative():
    def rate(stretch, scale):
        model = pdmp.PDMP(rate=lambda x, p: scale * p, jump=lambda key, x, p: x, params=1.0)
        return pdmp.calibrate(model, pdmp.JumpTimes(0.0, stretch * np.arange(1.0, 9))).params

    for argument in 0, 1:
        with pytest.raises(ValueError, match="calibrate has no derivative"):
            jax.eval_shape(jax.grad(rate, argument), 1.0, 1.0)
