"""Where walkers are wanted.

The variance of an estimate is the sum over the bins of `need**2 / share`, where a bin's need is its
weight times the spread of its residuals. So the best shares go as the needs (Neyman's allocation).
The needs know only of what has been seen, so some walkers always look further.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from atlas_jax.ensemble.estimator import Counts, lightest, ratio

PerBin = Float[Array, " bins"]

#: These shares of the walkers go to all bins alike, and by the bins' weights. The first are for
#: what has not been seen yet. The second keep any ensemble from being much worse than a direct run.
_EVENLY = 0.12
_BY_WEIGHT = 0.1

#: Coarse bins misjudge the needs, and a starved one makes rare large errors. So this share goes
#: alike to the bins down to the second share of the lightest that adds much to an error.
_NEARBY = 0.2
_NEAR = 0.1

#: A bin on the frontier gets this share more, and all of them at most the second. Only from many
#: walkers does one go far enough to make the next bin. On the frontier is a bin that has just been
#: found, or has under half the weight of its neighbours. The shares fade over so many generations.
_FRONTIER = 0.1
_ALL_FRONTIERS = 0.7
_YOUTH = 256

#: Bins are kept down to this share of the lightest one that adds much to an error. So the walkers
#: look 18 kT beyond what is known to matter.
_EXPLORED = 1e-8

#: The walkers are still spreading while a bin that is well within that has more novelty than this,
#: which lasts five windows, or while a tenth of the bins gain weight by the second factor in one
#: window, as those of a new well do. In many dimensions that never ends, so it counts only up to
#: the first age in generations, or the second while a reward is not being earned.
_NOVEL = 0.25
_RISING = 1.2
_SPREADING_AGES = (768, 3072)


class Allocation(NamedTuple):
    """Of the walkers to the bins.

    Attributes:
        needs: As shares.
        level: The weight of the lightest bin that adds much to an error.
        has_earned: Whether every reward is being earned. Until then any bin may lead to one.
    """

    weights: PerBin
    needs: PerBin
    level: Float[Array, ""]
    has_earned: Bool[Array, ""]

    @classmethod
    def of(cls, counts: Counts, held: PerBin, has_earned: Bool[Array, ""]) -> "Allocation":
        """What the walkers now `held` stands in for the weight of a bin without counts."""
        weights = jnp.where(counts.weights > 0, counts.weights, held)
        needs = _normalised(jnp.sqrt(counts.weights) * jnp.sqrt(counts.squares))
        level = jnp.where(needs > 0.1 / len(needs), weights, 1).min()
        return cls(weights, needs, level, has_earned)

    def is_explored(self, margin: float = 1) -> Bool[Array, " bins"]:
        """Whether a bin is heavy enough to be kept, by this factor."""
        least = margin * _EXPLORED * self.level * self.has_earned
        return self.weights > jnp.maximum(least, 100 * lightest())

    def shares(self) -> PerBin:
        evenly = _EVENLY * _normalised(1.0 * self.is_explored())
        evenly += _NEARBY * _normalised(1.0 * self.is_explored(_NEAR / _EXPLORED))
        by_need = (1 - _EVENLY - _NEARBY - _BY_WEIGHT) * self.needs
        return _normalised(evenly + _BY_WEIGHT * self.weights + by_need)

    def with_frontier(
        self, novelty: PerBin, neighbours: Bool[Array, "bins bins"], age: Array
    ) -> PerBin:
        """The shares of walkers that have had `age` generations."""
        neighbours &= self.weights > 0
        logarithms = jnp.log(jnp.where(self.weights > 0, self.weights, 1))
        is_light = logarithms < ratio(neighbours @ logarithms, neighbours.sum(1)) - jnp.log(2)
        youth = 1 / (1 + (self.has_earned * age / _YOUTH) ** 2)
        extra = _FRONTIER * self.is_explored() * youth * jnp.maximum(novelty, is_light)
        return _normalised(self.shares() + extra / jnp.maximum(1, extra.sum() / _ALL_FRONTIERS))

    def is_spreading(self, novelty: PerBin, growth: PerBin, age: Array) -> Bool[Array, ""]:
        is_inside = self.is_explored(margin=100)
        is_finding = (is_inside & (novelty > _NOVEL)).any()
        is_filling = jnp.mean(is_inside & (growth > _RISING)) > 0.1
        return (is_finding | is_filling) & (age < jnp.where(self.has_earned, *_SPREADING_AGES))


def _normalised(a: Array) -> Array:
    return ratio(a, a.sum())
