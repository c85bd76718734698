"""Windows until the budget is spent or the accuracy is reached.

Under a transformation that is a loop on the device. Otherwise Python runs the same steps, so that
there can be a progress bar, a checkpoint and Ctrl-C.
"""

import contextlib
import time
from collections.abc import Callable, Generator, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from atlas_jax._common import checks, noise
from atlas_jax._common.arrays import length
from atlas_jax._common.compiling import compiled
from atlas_jax._common.devices import in_any_process
from atlas_jax._common.progress import counter
from atlas_jax._common.traced_functions import fingerprints
from atlas_jax.bursts import checkpoint
from atlas_jax.ensemble.generations import Ensemble, one_fault
from atlas_jax.ensemble.gradient import Jacobian, Parameters, Trail, extended, jacobian_of
from atlas_jax.ensemble.questions import Question
from atlas_jax.ensemble.readings import Batches, Doubt, Reading, Row, noise_of, reading_of
from atlas_jax.ensemble.samplers import NetworkSampler, Pieces, ScoredSampler
from atlas_jax.ensemble.walkers import Walkers, Window, advance
from atlas_jax.reactions import refuse_faults

#: The generations of a window, unless the budget is smaller.
WINDOW = 16

#: An error is judged from at least so many windows of one call.
_LEAST_WINDOWS = 8

#: Walkers give up on a reward that none has earned at so many times their least age.
_PATIENCE = 2

#: Where bins do not resolve the state, a gradient follows each burst for so many windows. By
#: differences all of these run again for each parameter, so they are fewer.
_FOLLOWED = 6
_DIFFERENCED = 3

#: A quarter of the walkers' life is left out, but beyond so many generations only an eighth.
_SETTLING = 512

#: Stopping at the first error that is small enough would favour one that is small by chance. So
#: the earlier errors must be small too, though they count as at most this much larger.
_HINDSIGHT = 1.2

#: The seconds between two checkpoints.
_SAVING = 10.0


class Budget(NamedTuple):
    """What a call may spend, and when it is done.

    Attributes:
        n_windows: All are run, unless there is an `rtol`. Runs for differences count towards that.
        least_age: In generations. Younger walkers have not converged, whatever their error.
    """

    n_windows: int
    length: int
    least_age: int
    rtol: float | None
    max_bursts: int


class Progress(NamedTuple):
    """Of one call.

    Attributes:
        first_age: Of the walkers, as the call began.
        n_repeats: The windows that were run again for differences.
        fault: The first of `Reactions`, or -1, and the state in which it showed.
    """

    batches: Batches
    first_age: Int[Array, ""]
    n_windows: Int[Array, ""]
    n_repeats: Int[Array, ""]
    n_lost: Int[Array, ""]
    fault: tuple[Int[Array, ""], Array] | None


class Gradient(NamedTuple):
    """With `deviations` as in a `Reading`. They are infinite while there are too few batches."""

    batches: Batches
    value: Jacobian
    deviations: Float[Array, "batches values parameters"]


class Verdict(NamedTuple):
    """Each shortfall is the largest error over its aim.

    Attributes:
        of_noise: That of the values' noise alone, even if the rest of their error is unknown.
        of_bias: That of what they may be off by besides.
        recent: The largest relative error, now or lately.
    """

    of_value: Float[Array, ""]
    of_gradient: Float[Array, ""]
    of_noise: Float[Array, ""]
    of_bias: Float[Array, ""]
    recent: Float[Array, ""]
    converged: Bool[Array, ""]
    is_over: Bool[Array, ""]


