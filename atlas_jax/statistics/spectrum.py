"""Relaxation timescales, frequencies and the slow modes."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from atlas_jax._common import checks, noise
from atlas_jax._common.arrays import einsum
from atlas_jax._common.compiling import compiled
from atlas_jax._common.derivatives import without_derivative
from atlas_jax._common.devices import Team, driver
from atlas_jax._common.polynomials import monomials
from atlas_jax._common.progress import task
from atlas_jax.ensemble.guide import Guide
from atlas_jax.ensemble.questions import Means
from atlas_jax.markov.spectrum import slowest_modes
from atlas_jax.matrix.grid import polynomials_of
from atlas_jax.matrix.levels import Resolution
from atlas_jax.matrix.solution import MOST_DIFFERENCE, Solution, stationary
from atlas_jax.model.agreement import N_MODES, Errors
from atlas_jax.model.atlas import Atlas, as_atlas, as_state
from atlas_jax.model.dynamics import Dynamics
from atlas_jax.model.state import State
from atlas_jax.statistics.correction import (
    FreshBursts,
    inverted,
    mapped,
    own_estimate,
    plain_result,
    setting_of,
    with_correction,
)
from atlas_jax.statistics.estimate import (
    Estimate,
    ergodic,
    error_of,
    errors_of,
    estimate,
    part_of,
    warn_unless,
    with_model_error,
)
from atlas_jax.statistics.recorded import counting_the_recording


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
    atlas: Atlas | Guide
    _polynomials: Float[Array, "charts features modes"] | None

    def __call__(self, y: ArrayLike | State) -> Float[Array, "*batch modes"]:
        """The atlas's modes at some states, original or reduced.

        Under the stationary law each has mean zero and variance one.
        """
        atlas = as_atlas(self.atlas)
        if self._polynomials is None:
            return spectrum(atlas, self.timescales.value.size)(y)
        state = as_state(atlas, y, "y") if isinstance(y, State) else atlas.encode(y)
        features = monomials(state.x / atlas.delta)
        return einsum("...f,...fm->...m", features, self._polynomials[state.chart])

    def __repr__(self) -> str:
        return f"Spectrum(\n  timescales={self.timescales},\n  frequencies={self.frequencies},\n)"


@task("spectrum")
@counting_the_recording
def spectrum(
    atlas: Atlas | Guide,
    n: int,
    *,
    key: PRNGKeyArray | None = None,
    effort: float = 1.0,
    correct: FreshBursts | None = None,
) -> Spectrum:
    """The `n` slowest modes: their timescales and frequencies with errors, and their shapes.

    The arguments are as for `stationary_mean`. With `correct`, the timescales and frequencies are
    the simulator's, and `rtol` applies to the timescales. The shapes stay those of the atlas.
    """
    noise.checked_if_given(key)
    n = checks.count("n", n) if isinstance(atlas, Guide) else _checked_count(atlas, n)

    def solve() -> Spectrum:
        model = as_atlas(atlas)
        dynamics = ergodic(model)
        errors = errors_of(model, dynamics)
        resolution = Resolution.of(model, effort)
        both, polynomials = _spectrum(dynamics, errors, resolution, n, model.n_charts)
        warn_unless(both.converged, "spectrum")
        return Spectrum(part_of(both, 0), part_of(both, 1), model, polynomials)

    if correct is None:
        return solve()
    setting = setting_of(atlas, correct)
    question = Means(setting.observable(lambda y: 1.0)[0], setting.t0, n)
    own = own_estimate(setting, question, correct, key, "spectrum")
    times = inverted(mapped(own, lambda values: values[:n]))
    frequencies = mapped(own, lambda values: abs(values[n : 2 * n]))
    plain = plain_result(atlas, solve, own)
    if plain is None:
        return Spectrum(times, frequencies, atlas, None)
    times = with_correction(times, plain.timescales)
    return Spectrum(
        times, with_correction(frequencies, plain.frequencies), atlas, plain._polynomials
    )


@task("timescales")
def timescales(
    atlas: Atlas, n: int, *, key: PRNGKeyArray | None = None, effort: float = 1.0
) -> Float[Array, " n"]:
    """The `n` slowest relaxation times, slowest first, without the errors that `spectrum` gives.

    An oscillating mode appears twice, with the time in which its amplitude decays. If the result
    has not converged there is a warning, or under `jit` it is NaN. `effort` is as for
    `stationary_mean`.
    """
    n = _checked_count(atlas, n)
    dynamics = ergodic(atlas)
    noise.checked_if_given(key)
    both, _ = _spectrum(dynamics, errors_of(atlas, dynamics), Resolution.of(atlas, effort), n, None)
    warn_unless(both.converged, "timescales")
    if checks.is_traced(both.converged):
        return jnp.where(both.converged, both.value[0], jnp.nan)
    return both.value[0]


def _checked_count(atlas: Atlas, n: int) -> int:
    n = checks.count("n", n)
    if n >= as_atlas(atlas).n_charts:
        raise ValueError(
            f"n={n}, but {atlas.n_charts} charts resolve at most {atlas.n_charts - 1} timescales."
        )
    return n


@driver
def _spectrum(
    team: Team,
    dynamics: Dynamics,
    errors: Errors,
    resolution: Resolution,
    n: int,
    n_charts: int | None,
) -> tuple[Estimate, Float[Array, "charts monomials modes"] | None]:
    """The timescales beside the frequencies. With `n_charts`, also the modes' polynomials."""
    solved = stationary(team, dynamics, resolution)
    fine, coarse = (slowest_modes(a.matrix, resolution.band, a.law, n) for a in solved[:2])
    both = _with_errors(dynamics.dt, errors, fine.rates, coarse.rates, solved.converged)
    if n_charts is None:
        return both, None
    return both, _standardised(without_derivative(solved.fine), fine.shapes, n_charts)


@compiled
def _with_errors(
    dt: Array, errors: Errors, fine: Array, coarse: Array, converged: Bool[Array, ""]
) -> Estimate:
    fine, coarse = (jnp.stack([dt * jnp.exp(-a[0]), a[1] / dt]) for a in (fine, coarse))
    error = error_of(fine, coarse)
    converged &= (error[0] < MOST_DIFFERENCE * fine[0]).all()
    # Modes beyond those that were measured get the error of the last of these.
    relative = errors.mode_errors[:, np.minimum(np.arange(fine.shape[1]), N_MODES - 1)]
    error = with_model_error(error, jnp.where(fine > 0, relative * fine, 0))
    return estimate(tuple(fine), tuple(error), converged)


@compiled
def _standardised(
    solution: Solution, shapes: Float[Array, "charts nodes modes"], n_charts: int
) -> Float[Array, "charts monomials modes"]:
    variances = jnp.sum(solution.law.clip(0)[..., None] * shapes**2, (0, 1), keepdims=True)
    return polynomials_of(solution.grid, shapes / jnp.sqrt(variances))[:n_charts]
