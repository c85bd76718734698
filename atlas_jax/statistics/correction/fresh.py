"""Fresh bursts, until a statistic is known as well as was asked, or cannot be."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from atlas_jax._common import checks, noise
from atlas_jax._common.progress import task
from atlas_jax.bursts.checkpoint import Folder, keeping
from atlas_jax.bursts.source import Source
from atlas_jax.model.atlas import Atlas
from atlas_jax.simulators import Simulator, check_simulator
from atlas_jax.statistics.correction.causes import likely_cause
from atlas_jax.statistics.correction.passages import Passage
from atlas_jax.statistics.correction.question import Question
from atlas_jax.statistics.correction.stages import Reading, Stages
from atlas_jax.statistics.estimate import Estimate, warn_unless

#: If the atlas cannot reach a region either, walkers give up at this age.
_PATIENCE = 128

_NOT_FINITE = "the observable is not finite at some of the simulator's states"
_UNREACHED = "neither the atlas nor any walker reaches the region"


@dataclasses.dataclass(frozen=True, eq=False)
class FreshBursts:
    """Pass this as `correct=` to get the simulator's own value of a statistic, not the atlas's.

    Args:
        simulator, params: As for `learn`. Every burst lasts the atlas's `t0`.
        rtol: Bursts run until `stderr` is at most this share of each value. For a mean below a
            tenth of the mean of the absolute value, it is a share of the latter.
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
    first = jnp.asarray(np.asarray(atlas.net)[:1])
    return Source(simulator, params, first, key, atlas.t0, atlas.recipe.state_dtype)


def corrected(
    atlas: Atlas,
    plain: Estimate,
    pose: Callable[[], Question],
    fresh: FreshBursts | None,
    key: PRNGKeyArray,
    name: str,
) -> Estimate:
    """A statistic with its warnings: the simulator's, or without `fresh` the `plain` one."""
    if fresh is None:
        warn_unless(plain.converged, name)
        return plain
    if not isinstance(fresh, FreshBursts):
        raise TypeError(
            f"correct must be an aj.FreshBursts, but is {type(fresh).__name__}. "
            "Pass correct=aj.FreshBursts(simulator, params)."
        )
    if checks.is_transformed(plain, fresh.params):
        raise TypeError(
            "correct= decides on the host how many bursts to run, so it cannot be used under jit, "
            "grad or vmap. Leave it out there."
        )

    question = pose()
    if isinstance(question, Passage) and not len(question.starts.y):
        return _estimate(plain, question.without_moving(), 0.0)

    key = jax.random.fold_in(noise.checked(key), 2**30)
    source = source_for(atlas, fresh.simulator, fresh.params, key)
    with keeping(fresh.checkpoint, fresh.simulator, None, None, fresh.params, None, call="correct"):  # type: ignore[arg-type]
        stages = Stages(atlas, question, source, fresh.max_bursts)
        value, stderr, note, n_missing = _run(atlas, stages, fresh, bool(plain.converged))
    stages.ensemble.report_losses()
    if note:
        statistic = name.partition(" ")[0]
        checks.warn(f"{statistic} has not converged: {note}.", checks.ConvergenceWarning)
    return dataclasses.replace(
        _estimate(plain, value, stderr),
        converged=jnp.asarray(not note),
        n_bursts=stages.ensemble.n_bursts,
        n_missing=n_missing,
        note=note,
        age=stages.ensemble.age * atlas.t0,
    )


def flattened(tree: PyTree) -> np.ndarray:
    """The leaves as the outputs of a question."""
    return np.concatenate([np.ravel(np.asarray(a, float)) for a in jax.tree.leaves(tree)])


@task("fresh bursts")
def _run(
    atlas: Atlas, stages: Stages, fresh: FreshBursts, plain_converged: bool
) -> tuple[np.ndarray, np.ndarray, str, int]:
    """The values, their errors, any reason why they fall short, and the missing bursts."""
    while True:
        reading = stages.advance()
        value, stderr = stages.question.shown(reading.value, reading.error)
        if _shortfall(stages, reading, fresh.rtol) <= 1:
            return value, stderr, "", 0
        if not stages.question.is_finite(reading.value):
            return value, stderr, _NOT_FINITE, 0
        if not plain_converged and stages.ensemble.age >= _PATIENCE and not stages.has_arrived:
            return value, stderr, _UNREACHED, 0
        if not stages.can_go_on:
            break

    shortfall = min(_shortfall(stages, reading, fresh.rtol), 30)
    n_missing = _to_two_digits(max(stages.ensemble.n_bursts * (shortfall**2 - 1), 100))
    how_many = "about" if np.isfinite(reading.error).all() else "perhaps"
    note = (
        f"max_bursts={fresh.max_bursts:,} came before rtol={fresh.rtol:g}. "
        f"It needs {how_many} {n_missing:,} more bursts"
    )
    cause = likely_cause(atlas, stages, reading)
    return value, stderr, f"{note}. {cause}" if cause else note, n_missing


def _shortfall(stages: Stages, reading: Reading, rtol: float) -> float:
    """The largest error over its aim, as users will see them."""
    value, stderr = stages.question.shown(reading.value, reading.error)
    aim = rtol * stages.question.scales(value)
    with np.errstate(divide="ignore", invalid="ignore"):
        shortfalls = np.where((stderr == 0) | np.isinf(aim) & np.isfinite(value), 0, stderr / aim)
    return float(np.nan_to_num(shortfalls, nan=np.inf, posinf=np.inf).max())


def _to_two_digits(number: float) -> int:
    return int(float(f"{number:.2g}"))


def _estimate(plain: Estimate, value: np.ndarray, stderr: np.ndarray | float) -> Estimate:
    """With the shapes of the `plain` one."""
    stderr = _like(np.broadcast_to(stderr, value.shape), plain.value)
    shaped = _like(value, plain.value)
    correction = jax.tree.map(jnp.subtract, shaped, plain.value)
    return Estimate(shaped, stderr, jnp.asarray(True), correction)


def _like(flat: np.ndarray, tree: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(tree)
    parts = np.split(flat, np.cumsum([a.size for a in leaves])[:-1])
    pairs = zip(parts, leaves, strict=True)
    arrays = [jnp.asarray(part.reshape(a.shape).astype(a.dtype)) for part, a in pairs]
    return jax.tree.unflatten(structure, arrays)
