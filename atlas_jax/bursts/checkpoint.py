"""Finished bursts, kept so that none has to run twice.

Learning is a deterministic function of its bursts. So a resumed run simply starts again, and finds
each piece of finished work under a digest of everything that went into it. The simulator's code has
no digest, so one finished task is run again to see whether that has changed.
"""

import contextlib
import os
import tempfile
import threading
import time
import zipfile
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from atlas_jax._common import checks
from atlas_jax._common.files import replacing
from atlas_jax.bursts.folders import FORM, Opened, digest_in, open_folder
from atlas_jax.bursts.replays import ChangedError, Replay, refuse_unless_repeated
from atlas_jax.metrics import Metric
from atlas_jax.metrics.kinds import describe
from atlas_jax.simulators import Simulator, SimulatorError

Folder = str | os.PathLike[str] | None

#: Without a folder, this many bytes are held in case the simulator fails.
_MEMORY = 2**30

#: After this many seconds they are worth saving, whatever went wrong.
_WORTH = 60.0

#: These calls need the same bursts whenever they are repeated. The others have budgets to change.
_REPEATABLE = ("learn", "extend", "refit", "learn_family")


class Store:
    """Lists of arrays by name: in a folder, or else in memory."""

    def __init__(self, folder: Opened | None) -> None:
        self.folder = folder
        self.held = dict[str, list[np.ndarray]]()
        self.room = _MEMORY
        self.sought = set[Path]()
        self.written = set[Path]()
        self._writing = threading.Lock()  # results arrive on an executor's threads
        self._witness: Replay | None = None
        self._is_confirmed = False

    def offer(self, replay: Replay) -> None:
        """A finished task in use. That with the longest reach will be run again."""
        if self._witness is None or replay.reach > self._witness.reach:
            self._witness = replay

    def confirm(self) -> None:
        """Before any new task runs, and at the end: refuse results of another simulator."""
        if self.folder is not None and self._witness is not None and not self._is_confirmed:
            refuse_unless_repeated(self._witness, "simulator", self.folder.path)
            self._is_confirmed = True

    def get(self, name: str) -> list[np.ndarray] | None:
        if self.folder is None:
            return None
        path = self.folder.file_for(name)
        self.sought.add(path)
        try:
            with open(path, "rb") as file, np.load(file) as archive:
                return [archive[f"arr_{i}"] for i in range(len(archive.files))]
        except (OSError, EOFError, ValueError, zipfile.BadZipFile):
            return None  # what a crash has damaged is run again

    def put(self, name: str, arrays: list[np.ndarray]) -> None:
        with self._writing:
            if self.folder is not None:
                path = self.folder.file_for(name)
                with replacing(path) as file:
                    np.savez(file, *arrays)
                self.written.add(path)
            elif name not in self.held and self.room > 0:
                self.held[name] = arrays
                self.room -= sum(a.nbytes for a in arrays)

    def warn_if_unused(self) -> None:
        """At the end of a call that should have needed all that the folder held."""
        folder = self.folder
        if folder is None or not self.written:
            return
        if self.written & folder.results:  # what followed from a failed result is rightly unused
            return
        unused = folder.results - self.sought
        if unused:
            checks.warn(
                f"{len(unused)} of the {len(folder.results)} results in checkpoint {folder.path} "
                "were not those that this call needed, so other bursts ran. It was begun on "
                "another kind of device, or by another version of a library."
            )


_active = ContextVar[Store | None]("store", default=None)


def active() -> Store | None:
    return _active.get()


_scope = ContextVar[tuple]("scope", default=())


@contextlib.contextmanager
def scoped(*trees: Any) -> Iterator[None]:
    """For a call that varies `params`, which the name of a host's work otherwise leaves out."""
    token = _scope.set(trees)
    try:
        yield
    finally:
        _scope.reset(token)


def scope() -> tuple:
    return _scope.get()


def form() -> int:
    """Of the folder in use. Bursts for an old one must be cut and named as they were then."""
    store = active()
    return FORM if store is None or store.folder is None else store.folder.form


def name_for(*trees: Any) -> str:
    """Of a result that was made from these values, in the folder in use."""
    return digest_in(form(), *trees)


def is_resumed() -> bool:
    store = active()
    return store is not None and store.folder is not None and bool(store.folder.results)


@contextlib.contextmanager
def not_keeping() -> Iterator[None]:
    """For checks of the simulator in a new run. If one raises, the next run must be new too."""
    store = active()
    token = _active.set(None)
    try:
        yield
    except ValueError:
        for path in store.written if store else ():
            path.unlink(missing_ok=True)
        raise
    finally:
        _active.reset(token)


@contextlib.contextmanager
def keeping(
    folder: Folder,
    simulator: Simulator,
    points: PyTree,
    key: PRNGKeyArray,
    params: PyTree,
    metric: Metric | None,
    **options: Any,
) -> Iterator[None]:
    """Keep the bursts that run inside. The arguments must be those that `folder` was made with."""
    if folder is None and active() is not None:
        yield
        return

    def opened(folder: str | os.PathLike[str]) -> Opened:
        given = {"points": points, "key": [key], "params": [params], "simulator": simulator}
        return open_folder(
            Path(folder), options | given | {"metric": metric and str(describe(metric))}
        )

    store = Store(None if folder is None else opened(folder))
    token = _active.set(store)
    began = time.monotonic()
    try:
        yield
        store.confirm()
        if options.get("call") in _REPEATABLE and form() > 1:
            store.warn_if_unused()
    except (Exception, KeyboardInterrupt) as error:
        if store.held and (isinstance(error, SimulatorError) or time.monotonic() - began > _WORTH):
            store.folder = opened(tempfile.mkdtemp(prefix="atlas-bursts-"))
            for name, arrays in list(store.held.items()):
                store.put(name, arrays)
        if store.folder is not None and not isinstance(error, ChangedError):
            error.add_note(
                f"{'The' if store.room > 0 else 'The first GiB of'} finished bursts are kept. "
                f"To go on, repeat the call with checkpoint={str(store.folder.path)!r}."
            )
            if isinstance(error, SimulatorError):
                error.checkpoint = store.folder.path
        raise
    finally:
        _active.reset(token)
