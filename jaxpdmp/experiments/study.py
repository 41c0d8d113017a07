"""The result of a simulation study, and its statistics."""

import dataclasses
import statistics
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxpdmp.base.pytree import is_concrete, pytree, static
from jaxpdmp.estimation.bandwidth import Bandwidth
from jaxpdmp.estimation.intervals import Interval, check_level
from jaxpdmp.simulation.model.pdmp import PDMP

Truth = PDMP | Callable[[Any, Any], ArrayLike] | ArrayLike

# Leaving out a share f of the replicates can move a mean by √f of their standard deviation.
MAX_FAILED_SHARE = 0.01


@pytree
class Study:
    """Estimates from independent paths, as NumPy arrays.

    A `truth` is a model that knows its density, a function of (x, y), or an array with x's axes
    and then y's. Failed replicates hold NaN. The others are then a biased sample, so statistics
    over replicates are NaN too if more than one in a hundred failed. A batch of studies, from
    `vmap`, has its axes in front, and gives `count`, `mean` and `std` for each.

    Attributes:
        q: the estimates, with axes (replicate, bandwidth, size, x, y); `axes` names them.
        p: the estimated density of `pre`, with the same axes but y's.
        interval, level: intervals with the axes of `q`, if they were asked for, and their level.
        status: each replicate's `Status` code.
        x, y, bandwidths, sizes: the coordinates along the axes.
        stopped: whether the model's `stop` ended each replicate's path. Its estimates at every
            size beyond that are those from the jumps that it made.
        n_jumps: the number of jumps behind each replicate's estimates at the largest size.
    """

    q: np.ndarray
    p: np.ndarray
    interval: Interval | None
    status: np.ndarray
    x: Any
    y: Any
    bandwidths: tuple[Bandwidth, ...]
    sizes: tuple[int, ...] = static()
    level: float | None = static()
    stopped: np.ndarray | None = None
    n_jumps: Any = None

    _SHOWN = "q", "axes", "bandwidths", "sizes", "x", "y", "level", "failed"

    @property
    def axes(self) -> tuple[str, ...]:
        """The name of each axis of `q`."""
        ranks = {"x": self.p.ndim - self._axis - 3, "y": self.q.ndim - self.p.ndim}
        points = (name + (str(k) if n > 1 else "") for name, n in ranks.items() for k in range(n))
        return (*["batch"] * self._axis, "replicate", "bandwidth", "size", *points)

    @property
    def failed(self) -> np.ndarray:
        """The numbers of the replicates whose path failed."""
        self._check_single()
        return np.flatnonzero(self.status)

    @property
    def count(self) -> np.ndarray:
        """At each point, the replicates that `mean` and `std` use: those with data near x."""
        self._check_known()
        return np.sum(~np.isnan(self.q), axis=self._axis)

    @property
    def _axis(self) -> int:
        """That of the replicates."""
        return self.status.ndim - 1

    @property
    def _is_fair(self) -> Any:
        shares = np.mean(np.asarray(self.status) != 0, axis=-1)
        return (shares <= MAX_FAILED_SHARE).reshape(
            shares.shape + (1,) * (self.q.ndim - self._axis - 1)
        )

    def _check_known(self) -> None:
        if not is_concrete(self.q):
            raise ValueError(
                "a study's statistics are computed by NumPy; return the study from jit, vmap or "
                "jacfwd and ask for them outside, or compute on its q with jax.numpy"
            )

    def _check_single(self) -> None:
        if self._axis:
            raise ValueError(
                "this is a batch of studies; pick one by jax.tree.map(lambda a: a[i], studies)"
            )

    def mean(self) -> np.ndarray:
        """Return the mean of q̂ over replicates."""
        self._check_known()
        return _divide(np.nansum(self.q, axis=self._axis), self._is_fair * self.count)

    def std(self) -> np.ndarray:
        """Return the standard deviation of q̂ over replicates."""
        self._check_known()
        squares = np.nansum((self.q - np.expand_dims(self.mean(), self._axis)) ** 2, self._axis)
        return np.sqrt(_divide(squares, self._is_fair * (self.count - 1)))

    def bias(self, truth: Truth) -> np.ndarray:
        """Return the mean of q̂ − q."""
        return self.mean() - self._truth(truth)

    def relative_error(self, truth: Truth) -> np.ndarray:
        """Return `abs(q̂ − q) / q` for each replicate; NaN where q is zero."""
        q = self._truth(truth)
        return _divide(np.abs(self.q - q), q)

    def ise(self, truth: Truth, weights: ArrayLike | None = None) -> np.ndarray:
        """Return ∫(q̂ − q)² dy, averaged over x with `weights`, by replicate, bandwidth and size.

        y must be a grid. Where x has no data near, q̂ counts as zero.
        """
        q = self._truth(truth)
        error = (np.nan_to_num(self.q) - q) ** 2
        rank = self.q.ndim - self.p.ndim
        points = self.y.reshape(*self.y.shape[:rank], -1)
        if points.shape[-1] != rank or 1 in points.shape[:-1]:
            raise ValueError(
                "the ISE integrates over y, which must be a Grid or a vector of points"
            )
        for axis in reversed(range(rank)):
            along = np.moveaxis(points[..., axis], axis, 0).reshape(points.shape[axis], -1)[:, 0]
            order = np.argsort(along)
            error = np.trapezoid(error[..., order], along[order])  # type: ignore[attr-defined]
        if weights is not None and np.shape(weights) != error.shape[3:]:
            raise ValueError(
                f"weights must have x's shape, {error.shape[3:]}; got {np.shape(weights)}"
            )
        shares = None if weights is None else np.ravel(weights)
        ise = np.average(error.reshape(*error.shape[:3], -1), axis=-1, weights=shares)
        return np.where(self.status[:, None, None] == 0, ise, np.nan)

    def coverage(self, truth: Truth, level: float | None = None) -> np.ndarray:
        """Return the share of intervals that hold the truth, at the study's level or another.

        An interval that is NaN for want of data counts as a miss.
        """
        if self.interval is None or self.level is None:
            raise ValueError("this study has no intervals; use monte_carlo(..., intervals=True)")
        check_level(level := self.level if level is None else level)
        old, new = (statistics.NormalDist().inv_cdf((1 + a) / 2) for a in (self.level, level))
        q, centre = self._truth(truth), self.interval.q
        # In a score interval (q̂ − end)² / end is proportional to z², which gives it for any z.
        end = np.where(q < centre, self.interval.lower, self.interval.upper)
        held = (centre - q) ** 2 * end <= (new / old) ** 2 * (centre - end) ** 2 * q
        return _divide(held.sum(axis=0), self._is_fair * np.sum(self.status == 0))

    def _truth(self, truth: Truth) -> np.ndarray:
        self._check_single()
        self._check_known()
        if isinstance(truth, PDMP):
            state_shape = self.x.shape[self.p.ndim - 3 :]
            truth = dataclasses.replace(truth, state_shape=state_shape).density
        q = np.asarray(truth(self.x, self.y) if callable(truth) else truth)
        if q.shape not in ((), self.q.shape[3:]):
            raise ValueError(f"the truth must have shape {self.q.shape[3:]}; got {q.shape}")
        return q


def _divide(numerator: Any, denominator: Any) -> np.ndarray:
    return numerator / np.where(denominator > 0, denominator, np.nan)


def unstopped(status: np.ndarray, size: int) -> dict[str, np.ndarray]:
    """Return `stopped` and `n_jumps` for replicates in format version 1, where none could stop."""
    return {"stopped": np.zeros(status.shape, bool), "n_jumps": np.where(status == 0, size, 0)}
