"""Each statistic as stationary means of a slightly changed simulator.

    A passage time   start again on arrival                  arrivals / time (Hill's relation)
    A committor      start again on entering either region   arrivals in the target / all arrivals
    A flux           remember the region that came last      switches / time
    A free energy                                            one indicator for each bin

What a burst earns is its `reward`. What the simulator must remember is a walker's `mark`.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Complex, Float, Int, Shaped

from atlas_jax._common.traced_functions import Closed
from atlas_jax.markov.modes import rates_of

#: The mark of a walker that has arrived, and starts again with its next burst.
RESTARTING = -1

#: A value counts as near zero below this share of what it is compared with.
NEAR_ZERO = 0.1

#: A lag is too long for a mode once less than this share of it is left.
_FADED = 0.05

#: Two modes whose rates differ by less than this share are one, as those of a conjugate pair are.
_ALIKE = 1e-3

#: One path's mark, and its rewards so far.
Notes = tuple[Int[Array, ""], Float[Array, " rewards"]]


class Sums(NamedTuple):
    """Over the bursts of a generation, with their weights. An estimate is a function of these.

    Attributes:
        rewards: With the control variate. Each way of looking for the regions has its own.
        expected: What the chain between the bins expects of the rewards.
        magnitude: Of the rewards' absolute values.
        entered: The weight of the walkers that started again, in each group.
        modes: For each lag, each left mode at the ancestor times each right one before the burst,
            and times its change in the burst.
        has_mode: The weight of the bursts whose chain had each mode.
    """

    weight: Float[Array, ""]
    rewards: Float[Array, "looks groups rewards"]
    expected: Float[Array, " rewards"]
    magnitude: Float[Array, " rewards"]
    entered: Float[Array, " groups"]
    modes: Complex[Array, "2 lags modes modes"]
    has_mode: Float[Array, " modes"]


class Question(eqx.Module):
    """What the ensemble must know of a statistic."""

    @property
    @abc.abstractmethod
    def n_rewards(self) -> int: ...

    @property
    def n_values(self) -> int:
        return self.n_rewards + 2 * self.n_modes

    @property
    def n_groups(self) -> int:
        """Walkers may be told apart by where they started."""
        return 1

    @property
    def n_modes(self) -> int:
        """Of the slow modes whose rates are wanted."""
        return 0

    def draw_starts(self, n: int, uniform: Float[Array, " 2"]) -> tuple[Array, Array] | None:
        """States for walkers that start again, if any do, and their groups."""
        return None

    @abc.abstractmethod
    def read(self, sums: Sums) -> Float[Array, "variants values"]:
        """The values, for each way of looking or each lag. The scale of `sums` does not matter."""

    def scales(self, values: Float[Array, " values"], sums: Sums) -> Float[Array, " values"]:
        """What an error is relative to. No accuracy is asked where it is infinite."""
        return abs(values)

    def is_unseen(self, sums: Sums) -> Bool[Array, " #values"]:
        """Whether a value rests on a reward that no walker has earned."""
        return sums.magnitude == 0


class Means(Question):
    """Of the numbers that `observable` gives.

    With slow modes, the values begin with their decay rates and frequencies. Accuracy is then asked
    of the rates alone.
    """

    observable: Closed
    t0: float = eqx.field(static=True)
    n_slow: int = eqx.field(static=True, default=0)

    @property
    def n_rewards(self) -> int:
        return self.observable.shapes.size

    @property
    def n_modes(self) -> int:
        return self.n_slow

    def read(self, sums: Sums) -> Float[Array, "variants values"]:
        means = sums.rewards[:, 0] / sums.weight
        if not self.n_modes:
            return means
        before = jnp.diagonal(sums.modes[0], 0, 1, 2)
        is_there = sums.has_mode > sums.weight / 2
        is_left = is_there & (abs(before) > _FADED * abs(before[0]))
        decay, angle = rates_of(_unmixed(sums.modes[0], sums.modes[1], is_left))
        # The modes are ranked at the middle lag, or at the first if they do not last so long.
        middle = len(decay) // 2
        rate = lax.stop_gradient(
            jnp.where(is_left[middle] & (decay[middle] > 0), decay[middle], decay[0])
        )
        slowest = jnp.argsort(jnp.where(is_there, rate, jnp.inf))[: self.n_modes]
        decay, angle = (jnp.where(is_left, a, jnp.nan)[:, slowest] for a in (decay, angle))
        means = jnp.broadcast_to(means, (len(decay), self.n_rewards))
        return jnp.concatenate([decay / self.t0, angle / self.t0, means], 1)

    def scales(self, values: Float[Array, " values"], sums: Sums) -> Float[Array, " values"]:
        if self.n_modes:
            return abs(values).at[self.n_modes :].set(jnp.inf)
        return scales_of(values, sums.magnitude / sums.weight)

    def is_unseen(self, sums: Sums) -> Bool[Array, " values"]:
        return jnp.pad(sums.magnitude == 0, (2 * self.n_modes, 0))


class Histogram(Question):
    """The probabilities of `size` bins. `index` gives a state's, or `size` if it is in none."""

    index: Closed
    size: int = eqx.field(static=True)

    @property
    def n_rewards(self) -> int:
        return self.size

    def read(self, sums: Sums) -> Float[Array, "variants values"]:
        return sums.rewards[:, 0] / sums.weight


