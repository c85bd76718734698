"""A network of reactions, simulated exactly, with the slope of each path's log-likelihood."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Array, Bool, Float, Int, Integer, PRNGKeyArray, PyTree, Shaped

from atlas_jax._common import checks, noise
from atlas_jax._common.arrays import einsum
from atlas_jax._common.faults import refuse
from atlas_jax._common.traces import with_tame_roots
from atlas_jax._common.trees import Form, OfTree, is_tree
from atlas_jax.simulators import UNWATCHED, BatchSimulator, Bursts, Watch

#: From one state and the numbers that slopes are taken by, to the rate of each reaction.
RatesAt = Callable[[Int[Array, " species"], Float[Array, " numbers"]], Float[Array, " reactions"]]


class _Paths(NamedTuple):
    """Between two events. One that meets a fault stays in the state where that showed.

    Attributes:
        overdue: The time that has passed, but that rounding has not yet taken off `time_left`.
        fault: Its number in `_FAULTS`, or -1.
        notes: Those of a `Watch`.
    """

    counts: Int[Array, "species n"]
    time_left: Float[Array, " n"]
    overdue: Float[Array, " n"]
    score: Float[Array, "numbers n"]
    fault: Int[Array, " n"]
    notes: PyTree


_NEEDS_ZERO = "A reaction that cannot happen there needs the rate zero."
_NEEDS_64_BITS = "Counts of 2**31 or more need jax_enable_x64."
_FAULTS = (
    f"rates returned a negative rate in the state {{state}}. {_NEEDS_ZERO}",
    f"rates returned a rate that is NaN or infinite in the state {{state}}. {_NEEDS_ZERO}",
    f"A count is about to overflow in the state {{state}}. {_NEEDS_64_BITS}",
    "A run of the reactions had too many events: over max_events={max_events:,}, by the state "
    "{state}. Check whether the counts explode, and the unit of time. Else shorten the run or t0, "
    "or raise max_events.",
)


class Reactions(BatchSimulator):
    """A network of reactions between whole numbers of molecules, by Gillespie's exact method.

    Args:
        changes: Whole numbers, with a row for each reaction and a column for each species. If a
            state is a dict, they name the species: `[{"S": -1, "I": 1}, {"I": -1, "R": 1}]`. They
            may also be shaped like any state that is a pytree, with a first axis of reactions.
        rates: A function `(y, params)` that returns the rate of each reaction in the state `y`. It
            gets the counts as floats, whose products cannot overflow, unless it needs integers.
        max_events: A run with more events than this is an error.
    """

    changes: PyTree[Int[Array, "reactions ..."]]
    rates: Callable[[Array, PyTree], Any]
    max_events: int = eqx.field(static=True)

    def __init__(
        self, changes: PyTree, rates: Callable[[Array, PyTree], Any], max_events: int = 10**6
    ) -> None:
        if not callable(rates):
            raise TypeError(f"rates must be a function (y, params), but is {rates!r}.")
        self.changes = _checked_changes(changes)
        self.rates = rates
        self.max_events = min(checks.count("max_events", max_events), 2**31 - 2)

    def __call__(
        self, key: PRNGKeyArray, y: PyTree, duration: float, params: PyTree = None
    ) -> PyTree:
        """The end of one path from `y`, as integers.

        A traced `y` keeps its dtype instead, as the carry of a loop must. It is then an error if
        that dtype cannot hold the end exactly.
        """
        is_traced = checks.is_traced(y)
        if not is_tree(y):
            return super().__call__(key, y if is_traced else as_counts("y", y), duration, params)

        # The leaves become integers one by one, since a common float could round them.
        form = Form.of_state(y)
        given = form.parts(y, "y")
        counts = [_rounded(jnp.asarray(a)) if is_traced else as_counts("y", a) for a in given]
        ends = super().__call__(key, form.structure.unflatten(counts), duration, params)
        if not is_traced:
            return ends
        pairs = zip(form.leaves, jax.tree.leaves(ends), strict=True)
        return form.structure.unflatten(_held_by(leaf.dtype, end[None])[0] for leaf, end in pairs)

    @property
    def matrix(self) -> Int[Array, "reactions species"]:
        """`changes`, with any named species in the order of JAX's leaves."""
        return jnp.concatenate([a.reshape(len(a), -1) for a in jax.tree.leaves(self.changes)], 1)

    def _flattened(self, form: Form) -> "Reactions":
        if not is_tree(self.changes) and form.has_sorted_keys:
            raise ValueError(
                f"changes does not name its species, but a state is {form.structure}. JAX sorts "
                "the keys of a dict, so it is unclear which column is which. Give a dict for each "
                'reaction, as in [{"S": -1, "I": 1}, {"I": -1, "R": 1}].'
            )
        changes = _as_matrix(self.changes, form) if is_tree(self.changes) else self.changes
        rates = OfTree(self.rates, form.of_dtype(np.float32))  # so it rounds nothing
        return eqx.tree_at(lambda network: (network.changes, network.rates), self, (changes, rates))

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
        bursts = self.unchecked_bursts(seed, index, starts, duration, params, likelihood)
        ends = refuse_faults(bursts.ends, bursts.fault, self.max_events)
        return Bursts(_held_by(starts.dtype, ends), log_ratio=bursts.log_ratio)

    def unchecked_bursts(
        self,
        seed: noise.Seed,
        index: Integer[Array, " n"],
        starts: Shaped[Array, "n species"],
        duration: float,
        params: PyTree,
        likelihood: bool = False,
        watch: Watch = UNWATCHED,
    ) -> Bursts:
        """The same with integer ends. A `fault` is returned, since raising it needs a host."""
        example = self.counts_of(starts)[0]
        rates, inputs = jax.closure_convert(lambda y: self.rates_at(y, params), example)
        theta, unravel = ravel_pytree(inputs)
        fixed = lax.stop_gradient(theta)

        def rates_at(counts: Array, theta: Array) -> Array:
            return rates(counts, *unravel(theta))

        if not likelihood:
            nothing = jnp.zeros(0, float)
            paths = self._run(
                seed, index, starts, duration, lambda y, _: rates_at(y, fixed), nothing, watch
            )
            return Bursts(paths.counts.T, notes=paths.notes, fault=paths.fault)
        paths = self._run(seed, index, starts, duration, rates_at, fixed, watch)
        direction = np.random.default_rng(0).uniform(1, 2, len(theta)).astype(theta.dtype)
        is_blind = self.hides_slope(rates_at, fixed, starts, direction)
        log_ratio = einsum("pn,p->n", jnp.where(is_blind, jnp.nan, paths.score), theta - fixed)
        return Bursts(paths.counts.T, log_ratio=log_ratio, notes=paths.notes, fault=paths.fault)

    def _run(
        self,
        seed: noise.Seed,
        index: Integer[Array, " n"],
        starts: Shaped[Array, "n species"],
        duration: float,
        rates_at: RatesAt,
        theta: Float[Array, " numbers"],
        watch: Watch,
    ) -> _Paths:
        """With each path's score by `theta`. All paths have their next event together."""
        counts = self.counts_of(starts).T
        changes = self.changes.astype(counts.dtype).T
        largest = jnp.iinfo(counts.dtype).max - abs(changes).max()
        n_reactions = changes.shape[1]
        reactions = jnp.arange(n_reactions, dtype=jnp.int32)[:, None]

        def score_of(counts: Array, weights: Array) -> Array:
            return jax.vjp(lambda theta: rates_at(counts, theta), theta)[1](weights)[0]

        def react(carry: tuple[Array, _Paths]) -> tuple[Array, _Paths]:
            n_events, paths = carry
            rates = jax.vmap(rates_at, (1, None), 1)(paths.counts, theta)
            is_running = paths.time_left > 0
            shows = [
                (rates < 0).any(0),
                ~jnp.isfinite(rates).all(0),
                ((paths.counts > largest) | (paths.counts < -largest)).any(0),
            ]
            fault = paths.fault
            for number, is_faulty in enumerate(shows):
                fault = jnp.where(is_running & is_faulty, number, fault)
            is_running &= fault < 0

            # Each reaction draws its own wait. One draw for all would round a rare one away.
            draws = noise.exponential(seed, n_events, index, n_reactions, rates.dtype)
            waits = jnp.where(rates > 0, draws / rates, jnp.inf)
            wait = waits.min(0)
            first = lax.argmin(waits, 0, jnp.int32)

            # Kahan's summation, since one wait may be less than the rounding of the time left.
            due = wait + paths.overdue
            happens = is_running & (due < paths.time_left)
            time_left = jnp.where(happens, paths.time_left - due, 0)
            overdue = jnp.where(happens, due - (paths.time_left - time_left), 0)

            # The log-likelihood gains the log of the rate that fired, less wait times rates.
            has_fired = happens[None] & (reactions == first[None])
            waited = jnp.where(is_running, jnp.minimum(wait, paths.time_left), 0)
            weights = jnp.where(has_fired, 1 / rates, 0) - waited[None]
            counts = paths.counts + jnp.where(happens[None], changes[:, first], 0)
            score = paths.score + jax.vmap(score_of, 1, 1)(paths.counts, weights)
            notes = watch.after(paths.notes, counts, waited)
            return n_events + 1, _Paths(counts, time_left, overdue, score, fault, notes)

        def goes_on(carry: tuple[Array, _Paths]) -> Array:
            n_events, paths = carry
            return (paths.time_left > 0).any() & (n_events <= self.max_events)

        n = len(index)
        time_left = jnp.full(n, duration, float)
        score = jnp.zeros((len(theta), n), theta.dtype)
        no_fault = jnp.full(n, -1, jnp.int32)
        paths = _Paths(counts, time_left, jnp.zeros(n), score, no_fault, watch.notes)
        paths = lax.while_loop(goes_on, react, (jnp.int32(0), paths))[1]
        return paths._replace(fault=jnp.where(paths.time_left > 0, len(_FAULTS) - 1, paths.fault))

    def counts_of(self, states: Shaped[Array, "n species"]) -> Int[Array, "n species"]:
        if is_tree(self.changes):
            raise ValueError(
                "changes names its species, but a state is an array. Give states the form "
                f"{jax.tree.structure(self.changes)}."
            )
        n_species = self.changes.shape[1]
        if states.shape[1:] != (n_species,):
            raise ValueError(
                f"changes has {n_species} columns, one for each species, but a state has shape "
                f"{states.shape[1:]}. Each row of changes must be one reaction."
            )
        return _rounded(states)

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


