"""Fit a mixture of a given structure, and add pairs to one. All of this works under `jit`."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpdmp.base.array_types import AnyArray
from jaxpdmp.base.pytree import is_concrete
from jaxpdmp.density.adequacy import has_left_table, is_noticeable, smeared_bins
from jaxpdmp.density.conditional import Column
from jaxpdmp.density.mixture import MixtureLaw
from jaxpdmp.density.mixture_weights import MixtureWeights, learn_weights, update_weights
from jaxpdmp.density.structure import UNKNOWN, Predictors, Structure, plain_structure, unstratified
from jaxpdmp.density.support import DataSupport, add_states, empty_support
from jaxpdmp.density.univariate import column_fitting
from jaxpdmp.density.univariate.column_law import TabulatedLaw
from jaxpdmp.density.univariate.standardization import Standardization
from jaxpdmp.jaxtools import chunks, xp
from jaxpdmp.jaxtools.compiling import compiled
from jaxpdmp.jaxtools.numpy_backend import numpy_or_jit
from jaxpdmp.jaxtools.routes import Route, route, routed
from jaxpdmp.kernels import Kernel
from jaxpdmp.stats.clusters import N_GROUPS
from jaxpdmp.stats.column_summary import singular_fraction
from jaxpdmp.stats.degeneracy import MIN_JUMPS, FitStatus
from jaxpdmp.stats.low_discrepancy import dither
from jaxpdmp.stats.order_statistics import THIN_ROWS

_MAX_GROWTH = 4  # of few pairs by an update, beyond which their standardization is tested
MAX_MISSED_SHARE = 0.01  # of the residuals' variance, as in `Diagnostics` (heuristic)


class Sample(NamedTuple):
    """Pairs, with each one's kind, whether it counts, and perhaps the group of its lineage."""

    pre: Any
    post: Any
    kind: Any
    mask: Any
    group: Any = None


class Assignment(NamedTuple):
    """Rows sorted into components, with the columns that `Predictors` choose among."""

    component: Any
    mask: Any  # false also for rows that are not finite, or fit no component
    numbers: list[Any]
    labels: list[Any]
    is_free: Any  # by row and column
    n_unmatched: Any
    group: Any

    def given(self, predictors: Predictors) -> tuple[Any, Any]:
        """Return the numbers that a part depends on, and the strata."""
        numbers = [self.numbers[i] for i in predictors.numbers]
        return chunks.array_module(numbers).column_stack(numbers), predictors.stratum(self.labels)


def assign_components(structure: Structure, rows: Sample) -> Assignment:
    """Sort rows into components. Their residuals are zero as yet."""
    lib = chunks.array_module(structure, rows)
    mask = rows.mask & lib.isfinite(rows.pre).all(axis=1) & lib.isfinite(rows.post).all(axis=1)
    pre, post = (lib.where(mask[:, None], a, 0) for a in (rows.pre, rows.post))
    component = structure.component_of(pre, post, rows.kind)
    is_unmatched = mask & (component == UNKNOWN)
    own = lib.asarray(structure.components, np.int32)[component]
    is_free = lib.asarray(structure.is_free)[component] & (mask & ~is_unmatched)[:, None]
    numbers, labels = [*pre.T, *post.T, *(0 * post.T)], [*structure.modes(pre), *own.T]
    n_unmatched = is_unmatched.sum()
    return Assignment(
        component, mask & ~is_unmatched, numbers, labels, is_free, n_unmatched, rows.group
    )


def column_laws(
    table: Assignment,
    j: int,
    predictors: Predictors,
    kernel: Kernel,
    begun: TabulatedLaw | None = None,
) -> TabulatedLaw:
    """Return a law for each stratum of a column: a new one, or one that goes on from `begun`."""
    (x, stratum), dim = table.given(predictors), table.is_free.shape[1]
    y, known = table.numbers[j - 2 * dim], route(table, predictors, begun) is Route.HOST

    def learned(own: ArrayLike, law: Any) -> TabulatedLaw:
        rows = x, y, table.group, table.is_free[:, j] & (stratum == own)
        if known and not rows[-1].all():
            rows = jax.tree.map(lambda a, kept=rows[-1]: a[kept], rows)
        if law is None:
            return column_fitting.learn(*rows, kernel)
        return column_fitting.extend(law.preprocessing, law.statistics, *rows, kernel)

    return chunks.map_stacked(
        learned, np.arange(predictors.n_strata, dtype=np.int32), begun, known=known
    )


