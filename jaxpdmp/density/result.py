"""What `fit` returns: a learned law of jumps, and the questions that it answers."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpdmp.base.array_types import AnyArray
from jaxpdmp.base.checks import as_array, as_levels, cast, check_count, check_key, check_positive
from jaxpdmp.base.memory import check_memory, check_table
from jaxpdmp.base.printing import print_fields
from jaxpdmp.base.pytree import check_single, is_concrete, is_one_result, pytree, static
from jaxpdmp.density import queries
from jaxpdmp.density.description import describe, describe_problems
from jaxpdmp.density.detection.options import Names
from jaxpdmp.density.fit_and_update import KeptPairs, update_jump
from jaxpdmp.density.input_checks import Shapes, as_rows, with_groups
from jaxpdmp.density.learned_jump import LearnedJump
from jaxpdmp.density.mixture import Atoms
from jaxpdmp.density.problems import is_converged, problems_of, unlearned_groups
from jaxpdmp.estimation.intervals import Interval, check_level, with_shapes
from jaxpdmp.estimation.points import Grid, Points, PointsLike, Scattered, as_points
from jaxpdmp.io.whole import JumpColumns, Whole, jump_columns
from jaxpdmp.jaxtools.derivatives import refuse_derivative
from jaxpdmp.stats.degeneracy import FitStatus

NO_DERIVATIVE = (
    "fit has no derivative in its pairs, since it chooses a model from them; take differences, or "
    "use estimate and select_bandwidth, which have one"
)


@pytree
class Fit:
    """A learned law of jumps. Print it to see what was found.

    Its methods give NaN where the law is unknown, as where x has no data near. Their `forced`
    option chooses between the law after a random jump and that after a forced one. By default the
    second applies where x lies on a boundary at which the forced jumps piled up.

    Attributes:
        n_jumps: the number of pairs.
        atom: the share of them flagged as forced.
    """

    n_jumps: Array
    atom: Array
    _jump: LearnedJump
    _shapes: Shapes = static()
    _kept: KeptPairs | None = None
    _owners: Array | None = None  # of the groups of lineages, as in `clusters.grouped`

    def __repr__(self) -> str:
        if not is_one_result(self, self.n_jumps):
            return print_fields(self)
        lines = [f"A fit of {self.n_jumps:,} jumps.", *self._findings(self._shapes.names)]
        lines += ["Its intervals take lineages for the units."] * (self._owners is not None)
        return "\n".join(lines + describe_problems(self._jump.interior))

    def _findings(self, names: Names) -> list[str]:
        lines, boundary = list(describe(self._jump.interior, names)), self._jump.on_boundary
        if boundary is not None and boundary.statuses.max() != FitStatus.TOO_FEW:
            lines += [f"{self.atom:.1%} of the jumps were forced, and have a law of their own."]
            lines += [f"  {line}" for line in describe(boundary, names)]
        return lines

    @property
    def converged(self) -> Array:
        """Whether the tuning converged, and the model suits the data. If not, see `problems`."""
        return is_converged(self._jump.interior)

    @property
    def problems(self) -> dict[str, str]:
        """Each reason why `converged` is false or a group gets NaN, with its remedy.

        It is not available under `jit`.
        """
        if not is_one_result(self, self.n_jumps):
            raise ValueError(
                "problems are those of one known fit; under jit or in a batch, use converged and "
                "status, or pick one fit by jax.tree.map(lambda a: a[i], fits)"
            )
        return problems_of(self._jump.interior) | unlearned_groups(self._jump, bool(self.atom))

    @property
    def status(self) -> Array:
        """Zero if all went well, or a code for what `jit` or `vmap` kept from raising an error.

        It is 1 for data that are not finite, 2 for too few, 3 for a constant `post`, 4 for a
        deterministic jump, 5 for atoms or modes that the structure in use lacks (see `like` in
        `fit`), and 6 for an update that lands outside the range of the bins.
        """
        return self._jump.interior.statuses.max(axis=-1)

    def density(self, x: PointsLike, y: PointsLike, *, forced: ArrayLike | None = None) -> Array:
        """Return q̂(x, y): the law less its `atoms`, with counting measure on discrete columns.

        Args:
            x, y: each a `Grid` or an array of states.
            forced: whether to use the law after a forced jump.

        Returns:
            The density at every combination, with x's axes and then y's.
        """
        at, to = self._points(x, y)
        return queries.density(self._jump, at, forced, to).reshape(at.shape + to.shape)

    def log_density(
        self, x: PointsLike, y: PointsLike, *, forced: ArrayLike | None = None
    ) -> Array:
        """Return log q̂ pair by pair. It is finite for any continuous y.

        Args:
            x, y: arrays of states, which broadcast against each other.
            forced: whether to use the law after a forced jump.

        Returns:
            One number a pair, in the broadcast shape.
        """
        at, to = (
            self._points(p.points if isinstance(p, Grid) else p, names=n)[0]
            for n, p in zip("xy", (x, y), strict=True)
        )
        try:
            shape = np.broadcast_shapes(at.shape, to.shape)
        except ValueError:
            raise ValueError(
                f"log_density takes x and y pair by pair; got {at.shape} and {to.shape} states. "
                "For every combination, use density"
            ) from None
        check_table(self.atom.dtype, jax.ShapeDtypeStruct(shape, int))
        states, landings = (_broadcast(points, shape) for points in (at, to))
        return queries.log_density(self._jump, Scattered(states, shape), forced, landings).reshape(
            shape
        )

    def atoms(self, x: PointsLike, *, forced: ArrayLike | None = None) -> Atoms:
        """Return the point masses of the law at each state of `x`, as `Atoms`."""
        (at,) = self._points(x)
        locations, masses = queries.atoms(self._jump, at, forced)
        shape = (*at.shape, masses.shape[1])
        return Atoms(locations.reshape(shape + self._shapes.post), masses.reshape(shape))

    def cdf(self, x: PointsLike, y: PointsLike, *, forced: ArrayLike | None = None) -> Array:
        """Return P(post ≤ y | pre = x), the inequality holding on every axis.

        The arguments and the shape are those of `density`. In several dimensions it is a cubature,
        good to about 0.002.
        """
        if not isinstance(y, Grid):
            most = np.finfo(self.atom.dtype).max  # an infinite y leaves its axis free
            y = cast(as_array("y", y), self.atom.dtype).clip(-most, most)
        at, to = self._points(x, y)
        return queries.cdf(self._jump, at, forced, to).reshape(at.shape + to.shape)

    def mean(self, x: PointsLike, *, forced: ArrayLike | None = None) -> Array:
        """Return the expected landing from each state, atoms included.

        It is a cubature over the law, with its tails cut at the level 1/(100 N), far past any pair.

        Args:
            x: a `Grid` or an array of states.
            forced: whether to use the law after a forced jump.

        Returns:
            An array with x's axes, and then those of a state of `post`.

        Example:
            >>> import jaxpdmp as pdmp, numpy as np
            >>> rng = np.random.default_rng(0)
            >>> pre = rng.uniform(1, 3, 1000)
            >>> round(float(pdmp.fit(pre, pre * rng.beta(2, 6, 1000)).mean(2.0)), 1)
            0.5
        """
        (at,) = self._points(x)
        found = queries.mean(self._jump, at, forced, self.n_jumps)
        return found.reshape(at.shape + self._shapes.post)

    def quantile(
        self, x: PointsLike, levels: ArrayLike, *, forced: ArrayLike | None = None
    ) -> Array:
        """Return the least y at which `cdf` reaches each level. `post` must be scalar.

        Args:
            x: a `Grid` or an array of states.
            levels: probabilities, of any shape.
            forced: whether to use the law after a forced jump.

        Returns:
            The quantiles, with x's axes and then those of `levels`.
        """
        if math.prod(self._shapes.post) > 1:
            raise ValueError("quantiles need scalar states in post; for more, use sample or cdf")
        levels, (at,) = as_levels(levels), self._points(x)
        check_table(self.atom.dtype, at, levels)
        return queries.quantile(self._jump, at, forced, levels.ravel()).reshape(
            at.shape + levels.shape
        )

    def sample(
        self, key: Array, x: PointsLike, *, n: int | None = None, forced: ArrayLike | None = None
    ) -> Array:
        """Draw landing states.

        Args:
            key: a JAX random key.
            x: a `Grid` or an array of states to jump from.
            n: the number of draws for each; by default one, with no axis for it.
            forced: whether to use the law after a forced jump.

        Returns:
            An array with an axis of length `n`, then x's axes, then those of a state.
        """
        check_key(key)
        (at,) = self._points(x)
        draws = () if n is None else (check_count("n", n),)
        count = math.prod(draws + at.shape)
        needed = count * (4 + 4 * math.prod(self._shapes.post)) * self.atom.dtype.itemsize
        check_memory(f"a sample of {count:,} states", needed, "draw fewer at a time", key)
        samples = queries.sample(self._jump, at, forced, key, n or 1)
        return samples.reshape(draws + at.shape + self._shapes.post)

    def interval(
        self,
        x: PointsLike,
        y: PointsLike,
        level: ArrayLike = 0.95,
        *,
        undersmooth: ArrayLike | None = None,
        forced: ArrayLike | None = None,
        simultaneous: bool = False,
    ) -> Interval:
        """Return confidence intervals for `density`, which hold the estimate.

        Args:
            x, y, forced: as in `density`.
            level: the confidence level.
            undersmooth: the window in which counts are compared with the fit, in bandwidths.
            simultaneous: make the level hold for all these points at once.

        Returns:
            An `Interval`, with x's axes and then y's.
        """
        check_level(level)
        if undersmooth is not None:
            check_positive("undersmooth", undersmooth)
        at, to = self._points(x, y)
        found = queries.interval(self._jump, at, forced, to, level, undersmooth, bool(simultaneous))
        return with_shapes(found, at.shape, to.shape)

    def update(
        self,
        pre: ArrayLike | Whole,
        post: ArrayLike | None = None,
        *,
        forced: ArrayLike | None = None,
        mask: ArrayLike | None = None,
        kind: ArrayLike | None = None,
        lineage: ArrayLike | None = None,
    ) -> "Fit":
        """Return the fit of these jumps and all earlier ones, which need not have been kept.

        The arguments are those of `fit`. Up to 10,240 pairs a fit keeps them, and learns anew.
        Beyond that, and under `jit`, the mixture's components and the standardization stay.

        Raises:
            ValueError: if a pair fits none of the components. Under `jit`, `status` tells instead.
        """
        check_single(self.n_jumps, "fits")
        has_lineages = self._owners is not None
        given = jump_columns(JumpColumns(pre, post, forced, mask, kind, lineage), has_lineages)
        given = self._with_own_flags(given) if post is None else given
        if (given.lineage is not None) != has_lineages:
            made, do = ("with", "give") if has_lineages else ("without", "leave out")
            raise ValueError(f"this fit was made {made} lineages, so {do} lineage= here too")
        rows, flags, shapes = as_rows(*given[:-1], self.atom.dtype)
        rows, owners = with_groups(rows, given.lineage, self._owners)
        refuse_derivative(rows, NO_DERIVATIVE)
        flags = self._matched(shapes, flags, given.forced, given.kind)
        n_jumps = self.n_jumps + rows.mask.sum()
        with jax.numpy_dtype_promotion("standard"):
            n_forced = self.atom * self.n_jumps + (
                0 if flags is None else (flags & rows.mask).sum()
            )
            counts = (
                n_jumps.astype(self.n_jumps.dtype),
                (n_forced / n_jumps).astype(self.atom.dtype),
            )
        jump, kept = update_jump(self._jump, self._kept, self.n_jumps, rows, flags, shapes.names)
        return Fit(*counts, jump, self._shapes, kept, owners)

    def _with_own_flags(self, given: JumpColumns) -> JumpColumns:
        """Give the jumps of a whole path flags if this fit has them, whether or not any is set."""
        if given.forced is None and self._jump.is_flagged:
            return given._replace(forced=np.zeros(len(given.pre), bool))
        is_spare = not self._jump.is_flagged and not is_concrete(given.forced)
        return given._replace(forced=None) if is_spare else given

    def _matched(self, shapes: Shapes, flags: Any, forced: Any, kind: Any) -> Any:
        """Check that more pairs are like those of this fit, and return their forced flags."""
        self._shapes.check(shapes)
        law = self._jump.interior
        if (kind is not None) != law.structure.has_kinds:
            made, do = ("with", "give it") if kind is None else ("without", "leave it out")
            raise ValueError(f"the earlier fit was made {made} kind=, so {do} here too")
        if kind is None or forced is not None:
            return flags
        if self._jump.is_flagged:
            return np.zeros(np.shape(kind), bool) if flags is None else flags
        return flags if is_concrete(flags) else None

    def _points(self, *points: PointsLike, names: str = "xy") -> list[Points]:
        check_single(self.n_jumps, "fits")
        dtype, shapes = self.atom.dtype, {"x": self._shapes.pre, "y": self._shapes.post}
        found = [as_points(n, p, shapes[n], dtype) for n, p in zip(names, points, strict=False)]
        check_table(dtype, *found)
        return found

    def _n_effective(self, x: PointsLike, y: PointsLike) -> Array:
        return queries.n_effective(self._jump, *self._points(x, y))

    def _sampler(self, role: str) -> LearnedJump:
        if role != "jump":
            raise TypeError(f"the result of fit is a jump, not a {role}; use fit_dwell for that")
        return self._jump


def _broadcast(points: Any, shape: tuple[int, ...]) -> AnyArray:
    if points.shape == shape:
        return points.values
    dim = points.values.shape[1]
    return jnp.broadcast_to(points.values.reshape(*points.shape, dim), (*shape, dim)).reshape(
        -1, dim
    )
