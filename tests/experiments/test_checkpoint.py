"""A checkpoint never mixes the results of two models."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpdmp as pdmp
from jaxpdmp.base.atomic_write import claimed
from jaxpdmp.jaxtools import digests
from jaxpdmp.transitions import TruncatedNormal
from tests.reference import KEY, PAPER, assert_same

NUMBERS = {"rare": 50.0}


def make(rare=50.0, table=(1.0, 2.0), high=99.0, **changes):
    """A model whose numbers matter only at states that no short path reaches."""
    table = np.array(table)

    def wait(x, e, _):
        return e / jnp.where(x > rare, jnp.asarray(table)[1], 1)

    jump = TruncatedNormal(half, 0.1, 0.0, high)
    return pdmp.PDMP(**{"flow": drift, "inverse_hazard": wait, "jump": jump} | changes)


def drift(x, t, _):
    return x + t


def half(x, _):
    return x / 2


def run(model, file, n_replicates=2):
    one = jax.devices()[:1]
    settings = KEY, model, 1.0, 1.5, 0.7, [PAPER], [50], n_replicates
    return pdmp.monte_carlo(*settings, checkpoint=file, batch_size=1, devices=one)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    file = tmp_path_factory.mktemp("checkpoint") / "study.npz"
    return run(make(), file), file.read_bytes()


def test_the_same_model_built_anew_resumes_in_silence(saved, write):
    assert_same(run(make(), write(saved[1])).q, saved[0].q)


@pytest.mark.parametrize(
    "change",
    [
        {"rare": 50.0001},
        {"table": (1.0, 2.000001)},
        {"high": 99.001},
        {"solver": pdmp.Solver(max_steps=77)},
        {"params": {"unused": 1.0}},
        {"flow": lambda x, t, _: jnp.where(x > 60, x - t, x + t)},
    ],
    ids=["constant", "array", "law", "solver", "params", "operation"],
)
@pytest.mark.slow_but_in_ci
def test_any_changed_number_is_noticed(saved, write, change):
    file = write(saved[1])
    with pytest.raises(ValueError, match=r"other settings \(model"):
        run(make(**change), file)
    assert file.read_bytes() == saved[1]


@pytest.mark.slow
def test_a_changed_global_is_noticed_in_the_same_process(tmp_path, monkeypatch):
    model = make(inverse_hazard=lambda x, e, _: e / jnp.where(x > NUMBERS["rare"], 2, 1))
    before = run(model, tmp_path / "first.npz")
    monkeypatch.setitem(NUMBERS, "rare", 0.0)
    with pytest.raises(ValueError, match=r"other settings \(model"):
        run(model, tmp_path / "first.npz")
    assert not np.allclose(run(model, tmp_path / "second.npz").p, before.p)


@pytest.mark.slow_but_in_ci
def test_with_another_jax_the_probe_decides_and_says_so(saved, write, monkeypatch):
    monkeypatch.setattr(digests, "of_tracer", lambda: "another")
    assert_same(run(make(), write(saved[1])).q, saved[0].q)  # the same trace leaves no doubt
    with pytest.warns(UserWarning, match="another version.*no more could be compared"):
        assert_same(run(make(rare=60.0), write(saved[1])).q, saved[0].q)
    with pytest.raises(ValueError, match=r"other settings \(model"):
        run(dataclasses.replace(make(), flow=lambda x, t, _: x + 1.01 * t), write(saved[1]))


def test_a_damaged_checkpoint_is_refused_and_kept(saved, write):
    file = write(damaged := saved[1][:-300] + b"?" + saved[1][-299:])
    with pytest.raises(ValueError, match="truncated or damaged"):
        run(make(), file)
    assert file.read_bytes() == damaged


@pytest.mark.slow_but_in_ci
def test_a_change_that_only_a_long_path_meets_is_refused_behind_a_callback(tmp_path):
    def capped(cut):
        def keep(x):
            return np.where(x > 20, cut * x, x).astype(x.dtype)

        def jump(key, x, _):
            return jax.pure_callback(keep, x, x, vmap_method="expand_dims")

        return pdmp.PDMP(flow=drift, inverse_hazard=lambda x, e, _: e / 2, jump=jump)

    def study(cut):
        settings = KEY, capped(cut), 1.0, 10.0, 10.0, [PAPER.scaled(20)], [100], 2
        return pdmp.monte_carlo(*settings, checkpoint=tmp_path / "study", devices=jax.devices()[:1])

    first = study(0.1)
    with pytest.warns(UserWarning, match="were run again"):
        assert_same(study(0.1).p, first.p)
    with pytest.raises(ValueError, match="checkpoint of another model"):
        study(0.3)


def test_a_checkpoint_serves_one_run_at_a_time_and_outlives_a_killed_one(saved, write):
    file = write(saved[1])
    with claimed(file), pytest.raises(RuntimeError, match="in use by another run"):
        run(make(), file, 3)
    assert file.read_bytes() == saved[1]
    (file.parent / f".{file.name}.lock.0123abcd.tmp").touch()
    assert len(run(make(), file, 3).q) == 3
    assert list(file.parent.iterdir()) == [file]


@pytest.mark.slow_but_in_ci
def test_forced_jumps_are_kept_apart_unless_a_checkpoint_began_otherwise(tmp_path):
    def p(**options):
        settings = KEY, pdmp.models.cell_growth(), 1.0, 2.99, 1.5, [PAPER], [2000], 2
        return pdmp.monte_carlo(*settings, devices=jax.devices()[:1], **options).p

    mixed = p(use_forced=False, checkpoint=tmp_path / "study")
    assert (p() == p(use_forced=True)).all()
    assert (p() < mixed / 2).all()
    assert (p(checkpoint=tmp_path / "study") == mixed).all()
