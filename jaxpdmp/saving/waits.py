"""The records of what `fit_dwell` and `fit_rate` learn."""

from jaxpdmp.base.archive import Record
from jaxpdmp.saving.parts import named
from jaxpdmp.tuning.lattice import Lattice
from jaxpdmp.waits.dwell import DwellFit, HazardTable
from jaxpdmp.waits.rate import RateFit
from jaxpdmp.waits.warped_lattice import WarpedLattice


def _pack_nodes(nodes: WarpedLattice) -> Record:
    lattice = named(nodes.lattice, "low", "high", "size")
    return named(nodes, "centre", "spread", "knots", "visited") | lattice


def _unpack_nodes(record: Record) -> WarpedLattice:
    lattice = Lattice(record["low"], record["high"], record["size"])
    return WarpedLattice(
        record["centre"], record["spread"], record["knots"], lattice, record["visited"]
    )


def pack_dwell(fit: DwellFit) -> Record:
    return named(fit, "n_waits", "bandwidth", "history", "converged") | {
        "state_shape": fit._state_shape,
        "nodes": _pack_nodes(fit._table.nodes),
        "edges": fit._table.edges,
        "log_hazard": fit._table.log_hazard,
    }


def unpack_dwell(record: Record) -> DwellFit:
    table = HazardTable(_unpack_nodes(record["nodes"]), record["edges"], record["log_hazard"])
    tuning = record["bandwidth"], record["history"], record["converged"]
    return DwellFit(record["n_waits"], *tuning, table, record["state_shape"])


def pack_rate(fit: RateFit) -> Record:
    return named(fit, "bandwidth", "converged") | {
        "state_shape": fit._state_shape,
        "nodes": _pack_nodes(fit._nodes),
        "log_rate": fit._log_rate,
    }


def unpack_rate(record: Record) -> RateFit:
    table = _unpack_nodes(record["nodes"]), record["log_rate"]
    return RateFit(record["bandwidth"], record["converged"], *table, record["state_shape"])
