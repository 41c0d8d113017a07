import numpy as np
import pytest

import jaxpdmp as pdmp
from jaxpdmp import Bandwidth
from tests.reference import KEY, PAPER


def test_variance_has_the_factor_that_the_paper_omits():
    # With independent draws, all that the formula leaves out is a term p²/N, here under 1%.
    model = pdmp.PDMP(
        flow=lambda x, t, _: x, exit_time=lambda x, _: 1.0, jump=pdmp.Law(lambda u, x, _: u)
    )
    bandwidth, count = Bandwidth(0.1, 0.4, 0.1, 0.1), 1000
    found = pdmp.monte_carlo(KEY, model, 0.0, 0.5, 0.5, [bandwidth], [4000], count).p.var()
    predicted = pdmp.asymptotic_variance(1.0, 1.0, bandwidth, 4000)
    assert abs(found / predicted - 1) < 4 * np.sqrt(2 / count) < abs(found / (0.1 * predicted) - 1)


def test_variance_in_two_dimensions_on_a_grid():
    bandwidth, q, p = Bandwidth([0.1, 0.2], 0.4, 1, 0.1), np.ones((2, 3)), np.array([1, 2.0])
    found = pdmp.asymptotic_variance(3 * q, p, bandwidth, 100, dim=2, kernel="uniform")
    np.testing.assert_allclose(
        found, 9 * 0.25 * q / p[:, None] / (0.02 * 1.8 * 100**0.2), rtol=1e-5
    )


@pytest.mark.parametrize(
    ("bandwidth", "options", "failing"),
    [
        (Bandwidth(0.1, 0.86, 0.1, 0.08), {"distance": 1}, []),
        (Bandwidth(0.1, 0.86, 0.1, 0.08), {"distance": 0.1}, ["max(v₁, w₁)·δ < dist(x, ∂E)"]),
        (Bandwidth(0.1, 0.5, 0.1, 0.1), {}, ["2(1 − αd) < 4β", "4β < α − 1/(2d)"]),
        (
            Bandwidth(0.1, 0.49, 0.1, 0.05),
            {"dim": 2, "distance": 0.12},
            ["max(v₁, w₁)·δ < dist(x, ∂E)"],
        ),
        (Bandwidth(0.1, 1.2, 0.1, 0.13), {}, ["αd < 1", "8βd < 1"]),
    ],
)
def test_conditions_name_what_fails(bandwidth, options, failing):
    found = pdmp.check_conditions(bandwidth, **options)
    assert [c.formula for c in found.normality if not c.holds] == failing
    assert found.normal == (not failing)


def test_conditions_read_as_words_and_numbers():
    text = str(pdmp.check_conditions(PAPER, distance=1))
    assert "Consistency: conditions met" in text
    assert "FAILS  1/(2 + d) < α  (0.3333 ≥ 0.125)" in text
