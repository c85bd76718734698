"""The link between states and charts. Its arrays can be large, and no step reads them."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree, Shaped

from atlas_jax._common import checks
from atlas_jax._common.arrays import length, map_in_chunks, padded
from atlas_jax._common.compiling import compiled
from atlas_jax._common.derivatives import without_derivative
from atlas_jax._common.devices import over_split_rows
from atlas_jax._common.traced_functions import TracedFunction, trace_now
from atlas_jax._common.trees import Form, OfTree
from atlas_jax.geometry.decoders import Decoder, NearestDecoder
from atlas_jax.geometry.distances import tile_rows
from atlas_jax.geometry.frames import Frames, frames_for_jit
from atlas_jax.geometry.lattices import Lattice
from atlas_jax.geometry.limits import Limits
from atlas_jax.geometry.overlaps import Overlaps
from atlas_jax.metrics import Euclidean, Periodic
from atlas_jax.model.padding import padded_frames, padded_rows
from atlas_jax.model.state import State

Observable = Callable[[Array], PyTree]

#: Fast fluctuations stay within this many times their typical size.
TAIL = 5.0

#: How far from the nearest centre, in units of delta, a state can still be encoded.
REACH = 3.0

#: A wall that bursts found may lie inside the true one by this share of their spread.
_WALL_ERROR = 0.05


class Embedding(eqx.Module):
    """The geometry that a step does not need.

    Attributes:
        overlaps: Only calibration needs them.
        pull: If the drift is affine and some direction is narrow, the part of the charts'
            `damping` that confines it. `refit` fits the rest anew.
        counts: The lattice, if the states are whole numbers. The landmarks give it anew on loading.
        form: If the user's states are pytrees. Here they are flat, but for what observables get.
    """

    frames: Frames
    decoder: Decoder
    overlaps: Overlaps | None
    limits: Limits | None = None
    pull: Float[Array, "charts dim dim"] | None = None
    counts: Lattice | None = eqx.field(static=True, default=None)
    form: Form | None = eqx.field(static=True, default=None)

    def shared_frames(self) -> TracedFunction[Frames]:
        """The frames as compiled code gets them, so that similar atlases share its programs."""
        return frames_for_jit(padded_frames(self.frames))

    def encode(self, y: Any, strict: bool = False) -> tuple[State, Float[Array, "*batch"]]:
        """Each state in the chart of the nearest centre, and its distance from that centre.

        If `strict`, one that is out of reach gets NaN coordinates.
        """
        return _encode(self.shared_frames(), y, strict)

    def warn_if_beyond_bounds(self, y: np.ndarray, chart: Int[np.ndarray, "*batch"]) -> None:
        """Of the first state that the system cannot be in. Each lies in its `chart`."""
        if self.limits is None:
            return
        lower, upper = np.asarray(self.limits.bounds)
        y = y.reshape(-1, *lower.shape)
        excess = np.maximum(lower - y, y - upper)
        if not (excess > 0).any():
            return
        spread = np.asarray(self.frames.landmarks).std(axis=1)[chart.ravel()]
        beyond = (excess > _WALL_ERROR * spread).reshape(len(y), -1).any(1)
        if beyond.any():
            state = checks.shown(y[beyond.argmax()])
            checks.warn(
                f"{beyond.sum()} of {len(y)} states lie beyond the atlas's bounds, first {state}. "
                "They decode to the bound, and a step reflects them or holds them there. Clip them."
            )

    def encode_in_blocks(self, y: np.ndarray) -> tuple[Any, Float[np.ndarray, " n"]]:
        """The same for rows on the host."""
        frames = self.shared_frames()
        return self.in_blocks(lambda y: _encode(frames, y, False), y)

    def coordinates_in_blocks(self, charts: Any, y: Any) -> Float[np.ndarray, "n dim"]:
        """Each row of `y` in a chart that need not be the nearest."""
        frames = self.shared_frames()
        return self.in_blocks(lambda rows: _coordinates(frames, *rows), (charts, y))

    def in_blocks(self, function: Callable[[Any], PyTree], rows: PyTree) -> Any:
        """`function` of rows on the host, in blocks of only two sizes, which share programs."""
        n = len(jax.tree.leaves(rows)[0])
        size = tile_rows(np.empty((0, *self.frames.shape)))
        size *= 16 if n >= 64 * size else 1
        blocks = [
            function(jax.tree.map(lambda a, i=i: padded(np.asarray(a)[i : i + size], size), rows))
            for i in range(0, n, size)
        ]
        return jax.tree.map(lambda *a: np.concatenate(a)[:n], *blocks)

    def decode(self, state: State) -> Shaped[Array, "..."]:
        frames, decoder = self._decoding()
        return _observe(Observer(frames, decoder, self.limits, None, None), state)

    def pull_back(self, observable: Observable) -> "Observer":
        frames, decoder = self._decoding()
        stored = isinstance(decoder, NearestDecoder)
        dtype = frames.landmarks.dtype if stored else frames.weights.dtype
        if self.form is not None:
            observable = OfTree(observable, self.form)
        function = trace_now(
            observable, lambda f, y: f(y), jax.ShapeDtypeStruct(frames.shape, dtype)
        )
        table = _observe_stored(function, frames.landmarks, self.limits) if stored else None
        return Observer(frames, decoder, self.limits, function, table)

    def _decoding(self) -> tuple[Frames, Decoder]:
        """Of the metric, decoding needs only any periods."""
        frames = padded_frames(self.frames, not isinstance(self.decoder, NearestDecoder))
        metric = frames.metric if isinstance(frames.metric, Periodic) else Euclidean()
        decoder = self.decoder
        if isinstance(decoder, NearestDecoder):
            decoder = padded_rows(decoder)
        else:
            decoder = dataclasses.replace(decoder, coefficients=padded_rows(decoder.coefficients))
        return dataclasses.replace(frames, metric=metric, thickness=0.0, rulers=None), decoder


class Observer(eqx.Module):
    """An observable, or else decoding itself, as a function of any batch of reduced states.

    If decoding picks among stored states, these have been observed once, in `table`, so that
    calls never touch the original space.
    """

    frames: Frames
    decoder: Decoder
    limits: Limits | None
    function: TracedFunction[Observable] | None
    table: PyTree

    def __call__(self, state: State) -> PyTree:
        decoder, frames, limits = lax.stop_gradient((self.decoder, self.frames, self.limits))
        looks_up = self.function is not None and isinstance(decoder, NearestDecoder)

        def one(state: State) -> PyTree:
            if looks_up and isinstance(decoder, NearestDecoder):
                index = decoder.nearest(frames, state.x, state.chart)
                values = jax.tree.map(lambda a: a[index], self.table)
            else:
                values = decoder(frames, state.x, state.chart)
                if limits is not None and not isinstance(decoder, NearestDecoder):
                    centre = frames.landmarks[state.chart, 0].astype(values.dtype)
                    values = limits.rounded(values, centre)
                values = values if limits is None else limits.clipped(values)
                values = values if self.function is None else self.function.tree(values)
            return jax.tree.map(lambda a: _unless_lost(a, state), values)

        cost = decoder.cost + (0 if looks_up else math.prod(frames.shape))
        return map_in_chunks(one, state, state.shape, cost)

    @property
    def shapes(self) -> PyTree:
        """Of the observable's value at one state."""
        assert self.function is not None
        return jax.tree.unflatten(self.function.result[1], self.function.result[0])

    def of(self, state: State) -> PyTree:
        """The call, compiled."""
        return _observe(self, state)

    def at(self, y: Shaped[Any, "n *shape"]) -> PyTree:
        """The observable of original states, with any angles in the range that decoding gives."""
        return _observe_original(self, y)


