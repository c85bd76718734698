"""From a question to its values, with the derivative that JAX's transformations use.

The loop ends when it is accurate enough, so autodiff cannot go through it. Its rule runs the
walkers with the whole Jacobian instead, which any mode of differentiation only has to multiply.
"""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from atlas_jax._common import checks, noise
from atlas_jax._common.compiling import compiled
from atlas_jax._common.derivatives import forbid_derivative, is_live, opaque, zero_tangents
from atlas_jax._common.traced_functions import Closed
from atlas_jax.bursts.checkpoint import Folder, keeping
from atlas_jax.ensemble import loop, monitoring
from atlas_jax.ensemble.generations import Ensemble
from atlas_jax.ensemble.gradient import Parameters
from atlas_jax.ensemble.loop import Budget, Gradient, Run, Verdict
from atlas_jax.ensemble.monitoring import Trial
from atlas_jax.ensemble.readings import Doubt, Reading
from atlas_jax.ensemble.samplers import Model
from atlas_jax.ensemble.walkers import Walkers

_OTHER_DERIVATIVE = (
    "correct= has derivatives by the simulator and its params only. Here one is wanted by the "
    "atlas, the start, or something that the observable or a region closes over. Apply such "
    "parameters to the result, or pass them through jax.lax.stop_gradient."
)

_ON_THE_HOST = (
    "With a HostSimulator or a checkpoint, correct= runs from Python, so it cannot be used under "
    "jit or vmap, or in a loop of lax. Call it, or jax.grad of it, outside these."
)

_CAUSES = {
    Doubt.UNSEEN: "No walker has come to a region, or to a state where an observable is not zero",
    Doubt.UNSETTLED: (
        "Entry {entry} of the state changes too slowly to have settled, and the metric does not "
        "see it: let the metric see it"
    ),
    Doubt.SPREADING: "The walkers are still spreading: the simulator may have no stationary state",
    Doubt.SPLIT: "The walkers are in parts between which none has moved: add points between them",
}
_BIASED = (
    "The value still depends on the lag at which it is measured, or on how often the regions are "
    "looked for: let the metric see the slow variables, or change t0"
)


class NotEagerError(TypeError):
    """`correct=` was traced where Python should run it. Whoever did so for speed can call again."""

    def __init__(self, needs_python: bool, message: str = _ON_THE_HOST) -> None:
        self.needs_python = needs_python
        super().__init__(message)


class Request(NamedTuple):
    """All the arrays of a call.

    Attributes:
        trial: For a simulator whose bursts are cut into pieces.
        guide: Anything by which a derivative is zero, and would mislead if it were the only one.
    """

    ensemble: Ensemble
    trial: Trial | None
    walkers: Walkers
    seed: noise.Seed
    guide: PyTree


class Answer(NamedTuple):
    """The values, with all that an `Estimate` tells of them.

    Attributes:
        deviations: As in a `Reading`, with the bias as a last row. Their derivatives are those of
            the Jacobian, so that `aj.gradient` can follow both errors through any function.
        has_error: Whether the errors of the values and of any Jacobian could be told.
        n_missing: About how many more bursts are needed.
    """

    value: Float[Array, " values"]
    deviations: Float[Array, "batches+1 values"]
    error: Float[Array, " values"]
    converged: Bool[Array, ""]
    has_error: Bool[Array, ""]
    n_bursts: Int[Any, ""]
    n_missing: Int[Any, ""]
    walkers: Walkers


def answer_to(
    request: Request, model: Model, budget: Budget, t0: float, folder: Folder
) -> tuple[Answer, str]:
    """With the reason why it has not converged, which is known only outside `jit` and `vmap`."""
    ensemble = request.ensemble
    forbid_derivative((ensemble.question, ensemble.space), _OTHER_DERIVATIVE)
    closed = jax.tree.leaves(ensemble.sampler, lambda node: isinstance(node, Closed))
    can_retrace = not checks.is_traced([a for a in closed if isinstance(a, Closed)])
    facts = dict[str, Any](note="")

    def solve(request: Request, parameters: Parameters | None) -> tuple[Answer, Run]:
        with loop.broadcasting():
            if checks.is_transformed(request._replace(guide=None)):
                if ensemble.on_host or folder is not None:
                    raise NotEagerError(needs_python=True)
                run = _on_device(request, budget, parameters)
                return _answer(run, budget, run.n_bursts(budget)), run
            params = model.at(request.ensemble.sampler.inputs)[1]
            options = {"call": "correct"}
            with keeping(folder, model.simulator, None, None, params, None, **options):  # type: ignore[arg-type]
                run, n_bursts = run_from_python(
                    request, model if can_retrace else None, budget, parameters, t0
                )
            answer = _answer(run, budget, n_bursts)
            facts.update(
                note=_note(run, budget, answer), n_bursts=n_bursts, n_missing=int(answer.n_missing)
            )
            return answer, run

    if not checks.is_traced(request):
        answer = solve(request, None)[0]
    else:
        answer = _differentiable(solve, request)
    note = facts.pop("note")
    return answer._replace(**facts), note


