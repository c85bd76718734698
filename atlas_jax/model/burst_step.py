"""The model's step as the bursts of calibration take it.

The step itself is `Stepper.__call__`. This class only changes what its parts see.
"""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from atlas_jax._common.arrays import rows, stored
from atlas_jax.geometry.overlaps import Overlaps
from atlas_jax.model.step import Chart, Noise, Stepper, Vector, multiply, split

Rotations = Float[Array, "*charts overlaps dim dim"]


class BurstStepper(Stepper):
    """For the bursts from one chart. Before each step, set its `length`, `blur` and `jitter`.

    Attributes:
        slot_of: The place of each chart among the first one's overlaps, or -1.
        rotation: For each such place, what keeps the noise in line with that of the burst's twin.
        damping_rate: The charts' damping as a rate, since a step may be a fraction of a whole one.
        length: Of this step.
        blur, jitter: A long path meets a chart's coefficients all over its cell, but a young burst
            only at the centre. So it chooses its chart as if it lay `blur * jitter` further on.
            Without that, the passage time of a steep well comes out 12% shorter.
    """

    slot_of: Int[Array, " charts"]
    rotation: list[Vector]
    damping_rate: list[Vector]
    length: Float[Array, ""]
    blur: Float[Array, ""]
    jitter: Noise

    @classmethod
    def around(
        cls,
        undamped: Stepper,
        damping: Float[Array, "charts dim dim"] | None,
        whole_step: Float[Array, ""],
        home: Int[Array, ""],
        overlaps: Overlaps,
        rotations: Rotations,
    ) -> "BurstStepper":
        dim = len(undamped.drift)
        n_charts = len(undamped.drift[0])
        slots = jnp.arange(len(overlaps.overlapping), dtype=jnp.int32)
        slot_of = jnp.full(n_charts, -1, jnp.int32).at[overlaps.overlapping].set(slots)
        slot_of = slot_of.at[home].set(0)  # the unused slots name it too

        damping_rate = []
        if damping is not None:
            rate = (damping - jnp.eye(dim, dtype=damping.dtype)[None]) / whole_step
            damping_rate = [split(rate[:, i]) for i in range(dim)]

        zero = jnp.zeros_like(whole_step)
        return cls(
            **{field.name: getattr(undamped, field.name) for field in dataclasses.fields(undamped)},
            slot_of=slot_of,
            rotation=[split(rotations[:, i]) for i in range(dim)],
            damping_rate=damping_rate,
            length=whole_step,
            blur=zero,
            jitter=jnp.zeros(dim, zero.dtype),
        )

    def rotated(self, chart: Chart, xi: Noise) -> Noise:
        slot = jnp.maximum(rows(self.slot_of, chart), 0)
        return jnp.stack(multiply(self.rotation, slot, list(xi)))

    def choose(self, x: Vector, chart: Chart) -> Int[Array, "*batch"]:
        blurred = [a + self.blur * u for a, u in zip(x, self.jitter, strict=True)]
        return super().choose(blurred, chart)

    def switch(self, x: Vector, chart: Chart, slot: Int[Array, "*batch"]) -> tuple[Vector, Chart]:
        x, chart = super().switch(x, chart, slot)
        if self.damping_rate:
            pull = multiply(self.damping_rate, chart, x)
            x = [a + self.length * b for a, b in zip(x, pull, strict=True)]
        return x, chart

    def move(self, x: Vector, chart: Chart, xi: Noise, fraction: Array | float = 1.0) -> Vector:
        return stored(super().move(x, chart, stored(self.rotated(chart, xi)), fraction))

    def confine(self, x: Vector) -> Vector:
        """A blurred path may lie far from its chart's centre, and must not be drawn in for that."""
        confined = super().confine(x)
        return [jnp.where(self.blur > 0, a, b) for a, b in zip(x, confined, strict=True)]
