"""The paper's step written plainly in JAX: `vmap` over `scan`, with a key split at each step."""

import functools

import jax
import jax.numpy as jnp

from peers.tables import plain_tables


@functools.partial(jax.jit, static_argnums=(4, 5))
def _run(tables, delta, x, chart, n_saves, stride):
    neighbours, centres, matrix, offset, drift, diffusion = tables

    def step(carry, _):
        x, k, key = carry
        key, subkey = jax.random.split(key)
        slot = jnp.argmin(jnp.sum((x - centres[k]) ** 2, axis=1))
        x, k = matrix[k, slot] @ x + offset[k, slot], neighbours[k, slot]
        x += drift[k] + diffusion[k] @ jax.random.normal(subkey, x.shape, x.dtype)
        r = jnp.linalg.norm(x)
        wall = x / r * (2 * delta - delta / 2 * jnp.exp(3 - 2 * r / delta))
        return (jnp.where(r > 1.5 * delta, wall, x), k, key), None

    def leg(carry, _):
        carry = jax.lax.scan(step, carry, length=stride)[0]
        return carry, carry[:2]

    def path(*carry):
        return jax.lax.scan(leg, carry, length=n_saves)[1]

    return jax.vmap(path)(x, chart, jax.random.split(jax.random.key(0), len(x)))


def plain_step(atlas, start, n_steps, stride=None):
    tables, stride = plain_tables(atlas), stride or n_steps
    return lambda: _run(tables, atlas.delta, start.x, start.chart, n_steps // stride, stride)
