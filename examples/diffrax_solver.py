"""A Diffrax solver as the simulator, and the slope of a stationary mean through it."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import atlas_jax as aj


def potential(x, tilt):
    return 2 * (x**2 - 1) ** 2 + tilt * x


def simulator(key, y, duration, tilt):
    n_steps = max(1, round(duration / 0.004))
    times = jnp.linspace(0, duration, n_steps + 1)
    # With fixed steps the Brownian path can be drawn in advance, which is far faster than a tree.
    kicks = (duration / n_steps) ** 0.5 * jax.random.normal(key, (n_steps,))
    noise = diffrax.LinearInterpolation(times, jnp.cumulative_sum(kicks, include_initial=True))
    terms = diffrax.MultiTerm(
        diffrax.ODETerm(lambda t, x, tilt: -jax.grad(potential)(x, tilt)),
        diffrax.ControlTerm(lambda t, x, tilt: 2**0.5, noise),
    )
    solution = diffrax.diffeqsolve(
        terms,
        diffrax.Heun(),
        t0=0.0,
        t1=duration,
        dt0=None,
        y0=y[0],
        args=tilt,
        stepsize_controller=diffrax.StepTo(times),
        max_steps=n_steps,
        adjoint=diffrax.DirectAdjoint(),  # with the default, refit falls back on differences
    )
    return solution.ys


learn_key, key = jax.random.split(jax.random.key(0))
points = np.linspace(-1.9, 1.9, 400)
atlas = aj.learn(
    simulator, points, key=learn_key, delta=0.15, t0=0.012, params=0.3, n_bursts=50_000
)


def mean_position(tilt, key):
    refit_key, mean_key = jax.random.split(key)
    model = aj.refit(atlas, simulator, tilt, key=refit_key)
    return aj.stationary_mean(model, lambda y: y[0], key=mean_key).value


value, slope = jax.jit(jax.value_and_grad(mean_position))(0.3, key)

x = np.linspace(-3, 3, 2001)
weights = np.exp(-potential(x, 0.3))
exact = np.average(x, weights=weights)
print(f"E[x]: {value:.3f}, exact {exact:.3f}")
print(f"d E[x] / d tilt: {slope:.3f}, exact {-np.average((x - exact) ** 2, weights=weights):.3f}")
