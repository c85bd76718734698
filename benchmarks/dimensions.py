"""A stationary mean in three and four dimensions, against long paths of the same atlas.

python benchmarks/dimensions.py [dim ...]
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from timing import machine, timed, verdict

import atlas_jax as aj

#: For each dimension: the ball's radius, delta and t0.
CASES = {3: (2.4, 0.33, 0.04), 4: (2.0, 0.45, 0.05)}


def mean_square(y):
    return jnp.mean(y**2)


def compare(dim):
    radius, delta, t0 = CASES[dim]
    points = np.random.default_rng(0).normal(size=(60_000, dim + 2))
    points = radius * (points / np.linalg.norm(points, axis=1, keepdims=True))[:, :dim]
    sde, key = aj.SDE(lambda y, _: -2 * y, 1.0, t0 / 20), jax.random.key(0)
    atlas = aj.learn(sde, points, key=key, delta=delta, t0=t0, dim=dim, n_bursts=1000)

    start, run = atlas.encode(np.zeros((4096, dim))), {"duration": 200.0, "save_every": 0.2}
    paths = aj.simulate(atlas, start, key=key, observable=mean_square, **run)
    by_path = np.asarray(paths.values, float)[:, 20:].mean(1)
    own, own_error = by_path.mean(), by_path.std() / len(by_path) ** 0.5

    mean, spent, _ = timed(lambda: aj.stationary_mean(atlas, mean_square, key=key))
    print(f"dim {dim}, {atlas.n_charts} charts, {spent:.1f} s")
    print(f"  The mean is {mean.value:.5f}, and paths give {own:.5f} +- {own_error:.5f}")
    print("  Error:", verdict(100 * abs(mean.value / own - 1), most=0.7, unit="%"))
    print("  stderr:", verdict(100 * mean.stderr / mean.value, most=0.5, unit="%"))


if __name__ == "__main__":
    print(machine())
    for dim in [int(a) for a in sys.argv[1:]] or CASES:
        compare(dim)
