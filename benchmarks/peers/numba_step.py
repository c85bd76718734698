"""The paper's step in Numba, with the paths shared among threads.

It is compiled for one `dim`, so that the small loops unroll, and works in float32 with fast math.
Each thread has a NumPy generator of its own, whose ziggurat is much faster than the `np.random`
functions that `prange` would need.
"""

import functools
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np

from peers.tables import plain_tables

f32 = np.float32


@functools.cache
def _compiled(dim, legacy):
    if legacy:
        normal = numba.njit(lambda _: np.random.standard_normal(), inline="always")
    else:
        normal = numba.njit(lambda generator: generator.standard_normal(), inline="always")

    @numba.njit(fastmath=True, error_model="numpy")
    def path(tables, used, delta, x, k, n_steps, generator):
        neighbours, centres, matrix, offset, drift, diffusion = tables
        y, z = x.copy(), np.empty(dim, f32)
        for _ in range(n_steps):
            best, slot = f32(np.inf), 0
            for s in range(used[k]):
                squared = f32(0)
                for i in range(dim):
                    squared += (y[i] - centres[k, s, i]) ** 2
                if squared < best:
                    best, slot = squared, s
            for i in range(dim):
                z[i] = offset[k, slot, i]
                for j in range(dim):
                    z[i] += matrix[k, slot, i, j] * y[j]
            k = neighbours[k, slot]
            for j in range(dim):
                xi = f32(normal(generator))
                for i in range(dim):
                    z[i] += diffusion[k, i, j] * xi
            squared = f32(0)
            for i in range(dim):
                y[i] = z[i] + drift[k, i]
                squared += (y[i] / delta) ** 2
            if squared > f32(2.25):
                r = np.sqrt(squared)
                for i in range(dim):
                    y[i] *= (f32(2) - f32(0.5) * np.exp(f32(3) - f32(2) * r)) / r
        x[:] = y
        return k

    @numba.njit(nogil=True)
    def paths(tables, used, delta, x, chart, n_steps, generator):
        for p in range(len(chart)):
            chart[p] = path(tables, used, delta, x[p], chart[p], n_steps, generator)

    return paths


def numba_step(atlas, start, n_steps, legacy=False):
    """With `legacy`, the noise is that of `np.random`."""
    neighbours, *floats = map(np.array, plain_tables(atlas))
    used = 1 + (neighbours[:, 1:] != neighbours[:, :1]).sum(1)
    tables = neighbours, *(a.astype(f32) for a in floats)
    compiled = _compiled(atlas.dim, legacy)
    n_threads = min(numba.config.NUMBA_DEFAULT_NUM_THREADS, start.shape[0])

    def share(seed, x, chart):
        generator = np.random.Generator(np.random.SFC64(seed))
        compiled(tables, used, f32(atlas.delta), x, chart, n_steps, generator)

    def run():
        ends = np.array(start.x, f32), np.array(start.chart)
        with ThreadPoolExecutor(n_threads) as pool:
            list(pool.map(share, range(n_threads), *(np.array_split(a, n_threads) for a in ends)))
        return ends

    return run
