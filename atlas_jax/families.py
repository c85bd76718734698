"""Learn the atlases of a whole box of parameters at once."""

import dataclasses
import warnings
from collections.abc import Callable
from itertools import count
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray, PyTree

from atlas_jax._common import checks, noise
from atlas_jax._common.progress import progress_bar, task
from atlas_jax.bursts.checkpoint import Folder, keeping, scoped
from atlas_jax.learning.refit import refitted
from atlas_jax.learning.surfaces import GROUPS, fitted_surface
from atlas_jax.learning.tables.fit import fit_tables
from atlas_jax.matrix.levels import Resolution
from atlas_jax.matrix.solution import MOST_OUTSIDE, stationary_solution
from atlas_jax.model.atlas import Atlas, as_atlas, dynamics_of
from atlas_jax.model.family import Family, columns_of, numbers_in, with_columns
from atlas_jax.model.records import Origin
from atlas_jax.simulators import Simulator
from atlas_jax.statistics.estimate import has_law
from atlas_jax.statistics.occupancy import whereabouts
from atlas_jax.statistics.spectrum import spectrum

_MOST_NUMBERS = 8

#: The errors are measured at so many runs, each against the fit through all the others.
_LEFT_OUT = 4

_MOST_ERROR = {"motion": 0.1, "law": 0.05, "timescale": 0.1}

_REMEDY = (
    "Shrink the box, or raise n_bursts. Begin a rate above zero, where its noise vanishes, and use "
    "its logarithm if it spans decades."
)


@task("learn_family")
def learn_family(
    atlas: Atlas,
    simulator: Simulator,
    lower: PyTree,
    upper: PyTree,
    *,
    key: PRNGKeyArray,
    n_bursts: int | None = None,
    checkpoint: Folder = None,
    progress: bool | None = None,
) -> Family:
    """Atlases for a box of parameters: `models(params)` is smooth, and needs no simulator.

    It costs 7 refits for one parameter, 11 for two and 17 for three, and about twice as many if
    the dynamics are far from linear in them. Print the result for its errors. There is a warning
    if these are large, or if the stationary law leaves the net somewhere in the box.

    Args:
        atlas: The model whose charts are kept. They must cover the states of the whole box.
        simulator: Any, as for `learn`. It is never differentiated.
        lower, upper: Pytrees like `params`. Up to eight numbers may differ, and the rest are fixed.
        key: A JAX random key.
        n_bursts, checkpoint, progress: As for `refit`.
    """
    checks.refuse_tracing("learn_family", lower, upper, key, as_atlas(atlas))
    box = _Box(lower, upper)
    plain = dataclasses.replace(atlas, is_smooth=False)
    *keys, check_key = noise.split(key, GROUPS + 1)
    runs = iter(progress_bar(count(), "parameters", progress))

    def model_at(x: np.ndarray, group: int) -> Atlas:
        next(runs)
        try:
            with scoped(x):
                return refitted(
                    plain,
                    simulator,
                    box.params(x),
                    key=keys[group],
                    n_bursts=n_bursts,
                    progress=False,
                )
        except Exception as error:
            error.add_note(f"This was at {box.describe(x)}.")
            raise

    refits = list[Atlas]()

    def run(x: np.ndarray, group: int) -> np.ndarray:
        model = model_at(x, group) if refits else centre
        refits.append(model)
        if model.recipe.affine:  # a family shares its charts, and these hold the drift's slopes
            model = dataclasses.replace(model, charts=centre.charts)
            model = fit_tables(model, keys[group])
        return columns_of(model).astype(float).ravel()

    frames = atlas.embedding.frames
    options = {"call": "learn_family", "n_bursts": n_bursts}
    with keeping(checkpoint, simulator, frames, key, box.ends, frames.metric, **options):
        centre = model_at(np.zeros(box.n_free), 0)
        size = _size_of_changes(centre)
        surface = fitted_surface(run, box.n_free, size)

    powers = np.zeros((len(surface.powers), len(box.names)), np.int32)
    powers[:, box.is_free] = surface.powers
    dtype = centre.drift.dtype
    n_charts = centre.n_charts
    models = Family(
        dataclasses.replace(centre, origin=Origin.unknown()),  # its params vary
        jnp.asarray(box.ends, dtype),
        jnp.asarray(powers),
        jnp.asarray(surface.coefficients.reshape(len(powers), n_charts, -1), dtype),
        box.names,
        tuple(box.is_free.tolist()),
        surface.degree,
        len(refits),
    )
    differences = []
    # Those of least leverage lie among the others, as the parameters of a user's call do.
    for i in np.argsort(surface.leverage)[:_LEFT_OUT]:
        columns = jnp.asarray(surface.predictions[i].reshape(n_charts, -1), dtype)
        differences.append(_differences(with_columns(centre, columns), refits[i], size, check_key))
    names = dict.fromkeys(name for own in differences for name in own)
    errors = {name: float(np.max([own.get(name, 0) for own in differences])) for name in names}
    centre = dataclasses.replace(
        models(box.params(np.zeros(box.n_free))), is_smooth=atlas.is_smooth
    )
    _warn_of_errors(errors)
    if has_law(centre):
        corners = slice(3 + 2 * box.n_free)
        _warn_of_the_edge(models, box, surface.points[corners], refits[corners])
    return dataclasses.replace(models, atlas=centre, measured=tuple(errors.items()))


