"""A small dense chain, by elimination without subtraction (Grassmann, Taksar and Heyman, 1985).

Taking out state `k` leaves the chain that is seen on the earlier states,

    P[i, j] += P[i, k] P[k, j] / pivot[k],      pivot[k] = sum over j < k of P[k, j].

Only positive numbers are added, so a probability of 1e-25 is as accurate as one of 0.5.

The solution `psi` of the Poisson equation needs the same care. It may be 1e20 larger in one well
than in another, and yet its differences within each well must not be rounded away. So the states
form a tree, in which each hangs from the earlier state that it most likely goes to, and `psi` is
given by its increments along the branches:

    psi = basis @ increments,      basis[i, k] = 1 if state i is k or hangs below it, else 0.

A difference is then `(basis[j] - basis[i]) @ increments`, in which shared branches cancel exactly.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int


class Elimination(NamedTuple):
    """A chain in the `order` of its states' weights, of which the last was eliminated first.

    Attributes:
        stationary: The distribution, in the states' own order.
        escape: For each state, its probability to go to a likelier one before it returns, at once
            or by way of less likely ones. It is the floor of `of` if the chain falls apart there.
        upper, lower: The triangular factors of `I - P`. The second acts on increments.
    """

    stationary: Float[Array, " states"]
    escape: Float[Array, " states"]
    basis: Float[Array, "states branches"]
    order: Int[Array, " states"]
    upper: Float[Array, "branches branches"]
    lower: Float[Array, "branches branches"]

    @classmethod
    def of(
        cls, chain: Float[Array, "states states"], weights: Float[Array, " states"], floor: float
    ) -> "Elimination":
        """`weights` are a rough distribution. Parts that do not communicate keep these.

        For that, each state is linked to the heaviest one with the probability `floor`.
        """
        order = jnp.argsort(-weights)
        index = jnp.arange(len(chain))
        shares = weights[order] / weights.max()
        chain = chain[order][:, order].at[:, 0].add(floor).at[0].add(floor * shares)

        def eliminate(i: Array, chain: Array) -> Array:
            k = len(chain) - 1 - i
            row = jnp.where(index < k, chain[k], 0)
            column = jnp.where(index < k, chain[:, k], 0)
            return chain + jnp.outer(column, row / row.sum())

        censored = lax.fori_loop(0, len(chain) - 1, eliminate, chain)
        downward = jnp.tril(censored, -1)
        pivots = downward.sum(1).at[0].set(1)
        upper = jnp.diag(pivots) - jnp.triu(censored, 1)
        stationary = solve_triangular(upper, (index == 0).astype(chain.dtype), trans="T")

        downward = downward / pivots[:, None]
        identity = jnp.eye(len(chain), dtype=chain.dtype)
        hangs_from = identity[downward.argmax(1)].at[0].set(0)
        basis = solve_triangular(identity - hangs_from, identity, lower=True)
        # This is (I - downward) @ basis, with no difference of nearly equal sums.
        lower = jnp.where(basis > 0, downward @ (1 - basis), -downward @ basis).at[0, 0].set(1)

        back = jnp.argsort(order)
        stationary = stationary[back] / stationary.sum()
        return cls(stationary, pivots[back], basis[back], order, upper, lower)

    def poisson(self, source: Float[Array, "states k"]) -> Float[Array, "branches k"]:
        """The increments of `psi` with `(I - P) psi = source`, for a source with a mean of zero.

        The stationary mean of `psi` is not zero: `psi` is, in the heaviest state.
        """
        carried = solve_triangular(self.upper, source[self.order])
        return solve_triangular(self.lower, carried.at[0].set(0), lower=True)
