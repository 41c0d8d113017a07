"""What is kept of one column: its preprocessing, its sufficient statistics and their density."""

from typing import NamedTuple

from jax import Array

from jaxpdmp.density.univariate.binned_density import Counts, Table
from jaxpdmp.density.univariate.standardization import Diagnostics, Standardization


class SufficientStatistics(NamedTuple):
    """What pairs add to."""

    counts: Counts
    n_pairs: Array
    n_outside: Array  # those outside the table's range


class Preprocessing(NamedTuple):
    """What is frozen."""

    standardization: Standardization
    diagnostics: Diagnostics
    status: Array
    step: Array  # to which the values are rounded, or zero
    on_atoms: Array  # the share of the pairs that land on values which recur exactly
    multiplicity: Array  # how often the typical row occurs


class Tuning(NamedTuple):
    """The kernel's half-widths in nodes, and whether all settled."""

    widths: Array
    converged: Array


class TabulatedLaw(NamedTuple):
    """The law of one column."""

    preprocessing: Preprocessing
    statistics: SufficientStatistics
    table: Table
    tuning: Tuning
