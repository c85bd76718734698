"""Ways to get bursts: a JAX function, an `SDE`, or a `HostSimulator`."""

import abc
import dataclasses
import math
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int, Integer, PRNGKeyArray, PyTree, Shaped

from atlas_jax._common import checks, noise
from atlas_jax._common.arrays import einsum
from atlas_jax._common.girsanov import apply, carried_share, girsanov_step, sizes_of
from atlas_jax._common.traces import dependence, with_tame_roots
from atlas_jax._common.trees import Form, OfTree, is_tree
from atlas_jax.metrics.base import as_float

#: Noise that depends on the state is vanishing where its step is this share of the drift's.
_VANISHING = 0.25

#: A burst counts its steps in 32 bits.
_MOST_STEPS = 2**30


def whole_steps(duration: float, dt: float) -> tuple[int, float]:
    """The whole steps in `duration`, and the fraction of a step that is left."""
    ratio = duration / dt
    if math.isclose(ratio, round(ratio), rel_tol=1e-6):  # either time may have been a float32
        return round(ratio), 0.0
    return math.floor(ratio), ratio % 1


class Steps(NamedTuple):
    """A duration as an `SDE` takes it. With an array for `n`, a new one compiles nothing."""

    n: Any
    sizes: Float[np.ndarray, "2 3"]  # of a whole step and the last: dt, its root, and its share's

    @classmethod
    def of(cls, duration: float, dt: float) -> "Steps":
        n, fraction = whole_steps(duration, dt)
        if n > _MOST_STEPS:
            raise ValueError(
                f"A burst of {duration:g} is {n:.3g} steps of the SDE's dt={dt:g}, and the limit "
                "is 2**30. Check the units of t0 and relax."
            )
        steps = np.array([dt, (fraction or 1) * dt])
        return cls(n + (fraction > 0), np.c_[steps, steps**0.5, (steps / (duration or dt)) ** 0.5])


class Bursts(NamedTuple):
    """Where some paths ended, and what else is known of them."""

    ends: Shaped[Array, "n *shape"]
    brownian: Float[Array, "n noises"] | None = None  # of an SDE: W at the end, with variance one
    log_ratio: Float[Array, " n"] | None = None  # zero, with the derivative of the log-likelihood
    starts: Shaped[Array, "n *shape"] | None = None  # if they differ from the chart's centre
    # Zero. Its derivative sums each step's score times what the path and W had done before it. That
    # is pure noise, and half the variance of the derivative of their means.
    chance: tuple[Float[Array, "*shape"], Float[Array, " noises"]] | None = None
    notes: PyTree = None  # those of a `Watch`
    fault: Int[Array, " n"] | None = None  # of `Reactions`: what went wrong, or -1


class Watch(NamedTuple):
    """What is noted along paths, after each step or event.

    Attributes:
        note: From one path's notes, its state and the time since the last look, to its new notes.
        notes: The first ones, with the paths along their last axis.
    """

    note: Callable[[PyTree, Array, Array], PyTree] = lambda notes, y, time: notes
    notes: PyTree = None

    def after(self, notes: PyTree, y: Shaped[Array, "*shape n"], time: ArrayLike) -> PyTree:
        times = jnp.broadcast_to(time, y.shape[-1:])
        return jax.vmap(self.note, -1, -1)(notes, lax.stop_gradient(y), times)


UNWATCHED = Watch()


