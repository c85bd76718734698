"""Choosing `delta`, `t0`, `dim` and `relax` from pilot bursts."""

import dataclasses
import functools
import itertools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray, PyTree

from atlas_jax._common import checks, noise
from atlas_jax._common.progress import task
from atlas_jax.bursts.runner import run_once
from atlas_jax.bursts.source import Source
from atlas_jax.geometry import spectra
from atlas_jax.geometry.distances import features_of
from atlas_jax.learning.scales.duration import (
    BALLISTIC,
    find_duration,
    finest_delta,
    rounded,
    spread_of,
    step_of,
    unless_refused,
)
from atlas_jax.learning.scales.pilot import Pilot, upper_quartile
from atlas_jax.learning.scales.survey import Survey, resolving_duration, survey
from atlas_jax.metrics import Euclidean, FlatMetric, Metric, Periodic, as_metric
from atlas_jax.model.records import Scales
from atlas_jax.simulators import SDE, Simulator, whole_steps

_STARTS = 12

#: Charts get shapes of their own if there are at least so many points, of at most so many entries.
_FEWEST_POINTS, _MOST_ENTRIES = 8, 8

_MOST_DOUBLINGS = 12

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
    metric, given = as_metric(metric), checks.point_cloud("points", points)
    points = as_points(given, simulator, metric)
    dtype = accepted_dtype(simulator, params, points, given.dtype, t0, key)
    given_scales = delta, t0, dim, relax
    return pilot_scales(simulator, params, points, dtype, metric, n_bursts, key, *given_scales)[0]


@task("pilot bursts")
def pilot_scales(
    simulator: Simulator,
    params: PyTree,
    points: np.ndarray,
    dtype: str,
    metric: Metric,
    n_bursts: int,
    key: PRNGKeyArray,
    delta: float | None,
    t0: float | None,
    dim: int | None,
    relax: float | None,
    method: str = "calibrated",
    may_shape: bool = True,
) -> tuple[Scales, Survey | None]:
    """The scales, and the survey if charts are to have sizes and shapes of their own."""
    delta = None if delta is None else checks.positive("delta", delta)
    t0 = None if t0 is None else checks.positive("t0", t0)
    dim = None if dim is None else checks.count("dim", dim)
    relax = None if relax is None else checks.positive("relax", relax, or_zero=True)
    check_dim(dim or 1, metric, features_of(metric, points[:1]).size)
    starts = points[np.resize(np.random.default_rng(0).permutation(len(points)), _STARTS)]
    source = Source(simulator, params, jnp.asarray(starts), key, 1.0, dtype)
    pilot = Pilot(source, metric, checks.count("n_bursts", n_bursts, 64))
    may_shape &= delta is None and method != "paper" and has_few_entries(metric, points)
    if may_shape and len(np.unique(features_of(metric, points[:4096]), axis=0)) >= _FEWEST_POINTS:
        return _shaped_scales(pilot, points, t0, dim, relax)
    return _even_scales(pilot, points, delta, t0, dim, relax, method), None


def has_few_entries(metric: Metric, points: np.ndarray) -> bool:
    """Whether the metric compares so few numbers that each can be looked at by itself."""
    is_plain = isinstance(metric.base, Euclidean | Periodic)
    return is_plain and features_of(metric, points[:1]).size <= _MOST_ENTRIES


