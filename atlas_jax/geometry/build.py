"""From a net and its landmarks to all the geometry of an atlas."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from atlas_jax._common.progress import progress_bar
from atlas_jax.geometry.charts import Charts, fit_charts
from atlas_jax.geometry.decoders import Decoder, fit_decoder
from atlas_jax.geometry.distances import padded, tile_rows
from atlas_jax.geometry.frames import Frames, fit_frames
from atlas_jax.metrics import Metric


def build_geometry(
    metric: Metric,
    points: Shaped[np.ndarray, "n *shape"],
    landmarks: Shaped[np.ndarray, "charts landmarks *shape"],
    graph: list[Int[np.ndarray, " n"]],
    delta: float,
    dim: int,
    dtype: np.dtype,
    progress: bool | None,
) -> tuple[Charts, Frames, Decoder]:
    stride = landmarks.shape[1]
    patches = [(own[:, None] * stride + np.arange(stride)).ravel() for own in graph]
    frames = fit_frames(metric, landmarks, patches, delta, dim, dtype)
    positions = [
        locate(frames, k, patches[k]) for k in progress_bar(range(len(graph)), "charts", progress)
    ]
    charts = fit_charts(graph, [x.reshape(-1, stride, dim) for x in positions], dtype)
    return charts, frames, fit_decoder(frames, patches, positions, points)


def locate(frames: Frames, chart: int, index: Int[np.ndarray, " n"]) -> Float[np.ndarray, "n dim"]:
    """Some landmarks in the coordinates of one chart."""
    size = min(512, tile_rows(np.empty((0, *frames.shape))))
    tiles = [
        _locate(frames, np.int32(chart), padded(index[i : i + size], size).astype(np.int32))
        for i in range(0, len(index), size)
    ]
    return np.concatenate(tiles)[: len(index)].astype(float)


@eqx.filter_jit
def _locate(frames: Frames, chart: np.int32, index: np.ndarray) -> Array:
    return frames.coordinates(jnp.asarray(chart), frames.stored(jnp.asarray(index)))
