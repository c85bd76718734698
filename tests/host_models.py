"""Simulators that a worker process can import without JAX."""

import os
import signal
import time

import numpy as np


def relax(seed, starts, duration, params):
    """The Ornstein-Uhlenbeck process dy = -3 y dt + dW, sampled exactly."""
    decay, kick = np.exp(-3 * duration), np.random.default_rng(seed).normal(size=starts.shape)
    return decay * starts + np.sqrt((1 - decay**2) / 6) * kick


def dawdle(seed, starts, duration, params):
    """The same, but calls finish out of order."""
    time.sleep(0.002 * (seed % 5))
    return relax(seed, starts, duration, params)


class Counted:
    """`run`, with a record of its calls. It may fail, or kill its process, at one of them."""

    def __init__(self, run=relax, fail_at=None, kill_at=None):
        self.run, self.fail_at, self.kill_at, self.calls = run, fail_at, kill_at, []

    def __call__(self, seed, starts, duration, params):
        if len(self.calls) == self.kill_at:
            os.kill(os.getpid(), signal.SIGKILL)
        if len(self.calls) == self.fail_at:
            raise OSError("the licence server is down")
        self.calls.append(starts.copy())
        return self.run(seed, starts, duration, params)


def breaks_on_the_right(seed, starts, duration, params):
    if starts[0, 0] > 0.9:
        raise ZeroDivisionError("overlapping atoms")
    return relax(seed, starts, duration, params)


def fails_once_another_runs(seed, starts, duration, log):
    """The first start fails. Each other notes in the folder `log` that it began, and is slow."""
    if starts[0, 0] == -1:
        for _ in range(500):
            time.sleep(0 if os.listdir(log) else 0.01)
        raise OSError("node lost")
    with open(os.path.join(log, str(seed)), "x"):
        time.sleep(0.2)
    return starts


def sticky(seed, y, duration, params):
    """Brownian motion on (0, 2), with the crossings of a bridge between the ends counted."""
    generator = np.random.default_rng(seed)
    end = y + duration**0.5 * generator.normal(size=y.shape)
    for wall in (0, 2):
        gaps = np.maximum((y - wall) * (end - wall), 0)
        end = np.where(generator.random(y.shape) < np.exp(-2 * gaps / duration), wall, end)
    return np.where((y == 0) | (y == 2), y, end)


def needs_a_file(seed, starts, duration, path):
    os.stat(path)
    return relax(seed, starts, duration, None)
