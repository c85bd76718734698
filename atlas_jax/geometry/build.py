"""From a net and its landmarks to all the geometry of an atlas."""

import numpy as np
from jaxtyping import Int, Shaped

from atlas_jax._common.progress import progress_bar
from atlas_jax.geometry.charts import Charts, fit_charts
from atlas_jax.geometry.decoders import Decoder, fit_decoder
from atlas_jax.geometry.frames import Frames, fit_frames, locate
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
