"""A piecewise exponential law of waits, with atoms: S(t) = exp(−∫hazard) × Π (1 − p) over atoms."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxpdmp.base.pytree import pytree
from jaxpdmp.simulation.model.law import Sampler
from jaxpdmp.survival.warped_lattice import WarpedLattice

# Of the integrated hazard, at an atom that none outlasts: e⁻⁸⁰ is still a float32.
_MAX_INCREMENT = 80.0
# Of the law, that may lie past the longest wait and follow the last hazard. Chance alone leaves
# less than this among the fewest waits that are fitted.
_MAX_GUESSED_SHARE = 0.25


def is_on(times: Array, atom_times: Array) -> Array:
    """Tell which times, along the first axes, are on which atoms, along the last."""
    atom_times = atom_times.reshape((1,) * times.ndim + (-1,))
    slack = 4 * jnp.finfo(atom_times.dtype).eps * times[..., None]
    return abs(times[..., None] - atom_times) <= slack


def atom_increments(probabilities: Array) -> Array:
    """Return what atoms with these probabilities add to the integrated hazard."""
    return jnp.where(
        probabilities < 1,
        -jnp.log1p(-jnp.where(probabilities < 1, probabilities, 0)),
        _MAX_INCREMENT,
    )


class Row(NamedTuple):
    """The law at one start: the hazard in each bin, its integral up to each, and the atoms'."""

    hazard: Array
    integral: Array
    increments: Array
    covered: Array


@pytree
class HazardTable(Sampler):
    """The log hazard at each of `nodes`, constant between `edges` and past the last.

    A wait that lasts until one of the ascending `atom_times`, inf if unused, ends just then with
    one of the `atom_probabilities`.
    """

    nodes: WarpedLattice
    edges: Array
    log_hazard: Array
    atom_times: Array
    atom_probabilities: Array

    _is_learned = True

    def row(self, z: Array) -> Row:
        log_hazard, covered = self.nodes.read(self.log_hazard, z)
        hazard, probabilities = jnp.exp(log_hazard), self.nodes.read(self.atom_probabilities, z)[0]
        integral = jnp.append(0, jnp.cumsum(hazard * jnp.diff(self.edges))[:-1])
        return Row(hazard, integral, atom_increments(probabilities), covered)

    def bin_of(self, t: Array) -> tuple[Array, Array]:
        """Return the bin of each time, and how far into it that is."""
        k = jnp.searchsorted(self.edges[1:-1], t)
        return k, jnp.maximum(t - self.edges[k], 0)

    def integrated(self, row: Row, t: Array) -> Array:
        """Return the integral of the hazard, without the atoms."""
        k, within = self.bin_of(t)
        return row.integral[k] + row.hazard[k] * within

    def passed(self, t: Array) -> Array:
        """Tell, by time and atom, which have been reached."""
        return (t[:, None] >= self.atom_times[None]) | is_on(t, self.atom_times)

    def is_atom(self, t: Array) -> Array:
        return is_on(t, self.atom_times).any(axis=-1)

    def at(self, z: Array, t: Array) -> tuple[Array, Array]:
        """Return the hazard and the survival at one state and a vector of times."""
        row = self.row(z)
        total = self.integrated(row, t) + jnp.sum(self.passed(t) * row.increments[None], axis=1)
        hazard = row.hazard[self.bin_of(t)[0]] * (t >= 0)
        known = row.covered & ~jnp.isnan(t)
        return jnp.where(known, hazard, jnp.nan), jnp.where(known, jnp.exp(-total), jnp.nan)

    def _log_density(self, x: Array, y: Array, params: object, forced: object) -> Array:
        """A wait that ends on an atom has that atom's mass."""
        row = self.row(x.ravel().astype(self.edges.dtype))
        increment = jnp.sum(row.increments * is_on(y, self.atom_times))
        height = jnp.where(increment > 0, jnp.expm1(increment), row.hazard[self.bin_of(y)[0]])
        return jnp.log(height) + self.log_survival(x, y, params)

    def log_survival(self, x: Array, t: Array, params: object) -> Array:
        row = self.row(x.ravel().astype(self.edges.dtype))
        total = self.integrated(row, t) + jnp.sum(self.passed(t[None])[0] * row.increments)
        is_known = row.covered & (self._unseen(row, t) < _MAX_GUESSED_SHARE)
        return jnp.where(is_known, -total, jnp.nan)

    def randomized_cdf(self, z: Array, t: Array, censored: Array, noise: Array) -> Array:
        """Return the distribution function at one wait, `noise` placing it within its step."""
        row = self.row(z)
        is_own = is_on(t, self.atom_times) & ~censored
        before = jnp.exp(
            -self.integrated(row, t) - jnp.sum(row.increments * (self.passed(t[None])[0] & ~is_own))
        )
        # A censored wait would have ended anywhere in what was left of its law.
        left = jnp.where(censored, 0, jnp.exp(-jnp.sum(row.increments * is_own)))
        return jnp.where(row.covered, 1 - before * (left + noise * (1 - left)), jnp.nan)

    def _draw(self, noise: Array, x: Array, params: object, forced: object) -> tuple[Array, float]:
        if x.size != len(self.nodes.centre):
            raise ValueError(
                f"the waits have states of size {len(self.nodes.centre)}; got {x.shape}"
            )
        row, threshold = self.row(x.ravel().astype(self.edges.dtype)), -jnp.log(noise)
        after = self.integrated(row, self.atom_times) + jnp.cumsum(row.increments)
        is_past = after < threshold
        threshold -= jnp.sum(row.increments * is_past)
        k = jnp.sum(row.integral[1:] < threshold)
        time = self.edges[k] + (threshold - row.integral[k]) / row.hazard[k]
        time = jnp.minimum(time, jnp.min(self.atom_times, where=~is_past, initial=jnp.inf))
        return time, 0.0

    def _unseen(self, row: Row, t: Array) -> Array:
        """Return the survival at the longest wait if t is past that, or else zero."""
        total = self.integrated(row, self.edges[-1]) + row.increments.sum(where=self.atom_times < t)
        return jnp.where(t > self.edges[-1], jnp.exp(-total), 0)

    def _distance_from_data(self, x: Array, time: Array) -> Array:
        row = self.row(x.ravel().astype(self.edges.dtype))
        is_guessed = self._unseen(row, time) >= _MAX_GUESSED_SHARE
        return jnp.where(is_guessed, jnp.inf, ~row.covered | (time > self.edges[-1]))
