"""A population's cells: who is alive at a time, in what state, and the pairs of its divisions."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpdmp.base.checks import as_array
from jaxpdmp.base.memory import check_table
from jaxpdmp.base.printing import printed
from jaxpdmp.base.pytree import is_concrete, is_one_result, pytree
from jaxpdmp.io.censored import censored_waits
from jaxpdmp.io.forest import ancestry
from jaxpdmp.io.pairs import Pairs, renumber
from jaxpdmp.jaxtools.compiling import compiled
from jaxpdmp.simulation.model.binding import has_kinds
from jaxpdmp.simulation.model.kinds import FORCED
from jaxpdmp.simulation.model.pdmp import PDMP
from jaxpdmp.simulation.running.path import NO_JUMP, flow_map
from jaxpdmp.simulation.status import Status

NO_MOTHER = -1


class Cells(NamedTuple):
    """A row a cell, sisters side by side and after their mother. Her jump comes last."""

    mother: Array
    born: Array  # NaN in a row that no cell took
    start: Array
    ended: Array  # infinite if she outlives the horizon
    dwell: Array
    pre: Array
    post: Array
    kind: Array


@pytree
class Population:
    """All the cells of a colony, in `max_cells` rows. The methods serve a batch of colonies too.

    Attributes:
        status: a `Status` code, zero when all went well.
        end_time: up to which the colony is known: the horizon, unless its room ran out before.
    """

    status: Array
    end_time: Array
    _cells: Cells
    _model: PDMP

    def __repr__(self) -> str:
        if not is_one_result(self, self.status):
            return printed("Population", {"status": self.status, "end_time": self.end_time})
        n_born, n_alive = (
            np.sum(self._cells.born <= self.end_time),
            _alive(self, self.end_time).sum(),
        )
        status = Status(int(self.status)).name if self.status else None
        return printed(
            f"Population of {n_alive:,} cells, of {n_born:,} born",
            {"end_time": self.end_time, "status": status},
        )

    def alive(self, t: ArrayLike) -> Array:
        """Tell which rows hold a living cell. At the time of a division, the daughters do.

        Args:
            t: times of any shape, from zero to `end_time`.

        Returns:
            A mask with the axes of `t`, and then an entry a row.

        Raises:
            ValueError: for a time outside that range. Under `jit` and `vmap` no cell is alive then.
        """
        return self._at(_alive, t)

    def states(self, t: ArrayLike) -> Array:
        """Return the living cells' states.

        Args:
            t: as in `alive`.

        Returns:
            The axes of `t`, then a row a cell: NaN, or the least integer, unless she is alive.

        Raises:
            ValueError: as `alive` does.
        """
        return self._at(_states, t)

    def _at(self, read: Callable[["Population", Array], Array], t: ArrayLike) -> Array:
        times = as_array("t", t)
        check_table(self.end_time.dtype, times, self._cells.start, arrays=2)
        if is_concrete(times, self.end_time) and times.size:
            end, status = np.min(np.asarray(self.end_time)), np.max(np.asarray(self.status))
            known = np.asarray(times, end.dtype)
            if not (known.min() >= 0 and known.max() <= end):
                cause = Status(int(status)).message if status else "simulate further"
                raise ValueError(
                    f"t must lie from 0 to {end:g}, up to which the population is known; {cause}"
                )

        times = jnp.asarray(times, self.end_time.dtype)

        def of_colony(colony: Population) -> Array:
            if colony.status.ndim:
                return jax.vmap(of_colony)(colony)
            found = jax.vmap(lambda time: read(colony, time))(times.ravel())
            return found.reshape(times.shape + found.shape[1:])

        return of_colony(self)

    def pairs(self) -> Pairs:
        """Return the jumps as a film of the colony would give them, with no noise.

        Returns:
            `Pairs`, one for each daughter and one for each death. The waits of the living cells are
            `censored`. Each colony of a batch is a `family`.

        Raises:
            ValueError: if the population has a status or no jump, and under `jit` or `vmap`.
        """
        if not is_concrete(self):
            raise ValueError("pairs have no fixed number; call this outside jit and vmap")
        if self.status.any():
            raise ValueError(
                f"the population is not whole: {Status(int(self.status.max())).message}"
            )
        room, n_axes = self._cells.born.shape[-1], self._cells.born.ndim
        cells = jax.tree.map(
            lambda a: np.reshape(a, (-1, *a.shape[n_axes:])), jax.device_get(self._cells)
        )
        family = np.arange(len(cells.born)) // room
        daughters = np.flatnonzero(cells.mother != NO_MOTHER)
        mothers = cells.mother[daughters] + room * family[daughters]
        dead = np.setdiff1d(np.flatnonzero(cells.kind != NO_JUMP), mothers)
        if not len(order := np.argsort(np.append(mothers, dead), kind="stable")):
            raise ValueError("no cell has jumped by the horizon, so there are no pairs")
        rows, begun = (
            np.append(mothers, dead)[order],
            np.append(daughters, np.full_like(dead, -1))[order],
        )
        post = np.concatenate([cells.start[daughters], cells.post[dead]])[order]
        found = Pairs.from_arrays(
            cells.pre[rows], post, cells.start[rows], cells.dwell[rows], family[rows], stderr=(0, 0)
        )
        pair_of = np.full(len(family) + 1, -1)
        pair_of[begun] = np.arange(len(begun))
        previous = np.where(np.diff(rows, prepend=-1) != 0, pair_of[rows], -1)
        living, kind = np.flatnonzero(cells.ended == np.inf), np.asarray(cells.kind[rows])
        ages = np.ravel(self.end_time)[family[living]] - np.asarray(cells.born[living], float)
        return dataclasses.replace(
            found,
            forced=kind == FORCED if (kind == FORCED).any() else None,
            kind=kind.astype(np.int64) if has_kinds(self._model) else None,
            lineage=renumber(ancestry(previous)[0]),
            files=("population",),
            _pre_row=rows,
            _post_row=np.where(begun < 0, rows, begun),
            censored=censored_waits(np.asarray(cells.start[living], float), ages, family[living]),
        )


def _alive(colony: Population, time: Array) -> Array:
    return (colony._cells.born <= time) & (time < colony._cells.ended) & (time <= colony.end_time)


@compiled()
def _states(colony: Population, time: Array) -> Array:
    cells, is_alive = colony._cells, _alive(colony, time)
    carry = flow_map(colony._model, cells.start[0])
    return jax.vmap(carry)(cells.start, jnp.where(is_alive, time - cells.born, -1), cells.born)
