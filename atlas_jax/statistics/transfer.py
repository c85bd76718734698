"""The chain's transfer operator, projected on polynomials in each chart, and its fixed point.

The law in a chart is the cloud's, tilted by a polynomial. The cloud is nearly right already, so the
tilt is small and the projection's error is of second order. The tilts decide the chances of moving
between charts, these decide each chart's weight, and what then arrives decides the tilts.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from atlas_jax._common import noise
from atlas_jax._common.arrays import divide, einsum, paths_in_flight, root_mean_square
from atlas_jax.statistics.chain import GROUPS, Chain
from atlas_jax.statistics.cloud import settle
from atlas_jax.statistics.elimination import LEAK, trickle, visits
from atlas_jax.statistics.sampling import Sums, sample

_MAX_ITERATIONS = 1000

#: The weights must not depend on edges that were too rare to sample, nor on where the solver puts
#: back what it leaks. Two variants of the operator test this.
_POOLED, _UNSEEN_EDGES, _MOVED_TRICKLE = range(3)

#: Student's t with GROUPS - 1 degrees of freedom needs this much more than two standard errors
#: to cover what a normal variable does with two.
_STUDENT = 2.181 / 2

#: The mean of each chart's features, without the constant.
Shape = Float[Array, "charts tilts"]


class Law(NamedTuple):
    """Chart `k` has weight `mass[k]`, and density `density[k] @ features` against its cloud."""

    mass: Float[Array, " charts"]
    density: Float[Array, "charts features"]
    flux: Float[Array, "charts exits features"]  # the features that a unit of mass sends on


class Transfer(NamedTuple):
    mean: Shape  # of the cloud
    precision: Float[Array, "charts tilts tilts"]
    base: Float[Array, "charts exits features"]  # the flux of the cloud as it is
    slope: Float[Array, "charts exits tilts features"]  # its change with the shape
    source: Float[Array, "charts features"]

    @classmethod
    def of(cls, sums: Sums) -> "Transfer":
        mean = sums.gram[:, 0, 1:]
        covariance = sums.gram[:, 1:, 1:] - mean[:, :, None] * mean[:, None, :]
        # Features are of order one, and a chart that nothing reaches has no spread at all.
        precision = _inverse(covariance + 1e-5 * jnp.eye(mean.shape[1], dtype=mean.dtype)[None])
        base = sums.flow[:, :, 0]
        centred = sums.flow[:, :, 1:] - mean[:, None, :, None] * base[:, :, None, :]
        return cls(mean, precision, base, einsum("kab,ksbf->ksaf", precision, centred), sums.source)

    def law(self, chain: Chain, shape: Shape) -> Law:
        # Both limits act only where the cloud is far off, in charts that are hardly ever visited.
        change = shape - self.mean
        size = einsum("ka,kab,kb->k", change, self.precision, change)
        change = change * lax.rsqrt(jnp.maximum(size, 1))[:, None]
        flux = self.base + einsum("ka,ksaf->ksf", change, self.slope)
        sampled = self.base[..., :1] > 0
        kept = flux[..., :1] / jnp.where(sampled, self.base[..., :1], 1)
        flux += jnp.where(sampled, jnp.maximum(0.1 - kept, 0), 0) * self.base

        tilt = einsum("kab,kb->ka", self.precision, change)
        density = jnp.concatenate([1 - jnp.sum(tilt * self.mean, 1, keepdims=True), tilt], axis=1)
        rates, loss = flux[:, : chain.n_slots, 0], flux[:, chain.n_slots :, 0].sum(1)
        return Law(visits(chain.charts, rates, loss, self.source[:, 0]), density, flux)

    def arrive(self, chain: Chain, law: Law) -> Shape:
        sent = law.mass[:, None, None] * law.flux[:, : chain.n_slots]
        own = _with_constant(self.mean)
        arrived = (
            (self.source + trickle(chain.n_charts) * own).at[chain.charts.neighbours].add(sent)
        )
        return divide(arrived[:, 1:], arrived[:, :1])


class Solution:
    """The law of a chain, or its visits before it stops, with the means to judge it.

    Attributes:
        transfer: The operator from all samples. It carries the derivative by the tables.
        partial: The operators that each leave out one group of samples, for the standard error.
        shape, partial_shapes: Their fixed points.
        partial_laws: The laws of those fixed points.
    """

    def __init__(self, chain: Chain, key: PRNGKeyArray) -> None:
        cloud_seed, self.seed = map(noise.seed_from, noise.split(key, 2))
        self.chain, self.cloud = chain, lax.stop_gradient(settle(chain, cloud_seed))
        sums = sample(chain, self.cloud, self.seed)
        self.transfer = Transfer.of(jax.tree.map(lambda a: a.mean(0), sums))

        # All variants are solved as one batch, which keeps the compiled program small.
        weights = np.concatenate([np.ones((3, GROUPS)), 1 - np.eye(GROUPS)]).astype(chain.dtype)
        weights /= weights.sum(1, keepdims=True)
        mixed = jax.tree.map(lambda a: einsum("vg,g...->v...", weights, a), lax.stop_gradient(sums))
        variants = _with_doubts(chain, jax.vmap(Transfer.of)(mixed))
        shapes, laws, self._n_iterations = _converge(chain, variants)
        self.shape = shapes[_POOLED]
        self.partial, self.partial_shapes, self.partial_laws = jax.tree.map(
            lambda a: a[-GROUPS:], (variants, shapes, laws)
        )
        mass = laws.mass[_POOLED]
        self.converged = (
            (self._n_iterations < _MAX_ITERATIONS)
            & (_difference(chain, mass, laws.mass[_UNSEEN_EDGES]) < 0.05)
            & (_difference(chain, mass, laws.mass[_MOVED_TRICKLE]) < 0.05)
            & (chain.start is None or LEAK * mass.sum() < 1e-3)
        )

    def law(self) -> Law:
        return self.law_at(self.transfer, self.shape)

    def law_at(self, transfer: Transfer, shape: Shape) -> Law:
        """The law at a known fixed point of `transfer`, with implicit derivatives."""

        def richardson(matrix: Callable, right: Shape) -> Shape:
            # The same iteration, linearised, so it converges in the same number of rounds.
            n = self._n_iterations + 1
            return lax.fori_loop(0, n, lambda _, u: u + right - matrix(u), jnp.zeros_like(right))

        shape = lax.custom_root(
            lambda u: u - transfer.arrive(self.chain, transfer.law(self.chain, u)),
            shape,
            lambda _, found: found,
            lambda matrix, right: lax.custom_linear_solve(matrix, right, richardson, richardson),
        )
        return transfer.law(self.chain, shape)


def jackknife(values: Float[Array, "groups ..."]) -> Float[Array, "..."]:
    """The standard error, from estimates that each leave out one group."""
    scatter = (GROUPS - 1) ** 0.5 * root_mean_square(values - values.mean(0, keepdims=True))
    return _STUDENT * scatter + 2 * jnp.finfo(values.dtype).eps * abs(values[0])


def _difference(chain: Chain, a: Array, b: Array) -> Float[Array, ""]:
    """How much two sets of weights differ, as a share. Only a started chain's total matters."""
    if chain.start is None:
        return jnp.sum(abs(a / a.sum() - b / b.sum()))
    return jnp.sum(abs(a - b)) / (1 + a.sum())


