"""The chain's transfer operator, projected on polynomials in each chart, and its linear solves.

The cloud is nearly right already, so the tilts are small, and the projection's error is of second
order. The tilts decide the flux between charts, that decides each chart's mass, and what then
arrives decides the tilts. Iterating this needs only one elimination, of the cloud's own chances.

A source of either sign loses the accuracy that elimination has: what rounding adds to a deep well
is multiplied by the time that it takes to leave. So the flux along each edge is an unknown too.
Rounding it moves mass and makes none, and what it leaves in each chart is summed exactly. Where
wells are very deep, the masses are balanced several times before the tilts may see them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int

from atlas_jax._common.arrays import einsum, exact_sum
from atlas_jax.statistics.chain import Links
from atlas_jax.statistics.elimination import Factors, visits
from atlas_jax.statistics.sampling import Basis, Deviation, Sums

#: The iteration ends when the masses change by this share, which is well below any sampling error.
_TOLERANCE = 3e-6


class Law(NamedTuple):
    """The stationary law up to a factor, or the visits of a chain before it stops."""

    coordinates: Float[Array, "charts coordinates"]  # as in `sampling`
    flux: Float[Array, "charts exits"]

    @property
    def mass(self) -> Float[Array, " charts"]:
        return self.coordinates[..., 0]

    def shares(self, n_charts: int) -> Float[np.ndarray, " charts"]:
        """Of the charts that are not padding. If the solve has failed, they are all alike."""
        mass = np.asarray(self.coordinates, float)[:n_charts, 0].clip(0)
        mass = mass if np.isfinite(mass).all() and mass.any() else np.ones_like(mass)
        return mass / mass.sum()


class Transfer(NamedTuple):
    """The equations for the `Law` of some `Sums`, and what solves them for sums near those.

    Attributes:
        mean: Of each chart's features in the cloud.
        trust: The share of its tilt that a chart gets: one, unless its cloud is far off.
        flow, leaving: As in `Sums`, and its part that is mass.
        n_iterations: That a solve takes.
        n_passes: Over the masses, in each iteration.
    """

    links: Links
    mean: Float[Array, "charts tilts"]
    trust: Float[Array, " charts"]
    flow: Float[Array, "charts coordinates exits features"]
    leaving: Float[Array, "charts coordinates exits"]
    factors: Factors
    n_iterations: Int[Array, ""]
    n_passes: Int[Array, ""]

    @classmethod
    def of(
        cls,
        links: Links,
        basis: Basis,
        sums: Sums,
        factors: Factors,
        mass: Float[Array, " charts"],
        lifetime: Float[Array, ""],
        n_iterations: Int[Array, ""],
    ) -> "Transfer":
        """`mass` holds the `visits` from the source. `n_iterations` is the least to make.

        `lifetime` is the mean number of steps before a path from anywhere ends.
        """
        arrived = links.arriving(mass[:, None, None] * sums.flow[:, 0]).sum(1) + sums.source
        # A tilt of more than the cloud's own spread is cut to that. It happens only in charts that
        # are hardly ever visited, where it could make the iteration diverge.
        gap = jnp.where(arrived[:, :1] > 0, arrived[:, 1:] / arrived[:, :1] - basis.mean, 0)
        trust = lax.rsqrt(
            jnp.maximum(jnp.sum(gap[..., None] * basis.precision * gap[:, None], (1, 2)), 1)
        )
        # One pass errs by eps * lifetime times its source, and a further one by eps times that.
        eps = jnp.finfo(mass.dtype).eps
        first, further = jnp.log(eps * lifetime / 10), jnp.log(eps**2 * lifetime)
        n_passes = jnp.clip(1 + jnp.ceil(first / jnp.maximum(-further, 1)), 1, 16).astype(jnp.int32)
        counts = n_iterations, n_passes
        return cls(links, basis.mean, trust, sums.flow, sums.flow[..., 0], factors, *counts)

    def residual(self, law: Law, sums: Sums, deviation: Deviation | None) -> Law:
        sent, beyond = _sent(law.coordinates, sums.flow), sums.source
        if deviation is not None:
            rows = law.coordinates[:, : deviation.held.shape[1]]
            sent += _sent(rows, deviation.flow)
            beyond += deviation.source - einsum("ka,kaf->kf", rows, deviation.held)
        entering = sums.source[:, 0] + (0 if deviation is None else deviation.source[:, 0])
        tilts = law.coordinates[:, 1:] - self.tilts(self.links.arriving(sent).sum(1) + beyond)
        mass = -self._net_inflow(law.flux) - entering
        return Law(jnp.concatenate([mass[:, None], tilts], 1), law.flux - sent[..., 0])

    def tilts(self, arrived: Float[Array, "charts features"]) -> Float[Array, "charts tilts"]:
        return self.trust[:, None] * (arrived[:, 1:] - self.mean * arrived[:, :1])

    def converge(
        self, source: Float[Array, "charts features"], first: Float[Array, " charts"]
    ) -> tuple["Transfer", Law, Bool[Array, ""]]:
        """The law, whether it has settled, and this with the iterations that that took.

        `first` holds the `visits` from `source`.
        """

        def unfinished(carry: tuple) -> Array:
            i, _, change = carry
            return (i < self.n_iterations) | ((change > _TOLERANCE) & (i < 40 * self.n_iterations))

        def advance(carry: tuple) -> tuple:
            i, before, _ = carry
            law = self._improved(before, right)
            change = abs(law.mass - before.mass).sum() / (first.sum() + jnp.finfo(first.dtype).tiny)
            return i + 1, law, change

        right = Law(
            jnp.concatenate([source[:, :1], self.tilts(source)], 1),
            jnp.zeros_like(self.leaving[:, 0]),
        )
        carry = jnp.int32(0), self._untilted(first, right), jnp.zeros((), first.dtype)
        n, law, change = lax.while_loop(unfinished, advance, carry)
        counted = self._replace(n_iterations=n)
        return counted, self._finished(first, law), change < 300 * _TOLERANCE

    def solve(self, right: Law) -> Law:
        """The law with this `residual`, when nothing else enters."""
        first, law = self._begun(right)
        law = lax.fori_loop(0, self.n_iterations, lambda _, law: self._improved(law, right), law)
        return self._finished(first, law)

    def solve_transposed(self, weights: Law) -> Law:
        """The Poisson equation: the slopes of `weights` times the law, by each residual.

        Those by the mass are the expected sum of the weights along a path from each chart.
        """
        zero = jax.tree.map(jnp.zeros_like, weights)
        begun, finished = jax.vjp(self._begun, zero)[1], jax.vjp(self._finished, zero.mass, zero)[1]
        balanced, tilted = jax.vjp(self._balanced, zero)[1], jax.vjp(self._tilted, zero, zero)[1]

        def retreat(_: Array, carry: tuple[Law, Law]) -> tuple[Law, Law]:
            by_law, by_right = tilted(carry[0])
            by_law = lax.fori_loop(0, self.n_passes, lambda _, law: balanced(law)[0], by_law)
            return by_law, jax.tree.map(jnp.add, carry[1], by_right)

        by_first, by_law = finished(weights)
        by_law, by_right = lax.fori_loop(0, self.n_iterations, retreat, (by_law, zero))
        return jax.tree.map(jnp.add, by_right, begun((by_first, by_law))[0])

    def law_at(self, law: Law, sums: Sums, deviation: Deviation | None = None) -> Law:
        """The known `law` of `sums`, with implicit derivatives by these and a zero `deviation`."""

        # JAX cannot transpose a solve if some leaves are constant.
        flat, unravel = ravel_pytree(law)

        def on_flat(function: Callable[[Law], Law]) -> Callable:
            return lambda *arguments: ravel_pytree(function(unravel(arguments[-1])))[0]

        def solve(matrix: Callable, right: Array) -> Array:
            solves = on_flat(self.solve), on_flat(self.solve_transposed)
            return lax.custom_linear_solve(matrix, right, *solves)

        residual = on_flat(lambda law: self.residual(law, sums, deviation))
        return unravel(lax.custom_root(residual, flat, lambda _, found: found, solve))

    # Until a solve is finished, `flux` leaves out what the first masses send, as that balances.

    def _begun(self, right: Law) -> tuple[Float[Array, " charts"], Law]:
        first = visits(self.factors, right.mass)
        return first, self._untilted(first, right)

    def _untilted(self, mass: Float[Array, " charts"], right: Law) -> Law:
        return Law(jnp.pad(mass[:, None], ((0, 0), (0, self.mean.shape[1]))), right.flux)

    def _improved(self, law: Law, right: Law) -> Law:
        law = lax.fori_loop(0, self.n_passes, lambda _, law: self._balanced(law), law)
        return self._tilted(law, right)

    def _balanced(self, law: Law) -> Law:
        more = visits(self.factors, self._net_inflow(law.flux))[:, None]
        change = jnp.pad(more, ((0, 0), (0, self.mean.shape[1])))
        return Law(law.coordinates + change, law.flux + more * self.leaving[:, 0])

    def _tilted(self, law: Law, right: Law) -> Law:
        arrived = self.links.arriving(_sent(law.coordinates, self.flow)).sum(1)
        tilts = right.coordinates[:, 1:] + self.tilts(arrived)
        flux = einsum("ka,kae->ke", tilts - law.coordinates[:, 1:], self.leaving[:, 1:])
        return Law(jnp.concatenate([law.coordinates[:, :1], tilts], 1), law.flux + flux)

    def _finished(self, first: Float[Array, " charts"], law: Law) -> Law:
        return Law(law.coordinates, law.flux + first[:, None] * self.leaving[:, 0])

    def _net_inflow(self, flux: Float[Array, "charts exits"]) -> Float[Array, " charts"]:
        n_slots = self.links.used.shape[1]
        between = self.links.arriving(flux) - jnp.where(self.links.used, flux[:, :n_slots], 0)
        return exact_sum(jnp.concatenate([between, -flux[:, n_slots:]], 1))


def _sent(coordinates: Array, flow: Array) -> Float[Array, "charts exits features"]:
    return einsum("ka,kaef->kef", coordinates, flow)
