"""The routes that an accelerator takes, run on the CPU against the reference or the CPU's own."""

import dataclasses
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpdmp as pdmp
from jaxpdmp import Grid, online
from jaxpdmp.base import checks, memory, placement
from jaxpdmp.estimation import batch
from jaxpdmp.experiments import monte_carlo
from tests import reference
from tests.reference import KEY, PAPER, assert_same, halving

CELL = pdmp.models.cell_growth()
X, Y, WIDE = Grid(1.0, 2.0, 6), Grid(0.4, 1.0, 6), PAPER.scaled(3)


def as_accelerator(function):
    """Call a function as if JAX had a GPU. A harmless setting keeps the two programs apart."""
    with mock.patch("jax.default_backend", return_value="gpu"), jax.numpy_rank_promotion("warn"):
        return function()


@pytest.fixture
def arrays_are_far(monkeypatch):
    def is_far(array):
        return isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer)

    for module in placement, checks, batch, online:
        monkeypatch.setattr(module, "on_accelerator", is_far)
    monkeypatch.setattr(placement, "MAX_COPIED_SIZE", 1024)


@pytest.mark.parametrize(("jit", "n"), [(False, 5000), (True, 20_011)])
def test_long_groups_in_parts_equal_the_formula(x64, jit, n):
    data = (*halving(n), X, Y, WIDE)
    run = lambda *args: pdmp.estimate(*args, method="matmul")  # noqa: E731
    found = as_accelerator(lambda: (jax.jit(run) if jit else run)(*data))
    np.testing.assert_allclose(found.q, reference.estimate(*data)[0], rtol=1e-9, atol=1e-9)


@pytest.mark.slow_but_in_ci
def test_a_group_of_a_million_keeps_the_digits_of_float32():
    pre, post = (z.astype(np.float32) for z in halving(10**6))
    found = as_accelerator(lambda: pdmp.estimate(pre, post, [1.5], [0.75], PAPER).q)
    index = np.arange(1.0, len(pre) + 1)

    def heights(states, point, exponent):
        width = 0.1 * index**-exponent
        return reference.KERNELS["epanechnikov"]((states.astype(float) - point) / width) / width

    exact = heights(pre, 1.5, 0.1) @ heights(post, 0.75, 0.1) / heights(pre, 1.5, 0.125).sum()
    np.testing.assert_allclose(found, exact, rtol=1e-5)


@pytest.mark.slow_but_in_ci
def test_a_key_gives_the_same_path_in_an_accelerators_segments():
    def simulate():
        return pdmp.simulate(KEY, CELL, 1.0, 20_000)

    ours, theirs = as_accelerator(simulate), simulate()
    for name in "pre", "post", "dwell", "end":
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), 2e-4, 2e-5)


def test_sizes_follow_the_device(monkeypatch):
    def budget(**options):
        with mock.patch.object(monte_carlo, "_largest_batch", side_effect=StopIteration) as spy:  # noqa: SIM117
            with pytest.raises(StopIteration):
                pdmp.monte_carlo(KEY, CELL, 1.0, X, Y, [WIDE], [200], 2, **options)
        return spy.call_args.args[2]

    monkeypatch.setattr(memory, "_limits", lambda shared: [(4e9, "the device has")])
    monkeypatch.setattr(jax, "default_backend", lambda: "cpu")
    assert (budget(), as_accelerator(budget)) == (4e8, 1e9)
    assert as_accelerator(lambda: budget(memory=float("4e8"))) == 4e8
    assert as_accelerator(memory.working_bytes) == 5e8
    monkeypatch.setattr(jax, "process_count", lambda: 2)  # whose devices may differ
    assert as_accelerator(budget) == 2e9


def fake_gpu(monkeypatch, n_bytes):
    gpu = mock.Mock(platform="gpu", memory_stats=lambda: n_bytes and {"bytes_limit": n_bytes})
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(jax, "local_devices", lambda: [gpu])
    monkeypatch.setattr(memory, "host_limits", lambda: [(1e9, "the machine has")])


def test_a_devices_memory_is_not_taken_for_the_hosts(monkeypatch):
    def start(n_replicates):
        grid = Grid(0.1, 2.9, 128)
        with mock.patch.object(monte_carlo, "_run", side_effect=StopIteration):
            pdmp.monte_carlo(KEY, CELL, 1.0, grid, grid, [WIDE], [200], n_replicates)

    fake_gpu(monkeypatch, None)
    assert (memory.available(), monte_carlo._default_memory()) == (np.inf, 2e9)
    fake_gpu(monkeypatch, 1e8)
    with pytest.raises(StopIteration):
        start(4000)  # whose results take 0.26 GB
    fake_gpu(monkeypatch, 1e11)
    with pytest.raises(ValueError, match=r"the study's result .* the machine has"):
        start(20_000)


def test_a_studys_batch_allows_for_a_kernel_value_at_every_point(monkeypatch):
    fake_gpu(monkeypatch, 3e10)
    x, y = (Grid((-2.0, -2.0), (2.0, 2.0), (n, n)) for n in (4, 128))
    with mock.patch.object(monte_carlo, "_run", side_effect=StopIteration) as run:  # noqa: SIM117
        with pytest.raises(StopIteration):
            pdmp.monte_carlo(KEY, pdmp.models.spiral(), np.ones(2), x, y, [WIDE], [5000], 100)
    assert run.call_args.args[3] * 128**2 * 2048 * 4 < 3e10 / 4


