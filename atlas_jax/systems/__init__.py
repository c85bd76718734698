"""Ready-made systems, each with the settings to learn it."""

from atlas_jax.systems.fast_slow import butane, half_moons, manifold_brownian
from atlas_jax.systems.images import disk_images
from atlas_jax.systems.lorenz import lorenz96
from atlas_jax.systems.string import forced_string
from atlas_jax.systems.system import System
from atlas_jax.systems.wells import double_well, three_wells

__all__ = [
    "System",
    "butane",
    "disk_images",
    "double_well",
    "forced_string",
    "half_moons",
    "lorenz96",
    "manifold_brownian",
    "three_wells",
]
