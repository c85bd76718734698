"""All that the ensemble takes from an atlas or a guide: first states, a metric and `t0`."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, PyTree, Shaped

from atlas_jax._common import checks
from atlas_jax._common.arrays import joined, map_in_chunks
from atlas_jax._common.compiling import compiled
from atlas_jax._common.derivatives import without_derivative
from atlas_jax._common.devices import replicated
from atlas_jax._common.traced_functions import Closed, TracedFunction
from atlas_jax._common.trees import Form, as_flat, as_tree
from atlas_jax.bursts.flattening import on_flat_states
from atlas_jax.ensemble.bins import Space
from atlas_jax.ensemble.guide import Guide
from atlas_jax.ensemble.samplers import Model, Pieces, States
from atlas_jax.geometry.decoders import NearestDecoder, QuadraticDecoder
from atlas_jax.geometry.frames import Frames, frames_for_jit
from atlas_jax.metrics import Learned, Metric, Periodic
from atlas_jax.model.atlas import Atlas, as_atlas, as_state
from atlas_jax.model.state import State
from atlas_jax.reactions import Reactions
from atlas_jax.simulators import SDE, HostSimulator, Simulator

#: A reduced state is replaced by this many true ones, for variety in what it does not see.
_STAND_INS = 16

#: Where the slowest timescale that the metric leaves out was measured, walkers live so many of it.
_TIMESCALES_LEFT_OUT = 4


@dataclasses.dataclass(frozen=True, eq=False)
class Setting:
    """A simulator, and how its walkers begin.

    Attributes:
        stored: Sets of true states, each of which gives as many of the first walkers.
        seen: Turns a walker's state into what observables and regions get.
        dtype: Of the results.
        known_memory: In bursts, the age at which what learned coordinates leave out has settled.
        is_piloted: Whether a pilot has made choices for the guide.
    """

    guide: Atlas | Guide
    model: Model
    space: Space
    t0: float
    form: Form | None
    stored: list[States]
    seen: Callable[[Array], Array]
    dtype: np.dtype
    known_memory: int
    is_piloted: bool = False

    @classmethod
    def of(cls, guide: Atlas | Guide, simulator: Simulator, params: PyTree) -> "Setting":
        t0 = guide.t0
        assert t0 is not None
        if isinstance(guide, Guide):
            metric, form, stored = guide.metric, guide.form, [guide.points]
            given = guide.points.dtype
        else:
            frames = without_derivative(as_atlas(guide).embedding.frames)
            metric, form = frames.metric, guide.embedding.form
            # Centres are left out, since one may be an average that never occurs.
            stored = [frames.landmarks[:, 1:].reshape(-1, *frames.shape)]
            stored += [without_derivative(guide.pool.pooled)] if guide.pool is not None else []
            given = np.dtype(guide.recipe.state_dtype)

        model = _model(on_flat_states(simulator, form), params, stored[0][:8], given, guide, t0)
        if isinstance(guide, Guide):
            dtype = jnp.result_type(float)
            seen_as = (
                jax.dtypes.canonicalize_dtype(given) if given.kind == "f" else model.example.dtype
            )
            seen = lambda y: y.astype(seen_as)  # noqa: E731
        else:
            dtype = guide.drift.dtype
            seen_as = stored[0].dtype
            seen = _as_decoded(guide)
        space = Space.of(metric, jax.ShapeDtypeStruct(model.example.shape, seen_as))
        return cls(guide, model, space, t0, form, stored, seen, dtype, _memory(metric, t0))

    @property
    def on_host(self) -> bool:
        return isinstance(self.model.simulator, HostSimulator)

    @property
    def decodes_exactly(self) -> bool:
        """Whether a reduced state of the atlas tells the whole state."""
        atlas = as_atlas(self.guide)
        embedding = atlas.embedding
        is_whole = atlas.dim == math.prod(embedding.frames.shape) and not self.space.may_hide
        return is_whole and isinstance(embedding.decoder, QuadraticDecoder)

    @property
    def derived_from(self) -> PyTree:
        """What may depend on parameters, though the simulator's own value does not depend on it."""
        return None if isinstance(self.guide, Guide) else (self.guide.drift, self.guide.diffusion)

    def first_states(self, n: int, stored: list[States] | None = None) -> States:
        """Spread evenly through what is stored."""
        stored = stored or self.stored
        each = n // len(stored)
        places = (np.arange(each) + np.random.default_rng(0).random(each)) / each
        chosen = [self.held(y[(places * len(y)).astype(int)]) for y in stored]
        return np.concatenate(chosen).astype(float) if self.on_host else jnp.concatenate(chosen)

    def closed(self, function: Callable[[PyTree], Any]) -> Closed:
        """A function of the user's, for the walkers' states."""
        return Closed.of(lambda y: function(as_tree(self.form, self.seen(y))), self.model.example)

    def observable(self, function: Callable[[PyTree], PyTree]) -> tuple[Closed, PyTree]:
        """With all its numbers in one row, and the shapes in which it gives them."""
        given = self.closed(lambda y: jax.tree.map(lambda a: jnp.asarray(a, float), function(y)))
        return Closed.of(lambda y: joined(given(y), 0), self.model.example), given.shapes

    def starts(
        self, start: Any, region: Closed
    ) -> tuple[Array, Int[Array, " starts"], tuple[int, ...]]:
        """True states for each start, the region that it lies in or -1, and their batch shape."""
        shape = self.model.example.shape
        stand_ins = None
        y: Any
        if isinstance(start, State):
            atlas = as_atlas(
                self.guide, " A State is an atlas's, so give a Guide the states themselves."
            )  # type: ignore[arg-type]
            state = replicated(as_state(atlas, start, "start"))
            y = atlas.embedding.decode(state)
            if not self.decodes_exactly:
                frames = frames_for_jit(atlas.embedding.frames)
                stand_ins = _stand_ins(frames, atlas.charts.neighbours, region, state)
        else:
            y = as_flat(self.form, start, "start")
            y = replicated(jnp.asarray(y)) if checks.is_traced(y) else checks.real("start", y)
            y = y[..., None] if shape == (1,) and y.shape[-1:] != (1,) else y
        batch = y.shape[: y.ndim - len(shape)]
        if y.shape != (*batch, *shape) or not y.size:
            raise ValueError(
                f"start has shape {y.shape}. Give one or more states of shape {shape}."
            )
        if not checks.is_traced(y) and not np.isfinite(np.asarray(y)).all():
            raise ValueError(
                "start is not finite, or lies beyond the reach of the atlas that encoded it."
            )
        y = self.held(y.reshape(-1, *shape))
        starts = y[:, None] if stand_ins is None else self.held(stand_ins)
        return jnp.asarray(starts), _regions_of(region, y), batch

    def held(self, y: Any) -> Any:
        """In the dtype of the walkers, or for a host in any that holds as much."""
        dtype = self.model.example.dtype
        y = y.round() if dtype.kind != "f" and y.dtype.kind == "f" else y
        return y if self.on_host else y.astype(dtype)


