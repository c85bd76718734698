"""The smooth form of the step, whose paths can be differentiated."""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from atlas_jax._common.arrays import einsum
from atlas_jax.geometry.charts import Charts
from atlas_jax.model.step import Chart, Noise, Stepper, Vector, join

#: The wall function lies this many times as far out. It is centred on a path's present chart, so
#: what it takes from a step jumps at each border. A derivative sees the loss and not the jumps,
#: which at the usual radius made slopes over a relaxation time 8% too small.
_WIDER = 1.4


class BlendedStepper(Stepper):
    """Moves with a weighted mean of the nearby charts' coefficients.

    A chart's weight is one where its centre is the nearest, and falls to zero where its squared
    distance exceeds the nearest one's by `delta ** 2`. That is the same seen from any chart, so
    the coefficients are continuous. Lengths here are in units of delta.
    """

    nearby_centres: Float[Array, "charts slots dim"]
    nearby_drift: Float[Array, "charts slots dim"]
    nearby_slope: Float[Array, "charts slots dim dim"] | None
    nearby_covariance: Float[Array, "charts slots dim dim"]
    used: Bool[Array, "charts slots"]
    reversible = True

    @classmethod
    def of(
        cls,
        charts: Charts,
        drift: Float[Array, "charts dim"],
        diffusion: Float[Array, "charts dim dim"],
        delta: ArrayLike,
        dt: ArrayLike,
    ) -> "BlendedStepper":
        charts = lax.stop_gradient(charts)
        delta, dt = (jnp.asarray(a, drift.dtype) for a in (delta, dt))
        nearby = charts.neighbours
        slot_back, used = charts.ways_back()
        back = charts.switch_matrix[nearby, slot_back]
        spread = einsum("ksij,ksjl->ksil", back, diffusion[nearby] * (dt**0.5 / delta))
        moves = drift[nearby] * (dt / delta)
        slope = None
        if charts.damping is not None:  # it is a drift that is affine in x, and is blended alike
            pull = charts.damping[nearby] - jnp.eye(drift.shape[1], dtype=drift.dtype)[None, None]
            moves += einsum("ksij,ksj->ksi", pull, charts.switch_offset / delta)
            slope = einsum("ksij,ksjl,kslm->ksim", back, pull, charts.switch_matrix)
        plain = Stepper.of(charts.undamped(), drift, diffusion, delta, dt)
        return cls(
            **{field.name: getattr(plain, field.name) for field in dataclasses.fields(plain)},
            nearby_centres=charts.centres / delta,
            nearby_drift=einsum("ksij,ksj->ksi", back, moves),
            nearby_slope=slope,
            nearby_covariance=einsum("ksij,kslj->ksil", spread, spread),
            used=used,
        )

    def confine(self, x: Vector) -> Vector:
        return [_WIDER * a for a in super().confine([a * (1 / _WIDER) for a in x])]

    def move(self, x: Vector, chart: Chart, xi: Noise, fraction: Array | float = 1.0) -> Vector:
        squared = jnp.sum(
            (self.nearby_centres[chart] - join(x)[..., None, :] / self.delta) ** 2, -1
        )
        squared = jnp.where(self.used[chart], squared, 1e3)
        weight = jnp.maximum(1 - squared + squared.min(-1, keepdims=True), 0) ** 2
        weight *= fraction / weight.sum(-1, keepdims=True)
        drift = jnp.sum(weight[..., None] * self.nearby_drift[chart], axis=-2)
        if self.nearby_slope is not None:
            slope = jnp.sum(weight[..., None, None] * self.nearby_slope[chart], axis=-3)
            drift += jnp.sum(slope * join(x)[..., None, :] / self.delta, axis=-1)
        covariance = jnp.sum(weight[..., None, None] * self.nearby_covariance[chart], axis=-3)

        # Cholesky's factor, written out: a library call for each path would be far slower.
        moved: Vector = []
        factor: list[Vector] = []
        for i, a in enumerate(x):
            row: Vector = []
            factor.append(row)
            for j in range(i + 1):
                rest = covariance[..., i, j] - sum(row[k] * factor[j][k] for k in range(j))
                floor = jnp.finfo(rest.dtype).eps ** 2
                row.append(jnp.sqrt(jnp.maximum(rest, floor)) if i == j else rest / factor[j][j])
            kick = sum(entry * xi[j] for j, entry in enumerate(row))
            moved.append(a + self.delta * (drift[..., i] + kick))
        return moved