def refuse_faults(ends: Int[Array, "n species"], fault: Any, max_events: int) -> Array:
    """`ends`, unless a path has met a `fault`."""
    for number, message in enumerate(_FAULTS):
        ends = refuse(ends, fault == number, message.format(state="{state}", max_events=max_events))
    return ends


def as_counts(name: str, states: ArrayLike) -> Int[np.ndarray, "..."]:
    """The nearest whole numbers, which JAX's integers must be able to hold."""
    rounded = np.round(checks.real(name, states) * 1)  # truth values become numbers
    is_held = abs(rounded.astype(float)) <= np.iinfo(jax.dtypes.canonicalize_dtype(int)).max
    if not is_held.all():
        raise ValueError(f"{name} holds the count {rounded[~is_held][0]}. {_NEEDS_64_BITS}")
    return rounded.astype(int)


def _rounded(states: Shaped[Array, "..."]) -> Int[Array, "..."]:
    """A count beyond JAX's integers becomes the largest, which is then refused."""
    counts = jnp.round(lax.stop_gradient(states)).astype(int)
    if jnp.issubdtype(states.dtype, jnp.unsignedinteger):
        return jnp.where(counts < 0, jnp.iinfo(counts.dtype).max, counts)
    return counts


def _held_by(dtype: DTypeLike, counts: Int[Array, "n ..."]) -> Shaped[Array, "n ..."]:
    dtype = jax.dtypes.canonicalize_dtype(dtype)
    if dtype == counts.dtype:
        return counts
    is_changed = counts.astype(dtype).astype(counts.dtype) != counts
    message = (
        f"The reactions reached the state {{state}}, which the dtype of their start, {dtype}, "
        "cannot hold. Start from integers, as y.astype(int) gives."
    )
    return refuse(counts, is_changed.reshape(len(counts), -1).any(1), message).astype(dtype)


