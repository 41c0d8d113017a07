"""`fit`: the transition density, estimated with no settings."""

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxpdmp.base.checks import warn
from jaxpdmp.base.pytree import check_single, is_concrete
from jaxpdmp.density.detection.options import as_discrete
from jaxpdmp.density.fit_and_update import Options, keep_pairs, learn_jump
from jaxpdmp.density.input_checks import as_rows, check_learnable, with_groups
from jaxpdmp.density.result import NO_DERIVATIVE, Fit
from jaxpdmp.io.whole import JumpColumns, Whole, jump_columns
from jaxpdmp.jaxtools.derivatives import refuse_derivative
from jaxpdmp.jaxtools.routes import Route, route
from jaxpdmp.kernels import Kernel, as_kernel, epanechnikov


def fit(
    pre: ArrayLike | Whole,
    post: ArrayLike | None = None,
    *,
    forced: ArrayLike | None = None,
    mask: ArrayLike | None = None,
    kernel: Kernel | str = epanechnikov,
    kind: ArrayLike | None = None,
    discrete: object = None,
    like: Fit | None = None,
    lineage: ArrayLike | None = None,
) -> Fit:
    """Learn the conditional law of `post` given `pre`, with no settings.

    The law is a mixture, whose components are the atoms, exact rules and modes that the data show.
    Each continuous column is standardized by its trend, its scale and any hard edges. The density
    of the residuals is a kernel estimate with a parametric start (Hjort and Glad, 1995), whose
    bandwidths are chosen by cross-validation.

    Args:
        pre: what each jump is conditioned on, of shape (N,) or (N, k), k ≤ 8. Or give a `Path`,
            a batch of them or `Pairs`, which bring their own `post`, flags and mask. Events are
            then left out, and `Pairs` bring their `given` columns, `kind` and `family` too.
        post: where it lands, of shape (N,) or (N, d), with at most 4 continuous columns.
        forced: flags of the jumps forced at the boundary, which then get a law of their own.
        mask, kernel: as in `estimate`.
        kind: each jump's known kind, as in `Path.kind`: 0, 1, …, or −1 if forced.
        discrete: the columns that are modes or counts, if they are not to be detected: their
            numbers, a boolean each, or True or False for all. It speaks of `post`, and of `pre` too
            if that has as many columns; or give a dictionary with the keys "pre" and "post".
        like: an earlier fit whose structure to use. Under `jit` and `vmap` none can be found, so
            without this one the law is taken to have a density.
        lineage: a label for each jump, or each path of a batch. The lineages, and not the jumps,
            are then the independent units of `Fit.interval`.

    Returns:
        A `Fit`, of a size that does not depend on N. Its methods take points of any shape.

    Raises:
        ValueError: for fewer than 20 pairs, a state that is not finite or is constant, or a
            deterministic jump. Under `jit` and `vmap`, `Fit.status` tells instead. Also under a
            derivative in the pairs, since the choice of the model has none.

    Example:
        >>> import jax, jaxpdmp as pdmp
        >>> cell = pdmp.models.cell_growth()
        >>> path = pdmp.simulate(jax.random.key(0), cell, 1.0, 4000)
        >>> fit = pdmp.fit(path)
        >>> round(float(fit.quantile(2.0, 0.5)), 1)
        1.0
    """
    given = jump_columns(JumpColumns(pre, post, forced, mask, kind, lineage))
    if isinstance(like, Fit) and post is None:
        given = like._with_own_flags(given)
    forced, kind = given.forced, given.kind
    rows, flags, shapes = as_rows(*given[:-1])
    rows, owners = with_groups(rows, given.lineage)
    refuse_derivative(rows, NO_DERIVATIVE)
    check_learnable(rows, flags, shapes)
    if like is not None:
        if not isinstance(like, Fit) or discrete is not None:
            raise TypeError("like must be the result of fit, and then settles what is discrete")
        check_single(like.n_jumps, "fits")
        flags = like._matched(shapes, flags, forced, kind)
    declared = as_discrete(discrete, rows.pre.shape[1], rows.post.shape[1])
    if (
        like is None
        and route(rows) is Route.TRACED
        and (kind is not None or any(declared.pre + declared.post))
    ):
        raise ValueError(
            "kinds and discrete columns are found from known data; under jit and vmap, give like=, "
            "a fit of some such data"
        )
    options = Options(shapes.names, as_kernel(kernel), declared, kind is not None)
    jump = learn_jump(rows, flags, options, None if like is None else like._jump)
    n_jumps, n_forced = rows.mask.sum(), 0 if flags is None else (flags & rows.mask).sum()
    if (
        forced is None
        and is_concrete(jump, n_forced)
        and n_forced
        and np.isinf(jump.boundaries).all()
    ):
        warn(
            "jumps of kind -1 are taken as forced, but pile up at no boundary, so their law is "
            "used only where a query says forced=True; if they are random, number the kinds from 0"
        )
    counts = jnp.asarray(n_jumps, int), jnp.asarray(n_forced / n_jumps, rows.pre.dtype)
    kept = keep_pairs(rows, flags, declared, is_wanted=like is None)
    return Fit(*counts, jump, shapes, kept, owners)
