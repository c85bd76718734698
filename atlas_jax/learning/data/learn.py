"""Learning from stored trajectories, with no simulator."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from atlas_jax._common import checks, noise
from atlas_jax._common.progress import task
from atlas_jax.bursts.stamps import in_seconds
from atlas_jax.geometry.distances import has_few_entries
from atlas_jax.learning.charts import build_charts, link_neighbours
from atlas_jax.learning.data.binning import Bins, bin_pairs, first_net
from atlas_jax.learning.data.bursts import Stored, judged, stored_bursts
from atlas_jax.learning.data.edges import with_edges
from atlas_jax.learning.data.moments import landmarks_of, moments_of
from atlas_jax.learning.data.scales import even_scales, shaped_scales, warn_if_smooth
from atlas_jax.learning.scales.survey import Survey
from atlas_jax.learning.scales.walls import Bounds, checked_bounds
from atlas_jax.learning.settings import (
    Settings,
    checked_dim,
    default_landmarks,
    model_dtype,
    with_limits,
)
from atlas_jax.learning.tables.fit import first_tables
from atlas_jax.learning.tables.reach import warn_if_too_long
from atlas_jax.learning.tables.slopes import affine_if_needed
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.records import METHODS, Gauge, Recipe, Scales, step_for
from atlas_jax.series.lags import Scanner
from atlas_jax.series.screening import screened

#: Independent bursts that a chart needs by default.
_ENOUGH = 25


@task("learn_from_data")
def learn_from_data(
    trajectories: Any,
    *,
    key: PRNGKeyArray,
    frame_time: Any = None,
    times: Any = None,
    t0: Any = None,
    delta: float | None = None,
    dim: int | None = None,
    metric: Any = None,
    bounds: Any = None,
    dt: float | None = None,
    method: str = "calibrated",
    relax: Any = None,
    min_pairs: int | None = None,
    n_landmarks: int | None = None,
    max_charts: int = 50_000,
    progress: bool | None = None,
) -> Atlas:
    """Learn a reduced model from stored data. `print(atlas.report)` says what was used.

    Every two frames that are `t0` apart count as a burst. The data need not be in equilibrium, and
    is read in chunks, so memory maps larger than the memory work. Any frame may be NaN. Check the
    model with `validate`.

    Args:
        trajectories: One array with a row for each frame, a list of such arrays of any lengths, or
            a stack of them. Or, without `frame_time`, a tuple `(starts, ends)` of two arrays whose
            rows are `t0` apart.
        key: A JAX random key.
        frame_time: The time between two frames.
        times: Or else a stamp for each frame, laid out like the trajectories. They may be uneven.
            For dates, the model's unit of time is the second.
        t0: The lag, a whole number of frames. By default it comes from `scan_lags`.
        delta: Without it, each chart gets the size and the shape of its own bursts, or more where
            the data is thin.
        relax: The time between the frame that picks a burst's chart and the burst's start, in whole
            frames. Noise that is forgotten by then stays out of the model. By default it comes
            from `scan_lags`.
        min_pairs: A chart with fewer bursts is merged into its neighbours, or dropped. By default
            it is 25 times the number of consecutive pairs that mostly overlap.

    The other arguments are as for `learn`. For angles, pass `metric=aj.metrics.Periodic()`.
    """
    checks.refuse_tracing("learn_from_data", key, trajectories)
    t0 = None if t0 is None else in_seconds("t0", t0)
    relax = None if relax is None else in_seconds("relax", relax, or_zero=True)
    delta = None if delta is None else checks.positive("delta", delta)
    dim = None if dim is None else checked_dim(dim)
    method = checks.one_of("method", method, METHODS)
    max_charts = checks.count("max_charts", max_charts, 2)
    step_for(dt, t0 or math.inf)
    generator = np.random.default_rng(np.asarray(noise.seed_from(key)))

    # Scales
    recording, metric = screened(trajectories, frame_time, times, t0, metric)
    one = recording.read(recording.excerpt(1))
    bounds = checked_bounds(bounds, one, None)
    scanner = Scanner(recording, metric, key)
    stored = stored_bursts(scanner, t0, relax, generator)
    may_shape = delta is None and method != "paper" and has_few_entries(metric, one)
    stored, scales, survey = (may_shape and shaped_scales(stored, dim)) or (stored, None, None)
    n_pairs = stored.pairing.n_pairs()
    scales, stored = scales or even_scales(stored, delta, dim), judged(stored, scanner)
    scales = dataclasses.replace(scales, reasons=(*scales.reasons, *stored.reasons.items()))
    if scales.dim >= one.size and survey is None:
        warn_if_smooth(stored)
    sample = stored.sample(n_pairs, generator)
    points = stored.recording.read(sample.origin)
    settings = _settings(stored, scales, survey, points, bounds, method, dt, n_landmarks)
    # Net
    least = math.ceil(_ENOUGH * stored.overlap) if min_pairs is None else min_pairs
    least = checks.count("min_pairs", least, scales.dim + 2)
    net = first_net(stored, settings, sample, least * len(points) / n_pairs, max_charts)
    bins = bin_pairs(stored, net, least)
    settings = _with_counts(settings, bins, least, recording.notes)
    graph = link_neighbours(settings, bins.net)
    # Landmarks and charts
    landmarks = landmarks_of(stored, bins, settings.n_landmarks, generator)
    atlas = build_charts(settings, bins.net, landmarks, graph, points, progress)
    if method != "paper":
        atlas = with_edges(atlas, stored.recording.read(sample.end))
    # Tables
    moments = moments_of(stored, bins, atlas.embedding.frames, progress)
    warn_if_too_long(atlas, moments)
    atlas = dataclasses.replace(atlas, moments=moments)
    is_driven = survey is not None and np.diag(survey.floor)[: scales.dim].max() > 0.5
    return first_tables(affine_if_needed(atlas) if is_driven else atlas, key)


def _settings(
    stored: Stored,
    scales: Scales,
    survey: Survey | None,
    points: np.ndarray,
    bounds: Bounds | None,
    method: str,
    dt: float | None,
    n_landmarks: int | None,
) -> Settings:
    dtype = model_dtype(points, stored.metric, None if survey else scales.delta)
    n_landmarks = default_landmarks(scales) if n_landmarks is None else n_landmarks
    recipe = Recipe(method, 1, scales.relax, stored.recording.dtype.name, scales.reasons)
    settings = Settings(
        stored.metric,
        scales,
        step_for(dt, scales.t0),
        dataclasses.replace(recipe, denoised=bool(scales.relax and not stored.pairing.skip)),
        checks.count("n_landmarks", n_landmarks, scales.dim),
        dtype,
        survey and Gauge(jnp.asarray(survey.axes, dtype), jnp.asarray(survey.floor, dtype)),
    )
    return with_limits(settings, None, points, bounds)


def _with_counts(settings: Settings, bins: Bins, least: int, notes: list[str]) -> Settings:
    n_pairs, n_used = sum(map(len, bins.labels)), bins.counts.sum()
    if bins.n_thin or n_used < n_pairs:
        notes.append(
            f"{bins.n_thin} charts had fewer than {least} pairs or lay apart, and were merged into "
            f"their neighbours or dropped. That leaves out {n_pairs - n_used} of {n_pairs} pairs."
        )
        if n_used < 0.99 * n_pairs:
            checks.warn(f"{notes[-1]} Raise delta, or give more data.")
    recipe = dataclasses.replace(settings.recipe, n_bursts=int(np.median(bins.counts)))
    return settings._replace(recipe=recipe).noting(*notes)