def _model(
    simulator: Simulator,
    params: PyTree,
    y: States,
    given: np.dtype,
    guide: Atlas | Guide,
    t0: float,
) -> Model:
    """States that were given as whole numbers stay so, if the simulator keeps them so."""

    def with_dtype(dtype: Any) -> Model:
        example = jax.ShapeDtypeStruct(y.shape[1:], jax.dtypes.canonicalize_dtype(dtype))
        return Model(simulator, params, example, np.dtype(dtype).name)

    if isinstance(simulator, HostSimulator):
        model = with_dtype(given)
        is_count = isinstance(guide, Guide) and given.kind in "iu"  # which it may not keep whole
        return dataclasses.replace(model, example=with_dtype(float).example) if is_count else model
    params = checks.floats_as_arrays(params)
    if isinstance(simulator, Reactions):
        return with_dtype(int)
    if given.kind == "f":
        return with_dtype(y.dtype if y.dtype.kind == "f" else given)
    if isinstance(simulator, SDE):
        return with_dtype(float)
    model = with_dtype(given)
    end = model.sampler(model.inputs, Pieces.whole(t0)).piece.shapes  # type: ignore[attr-defined]
    return with_dtype(np.promote_types(model.example.dtype, end.dtype))


def _as_decoded(atlas: Atlas) -> Callable[[Array], Array]:
    """With the dtype that decoding gives, and any angles in its range."""
    frames = atlas.embedding.frames
    decoder = without_derivative(atlas.embedding.decoder)

    def seen(y: Array) -> Array:
        if isinstance(decoder, NearestDecoder):
            return y.astype(frames.landmarks.dtype)
        y = y.astype(frames.weights.dtype)
        return frames.metric.wrap(y, decoder.lower) if isinstance(frames.metric, Periodic) else y

    return seen


def _memory(metric: Metric, t0: float) -> int:
    if not isinstance(metric, Learned) or checks.is_traced(metric):
        return 0
    return math.ceil(_TIMESCALES_LEFT_OUT * metric.time_left_out / t0)


@compiled
def _regions_of(region: Closed, y: States) -> Int[Array, " n"]:
    return jax.vmap(region)(y).astype(jnp.int32)


@compiled
def _stand_ins(
    held: TracedFunction[Frames],
    neighbours: Int[Array, "charts slots"],
    region: Closed,
    state: State,
) -> Shaped[Array, "starts stand_ins *shape"]:
    """Stored states near each start. Each makes up for the offset so far, so their mean hits it."""
    frames = without_derivative(held.tree)
    stored = frames.landmarks[:, 1:]
    is_inside: Bool[Array, "charts landmarks"] = jax.vmap(jax.vmap(region))(stored) >= 0

    def for_one(start: tuple[Array, Array]) -> Array:
        x, chart = start
        near = stored[neighbours[chart]].reshape(-1, *frames.shape)
        places = frames.coordinates(chart, near)

        def choose(offset: Array, _: None) -> tuple[Array, Array]:
            gaps = abs(places - (x - offset)[None]).sum(1)
            i = jnp.where(is_inside[neighbours[chart]].ravel(), jnp.inf, gaps).argmin()
            return offset + places[i] - x, i

        return near[lax.scan(choose, jnp.zeros_like(x), length=_STAND_INS)[1]]

    flat = state.x.reshape(-1, state.x.shape[-1]), state.chart.ravel()
    return map_in_chunks(for_one, flat, flat[1].shape, neighbours.shape[1] * stored[0].size)