class BatchSimulator(eqx.Module):
    """A JAX simulator that runs many paths at once.

    With the paths along the last axis a CPU's vector lanes run across them, which `vmap` over a
    loop does not achieve.
    """

    def __call__(
        self, key: PRNGKeyArray, y: ArrayLike, duration: float, params: PyTree = None
    ) -> Shaped[Array, "*shape"]:
        """The end of one path from `y`."""
        if is_tree(y):
            form = Form.of_state(y)
            return form.tree(self._flattened(form)(key, form.flat(y), duration, params))
        duration = checks.positive("duration", duration, or_zero=True)
        starts = jnp.asarray(y)[None]
        index = jnp.zeros(1, jnp.uint32)
        return self.bursts(noise.seed_from(key), index, starts, duration, params).ends[0]

    @abc.abstractmethod
    def bursts(
        self,
        seed: noise.Seed,
        index: Integer[Array, " n"],
        starts: Shaped[Array, "n *shape"],
        duration: float,
        params: PyTree,
    ) -> Bursts:
        """Many paths. A path's noise depends on `seed` and its `index` alone."""

    def _flattened(self, form: Form) -> "BatchSimulator":
        """The same on flat states."""
        raise TypeError(f"The states of a {type(self).__name__} are arrays, and no pytrees.")


