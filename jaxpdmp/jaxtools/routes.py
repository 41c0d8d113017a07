"""The choice between working on the host and tracing, for a job whose data have any length."""

import enum
import functools
from collections.abc import Callable

from jaxpdmp.base.pytree import T, is_concrete
from jaxpdmp.jaxtools.compiling import compiled, is_transformed


class Route(enum.Enum):
    """`HOST` may read the data, and compiles only stages whose shapes do not depend on them."""

    HOST = enum.auto()
    TRACED = enum.auto()


def route(*data: object) -> Route:
    """Return the route for these data. With none given, any transformation means `TRACED`."""
    is_known = is_concrete(data) if data else not is_transformed()
    return Route.HOST if is_known else Route.TRACED


def routed(*static: str) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """Run a job on the `route` of its first argument. `TRACED` makes one bounded program of it."""

    def decorate(job: Callable[..., T]) -> Callable[..., T]:
        jobs = {Route.HOST: job, Route.TRACED: compiled(*static, bounded=True)(job)}
        return functools.wraps(job)(lambda data, *rest: jobs[route(data)](data, *rest))

    return decorate