class Run(NamedTuple):
    """The state of the loop. Before the first window it has only walkers."""

    walkers: Walkers
    progress: Any = None
    reading: Any = None
    verdict: Any = None
    trail: Trail | None = None
    gradient: Gradient | None = None

    def n_bursts(self, budget: Budget) -> Any:
        n_windows = self.progress.n_windows + self.progress.n_repeats
        n_each = budget.length * len(self.walkers.y)
        if checks.is_traced(n_windows):
            return n_each * n_windows.clip(max=np.iinfo(np.int32).max // n_each)
        return n_each * int(n_windows)


@contextlib.contextmanager
def broadcasting() -> Iterator[None]:
    """NumPy's rules, in which the ensemble is written. The user's functions are traced before."""
    with (
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.default_matmul_precision("highest"),
    ):
        yield


def step(
    ensemble: Ensemble, budget: Budget, parameters: Parameters | None, seed: noise.Seed, run: Run
) -> Run:
    """One more window, and what all of them say."""
    with broadcasting():
        walkers, window = advance(
            ensemble, run.walkers, seed, budget.length, parameters is not None
        )
        limits = _Limits.of(budget, ensemble.space.is_resolved)
        seen = window._replace(history=window.history._replace(start=None))
        progress = _recorded(run.progress, seen, walkers.age)
        reading = _read(
            ensemble.question, ensemble.sampler.pieces, progress, limits, window.is_spreading
        )
        trail = gradient = None
        if parameters is not None:
            most = _FOLLOWED if isinstance(ensemble.sampler, ScoredSampler) else _DIFFERENCED
            n_followed = 1 if limits.is_resolved else min(most, budget.n_windows)
            trail = extended(run.trail, ensemble, parameters, window, reading, n_followed)
            jacobian = jacobian_of(ensemble, parameters, trail, walkers.bins, window, reading)
            arguments = jacobian, trail.is_differenced, progress, limits, n_followed
            gradient, progress = _with_jacobian(run.gradient, *arguments)
        verdict = _verdict(reading, gradient, progress, limits, _recent(run))
    return Run(walkers, progress, reading, verdict, trail, gradient)


def on_device(
    ensemble: Ensemble,
    budget: Budget,
    parameters: Parameters | None,
    seed: noise.Seed,
    walkers: Walkers,
) -> Run:
    """The whole loop, for any transformation."""

    def body(run: Run) -> Run:
        return step(ensemble, budget, parameters, seed, run)

    shapes = jax.eval_shape(body, Run(walkers))
    run = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)._replace(walkers=walkers)
    batches = run.progress.batches._replace(length=jnp.int32(1))
    fault = run.progress.fault and (jnp.int32(-1), run.progress.fault[1])
    run = run._replace(
        progress=run.progress._replace(batches=batches, first_age=walkers.age, fault=fault)
    )
    if parameters is not None:
        trail = run.trail._replace(start=jnp.broadcast_to(walkers.y, run.trail.start.shape))
        gradient = run.gradient._replace(batches=run.gradient.batches._replace(length=jnp.int32(1)))
        run = run._replace(trail=trail, gradient=gradient)
    if budget.rtol is None:
        return lax.fori_loop(0, budget.n_windows, lambda _, run: body(run), run)
    return lax.while_loop(lambda run: ~run.verdict.is_over, body, run)


def from_python(
    ensemble: Ensemble,
    budget: Budget,
    parameters: Parameters | None,
    seed: noise.Seed,
    walkers: Walkers,
) -> Generator[Run, None, None]:
    """The state after each window. Faults of the simulator are raised as soon as they show."""
    run = Run(walkers)
    store = checkpoint.active()
    name = None
    if store is not None and store.folder is not None and not ensemble.on_host:
        name = _name(ensemble, budget, parameters, seed, walkers)
        run = _resumed(store, name, ensemble, budget, parameters, seed, run)
    saved = time.monotonic()
    try:
        while run.verdict is None or not run.verdict.is_over:
            run = step(ensemble, budget, parameters, seed, run)
            _raise_faults(ensemble, budget, run)
            if store and name and time.monotonic() - saved > _SAVING:
                store.put(name, [np.asarray(a) for a in jax.tree.leaves(run)])
                saved = time.monotonic()
            yield run
    finally:
        if store and name and run.progress is not None and _is_sound(budget, run):
            store.put(name, [np.asarray(a) for a in jax.tree.leaves(run)])
    yield run


def watched(runs: Iterator[Run], budget: Budget, until: Callable[[Run], bool]) -> Run:
    """The last of `runs`, or the first for which `until` holds, with a progress bar."""
    run = next(runs)
    with counter("fresh bursts", budget.n_windows * budget.length * len(run.walkers.y)) as show:
        for run in runs:
            show(run.n_bursts(budget), partial(_shown, run.reading))
            if until(run):
                break
    return run


def refuse_fault(ensemble: Ensemble, fault: tuple[Any, Any] | None) -> None:
    """Of `Reactions`: one or several, each with the state in which it showed."""
    if fault is not None and isinstance(ensemble.sampler, NetworkSampler):
        faults: Any = np.ravel(fault[0])
        states: Any = np.reshape(fault[1], (len(faults), *fault[1].shape[fault[0].ndim :]))
        refuse_faults(states, faults, ensemble.sampler.network.max_events)


