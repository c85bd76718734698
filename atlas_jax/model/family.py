"""Atlases on the same charts, whose tables are polynomials in some parameters."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, PyTree, Shaped

from atlas_jax._common import checks
from atlas_jax._common.arrays import einsum
from atlas_jax._common.compiling import compiled
from atlas_jax._common.polynomials import chebyshev
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.state import State

#: A run is rounded to whole steps, so a ramp that ends on the box's edge may pass it by this share.
_OVERSHOOT = 0.03


class Family(eqx.Module):
    """The result of `learn_family`. `models(params)` is an `Atlas`, and runs no bursts.

    It works under `jit`, `vmap` and `grad`. Parameters outside the box are an error, or under `jit`
    and `vmap` give NaN tables. Those that the box fixes may be left out.

    Attributes:
        atlas: The model at the centre of the box.
        names: Of each number in `params`.
        box: Their lower and upper ends.
        n_runs: The parameters at which bursts were run.
    """

    atlas: Atlas
    box: Float[Array, "2 numbers"]
    powers: Int[Array, "terms numbers"]
    polynomials: Float[Array, "terms charts columns"]
    names: tuple[str, ...] = eqx.field(static=True)
    is_free: tuple[bool, ...] = eqx.field(static=True)
    degree: int = eqx.field(static=True)
    n_runs: int = eqx.field(static=True)
    measured: tuple[tuple[str, float], ...] = eqx.field(static=True, default=())

    @property
    def errors(self) -> dict[str, float]:
        """The largest differences from `refit`, at parameters that the fit did not see.

        `"law"` is the share of the stationary mass that is misplaced, `"timescale"` the relative
        error of the slowest, and `"motion"` that of a typical burst, over its spread.
        """
        return dict(self.measured)

    def __call__(self, params: PyTree) -> Atlas:
        place, is_inside = self.place_of(params)
        if checks.is_known_false(is_inside):
            raise ValueError(self.outside(int(np.argmin(is_inside))))
        return with_columns(self.atlas, self.columns_at(place))

    def along(self, schedule: Callable[[Array], PyTree]) -> "Driven":
        """The model whose parameters at the time `t` are `schedule(t)`.

        It stands for an atlas in `simulate`, `stream`, `expectation` and `survival`. The last two
        have gradients by whatever the schedule holds. A schedule that leaves the box is an error,
        or under `jit` gives NaN, and so does a gradient by the time at which it jumps. The model
        follows it at once, so any fast variables of the simulator must be able to.
        """
        if not callable(schedule):
            raise TypeError(
                f"schedule must be a function of the time, but is {type(schedule).__name__}. "
                "For fixed parameters, call the family with them."
            )
        return Driven(self, schedule)

    def place_of(self, params: PyTree) -> tuple[Float[Array, " numbers"], Bool[Array, " numbers"]]:
        """In the box, from -1 to 1, and which numbers are inside. It is NaN unless all are."""
        places, is_inside = placed(self.box, self.numbers_of(params)[None])
        return places[0], is_inside

    def numbers_of(self, params: PyTree) -> Float[Array, " numbers"]:
        given = numbers_in(params)
        extra = [name for name in given if name not in self.names]
        if extra:
            raise ValueError(f"params{extra[0]} is not in this family, which has {self._listed()}.")
        values = []
        for i, name in enumerate(self.names):
            if self.is_free[i] and name not in given:
                raise ValueError(f"params{name} is missing. This family has {self._listed()}.")
            values.append(jnp.asarray(given.get(name, self.box[0, i]), self.box.dtype))
        return jnp.stack(values)

    def columns_at(self, place: Float[Array, " numbers"]) -> Float[Array, "charts columns"]:
        return _evaluated(self.powers, self.polynomials, self.degree, place)

    def outside(self, i: int) -> str:
        """What to say when the number `i` has left the box."""
        return (
            f"params{self.names[i]} is outside this family's box, from {self.box[0, i]:g} to "
            f"{self.box[1, i]:g}. Learn a family on a larger box."
        )

    def __repr__(self) -> str:
        if not checks.is_readable(self.box):
            return eqx.tree_pformat(self)
        sides = zip(self.names, *np.asarray(self.box), strict=True)
        box = ", ".join(f"params{name} in [{a:g}, {b:g}]" for name, a, b in sides if a < b)
        errors = ", ".join(f"{name} {value:.2%}" for name, value in self.measured)
        return (
            f"Family({box}; degree {self.degree} from {self.n_runs} runs on "
            f"{self.atlas.n_charts} charts; errors at points left out: {errors})"
        )

    def _listed(self) -> str:
        return ", ".join(f"params{name}" for name in self.names)


class Driven(eqx.Module):
    """The result of `family.along(schedule)`: a model whose parameters change in time.

    Time is zero at the start of a run. A step has the mean drift and variance of the times in it.
    """

    family: Family
    schedule: Callable[[Array], PyTree]

    @property
    def dt(self) -> float:
        return self.family.atlas.dt

    def encode(self, y: ArrayLike) -> State:
        """As for an atlas. All atlases of a family have the same charts."""
        return self.family.atlas.encode(y)

    def decode(self, state: State) -> Shaped[Array, "..."]:
        """The same."""
        return self.family.atlas.decode(state)


def numbers_in(params: PyTree) -> dict[str, Any]:
    """By the way to each, which is the same for a list of numbers and for an array."""
    return {
        jax.tree_util.keystr(path) + "".join(f"[{i}]" for i in index): leaf[index]
        if index
        else leaf
        for path, leaf in jax.tree.leaves_with_path(params)
        if checks.is_number(leaf)
        for index in np.ndindex(np.shape(leaf))
    }


def _varying(atlas: Atlas) -> tuple[Array, ...]:
    return atlas.drift, atlas.diffusion, atlas.moments.burst_start, atlas.moments.burst_change


def columns_of(atlas: Atlas) -> Float[np.ndarray, "charts columns"]:
    return np.concatenate([np.reshape(a, (atlas.n_charts, -1)) for a in _varying(atlas)], 1)


def with_columns(atlas: Atlas, columns: Float[Array, "charts columns"]) -> Atlas:
    like = _varying(atlas)
    parts = jnp.split(columns, np.cumsum([a[0].size for a in like[:-1]]).tolist(), 1)
    drift, diffusion, start, change = (a.reshape(b.shape) for a, b in zip(parts, like, strict=True))
    start, change = jax.lax.stop_gradient((start, change))
    moments = dataclasses.replace(atlas.moments, burst_start=start, burst_change=change)
    return dataclasses.replace(atlas, drift=drift, diffusion=diffusion, moments=moments)


@compiled
def placed(
    box: Float[Array, "2 numbers"], values: Float[Array, "times numbers"]
) -> tuple[Float[Array, "times numbers"], Bool[Array, " numbers"]]:
    """`Family.place_of`, for the values within one step. Their mean must lie in the box."""
    lower, upper = box[:, None]
    slack = 4 * jnp.finfo(jnp.float32).eps * abs(box).max(0, keepdims=True)
    mean = values[:1] + jnp.mean(values - values[:1], 0, keepdims=True)
    is_inside = (lower - slack <= mean) & (mean <= upper + slack)
    slack += _OVERSHOOT * (upper - lower)
    is_inside = jnp.all(is_inside & (lower - slack <= values) & (values <= upper + slack), 0)
    places = (2 * values - lower - upper) / jnp.where(upper > lower, upper - lower, 1)
    return places * jnp.where(is_inside.all(), 1, jnp.nan).astype(places.dtype), is_inside


@compiled
def _evaluated(powers: Array, polynomials: Array, degree: int, place: Array) -> Array:
    return einsum("t,tkc->kc", chebyshev(place, powers, degree), polynomials)
