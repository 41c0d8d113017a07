"""The choice between native kernels and XLA."""

import contextlib
import os

import jax

_NAMES = "auto", "native", "xla"


def _checked(name: object, source: str) -> str:
    if not isinstance(name, str) or name not in _NAMES:
        raise ValueError(f'{source} must be "auto", "native" or "xla"; got {name!r}')
    return name


# A user's own `jit` traces anew when this changes, which it would not do for a `ContextVar`.
_chosen = jax.make_user_context(
    _checked(os.environ.get("JAXPDMP_BACKEND") or "auto", "JAXPDMP_BACKEND")
)


def use_backend(name: str) -> contextlib.AbstractContextManager[object]:
    """Choose what runs the simulations and sums that are called, or traced, within a `with` block.

    A key gives the same path on both back ends, up to rounding. Derivatives always go through XLA.
    The environment variable `JAXPDMP_BACKEND` sets the choice outside any block.

    Args:
        name: `"auto"`, the default, compiles a whole path to one native kernel where it can, and
            leaves the rest to XLA. `"native"` insists on the kernel, and a call that cannot have
            one raises a `ValueError` that says why. `"xla"` never uses it.

    Returns:
        A context manager, which holds for this thread.

    Raises:
        ValueError: for any other name.

    Example:
        >>> import jax, jaxpdmp as pdmp
        >>> with pdmp.use_backend("xla"):
        ...     path = pdmp.simulate(jax.random.key(0), pdmp.models.cell_growth(), 1.0, 4000)
    """
    return _chosen(_checked(name, "the back end"))


def current_backend() -> str:
    return _chosen.value
