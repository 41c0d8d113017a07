"""Refuse singular laws, which no mixture of densities and affine rules can stand for."""

import numpy as np

from jaxpdmp.density.detection.affine_rules import find_rules
from jaxpdmp.density.detection.options import Names
from jaxpdmp.stats import ties
from jaxpdmp.stats.degeneracy import without_density

# Of a column's spread, from which its type, not its law, hides the noise (heuristic).
_MAX_ROUNDING_SHARE = 0.02
# Of the scatter, within which three neighbours lie on one smooth curve (heuristic).
_MAX_CURVE_MISS = 3e-5


def without_noise(name: str, x: np.ndarray, y: np.ndarray) -> ValueError:
    """Say why a column seems to be a function of the state."""
    size = np.median(np.abs(y))
    if (rounding := ties.rounding(y) * size) > _MAX_ROUNDING_SHARE * np.std(y, dtype=float):
        return ValueError(
            f"{name} has values near {size:.6g}, which {y.dtype} rounds to about "
            f"{rounding / 4:.1g}: too little precision to show its noise. Subtract an offset "
            "before the data are rounded, or work in float64 with "
            "jax.config.update('jax_enable_x64', True)"
        )
    if noise := _slight_noise(x, y):
        return ValueError(
            f"the noise of {name}, about {noise:.1g}, is under 1e-4 of its spread, and finer than "
            "a fit resolves; subtract its trend, and fit what is left"
        )
    return without_density(name)


def _off_neighbours(x: np.ndarray, y: np.ndarray, reach: int) -> np.ndarray:
    """Return how far each value is from the polynomial through so many on either side in x."""
    x, first = np.unique(x.astype(float), return_index=True)
    if len(x) <= 2 * reach + 1:
        return np.full(1, np.inf)
    windows = [np.lib.stride_tricks.sliding_window_view(a, 2 * reach + 1) for a in (x, y[first])]
    at = windows[0] - windows[0][:, reach, None]
    gaps = (at[:, :, None] - at[:, None]) / np.ptp(at, axis=1)[:, None, None]
    weights = 1 / (gaps + np.eye(2 * reach + 1)).prod(axis=2)
    return np.abs(np.sum(weights * windows[1], axis=1)) / np.linalg.norm(weights, axis=1)


def _slight_noise(x: np.ndarray, y: np.ndarray) -> float:
    """Return the noise of y about a function of x, or zero if rounding or curvature explain it."""
    design = np.column_stack([np.ones(len(y)), (x - x.mean(axis=0)) / (np.ptp(x, axis=0) + 1e-30)])
    slopes = np.linalg.lstsq(design, y.astype(float), rcond=None)[0]
    lines, cubics = (
        min(np.median(_off_neighbours(column, y, reach)) for column in x.T) for reach in (1, 2)
    )
    noise = min(np.median(np.abs(y - design @ slopes)), cubics if cubics > lines / 4 else 0)
    # Rounding x moves y too, by about the share of the spread that it moves x.
    of_x = np.max(
        np.abs(x).max(axis=0) / np.maximum(np.ptp(x, axis=0), 1e-30) * (np.ptp(x, axis=0) > 0)
    )
    in_digits = np.allclose(y[:50], [float(f"{value:.6g}") for value in y[:50]], 1e-7, 0)
    precision = 1e-5 if in_digits else ties.rounding(y.astype(np.float32))
    rounding = precision * (np.abs(y).max() + of_x * np.ptp(y)) / 4 + ties.lattice_step(y)
    return 1.5 * float(noise) * (noise > rounding)


def refuse_curves(name: str, x: np.ndarray, y: np.ndarray) -> None:
    """Refuse a column that some jumps, but not all, take from a smooth function of one other."""
    for column in x.T if not ties.lattice_step(y) else ():
        misses = _off_neighbours(column, y, 1)
        near = _MAX_CURVE_MISS * np.quantile(misses, 0.95, method="lower")
        n_on = np.sum(misses < near)
        n_beside = np.sum((misses >= near) & (misses < 10 * near))
        if n_on > 10 + n_beside and near > ties.rounding(y) * np.median(np.abs(y)) / 8:
            raise ValueError(
                f"in about {(n_on / len(misses)) ** (1 / 3):.0%} of its jumps {name} follows an "
                "exact curve in pre, and only straight rules can be learned; transform the columns "
                "to make it straight, or mask those jumps"
            )


def refuse_conserved(
    names: Names, j: int, earlier: list[int], pre: np.ndarray, post: np.ndarray
) -> None:
    """Refuse a column that the state and the `earlier` ones fix, as a conserved total does."""
    columns = np.column_stack([pre, post[:, earlier], post[:, j]])
    forms = {"a sum": columns, "a sum of squares": np.square(columns / np.abs(columns).max())}
    if (post[:, [*earlier, j]] > 0).all():
        forms["a product"] = np.log(np.where(columns > 0, columns, 1))
    for what, values in forms.items():
        if what != "a sum" and any(ties.lattice_step(column) for column in columns.T):
            continue
        steps = np.array([ties.lattice_step(column) for column in values[:, :-1].T])
        for rule in find_rules(values[:, :-1], values[:, -1], steps):
            if others := [
                names.post[i]
                for i, slope in zip(earlier, rule.slopes[pre.shape[1] :], strict=True)
                if slope
            ]:
                share = rule.hold(values[:, :-1], values[:, -1]).mean()
                raise ValueError(
                    f"{what} is conserved{f' in {share:.0%} of the jumps' * int(share < 0.99)}: "
                    f"{names.post[j]} is fixed by pre and {' and '.join(others)}, so together they "
                    f"have no density. Fit the others, and work {names.post[j]} out from them"
                )
