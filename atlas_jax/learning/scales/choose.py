"""Choosing `delta`, `t0`, `dim` and `relax` from pilot bursts."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray, PyTree

from atlas_jax._common import checks, noise
from atlas_jax._common.progress import task
from atlas_jax.bursts.source import Source
from atlas_jax.geometry import spectra
from atlas_jax.geometry.distances import features_of
from atlas_jax.learning.scales.duration import (
    find_duration,
    finest_delta,
    spread_of,
    unless_refused,
)
from atlas_jax.learning.scales.pilot import Pilot, upper_quartile
from atlas_jax.metrics import FlatMetric, Metric, as_metric
from atlas_jax.model.records import Scales
from atlas_jax.simulators import SDE, Simulator, whole_steps

_STARTS = 12

#: The search for t0 goes on while bursts look like a diffusion in more dimensions than this.
_MOST_DIM = 5

#: Bursts must relax if this share of their variance is there at once, or if this share comes late.
_AT_ONCE, _LATE = 0.08, 0.05


@task("choose_scales")
def choose_scales(
    simulator: Simulator,
    points: ArrayLike,
    *,
    key: PRNGKeyArray,
    delta: float | None = None,
    t0: float | None = None,
    dim: int | None = None,
    relax: float | None = None,
    params: PyTree = None,
    metric: Any = None,
    n_bursts: int = 512,
) -> Scales:
    """The scales that `learn` would choose, without learning. Print the result to see why.

    Those that are given are kept. `n_bursts` pilot bursts run from each of twelve points for each
    duration that is tried. The other arguments are as for `learn`.
    """
    noise.checked(key)
    metric = as_metric(metric)
    points = as_points(points, simulator, metric)
    return pilot_scales(simulator, params, points, metric, n_bursts, key, delta, t0, dim, relax)


@task("pilot bursts")
def pilot_scales(
    simulator: Simulator,
    params: PyTree,
    points: np.ndarray,
    metric: Metric,
    n_bursts: int,
    key: PRNGKeyArray,
    delta: float | None,
    t0: float | None,
    dim: int | None,
    relax: float | None,
    method: str = "calibrated",
) -> Scales:
    delta = None if delta is None else checks.positive("delta", delta)
    t0 = None if t0 is None else checks.positive("t0", t0)
    dim = None if dim is None else checks.count("dim", dim)
    relax = None if relax is None else checks.positive("relax", relax, or_zero=True)
    check_dim(dim or 1, metric, features_of(metric, points[:1]).size)
    starts = points[np.resize(np.random.default_rng(0).permutation(len(points)), _STARTS)]
    source = Source(simulator, params, jnp.asarray(starts), key, 1.0, points.dtype.name)
    pilot = Pilot(source, metric, checks.count("n_bursts", n_bursts, 64))
    look, reasons = functools.cache(pilot.look), {}

    if t0 is None:
        aim = delta or finest_delta(metric.base, features_of(metric, points))
        if aim == 0:
            raise ValueError("points are all the same, so they set no scale. Give delta or t0.")
        t0, found = find_duration(pilot, aim, dim or _MOST_DIM, diffusive=delta is None)
        look = functools.cache(lambda _: found)
        reasons["t0"] = f"bursts this long spread by {spread_of(found):.3g}"
        if delta is None:
            reasons["t0"] = (
                f"the shortest bursts that are not ballistic (their variance grows like "
                f"t ** {found.exponent:.2f}) and spread by {aim:.3g}, which the points resolve"
            )

    # A state with no more entries than the charts has no room for fast variables.
    roomy, fast_variance = (dim or 1) < points[0].size, 0.0
    if relax is None and method == "paper":
        relax, reasons["relax"] = 0.0, "as in the paper"
    elif relax is None:
        relax, fast_variance, reasons["relax"] = _relaxation(pilot, t0, roomy)
    elif relax > 0 and roomy:
        first, second = pilot.variances(relax, (1, 2)).mean(0)
        fast_variance = max(0.0, 2 * first - second)

    if delta is None:
        delta = look(t0).slow_spread if fast_variance > 0 else spread_of(look(t0))
        if delta == 0:
            raise ValueError(f"simulator has no randomness: bursts of t0={t0:g} do not spread.")
        delta, reasons["delta"] = float(f"{delta:.2g}"), "bursts of t0 spread this far"
    thickness = float(fast_variance**0.5) if fast_variance > (spectra.THIN * delta) ** 2 else 0.0

    if dim is None and thickness:
        dim, reasons["dim"] = look(t0).n_slow, "this many modes remember their past after t0"
    elif dim is None:
        counts = [spectra.dimension(cloud, delta) for cloud in look(t0).clouds] or [1]
        if (dim := upper_quartile(counts)) > _MOST_DIM + 1:
            raise ValueError(
                f"Bursts of t0={t0:g} spread in {dim} dimensions, too many to cover with charts. "
                "If most of these are fast, give a t0 in which they settle. Or else give dim."
            )
        if look(t0).is_lopsided:
            checks.warn(
                f"dim={dim} leaves out a direction in which bursts of t0={t0:g} spread little, but "
                "go on spreading. If it is a slow variable, the model misses it. Give a longer t0, "
                "or give dim."
            )
        reasons["dim"] = (
            f"the bursts' MDS spectrum has this many axes wider than delta / 8, curvature aside "
            f"({counts.count(dim)} of {len(counts)} starts agree)"
        )
    return Scales(delta, t0, dim, relax, thickness, tuple(reasons.items()))


def check_dim(dim: int, metric: Metric, n_features: int) -> None:
    if isinstance(metric.base, FlatMetric) and dim > n_features:
        raise ValueError(f"dim={dim}, but a state has only {n_features} entries. Lower dim.")


def as_points(
    points: ArrayLike, simulator: Simulator, metric: Metric, name: str = "points"
) -> np.ndarray:
    """`points` checked. Whole numbers become floats, unless the states may really be discrete."""
    points = checks.point_cloud(name, points)
    if points.dtype.kind != "f" and (isinstance(metric, FlatMetric) or isinstance(simulator, SDE)):
        return points.astype(float)
    return points


def _relaxation(pilot: Pilot, t0: float, roomy: bool) -> tuple[float, float, str]:
    """How long bursts should relax, the variance of what is fast, and the reason."""
    simulator = pilot.source.simulator
    step = simulator.dt if isinstance(simulator, SDE) else None

    def whole(time: float) -> float:
        return time if step is None else whole_steps(time, step)[0] * step

    if roomy and whole(t0 / 8):
        variances = unless_refused(pilot.variances, whole(t0 / 8), (1, 2, 4, 8))
        if isinstance(variances, Exception):
            return 0.0, 0.0, "the simulator refused t0 / 8, so fast variables were not looked for"
        if len(variances := variances[variances[:, -1] > 0]):
            # Extrapolating to time zero by a parabola leaves out the slow drift's own effect.
            shares = variances @ [8 / 3, -2, 1 / 3, 0] / variances[:, -1]
            share = float(np.median(shares))
            doubt = 3 * np.median(abs(shares - share)) * 1.86 / len(shares) ** 0.5
            if share > max(_AT_ONCE, doubt):
                fast = max(np.mean(variances @ [0, 0, 2, -1]), share * variances[:, -1].mean())
                return whole(t0 / 2), fast, f"{share:.0%} of the bursts' variance is there at once"
            if share < -max(_LATE, doubt):
                return whole(t0 / 2), 0.0, "bursts from one start take a while to part"
    if step and whole(t0 / 32):
        return whole(t0 / 32), 0.0, "enough to forget the start's place on any fine ridges"
    return 0.0, 0.0, "no sign of fast variables"
