"""A force from outside, mapped from the original space into the charts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from atlas_jax._common.arrays import map_in_chunks
from atlas_jax._common.derivatives import without_derivative
from atlas_jax._common.traced_functions import TracedFunction
from atlas_jax._common.trees import as_flat
from atlas_jax.geometry.frames import Frames
from atlas_jax.metrics.flat import FlatMetric
from atlas_jax.model.embedding import Embedding
from atlas_jax.model.state import State
from atlas_jax.model.step import Chart, Vector, split


class Push(NamedTuple):
    """The `move` that a force gives each path in one step, in the original space."""

    frames: TracedFunction[Frames]
    move: Float[Array, "*batch_and_shape"]

    def in_chart(self, chart: Chart) -> Vector:
        """By the slope of the chart's coordinates. Like its drift, that is the same all over it."""
        frames = without_derivative(self.frames.tree)

        def one(row: tuple[Array, Array]) -> Array:
            chart, move = row
            place = frames.landmarks[chart, 0].astype(move.dtype)
            if not isinstance(frames.metric.base, FlatMetric):  # a distance has no slope at zero
                place = (place + frames.landmarks[chart, 1].astype(move.dtype)) / 2
            return jax.jvp(lambda y: frames.coordinates(chart, y[None])[0], (place,), (move,))[1]

        cost = frames.weights[0].size + frames.landmarks[0].size
        return split(map_in_chunks(one, (chart, self.move), chart.shape, cost))


def force_on(embedding: Embedding, force: PyTree, state: State, dt: float) -> Push:
    frames = embedding.frames
    if not jnp.issubdtype(frames.landmarks.dtype, jnp.floating):
        raise ValueError(
            f"force is a drift, but these states are {frames.landmarks.dtype} and cannot drift. "
            "Make it a parameter of the simulator, and use aj.learn_family."
        )
    if embedding.form is not None:
        force = embedding.form.named(force, "force")
    force = jnp.asarray(as_flat(None, force, "force"), state.x.dtype)
    if frames.shape == (1,) and force.shape == state.shape:
        force = force[..., None]
    try:
        move = jnp.broadcast_to(dt * force, state.shape + frames.shape)
    except (ValueError, TypeError):
        raise ValueError(
            f"force has shape {force.shape}, but must be shaped like one state, {frames.shape}, or "
            f"like these, {state.shape + frames.shape}."
        ) from None
    return Push(embedding.shared_frames(), move)
