"""For each statistic: the laws that weigh a burst, and the functions whose change is measured.

A burst from `y` to `z` has the residual `reward + right(z) - decay right(y)`, whose mean under the
model is zero. To first order the statistic changes by `left` times that, which is a small matrix.
"""

import abc
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Inexact
from scipy import linalg, sparse

from atlas_jax.model.atlas import Atlas
from atlas_jax.model.dynamics import Dynamics
from atlas_jax.model.embedding import Observer
from atlas_jax.model.state import State
from atlas_jax.statistics.correction.legs import Stage
from atlas_jax.statistics.correction.origins import Origins
from atlas_jax.statistics.correction.space import Space, Vectors
from atlas_jax.statistics.generator import rates_of, slowest, slowest_first
from atlas_jax.statistics.solution import Solution

Matrix = Inexact[np.ndarray, "laws functions"]
Outputs = Float[np.ndarray, " outputs"]

#: A value counts as near zero below this share of what it is compared with.
_NEAR_ZERO = 0.1

#: Modes that decay within this factor of a wanted one may mix with it.
_MIXING = 4.0

#: The slow modes are those of wells if the next one is this much faster. In one well without a
#: barrier the factor is two to four.
_GAP = 5.0

#: Wells are looked for among this many modes.
_MOST_WELLS = 8


class Weighing(abc.ABC):
    """The vectors of one statistic of one atlas.

    Attributes:
        left, right: The laws, for one burst of `t0` each, and the functions.
        rates: Over `t0`, each decays by `exp(-rate)`.
        starts, entrance: Where paths begin, and the weight of each start in each law.
        regions: Where they stop.
        lasting: The laws and the functions of the modes that `resolve` must leave out.
    """

    left: Vectors
    right: Vectors
    rates: Any = 0.0
    starts: State | None = None
    entrance: Any = None
    regions: Observer | None = None
    lasting: tuple[Vectors, Vectors] | None = None

    def __init__(self, atlas: Atlas, dynamics: Dynamics, found: Solution, stops: bool) -> None:
        self.space, self.origins = Space(atlas, found, stops), Origins(atlas, dynamics)

    @abc.abstractmethod
    def reward(self, stage: Stage) -> Any:
        """Of the bursts that led to `stage`, with a column for each function."""

    @abc.abstractmethod
    def read(self, change: Matrix) -> Outputs:
        """The statistic, if the mean of `left` times the residual is `change`."""

    @abc.abstractmethod
    def scales(self, values: Outputs, typical: Float[np.ndarray, " functions"]) -> Outputs:
        """What an error is relative to. `typical` is the mean of `magnitude`."""

    def effects(self, left: Any, residual: Any) -> Float[np.ndarray, "n outputs"]:
        """To first order, the change of `read` for the product of each row of the two."""
        return left * residual

    def magnitude(self, reward: Any) -> Any:
        return abs(reward)

    def shown(self, values: Outputs, errors: Outputs) -> tuple[Outputs, Outputs]:
        """The outputs as users want them."""
        return values, errors

    def resolve(self, residuals: Vectors) -> Vectors:
        """The model's guess at the change of functions that would remove these residuals."""

        def passing(vectors: Vectors) -> Vectors:
            if self.lasting is None:
                return vectors
            return vectors - self.lasting[1] @ (self.lasting[0].T @ vectors)

        # The sum over bursts is that over steps, by the trapezoid rule.
        residuals, m = passing(residuals), self.space.n_steps
        return passing(self.space.solve(residuals)) / m + residuals * (m - 1) / (2 * m)


