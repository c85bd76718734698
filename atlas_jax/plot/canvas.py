"""What all plots share: the Axes, and the one or two numbers by which a state is shown."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Array, Float

from atlas_jax._common.trees import raveled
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


def labelled(ax: "Axes", n_shown: int, quantity: str) -> "Axes":
    if n_shown == 1:
        ax.set(xlabel="$y$", ylabel=quantity)
    else:
        ax.set(xlabel="$y_1$", ylabel="$y_2$")
        width, height = ax.dataLim.size
        if width / 4 < height < 4 * width:  # or else the units are likely to differ
            ax.set_aspect("equal")
    return ax
