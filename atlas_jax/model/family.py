"""Atlases on the same charts, whose tables are polynomials in some parameters."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from atlas_jax._common import checks
from atlas_jax._common.arrays import einsum
from atlas_jax._common.compiling import compiled
from atlas_jax._common.derivatives import spoil_derivative_unless
from atlas_jax._common.polynomials import chebyshev
from atlas_jax.model.atlas import Atlas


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
        given = numbers_in(params)
        extra = [name for name in given if name not in self.names]
        if extra:
            raise ValueError(f"params{extra[0]} is not in this family, which has {self._listed()}.")
        values = []
        for i, name in enumerate(self.names):
            if self.is_free[i] and name not in given:
                raise ValueError(f"params{name} is missing. This family has {self._listed()}.")
            values.append(jnp.asarray(given.get(name, self.box[0, i]), self.box.dtype))
        columns, is_inside = _evaluated(
            self.box, self.powers, self.polynomials, self.degree, jnp.stack(values)
        )
        if checks.is_known_false(is_inside):
            i = int(np.argmin(is_inside))
            raise ValueError(
                f"params{self.names[i]} is outside this family's box, from {self.box[0, i]:g} to "
                f"{self.box[1, i]:g}. Learn a family on a larger box."
            )
        return with_columns(self.atlas, columns)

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
def _evaluated(
    box: Array, powers: Array, polynomials: Array, degree: int, values: Array
) -> tuple[Array, Array]:
    lower, upper = box
    slack = 4 * jnp.finfo(jnp.float32).eps * abs(box).max(0)
    is_inside = (lower - slack <= values) & (values <= upper + slack)
    x = (2 * values - lower - upper) / jnp.where(upper > lower, upper - lower, 1)
    columns = einsum("t,tkc->kc", chebyshev(x, powers, degree), polynomials)
    columns = spoil_derivative_unless(is_inside.all(), columns)
    return columns + jnp.where(is_inside.all(), 0, jnp.nan).astype(columns.dtype), is_inside
