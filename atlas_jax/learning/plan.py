"""Every choice that learning makes, with its reason. `atlas.report` prints them."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Shaped

from atlas_jax._common.trees import Form
from atlas_jax.geometry.distances import largest_entry
from atlas_jax.geometry.limits import Limits
from atlas_jax.learning.options import Options
from atlas_jax.metrics import Euclidean, Metric, Periodic
from atlas_jax.metrics.flat import FlatMetric
from atlas_jax.model.atlas import Atlas, remarks_of
from atlas_jax.model.records import Choice, Gauge, Recipe, Remarks, Scales, Text, step_for

Points = Shaped[np.ndarray, "n *shape"]

#: What may keep a feature from applying: each reason, and whether it holds.
Obstacles = dict[str, Any]

NOT_IN_THE_PAPER = "the paper's method does without"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Plan:
    """Each stage adds its choices once, by `choose` or `allow`. Later ones only read them.

    Attributes:
        scales: These carry their own reasons.
        dtype: Of the model.
        state_dtype: Of the states as the user gave them, which JAX may have narrowed.
        form: If the user's states are pytrees.
        gauge: If charts have sizes of their own, what is needed to measure these.
        own_step: The simulator's, or zero if its time is continuous or it shows no steps.
        finds_walls: Whether bursts are sent out to look for walls.
        limits: The bounds and any walls.
        drops_strays: Whether parts of the net that hold hardly any points are dropped.
        pooled: Whether a chart's bursts start from many points.
        from_centroids: Or else, whether they start from its centroid instead of its centre.
        affine: Whether the drift gets a slope in each chart.
        steep: Whether calibration takes more rounds, and shrinks less.
        denoised: Whether stored bursts had their noise taken out, and so did not relax.
        n_lost: The bursts that were not finite.
        notes: On what was read, found or left out.
    """

    metric: Metric
    method: str
    scales: Scales
    dtype: np.dtype
    state_dtype: str
    gauge: Gauge | None
    form: Form | None = None
    dt: float = 0.0
    own_step: float = 0.0
    n_landmarks: int = 0
    n_bursts: int = 0
    finds_walls: bool = False
    limits: Limits | None = None
    drops_strays: bool = True
    pooled: bool = False
    from_centroids: bool = False
    affine: bool = False
    steep: bool = False
    denoised: bool = False
    n_lost: int = 0
    choices: tuple[Choice, ...] = ()
    notes: tuple[str, ...] = ()

    @classmethod
    def of(cls, atlas: Atlas) -> "Plan":
        """The plan that further charts must follow."""
        frames = atlas.embedding.frames
        recipe = atlas.recipe
        remarks = remarks_of(atlas)
        return cls(
            metric=frames.metric,
            method=recipe.method,
            scales=atlas.scales,
            dtype=atlas.drift.dtype,
            state_dtype=recipe.state_dtype,
            gauge=atlas.gauge,
            form=atlas.embedding.form,
            dt=atlas.dt,
            own_step=recipe.own_step,
            n_landmarks=frames.landmarks.shape[1] - 1,
            n_bursts=recipe.n_bursts,
            limits=atlas.embedding.limits,
            pooled=atlas.pool is not None,
            from_centroids=recipe.from_centroids,
            affine=recipe.affine,
            steep=recipe.steep,
            n_lost=remarks.n_lost,
            choices=remarks.choices,
            notes=remarks.notes,
        )

    @property
    def is_calibrated(self) -> bool:
        return self.method == "calibrated"

    @property
    def pulls_narrow_axes(self) -> bool:
        """The paper has no pull, and a lone direction is the slow one."""
        return self.is_calibrated and self.scales.dim > 1

    @property
    def ignores_a_direction(self) -> bool:
        """Whether the cells are blind to some direction, since bursts forget it."""
        return self.gauge is not None and len(self.gauge.axes) < self.gauge.axes.shape[1]

    def choose(self, name: str, value: Any, reason: str) -> "Plan":
        choices = Choice.of(name, value, reason).among(self.choices)
        return dataclasses.replace(self, **{name: value}, choices=choices)

    def allow(self, name: str, reason: str, unless: Obstacles) -> "Plan":
        """Turn a feature on, or else say which obstacle is the first to keep it off."""
        for obstacle, holds in unless.items():
            if holds:
                return self.choose(name, False, obstacle)
        return self.choose(name, True, reason)

    def with_learned_metric(self, reason: str | None) -> "Plan":
        """For the report, if there is a `reason`."""
        if reason is None:
            return self
        choices = (Choice("metric", "Learned", reason), *self.choices)
        return dataclasses.replace(self, choices=choices).note(
            "In a plain statistic, the directions that the coordinates leave out are those of a "
            "few stored states. If a region depends on them, use correct=."
        )

    def note(self, *notes: str) -> "Plan":
        without_repeats = tuple(dict.fromkeys(self.notes + notes))
        return dataclasses.replace(self, notes=without_repeats)

    def recipe(self, absorbs: bool) -> Recipe:
        return Recipe(
            method=self.method,
            n_bursts=self.n_bursts,
            relax=self.scales.relax,
            state_dtype=self.state_dtype,
            from_centroids=self.from_centroids,
            affine=self.affine,
            steep=self.steep,
            denoised=self.denoised,
            absorbs=absorbs,
            own_step=self.own_step,
        )

    def text(self) -> Text:
        return Text.of(Remarks(self.scales.reasons, self.choices, self.notes, self.n_lost))

    def stamped_on(self, atlas: Atlas) -> Atlas:
        """`atlas` with the choices that have been made so far."""
        return dataclasses.replace(
            atlas, recipe=self.recipe(atlas.recipe.absorbs), text=self.text()
        )


def first_plan(
    options: Options,
    metric: Metric,
    scales: Scales,
    gauge: Gauge | None,
    sizing: Choice,
    points: Points,
    state_dtype: str,
) -> Plan:
    """What follows from the scales, wherever the pairs come from."""
    options = dataclasses.replace(options, t0=scales.t0, dim=scales.dim).checked()
    dtype = model_dtype(points)
    if gauge is None:
        _check_resolution(points, metric, scales.delta, dtype)
    plan = Plan(
        metric=metric,
        method=options.method,
        scales=scales,
        dtype=dtype,
        state_dtype=state_dtype,
        gauge=jax.tree.map(lambda a: jnp.asarray(a, dtype), gauge),
        choices=(sizing,),
    )
    dt = step_for(options.dt, scales.t0)
    plan = plan.choose("dt", dt, "given" if options.dt else "a fifth of t0")
    if options.n_landmarks:
        return plan.choose("n_landmarks", options.n_landmarks, "given")

    # Fast fluctuations are noise in every fit to the landmarks.
    factor = np.clip(4 * (scales.thickness / scales.delta) ** 2, 1, 40)
    reason = "8 (dim + 2)" if factor == 1 else "enough to see through the fast fluctuations"
    return plan.choose("n_landmarks", round(8 * (scales.dim + 2) * factor), reason)


def obstacles_to_centroids(plan: Plan, points: Points) -> Obstacles:
    """A centroid is a decoded state, which the simulator must be able to start from."""
    dim = plan.scales.dim
    sees_states = isinstance(plan.metric, Euclidean | Periodic)
    is_whole_state = sees_states and dim == points[0].size and not plan.scales.thickness
    return {
        NOT_IN_THE_PAPER: not plan.is_calibrated,
        "on a line the net is even": dim == 1,
        "in so many dimensions a centroid costs too much to find": dim > 3,
        "not every point of a cell is a state": not is_whole_state,
        "the states are whole numbers": np.dtype(plan.state_dtype).kind != "f",
    }


def model_dtype(points: Points) -> np.dtype:
    is_wide = points.dtype.kind != "f" or points.dtype.itemsize >= 8
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64 if is_wide else np.float32))


def _check_resolution(points: Points, metric: Metric, delta: float, dtype: np.dtype) -> None:
    largest = largest_entry(metric, points) if isinstance(metric, FlatMetric) else 0
    if largest * np.finfo(dtype).eps > delta / 100:
        raise ValueError(
            f"points reach {largest:.3g}, where {dtype} cannot resolve delta={delta:g}. "
            "Subtract their mean, or use float64 points with jax_enable_x64."
        )
