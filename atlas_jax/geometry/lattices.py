"""The lattice on which states of whole numbers lie, as when reactions change counts in pairs."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Shaped

from atlas_jax._common.arrays import einsum


@dataclasses.dataclass(frozen=True)
class Lattice:
    """The states `origin + n @ basis`, for all whole `n`. Tuples let `jit` compare it."""

    origin: tuple[int, ...]
    basis: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, landmarks: Shaped[Array, "charts n *shape"], dim: int) -> "Lattice | None":
        """The coarsest that holds these states. None unless they are whole and span `dim` axes."""
        by_chart = np.asarray(landmarks).reshape(*landmarks.shape[:2], -1)
        for states in (by_chart[0], by_chart.reshape(-1, by_chart.shape[2])):  # most fail at once
            states = states.astype(float)
            if not ((states == states.round()) & (abs(states) < 2**24)).all():
                return None
            basis = _basis_of((states - states[0]).astype(np.int64), dim)
            if len(basis) > dim:
                return None
        if len(basis) < dim:
            return None
        origin = states[0] - np.floor(states[0] @ np.linalg.pinv(basis) + 1e-6) @ basis
        return cls(tuple(origin.astype(int).tolist()), tuple(map(tuple, basis.tolist())))

    def holds(self, y: Float[Array, "*batch entries"]) -> Bool[Array, "*batch"]:
        """Whether the nearest whole numbers are one of its states."""
        basis = np.array(self.basis, y.dtype)
        offset = jnp.round(y) - np.broadcast_to(np.array(self.origin, y.dtype), y.shape)
        n = jnp.round(einsum("...e,ed->...d", offset, np.linalg.pinv(basis)))
        return (einsum("...d,de->...e", n, basis) == offset).all(-1)


def _basis_of(vectors: Int[np.ndarray, "n entries"], most: int) -> Int[np.ndarray, "rank entries"]:
    """Of all their whole combinations, by Euclid's algorithm by column. It stops past `most`."""
    basis = []
    for column in range(vectors.shape[1]):
        while np.count_nonzero(vectors[:, column]) > 1:
            sizes = np.where(vectors[:, column], abs(vectors[:, column]), np.inf)
            multiples = vectors[:, column] // vectors[sizes.argmin(), column]
            multiples[sizes.argmin()] = 0
            vectors = vectors - multiples[:, None] * vectors[sizes.argmin()]
        is_pivot = vectors[:, column] != 0
        basis += list(vectors[is_pivot])
        vectors = vectors[~is_pivot]
        if len(basis) > most:
            break
    return np.array(basis)