def report_losses(budget: Budget, run: Run) -> None:
    """A warning if any bursts were not finite, and an error if most were."""
    checks.report_lost_bursts(int(run.progress.n_lost), run.n_bursts(budget))


class _Limits(NamedTuple):
    """A budget in the form that compiles nothing anew. Without an `rtol`, that is infinite."""

    n_windows: np.int32
    least_age: np.int32
    rtol: np.float32
    length: int
    is_resolved: bool

    @classmethod
    def of(cls, budget: Budget, is_resolved: bool) -> "_Limits":
        n_windows = np.int32(min(budget.n_windows, 2**26))
        rtol = np.float32(budget.rtol or np.inf)
        return cls(n_windows, np.int32(budget.least_age), rtol, budget.length, is_resolved)


@compiled
def _recorded(progress: Progress | None, window: Window, age: Array) -> Progress:
    rows = Row.of(window)
    fault = window.history.outcome.fault
    if fault is not None:
        fault = one_fault(*fault)
    if progress is None:
        zero = jnp.int32(0)
        progress = Progress(Batches.empty(rows), age - len(rows.is_split), zero, zero, zero, fault)
    if progress.fault is not None:
        fault = jax.tree.map(partial(jnp.where, progress.fault[0] >= 0), progress.fault, fault)
    return progress._replace(
        batches=progress.batches.plus(rows),
        n_windows=progress.n_windows + 1,
        n_lost=progress.n_lost + window.n_lost,
        fault=fault,
    )


def _age(progress: Progress) -> Int[Array, ""]:
    return progress.first_age + progress.batches.n_rows