class _Box:
    """Its points run from -1 to 1 in each number that is not fixed."""

    def __init__(self, lower: PyTree, upper: PyTree) -> None:
        first = numbers_in(lower)
        second = numbers_in(upper)
        unmatched = sorted(first.keys() ^ second.keys())
        if unmatched:
            raise ValueError(
                f"lower and upper must be alike, but only one has params{unmatched[0]}."
            )
        self.like = lower
        self.names = tuple(first)
        self.ends = np.array([[float(own[name]) for name in first] for own in (first, second)])
        for name, a, b in zip(self.names, *self.ends, strict=True):
            if not (a <= b and np.isfinite(b - a)):
                raise ValueError(f"params{name} must have a finite range, but has {a:g} to {b:g}.")
        self.is_free = self.ends[0] < self.ends[1]
        self.n_free = int(self.is_free.sum())
        if not 1 <= self.n_free <= _MOST_NUMBERS:
            raise ValueError(
                f"lower and upper differ in {self.n_free} numbers, but a family needs from 1 to "
                f"{_MOST_NUMBERS}. For more, differentiate aj.refit."
            )

    def params(self, x: Float[np.ndarray, " free"]) -> PyTree:
        values = self._values(x)
        first = 0

        def filled(leaf: Any) -> Any:
            nonlocal first
            if not checks.is_number(leaf):
                return leaf
            own = slice(first, first + np.size(leaf))
            first = first + np.size(leaf)
            if not self.is_free[own].any():
                return leaf
            if isinstance(leaf, int | float):
                return values[own].item()
            dtype = leaf.dtype if jnp.issubdtype(leaf.dtype, jnp.floating) else float
            xp: Any = jnp if isinstance(leaf, jax.Array) else np
            return xp.asarray(values[own].reshape(leaf.shape), dtype)

        return jax.tree.map(filled, self.like)

    def describe(self, x: Float[np.ndarray, " free"]) -> str:
        numbers = zip(self.names, self._values(x), self.is_free, strict=True)
        return ", ".join(f"params{name} = {value:.4g}" for name, value, free in numbers if free)

    def _values(self, x: Float[np.ndarray, " free"]) -> Float[np.ndarray, " numbers"]:
        values = self.ends[0].copy()
        values[self.is_free] += (x + 1) / 2 * np.diff(self.ends, axis=0)[0, self.is_free]
        return values


def _shares(model: Atlas) -> Float[np.ndarray, " charts"]:
    solution = stationary_solution(dynamics_of(model), Resolution.of(model, 1.0)).fine
    # Unlike `Solution.shares`, a failed solve must stay NaN here, or two of them would agree.
    mass = solution.masses().clip(0)
    return mass / mass.sum()


def _size_of_changes(model: Atlas) -> Callable[[np.ndarray], float]:
    """Of rows of flat columns: what they do to a burst, over its spread."""
    n, dim = model.drift.shape
    # The root of the mass also reaches the barriers.
    weights = np.sqrt(np.nan_to_num(_shares(model), nan=1)) if has_law(model) else np.ones(n)
    spread = np.sum(np.asarray(model.diffusion, float) ** 2, (1, 2))
    weights /= weights.sum() * np.maximum(spread, 0.1 * np.median(spread))

    def size(changes: np.ndarray) -> float:
        squares = np.mean(changes.reshape(len(changes), n, -1) ** 2, 0)
        moved = model.t0 * squares[:, :dim].sum(1) + squares[:, dim : dim + dim**2].sum(1)
        return float(np.sqrt(weights @ moved))

    return size


def _differences(
    model: Atlas, direct: Atlas, size: Callable, key: PRNGKeyArray
) -> dict[str, float]:
    differences = {"motion": size((columns_of(model) - columns_of(direct))[None].astype(float))}
    if not has_law(model):
        return differences
    with warnings.catch_warnings():  # the user's own statistics will say so
        warnings.simplefilter("ignore", checks.ConvergenceWarning)
        (law, time), (true_law, true_time) = (
            (_shares(a), spectrum(a, 1, key=key).timescales.value[0]) for a in (model, direct)
        )
    differences["law"] = abs(law - true_law).sum() / 2
    if np.isfinite(true_time):  # where all comes to rest, as at a rate of zero, there is none
        differences["timescale"] = abs(time / true_time - 1) if np.isfinite(time) else np.inf
    return differences


def _warn_of_errors(errors: dict[str, float]) -> None:
    large = [f"{k} {v:.0%}" for k, v in errors.items() if not v <= _MOST_ERROR[k]]
    if large:
        checks.warn(
            f"At parameters left out, the family differs from refit: {', '.join(large)}. {_REMEDY}"
        )


def _warn_of_the_edge(models: Family, box: _Box, points: np.ndarray, refits: list[Atlas]) -> None:
    """More points help only if the simulator's own bursts lead off the net."""
    shares = np.array([whereabouts(models(box.params(x))).outside for x in points])
    if not shares.max() > MOST_OUTSIDE:
        return
    worst = int(shares.argmax())
    remedy = "Learn the atlas from points that cover the whole box, with bounds at any hard limit."
    if whereabouts(refits[worst]).outside < MOST_OUTSIDE / 2:
        remedy = f"That of refit does not, so it is the polynomials that fail there. {_REMEDY}"
    checks.warn(
        f"At {box.describe(points[worst])}, {shares[worst]:.0%} of the family's stationary mass "
        f"lies past the edge of the net. {remedy}"
    )
