"""Calls of a `HostSimulator`: in order or on its executor, with each result checked and kept."""

import contextlib
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, InvalidStateError, wait
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PyTree, Shaped

from atlas_jax.bursts import checkpoint
from atlas_jax.bursts.lost import is_lost, is_mostly_lost
from atlas_jax.bursts.replays import ROUNDING_OF_ENDS, Replay, reach_of
from atlas_jax.simulators import HostSimulator, SimulatorError, checked_ends

#: Calls are submitted ahead of the one that is awaited, up to this many and this many bytes.
_AHEAD = 4096
_AHEAD_BYTES = 2**29

#: After a failure, the seconds to wait for the calls that are running. Later ones are still kept in
#: a folder as they finish, but one that hangs must not hold back the error.
_GRACE = 5.0


class Job(NamedTuple):
    """Some paths. Their seeds depend on `address` alone, so no scheduling can change them."""

    name: str
    address: tuple[int, ...]
    starts: Shaped[np.ndarray, "n *shape"]
    params: PyTree
    stops: tuple[np.ndarray, ...] = ()  # where they were after each leg so far


def run_jobs(
    simulator: HostSimulator, jobs: Iterable[Job], legs: Iterable[float], dtype: str
) -> Iterator[Job]:
    """Each job in turn, after one call for each leg. The simulator gets starts of this `dtype`."""
    failure = Future[_Call]()
    with contextlib.ExitStack() as stack:
        for duration in legs:
            leg = _leg(simulator, jobs, duration, dtype, failure)
            jobs = stack.enter_context(contextlib.closing(leg))
        yield from jobs


def keep_for_replay(simulator: HostSimulator, job: Job, duration: float, dtype: str) -> None:
    """A new checkpoint folder gets this job only so that a resumed run can repeat it."""
    store = checkpoint.active()
    if store is None or store.folder is None:
        return
    if not checkpoint.is_resumed() or _Call(job, duration, dtype).kept:
        with contextlib.suppress(SimulatorError):  # the bursts that follow will name its place
            list(run_jobs(simulator, [job], [duration], dtype))


