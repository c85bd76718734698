"""What the user has said about the model. Whatever is None is left to the `Plan`."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from atlas_jax._common import checks
from atlas_jax._common.memory import check_fits
from atlas_jax._common.polynomials import n_monomials
from atlas_jax.model.records import METHODS, step_for

Bounds = Float[np.ndarray, "2 *shape"]

N_BURSTS = 10_000


@dataclasses.dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `learn` that shape the model."""

    delta: float | None = None
    t0: float | None = None
    dim: int | None = None
    n_bursts: int | None = None
    dt: float | None = None
    method: str = "calibrated"
    relax: float | None = None
    n_landmarks: int | None = None

    @property
    def has_all_scales(self) -> bool:
        return None not in (self.delta, self.t0, self.dim, self.relax)

    def checked(self) -> "Options":
        """As plain numbers, and checked against each other as far as they are given."""
        checks.one_of("method", self.method, METHODS)
        delta = None if self.delta is None else checks.positive("delta", self.delta)
        t0 = None if self.t0 is None else checks.positive("t0", self.t0)
        step_for(self.dt, t0 or np.inf)
        dim = None if self.dim is None else checked_dim(self.dim)

        relax = self.relax
        if relax is not None:
            relax = checks.positive("relax", relax, or_zero=True)
        n_bursts = self.n_bursts
        if n_bursts is not None:
            n_bursts = checked_bursts(n_bursts, dim or 1)
        n_landmarks = self.n_landmarks
        if n_landmarks is not None:
            reason = f" to span dim {dim or 1}"
            n_landmarks = checks.count("n_landmarks", n_landmarks, dim or 1, reason)

        return dataclasses.replace(
            self,
            delta=delta,
            t0=t0,
            dim=dim,
            relax=relax,
            n_bursts=n_bursts,
            n_landmarks=n_landmarks,
        )


def checked_dim(dim: Any) -> int:
    dim = checks.count("dim", dim)
    check_fits(
        f"With dim={dim}, the moments of even {dim + 1} charts",
        (dim + 1) * n_monomials(dim) ** 2 * 4,
        "dim counts the slow directions, of which charts can cover about five.",
    )
    return dim


def checked_bursts(n_bursts: Any, dim: int) -> int:
    n_bursts = checks.count("n_bursts", n_bursts, dim + 2, f" to give a covariance in dim {dim}")
    if n_bursts > 2**30:
        raise ValueError(f"n_bursts={n_bursts:,} is for each chart, and the limit is 2**30.")
    return n_bursts


def checked_bounds(bounds: Any, shape: tuple[int, ...]) -> Bounds | None:
    """For states of this `shape`. A side that is None is open."""
    if bounds is None:
        return None
    try:
        lower, upper = bounds
        lower = np.broadcast_to(np.asarray(-np.inf if lower is None else lower, float), shape)
        upper = np.broadcast_to(np.asarray(np.inf if upper is None else upper, float), shape)
    except (TypeError, ValueError):
        raise ValueError(
            f"bounds must be a pair (lower, upper), each a number or shaped like a state, {shape}, "
            f"but is {bounds!r}."
        ) from None
    if not (lower < upper).all():
        raise ValueError(f"bounds must have lower below upper in every entry, but is {bounds!r}.")
    return np.stack([lower, upper])


def refuse_points_beyond(bounds: Bounds | None, points: np.ndarray, name: str) -> None:
    if bounds is None:
        return
    # A point on a bound may have been rounded to the far side of it.
    lower, upper = bounds.astype(np.result_type(points, np.float32))
    is_outside = ((points < lower) | (points > upper)).reshape(len(points), -1).any(1)
    if is_outside.any():
        raise ValueError(f"{name}[{is_outside.argmax()}] lies outside bounds. Remove or clip it.")
