"""What a statistic returns."""

import dataclasses
from itertools import accumulate
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, PyTree

from atlas_jax._common import checks
from atlas_jax._common.compiling import compiled
from atlas_jax._common.derivatives import spoil_derivative_unless, without_derivative
from atlas_jax._common.devices import replicated
from atlas_jax._common.memory import bytes_of, check_fits
from atlas_jax.matrix.levels import Resolution
from atlas_jax.model.agreement import Errors
from atlas_jax.model.atlas import Atlas, as_atlas, as_state, dynamics_of
from atlas_jax.model.dynamics import Dynamics
from atlas_jax.model.embedding import Observable, Observer
from atlas_jax.model.padding import padded_table
from atlas_jax.model.state import State


class Estimate(eqx.Module):
    """A statistic of an atlas, or with `correct=` of its simulator.

    Attributes:
        value: The estimate. It is differentiable. If it has not converged its slopes are NaN,
            except with `correct=`.
        stderr: Its standard error, shaped like `value`. It covers the simulator's own value, or for
            an atlas from data the recording's finite length, and is infinite if it cannot be told.
        converged: Whether the estimate can be trusted, and has met any `rtol`. Outside `jit`,
            False comes with a warning.
        correction: What fresh bursts added to the atlas's value. It is None without them, for a
            `Guide`, and under `jit` or `grad`, where the atlas is not solved.
        n_bursts: How many of those were run. Under `jit` this, `n_missing` and `age` are arrays.
        n_missing: About how many more it needs, if `max_bursts` came first.
        note: Why a corrected estimate has not converged. It is empty under `jit`.
        age: For how long each walker's line of bursts has run, in the simulator's time. Whatever
            the charts hide and lasts longer than this has not settled.
        walkers: To go on from, by `FreshBursts(walkers=...)`. They are a pytree of arrays.
        leaves_out_model: True if `stderr` has none of the model's own error, as for the paper's
            method or a file of an older release.
    """

    value: PyTree
    stderr: PyTree
    converged: Bool[Array, ""]
    correction: PyTree = None
    n_bursts: Any = 0
    n_missing: Any = 0
    note: str = eqx.field(static=True, default="")
    age: Any = 0.0
    walkers: PyTree = None
    leaves_out_model: bool = eqx.field(static=True, default=False)

    def __repr__(self) -> str:
        value, stderr, correction = (
            eqx.tree_pformat(a, short_arrays=False)
            for a in (self.value, self.stderr, self.correction)
        )
        rest = f", correction={correction}" * (self.correction is not None)
        if checks.is_traced(self.n_bursts) or np.ndim(self.n_bursts):
            rest += ", ..."
        elif self.n_bursts:
            rest += f", n_bursts={int(self.n_bursts):_}, age={self.age:.4g}"
        elif self.leaves_out_model:
            rest = " without the model's own error"
        doubt = ", NOT CONVERGED" + f": {self.note}" * bool(self.note)
        doubt *= checks.is_known_false(self.converged)
        return f"Estimate(value={value}, stderr={stderr}{rest}{doubt})"


def part_of(whole: Estimate, i: int) -> Estimate:
    """For an estimate whose values are a tuple."""
    correction = whole.correction and whole.correction[i]
    return dataclasses.replace(
        whole, value=whole.value[i], stderr=whole.stderr[i], correction=correction
    )


def estimate(value: PyTree, stderr: PyTree, converged: Bool[Array, ""]) -> Estimate:
    stderr = jax.tree.map(lambda e: jnp.where(converged, e, jnp.inf), lax.stop_gradient(stderr))
    value = jax.tree.map(lambda a: spoil_derivative_unless(converged, a), value)
    return Estimate(value, stderr, converged)


def error_of(fine: Array, coarse: Array) -> Array:
    """Of the fine level's value. The coarse level's own is about twice as large."""
    fine = lax.stop_gradient(fine)
    return abs(fine - coarse) + 2 * jnp.finfo(fine.dtype).eps * abs(fine)


def with_model_error(of_matrix: Array, of_model: Array) -> Array:
    """A model's error that is unknown may have become NaN on the way."""
    both = jnp.hypot(of_matrix, lax.stop_gradient(of_model))
    return jnp.where(jnp.isnan(of_model), jnp.inf, both)


def errors_of(atlas: Atlas, dynamics: Dynamics) -> Errors:
    """The model's own, for as many charts as `dynamics` has. They are zero if it has none."""
    errors = without_derivative(atlas.errors)
    if errors is None:
        return Errors.all(0, dynamics.n_charts, atlas.drift.dtype)
    if dynamics.n_used is None:
        return errors
    return dataclasses.replace(errors, weight_errors=padded_table(errors.weight_errors))


