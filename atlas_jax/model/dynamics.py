"""What a step needs of an atlas."""

import dataclasses

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from atlas_jax._common.compiling import compiled
from atlas_jax._common.derivatives import forbid_derivative
from atlas_jax.geometry.charts import Charts
from atlas_jax.model.blend import BlendedStepper
from atlas_jax.model.state import State
from atlas_jax.model.step import Stepper

NO_PATH_DERIVATIVE = (
    "Derivatives along the paths of an atlas are wrong, because its coefficients are "
    "constant in each chart. For a loss on short paths use the smooth form, "
    "atlas.smooth(). For statistics use aj.stationary_mean, aj.expectation or "
    "aj.mean_passage_time."
)


class Dynamics(eqx.Module):
    """The tables and the charts, perhaps padded as in `padding.py`.

    Attributes:
        n_used: The number of charts that are not padding, or None if there is no padding.
        cover_unchecked: As in `Origin`.
        capacity: The rounded number of charts, padded or not. Numbers of samples depend on it.
    """

    drift: Float[Array, "charts dim"]
    diffusion: Float[Array, "charts dim dim"]
    charts: Charts
    delta: Float[Array, ""]
    dt: Float[Array, ""]
    n_used: Int[Array, ""] | None
    cover_unchecked: Bool[Array, ""]
    capacity: int = eqx.field(static=True)
    is_smooth: bool = eqx.field(static=True)

    @property
    def dim(self) -> int:
        return self.drift.shape[1]

    @property
    def n_charts(self) -> int:
        return len(self.drift)


@compiled
def stepper_of(dynamics: Dynamics) -> Stepper:
    kind = BlendedStepper if dynamics.is_smooth else Stepper
    return kind.of(dynamics.charts, dynamics.drift, dynamics.diffusion, dynamics.delta, dynamics.dt)


def stepper_for(dynamics: Dynamics, state: State) -> tuple[Stepper, State]:
    """For paths that users get: a derivative along them is right, or else it is an error."""
    if not dynamics.is_smooth:
        drift, diffusion, x = forbid_derivative(
            (dynamics.drift, dynamics.diffusion, state.x), NO_PATH_DERIVATIVE
        )
        dynamics = dataclasses.replace(dynamics, drift=drift, diffusion=diffusion)
        state = State(x, state.chart)
    return stepper_of(dynamics), state
