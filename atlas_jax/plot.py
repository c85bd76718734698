"""Pictures of an atlas. Each function draws on `ax`, or on the current Axes, and returns it.

These need matplotlib, which the extra `plot` installs. A state with more than two entries is shown
by its first two, or by `project`, a function from one state to one or two numbers.
"""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, PRNGKeyArray

from atlas_jax._common.arrays import joined
from atlas_jax.metrics import Periodic
from atlas_jax.model.atlas import Atlas, as_atlas
from atlas_jax.model.state import State
from atlas_jax.paths.results import Paths
from atlas_jax.series.lags import LagScan
from atlas_jax.statistics.estimate import Estimate
from atlas_jax.statistics.spectrum import Spectrum
from atlas_jax.statistics.stationary import sample_stationary
from atlas_jax.validation.comparisons import LawComparison, TransitionComparison
from atlas_jax.validation.report import DataReport

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "correlation",
    "density",
    "diffusion",
    "drift",
    "lags",
    "laws",
    "net",
    "paths",
    "potential",
    "spectrum",
    "survival",
    "transition_times",
    "validation",
]

Projection = Callable[[Array], Any] | None


def net(atlas: Atlas, *, project: Projection = None, ax: "Axes | None" = None) -> "Axes":
    """The centres, and a line between each pair of neighbours."""
    ax = _axes(ax)
    y = _project(as_atlas(atlas).net, project)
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
    return _label(ax, y.shape[1], "")


def drift(atlas: Atlas, *, project: Projection = None, ax: "Axes | None" = None) -> "Axes":
    """Each chart's drift: a curve in one dimension, and in two an arrow for the move in `t0`."""
    ax = _axes(ax)
    y, rate, _ = _coefficients(atlas, project)
    if y.shape[1] == 1:
        _curve(ax, y[:, 0], rate[:, 0])
    else:
        ax.quiver(*y.T, *(atlas.t0 * rate).T, angles="xy", scale_units="xy", scale=1, color="C0")
    return _label(ax, y.shape[1], "drift")


def diffusion(atlas: Atlas, *, project: Projection = None, ax: "Axes | None" = None) -> "Axes":
    """Each chart's sigma: a curve in one dimension, and in two an ellipse for one step's noise."""
    ax = _axes(ax)
    y, _, sigma = _coefficients(atlas, project)
    if y.shape[1] == 1:
        size = np.linalg.norm(sigma[:, 0], axis=1)
        _curve(ax, y[:, 0], size)
        ax.set_ylim(0, 1.2 * size.max())
    else:
        axes, lengths, _ = np.linalg.svd(sigma, full_matrices=False)
        angle = np.r_[np.linspace(0, 2 * np.pi, 33), np.nan]
        circle = np.stack([np.cos(angle), np.sin(angle)])[: lengths.shape[1]]
        outline = y[:, None] + atlas.dt**0.5 * np.einsum("kij,kj,jn->kni", axes, lengths, circle)
        ax.plot(*outline.reshape(-1, 2).T, linewidth=0.7)
    return _label(ax, y.shape[1], "diffusion")


def potential(atlas: Atlas, *, project: Projection = None, ax: "Axes | None" = None) -> "Axes":
    """The effective potential of a one-dimensional atlas: minus the integral of its drift."""
    if atlas.dim != 1:
        raise ValueError(
            f"potential needs dim 1, but the atlas has dim {atlas.dim}. Use plot.density."
        )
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
    ax = _axes(ax)
    _curve(ax, x, energy - energy.min())
    return _label(ax, 1, "effective potential")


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
    ax = _axes(ax)
    y = _shown(atlas, sample_stationary(atlas, n, key=key), project)
    if y.shape[1] == 1:
        ax.stairs(*np.histogram(y[:, 0], bins, density=True), fill=True, alpha=0.6)
    else:
        image = ax.hist2d(y[:, 0], y[:, 1], bins, density=True, cmap="Blues")[3]
        ax.figure.colorbar(image, ax=ax, label="stationary density")
    return _label(ax, y.shape[1], "stationary density")


