"""Systems from other fields, each with exact stationary means and perhaps its slowest timescale."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse, stats
from scipy.sparse.linalg import eigs

import atlas_jax as aj


class Case(NamedTuple):
    simulator: Any
    points: np.ndarray
    observable: Callable
    exact: list
    timescale: float | None = None
    options: tuple = ()

    def learn(self, key, **changes):
        return aj.learn(self.simulator, self.points, key=key, **dict(self.options) | changes)

    def errors(self, atlas, key):
        """Relative, of the means and then of the timescale."""
        found = list(aj.stationary_mean(atlas, self.observable, key=key).value)
        if self.timescale is None:
            return np.array(found) / self.exact - 1
        found.append(aj.timescales(atlas, 1, key=key)[0])
        return np.array(found) / [*self.exact, self.timescale] - 1

    @property
    def tolerances(self):
        """5%, or 10% for a chance below a tenth."""
        return np.array(
            [0.1 if a < 0.1 else 0.05 for a in self.exact] + [0.05] * bool(self.timescale)
        )


def lattice(*axes):
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))


def toggle_switch():
    """Two genes that repress each other, by Gillespie's method, against the master equation."""
    changes = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])

    def rates(n):
        made = np.array([6.0, 5.0]) + 45 / (1 + (n[:, ::-1] / 22) ** 3)
        return np.c_[made, n]

    def run(seed, n, duration, params):
        assert n.dtype.kind == "i"
        generator = np.random.default_rng(seed)
        left = np.full(len(n), duration)
        going = np.arange(len(n))
        while len(going):
            total = np.cumsum(rates(n[going]), axis=1)
            left[going] -= generator.exponential(1 / total[:, -1])
            going, total = going[left[going] > 0], total[left[going] > 0]
            which = np.sum(total < generator.random((len(going), 1)) * total[:, -1:], axis=1)
            n[going] += changes[which]
        return n

    size = 95
    states = lattice(np.arange(size), np.arange(size))
    ends = (states[:, None] + changes).clip(0, size - 1) @ [size, 1]
    index = ends.ravel(), np.repeat(np.arange(len(states)), 4)
    flows = sparse.csc_array((rates(states).ravel(), index))
    values, modes = eigs(flows - sparse.diags_array(flows.sum(0)), 2, sigma=1e-3)
    law = abs(modes[:, abs(values).argmin()])
    law /= law.sum()

    def observable(n):
        return [n[..., 0], n[..., 0] > n[..., 1], n[..., 1] < 4]

    exact = [law @ a for a in observable(states)]
    return Case(aj.HostSimulator(run), states[law > 1e-8], observable, exact, 1 / abs(values).max())


def laser():
    """A noisy limit cycle, dz = (1 + 6i - |z|^2) z dt + dW / 4, seen in skewed units."""
    skew, sigma = np.array([[2e-3, 1e-3], [0.0, 50.0]]), 0.25
    unskew = np.linalg.inv(skew).astype("float32")

    def simulator(key, y, duration, params):
        n = max(1, round(duration / 4e-3))
        h = duration / n
        turn = np.array(
            [[np.cos(6 * h), -np.sin(6 * h)], [np.sin(6 * h), np.cos(6 * h)]], "float32"
        )

        def step(z, kick):
            return turn @ (z + h * (1 - z @ z) * z) + kick, None

        kicks = sigma * h**0.5 * jax.random.normal(key, (n, 2))
        return skew.astype("float32") @ jax.lax.scan(step, unskew @ y, kicks)[0]

    def observable(y):
        squared = jnp.sum((unskew @ y) ** 2)
        return [squared, (squared - 1) ** 2, squared < 0.6]

    # The squared radius is a Gaussian cut at zero. The phase is lost through the first harmonic.
    law, r = stats.truncnorm(-1 / sigma, np.inf, 1, sigma), np.linspace(0.005, 1.995, 200)
    weight = r * law.pdf(r**2)
    up, down = (sigma**2 / 2e-4 * (weight[1:] / weight[:-1]) ** p for p in (0.5, -0.5))
    leaving = np.r_[up, 0] + np.r_[0, down] + sigma**2 / (2 * r**2)
    rate = np.linalg.eigvals(np.diag(leaving) - np.diag(up, 1) - np.diag(down, -1)).real.min()
    z = np.random.default_rng(0).uniform(-1.5, 1.5, (20_000, 2))
    exact = [law.mean(), law.var() + (law.mean() - 1) ** 2, law.cdf(0.6)]
    return Case(simulator, z[np.sum(z**2, 1) < 2.25] @ skew.T, observable, exact, 1 / rate)