@compiled
def estimate_of_means(
    levels: list[Float[Array, "*times outputs"]],
    missed: Float[Array, "*times outputs"],
    shapes: PyTree,
    converged: Bool[Array, ""],
) -> Estimate:
    """One that is not finite spoils the verdict, but the others keep their errors.

    `missed` is the error of the model itself.
    """
    errors = lax.stop_gradient(error_of(*levels))
    is_finite = jnp.isfinite(errors)
    stderr = jnp.where(converged & is_finite, with_model_error(errors, missed), jnp.inf)
    converged &= is_finite.all()
    value = spoil_derivative_unless(converged, levels[0])
    return Estimate(parted(value, shapes), parted(stderr, shapes), converged)


def parted(flat: Float[Array, "*batch outputs"], shapes: PyTree) -> PyTree:
    """The inverse of `joined`."""
    leaves, structure = jax.tree.flatten(shapes)
    parts = jnp.split(flat, list(accumulate(a.size for a in leaves))[:-1], -1)
    pairs = zip(parts, leaves, strict=True)
    return jax.tree.unflatten(structure, [a.reshape(flat.shape[:-1] + b.shape) for a, b in pairs])


def warn_unless(converged: Bool[Array, ""], name: str) -> None:
    if checks.is_known_false(converged):
        checks.warn(
            f"{name} has not converged: it changes too much with the number of nodes, or depends "
            "on values that are not finite. Raise effort, or learn with a smaller delta. After a "
            "refit, the law may have left the net: call refit without grad to see. Where the noise "
            "is very weak beside the drift, the matrix may have no stable solution: use correct=.",
            checks.ConvergenceWarning,
        )


def ordinary(atlas: Atlas) -> Dynamics:
    """`atlas` checked, in the form that statistics are compiled for."""
    if as_atlas(atlas).is_smooth:
        raise ValueError("atlas is the smooth form, which is for paths. Pass the ordinary one.")
    return dynamics_of(atlas)


def connected(atlas: Atlas) -> Dynamics:
    """Like `ordinary`, for statistics that need paths to be able to go everywhere."""
    dynamics = ordinary(atlas)
    if len(atlas.charts.parts) > 1:
        raise ValueError(atlas.charts.describe_parts(atlas.flat_net))
    return dynamics


def has_law(atlas: Atlas) -> bool:
    """Whether it has one stationary law, of paths that go on moving."""
    return len(atlas.charts.parts) == 1 and not atlas.recipe.absorbs


def ergodic(atlas: Atlas) -> Dynamics:
    """Like `connected`, for statistics of the stationary law."""
    dynamics = connected(atlas)
    if atlas.recipe.absorbs and dynamics.charts.walls is not None:
        checks.warn(
            "Paths of this atlas end in an absorbing wall. This is the law of paths that are "
            "reflected there instead, which describes the time before that end only if it is rare. "
            "See aj.mean_passage_time for how rare, and aj.expectation for the law at a given time."
        )
        return reflecting(dynamics)
    return dynamics


def reflecting(dynamics: Dynamics) -> Dynamics:
    """With walls that do not absorb."""
    walls = dynamics.charts.walls
    if walls is None or (checks.is_readable(walls) and not np.asarray(walls)[..., -1].any()):
        return dynamics
    return eqx.tree_at(lambda d: d.charts.walls, dynamics, walls.at[..., -1].set(0))


def observe(atlas: Atlas, observable: Observable, resolution: Resolution) -> Observer:
    """`observable` on reduced states, with indicators and counts turned into floats."""
    dtype = atlas.drift.dtype

    def as_floats(y: Array) -> PyTree:
        return jax.tree.map(lambda a: jnp.asarray(a, dtype), observable(y))

    observer = atlas.embedding.pull_back(as_floats)
    n_probes = resolution.layout.n_layers * len(resolution.layout.lattice)
    check_fits(
        f"The observable's values at {n_probes:,} states",
        n_probes * bytes_of(observer.shapes),
        "Lower effort, or observe fewer numbers at a time.",
    )
    return observer


def encoded(atlas: Atlas, start: State | ArrayLike) -> State:
    return start if isinstance(start, State) else as_atlas(atlas).encode(start)


def as_starts(atlas: Atlas, start: State) -> State:
    """Starts to average over, with any batch shape flattened."""
    start = replicated(as_state(atlas, start, "start"))
    if start.chart.size == 0:
        raise ValueError("start is empty. Give at least one state.")
    return _flattened(start)


@compiled
def _flattened(state: State) -> State:
    return State(state.x.reshape(-1, state.x.shape[-1]), state.chart.ravel())
