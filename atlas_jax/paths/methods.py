"""Whether paths leap or step, and a run by leaps.

The choice depends on the atlas and the interval alone. So a path does not depend on its batch, nor
on where a run is cut into chunks.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from equinox.internal import unvmap_any
from jax import lax
from jaxtyping import Array, Bool, PyTree

from atlas_jax._common import checks, noise
from atlas_jax.model.atlas import Atlas, dynamics_of
from atlas_jax.model.embedding import Observer
from atlas_jax.model.state import State
from atlas_jax.paths.kept_tables import n_nodes_of, prepared
from atlas_jax.paths.leap_tables import MOST_ERROR, is_accurate
from atlas_jax.paths.leaps import Leaping, LeapTables
from atlas_jax.paths.segments import longest_segment, run_in_segments

METHODS = ("step", "leap")

#: A leap costs no more than so many steps.
LEAP_COST = 16

#: The tables must be quicker to make than it is to step through so many frames, as for 4,096 paths
#: of 1,024. A step takes as long as so many multiplications in a product of large matrices.
_USUAL_FRAMES = 2**22
_PRODUCTS_A_STEP = 1000

#: A table has the square of this many entries at most, which is 1 GiB in float32.
_MOST_NODES = 2**14

#: So many segments of a second or two are hours.
_MOST_SEGMENTS = 4000

#: `step(start, first_step, n_steps, stride)` gives the final states and what was saved.
Stepping = Callable[[State, int, int, int], tuple[State, PyTree]]


class Run(NamedTuple):
    """The last two are `planned` and `stepped` of `Paths`."""

    final: State
    saved: PyTree
    method: str = "step"
    stepped: Bool[Array, " paths"] | None = None


def check_method(method: str, atlas: Atlas, is_driven: bool, backend: str) -> None:
    if checks.one_of("method", method, METHODS) == "step":
        return
    needs_steps = {
        "a schedule": is_driven,
        "the smooth form": atlas.is_smooth,
        "backend='warp'": backend == "warp",
    }
    for option, is_used in needs_steps.items():
        if is_used:
            raise ValueError(
                f"method='leap' cannot be used with {option}, which needs every step. "
                "Use method='step'."
            )


def tables_for(atlas: Atlas, stride: int, n_steps: int, n_paths: int) -> LeapTables | None:
    """None if paths should step. That is an error if `n_steps` of them would take hours."""
    reason = _obstacle(atlas, stride)
    if reason is None:
        tables = prepared(atlas, stride)
        if checks.is_traced(tables.error) or float(tables.error) <= MOST_ERROR:
            return tables
        reason = f"their law could be {float(tables.error):.1%} off, which is over {MOST_ERROR:.0%}"
    if _takes_hours(n_steps, n_paths):
        raise ValueError(
            f"Paths cannot leap over {stride:,} steps of this atlas: {reason}. Stepping "
            f"{n_paths:,} paths {n_steps:.3g} times would take hours. Raise save_every, learn with "
            "another delta, or ask for method='step'."
        )
    return None


def run_by_leaps(
    atlas: Atlas,
    start: State,
    seed: noise.Seed,
    first_step: int,
    n_steps: int,
    stride: int,
    observer: Observer | None,
    step: Stepping,
) -> Run:
    """What is left after the last save is one further interval, with a choice of its own."""

    def intervals(start: State, first: int, n: int, length: int) -> Run:
        tables = tables_for(atlas, length, n * length, start.shape[0])
        if tables is None:
            return Run(*step(start, first, n * length, length))

        # Leaps are numbered by how many fit before them, so each length needs its own noise.
        high, low = divmod(length, 2**32)
        own_seed = noise.branch(noise.branch(seed, high), low)
        motion = Leaping(dynamics_of(atlas), tables)

        def leap(start: State) -> tuple[State, PyTree]:
            return run_in_segments(motion, start, own_seed, first // length, n, 1, observer, False)

        if not checks.is_traced(tables.error):
            return Run(*leap(start), "leap")

        is_poor = ~is_accurate(tables)
        if _takes_hours(n * length, start.shape[0]):
            return Run(*leap(State(jnp.where(is_poor, jnp.nan, start.x), start.chart)), "leap")
        final, saved = _replaced(
            leap(start), is_poor, lambda: step(start, first, n * length, length)
        )
        return Run(final, saved, "leap", jnp.broadcast_to(is_poor, start.shape))

    n_saves, rest = divmod(n_steps, stride)
    run = intervals(start, first_step, n_saves, stride)
    if not rest:
        return run
    end = intervals(run.final, first_step + n_saves * stride, 1, rest)
    return run._replace(final=end.final) if n_saves else end._replace(saved=run.saved)


def _replaced(result: PyTree, is_poor: Bool[Array, ""], other: Callable[[], PyTree]) -> PyTree:
    """Under `vmap` too, the `other` is made only if some result needs it."""

    def chosen() -> PyTree:
        return jax.tree.map(lambda a, b: jnp.where(is_poor, a, b), other(), result)

    return lax.cond(unvmap_any(is_poor), chosen, lambda: result)


def _takes_hours(n_steps: int, n_paths: int) -> bool:
    return n_steps > _MOST_SEGMENTS * longest_segment(n_paths)


def _obstacle(atlas: Atlas, stride: int) -> str | None:
    """What speaks against leaps before any table is made."""
    if stride <= LEAP_COST:
        return "so few steps are quicker than a leap"
    size = n_nodes_of(atlas)
    if size > _MOST_NODES:
        return f"its matrix has {size:,} nodes, and the limit is {_MOST_NODES:,}"
    if size**3 * stride.bit_length() > _USUAL_FRAMES * stride * _PRODUCTS_A_STEP:
        return f"the tables for its {size:,} nodes take long to make for so short an interval"
    return None
