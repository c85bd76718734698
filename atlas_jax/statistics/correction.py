"""`correct=`: each statistic as a question to the ensemble, which an atlas or a guide sets out."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from atlas_jax._common import checks, noise
from atlas_jax._common.arrays import CHUNK_ELEMENTS
from atlas_jax._common.derivatives import without_derivative
from atlas_jax._common.machine import on_cpu
from atlas_jax.bursts.checkpoint import Folder
from atlas_jax.ensemble import monitoring
from atlas_jax.ensemble import walkers as walking
from atlas_jax.ensemble.answers import Answer, NotEagerError, Request, answer_to
from atlas_jax.ensemble.generations import Ensemble
from atlas_jax.ensemble.guide import Guide, needs_pilot
from atlas_jax.ensemble.loop import WINDOW, Budget, broadcasting
from atlas_jax.ensemble.questions import Question, Watched
from atlas_jax.ensemble.samplers import Pieces
from atlas_jax.ensemble.walkers import Walkers
from atlas_jax.learning.guides import completed
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.setting import Setting
from atlas_jax.simulators import Simulator, check_simulator
from atlas_jax.statistics.estimate import Estimate

#: The walkers on a CPU or with a fixed budget, and else on an accelerator, which runs thousands in
#: the time of one. Fewer grow older for the same cost. Large states get fewer, down to the last.
_N_WALKERS = 1024
_N_ON_ACCELERATOR = 2**13
_FEWEST = 32

#: In generations, the least age at which walkers have converged. By then they have looked behind
#: the barriers around their first states.
_LEAST_AGE = 16 * WINDOW

#: A small `max_bursts` gets so few walkers that they can reach this many times that age.
_ROOM = 1.25

#: The most values that one call may ask for.
_MOST_VALUES = 2**16


@dataclasses.dataclass(frozen=True, eq=False)
class FreshBursts:
    """Pass this as `correct=` to get the simulator's own value of a statistic, not the atlas's.

    With a JAX simulator it works under `jit`, `vmap`, `scan` and both modes of differentiation.

    Args:
        simulator, params: As for `learn`. Every burst lasts the atlas's `t0`. The value has the
            simulator's own derivative by `params`.
        rtol: Bursts run until `stderr` is at most this share of each value. For a mean below a
            tenth of the mean of the absolute value, it is a share of the latter. Under
            `grad`, the error of each value's gradient must also be within this share of its length.
        max_bursts: The most bursts. If these do not suffice, the result says how many would.
        checkpoint: A folder in which the work is kept. The same call then resumes, also with a
            lower `rtol` or more `max_bursts`. Several statistics may share one. Not under `jit`.
        n_bursts: A fixed budget in place of `rtol` and `max_bursts`, rounded down to whole windows
            of generations. Multiples of 16,384 are run exactly. Zero gives only the first walkers.
        walkers: Those of an earlier estimate of the same statistic, to go on from. `params` may
            have moved since, as in a training loop.
    """

    simulator: Simulator
    params: PyTree = None
    rtol: float = 0.01
    max_bursts: int = 10**7
    checkpoint: Folder = None
    n_bursts: int | None = None
    walkers: Walkers | None = None

    def __post_init__(self) -> None:
        check_simulator(self.simulator)
        object.__setattr__(self, "rtol", checks.positive("rtol", self.rtol))
        object.__setattr__(self, "max_bursts", checks.count("max_bursts", self.max_bursts, 100))
        if self.n_bursts is not None and self.n_bursts != 0:
            n_bursts = checks.count("n_bursts", self.n_bursts, _N_WALKERS, ", one for each walker")
            object.__setattr__(self, "n_bursts", n_bursts)
        if not isinstance(self.walkers, Walkers | None):
            raise TypeError(
                "walkers must be the walkers of an earlier estimate, or None, but is "
                f"{type(self.walkers).__name__}."
            )


@dataclasses.dataclass
class Listener:
    """Whoever calls a function of the user's, and wants to know of `correct=` inside it.

    Attributes:
        insists: Whether it should raise `NotEagerError` under `jit` unless its budget is fixed,
            since only Python can warn and show progress.
        offsets: Each value is moved by its deviations times these.
        heard: The estimates, with whether their errors could be told.
    """

    insists: bool = False
    offsets: Float[Array, " deviations"] | None = None
    heard: list[tuple[Estimate, bool]] = dataclasses.field(default_factory=list)

    @contextlib.contextmanager
    def listening(self) -> Iterator["Listener"]:
        token = _listener.set(self)
        try:
            yield self
        finally:
            _listener.reset(token)


_listener = ContextVar[Listener | None]("listener", default=None)


def setting_of(atlas: Atlas | Guide, fresh: FreshBursts) -> Setting:
    if not isinstance(fresh, FreshBursts):
        raise TypeError(
            f"correct must be an aj.FreshBursts, but is {type(fresh).__name__}. "
            "Pass correct=aj.FreshBursts(simulator, params)."
        )
    earlier = fresh.walkers and fresh.walkers.guide
    if not (isinstance(atlas, Guide) and (earlier or needs_pilot(atlas))):
        return Setting.of(atlas, fresh.simulator, fresh.params)
    guide = without_derivative(earlier) or completed(atlas, fresh.simulator, fresh.params)
    return dataclasses.replace(Setting.of(guide, fresh.simulator, fresh.params), is_piloted=True)


def request_for(
    setting: Setting, question: Question, fresh: FreshBursts, key: PRNGKeyArray
) -> tuple[Request, Budget]:
    n_values = question.n_values
    if not 0 < n_values <= _MOST_VALUES:
        raise ValueError(f"correct= gives from 1 to {_MOST_VALUES:,} values, not {n_values:,}.")
    model = setting.model
    inputs = model.inputs
    pieces = Pieces.whole(setting.t0)
    if isinstance(question, Watched):
        may_grow = fresh.n_bursts is None and not checks.is_transformed(key, question)
        pieces = monitoring.first_pieces(model, setting.t0, may_grow)
    ensemble = Ensemble(model.sampler(inputs, pieces), question, setting.space)
    trial = monitoring.Trial.of(model, inputs, pieces)

    least_age = max(_LEAST_AGE, setting.known_memory)
    n = _n_walkers(fresh, ensemble, model.example.size, least_age)
    with broadcasting():
        first = partial(walking.init, without_derivative(ensemble), setting.first_states(n))
        walkers = first() if fresh.walkers is None else _like(jax.eval_shape(first), fresh.walkers)
    seed = noise.branch(noise.seed_from(key), 2**30)
    request = Request(ensemble, trial, walkers, seed, setting.derived_from)
    return request, _budget(fresh, n, least_age)


def own_estimate(
    setting: Setting, question: Question, fresh: FreshBursts, key: PRNGKeyArray | None, name: str
) -> Estimate:
    """The values of `question` as one flat array, with a warning unless they have converged."""
    if key is None:
        raise TypeError(
            "correct= draws fresh bursts, so it needs a key. Pass key=jax.random.key(0)."
        )
    listener = _listener.get() or Listener()
    needs_python = setting.on_host or fresh.checkpoint is not None
    if checks.is_staging() and (needs_python or (listener.insists and fresh.n_bursts is None)):
        raise NotEagerError(needs_python)
    request, budget = request_for(setting, question, fresh, key)
    guide: Any = setting.guide if setting.is_piloted else None
    if fresh.n_bursts == 0:
        unknown = jnp.full(question.n_values, jnp.nan, setting.dtype)
        first = request.walkers._replace(guide=guide)
        return Estimate(unknown, unknown, jnp.asarray(False), walkers=first)
    answer, note = answer_to(request, setting.model, budget, setting.t0, fresh.checkpoint)
    if note and fresh.n_bursts is None:
        checks.warn(f"{name} has not converged: {note}.", checks.ConvergenceWarning)
    n = answer.walkers.age
    age = setting.t0 * (n.astype(float) if checks.is_traced(n) else int(n))
    value = answer.value
    if listener.offsets is not None and not checks.is_staging():
        value = value + _offset(listener.offsets, answer, key)
    estimate = Estimate(
        value.astype(setting.dtype),
        answer.error.astype(setting.dtype),
        answer.converged,
        None,
        answer.n_bursts,
        answer.n_missing,
        note,
        age,
        answer.walkers._replace(guide=guide),
    )
    if not checks.is_transformed(answer.converged):
        listener.heard.append((estimate, bool(answer.has_error)))
    return estimate


def mapped(estimate: Estimate, function: Callable[[Array], PyTree]) -> Estimate:
    """For a `function` that only selects and arranges the values."""
    value, stderr = function(estimate.value), function(estimate.stderr)
    return dataclasses.replace(estimate, value=value, stderr=stderr)


def inverted(rates: Estimate, numerator: Any = 1.0) -> Estimate:
    """The times of these rates."""
    is_positive = rates.value > 0
    times = numerator / jnp.where(is_positive, rates.value, 1)
    stderr = lax.stop_gradient(times * (rates.stderr / rates.value))
    is_lost = jnp.isnan(rates.value)
    times = jnp.where(is_positive, times, jnp.where(is_lost, jnp.nan, jnp.inf))
    return dataclasses.replace(rates, value=times, stderr=jnp.where(is_positive, stderr, jnp.inf))


def plain_result(atlas: Atlas | Guide, solve: Callable[[], Any], own: Estimate) -> Any:
    """The atlas's answer, to compare with. A transformation is spared compiling it."""
    if isinstance(atlas, Guide) or len(atlas.charts.parts) > 1 or checks.is_transformed(own):
        return None
    with checks.holding_warnings():  # they are about the atlas
        return solve()


