"""Fresh bursts for one weighing: where they go, their sums, and what these say.

Each path is drawn by importance from a chart's cloud or from a start, and counts with the inverse
of its chance. So the paths of all rounds make one mean, however each round was placed.

The first-order change leaves the product of the errors in the two vectors. The same bursts measure
that too, as the left residual times the resolved right one. It is added, and half of it is counted
as error. The two factors come from different groups, or their common noise would bias it.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy import sparse

from atlas_jax._common import noise
from atlas_jax._common.arrays import CHUNK_ELEMENTS
from atlas_jax._common.progress import progress_bar
from atlas_jax.bursts.source import Source
from atlas_jax.model.state import State
from atlas_jax.statistics.correction.legs import Legs, Stage
from atlas_jax.statistics.correction.origins import is_whole
from atlas_jax.statistics.correction.weighing import Outputs, Weighing

_GROUPS = 8

#: The shares of the paths that go by the laws alone and evenly, in case the model misleads.
_BY_LAW, _EVENLY = 0.07, 0.03

#: The model's guess at a chart's variance counts as much as this many paths.
_PRIOR = 100

#: A cloud's points first move for this share of a step. More would blur where bursts are placed.
_SMOOTHING = 0.2

#: A path that leaves the atlas is taken to stay out for this many bursts.
_AWAY = 3.0


class Reading(NamedTuple):
    """What the bursts say. The fields after `scale` are sizes of errors.

    Attributes:
        scale: What an error is relative to.
        noise: Of the bursts.
        curvature: The second-order change, with its noise.
        memory: By how much later bursts of a path differ from earlier ones, with its noise.
        outside: What rests on bursts that left the atlas.
    """

    value: Outputs
    scale: Outputs
    noise: Outputs
    curvature: tuple[Outputs, Outputs]
    memory: tuple[Outputs, Outputs]
    outside: Outputs

    @property
    def leftover(self) -> Outputs:
        """What more bursts would not remove."""
        halves = (surely(pair, 1) / 2 for pair in (self.curvature, self.memory))
        return np.sqrt(sum(a**2 for a in (*halves, self.outside)))

    @property
    def error(self) -> Outputs:
        return np.hypot(self.noise, self.leftover)


def surely(measured: tuple[Outputs, Outputs], n_errors: float) -> Outputs:
    """How much of a size is beyond some of its standard errors."""
    return np.maximum(abs(measured[0]) - n_errors * measured[1], 0)


def settling_for(weighing: Weighing) -> int:
    """The bursts that a path runs before it is measured, unless these turn out to be too few."""
    atlas = weighing.space.atlas
    return 0 if is_whole(atlas) else max(1, int(np.ceil(atlas.recipe.relax / atlas.t0 - 1e-6)))


class Trial:
    """A path runs `n_settling` bursts, and then twice as many that are measured, or else one.

    Attributes:
        n_legs: The bursts of one path.
        n_paths, n_lost: So far. The second counts bursts.
        pace: How far the simulator's bursts go, squared, over those that the atlas was made from.
    """

    def __init__(self, weighing: Weighing, source: Source, n_settling: int) -> None:
        self.weighing, self.legs = weighing, Legs(weighing.origins, source, weighing.regions)
        self.seed, space = np.asarray(noise.seed_from(source.key)).tolist(), weighing.space
        # The weight of each leg in the mean, and in the difference of the later from the earlier.
        weights = np.array([[0, 0.5, 0.5], [0, -1, 1]]) / max(n_settling, 1)
        self.weights = np.repeat(weights, n_settling, 1) if n_settling else np.eye(2, 1)
        self.n_legs, self.n_paths, self.n_lost, self.n_batches = self.weights.shape[1], 0, 0, 0

        sizes = space.sizes(weighing.left)
        spreads = space.spreads(weighing.right, round(self.n_legs * space.n_steps))
        self.source: Any = 0
        if (starts := weighing.starts) is not None:
            self.source = (space.functions(starts).T @ weighing.entrance).toarray()
            sizes = np.r_[sizes, weighing.entrance.toarray()]
            spreads = np.r_[spreads, spreads[starts.chart]]
        self.guess = abs(weighing.effects(sizes, spreads)) ** 2
        self.by_law = _shares(_shares(sizes).sum(1))

        n_outputs, dtype = self.guess.shape[1], weighing.left.dtype
        (n, n_laws), n_functions = weighing.left.shape, weighing.right.shape[1]
        self.first = np.zeros((_GROUPS, n_laws, n_functions), dtype)
        self.columns, self.rows = (np.zeros((_GROUPS, n, k), dtype) for k in (n_laws, n_functions))
        self.counts, self.squares = np.zeros(len(sizes)), np.zeros(self.guess.shape)
        self.powers, self.gaps = np.zeros((3, n_outputs)), np.zeros((2, n_outputs))
        self.outside, self.typical, self.pace = np.zeros(n_outputs), np.zeros(n_functions), 1.0

    def rounded(self, n_paths: float) -> int:
        """Down to whole calls of the simulator, so that no new size is compiled, and to groups."""
        unit = int(np.lcm(_GROUPS, self.legs.source.paths_at_once()))
        unit = unit if n_paths >= unit and not self.legs.source.on_host else _GROUPS
        return int(n_paths // unit) * unit

    def run(self, n_paths: int, progress: bool | None = None) -> Reading:
        """One round, placed by what is known so far. `n_paths` must be `rounded`."""
        chances, width = self.chances(), max(self.legs.source.entries, *self.first.shape[1:])
        size = self.rounded(np.clip(2 * CHUNK_ELEMENTS // width, 64, 2**18))
        for done in progress_bar(range(0, n_paths, size), "fresh bursts", progress):
            random = np.random.default_rng([*self.seed, self.n_batches])
            n = min(size, n_paths - done) // _GROUPS
            drawn = (np.arange(n) + random.random((_GROUPS, 1))).ravel() * ((1 - 1e-12) / n)
            places = np.searchsorted(np.cumsum(chances), drawn, "right")
            self._add(places, 1 / chances[places], random)
        return self.reading()

    def chances(self) -> Float[np.ndarray, " places"]:
        """For each chart and then each start: as the root mean square of its paths' effects."""
        if self.n_paths == 0:
            scale = self.weighing.scales(self.weighing.read(0 * self.first[0]), self.typical)
            need = np.isfinite(scale) * _shares(np.sqrt(self.guess)).sum(0)
            best = np.sqrt(_shares(np.sqrt(self.guess)) ** 2 @ need)
        else:
            # Each output counts by how far it is from its aim.
            now = self.reading()
            need = np.nan_to_num((_ratio(now.noise, now.scale) * _ratio(1, now.scale)) ** 2)
            guess, seen = self.guess @ need, np.nan_to_num(self.squares) @ need
            tried = self.counts > 0
            real = np.sqrt(seen[tried] / self.counts[tried]).sum()
            guess *= _ratio(real, np.sqrt(guess[tried]).sum()) ** 2
            # Rare large effects make a measured variance too small more often than too large.
            best = np.sqrt((seen + _PRIOR * guess) / (self.counts + _PRIOR) + guess / 8)
        parts = (1 - _BY_LAW - _EVENLY, best), (_BY_LAW, self.by_law), (_EVENLY, self.by_law > 0)
        return _shares(np.sum([share * _shares(part) for share, part in parts], 0))

    def _add(self, places: Int[np.ndarray, " n"], weight: np.ndarray, random: Any) -> None:
        weighing, space, n = self.weighing, self.weighing.space, len(places)
        stage, left, densities, is_start = self._begin(places, random)
        left, decay = left * weight[:, None], np.exp(-weighing.rates)
        # A start stands for the bursts that the paths from the clouds have left behind them.
        later = np.cumsum(self.weights[:, ::-1], 1)[:, ::-1]
        alive, before = stage.stop < 0, space.functions(stage.state)
        effects, residuals = np.zeros((2, n, self.guess.shape[1])), 0
        for leg in range(self.n_legs):
            begun, stage = stage, self.legs.after(stage, self.n_batches * self.n_legs + leg, random)
            if self.n_paths == leg == 0:
                self.pace = self._pace(begun, stage)
            self.n_lost += int(stage.lost.sum())
            alive, after = alive & ~stage.lost, space.functions(stage.state)
            going = alive & (stage.stop < 0)
            share, sign = (
                np.where(is_start, later[:, leg, None], self.weights[:, leg, None]) * alive
            )
            if share.any():
                reward = weighing.reward(stage)
                residual = going[:, None] * (after @ weighing.right) + reward
                residual -= decay * (before @ weighing.right)
                now = left * np.exp(weighing.rates * (leg + _SMOOTHING / space.n_steps))
                found, now = weighing.effects(now, residual), now * share[:, None]
                effects += found * np.stack([share, sign])[..., None]
                residuals = residuals + (share * weight)[:, None] * residual
                self.first += _grouped(now).mT @ _grouped(residual)
                self.columns += _sums(after, going[:, None] * now) - _sums(before, now) * decay
                self.outside += (share * (stage.far & going)) @ abs(found)
                self.typical += now[:, 0].real @ np.broadcast_to(
                    weighing.magnitude(reward), residual.shape
                )
            alive, before = going, after

        self.rows += _sums(densities, np.where(is_start[:, None], 0, residuals + 0 * self.typical))
        squared = effects[0] ** 2
        self.powers += [effects[0].sum(0), squared.sum(0), np.einsum("no,no->o", squared, squared)]
        self.gaps += [effects[1].sum(0), np.einsum("no,no->o", effects[1], effects[1])]
        by_place = sparse.csr_array((weight**-2, places, np.arange(n + 1)), (n, len(self.counts)))
        self.squares += by_place.T @ squared
        self.counts += np.bincount(places, minlength=len(self.counts))
        self.n_paths, self.n_batches = self.n_paths + n, self.n_batches + 1

    def _begin(self, places: np.ndarray, random: Any) -> tuple[Stage, Any, Any, np.ndarray]:
        """The paths, the laws' values for each, the basis of those, and which are at starts."""
        weighing, space, origins = self.weighing, self.weighing.space, self.weighing.origins
        n_charts, n_points = space.points.shape[:2]
        is_start, chart = places >= n_charts, np.minimum(places, n_charts - 1).astype(np.int32)
        x = space.points[chart, random.integers(n_points, size=len(chart))]
        densities = space.densities(state := State(x, chart))  # type: ignore[arg-type]
        left = densities @ weighing.left
        if weighing.starts is not None:
            which = places[is_start] - n_charts
            x[is_start], chart[is_start] = weighing.starts.x[which], weighing.starts.chart[which]
            left[is_start] = weighing.entrance[which].toarray()
        state = origins.moved(state, _SMOOTHING * ~is_start, random)
        return self.legs.at(origins.lifted(state, random), known=state), left, densities, is_start

    def _pace(self, begun: Stage, stage: Stage) -> float:
        atlas, kept = self.weighing.space.atlas, (begun.stop < 0) & (stage.stop < 0)
        chart, moments = begun.state.chart, atlas.moments
        moves = (
            atlas.embedding.coordinates_in_blocks(chart, stage.y) - begun.state.x
        ) / atlas.delta
        start, change = np.asarray(moments.burst_start), np.asarray(moments.burst_change)
        squares = change[:, atlas.dim :][:, np.equal(*np.triu_indices(atlas.dim))]
        usual = abs(np.sum(squares - 2 * start * change[:, : atlas.dim], 1))
        return (
            float(_ratio(np.sum(moves[kept] ** 2), usual[chart[kept]].sum()))
            if kept.sum() > 99
            else 1.0
        )

    def reading(self) -> Reading:
        weighing, n = self.weighing, self.n_paths
        first, rows = self.first * (_GROUPS / n), self.rows * (_GROUPS / n)
        columns = self.source + self.columns * (_GROUPS / n)
        resolved = np.stack([weighing.resolve(own) for own in rows])
        pairs = (columns.mT[:, None] @ resolved[None]) * (1 - np.eye(_GROUPS))[..., None, None]

        def both_orders(kept: np.ndarray) -> np.ndarray:
            change, k = first[kept].mean(0), kept.sum()
            second = pairs[kept][:, kept].sum((0, 1)) / (k * (k - 1))
            return np.stack([weighing.read(change), weighing.read(change + second)])

        plain, value = both_orders(np.ones(_GROUPS, bool))
        without = np.stack([both_orders(kept) for kept in ~np.eye(_GROUPS, dtype=bool)], 1)
        # The paths give the first order's variance closely, and a jackknife what the rest does to
        # it. The variance's own standard error is added, for when a few paths make most of it.
        total, squares, fourth = self.powers
        variance = np.maximum(squares - total**2 / n + np.sqrt(fourth), 0) / n**2
        linear = np.stack([weighing.effects(np.eye(len(a)), a).sum(0) for a in first])
        gain = _ratio(without[1].std(0), linear.std(0) / (_GROUPS - 1))
        return Reading(
            value,
            weighing.scales(value, self.typical / n),
            np.sqrt(variance) * gain,
            (value - plain, (without[1] - without[0]).std(0) * (_GROUPS - 1) ** 0.5),
            (self.gaps[0] / n, np.sqrt(self.gaps[1]) / n),
            _AWAY * self.outside / n,
        )


def _grouped(rows: np.ndarray) -> np.ndarray:
    return rows.reshape(_GROUPS, -1, rows.shape[1])


def _sums(basis: sparse.csr_array, values: np.ndarray) -> np.ndarray:
    """`basis.T @ values` for each group."""
    n, size = basis.shape
    columns = (
        basis.indices.reshape(_GROUPS, -1) + size * np.arange(_GROUPS, dtype=np.int32)[:, None]
    )
    apart = sparse.csc_array((basis.data, columns.ravel(), basis.indptr), (_GROUPS * size, n))
    return _grouped(apart @ values)


def _ratio(a: Any, b: Any) -> Any:
    return a / np.where(b > 0, b, np.inf)


def _shares(a: np.ndarray) -> np.ndarray:
    return _ratio(a, a.sum(0))
