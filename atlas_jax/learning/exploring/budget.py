"""Wider charts, where those of the bursts' own size could not cover the region within a budget."""

import dataclasses

from atlas_jax._common import checks
from atlas_jax.learning.options import Options
from atlas_jax.learning.plan import Plan, Points
from atlas_jax.learning.scales.duration import extents_of
from atlas_jax.model.records import Choice

#: Walkers have only been where paths go between basins. The stationary law reaches up to so many
#: times as far in each direction.
_FURTHER = 2.5

#: Charts that are so many times as wide as they should be are no more than a guide, and get so
#: many bursts.
_ROUGH = 1.5
_BURSTS_OF_A_GUIDE = 2000
_ONLY_A_GUIDE = "the charts were widened so far that they are only a guide"


def widened(plan: Plan, points: Points, options: Options, max_charts: int) -> Options | None:
    """With scales at which a region that `points` outline fits, or None if it does already."""
    scales = plan.scales
    n_balls = max(4, int(max_charts / _FURTHER**scales.dim))
    _, radius = extents_of(plan.metric, points, n_balls)
    delta = float(f"{radius:.2g}")
    factor = delta / scales.delta
    if factor <= 1:
        return None
    n_bursts = options.n_bursts
    if factor > _ROUGH:
        n_bursts = n_bursts or _BURSTS_OF_A_GUIDE
        checks.warn(
            f"To cover {scales.dim} dimensions with max_charts={max_charts}, the charts are "
            f"{factor:.1f} times as wide as they should be. So the atlas's own values are rough. "
            "Use correct=, or raise max_charts."
        )
    t0 = round(factor**2) * scales.t0  # in which a diffusion spreads that far
    return dataclasses.replace(
        options, delta=delta, t0=t0, dim=scales.dim, relax=scales.relax, n_bursts=n_bursts
    )


def with_reasons(wide: Plan, first: Plan) -> Plan:
    """For the report, since the `wide` plan takes its scales for the user's."""
    why = f"widened from {first.scales.delta:g}, so that max_charts cover the region"
    reasons = dict(first.scales.reasons) | {"delta": why, "t0": "lengthened with delta"}
    scales = dataclasses.replace(wide.scales, reasons=tuple(reasons.items()))
    is_rough = wide.scales.delta > _ROUGH * first.scales.delta
    why_even = _ONLY_A_GUIDE if is_rough else "the charts were widened"
    choices = Choice.of("sized", False, why_even).among(wide.choices)
    wide = dataclasses.replace(wide, scales=scales, choices=choices)
    if first.n_bursts == wide.n_bursts:
        return wide
    return wide.choose("n_bursts", wide.n_bursts, "enough for charts this wide")


def is_only_a_guide(plan: Plan) -> bool:
    """One cell then holds states that a region tells apart, which no walkers on cells can see."""
    return any(choice.reason == _ONLY_A_GUIDE for choice in plan.choices)