class Occupancy(Histogram):
    """The same for the cells of a model, with which the walkers are to be compared.

    If `index` gives `~cell`, the burst is refused: it counts for no cell, and the walker stays
    where it was. One that comes to the last cell starts again, from one of any `starts`.

    Attributes:
        wanted: Walkers are shared out for these sums of the cells' relative errors.
    """

    wanted: Float[Array, "size sums"]
    starts: Shaped[Array, "starts *shape"] | None

    def draw_starts(self, n: int, uniform: Float[Array, " 2"]) -> tuple[Array, Array] | None:
        """Walkers that are side by side take starts that are far apart, by the golden ratio."""
        if self.starts is None:
            return None
        places = (uniform[0] + 0.618034 * jnp.arange(n)) % 1
        return self.starts[(places * len(self.starts)).astype(int)], jnp.zeros(n, jnp.int32)


class Watched(Question):
    """A question about regions, which are looked for along each burst. Its last reward is time.

    Attributes:
        region: Gives the number of the first region that holds a state, or -1.
    """

    region: eqx.AbstractVar[Closed]

    @abc.abstractmethod
    def first_marks(self, y: Shaped[Array, "n *shape"]) -> Int[Array, " n"]: ...

    @abc.abstractmethod
    def on_entering(self, mark: Int[Array, ""], region: Int[Array, ""]) -> Notes:
        """The new mark, and all rewards but time."""

    def note(self, notes: Notes, y: Array, time: Array, looks: Array | bool = True) -> Notes:
        mark, rewards = notes
        next_mark, events = self.on_entering(mark, jnp.where(looks, self.region(y), -1))
        earned = jnp.append(events.astype(rewards.dtype), jnp.where(mark == RESTARTING, 0, time))
        return next_mark.astype(mark.dtype), rewards + earned.astype(rewards.dtype)

    def is_unseen(self, sums: Sums) -> Bool[Array, " 1"]:
        return sums.magnitude[:1] == 0


