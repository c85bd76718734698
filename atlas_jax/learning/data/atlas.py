"""One atlas from a recording, at the scales that are given or that its pairs suggest."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from atlas_jax._common import checks, noise
from atlas_jax.learning.build import build
from atlas_jax.learning.data.binning import Bins
from atlas_jax.learning.data.bursts import Stored, stored_bursts
from atlas_jax.learning.data.pairs import StoredPairs
from atlas_jax.learning.data.pilot import StoredPilot
from atlas_jax.learning.data.places import offered_places
from atlas_jax.learning.limits import with_limits
from atlas_jax.learning.net import Candidates
from atlas_jax.learning.options import Options
from atlas_jax.learning.plan import first_plan, obstacles_to_centroids
from atlas_jax.learning.scales.choose import chosen_scales
from atlas_jax.model.atlas import Atlas
from atlas_jax.series.scanner import Scanner

#: Independent bursts that a chart needs by default.
_ENOUGH = 25


class Task(NamedTuple):
    """What is the same for every atlas that is tried. Most are arguments of `learn_from_data`."""

    scanner: Scanner
    key: PRNGKeyArray
    bounds: Any
    min_pairs: int | None
    max_charts: int
    why_learned: str | None
    progress: bool | None


def atlas_from(task: Task, options: Options, width: float) -> tuple[Atlas, Stored, Bins]:
    """And the pairs behind it. Charts that have sizes of their own are `width` times as wide."""
    metric = task.scanner.metric
    generator = np.random.default_rng(np.asarray(noise.seed_from(task.key)))

    # The scales
    stored = stored_bursts(task.scanner, options, generator)
    pilot = StoredPilot(stored, options)
    scales, gauge, sizing = chosen_scales(pilot, pilot.options)
    stored = stored.lasting(scales.t0)
    scales = dataclasses.replace(scales, t0=stored.t0)
    recording = stored.recording
    n_pairs = stored.pairing.n_pairs()

    # The rest of the plan. Centroids concern only a simulator that refits or extends the atlas.
    sample = stored.sample(n_pairs, generator)
    points = recording.read(sample.origin)
    plan = first_plan(options, metric, scales, gauge, sizing, points, recording.dtype.name)
    plan = plan.with_learned_metric(task.why_learned)
    has_centroids = not any(obstacles_to_centroids(plan, points).values())
    plan = dataclasses.replace(plan, denoised=stored.is_denoised, from_centroids=has_centroids)
    plan = with_limits(plan.note(*recording.notes), points, task.bounds, None)

    min_pairs = math.ceil(_ENOUGH * stored.overlap) if task.min_pairs is None else task.min_pairs
    min_pairs = checks.count("min_pairs", min_pairs, scales.dim + 2)
    offered = offered_places(plan, stored, sample, min_pairs * len(points) / n_pairs, width)
    ends = recording.read(sample.end)
    source = StoredPairs(stored, points, ends, min_pairs, task.key, generator, task.progress)
    return build(plan, source, Candidates(None, offered, task.max_charts)), stored, source.bins
