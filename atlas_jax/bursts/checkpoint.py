"""Finished bursts, kept so that none has to run twice.

Learning is a deterministic function of its bursts. So a resumed run simply starts again, and finds
each piece of finished work under a digest of everything that went into it.
"""

import contextlib
import hashlib
import json
import os
import pickle
import tempfile
import threading
import time
import zipfile
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from atlas_jax._common.files import PARTIAL, replacing
from atlas_jax.metrics import Metric, describe
from atlas_jax.simulators import SDE, HostSimulator, Simulator, SimulatorError

Folder = str | os.PathLike[str] | None

_SETTINGS, _FORM = "settings.json", 2

#: Without a folder, this many bytes are held in case the simulator fails.
_MEMORY = 2**30

#: After this many seconds they are worth saving, whatever went wrong.
_WORTH = 60.0


class Store:
    """Lists of arrays by name: in a folder, or else in memory."""

    def __init__(self, folder: Path | None) -> None:
        self.folder, self.held, self.room = folder, dict[str, list[np.ndarray]](), _MEMORY
        self._writing = threading.Lock()  # results arrive on an executor's threads

    def get(self, name: str) -> list[np.ndarray] | None:
        if self.folder is None:
            return None
        try:
            with open(self.folder / f"{name}.npz", "rb") as file, np.load(file) as archive:
                return [archive[f"arr_{i}"] for i in range(len(archive.files))]
        except (OSError, EOFError, ValueError, zipfile.BadZipFile):
            return None  # what a crash has damaged is run again

    def put(self, name: str, arrays: list[np.ndarray]) -> None:
        with self._writing:
            if self.folder is not None:
                with replacing(self.folder / f"{name}.npz") as file:
                    np.savez(file, *arrays)
            elif name not in self.held and self.room > 0:
                self.held[name] = arrays
                self.room -= sum(a.nbytes for a in arrays)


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


def is_first_form() -> bool:
    """Whether the folder in use was begun by release 0.1."""
    if (store := active()) is None or store.folder is None:
        return False
    return "form" not in json.loads((store.folder / _SETTINGS).read_text())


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

    def opened(folder: str | os.PathLike[str]) -> Path:
        given = {"points": points, "key": [key], "params": [params], "simulator": _named(simulator)}
        return _opened(Path(folder), options | given | {"metric": metric and str(describe(metric))})

    store = Store(None if folder is None else opened(folder))
    token, began = _active.set(store), time.monotonic()
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        if store.held and (isinstance(error, SimulatorError) or time.monotonic() - began > _WORTH):
            store.folder = opened(tempfile.mkdtemp(prefix="atlas-bursts-"))
            for name, arrays in list(store.held.items()):
                store.put(name, arrays)
        if store.folder is not None:
            error.add_note(
                f"{'The' if store.room > 0 else 'The first GiB of'} finished bursts are kept. "
                f"To go on, repeat the call with checkpoint={str(store.folder)!r}."
            )
            if isinstance(error, SimulatorError):
                error.checkpoint = store.folder
        raise
    finally:
        _active.reset(token)


def digest(*trees: Any) -> str:
    """Of the values in some pytrees. Functions cannot be compared, and count for nothing."""
    total = hashlib.blake2b(digest_size=16)
    for path, leaf in jax.tree.leaves_with_path(trees):
        total.update(jax.tree_util.keystr(path).encode())
        if isinstance(leaf, jax.Array) and jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        if isinstance(leaf, np.ndarray | np.generic | jax.Array) and leaf.dtype != object:
            total.update(f"{leaf.dtype}{leaf.shape}".encode())
            total.update(np.ascontiguousarray(leaf).reshape(-1).view(np.uint8).data)
        elif not callable(leaf):
            try:
                total.update(pickle.dumps(leaf, protocol=5))
            except (pickle.PicklingError, TypeError, AttributeError):
                total.update(type(leaf).__name__.encode())
    return total.hexdigest()


def _named(simulator: Simulator) -> str:
    """Code cannot be compared, and may well have been mended since the run that failed."""
    if isinstance(simulator, HostSimulator):
        return f"a HostSimulator with batch_size {simulator.batch_size}"
    if isinstance(simulator, SDE):
        return f"an SDE with dt {simulator.dt} and constants {digest(simulator)}"
    return "a JAX function"


def _opened(folder: Path, settings: dict[str, Any]) -> Path:
    def plain(value: Any) -> Any:
        value = value.item() if isinstance(value, np.generic) else value
        return value if isinstance(value, str | int | float | None) else f"digest {digest(value)}"

    given = {name: plain(value) for name, value in settings.items()}
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / _SETTINGS).exists():
        if any(path.suffix != PARTIAL for path in folder.iterdir()):
            raise ValueError(f"checkpoint {folder} holds other files. Give a new or empty folder.")
        with replacing(folder / _SETTINGS) as file:
            file.write(json.dumps(given | {"form": _FORM}, indent=1).encode())
    try:
        found = dict(json.loads((folder / _SETTINGS).read_text()))
    except (ValueError, TypeError):
        raise ValueError(f"checkpoint {folder} has a damaged {_SETTINGS}.") from None
    found.pop("form", None)
    if changed := [name for name in found | given if found.get(name) != given.get(name)]:
        changes = "; ".join(
            f"{name} was {found.get(name)}, and is {given.get(name)}" for name in changed
        )
        raise ValueError(
            f"checkpoint {folder} was made with other settings: {changes}. "
            "Use the same settings, or a new folder."
        )
    return folder
