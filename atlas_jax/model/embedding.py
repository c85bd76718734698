"""The link between states and charts. Its arrays can be large, and no step reads them."""

import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PyTree, Shaped

from atlas_jax._common.arrays import length, map_in_chunks
from atlas_jax._common.devices import over_split_rows
from atlas_jax.geometry.decoders import Decoder, NearestDecoder
from atlas_jax.geometry.frames import Frames
from atlas_jax.geometry.overlaps import Overlaps
from atlas_jax.model.state import State

Observable = Callable[[Array], PyTree]

#: Fast fluctuations stay within this many times their typical size.
_TAIL = 5.0


class Embedding(eqx.Module):
    frames: Frames
    decoder: Decoder
    overlaps: Overlaps | None  # only calibration needs them

    @eqx.filter_jit
    def encode(self, y: Shaped[Array, "..."]) -> tuple[State, Float[Array, "*batch"]]:
        """Each state in the chart of the nearest centre, and its distance from that centre."""
        return over_split_rows(Embedding._encode, self, y)

    def _encode(self, y: Shaped[Array, "..."]) -> tuple[State, Float[Array, "*batch"]]:
        frames = lax.stop_gradient(self.frames)
        metric = frames.metric
        centres = jax.vmap(metric.features)(frames.centres)

        def one(y: Array) -> tuple[State, Array]:
            features = metric.features(lax.stop_gradient(y))
            distance = jax.vmap(metric.base.distance, (0, None))(centres, features)
            chart = jnp.argmin(distance).astype(jnp.int32)
            if not frames.thickness:
                return State(frames.coordinates(chart, y[None])[0], chart), distance[chart]
            # Fast fluctuations can point to the wrong centre, but its coordinates are free of them.
            for _ in range(2):
                apart = jax.vmap(metric.base.distance, (0, None))(centres, centres[chart])
                x = frames.coordinates(chart, lax.stop_gradient(y)[None])
                gap = jax.vmap(length)(frames.coordinates(chart, frames.centres) - x)
                chart = jnp.argmin(jnp.where(apart < 3 * frames.delta, gap, jnp.inf))
            state = State(frames.coordinates(chart, y[None])[0], chart.astype(jnp.int32))
            slow = length(lax.stop_gradient(state.x))
            return state, jnp.maximum(slow, distance[chart] - _TAIL * frames.thickness)

        cost = centres.size + (1 + frames.anchors.shape[1]) * math.prod(frames.shape)
        return map_in_chunks(one, y, y.shape[: y.ndim - len(frames.shape)], cost)

    @eqx.filter_jit
    def decode(self, state: State) -> Shaped[Array, "..."]:
        return over_split_rows(lambda own, state: own._each(lambda y: y, state), self, state)

    def pull_back(self, observable: Observable) -> Callable[[State], PyTree]:
        """`observable` as a function of any batch of reduced states.

        If decoding picks among stored states, these are observed once, here, so that later
        calls never touch the original space.
        """
        decoder, frames = lax.stop_gradient((self.decoder, self.frames))
        if not isinstance(decoder, NearestDecoder):
            return lambda state: self._each(observable, state)
        stored = frames.landmarks.reshape(-1, *frames.shape)
        table = map_in_chunks(observable, stored, stored.shape[:1], stored[0].size)

        def look_up(state: State) -> PyTree:
            index = decoder.nearest(frames, state.x, state.chart)
            return jax.tree.map(lambda a: _unless_lost(a[index], state), table)

        return lambda state: map_in_chunks(look_up, state, state.shape, decoder.cost)

    def _each(self, observable: Observable, state: State) -> PyTree:
        decoder, frames = lax.stop_gradient((self.decoder, self.frames))

        def one(state: State) -> PyTree:
            values = observable(decoder(frames, state.x, state.chart))
            return jax.tree.map(lambda a: _unless_lost(a, state), values)

        return map_in_chunks(one, state, state.shape, decoder.cost + math.prod(frames.shape))


def _unless_lost(value: Array, state: State) -> Array:
    """NaN for a state that is NaN, which a comparison or a look-up would hide."""
    value = jnp.asarray(value)
    if not jnp.issubdtype(value.dtype, jnp.inexact):
        return value
    return jnp.where(jnp.isnan(state.x).any(), jnp.nan, value)
