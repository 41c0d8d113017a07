"""The free parameters of a model as one vector, with their names and bounds."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxpdmp.base.pytree import hide_static, is_concrete, show_static
from jaxpdmp.jaxtools.chunks import array_module
from jaxpdmp.jaxtools.compiling import compile_time_eval
from jaxpdmp.jaxtools.derivatives import Inputs
from jaxpdmp.simulation.model.pdmp import PDMP


class Free(NamedTuple):
    """The name of each leaf of a model's `params`, and whether it is free."""

    names: tuple[str, ...]
    is_free: tuple[bool, ...]

    def vector(self, params: object, dtype: np.dtype) -> Array:
        leaves = _leaves(params)
        return Inputs(leaves, list(self.is_free)).flat(leaves, dtype)

    def placed(self, params: object, vector: Array) -> Any:
        """Return `params` with the vector's entries in place of the free ones."""
        leaves, layout = jax.tree.flatten(hide_static(params))
        first = 0
        for i in np.flatnonzero(self.is_free):
            own = vector[first : first + np.size(leaves[i])]
            leaves[i], first = own.reshape(np.shape(leaves[i])), first + len(own)
        return show_static(jax.tree.unflatten(layout, leaves))

    def model(self, model: PDMP, vector: Array) -> PDMP:
        return dataclasses.replace(model, params=self.placed(model.params, vector))

    def labels(self, params: Any) -> list[str]:
        """Return a name for each entry of the vector."""
        return [
            name + (str(list(index)) if index else "")
            for name, is_free, leaf in zip(*self, _leaves(params), strict=True)
            if is_free
            for index in np.ndindex(np.shape(leaf))
        ]

    def bounds(
        self, params: object, given: Mapping[str, Any] | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and the upper bound of each entry."""
        if not isinstance(given, Mapping | None):
            raise TypeError(f'bounds must be a dict, such as {{"rate": (0, None)}}; got {given!r}')
        free = [name for name, is_free in zip(*self, strict=True) if is_free]
        leaves = dict(zip(self.names, _leaves(params), strict=True))
        ends = dict.fromkeys(free, (-np.inf, np.inf))
        for key, pair in (given or {}).items():
            if not isinstance(pair, Sequence) or len(pair) != 2:
                raise ValueError(f"the bounds of {key} must be (low, high); got {pair!r}")
            low = -np.inf if pair[0] is None else pair[0]
            high = np.inf if pair[1] is None else pair[1]
            if is_concrete(pair) and not np.all(np.less(low, high)):
                raise ValueError(f"the bounds of {key} must have low below high; got {pair!r}")
            for name in _matching("bounds", key, free):
                value, ends[name] = leaves[name], (low, high)
                if is_concrete(value, pair) and not _is_within(value, low, high):
                    raise ValueError(f"{name} starts at {value}, outside its bounds {pair!r}")
        lib = array_module(ends)
        lows, highs = (
            lib.concat([lib.broadcast_to(ends[n][k], np.shape(leaves[n])).ravel() for n in free])
            for k in range(2)
        )
        return lows, highs


def free_parameters(params: object, wanted: Sequence[str] | str | None) -> Free:
    """Choose leaves by name. "a.b" is b within a; a bare number or array is called "params"."""
    paths = [path for path, _ in jax.tree.leaves_with_path(hide_static(params))]
    names = tuple(jax.tree_util.keystr(p, simple=True, separator=".") or "params" for p in paths)
    if not names:
        raise ValueError("the model has no params; have its functions read their numbers from them")
    if wanted is None:
        return Free(names, tuple(_is_real(leaf) for leaf in _leaves(params)))
    wanted = [wanted] if isinstance(wanted, str) else wanted
    chosen = {name for key in wanted for name in _matching("free", key, names)}
    if not chosen:
        raise ValueError(f"free names no parameter; choose from {', '.join(names)}")
    return Free(names, tuple(name in chosen for name in names))


def _leaves(params: object) -> list[Array]:
    return jax.tree.leaves(hide_static(params))


def _is_real(leaf: object) -> bool:
    """A Python integer is a number that its user wrote without a point."""
    return type(leaf) is int or jnp.issubdtype(jnp.result_type(leaf), jnp.floating)


def _matching(argument: str, key: str, names: Sequence[str]) -> list[str]:
    if not (found := [name for name in names if f"{name}.".startswith(f"{key}.")]):
        raise ValueError(f"{argument} names {key!r}, which is none of {', '.join(names)}")
    return found


def _is_within(value: Array, low: ArrayLike, high: ArrayLike) -> bool:
    """Compare a known value with its bounds as JAX does, in its own type, even under `jit`."""
    with compile_time_eval():
        return bool(np.all((low <= value) & (value <= high)))  # type: ignore[operator]
