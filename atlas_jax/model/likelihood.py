"""The one gradient mechanism of the reduced chain.

Coefficients are constant in each chart, so a path's derivative feels no restoring force and is
wrong. Instead, paths are drawn with the tables held fixed, and each step is weighted by the ratio
of its Gaussian density under the live tables to that under the fixed ones. The ratio is exactly
one, so values are unchanged, and its derivative is the score. Autodiff does the rest.

Where one run of paths must serve many derivatives, the score is needed by itself. It is the sum of
`score_terms`, which depend on the step, times `score_weights`, which depend on the tables.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from atlas_jax._common.arrays import einsum, rows, small_inverse
from atlas_jax._common.derivatives import known_zero
from atlas_jax.model.step import Chart, Noise, Vector, multiply, split


class Likelihood(NamedTuple):
    """How far the live tables are from the fixed ones, in units of the noise. All of it is zero."""

    shift: Vector
    stretch: list[Vector]
    log_volume: Float[Array, " charts"]
    whiten: list[Vector]  # from a displacement to the noise that would cause it; not zero

    @classmethod
    def of(
        cls, drift: Float[Array, "charts dim"], diffusion: Float[Array, "charts dim dim"], dt: Array
    ) -> "Likelihood":
        dim = drift.shape[-1]
        # Relative to the fixed tables, so that no product of lengths under- or overflows.
        fixed_inverse = jnp.linalg.inv(lax.stop_gradient(diffusion))
        change = einsum("kij,kjl->kil", fixed_inverse, diffusion - lax.stop_gradient(diffusion))
        relative = jnp.eye(dim, dtype=drift.dtype)[None] + change
        inverse, pivots = small_inverse(relative)
        whiten = einsum("kij,kjl->kil", inverse, fixed_inverse) / dt**0.5
        stretch = einsum("kij,kjl->kil", inverse, change)
        return cls(
            split(einsum("kij,kj->ki", whiten, (drift - lax.stop_gradient(drift)) * dt)),
            [split(stretch[:, i]) for i in range(dim)],
            -jnp.log(pivots).sum(1),
            [split(whiten[:, i]) for i in range(dim)],
        )

    def log_ratio(self, chart: Chart, xi: Noise, x: Vector | None = None) -> Float[Array, "*batch"]:
        """For a move in `chart` with noise `xi`. Give its origin `x` if that is live too."""
        change = multiply(self.stretch, chart, list(xi))
        change = [c + rows(b, chart) for c, b in zip(change, self.shift, strict=True)]
        if x is not None:
            moved = multiply(self.whiten, chart, [a - lax.stop_gradient(a) for a in x])
            change = [c + m for c, m in zip(change, moved, strict=True)]
        gain = (c * (z - c / 2) for c, z in zip(change, xi, strict=True))
        return known_zero(sum(gain, start=rows(self.log_volume, chart)))


def score_terms(xi: Vector, duration: Float[Array, "*batch"]) -> Vector:
    """For a step of this `duration` with noise `xi`. Each has mean zero."""
    pairs = zip(*np.triu_indices(len(xi)), strict=True)
    return [duration**0.5 * a for a in xi] + [xi[i] * xi[j] - int(i == j) for i, j in pairs]


def score_weights(
    whiten: Float[Array, "charts dim dim"],
    d_drift: Float[Array, "charts dim"],
    d_diffusion: Float[Array, "charts dim dim"],
) -> Float[Array, "charts terms"]:
    """`whiten` is the inverse of the diffusion."""
    stretch = einsum("kij,kjl->kil", whiten, d_diffusion)
    pairs = zip(*np.triu_indices(d_drift.shape[1]), strict=True)
    second = [stretch[:, i, j] + (stretch[:, j, i] if i < j else 0) for i, j in pairs]
    return jnp.concatenate([einsum("kij,kj->ki", whiten, d_drift), jnp.stack(second, 1)], 1)
