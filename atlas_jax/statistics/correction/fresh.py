"""`correct=`: from the user's request to the simulator's own value, with its slopes."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from atlas_jax._common import checks, noise
from atlas_jax.bursts.checkpoint import Folder, keeping
from atlas_jax.bursts.flattening import on_flat_states
from atlas_jax.bursts.scores import Scoring
from atlas_jax.bursts.source import Source
from atlas_jax.model.atlas import Atlas
from atlas_jax.simulators import Simulator, check_simulator
from atlas_jax.statistics.correction import eager
from atlas_jax.statistics.correction.answers import Answer, Request, answer_to
from atlas_jax.statistics.correction.passages import Passage
from atlas_jax.statistics.correction.question import Question
from atlas_jax.statistics.estimate import Estimate, parted, warn_unless

#: It gives the atlas's answer, and what puts the same question to the simulator.
Solve = Callable[[], tuple[Estimate, Callable[[], Question]]]


@dataclasses.dataclass(frozen=True, eq=False)
class FreshBursts:
    """Pass this as `correct=` to get the simulator's own value of a statistic, not the atlas's.

    Args:
        simulator, params: As for `learn`. Every burst lasts the atlas's `t0`. Outside `jit`, the
            value has the simulator's own slope by `params`.
        rtol: Bursts run until `stderr` is at most this share of each value. For a mean below a
            tenth of the mean of the absolute value, it is a share of the latter. Under
            `grad`, the error of each value's gradient must also be within this share of its length.
        max_bursts: The most bursts. If these do not suffice, the result says how many would.
        checkpoint: A folder in which every finished burst is kept. The same call then resumes,
            also with a lower `rtol` or more `max_bursts`. Several statistics may share one.
    """

    simulator: Simulator
    params: PyTree = None
    rtol: float = 0.01
    max_bursts: int = 10**7
    checkpoint: Folder = None

    def __post_init__(self) -> None:
        check_simulator(self.simulator)
        object.__setattr__(self, "rtol", checks.positive("rtol", self.rtol))
        object.__setattr__(self, "max_bursts", checks.count("max_bursts", self.max_bursts, 100))


def source_for(atlas: Atlas, simulator: Simulator, params: PyTree, key: PRNGKeyArray) -> Source:
    """For bursts of `t0` from any states of the atlas's kind."""
    first = jnp.asarray(np.asarray(atlas.flat_net)[:1])
    simulator = on_flat_states(simulator, atlas.embedding.form)
    return Source(simulator, params, first, key, atlas.t0, atlas.recipe.state_dtype)


def as_guide(atlas: Atlas, fresh: FreshBursts | None) -> Atlas:
    """The simulator's own value does not depend on the atlas, so it takes no slope from a refit."""
    has_own_slope = isinstance(fresh, FreshBursts) and checks.is_traced(fresh.params)
    return eager.known_values(atlas)[0] if has_own_slope else atlas


def corrected(
    atlas: Atlas, solve: Solve, fresh: FreshBursts | None, key: PRNGKeyArray, name: str
) -> Estimate:
    """A statistic with its warnings: the simulator's, or without `fresh` the atlas's."""
    if fresh is None:
        plain, _ = solve()
        warn_unless(plain.converged, name)
        return plain
    refuse_unless_eager(atlas, fresh, key)
    params, leaves = eager.known_values(fresh.params)
    known = dataclasses.replace(fresh, params=params)
    plain, answer = eager.taped(lambda: _asked(atlas, solve, known, leaves, key, name))

    value = _like(answer.values.value, plain.value)
    correction = jax.tree.map(jnp.subtract, value, plain.value)
    if leaves:
        slopes = answer.slopes.value.reshape(len(answer.stderr), -1)
        change = parted(eager.first_order_change(slopes, fresh.params, leaves), plain.value)
        value = jax.tree.map(lambda a, b: a + b.astype(a.dtype), value, change)
    return Estimate(
        value,
        _like(answer.stderr, plain.value),
        jnp.asarray(not answer.note),
        correction,
        answer.n_bursts,
        answer.n_missing,
        answer.note,
        answer.age,
    )


def refuse_unless_eager(atlas: Atlas, fresh: FreshBursts, key: PRNGKeyArray) -> None:
    if not isinstance(fresh, FreshBursts):
        raise TypeError(
            f"correct must be an aj.FreshBursts, but is {type(fresh).__name__}. "
            "Pass correct=aj.FreshBursts(simulator, params)."
        )
    if checks.is_staging():
        raise eager.NotEagerError
    eager.refuse_other_slopes(atlas, key)


def _asked(
    atlas: Atlas,
    solve: Solve,
    fresh: FreshBursts,
    leaves: tuple[int, ...],
    key: PRNGKeyArray,
    name: str,
) -> eager.Entry:
    plain, pose = solve()
    key = jax.random.fold_in(noise.checked(key), 2**30)
    source = source_for(atlas, fresh.simulator, fresh.params, key)
    eager.refuse_other_slopes(plain, source if source.on_host else source.for_jit())

    question = pose()
    if isinstance(question, Passage) and not len(question.starts.y):
        n_numbers = Scoring(leaves).n_numbers(source.params)
        return eager.Entry(plain, Answer.exact(question.without_moving(), n_numbers))

    has_guide = bool(plain.converged)
    request = Request(atlas, pose, source, leaves, fresh.rtol, fresh.max_bursts, has_guide)
    with keeping(fresh.checkpoint, fresh.simulator, None, None, fresh.params, None, call="correct"):  # type: ignore[arg-type]
        answer = answer_to(request, question)
    if answer.note:
        statistic = name.partition(" ")[0]
        checks.warn(f"{statistic} has not converged: {answer.note}.", checks.ConvergenceWarning)
    return eager.Entry(plain, answer)


def flattened(tree: PyTree) -> np.ndarray:
    """The leaves as the outputs of a question."""
    return np.concatenate([np.ravel(np.asarray(a, float)) for a in jax.tree.leaves(tree)])


def _like(flat: np.ndarray, tree: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(tree)
    parts = np.split(flat, np.cumsum([a.size for a in leaves])[:-1])
    pairs = zip(parts, leaves, strict=True)
    arrays = [jnp.asarray(part.reshape(a.shape).astype(a.dtype)) for part, a in pairs]
    return jax.tree.unflatten(structure, arrays)