def paths(
    atlas: Atlas, paths: Paths, *, n: int = 3, project: Projection = None, ax: "Axes | None" = None
) -> "Axes":
    """The first `n` paths: against time in one dimension, and as tracks in two."""
    if paths.states is None:
        raise ValueError("paths holds an observable's values and no states. Plot paths.values.")
    ax = _axes(ax)
    y = _shown(atlas, paths.states[:n], project)
    if y.shape[-1] == 2:
        ax.plot(y[..., 0].T, y[..., 1].T, linewidth=0.6)
        return _label(ax, 2, "")
    ax.plot(paths.times, y[..., 0].T, linewidth=0.6)
    ax.set(xlabel="time", ylabel="$y$")
    return ax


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
    atlas = modes.atlas
    times = modes.timescales
    frequencies = np.asarray(modes.frequencies.value)
    if mode is not None and mode not in range(len(frequencies)):
        raise ValueError(f"mode={mode}, but the modes are numbered 0 to {len(frequencies) - 1}.")
    ax = _axes(ax)
    y = _project(atlas.net, project)
    centres = State(jnp.zeros_like(atlas.drift), jnp.arange(atlas.n_charts))
    values = np.asarray(modes(centres))

    def name(i: int) -> str:
        text = f"mode {i}: timescale {times.value[i]:.3g} ± {times.stderr[i]:.1g}"
        return text + f", frequency {frequencies[i]:.3g}" * bool(frequencies[i])

    if y.shape[1] == 1:
        for i in range(len(frequencies)) if mode is None else [mode]:
            _curve(ax, y[:, 0], values[:, i], name(i))
        ax.margins(y=0.3)
        ax.legend()
    else:
        shown = values[:, mode or 0]
        most = float(np.quantile(abs(shown), 0.9))  # a mode is largest where paths hardly go
        dots = ax.scatter(y[:, 0], y[:, 1], c=shown, cmap="coolwarm", vmin=-most, vmax=most)
        ax.figure.colorbar(dots, ax=ax, extend="both")
        ax.set_title(name(mode or 0), fontsize="medium")
    return _label(ax, y.shape[1], "mode")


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


def laws(comparison: LawComparison, *, label: str = "atlas", ax: "Axes | None" = None) -> "Axes":
    """The result of `compare_laws`: the mean over the starts, and one standard deviation."""
    ax = _axes(ax)
    times = comparison.times
    mean = comparison.l1.mean(0)
    spread = comparison.l1.std(0)
    colour = ax.plot(times, mean, "o-", label=label)[0].get_color()
    ax.fill_between(times, mean - spread, mean + spread, color=colour, alpha=0.2, linewidth=0)
    ax.plot(times, comparison.noise.mean(0), ":", color=colour, label="sampling noise")
    ax.set(xscale="log", xlabel="time", ylabel="L1 distance from the simulator")
    ax.update_datalim([(times[0], 0)])
    ax.autoscale_view()
    ax.legend()
    return ax


def transition_times(comparison: TransitionComparison, *, ax: "Axes | None" = None) -> "Axes":
    """The result of `compare_transition_times`, with bars of two standard errors."""
    ax = _axes(ax)
    pairs = np.nonzero(comparison.direct.count + comparison.atlas.count)
    places = np.arange(len(pairs[0]))
    for shift, name, times in (
        (-0.2, "direct", comparison.direct),
        (0.2, "atlas", comparison.atlas),
    ):
        ax.bar(places + shift, times.mean[pairs], 0.4, yerr=2 * times.stderr[pairs], label=name)
    ax.set_xticks(places, [f"{i} → {j}" for i, j in zip(*pairs, strict=True)])
    ax.set(xlabel="regions", ylabel="mean transition time")
    ax.margins(y=0.2)
    ax.legend(ncols=2)
    return ax


def lags(scan: LagScan, *, ax: "Axes | None" = None) -> "Axes":
    """The result of `scan_lags`, with standard errors. A lag cannot resolve the shaded times."""
    if not isinstance(scan, LagScan):
        raise TypeError(f"scan must come from aj.scan_lags, but is {type(scan).__name__}.")
    ax = _axes(ax)
    values = scan.relaxed, *scan.timescales.T
    errors = scan.relaxed_stderr, *scan.stderr.T
    names = "slowest, with relax", "slowest", "second", "third"
    for value, error, name in zip(values, errors, names, strict=True):
        shown = error < value
        if shown.any():
            x = scan.lags[shown]
            y = value[shown]
            factor = 1 + (error / value)[shown]
            (line,) = ax.plot(x, y, "o-", markersize=3, label=name)
            ax.fill_between(x, y / factor, y * factor, color=line.get_color(), alpha=0.2, lw=0)
    ax.set(xscale="log", yscale="log", xlabel="lag", ylabel="timescale")
    limits = ax.get_ylim()
    ax.fill_between(scan.lags, limits[0], scan.lags.clip(limits[0]), color="0.9", zorder=0)
    ax.axvline(scan.t0, color="0.4", linestyle=":", label="t0")
    ax.set_ylim(limits)
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    ax.legend(fontsize="small")
    return ax


