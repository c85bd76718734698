"""The paper's two comparisons with direct simulation (section 5.1)."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from atlas_jax._common import checks, noise
from atlas_jax._common.devices import readable
from atlas_jax._common.progress import progress_bar, task
from atlas_jax._common.trees import as_flat, as_tree
from atlas_jax.bursts.flattening import on_flat_states
from atlas_jax.bursts.lost import is_lost
from atlas_jax.bursts.runner import run_once
from atlas_jax.bursts.source import Source
from atlas_jax.geometry.distances import features_of
from atlas_jax.model.atlas import Atlas, as_atlas, dynamics_of
from atlas_jax.model.dynamics import stepper_of
from atlas_jax.model.state import State
from atlas_jax.model.step import join, split
from atlas_jax.paths.simulate import simulate
from atlas_jax.simulators import Simulator
from atlas_jax.statistics.regions import Region, is_in

#: The atlas's paths are cheap, so it runs this many for each direct one.
_MORE_PATHS = 8


@dataclasses.dataclass(frozen=True)
class LawComparison:
    """The L1 distance between the two laws, between 0 and 2, and what sampling alone would give."""

    times: Float[np.ndarray, " times"]
    l1: Float[np.ndarray, "starts times"]
    noise: Float[np.ndarray, "starts times"]


@dataclasses.dataclass(frozen=True)
class TransitionTimes:
    """Entry `[i, j]` is for going from region `i` to region `j`. It is NaN if none was seen."""

    mean: Float[np.ndarray, "regions regions"]
    stderr: Float[np.ndarray, "regions regions"]
    count: Int[np.ndarray, "regions regions"]


@dataclasses.dataclass(frozen=True)
class TransitionComparison:
    """The times of the simulator's own paths (`direct`), and those of the `atlas`."""

    direct: TransitionTimes
    atlas: TransitionTimes


@task("compare_laws")
def compare_laws(
    atlas: Atlas,
    simulator: Simulator,
    starts: ArrayLike,
    *,
    key: PRNGKeyArray,
    duration: float,
    params: PyTree = None,
    n_paths: int = 2000,
    coarse_delta: float | None = None,
    progress: bool | None = None,
) -> LawComparison:
    """Compare the laws of the atlas and of the simulator at the times `t0 * 2 ** k`.

    Both are binned softly on the atlas's net, and then again on a coarser one.

    Args:
        atlas: The model.
        simulator, params, progress: As for `learn`.
        starts: States of the original space, one a row. Each is compared by itself.
        key: A JAX random key.
        duration: No time is later than this.
        n_paths: Direct paths from each start.
        coarse_delta: The spacing of the coarse net. By default it is `atlas.delta`; give one value
            for all atlases that are to be compared with each other.
    """
    starts = _flat_starts(atlas, starts)
    n_paths = checks.count("n_paths", n_paths, 2)
    n_frames = checks.count(
        "duration / t0", int(checks.positive("duration", duration) / atlas.t0 + 1e-6)
    )
    dyadic = 2 ** np.arange(n_frames.bit_length())
    bins = SoftBins(as_atlas(atlas), checks.positive("coarse_delta", coarse_delta or atlas.delta))
    l1, floor = np.zeros((2, len(starts), len(dyadic)))
    for i in progress_bar(range(len(starts)), "starts", progress):
        direct_key, atlas_key = jax.random.split(jax.random.fold_in(noise.checked(key), i))
        state = atlas.encode(starts[i])[None][np.zeros(_MORE_PATHS * n_paths, int)]
        frames = _direct_frames(
            atlas, simulator, params, np.repeat(starts[[i]], n_paths, 0), direct_key
        )
        for j, gap in enumerate(np.diff(dyadic, prepend=0).tolist()):
            y = np.asarray(next(itertools.islice(frames, gap - 1, None)))
            state = simulate(
                atlas, state, key=jax.random.fold_in(atlas_key, j), duration=gap * atlas.t0
            ).final
            halves = bins.of_points(y)
            l1[i, j] = abs(halves.mean(0) - bins.of_states(state)).sum()
            floor[i, j] = abs(halves[0] - halves[1]).sum() * (1 + 1 / _MORE_PATHS) ** 0.5 / 2
    return LawComparison(dyadic * atlas.t0, l1, floor)


@task("compare_transition_times")
def compare_transition_times(
    atlas: Atlas,
    simulator: Simulator,
    starts: ArrayLike,
    regions: Sequence[Region],
    *,
    key: PRNGKeyArray,
    duration: float,
    params: PyTree = None,
    progress: bool | None = None,
) -> TransitionComparison:
    """Compare the mean times from entering one region to entering the next.

    One direct path runs from each row of `starts`. All paths are looked at every `t0`. A
    transition that is unfinished at the end is not counted, so `duration` should hold many.
    `regions` are functions that say whether one state lies in them.
    """
    starts = _flat_starts(atlas, starts)
    n_regions = checks.count("len(regions)", len(regions), 2)
    n_frames = checks.count(
        "duration / t0", round(checks.positive("duration", duration) / atlas.t0)
    )
    direct_key, atlas_key = noise.split(key, 2)

    def label(y: Array) -> Array:
        y = as_tree(atlas.embedding.form, y)
        inside = jnp.stack([is_in(region, y) for region in regions])
        return jnp.where(inside.any(), inside.argmax(), -1).astype(jnp.int16)

    start = atlas.encode(starts)[np.tile(np.arange(len(starts)), _MORE_PATHS)]
    paths = simulate(
        atlas, start, key=atlas_key, duration=duration, save_every=atlas.t0, observable=label
    )
    frames = itertools.islice(
        _direct_frames(atlas, simulator, params, starts, direct_key), n_frames
    )
    labels = jax.jit(jax.vmap(label))  # a new function, so it sees the regions as they are now
    direct = [np.asarray(labels(jnp.asarray(starts)))]
    direct += [np.asarray(labels(y)) for y in progress_bar(frames, "direct", progress, n_frames)]
    return TransitionComparison(
        transition_times(np.stack(direct, axis=1), n_regions, atlas.t0),
        transition_times(np.asarray(readable(paths.values)), n_regions, float(paths.times[1])),
    )


