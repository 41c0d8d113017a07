"""The records of what several kinds hold: bandwidths, points and kernels."""

from typing import Any

from jaxpdmp.base.archive import Record
from jaxpdmp.base.pytree import unchecked
from jaxpdmp.estimation.bandwidth import Bandwidth
from jaxpdmp.estimation.points import Grid, Points, Scattered
from jaxpdmp.kernels import BY_NAME, Kernel


def named(value: Any, *names: str) -> Record:
    """Return the attributes that go by the same names in the file."""
    return {name: getattr(value, name) for name in names}


def pack_bandwidth(bandwidth: Bandwidth) -> Record:
    return named(bandwidth, "v1", "alpha", "w1", "beta", "w1_post")


def unpack_bandwidth(record: Record) -> Bandwidth:
    return unchecked(Bandwidth, **record)


def pack_points(points: Points) -> Record:
    if isinstance(points, Grid):
        return named(points, "low", "high", "size")
    return named(points, "values", "shape")


def unpack_points(record: Record) -> Points:
    return unchecked(Grid, **record) if "size" in record else Scattered(**record)


def kernel_name(kernel: Kernel) -> str:
    if kernel not in BY_NAME.values():
        raise ValueError(
            "a kernel of your own is a function, which a file could not restore; "
            f"use one of {', '.join(BY_NAME)}"
        )
    return repr(kernel)
