"""Pictures of statistics."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray

from atlas_jax._common.arrays import joined
from atlas_jax.model.atlas import Atlas, as_atlas
from atlas_jax.model.state import State
from atlas_jax.plot.canvas import (
    Projection,
    axes_or_current,
    by_default,
    draw_curve,
    labelled,
    projected,
    shown_states,
)
from atlas_jax.statistics.estimate import Estimate
from atlas_jax.statistics.spectrum import Spectrum
from atlas_jax.statistics.stationary import sample_stationary

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def density(
    atlas: Atlas,
    *,
    key: PRNGKeyArray,
    n: int = 200_000,
    bins: Any = 60,
    project: Projection = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """A histogram of `n` samples of the stationary law."""
    ax = axes_or_current(ax)
    project = by_default(atlas, project)
    y = shown_states(atlas, sample_stationary(atlas, n, key=key), project)
    if y.shape[1] == 1:
        ax.stairs(*np.histogram(y[:, 0], bins, density=True), fill=True, alpha=0.6)
    else:
        image = ax.hist2d(y[:, 0], y[:, 1], bins, density=True, cmap="Blues")[3]
        ax.figure.colorbar(image, ax=ax, label="stationary density")
    return labelled(ax, project, y.shape[1], "stationary density")


def spectrum(
    modes: Spectrum,
    mode: int | None = None,
    *,
    project: Projection = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The slow modes at the centres, with their timescales and standard errors.

    In one dimension each is a curve. In two, the one numbered `mode` is shown in colour, by
    default the slowest.
    """
    if not isinstance(modes, Spectrum):
        raise TypeError(f"modes must come from aj.spectrum, but is {type(modes).__name__}.")
    atlas = as_atlas(modes.atlas)
    times = modes.timescales
    frequencies = np.asarray(modes.frequencies.value)
    if mode is not None and mode not in range(len(frequencies)):
        raise ValueError(f"mode={mode}, but the modes are numbered 0 to {len(frequencies) - 1}.")
    ax = axes_or_current(ax)
    project = by_default(atlas, project)
    y = projected(atlas.net, project)
    centres = State(jnp.zeros_like(atlas.drift), jnp.arange(atlas.n_charts))
    values = np.asarray(modes(centres))

    def name(i: int) -> str:
        text = f"mode {i}: timescale {times.value[i]:.3g} ± {times.stderr[i]:.1g}"
        return text + f", frequency {frequencies[i]:.3g}" * bool(frequencies[i])

    if y.shape[1] == 1:
        for i in range(len(frequencies)) if mode is None else [mode]:
            draw_curve(ax, y[:, 0], values[:, i], name(i))
        ax.margins(y=0.3)
        ax.legend()
    else:
        shown = values[:, mode or 0]
        most = float(np.quantile(abs(shown), 0.9))  # a mode is largest where paths hardly go
        dots = ax.scatter(y[:, 0], y[:, 1], c=shown, cmap="coolwarm", vmin=-most, vmax=most)
        ax.figure.colorbar(dots, ax=ax, extend="both")
        ax.set_title(name(mode or 0), fontsize="medium")
    return labelled(ax, project, y.shape[1], "mode")


def correlation(
    times: ArrayLike, covariances: Estimate, *, label: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """The result of `aj.correlation` at these `times`: a curve for each entry, with two errors."""
    ax = _over_time(times, covariances, label, ax)
    ax.axhline(0, color="0.7", linewidth=0.5)
    ax.set(xlabel="lag", ylabel="covariance")
    return ax


def survival(
    times: ArrayLike, chances: Estimate, *, label: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """The result of `aj.survival` at these `times`, with two errors."""
    ax = _over_time(times, chances, label, ax)
    ax.set(xlabel="time", ylabel="chance of not having entered")
    return ax


def _over_time(times: ArrayLike, curve: Estimate, label: str | None, ax: "Axes | None") -> "Axes":
    """Times that span more than three decades get a logarithmic axis."""
    if not isinstance(curve, Estimate):
        raise TypeError(f"The curve must be an Estimate, but is {type(curve).__name__}.")
    times = np.asarray(times, float)
    shape = jax.tree.leaves(curve.value)[0].shape
    if times.ndim != 1 or shape[:1] != times.shape:
        raise ValueError(
            f"times has shape {times.shape} and the values have {shape}. Pass the one row of times "
            "that they were computed for."
        )
    ax = axes_or_current(ax)
    order = np.argsort(times)
    values, errors = (np.asarray(joined(a, 1))[order] for a in (curve.value, curve.stderr))
    for value, error in zip(values.T, errors.T, strict=True):
        colour = ax.plot(times[order], value, label=label)[0].get_color()
        band = value - 2 * error, value + 2 * error
        ax.fill_between(times[order], *band, color=colour, alpha=0.2, linewidth=0)
    if 0 < 1000 * times.min() < times.max():
        ax.set_xscale("log")
    if label is not None:
        ax.legend()
    return ax
