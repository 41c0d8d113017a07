"""A key gives the same path on both back ends, and what a kernel cannot take goes to XLA."""

import dataclasses
import functools
import os
import subprocess
import sys

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpdmp as pdmp
from jaxpdmp import PDMP, Event, models, transitions
from jaxpdmp.jaxtools import threads
from jaxpdmp.native import machine_code
from jaxpdmp.native.xla_ffi import TARGET
from tests.reference import KEY, assert_same

CELL = models.cell_growth()
HOURS = np.linspace(0, 50, 800)  # a table too long to be written out
on_cpu = pytest.mark.skipif(jax.default_backend() != "cpu", reason="is about a CPU's kernels")


def halve(key, x, _):
    return x / 2


def logistic(**options):
    return PDMP(
        vector_field=lambda x, _: x * (1 - x / 4), rate=lambda x, _: x * x, jump=halve, **options
    )


MODELS = {
    "cell": (CELL, 1.0),
    "counts": (
        PDMP(
            rate=lambda x, _: jnp.array([3.0, 0.5 * x[0], 0.1 * x[0] * (x[0] - 1)]),
            jump=[
                lambda key, x, _: x.at[0].add(jax.random.poisson(key, 2.0)),
                lambda key, x, _: x.at[0].add(-1),
                lambda key, x, _: x + jnp.array([-2, 1]),
            ],
        ),
        [0, 0],
    ),
    "doses and a threshold": (
        PDMP(
            flow=lambda x, t, _: x * jnp.exp(-t),
            dwell=lambda key, x, _: jax.random.gamma(key, 2.0) / 2,
            jump=transitions.ExponentialBurst(0.3),
            events=[
                Event(lambda key, x, _: x + 1, every=0.7),
                Event(lambda key, x, _: x + 0.1, times=[0.5, 0.5, 3.0]),
                Event(lambda key, x, _: x + 0.5, condition=lambda x, _: x - 0.9),
            ],
        ),
        1.0,
    ),
    "a rate from a table": (
        PDMP(
            flow=lambda x, t, _: x + t * jnp.array([1.0, 0]),
            rate=lambda x, p: jnp.interp(x[0] % 24, HOURS, p),
            jump=lambda key, x, _: x.at[1].add(jnp.cos(x[0])),
            params=2 + np.sin(HOURS),
        ),
        [0.0, 0.0],
    ),
    "ruin": (models.insurer_surplus(premium=0.5), 3.0),
    "an ode": (logistic(boundary=lambda x, _: 1.5 - x), 1.0),
    "a stiff solver": (logistic(solver=pdmp.Solver(diffrax.Kvaerno3())), 1.0),
    "a fault": (PDMP(rate=lambda x, _: 3.5 - x, jump=lambda key, x, _: x + 1), 0.0),
    "neuron": (models.leaky_neuron(), 0.0),
    "spiral": (models.spiral(), [0.1, 0.2]),
    "genes": (models.gene_network(), [0.0, 0.0, 0.0]),
}


def on(backend, function, *args):
    with pdmp.use_backend(backend):
        return jax.device_get(jax.jit(function)(*args))


def keys(*shape):
    return jax.random.split(KEY, shape)


def is_native(function, *args):
    return TARGET in jax.jit(function).lower(*args).as_text()


@pytest.mark.slow_after(2)
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow_but_in_ci
def test_every_kind_of_model_gives_the_same_paths_and_snapshots(name, x64):
    model, x0 = MODELS[name]

    def run(key):
        path = pdmp.simulate(key, model, x0, 60, horizon=4.0)
        return path, pdmp.snapshots(key, model, x0, [0.0, 0.5, 0.5, 3.3, 4.0])

    found, expected = (on(backend, jax.vmap(run), keys(37)) for backend in ("native", "xla"))
    assert found[0].mask.sum() > 37
    assert_same(found, expected, rtol=1e-6, atol=1e-6)


def cells(key):
    return pdmp.simulate(key, CELL, 1.0, 1100).post


