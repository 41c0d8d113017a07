"""The three stages of a column's fit: standardize on a subsample, bin all pairs, and smooth.

Outside `jit` NumPy does the first two. The last sees a table of one size, and so is compiled once.
"""

import jax
import numpy as np
from jax import Array

from jaxpdmp.base.array_types import AnyArray
from jaxpdmp.base.placement import to_host_if_cheap
from jaxpdmp.density.univariate.binned_density import Counts, Table, count, make_table
from jaxpdmp.density.univariate.column_law import (
    Preprocessing,
    SufficientStatistics,
    TabulatedLaw,
    Tuning,
)
from jaxpdmp.density.univariate.covariate_axes import bins_of, coordinates_of, make_axes
from jaxpdmp.density.univariate.kernel_correction import smooth_counts
from jaxpdmp.density.univariate.parametric_start import fit_parametric_start
from jaxpdmp.density.univariate.standardization import (
    BEND,
    COLUMNS,
    ROWS,
    Standardization,
    fit_standardization,
)
from jaxpdmp.jaxtools import chunks, xp
from jaxpdmp.jaxtools.compiling import compiled
from jaxpdmp.jaxtools.numpy_backend import numpy_or_jit
from jaxpdmp.kernels import Kernel
from jaxpdmp.stats.clusters import N_GROUPS
from jaxpdmp.stats.column_summary import share_on_atoms, summarize_columns
from jaxpdmp.stats.degeneracy import diagnose
from jaxpdmp.stats.duplicates import typical_multiplicity
from jaxpdmp.stats.low_discrepancy import dither

_MAX_SPREADS_PAST_END = 0.25  # of an axis, from which a pair counts as outside (heuristic)


def learn(
    x: AnyArray, y: AnyArray, group: AnyArray | None, mask: AnyArray, kernel: Kernel
) -> TabulatedLaw:
    """Learn the law of y, of shape (N,), given x, of shape (N, k), from the rows in `mask`."""
    preprocessing = _preprocess(*chunks.subsample(x, y, mask), mask.sum(dtype=np.int32))
    ends, none = np.zeros(2, x.dtype), np.zeros((), jax.dtypes.canonicalize_dtype(int))
    by_group = None if group is None else np.zeros((N_GROUPS, ROWS, COLUMNS), x.dtype)
    counts = Counts(np.zeros((ROWS, COLUMNS), x.dtype), ends, ends, by_group)  # type: ignore[arg-type]
    statistics = SufficientStatistics(counts, none, none)  # type: ignore[arg-type]
    law = extend(preprocessing, statistics, x, y, group, mask, kernel)
    # These pairs chose the standardization, so new ones will lie farther from it (Akaike, 1970).
    chosen, n_distinct = preprocessing.standardization, mask.sum().astype(x.dtype)
    n_distinct = n_distinct.clip(1) / preprocessing.multiplicity
    optimism = preprocessing.diagnostics.edf / n_distinct * (~chosen.is_hard.any()).astype(x.dtype)
    chosen = chosen._replace(spread=chosen.spread * (1 + optimism))
    return law._replace(preprocessing=preprocessing._replace(standardization=chosen))


def extend(
    preprocessing: Preprocessing,
    statistics: SufficientStatistics,
    x: AnyArray,
    y: AnyArray,
    group: AnyArray | None,
    mask: AnyArray,
    kernel: Kernel,
) -> TabulatedLaw:
    """Add the rows in `mask` to the sufficient statistics, and learn its law anew."""
    group = np.zeros(len(mask), np.int32) if group is None else group
    statistics = chunks.fold(_add, preprocessing, statistics, x, y, group, mask)
    # Without its surface this has one shape for any number of columns, and so one program.
    standardization = preprocessing.standardization._replace(surface=None)  # type: ignore[arg-type]
    counts = jax.tree.map(
        lambda a: to_host_if_cheap(a) / to_host_if_cheap(preprocessing.multiplicity),
        statistics.counts._replace(by_group=None),
    )
    table, tuning = _smooth(
        standardization,
        counts,
        *fit_parametric_start(standardization, counts.cells),
        preprocessing.step,
        kernel,
    )
    return TabulatedLaw(preprocessing, statistics, table, tuning)


@numpy_or_jit
def _preprocess(x: Array, y: Array, mask: Array, n_pairs: Array) -> Preprocessing:
    """Choose the standardization from a sample of so many pairs."""
    axes = make_axes(x, mask)
    # Rows that do not count take the values of one that does, which can overflow nothing.
    first = xp.argmax(mask)
    x, post = (xp.nan_to_num(xp.where(mask[:, None], a, a[first][None])) for a in (x, y[:, None]))
    of_x, of_y = summarize_columns(x, post, mask)
    status = diagnose(x, post, mask, of_x, of_y, xp.ones((), bool))[0]
    centre, spread, _, _, step, on_atom = (a[..., 0] for a in of_y)
    # Two copies of a row meet in the sample only as often as it holds either.
    in_sample = typical_multiplicity(x, post, mask & ~on_atom)
    overall = 1 + (in_sample - 1) * (n_pairs / xp.maximum(mask.sum(), 1)).astype(x.dtype)

    # A column with no noise is given a trace of it, so that its trend can be fitted as any other.
    trace = xp.maximum(1e-4 * spread, 64 * xp.finfo(x.dtype).eps * xp.abs(centre))
    step = xp.where(status != 0, xp.maximum(step, trace), step)
    weight = mask.astype(x.dtype) / in_sample
    sample = axes, x, dither(post[:, 0], step), weight
    standardization, diagnostics = fit_standardization(*xp.widened(sample))
    on_atoms = share_on_atoms(post[:, 0], on_atom, mask)
    return Preprocessing(standardization, diagnostics, status, step, on_atoms, overall)


@numpy_or_jit
def _add(
    preprocessing: Preprocessing,
    statistics: SufficientStatistics,
    x: Array,
    y: Array,
    group: Array,
    mask: Array,
) -> SufficientStatistics:
    standardization, axes = (
        preprocessing.standardization,
        preprocessing.standardization.surface.axes,
    )
    x, y = xp.where(mask[:, None], x, axes.median[None]), xp.where(mask, y, 0)
    local_scales = standardization.at(list(x.T))
    places = standardization.place(local_scales, dither(y, preprocessing.step, statistics.n_pairs))[
        0
    ]
    own = None if statistics.counts.by_group is None else group
    new = count(local_scales.row, places, mask.astype(x.dtype), standardization.slack, own)

    coordinates = coordinates_of(axes, x)
    off_axis = (
        xp.abs(coordinates - xp.clip(coordinates, *axes.ends.T[:, None])) > _MAX_SPREADS_PAST_END
    )
    off_axis |= bins_of(axes, x) == 0
    off_table = (places < -standardization.slack[0]) | (
        places > COLUMNS - 1 + standardization.slack[1]
    )
    return SufficientStatistics(
        counts=jax.tree.map(xp.add, statistics.counts, new),
        n_pairs=statistics.n_pairs + mask.sum(),
        n_outside=statistics.n_outside + xp.sum(mask & (off_axis.any(axis=1) | off_table)),
    )


@compiled("kernel", fast_compile=True)
def _smooth(
    standardization: Standardization,
    counts: Counts,
    parametric_start: Array,
    settled: Array,
    step: Array,
    kernel: Kernel,
) -> tuple[Table, Tuning]:
    found = smooth_counts(
        counts.cells,
        parametric_start,
        step / (standardization.unit * BEND * standardization.step),
        kernel,
    )
    tuning = Tuning(found.widths, found.converged & settled)
    return make_table(standardization, counts, found.probabilities), tuning
