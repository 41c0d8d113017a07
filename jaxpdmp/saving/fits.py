"""The record of what `fit` learns."""

from jaxpdmp.base.archive import Record
from jaxpdmp.jumps.candidates import TunedLaw
from jaxpdmp.jumps.conditional import Conditional
from jaxpdmp.jumps.fit import Fit
from jaxpdmp.jumps.learned_jump import LearnedJump
from jaxpdmp.jumps.trend import Trend
from jaxpdmp.kernels import BY_NAME, Kernel
from jaxpdmp.saving import parts

_TUNING = "choice", "losses", "history", "converged", "flaws"


def pack(fit: Fit) -> Record:
    jump = fit._jump
    record = parts.named(fit, "n_jumps", "atom") | parts.named(jump, "walls", "landed")
    record["state_shape"] = fit._state_shape
    record["kernel"] = parts.kernel_name(jump.interior.law.kernel)
    record["random"] = _pack_law(jump.interior)
    if jump.on_boundary is not None:
        record["forced"] = _pack_law(jump.on_boundary)
    return record


def _pack_law(tuned: TunedLaw) -> Record:
    return {
        **parts.named(tuned.law, "pre", "residual", "shrink", "reach"),
        "trend": parts.named(tuned.law.trend, "low", "high", "mean", "log_scale"),
        "bandwidth": parts.pack_bandwidth(tuned.law.bandwidth),
        **parts.named(tuned, *_TUNING),
    }


def unpack(record: Record) -> Fit:
    kernel = BY_NAME[record["kernel"]]
    forced = _unpack_law(record["forced"], kernel) if "forced" in record else None
    jump = LearnedJump(
        _unpack_law(record["random"], kernel), forced, record["walls"], record["landed"]
    )
    return Fit(record["n_jumps"], record["atom"], jump, record["state_shape"])


def _unpack_law(record: Record, kernel: Kernel) -> TunedLaw:
    pairs = record["pre"], record["residual"], record["shrink"]
    trend, bandwidth = Trend(**record["trend"]), parts.unpack_bandwidth(record["bandwidth"])
    law = Conditional(*pairs, trend, bandwidth, record["reach"], kernel)
    return TunedLaw(law, **{name: record[name] for name in _TUNING})