@pytest.mark.parametrize("vector_bytes", [16, 32, 64])
@on_cpu
def test_neither_the_batch_nor_the_vectors_change_a_bit(vector_bytes, monkeypatch):
    one = on("native", cells, keys(150)[2])
    np.testing.assert_allclose(one, on("xla", cells, keys(150)[2]), rtol=1e-4)
    monkeypatch.setattr(machine_code, "vector_bytes", lambda _: vector_bytes)
    monkeypatch.setattr(threads, "n_cores", lambda: 2)
    for size in 3, 150:
        batch = on("native", jax.vmap(lambda key: cells(key)), keys(150)[:size])
        np.testing.assert_array_equal(batch[2], one)


@pytest.mark.skipif(jax.default_backend() != "gpu", reason="needs a GPU")
def test_a_gpu_gives_the_bits_of_a_cpu():
    found = on("native", jax.vmap(cells), keys(70))
    with jax.default_device(jax.devices("cpu")[0]):
        np.testing.assert_array_equal(on("native", jax.vmap(cells), keys(70)), found)


def test_nested_maps_over_keys_parameters_starts_and_times():
    def run(key, rate, x0, times):
        return pdmp.snapshots(key, models.bursty_gene(rate), x0, times).states

    mapped = jax.vmap(
        jax.vmap(jax.vmap(run, (0, None, None, 0)), (None, 0, 0, None)), (1, None, 1, None)
    )
    args = (
        keys(5, 2),
        jnp.arange(1.0, 4),
        jnp.arange(6.0).reshape(3, 2),
        jnp.arange(15.0).reshape(5, 3),
    )
    assert_same(on("native", mapped, *args), on("xla", mapped, *args), rtol=1e-4)
    assert on("auto", jax.vmap(cells), keys(0)).shape == (0, 1100)


def by_callback(key, x, _):
    return jax.pure_callback(lambda x: x / 2, x, x, vmap_method="sequential")


def printing(key, x, _):
    jax.debug.callback(lambda x: None, x)
    return x / 2


OBSTACLES = {
    "code outside JAX": {"jump": by_callback},
    "prints": {"jump": printing},
    "f16": {"jump": lambda key, x, _: x.astype("float16").astype(x.dtype) / 2},
    "dot_general of 400 terms": {
        "jump": lambda key, x, w: jnp.tanh(w @ jnp.tanh(w[0] * x)).mean(),
        "params": np.ones((400, 400), "float32"),
    },
    r"shape \(600,\)": {"jump": lambda key, x, _: jnp.zeros(600).at[x.astype(int)].set(x).max()},
}


@pytest.mark.parametrize("cause", OBSTACLES)
def test_native_says_why_it_cannot_and_auto_goes_on(cause):
    model = PDMP(rate=lambda x, _: 1.0, **OBSTACLES[cause])

    def run():
        return pdmp.simulate(KEY, model, 1.0, 5).post

    with pdmp.use_backend("native"), pytest.raises(ValueError, match=f"cannot take.*{cause}"):
        run()
    assert_same(on("auto", run), on("xla", run))


@pytest.mark.parametrize("backend", ["native", "xla"])
def test_a_jump_starts_from_the_last_landing_to_the_bit(backend, x64):
    path = on(backend, jax.vmap(lambda key: pdmp.simulate(key, CELL, 1.0, 1100)), keys(3))
    np.testing.assert_array_equal(path.start[:, 1:], path.post[:, :-1])


def test_a_users_jit_follows_the_choice():
    run = jax.jit(cells)
    for backend, expected in ("native", True), ("xla", False), ("native", True):
        with pdmp.use_backend(backend):
            assert (TARGET in run.lower(KEY).as_text()) == expected
    with pytest.raises(ValueError, match='"auto", "native" or "xla"; got \'numba\''):
        pdmp.use_backend("numba")


@pytest.mark.parametrize("name", ["expectation", "study", "state_at"])
@on_cpu
def test_auto_takes_the_kernel(name):
    jobs = {
        "expectation": lambda: pdmp.expectation(KEY, CELL, 1.0, lambda p: p.end, 5, 10).mean,
        "study": lambda: (
            pdmp.monte_carlo(KEY, CELL, 1.0, 1.0, 0.5, [pdmp.Bandwidth(1, 0.1, 1, 0.1)], [9], 3).q
        ),
        "state_at": lambda: pdmp.state_at(logistic(), PATH, [0.1]),
    }
    with pdmp.use_backend("xla"):
        PATH = pdmp.simulate(KEY, CELL, 1.0, 5)
    with pdmp.use_backend("auto"):
        assert is_native(jobs[name])


