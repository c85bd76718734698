"""Free energies along a function of the state."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from atlas_jax._common import checks, noise
from atlas_jax._common.compiling import compiled
from atlas_jax._common.progress import task
from atlas_jax.ensemble.guide import Guide
from atlas_jax.ensemble.questions import Histogram
from atlas_jax.matrix.levels import Resolution
from atlas_jax.model.atlas import Atlas, as_atlas
from atlas_jax.model.embedding import Observable
from atlas_jax.statistics.correction import (
    FreshBursts,
    own_estimate,
    plain_result,
    setting_of,
    with_correction,
)
from atlas_jax.statistics.estimate import Estimate, ergodic, errors_of, observe, warn_unless
from atlas_jax.statistics.mechanism.histogram import Edges, bin_of, histogram
from atlas_jax.statistics.mechanism.printing import can_print, table, with_error
from atlas_jax.statistics.recorded import counting_the_recording

#: A table shows at most so many bins.
_SHOWN = 12


class Profile(Estimate):
    """The `Estimate` that `free_energy` gives, with a value for each bin.

    Attributes:
        edges: Of the bins, with one array for each axis.
    """

    edges: Edges = ()

    def __repr__(self) -> str:
        if not can_print(self, len(self.edges)):
            return super().__repr__()
        value = np.asarray(self.value)
        if value.ndim == 1:
            title = "free energy"
            shown = np.arange(0, len(value), -(len(value) // -_SHOWN))
        else:
            title = "lowest free energies"
            shown = np.argsort(value, axis=None)[:_SHOWN]
        rows = [["bin", title]]
        for index in zip(*np.unravel_index(shown, value.shape), strict=True):
            sides = (
                f"{a[i]:.3g} to {a[i + 1]:.3g}" for a, i in zip(self.edges, index, strict=True)
            )
            rows.append([", ".join(sides), with_error(value[index], self.stderr[index])])
        if len(shown) < value.size:
            rows.append([f"({len(shown)} of {value.size:,} bins)", ""])
        return table(rows, self)


@task("free_energy")
@counting_the_recording
def free_energy(
    atlas: Atlas | Guide,
    coordinate: Observable,
    edges: Any,
    *,
    key: PRNGKeyArray | None = None,
    effort: float = 1.0,
    correct: FreshBursts | None = None,
) -> Profile:
    """Minus the logarithm of each bin's stationary chance: its free energy, in units of kT.

    A rare bin is as accurate as a common one, and an empty one is infinite. The error also holds
    the share of a bin that lies beyond the net. Bins too narrow to resolve are an error.

    Args:
        atlas: The model. With `correct` it may be a `Guide`.
        coordinate: A function of one state of the original space, which returns one or two numbers.
        edges: The rising edges of the bins, or for two numbers a pair of such arrays.
        key, effort: As for `stationary_mean`.
        correct: The same. Its `rtol` bounds the error of each bin's free energy.
    """
    noise.checked_if_given(key)

    def place(y: Array) -> Array:
        return jnp.ravel(jnp.asarray(coordinate(y)))

    def solve() -> Profile:
        model = as_atlas(atlas)
        dynamics = ergodic(model)
        resolution = Resolution.of(model, effort)
        observer = observe(model, place, resolution)
        axes = _checked(edges, observer.shapes.size, model.drift.dtype)
        errors = errors_of(model, dynamics)
        chances, powers, is_resolved = histogram(dynamics, errors, resolution, observer, axes)
        if correct is None and checks.is_known_false(is_resolved):
            remedy = "" if observer.table is None else ", or learn with more n_landmarks"
            raise ValueError(
                "edges has bins so narrow that the atlas has no state in some of them, and they "
                f"would seem empty. Widen them{remedy}."
            )
        warn_unless(chances.converged, "free_energy")
        return _profile(chances, axes, powers)

    if correct is None:
        return solve()
    setting = setting_of(atlas, correct)
    axes = _checked(edges, setting.closed(place).shapes.size, setting.dtype)
    index = setting.closed(lambda y: bin_of(place(y).astype(setting.dtype), axes))
    question = Histogram(index, math.prod(len(own) - 1 for own in axes))
    own = _profile(own_estimate(setting, question, correct, key, "free_energy"), axes)
    return with_correction(own, plain_result(atlas, solve, own))  # type: ignore[return-value]


def _profile(chances: Estimate, edges: Edges, powers: Any = 0) -> Profile:
    """Of the probabilities `chances * 2**powers`."""
    shape = tuple(len(own) - 1 for own in edges)
    return Profile(
        **vars(chances) | _energies(chances.value, chances.stderr, powers, shape), edges=edges
    )


def _checked(edges: Any, n_numbers: int, dtype: np.dtype) -> Edges:
    if n_numbers not in (1, 2):
        raise ValueError(f"coordinate must return one or two numbers, but returned {n_numbers}.")
    is_nested = hasattr(edges, "__len__") and len(edges) and np.ndim(edges[0])
    axes = tuple(jnp.asarray(own, dtype) for own in (edges if is_nested else [edges]))
    if len(axes) != n_numbers:
        raise ValueError(
            f"coordinate returns {n_numbers} numbers, so edges must hold as many arrays, but it "
            f"holds {len(axes)}."
        )
    for own in axes:
        if own.ndim != 1 or len(own) < 2 or checks.is_known_false(own[1:] > own[:-1]):
            raise ValueError("edges must be two or more rising numbers, such as np.linspace gives.")
    return axes


@compiled
def _energies(chances: Array, errors: Array, powers: Any, shape: tuple[int, ...]) -> dict[str, Any]:
    """The fields of an `Estimate`."""
    is_empty = chances <= 0
    value = jnp.where(is_empty, jnp.inf, -jnp.log(jnp.where(is_empty, 1, chances)))
    value -= math.log(2) * jnp.asarray(powers, value.dtype)
    stderr = lax.stop_gradient(jnp.where(chances > 0, errors / chances, jnp.inf))
    return {"value": value.reshape(shape), "stderr": stderr.reshape(shape)}
