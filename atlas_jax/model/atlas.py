"""The reduced model as users hold it."""

import contextlib
import dataclasses
import html
import math
from collections.abc import Iterator
from contextvars import ContextVar
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray, PyTree, Shaped

from atlas_jax._common import checks, noise
from atlas_jax._common.compiling import compiled
from atlas_jax._common.devices import over_split_rows
from atlas_jax._common.memory import check_fits
from atlas_jax._common.progress import task
from atlas_jax._common.trees import as_flat, as_tree
from atlas_jax.bursts.source import Pool
from atlas_jax.geometry.charts import Charts
from atlas_jax.metrics import Metric
from atlas_jax.model.agreement import Correction, Errors, Sample, corrected
from atlas_jax.model.dynamics import Dynamics, stepper_for
from atlas_jax.model.embedding import REACH, Embedding
from atlas_jax.model.padding import (
    can_pad,
    capacity_for,
    padded_charts,
    padded_table,
)
from atlas_jax.model.pushes import Push, force_on
from atlas_jax.model.records import Choice, Gauge, Moments, Origin, Recipe, Remarks, Scales, Text
from atlas_jax.model.state import State
from atlas_jax.model.step import Stepper, join, split


class Atlas(eqx.Module):
    """A reduced model: charts, maps between them, and an SDE with constant coefficients in each.

    Get one from `learn` or `load`. It is a pytree of arrays, so it passes through `jax.jit`.

    Attributes:
        drift: Each chart's drift, in its own coordinates (the paper's b_k).
        diffusion: Each chart's noise matrix (sigma_k); the covariance rate is `sigma @ sigma.T`.
        charts: The neighbour graph and the switching maps.
        embedding: What `encode` and `decode` need.
        moments, recipe, text, gauge, origin: What learning saw, and its settings.
        pool: The states that each chart's bursts start from, if these are not its centre alone.
        correction: What made it agree with the simulator's walkers, if it did not already.
        errors: What it may be off by, if it was to be compared with them.
        sample: Some of their states, unless decoding is exact.
        t0: The duration of the bursts.
        dt: The duration of one step.
    """

    drift: Float[Array, "charts dim"]
    diffusion: Float[Array, "charts dim dim"]
    charts: Charts
    embedding: Embedding
    moments: Moments
    text: Text
    t0: float = eqx.field(static=True)
    dt: float = eqx.field(static=True)
    recipe: Recipe = eqx.field(static=True)
    is_smooth: bool = eqx.field(static=True, default=False)
    gauge: Gauge | None = None
    pool: Pool | None = None
    origin: Origin = eqx.field(default_factory=Origin.unknown)
    correction: Correction | None = None
    errors: Errors | None = None
    sample: Sample | None = None

    @property
    def delta(self) -> float:
        """The spacing of the net. Charts that have sizes of their own are scaled to it."""
        return self.embedding.frames.delta

    @property
    def dim(self) -> int:
        return self.drift.shape[-1]

    @property
    def n_charts(self) -> int:
        return self.drift.shape[-2]

    @property
    def net(self) -> PyTree[Shaped[Array, "charts ..."]]:
        """The centre of each chart, in the original space."""
        return as_tree(self.embedding.form, self.flat_net)

    @property
    def flat_net(self) -> Shaped[Array, "charts *shape"]:
        """`net` as one array, also if the states are pytrees."""
        return self.embedding.frames.centres

    @property
    def _stack(self) -> tuple[int, ...]:
        """The leading axes that `vmap` gave to any of its arrays."""
        return self.drift.shape[:-2] or self.diffusion.shape[:-3] or self.embedding.frames.stack

    @property
    def scales(self) -> Scales:
        """`delta`, `t0`, `dim` and `relax`, with the reasons for those that learning chose."""
        thickness = self.embedding.frames.thickness
        reasons = remarks_of(self).reasons
        return Scales(self.delta, self.t0, self.dim, self.recipe.relax, thickness, reasons)

    @property
    def metric(self) -> Metric:
        """The distance between states. A `Learned` one has its coordinates here."""
        return self.embedding.frames.metric

    @property
    def report(self) -> str:
        """What learning chose and why, and what it had to leave out."""
        remarks = remarks_of(self)
        lines = [repr(self), self.scales, *remarks.choices, *remarks.notes]
        if remarks.n_lost:
            lines.append(f"{remarks.n_lost} bursts were not finite, and are left out.")
        return "\n".join(map(str, lines))

    def __repr__(self) -> str:
        if not hasattr(self.drift, "shape"):  # the leaves have been mapped to something else
            return eqx.tree_pformat(self)
        stack = f"a stack of shape {self._stack}, each with " * bool(self._stack)
        return (
            f"Atlas({stack}{self.n_charts} charts of dim {self.dim} on states of shape "
            f"{self.embedding.frames.shape}, delta={self.delta:g}, t0={self.t0:g}, "
            f"dt={self.dt:g}, {self.recipe.method}, {self.drift.dtype}"
            f"{', smooth' * self.is_smooth})"
        )

    def _repr_html_(self) -> str:
        """A notebook shows the summary, and the whole `report` on a click."""
        summary, *details = map(html.escape, self.report.split("\n"))
        lines = "\n".join(details)
        return f"<details><summary><code>{summary}</code></summary><pre>{lines}</pre></details>"

    @task("encode")
    def encode(self, y: PyTree[ArrayLike]) -> State:
        """Place states, with any leading batch shape, in the chart of the nearest centre.

        A state that is not finite, or more than `3 delta` from every centre, is an error. Under
        `jit` or `vmap` it gets NaN coordinates instead, which every later step keeps. Outside
        them, a state beyond the atlas's bounds gets a warning.
        """
        y = as_atlas(self).as_points(y)
        state, distance = self.embedding.encode(y, strict=True)
        if checks.is_readable(distance):
            _refuse_out_of_reach(np.asarray(distance), self.delta)
        if checks.is_readable(y) and checks.is_readable(state.chart):
            self.embedding.warn_if_beyond_bounds(np.asarray(y), np.asarray(state.chart))
        return state

    @task("decode")
    def decode(self, state: State) -> PyTree[Shaped[Array, "..."]]:
        """The states in the original space.

        For a Euclidean, periodic or RMSD metric this is a quadratic map fitted in each chart.
        For any other it is the nearest stored state.
        """
        state = as_state(self, state, "state")
        landmarks = self.embedding.frames.landmarks
        size = state.chart.size * math.prod(landmarks.shape[2:]) * landmarks.dtype.itemsize
        remedy = "Decode a part at a time, or give simulate an observable."
        check_fits(f"state holds {state.chart.size:,} states, which decoded", size, remedy, state)
        return as_tree(self.embedding.form, self.embedding.decode(state))

    def step(self, state: State, key: PRNGKeyArray, force: PyTree = None) -> State:
        """One step of `dt`: choose the nearest chart, switch to it, move, and confine.

        Args:
            state: Reduced states, with any batch shape.
            key: A JAX random key.
            force: A further drift, shaped like a state, or with a batch shape too. Only its part
                along the slow directions acts, and it should change little within `t0`. A path is
                lost, and becomes NaN, if the force holds it off the net or moves it by over `delta`
                in a step. For gradients through several steps, use `atlas.smooth()`.
        """
        state = as_state(self, state, "state")
        push = None if force is None else force_on(self.embedding, force, state, self.dt)
        return _step(*stepper_for(dynamics_of(self), state), noise.seed_from(key), push)

    def smooth(self) -> "Atlas":
        """The form whose paths can be differentiated: coefficients are blended across charts.

        `jax.grad` through its `step` and through `simulate` is valid, though its noise grows with
        the horizon. It is slower and a little less accurate, and the statistics do not take it.
        """
        return dataclasses.replace(self, is_smooth=True)

    def as_points(self, y: PyTree[ArrayLike]) -> Array:
        shape = self.embedding.frames.shape
        y = as_flat(self.embedding.form, y, "y")
        y = jnp.asarray(
            y if isinstance(y, jax.Array) or checks.is_traced(y) else checks.real("y", y)
        )
        if shape == (1,) and y.shape[-1:] != (1,):
            return y[..., None]
        if y.shape[max(0, y.ndim - len(shape)) :] != shape:
            raise ValueError(f"y has shape {y.shape}, but must end in a state's shape, {shape}.")
        return y