@pytest.mark.skipif("JAXPDMP_GPU_KERNELS" in os.environ, reason="makes them the default")
def test_code_that_has_never_run_on_a_card_is_no_default():
    for backend, platform, expected in (
        ("auto", "cuda", 0),
        ("native", "cuda", 1),
        ("auto", "tpu", 0),
    ):
        with pdmp.use_backend(backend):
            traced = jax.jit(jax.vmap(cells)).trace(keys(9))
            assert traced.lower(lowering_platforms=(platform,)).as_text().count(TARGET) == expected


def test_a_derivative_is_xlas():
    def end(rate):
        return jax.vmap(lambda key: pdmp.simulate(key, models.bursty_gene(rate), 1.0, 9).end)(
            keys(3)
        )

    for mode in jax.jacfwd, jax.jacrev:
        assert_same(on("native", mode(end), 2.0), on("xla", mode(end), 2.0), rtol=1e-5)


def test_an_exported_function_holds_no_kernel():
    with pdmp.use_backend("auto"):
        exported = jax.export.export(jax.jit(cells))(KEY)
    np.testing.assert_allclose(exported.call(KEY), cells(KEY), rtol=1e-4)
    with pdmp.use_backend("native"), pytest.raises(ValueError, match="exported"):
        jax.export.export(jax.jit(cells))(KEY)


@pytest.mark.parametrize("kind", ["Auto", "Explicit"])
@on_cpu
def test_a_sharded_batch_stays_sharded(kind):
    mesh = jax.make_mesh((3,), ("d",), (getattr(jax.sharding.AxisType, kind),))
    spread = jax.device_put(keys(6), jax.NamedSharding(mesh, jax.P("d")))
    with pdmp.use_backend("auto"):
        found = jax.jit(jax.vmap(cells))(spread)
        assert is_native(
            jax.shard_map(jax.vmap(cells), mesh=mesh, in_specs=jax.P("d"), out_specs=jax.P("d")),
            spread,
        )
    assert found.sharding.shard_shape(found.shape) == (2, 1100)
    np.testing.assert_allclose(found, jax.vmap(cells)(keys(6)), rtol=1e-4)


WITHOUT_KERNELS = """
import platform, sys
{}
import jax, jaxpdmp as pdmp
print(pdmp.simulate(jax.random.key(0), pdmp.models.cell_growth(), 1.0, 5).mask.sum())
with pdmp.use_backend("native"):
    pdmp.simulate(jax.random.key(0), pdmp.models.cell_growth(), 1.0, 5)
"""


@pytest.mark.slow_but_in_ci
@pytest.mark.parametrize(
    ("setting", "cause"),
    [
        ("sys.modules['llvmlite'] = None", "without llvmlite"),
        ("platform.machine = lambda: 'ppc64le'", "ppc64le"),
    ],
)
def test_where_no_kernel_can_be_made_xla_serves(setting, cause):
    run = functools.partial(subprocess.run, capture_output=True, text=True)
    environment = os.environ | {"JAXPDMP_BACKEND": "auto"}
    done = run([sys.executable, "-c", WITHOUT_KERNELS.format(setting)], env=environment)
    assert done.stdout.split() == ["5"]
    assert cause in done.stderr.rpartition("ValueError")[2]


def test_a_result_that_nothing_reads_is_not_stored():
    with pdmp.use_backend("native"):
        text = jax.jit(cells).lower(KEY).as_text()
    (call,) = (line for line in text.splitlines() if TARGET in line)
    assert call.rpartition("->")[2].count("tensor") == 1


def test_new_parameters_need_no_new_kernel():
    with pdmp.use_backend("native"):
        first = pdmp.simulate(KEY, gene := models.bursty_gene(2.0), 1.0, 7)
        misses = machine_code.compile_ir.cache_info().misses
        faster = dataclasses.replace(gene, params=gene.params | {"rate": 4.0})
        np.testing.assert_allclose(pdmp.simulate(KEY, faster, 1.0, 7).dwell, first.dwell / 2, 1e-6)
    assert machine_code.compile_ir.cache_info().misses == misses
