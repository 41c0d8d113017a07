"""The `jit` behind every public function."""

import contextlib
import functools
from collections.abc import Callable

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxpdmp.base.memory import unbatched
from jaxpdmp.base.placement import on_accelerator, on_auto_axes
from jaxpdmp.base.pytree import T, is_concrete
from jaxpdmp.jaxtools.batching import bounded_call
from jaxpdmp.jaxtools.programs import Programs

# XLA's older code generator for CPUs compiles in two thirds of the time, for a slower program.
_FAST_COMPILE_OPTIONS: dict[str, object] = {"xla_cpu_use_fusion_emitters": False}


def compiled(
    *static: int,
    fast_compile: bool | Callable[..., bool] = False,
    bounded: bool = False,
    waits: bool = True,
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Like `jax.jit` with these static arguments, but see `programs` for how a model is known.

    A call waits for its result. That raises JAX's error if an allocation failed, where reading
    the result would hang for ever. A NaN within is no error, even under `jax_debug_nans`.
    Inside, types promote and arrays are sharded by JAX's default rules, whatever the user has set.
    `fast_compile`, a flag or a test of the arguments, is for calls that run far faster than they
    compile. `vmap` runs a `bounded` call a part of the batch at a time. A step of a longer job that
    `waits` for nothing lets an accelerator work while the host prepares the next.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        @functools.wraps(function)
        def in_parts(*args: object) -> T:
            traced = {i: arg for i, arg in enumerate(args) if i not in static}
            return bounded_call(
                lambda new: function(*(dict(enumerate(args)) | new).values()), traced
            )

        programs = Programs(in_parts if bounded else function)

        @functools.wraps(function)
        def call(*args: object) -> T:
            is_outermost = not is_transformed()
            is_quick = (
                is_outermost
                and _takes_options()
                and (fast_compile(*args) if callable(fast_compile) else fast_compile)
            )
            fixed = {i: args[i] for i in static}

            def run(traced: dict[int, object]) -> T:
                options = _FAST_COMPILE_OPTIONS if is_quick else None
                return programs(traced, fixed, options, is_outermost)

            with (
                jax.numpy_dtype_promotion("standard"),
                jax.debug_nans(False),
                jax.debug_infs(False),
            ):
                result = on_auto_axes(run, {i: a for i, a in enumerate(args) if i not in static})
            arrays = [unbatched(leaf) for leaf in jax.tree.leaves(result)]
            jax.block_until_ready([a for a in arrays if waits or not on_accelerator(a)])
            return result

        return call

    return decorate


def _takes_options() -> bool:
    """JAX 0.11 dropped the option."""
    return jax.__version_info__ < (0, 11) and jax.default_backend() == "cpu"


def _is_under_jit() -> bool:
    return not is_concrete(jax.numpy.asarray(np.zeros(())))


def is_transformed() -> bool:
    """Tell whether this call is inside `jit`, `vmap` or a derivative, whatever its arguments."""
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return here != get_opaque_trace_state()


def compile_time_eval() -> contextlib.AbstractContextManager[object]:
    """Return a context in which known values give known results, even under `jit`."""
    return jax.ensure_compile_time_eval() if _is_under_jit() else contextlib.nullcontext()
