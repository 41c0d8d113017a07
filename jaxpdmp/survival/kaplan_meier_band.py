"""Keep the marginal survival within a band about Kaplan and Meier's (1958), Π (1 − jumps/at risk).

Smoothing moves mass in time. Here each bin's hazards are scaled in turn, by as little as keeps the
survival, pooled over the starts, within the band. Where censoring depends on the start their curve
is biased, so censored waits are carried on by the model in place of being dropped.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxpdmp.jaxtools import xp

_BAND_STDERRS = 2  # Greenwood's, as in a 95% pointwise interval
# Of the waits, where Greenwood's error is nothing, as before the first jump (heuristic).
_MIN_BAND_SHARE = 0.01
_MIN_FLOOR_WAITS = 0.5  # that floor stays between these two (heuristic)
_MAX_FLOOR_WAITS = 4
_EARLY_JUMPS = 8  # that give the rate just after the shortest wait
# That such a rate would have given earlier: chance leaves none one time in 400.
_MIN_MISSING_JUMPS = 6
_MAX_JUMPS_IN_GAP = 0.2  # that the fit may then expect there (heuristic)


class _Pool(NamedTuple):
    """By node, the waits that the model leaves running, of all and of the censored ones."""

    modelled: Array
    censored: Array
    excess: Array  # of the model's survival over the observed one, in waits
    greenwood: Array


def constrain_to_band(log_hazard: Array, widths: Array, events: Array, exits: Array) -> Array:
    """Return the log hazard, by node and bin, given the jumps and all the waits that ended."""
    at_risk = xp.cumsum(exits.sum(axis=0)[::-1])[::-1]
    floors = xp.full_like(
        widths, xp.clip(_MIN_BAND_SHARE * at_risk[0], _MIN_FLOOR_WAITS, _MAX_FLOOR_WAITS)
    )
    # The first bin ends at the shortest wait. It is a true gap if the next jumps come far faster.
    n_soon = xp.cumsum(events.sum(axis=0))
    soon, is_first = xp.argmax(n_soon >= _EARLY_JUMPS), np.arange(len(widths)) == 0
    is_gap = widths[0] * n_soon[soon] > _MIN_MISSING_JUMPS * xp.cumsum(widths * ~is_first)[soon]
    floors = xp.where(is_first & is_gap, xp.minimum(floors, _MAX_JUMPS_IN_GAP), floors)

    def add_bin(pool: _Pool, own: tuple[Array, ...]) -> tuple[_Pool, Array]:
        logs, width, jumps, cut, before, floor = own
        n_jumps, carried = jumps.sum(), pool.censored.sum()
        after = xp.maximum(before - n_jumps - cut.sum(), 0)
        # One jump among few that are still observed stands for many.
        weight = (before + carried) / xp.maximum(before, 1)
        kept = 1 - n_jumps / xp.maximum(before, 1)
        greenwood = pool.greenwood + n_jumps / xp.maximum(before * (before - n_jumps), 1)
        band = xp.maximum(
            _BAND_STDERRS * (before + carried) * kept * xp.sqrt(greenwood), floor * weight
        )

        def moved(shift: Array) -> _Pool:
            halfway = xp.exp(-xp.exp(xp.minimum(logs + shift + xp.log(width), 20)) / 2)
            modelled = pool.modelled * halfway**2
            censored = (pool.censored * halfway + cut) * halfway
            gap = xp.sum(modelled - censored) - after
            news = gap - kept * (xp.sum(pool.modelled - pool.censored) - before)
            return _Pool(modelled, censored, kept * pool.excess + weight * news, greenwood)

        excess = moved(xp.zeros_like(width)).excess
        least = xp.minimum(-band, moved(xp.full_like(width, -80)).excess - 0.05)
        wanted = xp.clip(excess, least, band)

        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            is_high = moved(middle).excess > wanted
            return xp.where(is_high, middle, ends[0]), xp.where(is_high, ends[1], middle)

        ends = xp.where(excess > band, 0 * band, -40), xp.where(excess > band, 40, 0 * band)
        is_needed = (wanted != excess) & (width > 0) & (before > 0.5)
        shift = xp.fori_loop(0, 18 * is_needed, halve, ends)
        shift = xp.where(is_needed, (shift[0] + shift[1]) / 2, 0)
        return moved(shift), logs + shift

    zero = xp.zeros_like(floors[0])
    begun = _Pool(exits.sum(axis=1), xp.zeros_like(exits[:, 0]), zero, zero)
    bins = log_hazard.T, widths, events.T, xp.maximum(exits - events, 0).T, at_risk, floors
    return xp.scan(add_bin, begun, bins)[1].T
