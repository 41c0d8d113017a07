"""Save and load online states, fits and studies."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxpdmp import archive
from jaxpdmp.base.checks import PrecisionWarning, warn
from jaxpdmp.estimation.bandwidth import Bandwidth
from jaxpdmp.estimation.intervals import Interval
from jaxpdmp.estimation.points import Grid, Scattered
from jaxpdmp.estimation.sums import Block, Estimator, Sums
from jaxpdmp.experiments.study import Study
from jaxpdmp.jumps.candidates import Part
from jaxpdmp.jumps.conditional import Conditional
from jaxpdmp.jumps.fit import Fit
from jaxpdmp.jumps.landing import Landing
from jaxpdmp.jumps.trend import Trend
from jaxpdmp.online import State
from jaxpdmp.tuning.lattice import Lattice
from jaxpdmp.waits.chart import Chart
from jaxpdmp.waits.dwell import DwellFit, HazardTable
from jaxpdmp.waits.rate import RateFit

# The names of these classes and of their fields are the format: changing one needs a migration.
_KINDS = (State, Fit, DwellFit, RateFit, Study)
_CLASSES = (
    *_KINDS,
    *(Bandwidth, Grid, Scattered, Estimator, Sums, Block, Interval),
    *(Landing, Part, Conditional, Trend, HazardTable, Chart, Lattice),
)


def save(file: archive.File, value: State | Fit | DwellFit | RateFit | Study) -> None:
    """Write to exactly the path `file`, as an .npz with no pickle. A crash leaves the old file."""
    if not isinstance(value, _KINDS):
        raise TypeError(
            "save(file, value) takes an online state, a study, or the result of fit, fit_dwell or "
            f"fit_rate; got a {type(value).__name__}"
        )
    archive.write(file, value, _CLASSES)


def load(file: archive.File) -> Any:
    """Read what `save` wrote, in this release or an earlier one."""
    value = archive.read(file, _CLASSES)
    if not isinstance(value, _KINDS):
        raise ValueError(f"{file} is a checkpoint; pass it to monte_carlo as checkpoint=")
    if isinstance(value, Study):
        return value
    arrays = [leaf for leaf in jax.tree.leaves(value) if isinstance(leaf, np.ndarray)]
    if jnp.result_type(float) == np.float32:
        remedy = "call jax.config.update('jax_enable_x64', True) before loading it"
        if any(a.dtype == np.int64 and np.any(a >= 2**31) for a in arrays):
            raise ValueError(f"{file} counts more jumps than int32 can; {remedy}")
        if any(a.dtype == np.float64 and a.size > 16 for a in arrays):
            warn(
                f"{file} is in float64, and will be rounded to float32; {remedy}", PrecisionWarning
            )
    return jax.tree.map(_to_jax, value)


def _to_jax(leaf: Any) -> Any:
    if not isinstance(leaf, np.ndarray):
        return leaf
    return jnp.asarray(leaf, int if leaf.dtype.kind == "i" else None)
