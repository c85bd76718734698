"""What all plots share: the Axes, and the one or two numbers by which a state is shown."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Array, Float

from atlas_jax._common.arrays import einsum
from atlas_jax._common.trees import as_flat, raveled
from atlas_jax.geometry.distances import features_of
from atlas_jax.metrics import Euclidean, Hamming
from atlas_jax.model.atlas import Atlas, as_atlas
from atlas_jax.model.state import State

if TYPE_CHECKING:
    from matplotlib.axes import Axes


Projection = Callable[[Array], Any] | None


def axes_or_current(ax: "Axes | None") -> "Axes":
    return pyplot().gca() if ax is None else ax


def pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("aj.plot needs matplotlib. Install it, or the extra `plot`.") from error
    return plt


@dataclasses.dataclass(frozen=True, eq=False)
class SlowCoordinates:
    """The default `project` for a state with more entries than its atlas has dimensions.

    These are the features that the metric sees. If they too are more, it is their combinations in
    which the net is widest.
    """

    atlas: Atlas
    axes: Float[np.ndarray, "shown features"]

    def __call__(self, y: Any, /) -> Float[Array, " shown"]:
        features = self.atlas.metric.features(as_flat(self.atlas.embedding.form, y, "y"))
        return einsum("sf,f->s", self.axes, features.ravel().astype(self.axes.dtype))


def by_default(atlas: Atlas, project: Projection) -> Projection:
    """Without a flat metric to tell the slow coordinates, the first two entries are shown."""
    is_wide = as_atlas(atlas).flat_net[0].size > max(atlas.dim, 2)
    if project is not None or not is_wide or not isinstance(atlas.metric.base, Euclidean | Hamming):
        return project
    features = features_of(atlas.metric, np.asarray(atlas.flat_net)).reshape(atlas.n_charts, -1)
    axes = np.eye(features.shape[1])
    if len(axes) > atlas.dim:
        axes = np.linalg.svd(features - features.mean(0), full_matrices=False)[2][: atlas.dim]
        axes *= np.sign(axes.sum(1, keepdims=True) + 1e-9)
    return SlowCoordinates(atlas, axes[:2].astype(atlas.drift.dtype))


def projection(project: Projection) -> Callable[[Array], Array]:
    return lambda y: raveled(y if project is None else project(y))[:2].astype(float)


def projected(y: Array, project: Projection) -> Float[np.ndarray, "n shown"]:
    return np.asarray(jax.vmap(projection(project))(y))


def shown_states(
    atlas: Atlas, state: State, project: Projection
) -> Float[np.ndarray, "*batch shown"]:
    return np.asarray(as_atlas(atlas).embedding.pull_back(projection(project)).of(state))


def draw_curve(ax: "Axes", x: np.ndarray, value: np.ndarray, label: str | None = None) -> None:
    order = np.argsort(x)
    ax.plot(x[order], value[order], "o-", markersize=3, label=label)


def names_of(project: Projection, n_shown: int) -> list[str]:
    if isinstance(project, SlowCoordinates):
        return ["slow coordinate"] if n_shown == 1 else ["slow coordinate 0", "slow coordinate 1"]
    return ["$y$"] if n_shown == 1 else ["$y_1$", "$y_2$"]


def labelled(ax: "Axes", project: Projection, n_shown: int, quantity: str) -> "Axes":
    names = names_of(project, n_shown)
    if n_shown == 1:
        ax.set(xlabel=names[0], ylabel=quantity)
    else:
        ax.set(xlabel=names[0], ylabel=names[1])
        width, height = ax.dataLim.size
        if width / 4 < height < 4 * width:  # or else the units are likely to differ
            ax.set_aspect("equal")
    return ax
