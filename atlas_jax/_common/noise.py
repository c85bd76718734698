"""Gaussian noise addressed by (seed, step, path, component).

`jax.random` runs Threefry as a loop on CPU, which costs more than a whole step of the model.
Unrolled, the same cipher fuses into one kernel. Because a draw depends on its address alone, a
path is the same whatever the number of paths, and however they are divided among cores.

Salmon, Moraes, Dror and Shaw, "Parallel random numbers: as easy as 1, 2, 3" (2011).
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import count, islice
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Float, Inexact, Integer, PRNGKeyArray, UInt32

from atlas_jax._common.arrays import stored
from atlas_jax._common.polynomials import short_sine

Seed = UInt32[Array, "2"]

ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
PARITY = np.uint32(0x1BD11BDA)


def checked(key: PRNGKeyArray) -> PRNGKeyArray:
    """One typed or legacy key."""
    dtype = getattr(key, "dtype", None)
    shape = getattr(key, "shape", None)
    typed = dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    if not (shape == () if typed else dtype == np.uint32 and shape in ((2,), (4,))):
        found = f"has dtype {dtype} and shape {shape}" if shape else f"is {key!r}"
        raise TypeError(f"key must be a JAX random key, but {found}. Use jax.random.key(0).")
    return key


def checked_if_given(key: PRNGKeyArray | None) -> None:
    if key is not None:
        checked(key)


def split(key: PRNGKeyArray, n: int) -> PRNGKeyArray:
    return _key_by_key(lambda key: jax.random.split(key, n), checked(key))


def seed_from(key: PRNGKeyArray) -> Seed:
    """Two random words."""
    return _key_by_key(lambda key: jax.random.bits(key, (2,), jnp.uint32), checked(key))


def key_from(seed: Seed) -> PRNGKeyArray:
    """A Threefry key, whatever JAX's default is."""
    root = jax.random.key(0, impl="threefry2x32")
    return jax.random.fold_in(jax.random.fold_in(root, seed[0]), seed[1])


def batchable(key: PRNGKeyArray) -> PRNGKeyArray:
    """A key whose offspring each give their own draws under `vmap`."""
    return key if _is_threefry(key) else key_from(seed_from(key))


def _is_threefry(key: PRNGKeyArray) -> bool:
    return jax.random.key_impl(key) == "threefry2x32"


def _key_by_key(draw: Callable[[PRNGKeyArray], Array], key: PRNGKeyArray) -> Array:
    """Under `vmap`, keys of the rbg kinds would draw for the whole batch from its first key."""
    return draw(key) if _is_threefry(key) else jax.custom_batching.sequential_vmap(draw)(key)


def branch(seed: Seed, i: int) -> Seed:
    """Another seed, for a part of the work that numbers its steps and paths by itself."""
    return _branch(seed, np.uint32(i))


@jax.jit
def _branch(seed: Seed, i: ArrayLike) -> Seed:
    return jnp.stack(threefry((seed[0], seed[1]), (np.uint32(2**32 - 1), i)))


def threefry(
    key: tuple[ArrayLike, ArrayLike], counter: tuple[ArrayLike, ArrayLike]
) -> tuple[UInt32[Array, "..."], UInt32[Array, "..."]]:
    """Threefry-2x32 with 20 rounds, elementwise."""
    k0, k1, a, b = jnp.broadcast_arrays(
        *(jnp.asarray(word).astype(jnp.uint32) for word in (*key, *counter))
    )
    schedule = (k0, k1, k0 ^ k1 ^ PARITY)
    a = a + k0
    b = b + k1
    for group in range(1, 6):
        for bits in ROTATIONS[(group - 1) % 2]:
            a = a + b
            b = ((b << bits) | (b >> (32 - bits))) ^ a
        a = a + schedule[group % 3]
        b = b + schedule[(group + 1) % 3] + np.uint32(group)
    return a, b


def later(seed: Seed, step: ArrayLike, n_steps: ArrayLike) -> tuple[Seed, UInt32[Array, ""]]:
    """The address `n_steps` on. A step's count carries into the seed, so it has 64 bits."""
    step = jnp.asarray(step).astype(jnp.uint32)
    moved = step + jnp.asarray(n_steps).astype(jnp.uint32)
    return jnp.stack([seed[0] + (moved < step).astype(jnp.uint32), seed[1]]), moved


