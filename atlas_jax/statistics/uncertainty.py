"""Errors beyond an estimate's own: that of a gradient, and that from finitely many bursts."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, PRNGKeyArray, PyTree
from scipy import special

from atlas_jax._common import checks, noise
from atlas_jax._common.arrays import all_finite, einsum, magnitude, root_mean_square
from atlas_jax._common.compiling import compiled
from atlas_jax._common.progress import task
from atlas_jax._common.traced_functions import TracedFunction, trace_now
from atlas_jax.ensemble.answers import NotEagerError
from atlas_jax.ensemble.readings import N_BATCHES
from atlas_jax.learning.tables.fit import fit_tables
from atlas_jax.model.atlas import Atlas
from atlas_jax.statistics.correction import Listener
from atlas_jax.statistics.estimate import Estimate, estimate, ordinary, warn_unless

_REPEATS = 8
_RECALIBRATIONS = 6


@task("gradient")
def gradient(
    function: Callable[[PyTree, PRNGKeyArray], Array],
    params: PyTree,
    *,
    key: PRNGKeyArray,
    n_repeats: int | None = None,
) -> Estimate:
    """The gradient of a noisy scalar `function(params, key)`, with a standard error.

    It is the mean over `n_repeats` keys, eight by default, and both parts are shaped like `params`.
    If `function` calls `refit` with its key, the error includes the noise of the bursts.

    If it uses `correct=` with an `rtol`, one key is the default, since the ensemble knows its own
    errors. If `function` has noise of its own besides, give `n_repeats` to count that too.
    """
    if n_repeats is not None:
        n_repeats = checks.count("n_repeats", n_repeats)
    params = checks.floats_as_arrays(params)
    try:
        with Listener(insists=not checks.is_staging()).listening():
            traced = trace_now(function, _slopes, params, noise.checked(key))
    except NotEagerError:
        traced = None
    if traced is None:
        found = _eager_gradient(function, params, noise.split(key, n_repeats or 1))
        if found is not None:
            return found
        traced = trace_now(function, _slopes, params, key)

    n = checks.count("n_repeats", n_repeats or _REPEATS, 2)
    samples = _gradients(traced, params, noise.split(key, n))
    # Two of these errors cover what two standard deviations would, if these were known.
    student = float(special.stdtrit(n - 1, special.ndtr(2))) / 2
    finite = all_finite(samples)
    warn_unless(finite, "gradient")
    return estimate(
        jax.tree.map(lambda a: a.mean(0), samples),
        jax.tree.map(
            lambda a: student * root_mean_square(a - a.mean(0)[None]) / (n - 1) ** 0.5, samples
        ),
        finite,
    )


def _eager_gradient(function: Callable, params: PyTree, keys: PRNGKeyArray) -> Estimate | None:
    """With the errors of the ensembles inside `function`, or None if a `jit` in it hides them.

    Under `vmap`, each row moves the ensembles' values and Jacobians by one of their deviations. The
    ensembles do not depend on the row, so they run once. A gradient that has not converged keeps
    its value and its error, and its statistic has warned.
    """
    heard = []

    def moved_gradient(offsets: Array, key: PRNGKeyArray) -> PyTree:
        with Listener(offsets=offsets).listening() as listener:
            found = _slopes(function, params, key)
        heard.extend(listener.heard)
        return found

    rows = jnp.eye(N_BATCHES + 2, N_BATCHES + 1, -1)
    found = [jax.vmap(moved_gradient, (0, None))(rows, key) for key in keys]
    if not heard:
        return None
    has_error = all(is_known for _, is_known in heard)

    def error(*by_key: Array) -> Array:
        """The ensembles' own, or the scatter between the keys if that is larger."""
        moved = np.array(by_key, float)
        own = np.sqrt(np.sum((moved[:, 1:] - moved[:, :1]) ** 2, (0, 1))) / len(keys)
        scatter = moved[:, 0].std(0) / max(len(keys) - 1, 1) ** 0.5
        errors = np.nan_to_num(np.maximum(own, scatter), nan=np.inf, posinf=np.inf)
        return jnp.asarray(np.where(has_error, errors, np.inf), by_key[0].dtype)

    value = jax.tree.map(lambda *a: jnp.stack(a)[:, 0].mean(0), *found)
    estimates = [own for own, _ in heard]
    note = next((own.note for own in estimates if own.note), "")
    is_finite = all_finite(value)
    warn_unless(is_finite | bool(note), "gradient")
    with np.errstate(invalid="ignore"):
        stderr = jax.tree.map(error, *found)
    return Estimate(
        value,
        stderr,
        is_finite & (not note),
        n_bursts=sum(own.n_bursts for own in estimates),
        n_missing=sum(own.n_missing for own in estimates),
        note=note,
        age=min(own.age for own in estimates),
    )