@pytest.mark.parametrize("name", ["cell_growth", "leaky_neuron"])
def test_a_checkpoint_moves_between_devices_and_back_ends(name, tmp_path):
    def study(n):
        model, file = getattr(pdmp.models, name)(), tmp_path / "study.npz"
        return pdmp.monte_carlo(KEY, model, 0.5, 1.0, 0.5, [WIDE], [200], n, checkpoint=file)

    first = study(2)
    with pdmp.use_backend("xla"):
        assert_same(as_accelerator(lambda: study(2)).q, first.q)


MATRIX = np.eye(11, k=1, dtype="float32") - np.eye(11, dtype="float32")
LINEAR = pdmp.PDMP(
    vector_field=lambda x, a: a @ x,
    rate=lambda x, a: 1 + jnp.sum((a @ x) ** 2),
    jump=lambda key, x, a: a @ x + jax.random.normal(key, x.shape),
    params=MATRIX,
)


@pytest.mark.parametrize("asked", [None, "bfloat16"])
@pytest.mark.slow_but_in_ci
def test_a_users_products_are_at_full_precision_unless_another_is_asked_for(asked):
    def loss(matrix):
        model = dataclasses.replace(LINEAR, params=matrix)
        path = pdmp.simulate(KEY, model, jnp.ones(11), 3)
        return path.end.sum() + pdmp.log_likelihood(model, path, waits_only=True)

    with jax.default_matmul_precision(asked):
        text = jax.jit(jax.grad(loss)).trace(MATRIX).lower(lowering_platforms=("cuda",)).as_text()
    products = [line for line in text.splitlines() if "dot_general" in line and "11x11xf32" in line]
    assert {"HIGHEST" in line for line in products} == {asked is None}


def test_a_stream_neither_reads_nor_waits_for_its_chunks(arrays_are_far, monkeypatch):
    pre, post = (z.astype(np.float32) for z in halving(3000))
    chunks = jax.device_put([*zip(pre.reshape(3, -1), post.reshape(3, -1), strict=True)])
    state = online.update(online.init(X, Y, WIDE), *chunks[0])
    # A CPU's guard sees transfers to the device alone, so reading and waiting are watched too.
    with monkeypatch.context() as patch, jax.transfer_guard("disallow"):
        patch.setattr(type(state.last), "_value", property(lambda _: pytest.fail("it was read")))
        patch.setattr(jax, "block_until_ready", lambda arrays: arrays and pytest.fail("it waited"))
        for chunk in chunks[1:]:
            state = online.update(state, *chunk)
    assert_same(online.result(state), pdmp.estimate(pre, post, X, Y, WIDE), rtol=1e-5)
    spoiled = online.update(state, chunks[0][0].at[7].set(np.nan), chunks[0][1])
    with pytest.raises(ValueError, match="not finite"):
        online.result(spoiled)


def test_a_stream_names_its_fault_whatever_chunks_follow(arrays_are_far):
    near = np.linspace(1, 2, 1000, dtype="float32")
    far, late = jnp.asarray(near), online.init(X, Y, WIDE, offset=2**31 - 500)
    with pytest.raises(ValueError, match="more than int32 can count"):
        online.result(online.update(late, far, far))
    spoiled = online.update(online.init(X, Y, WIDE), far.at[3].set(np.nan), far)
    with pytest.raises(ValueError, match="not finite"):
        online.result(online.update(spoiled, near, near))


def test_a_new_length_of_small_data_compiles_nothing(arrays_are_far, compilations):
    data = [jax.device_put(np.linspace(1, 2, n, dtype="float32")) for n in (1000, 900)]
    pdmp.estimate(data[0], data[0], X, Y, WIDE)
    compilations.clear()
    pdmp.estimate(data[1], data[1], X, Y, WIDE)
    assert not compilations


def test_an_estimate_waits_once_however_long_its_data(arrays_are_far, monkeypatch):
    pre, post = jax.device_put([z.astype(np.float32) for z in halving(600_000)])
    waits, wait = [], jax.block_until_ready
    monkeypatch.setattr(jax, "block_until_ready", lambda a: waits.append(len(a)) or wait(a))
    assert pdmp.estimate(pre, post, X, Y, WIDE).n_jumps == 600_000
    assert np.count_nonzero(waits) == 1


def test_data_on_an_accelerator_are_checked_and_summed_there(x64, monkeypatch, arrays_are_far):
    pre, post = halving(5000)
    flags = {"forced": (pre > 1.9).astype(int), "mask": post > 0.5}
    expected = pdmp.estimate(pre, post, X, Y, WIDE, **flags)
    pre, post, flags = jax.device_put((pre, post, flags))

    def spied(function):
        def call(array, *args, **options):
            assert not isinstance(array, jax.Array) or array.size <= 1024, "copied to the host"
            return function(array, *args, **options)

        return call

    for name in "asarray", "array", "atleast_1d", "isfinite", "isin", "count_nonzero", "quantile":
        monkeypatch.setattr(np, name, spied(getattr(np, name)))
    assert_same(pdmp.estimate(pre, post, X, Y, WIDE, **flags), expected, rtol=1e-12)
    with pytest.raises(ValueError, match=r"post is nan at row 4321 .* 1 of its 5000"):
        pdmp.estimate(pre, post.at[4321].set(np.nan), X, Y, WIDE)
    with pytest.raises(ValueError, match="Subtract an offset"):
        checks.as_jumps(pre + 1e7, post, mask=flags["mask"], dtype=np.dtype("float32"))