@partial(jax.jit, static_argnums=(3, 4))
def packed(
    seed: Seed, step: ArrayLike, path: Integer[Array, "*batch"], n: int, dtype: DTypeLike
) -> Inexact[Array, "pairs *batch"]:
    """The draws of `normal`, two in each complex number."""
    pair = lax.broadcasted_iota(jnp.uint32, ((n + 1) // 2, *path.shape), 0)
    radial, angular = threefry((seed[0], seed[1] + pair), (step, path))
    # Box and Muller's transform on half a turn. The bit that the radius leaves picks the half.
    uniform = ((radial >> 1).astype(jnp.int32).astype(dtype) + 0.5) * 2.0**-31
    angle = lax.bitcast_convert_type(angular, jnp.int32).astype(dtype) * (math.pi * 2.0**-32)
    radius = jnp.sqrt(-2 * jnp.log(uniform))
    if n == 1:
        return radius * short_sine(angle)
    cosine = short_sine(math.pi / 2 - abs(angle))
    return lax.complex(
        radius * short_sine(angle), jnp.where(radial & 1 == 1, radius, -radius) * cosine
    )


def unpack(pairs: Inexact[Array, "pairs *batch"], n: int) -> Float[Array, "n *batch"]:
    return pairs if n == 1 else jnp.concatenate([pairs.real, pairs.imag[: n // 2]])


def one_ahead(
    step: Callable[[Any, Any, Float[Array, "n *batch"]], Any], draw: Callable[[Any], Array], n: int
) -> Callable[[Any, tuple], tuple]:
    """`step(i, state, noise)` as the body of a loop that carries `(state, draw(i))`.

    A CPU kernel has a single output. Carrying the `packed` draws runs the cipher once for each
    pair, and not again for each use of each draw.
    """
    return lambda i, carry: (step(i, carry[0], unpack(carry[1], n)), draw(i + 1))


def normal(
    seed: Seed, step: ArrayLike, path: Integer[Array, "*batch"], n: int, dtype: DTypeLike
) -> Float[Array, "n *batch"]:
    """`n` standard normal draws for each path at this step."""
    return unpack(packed(seed, step, path, n, dtype), n)


def uniform(
    seed: Seed, step: ArrayLike, path: Integer[Array, "*batch"], dtype: DTypeLike
) -> Float[Array, "*batch"]:
    """One draw for each path, between zero and one."""
    return (threefry((seed[0], seed[1]), (step, path))[0] >> 8).astype(dtype) * 2.0**-24


def exponential(
    seed: Seed, step: ArrayLike, path: Integer[Array, " paths"], n: int, dtype: DTypeLike
) -> Float[Array, "n paths"]:
    """`n` draws with mean one for each path. Small ones keep all 32 bits, also in float32."""
    pair = lax.broadcasted_iota(jnp.uint32, ((n + 1) // 2, *path.shape), 0)
    bits = jnp.concatenate(threefry((seed[0], seed[1] + pair), (step, path)))[:n]
    below_one = 1 - float(jnp.finfo(dtype).epsneg)
    return -jnp.log1p(-jnp.minimum((bits.astype(dtype) + 0.5) * 2.0**-32, below_one))


def even_normal(
    seed: Seed,
    step: ArrayLike,
    path: Integer[Array, "*batch"],
    n: int,
    draws: int,
    dtype: DTypeLike,
) -> Float[Array, "n draws *batch"]:
    """An even number of draws for each path, each standard normal, and together evenly spread.

    Half are a lattice with a random shift for each path, and the rest are their mirror images.
    Means over them have no bias, and far less noise than means over independent draws.
    """
    # The first axis is stratified. The others advance by the golden ratio and by roots of primes.
    primes = (p for p in count(2) if p != 5 and all(p % q for q in range(2, math.isqrt(p) + 1)))
    strides = np.array([1 / draws, (5**0.5 - 1) / 2, *(p**0.5 for p in islice(primes, n))][:n])
    half = draws // 2
    spread = (1,) * path.ndim
    lattice = (np.outer(strides, np.arange(half)) % 1 * 2**32).astype(np.uint32)
    stratum = np.array([draws] + [1] * (n - 1), np.uint32).reshape(n, 1, *spread)
    component = lax.broadcasted_iota(jnp.uint32, (n, 1, *path.shape), 0)
    shift = threefry((seed[0], seed[1] + component), (step, path))[0] // stratum
    bits = lattice.reshape(n, half, *spread) + shift
    kept = min(32, jnp.finfo(dtype).nmant + 1)  # so that rounding never reaches an infinite draw
    centred = (bits >> (32 - kept)).astype(dtype) - (2.0 ** (kept - 1) - 0.5)
    signs = np.array([2**0.5, -(2**0.5)], dtype).reshape(1, 2, 1, *spread)
    drawn = stored(lax.erf_inv(centred * 2.0 ** (1 - kept)))
    return (signs * drawn[:, None]).reshape(n, draws, *path.shape)