@compiled
def _observe(observer: Observer, state: State) -> PyTree:
    return over_split_rows(Observer.__call__, observer, state)


@compiled
def _observe_original(observer: Observer, y: Array) -> PyTree:
    function = observer.function
    frames = observer.frames
    decoder = observer.decoder
    assert function is not None

    def one(y: Array) -> PyTree:
        if not isinstance(decoder, NearestDecoder):
            y = y.astype(frames.weights.dtype)
            y = frames.metric.wrap(y, decoder.lower) if isinstance(frames.metric, Periodic) else y
        return function.tree(y)

    return map_in_chunks(one, y, y.shape[:1], y[0].size)


@compiled
def _coordinates(held: TracedFunction[Frames], charts: Array, y: Array) -> Array:
    frames = held.tree

    def one(row: tuple[Array, Array]) -> Array:
        return frames.coordinates(row[0], row[1][None])[0]

    return map_in_chunks(one, (charts, y), charts.shape, y[0].size * (1 + frames.anchors.shape[1]))


@compiled
def _observe_stored(
    function: TracedFunction[Observable], landmarks: Array, limits: Limits | None
) -> PyTree:
    stored = lax.stop_gradient(landmarks).reshape(-1, *landmarks.shape[2:])
    stored = stored if limits is None else jax.vmap(lax.stop_gradient(limits).clipped)(stored)
    return map_in_chunks(lambda y: function.tree(y), stored, stored.shape[:1], stored[0].size)


