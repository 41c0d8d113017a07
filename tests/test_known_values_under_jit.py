"""Under `jit` any operation on a JAX array gives a tracer, even if the array itself is known."""

import functools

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
    return functools.partial(pdmp.fit_chain(*cycles).log_density, *cycles)


def calibration():
    gene = pdmp.models.bursty_gene(rate=jnp.asarray(2.0))
    return functools.partial(pdmp.calibrate, gene, path(), "rate", bounds={"rate": (0, 9)})


def call(function, *args, **options):
    return lambda: function(*args, **options)


# Each makes its arguments outside `jit`, and returns the call.
CALLS = {
    "time_average": lambda: call(pdmp.time_average, KEY, TCP, 1.0, jnp.square, 500.0),
    "simulate": lambda: call(pdmp.simulate, KEY, GENE, path(), 300, horizon=120.0),
    "snapshots": lambda: call(
        pdmp.snapshots, KEY, GENE, pdmp.snapshots(KEY, GENE, 1.0, [0.5, 1.0]), TIMES
    ),
    "alive": lambda: call(pdmp.population(KEY, TCP, 1.0, 2.0, 64).alive, TIMES),
    "level": lambda: call(
        pdmp.confidence_interval, path().pre, path().post, 2.0, 3.0, PAPER.scaled(9), LEVEL
    ),
    "quantile": lambda: call(pdmp.fit(path()).quantile, TIMES, SHARES),
    "update": lambda: call(pdmp.fit(path()).update, path()),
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
        jax.jit(call(pdmp.simulate, KEY, GENE, path(), 9, horizon=TIMES[0]))()
    with pytest.raises(ValueError, match="before the path's end"):
        jax.jit(call(pdmp.snapshots, KEY, GENE, pdmp.snapshots(KEY, GENE, 1.0, [3.0]), [1.0]))()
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