def _slopes(function: Callable, params: PyTree, key: PRNGKeyArray) -> PyTree:
    return eqx.filter_grad(function)(params, key)


@compiled
def _gradients(function: TracedFunction[Callable], params: PyTree, keys: PRNGKeyArray) -> PyTree:
    return lax.map(lambda key: _slopes(function.tree, params, key), keys)


@task("burst_stderr")
def burst_stderr(
    atlas: Atlas, statistic: Callable[[Atlas], PyTree], *, key: PRNGKeyArray
) -> PyTree:
    """How much `statistic(atlas)` would scatter if the atlas were learned from fresh bursts.

    The statistic's sensitivity to the tables is combined with the noise that learning measured, so
    the simulator is not run. Calibration's own bursts of the model are counted too. An estimate's
    `stderr` holds this noise already, beside the model's bias. So the result tells whether more
    bursts would help. For stored data, and for a pool of starts, the noise comes from how blocks
    of these differ.

    Args:
        atlas: A model from `learn`, `refit` or `load`.
        statistic: A differentiable function of an atlas, such as
            `lambda model: aj.stationary_mean(model, observable, key=key).value`.
        key: A JAX random key.
    """
    ordinary(atlas)
    return _burst_stderr(atlas, trace_now(statistic, lambda f, atlas: f(atlas), atlas), key)


@compiled
def _burst_stderr(atlas: Atlas, statistic: TracedFunction[Callable], key: PRNGKeyArray) -> PyTree:
    def of_tables(tables: tuple[Array, Array]) -> PyTree:
        return statistic.tree(dataclasses.replace(atlas, drift=tables[0], diffusion=tables[1]))

    def tables_from(change: Array, key: PRNGKeyArray) -> tuple[Array, Array]:
        model = fit_tables(eqx.tree_at(lambda a: a.moments.burst_change, atlas, change), key)
        return model.drift, model.diffusion

    value, to_tables = jax.vjp(of_tables, (atlas.drift, atlas.diffusion))
    flat, unravel = ravel_pytree(value)
    change = atlas.moments.burst_change
    keys = noise.split(key, _RECALIBRATIONS)
    to_change = jax.vjp(lambda change: tables_from(change, key), change)[1]
    repeated = lax.map(lambda key: tables_from(change, key), keys)

    def one(output: Array) -> Array:
        (slopes,) = to_tables(unravel(output))
        (sensitivity,) = to_change(slopes)
        scale = magnitude(sensitivity)
        unit = sensitivity / scale
        blocks = atlas.moments.burst_blocks
        if blocks is None:
            variance = einsum("ka,kab,kb->", unit, atlas.moments.burst_error, unit)
        else:
            variance = jnp.sum(einsum("ka,kba->b", unit, blocks) ** 2)
        moves = sum(
            einsum("r...,...->r...", t - t[:1], s / scale).reshape(len(t), -1).sum(1)
            for t, s in zip(repeated, slopes, strict=True)
        )
        return scale * jnp.sqrt(jnp.maximum(variance, 0) + jnp.var(moves, ddof=1))

    return unravel(lax.map(one, jnp.eye(len(flat), dtype=flat.dtype)).astype(flat.dtype))
