"""Learn a fast reduced model of a slow stochastic simulator from short bursts."""

from atlas_jax import metrics, plot, systems
from atlas_jax._common import checks as _checks
from atlas_jax._common.checks import AtlasWarning, ConvergenceWarning, GradientWarning
from atlas_jax.bursts.healing import heal
from atlas_jax.cache import keep_compiled
from atlas_jax.ensemble.guide import Guide
from atlas_jax.families import learn_family
from atlas_jax.from_data.learn import learn_from_data
from atlas_jax.learning.exploring.explore import Exploration, explore
from atlas_jax.learning.exploring.extend import extend
from atlas_jax.learning.fresh.planning import choose_scales
from atlas_jax.learning.learn import learn
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.family import Family
from atlas_jax.model.records import Scales
from atlas_jax.model.state import State
from atlas_jax.optimization.fit import Optimization, optimize
from atlas_jax.paths.results import Paths
from atlas_jax.paths.simulate import simulate
from atlas_jax.paths.stream import stream
from atlas_jax.reactions import Reactions
from atlas_jax.refitting import refit
from atlas_jax.series.lags import LagScan, scan_lags
from atlas_jax.simulators import SDE, HostSimulator, SimulatorError, perturb_starts
from atlas_jax.statistics.correction import FreshBursts
from atlas_jax.statistics.correlation import correlation
from atlas_jax.statistics.density import log_density
from atlas_jax.statistics.estimate import Estimate
from atlas_jax.statistics.expectation import expectation
from atlas_jax.statistics.markov import transition_matrix
from atlas_jax.statistics.mechanism.flux import Flux, flux
from atlas_jax.statistics.mechanism.profiles import Profile, free_energy
from atlas_jax.statistics.mechanism.sets import MetastableSets, metastable_sets
from atlas_jax.statistics.passage import committor, mean_passage_time
from atlas_jax.statistics.spectrum import Spectrum, spectrum, timescales
from atlas_jax.statistics.stationary import sample_stationary, stationary_mean
from atlas_jax.statistics.survival import survival
from atlas_jax.statistics.uncertainty import burst_stderr, gradient
from atlas_jax.storage import load, save
from atlas_jax.validation.comparisons import (
    LawComparison,
    TransitionComparison,
    TransitionTimes,
    compare_laws,
    compare_transition_times,
)
from atlas_jax.validation.diagnosis import validate
from atlas_jax.validation.report import DataReport, Report

_checks.warn_of_faulty_compiler()

__version__ = "0.3.0"

__all__ = [
    "SDE",
    "Atlas",
    "AtlasWarning",
    "ConvergenceWarning",
    "DataReport",
    "Estimate",
    "Exploration",
    "Family",
    "Flux",
    "FreshBursts",
    "GradientWarning",
    "Guide",
    "HostSimulator",
    "LagScan",
    "LawComparison",
    "MetastableSets",
    "Optimization",
    "Paths",
    "Profile",
    "Reactions",
    "Report",
    "Scales",
    "SimulatorError",
    "Spectrum",
    "State",
    "TransitionComparison",
    "TransitionTimes",
    "burst_stderr",
    "choose_scales",
    "committor",
    "compare_laws",
    "compare_transition_times",
    "correlation",
    "expectation",
    "explore",
    "extend",
    "flux",
    "free_energy",
    "gradient",
    "heal",
    "keep_compiled",
    "learn",
    "learn_family",
    "learn_from_data",
    "load",
    "log_density",
    "mean_passage_time",
    "metastable_sets",
    "metrics",
    "optimize",
    "perturb_starts",
    "plot",
    "refit",
    "sample_stationary",
    "save",
    "scan_lags",
    "simulate",
    "spectrum",
    "stationary_mean",
    "stream",
    "survival",
    "systems",
    "timescales",
    "transition_matrix",
    "validate",
]