class Restarted(Watched):
    """Walkers that enter a region start again, from one of the `starts` that lie in none.

    Attributes:
        starts: Equally many true states for each of the user's starts.
        inside: For each of those, the region that it lies in, or -1.
    """

    starts: eqx.AbstractVar[Shaped[Array, "starts stand_ins *shape"]]
    inside: eqx.AbstractVar[Int[Array, " starts"]]

    def first_marks(self, y: Shaped[Array, "n *shape"]) -> Int[Array, " n"]:
        is_restarting = (jax.vmap(self.region)(y) >= 0) | (jnp.arange(len(y)) % 16 == 0)
        return jnp.where(is_restarting, RESTARTING, 0).astype(jnp.int32)

    def draw_starts(self, n: int, uniform: Float[Array, " 2"]) -> tuple[Array, Int[Array, " n"]]:
        """Walkers that are side by side take the starts in turn."""
        n_outside = jnp.maximum(jnp.sum(self.inside < 0), 1)
        n_stand_ins = self.starts.shape[1]
        turn = jnp.arange(n) + (uniform[0] * n_outside).astype(int)
        start = jnp.argsort(self.inside >= 0)[turn % n_outside].astype(jnp.int32)
        stand_in = (turn // n_outside + (uniform[1] * n_stand_ins).astype(int)) % n_stand_ins
        return self.starts[start, stand_in], start % self.n_groups


class Passage(Restarted):
    """Its value is the rate of arrivals: one over the mean time from the starts outside."""

    region: Closed
    starts: Shaped[Array, "starts stand_ins *shape"]
    inside: Int[Array, " starts"]

    @property
    def n_rewards(self) -> int:
        return 2

    @property
    def n_values(self) -> int:
        return 1

    def on_entering(self, mark: Int[Array, ""], region: Int[Array, ""]) -> Notes:
        arrives = (mark != RESTARTING) & (region >= 0)
        return jnp.where(arrives, RESTARTING, mark), arrives[None]

    def read(self, sums: Sums) -> Float[Array, "variants values"]:
        arrivals, time = _kept_positive(sums.rewards[:, 0], sums.expected).T
        return jnp.where((self.inside < 0).any(), arrivals / time, 1)[:, None]


class Committor(Restarted):
    """For each start, the probability to enter the second region before the first."""

    region: Closed
    starts: Shaped[Array, "starts stand_ins *shape"]
    inside: Int[Array, " starts"]

    @property
    def n_rewards(self) -> int:
        return 3

    @property
    def n_values(self) -> int:
        return self.n_groups

    @property
    def n_groups(self) -> int:
        return len(self.starts)

    def on_entering(self, mark: Int[Array, ""], region: Int[Array, ""]) -> Notes:
        arrives = (mark != RESTARTING) & (region >= 0)
        return jnp.where(arrives, RESTARTING, mark), jnp.stack([arrives, arrives & (region == 1)])

    def read(self, sums: Sums) -> Float[Array, "variants values"]:
        """Each path earns `hit - q arrival` once, where `q` is the mean over all starts."""
        arrivals, hits, _ = jnp.moveaxis(sums.rewards, -1, 0)
        q = hits.sum(1, keepdims=True) / arrivals.sum(1, keepdims=True)
        own = q + (hits - q * arrivals) / jnp.where(sums.entered > 0, sums.entered, 1)
        return jnp.where(self.inside < 0, own, self.inside)

    def scales(self, values: Float[Array, " values"], sums: Sums) -> Float[Array, " values"]:
        """Of many probabilities, a small one is not wanted more closely than the largest allows."""
        return jnp.maximum(abs(values), NEAR_ZERO * abs(values).max())

    def is_unseen(self, sums: Sums) -> Bool[Array, " values"]:
        return (self.inside < 0) & ((sums.entered == 0) | (sums.magnitude[1] == 0))


class Transitions(Watched):
    """Their rate from the first region to the second, and with three regions their share by way of
    the third.

    A walker's mark is the region that it visited last, where the third counts only after the first.
    """

    region: Closed
    n_regions: int = eqx.field(static=True)

    @property
    def n_rewards(self) -> int:
        return self.n_regions

    @property
    def n_values(self) -> int:
        return self.n_regions - 1

    def first_marks(self, y: Shaped[Array, "n *shape"]) -> Int[Array, " n"]:
        any_mark = jnp.arange(len(y)) % 2
        return jax.vmap(self.on_entering)(any_mark, jax.vmap(self.region)(y))[0].astype(jnp.int32)

    def on_entering(self, mark: Int[Array, ""], region: Int[Array, ""]) -> Notes:
        source, target, via = range(3)
        switches = (mark != target) & (region == target)
        counts = (region == source) | (region == target) | ((region == via) & (mark == source))
        events = jnp.stack([switches, switches & (mark == via)])
        return jnp.where(counts, region, mark), events[: self.n_regions - 1]

    def read(self, sums: Sums) -> Float[Array, "variants values"]:
        switches, *by_way, time = _kept_positive(sums.rewards[:, 0], sums.expected).T
        return jnp.stack([switches / time, *(a / switches for a in by_way)], 1)

    def scales(self, values: Float[Array, " values"], sums: Sums) -> Float[Array, " values"]:
        return abs(values).at[1:].max(NEAR_ZERO)


def n_followed(n_modes: int) -> int:
    """Bins may rank modes wrongly and mix them, so more are followed than are wanted."""
    return n_modes and 2 * n_modes + 3


def _unmixed(
    before: Complex[Array, "lags modes modes"],
    change: Complex[Array, "lags modes modes"],
    is_left: Bool[Array, "lags modes"],
) -> Complex[Array, "lags modes"]:
    """The eigenvalues `mu` of `change v = mu before v`, where both are nearly diagonal.

    Each other mode `j` moves that of mode `i` as it would if the two were alone:

        mu = mu_i + (sqrt(gap**2 + 4 c) - gap) / 2,      gap = mu_i - mu_j,
        c = (change - mu_i before)[i, j] (change - mu_i before)[j, i] / (before[i, i] before[j, j]).

    An eigenvalue solver would round a rate of 1e-12 away beside one of 0.1.
    """
    sizes = jnp.where(is_left, jnp.diagonal(before, 0, 1, 2), 1)
    own = (jnp.diagonal(change, 0, 1, 2) / sizes)[..., None]
    gap = own - own.mT
    is_apart = is_left[..., None] & is_left[:, None] & (abs(gap) > _ALIKE * abs(own))
    gap = jnp.where(is_apart, gap, 1)
    there, back = ((a - own * b) / gap for a, b in [(change, before), (change.mT, before.mT)])
    coupling = jnp.where(is_apart, there * back / (sizes[..., None] * sizes[:, None]), 0)
    return own[..., 0] + jnp.sum(2 * gap * coupling / (1 + jnp.sqrt(1 + 4 * coupling)), -1)


def scales_of(means: Float[Array, " n"], magnitudes: Float[Array, " n"]) -> Float[Array, " n"]:
    """Where signs nearly cancel, the mean of the absolute value stands in."""
    return jnp.where(abs(means) < NEAR_ZERO * magnitudes, magnitudes, abs(means))


def _kept_positive(rewards: Array, expected: Array) -> Array:
    """Over a few bursts, the control variate's noise can exceed a count. Derivatives stay whole."""
    floor = jnp.where(rewards < NEAR_ZERO * expected, NEAR_ZERO * expected, rewards)
    return lax.stop_gradient(floor) + (rewards - lax.stop_gradient(rewards))
