# The public names, for `lazy_loader` and for type checkers.
from . import (
    io as io,
    kernels as kernels,
    models as models,
    online as online,
    plot as plot,
    transitions as transitions,
)
from .base.checks import PrecisionWarning as PrecisionWarning
from .branching.population import population as population
from .branching.result import Population as Population
from .density.fit import fit as fit
from .density.mixture import Atoms as Atoms
from .density.result import Fit as Fit
from .diagnostics.comparison import Comparison as Comparison, compare as compare
from .diagnostics.goodness_of_fit import FitCheck as FitCheck, check_fit as check_fit
from .diagnostics.invariant_law import ExactLaws as ExactLaws, exact_laws as exact_laws
from .estimation.bandwidth import Bandwidth as Bandwidth
from .estimation.bandwidth_selection import (
    Selection as Selection,
    select_bandwidth as select_bandwidth,
)
from .estimation.cross_validation import surrogate_loss as surrogate_loss
from .estimation.estimate import Estimate as Estimate, estimate as estimate
from .estimation.intervals import (
    Interval as Interval,
    confidence_interval as confidence_interval,
)
from .estimation.points import Grid as Grid
from .estimation.theorems import (
    Conditions as Conditions,
    asymptotic_variance as asymptotic_variance,
    check_conditions as check_conditions,
)
from .experiments.devices import estimate_sharded as estimate_sharded
from .experiments.monte_carlo import monte_carlo as monte_carlo
from .experiments.study import Study as Study
from .gradients.expectation import Expectation as Expectation, expectation as expectation
from .inference.calibration import Calibration as Calibration, calibrate as calibrate
from .inference.chain import Chain as Chain, fit_chain as fit_chain
from .inference.jump_times import JumpTimes as JumpTimes
from .inference.likelihood import (
    LikelihoodTerms as LikelihoodTerms,
    log_likelihood as log_likelihood,
    log_likelihood_terms as log_likelihood_terms,
)
from .inference.particle_filter import (
    Filtered as Filtered,
    particle_filter as particle_filter,
)
from .jaxtools.backend import use_backend as use_backend
from .jaxtools.disk_cache import enable_cache as enable_cache
from .kernels import Kernel as Kernel
from .saving.files import load as load, save as save
from .simulation.event_detection.solver_settings import Solver as Solver
from .simulation.model.event import Event as Event
from .simulation.model.law import Law as Law
from .simulation.model.pdmp import PDMP as PDMP
from .simulation.running.integrals import integrate as integrate
from .simulation.running.path import Path as Path, state_at as state_at
from .simulation.running.simulate import simulate as simulate
from .simulation.running.snapshots import Snapshots as Snapshots, snapshots as snapshots
from .simulation.running.time_average import (
    TimeAverage as TimeAverage,
    time_average as time_average,
)
from .simulation.status import SimulationError as SimulationError, Status as Status
from .survival.dwell import DwellFit as DwellFit, fit_dwell as fit_dwell
from .survival.rate import RateFit as RateFit, fit_rate as fit_rate

__version__: str