def validation(report: DataReport, *, ax: Any = None) -> Any:
    """The result of `validate` on data: the law, the autocorrelation and the transitions.

    `ax` holds three Axes, by default in a new figure. Chance keeps the data within the bands.
    """
    if not isinstance(report, DataReport):
        raise TypeError("report must come from aj.validate on stored data.")
    if ax is None:
        ax = _pyplot().subplots(1, 3, figsize=(12, 3.5), layout="constrained")[1]
    if np.size(ax) != 3:
        raise ValueError(f"ax must hold three Axes, but holds {np.size(ax)}.")
    panels = (
        (report.law, "slowest direction, in standard deviations", "density"),
        (report.autocorrelation, "lag", "autocorrelation"),
        (report.transitions, "lag", "chance of a transition"),
    )
    for own, ((x, data, model, error), xlabel, ylabel) in zip(np.ravel(ax), panels, strict=True):
        own.fill_between(x, model - 2 * error, model + 2 * error, alpha=0.2, lw=0)
        own.plot(x, model, label="model")
        own.plot(x, data, "ko", markersize=3, label="data")
        own.set(xlabel=xlabel, ylabel=ylabel, xscale="log" if xlabel == "lag" else "linear")
    np.ravel(ax)[1].legend()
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
    ax = _axes(ax)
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


def _axes(ax: "Axes | None") -> "Axes":
    return _pyplot().gca() if ax is None else ax


def _pyplot() -> Any:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("aj.plot needs matplotlib. Install it, or the extra `plot`.") from error
    return plt


def _projection(project: Projection) -> Callable[[Array], Array]:
    return lambda y: jnp.ravel(jnp.asarray(y if project is None else project(y)))[:2].astype(float)


def _project(y: Array, project: Projection) -> Float[np.ndarray, "n shown"]:
    return np.asarray(jax.vmap(_projection(project))(y))


def _shown(atlas: Atlas, state: State, project: Projection) -> Float[np.ndarray, "*batch shown"]:
    return np.asarray(as_atlas(atlas).embedding.pull_back(_projection(project)).of(state))


def _coefficients(atlas: Atlas, project: Projection) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The centres, drifts and diffusions, carried into the picture's coordinates."""
    steps = as_atlas(atlas).delta / 2 * jnp.eye(atlas.dim, dtype=atlas.drift.dtype)
    x = jnp.broadcast_to(jnp.stack([steps, -steps]), (atlas.n_charts, 2, atlas.dim, atlas.dim))
    free = dataclasses.replace(atlas, embedding=dataclasses.replace(atlas.embedding, limits=None))
    ends = _shown(free, State(x, jnp.indices(x.shape[:3])[0]), project)
    change = ends[:, 0] - ends[:, 1]
    metric = atlas.embedding.frames.metric
    if isinstance(metric, Periodic) and project is None:
        period = np.broadcast_to(metric.period, atlas.net.shape[1:]).ravel()[:2]
        change -= np.nan_to_num(period, posinf=0) * np.round(change / period)
    jacobian = change.swapaxes(1, 2) / atlas.delta
    rate = np.einsum("kid,kd->ki", jacobian, atlas.drift)
    return _project(atlas.net, project), rate, jacobian @ np.asarray(atlas.diffusion)


def _curve(ax: "Axes", x: np.ndarray, value: np.ndarray, label: str | None = None) -> None:
    order = np.argsort(x)
    ax.plot(x[order], value[order], "o-", markersize=3, label=label)


def _label(ax: "Axes", n_shown: int, quantity: str) -> "Axes":
    if n_shown == 1:
        ax.set(xlabel="$y$", ylabel=quantity)
    else:
        ax.set(xlabel="$y_1$", ylabel="$y_2$")
        width, height = ax.dataLim.size
        if width / 4 < height < 4 * width:  # or else the units are likely to differ
            ax.set_aspect("equal")
    return ax
