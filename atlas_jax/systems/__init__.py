"""Ready-made systems from the paper, each with the settings to learn it."""

from atlas_jax.systems.system import System
from atlas_jax.systems.wells import double_well, three_wells

__all__ = ["System", "double_well", "three_wells"]
