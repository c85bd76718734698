"""How to learn charts from a simulator, once it is known where they go."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree, Shaped

from atlas_jax._common import checks, noise
from atlas_jax._common.memory import check_fits
from atlas_jax.geometry.build import Landmarks
from atlas_jax.learning import assembly, landmarks
from atlas_jax.learning.refit import refit_from, source_of
from atlas_jax.learning.scales import choose_scales
from atlas_jax.learning.source import Source
from atlas_jax.metrics import FlatMetric, Metric
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.records import Recipe, Scales
from atlas_jax.simulators import Simulator

Points = Shaped[np.ndarray, "n *shape"]


@dataclasses.dataclass(frozen=True)
class Request:
    """The settings of `learn`, as the user gave them."""

    delta: float | None
    t0: float | None
    dim: int | None
    n_bursts: int
    dt: float | None
    method: str
    relax: float | None
    n_landmarks: int | None

    def check(self) -> None:
        """As far as the scales are known."""
        checks.one_of("method", self.method, assembly.METHODS)
        assembly.step_for(self.dt, np.inf if self.t0 is None else checks.positive("t0", self.t0))
        dim = 1 if self.dim is None else checks.count("dim", self.dim)
        checks.count("n_bursts", self.n_bursts, dim + 2, f" to give a covariance in dim {dim}")
        if self.n_landmarks is not None:
            checks.count("n_landmarks", self.n_landmarks, dim, f" to span dim {dim}")


@dataclasses.dataclass(frozen=True)
class Plan:
    """Those settings in full. With an `old` atlas they are its own, and its charts are kept."""

    simulator: Simulator
    params: PyTree
    metric: Metric
    scales: Scales
    dt: float
    recipe: Recipe
    n_landmarks: int
    dtype: np.dtype
    progress: bool | None
    old: Atlas | None = None

    @classmethod
    def new(
        cls,
        request: Request,
        simulator: Simulator,
        params: PyTree,
        metric: Metric,
        points: Points,
        key: PRNGKeyArray,
        progress: bool | None,
    ) -> "Plan":
        method, n_bursts = request.method, int(request.n_bursts)
        # Finding the slow modes takes a full pilot, however few bursts the charts will get.
        fewest = 512 if request.t0 is None or request.dim is None else 128
        scales = choose_scales(
            simulator,
            points,
            key=key,
            delta=request.delta,
            t0=request.t0,
            dim=request.dim,
            relax=0.0 if request.relax is None and method == "paper" else request.relax,
            params=params,
            metric=metric,
            n_bursts=min(max(n_bursts, fewest), 512),
        )
        if request.relax is None and method == "paper":
            scales = dataclasses.replace(
                scales, reasons=(*scales.reasons, ("relax", "as in the paper"))
            )
        dataclasses.replace(request, t0=scales.t0, dim=scales.dim).check()
        return cls(
            simulator,
            params,
            metric,
            scales,
            assembly.step_for(request.dt, scales.t0),
            Recipe(method, n_bursts, scales.relax, points.dtype.name, scales.reasons),
            int(request.n_landmarks or landmarks.default_count(scales)),
            assembly.model_dtype(points, metric, scales.delta),
            progress,
        )

    @classmethod
    def of(cls, old: Atlas, simulator: Simulator, params: PyTree, progress: bool | None) -> "Plan":
        frames = old.embedding.frames
        own = old.scales, old.dt, old.recipe, frames.landmarks.shape[1] - 1, old.drift.dtype
        return cls(simulator, params, frames.metric, *own, progress, old)

    def source(self, starts: Points, key: PRNGKeyArray, **options: Any) -> Source:
        t0, dtype = self.scales.t0, self.recipe.state_dtype
        return Source(self.simulator, self.params, jnp.asarray(starts), key, t0, dtype, **options)

    def on_manifold(self, points: Points, key: PRNGKeyArray) -> Points:
        """`points` without their fast fluctuations, as far as the metric allows means."""
        if not self.scales.thickness or not isinstance(self.metric, FlatMetric):
            return points
        source = self.source(points, key, noun="point")
        return landmarks.on_slow_manifold(source, self.metric, self.scales, self.progress)

    def learn(self, centres: Points, points: Points, key: PRNGKeyArray) -> Atlas:
        """An atlas with charts at `centres`, after any old ones. `points` shows how angles wrap."""
        landmark_key, burst_key = jax.random.split(key)
        old, scales, method = self.old, self.scales, self.recipe.method
        n_old = old.n_charts if old else 0
        centres = np.concatenate([np.asarray(old.net), centres]) if old else centres
        graph = assembly.graph_of(self.metric, centres, scales, method)
        check_fits(
            f"{len(centres):,} charts with n_landmarks={self.n_landmarks:,}",
            centres.nbytes * (self.n_landmarks + 1),
            "Raise delta, or lower n_landmarks.",
        )
        source = self.source(centres, landmark_key, first_chart=n_old)
        states = landmarks.draw(source, self.n_landmarks, self.progress)
        if old:
            states = np.concatenate([np.asarray(old.embedding.frames.landmarks), states])
        found = Landmarks(states)
        if assembly.needs_later(scales, method):
            needed = np.unique(np.concatenate(graph[n_old:]))
            found = landmarks.run_on(source, states, needed, self.progress)
        empty = assembly.empty_atlas(
            self.metric,
            found,
            graph,
            scales,
            self.dt,
            self.recipe,
            points=points,
            dtype=self.dtype,
            progress=self.progress,
            old=old,
        )
        burst_key, fit_key = jax.random.split(burst_key)
        source = source_of(empty, self.simulator, self.params, burst_key)
        return refit_from(old, empty, source, fit_key, self.progress)


def refuse_tracing(name: str, key: PRNGKeyArray, *inputs: Any) -> None:
    if checks.is_traced(key, inputs) or checks.is_staging():
        raise TypeError(
            f"{name} builds the charts on the host, so it cannot run under jit, grad or vmap. "
            "Learn once, then call aj.refit there."
        )
    noise.checked(key)
