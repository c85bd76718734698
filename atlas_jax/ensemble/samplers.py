"""The walkers' bursts, for each kind of simulator, with a look for any regions along the way.

An `SDE` and `Reactions` are watched after each step or event. Any other simulator shows only the
end of a call, so its bursts are cut into `Pieces`.
"""

import abc
import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PyTree, Shaped

from atlas_jax._common import checks, noise
from atlas_jax._common.compiling import compiled
from atlas_jax._common.traced_functions import Closed
from atlas_jax.bursts.checkpoint import scoped
from atlas_jax.bursts.runner import run_on_host
from atlas_jax.bursts.source import Source
from atlas_jax.ensemble.questions import Notes, Watched
from atlas_jax.reactions import Reactions
from atlas_jax.simulators import SDE, Bursts, HostSimulator, Simulator, Watch, run_paths

States = Shaped[Any, "n *shape"]

#: Unless pieces are the simulator's own steps, each of these counts in turn how many of them lie
#: between two looks. What the slower looks miss shows what the fastest does.
STRIDES = (1, 2, 4)


class Pieces(NamedTuple):
    """A burst as `n` calls, each of which runs for `time`.

    Attributes:
        duration: What a call must be given for that.
        step: The simulator's own, or zero if it is unknown or time is continuous.
    """

    n: int
    time: float
    duration: float
    step: float = 0.0

    @classmethod
    def whole(cls, t0: float) -> "Pieces":
        return cls(1, t0, t0, t0)

    @property
    def strides(self) -> tuple[int, ...]:
        return STRIDES if self.time > 1.5 * self.step else STRIDES[:1]


class Sampler(eqx.Module):
    """A simulator with its parameters.

    Attributes:
        inputs: The arrays among those. Derivatives are taken by them.
    """

    inputs: eqx.AbstractVar[list[Array]]
    pieces: eqx.AbstractVar[Pieces]

    @abc.abstractmethod
    def bursts(
        self,
        seed: noise.Seed,
        index: Int[Array, " n"],
        y: States,
        question: Watched | None = None,
        mark: Int[Array, " n"] | None = None,
    ) -> Bursts:
        """With a `question`, their `notes` have a first axis of strides and a last of walkers."""


class ScoredSampler(Sampler):
    """A simulator whose likelihood is known."""

    @abc.abstractmethod
    def run(
        self, seed: noise.Seed, index: Array, y: States, likelihood: bool, watch: Watch
    ) -> Bursts: ...

    def bursts(
        self,
        seed: noise.Seed,
        index: Int[Array, " n"],
        y: States,
        question: Watched | None = None,
        mark: Int[Array, " n"] | None = None,
    ) -> Bursts:
        watch = Watch() if question is None else Watch(question.note, _no_notes(question, mark))
        bursts = self.run(seed, index, y, False, watch)
        return bursts._replace(notes=jax.tree.map(lambda a: a[None], bursts.notes))

    def log_likelihood(self, seed: noise.Seed, index: Array, y: States) -> Float[Array, " n"]:
        """Zero, with the scores of the same bursts as its derivative."""
        return self.run(seed, index, y, True, Watch()).log_ratio  # type: ignore[return-value]


class EquationSampler(ScoredSampler):
    inputs: list[Array]
    pieces: Pieces = eqx.field(static=True)
    drift: Closed
    diffusion: Closed
    dt: float = eqx.field(static=True)

    @property
    def sde(self) -> SDE:
        """It takes a sampler as its `params`."""
        return SDE(
            lambda y, own: own.drift(own.inputs, y),
            lambda y, own: own.diffusion(own.inputs, y),
            self.dt,
        )

    def run(
        self, seed: noise.Seed, index: Array, y: States, likelihood: bool, watch: Watch
    ) -> Bursts:
        return self.sde.bursts(seed, index, y, self.pieces.time, self, likelihood, False, watch)


class NetworkSampler(ScoredSampler):
    inputs: list[Array]
    pieces: Pieces = eqx.field(static=True)
    network: Reactions  # whose `rates` are closed over `inputs`

    def run(
        self, seed: noise.Seed, index: Array, y: States, likelihood: bool, watch: Watch
    ) -> Bursts:
        time = self.pieces.time
        return self.network.unchecked_bursts(seed, index, y, time, self.inputs, likelihood, watch)


class FunctionSampler(Sampler):
    inputs: list[Array]
    pieces: Pieces = eqx.field(static=True)
    piece: Closed

    def bursts(
        self,
        seed: noise.Seed,
        index: Int[Array, " n"],
        y: States,
        question: Watched | None = None,
        mark: Int[Array, " n"] | None = None,
    ) -> Bursts:
        def one_piece(i: Array, carry: tuple) -> tuple:
            y, notes = carry
            own_seed = jnp.stack(noise.threefry((seed[0], seed[1]), (i, 0)))
            y = jax.vmap(partial(self.piece, self.inputs, own_seed))(index, y).astype(y.dtype)
            return y, _looked(question, self.pieces, i, notes, y)

        first = y, _first_notes(question, self.pieces, mark)
        y, notes = lax.fori_loop(0, self.pieces.n, one_piece, first)
        return Bursts(y, notes=notes)


