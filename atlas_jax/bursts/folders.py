"""A checkpoint's folder, and the settings that it belongs to."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from atlas_jax import legacy
from atlas_jax._common import checks
from atlas_jax._common.files import PARTIAL, create_once
from atlas_jax.bursts.digests import digest, leaf_digest, skipped_leaves, unreadable_parts
from atlas_jax.reactions import Reactions
from atlas_jax.simulators import SDE, HostSimulator, Simulator

#: The form of new folders. `legacy.py` has what the earlier ones need.
FORM = 4

_SETTINGS = "settings.json"


class Opened(NamedTuple):
    """A folder that belongs to the settings at hand.

    Attributes:
        results: The files of results that it held when it was opened.
    """

    path: Path
    form: int
    identity: str
    results: frozenset[Path]

    def file_for(self, name: str) -> Path:
        """A job with other settings that got into the same folder would find no file of ours."""
        if not legacy.is_released_form(self.form):
            name = digest((self.identity, name))
        return self.path / f"{name}.npz"


def digest_in(form: int, *trees: Any) -> str:
    """Of the leaves of pytrees, as a folder of this form knows them."""
    return legacy.path_digest(*trees) if legacy.is_released_form(form) else leaf_digest(*trees)


def open_folder(path: Path, settings: dict[str, Any]) -> Opened:
    """Make the folder, or check that it was made with these settings."""
    path.mkdir(parents=True, exist_ok=True)
    # Listed once, since another job may write its settings between two looks.
    files = [file for file in path.iterdir() if file.suffix != PARTIAL]
    if not (path / _SETTINGS).exists():
        if files:
            raise ValueError(f"checkpoint {path} holds other files. Give a new or empty folder.")
        record = _recorded(settings, FORM) | {"form": FORM}
        create_once(path / _SETTINGS, json.dumps(record, indent=1).encode())

    recorded = _read_settings(path)
    form = recorded.pop("form", 1)
    if form not in range(1, FORM + 1):
        raise ValueError(f"checkpoint {path} has the newer form {form}. Upgrade atlas_jax.")
    given = _recorded(settings, form)
    changed = [name for name in recorded | given if recorded.get(name) != given.get(name)]
    if changed:
        changes = "; ".join(
            f"{name} was {recorded.get(name)}, and is {given.get(name)}" for name in changed
        )
        raise ValueError(
            f"checkpoint {path} was made with other settings: {changes}. "
            "Use the same settings, or a new folder."
        )

    results = frozenset(file for file in files if file.suffix == ".npz")
    unseen_in = skipped_leaves if legacy.is_released_form(form) else unreadable_parts
    unseen = unseen_in(settings["params"])
    if results and unseen:
        checks.warn(
            f"checkpoint {path} cannot tell whether these parts of params have changed: "
            f"{', '.join(unseen)}. Its bursts are used as they are. If one has, use a new folder."
        )
    return Opened(path, form, digest(given), results)


def _recorded(settings: dict[str, Any], form: int) -> dict[str, Any]:
    def plain(name: str, value: Any) -> Any:
        value = value.item() if isinstance(value, np.generic) else value
        if name == "simulator":
            return _kind_of(value, form)
        if isinstance(value, str | int | float | None):
            return value
        if name == "params" and not legacy.is_released_form(form):
            return f"digest {digest(value)}"
        return f"digest {digest_in(form, value)}"

    return {name: plain(name, value) for name, value in settings.items()}


def _kind_of(simulator: Simulator, form: int) -> str:
    """Its code is judged by a replay instead, as it may have been mended since a run failed."""
    if isinstance(simulator, HostSimulator):
        return f"a HostSimulator with batch_size {simulator.batch_size}"
    if isinstance(simulator, SDE):
        return f"an SDE with dt {simulator.dt} and constants {digest_in(form, simulator)}"
    if isinstance(simulator, Reactions):
        return f"Reactions with changes {digest_in(form, simulator.matrix)}"
    return "a JAX function"


def _read_settings(path: Path) -> dict[str, Any]:
    try:
        recorded = json.loads((path / _SETTINGS).read_text())
    except ValueError:
        recorded = None
    if not (isinstance(recorded, dict) and recorded):
        raise ValueError(
            f"checkpoint {path} has an empty or damaged {_SETTINGS}, as a crash or a full disk can "
            "leave it, so nothing says what its bursts belong to. Restore that file, or give a "
            "new folder."
        )
    return recorded
