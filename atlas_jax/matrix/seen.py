"""Where a law lies one step later, on the probes, and the means of observables there.

The nodes hold a law well enough to take a step from, but are too few to tell what share of it lies
in a region. So the last step is the exact Gaussian.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from atlas_jax._common.arrays import einsum, joined, map_in_chunks, root_mean_square, rows
from atlas_jax._common.compiling import compiled
from atlas_jax._common.devices import Team
from atlas_jax._common.loops import map_rows, sum_rows
from atlas_jax._common.polynomials import monomials, upper_entries
from atlas_jax.markov.chain import AtNodes
from atlas_jax.matrix.gaussians import inverse
from atlas_jax.matrix.grid import OUTSIDE, Grid, Probes
from atlas_jax.matrix.rows import Move, Origins, cost_of_rows, moves_of, probe_chances
from atlas_jax.model.agreement import Errors, Sample, combined
from atlas_jax.model.dynamics import Dynamics
from atlas_jax.model.embedding import Observer
from atlas_jax.model.state import State

OnProbes = Float[Array, "charts layers probes"]

#: Probes lie also where no path would ever go. Values that are not finite are left out if they have
#: less than this chance together.
NEGLIGIBLE = 1e-6

#: It is added to the variance of each monomial under a chart's law, which is 0.01 or more unless
#: that law is very narrow.
_RIDGE = 1e-4


def one_step_on(
    team: Team, dynamics: Dynamics, grid: Grid, law: AtNodes, like: AtNodes
) -> OnProbes:
    """It is linear in `law`. That should lie where `like` does, which may be `law` itself."""
    return _one_step_on(team, dynamics, grid, moves_of(dynamics, grid), law, like)


@compiled
def _one_step_on(
    team: Team,
    dynamics: Dynamics,
    grid: Grid,
    moves: tuple[Move, Probes],
    law: AtNodes,
    like: AtNodes,
) -> OnProbes:
    def of_chart(_: Array, move: Move, probes: Probes, origins: Array, laws: Array) -> Array:
        chances, errors = jax.vmap(_step_from, (0, None, None))(origins, move, probes)
        mass, shape = einsum("kn,nlp->klp", laws, chances)
        return _corrected(probes, mass, einsum("n,nm->m", laws[0], errors), shape)

    laws = jnp.stack([law, abs(like)], 1)
    tables = *moves, grid.nodes.origins, laws
    cost = cost_of_rows(law.shape[1], grid)
    return map_rows(team, of_chart, *tables, cost=cost, n_used=dynamics.n_used)


def one_step_from(dynamics: Dynamics, grid: Grid, origins: Origins) -> OnProbes:
    """The same for the even law on some origins."""
    tables = moves_of(dynamics, grid)

    def one(origin: Origins) -> tuple[Array, Array]:
        return _step_from(origin.x, *jax.tree.map(lambda a: rows(a, origin.chart), tables))

    each = map_in_chunks(one, origins, origins.chart.shape, 16 * grid.probes.slots[0].size)
    mass, errors = (jax.ops.segment_sum(a, origins.chart, dynamics.n_charts) for a in each)
    return jax.vmap(_corrected)(tables[1], mass, errors, mass) / len(origins.chart)


def _step_from(
    origin: Float[Array, " dim"], move: Move, probes: Probes
) -> tuple[Float[Array, "layers probes"], Float[Array, " monomials"]]:
    """The chances of the probes, and what they miss of the moments of the free move."""
    chances = probe_chances(origin, move, probes)
    widening = jnp.concatenate(
        [jnp.zeros(1 + len(origin), origin.dtype), upper_entries(move.covariance)]
    )
    exact = monomials(origin + move.shift) + widening
    errors = exact - einsum("p,pm->m", chances, monomials(probes.free))
    is_own = jax.nn.one_hot(probes.sticky.layer(origin), len(probes.ends), dtype=origin.dtype)
    return is_own[:, None] * chances[None], errors[1:]


def _corrected(
    probes: Probes,
    mass: Float[Array, "layers probes"],
    errors: Float[Array, " monomials"],
    shape: Float[Array, "layers probes"],
) -> Float[Array, "layers probes"]:
    """With a multiple of `shape` times a polynomial added, which makes up for the `errors`."""
    # Dividing by a fixed size first keeps derivatives finite where a chart holds almost nothing.
    size = lax.stop_gradient(shape.sum())
    is_held = size > jnp.finfo(size.dtype).tiny ** 0.5
    shape = jnp.where(is_held, shape / jnp.where(is_held, size, 1), 1)
    shape /= shape.sum()

    features = monomials(probes.free)[:, 1:]
    centred = features - einsum("p,pm->m", shape.sum(0), features)[None]
    covariance = einsum("pm,pn->mn", shape.sum(0)[:, None] * centred, centred)
    precision = inverse(covariance + _RIDGE * jnp.eye(len(errors), dtype=errors.dtype))
    tilt = jnp.sum(precision * jnp.where(is_held, errors, 0)[None], 1)
    return mass + shape * einsum("pm,m->p", centred, tilt)[None]


@compiled
def means_of(
    team: Team,
    dynamics: Dynamics,
    errors: Errors,
    observer: Observer,
    probes: Probes,
    masses: list[OnProbes],
) -> tuple[list[Float[Array, " outputs"]], Float[Array, " outputs"]]:
    """Under each of some laws, and the model's error in the first mean.

    A relative change `h` of the weights moves a mean by the covariance of `h` with the observable.
    Beyond the net the model knows nothing, so all the weight there counts as such a change.
    This is the only program that holds the observable.
    """

    def of_chart(chart: Array, ends: Array, radii: Array, masses: Array, h: Array) -> tuple:
        values = observed(observer, dynamics, chart, ends)
        is_finite = jnp.isfinite(values)
        values = jnp.concatenate([jnp.where(is_finite, values, 0), jnp.ones_like(ends[..., :1])], 2)
        outside = lax.stop_gradient(jnp.where(radii > OUTSIDE, masses[0], 0))
        sums = einsum("klp,lpo->ko", jnp.concatenate([masses, outside[None]]), values)
        undefined = einsum("lp,lpo->o", abs(masses[0]), (~is_finite).astype(masses.dtype))
        return sums, *lax.stop_gradient((h[:, None] * lax.stop_gradient(sums[:1]), undefined))

    cost = probes.slots[0].size * n_outputs(observer)
    tables = probes.ends, probes.radii, jnp.stack(masses, 1), errors.weight_errors
    sums, changes, undefined = sum_rows(team, of_chart, *tables, cost=cost, n_used=dynamics.n_used)
    total = sums[0, -1]
    means = sums[:-1, :-1] / sums[:-1, -1:]
    means = jnp.where(undefined[None] > NEGLIGIBLE * total, jnp.nan, means)

    changes = jnp.concatenate([changes, sums[-1:]]) / total
    covariances = lax.stop_gradient(changes[:, :-1] - changes[:, -1:] * means[:1])
    return list(means), jnp.hypot(combined(covariances[:-1].T), covariances[-1])


@compiled
def with_decoding_error(
    missed: Float[Array, " outputs"], sample: Sample | None, observer: Observer, mass: OnProbes
) -> Float[Array, " outputs"]:
    """`missed`, with what a mean differs by between whole states and their decoded ones."""
    if sample is None:
        return missed
    whole = joined(observer.at(sample.sample_states), 1)
    decoded = joined(observer(State(sample.sample_x, sample.sample_charts)), 1)
    differences = jnp.nan_to_num(whole - decoded, posinf=0, neginf=0)
    weights = abs(mass.sum((1, 2)))[sample.sample_charts] / sample.sample_chances
    terms = (weights / jnp.maximum(weights.sum(), jnp.finfo(mass.dtype).tiny))[
        :, None
    ] * differences
    noise = root_mean_square(terms) * len(terms) ** 0.5
    return lax.stop_gradient(jnp.hypot(missed, jnp.maximum(abs(terms.sum(0)), noise)))


def observed(
    observer: Observer, dynamics: Dynamics, chart: Array, ends: Float[Array, "layers probes dim"]
) -> Float[Array, "layers probes outputs"]:
    state = State(dynamics.delta * ends, jnp.full(ends.shape[:2], chart))
    return joined(observer(state), 2)


def n_outputs(observer: Observer) -> int:
    return max(1, sum(a.size for a in jax.tree.leaves(observer.shapes)))
