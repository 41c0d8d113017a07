"""Turn the contents of a version 1 file into a record of the current version.

Version 1 held the fields of private classes. Their names below are that format, and never change.
"""

from jaxpdmp.base.archive import Record
from jaxpdmp.experiments.study import unstopped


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
            law = _kept(part["law"], "pre", "residual", "shrink", "reach", "trend", "bandwidth")
            record[name] = law | _kept(part, "choice", "losses", "history", "converged", "flaws")
    return record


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
