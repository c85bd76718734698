"""What an atlas carries of how it was learned. The model itself never reads any of it."""

import dataclasses

import equinox as eqx
from jaxtyping import Array, Float

from atlas_jax._common import checks

METHODS = ("calibrated", "paper")


def step_for(dt: float | None, t0: float) -> float:
    dt = t0 / 5 if dt is None else checks.positive("dt", dt)
    if dt > t0 * (1 + 1e-6):
        raise ValueError(f"dt={dt:g} is longer than t0={t0:g}. Leave dt out to get t0 / 5.")
    return dt


@dataclasses.dataclass(frozen=True)
class Scales:
    """The scales of a model. Printed, it gives the reason for each that was not given.

    Attributes:
        delta, t0, dim, relax: As for `learn`.
        thickness: How far fast variables take a state from the slow manifold, if that matters.
        reasons: Pairs of a name and the reason for its value.
    """

    delta: float
    t0: float
    dim: int
    relax: float
    thickness: float
    reasons: tuple[tuple[str, str], ...]

    def __str__(self) -> str:
        lines = [
            f"{name} = {getattr(self, name):g}: {dict(self.reasons).get(name, 'given')}"
            for name in ("delta", "t0", "dim", "relax")
        ]
        if self.thickness:
            lines.append(f"Fast fluctuations of size {self.thickness:.2g} are projected out.")
        return "\n".join(lines)


@dataclasses.dataclass(frozen=True)
class Recipe:
    """The settings that `refit` uses again."""

    method: str
    n_bursts: int
    relax: float
    state_dtype: str  # as the user gave it, which JAX may have narrowed
    reasons: tuple[tuple[str, str], ...] = ()  # as in `Scales`
    notes: tuple[str, ...] = ()  # on what was read or left out
    affine: bool = False  # whether the drift gets a slope in each chart
    steep: bool = False  # whether the drift changes so much in a burst that calibration is slow
    absorbs: bool = False  # whether some chart has a wall that paths stick to
    denoised: bool = False  # whether stored bursts had their noise taken out, and did not relax


class Moments(eqx.Module):
    """What the bursts showed, in chart coordinates and in units of delta.

    Attributes:
        burst_start: The mean position when the measurement starts, after any relaxation.
        burst_change: The change over `t0` in the mean of each monomial of degree one and two.
        burst_error: The covariance of the sampling error in that change.
        burst_spread: A root of the covariance of the bursts' origins. It is zero for a centre.
        burst_count: How many independent bursts there were.
        burst_blocks: For stored data or a pool, how far each block of it pulls `burst_change`.
            Blocks are independent, though charts are not.
    """

    burst_start: Float[Array, "charts dim"]
    burst_change: Float[Array, "charts moments"]
    burst_error: Float[Array, "charts moments moments"]
    burst_spread: Float[Array, "charts dim dim"]
    burst_count: Float[Array, " charts"]
    burst_blocks: Float[Array, "charts blocks moments"] | None = None


class Gauge(eqx.Module):
    """What further charts need, to be sized and shaped like those that there are.

    Attributes:
        axes: From a displacement to coordinates in which a typical cell is round and of width one,
            and in which the directions that forget their past are shrunk or left out.
        floor: In those, what a cell's covariance holds besides the bursts' own.
    """

    axes: Float[Array, "axes measured"]
    floor: Float[Array, "axes axes"]
