"""What coordinates are made of, and how many pairs a fit is given."""

import numpy as np

from atlas_jax.geometry.distances import features_of
from atlas_jax.learning.coordinates.fit import Inputs
from atlas_jax.learning.plan import Points
from atlas_jax.metrics import Learned

#: The share of fast directions in a coordinate's variance is about the inputs over the pairs.
_PAIRS_AN_INPUT = 512
_FEWEST_PAIRS = 2**12
_MOST_PAIRS = 2**14

#: The most numbers in one side of the pairs.
_MOST_NUMBERS = 2**26


def inputs_of(metric: Learned, states: Points) -> Inputs:
    inputs = features_of(metric.on_inputs, states).reshape(len(states), -1)
    return inputs.astype(np.result_type(inputs, np.float32), copy=False)


def n_pairs_for(n_inputs: int, n_entries: int) -> int:
    """A multiple of four, so that half of them have two halves."""
    wanted = np.clip(_PAIRS_AN_INPUT * n_inputs, _FEWEST_PAIRS, _MOST_PAIRS)
    affordable = max(256, _MOST_NUMBERS // max(n_inputs, n_entries))
    return int(min(wanted, affordable)) // 4 * 4
