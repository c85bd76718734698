"""Means over the stationary law, and samples from it."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from atlas_jax._common import checks, noise
from atlas_jax._common.compiling import compiled
from atlas_jax._common.derivatives import without_derivative
from atlas_jax._common.devices import Team, driver
from atlas_jax._common.memory import check_fits
from atlas_jax._common.progress import task
from atlas_jax.ensemble.guide import Guide
from atlas_jax.ensemble.questions import Means
from atlas_jax.markov.chain import AtNodes
from atlas_jax.matrix.levels import Resolution
from atlas_jax.matrix.seen import means_of, with_decoding_error
from atlas_jax.matrix.solution import stationary
from atlas_jax.model.agreement import Errors, Sample
from atlas_jax.model.atlas import Atlas, as_atlas
from atlas_jax.model.dynamics import Dynamics, stepper_for
from atlas_jax.model.embedding import Observable, Observer
from atlas_jax.model.state import State
from atlas_jax.model.step import Stepper, join
from atlas_jax.statistics.correction import (
    FreshBursts,
    mapped,
    own_estimate,
    plain_result,
    setting_of,
    with_correction,
)
from atlas_jax.statistics.estimate import (
    Estimate,
    ergodic,
    errors_of,
    estimate_of_means,
    observe,
    parted,
    warn_unless,
)
from atlas_jax.statistics.recorded import counting_the_recording

#: Steps. Their number is fixed, or a GPU would wait for the host at each.
_PARTING = 24


@task("stationary_mean")
@counting_the_recording
def stationary_mean(
    atlas: Atlas | Guide,
    observable: Observable,
    *,
    key: PRNGKeyArray | None = None,
    effort: float = 1.0,
    correct: FreshBursts | None = None,
) -> Estimate:
    """The mean of `observable` over the stationary law.

    The cost does not depend on how slowly the system mixes, and nothing assumes reversibility.

    Args:
        atlas: The model. With `correct` it may be a `Guide`.
        observable: A function of one state of the original space. It may return any pytree of
            numbers or truth values.
        key: A JAX random key. It is needed only with `correct`.
        effort: Scales the number of nodes, and about in proportion the cost. Four times the effort
            about halves the matrix's own error in dim 2. That is seldom much of `stderr`.
        correct: With this, fresh bursts of the simulator turn the atlas's value into the
            simulator's own, to any accuracy.
    """
    noise.checked_if_given(key)

    def solve() -> Estimate:
        model = as_atlas(atlas)
        dynamics = ergodic(model)
        resolution = Resolution.of(model, effort)
        observer = observe(model, observable, resolution)
        plain = _stationary_mean(
            dynamics, errors_of(model, dynamics), model.sample, resolution, observer
        )
        warn_unless(plain.converged, "stationary_mean")
        return plain

    if correct is None:
        return solve()
    setting = setting_of(atlas, correct)
    flat, shapes = setting.observable(observable)
    own = own_estimate(setting, Means(flat, setting.t0), correct, key, "stationary_mean")
    own = mapped(own, lambda values: parted(values, shapes))
    return with_correction(own, plain_result(atlas, solve, own))


@driver
def _stationary_mean(
    team: Team,
    dynamics: Dynamics,
    errors: Errors,
    sample: Sample | None,
    resolution: Resolution,
    observer: Observer,
) -> Estimate:
    solved = stationary(team, dynamics, resolution)
    probes = solved.fine.grid.probes
    means, missed = means_of(team, dynamics, errors, observer, probes, solved.on_probes)
    missed = with_decoding_error(missed, sample, observer, solved.on_probes[0])
    return estimate_of_means(means, missed, observer.shapes, solved.converged)


@task("sample_stationary")
def sample_stationary(atlas: Atlas, n: int, *, key: PRNGKeyArray, effort: float = 1.0) -> State:
    """`n` states from the stationary law.

    As in the paper, each ends on a step of random length between 0 and `dt`, so the law is that of
    the motion between the steps too. If the law has not converged there is a warning, or under
    `jit` the states are NaN. `effort` is as for `stationary_mean`.
    """
    dynamics = ergodic(atlas)
    n = checks.count("n", n)
    check_fits(f"n={n:,} states", n * (atlas.dim * atlas.drift.dtype.itemsize + 4), "Lower n.")
    state, converged = _sample(dynamics, Resolution.of(atlas, effort), n, noise.seed_from(key))
    warn_unless(converged, "sample_stationary")
    if checks.is_traced(converged):
        return State(jnp.where(converged, state.x, jnp.nan), state.chart)
    return state


@driver
def _sample(
    team: Team, dynamics: Dynamics, resolution: Resolution, n: int, seed: noise.Seed
) -> tuple[State, Bool[Array, ""]]:
    solved = stationary(team, without_derivative(dynamics), resolution)
    nodes = solved.fine.grid.nodes.x
    state = _picked(nodes, dynamics.delta, solved.fine.law, n, noise.branch(seed, 2))
    return _parted(*stepper_for(dynamics, state), noise.branch(seed, 3)), solved.converged


@compiled
def _picked(
    nodes: Float[Array, "charts nodes dim"], delta: Array, law: AtNodes, n: int, seed: noise.Seed
) -> State:
    """The chart is drawn first, so that negative chances within it do not add to its mass."""
    chart_key, node_key = jax.random.split(noise.key_from(seed))
    mass = law.sum(1).clip(0)
    chart = jax.random.choice(chart_key, len(mass), (n,), p=mass / mass.sum()).astype(jnp.int32)
    below = jnp.cumsum(law.clip(0), 1)
    share = jax.random.uniform(node_key, (n, 1), law.dtype)
    node = jnp.sum(below[chart, :-1] < share * below[chart, -1:], 1)
    return State(delta * nodes[chart, node], chart)


@compiled
def _parted(stepper: Stepper, state: State, seed: noise.Seed) -> State:
    """A short run parts the samples that drew the same node."""
    path = jnp.arange(state.shape[0], dtype=jnp.int32)
    walk = stepper.run(stepper.begin(state, seed, path, 1), _PARTING, [_PARTING])
    fraction = noise.uniform(seed, 0, path, state.x.dtype)
    x, chart = stepper(walk.x, walk.chart, noise.unpack(walk.draws, len(walk.x)), fraction)
    return State(join(x), chart)
