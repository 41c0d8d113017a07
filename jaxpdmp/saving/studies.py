"""The record of a study."""

from jaxpdmp.base.archive import Record
from jaxpdmp.estimation.intervals import Interval
from jaxpdmp.experiments.study import Study
from jaxpdmp.saving import parts


def pack(study: Study) -> Record:
    record = parts.named(study, "q", "p", "status", "x", "y", "sizes", "level")
    record |= parts.named(study, "stopped", "n_jumps")
    record["bandwidths"] = {str(i): parts.pack_bandwidth(b) for i, b in enumerate(study.bandwidths)}
    if study.interval is not None:
        ends = "lower", "upper", "q", "stderr", "n_effective"
        record["interval"] = parts.named(study.interval, *ends)
    return record


def unpack(record: Record) -> Study:
    listed = record["bandwidths"]
    bandwidths = tuple(parts.unpack_bandwidth(listed[str(i)]) for i in range(len(listed)))
    interval = Interval(**record["interval"]) if "interval" in record else None
    fields: Record = {**record, "bandwidths": bandwidths, "interval": interval}
    return Study(**fields)