def _refuse_out_of_reach(distances: Float[np.ndarray, "*batch"], delta: float) -> None:
    is_inside = distances <= REACH * delta
    if is_inside.all():
        return
    index = tuple(np.argwhere(~is_inside)[0].tolist())
    name = f"y{list(index) if index else ''}"
    if np.isnan(distances[index]):
        raise ValueError(f"{name} is not finite. Leave such states out.")
    raise ValueError(
        f"{name} is outside the atlas: the nearest centre is {distances[index]:.3g} away, and "
        f"delta is {delta:g}. Learn from points that cover it."
    )


def as_atlas(atlas: object, advice: str = "") -> Atlas:
    if not isinstance(atlas, Atlas):
        advice += " Call it with params to get one." * (type(atlas).__name__ == "Family")
        if type(atlas).__name__ == "Guide":
            advice += " A Guide has no model, and serves only calls that have correct=."
        if type(atlas).__name__ == "Driven":
            advice += " A schedule works only in simulate, stream, expectation and survival."
        raise TypeError(f"atlas must be an Atlas, but is {type(atlas).__name__}.{advice}")
    if atlas._stack:
        raise ValueError(
            f"atlas is a stack of shape {atlas._stack}, as vmap returns it. Use it under jax.vmap, "
            "or take one out: jax.tree.map(lambda a: a[0], atlas)."
        )
    return atlas