def each_row(
    function: Callable[..., Array], table: Assignment, j: int, column: Column, laws: object
) -> np.ndarray:
    """Return `function(law, x, y)` of each row, by its own stratum's entry of `laws`."""
    (x, stratum), dim = table.given(column.predictors), table.is_free.shape[1]
    y, lib = table.numbers[j - 2 * dim], chunks.array_module(table, laws)
    found = lib.zeros_like(y)
    for own in range(column.predictors.n_strata):
        law = jax.tree.map(lambda a, own=own: chunks.to_host(a)[0][own], laws)
        values = chunks.by_chunks(functools.partial(function, law), x, y)
        found = lib.where(table.is_free[:, j] & (stratum == own), values, found)
    return found


@numpy_or_jit
def _residuals(standardization: Standardization, x: Array, y: Array) -> Array:
    return standardization.residual(standardization.at(list(x.T)), y)


def probability_transforms(table: Assignment, rows: AnyArray, j: int, column: Column) -> np.ndarray:
    """Return the distribution function of a column at some rows."""
    sample = jax.tree.map(
        lambda a: chunks.array_module(a, rows).asarray(a)[rows] if np.ndim(a) else a, table
    )
    return each_row(_probability_transform, sample, j, column, column.laws)


@numpy_or_jit
def _probability_transform(law: TabulatedLaw, x: Array, y: Array) -> Array:
    standardization = law.preprocessing.standardization
    y = dither(y, law.preprocessing.step)
    local_scales = standardization.at(list(x.T))
    return law.table.cdf(local_scales.row, standardization.place(local_scales, y)[0])


def _with_smearing(
    support: DataSupport,
    columns: tuple[Column | None, ...],
    rows: Sample,
    table: Assignment,
    earlier: MixtureLaw | None,
) -> DataSupport:
    """Test the law on these rows where it is in doubt: where it missed the trend, or saw none."""
    for j, column in enumerate(columns):
        if column is None:
            continue
        chosen, statistics = column.laws.preprocessing, column.laws.statistics
        is_doubted = (chosen.diagnostics.missed >= MAX_MISSED_SHARE).any()
        if earlier is not None:  # a standardization from few pairs may not suit many
            is_few = earlier.n_pairs < chunks.CHUNK_ROWS
            is_doubted = is_few & (_MAX_GROWTH * earlier.n_pairs < statistics.n_pairs.sum())
        elif is_concrete(is_doubted) and not is_doubted:
            continue
        at = chunks.subsample_rows(table.is_free[:, j])
        if len(at) >= MIN_JUMPS:
            lib, levels = (
                chunks.array_module(rows, at),
                probability_transforms(table, at, j, column),
            )
            pre, y, mask = (
                lib.asarray(a)[at] for a in (rows.pre, rows.post[:, j], table.is_free[:, j])
            )
            found = smeared_bins(support, pre, y, levels, mask & ~chosen.status.any(), is_doubted)
            support = support._replace(
                smeared=support.smeared | found & (is_doubted | (earlier is not None))
            )
    return support


def learn_columns(
    structure: Structure, table: Assignment, learn: Callable[[int], Column]
) -> tuple[Column | None, ...]:
    """Learn each column that is ever free, and leave its residuals in `table` for later ones."""
    columns: list[Column | None] = [None] * len(structure.is_discrete)
    free = np.flatnonzero(structure.is_free.any(axis=0)).tolist()
    for j in free:
        column = columns[j] = learn(j)
        if j != free[-1]:
            residuals = each_row(
                _residuals, table, j, column, column.laws.preprocessing.standardization
            )
            table.numbers[j - len(columns)] = residuals
    return tuple(columns)


