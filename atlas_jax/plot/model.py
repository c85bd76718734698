"""Pictures of the charts, their coefficients and their paths."""

import dataclasses
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from atlas_jax.metrics import Learned, Periodic
from atlas_jax.model.atlas import Atlas, as_atlas
from atlas_jax.model.state import State
from atlas_jax.paths.results import Paths
from atlas_jax.plot.canvas import (
    Projection,
    axes_or_current,
    by_default,
    draw_curve,
    labelled,
    names_of,
    projected,
    shown_states,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def net(atlas: Atlas, *, project: Projection = None, ax: "Axes | None" = None) -> "Axes":
    """The centres, and a line between each pair of neighbours."""
    ax = axes_or_current(ax)
    project = by_default(atlas, project)
    y = projected(as_atlas(atlas).net, project)
    neighbours = np.asarray(atlas.charts.neighbours)
    k, slot = np.nonzero(neighbours > np.arange(atlas.n_charts)[:, None])
    a = y[k]
    b = y[neighbours[k, slot]]
    if y.shape[1] == 1:  # arcs, as straight lines would hide each other
        angle = np.linspace(0, np.pi, 17)[None]
        lines = np.stack(
            [(a + b + (a - b) * np.cos(angle)) / 2, abs(a - b) * np.sin(angle) / 2], -1
        )
    else:
        lines = np.stack([a, b], axis=1)
    if isinstance(atlas.embedding.frames.metric, Periodic):  # no lines across the whole box
        lines = lines[(abs(a - b) < np.ptp(y, axis=0) / 2).all(1)]
    gaps = np.full_like(lines[:, :1], np.nan)
    ax.plot(*np.concatenate([lines, gaps], axis=1).reshape(-1, 2).T, color="0.7", linewidth=0.5)
    ax.plot(y[:, 0], y[:, 1] if y.shape[1] == 2 else 0 * y[:, 0], "o", markersize=2.5)
    if y.shape[1] == 1:
        ax.set_yticks([])
    return labelled(ax, project, y.shape[1], "")


def coordinates(atlas: Atlas, *, ax: "Axes | None" = None) -> "Axes":
    """For a `Learned` metric: each input's part in each coordinate, and the spectrum.

    If the inputs are the entries of a field, each coordinate is an image in the field's shape.
    """
    metric = as_atlas(atlas).metric
    if not isinstance(metric, Learned) or metric.fit is None:
        raise ValueError(
            f"coordinates needs aj.metrics.Learned, but the metric is {type(metric).__name__}."
        )
    ax = axes_or_current(ax)
    parts = metric.fit.parts
    shape = atlas.flat_net.shape[1:]
    if metric.function is None and sum(n > 1 for n in shape) > 1:
        _draw_fields(ax, parts.reshape(len(parts), -1, shape[-1]))
    else:
        _draw_curves(ax, parts)

    memory = np.asarray(metric.fit.memory)
    inset = ax.inset_axes((0.6, 0.68, 0.37, 0.28))
    colors = [f"C{k}" if k < len(parts) else "0.7" for k in range(len(memory))]
    inset.bar(np.arange(len(memory)), memory, color=colors)
    inset.set(xlabel="mode", ylabel="memory", ylim=(0, 1), xticks=[])
    return ax


def _draw_curves(ax: "Axes", parts: Float[np.ndarray, "coordinates inputs"]) -> None:
    for k, own in enumerate(parts):
        ax.plot(own, ".-", linewidth=0.7, label=f"coordinate {k}")
    ax.axhline(0, color="0.7", linewidth=0.5)
    lowest = min(parts.min(), 0)
    room = parts.max() - lowest  # above the curves, for the inset
    ax.set(xlabel="input", ylabel="part", ylim=(lowest - room / 10, lowest + 2 * room))
    ax.locator_params(axis="x", integer=True)
    ax.legend(loc="upper left", frameon=False)


def _draw_fields(ax: "Axes", parts: Float[np.ndarray, "coordinates rows columns"]) -> None:
    """Side by side, in the lower half."""
    ax.set_axis_off()
    most = abs(parts).max()
    width = 0.85 / len(parts)
    for k, own in enumerate(parts):
        panel = ax.inset_axes((k * width, 0, 0.9 * width, 0.5))
        image = panel.imshow(own, cmap="coolwarm", vmin=-most, vmax=most)
        panel.set(xlabel=f"coordinate {k}", xticks=[], yticks=[])
    ax.figure.colorbar(image, cax=ax.inset_axes((0.87, 0, 0.03, 0.5)), label="part")


def drift(atlas: Atlas, *, project: Projection = None, ax: "Axes | None" = None) -> "Axes":
    """Each chart's drift: a curve in one dimension, and in two an arrow for the move in `t0`."""
    ax = axes_or_current(ax)
    project = by_default(atlas, project)
    y, rate, _ = _coefficients(atlas, project)
    if y.shape[1] == 1:
        draw_curve(ax, y[:, 0], rate[:, 0])
    else:
        ax.quiver(*y.T, *(atlas.t0 * rate).T, angles="xy", scale_units="xy", scale=1, color="C0")
    return labelled(ax, project, y.shape[1], "drift")


def diffusion(atlas: Atlas, *, project: Projection = None, ax: "Axes | None" = None) -> "Axes":
    """Each chart's sigma: a curve in one dimension, and in two an ellipse for one step's noise."""
    ax = axes_or_current(ax)
    project = by_default(atlas, project)
    y, _, sigma = _coefficients(atlas, project)
    if y.shape[1] == 1:
        size = np.linalg.norm(sigma[:, 0], axis=1)
        draw_curve(ax, y[:, 0], size)
        ax.set_ylim(0, 1.2 * size.max())
    else:
        axes, lengths, _ = np.linalg.svd(sigma, full_matrices=False)
        angle = np.r_[np.linspace(0, 2 * np.pi, 33), np.nan]
        circle = np.stack([np.cos(angle), np.sin(angle)])[: lengths.shape[1]]
        outline = y[:, None] + atlas.dt**0.5 * np.einsum("kij,kj,jn->kni", axes, lengths, circle)
        ax.plot(*outline.reshape(-1, 2).T, linewidth=0.7)
    return labelled(ax, project, y.shape[1], "diffusion")


def potential(atlas: Atlas, *, project: Projection = None, ax: "Axes | None" = None) -> "Axes":
    """The effective potential of a one-dimensional atlas: minus the integral of its drift."""
    if atlas.dim != 1:
        raise ValueError(
            f"potential needs dim 1, but the atlas has dim {atlas.dim}. Use plot.density."
        )
    project = by_default(atlas, project)
    y, rate, _ = _coefficients(atlas, project)
    if y.shape[1] != 1:
        remedy = "Give project." if project is None else "Let project return one number."
        raise ValueError(
            f"potential needs one coordinate to plot against, but there are {y.shape[1]}. {remedy}"
        )
    order = np.argsort(y[:, 0])
    x = y[order, 0]
    force = rate[order, 0]
    energy = np.r_[0, -np.cumsum(np.diff(x) * (force[1:] + force[:-1]) / 2)]
    ax = axes_or_current(ax)
    draw_curve(ax, x, energy - energy.min())
    return labelled(ax, project, 1, "effective potential")


def paths(
    atlas: Atlas, paths: Paths, *, n: int = 3, project: Projection = None, ax: "Axes | None" = None
) -> "Axes":
    """The first `n` paths: against time in one dimension, and as tracks in two."""
    if paths.states is None:
        raise ValueError("paths holds an observable's values and no states. Plot paths.values.")
    ax = axes_or_current(ax)
    project = by_default(atlas, project)
    y = shown_states(atlas, paths.states[:n], project)
    if y.shape[-1] == 2:
        ax.plot(y[..., 0].T, y[..., 1].T, linewidth=0.6)
        return labelled(ax, project, 2, "")
    ax.plot(paths.times, y[..., 0].T, linewidth=0.6)
    ax.set(xlabel="time", ylabel=names_of(project, 1)[0])
    return ax


def _coefficients(atlas: Atlas, project: Projection) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The centres, drifts and diffusions, carried into the picture's coordinates."""
    steps = as_atlas(atlas).delta / 2 * jnp.eye(atlas.dim, dtype=atlas.drift.dtype)
    x = jnp.broadcast_to(jnp.stack([steps, -steps]), (atlas.n_charts, 2, atlas.dim, atlas.dim))
    free = dataclasses.replace(atlas, embedding=dataclasses.replace(atlas.embedding, limits=None))
    ends = shown_states(free, State(x, jnp.indices(x.shape[:3])[0]), project)
    change = ends[:, 0] - ends[:, 1]
    metric = atlas.embedding.frames.metric
    if isinstance(metric, Periodic) and project is None:
        period = np.broadcast_to(metric.period, atlas.flat_net.shape[1:]).ravel()[:2]
        change -= np.nan_to_num(period, posinf=0) * np.round(change / period)
    jacobian = change.swapaxes(1, 2) / atlas.delta
    rate = np.einsum("kid,kd->ki", jacobian, atlas.drift)
    return projected(atlas.net, project), rate, jacobian @ np.asarray(atlas.diffusion)