class Means(Weighing):
    """The stationary law, and the Poisson solution of each number that `observer` gives."""

    def __init__(
        self, atlas: Atlas, dynamics: Dynamics, found: Solution, observer: Observer
    ) -> None:
        super().__init__(atlas, dynamics, found, stops=False)
        space, self.observer, random = self.space, observer, np.random.default_rng(0)
        law = space.solve(space.pin[:, None], "T")
        self.left = law / (space.one @ law)
        self.lasting = self.left, space.one[:, None]

        n_outputs = sum(a.size for a in jax.tree.leaves(observer.shapes))
        n = int(np.clip(2**20 // (atlas.n_charts * max(n_outputs, 16)), 64, 2048))
        x = space.points[:, random.integers(space.points.shape[1], size=n)].reshape(-1, atlas.dim)
        cloud = State(x, np.repeat(np.arange(atlas.n_charts, dtype=np.int32), n))  # type: ignore[arg-type]
        values = self._columns(observer.of, self.origins.moved(cloud, 1.0, random))
        level = values.reshape(atlas.n_charts, n, -1).mean(1)
        projected = space.densities(cloud).T @ (values - level[cloud.chart]) / n
        projected[:: space.size] = level
        self.offset = self.left[:, 0] @ projected
        self.right = space.solve(projected - space.one[:, None] * self.offset) / space.n_steps
        for _ in range(round((space.n_steps - 1) / 2)):  # as a burst is observed at its end
            self.right -= space.matrix @ self.right

    def reward(self, stage: Stage) -> Float[np.ndarray, "n outputs"]:
        return self._columns(self.observer.at, stage.y) - self.offset

    def read(self, change: Matrix) -> Outputs:
        return self.offset + change[0]

    def magnitude(self, reward: Any) -> Any:
        return abs(reward + self.offset)

    def scales(self, values: Outputs, typical: Outputs) -> Outputs:
        """Where signs nearly cancel, the mean of the absolute value stands in."""
        return np.where(abs(values) < _NEAR_ZERO * typical, typical, abs(values))

    def _columns(self, observe: Callable, rows: Any) -> Float[np.ndarray, "n outputs"]:
        leaves = jax.tree.leaves(self.space.atlas.embedding.in_blocks(observe, rows))
        return np.concatenate([a.reshape(len(a), -1) for a in leaves], 1, dtype=float)


class Passages(Weighing):
    """The visits of paths from `starts` until they stop, and what is still to come from a state.

    If `timed`, that is the time, for all starts together. Or else it is the chance to stop in the
    second region, for each start.
    """

    def __init__(
        self,
        atlas: Atlas,
        dynamics: Dynamics,
        found: Solution,
        regions: Observer,
        starts: State,
        timed: bool,
    ) -> None:
        super().__init__(atlas, dynamics, found, stops=True)
        space, random, n = self.space, np.random.default_rng(0), starts.chart.size
        self.regions, self.timed = regions, timed
        starts = jax.tree.map(np.asarray, starts)
        starts = State(starts.x.reshape(n, -1), starts.chart.ravel())
        self.starts = self.origins.moved(starts, 0.0, random)
        stop = atlas.embedding.in_blocks(regions.of, starts)
        owners = sparse.csr_array(np.full((n, 1), 1 / n)) if timed else sparse.eye_array(n)
        self.entrance = sparse.csr_array(sparse.diags_array((stop < 0) * 1.0) @ owners)
        self.right = space.solve((atlas.dt * space.one if timed else space.exits[:, 1])[:, None])
        self.offset = self.entrance.T @ (space.functions(self.starts) @ self.right)[:, 0]
        self.offset += 0 if timed else stop == 1

        again = np.repeat(np.arange(n), int(np.clip(2**18 // n, 1, 2**12)))
        first = self.origins.moved(self.starts[again], 1.0, random)
        going = sparse.diags_array((atlas.embedding.in_blocks(regions.of, first) < 0) * 1.0)
        entering = (space.functions(first).T @ (going @ self.entrance[again])).toarray()
        self.left = space.solve(entering * (n / len(again)), "T") / space.n_steps

    def reward(self, stage: Stage) -> Float[np.ndarray, "n 1"]:
        found = self.space.atlas.t0 * stage.elapsed if self.timed else 1.0 * (stage.stop == 1)
        return found[:, None]

    def read(self, change: Matrix) -> Outputs:
        return self.offset + change[:, 0]

    def scales(self, values: Outputs, typical: Outputs) -> Outputs:
        """Of many chances, a small one is not wanted more closely than a share of the largest."""
        return np.maximum(abs(values), _NEAR_ZERO * abs(values).max())

    def shown(self, values: Outputs, errors: Outputs) -> tuple[Outputs, Outputs]:
        return values.clip(0, np.inf if self.timed else 1), errors


class Rates(Weighing):
    """The left and right eigenvectors. The outputs are `n` decay rates, and then `n` frequencies.

    Modes of similar rates mix, so the whole matrix between them is corrected and diagonalised.
    With `wells`, the stationary weight of each well is a further output.

    Attributes:
        homes: The heaviest chart of each well.
    """

    def __init__(
        self, atlas: Atlas, dynamics: Dynamics, found: Solution, n: int, wells: bool = False
    ) -> None:
        super().__init__(atlas, dynamics, found, stops=False)
        space, self.n = self.space, n
        most = min(max(2 * n + 4, _MOST_WELLS + 1), len(space.one) - 1)
        rates, left, right = slowest(space.matrix, most)
        left[:, 0], right[:, 0], rates[0] = left[:, 0] / (space.one @ left[:, 0]), space.one, 0
        n_wells = _count_wells(rates) if wells else 1
        slow = rates.real <= max(_MIXING * rates[n].real, rates[n_wells - 1].real)
        slow[-1] &= bool(rates[-1].imag >= 0)  # its conjugate has been cut off
        rates, left, right = rates[slow], left[:, slow], right[:, slow]
        if not rates.imag.any():
            rates, left, right = rates.real, left.real, right.real
        self.rates, self.left, self.right = rates * space.n_steps, left, right
        self.lasting = left, right

        mass, levels = left[:: space.size, 0].real.clip(0), right[:: space.size, :n_wells].real
        members = _wells(mass, levels) if n_wells > 1 else np.zeros((len(mass), 0))
        self.homes = (mass[:, None] * members).argmax(0)
        self.memberships = left[:: space.size].T @ members  # as sums of modes

    def reward(self, stage: Stage) -> float:
        return 0.0

    def read(self, change: Matrix) -> Outputs:
        within = np.diag(np.expm1(-self.rates[1:])) + change[1:, 1:]
        if not np.isfinite(change).all():
            return np.full(2 * self.n + len(self.homes), np.nan)
        rates = rates_of(np.linalg.eigvals(within)) / self.space.atlas.t0
        rates = rates[slowest_first(rates)[: self.n]]
        means = np.r_[1, -np.linalg.solve(within.T, change[0, 1:])]
        return np.r_[rates.real, abs(rates.imag), (means @ self.memberships).real]

    def effects(self, left: Any, residual: Any) -> Float[np.ndarray, "n outputs"]:
        own = slice(1, self.n + 1)
        rates = left[:, own] * residual[:, own] * (-np.exp(self.rates[own]) / self.space.atlas.t0)
        means = left[:, :1] * residual[:, 1:] / -np.expm1(-self.rates[1:])
        turning = rates.imag * np.sign(self.rates[own].imag)
        return np.concatenate([rates.real, turning, (means @ self.memberships[1:]).real], 1)

    def scales(self, values: Outputs, typical: Outputs) -> Outputs:
        """No accuracy is asked of a frequency."""
        return np.where(np.arange(len(values)) // self.n == 1, np.inf, abs(values))

    def shown(self, values: Outputs, errors: Outputs) -> tuple[Outputs, Outputs]:
        rates, rest = np.split(values, [self.n])
        with np.errstate(divide="ignore", invalid="ignore"):
            times, relative = 1 / rates.clip(0), errors[: self.n] / rates.clip(0)
            # Beyond this, two errors of the rate would not be two of the time.
            slack = np.where(relative < 0.4, relative * times / (1 - relative), np.inf)
        return np.r_[times, rest], np.r_[slack, errors[self.n :]]


def _count_wells(rates: np.ndarray) -> int:
    """The most for which the slower modes do not oscillate, and a gap follows."""
    rates = rates[: _MOST_WELLS + 1]
    is_gap = (rates[2:].real > _GAP * rates[1:-1].real) & (np.cumsum(rates[1:-1].imag != 0) == 0)
    return int(np.flatnonzero(is_gap)[-1]) + 2 if is_gap.any() else 1


def _wells(mass: np.ndarray, levels: Float[np.ndarray, "charts wells"]) -> np.ndarray:
    """One where a chart is in a well. The slow modes are level in each, and span a simplex."""
    corners = linalg.qr((levels * np.sqrt(mass)[:, None]).T, mode="r", pivoting=True)[1]
    shares = np.linalg.lstsq(levels[corners[: levels.shape[1]]].T, levels.T, rcond=None)[0]
    return np.eye(levels.shape[1])[shares.argmax(0)]