def with_recipe(atlas: Atlas, **changes: Any) -> Atlas:
    return dataclasses.replace(atlas, recipe=dataclasses.replace(atlas.recipe, **changes))


def with_correction(atlas: Atlas, correction: Correction | None) -> Atlas:
    """With its tables changed by that."""
    if correction is None:
        return atlas
    delta = np.asarray(atlas.delta, atlas.drift.dtype)
    drift, diffusion = corrected(correction, atlas.charts, delta, atlas.drift, atlas.diffusion)
    return dataclasses.replace(atlas, drift=drift, diffusion=diffusion)


def remarks_of(atlas: Atlas) -> Remarks:
    """A traced `refit` cannot change the text, so its `n_bursts` is put in here."""
    remarks = atlas.text.read()
    given = Choice.of("n_bursts", atlas.recipe.n_bursts, "given")
    is_stale = any(a.name == given.name and a.value != given.value for a in remarks.choices)
    return remarks._replace(choices=given.among(remarks.choices)) if is_stale else remarks


def with_remarks(atlas: Atlas, **changes: Any) -> Atlas:
    return dataclasses.replace(atlas, text=Text.of(remarks_of(atlas)._replace(**changes)))


def dynamics_of(atlas: Atlas, pad: bool = True) -> Dynamics:
    arrays = (as_atlas(atlas).drift, atlas.diffusion, atlas.charts)
    n_used = None
    if pad and can_pad(arrays):
        arrays = (
            padded_table(atlas.drift),
            padded_table(atlas.diffusion),
            padded_charts(atlas.charts),
        )
        n_used = np.int32(atlas.n_charts)
    scales: Any = [*(np.asarray(a, atlas.drift.dtype) for a in (atlas.delta, atlas.dt)), n_used]
    return Dynamics(
        *arrays,
        scales[0],
        scales[1],
        scales[2],
        atlas.origin.cover_unchecked,
        capacity_for(atlas.n_charts),
        atlas.is_smooth,
    )


@compiled
def _step(stepper: Stepper, state: State, seed: noise.Seed, push: Push | None) -> State:
    def share(shared: tuple, rows: tuple[State, Array, Array | None]) -> State:
        stepper, seed, frames = shared
        state, path, move = rows
        xi = stepper.noise(seed, 0, path)
        in_chart = None if move is None else Push(frames, move).in_chart
        x, chart = stepper(split(state.x), state.chart, xi, push=in_chart)
        return State(join(x), chart)

    frames, move = push or (None, None)
    path = jnp.arange(state.chart.size).reshape(state.shape)
    return over_split_rows(share, (stepper, seed, frames), (state, path, move))


_noted = ContextVar[list[str] | None]("noted", default=None)


@contextlib.contextmanager
def noting_states() -> Iterator[list[str]]:
    """The names of the arguments that are given reduced states inside this."""
    names = list[str]()
    token = _noted.set(names)
    try:
        yield names
    finally:
        _noted.reset(token)


def as_state(atlas: Atlas, state: State, name: str) -> State:
    """`state` checked, in the atlas's dtypes. Under jit, a chart that does not exist gives NaN."""
    as_atlas(atlas)
    if not isinstance(state, State):
        raise TypeError(f"{name} must be a State, but is {type(state).__name__}. Use atlas.encode.")
    names = _noted.get()
    if names is not None:
        names.append(name)
    x = jnp.asarray(state.x, atlas.drift.dtype)
    chart = jnp.asarray(state.chart, jnp.int32)
    if x.shape != (*chart.shape, atlas.dim):
        raise ValueError(
            f"{name}.x has shape {x.shape}, but with {name}.chart of shape {chart.shape} and "
            f"dim {atlas.dim} it must have shape {(*chart.shape, atlas.dim)}."
        )
    if not checks.is_readable(chart) or checks.is_staging():
        exists = (chart >= 0) & (chart < atlas.n_charts)
        return State(jnp.where(exists[..., None], x, jnp.nan), jnp.where(exists, chart, 0))
    named = np.asarray(chart)
    wrong = named[(named < 0) | (named >= atlas.n_charts)]
    if len(wrong):
        raise ValueError(
            f"{name} names chart {wrong[0]}, but the atlas has {atlas.n_charts} charts. "
            "Encode it with this atlas."
        )
    return State(x, chart)
