"""A block of generations. In each, walkers are resampled, run one burst and are sorted into cells.

For a JAX simulator a block is one compiled loop. Replicas never meet, so they are what cores and
devices share. For a `HostSimulator`, Python drives the same parts.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, Shaped

from atlas_jax._common import noise
from atlas_jax._common.compiling import compiled
from atlas_jax._common.cores import run_each, usable_cores
from atlas_jax._common.devices import Team, in_any_process, team_jit
from atlas_jax._common.traced_functions import TracedFunction, fingerprints
from atlas_jax.bursts import checkpoint
from atlas_jax.bursts.lost import is_lost
from atlas_jax.bursts.runner import run_on_host
from atlas_jax.bursts.source import Source
from atlas_jax.ensemble.resampling import Bins, resample
from atlas_jax.geometry.frames import Frames
from atlas_jax.model.embedding import Observer, nearest_charts

#: A chart has a cell for the states within the first of these distances, in units of delta, and one
#: beyond each. So walkers that have left the net are still split as they go further.
LAYER_EDGES = (1.5, 3.0, 6.0)
N_LAYERS = len(LAYER_EDGES) + 1


class Walkers(NamedTuple):
    """One that has stopped has no weight."""

    y: Shaped[Any, "replicas n *shape"]
    cell: Int[Any, "replicas n"]
    weight: Float[Any, "replicas n"]


class Entrance(NamedTuple):
    """The states that enter in every generation, with the weight that each brings."""

    y: Shaped[Any, "states *shape"]
    cell: Int[Any, " states"]
    weight: Float[Any, " states"]


class Rules(eqx.Module):
    """What stays the same from block to block.

    Attributes:
        frames: Their centres define the cells: `N_LAYERS` for each chart in turn.
        regions: Where walkers stop.
        n_pieces: A burst is this many runs of the source's duration, with a look after each.
        confines: Whether a walker that would leave its cell stays where it was.
    """

    frames: TracedFunction[Frames]
    regions: Observer | None = None
    n_pieces: int = eqx.field(static=True, default=1)
    confines: bool = eqx.field(static=True, default=False)


class History(NamedTuple):
    """Every burst of a block.

    Attributes:
        parent: The walker of the last generation that it goes on from, or -1 if it has entered.
        cell, next_cell: Of its start and of its end.
        end: The walker's state after it.
        x: Its end in the chart of that cell, in units of delta.
        stop: The region that it entered, or -1. It ended there and then, after `n_pieces`.
        lost: Whether the simulator's result was not finite. The walker then stayed where it was.
        score: The slopes of its log-likelihood, if the source gives any.
    """

    parent: Int[Any, "generations replicas n"]
    weight: Float[Any, "generations replicas n"]
    cell: Int[Any, "generations replicas n"]
    end: Shaped[Any, "generations replicas n *shape"]
    next_cell: Int[Any, "generations replicas n"]
    x: Float[Any, "generations replicas n dim"]
    stop: Int[Any, "generations replicas n"]
    n_pieces: Int[Any, "generations replicas n"]
    lost: Bool[Any, "generations replicas n"]
    score: Float[Any, "generations replicas n numbers"]

    def survivors(self, rules: Rules) -> Walkers:
        """Of one generation, or of each."""
        xp = self.weight.__array_namespace__()
        cell = self.cell if rules.confines else self.next_cell
        return Walkers(self.end, cell, xp.where(self.stop < 0, self.weight, 0))


class Block(NamedTuple):
    """What a block starts from. Its noise depends on `age`, and on the numbers of the replicas."""

    walkers: Walkers
    replicas: Int[Any, " replicas"]
    age: Int[Any, ""]
    bins: Bins
    entrance: Entrance | None


def run_block(source: Source, rules: Rules, block: Block, length: int) -> History:
    if source.on_host:
        return _on_host(source, rules, block, length)

    store = checkpoint.active()
    if store is None or store.folder is None:
        return _on_cores(source, rules, block, length)
    name = _name(source, rules, block, length)
    kept = store.get(name)
    if not in_any_process(np.array([not kept]), source.starts)[0] and kept:
        return History(*kept)
    history = _on_cores(source, rules, block, length)
    if history.lost.mean() <= 0.5:  # or else it has failed, and a resumed run must try again
        store.put(name, list(history))
    return history


@compiled
def locate(
    frames: TracedFunction[Frames], y: Shaped[Any, "n *shape"]
) -> tuple[Int[Array, " n"], Float[Array, "n dim"]]:
    """The cell of each state, and its coordinates over delta. Those are NaN if the metric fails."""
    chart, x, gap = nearest_charts(frames, y)
    layer = sum((gap > edge).astype(jnp.int32) for edge in LAYER_EDGES)
    return N_LAYERS * chart + layer, jnp.where(jnp.isfinite(gap)[:, None], x, jnp.nan)


class _Draw(NamedTuple):
    """The walkers that are to run. A `row` beyond the old ones is one of the entrance."""

    row: Int[Any, "replicas n"]
    cell: Int[Any, "replicas n"]
    weight: Float[Any, "replicas n"]


class _Burst(NamedTuple):
    """The bursts of a generation so far, with the fields of `History`."""

    end: Shaped[Any, "walkers *shape"]
    stop: Int[Any, " walkers"]
    n_pieces: Int[Any, " walkers"]
    lost: Bool[Any, " walkers"]
    score: Float[Any, "walkers numbers"]

    @classmethod
    def begun(
        cls, walkers: Walkers, entrance: Entrance | None, row: Any, n_scores: int
    ) -> "_Burst":
        xp = walkers.y.__array_namespace__()
        n_replicas, n = row.shape
        y = walkers.y[xp.arange(n_replicas)[:, None], xp.minimum(row, n - 1)]
        if entrance is not None:
            y = _chosen(row >= n, entrance.y[xp.maximum(row - n, 0)], y)
        none = xp.zeros(row.size, np.int16)
        score = xp.zeros((row.size, n_scores), walkers.weight.dtype)
        return cls(y.reshape(-1, *y.shape[2:]), (none - 1).astype(np.int8), none, none > 0, score)

    def after(self, ends: Any, lost: Any, regions: Observer | None, score: Any = None) -> "_Burst":
        """One more piece, which counts for those that have not stopped."""
        goes_on = self.stop < 0
        end = _chosen(goes_on & ~lost, ends, self.end)
        stop = self.stop if regions is None else end.__array_namespace__().asarray(regions.at(end))
        n_pieces = self.n_pieces + goes_on.astype(np.int16)
        total = self.score
        if score is not None:
            total = _chosen(goes_on & ~lost, total + score.astype(total.dtype), total)
        return _Burst(end, stop, n_pieces, self.lost | (goes_on & lost), total)

    def recorded(self, draw: _Draw, start: Any, rules: Rules) -> History:
        xp = self.end.__array_namespace__()
        shape = draw.row.shape
        cell, x = map(xp.asarray, locate(rules.frames, self.end))
        end = _chosen(cell == draw.cell.ravel(), self.end, start) if rules.confines else self.end
        lost = self.lost | ~xp.isfinite(x).all(1)  # the metric too may fail
        rest = end, cell, x, self.stop, self.n_pieces, lost, self.score
        parent = xp.where(draw.row < shape[1], draw.row, -1)
        return History(
            parent, draw.weight, draw.cell, *(a.reshape(shape + a.shape[1:]) for a in rest)
        )


def _chosen(is_first: Any, first: Any, second: Any) -> Any:
    """For each state, one of two."""
    is_first = is_first.reshape(is_first.shape + (1,) * (second.ndim - is_first.ndim))
    return second.__array_namespace__().where(is_first, first, second)


def _keys(key: PRNGKeyArray, age: Any) -> PRNGKeyArray:
    """Of one generation: for resampling, and for the bursts."""
    return jax.random.split(jax.random.fold_in(noise.batchable(key), age))


@compiled
def _draw(block: Block, key: PRNGKeyArray) -> _Draw:
    entrance = block.entrance
    seed = noise.seed_from(_keys(key, block.age)[0])
    n = block.walkers.cell.shape[1]
    rows = jnp.arange(n, dtype=jnp.int32)

    def one(replica: Array, cell: Array, weight: Array) -> _Draw:
        uniform = noise.uniform(seed, replica, jnp.arange(n + 1), weight.dtype)
        row = rows
        if entrance is not None:
            entering, weight_each = _entering(entrance, n, uniform[n])
            row = jnp.concatenate([rows, n + entering])
            cell = jnp.concatenate([cell, entrance.cell[entering]])
            weight = jnp.concatenate([weight, weight_each])
        chosen, weight = resample(block.bins, cell, weight, uniform[:n])
        return _Draw(row[chosen], cell[chosen], weight)

    return jax.vmap(one)(block.replicas, block.walkers.cell, block.walkers.weight)


def _entering(entrance: Entrance, most: int, uniform: Array) -> tuple[Array, Array]:
    """All its states, or the `most` that are evenly spaced from a random one, and their weights."""
    size = len(entrance.cell)
    n = min(size, most)
    spaced = (np.arange(n) * size // n).astype(np.int32)
    index = ((uniform * size).astype(jnp.int32) + spaced) % size
    return index, entrance.weight[index] * (size / n)


@team_jit
def _compiled_block(
    team: Team, held: TracedFunction[Source], rules: Rules, block: Block, length: int
) -> History:
    source = held.tree

    def share(rows: tuple[Walkers, Array]) -> History:
        first_walkers, replicas = rows
        first = replicas[0] * first_walkers.cell.shape[1]

        def generation(walkers: Walkers, age: Array) -> tuple[Walkers, History]:
            draw = _draw(block._replace(walkers=walkers, replicas=replicas, age=age), source.key)
            burst_key = _keys(source.key, age)[1]

            def piece(i: Array, burst: _Burst) -> _Burst:
                key = jax.random.fold_in(burst_key, i)
                run = source.advance(key, first, burst.end, source.duration)
                lost = ~jnp.isfinite(run.ends).reshape(len(run.ends), -1).all(1)
                return burst.after(run.ends.astype(burst.end.dtype), lost, rules.regions, run.score)

            begun = _Burst.begun(walkers, block.entrance, draw.row, source.n_scores)
            burst = lax.fori_loop(0, rules.n_pieces, piece, begun)
            history = burst.recorded(draw, begun.end, rules)
            return history.survivors(rules), history

        ages = block.age + jnp.arange(length, dtype=jnp.int32)
        history = lax.scan(generation, first_walkers, ages)[1]
        return jax.tree.map(lambda a: a.swapaxes(0, 1), history)

    return team.map(share, (block.walkers, block.replicas))


def _on_cores(source: Source, rules: Rules, block: Block, length: int) -> History:
    n_threads = np.gcd(len(block.replicas), 2 ** (usable_cores(source.starts).bit_length() - 1))
    held = source.for_jit()
    jobs = []
    for own in np.split(block.replicas, n_threads):
        walkers = Walkers(*(a[own] for a in block.walkers))
        jobs.append((held, rules, block._replace(walkers=walkers, replicas=own), length))
    parts = list(run_each(_compiled_block, jobs, int(n_threads)))
    return jax.tree.map(lambda *a: np.ascontiguousarray(np.concatenate(a).swapaxes(0, 1)), *parts)


def _on_host(source: Source, rules: Rules, block: Block, length: int) -> History:
    generations = []
    for _ in range(length):
        draw = jax.tree.map(np.asarray, _draw(block, source.key))
        burst = begun = _Burst.begun(block.walkers, block.entrance, draw.row, 0)
        for i in range(rules.n_pieces):
            ends = burst.end.copy()
            goes_on = burst.stop < 0
            if goes_on.any():
                ends[goes_on] = run_on_host(source, ends[goes_on], "walkers", (int(block.age), i))
            burst = burst.after(ends, is_lost(ends, 1), rules.regions)
        history = burst.recorded(draw, begun.end, rules)
        generations.append(history)
        block = block._replace(walkers=history.survivors(rules), age=block.age + np.int32(1))
    return jax.tree.map(lambda *a: np.stack(a), *generations)


def _name(source: Source, rules: Rules, block: Block, length: int) -> str:
    """For a checkpoint. Several statistics may share one, so the regions' code counts too."""
    code = [a for a in jax.tree.leaves(fingerprints(rules.regions)) if isinstance(a, bytes)]
    bursts = source.simulator, source.key, source.duration, checkpoint.scope()
    manner = rules.n_pieces, rules.confines, source.scoring
    return checkpoint.name_for(bursts, rules.frames, code, manner, block, length)
