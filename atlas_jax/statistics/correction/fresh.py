"""Rounds of fresh bursts, until a statistic is known as well as was asked, or cannot be."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from atlas_jax._common import checks, noise
from atlas_jax._common.progress import task
from atlas_jax.bursts.checkpoint import Folder, keeping
from atlas_jax.learning.refit import refitted
from atlas_jax.model.atlas import Atlas
from atlas_jax.simulators import Simulator, check_simulator
from atlas_jax.statistics.correction.legs import source_for
from atlas_jax.statistics.correction.trial import Reading, Trial, settling_for, surely
from atlas_jax.statistics.correction.weighing import Weighing
from atlas_jax.statistics.estimate import Estimate, warn_unless

#: From a model to its own value of a statistic, and to what makes the weighing for that.
Posed = Callable[[Atlas], tuple[Estimate, Callable[[], Weighing]]]

#: The least paths of a first round, and for each unknown of the solve.
_LEAST, _FOR_EACH = 4096, 4

#: A round multiplies the paths by at most this, since it is placed by those before it.
_GROWTH = 4.0

#: Beyond this share of the value, a second-order change says nothing about the third.
_LARGE = 0.1

#: The model's guess at the second order needs a simulator with at least this `Trial.pace`.
_SLUGGISH = 0.4

#: New tables get at least this many bursts a chart, or their noise would be too large again.
_TABLE_BURSTS = 1000

#: The most bursts that a path may run to settle.
_MOST_SETTLING = 64

_CAUSES = {
    "curvature": "the correction is too large to be trusted. Check that the simulator and params "
    "are those of the atlas, and learn with a smaller delta, or with none",
    "memory": "the simulator remembers something that the charts do not see. Let the metric see "
    "it, or raise dim or t0",
    "outside": "bursts leave the atlas. Learn from points that reach further out",
    "finite": "the observable is not finite at some of the simulator's states",
}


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


def corrected(
    atlas: Atlas,
    pose: Posed,
    fresh: FreshBursts | None,
    key: PRNGKeyArray,
    name: str,
) -> Estimate:
    """A statistic with its warnings: the simulator's, or without `fresh` the atlas's own."""
    if not isinstance(fresh, FreshBursts | None):
        raise TypeError(
            f"correct must be an aj.FreshBursts, but is {type(fresh).__name__}. "
            "Pass correct=aj.FreshBursts(simulator, params)."
        )
    plain, weigh = pose(atlas)
    if fresh is not None and checks.is_transformed(plain, fresh.params):
        raise TypeError(
            "correct= decides on the host how many bursts to run, so it cannot be used under jit, "
            "grad or vmap. Leave it out there."
        )
    if fresh is None or checks.is_known_false(plain.converged):
        warn_unless(plain.converged, name)
        return plain

    weighing = weigh()
    if weighing.entrance is not None and not weighing.entrance.count_nonzero():
        # Every start lies in a region, so no burst could change the value.
        return dataclasses.replace(plain, correction=jax.tree.map(jnp.zeros_like, plain.value))

    with keeping(fresh.checkpoint, fresh.simulator, None, None, fresh.params, None, call="correct"):  # type: ignore[arg-type]
        rounds = _Rounds(fresh, pose, jax.random.fold_in(noise.checked(key), 2**30))
        trial, reading, cause = rounds.run(weighing)
    if rounds.n_lost:
        message = f"simulator returned NaN or infinity in {rounds.n_lost} of {rounds.spent} bursts."
        checks.mostly_finite(rounds.n_lost, rounds.spent, message, "Shorten its time step.")

    error = np.where(_is_hopeless(trial, reading), np.inf, reading.error)
    value, stderr = (_like(a, plain.value) for a in trial.weighing.shown(reading.value, error))
    note, n_missing = _CAUSES.get(cause, ""), 0
    if cause == "budget":
        missing = (_paths_needed(trial, reading, fresh.rtol) - trial.n_paths) * trial.n_legs
        n_missing = int(float(f"{max(missing, 100):.2g}"))
        note = (
            f"max_bursts={fresh.max_bursts:,} came before rtol={fresh.rtol:g}. "
            f"It needs about {n_missing:,} more bursts"
        )
    if note:
        checks.warn(
            f"{name.partition(' ')[0]} has not converged: {note}.", checks.ConvergenceWarning
        )
    correction = jax.tree.map(jnp.subtract, value, plain.value)
    return Estimate(value, stderr, jnp.asarray(not note), correction, rounds.spent, n_missing, note)


class _Rounds:
    """Trials of one statistic. Each remedy starts a new one, as it changes what is measured."""

    def __init__(self, fresh: FreshBursts, pose: Posed, key: PRNGKeyArray) -> None:
        self.fresh, self.pose, self.key = fresh, pose, key
        self.spent, self.n_lost, self.n_keys, self.has_refitted = 0, 0, 0, False

    @task("fresh bursts")
    def run(self, weighing: Weighing) -> tuple[Trial, Reading, str]:
        """The last trial, what it says, and why that falls short, if it does."""
        fresh, n_settling = self.fresh, settling_for(weighing)
        while True:
            atlas = weighing.space.atlas
            source = source_for(atlas, fresh.simulator, fresh.params, self._key())
            trial = Trial(weighing, source, n_settling)
            reading, cause = self._measure(trial)
            self.n_lost += trial.n_lost
            room = fresh.max_bursts - self.spent
            if cause == "memory" and n_settling < _MOST_SETTLING and room > 4 * self.spent:
                n_settling *= 4
            elif cause == "curvature" and (better := self._refit(trial, reading, room)):
                weighing = better
            elif (
                cause == "curvature"
                and self.has_refitted
                and (reading.outside > fresh.rtol * reading.scale).any()
            ):
                return trial, reading, "outside"  # which no tables can mend
            else:
                return trial, reading, cause

    def _measure(self, trial: Trial) -> tuple[Reading, str]:
        rtol, reading = self.fresh.rtol, None
        wanted: float = max(_LEAST, _FOR_EACH * len(trial.weighing.left))
        while n := trial.rounded(min(wanted, (self.fresh.max_bursts - self.spent) // trial.n_legs)):
            reading = trial.run(n)
            self.spent += n * trial.n_legs
            if (cause := _obstacle(trial, reading, rtol)) is not None:
                return reading, cause
            more = 1.05 * _paths_needed(trial, reading, rtol) - trial.n_paths
            wanted = _LEAST + min(more, (_GROWTH - 1) * trial.n_paths)
        if reading is None:
            raise ValueError(
                f"max_bursts={self.fresh.max_bursts} is too few for even one round. Raise it."
            )
        return reading, "budget"

    def _refit(self, trial: Trial, reading: Reading, room: int) -> Weighing | None:
        """Once, with tables whose noise is a few times `rtol`, so that its square is negligible."""
        atlas = trial.weighing.space.atlas
        needed = _paths_needed(trial, reading, self.fresh.rtol)
        n = min(max(needed / 3 / atlas.n_charts, _TABLE_BURSTS), room / 3 / atlas.n_charts)
        if self.has_refitted or not n >= _TABLE_BURSTS / 4:
            return None
        self.has_refitted, self.spent = True, self.spent + int(n) * atlas.n_charts
        plain, weigh = self.pose(
            refitted(
                atlas, self.fresh.simulator, self.fresh.params, key=self._key(), n_bursts=int(n)
            )
        )
        return None if checks.is_known_false(plain.converged) else weigh()

    def _key(self) -> PRNGKeyArray:
        self.n_keys += 1
        return jax.random.fold_in(self.key, self.n_keys)


def _obstacle(trial: Trial, reading: Reading, rtol: float) -> str | None:
    """Why more bursts would not help: a cause, or nothing as `rtol` is met. Otherwise None."""
    if not np.isfinite(reading.value).all():
        return "finite"
    aim = rtol * reading.scale
    if (reading.outside > np.maximum(0.8 * aim, reading.noise)).any():
        return "outside"
    if (surely(reading.memory, 3) > aim / 2).any():
        return "memory"
    if _is_hopeless(trial, reading).any() or (surely(reading.curvature, 3) > aim).any():
        return "curvature"
    return "" if (reading.error <= aim).all() else None


def _is_hopeless(trial: Trial, reading: Reading) -> Any:
    return (surely(reading.curvature, 3) > _LARGE * reading.scale) | (trial.pace < _SLUGGISH)


def _paths_needed(trial: Trial, reading: Reading, rtol: float) -> float:
    aim = rtol * reading.scale
    with np.errstate(divide="ignore", invalid="ignore"):
        room = np.sqrt(1 - np.minimum(reading.leftover / aim, 0.8) ** 2) * aim
        return trial.n_paths * float(np.nan_to_num(reading.noise / room, posinf=1e3).max()) ** 2


def _like(flat: np.ndarray, tree: PyTree) -> PyTree:
    leaves, structure = jax.tree.flatten(tree)
    parts = np.split(flat, np.cumsum([a.size for a in leaves])[:-1])
    pairs = zip(parts, leaves, strict=True)
    arrays = [jnp.asarray(p.reshape(a.shape).astype(a.dtype)) for p, a in pairs]
    return jax.tree.unflatten(structure, arrays)