class SDE(BatchSimulator):
    """`dy = drift(y, params) dt + diffusion dW`, solved by the Euler-Maruyama method.

    Args:
        drift: A function `(y, params)` that returns an array shaped like the state `y`.
        diffusion: A number; a diagonal, shaped like `y`; a matrix with `y.size` rows and a column
            for each noise; or a function `(y, params)` that returns one of these. If the state is
            a pytree, so are the drift and a diagonal. A matrix is then such a tree too, whose
            leaves have a last axis for the noises.
        dt: The step. A run ends on a shorter one if its duration is no multiple of `dt`.
    """

    drift: Callable[[Array, PyTree], Any]
    diffusion: Any
    dt: float = eqx.field(static=True)

    def __init__(self, drift: Callable[[Array, PyTree], Any], diffusion: Any, dt: float) -> None:
        if not callable(drift):
            raise TypeError(f"drift must be a function (y, params), but is {drift!r}.")
        self.drift = drift
        is_array = not (callable(diffusion) or is_tree(diffusion))
        self.diffusion = jnp.asarray(diffusion) if is_array else diffusion
        self.dt = checks.positive("dt", dt)

    def _flattened(self, form: Form) -> "SDE":
        diffusion = self.diffusion
        if callable(diffusion):
            diffusion = _Coefficient(OfTree(diffusion, form), "diffusion")
        elif not is_tree(diffusion) and diffusion.shape == (len(form.leaves),) != (form.size,):
            form.refuse_unnamed("diffusion")
            diffusion = form.flat(form.structure.unflatten(diffusion))  # a tuple of numbers
        else:
            diffusion = _flat_diffusion(form, diffusion)
        return SDE(_Coefficient(OfTree(self.drift, form), "drift"), diffusion, self.dt)

    def bursts(
        self,
        seed: noise.Seed,
        index: Integer[Array, " n"],
        starts: Float[Array, "n *shape"],
        duration: float | Steps,
        params: PyTree,
        likelihood: bool = False,
        carries: bool = True,
        watch: Watch = UNWATCHED,
    ) -> Bursts:
        """With `likelihood`, a derivative holds the paths still and changes their probability.

        If it `carries`, a part of the change stays in the paths, for ends that are differentiated.
        """
        y = jnp.moveaxis(as_float(starts), 0, -1)
        n_noises = self._sigma(y[..., 0], params).shape[-1]
        step: Callable[..., tuple] = partial(self.euler, params)
        if likelihood:
            step = self.held_euler(y[..., 0], params, carries)
        steps = duration if isinstance(duration, Steps) else Steps.of(duration, self.dt)
        sizes = steps.sizes.astype(y.dtype)

        def draw(step: ArrayLike) -> Array:
            return noise.packed(seed, step, index, n_noises, y.dtype)

        def advance(i: ArrayLike, carry: tuple, xi: Array) -> tuple:
            dt, root, weight = (jnp.where(i < steps.n - 1, a, b) for a, b in sizes.T)

            one = partial(step, dt, root)
            y, brownian, log_ratio, chance, notes = carry
            end, xi, change = jax.checkpoint(jax.vmap(one, -1, -1), prevent_cse=False)(y, xi)
            if likelihood:
                before = lax.stop_gradient((y - first, brownian))
                score = change - change.mean()
                chance = tuple(
                    a + einsum("...n,n->...", b, score) for a, b in zip(chance, before, strict=True)
                )
            end = end if carries else lax.stop_gradient(end)
            notes = watch.after(notes, end, dt)
            return end, brownian + weight * xi, log_ratio + change, chance, notes

        zeros = jnp.zeros((n_noises, len(index)), y.dtype)
        first = y
        chance = (jnp.zeros_like(y[..., 0]), zeros[:, 0]) if likelihood else None
        body = noise.one_ahead(advance, draw, n_noises)
        carry = (y, zeros, zeros[0], chance, watch.notes)
        y, brownian, log_ratio, chance, notes = lax.fori_loop(0, steps.n, body, (carry, draw(0)))[0]
        log_ratio = log_ratio if likelihood else None
        return Bursts(jnp.moveaxis(y, -1, 0), brownian.T, log_ratio, chance=chance, notes=notes)

    def coefficients(self, y: Float[Array, "*shape"], params: PyTree) -> tuple[Array, Array]:
        """The drift and the diffusion at `y`, in the shapes that the user gave them."""
        return jnp.asarray(self.drift(y, params), y.dtype), self.given_diffusion(y, params)

    def noise_directions(
        self, y: Float[Array, "*shape"], params: PyTree
    ) -> Float[Array, "noises *shape"]:
        """How each noise moves the state `y`."""
        sigma = self._sigma(y, params)
        return (jnp.diag(sigma) if sigma.ndim == 1 else sigma.T).reshape(-1, *y.shape)

    def euler(self, params: PyTree, dt: Array, root: Array, y: Array, xi: Array) -> tuple:
        """The end of one step, its noise, and its log-likelihood ratio."""
        kick = apply(root * self._sigma(y, params), xi).reshape(y.shape)
        return y + (dt * self.checked_drift(y, params) + kick), xi, jnp.zeros((), y.dtype)

    def held_euler(
        self, example: Array, params: PyTree, carries: bool = True
    ) -> Callable[..., tuple]:
        """The same with the derivative of `girsanov_step`. Unless it `carries`, all is undone."""
        given = partial(self.checked_drift, params=params), partial(self._sigma, params=params)
        (_, drift_jumps), (may_vanish, noise_jumps) = (dependence(f, example) for f in given)
        drift, sigma_at = (partial(with_tame_roots, f) for f in given)
        is_isotropic = self.given_diffusion(example, params).ndim == 0

        def step(dt: Array, root: Array, y: Array, xi: Array) -> tuple:
            move = dt * drift(y).ravel()
            sigma = root * sigma_at(y)
            carried = None
            if carries and not (drift_jumps or noise_jumps):
                fixed, size = lax.stop_gradient((y, sizes_of(sigma)))
                pull = jax.jvp(drift, (fixed,), (size.reshape(y.shape),))[1]
                carried = lax.stop_gradient(carried_share(size, size + dt * pull.ravel()))
            floor = _VANISHING * abs(move) if may_vanish else jnp.zeros_like(move)
            end, xi, change = girsanov_step(y.ravel(), move, sigma, xi, floor, carried)
            if is_isotropic and carried is None and not may_vanish:  # nothing is left to carry
                end = lax.stop_gradient(end)
            return end.reshape(y.shape), xi, change

        return step

    def checked_drift(self, y: Array, params: PyTree) -> Array:
        drift = jnp.asarray(self.drift(y, params), y.dtype)
        if drift.shape != y.shape and not drift.size == y.size == 1:
            raise ValueError(
                f"drift returned shape {drift.shape} for a state of shape {y.shape}. "
                "The two must be equal."
            )
        return drift.reshape(y.shape)

    def given_diffusion(self, y: Array, params: PyTree) -> Array:
        given = self.diffusion(y, params) if callable(self.diffusion) else self.diffusion
        return jnp.asarray(given, y.dtype)

    def _sigma(self, y: Array, params: PyTree) -> Array:
        """The diffusion as a flat diagonal or as a matrix."""
        sigma = self.given_diffusion(y, params)
        if sigma.ndim == 0 or sigma.shape == y.shape:
            return jnp.broadcast_to(sigma, y.shape).ravel()
        if sigma.ndim == 2 and sigma.shape[0] == y.size:
            return sigma
        raise ValueError(
            f"diffusion has shape {sigma.shape}. For a state of shape {y.shape} it must be a "
            f"number, a diagonal of that shape, or a matrix with {y.size} rows."
        )


