"""Under `jit` any operation on a JAX array gives a tracer, even if the array itself is known."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpdmp as pdmp
from tests.reference import KEY, PAPER

GENE, TCP = pdmp.models.bursty_gene(), pdmp.models.tcp_window()
LEVEL, TIMES, SHARES = jnp.asarray(0.9), jnp.array([1.0, 2.0]), jnp.array([0.1, 0.5])


def path():
    return pdmp.simulate(KEY, GENE, 1.0, 300)


def chain():
    start, dwell, growth, noise = np.random.default_rng(0).normal(2, 0.2, (4, 300))
    cycles = start, dwell, start + growth, (start + growth) * noise / 4
    return partial(pdmp.fit_chain(*cycles).log_density, *cycles)


def calibration():
    gene = pdmp.models.bursty_gene(rate=jnp.asarray(2.0))
    return partial(pdmp.calibrate, gene, path(), "rate", bounds={"rate": (0, 9)})


# Each makes its arguments outside `jit`, and returns the call.
CALLS = {
    "time_average": lambda: partial(pdmp.time_average, KEY, TCP, 1.0, jnp.square, 500.0),
    "simulate": lambda: partial(pdmp.simulate, KEY, GENE, path(), 300, horizon=120.0),
    "snapshots": lambda: partial(
        pdmp.snapshots, KEY, GENE, pdmp.snapshots(KEY, GENE, 1.0, [0.5, 1.0]), TIMES
    ),
    "alive": lambda: partial(pdmp.population(KEY, TCP, 1.0, 2.0, 64).alive, TIMES),
    "level": lambda: partial(
        pdmp.confidence_interval, path().pre, path().post, 2.0, 3.0, PAPER.scaled(9), LEVEL
    ),
    "quantile": lambda: partial(pdmp.fit(path()).quantile, TIMES, SHARES),
    "update": lambda: partial(pdmp.fit(path()).update, path()),
    "log_density": chain,
    "calibrate": calibration,
}


@pytest.mark.slow_after(5)
@pytest.mark.parametrize("name", CALLS)
def test_a_call_that_closes_over_known_arrays_gives_its_plain_result(name):
    run = CALLS[name]()

    def numbers():
        found = run()
        found = found.density(2.0, 3.0) if isinstance(found, pdmp.Fit) else found
        return jax.tree.leaves(found)[0]

    np.testing.assert_allclose(
        jax.jit(numbers)(), numbers(), rtol=0.02 if name == "update" else 1e-3, atol=1e-3
    )


def test_known_values_are_still_checked():
    with pytest.raises(ValueError, match="before the path's end"):
        jax.jit(partial(pdmp.simulate, KEY, GENE, path(), 9, horizon=TIMES[0]))()
    with pytest.raises(ValueError, match="before the path's end"):
        jax.jit(partial(pdmp.snapshots, KEY, GENE, pdmp.snapshots(KEY, GENE, 1.0, [3.0]), [1.0]))()
    with pytest.raises(ValueError, match="horizon must be positive and finite"):
        pdmp.time_average(KEY, TCP, 1.0, jnp.square, np.inf)


STRICT = {
    "fit_dwell": lambda p: pdmp.fit_dwell(p),
    "merge": lambda p: pdmp.online.merge(
        *(
            pdmp.online.update(pdmp.online.init(2.0, 3.0, PAPER, offset=n), p.pre, p.post)
            for n in (0, 300)
        )
    ),
    "JumpTimes": lambda p: pdmp.log_likelihood(
        pdmp.PDMP(rate=lambda x, _: 1 + x, jump=lambda key, x, _: x / 2),
        pdmp.JumpTimes(1.0, p.times),
    ),
}


@pytest.mark.parametrize("name", STRICT)
def test_the_checks_before_a_compiled_call_trace_under_strict_promotion(name):
    wanted = jax.eval_shape(STRICT[name], path())
    with jax.numpy_dtype_promotion("strict"):
        assert jax.tree.leaves(jax.eval_shape(STRICT[name], path())) == jax.tree.leaves(wanted)


def test_known_times_are_compared_in_the_type_of_the_path():
    time = np.float64(0.1)  # which float32 rounds upward
    first = pdmp.snapshots(KEY, GENE, 1.0, [0.05, time])
    later = pdmp.snapshots(KEY, GENE, first, [time, 1.0])
    np.testing.assert_allclose(later.states[0], first.states[-1], rtol=1e-6)
    begun = pdmp.simulate(KEY, GENE, 1.0, 300, horizon=time)
    assert not pdmp.simulate(KEY, GENE, begun, 300, horizon=time).mask.any()
    with pytest.raises(ValueError, match="horizon must be finite"):
        pdmp.time_average(KEY, TCP, 1.0, jnp.square, 1e39)


@pytest.mark.slow
def test_a_parameter_may_start_on_a_bound_of_a_wider_type():
    gene, bounds = pdmp.models.bursty_gene(jnp.float32(0.7)), {"rate": (np.float64(0.7), 9)}
    assert pdmp.calibrate(gene, path(), "rate", bounds=bounds).converged
