"""Simulate piecewise-deterministic Markov processes and learn their transition density.

Names are imported on first use, so that `jaxpdmp --help` and the file readers never wait for JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

_MODULES = ("io", "kernels", "models", "online", "plot", "transitions")
_NAMES = {
    "checks": ("PrecisionWarning",),
    "kernels": ("Kernel",),
    "estimation.bandwidth": ("Bandwidth",),
    "estimation.points": ("Grid",),
    "estimation.estimate": ("Estimate", "estimate"),
    "simulation.pdmp": ("PDMP",),
    "simulation.law": ("Law",),
    "simulation.march": ("Solver",),
    "simulation.status": ("SimulationError", "Status"),
    "simulation.path": ("Path", "state_at"),
    "simulation.simulate": ("simulate",),
    "tuning.surrogate": ("surrogate_loss",),
    "tuning.select": ("Selection", "select_bandwidth"),
    "tuning.fit": ("Fit", "fit"),
    "tuning.dwell": ("DwellFit", "fit_dwell"),
    "tuning.rate": ("RateFit", "fit_rate"),
    "inference.intervals": ("Interval", "confidence_interval"),
    "inference.theorems": ("Conditions", "asymptotic_variance", "check_conditions"),
    "inference.exact": ("ExactLaws", "exact_laws"),
    "inference.goodness": ("FitCheck", "check_fit"),
    "experiments.study": ("Study",),
    "experiments.monte_carlo": ("monte_carlo",),
    "experiments.devices": ("estimate_sharded",),
    "saving": ("load", "save"),
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names}
__all__ = sorted([*_MODULES, *_HOMES])


def __dir__() -> list[str]:
    return __all__


if TYPE_CHECKING:
    pass
else:

    def __getattr__(name: str) -> Any:
        if name in _MODULES:
            return importlib.import_module(f"{__name__}.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
        return globals()[name]
