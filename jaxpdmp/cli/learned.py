"""All that `jaxpdmp fit` learns from the pairs."""

import dataclasses
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxpdmp as pdmp
from jaxpdmp.cli import grids
from jaxpdmp.cli.size_control import Slope, slope_of
from jaxpdmp.cli.terminal import at_jump, stage
from jaxpdmp.density.detection.options import Names
from jaxpdmp.jaxtools import threads
from jaxpdmp.tables.errors import printable

MIN_TRUSTED_JUMPS = 100  # effective ones near x, which give a count a relative error of 10%
_PROBES = 400
_OF_DENSITY = "lower", "upper", "q", "stderr"


class Trusted(NamedTuple):
    """The ranges of `pre` with enough jumps near, each its two ends, and their share of pairs."""

    ranges: list[np.ndarray]
    share: float


class Learned(NamedTuple):
    pairs: pdmp.io.Pairs
    states: np.ndarray  # `pre`, and beside it the given columns
    fit: pdmp.Fit
    trusted: Trusted
    slope: Slope | None
    of_waits: Future[tuple[pdmp.DwellFit | None, list[str]]]  # learned meanwhile, on another core

    @property
    def waits(self) -> pdmp.DwellFit | None:
        return self.of_waits.result()[0]

    @property
    def notes(self) -> list[str]:
        return self.of_waits.result()[1]

    @property
    def names(self) -> Names:
        before, after = self.pairs.names
        given = self.pairs.given_names
        return Names(
            (*(at_jump(name, "before") for name in before), *given),
            tuple(at_jump(name, "after") for name in after),
        )

    def law_at(self, x: np.ndarray, y: np.ndarray) -> tuple[Any, ...]:
        """Return the density, its interval and the atoms, with each atom in the last alone."""
        fit = self.fit
        q, interval, atoms = jax.device_get((fit.density(x, y), fit.interval(x, y), fit.atoms(x)))
        if not all(grids.structure_of(fit).is_discrete):
            return q, interval, atoms
        # With counting measure, the density holds the atoms too.
        landings = y.reshape(len(y), -1)
        locations = atoms.locations.reshape(*atoms.masses.shape, landings.shape[1])
        rest = q.copy()
        for place, mass in zip(locations.swapaxes(0, 1), atoms.masses.T, strict=True):
            rest -= np.isclose(place[:, None], landings[None], 1e-6).all(axis=2) * mass[:, None]
        share = np.where(rest < 1e-4 * q, 0, rest / np.where(q > 0, q, 1))
        scaled = {name: getattr(interval, name) * share for name in _OF_DENSITY}
        return q * share, dataclasses.replace(interval, **scaled), atoms

    @property
    def typical_starts(self) -> np.ndarray:
        """Three observed starts: a low, a middling and a high one on the first axis."""
        assert self.pairs.start is not None
        starts = self.pairs.start[self.pairs._is_timed]
        order = np.argsort(starts.reshape(len(starts), -1)[:, 0])
        return starts[order[(np.array([0.1, 0.5, 0.9]) * len(order)).astype(int)]]


def learn(pairs: pdmp.io.Pairs, unsuspected: pdmp.io.Pairs, discrete: bool | None) -> Learned:
    states = pairs.pre if pairs.given is None else np.column_stack([pairs.pre, pairs.given])
    stage(f"Learning the jump from {len(pairs):,} pairs")
    try:
        fit = pdmp.fit(pairs, discrete=discrete)
    except ValueError as error:
        others = " and the other files" * (len(pairs.files) > 1)
        raise ValueError(printable(f"{pairs.files[0]}{others}: {error}")) from None
    of_waits = threads.start(_learn_waits, pairs)
    return Learned(
        pairs, states, fit, _trusted(pairs, states, fit), slope_of(unsuspected), of_waits
    )


def _learn_waits(pairs: pdmp.io.Pairs) -> tuple[pdmp.DwellFit | None, list[str]]:
    if pairs.start is None or pairs.dwell is None:
        return None, []
    stage("Learning the waits")
    try:
        return pdmp.fit_dwell(pairs), []
    except ValueError as error:
        return None, [f"the waiting time was not learned: {error}"]


def _trusted(pairs: pdmp.io.Pairs, states: np.ndarray, fit: pdmp.Fit) -> Trusted:
    """Probe evenly ranked pairs, and find the runs of those with enough jumps near."""
    first = pairs.pre.reshape(len(pairs), -1)[:, 0]
    # The outermost pairs borrow from those inside them, but few lie near to bear that out.
    n_outer = min(len(pairs) // 200, MIN_TRUSTED_JUMPS // 2)
    ranks = np.linspace(n_outer, len(pairs) - 1 - n_outer, _PROBES).astype(int)
    rows = np.argsort(first)[ranks]
    is_probed = (first >= first[rows[0]]) & (first <= first[rows[-1]])
    enough = np.asarray(fit._n_effective(states[rows], pairs.post[0])) >= MIN_TRUSTED_JUMPS
    breaks = np.flatnonzero(np.diff(np.flatnonzero(enough)) > 1) + 1
    runs = np.split(pairs.pre[rows[enough]], breaks if states.ndim == 1 else [])
    ranges = [np.array([run.min(axis=0), run.max(axis=0)]) for run in runs if len(run)]
    return Trusted(ranges, float(enough.mean() * is_probed.mean()))
