"""What an atlas carries of how it was learned. The model itself never reads any of it."""

import dataclasses

import equinox as eqx
from jaxtyping import Array, Float


@dataclasses.dataclass(frozen=True)
class Recipe:
    """The settings that `refit` uses again."""

    method: str
    n_bursts: int
    relax: float
    state_dtype: str  # as the user gave it, which JAX may have narrowed


class Moments(eqx.Module):
    """What the bursts showed, in chart coordinates and in units of delta.

    Attributes:
        burst_start: The mean position when the measurement starts, after any relaxation.
        burst_change: The change over `t0` in the mean of each monomial of degree one and two.
        burst_error: The covariance of the sampling error in that change.
    """

    burst_start: Float[Array, "charts dim"]
    burst_change: Float[Array, "charts moments"]
    burst_error: Float[Array, "charts moments moments"]
