"""From sums over each chart's pairs to their moments, wherever the pairs came from.

Each pair gives one row:

| Columns | Hold |
|---|---|
| 1 | Its weight. That is one, unless its duration differs from `t0` |
| `dim` | Its start, times that weight |
| One for each monomial of degree one and two | How much that changed from the start to the end |
| Any others | Control variates: numbers whose true mean is zero |
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from atlas_jax._common.arrays import einsum
from atlas_jax._common.compiling import compiled
from atlas_jax._common.polynomials import n_monomials
from atlas_jax.model.padding import by_charts
from atlas_jax.model.records import Moments

#: Added to the variances of a regression, in units of delta, since the starts may have no spread.
_RIDGE = 1e-5


class Sums(NamedTuple):
    """Checkpoints hold these, in this order.

    Attributes:
        first, second: The sum of the rows, and that of their outer products.
        n_bad, n_outliers: Pairs that were left out. Unless these are zero, the moments are NaN.
        by_block: If pairs are not independent, `first` for each of some blocks that are.
    """

    first: Float[Array, "*charts row"]
    second: Float[Array, "*charts row row"]
    n_bad: Int[Array, "*charts"]
    by_block: Float[Array, "*charts blocks row"] | None
    n_outliers: Int[Array, "*charts"]


def moments_from(sums: Sums, dim: int, method: str) -> Moments:
    """The paper's method takes plain means. Only their derivatives use the control variates."""
    return by_charts(_of_all_charts, sums, dim, method != "paper")


@compiled
def _of_all_charts(sums: Sums, dim: int, uses_controls: bool) -> Moments:
    return jax.vmap(lambda own: _of_one_chart(own, dim, uses_controls))(sums)


def _of_one_chart(sums: Sums, dim: int, uses_controls: bool) -> Moments:
    n_moments = n_monomials(dim) - 1
    changes = slice(dim, dim + n_moments)
    controls = slice(dim + n_moments, None)

    n = lax.stop_gradient(sums.first[0])
    is_spoiled = sums.n_bad + sums.n_outliers > 0
    means = sums.first[1:] / sums.first[0] * jnp.where(is_spoiled, jnp.nan, jnp.ones_like(n))
    covariance = sums.second[1:, 1:] / n - lax.stop_gradient(jnp.outer(means, means))
    change = means[changes]
    variance = covariance[changes, changes]

    if len(means[controls]):
        # What the regression on the controls explains of the mean is chance, as theirs is zero.
        slope = _regression(covariance[controls, controls], covariance[controls, changes])
        by_chance = einsum("c,ct->t", means[controls], slope)
        if uses_controls:
            change -= by_chance
            variance -= einsum("ct,cu->tu", covariance[controls, changes], slope)
        else:
            change -= by_chance - lax.stop_gradient(by_chance)

    if sums.by_block is None:
        pulls = None
        error = variance / n
    else:
        pulls = _pulls(sums.by_block, covariance, np.arange(dim, dim + n_moments))
        error = einsum("bs,bt->st", pulls, pulls)

    return Moments(
        burst_start=means[:dim],
        burst_change=change,
        burst_error=error,
        burst_spread=jnp.zeros((dim, dim), n.dtype),
        burst_count=n,
        burst_blocks=pulls,
    )


def _regression(among: Float[Array, "c c"], between: Float[Array, "c t"]) -> Float[Array, "c t"]:
    """Its slopes, from covariances."""
    return jnp.linalg.solve(among + _RIDGE * jnp.eye(len(among), dtype=among.dtype), between)


def _pulls(
    by_block: Float[Array, "blocks row"], covariance: Array, changes: Int[np.ndarray, " moments"]
) -> Float[Array, "blocks moments"]:
    """How far each block pulls the mean change, so that their squares add up to its variance."""
    weights = by_block[:, :1]
    totals = by_block[:, 1:]
    means = totals.sum(0, keepdims=True) / weights.sum()
    pulls = (totals - weights * means) / weights.sum()

    # What the starts' places explain is no error, since calibration begins at the same ones.
    known = np.setdiff1d(np.arange(len(covariance)), changes)
    slope = _regression(covariance[np.ix_(known, known)], covariance[np.ix_(known, changes)])
    unexplained = pulls[:, changes] - einsum("bc,ct->bt", pulls[:, known], slope)

    # Bessel's correction, for blocks of unequal weights.
    n_blocks = jnp.maximum(weights.sum() ** 2 / jnp.sum(weights**2), 2)
    return unexplained * jnp.sqrt(n_blocks / (n_blocks - 1))
