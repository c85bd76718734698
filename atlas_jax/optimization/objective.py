"""One step of an optimiser, on the charts of one atlas."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray, PyTree

from atlas_jax._common import noise
from atlas_jax._common.arrays import all_finite
from atlas_jax._common.programs import Program
from atlas_jax.ensemble.answers import NotEagerError
from atlas_jax.markov.banded import Band
from atlas_jax.model.atlas import Atlas, noting_states
from atlas_jax.model.padding import padded_charts, padded_overlaps
from atlas_jax.statistics.correction import Listener

Loss = Callable[[Atlas, PyTree, PRNGKeyArray], Array]
Refit = Callable[[Atlas, PyTree, PRNGKeyArray], Atlas]

#: Sizes that differ between similar nets are padded to this many times those of the first.
_ROOM = 1.5


class Step(NamedTuple):
    """The loss at some parameters, and where the optimiser would go from there.

    Attributes:
        model: The atlas that the loss saw.
        needs: How much the loss depends on each chart.
        moved, state: The optimiser's new parameters and state.
    """

    loss: Float[Array, ""]
    model: Atlas
    needs: Float[Array, " charts"]
    is_finite: Bool[Array, ""]
    moved: PyTree
    state: PyTree


class Objective:
    """`loss` as a function of the free parameters. It is compiled, unless it uses `correct=`.

    Attributes:
        has_starts: Whether the loss has started paths from states of its own.
        is_eager: Whether it has turned out to use `correct=`.
    """

    def __init__(
        self, first: Atlas, loss: Loss, refit: Refit, fixed: PyTree, optimizer: Any
    ) -> None:
        self.first = first
        self.loss = loss
        self.refit = refit
        self.fixed = fixed
        self.optimizer = optimizer
        self.has_starts = False
        self.is_eager = False
        self._compiled_step = Program(self._step)

    def step(self, atlas: Atlas, free: PyTree, state: PyTree, key: PRNGKeyArray) -> Step:
        with noting_states() as states:
            step = self._any_step(atlas, free, state, key)
        self.has_starts |= bool(states)
        return step

    def _model_at(self, atlas: Atlas, free: PyTree, key: PRNGKeyArray) -> Atlas:
        return self.refit(atlas, eqx.combine(free, self.fixed), key)

    def _any_step(self, atlas: Atlas, free: PyTree, state: PyTree, key: PRNGKeyArray) -> Step:
        if not self.is_eager:
            try:
                with Listener(insists=True).listening():
                    return self._compiled_step(_padded_like(self.first, atlas), free, state, key)
            except NotEagerError as error:
                self.is_eager = True
                if error.needs_python:
                    self._refuse_line_search(free, state)
        return self._eager_step(atlas, free, state, key)

    def _refuse_line_search(self, free: PyTree, state: PyTree) -> None:
        """It would take the loss in a compiled loop."""

        def refuse(_: PyTree) -> None:
            raise ValueError(
                "optimizer has a line search, which cannot call correct= with a HostSimulator or a "
                "checkpoint. Use one without, such as optax.adam or optax.lbfgs(linesearch=None)."
            ) from None

        extras = {"value": jnp.zeros(()), "grad": free, "value_fn": refuse}
        jax.eval_shape(lambda: self.optimizer.update(free, state, free, **extras))

    def _eager_step(self, atlas: Atlas, free: PyTree, state: PyTree, key: PRNGKeyArray) -> Step:
        """The slopes are the simulator's own, so the model is only a guide, and needs none."""
        step = self._step(
            atlas, free, state, key, self._model_at(atlas, free, noise.split(key, 2)[0])
        )
        if step.needs.any():
            raise ValueError(
                "loss uses correct= for some statistics and not for others, whose slopes would be "
                "lost. Pass correct= to all of them, or to none."
            )
        return step

    def _step(
        self,
        atlas: Atlas,
        free: PyTree,
        state: PyTree,
        key: PRNGKeyArray,
        guide: Atlas | None = None,
    ) -> Step:
        refit_key, loss_key = jax.random.split(key)

        def objective(free: PyTree, nudge: Array) -> tuple[Array, Atlas]:
            """The slope by a `nudge` of the drift shows which charts matter."""
            model = guide or self._model_at(atlas, free, refit_key)
            nudged = dataclasses.replace(model, drift=model.drift + nudge)
            return self.loss(nudged, eqx.combine(free, self.fixed), loss_key), model

        still = jnp.zeros_like(atlas.drift)
        with_slopes = jax.value_and_grad(objective, (0, 1), has_aux=True)
        (value, model), (slopes, by_drift) = with_slopes(free, still)
        changes, state = self.optimizer.update(
            slopes, state, free, value=value, grad=slopes, value_fn=lambda a: objective(a, still)[0]
        )
        moved = jax.tree.map(lambda a, change: (a + change).astype(a.dtype), free, changes)
        return Step(value, model, abs(by_drift).sum(1), all_finite((value, slopes)), moved, state)


def _padded_like(first: Atlas, atlas: Atlas) -> Atlas:
    """The same model, in a form that one program can take from any similar net of its size."""
    charts = padded_charts(atlas.charts, slots_only=True)
    assert charts.band and first.charts.band
    width = max(charts.band.width, first.charts.band.width)
    charts = eqx.tree_at(lambda own: own.band, charts, Band(charts.band.position, width))
    overlaps = atlas.embedding.overlaps
    if overlaps is not None and first.embedding.overlaps is not None:
        widths = (own.overlapping.shape[1] for own in (first.embedding.overlaps, overlaps))
        overlaps = padded_overlaps(overlaps, (atlas.n_charts, _with_room(*widths)))
    embedding = dataclasses.replace(atlas.embedding, overlaps=overlaps)
    return dataclasses.replace(atlas, charts=charts, embedding=embedding)


def _with_room(first: int, needed: int) -> int:
    size = math.ceil(_ROOM * first)
    while size < needed:
        size = math.ceil(_ROOM * size)
    return size