def _first_row(progress: Progress, limits: _Limits) -> Int[Array, ""]:
    """After the walkers have settled, and at least two windows, if that leaves one."""
    age = _age(progress)
    first = (age // 4).clip(2 * WINDOW, jnp.maximum(_SETTLING, age // 8)) - progress.first_age
    return first.clip(0, progress.batches.n_rows - limits.length)


@compiled
def _read(
    question: Question, pieces: Pieces, progress: Progress, limits: _Limits, is_spreading: Array
) -> Reading:
    age = _age(progress)
    is_young = (age < limits.least_age) | (progress.n_windows < _LEAST_WINDOWS)
    first = _first_row(progress, limits)
    # A fixed budget gets the error of its own bursts, and is told apart if its walkers are young.
    is_young, is_spreading = (a & jnp.isfinite(limits.rtol) for a in (is_young, is_spreading))
    doubt = jnp.where(is_young, int(Doubt.YOUNG), int(Doubt.SPREADING) * is_spreading)
    return reading_of(question, pieces, progress.batches, first, age, doubt, limits.is_resolved)


@compiled
def _with_jacobian(
    gradient: Gradient | None,
    jacobian: Jacobian,
    is_differenced: Array,
    progress: Progress,
    limits: _Limits,
    n_followed: int,
) -> tuple[Gradient, Progress]:
    batches = Batches.empty(jacobian[None]) if gradient is None else gradient.batches
    batches = batches.plus(jacobian[None])
    first = _first_row(progress, limits) // limits.length + n_followed - 1
    value, moves = batches.mean(first)
    is_known = jnp.sum(batches.sizes(first) > 0) >= _LEAST_WINDOWS // 2
    deviations = jnp.where(is_known, batches.widened(first, moves), jnp.inf)
    n_repeats = progress.n_repeats + 2 * n_followed * is_differenced.sum(dtype=jnp.int32)
    return Gradient(batches, value, deviations), progress._replace(n_repeats=n_repeats)


@compiled
def _verdict(
    reading: Reading, gradient: Gradient | None, progress: Progress, limits: _Limits, recent: Array
) -> Verdict:
    is_asked = jnp.isfinite(reading.scale) | ~jnp.isfinite(reading.value)

    def shortfall(errors: Array, sizes: Array, where: Array | bool = True) -> Array:
        ratios = jnp.where(errors == 0, 0, errors / sizes / limits.rtol)
        ratios = jnp.where(jnp.isinf(limits.rtol) & jnp.isfinite(errors), 0, ratios)
        return jnp.where(
            is_asked & where, jnp.nan_to_num(ratios, nan=jnp.inf, posinf=jnp.inf), 0
        ).max()

    of_value = shortfall(reading.error, reading.scale)
    of_noise = shortfall(noise_of(reading.deviations), reading.scale, reading.scale > 0)
    of_bias = shortfall(reading.bias, reading.scale)
    of_gradient = jnp.zeros(())
    has_failed = reading.doubt == Doubt.NOT_FINITE
    age = _age(progress)
    is_old = age >= limits.least_age
    if gradient is not None:
        errors = jax.vmap(length)(noise_of(gradient.deviations))
        of_gradient = shortfall(errors, jax.vmap(length)(gradient.value), jnp.isfinite(limits.rtol))
        is_lost = ~jnp.isfinite(gradient.value).all(1) & is_asked & ~reading.is_unknown
        has_failed |= is_old & is_lost.any() & (of_value <= 1)
    if progress.fault is not None:
        has_failed |= progress.fault[0] >= 0
    converged = (of_value <= 1) & (of_gradient <= 1) & is_old & ~has_failed

    now = jnp.maximum(of_value, of_gradient) * limits.rtol
    recent = (recent * (1 - 1 / (1 + progress.n_windows))).clip(now, _HINDSIGHT * now)

    # More bursts would not help if all is known but what no walker can find.
    has_searched = (reading.doubt == Doubt.UNSEEN) & (age >= _PATIENCE * limits.least_age)
    rest_is_known = shortfall(reading.error, reading.scale, ~reading.is_unknown) <= 1
    gives_up = has_searched & rest_is_known & (limits.is_resolved | ~reading.is_unknown.all())
    cost = 1 + progress.n_repeats // progress.n_windows
    is_spent = progress.n_windows + progress.n_repeats + cost > limits.n_windows
    is_over = jnp.where(
        jnp.isfinite(limits.rtol),
        (converged & (recent <= limits.rtol)) | gives_up | has_failed | is_spent,
        progress.n_windows >= limits.n_windows,
    )
    return Verdict(of_value, of_gradient, of_noise, of_bias, recent, converged, is_over)


def _recent(run: Run) -> Float[Array, ""]:
    return jnp.zeros(()) if run.verdict is None else run.verdict.recent


def _is_sound(budget: Budget, run: Run) -> bool:
    fault = run.progress.fault
    return 2 * int(run.progress.n_lost) <= run.n_bursts(budget) and not (fault and fault[0] >= 0)


def _raise_faults(ensemble: Ensemble, budget: Budget, run: Run) -> None:
    if _is_sound(budget, run):
        return
    refuse_fault(ensemble, run.progress.fault)
    report_losses(budget, run)


def _shown(reading: Reading) -> str:
    error = np.hypot(np.linalg.norm(np.asarray(reading.deviations[:, 0], float)), reading.bias[0])
    return f"{reading.value[0]:.4g} +- {error:.2g}"


def _name(
    ensemble: Ensemble, budget: Budget, parameters: Parameters | None, seed: Array, walkers: Walkers
) -> str:
    """For a checkpoint. Several questions may share one, so all the user's code counts."""
    code = [a for a in jax.tree.leaves(fingerprints(ensemble)) if isinstance(a, bytes)]
    sampler = ensemble.sampler
    manner = (
        type(ensemble.question).__name__,
        sampler.pieces,
        getattr(sampler, "dt", 0),
        budget.length,
    )
    return checkpoint.name_for(
        code, manner, ensemble, parameters and parameters.places, seed, walkers
    )


def _resumed(
    store: checkpoint.Store,
    name: str,
    ensemble: Ensemble,
    budget: Budget,
    parameters: Parameters | None,
    seed: Array,
    run: Run,
) -> Run:
    """With the verdict of the present budget."""
    kept = store.get(name)
    if in_any_process(np.array([not kept]), seed)[0] or not kept:
        return run
    shapes = jax.eval_shape(lambda run: step(ensemble, budget, parameters, seed, run), run)
    if [a.shape for a in kept] != [a.shape for a in jax.tree.leaves(shapes)]:
        return run
    run = jax.tree.unflatten(jax.tree.structure(shapes), map(jnp.asarray, kept))
    with broadcasting():
        limits = _Limits.of(budget, ensemble.space.is_resolved)
        return run._replace(
            verdict=_verdict(run.reading, run.gradient, run.progress, limits, _recent(run))
        )