def _differentiable(
    solve: Callable[[Request, Parameters | None], tuple[Answer, Run]], request: Request
) -> Answer:
    traced, rest = eqx.partition(request, checks.is_traced)

    @jax.custom_jvp
    def function(traced: Request) -> Answer:
        return _as_arrays(solve(eqx.combine(traced, rest), None)[0])

    def rule(primals: tuple[Request], tangents: tuple[Request]) -> tuple[Answer, Answer]:
        request = eqx.combine(jax.tree.map(_as_array, *primals), rest)
        changes = jax.tree.leaves(eqx.combine(*tangents, rest).ensemble.sampler)
        is_traced = [checks.is_traced(a) for a in jax.tree.leaves(given.ensemble.sampler)]
        places = tuple(i for i, change in enumerate(changes) if is_traced[i] and is_live(change))
        if not places and any(map(is_live, jax.tree.leaves(tangents[0].guide))):
            raise TypeError(_OTHER_DERIVATIVE)

        def with_gradient(request: Request) -> tuple[Answer, Gradient | None]:
            answer, run = solve(request, Parameters(places) if places else None)
            return _as_arrays(answer), run.gradient

        answer, gradient = opaque(with_gradient, request, "correct= has first derivatives only.")
        zeros = zero_tangents(answer)
        if gradient is None:
            return answer, zeros
        jacobian = gradient.value
        deviations = jnp.pad(
            jnp.nan_to_num(gradient.deviations, posinf=0), ((0, 1), (0, 0), (0, 0))
        )
        change = jnp.concatenate([jnp.ravel(changes[i]).astype(jacobian.dtype) for i in places])
        of_value, of_deviations = (
            jnp.matmul(a, change, precision="highest") for a in (jacobian, deviations)
        )
        return answer, zeros._replace(value=of_value, deviations=of_deviations)

    given = request
    function.defjvp(rule, symbolic_zeros=True)
    return function(traced)


def _as_array(value: Any) -> Array:
    """JAX hands on a Python number as a literal, which compiled code would hold static."""
    return jnp.array(value, jnp.result_type(value))


def _as_arrays(answer: Answer) -> Answer:
    n_bursts = answer.n_bursts
    n_bursts = jnp.int32(min(n_bursts, 2**31 - 1)) if isinstance(n_bursts, int) else n_bursts
    return jax.tree.map(jnp.asarray, answer._replace(n_bursts=n_bursts))


def _on_device(request: Request, budget: Budget, parameters: Parameters | None) -> Run:
    """Nothing can be raised or cut anew here, so what would need that gives NaN."""
    ensemble, trial, walkers, seed, _ = request
    _check_size(ensemble, parameters)
    run = loop.on_device(ensemble, budget, parameters, seed, walkers)
    fault = run.progress.fault
    has_failed = (2 * run.progress.n_lost > run.n_bursts(budget)) | (
        fault is not None and fault[0] >= 0
    )
    if trial is not None:
        has_failed |= trial.faults(ensemble.sampler, ensemble.space, walkers.y, seed).any()
    spoiled = jnp.where(has_failed, jnp.nan, 1)
    reading = run.reading
    return run._replace(
        reading=reading._replace(
            value=spoiled * reading.value, error=jnp.where(has_failed, jnp.inf, reading.error)
        ),
        verdict=run.verdict._replace(converged=run.verdict.converged & ~has_failed),
        gradient=run.gradient and run.gradient._replace(value=spoiled * run.gradient.value),
    )


