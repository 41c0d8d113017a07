"""The `jit` behind every public function."""

import contextlib
import functools
import inspect
import os
from collections.abc import Callable

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxpdmp.base.memory import unbatched
from jaxpdmp.base.placement import on_auto_axes
from jaxpdmp.base.pytree import T, is_concrete
from jaxpdmp.jaxtools.batching import bounded_call
from jaxpdmp.jaxtools.jaxlib_faults import avoid_miscompiled_sums
from jaxpdmp.jaxtools.programs import Programs

avoid_miscompiled_sums()


def compiled(
    *static: str,
    fast_compile: bool | Callable[..., bool] = False,
    bounded: bool = False,
    waits: bool = True,
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Like `jax.jit` with these static arguments, but see `programs` for how a model is known.

    A call waits for its result. That raises JAX's error if an allocation failed, where reading the
    result would hang for ever. A NaN within is no error, even under `jax_debug_nans`. Types promote
    and arrays are sharded by JAX's default rules, whatever the user has set. Products are at full
    precision, and not in a GPU's TF32, unless the user has asked for another.

    Args:
        static: the names of the static arguments.
        fast_compile: a flag or a test of the arguments, for calls that run far faster than they
            compile. It about halves that on a CPU, and may slow a loop over long arrays.
        bounded: have `vmap` run the call a part of the batch at a time.
        waits: False for a step of a long job, which lets the device work as the host goes on.
    """

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        places = [list(inspect.signature(function).parameters).index(name) for name in static]

        @functools.wraps(function)
        def in_parts(*args: object) -> T:
            traced = {i: arg for i, arg in enumerate(args) if i not in places}
            return bounded_call(
                lambda new: function(*(dict(enumerate(args)) | new).values()), traced
            )

        programs = Programs(in_parts if bounded else function)

        @functools.wraps(function)
        def call(*args: object) -> T:
            is_fast = fast_compile(*args) if callable(fast_compile) else fast_compile
            options = _fast_options() if is_fast and not is_transformed() else None
            fixed = {i: args[i] for i in places}

            def run(traced: dict[int, object]) -> T:
                return programs(traced, fixed, options)

            precision = jax.config.jax_default_matmul_precision or "highest"  # type: ignore[attr-defined]
            with (
                jax.numpy_dtype_promotion("standard"),
                jax.default_matmul_precision(precision),
                jax.debug_nans(False),
                jax.debug_infs(False),
            ):
                result = on_auto_axes(run, {i: a for i, a in enumerate(args) if i not in places})
            # Asking a tracer if it is ready has JAX print its whole program, for an error.
            if waits:
                jax.block_until_ready(
                    [*filter(is_concrete, map(unbatched, jax.tree.leaves(result)))]
                )
            return result

        return call

    return decorate


def _fast_options() -> dict[str, object] | None:
    """Return XLA's options, which only an outermost `jit` takes. The user's own level stands."""
    level = "xla_backend_optimization_level"
    if jax.default_backend() != "cpu" or level in os.environ.get("XLA_FLAGS", ""):
        return None
    older_generator = (
        {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ < (0, 11) else {}
    )
    return {level: 1, **older_generator}


def is_transformed() -> bool:
    """Tell whether this call is inside `jit`, `vmap` or a derivative, whatever its arguments."""
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return here != get_opaque_trace_state()


def compile_time_eval() -> contextlib.AbstractContextManager[object]:
    """Return a context in which known values give known results, even under `jit`."""
    is_eager = is_concrete(jax.numpy.asarray(np.zeros(())))
    return contextlib.nullcontext() if is_eager else jax.ensure_compile_time_eval()
