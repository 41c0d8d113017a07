import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxpdmp as pdmp
from jaxpdmp.transitions import ExponentialBurst, Mixture, RandomFraction, TruncatedNormal
from tests.reference import paths

# Each law from x = 2, beside SciPy's.
LAWS = {
    "normal": (TruncatedNormal(lambda x, _: x / 2, 0.5), [(1, stats.norm(1, 0.5))]),
    "cut": (TruncatedNormal(1.0, 0.5, low=0.8, within=2), [(1, stats.truncnorm(-0.4, 2, 1, 0.5))]),
    "upper tail": (TruncatedNormal(0, 1, 3, within=np.inf), [(1, stats.truncnorm(3, np.inf))]),
    "far tail": (TruncatedNormal(0.0, 1.0, -20.1, -20.0), [(1, stats.truncnorm(-20.1, -20))]),
    "fraction": (RandomFraction(0.3, 0.7), [(1, stats.uniform(0.6, 0.8))]),
    "burst": (ExponentialBurst(lambda x, _: 3 / x), [(1, stats.expon(2, 1.5))]),
    "mixture": (
        Mixture([RandomFraction(), ExponentialBurst()], lambda x, _: jnp.array([1, x + 1])),
        [(0.25, stats.uniform(0, 2)), (0.75, stats.expon(2))],
    ),
}


def still(jump):
    return pdmp.PDMP(flow=lambda x, t, _: x, exit_time=lambda x, _: 1.0, jump=jump)


@pytest.mark.parametrize("name", LAWS)
def test_draws_density_and_cdf_agree_with_scipy(name):
    law, parts = LAWS[name]
    draws = paths(still(law), 2.0, 1, 20_000).post[:, 0].astype(float)

    def exact(method, y):
        return sum(weight * getattr(part, method)(y) for weight, part in parts)

    assert stats.kstest(draws, lambda y: exact("cdf", y)).pvalue > 1e-3
    assert stats.kstest(draws + 0.1 * draws.std(), lambda y: exact("cdf", y)).pvalue < 1e-3
    y = np.append(np.quantile(draws, [0.05, 0.3, 0.6, 0.95]), [-40, 60])
    np.testing.assert_allclose(still(law).density(2.0, y), exact("pdf", y), rtol=1e-3, atol=1e-9)
    np.testing.assert_allclose(jax.vmap(lambda b: law.cdf(2.0, b))(y), exact("cdf", y), atol=2e-4)


def test_a_mixture_with_a_plain_function_has_no_density():
    model = still(Mixture([lambda key, x, _: x / 2, ExponentialBurst()], [1, 3]))
    halved = paths(model, 2.0, 1, 20_000).post[:, 0] == 1
    assert abs(halved.mean() - 0.25) < 4 * (0.25 * 0.75 / 20_000) ** 0.5
    with pytest.raises(ValueError, match="no known density"):
        model.density(1.0, 1.0)


FRACTION = pdmp.Law(lambda u, x, _: u * x, density=lambda x, y, _: 1 / x, cdf=lambda x, y, _: y / x)


def simulated(jump, x0=1.0):
    return pdmp.simulate(jax.random.key(0), pdmp.PDMP(rate=lambda x, _: 1.0, jump=jump), x0, 5)


def test_a_component_may_return_a_number_for_a_state_of_one_entry():
    mixture = Mixture([lambda key, x, _: x + 1, lambda key, x, _: 0], [1, 1])
    in_a_row, alone = simulated(mixture, np.array([7])).post, simulated(mixture, 7).post
    assert 0 < np.count_nonzero(alone) < 5
    np.testing.assert_array_equal(in_a_row, alone[:, None], strict=True)


@pytest.mark.parametrize("shape", [(), (1,)])
def test_a_mixture_of_one_law_twice_is_that_law_for_a_state_of_one_entry(shape):
    mixture, x = Mixture([FRACTION] * 2, [1, 3]), np.full(shape, 4.0)
    assert (mixture.density(x, x / 2), mixture.cdf(x, x / 2)) == (0.25, 0.5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: TruncatedNormal(0.0, -1.0), "scale must be positive"),
        (lambda: TruncatedNormal(0, [1, 2]).cdf(np.ones(3), np.ones(3)), "an entry an axis"),
        (lambda: RandomFraction(0.7, 0.3), "low must be below high"),
        (lambda: Mixture([RandomFraction()], [1, 2]), "as many weights"),
        (lambda: Mixture([RandomFraction()] * 2, lambda x, p: [1.0]).cdf(1.0, 2.0), "as many"),
        (lambda: Mixture([RandomFraction()] * 2, lambda x, p: np.ones(3)).density(1, 0), "as many"),
        (lambda: Mixture([RandomFraction()] * 2, [-1, 2]), "weights must be zero or positive"),
        (lambda: simulated(Mixture([RandomFraction()] * 2, lambda x, p: 0.3)), "as many"),
        (lambda: Mixture([FRACTION] * 2, [1, 3]).cdf(np.ones(2), np.ones(2)), "one number"),
        (lambda: Mixture([FRACTION] * 2, [1, 3]).density(np.ones(2), np.ones(2)), "one number"),
        (lambda: simulated(pdmp.Law(FRACTION.transform, lambda *_: np.ones(1))), "row for each"),
        (lambda: simulated(Mixture([FRACTION, lambda *_: 0.0], [1, 1]), np.ones(2)), "one shape"),
        (lambda: pdmp.Law(), "either transform="),
    ],
)
def test_bad_laws_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