def with_correction(own: Estimate, plain: Estimate | None) -> Estimate:
    def difference(a: Array, b: Array) -> Array:
        return lax.stop_gradient(jnp.where(a == b, 0, a - b))

    if plain is None:
        return own
    return dataclasses.replace(own, correction=jax.tree.map(difference, own.value, plain.value))


def _offset(offsets: Array, answer: Answer, key: PRNGKeyArray) -> Array:
    """Ensembles with other keys are independent, so each gets signs of its own."""
    signs = jax.random.rademacher(key, offsets.shape, answer.deviations.dtype)
    return jnp.matmul(signs * offsets.astype(signs.dtype), answer.deviations, precision="highest")


def _n_walkers(fresh: FreshBursts, ensemble: Ensemble, n_entries: int, least_age: int) -> int:
    if n_entries * _FEWEST > CHUNK_ELEMENTS:
        raise ValueError(
            f"correct= takes states of up to {CHUNK_ELEMENTS // _FEWEST:,} numbers, but these have "
            f"{n_entries:,}."
        )
    if fresh.walkers is not None:
        return fresh.walkers.labels.weight.shape[-1]
    most = min(_N_WALKERS, CHUNK_ELEMENTS / n_entries)
    if fresh.n_bursts is None:
        most = min(
            _N_WALKERS if on_cpu() or ensemble.on_host else _N_ON_ACCELERATOR,
            CHUNK_ELEMENTS / n_entries,
        )
        most = min(most, fresh.max_bursts / least_age / _ROOM)
    return 2 ** int(math.log2(max(most, _FEWEST)))


def _budget(fresh: FreshBursts, n_walkers: int, least_age: int) -> Budget:
    n_generations = max(1, (fresh.n_bursts or fresh.max_bursts) // n_walkers)
    if fresh.n_bursts is None:
        length = min(WINDOW, n_generations)
        return Budget(n_generations // length, length, least_age, fresh.rtol, fresh.max_bursts)
    n_windows = math.ceil(n_generations / WINDOW)
    return Budget(n_windows, n_generations // n_windows, least_age, None, fresh.n_bursts)


def _like(new: Walkers, given: Walkers) -> Walkers:
    """The `given` walkers, checked. Their counts fade soon, since the parameters may have moved."""
    given = given._replace(guide=None)
    shapes: Sequence[Any] = [[np.shape(a) for a in jax.tree.leaves(own)] for own in (new, given)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            "walkers are from another statistic, metric or kind of state, or are a stack that vmap "
            "has made. Pass those of the same call, or None to begin anew."
        )
    return walking.resumed(without_derivative(given))
