"""Files that appear whole or not at all."""

import contextlib
import os
import shutil
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO

PARTIAL = ".partial"

#: The seconds to wait before each further try, while Windows refuses to replace an open file.
_PAUSES = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file to write, which takes the place and mode of `path` unless there is an exception."""
    with _partial_beside(path) as partial:
        with open(partial, "xb") as file:
            with contextlib.suppress(OSError):  # there is no old file, or its system has no modes
                shutil.copymode(path, partial)
            yield file
        _replace(partial, path)


def create_once(path: Path, contents: bytes) -> None:
    """Write `path` unless it exists. Of several processes that try at once, one succeeds."""
    with _partial_beside(path) as partial:
        partial.write_bytes(contents)
        try:
            os.link(partial, path)
        except OSError:  # it exists, or else this file system has no links
            if not path.exists():
                _replace(partial, path)


@contextlib.contextmanager
def _partial_beside(path: Path) -> Iterator[Path]:
    partial = path.with_name(f".{uuid.uuid4().hex}{PARTIAL}")
    try:
        yield partial
    finally:
        partial.unlink(missing_ok=True)


def _replace(source: Path, target: Path) -> None:
    for pause in _PAUSES:
        with contextlib.suppress(PermissionError):
            return os.replace(source, target)
        time.sleep(pause)
    os.replace(source, target)
