"""The records of what `fit_dwell` and `fit_rate` learn."""

from jaxpdmp.base.archive import Record
from jaxpdmp.saving.parts import named
from jaxpdmp.stats.binning import Lattice
from jaxpdmp.survival.dwell import DwellFit
from jaxpdmp.survival.event_counts import Occurrences, RiskCounts
from jaxpdmp.survival.piecewise_hazard import HazardTable
from jaxpdmp.survival.rate import RateFit
from jaxpdmp.survival.warped_lattice import WarpedLattice


def _pack_nodes(nodes: WarpedLattice) -> Record:
    lattice = named(nodes.lattice, "low", "high", "size")
    return named(nodes, "centre", "spread", "knots", "visited") | lattice


def _unpack_nodes(record: Record) -> WarpedLattice:
    lattice = Lattice(record["low"], record["high"], record["size"])
    return WarpedLattice(
        record["centre"], record["spread"], record["knots"], lattice, record["visited"]
    )


_TABLE = "edges", "log_hazard", "atom_times"
_RISKS = "events", "exposure", "atom_events", "atom_trials"


def pack_dwell(fit: DwellFit) -> Record:
    record = named(fit, "n_waits", "bandwidth", "history", "converged") | named(fit._table, *_TABLE)
    record["atom_chances"] = fit._table.atom_probabilities
    record |= {"state_shape": fit._state_shape, "nodes": _pack_nodes(fit._table.nodes)}
    if fit._risks is None:
        return record
    record["risks"] = named(fit._risks, *_RISKS)
    return record | _pack_counts("by_group", fit._risks.by_group)


def _pack_counts(name: str, counts: Occurrences | None) -> Record:
    return {} if counts is None else {name: counts._asdict()}


def _unpack_counts(record: Record, name: str) -> Occurrences | None:
    return Occurrences(**record[name]) if name in record else None


def unpack_dwell(record: Record) -> DwellFit:
    table = HazardTable(
        nodes=_unpack_nodes(record["nodes"]),
        atom_probabilities=record["atom_chances"],
        **{name: record[name] for name in _TABLE},
    )
    by_group = _unpack_counts(record, "by_group")
    risks = RiskCounts(**record["risks"], by_group=by_group) if "risks" in record else None
    tuning = record["bandwidth"], record["history"], record["converged"]
    return DwellFit(record["n_waits"], *tuning, table, record["state_shape"], risks)


def pack_rate(fit: RateFit) -> Record:
    return named(fit, "bandwidth", "converged") | {
        "state_shape": fit._state_shape,
        "nodes": _pack_nodes(fit._nodes),
        "log_rate": fit._log_rate,
        **_pack_counts("counts", fit._counts),
    }


def unpack_rate(record: Record) -> RateFit:
    table = _unpack_nodes(record["nodes"]), record["log_rate"]
    counts = _unpack_counts(record, "counts")
    return RateFit(record["bandwidth"], record["converged"], *table, record["state_shape"], counts)
