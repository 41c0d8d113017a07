"""A boundary as noisy data see it. A quadrature would miss the atom that it gives a wait."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.stats import norm

from jaxpdmp.simulation.event_detection.problem import Survey, velocity
from jaxpdmp.simulation.model.binding import bind, flow_dynamics
from jaxpdmp.simulation.model.pdmp import PDMP
from jaxpdmp.simulation.running.path import flow_map

_WIDTH = 0.3  # of the nodes' standard deviation: about their spacing
_FAR = 1e3  # in waits, or in widths


def time_to_boundary(
    model: PDMP, survey: Survey | None, starts: Array, dwells: Array
) -> Array | None:
    """Return how much longer each flow could have gone on, to first order, if E ends at all."""
    exit_time, boundary = (bind(model, name, starts[0]) for name in ("exit_time", "boundary"))
    far = _FAR * lax.stop_gradient(dwells.max())
    if exit_time is not None:
        return jnp.minimum(jax.vmap(exit_time)(starts) - dwells, far)
    if boundary is None:
        return None

    def of_end(x: Array) -> Array:
        value, slope = jax.jvp(boundary, (x,), (velocity(flow_dynamics(model, x), x),))
        is_near = abs(value) < -slope * far
        return jnp.where(
            is_near, value / jnp.where(is_near, -slope, 1), jnp.where(value < 0, -far, far)
        )

    return jax.vmap(of_end)(jax.vmap(flow_map(model, starts[0], survey))(starts, dwells))


def blurred_boundary(spare: Array, weights: Array) -> tuple[Array, Array]:
    """Return the logarithms of a smooth step at the boundary, and of a narrow density there."""
    known = lax.stop_gradient(spare)
    # The spread is a mean absolute deviation, since a node that heads elsewhere is far off.
    centre = known[jnp.argmax(weights)]
    is_near = abs(known - centre) <= 10 * jnp.median(abs(known - centre))
    width = _WIDTH * 1.25 * jnp.sum(weights * abs(known - centre), where=is_near)
    width = jnp.maximum(width, (abs(centre) + jnp.finfo(spare.dtype).tiny ** 0.5) / _FAR)
    z = jnp.clip(spare / width, -_FAR, _FAR)
    return norm.logcdf(jnp.minimum(z, 8)), norm.logpdf(z) - jnp.log(width)
