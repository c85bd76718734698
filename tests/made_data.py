"""Recordings whose laws and timescales are known."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.signal import lfilter

import atlas_jax as aj

FRAME_TIME = 0.05


def relaxing(*shape, timescale=1.0, seed=0):
    """Ornstein-Uhlenbeck series of variance one, along the last axis."""
    kept = np.exp(-FRAME_TIME / timescale)
    kicks = np.random.default_rng(seed).standard_normal(shape)
    kicks[..., 0] /= np.sqrt(1 - kept**2)
    return lfilter([np.sqrt(1 - kept**2)], [1, -kept], kicks)


def blurred(x, size):
    return x + size * np.random.default_rng(7).standard_normal(x.shape)


def with_memory(n):
    """The sum of two series, with the timescales 0.25 and 8."""
    return relaxing(n, timescale=0.25) + relaxing(n, timescale=8, seed=1)


def as_recorded(n):
    """By name: data, the arguments that it needs, and its slowest timescale."""
    x, chance, even = relaxing(n), np.random.default_rng(1).random(n), {"frame_time": FRAME_TIME}
    padded = relaxing(n // 200, 400)[..., None]
    padded[np.arange(400) >= 400 * chance[: n // 200, None] + 8] = np.nan
    is_kept = chance < 0.4
    dates = np.datetime64("2020-01-01") + np.flatnonzero(is_kept).astype("timedelta64[m]")
    return {
        "mixed units": (np.c_[1e3 * x, 1e-3 * relaxing(n, timescale=3, seed=2)], even, 3.0),
        "missing frames": (np.where(chance < 0.6, np.nan, x), even, 1.0),
        "padded stack": (padded, even, 1.0),
        "uneven dates": (x[is_kept], {"times": dates}, 60 / FRAME_TIME),
        "noisy": (blurred(x, 0.4), even, 1.0),
    }


def hopping(n_paths, n_frames, height, frame_time):
    """Paths of `exact.double_well(height=height, tilt=0.5, dt=1e-3)`."""
    generator, frames = np.random.default_rng(0), np.empty((n_paths, n_frames + 1000, 1))
    x = generator.integers(2, size=(n_paths, 1)).astype(float)
    for i in range(frames.shape[1]):
        for _ in range(round(frame_time / 1e-3)):
            x += (-2 * height * x * (x - 1) * (2 * x - 1) - 0.5) * 1e-3
            x += 1e-3**0.5 * generator.standard_normal(x.shape)
        frames[:, i] = x
    return frames[:, 1000:]


def in_a_disc(n_paths, n_frames):
    """Brownian motion with unit variance a time, reflected at the unit circle, 0.02 apart."""
    generator, frames = np.random.default_rng(0), np.empty((n_paths, n_frames, 2))
    z = np.sqrt(generator.random(n_paths)) * np.exp(2j * np.pi * generator.random(n_paths))
    for i in range(n_frames):
        for _ in range(10):
            z += 0.002**0.5 * (generator.standard_normal((n_paths, 2)) @ [1, 1j])
            z *= np.minimum(2 / abs(z) - 1, 1)
        frames[:, i] = np.c_[z.real, z.imag]
    return frames


def in_three_wells(key, n_paths, n_frames):
    """Paths of `aj.systems.three_wells()`, 0.02 apart."""
    simulator = jax.vmap(aj.systems.three_wells().simulator, (0, 0, None))

    def advance(y, key):
        return simulator(jax.random.split(key, n_paths), y, 0.02), y

    first = jnp.resize(jnp.array([[0.0, 0.0], [1.5, 0.0], [0.8, 1.05]]), (n_paths, 2))
    frames = jax.lax.scan(advance, first, jax.random.split(key, n_frames))[1]
    return np.asarray(frames).swapaxes(0, 1)
