"""Pictures of a model beside its simulator or its data."""

from typing import TYPE_CHECKING, Any

import numpy as np

from atlas_jax.plot.canvas import axes_or_current, pyplot
from atlas_jax.series.lags import LagScan
from atlas_jax.validation.comparisons import LawComparison, TransitionComparison
from atlas_jax.validation.report import DataReport

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def laws(comparison: LawComparison, *, label: str = "atlas", ax: "Axes | None" = None) -> "Axes":
    """The result of `compare_laws`: the mean over the starts, and one standard deviation."""
    ax = axes_or_current(ax)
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
    ax = axes_or_current(ax)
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
    ax = axes_or_current(ax)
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
        ax = pyplot().subplots(1, 3, figsize=(12, 3.5), layout="constrained")[1]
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