class _Coefficient(eqx.Module):
    """A drift or a diffusion, from a flat state to a flat array."""

    function: OfTree
    name: str = eqx.field(static=True)

    def __call__(self, y: Array, params: PyTree) -> Array:
        form = self.function.form
        value = self.function(y, params)
        return form.named(value, "drift") if self.name == "drift" else _flat_diffusion(form, value)


def _flat_diffusion(form: Form, diffusion: PyTree) -> Any:
    """A number, a diagonal, or a matrix with a row for each entry of the flat state."""
    if not is_tree(diffusion):
        return form.named(diffusion, "diffusion")
    parts = form.parts(diffusion, "diffusion")
    for i, leaf in enumerate(form.leaves):
        if parts[i] is not None and jnp.asarray(parts[i]).ndim > len(leaf.shape):
            parts[i] = jnp.moveaxis(jnp.asarray(parts[i]), -1, 0)  # the noises lead, as a batch
    return form.flat(form.structure.unflatten(parts), "diffusion").T


class HostSimulator(eqx.Module):
    """A simulator that JAX cannot trace.

    Args:
        run: A function `(seed, starts, duration, params)` that returns the end points. `starts`
            and the result are NumPy arrays with a row for each path, and `seed` is an int below
            2**31. The rows must get independent noise, and the same seed the same noise.
        executor: Any `concurrent.futures` executor, or a Dask client, to submit the calls to. The
            result does not depend on it.
        batch_size: The most paths in one call, which is the unit of work for an executor and for
            a checkpoint. The seeds depend on it.
    """

    run: Callable[[int, np.ndarray, float, PyTree], Any]
    executor: Executor | None = eqx.field(static=True)
    batch_size: int = eqx.field(static=True)

    def __init__(
        self,
        run: Callable[[int, np.ndarray, float, PyTree], Any],
        executor: Any = None,
        batch_size: int = 4096,
    ) -> None:
        if not callable(run):
            raise TypeError(
                f"run must be a function (seed, starts, duration, params), but is {run!r}."
            )
        executor = _impure(executor)
        if executor is not None and not isinstance(executor, Executor):
            raise TypeError(f"executor must be a concurrent.futures.Executor, but is {executor!r}.")
        self.run = run
        self.executor = executor
        self.batch_size = checks.count("batch_size", batch_size)


def _impure(executor: Any) -> Any:
    """Unless told not to, Dask answers a repeated call from memory, and repeats its error."""
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    client = getattr(executor, "_client", None)
    if hasattr(client, "get_executor"):
        return client.get_executor(**executor._kwargs | {"pure": False})  # type: ignore[union-attr]
    return executor


class SimulatorError(RuntimeError):
    """A `HostSimulator` raised the exception that is this one's `__cause__`.

    Attributes:
        checkpoint: The folder that holds the finished bursts, if there were any.
    """

    checkpoint: Path | None = None


