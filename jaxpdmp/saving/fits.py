"""The records of what `fit` and `fit_chain` learn."""

from typing import Any

from jaxpdmp.base.archive import Record
from jaxpdmp.density.fit_and_update import KeptPairs
from jaxpdmp.density.input_checks import Shapes
from jaxpdmp.density.learned_jump import LearnedJump
from jaxpdmp.density.mixture_fitting import Sample
from jaxpdmp.density.result import Fit
from jaxpdmp.inference.chain import Chain, Part
from jaxpdmp.kernels import BY_NAME
from jaxpdmp.saving import laws, parts


def pack_fit(fit: Fit) -> Record:
    jump = fit._jump
    record = parts.named(fit, "n_jumps", "atom")
    record |= {
        "walls": jump.boundaries,
        "landed": jump.observed_range,
        "is_flagged": jump.is_flagged,
    }
    record |= {"state_shape": fit._shapes.pre, "post_shape": fit._shapes.post}
    record["kernel"] = parts.kernel_name(jump.interior.kernel)
    record["random"] = laws.pack(jump.interior)
    if jump.on_boundary is not None:
        record["forced"] = laws.pack(jump.on_boundary)
    if fit._owners is not None:
        record["owners"] = fit._owners
    if (kept := fit._kept) is not None:
        record["kept"] = kept.rows._asdict() | parts.named(kept, "forced", "discrete")
    return record


def unpack_fit(record: Record) -> Fit:
    kernel = BY_NAME[record["kernel"]]
    forced = laws.unpack(record["forced"], kernel) if "forced" in record else None
    random = laws.unpack(record["random"], kernel)
    jump = LearnedJump(random, forced, record["walls"], record["landed"], record["is_flagged"])
    shapes = Shapes(record["state_shape"], record["post_shape"])
    kept = record.get("kept")
    if kept is not None:
        kept = KeptPairs(
            Sample(*(kept.get(name) for name in Sample._fields)), kept["forced"], kept["discrete"]
        )
    return Fit(record["n_jumps"], record["atom"], jump, shapes, kept, record.get("owners"))


def pack_chain(chain: Chain) -> Record:
    record = parts.named(chain, "n_cycles", "n_skipped", "memory")
    record |= {"state_shape": chain._state_shape, "origins": chain._origins}
    for name, part in ("cycle", chain._cycle), ("jump", chain._jump):
        record[name] = {"law": laws.pack(part.law), "landed": part.observed_range}
    return record | {"kernel": parts.kernel_name(chain._jump.law.kernel)}


def unpack_chain(record: Record) -> Chain:
    def part(own: Record) -> Part:
        law: Any = laws.unpack(own["law"], BY_NAME[record["kernel"]])
        return Part(law, own["landed"])

    counts = record["n_cycles"], record["n_skipped"], record["memory"]
    learned = part(record["cycle"]), part(record["jump"]), record["origins"]
    return Chain(*counts, *learned, record["state_shape"])