def transition_times(
    labels: Int[np.ndarray, "paths frames"], n_regions: int, interval: float
) -> TransitionTimes:
    """From each frame's region, or -1 for none."""
    path, frame = np.nonzero(labels >= 0)
    region = labels[path, frame].astype(int)
    entered = (np.diff(region, prepend=-1) != 0) | (np.diff(path, prepend=-1) != 0)
    path = path[entered]
    frame = frame[entered]
    region = region[entered]
    same_path = np.diff(path) == 0
    pair = (region[:-1] * n_regions + region[1:])[same_path]
    time = interval * np.diff(frame)[same_path]
    count, total, squares = (
        np.bincount(pair, time**p, n_regions**2).reshape(n_regions, -1) for p in range(3)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = total / count
        stderr = np.sqrt(np.maximum(squares / count - mean**2, 0) / (count - 1))
    return TransitionTimes(mean, stderr, count.astype(int))


def _direct_frames(
    atlas: Atlas, simulator: Simulator, params: PyTree, starts: np.ndarray, key: PRNGKeyArray
) -> Iterator[np.ndarray]:
    """The simulator's paths after `t0`, `2 t0`, and so on."""
    y = starts.astype(atlas.flat_net.dtype)
    source = source_for(atlas, simulator, params, key)
    for frame in itertools.count():
        keyed = dataclasses.replace(source, key=jax.random.fold_in(key, frame))
        y = run_once(keyed, y, "the direct paths", False)
        lost = is_lost(y, 1)
        if lost.any():
            raise ValueError(
                f"simulator returned NaN or infinity in {lost.sum()} of {len(y)} direct paths by "
                f"time {(frame + 1) * atlas.t0:g}. Shorten its time step."
            )
        yield y


class SoftBins:
    """Laws on a coarse net, by way of the atlas's own. The last bin is for what lies outside."""

    def __init__(self, atlas: Atlas, spacing: float) -> None:
        self.atlas = atlas
        self.metric = atlas.embedding.frames.metric
        self.cells = atlas.embedding.frames.cells()
        wide = self.cells._replace(delta=spacing)
        self.coarsen = _soft_bins(wide.take(wide.cover()).distances(self.cells.features) / spacing)

    def of_points(self, y: np.ndarray) -> Float[np.ndarray, "2 bins"]:
        """For each half of `y`, so that their difference shows the noise."""
        atlas = self.atlas
        halves = (y[::2], y[1::2])
        if atlas.embedding.frames.thickness:  # distances would measure the fast variables
            encode = atlas.embedding.encode
            return np.stack([self.of_states(encode(jnp.asarray(half))[0]) for half in halves])
        found = (self.cells.distances(features_of(self.metric, half)) for half in halves)
        return np.stack([self._coarse(_soft_bins(d / atlas.delta).mean(0)) for d in found])

    def of_states(self, state: State) -> Float[np.ndarray, " bins"]:
        whole = jax.tree.map(lambda a: jnp.asarray(np.asarray(a)), readable(state))
        return self._coarse(_chart_law(self.atlas, whole))

    def _coarse(self, fine: np.ndarray) -> np.ndarray:
        return np.r_[fine[:-1] @ self.coarsen[:, :-1], fine[-1]]


def _soft_bins(distance: Float[np.ndarray, "n bins"]) -> Float[np.ndarray, "n bins+1"]:
    """Each point's share in each bin, from distances in bin spacings. The last is for outside."""
    weight = np.where(distance < 2, np.exp(-(distance**2)), 0)
    weight = np.c_[weight, ~weight.any(1)]
    return weight / weight.sum(1, keepdims=True)


def _chart_law(atlas: Atlas, state: State) -> Float[np.ndarray, " charts+1"]:
    """Reduced states binned softly on the net, by distances in their nearest chart."""
    atlas = dataclasses.replace(atlas, charts=atlas.charts.undamped())
    stepper = stepper_of(dynamics_of(atlas))
    x = split(state.x)
    x, chart = stepper.switch(x, state.chart, stepper.choose(x, state.chart))
    bins = np.asarray(atlas.charts.neighbours[chart])
    distance = np.linalg.norm(
        np.asarray(atlas.charts.centres[chart] - join(x)[:, None]) / atlas.delta, axis=2
    )
    distance[:, 1:][bins[:, 1:] == bins[:, :1]] = np.inf  # padding
    bins = np.c_[bins, np.full(len(bins), atlas.n_charts)]
    return np.bincount(bins.ravel(), _soft_bins(distance).ravel(), atlas.n_charts + 1) / len(bins)


def _flat_starts(atlas: Atlas, starts: PyTree) -> np.ndarray:
    return checks.point_cloud("starts", as_flat(as_atlas(atlas).embedding.form, starts, "starts"))


def source_for(atlas: Atlas, simulator: Simulator, params: PyTree, key: PRNGKeyArray) -> Source:
    """For bursts of `t0` from any states of the atlas's kind."""
    first = jnp.asarray(np.asarray(atlas.flat_net)[:1])
    simulator = on_flat_states(simulator, atlas.embedding.form)
    return Source(simulator, params, first, key, atlas.t0, atlas.recipe.state_dtype)