class _Call:
    """One job's next leg."""

    def __init__(self, job: Job, duration: float, dtype: str) -> None:
        self.job = job
        self.store = checkpoint.active()
        starts = job.starts
        self.lost = np.zeros(len(starts), bool)
        if job.stops:  # a path that is lost stays so, and the simulator never sees its NaN
            self.lost = is_lost(job.stops[-1], 1)
            starts = np.where(
                self.lost.reshape(-1, *(1,) * (starts.ndim - 1)), starts, job.stops[-1]
            )
        seed = np.random.SeedSequence([*job.address, len(job.stops)]).generate_state(1)[0]
        params = jax.tree.map(
            lambda a: np.asarray(a) if isinstance(a, jax.Array) else a, job.params
        )
        # The starts are a copy, which the simulator may overwrite.
        self.arguments = int(seed) >> 1, np.array(starts, dtype, order="C"), duration, params
        self.name = checkpoint.name_for(self.arguments[:3], *checkpoint.scope())
        self.kept = self.store and self.store.get(self.name)
        if self.kept and is_mostly_lost(self.kept[0]):
            self.kept = None
        self.future: Future | None = None
        self.ends: np.ndarray | None = None
        self.keeping = threading.Lock()

    def check_in(self, simulator: HostSimulator) -> None:
        """A kept call may be the one that is run again. A new one must wait for that check."""
        if self.store and self.kept:
            reach = reach_of(*self.arguments[1:3])
            again = partial(self._again, simulator)
            self.store.offer(Replay(self.kept, again, ROUNDING_OF_ENDS, reach))
        elif self.store:
            self.store.confirm()

    def _again(self, simulator: HostSimulator) -> list[np.ndarray]:
        seed, starts, duration, params = self.arguments
        arguments = seed, starts.copy(), duration, params
        with self._naming_failures():
            if simulator.executor is None:
                ends = simulator.run(*arguments)
            else:
                ends = simulator.executor.submit(simulator.run, *arguments).result()
        return [np.array(checked_ends(np.asarray(ends), starts.shape))]

    @contextlib.contextmanager
    def _naming_failures(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            raise SimulatorError(
                f"simulator failed in the bursts from {self.job.name}, with seed "
                f"{self.arguments[0]} and duration {self.arguments[2]:g}: {error!r}"
            ) from error

    def submit(self, executor: Executor, run: Callable, failure: Future) -> None:
        """`failure` gets this call as its result if it is the first to raise."""

        def on_done(future: Future) -> None:
            self.keep_if_done(future)
            if not future.cancelled() and future.exception() is not None:
                with contextlib.suppress(InvalidStateError):
                    failure.set_result(self)

        try:
            self.future = executor.submit(run, *self.arguments)
        except RuntimeError as error:  # a worker has died
            self.future = Future()
            self.future.set_exception(error)
        self.future.add_done_callback(on_done)

    def keep(self, ends: Any) -> np.ndarray:
        """Once only, whether the future's callback or `finish` comes first."""
        with self.keeping:
            if self.ends is None:
                ends = np.array(checked_ends(np.asarray(ends), self.job.starts.shape))
                if self.store and not self.kept:
                    self.store.put(self.name, [ends])
                self.ends = ends
            return self.ends

    def keep_if_done(self, future: Future) -> None:
        with contextlib.suppress(Exception):  # `finish` reports it
            self.keep(future.result())

    def finish(self, simulator: HostSimulator) -> Job:
        result = self.future.result if self.future else partial(simulator.run, *self.arguments)
        with self._naming_failures():
            returned = self.kept[0] if self.kept else result()
        ends = self.keep(returned)
        dtype = self.job.starts.dtype
        if dtype.kind != "f" and (ends.astype(dtype) != ends).any():
            raise TypeError(
                f"simulator returned values that the dtype of points, {dtype}, cannot hold. "
                f"Pass points as {ends.dtype}."
            )
        if self.lost.any():
            ends = ends.astype(np.result_type(ends, np.float32))
            ends[self.lost] = np.nan
        return self.job._replace(stops=(*self.job.stops, ends))


class _Cluster:
    """Keeps few calls pending on a Dask cluster.

    Its futures never say that they have begun, and cancelling one throws away the work under way.
    So none is ever cancelled, and there are only enough to keep every worker busy.
    """

    def __init__(self, client: Any) -> None:
        self.client = client
        self.pending = set[Future]()
        self.room = 0
        self.counted = -np.inf

    @classmethod
    def behind(cls, executor: Executor | None) -> "_Cluster | None":
        client = getattr(executor, "_client", None)
        return cls(client) if hasattr(client, "nthreads") else None

    def wait_for_room(self, latest: Future, failure: Future) -> None:
        self.pending.add(latest)
        while len(self.pending) >= self.room and not failure.done():
            if time.monotonic() > self.counted + 1:  # workers come and go
                self.room = 2 * max(1, sum(self.client.nthreads().values()))
                self.counted = time.monotonic()
            else:
                self.pending = wait(self.pending, 1, FIRST_COMPLETED).not_done


def _leg(
    simulator: HostSimulator, jobs: Iterable[Job], duration: float, dtype: str, failure: Future
) -> Any:
    waiting = deque[_Call]()
    cluster = _Cluster.behind(simulator.executor)

    def next_finished() -> Job:
        """In order, except that any call's error is raised as soon as it is known."""
        awaited = waiting[0].future
        if awaited is not None:
            wait([awaited, failure], return_when=FIRST_COMPLETED)
        if failure.done():
            return failure.result().finish(simulator)
        return waiting.popleft().finish(simulator)

    try:
        for job in jobs:
            call = _Call(job, duration, dtype)
            call.check_in(simulator)
            waiting.append(call)
            if simulator.executor is not None and not call.kept:
                call.submit(simulator.executor, simulator.run, failure)
                if cluster and call.future:
                    cluster.wait_for_room(call.future, failure)
            ahead = min(_AHEAD, _AHEAD_BYTES // (2 * job.starts.nbytes))
            while waiting and (len(waiting) > ahead or _ready(waiting[0]) or failure.done()):
                yield next_finished()
        while waiting:
            yield next_finished()
    finally:  # after a failure, what has not begun is withdrawn, and what is running is kept
        submitted = {call.future: call for call in reversed(waiting) if call.future}
        running = {f: call for f, call in submitted.items() if cluster or not f.cancel()}
        for future in wait(running, _GRACE).done:
            running[future].keep_if_done(future)


def _ready(call: _Call) -> bool:
    return call.future is None or call.future.done()
