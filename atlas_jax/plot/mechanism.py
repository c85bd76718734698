"""Pictures of long-lived sets, of the transitions between regions, and of free energies."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float
from scipy.ndimage import gaussian_filter

from atlas_jax.model.atlas import as_atlas
from atlas_jax.plot.canvas import (
    Projection,
    axes_or_current,
    by_default,
    draw_curve,
    labelled,
    projected,
    projection,
)
from atlas_jax.statistics.mechanism.flux import Flux
from atlas_jax.statistics.mechanism.profiles import Profile
from atlas_jax.statistics.mechanism.sets import MetastableSets

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A rate gets an arrow if it is at least this share of all those from its set.
_LEAST_RATE = 0.005

#: The current is added up in so many boxes along each axis, and drawn if it is at least this share
#: of the strongest.
_BOXES = 18
_LEAST_CURRENT = 0.03

#: Some boxes hold more centres than others. A blur over this many evens that out.
_BLUR = 0.8


def network(
    sets: MetastableSets, *, project: Projection = None, ax: "Axes | None" = None
) -> "Axes":
    """The result of `metastable_sets`: a disc with its weight for each, and arrows with the rates.

    A rate that is under 0.5% of all those from its set is left out.
    """
    if not isinstance(sets, MetastableSets):
        raise TypeError(f"sets must come from aj.metastable_sets, but is {type(sets).__name__}.")
    ax = axes_or_current(ax)
    project = by_default(sets.atlas, project)
    shown = projected(sets.centres, project)
    weights = np.asarray(sets.weights.value)
    rates = np.asarray(sets.rates.value)
    places = shown
    if shown.shape[1] == 1:  # in a zigzag, or the arrows would run through the discs between
        places = np.c_[shown, shown[:, 0].argsort().argsort() % 2 * (len(sets) > 2)]

    diameters = 34 + 30 * weights**0.5  # in points
    colours = [f"C{i}" for i in range(len(sets))]
    ax.scatter(places[:, 0], places[:, 1], s=diameters**2, c=colours, alpha=0.35, linewidths=0)
    for i, place in enumerate(places):
        ax.text(place[0], place[1], f"set {i}\n{weights[i]:.2g}", ha="center", va="center")

    for i, j in np.argwhere(rates > -_LEAST_RATE * np.diag(rates)[:, None]):
        arrow = {
            "arrowstyle": "-|>",
            "connectionstyle": "arc3,rad=0.2",
            "color": colours[i],
            "linewidth": 0.7 + 2.5 * rates[i, j] / rates.max(),
            "shrinkA": diameters[i] / 2,
            "shrinkB": diameters[j] / 2,
        }
        drawn = ax.annotate("", places[j], places[i], arrowprops=arrow)
        ax.annotate(
            f"{rates[i, j]:.2g}",
            (0, 0),
            xycoords=partial(_middle_of_arc, ax, places[[i, j]]),
            ha="center",
            va="center",
            fontsize="small",
            bbox={"facecolor": "white", "edgecolor": colours[i], "boxstyle": "round,pad=0.2"},
            zorder=drawn.get_zorder() + 1,
        )
    ax.margins(0.25)
    if shown.shape[1] == 1:
        ax.set_yticks([])
    labelled(ax, project, shown.shape[1], "").set_aspect("auto")  # the discs need all the room
    return ax


def current(flux: Flux, *, project: Projection = None, ax: "Axes | None" = None) -> "Axes":
    """The result of `flux`: where transitions spend their time, with arrows for their current."""
    if not isinstance(flux, Flux):
        raise TypeError(f"flux must come from aj.flux, but is {type(flux).__name__}.")
    ax = axes_or_current(ax)
    project = by_default(as_atlas(flux.atlas), project)
    y = projected(as_atlas(flux.atlas).net, project)
    density = np.asarray(flux.density, float).clip(0)
    moves = flux.current(None if project is None else projection(project))
    moves = moves.reshape(len(y), -1)[:, :2]

    # Charts differ in size, so what they hold is added up in even boxes.
    is_used = density > 1e-4 * density.max()
    n_boxes = int(min(_BOXES, is_used.sum() ** (1 / y.shape[1]) / 1.5)) + 1
    mass, edges = np.histogramdd(y[is_used], n_boxes, weights=density[is_used])
    mass = gaussian_filter(mass, _BLUR)
    middles = [(own[1:] + own[:-1]) / 2 for own in edges]
    volume = np.prod([own[1] - own[0] for own in edges])
    sums = np.stack([np.histogramdd(y, edges, weights=own)[0] for own in moves.T])

    if y.shape[1] == 1:
        draw_curve(ax, middles[0], mass / volume)
        direction = "right" if sums.sum() > 0 else "left"
        ax.set_title(f"a current of {flux.rate.value:.3g} to the {direction}", fontsize="medium")
        return labelled(ax, project, 1, "density of transitions")

    image = ax.contourf(*middles, mass.T / volume, 12, cmap="Blues")
    ax.figure.colorbar(image, ax=ax, label="density of transitions")
    strength = np.linalg.norm(sums, axis=0)
    is_strong = strength > _LEAST_CURRENT * strength.max()
    places = np.stack(np.meshgrid(*middles, indexing="ij"))[:, is_strong]
    steps = np.array([own[1] - own[0] for own in edges])[:, None]
    arrows = sums[:, is_strong] / np.max(abs(sums[:, is_strong]) / steps)
    ax.quiver(*places, *arrows, angles="xy", scale_units="xy", scale=0.6, color="C1", pivot="mid")
    return labelled(ax, project, 2, "")


def free_energy(profile: Profile, *, label: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """The result of `aj.free_energy`: a curve with a band of two errors, or a map."""
    if not isinstance(profile, Profile):
        raise TypeError(f"profile must come from aj.free_energy, but is {type(profile).__name__}.")
    ax = axes_or_current(ax)
    edges = [np.asarray(own) for own in profile.edges]
    value = np.ma.masked_invalid(np.asarray(profile.value))
    if len(edges) == 2:
        highest = np.quantile(value.compressed(), 0.8)  # or the rim would take all the colours
        image = ax.pcolormesh(*edges, value.T, vmax=highest)
        ax.figure.colorbar(image, ax=ax, label="free energy / kT", extend="max")
        ax.set(xlabel="first coordinate", ylabel="second coordinate")
        return ax

    middles = (edges[0][1:] + edges[0][:-1]) / 2
    error = np.ma.masked_invalid(np.asarray(profile.stderr))
    colour = ax.plot(middles, value, label=label)[0].get_color()
    band = value - 2 * error, value + 2 * error
    ax.fill_between(middles, *band, color=colour, alpha=0.2, linewidth=0)
    ax.set(xlabel="coordinate", ylabel="free energy / kT")
    if label is not None:
        ax.legend()
    return ax


def _middle_of_arc(ax: "Axes", ends: Float[np.ndarray, "2 2"], renderer: Any) -> Any:
    """A transform to there. Arcs are bent on the screen, so it is made when the figure is drawn."""
    from matplotlib.transforms import Affine2D

    tail, head = ax.transData.transform(ends)
    across = np.array([head[1] - tail[1], tail[0] - head[0]])
    return Affine2D().translate(*((tail + head) / 2 + 0.1 * across))