def _shaped_scales(
    pilot: Pilot, points: np.ndarray, t0: float | None, dim: int | None, relax: float | None
) -> tuple[Scales, Survey]:
    reasons, is_free = {}, t0 is None
    t0, found = resolving_duration(pilot, points, dim) if t0 is None else (t0, None)
    for doublings in itertools.count():
        if (found := found or survey(pilot, points, t0)) is None:
            raise ValueError("simulator returned NaN or infinity. Shorten its time step.")
        pilot = dataclasses.replace(pilot, axes=found.axes)
        if not (look := pilot.look(t0)).spread:
            raise ValueError(
                f"simulator has no randomness: bursts of t0={t0:g} do not spread. If it is "
                "deterministic and chaotic, wrap it in aj.perturb_starts."
            )
        n_slow = dim or max(found.dim, look.n_slow)
        # What the charts leave out, such as a velocity, has to be forgotten within a burst.
        if not (is_free and n_slow < points[0].size and look.exponent > BALLISTIC):
            break
        if doublings > _MOST_DOUBLINGS:
            raise ValueError(f"Found no t0: up to {t0:g}, bursts stay ballistic. Give t0.")
        t0, found = rounded(2 * t0, step_of(pilot)), None
    assert found is not None
    if is_free:
        found = found.widened(n_slow)
        reasons["t0"] = (
            f"the longest bursts that resolve the points, in {found.n_cells(n_slow):.0f} cells"
        )
        if doublings:
            reasons["t0"] = "the shortest bursts that are not ballistic"
    if dim is None:
        _check_count(n_slow, t0)
        reasons["dim"] = "this many directions around a point remember their past after t0"

    relax, fast_variance, why = _relaxing(pilot, t0, relax, n_slow < points[0].size)
    if why and found.has_fast and relax < _whole(pilot, t0 / 2):
        relax, why = _whole(pilot, t0 / 2), "some directions forget their past within t0"
    width = 1.0  # of a cell along one axis, in the survey's coordinates
    if is_thick := fast_variance > spectra.THIN**2 * n_slow:
        width = (look.slow_spread**2 / n_slow + np.mean(np.diag(found.floor))) ** 0.5
    delta = float(f"{found.width * width:.2g}")
    thickness = is_thick * delta * float(fast_variance / n_slow) ** 0.5 / width
    reasons["delta"] = "a typical chart's size. Each is as wide as its bursts spread or move"
    reasons |= {"relax": why} if why else {}
    scales = Scales(delta, t0, n_slow, relax, float(thickness), tuple(reasons.items()))
    return scales, found._replace(axes=found.axes / width)


def _even_scales(
    pilot: Pilot,
    points: np.ndarray,
    delta: float | None,
    t0: float | None,
    dim: int | None,
    relax: float | None,
    method: str,
) -> Scales:
    """For charts that are all balls of `delta` in the metric."""
    look, reasons, metric = functools.cache(pilot.look), {}, pilot.metric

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

    if relax is None and method == "paper":
        relax, fast_variance, why = 0.0, 0.0, "as in the paper"
    else:
        relax, fast_variance, why = _relaxing(pilot, t0, relax, (dim or 1) < points[0].size)
    reasons |= {"relax": why} if why else {}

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
        _check_count(dim := upper_quartile(counts), t0)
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


def _check_count(dim: int, t0: float) -> None:
    if dim > _MOST_DIM + 1:
        raise ValueError(
            f"Bursts of t0={t0:g} spread in {dim} dimensions, too many to cover with charts. "
            "If most of these are fast, give a t0 in which they settle. Or else give dim."
        )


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


def accepted_dtype(
    simulator: Simulator,
    params: PyTree,
    points: np.ndarray,
    given: np.dtype,
    t0: float | None,
    key: PRNGKeyArray,
) -> str:
    """That of `points`, unless these were `given` as whole numbers and the simulator needs that."""

    def accepts(dtype: np.dtype, duration: float) -> bool:
        starts = points[:: 1 + len(points) // 4]
        source = Source(simulator, params, jnp.asarray(starts), key, duration, dtype.name)
        try:
            run_once(source, starts, "the pilot starts", False)
        except Exception:  # if nothing is accepted, the first real burst raises this again
            return False
        return True

    tried = itertools.product([t0] if t0 else [1e-6, 1e-3, 1.0], (points.dtype, given))
    accepted = (
        dtype for duration, dtype in tried if given != points.dtype and accepts(dtype, duration)
    )
    return next(accepted, points.dtype).name


def _whole(pilot: Pilot, time: float) -> float:
    return time if (step := step_of(pilot)) is None else whole_steps(time, step)[0] * step


def _relaxing(
    pilot: Pilot, t0: float, relax: float | None, roomy: bool
) -> tuple[float, float, str]:
    """How long bursts relax, the variance of what is fast, and the reason unless it was given.

    A state is `roomy` if it has more entries than the charts, as fast variables need.
    """
    step, whole = step_of(pilot), functools.partial(_whole, pilot)
    if relax is not None:
        first, second = pilot.variances(relax, (1, 2)).mean(0) if relax and roomy else (0, 0)
        return relax, max(0.0, 2 * first - second), ""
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
