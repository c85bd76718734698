"""Learning from a simulator, on points that cover the region of interest."""

import dataclasses
from typing import Any

import jax
from jax.typing import ArrayLike
from jaxtyping import PRNGKeyArray, PyTree

from atlas_jax._common import checks, noise
from atlas_jax._common.progress import task
from atlas_jax.bursts.checkpoint import Folder, keeping
from atlas_jax.learning.agreement.agree import agreed
from atlas_jax.learning.build import build
from atlas_jax.learning.coordinates.choice import in_useful_coordinates
from atlas_jax.learning.fresh.pairs import FreshPairs, local_bursts, plain_bursts
from atlas_jax.learning.fresh.planning import plan_for
from atlas_jax.learning.fresh.problem import Problem
from atlas_jax.learning.fresh.settling import settled
from atlas_jax.learning.net import Candidates, places_among
from atlas_jax.learning.options import N_BURSTS, Options
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.records import Origin
from atlas_jax.simulators import Simulator


@task("learn")
def learn(
    simulator: Simulator,
    points: ArrayLike,
    *,
    key: PRNGKeyArray,
    delta: float | None = None,
    t0: float | None = None,
    dim: int | None = None,
    params: PyTree = None,
    metric: Any = None,
    bounds: Any = None,
    n_bursts: int | None = None,
    dt: float | None = None,
    method: str = "calibrated",
    relax: float | None = None,
    n_landmarks: int | None = None,
    max_charts: int = 50_000,
    checkpoint: Folder = None,
    progress: bool | None = None,
) -> Atlas:
    """Learn a reduced model from short bursts of a simulator.

    Any of `delta`, `t0`, `dim` and `relax` that is left out is chosen by pilot bursts.
    `print(atlas.report)` then says why.

    At the end, weighted walkers of the simulator measure the model's errors, which every `stderr`
    then holds. If it is clearly off, the model is matched to their stationary distribution and
    their slowest rate. They run for up to about as long as the charts' bursts, or three times
    that if the model is off.

    Args:
        simulator: A JAX function `(key, y, duration, params)` that returns the end of one path,
            an `SDE`, or a `HostSimulator`.
        points: States, one a row, that cover the region of interest without holes of size
            `delta`. Their density does not matter, but what the metric does not see of them should
            be in equilibrium. The model is float64 if they are and JAX allows it. A state may be a
            pytree: each leaf then has one leading axis here.
        key: A JAX random key.
        delta: The spacing of the charts, in the metric's unit. Without it, each chart gets the
            size and the shape of its own bursts, if the metric compares at most 32 numbers.
        t0: The duration of a burst. A burst should travel about `delta`.
        dim: The dimension of the charts.
        params: Any pytree, passed on to the simulator.
        metric: One of `aj.metrics`, or a function of two states. By default it is Euclidean, or
            `Learned` if the states have too many dimensions for that.
        bounds: Hard limits of the state, `(lower, upper)`, each a number or shaped like a state.
            No decoded state leaves them, and paths turn back at them, or stick if bursts do.
        n_bursts: Bursts from each chart: 10,000 by default, or without `delta` and `t0` enough for
            an error of about 2%, which on a line takes up to 200,000.
        dt: The model's time step, `t0 / 5` by default.
        method: `"calibrated"` chooses the coefficients so that the model itself reproduces the
            bursts' means and covariances. `"paper"` divides these by `t0`, which is biased.
        relax: How long a burst runs before its measurement starts. Whatever settles in this time
            stays out of the drift and the diffusion: fast variables, or the start's place on fine
            ridges. By default the paper's method has none.
        n_landmarks: Extra bursts from each chart whose ends are stored (the paper's m). They fix
            the coordinates and the decoder. By default `8 (dim + 2)`, or more with fast variables.
        max_charts: A net with more charts is refused before any burst runs.
        checkpoint: A folder in which every finished burst is kept. The same call then resumes an
            interrupted run, and gives the same atlas. Other settings are refused, and so is a
            simulator that no longer repeats a finished call.
        progress: Whether to show progress bars. By default they appear for long work on a
            terminal or in a notebook.
    """
    checks.refuse_tracing("learn", key, points, params)
    given = Options(
        delta=delta,
        t0=t0,
        dim=dim,
        n_bursts=n_bursts,
        dt=dt,
        method=method,
        relax=relax,
        n_landmarks=n_landmarks,
    )
    options = given.checked()
    max_charts = checks.count("max_charts", max_charts, 2)
    problem = Problem.of(simulator, params, metric, points, bounds)
    origin = Origin.of(params)  # before a simulator can write to them

    # Checkpoints depend on these keys, and on these settings.
    pilot_key, settling_key = noise.split(jax.random.fold_in(noise.checked(key), 2), 2)
    size_key = jax.random.fold_in(key, 3)
    settings = vars(given) | {"n_bursts": n_bursts or N_BURSTS, "bounds": problem.bounds}

    def atlas_for(problem: Problem) -> Atlas:
        plan = plan_for(problem, options, pilot_key, is_exploring=False)
        bursts = plain_bursts(plan, simulator, params, problem.points[:1], key)
        settled_points = settled(plan, bursts, problem.points, settling_key, progress)
        offered, _ = places_among(plan, settled_points, local_bursts(bursts, size_key), max_charts)
        source = FreshPairs(bursts, problem.points, settled_points, key, progress)
        return build(plan, source, Candidates(None, offered, max_charts))

    with keeping(
        checkpoint, simulator, problem.points, key, params, problem.metric, call="learn", **settings
    ):
        atlas = in_useful_coordinates(atlas_for, problem, options, jax.random.fold_in(key, 4))
        atlas = agreed(atlas, simulator, params, jax.random.fold_in(key, 5)).atlas
    return dataclasses.replace(atlas, origin=origin)
