"""Simulate piecewise-deterministic Markov processes and learn their transition density.

Names are imported on first use, so that `jaxpdmp --help` and the file readers never wait for JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

_MODULES = ("io", "kernels", "models", "online", "plot", "transitions")
_NAMES = {
    "base.checks": ("PrecisionWarning",),
    "jaxtools.backend": ("use_backend",),
    "jaxtools.disk_cache": ("enable_cache",),
    "kernels": ("Kernel",),
    "estimation.bandwidth": ("Bandwidth",),
    "estimation.points": ("Grid",),
    "estimation.estimate": ("Estimate", "estimate"),
    "simulation.model.pdmp": ("PDMP",),
    "simulation.model.law": ("Law",),
    "simulation.model.event": ("Event",),
    "simulation.running.snapshots": ("Snapshots", "snapshots"),
    "simulation.event_detection.solver_settings": ("Solver",),
    "simulation.status": ("SimulationError", "Status"),
    "simulation.running.path": ("Path", "state_at"),
    "simulation.running.simulate": ("simulate",),
    "simulation.running.integrals": ("integrate",),
    "simulation.running.time_average": ("TimeAverage", "time_average"),
    "inference.particle_filter": ("Filtered", "particle_filter"),
    "branching.population": ("population",),
    "branching.result": ("Population",),
    "estimation.cross_validation": ("surrogate_loss",),
    "estimation.bandwidth_selection": ("Selection", "select_bandwidth"),
    "density.result": ("Fit",),
    "density.fit": ("fit",),
    "density.mixture": ("Atoms",),
    "survival.dwell": ("DwellFit", "fit_dwell"),
    "survival.rate": ("RateFit", "fit_rate"),
    "estimation.intervals": ("Interval", "confidence_interval"),
    "estimation.theorems": ("Conditions", "asymptotic_variance", "check_conditions"),
    "inference.jump_times": ("JumpTimes",),
    "inference.likelihood": ("LikelihoodTerms", "log_likelihood", "log_likelihood_terms"),
    "inference.calibration": ("Calibration", "calibrate"),
    "gradients.expectation": ("Expectation", "expectation"),
    "inference.chain": ("Chain", "fit_chain"),
    "diagnostics.invariant_law": ("ExactLaws", "exact_laws"),
    "diagnostics.comparison": ("Comparison", "compare"),
    "diagnostics.goodness_of_fit": ("FitCheck", "check_fit"),
    "experiments.study": ("Study",),
    "experiments.monte_carlo": ("monte_carlo",),
    "experiments.devices": ("estimate_sharded",),
    "saving.files": ("load", "save"),
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names}
__all__ = sorted([*_MODULES, *_HOMES])


def __dir__() -> list[str]:
    return __all__


if TYPE_CHECKING:
    from jaxpdmp import (
        io as io,
        kernels as kernels,
        models as models,
        online as online,
        plot as plot,
        transitions as transitions,
    )
    from jaxpdmp.base.checks import PrecisionWarning as PrecisionWarning
    from jaxpdmp.branching.population import population as population
    from jaxpdmp.branching.result import Population as Population
    from jaxpdmp.density.fit import fit as fit
    from jaxpdmp.density.mixture import Atoms as Atoms
    from jaxpdmp.density.result import Fit as Fit
    from jaxpdmp.diagnostics.comparison import Comparison as Comparison, compare as compare
    from jaxpdmp.diagnostics.goodness_of_fit import FitCheck as FitCheck, check_fit as check_fit
    from jaxpdmp.diagnostics.invariant_law import ExactLaws as ExactLaws, exact_laws as exact_laws
    from jaxpdmp.estimation.bandwidth import Bandwidth as Bandwidth
    from jaxpdmp.estimation.bandwidth_selection import (
        Selection as Selection,
        select_bandwidth as select_bandwidth,
    )
    from jaxpdmp.estimation.cross_validation import surrogate_loss as surrogate_loss
    from jaxpdmp.estimation.estimate import Estimate as Estimate, estimate as estimate
    from jaxpdmp.estimation.intervals import (
        Interval as Interval,
        confidence_interval as confidence_interval,
    )
    from jaxpdmp.estimation.points import Grid as Grid
    from jaxpdmp.estimation.theorems import (
        Conditions as Conditions,
        asymptotic_variance as asymptotic_variance,
        check_conditions as check_conditions,
    )
    from jaxpdmp.experiments.devices import estimate_sharded as estimate_sharded
    from jaxpdmp.experiments.monte_carlo import monte_carlo as monte_carlo
    from jaxpdmp.experiments.study import Study as Study
    from jaxpdmp.gradients.expectation import Expectation as Expectation, expectation as expectation
    from jaxpdmp.inference.calibration import Calibration as Calibration, calibrate as calibrate
    from jaxpdmp.inference.chain import Chain as Chain, fit_chain as fit_chain
    from jaxpdmp.inference.jump_times import JumpTimes as JumpTimes
    from jaxpdmp.inference.likelihood import (
        LikelihoodTerms as LikelihoodTerms,
        log_likelihood as log_likelihood,
        log_likelihood_terms as log_likelihood_terms,
    )
    from jaxpdmp.inference.particle_filter import (
        Filtered as Filtered,
        particle_filter as particle_filter,
    )
    from jaxpdmp.jaxtools.backend import use_backend as use_backend
    from jaxpdmp.jaxtools.disk_cache import enable_cache as enable_cache
    from jaxpdmp.kernels import Kernel as Kernel
    from jaxpdmp.saving.files import load as load, save as save
    from jaxpdmp.simulation.event_detection.solver_settings import Solver as Solver
    from jaxpdmp.simulation.model.event import Event as Event
    from jaxpdmp.simulation.model.law import Law as Law
    from jaxpdmp.simulation.model.pdmp import PDMP as PDMP
    from jaxpdmp.simulation.running.integrals import integrate as integrate
    from jaxpdmp.simulation.running.path import Path as Path, state_at as state_at
    from jaxpdmp.simulation.running.simulate import simulate as simulate
    from jaxpdmp.simulation.running.snapshots import Snapshots as Snapshots, snapshots as snapshots
    from jaxpdmp.simulation.running.time_average import (
        TimeAverage as TimeAverage,
        time_average as time_average,
    )
    from jaxpdmp.simulation.status import SimulationError as SimulationError, Status as Status
    from jaxpdmp.survival.dwell import DwellFit as DwellFit, fit_dwell as fit_dwell
    from jaxpdmp.survival.rate import RateFit as RateFit, fit_rate as fit_rate
else:

    def __getattr__(name: str) -> Any:
        if name in _MODULES:
            return importlib.import_module(f"{__name__}.{name}")
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
        return globals()[name]
