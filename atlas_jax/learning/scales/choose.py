"""Choosing `delta`, `t0`, `dim` and `relax` from pilot bursts."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray, PyTree

from atlas_jax._common import checks, noise
from atlas_jax._common.devices import in_any_process
from atlas_jax._common.memory import check_fits
from atlas_jax._common.progress import task
from atlas_jax.bursts import checkpoint
from atlas_jax.bursts.clock import check_clock
from atlas_jax.bursts.contract import check_noise
from atlas_jax.bursts.source import Source
from atlas_jax.geometry.distances import features_of, has_few_entries
from atlas_jax.learning.points import accepted_dtype, as_points
from atlas_jax.learning.scales.duration import first_duration
from atlas_jax.learning.scales.even import even_scales
from atlas_jax.learning.scales.pilot import Pilot
from atlas_jax.learning.scales.shaped import shaped_scales
from atlas_jax.learning.scales.survey import Survey
from atlas_jax.learning.screening import outliers_among
from atlas_jax.metrics import FlatMetric, Metric, as_metric
from atlas_jax.model.records import Scales
from atlas_jax.simulators import Simulator

_STARTS = 12

#: The most numbers in the ends of one round of pilot bursts, and the rounds held at a time.
_MOST_NUMBERS, _ROUNDS_HELD = 2**27, 6

#: Charts get shapes of their own if there are at least so many points, and few entries.
_FEWEST_POINTS = 8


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
    screened = dataclasses.replace(source, outliers=partial(outliers_among, metric))
    n_bursts = _affordable(checks.count("n_bursts", n_bursts, 64), starts)
    if None in (delta, t0, dim) or relax or (relax is None and method != "paper"):
        check_fits(
            f"Pilot bursts of a state with {source.entries:,} numbers",
            _ROUNDS_HELD * n_bursts * source.starts.nbytes,
            "Give delta, t0, dim and relax=0, which need no pilot.",
        )
    pilot = Pilot(screened, metric, n_bursts)

    # A resumed run has passed these checks.
    is_new = in_any_process(np.array([not checkpoint.is_resumed()]), source.starts)[0]
    trial = dataclasses.replace(source, key=jax.random.fold_in(key, 2**22))
    if is_new and source.on_host:
        with checkpoint.not_keeping():
            duration = t0 or first_duration(Pilot(trial, metric, n_bursts))[1]
            check_noise(dataclasses.replace(trial, duration=duration), t0 is None)

    may_shape &= delta is None and method != "paper" and has_few_entries(metric, points)
    if may_shape and len(np.unique(features_of(metric, points[:4096]), axis=0)) >= _FEWEST_POINTS:
        scales, survey = shaped_scales(pilot, points, t0, dim, relax)
    else:
        scales, survey = even_scales(pilot, points, delta, t0, dim, relax, method), None

    if is_new:
        with checkpoint.not_keeping():
            check_clock(dataclasses.replace(trial, duration=scales.t0))
    return scales, survey


def _affordable(n_bursts: int, starts: np.ndarray) -> int:
    """Fewer pilot bursts for a large state, unless an old checkpoint has fixed their number."""
    if checkpoint.form() >= 3:
        n_bursts = min(n_bursts, max(64, _MOST_NUMBERS // starts.size))
    return n_bursts


def check_dim(dim: int, metric: Metric, n_features: int) -> None:
    if isinstance(metric.base, FlatMetric) and dim > n_features:
        raise ValueError(f"dim={dim}, but a state has only {n_features} entries. Lower dim.")
