"""Relaxation timescales, frequencies and the slow modes."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from atlas_jax._common import checks, noise
from atlas_jax._common.arrays import einsum
from atlas_jax._common.compiling import compiled
from atlas_jax._common.derivatives import first_order_only, known_zero, without_derivative
from atlas_jax._common.progress import task
from atlas_jax.chains import slowest
from atlas_jax.model.atlas import Atlas, as_atlas, as_state
from atlas_jax.model.state import State
from atlas_jax.statistics.chain import chart_features, checked_effort
from atlas_jax.statistics.correction.fresh import FreshBursts, as_guide, corrected
from atlas_jax.statistics.correction.guide import SlowModes, chain_of_charts
from atlas_jax.statistics.correction.modes import Rates
from atlas_jax.statistics.estimate import Estimate, ergodic, estimate, part_of, warn_unless
from atlas_jax.statistics.generator import blocks_of, generator, polynomials_of
from atlas_jax.statistics.solution import Solution, standard_error, stationary_solution


class Spectrum(eqx.Module):
    """The slowest modes of an atlas, slowest first. Each goes as `exp(-t / timescale +- i w t)`.

    An oscillating mode appears twice, as its cosine and its sine.

    Attributes:
        timescales: An `Estimate` of the times in which their amplitudes decay.
        frequencies: An `Estimate` of each `w`, in radians per unit of time.
        atlas: The model.
    """

    timescales: Estimate
    frequencies: Estimate
    atlas: Atlas
    _polynomials: Float[Array, "charts features modes"]

    def __call__(self, y: ArrayLike | State) -> Float[Array, "*batch modes"]:
        """The atlas's modes at some states, original or reduced.

        Under the stationary law each has mean zero and variance one.
        """
        atlas = self.atlas
        state = as_state(atlas, y, "y") if isinstance(y, State) else atlas.encode(y)
        x = state.x / atlas.delta
        if (damping := atlas.charts.damping) is not None:  # the solve sees a state after this
            x = einsum("...ij,...j->...i", damping[state.chart], x)
        return einsum("...f,...fm->...m", chart_features(x), self._polynomials[state.chart])

    def __repr__(self) -> str:
        return f"Spectrum(\n  timescales={self.timescales},\n  frequencies={self.frequencies},\n)"


@task("spectrum")
def spectrum(
    atlas: Atlas,
    n: int,
    *,
    key: PRNGKeyArray,
    effort: float = 1.0,
    correct: FreshBursts | None = None,
) -> Spectrum:
    """The `n` slowest modes: their timescales and frequencies with errors, and their shapes.

    The arguments are as for `stationary_mean`. With `correct`, the timescales and frequencies are
    the simulator's, and `rtol` applies to the timescales. The shapes stay those of the atlas.
    """
    atlas = as_guide(atlas, correct)
    n = _checked_count(atlas, n)
    dynamics = ergodic(atlas)
    solution = stationary_solution(dynamics, noise.seed_from(key), checked_effort(dynamics, effort))
    plain, polynomials = _spectrum(atlas, solution, n)

    def pose() -> Rates:
        guide = chain_of_charts(atlas, solution, n_regions=0)
        return Rates(guide, SlowModes.of(atlas, solution, 2 * n + 4), n, atlas.t0)

    both = corrected(atlas, lambda: (plain, pose), correct, key, "spectrum")
    return Spectrum(part_of(both, 0), part_of(both, 1), atlas, polynomials)


@task("timescales")
def timescales(
    atlas: Atlas, n: int, *, key: PRNGKeyArray, effort: float = 1.0
) -> Float[Array, " n"]:
    """The `n` slowest relaxation times, slowest first, without the errors that `spectrum` gives.

    An oscillating mode appears twice, with the time in which its amplitude decays. If the result
    has not converged there is a warning, or under `jit` it is NaN. `effort` is as for
    `stationary_mean`.
    """
    n, dynamics = _checked_count(atlas, n), ergodic(atlas)
    found = stationary_solution(dynamics, noise.seed_from(key), checked_effort(dynamics, effort))
    both = _spectrum(atlas, found, n)[0]
    warn_unless(both.converged, "timescales")
    if checks.is_traced(both.converged):
        return jnp.where(both.converged, both.value[0], jnp.nan)
    return both.value[0]


def _checked_count(atlas: Atlas, n: int) -> int:
    if (n := checks.count("n", n)) >= as_atlas(atlas).n_charts:
        raise ValueError(
            f"n={n}, but {atlas.n_charts} charts resolve at most {atlas.n_charts - 1} timescales."
        )
    return n


class _Eigenpairs(NamedTuple):
    """With `left . change . right` the relative change of a rate. Parts are real and imaginary.

    Attributes:
        values: The timescales and the frequencies.
        jumps: The right vector's polynomial beyond each slot, less its mean in the chart itself.
        stays: The same for the chart's own polynomial, as it is one step later.
        shapes: What users see of the right vector.
    """

    values: Float[Array, "2 modes"]
    left: Float[Array, "parts charts coordinates modes"]
    jumps: Float[Array, "parts charts slots features modes"]
    stays: Float[Array, "parts charts features modes"]
    shapes: Float[Array, "charts features modes"]


def _spectrum(
    atlas: Atlas, found: Solution, n: int
) -> tuple[Estimate, Float[Array, "charts features modes"]]:
    """An estimate of the timescales beside the frequencies, and the modes' polynomials."""
    fixed, dt, dtype = without_derivative(found), atlas.dt, atlas.drift.dtype
    transfer, neighbours = fixed.transfer, atlas.charts.neighbours
    (n_charts, n_slots), size = transfer.links.used.shape, transfer.flow.shape[1]
    shapes = _Eigenpairs(
        *(
            jax.ShapeDtypeStruct((*shape, n), dtype)  # type: ignore[arg-type]
            for shape in [
                (2,),
                (2, n_charts, size),
                (2, n_charts, n_slots, size),
                (2, n_charts, size),
                (atlas.n_charts, size),
            ]
        )
    )

    def on_host(*arrays: Any) -> _Eigenpairs:
        def filled(a: np.ndarray, like: Any) -> np.ndarray:
            return np.pad(a, [(0, j - i) for i, j in zip(a.shape, like.shape, strict=True)])

        pairs = _eigenpairs(n, dt, *map(np.asarray, arrays))
        return jax.tree.map(lambda a, like: filled(a, like).astype(dtype), pairs, shapes)

    arrays = neighbours, blocks_of(transfer), transfer.trust, *fixed.basis
    if checks.is_traced(arrays):
        pairs = jax.pure_callback(on_host, shapes, *arrays, vmap_method="sequential")
    else:
        pairs = on_host(*arrays)
    changes = found.sums.flow, fixed.deviations.flow, fixed.deviations.held
    both = _with_errors(pairs._replace(shapes=None), *changes, found.converged)
    return both, jnp.asarray(pairs.shapes)


