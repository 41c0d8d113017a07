import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpdmp as pdmp
from jaxpdmp import Grid
from jaxpdmp.experiments import monte_carlo as driver
from tests.reference import KEY, PAPER, assert_same, halving

CELL, X, Y = pdmp.models.cell_growth(), Grid(0.5, 2.9, 4), Grid(0.0, 1.6, 33)
SETTINGS = {
    "key": KEY,
    "model": CELL,
    "x0": 1.0,
    "x": X,
    "y": Y,
    "bandwidths": [PAPER, PAPER.scaled(2)],
}
SETTINGS |= {"sizes": [2500, 100, 2048], "n_replicates": 7, "batch_size": 1}
CLOSE = {"rtol": 1e-8, "atol": 1e-10}


def run(**changes):
    return pdmp.monte_carlo(**SETTINGS | changes)


def test_a_replicate_is_the_estimate_on_its_own_path(x64):
    study = run(intervals=True, use_forced=True)
    assert study.axes == ("replicate", "bandwidth", "size", "x", "y")
    for i, b, s in ((0, 0, 0), (6, 1, 1), (3, 1, 2)):
        path = pdmp.simulate(jax.random.fold_in(KEY, i), CELL, 1.0, 2500)
        data = path.pre, path.post, X, Y, study.bandwidths[b]
        flags = {"forced": path.forced, "mask": np.arange(2500) < study.sizes[s]}
        assert_same(study.q[i, b, s], pdmp.estimate(*data, **flags).q, **CLOSE)
        assert_same(
            study.interval.upper[i, b, s], pdmp.confidence_interval(*data, **flags).upper, **CLOSE
        )
    truth = np.asarray(CELL.density(study.x, study.y))
    held = (study.interval.lower <= truth) & (truth <= study.interval.upper)
    np.testing.assert_allclose(study.coverage(CELL), held.mean(axis=0))


@pytest.mark.slow
def test_batches_and_devices_change_nothing(x64):
    assert jax.device_count() == 3
    assert_same(run(batch_size=None, devices=jax.devices()[:1]).q, run().q, **CLOSE)


def test_the_statistics_of_a_traced_study_say_where_to_ask(x64):
    study = run(intervals=True, use_forced=True)
    for name in "mean", "std", "bias", "relative_error", "ise", "coverage":
        truth = () if name in ("mean", "std") else (CELL,)
        with pytest.raises(ValueError, match="ask for them outside"):
            jax.jit(lambda own, name=name, truth=truth: getattr(own, name)(*truth))(study)


def test_statistics_are_the_obvious_ones(x64):
    study = run()
    q, truth = study.q[:, :, 0], np.asarray(CELL.density(X.points, Y.points))
    assert_same(study.bias(CELL)[:, 0], q.mean(axis=0) - truth, **CLOSE)
    assert_same(study.std()[:, 0], q.std(axis=0, ddof=1), **CLOSE)
    assert_same(
        study.relative_error(truth)[:, :, 0, 0, 5], abs(q[..., 0, 5] / truth[0, 5] - 1), **CLOSE
    )
    ise = np.trapezoid((q - truth) ** 2, dx=0.05) @ np.array([0.1, 0.2, 0.3, 0.4])
    assert_same(study.ise(CELL.density, weights=[1, 2, 3, 4])[:, :, 0], ise, **CLOSE)


def test_failed_replicates_are_reported_and_left_out_only_if_few():
    def fragile(key, x, _):
        u = jax.random.uniform(key)
        return jnp.where(u < 0.005, -1, x * u)

    model = dataclasses.replace(CELL, jump=fragile)
    with pytest.warns(UserWarning, match=r"of 20 replicates failed.*landed outside"):
        study = run(model=model, sizes=[100], n_replicates=20)
    assert np.isnan(study.q[study.failed]).all()
    assert np.isnan(study.ise(0.0)).any(axis=(1, 2)).sum() == len(study.failed)
    assert np.isnan([study.mean(), study.std(), study.bias(0.0)]).all()
    rows = np.append(np.resize(np.flatnonzero(study.status == 0), 99), study.failed[0])
    few = dataclasses.replace(study, q=study.q[rows], status=study.status[rows])
    assert_same(few.mean()[1, 0, 0], few.q[:99, 1, 0, 0].mean(axis=0), rtol=1e-5)
    with pytest.raises(pdmp.SimulationError, match="every replicate failed"):
        run(model=model, sizes=[100], x0=-1.0)