def _checked_changes(changes: PyTree) -> PyTree[Int[Array, "reactions ..."]]:
    if type(changes) in (list, tuple) and changes and all(type(a) is dict for a in changes):
        changes = {
            name: np.stack(np.broadcast_arrays(*(reaction.get(name, 0) for reaction in changes)))
            for name in {name: None for reaction in changes for name in reaction}
        }
    if is_tree(changes) and not isinstance(changes, list):
        form = Form.of_rows("changes", changes)
        return form.structure.unflatten(map(_whole, form.parts(changes, "changes")))
    matrix = _whole(changes)
    if matrix.ndim != 2 or not matrix.size:
        raise ValueError(
            "changes must have a row for each reaction and a column for each species, but has "
            f"shape {matrix.shape}."
        )
    return matrix


def _as_matrix(changes: PyTree, form: Form) -> Int[Array, "reactions species"]:
    kind, species = form.structure.node_data()
    if type(changes) is dict and kind is dict:  # a species need not take part in any reaction
        changes = dict.fromkeys(species) | changes
    for part, leaf in zip(form.parts(changes, "changes"), form.leaves, strict=True):
        if part is not None and part.shape[1:] != leaf.shape:
            raise ValueError(
                f"changes gives a reaction the shape {part.shape[1:]} for a species of shape "
                f"{leaf.shape}. The two must be equal."
            )
    return form.flat(changes, "changes").astype(jnp.int32)


def _whole(changes: ArrayLike) -> Int[Array, "..."]:
    given = checks.real("changes", changes)
    if not ((abs(given) < 2**31) & (given == np.round(given))).all():
        raise ValueError(
            f"changes must be whole numbers below 2**31, but is {checks.shown(given)}."
        )
    return jnp.asarray(given.astype(np.int32))
