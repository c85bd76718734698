"""Learn a fast reduced model of a slow stochastic simulator from short bursts."""

from atlas_jax import metrics, systems
from atlas_jax._common.checks import AtlasWarning
from atlas_jax.learning.learn import learn
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.state import State
from atlas_jax.paths import Paths, simulate
from atlas_jax.simulators import SDE, HostSimulator
from atlas_jax.storage import load, save

__all__ = [
    "SDE",
    "Atlas",
    "AtlasWarning",
    "HostSimulator",
    "Paths",
    "State",
    "learn",
    "load",
    "metrics",
    "save",
    "simulate",
    "systems",
]
