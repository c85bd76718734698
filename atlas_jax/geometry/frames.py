"""Chart coordinates by landmark multidimensional scaling (section 3.2 of the paper).

Both kinds of frame are linear in something measured on the state. Landmark MDS is linear in the
squared distances to some landmarks. For a flat metric it equals principal component analysis,
which is linear in the displacement from the centre and needs no distances at all.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Shaped

from atlas_jax._common.arrays import einsum
from atlas_jax.geometry.distances import distances, features_of, padded, tile_rows
from atlas_jax.metrics import FlatMetric, Metric

#: An MDS eigenvalue below this share of the largest is rounding error in float32.
_RANK_TOLERANCE = 1e-6


class Frames(eqx.Module):
    """The maps from states to chart coordinates (the paper's Phi_k).

    Attributes:
        metric: The distance between states.
        landmarks: The stored states (A_k). `landmarks[k, 0]` is the centre of chart `k`.
        anchors: The landmarks that each chart measures distances to, as indices into the
            flattened first two axes. A flat metric has none.
        weights: From the measurement to the coordinates.
        delta: The spacing of the net, which is the unit of the measurement.
    """

    metric: Metric
    landmarks: Shaped[Array, "charts landmarks *shape"]
    anchors: Int[Array, "charts anchors"]
    weights: Float[Array, "charts dim measured"]
    delta: float = eqx.field(static=True)

    @property
    def centres(self) -> Shaped[Array, "charts *shape"]:
        return self.landmarks[:, 0]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one state."""
        return self.landmarks.shape[2:]

    def stored(self, index: Int[Array, "*batch"]) -> Shaped[Array, "..."]:
        return self.landmarks.reshape(-1, *self.shape)[index]

    def coordinates(
        self, chart: Int[Array, ""], y: Shaped[Array, "n *shape"]
    ) -> Float[Array, "n dim"]:
        """Some states in the coordinates of one chart."""
        metric, dtype = self.metric.base, self.weights.dtype
        features = jax.vmap(self.metric.features)
        points, centre = features(y), features(self.landmarks[chart, :1])
        if isinstance(metric, FlatMetric):
            change = metric.difference(centre.astype(dtype), points.astype(dtype))
            measured = change.reshape(len(y), -1) * (metric.scale / self.delta)
        else:
            anchors = features(self.stored(self.anchors[chart]))

            def squared(point: Array) -> Array:
                found = jax.vmap(metric.distance, (None, 0))(point, anchors)
                return (found.astype(dtype) / self.delta) ** 2

            measured = jax.vmap(squared)(points) - squared(centre[0])[None]
        return self.delta * einsum("dm,nm->nd", self.weights[chart], measured)


def fit_frames(
    metric: Metric,
    landmarks: Shaped[np.ndarray, "charts landmarks *shape"],
    patches: list[Int[np.ndarray, " n"]],
    delta: float,
    dim: int,
    dtype: np.dtype,
) -> Frames:
    """Scale each chart's patch, the landmarks of all its neighbours (L_k), into `dim` axes."""
    base, stride = metric.base, landmarks.shape[1]
    features = features_of(metric, landmarks.reshape(-1, *landmarks.shape[2:]))
    # As the paper suggests, bursts are measured against a sample of the patch only.
    n_anchors = 0 if isinstance(base, FlatMetric) else 16 * (dim + 1)
    anchors, weights = [], []
    for k, patch in enumerate(patches):
        chosen = patch[np.linspace(0, len(patch) - 1, n_anchors).round().astype(int)]
        if isinstance(base, FlatMetric):
            change = base.difference(
                features[k * stride].astype(float), features[patch].astype(float)
            )
            spectrum, weight = _principal_axes(change.reshape(len(patch), -1), dim)
        else:
            spectrum, weight = _scaling(
                distances(base, features[chosen], features[chosen]) / delta, dim
            )
        if (rank := int(np.sum(spectrum > _RANK_TOLERANCE * spectrum[0]))) < dim:
            raise ValueError(
                f"dim={dim}, but the states around chart {k} span only {rank} "
                "dimensions. Lower dim, or check that the noise reaches every direction."
            )
        anchors.append(chosen)
        weights.append(weight)
    return Frames(
        metric,
        jnp.asarray(landmarks),
        jnp.asarray(np.stack(anchors), jnp.int32),
        jnp.asarray(np.stack(weights), dtype),
        delta,
    )


def _principal_axes(points: np.ndarray, dim: int) -> tuple[np.ndarray, np.ndarray]:
    _, singular, axes = np.linalg.svd(points - points.mean(0), full_matrices=False)
    return singular**2, axes[:dim]


def _scaling(distance: np.ndarray, dim: int) -> tuple[np.ndarray, np.ndarray]:
    """Classical MDS: its spectrum, and the map from squared distances to coordinates."""
    squared = distance.astype(float) ** 2
    squared = (squared + squared.T) / 2
    gram = -0.5 * (squared - squared.mean(0) - squared.mean(1)[:, None] + squared.mean())
    values, vectors = np.linalg.eigh(gram)
    values, vectors = values[::-1], vectors[:, ::-1]
    lengths = np.sqrt(np.maximum(values[:dim], np.finfo(float).tiny))
    return values, -0.5 * (vectors[:, :dim] / lengths).T


def locate(frames: Frames, chart: int, index: Int[np.ndarray, " n"]) -> Float[np.ndarray, "n dim"]:
    """Some landmarks in the coordinates of one chart."""
    size = min(1024, tile_rows(np.empty((0, *frames.shape))))
    tiles = [
        _locate(frames, np.int32(chart), padded(index[i : i + size], size).astype(np.int32))
        for i in range(0, len(index), size)
    ]
    return np.concatenate(tiles)[: len(index)].astype(float)


@eqx.filter_jit
def _locate(frames: Frames, chart: np.int32, index: np.ndarray) -> Array:
    return frames.coordinates(jnp.asarray(chart), frames.stored(jnp.asarray(index)))
