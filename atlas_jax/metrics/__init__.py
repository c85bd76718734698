"""Distances between states.

A metric is called on two states. Learning needs nothing else, but two kinds of structure make it
faster or better. `features` is the part of the work that is done once for each state. A *flat*
metric is the length of a displacement vector, so its charts are linear maps.
"""

from atlas_jax.metrics.base import Metric
from atlas_jax.metrics.flat import RMSD, Euclidean, Periodic
from atlas_jax.metrics.functions import Custom, Features
from atlas_jax.metrics.hamming import Hamming
from atlas_jax.metrics.learned import Learned

__all__ = ["RMSD", "Custom", "Euclidean", "Features", "Hamming", "Learned", "Metric", "Periodic"]