def _with_doubts(chain: Chain, variants: Transfer) -> Transfer:
    """In one variant, give each edge that no sample took the chance that it may still have."""
    base = variants.base[_UNSEEN_EDGES, :, : chain.n_slots]
    typical = _with_constant(variants.mean[_UNSEEN_EDGES])[chain.charts.neighbours]
    base = jnp.where(base[..., :1] > 0, base, 0.1 / (chain.n_points * chain.n_draws) * typical)
    return variants._replace(base=variants.base.at[_UNSEEN_EDGES, :, : chain.n_slots].set(base))


def _inverse(matrix: Float[Array, "charts n n"]) -> Float[Array, "charts n n"]:
    """Of small positive definite matrices, by Gauss-Jordan sweeps across the whole batch.

    Large batches of LAPACK calls wait on XLA's own threads, which is best avoided on few cores.
    """
    n = matrix.shape[-1]
    both = jnp.concatenate(
        [matrix, jnp.zeros_like(matrix) + jnp.eye(n, dtype=matrix.dtype)[None]], 2
    )
    for i in range(n):
        row = both[:, i : i + 1] / both[:, i : i + 1, i : i + 1]
        both = jnp.where(
            (np.arange(n) == i)[None, :, None], row, both - both[:, :, i : i + 1] * row
        )
    return both[:, :, n:]


def _with_constant(shape: Shape) -> Float[Array, "charts features"]:
    return jnp.concatenate([jnp.ones_like(shape[:, :1]), shape], axis=1)


def _converge(chain: Chain, variants: Transfer) -> tuple[Shape, Law, Int[Array, ""]]:
    """Iterate until the change of the weights is a thousandth of the largest, or is rounding."""
    rounding = 100 * jnp.finfo(chain.dtype).eps

    def laws_of(rows: tuple[Transfer, Shape]) -> Law:
        def one(row: tuple[Transfer, Shape]) -> Law:
            return row[0].law(chain, row[1])

        # Side by side they take fewer kernels, but large ones would overflow a CPU's cache.
        if chain.n_charts * chain.charts.bandwidth > 16 * paths_in_flight():
            return lax.map(one, rows)
        return jax.vmap(one)(rows)

    def unfinished(carry: tuple) -> Array:
        i, _, _, change, largest = carry
        moving = change > jnp.maximum(1e-3 * largest, rounding)
        return (i < chain.n_rounds) | (moving & (i < _MAX_ITERATIONS))

    def advance(carry: tuple) -> tuple:
        i, shapes, before, _, largest = carry
        heaviest = jnp.argmax(before.mass[_POOLED])
        extra = LEAK * _with_constant(variants.mean[_POOLED])[heaviest]
        moved = variants._replace(source=variants.source.at[_MOVED_TRICKLE, heaviest].add(extra))
        laws = chain.team.map(laws_of, (moved, shapes))
        change = jnp.where(i > 0, _difference(chain, laws.mass[_POOLED], before.mass[_POOLED]), 0)
        shapes = jax.vmap(lambda t, law: t.arrive(chain, law))(moved, laws)
        return i + 1, shapes, laws, change, jnp.maximum(largest, change)

    zero = jnp.zeros((), chain.dtype)
    blank = Law(*map(jnp.ones_like, (variants.source[..., 0], variants.source, variants.base)))
    n, shapes, laws, *_ = lax.while_loop(
        unfinished, advance, (jnp.int32(0), variants.mean, blank, zero, zero)
    )
    return shapes, laws, n