@compiled
def nearest_charts(
    frames: TracedFunction[Frames], y: Shaped[Array, "n *shape"]
) -> tuple[Int[Array, " n"], Float[Array, "n dim"], Float[Array, " n"]]:
    """The chart of each state, and in units of delta its coordinates and its distance."""
    state, distance = _nearest_chart(frames, y)
    return state.chart, state.x / frames.tree.delta, distance / frames.tree.delta


@compiled
def _encode(frames: TracedFunction[Frames], y: Array, strict: bool) -> tuple[State, Array]:
    state, distance = over_split_rows(_nearest_chart, frames, y)
    if strict:
        inside = distance <= REACH * frames.tree.delta
        state = State(jnp.where(inside[..., None], state.x, jnp.nan), state.chart)
    return state, distance


def _nearest_chart(held: TracedFunction[Frames], y: Array) -> tuple[State, Array]:
    frames = without_derivative(held.tree)
    metric = frames.metric
    centres = jax.vmap(metric.features)(frames.centres)

    def one(y: Array) -> tuple[State, Array]:
        seen = metric.features(lax.stop_gradient(y))
        chart = frames.nearest(centres, seen)
        if not frames.thickness:
            distance = frames.distance(chart, centres[chart], seen)
            return State(frames.coordinates(chart, y[None])[0], chart), distance
        # Fast fluctuations can point to the wrong centre, but its coordinates are free of them.
        for _ in range(2):
            x = frames.coordinates(chart, lax.stop_gradient(y)[None])
            gap = jax.vmap(length)(frames.coordinates(chart, frames.centres) - x)
            near = frames.distances(centres, centres[chart]) < 3 * frames.delta
            chart = jnp.argmin(jnp.where(near, gap, jnp.inf))
        state = State(frames.coordinates(chart, y[None])[0], chart.astype(jnp.int32))
        slow = length(lax.stop_gradient(state.x))
        distance = frames.distance(chart, centres[chart], seen)
        return state, jnp.maximum(slow, distance - TAIL * frames.thickness)

    cost = centres.size + (1 + frames.anchors.shape[1]) * math.prod(frames.shape)
    return map_in_chunks(one, y, y.shape[: y.ndim - len(frames.shape)], cost)


def _unless_lost(value: Array, state: State) -> Array:
    """NaN for a state that is NaN, which a comparison or a look-up would hide."""
    value = jnp.asarray(value)
    if not jnp.issubdtype(value.dtype, jnp.inexact):
        return value
    return jnp.where(jnp.isnan(state.x).any(), jnp.nan, value)
