"""`compare`: whether two samples of jumps share one law, and where they do not."""

from typing import Any

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpdmp.base.checks import check_key
from jaxpdmp.base.printing import print_fields
from jaxpdmp.base.pytree import is_concrete, is_one_result, pytree, static
from jaxpdmp.density.detection.options import Names
from jaxpdmp.density.fit import fit
from jaxpdmp.density.input_checks import Shapes, as_rows
from jaxpdmp.diagnostics.goodness_of_fit import levels_of
from jaxpdmp.diagnostics.two_sample import LEVELS, Tested, Transformed, two_sample_test, units_of
from jaxpdmp.io.whole import JumpColumns, Whole, jump_columns
from jaxpdmp.jaxtools.chunks import by_chunks
from jaxpdmp.stats.clusters import as_lineages
from jaxpdmp.stats.degeneracy import check_enough

Sample = Whole | tuple[ArrayLike, ArrayLike]
SIGNIFICANCE = 0.05  # at which a region is said to differ
_MAX_PRINTED = 6  # regions


@pytree
class Comparison:
    """Whether two samples share q, and where they differ. Print it for a summary.

    The regions are four stretches of `pre`, each cut into six bands of `post` at the levels 0.1,
    0.3, 0.5, 0.7 and 0.9 of the pooled law. Their arrays have shape (4, 6). If a state is a
    vector, two more axes come first: the column of `pre`, and that of `post`.

    Attributes:
        p_value: the probability of so large a difference if q were one. It is at least 10⁻⁴.
        excess: the second sample's probability of landing in each region, less the first's, from
            the same states.
        p_values: that of each region, allowing for all the others. None is below `p_value`.
        x, y: the median `pre` and `post` in each region; NaN if it holds no jump.
        n_jumps: how many jumps of each sample were compared.
        n_lineages: how many lineages each has, or zero if its jumps were taken as independent.
    """

    p_value: Any
    excess: np.ndarray
    p_values: np.ndarray
    x: np.ndarray
    y: np.ndarray
    n_jumps: tuple[int, ...] = static()
    n_lineages: tuple[int, ...] = static()
    _names: Names = static()

    @property
    def differs(self) -> np.ndarray:
        """The regions in which the laws differ, at 5% for all of them together."""
        return self.p_values <= SIGNIFICANCE

    def __repr__(self) -> str:
        if not is_one_result(self, self.p_value):
            return print_fields(self)
        sizes = (
            f"{n:,} jumps" + f" of {k:,} lineages" * bool(k)
            for n, k in zip(self.n_jumps, self.n_lineages, strict=True)
        )
        verdict = "differ" if self.p_value <= SIGNIFICANCE else "show no difference"
        first = f"The laws of {' and '.join(sizes)} {verdict} (p = {self.p_value:.2g})."
        return "\n".join([first, *self._findings(self._names, "the second")])

    def _by_columns(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(len(self._names.pre), len(self._names.post), *values.shape[-2:])

    def _findings(self, names: Names, second: str) -> list[str]:
        """Return a sentence for each of the regions that differ most."""
        p, excess, x, y = map(self._by_columns, (self.p_values, self.excess, self.x, self.y))
        places = sorted(map(tuple, np.argwhere(p <= SIGNIFICANCE)), key=lambda at: -abs(excess[at]))
        lines = [
            f"From {names.pre[at[0]]} near {x[at]:.4g}, {second} lands with {names.post[at[1]]} "
            f"near {y[at]:.4g} {'more' if excess[at] > 0 else 'less'} often, by "
            f"{abs(excess[at]):.1%} of its jumps (p = {p[at]:.2g})."
            for at in places[:_MAX_PRINTED]
        ]
        if self.p_value <= SIGNIFICANCE and not places:
            return ["The difference is spread out: no one region shows it alone."]
        n_more = len(places) - len(lines)
        return lines + [f"Other regions that differ: {n_more}."] * bool(n_more)


def compare(key: Array, first: Sample, second: Sample) -> Comparison:
    """Test whether two samples of jumps share their transition density, and find where they differ.

    The pooled pairs are fitted, and the test asks whether a landing's level in that law depends on
    its sample, given `pre`. So the samples may differ in the law of `pre`. The lineages of `Pairs`
    are the independent units, as in `fit`. It works on known data, outside `jit` and `vmap`.

    Args:
        key: draws the null law, and spreads the atoms.
        first, second: each `(pre, post)`, `Pairs`, a `Path` or a batch of paths. To give arrays
            their lineages, use `Pairs.from_arrays`.

    Returns:
        A `Comparison`, which `plot.comparison` draws.

    Raises:
        ValueError: as `fit` does; or if the samples differ in their columns, or share no range of
            `pre`.

    Example:
        >>> import jax, jaxpdmp as pdmp
        >>> keys, cell = jax.random.split(jax.random.key(0), 3), pdmp.models.cell_growth
        >>> wild = pdmp.simulate(keys[0], cell(sd=0.1), 1.0, 2000)
        >>> mutant = pdmp.simulate(keys[1], cell(sd=0.13), 1.0, 2000)
        >>> bool(pdmp.compare(keys[2], wild, mutant).p_value < 0.01)
        True
    """
    check_key(key)
    if not is_concrete(key, first, second):
        raise ValueError("compare learns a law from known data; call it outside jit, vmap and grad")
    (one, shapes), (other, others) = _checked("first", first), _checked("second", second)
    if one.pre.shape[1:] != other.pre.shape[1:] or one.post.shape[1:] != other.post.shape[1:]:
        raise ValueError(
            f"the samples must have the same columns; pre and post have states of shapes "
            f"{tuple(shapes)} in the first, and {tuple(others)} in the second"
        )
    pre, post, forced = (np.concatenate(pair) for pair in zip(one[:3], other[:3], strict=True))
    pooled = fit(
        pre.reshape(-1, *shapes.pre),
        post.reshape(-1, *shapes.post),
        forced=forced if forced.any() else None,
    )
    rng = np.random.default_rng(np.asarray(jax.random.bits(key, (4,), np.uint32)))
    columns = (a.astype(pooled.atom.dtype) for a in (pre, post, rng.random(post.shape)))
    levels = np.asarray(by_chunks(lambda *rows: levels_of(pooled, *rows), *columns, forced))
    is_second = np.arange(len(pre)) >= len(one.pre)
    unit = np.concatenate([units_of(own.lineage, len(own.pre)) for own in (one, other)])
    is_known = ~np.isnan(levels).any(axis=1)
    jumps = Transformed(*(a[is_known] for a in (pre, levels, forced, is_second, unit)))
    tested = two_sample_test(rng, jumps)

    tables = tested.excess, tested.p_values, *_medians(tested, pre[is_known], post[is_known])
    is_scalar = tested.excess.shape[:2] == (1, 1)
    excess, p_values, x, y = (table[0, 0] if is_scalar else table for table in tables)
    return Comparison(
        np.float64(tested.p_value),
        excess,
        p_values,
        x,
        y,
        n_jumps=tuple(np.bincount(jumps.is_second, minlength=2).tolist()),
        n_lineages=tuple(0 if a.lineage is None else len(set(a.lineage)) for a in (one, other)),
        _names=shapes.names,
    )


def _checked(name: str, sample: Sample) -> tuple[JumpColumns, Shapes]:
    """Return the rows that count, in two dimensions and with flags."""
    if not isinstance(sample, Whole) and not (
        isinstance(sample, tuple | list) and len(sample) == 2
    ):
        raise TypeError(f"{name} must be (pre, post), Pairs or a Path; got {type(sample).__name__}")
    given = jump_columns(JumpColumns(*((sample, None) if isinstance(sample, Whole) else sample)))
    rows, forced, shapes = as_rows(*given[:-1])
    check_enough(f"pairs in the {name} sample", rows.mask.sum())
    forced = np.zeros(len(rows.mask), bool) if forced is None else forced
    lineage = None if given.lineage is None else as_lineages(given.lineage, rows.mask, len(forced))
    columns = JumpColumns(rows.pre, rows.post, forced, lineage=lineage)
    return jax.tree.map(lambda column: column[rows.mask], columns), shapes


def _medians(tested: Tested, pre: np.ndarray, post: np.ndarray) -> np.ndarray:
    found = np.full((2, *tested.excess.shape), np.nan)
    for i, j, stretch in np.ndindex(tested.excess.shape[:3]):
        rows = np.flatnonzero(tested.stretches[:, i] == stretch)
        for band in range(len(LEVELS) - 1):
            if len(own := rows[tested.bands[rows, j] == band]):
                found[:, i, j, stretch, band] = np.median([pre[own, i], post[own, j]], axis=1)
    return found
