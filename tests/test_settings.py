"""The results do not depend on JAX's settings, or on where the arrays lie."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpdmp as pdmp
from jaxpdmp import Grid, online
from tests.reference import KEY, PAPER, assert_same, halving

CELL, GENE = pdmp.models.cell_growth(), pdmp.models.bursty_gene()
X, Y, WIDE = Grid(1.0, 2.0, 6), Grid(0.4, 1.0, 6), PAPER.scaled(3)
PRE, POST = (z.astype(np.float32) for z in halving(600))
POINTS = np.linspace(1, 2, 6, dtype=np.float32)


def q(pre, post):
    return pdmp.estimate(pre, post, X, Y, WIDE, mask=pre > 1.1).q


def paths(model, n_jumps, **options):
    run = jax.vmap(lambda key: pdmp.simulate(key, model, 0.5, n_jumps, **options).pre)
    return lambda put: run(put(jax.random.split(KEY, 6)))


def gene_path():
    return pdmp.simulate(KEY, GENE, 1.0, 200)


# Each job passes its arrays through `put`.
JOBS = {
    "paths": paths(CELL, 8),
    "estimate": lambda put: q(put(PRE), put(POST)),
    "estimate in jit": lambda put: jax.jit(q)(put(PRE), put(POST)),
    "study": lambda put: pdmp.monte_carlo(KEY, CELL, 1.0, put(POINTS), Y, [WIDE], [200], 2).q,
    "fit": lambda put: pdmp.fit(put(PRE), put(POST)).interval(put(POINTS), put(POINTS / 2)),
    "horizon": paths(CELL, 30, horizon=3.0),
    "search": paths(pdmp.models.leaky_neuron(), 8),
    "parallel in time": paths(CELL, 40_000),
    "estimates": lambda put: jax.vmap(q)(put(PRE.reshape(6, -1)), put(POST.reshape(6, -1))),
    "intervals": lambda put: pdmp.confidence_interval(
        PRE, POST, put(POINTS), put(POINTS / 2), WIDE
    ),
    "stream": lambda put: online.result(
        online.update(online.init(X, Y, WIDE), put(PRE), put(POST))
    ),
    "sharded": lambda put: pdmp.estimate_sharded(put(PRE), put(POST), X, Y, WIDE).q,
    "density": lambda put: CELL.density(put(POINTS), put(POINTS / 2)),
    "states": lambda put: pdmp.state_at(GENE, gene_path(), put(POINTS)),
    "fit in jit": lambda put: jax.jit(lambda *data: pdmp.fit(*data).cdf(X, Y))(put(PRE), put(POST)),
    "atoms": lambda put: pdmp.fit(put(PRE), put(np.maximum(POST, 0.6))).quantile(put(POINTS), 0.5),
    "waits": lambda put: pdmp.fit_dwell(put(PRE), put(POST)).survival(put(POINTS), 0.7),
    "update": lambda put: (
        pdmp.fit(PRE, POST).update(put(PRE[:60] + 0.01), put(POST[:60])).converged
    ),
    "bandwidth": lambda put: pdmp.select_bandwidth(put(PRE), put(POST), n_steps=5).bandwidth,
    "likelihood": lambda put: pdmp.log_likelihood(GENE, gene_path()),
    "expectation": lambda put: pdmp.expectation(KEY, GENE, 1.0, lambda path: path.end, 5, 12).mean,
}


@pytest.mark.slow_after(4)
@pytest.mark.parametrize("name", JOBS)
@pytest.mark.slow_but_in_ci
def test_arrays_on_a_mesh_and_a_mesh_that_is_set(name):
    mesh = jax.make_mesh((3,), ("i",))
    expected = jax.device_get(JOBS[name](jnp.asarray))
    for setting in contextlib.nullcontext, lambda: jax.set_mesh(mesh):
        with setting():
            found = JOBS[name](lambda a: jax.device_put(a, jax.NamedSharding(mesh, jax.P("i"))))
        assert_same(jax.device_get(found), expected, rtol=2e-3, atol=1e-4)


@pytest.mark.slow_after(6)
@pytest.mark.parametrize("name", JOBS)
@pytest.mark.slow_but_in_ci
def test_strict_promotion(name):
    expected = JOBS[name](jnp.asarray)
    with jax.numpy_dtype_promotion("strict"):
        found = JOBS[name](jnp.asarray)
    assert_same(found, expected, rtol=2e-3, atol=1e-4)


def test_a_longer_path_extends_a_shorter_one_with_the_older_generator():
    model = pdmp.PDMP(
        flow=lambda x, t, _: x + t,
        inverse_hazard=lambda x, e, _: e,
        jump=lambda key, x, _: x * jax.random.uniform(key),
    )
    with jax.threefry_partitionable(False):
        short, long = (pdmp.simulate(KEY, model, 1.0, n).post[:8] for n in (8, 2000))
    np.testing.assert_allclose(short, long, 1e-6)


def test_an_estimate_stays_on_the_device_of_its_data():
    device = jax.devices()[1]
    assert q(*jax.device_put((PRE, POST), device)).devices() == {device}


def level(key, rate):
    """The rate is closed over, and the path is searched for."""
    model = pdmp.PDMP(
        flow=lambda x, t, _: x + t, rate=lambda x, _: rate * x, jump=lambda k, x, _: x / 2
    )
    return pdmp.simulate(key, model, 1.0, 5).end


def pairs_of(key):
    path = pdmp.simulate(key, CELL, 1.0, 300)
    return path.pre, path.post


IN_SHARD_MAP = {
    "simulate": lambda key: pdmp.simulate(key, CELL, 1.0, 10, horizon=3.0).end,
    "estimate": lambda key: q(*pairs_of(key)),
    "snapshots": lambda key: pdmp.snapshots(key, GENE, 1.0, jnp.arange(3.0)).states,
    "interval": lambda key: pdmp.confidence_interval(*pairs_of(key), X, Y, WIDE).upper,
    "stream": lambda key: online.result(online.update(online.init(X, Y, WIDE), *pairs_of(key))).q,
    "loss": lambda key: pdmp.surrogate_loss(WIDE, *pairs_of(key)),
    "bandwidth": lambda key: pdmp.select_bandwidth(*pairs_of(key), n_steps=3).bandwidth.w1,
    "likelihood": lambda key: pdmp.log_likelihood(GENE, pdmp.simulate(key, GENE, 1.0, 20)),
    "expectation": lambda key: pdmp.expectation(key, GENE, 1.0, lambda p: p.end, 5, 12).mean,
}


def in_shard_map(function, *shared):
    mesh = jax.make_mesh((3,), ("d",), (jax.sharding.AxisType.Auto,), devices=CPUS)
    specs = {"in_specs": (jax.P("d"), *(jax.P() for _ in shared)), "out_specs": jax.P("d")}
    mapped = jax.shard_map(jax.vmap(function, (0, *(None for _ in shared))), mesh=mesh, **specs)
    return jax.jit(mapped)(np.asarray(KEYS), *shared)


CPUS, KEYS = jax.devices("cpu"), jax.random.split(jax.random.PRNGKey(0), 6)


@pytest.mark.slow_after(3)
@pytest.mark.parametrize("name", IN_SHARD_MAP)
def test_a_users_shard_map_gives_what_vmap_does(name):
    expected = jax.jit(jax.vmap(IN_SHARD_MAP[name]))(KEYS)
    assert_same(in_shard_map(IN_SHARD_MAP[name]), expected, rtol=2e-3, atol=1e-4)


@pytest.mark.slow
def test_a_fit_in_a_shard_map_is_that_under_vmap(x64):
    """In float32, a change of one ulp in these pairs can move the cdf by 0.002."""

    def cdf(key):
        return pdmp.fit(*pairs_of(key)).cdf(1.5, 0.75)

    assert_same(in_shard_map(cdf), jax.jit(jax.vmap(cdf))(KEYS), rtol=1e-4)


@pytest.mark.slow_but_in_ci
def test_a_gradient_in_a_shared_parameter_is_summed_over_the_devices_once():
    expected = jax.grad(lambda rate: jax.vmap(level, (0, None))(KEYS, rate).sum())(2.0)
    found = jax.grad(lambda rate: in_shard_map(level, rate).sum())(2.0)
    np.testing.assert_allclose(found, expected, rtol=1e-4)
    with pytest.raises(ValueError, match="pass it in params"):
        in_shard_map(lambda key: level(key, 1 + jax.random.uniform(key)))


def test_a_result_in_a_shard_map_is_known_to_differ_between_devices():
    mesh = jax.make_mesh((3,), ("d",), (jax.sharding.AxisType.Auto,), devices=CPUS)
    paths = jax.vmap(IN_SHARD_MAP["simulate"])
    with pytest.raises(ValueError, match="out_specs"):
        jax.shard_map(paths, mesh=mesh, in_specs=jax.P("d"), out_specs=jax.P())(np.asarray(KEYS))
