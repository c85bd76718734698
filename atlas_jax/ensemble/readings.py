"""Values and their errors, from batches of generations.

The first part of the walkers' life is left out. The scatter of the later batches gives the
noise, with their autocorrelation counted, which also catches an estimate that still drifts. What
scatter cannot show is tested apart, and makes the error infinite: see `Doubt`.
"""

import enum
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from atlas_jax._common.arrays import magnitude
from atlas_jax.ensemble.estimator import ratio
from atlas_jax.ensemble.questions import Question, Sums, Watched
from atlas_jax.ensemble.samplers import Pieces
from atlas_jax.ensemble.walkers import Window

#: There are at most so many batches, and at least half as many once the rows have filled them.
N_BATCHES = 32

#: Two estimates disagree beyond this many standard errors of their difference.
_SIGNIFICANT = 2.5

#: Of the discrete-monitoring bias that is taken off, this share counts as error.
_MONITORING_DOUBT = 0.2

#: An entry of the state has settled once it has had so many of its relaxation times, or each
#: walker's line has seen so many of its jumps. Jumps rarer than the third cannot be judged.
_RELAXATIONS = 8
_JUMPS = 4
_RAREST = 1e-4

#: Until then it must not go one way by more than this share of its moves.
_ONE_WAY = 0.2


class Doubt(enum.IntEnum):
    """Why an error is unknown, from the least cause to the gravest."""

    NONE = 0
    UNSEEN = 1  # no walker has earned a reward
    UNSETTLED = 2  # an entry of the state that the metric hides is still as it began
    SPREADING = 3  # the walkers are still finding new states
    SPLIT = 4  # no walker has crossed between two parts
    YOUNG = 5
    NOT_FINITE = 6


class Batches(NamedTuple):
    """Sums over runs of `length` rows. When all are full, neighbours merge and `length` doubles."""

    sums: PyTree
    length: Int[Array, ""]
    n_rows: Int[Array, ""]

    @classmethod
    def empty(cls, rows: PyTree) -> "Batches":
        sums = jax.tree.map(lambda a: jnp.zeros((N_BATCHES, *a.shape[1:]), a.dtype), rows)
        return cls(sums, jnp.int32(1), jnp.int32(0))

    def plus(self, rows: PyTree) -> "Batches":
        """With at most half as many more rows as there are batches."""
        n = len(jax.tree.leaves(rows)[0])
        merges = self.n_rows + n > N_BATCHES * self.length
        length = jnp.where(merges, 2 * self.length, self.length)
        place = (self.n_rows + jnp.arange(n)) // length

        def added(sums: Array, rows: Array) -> Array:
            merged = jnp.concatenate([sums[::2] + sums[1::2], jnp.zeros_like(sums[::2])])
            return jnp.where(merges, merged, sums).at[place].add(rows.astype(sums.dtype))

        return Batches(jax.tree.map(added, self.sums, rows), length, self.n_rows + n)

    def sizes(self, first: Array) -> Float[Array, " batches"]:
        """The rows in each, or zero before row `first`. The last batch always counts."""
        starts = self.length * jnp.arange(N_BATCHES)
        sizes = (self.n_rows - starts).clip(0, self.length)
        return jnp.where((starts >= first) | (starts + sizes == self.n_rows), sizes, 0).astype(
            float
        )

    def mean(self, first: Array) -> tuple[PyTree, PyTree]:
        """Of the rows from `first` on, and by how much each batch moves it."""
        sizes = self.sizes(first)

        def used(sums: Array) -> Array:
            return jnp.where(_leading(sizes, sums) > 0, sums, 0) / sizes.sum()

        sums = jax.tree.map(used, self.sums)
        mean = jax.tree.map(lambda a: a.sum(0), sums)
        shares = sizes / sizes.sum()
        return mean, jax.tree.map(lambda a, m: a - _leading(shares, a) * m, sums, mean)

    def widened(self, first: Array, deviations: Float[Array, "batches ..."]) -> Array:
        """So that their squares add up to the variance of the mean.

        With an autocorrelation `rho` between neighbours, that is `(1 + rho) / (1 - rho)` times the
        variance from independent batches. The sample's `rho` is too small by one over their number.
        """
        n = jnp.sum(self.sizes(first) > 0)
        unit = deviations / magnitude(deviations, 0)
        rho = ratio(jnp.sum(unit[1:] * unit[:-1], 0), jnp.sum(unit**2, 0)) + 1 / n
        rho = rho.clip(0, 0.9)
        # Two standard errors of Student's t then cover what two of a normal variable do.
        student = 1 + 1.4 / jnp.maximum(n - 2, 1)
        return deviations * student * jnp.sqrt(n / jnp.maximum(n - 1, 1) * (1 + rho) / (1 - rho))


