"""Pictures of an atlas. Each function draws on `ax`, or on the current Axes, and returns it.

These need matplotlib, which the extra `plot` installs. A state is shown by `project`, a function
from one state to one or two numbers. By default these are its first two entries, or if it has more
than two and some of them are fast, the atlas's slow coordinates.
"""

from atlas_jax.plot.answers import correlation, density, spectrum, survival
from atlas_jax.plot.checks import lags, laws, transition_times, validation
from atlas_jax.plot.mechanism import current, free_energy, network
from atlas_jax.plot.model import coordinates, diffusion, drift, net, paths, potential

__all__ = [
    "coordinates",
    "correlation",
    "current",
    "density",
    "diffusion",
    "drift",
    "free_energy",
    "lags",
    "laws",
    "net",
    "network",
    "paths",
    "potential",
    "spectrum",
    "survival",
    "transition_times",
    "validation",
]
