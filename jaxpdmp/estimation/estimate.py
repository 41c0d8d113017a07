"""The recursive estimate of the transition density from a batch of pairs."""

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpdmp.base.checks import (
    Jumps,
    as_jumps,
    as_states,
    check_same_shape,
    float_type,
    relative_weights,
)
from jaxpdmp.base.placement import committed_device
from jaxpdmp.base.pytree import is_concrete, pytree
from jaxpdmp.estimation.bandwidth import Bandwidth
from jaxpdmp.estimation.batch import read_sums
from jaxpdmp.estimation.points import PointsLike
from jaxpdmp.estimation.recursive_sums import (
    Estimator,
    Sums,
    as_q,
    in_units,
    make_estimator,
    ratio,
    unless_blurred,
)
from jaxpdmp.jaxtools.derivatives import refuse_derivative
from jaxpdmp.kernels import Kernel, epanechnikov


@pytree
class Estimate:
    """Estimates at every combination of x and y.

    Attributes:
        q: the transition density ĥ/p̂, with x's axes and then y's; NaN where x has no data near.
        h: the joint density of `pre` and `post`.
        p: the density of `pre`. It integrates to `1 − atom`.
        atom: the share of jumps flagged as forced, by weight if they have weights.
        q_forced: the density of `post` after a forced jump, at y; NaN if none was flagged.
        n_jumps: the number of jumps used.
    """

    q: Array
    h: Array
    p: Array
    atom: Array
    q_forced: Array
    n_jumps: Array


def estimate(
    pre: ArrayLike,
    post: ArrayLike,
    x: PointsLike,
    y: PointsLike,
    bandwidth: Bandwidth,
    *,
    kernel: Kernel | str = epanechnikov,
    forced: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    method: str = "auto",
    weights: ArrayLike | None = None,
) -> Estimate:
    """Estimate the transition density q(x, y), the conditional density of `post` given `pre`.

    This is Azaïs's recursive kernel estimator:

        q̂(x, y) = Σⱼ K((preⱼ − x)/wⱼ) K((postⱼ − y)/wⱼ) / wⱼ^2d  ÷  Σⱼ K((preⱼ − x)/vⱼ) / vⱼ^d

    Args:
        pre, post: the states before and after each jump, of shape (N,) or (N, d).
        x, y: each a `Grid` or an array of states.
        bandwidth: the sequences vⱼ and wⱼ.
        kernel: a `Kernel`, or the name of a built-in one.
        forced: flags of the jumps forced at the boundary. They are kept out of `q`, `h` and `p`,
            and give `atom` and `q_forced`.
        mask: False on rows to ignore, which may hold anything and take no index j.
        method: "window" adds each jump to its own part of a `Grid`, "matmul" multiplies blocks of
            kernel values, and "auto" suits the device. They agree up to rounding.
        weights: a number for each jump, zero or more, that multiplies its terms. Only their ratios
            matter, and a jump of weight zero still takes its index j.

    Returns:
        An `Estimate`, whose `q` has x's axes and then y's.

    Raises:
        ValueError: if shapes disagree, a state is not finite, or the result would not fit in
            memory. Under `jit` and `vmap`, bad values make the result NaN instead.

    Example:
        >>> import jaxpdmp as pdmp
        >>> bandwidth = pdmp.Bandwidth(v1=0.5, alpha=0.125, w1=0.5, beta=0.1)
        >>> pdmp.estimate([1.0], [0.5], [1.0, 9.0], 0.5, bandwidth).q.tolist()
        [1.5, nan]
    """
    inputs = prepare(pre, post, x, y, bandwidth, kernel, forced, mask, method, weights)
    if forced is not None:
        refuse_derivative(
            pre,
            "with forced=, a derivative through pre would miss the jumps that turn forced; use "
            "jaxpdmp.expectation for the gradient of a mean, or leave the flags out",
        )
    return read_sums(read_estimate, *inputs, committed_device(pre, post, x, y))


def prepare(
    pre: ArrayLike,
    post: ArrayLike,
    x: PointsLike,
    y: PointsLike,
    bandwidth: Bandwidth,
    kernel: Kernel | str,
    forced: ArrayLike | None,
    mask: ArrayLike | None,
    method: str,
    weights: ArrayLike | None = None,
) -> tuple[Estimator, Jumps]:
    """Check the arguments of a batch estimate."""
    pre, post = as_states("pre", pre), as_states("post", post)
    check_same_shape(pre, post)
    dtype = float_type(pre, post)
    # With a traced bandwidth an offset may be needless, so it comes off only where that is free.
    will_round = all(isinstance(a, np.ndarray) and a.dtype != dtype for a in (pre, post))
    settings = x, y, bandwidth, kernel, method, pre.shape[1:], dtype
    estimator = make_estimator(*settings, allows_offsets=will_round or is_concrete(bandwidth))
    jumps = as_jumps(
        pre, post, forced, mask, relative_weights(weights, mask), shift=estimator.shift
    )[0]
    if len(jumps.pre) == 0:
        raise ValueError("pre and post are empty; an estimate needs at least one jump")
    return estimator, jumps


def read_estimate(estimator: Estimator, sums: Sums) -> Estimate:
    """Turn the sums into densities."""
    bandwidth, x, y = estimator.bandwidth, estimator.x.shape, estimator.y.shape
    sums = unless_blurred(estimator, sums)
    a, b, count, n_forced = sums["A"], sums["B"], sums["W"], sums["WF"]
    return Estimate(
        q=as_q(bandwidth, ratio(a, b[:, None])).reshape(x + y),
        h=in_units(ratio(a, count), bandwidth.w1, bandwidth.w1_post).reshape(x + y),
        p=in_units(ratio(b, count), bandwidth.v1).reshape(x),
        atom=ratio(n_forced, count),
        q_forced=in_units(ratio(sums["F"], n_forced), bandwidth.w1_post).reshape(y),
        n_jumps=sums.count,
    )
