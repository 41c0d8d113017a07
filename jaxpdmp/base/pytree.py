"""Frozen dataclasses that JAX can trace."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

from jaxpdmp.base.printing import print_fields

T = TypeVar("T")


def static(**options: Any) -> Any:
    """Declare a field that is part of the compiled program, not an input to it."""
    return dataclasses.field(metadata={"static": True}, **options)


def users_tree(**options: Any) -> Any:
    """Declare a field for a user's pytree, whose leaves may be functions, as a network's are."""
    return dataclasses.field(metadata={"users_tree": True}, **options)


def _is_function(value: object) -> bool:
    return callable(value) and jax.tree_util.all_leaves([value])


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Hidden:
    value: object


def hide_static(tree: T) -> T:
    """Move the functions and strings among a tree's leaves into its structure."""
    if not any(map(_is_static, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda leaf: _Hidden(leaf) if _is_static(leaf) else leaf, tree)


def show_static(tree: T) -> T:
    """Undo `hide_static`."""

    def is_hidden(node: object) -> bool:
        return isinstance(node, _Hidden)

    if not any(map(is_hidden, jax.tree.leaves(tree, is_hidden))):
        return tree
    return jax.tree.map(lambda a: a.value if is_hidden(a) else a, tree, is_leaf=is_hidden)


def _is_static(leaf: object) -> bool:
    return callable(leaf) or isinstance(leaf, str)


@dataclass_transform(frozen_default=True, field_specifiers=(static, users_tree, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass whose fields are traced, but for functions and `static` ones.

    `jax.tree_util.register_dataclass` would not do: here one field may hold a function (static)
    or a law with parameters (traced), and `__post_init__` must not run when JAX rebuilds the
    object from gradients or placeholders, which would fail its checks.
    """
    cls = dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)
    if cls.__repr__ is object.__repr__:
        cls.__repr__ = print_fields  # type: ignore[method-assign,assignment]
    fields = [(f.name, "static" in f.metadata) for f in dataclasses.fields(cls)]  # type: ignore
    trees = {f.name for f in dataclasses.fields(cls) if "users_tree" in f.metadata}  # type: ignore

    def flatten(node: T) -> tuple[list[Any], Any]:
        children, names, constants = [], [], []
        for name, is_static in fields:
            value = getattr(node, name)
            if is_static or _is_function(value):
                constants.append((name, value))
            else:
                value = hide_static(value) if name in trees else value
                children.append((jax.tree_util.GetAttrKey(name), value))
                names.append(name)
        return children, (tuple(names), tuple(constants))

    def unflatten(layout: Any, children: Any) -> T:
        names, constants = layout
        traced = dict(zip(names, children, strict=True))
        traced |= {name: show_static(traced[name]) for name in trees.intersection(names)}
        return unchecked(cls, **dict(constants), **traced)

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls


@pytree
class Held:
    """A user's function, and perhaps a start that is one, in a form that `compiled` follows."""

    function: Any
    x0: Any = None


def unchecked(cls: type[T], /, **fields: object) -> T:
    """Make an object without its constructor's checks, which a batch or a gradient would fail."""
    node = object.__new__(cls)
    vars(node).update(fields)
    return node


def tree_where(flag: Any, first: T, second: T) -> T:
    """Choose between two like trees by one flag, which may be traced."""
    return jax.tree.map(lambda a, b: jax.numpy.where(flag, a, b), first, second)


def check_single(field: Any, what: str) -> None:
    """Refuse a batch of results, given a field that has no axis in a single one."""
    if np.ndim(field):
        raise ValueError(f"this is a batch of {what}; call its methods under jax.vmap")


def is_concrete(*trees: object) -> bool:
    """Tell whether the values are known now, as they are outside `jit`, `vmap` and `grad`."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_one_result(result: object, field: object, ndim: int = 0) -> bool:
    """Tell a known result from a batch, a traced one or a tree of placeholders, by one field."""
    is_array = isinstance(field, jax.Array | np.ndarray | np.generic)
    return is_array and np.ndim(field) == ndim and is_concrete(result)  # type: ignore[arg-type]
