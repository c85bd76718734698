"""A network of reactions, simulated exactly, with the slope of each path's log-likelihood."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, Integer, PyTree, Shaped

from atlas_jax._common import checks, noise
from atlas_jax._common.arrays import einsum
from atlas_jax._common.faults import refuse
from atlas_jax._common.traces import with_tame_roots
from atlas_jax._common.trees import Form, OfTree
from atlas_jax.simulators import BatchSimulator, Bursts

#: From one state and the numbers that slopes are taken by, to the rate of each reaction.
RatesAt = Callable[[Int[Array, " species"], Float[Array, " numbers"]], Float[Array, " reactions"]]


class _Paths(NamedTuple):
    """Between two events. One whose rates are negative or not finite stays where that showed."""

    counts: Int[Array, "species n"]
    time_left: Float[Array, " n"]
    score: Float[Array, "numbers n"]
    is_negative: Bool[Array, " n"]
    is_not_finite: Bool[Array, " n"]


class Reactions(BatchSimulator):
    """A network of reactions between whole numbers of molecules, by Gillespie's exact method.

    Args:
        changes: Whole numbers, with a row for each reaction and a column for each species.
        rates: A function `(y, params)` that returns the rate of each reaction in the state `y`. It
            gets the counts as floats, whose products cannot overflow, unless it needs integers.
        max_events: A run with more events than this is an error.
    """

    changes: Int[Array, "reactions species"]
    rates: Callable[[Array, PyTree], Any]
    max_events: int = eqx.field(static=True)

    def __init__(
        self, changes: ArrayLike, rates: Callable[[Array, PyTree], Any], max_events: int = 10**6
    ) -> None:
        if not callable(rates):
            raise TypeError(f"rates must be a function (y, params), but is {rates!r}.")
        self.changes = _checked_changes(changes)
        self.rates = rates
        self.max_events = min(checks.count("max_events", max_events), 2**31 - 1)

    def _flattened(self, form: Form) -> "Reactions":
        as_floats = tuple(leaf._replace(dtype="float32") for leaf in form.leaves)
        rates = OfTree(self.rates, Form(form.structure, as_floats))  # so it rounds nothing
        return eqx.tree_at(lambda network: network.rates, self, rates)

    def bursts(
        self,
        seed: noise.Seed,
        index: Integer[Array, " n"],
        starts: Shaped[Array, "n species"],
        duration: float,
        params: PyTree,
        likelihood: bool = False,
    ) -> Bursts:
        """With `likelihood`, a derivative changes the probability of the paths."""
        example = self.counts_of(starts)[0]
        rates, inputs = jax.closure_convert(lambda y: self.rates_at(y, params), example)
        theta, unravel = ravel_pytree(inputs)
        fixed = lax.stop_gradient(theta)

        def rates_at(counts: Array, theta: Array) -> Array:
            return rates(counts, *unravel(theta))

        if not likelihood:
            nothing = jnp.zeros(0, float)
            return self.scored(
                seed, index, starts, duration, lambda y, _: rates_at(y, fixed), nothing
            )
        bursts = self.scored(seed, index, starts, duration, rates_at, fixed)
        direction = np.random.default_rng(0).uniform(1, 2, len(theta)).astype(theta.dtype)
        assert bursts.score is not None
        is_blind = self.hides_slope(rates_at, fixed, starts, direction)
        score = jnp.where(is_blind, jnp.nan, bursts.score)
        return Bursts(bursts.ends, log_ratio=einsum("np,p->n", score, theta - fixed))

    def scored(
        self,
        seed: noise.Seed,
        index: Integer[Array, " n"],
        starts: Shaped[Array, "n species"],
        duration: float,
        rates_at: RatesAt,
        theta: Float[Array, " numbers"],
    ) -> Bursts:
        """With each path's score by `theta`. All paths have their next event together."""
        counts = self.counts_of(starts).T
        changes = self.changes.astype(counts.dtype).T
        n_reactions = changes.shape[1]
        reactions = jnp.arange(n_reactions, dtype=jnp.int32)[:, None]

        def score_of(counts: Array, weights: Array) -> Array:
            return jax.vjp(lambda theta: rates_at(counts, theta), theta)[1](weights)[0]

        def react(carry: tuple[Array, _Paths]) -> tuple[Array, _Paths]:
            n_events, paths = carry
            rates = jax.vmap(rates_at, (1, None), 1)(paths.counts, theta)
            is_running = paths.time_left > 0
            is_negative = is_running & (rates < 0).any(0)
            is_not_finite = is_running & ~jnp.isfinite(rates).all(0)
            is_running &= ~is_negative & ~is_not_finite

            # Each reaction draws its own wait. One draw for all would round a rare one away.
            draws = noise.exponential(seed, n_events, index, n_reactions, rates.dtype)
            waits = jnp.where(rates > 0, draws / rates, jnp.inf)
            wait = waits.min(0)
            happens = is_running & (wait < paths.time_left)
            first = lax.argmin(waits, 0, jnp.int32)

            # The log-likelihood gains the log of the rate that fired, less wait times rates.
            has_fired = happens[None] & (reactions == first[None])
            waited = jnp.where(is_running, jnp.minimum(wait, paths.time_left), 0)
            weights = jnp.where(has_fired, 1 / rates, 0) - waited[None]
            return n_events + 1, _Paths(
                paths.counts + jnp.where(happens[None], changes[:, first], 0),
                jnp.where(happens, paths.time_left - wait, 0),
                paths.score + jax.vmap(score_of, 1, 1)(paths.counts, weights),
                paths.is_negative | is_negative,
                paths.is_not_finite | is_not_finite,
            )

        def goes_on(carry: tuple[Array, _Paths]) -> Array:
            n_events, paths = carry
            return (paths.time_left > 0).any() & (n_events <= self.max_events)

        n = len(index)
        no = jnp.zeros(n, bool)
        score = jnp.zeros((len(theta), n), theta.dtype)
        paths = _Paths(counts, jnp.full(n, duration, float), score, no, no)
        paths = lax.while_loop(goes_on, react, (jnp.int32(0), paths))[1]
        ends = self._checked(paths, duration).astype(starts.dtype)
        return Bursts(ends, score=paths.score.T)

    def counts_of(self, states: Shaped[Array, "n species"]) -> Int[Array, "n species"]:
        n_species = self.changes.shape[1]
        if states.shape[1:] != (n_species,):
            raise ValueError(
                f"changes has {n_species} columns, one for each species, but a state has shape "
                f"{states.shape[1:]}. Each row of changes must be one reaction."
            )
        return jnp.round(lax.stop_gradient(states)).astype(int)

    def rates_at(self, counts: Int[Array, " species"], params: PyTree) -> Array:
        def given(y: Array) -> Array:
            return jnp.asarray(self.rates(y, params), float)

        try:
            rates = with_tame_roots(given, counts.astype(float))
        except (TypeError, IndexError):  # as when a count is an index
            rates = with_tame_roots(given, counts)
        if rates.shape != self.changes.shape[:1]:
            raise ValueError(
                f"rates returned shape {rates.shape}, but changes has {len(self.changes)} rows. It "
                "must return one rate for each reaction."
            )
        return rates

    def hides_slope(
        self,
        rates_at: RatesAt,
        theta: Float[Array, " numbers"],
        states: Shaped[Any, "n species"],
        direction: Float[Any, " numbers"],
    ) -> Bool[Array, ""]:
        """Whether this change of `theta` moves a rate that is zero, which no path can show."""

        def hides(counts: Array) -> Array:
            rates, slopes = jax.jvp(lambda theta: rates_at(counts, theta), (theta,), (direction,))
            return ((rates == 0) & (slopes != 0)).any()

        return jax.vmap(hides)(self.counts_of(states)).any()

    def _checked(self, paths: _Paths, duration: float) -> Int[Array, "n species"]:
        faults = {
            "rates returned a negative rate": paths.is_negative,
            "rates returned a rate that is NaN or infinite": paths.is_not_finite,
        }
        ends = paths.counts.T
        for fault, shows in faults.items():
            remedy = "A reaction that cannot happen there needs the rate zero."
            ends = refuse(ends, shows, f"{fault} in the state {{state}}. {remedy}")
        message = (
            f"A run of the reactions had too many events: over max_events={self.max_events:,}, by "
            "the state {state}. Check whether the counts explode, and the unit of time. Else "
            "shorten the run or t0, or raise max_events."
        )
        return refuse(ends, paths.time_left > 0, message)


def _checked_changes(changes: ArrayLike) -> Int[Array, "reactions species"]:
    given = checks.real("changes", changes)
    if given.ndim != 2 or not given.size:
        raise ValueError(
            "changes must have a row for each reaction and a column for each species, but has "
            f"shape {given.shape}."
        )
    if not (np.isfinite(given) & (given == np.round(given))).all():
        raise ValueError(f"changes must be whole numbers, but is {checks.shown(given)}.")
    return jnp.asarray(given.astype(np.int32))