def _eigenpairs(n: int, dt: float, neighbours: Any, blocks: Any, *basis: Any) -> _Eigenpairs:
    n_charts = len(neighbours)
    trust, mean, precision = (a[:n_charts].astype(float) for a in basis)
    rates, left, right = slowest(generator(neighbours, blocks), n)
    left, right = (a.reshape(n_charts, -1, n + 1) for a in (left, right))
    mass = (left[:, 0, 0] / left[:, 0, 0].sum()).real.clip(0)
    rates, left, right = rates[1:], left[..., 1:], right[..., 1:]

    polynomials = polynomials_of(right, trust, mean)
    level = right[:, 0]
    tilts = polynomials[:, 1:]
    base = np.eye(right.shape[1])[0][:, None] * level[:, None]
    jumps, stays = polynomials[neighbours] - base[:, None], np.exp(-rates) * (polynomials - base)

    # The phase makes a mode real and positive where it weighs most.
    turn = np.exp(-1j * np.angle(level[(mass[:, None] * abs(level) ** 2).argmax(0), np.arange(n)]))
    shapes, level, tilts = (
        np.where(rates.imag > 0, (a * turn).imag, (a * turn).real)
        for a in (polynomials, level, tilts)
    )
    within = np.einsum("kam,kam->km", tilts, np.linalg.solve(precision, tilts))
    with np.errstate(divide="ignore", invalid="ignore"):
        shapes = shapes / np.sqrt(mass @ (level**2 + within))
        decay = np.maximum(rates.real, 0)
        # A frequency is given as positive, so its change takes the sign of the rate's.
        left, values = -left * np.exp(rates) / decay, [dt / decay, abs(rates.imag) / dt]
    moved = [np.stack([a.real, np.sign(rates.imag) * a.imag]) for a in (left, jumps, stays)]
    return _Eigenpairs(*[np.stack(values), *moved, shapes])  # type: ignore[arg-type]


@compiled
def _with_errors(
    pairs: _Eigenpairs, flow: Array, other_flows: Array, held: Array, converged: Bool[Array, ""]
) -> Estimate:
    """By the first-order change of an eigenvalue, which also gives its derivative."""
    times, n_slots = pairs.values[0], pairs.jumps.shape[2]

    def change(flow: Array, held: Array | None = None) -> Float[Array, "*groups 2 modes"]:
        gained = einsum("k...aef,qkefm->qk...am", flow[..., :n_slots, :], pairs.jumps)
        if held is not None:
            gained -= einsum("k...af,qkfm->qk...am", held, pairs.stays)
        parts = einsum("pkam,qk...am->pq...m", pairs.left[:, :, : flow.shape[-3]], gained)
        real, imaginary = parts[0, 0] - parts[1, 1], parts[0, 1] + parts[1, 0]
        scale = jnp.broadcast_to(times, real.shape)
        return jnp.stack([-scale * real, imaginary / scale], -2)

    value = pairs.values
    if checks.is_staging():
        flow = first_order_only(flow, "The spectrum")  # the eigenvectors are held fixed
        value += known_zero(change(flow - lax.stop_gradient(flow)))
    stderr = standard_error(change(other_flows, held), value)
    return estimate(tuple(value), tuple(stderr), converged & jnp.isfinite(pairs.values).all())