def prices():
    """Noise in proportion to the state, over more than four decades. The law is log-normal."""
    sde = aj.SDE(lambda y, _: y * (1.5 - jnp.log(y)), lambda y, _: 3**0.5 * y, 2e-4)
    law = stats.lognorm(1.5**0.5)

    def observable(y):
        return [y[0], y[0] < 0.15, y[0] > 8]

    exact = [law.mean(), law.cdf(0.15), law.sf(8)]
    return Case(sde, np.geomspace(4e-3, 400, 1500), observable, exact, 1.0)


def queue():
    """Brownian motion with a drift towards a floor at 2, which only its bursts reveal."""

    def run(seed, y, duration, params):  # the running minimum of a Brownian bridge is known
        generator = np.random.default_rng(seed)
        move = generator.normal(-1.5 * duration, duration**0.5, y.shape)
        lowest = (move - np.sqrt(move**2 + 2 * duration * generator.exponential(size=y.shape))) / 2
        return np.maximum(y + move, 2 + move - lowest)

    def observable(y):
        return [y[0] - 2, y[0] < 2.05, y[0] > 3]

    exact = [1 / 3, -np.expm1(-0.15), np.exp(-3)]
    return Case(aj.HostSimulator(run), np.linspace(2, 5, 400), observable, exact)


def pendulum():
    """An angle and its velocity, of which only the velocity has noise. The law is Boltzmann's."""

    def drift(y, friction):
        return jnp.stack([y[1], -2 * jnp.sin(y[0]) - friction * y[1]])

    def observable(y):
        return [jnp.cos(y[0]), y[1] ** 2, jnp.cos(y[0]) < 0]

    angle = np.linspace(-np.pi, np.pi, 2000, endpoint=False) + np.pi / 2000
    law = np.exp(2 * np.cos(angle)) / np.exp(2 * np.cos(angle)).sum()
    exact = [law @ np.cos(angle), 1.0, law @ (np.cos(angle) < 0)]
    options = ("params", 0.5), ("metric", aj.metrics.Periodic([2 * np.pi, None]))
    points = lattice(angle[::20], np.linspace(-4.5, 4.5, 100))
    return Case(aj.SDE(drift, np.array([0, 1.0]), 1e-3), points, observable, exact, None, options)


def tether():
    """A bead in a trap, tied to a second one that the metric does not see."""

    def drift(y, _):
        return jnp.stack([0.5 - y[0] + 10 * (y[1] - y[0]), 5 * (y[0] - y[1])])

    generator = np.random.default_rng(0)
    x = generator.uniform(-3.5, 4.5, 200_000)
    points = np.c_[x, generator.normal(x, 0.1**0.5)]
    options = (("metric", aj.metrics.Features(lambda y: y[0])),)
    sde = aj.SDE(drift, np.array([2**0.5, 1]), 5e-4)
    return Case(
        sde, points, lambda y: [y[0] ** 2, y[0] > 0], [1.25, stats.norm.cdf(0.5)], None, options
    )


def excitable():
    """FitzHugh and Nagumo's neuron, whose rare spikes depend on how the drift bends near rest.

    The values are from 512 direct paths of duration 800, and are good to about 1%.
    """

    def drift(y, _):
        return jnp.stack([y[0] - y[0] ** 3 / 3 - y[1], 0.03 * (y[0] + 1.1)])

    sde = aj.SDE(drift, np.array([0.15, 0]), 5e-3)
    points = lattice(np.linspace(-2.5, 2.5, 150), np.linspace(-1.1, 1.1, 150))
    return Case(sde, points, lambda y: [y[0] > 0, y[0] ** 2], [0.1304, 2.334])


CASES = {f.__name__: f for f in (prices, queue, pendulum, tether, toggle_switch, laser, excitable)}
