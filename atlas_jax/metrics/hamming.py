"""The number of entries that differ."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from atlas_jax._common import checks
from atlas_jax._common.trees import Form
from atlas_jax.metrics.base import Metric

_BITS = np.arange(32, dtype=np.uint32)[:, None]


class Hamming(Metric):
    """`scale` times the number of entries that differ. It is fastest on states of dtype bool."""

    scale: float = eqx.field(static=True)

    def __init__(self, scale: float = 1.0) -> None:
        self.scale = checks.positive("scale", scale)

    def features(self, y: Array) -> Array:
        """The entries in 32 rows, which for truth values become the bits of one."""
        y, block = y.ravel(), 32 * _lanes(y.size // 32)
        whole = y.size - y.size % block  # padding is slow, so only the last block gets any
        parts = [
            a.reshape(32, len(a) // 32)
            for a in (y[:whole], jnp.pad(y[whole:], (0, -y.size % block)))
        ]
        if y.dtype == bool:
            parts = [jnp.sum(a.astype(jnp.uint32) << _BITS, 0, jnp.uint32) for a in parts]
        return jnp.concatenate(parts, -1)

    @property
    def base(self) -> Metric:
        return Mismatches(self.scale)

    def _flattened(self, form: Form) -> Metric:
        return self

    def distance(self, a: Array, b: Array) -> Float[Array, ""]:
        return self.base.distance(a, b)


class Mismatches(Metric):
    scale: float = eqx.field(static=True)

    def distance(self, a: Array, b: Array) -> Float[Array, ""]:
        # The rows are added one by one. XLA would store every comparison before reducing them.
        if a.ndim == b.ndim == 1:
            a, b = (v.reshape(-1, _lanes(len(v))) for v in (a, b))
            pairs = zip(a, b, strict=True) if len(a) <= 32 else [(a, b)]
            parts = [jax.lax.population_count(u ^ v) for u, v in pairs]
        else:
            a, b = (v if v.ndim == 2 else (v[None] >> _BITS) & 1 for v in (a, b))
            a, b = (a, b) if a.dtype == b.dtype else (a.astype(float), b.astype(float))
            parts = [(u != v).astype(jnp.uint8) for u, v in zip(a, b, strict=True)]
        return self.scale * jnp.sum(functools.reduce(jnp.add, parts), dtype=jnp.int32).astype(float)


def _lanes(n_words: int) -> int:
    return 32 if n_words >= 32 else 1
