"""Which steps in time are gaps, across which a jump cannot be trusted or may be missed."""

from typing import Any

import numpy as np

from jaxpdmp.base.extras import require

_LONG_STEP = 1.5  # times the usual: halfway between jitter and one lost frame
_BRIEF_SHARE = 0.1  # of a cycle, in which a doubling cell grows by 7%
_MAX_PAUSE_SHARE = 0.5  # of a cycle; with longer pauses, most of it is never seen
_MAX_PAUSE_RATIO = 3  # pauses vary: up to so many times the usual (heuristic),
_MAX_VARIED_PAUSE_SHARE = 0.25  # and up to this share of a cycle


class Gaps:
    """Finds gaps in one table after another, and remembers those at jumps for its advice."""

    def __init__(self, max_gap: float | None) -> None:
        self._max_gap = max_gap
        self._at_jumps: list[np.ndarray] = []

    def find(
        self,
        steps: np.ndarray,
        lineage: np.ndarray,
        jumps: np.ndarray,
        cycles: np.ndarray,
        stretches: np.ndarray,
    ) -> np.ndarray:
        """Tell whether each step is a gap; one that is NaN always is.

        Args:
            steps, lineage: of each link between two frames.
            jumps: the links at which the state jumps.
            cycles, stretches: the lengths of whole cycles, and for want of those, of parts of some.
        """
        longest: Any = self._max_gap
        if longest is None:
            cycle = (
                np.nanmedian(cycles) if (cycles > 0).any() else np.fmax.reduce(stretches, initial=0)
            )
            longest = _longest_step(steps, lineage, jumps, float(cycle))
        is_gap = ~(steps <= longest * (1 + 1e-9))
        self._at_jumps.append(steps[jumps][is_gap[jumps]])
        return is_gap

    def advice(self) -> str:
        steps = np.concatenate([[], *self._at_jumps])
        steps = steps[steps > 0]
        ample = f" to {1.05 * np.quantile(steps, 0.9):.3g} or so" if len(steps) else ""
        return f"if the recording only pauses there, set the max gap option (--max-gap){ample}"


def _longest_step(
    steps: np.ndarray, lineage: np.ndarray, jumps: np.ndarray, cycle: float
) -> np.ndarray | float:
    """The longest step that is no gap, by lineage, since each may have its own frame rate."""
    shortest = np.fmin.reduce(steps, where=steps > 0, initial=np.inf)
    if not (steps > _LONG_STEP * shortest).any():
        return np.inf
    within = require("pandas", "io").Series(np.where(steps > 0, steps, np.nan))
    usual = within.groupby(lineage).transform("median").to_numpy()
    # Frames may come unevenly by design. One in 500 passes this fence if they come at random.
    ratios = np.delete(steps / usual, jumps)
    middle, high, far = np.quantile(
        np.append(1, ratios[ratios > 0]), [0.5, 0.75, 0.9], method="lower"
    )
    uneven = np.fmin(usual * (high + 3 * (far - middle)), _MAX_PAUSE_SHARE * cycle or np.inf)
    longest = _BRIEF_SHARE * cycle
    # An instrument may pause at each jump, as one does that must let a daughter go.
    is_paused = steps[jumps] > _LONG_STEP * usual[jumps]
    if 2 * np.count_nonzero(is_paused) > len(jumps) > 1:
        pause = np.median(steps[jumps][is_paused])
        if pause <= _MAX_PAUSE_SHARE * cycle * (1 + 1e-9):
            longest = max(
                longest,
                _LONG_STEP * pause,
                min(_MAX_PAUSE_RATIO * pause, _MAX_VARIED_PAUSE_SHARE * cycle),
            )
    return np.fmax(np.fmax(_LONG_STEP * usual, uneven), longest)
