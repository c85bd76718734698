"""The cell of a whole state, quickly enough for every burst of the walkers."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from atlas_jax._common.arrays import einsum
from atlas_jax._common.compiling import compiled
from atlas_jax._common.devices import readable
from atlas_jax._common.traced_functions import TracedFunction
from atlas_jax.geometry.distances import features_of
from atlas_jax.geometry.frames import Frames, first_least
from atlas_jax.geometry.spectra import principal_axes
from atlas_jax.metrics import Euclidean, Features, Metric
from atlas_jax.metrics.flat import FlatMetric
from atlas_jax.model.atlas import Atlas, dynamics_of
from atlas_jax.model.embedding import REACH, TAIL

#: Wide states are compared along so many principal axes of the net: to guess the nearest centre,
#: and for the walkers' bins. Those also leave out most of any fast noise.
_SEARCHED = 32
_BINNED = 8

#: Where the nearest centre may be a wrong guess, so many moves to a neighbour follow.
_MOVES = 3


class Cells(eqx.Module):
    """As the model has them: of the nearest centre in a chart's own coordinates.

    Attributes:
        offsets: Of each chart's neighbours.
        centres: Their features.
        axes, places: For a wide Euclidean metric, the principal axes of the centres, and where
            these lie along them.
    """

    frames: TracedFunction[Frames]
    neighbours: Int[Array, "charts slots"]
    offsets: Float[Array, "charts slots dim"]
    centres: Shaped[Array, "charts ..."]
    axes: Float[Array, "axes features"] | None
    places: Float[Array, "charts axes"] | None

    @classmethod
    def of(cls, atlas: Atlas) -> "Cells":
        frames = atlas.embedding.shared_frames()
        charts = dynamics_of(atlas).charts
        centres = features_of(atlas.metric, np.asarray(readable(frames.tree.landmarks))[:, 0])
        axes = places = None
        base = atlas.metric.base
        if isinstance(base, Euclidean) and centres[0].size > _BINNED and atlas.gauge is None:
            moves = base.measure(centres[:1].astype(float), centres.astype(float))
            axes = principal_axes(moves)[1][:_SEARCHED].astype(atlas.drift.dtype)
            places = (moves @ axes.T).astype(axes.dtype)
        return cls(
            frames, charts.neighbours, charts.centres, *jax.device_put((centres, axes, places))
        )

    def __call__(self, y: Shaped[Array, "*shape"]) -> tuple[Int[Array, ""], Bool[Array, ""]]:
        """Its cell, and whether it is within reach of the net."""
        frames = self.frames.tree
        features = frames.metric.features(y)
        if self.places is None:
            chart = frames.nearest(self.centres, features)
        else:
            gaps = (self.places - self._along_axes(y)[None]) / frames.delta
            chart = first_least(jnp.sum(gaps**2, 1))

        # Coordinates that come from distances cost dozens of these, and hardly move a border.
        n_moves = int(isinstance(frames.metric.base, FlatMetric))
        along = jnp.zeros((), self.offsets.dtype)
        for _ in range(_MOVES if self.axes is not None or frames.thickness else n_moves):
            gaps = (self.offsets[chart] - frames.coordinates(chart, y[None])) / frames.delta
            squares = jnp.sum(gaps**2, 1)
            chart = self.neighbours[chart, squares.argmin()]
            along = jnp.sqrt(squares.min())

        across = frames.distance(chart, self.centres[chart], features) - TAIL * frames.thickness
        return chart, jnp.maximum(along, across / frames.delta) <= REACH

    def metric_for_bins(self) -> Metric:
        if self.axes is None:
            return self.frames.tree.metric
        return Features(lambda y: self._along_axes(y)[:_BINNED])

    def _along_axes(self, y: Shaped[Array, "*shape"]) -> Float[Array, " axes"]:
        assert self.axes is not None
        metric = self.frames.tree.metric
        assert isinstance(metric.base, Euclidean)
        first, own = (
            a.astype(self.axes.dtype)[None] for a in (self.centres[0], metric.features(y))
        )
        return einsum("af,f->a", self.axes, metric.base.measure(first, own)[0])


@compiled
def cells_of(cells: Cells, y: Shaped[Array, "n *shape"]) -> Int[Array, " n"]:
    return jax.vmap(cells)(y)[0]