def checked_ends(ends: Any, shape: tuple[int, ...]) -> Any:
    """`ends` in the shape of the starts. A state of length one may have lost its axis."""
    if jnp.issubdtype(ends.dtype, jnp.floating) and ends.dtype.itemsize < 4:
        checks.warn(
            f"simulator returned {ends.dtype}, whose three digits or fewer can round away the "
            "drift of a short burst. Compute and return float32."
        )
    if ends.shape != shape and (*ends.shape, 1) != shape:
        raise ValueError(
            f"simulator returned shape {ends.shape} when started from shape {shape}. "
            "It must return the end point only, shaped like the start."
        )
    return ends.reshape(shape)


Simulator = Callable[[PRNGKeyArray, Array, float, PyTree], Any] | BatchSimulator | HostSimulator


def check_simulator(simulator: Any) -> None:
    if not (callable(simulator) or isinstance(simulator, HostSimulator)):
        raise TypeError(
            "simulator must be a function (key, y, duration, params), an aj.SDE or an "
            f"aj.HostSimulator, but is {simulator!r}."
        )


def run_paths(
    simulator: Callable,
    seed: noise.Seed,
    index: Integer[Array, " n"],
    starts: Shaped[Array, "n *shape"],
    duration: float,
    params: PyTree,
) -> Bursts:
    """`BatchSimulator.bursts` for any JAX simulator."""
    if isinstance(simulator, BatchSimulator):
        return simulator.bursts(seed, index, starts, duration, params)
    key = noise.key_from(seed)

    def one(i: Array, start: Array) -> Array:
        end = simulator(jax.random.fold_in(key, i), start, duration, params)
        return checked_ends(jnp.asarray(end), start.shape)

    try:
        return Bursts(jax.vmap(one)(index, starts))
    except jax.errors.JAXTypeError as error:
        raise TypeError(
            "JAX cannot trace simulator. Wrap NumPy or compiled code in aj.HostSimulator."
        ) from error


def perturb_starts(simulator: Simulator, scale: ArrayLike) -> Simulator:
    """`simulator`, with Gaussian noise of size `scale` added to every start.

    This is for deterministic chaos, whose bursts from one start would otherwise all be the same.
    They take a while to part, so learn with a `relax` at least that long. `scale` is one number,
    or an array shaped like a state, with zeros for the entries that must stay as they are.
    """
    size = np.asarray(scale, float)
    if not (np.isfinite(size).all() and (size >= 0).all() and size.any()):
        raise ValueError(f"scale must be finite, not negative and not all zero, but is {scale}.")
    if isinstance(simulator, HostSimulator):
        return dataclasses.replace(simulator, run=partial(run_perturbed, simulator.run, size))
    return Perturbed(simulator, size)


class Perturbed(BatchSimulator):
    simulator: Callable
    size: np.ndarray

    def bursts(
        self, seed: noise.Seed, index: Array, starts: Array, duration: float, params: PyTree
    ) -> Bursts:
        kick_seed, seed = map(noise.seed_from, jax.random.split(noise.key_from(seed)))
        starts = as_float(starts)
        kick = noise.normal(kick_seed, 0, index, starts[0].size, starts.dtype).T
        moved = _kicked(starts, self.size.astype(starts.dtype), kick.reshape(starts.shape))
        return run_paths(self.simulator, seed, index, moved, duration, params)


def run_perturbed(
    run: Callable, size: np.ndarray, seed: int, starts: np.ndarray, duration: float, params: PyTree
) -> Any:
    # The second word keeps this stream apart from one that `run` makes of the same seed.
    kick = np.random.default_rng([seed, 1]).standard_normal(starts.shape)
    moved = _kicked(starts, size, kick).astype(np.result_type(starts, np.float32))
    return run(seed, moved, duration, params)


def _kicked(starts: Any, size: Any, kick: Any) -> Any:
    if size.shape not in ((), starts.shape[1:]):
        raise ValueError(f"scale has shape {size.shape}, but a state has {starts.shape[1:]}.")
    return starts + (size[None] if size.ndim else size) * kick