class Row(NamedTuple):
    """What a generation adds to the batches.

    Attributes:
        moments, dependence: As in `Outcome` and `Window`.
    """

    sums: Sums
    is_split: Float[Array, ""]
    moments: Float[Array, "4 entries"]
    dependence: Float[Array, "2 entries"]

    @classmethod
    def of(cls, window: Window) -> "Row":
        """For all generations of a window. What only the whole one has goes to its last."""
        ones = jnp.ones_like(window.sums.weight)
        dependence = jnp.zeros((len(ones), *window.dependence.shape))
        dependence = dependence.at[-1].set(len(ones) * window.dependence)
        moments = window.history.outcome.moments
        return cls(window.sums, window.chain.is_split * ones, moments, dependence)


class Reading(NamedTuple):
    """What the bursts say so far.

    Attributes:
        deviations: Their squares add up to that of the noise, and they keep its correlations.
        bias: What a value may be off by besides, from its lag or from looking too seldom.
        error: Of both together. It is infinite where it cannot be told.
        blend: The weight of each of the `variants` in each value.
        entry: The one that has not settled, if that is the `doubt`.
    """

    value: Float[Array, " values"]
    deviations: Float[Array, "batches values"]
    bias: Float[Array, " values"]
    scale: Float[Array, " values"]
    error: Float[Array, " values"]
    variants: Float[Array, "variants values"]
    variant_deviations: Float[Array, "batches variants values"]
    blend: Float[Array, "variants values"]
    sums: Sums
    doubt: Int[Array, ""]
    entry: Int[Array, ""]

    @property
    def is_unknown(self) -> Bool[Array, " values"]:
        return jnp.isinf(self.error)


def reading_of(
    question: Question,
    pieces: Pieces,
    batches: Batches,
    first: Array,
    age: Array,
    at_least: Array,
    is_resolved: bool,
) -> Reading:
    """From the rows since `first`, of walkers `age` generations old, with `at_least` a `Doubt`."""
    mean, moves = batches.mean(first)
    variants, linear = jax.linearize(question.read, mean.sums)
    variant_deviations = batches.widened(first, jax.vmap(linear)(moves.sums))
    if isinstance(question, Watched):
        blend, bias = _extrapolated(variants, pieces)
    else:
        blend, bias = _of_the_best_lag(variants, variant_deviations, question.n_modes)
    value = blended(blend, variants)

    unsettled = unsettled_entries(batches, first, age)
    # A mean that nothing has earned is zero, if the walkers have been wherever they can go.
    is_unseen = question.is_unseen(mean.sums) & (isinstance(question, Watched) or not is_resolved)
    doubts = {
        Doubt.UNSEEN: is_unseen.any(),
        Doubt.UNSETTLED: unsettled.any(),
        Doubt.SPLIT: mean.is_split > 0,
        Doubt.NOT_FINITE: ~jnp.isfinite(mean.sums.magnitude).all(),
    }
    doubt = jnp.stack([int(cause) * holds for cause, holds in doubts.items()]).max(initial=at_least)
    deviations = blended(blend, variant_deviations)
    is_grave = (doubt > Doubt.UNSEEN) & (doubt != Doubt.NOT_FINITE)
    is_unknown = is_grave | is_unseen | ~jnp.isfinite(value + noise_of(deviations) + bias)
    return Reading(
        value,
        deviations,
        bias,
        question.scales(value, mean.sums),
        jnp.where(is_unknown, jnp.inf, jnp.hypot(noise_of(deviations), bias)),
        variants,
        variant_deviations,
        blend,
        mean.sums,
        doubt.astype(jnp.int32),
        jnp.append(unsettled, True).argmax().astype(jnp.int32),
    )


def blended(
    blend: Float[Array, "variants values"], variants: Float[Array, "*a variants values"]
) -> Array:
    return jnp.sum(jnp.where(blend != 0, blend * variants, 0), -2)


