"""`aj.simulate` against the paper's step written plainly in JAX, and the time to build a net."""

import jax
import jax.numpy as jnp
import numpy as np
from timing import best_of, machine, seconds

import atlas_jax as aj
from atlas_jax.geometry.net import delta_net

N_PATHS, N_STEPS, TARGET = 4096, 2000, 4


@jax.jit
def plain(atlas, start, key):
    """`vmap` over `scan`, with a key split at each step."""
    charts, delta, dt = atlas.charts, atlas.delta, atlas.dt

    def step(carry, _):
        x, k, key = carry
        key, subkey = jax.random.split(key)
        slot = jnp.argmin(jnp.sum((x - charts.centres[k]) ** 2, axis=1))
        x = charts.switch_matrix[k, slot] @ x + charts.switch_offset[k, slot]
        k = charts.neighbours[k, slot]
        x += atlas.drift[k] * dt + atlas.diffusion[k] @ jax.random.normal(subkey, x.shape) * dt**0.5
        r = jnp.linalg.norm(x)
        wall = x / r * (2 * delta - delta / 2 * jnp.exp(3 - 2 * r / delta))
        return (jnp.where(r > 1.5 * delta, wall, x), k, key), None

    def path(*carry):
        return jax.lax.scan(step, carry, length=N_STEPS)[0][:2]

    return jax.vmap(path)(start.x, start.chart, jax.random.split(key, N_PATHS))


key = jax.random.key(0)
atlas = aj.systems.three_wells().learn(key=key, n_bursts=2000)
start = atlas.encode(np.zeros((N_PATHS, 2)))


def tuned(atlas, start, key):
    return aj.simulate(atlas, start, key=key, duration=N_STEPS * atlas.dt).final


inside_jit = jax.jit(tuned)
times = best_of(
    {
        "plain vmap over scan": lambda: plain(atlas, start, key),
        "aj.simulate": lambda: tuned(atlas, start, key),
        "aj.simulate inside jax.jit": lambda: inside_jit(atlas, start, key),
    }
)
print(f"{machine()}\nThree wells, {atlas.n_charts} charts, {N_PATHS} paths")
for name, time in times.items():
    ratio = times["plain vmap over scan"] / time
    print(f"  {name:28}{N_PATHS * N_STEPS / time / 1e6:6.1f} million steps/s {ratio:6.1f} x plain")
print(f"  The target for aj.simulate is {TARGET} x plain.")

points = np.random.default_rng(0).random((1_000_000, 2))
for delta in (0.05, 0.01):
    time = seconds(lambda delta=delta: delta_net(aj.metrics.Euclidean(), points, delta, 10**5))
    print(f"Net of 1,000,000 points in the unit square, delta {delta}: {time:.1f} s")
