"""What was done to make an atlas agree with its simulator, and what it may still be off by."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, Shaped

from atlas_jax._common.arrays import einsum, small_inverse
from atlas_jax._common.compiling import compiled
from atlas_jax.geometry.charts import Charts
from atlas_jax.model.embedding import Embedding

#: The noise of a measurement is told from so many batches.
N_BATCHES = 8

#: The rates of so many slow modes are measured.
N_MODES = 3


class Errors(eqx.Module):
    """Relative errors of a model. They are infinite if they could not be measured.

    Attributes:
        weight_errors: Of each chart's stationary weight. Each column is one way in which all may be
            off together. The first is the measured miss, and the others are the noise of that.
        mode_errors: Of the timescales of the slowest modes, and of their frequencies.
        time_error: Of any other time.
    """

    weight_errors: Float[Array, "charts 1+batches"]
    mode_errors: Float[Array, "2 modes"]
    time_error: Float[Array, ""]

    @classmethod
    def all(cls, error: float, n_charts: int, dtype: Any) -> "Errors":
        shapes = (n_charts, 1 + N_BATCHES), (2, N_MODES), ()
        return cls(*jax.device_put([np.full(shape, error, dtype) for shape in shapes]))

    @property
    def of_charts(self) -> Float[Array, " charts"]:
        return combined(self.weight_errors)


def of_probability(probability: Array, of_rates: Float[Array, ""]) -> Array:
    """The error of `a / (a + b)`, where each of the two rates has this relative error."""
    variance = lax.stop_gradient(probability * (1 - probability)).clip(0)
    return jnp.where(variance > 0, 2**0.5 * variance * of_rates, 0)


def combined(changes: Float[Array, "*batch 1+batches"]) -> Float[Array, "*batch"]:
    """The error of a statistic that the columns of `weight_errors` change by so much.

    The measured miss holds the noise already. It may be small by chance, so the noise is a floor.
    """
    noise = functools.reduce(jnp.hypot, jnp.moveaxis(changes[..., 1:], -1, 0))
    return jnp.nan_to_num(jnp.maximum(abs(changes[..., 0]), noise), nan=jnp.inf, posinf=jnp.inf)


class Sample(eqx.Module):
    """Some whole states of the walkers. They show what an observable loses by decoding.

    Attributes:
        sample_x, sample_charts: As `encode` places them.
        sample_chances: Of drawing a state in that chart.
    """

    sample_states: Shaped[Array, "n *shape"]
    sample_x: Float[Array, "n dim"]
    sample_charts: Int[Array, " n"]
    sample_chances: Float[Array, " n"]

    @classmethod
    def of(cls, embedding: Embedding, states: np.ndarray, chances: np.ndarray) -> "Sample":
        states = states.astype(embedding.frames.landmarks.dtype)
        state, _ = embedding.encode_in_blocks(states)
        return cls(*jax.device_put([states, state.x, state.chart, chances.astype(state.x.dtype)]))


class Correction(eqx.Module):
    """A change of the tables that the bursts' moments give. With `D = diffusion diffusion^T / 2`,

        drift -> pace (drift + D grad(tilt)),        D -> pace D.

    The first multiplies a reversible stationary distribution by `exp(tilt)`. The second keeps any
    stationary distribution, and multiplies all rates by `pace`.
    """

    tilt: Float[Array, " charts"]
    pace: Float[Array, ""]


@compiled
def corrected(
    correction: Correction, charts: Charts, delta: Any, drift: Array, diffusion: Array
) -> tuple[Float[Array, "charts dim"], Float[Array, "charts dim dim"]]:
    correction, charts = lax.stop_gradient((correction, charts))
    differences = correction.tilt[charts.neighbours] - correction.tilt[:, None]
    gradient = slope_of(differences[..., None], charts, delta)[:, 0]
    push = einsum("kia,kja,kj->ki", diffusion / delta, diffusion, gradient) / 2
    return correction.pace * (drift + push), jnp.sqrt(correction.pace) * diffusion


def slope_of(
    differences: Float[Array, "charts slots n"], charts: Charts, delta: Array
) -> Float[Array, "charts n dim"]:
    """Per delta, by least squares on `differences` to the neighbours. The nearest count most."""
    x = charts.centres / delta  # zero in the chart's own slot, and in padding
    weighted = x * (0.5 + jnp.sum(x**2, 2, keepdims=True)) ** -3
    ridge = 1e-3 * jnp.eye(x.shape[2], dtype=x.dtype)[None]
    inverse_gram, _ = small_inverse(einsum("ksi,ksj->kij", weighted, x) + ridge)
    return einsum("ksi,ksj,kjl->kil", differences, weighted, inverse_gram)