def assemble(
    structure: Structure,
    mixture_weights: MixtureWeights | None,
    columns: tuple[Column | None, ...],
    rows: Sample,
    table: Assignment,
    kernel: Kernel,
    earlier: MixtureLaw | None = None,
) -> MixtureLaw:
    """Put the parts together with what the rows cover, and say what is wrong with them."""
    lib = chunks.array_module(rows, columns)
    n_pairs = rows.mask.sum()
    n_unmatched = table.n_unmatched
    is_finite = table.mask.sum() + n_unmatched == n_pairs
    statuses = lib.stack(
        [
            lib.max(lib.asarray(column.laws.preprocessing.status)) if column else np.int32(0)
            for column in columns
        ]
    )
    if earlier is None:
        is_unlike = is_noticeable(n_unmatched, n_pairs)
        statuses = lib.where(is_unlike, np.int32(FitStatus.STRUCTURE), statuses)
        statuses = lib.where(n_pairs < MIN_JUMPS, np.int32(FitStatus.TOO_FEW), statuses)
    else:
        is_new = (n_unmatched > 0) & (earlier.statuses == 0)
        statuses = lib.where(is_new, np.int32(FitStatus.STRUCTURE), earlier.statuses)
        is_outside = has_left_table(earlier.columns, columns) & (statuses == 0)
        statuses = lib.where(is_outside, np.int32(FitStatus.OUT_OF_RANGE), statuses)
        n_pairs = earlier.n_pairs + n_pairs
        n_unmatched = earlier.n_unmatched + n_unmatched
    statuses = lib.where(is_finite, statuses, np.int32(FitStatus.NOT_FINITE))
    begun = earlier.support if earlier else empty_support(rows.pre, table.mask)
    support = add_states(begun, rows.pre, table.mask, n_pairs)
    support = _with_smearing(support, columns, rows, table, earlier)
    by_group: Any = None
    if rows.group is not None:
        by_group = np.zeros((N_GROUPS, len(structure.components)), rows.pre.dtype)
        by_group = _count(
            earlier.by_group if earlier else by_group, table.group, table.component, table.mask
        )
    law = MixtureLaw(
        structure,
        mixture_weights,
        columns,
        support,
        statuses,
        n_pairs,
        n_unmatched,
        kernel,
        by_group,
    )
    return jax.tree.map(lambda a: a if isinstance(a, jax.Array) else jax.device_put(a), law)


@numpy_or_jit
def _count(by_group: Array, group: Array, component: Array, mask: Array) -> Array:
    return xp.added_at(by_group, (group, component), mask.astype(by_group.dtype))


@compiled("kernel", bounded=True)
def learn_plainly(rows: Sample, kernel: Kernel) -> MixtureLaw:
    """Learn a law with a density from traced rows, each column given all before it."""
    n_given, dim = rows.pre.shape[1], rows.post.shape[1]
    structure = plain_structure(n_given, dim, rows.pre.dtype)
    table = assign_components(structure, rows._replace(kind=0 * rows.kind))

    def learn(j: int) -> Column:
        predictors = unstratified([*range(n_given), *range(n_given + dim, n_given + dim + j)])
        return Column(
            predictors, column_laws(table, j, predictors, kernel), jnp.zeros((1, 1), jnp.int32)
        )

    law = assemble(structure, None, learn_columns(structure, table, learn), rows, table, kernel)
    share = singular_fraction(*chunks.subsample(rows.pre, rows.post, table.mask))
    n_seen = jnp.minimum(law.n_pairs, THIN_ROWS)
    is_singular = is_noticeable(jnp.round(share * n_seen), n_seen)
    statuses = jnp.where(
        is_singular & (law.statuses == 0), jnp.int32(FitStatus.STRUCTURE), law.statuses
    )
    return dataclasses.replace(law, statuses=statuses)


@routed("kernel", "go_on")
def learn_like(rows: Sample, like: MixtureLaw, kernel: Kernel, go_on: bool) -> MixtureLaw:
    """Learn a law with the structure of another: anew, or going on from that one's counts."""
    structure, mixture_weights = like.structure, like.mixture_weights
    table = assign_components(structure, rows)

    def learn(j: int) -> Column:
        old: Any = like.columns[j]
        laws = column_laws(table, j, old.predictors, kernel, old.laws if go_on else None)
        return dataclasses.replace(old, laws=laws)

    if mixture_weights is not None:
        choices = rows.pre, table.labels, table.component, table.mask
        if go_on:
            mixture_weights = update_weights(mixture_weights, *choices)
        else:
            mixture_weights = learn_weights(
                mixture_weights.predictors, len(structure.components), *choices
            )
    columns = learn_columns(structure, table, learn)
    return assemble(
        structure, mixture_weights, columns, rows, table, kernel, like if go_on else None
    )