def noise_of(deviations: Float[Array, "batches ..."]) -> Float[Array, "..."]:
    scale = magnitude(deviations, 0)
    return scale * jnp.sqrt(jnp.sum((deviations / scale) ** 2, 0))


def _excess(variants: Array, deviations: Array) -> Float[Array, "variants values"]:
    """The most that each variant differs by from any later one, beyond noise."""
    gaps = abs(variants[:, None] - variants[None])
    by_chance = _SIGNIFICANT * noise_of(deviations[:, :, None] - deviations[:, None])
    beyond = jnp.nan_to_num(gaps * jnp.sqrt((1 - ratio(by_chance, gaps) ** 2).clip(0)))
    return jnp.where(jnp.triu(jnp.ones(gaps.shape[:2], bool))[..., None], beyond, 0).max(1)


def _of_the_best_lag(variants: Array, deviations: Array, n_modes: int) -> tuple[Array, Array]:
    """The lag with the least error, where longer ones have less bias (Lepski's method).

    If the shortest disagrees with a later one there is a trend, and noise then excuses no
    difference from the next. An oscillation that outlasts its period always has one, as a walker's
    phase within its bin is remembered. The longest lag has nothing to be checked against.
    """
    if len(variants) == 1:
        return jnp.ones_like(variants), jnp.zeros_like(variants[0])
    biases = _excess(variants, deviations)[:-1]
    decay, frequency = variants[0, : 2 * n_modes].reshape(2, -1)
    has_trend = (biases[0] > 0).at[:n_modes].max(abs(frequency) > 2 * jnp.pi * decay)
    biases = jnp.where(has_trend, jnp.maximum(biases, abs(jnp.diff(variants, axis=0))), biases)
    errors = jnp.hypot(noise_of(deviations)[:-1], biases)
    best = jnp.nan_to_num(errors, nan=jnp.inf).argmin(0)
    blend = 1.0 * (jnp.arange(len(variants))[:, None] == best)
    return blend, blended(blend[:-1], biases)


def _extrapolated(variants: Array, pieces: Pieces) -> tuple[Array, Array]:
    """To looks after each of the simulator's own steps, from those 1, 2 and 4 pieces apart.

    What is missed goes as a power of the interval: its root for a diffusion, and itself for counts.
    """
    if len(variants) == 1:
        return jnp.ones_like(variants), jnp.zeros_like(variants[0])
    fine, half, quarter = variants
    growth = jnp.nan_to_num(ratio(half - quarter, fine - half)).clip(2**0.5, 2)
    factor = (1 - (pieces.step / pieces.time) ** jnp.log2(growth)) / (growth - 1)
    blend = jnp.stack([1 + factor, -factor, 0 * factor])
    return blend, _MONITORING_DOUBT * abs(factor * (fine - half))


def unsettled_entries(batches: Batches, first: Array, age: Array) -> Bool[Array, " entries"]:
    """Which entries of the state are slower than the walkers are old, in a way that may matter.

    A clock or a centre of mass never settles, but does no harm.
    """
    mean, moves = batches.mean(first)
    _, net, gross, square = mean.moments
    variance, covariance = mean.dependence
    deviations = batches.widened(first, moves.dependence[:, 1])
    # Walkers share their ancestors, so a slow entry wanders more than it differs between them.
    sizes = batches.sizes(first)[:, None]
    wandered = ratio(moves.moments[:, 0] * sizes.sum(), sizes)
    variance = variance + jnp.ptp(wandered, axis=0) ** 2

    n_jumps = age * gross * ratio(gross, square)
    drains = (abs(net) > _ONE_WAY * gross) & (n_jumps > _RAREST) & (n_jumps < _JUMPS)
    is_slow = age * square < _RELAXATIONS * 2 * variance
    # By chance, one of so many entries seldom predicts the residuals by more standard errors. Less
    # evidence is asked against one that clearly drifts.
    drifts = abs(net) > 4 * noise_of(batches.widened(first, moves.moments[:, 1]))
    by_chance = jnp.sqrt(jnp.where(drifts, 1, 4) + 3 * jnp.log(jnp.maximum(is_slow.sum(), 1)))
    return drains | (is_slow & (abs(covariance) > by_chance * noise_of(deviations)))


def _leading(vector: Array, like: Array) -> Array:
    return vector.reshape(-1, *(1,) * (like.ndim - 1))
