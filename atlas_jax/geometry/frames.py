"""Chart coordinates by landmark multidimensional scaling (section 3.2 of the paper).

Both kinds of frame are linear in something measured on the state. Landmark MDS is linear in the
squared distances to some landmarks. For a flat metric it equals principal component analysis,
which is linear in the displacement from the centre and needs no distances at all.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Shaped

from atlas_jax._common.arrays import einsum, length, padded
from atlas_jax._common.programs import Program
from atlas_jax._common.traced_functions import TracedFunction
from atlas_jax.geometry import spectra
from atlas_jax.geometry.cells import Cells
from atlas_jax.geometry.distances import distances, features_of, tile_rows, with_metric_for_jit
from atlas_jax.geometry.slowness import slow_projection
from atlas_jax.metrics import Euclidean, Metric, Periodic
from atlas_jax.metrics.flat import FlatMetric
from atlas_jax.metrics.kinds import may_hide

#: An MDS eigenvalue below this share of the largest is rounding error in float32.
_RANK_TOLERANCE = 1e-6

#: Sums over this few features are written out, which XLA runs three times as fast as a reduction.
_UNROLLED = 4


class Frames(eqx.Module):
    """The maps from states to chart coordinates (the paper's Phi_k).

    Attributes:
        metric: The distance between states.
        landmarks: The stored states (A_k). `landmarks[k, 0]` is the centre of chart `k`.
        anchors: The landmarks that each chart measures distances to, as indices into the
            flattened first two axes. A flat metric has none.
        weights: From the measurement to the coordinates.
        delta: The spacing of the net, which is the unit of the measurement.
        thickness: How far fast variables take a state from the manifold, if the maps remove them.
        rulers: As in `Cells`, if the charts have sizes and shapes of their own.
    """

    metric: Metric
    landmarks: Shaped[Array, "charts landmarks *shape"]
    anchors: Int[Array, "charts anchors"]
    weights: Float[Array, "charts dim measured"]
    delta: float = eqx.field(static=True)
    thickness: float = eqx.field(static=True, default=0.0)
    rulers: Float[Array, "charts axes measured"] | None = None

    @property
    def stack(self) -> tuple[int, ...]:
        """Any leading axes that `vmap` has added."""
        return self.weights.shape[:-3]

    @property
    def centres(self) -> Shaped[Array, "charts *shape"]:
        return lax.index_in_dim(self.landmarks, 0, len(self.stack) + 1, keepdims=False)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one state."""
        return self.landmarks.shape[len(self.stack) + 2 :]

    def stored(self, index: Int[Array, "*batch"]) -> Shaped[Array, "..."]:
        return self.landmarks.reshape(-1, *self.shape)[index]

    def distance(self, chart: Int[Array, ""], a: Array, b: Array) -> Float[Array, ""]:
        """Between two features, as one chart measures it."""
        metric = self.metric.base
        dtype = self.weights.dtype
        if self.rulers is None:
            return metric.distance(a, b).astype(dtype)
        assert isinstance(metric, FlatMetric)
        change = metric.measure(a.astype(dtype)[None], b.astype(dtype)[None])
        return length(jnp.sum(self.rulers[chart] * change, axis=1))

    def distances(self, centres: Array, features: Array) -> Float[Array, " charts"]:
        """From the features of every centre, each as its own chart measures it."""
        return jax.vmap(self.distance, (0, 0, None))(jnp.arange(len(centres)), centres, features)

    def nearest(self, centres: Array, features: Array) -> Int[Array, ""]:
        metric = self.metric.base
        dtype = self.weights.dtype
        if not isinstance(metric, Euclidean | Periodic) or features.size > _UNROLLED:
            return first_least(self.distances(centres, features))
        change = metric.measure(centres.astype(dtype), features.astype(dtype)[None], self.delta)
        parts = list(change.T)
        if self.rulers is not None:
            rows = self.rulers.transpose(1, 2, 0)
            parts = [sum(a * b for a, b in zip(row, parts, strict=True)) for row in rows]  # type: ignore[misc]
        return first_least(jnp.asarray(sum(a * a for a in parts)))

    def may_hide(self) -> bool:
        centre = np.asarray(self.landmarks)[:1, 0]
        return may_hide(self.metric, features_of(self.metric, centre).size, centre.size)

    def cells(self) -> Cells:
        rulers = None if self.rulers is None else np.asarray(self.rulers, float)
        features = features_of(self.metric, np.asarray(self.landmarks)[:, 0])
        return Cells(self.metric.base, features, self.delta, rulers)

    def coordinates(
        self, chart: Int[Array, ""], y: Shaped[Array, "n *shape"]
    ) -> Float[Array, "n dim"]:
        """Some states in the coordinates of one chart."""
        metric = self.metric.base
        dtype = self.weights.dtype
        features = jax.vmap(self.metric.features)
        points = features(y)
        centre = features(self.landmarks[chart, :1])
        if isinstance(metric, FlatMetric):
            measured = metric.measure(centre.astype(dtype), points.astype(dtype), self.delta)
        else:
            anchors = features(self.stored(self.anchors[chart]))

            def squared(point: Array) -> Array:
                to_anchors = jax.vmap(metric.distance, (None, 0))(point, anchors)
                return (to_anchors.astype(dtype) / self.delta) ** 2

            measured = jax.vmap(squared)(points) - squared(centre[0])[None]
        return self.delta * einsum("dm,nm->nd", self.weights[chart], measured)


def first_least(distances: Float[Array, " n"]) -> Int[Array, ""]:
    """`argmin`, which XLA does not vectorise. Positive floats are ordered as their bits are."""
    bits = lax.bitcast_convert_type(abs(distances), f"int{8 * distances.dtype.itemsize}")
    index = jnp.arange(len(bits), dtype=jnp.int32)
    return jnp.where(bits == bits.min(), index, index[-1]).min()


def frames_for_jit(frames: Frames) -> TracedFunction[Frames]:
    states = jax.ShapeDtypeStruct((1, *frames.shape), frames.landmarks.dtype)
    return with_metric_for_jit(frames, frames.metric, _one_distance, states)


def _one_distance(frames: Frames, a: Array, b: Array) -> Array:
    return frames.metric(a, b)


def fit_frames(
    cells: Cells,
    features: Shaped[np.ndarray, "charts landmarks *shape"],
    later: Shaped[np.ndarray, "charts landmarks *shape"] | None,
    patches: list[Int[np.ndarray, " n"]],
    dim: int,
    dtype: np.dtype,
    old: Frames | None,
) -> Frames:
    """Scale each chart's patch, the landmarks of all its neighbours (L_k), into `dim` axes.

    Given the landmarks at a `later` time, the axes are the slow ones instead of the widest.
    The first charts take their maps from `old`.
    """
    metric, _, delta, rulers = cells
    flat = features.reshape(-1, *features.shape[2:])
    # As the paper suggests, bursts are measured against a sample of the patch only.
    n_anchors = 0 if isinstance(metric, FlatMetric) else 16 * (dim + 1)

    def measure(chart: int, chosen: np.ndarray, states: np.ndarray) -> np.ndarray:
        if not isinstance(metric, FlatMetric):
            return (distances(metric, states, flat[chosen]).astype(float) / delta) ** 2
        change = metric.measure(features[chart, :1].astype(float), states.astype(float), delta)
        return change if rulers is None else change @ rulers[chart].T

    anchors, weights = ([*np.asarray(old.anchors)], [*np.asarray(old.weights)]) if old else ([], [])
    for k, patch in list(enumerate(patches))[len(weights) :]:
        near = patch
        if n_anchors and later is None:
            # A metric may saturate, and MDS would spend an axis on that. Fast fluctuations, though,
            # put every landmark far away.
            gap = distances(metric, flat[patch], features[k, :1])[:, 0] / delta
            near = patch[gap <= max(2, np.sort(gap)[:n_anchors][-1] * (1 + 1e-4))]
        chosen = near[np.linspace(0, len(near) - 1, n_anchors).round().astype(int)]
        if isinstance(metric, FlatMetric):
            variances, axes = spectra.principal_axes(measure(k, chosen, flat[patch]))
        else:
            variances, axes = spectra.scaling(measure(k, chosen, flat[chosen]) ** 0.5)
        rank = int(np.sum(variances > _RANK_TOLERANCE * variances[0]))
        if rank < dim:
            raise ValueError(
                f"dim={dim}, but the states around chart {k} span only {rank} "
                "dimensions. Lower dim, or check that the noise reaches every direction."
            )
        if later is not None:
            axes = axes[: max(dim, min(spectra.n_sound(variances), len(patch) // 8))]
            now, then = (measure(k, chosen, a[patch]) for a in (flat, later.reshape(flat.shape)))
            axes = slow_projection(now @ axes.T, then @ axes.T, 1.0, dim) @ axes
        anchors.append(chosen)
        weights.append(axes[:dim] if rulers is None else axes[:dim] @ rulers[k])
    return Frames(
        metric,
        jnp.asarray(features),
        jnp.asarray(np.stack(anchors), jnp.int32),
        jnp.asarray(np.stack(weights), dtype),
        delta,
        rulers=None if rulers is None else jnp.asarray(rulers, dtype),
    )


def locate(
    frames: Frames,
    chart: int,
    index: Int[np.ndarray, " n"],
    states: Shaped[Array, "charts landmarks *shape"] | None = None,
) -> Float[np.ndarray, "n dim"]:
    """Some of the landmarks, or of `states` laid out like them, in the coordinates of one chart."""
    states = frames.landmarks if states is None else states
    index = index.astype(np.int32)
    if isinstance(frames.metric, Euclidean | Periodic):
        centre = np.asarray(frames.landmarks)[chart, :1].astype(float)
        change = frames.metric.measure(centre, np.asarray(states).reshape(-1, *frames.shape)[index])
        return change @ np.asarray(frames.weights)[chart].T
    size = min(1024, tile_rows(np.empty((0, *frames.shape))))
    tiles = [
        _locate(frames_for_jit(frames), np.int32(chart), states, padded(index[i : i + size], size))
        for i in range(0, len(index), size)
    ]
    return np.concatenate(tiles)[: len(index)].astype(float)


@Program
def _locate(
    frames: TracedFunction[Frames], chart: np.int32, states: Array, index: np.ndarray
) -> Array:
    return frames.tree.coordinates(jnp.asarray(chart), states.reshape(-1, *states.shape[2:])[index])
