import jax
import numpy as np
import pytest
import threadpoolctl

import jaxpdmp as pdmp
from jaxpdmp.jaxtools import threads
from jaxpdmp.jaxtools.numpy_backend import in_numpy
from tests.reference import KEY, PAPER, assert_same

ONE = jax.devices()[:1]


@pytest.fixture(autouse=True)
def three_cores(monkeypatch):
    monkeypatch.setattr(threads, "n_cores", lambda: 3)


@pytest.fixture
def splits(monkeypatch):
    """The number of threads in each job that had several."""
    seen, run = [], threads.run
    monkeypatch.setattr(threads, "run", lambda f, n: seen.extend([n] * (n > 1)) or run(f, n))
    return seen


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap, jax.jacfwd])
def test_no_threads_inside_a_transformation_or_across_devices(transform):
    counts = []
    transform(lambda x: counts.append(threads.count(ONE)) or x)(np.ones(2))
    assert (counts, threads.count(jax.devices()), threads.count(ONE)) == ([1], 1, 3)


def test_no_threads_under_a_setting_that_they_would_lose():
    with jax.threefry_partitionable(False):
        assert threads.count(ONE) == 1


@pytest.mark.slow
def test_a_study_in_threads_equals_one_without(x64, splits):
    settings = KEY, pdmp.models.cell_growth(), 1.0, 1.0, 0.5, [PAPER.scaled(3)], [300], 7
    shared, alone = (pdmp.monte_carlo(*settings, devices=ONE, batch_size=n) for n in (7, 1))
    assert shared.q.dtype == np.float64
    assert_same(shared.q, alone.q, rtol=1e-9)
    assert splits == [3]


def test_numpys_linear_algebra_has_one_thread_within_a_fit_and_its_own_number_after():
    def counts(*_):
        return [
            own["num_threads"]
            for own in threadpoolctl.threadpool_info()
            if "blas" in own["user_api"]
        ]

    with threadpoolctl.threadpool_limits(2):
        assert min(in_numpy(counts, np.ones(1))) == 1
        assert set(counts()) == {2}
