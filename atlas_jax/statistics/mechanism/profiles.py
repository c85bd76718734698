"""Free energies along a function of the state."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray

from atlas_jax._common import checks, noise
from atlas_jax._common.compiling import compiled
from atlas_jax._common.progress import task
from atlas_jax.matrix.levels import Resolution
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.embedding import Observable
from atlas_jax.statistics.correction.eager import refuse_other_slopes
from atlas_jax.statistics.correction.fresh import FreshBursts, as_guide, corrected, flattened
from atlas_jax.statistics.correction.guide import chain_of_charts
from atlas_jax.statistics.correction.means import Means
from atlas_jax.statistics.estimate import Estimate, ergodic, observe
from atlas_jax.statistics.mechanism.histogram import Edges, bin_of, histogram
from atlas_jax.statistics.mechanism.printing import can_print, table, with_error
from atlas_jax.statistics.recorded import counting_the_recording
from atlas_jax.statistics.solution import stationary_solution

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
    atlas: Atlas,
    coordinate: Observable,
    edges: Any,
    *,
    key: PRNGKeyArray,
    effort: float = 1.0,
    correct: FreshBursts | None = None,
) -> Profile:
    """Minus the logarithm of each bin's stationary chance: its free energy, in units of kT.

    A rare bin is as accurate as a common one, and an empty one is infinite. The error also holds
    the share of a bin that lies beyond the net. Bins too narrow to resolve are an error.

    Args:
        atlas: The model.
        coordinate: A function of one state of the original space, which returns one or two numbers.
        edges: The rising edges of the bins, or for two numbers a pair of such arrays.
        key, effort: As for `stationary_mean`.
        correct: The same. Its `rtol` bounds the error of each bin's free energy.
    """
    atlas = as_guide(atlas, correct)
    dynamics = ergodic(atlas)
    noise.checked(key)
    resolution = Resolution.of(atlas, effort)
    observer = observe(atlas, lambda y: jnp.ravel(jnp.asarray(coordinate(y))), resolution)
    edges = _checked(edges, observer.shapes.size, atlas.drift.dtype)
    shape = tuple(len(own) - 1 for own in edges)

    def is_in_each_bin(y: Array) -> Array:
        place = jnp.ravel(jnp.asarray(coordinate(y))).astype(atlas.drift.dtype)
        return bin_of(place, edges) == jnp.arange(np.prod(shape), dtype=jnp.int32)

    def solve() -> tuple[Estimate, Callable[[], Means]]:
        plain, is_resolved = histogram(dynamics, resolution, observer, edges)
        if correct is None and checks.is_known_false(is_resolved):
            remedy = "" if observer.table is None else ", or learn with more n_landmarks"
            raise ValueError(
                "edges has bins so narrow that the atlas has no state in some of them, and they "
                f"would seem empty. Widen them{remedy}."
            )

        def pose() -> Means:
            refuse_other_slopes(observer, edges)
            solution = stationary_solution(dynamics, resolution).fine
            guide = chain_of_charts(atlas, solution, n_regions=0)
            return Means(guide, observe(atlas, is_in_each_bin, resolution), flattened(plain.value))

        return plain, pose

    chances = corrected(atlas, solve, correct, key, "free_energy")
    energies = _energies(chances.value, chances.stderr, chances.correction, shape)
    return Profile(**vars(chances) | energies, edges=edges)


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
def _energies(
    chances: Array, errors: Array, correction: Array | None, shape: tuple[int, ...]
) -> dict[str, Any]:
    """The fields of an `Estimate`."""

    def energy(chances: Array) -> Array:
        is_empty = chances <= 0
        logarithms = jnp.log(jnp.where(is_empty, 1, chances))
        return jnp.where(is_empty, jnp.inf, -logarithms).reshape(shape)

    value = energy(chances)
    stderr = jnp.where(chances > 0, errors / chances, jnp.inf).reshape(shape)
    if correction is not None:
        plain = energy(chances - correction)
        correction = lax.stop_gradient(jnp.where(value == plain, 0, value - plain))
    return {"value": value, "stderr": lax.stop_gradient(stderr), "correction": correction}