def test_an_interrupted_study_resumes_to_the_same_result(x64, tmp_path, monkeypatch):
    whole, file, firsts, run_batch = run(), tmp_path / "study.npz", [], driver.run_batch

    def failing_once(experiment, key, first, *rest):
        firsts.append(first)
        if firsts == [0, 3]:
            raise KeyboardInterrupt
        return run_batch(experiment, key, first, *rest)

    monkeypatch.setattr(driver, "run_batch", failing_once)
    monkeypatch.setattr(driver.Checkpoint, "is_due", lambda _: True)
    with pytest.raises(KeyboardInterrupt):
        run(checkpoint=file)
    assert_same(run(checkpoint=file).q, whole.q)
    assert_same(run(checkpoint=file, n_replicates=5).q, whole.q[:5])
    assert firsts == [0, 3, 3, 6]


def test_a_checkpoint_of_other_settings_is_refused_and_left_intact(x64, tmp_path):
    file = tmp_path / "study.npz"
    run(checkpoint=file)
    before = file.read_bytes()
    changes = [
        {"key": jax.random.key(1)},
        {"model": pdmp.models.cell_growth(0.9000001)},
        {"model": dataclasses.replace(CELL, jump=pdmp.transitions.RandomFraction())},
        {"y": Grid(0.0, 1.7, 33)},
        {"bandwidths": [PAPER]},
        {"sizes": [100]},
        {"kernel": "biweight"},
        {"intervals": True},
    ]
    for change in changes:
        with pytest.raises(ValueError, match=rf"other settings \(.*{next(iter(change))}"):
            run(checkpoint=file, **change)
    assert file.read_bytes() == before
    file.write_text("my notes")
    with pytest.raises(ValueError, match="not a checkpoint"):
        run(checkpoint=file)
    assert file.read_text() == "my notes"


def test_progress_is_shown_only_when_wanted(x64, capsys):
    run(progress=False)
    assert capsys.readouterr() == ("", "")
    run(progress=True)
    assert "7/7" in capsys.readouterr().err


def test_a_study_too_large_is_refused_at_once():
    with pytest.raises(ValueError, match="too large for memory"):
        run(n_replicates=10**12)


def test_one_data_set_split_across_devices(x64):
    data = (*halving(1000), X, Y, PAPER)
    forced, mask = np.random.default_rng(0).random((2, 1000)) < 0.5
    flags = {"forced": forced, "mask": mask}
    assert_same(pdmp.estimate_sharded(*data, **flags), pdmp.estimate(*data, **flags), **CLOSE)


def test_keys_whose_draws_depend_on_the_batch_are_refused():
    with pytest.raises(ValueError, match="rbg"):
        run(key=jax.random.key(0, impl="rbg"))


def test_a_model_that_states_no_shape_is_the_truth_in_two_dimensions():
    spiral, points = pdmp.models.spiral(), np.zeros((1, 2))
    own = dataclasses.replace(spiral, state_shape=None)
    study = pdmp.monte_carlo(KEY, own, points[0], points, points, [PAPER.scaled(9)], [50], 3)
    assert_same(study.bias(own), study.bias(spiral))


def test_a_batch_of_studies_averages_over_replicates_and_refuses_a_truth():
    def study(sd):
        return pdmp.monte_carlo(
            KEY, pdmp.models.cell_growth(sd=sd), 1.0, 1.0, 0.5, [PAPER], [500], 3
        )

    swept = jax.vmap(study)(np.array([0.05, 0.1], np.float32))
    np.testing.assert_allclose(swept.mean(), np.mean(swept.q, axis=1), rtol=1e-5)
    np.testing.assert_allclose(swept.std(), np.std(swept.q, axis=1, ddof=1), rtol=1e-4)
    assert swept.axes == ("batch", "replicate", "bandwidth", "size")
    with pytest.raises(ValueError, match="batch of studies"):
        swept.bias(5.84)
