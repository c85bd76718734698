"""Direct Euler runs of an `aj.SDE` whose diffusion is one, by other means."""

import diffrax
import jax
import jax.numpy as jnp
import lineax


def _drifts(sde):
    """With the paths along the last axis, which is the faster layout on a CPU."""
    return lambda y: jax.vmap(sde.drift, (1, None), 1)(y, None)


def bare_euler(sde, starts, n_steps):
    def step(y, key):
        return y + sde.dt * _drifts(sde)(y) + sde.dt**0.5 * jax.random.normal(key, y.shape), None

    run = jax.jit(lambda y, key: jax.lax.scan(step, y.T, jax.random.split(key, n_steps))[0].T)
    return lambda: run(starts, jax.random.key(0))


def diffrax_euler(sde, starts, n_steps, one_system):
    """With its cheapest Brownian motion, no adjoint and nothing saved.

    Users `vmap` over the solver. Passing all paths as `one_system` is much faster.
    """

    def solve(drift, y, key):
        noise = diffrax.ControlTerm(
            lambda t, y, _: lineax.DiagonalLinearOperator(jnp.ones_like(y)),
            diffrax.UnsafeBrownianPath(y.shape, key),
        )
        terms = diffrax.MultiTerm(diffrax.ODETerm(lambda t, y, _: drift(y)), noise)
        options = {"adjoint": diffrax.ForwardMode(), "max_steps": None}
        return diffrax.diffeqsolve(
            terms, diffrax.Euler(), 0.0, n_steps * sde.dt, sde.dt, y, **options
        ).ys[0]

    @jax.jit
    def run(y, key):
        if one_system:
            return solve(_drifts(sde), y.T, key).T
        keys = jax.random.split(key, len(y))
        return jax.vmap(lambda y, key: solve(lambda y: sde.drift(y, None), y, key))(y, keys)

    return lambda: run(starts, jax.random.key(0))