@loop.broadcasting()
def run_from_python(
    request: Request,
    model: Model | None,
    budget: Budget,
    parameters: Parameters | None,
    t0: float,
    is_enough: Callable[[Run], bool] = lambda run: False,
) -> tuple[Run, int]:
    """With the bursts of all runs. One ends early if its bursts should be cut differently."""
    ensemble, trial, walkers, seed, _ = request
    _check_size(ensemble, parameters)
    if model is None and trial is not None:
        run = _on_device(request, budget, parameters)
        return run, run.n_bursts(budget)

    def should_stop(run: Run) -> bool:
        return is_enough(run) or monitoring.wanted_pieces(pieces, run, budget.rtol) != pieces.n

    inputs = ensemble.sampler.inputs
    pieces = ensemble.sampler.pieces
    n_bursts = 0
    while True:
        if model is not None and trial is not None:
            pieces = monitoring.faithful_pieces(
                model, inputs, pieces, ensemble.space, walkers.y, seed
            )
            ensemble = dataclasses.replace(ensemble, sampler=model.sampler(inputs, pieces))
        with contextlib.closing(
            loop.from_python(ensemble, budget, parameters, seed, walkers)
        ) as runs:
            run = loop.watched(runs, budget, should_stop)
        n_bursts += run.n_bursts(budget)
        if run.verdict.is_over or is_enough(run) or model is None:
            loop.report_losses(budget, run)
            return run, n_bursts
        walkers = run.walkers
        n_pieces = monitoring.wanted_pieces(pieces, run, budget.rtol)
        pieces = monitoring.cut_anew(model, inputs, n_pieces, walkers.y, t0)
        n_spent = int(run.progress.n_windows + run.progress.n_repeats)
        budget = budget._replace(n_windows=budget.n_windows - n_spent)


def _check_size(ensemble: Ensemble, parameters: Parameters | None) -> None:
    if parameters is not None:
        parameters.refuse_too_many(ensemble.sampler, ensemble.question.n_values)


def _answer(run: Run, budget: Budget, n_bursts: Any) -> Answer:
    n_young = len(run.walkers.y) * (budget.least_age - run.walkers.age)
    spent = jnp.asarray(n_bursts, float)
    answer = _summary(run.reading, run.gradient, run.verdict, spent, n_young)
    return answer._replace(n_bursts=n_bursts, walkers=run.walkers)


@compiled
def _summary(
    reading: Reading, gradient: Gradient | None, verdict: Verdict, n_bursts: Array, n_young: Array
) -> Answer:
    deviations = jnp.nan_to_num(jnp.vstack([reading.deviations, reading.bias]), posinf=0, neginf=0)
    has_error = (jnp.isfinite(reading.error) | jnp.isinf(reading.scale)).all()
    if gradient is not None:
        has_error &= jnp.isfinite(gradient.deviations).all()
    # Noise falls as the root of the bursts. Where it is unknown, as many again are a first step.
    shortfalls = jnp.stack([verdict.of_noise, verdict.of_value, verdict.of_gradient])
    shortfall = jnp.where(jnp.isfinite(shortfalls), shortfalls, 2**0.5).max()
    n_missing = jnp.maximum(n_bursts * (shortfall**2 - 1), n_young).clip(0, 2e9)
    n_missing = jnp.where(verdict.converged, 0, n_missing).astype(jnp.int32)
    return Answer(
        reading.value,
        deviations,
        reading.error,
        verdict.converged,
        has_error,
        0,
        n_missing,
        None,  # type: ignore[arg-type]
    )


def _note(run: Run, budget: Budget, answer: Answer) -> str:
    """A sentence or two without the last full stop, or nothing if it has converged."""
    if answer.converged:
        return ""
    reading = run.reading
    verdict = run.verdict
    doubt = Doubt(int(reading.doubt))
    if doubt == Doubt.NOT_FINITE:
        return "the observable is not finite at some of the simulator's states"
    if run.gradient and verdict.of_value <= 1 and not jnp.isfinite(run.gradient.value).all():
        return (
            "a derivative is not finite. The simulator must be defined near params, with finite "
            "derivatives: keep a rate or a variance above zero"
        )
    cause = _CAUSES.get(doubt, "").format(entry=int(reading.entry))
    if not cause and verdict.of_bias > 1:
        cause = _BIASED
    if budget.rtol is None:
        return cause or "The walkers are still young. Go on from estimate.walkers"
    n_windows = int(run.progress.n_windows + run.progress.n_repeats)
    if doubt == Doubt.UNSEEN and n_windows < budget.n_windows:
        return cause
    subject = " for its gradient" * bool(verdict.of_gradient > verdict.of_value)
    n_missing = int(float(f"{int(answer.n_missing):.2g}"))
    note = (
        f"max_bursts={budget.max_bursts:,} came before rtol={budget.rtol:g}{subject}. It needs "
        f"{'about' if answer.has_error else 'perhaps'} {n_missing:,} more bursts"
    )
    return f"{note}. {cause}" if cause else note
