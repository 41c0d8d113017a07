"""Check learned laws against held-out jumps, through the probability integral transform."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.stats import chi2
from jax.typing import ArrayLike

from jaxpdmp.base.checks import as_jumps, check_key
from jaxpdmp.base.compiling import compiled
from jaxpdmp.base.pytree import pytree, static
from jaxpdmp.jumps.fit import Fit
from jaxpdmp.jumps.queries import in_batches
from jaxpdmp.tuning.diagnosis import check_enough, check_room
from jaxpdmp.tuning.profile import profiles, unrounded
from jaxpdmp.waits.dwell import DwellFit
from jaxpdmp.waits.observed import Waits, as_waits, summarise

_LEVEL = 0.01  # the chance of rejecting a right model, shared among all the tests
_TESTS = ("uniform", "state", "memory")


@pytree
class FitCheck:
    """How far held-out jumps are from the learned laws. Print it for a table.

    Attributes:
        names: what was transformed: each axis of `post`, given those before it, and `dwell`.
        uniforms: the transformed values, a column a name; NaN where the fit has no data near.
        effects: three sizes of misfit a name. "uniform" is the Kolmogorov distance from the
            uniform law. "state" is the correlation with the state that the law is conditioned on.
            "memory" is the correlation with earlier states, which a Markov state leaves at zero.
        p_values: the chance of effects as large, were the model right.
    """

    names: tuple[str, ...] = static()
    uniforms: Array
    effects: dict[str, Array]
    p_values: dict[str, Array]

    @property
    def n_uncovered(self) -> Array:
        """The number of jumps left out for want of data near, a name."""
        return jnp.isnan(self.uniforms).sum(axis=-2)

    @property
    def passed(self) -> Array:
        """Whether no test rejects, at 1% for all together, and most jumps could be checked."""
        least = jnp.stack(list(self.p_values.values()), axis=-1).min(axis=(-1, -2))
        covered = (self.n_uncovered < self.uniforms.shape[-2] / 2).all(axis=-1)
        return (least > _LEVEL / (len(_TESTS) * len(self.names))) & covered

    def __str__(self) -> str:
        if self.uniforms.ndim > 2:
            return repr(self)
        lines = [" " * 8 + "".join(f"{test + ' (p)':>18}" for test in _TESTS) + "  uncovered"]
        for i, name in enumerate(self.names):
            cells = (f"{self.effects[t][i]:.3f} ({self.p_values[t][i]:.2g})" for t in _TESTS)
            lines += [f"{name:8}{''.join(f'{c:>18}' for c in cells)}{self.n_uncovered[i]:11}"]
        return "\n".join([*lines, "passed" if self.passed else "rejected"])


def check_fit(
    key: Array,
    fit: Fit,
    pre: ArrayLike,
    post: ArrayLike,
    *,
    forced: ArrayLike | None = None,
    waits: DwellFit | None = None,
    start: ArrayLike | None = None,
    dwell: ArrayLike | None = None,
) -> FitCheck:
    """Transform consecutive held-out jumps by the learned distribution functions, and test them.

    Under the right model the results are uniform, and independent of all that came before.

    Args:
        key: completes the censored waits at random.
        fit, pre, post, forced: the learned jump, and pairs that it has not seen, in order.
        waits, start, dwell: optionally, the learned waits, and those that led to the same jumps.
    """
    check_key(key)
    if not isinstance(fit, Fit) or not isinstance(waits, DwellFit | None):
        raise TypeError("fit and waits must be the results of fit and fit_dwell")
    jumps, _ = as_jumps(pre, post, forced, dtype=fit.atom.dtype)
    check_enough("held-out pairs", len(jumps.pre))
    check_room("held-out pairs", jumps.pre)
    if jumps.pre.shape[1] != np.prod(fit._state_shape):
        raise ValueError(f"the fit has states of shape {fit._state_shape}; pre is {np.shape(pre)}")
    held_out = None
    if len({item is None for item in (waits, start, dwell)}) > 1:
        raise ValueError("to check the waits, give all of waits=, start= and dwell=")
    if start is not None and dwell is not None:
        held_out, _ = as_waits(start, dwell, forced, None)
        if held_out.start.shape != jumps.pre.shape:
            raise ValueError(f"start must have pre's shape, {np.shape(pre)}; got {np.shape(start)}")
    return _check(key, fit, jumps.pre, jumps.post, jumps.forced, waits, held_out)


@compiled()
def _check(
    key: Array, fit: Fit, pre: Array, post: Array, forced: Any, waits: Any, held_out: Waits | None
) -> FitCheck:
    (length, dim), jump = pre.shape, fit._jump
    post = unrounded(post, profiles(pre, post, jnp.ones(length, bool))[1])
    forced = jax.vmap(jump.on_wall)(pre) if forced is None else forced

    def transform(x: Array, y: Array, flag: Array) -> Array:
        return jump.ask(x, flag, lambda law: law.levels(x, y))

    uniforms = in_batches(transform, (pre, post, forced), jump.interior.batch_size)
    names = ["post"] if dim == 1 else [f"post[{axis}]" for axis in range(dim)]
    earlier = jnp.roll(jnp.concatenate([pre, post], axis=1), 1, axis=0)
    results = jax.vmap(lambda u: _test(u, pre, earlier, fit.n_jumps), 1, -1)(uniforms)
    if held_out is not None:
        start, dwell, censored, _ = summarise(held_out)[0]
        survival = jax.vmap(lambda z, t: waits._table.at(z, t[None])[1][0])(start, dwell)
        # A censored wait would have ended anywhere in what was left of its law.
        u = 1 - survival * jnp.where(censored, jax.random.uniform(key, (length,), dwell.dtype), 1)
        earlier = jnp.roll(jnp.column_stack([start, dwell, pre]), 1, axis=0)
        last = _test(u, start, earlier, waits.n_waits)
        results = jax.tree.map(jnp.append, results, last)
        uniforms, names = jnp.column_stack([uniforms, u]), [*names, "dwell"]
    return FitCheck(tuple(names), uniforms, *results)


def _shapes(shares: Array, degree: int) -> Array:
    """Return the first Legendre polynomials of columns that are uniform on (0, 1)."""
    u = 2 * shares - 1
    return jnp.concatenate(
        [3**0.5 * u, 5**0.5 * (1.5 * u**2 - 0.5), 7**0.5 * (2.5 * u**3 - 1.5 * u)][:degree], axis=1
    )


def _ranks(states: Array) -> Array:
    def of_column(column: Array) -> Array:
        below = functools.partial(jnp.searchsorted, jnp.sort(column), column)
        return ((below(side="left") + below(side="right")) / (2 * len(column))).astype(column.dtype)

    return jax.vmap(of_column, 1, 1)(states)


def _test(u: Array, state: Array, earlier: Array, n_learned: Array) -> tuple[Any, Any]:
    """Return the effects and p-values for one column of transformed values."""
    known = ~jnp.isnan(u)
    n = known.sum().astype(u.dtype)
    # The fit has noise of its own, as in a test between two samples.
    n_both = n * n_learned / (n + n_learned)
    place = jnp.arange(len(u), dtype=u.dtype)
    distance = jnp.abs(jnp.sort(u) - (place + 0.5) / n).max(where=place < n, initial=0) + 0.5 / n
    k = jnp.arange(1, 101, dtype=u.dtype)
    tail = 2 * jnp.sum((-1) ** (k - 1) * jnp.exp(-2 * n_both * (k * distance) ** 2))

    response = jnp.where(known[:, None], _shapes(jnp.nan_to_num(u)[:, None], 2), 0)
    response /= jnp.linalg.norm(response, axis=0, keepdims=True)

    def explained(*columns: Array) -> tuple[Array, Array]:
        """Return the squared correlation of the response with some columns, and their rank."""
        design = jnp.where(known[:, None], jnp.column_stack([jnp.ones_like(u), *columns]), 0)
        basis, sizes, _ = jnp.linalg.svd(design, full_matrices=False)
        real = sizes > 1e-3 * sizes[0]
        overlap = jnp.matmul(basis.T, response, precision=lax.Precision.HIGHEST)
        return jnp.sum(overlap**2, where=real[:, None]), real.sum()

    now, before = _shapes(_ranks(state), 3), _shapes(_ranks(earlier), 2)
    squares, ranks = (
        jnp.diff(jnp.stack(a))
        for a in zip(explained(), explained(now), explained(now, before), strict=True)
    )
    squares = jnp.maximum(squares, 0)
    chances = chi2.sf(jnp.stack([n_both, n]) * squares, 2 * jnp.maximum(ranks, 1).astype(u.dtype))
    effects, p_values = (distance, *jnp.sqrt(squares)), (jnp.clip(tail, 0, 1), *chances)
    return dict(zip(_TESTS, effects, strict=True)), dict(zip(_TESTS, p_values, strict=True))