class HostSampler(Sampler):
    """Its states stay in NumPy's float64, so that none loses a digit between two bursts."""

    inputs: list[Array]
    pieces: Pieces = eqx.field(static=True)
    source_at: Callable[[list[Array]], Source] = eqx.field(static=True)

    def bursts(
        self,
        seed: noise.Seed,
        index: Int[Array, " n"],
        y: States,
        question: Watched | None = None,
        mark: Int[Array, " n"] | None = None,
    ) -> Bursts:
        source = dataclasses.replace(self.source_at(self.inputs), duration=self.pieces.duration)
        notes = _first_notes(question, self.pieces, mark)
        y = np.array(y, float)
        with scoped(source.params):
            for i in range(self.pieces.n):
                is_finite = np.isfinite(y).reshape(len(y), -1).all(1)
                if is_finite.any():
                    address = (*np.asarray(seed).tolist(), i)
                    y[is_finite] = run_on_host(_fitted(source, y), y[is_finite], "walkers", address)
                if question is not None:
                    notes = _looked_compiled(question, self.pieces, np.int32(i), notes, y)
        return Bursts(y, notes=notes)


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A simulator of flat states with its parameters, from which samplers are made.

    Attributes:
        example: The shape of one state, and the dtype in which the simulator gets it.
    """

    simulator: Simulator
    params: PyTree
    example: jax.ShapeDtypeStruct
    host_dtype: str

    @property
    def inputs(self) -> list[Array]:
        """A host gets its parameters as they are, but for those that are differentiated."""
        leaves = jax.tree.leaves((self.simulator, self.params))
        return [a for a in leaves if self._is_input(a)]

    def at(self, inputs: list[Array]) -> tuple[Any, PyTree]:
        """The simulator and the parameters, with these in place of their arrays."""
        given = iter(inputs)
        both = self.simulator, self.params
        return jax.tree.map(lambda a: next(given) if self._is_input(a) else a, both)

    def source_at(self, inputs: list[Array], y: States, duration: float) -> Source:
        return Source(
            *self.at(inputs), jnp.asarray(y), jax.random.key(0), duration, self.host_dtype
        )

    def sampler(self, inputs: list[Array], pieces: Pieces) -> Sampler:
        def closed(function: Callable, *examples: Any) -> Closed:
            return Closed.of(lambda own, *a: function(*self.at(own), *a), inputs, *examples)

        simulator = self.simulator
        y = self.example
        if isinstance(simulator, HostSimulator):
            source_at = partial(self.source_at, y=np.zeros((1, *y.shape)), duration=pieces.duration)
            return HostSampler(inputs, pieces, source_at)
        if isinstance(simulator, SDE):
            drift = closed(lambda sde, params, y: sde.checked_drift(y, params), y)
            diffusion = closed(lambda sde, params, y: sde.given_diffusion(y, params), y)
            return EquationSampler(inputs, pieces, drift, diffusion, simulator.dt)
        if isinstance(simulator, Reactions):
            jax.eval_shape(simulator.counts_of, jax.ShapeDtypeStruct((1, *y.shape), y.dtype))
            rates = closed(lambda network, params, y: network.rates_at(y, params), y)
            network = eqx.tree_at(lambda network: network.rates, simulator, _Rates(rates))
            return NetworkSampler(inputs, pieces, network)

        def piece(simulator: Any, params: PyTree, seed: Array, i: Array, y: Array) -> Array:
            return run_paths(simulator, seed, i[None], y[None], pieces.duration, params).ends[0]

        address = jax.ShapeDtypeStruct((2,), jnp.uint32), jax.ShapeDtypeStruct((), jnp.int32)
        return FunctionSampler(inputs, pieces, closed(piece, *address, y))

    def _is_input(self, leaf: Any) -> bool:
        on_host = isinstance(self.simulator, HostSimulator)
        return checks.is_traced(leaf) if on_host else eqx.is_array(leaf)


class _Rates(eqx.Module):
    closed: Closed

    def __call__(self, y: Array, inputs: list[Array]) -> Array:
        return self.closed(inputs, y)


def _fitted(source: Source, y: np.ndarray) -> Source:
    """States that were given as whole numbers are passed as such only while they stay whole."""
    if np.dtype(source.host_dtype).kind == "f" or not (y % 1 > 0).any():
        return source
    return dataclasses.replace(source, host_dtype="float64")


def _no_notes(question: Watched, mark: Any) -> Notes:
    return mark, jnp.zeros((question.n_rewards, len(mark)))


def _first_notes(question: Watched | None, pieces: Pieces, mark: Any) -> PyTree:
    if question is None:
        return None
    return jax.tree.map(lambda a: jnp.stack([a] * len(pieces.strides)), _no_notes(question, mark))


def _looked(question: Watched | None, pieces: Pieces, i: Any, notes: PyTree, y: States) -> PyTree:
    """After piece `i`."""
    if question is None:
        return None

    def at_stride(notes: Notes, stride: Array) -> Notes:
        watch = Watch(partial(question.note, looks=(i + 1) % stride == 0))
        return watch.after(notes, jnp.moveaxis(y, 0, -1), pieces.time)

    return jax.vmap(at_stride)(notes, jnp.array(pieces.strides))


_looked_compiled = compiled(_looked)
