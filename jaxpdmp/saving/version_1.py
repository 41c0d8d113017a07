"""Turn the contents of a version 1 file into a record of the current version.

Version 1 held the fields of private classes. Their names below are that format, and never change.
"""

from typing import Any

import jax
import numpy as np

from jaxpdmp.base.archive import Record
from jaxpdmp.density.fit import fit
from jaxpdmp.density.result import Fit
from jaxpdmp.experiments.study import unstopped

_SEGMENTS = 16  # of a spline


def migrate(kind: str, old: Record) -> tuple[str, Record]:
    """Return the current kind and record, given the saved object's class and fields."""
    name, convert = _MIGRATIONS[kind]
    return name, convert(old)


def _kept(old: Record, *names: str) -> Record:
    return {name: old[name] for name in names}


def _state(old: Record) -> Record:
    record = _kept(old["_estimators"][0], "kernel", "method", "x", "y")
    record |= _kept(old, "offset", "last")
    record |= {"waiting": old["_queue"], "n_waiting": old["_n_queued"]}
    uses = zip(("estimate", "intervals"), old["_estimators"], old["_sums"], strict=False)
    for use, estimator, sums in uses:
        record[use] = sums | _kept(estimator, "bandwidth")
    return record | {"state_shape": old["_state_shape"]}


def _study(old: Record) -> Record:
    record = _kept(old, "q", "p", "status", "x", "y", "sizes", "level")
    record |= unstopped(old["status"], max(old["sizes"]))
    record["bandwidths"] = {str(i): bandwidth for i, bandwidth in enumerate(old["bandwidths"])}
    return record if old["interval"] is None else record | _kept(old, "interval")


def _fit(old: Record) -> Record:
    landing = old["_landing"]
    record = _kept(old, "n_jumps", "atom") | _kept(landing, "walls", "landed")
    record |= {"state_shape": old["_state_shape"], "kernel": landing["interior"]["law"]["kernel"]}
    record |= {"post_shape": old["_state_shape"], "is_flagged": landing["on_boundary"] is not None}
    for name, part in (("random", landing["interior"]), ("forced", landing["on_boundary"])):
        if part is not None:
            record[name] = part["law"] | _kept(part, "flaws")
    return record


def holds_pairs(kind: str, record: Record) -> bool:
    """Tell a fit that began in version 1, though it may have been saved again in 2 or 3."""
    return kind == "fit" and "columns" not in record["random"]


def refit(record: Record) -> Fit:
    """Learn such a fit anew from its pairs."""
    inner, outer = record["random"], record["forced" if "forced" in record else "random"]
    forced = (outer["shrink"] > 0) & ("forced" in record)
    post = np.where(forced[..., None], _landings(outer), _landings(inner))
    pre, post = (a.reshape(forced.shape + record["state_shape"]) for a in (inner["pre"], post))

    def learn(pre: Any, post: Any, forced: Any, mask: Any) -> Fit:
        flags = forced if record["is_flagged"] else None
        return fit(pre, post, forced=flags, mask=mask, kernel=record["kernel"])

    for _ in forced.shape[:-1]:
        learn = jax.vmap(learn)
    # A fit that had a status was made under `jit`, and would be refused outside it.
    learn = jax.jit(learn) if inner["flaws"].any() else learn
    return learn(pre, post, forced, forced | (inner["shrink"] > 0))


def _landings(law: Record) -> np.ndarray:
    """Undo (post − m(pre))/s(pre). Both m and log s are additive cubic splines, with products."""
    trend = law["trend"]
    low, high = trend["low"][..., None, :], trend["high"][..., None, :]

    def terms(x: np.ndarray) -> np.ndarray:
        z = (2 * x - low - high) / (high - low)
        within, knots = z.clip(-1, 1), np.arange(-1, _SEGMENTS + 2, dtype=x.dtype)
        gap = abs((within[..., None] + 1) * (_SEGMENTS / 2) - knots).reshape(*z.shape[:-1], -1)
        splines = ((2 - gap).clip(0) ** 3 - 4 * (1 - gap).clip(0) ** 3) / 6
        first, second = np.triu_indices(z.shape[-1], 1)
        products = within[..., first] * within[..., second]
        return np.concatenate([np.ones_like(z[..., :1]), z, splines, products], axis=-1)

    log_scale = (terms(law["pre"].clip(low, high)) @ trend["log_scale"]).clip(-5, 5)
    return terms(law["pre"]) @ trend["mean"] + np.exp(log_scale) * law["residual"]


def _nodes(chart: Record) -> Record:
    return _kept(chart, "centre", "spread", "knots", "visited") | chart["lattice"]


def _dwell(old: Record) -> Record:
    record = _kept(old, "n_waits", "bandwidth", "history", "converged")
    record |= _kept(old["_table"], "edges", "log_hazard")
    record |= {
        "atom_times": record["edges"][..., :0],
        "atom_chances": record["log_hazard"][..., :0],
    }
    return record | {"nodes": _nodes(old["_table"]["chart"]), "state_shape": old["_state_shape"]}


def _rate(old: Record) -> Record:
    record = _kept(old, "bandwidth", "converged") | {"log_rate": old["_log_rate"]}
    return record | {"nodes": _nodes(old["_chart"]), "state_shape": old["_state_shape"]}


_MIGRATIONS = {
    "State": ("state", _state),
    "Study": ("study", _study),
    "Fit": ("fit", _fit),
    "DwellFit": ("dwell", _dwell),
    "RateFit": ("rate", _rate),
}
