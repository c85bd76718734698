"""Compiled programs that outlast the process."""

import contextlib
import logging
import os
import tempfile
from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache


class _Repairs(logging.Filter):
    """Makes room for each program that JAX has failed to read, and is about to compile and write.

    By itself JAX neither replaces a damaged file nor makes a deleted folder again. Its log is the
    only place that names the entry.
    """

    def watch(self, folder: Path) -> None:
        self.folder = folder
        logger = logging.getLogger("jax._src.compiler")
        if self not in logger.filters:
            self.users_level = logger.level
            logger.addFilter(self)
            logger.setLevel(logging.DEBUG)

    def filter(self, record: logging.LogRecord) -> bool:
        if "CACHE MISS" in str(record.msg) and isinstance(record.args, tuple):
            with contextlib.suppress(OSError):  # JAX warns of what it then cannot write
                self.folder.mkdir(mode=0o700, parents=True, exist_ok=True)
                (self.folder / f"{record.args[-1]}-cache").unlink(missing_ok=True)
        return record.levelno >= (self.users_level or logging.getLogger("jax").getEffectiveLevel())


_REPAIRS = _Repairs()


def keep_compiled(folder: str | os.PathLike[str] | None = None) -> Path:
    """From now on, keep what this process compiles on disk, and reuse what earlier ones kept.

    Call it first in each process. It turns on JAX's own cache for all programs, yours too, however
    small they are. Results do not change, and the folder may be deleted at any time. Whoever can
    write to it can make your process run their code, so do not share it with strangers.

    Args:
        folder: By default the local one that JAX has been given, or else `atlas_jax` in the
            user's cache folder, which is `$XDG_CACHE_HOME` or `~/.cache`.

    Returns:
        The folder.
    """
    if not isinstance(folder, str | os.PathLike | None):
        raise TypeError(f"folder must be a path, but is {folder!r}.")
    path = Path(_default_folder() if folder is None else folder).expanduser().absolute()
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        error.add_note(f"Compiled programs cannot be kept in {path}. Give another folder.")
        raise

    jax.config.update("jax_enable_compilation_cache", True)
    jax.config.update("jax_compilation_cache_dir", str(path))
    # Most of our programs compile in under the second below which JAX keeps nothing.
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # JAX looks at these settings only once, when it first compiles.
    compilation_cache.reset_cache()
    _REPAIRS.watch(path)
    if jax.__version_info__ < (0, 11):
        _silence_xla()
    return path


def _silence_xla() -> None:
    """jaxlib 0.10 logs two false errors about SIGILL for each program that it reads on a CPU.

    It takes its own hints to LLVM for features that the machine lacks. Going back to "NOTSET"
    restores JAX's log, and leaves XLA's as it is. A level that the user has set stays.
    """
    if jax.config.jax_logging_level == "NOTSET":  # type: ignore[attr-defined]
        jax.config.update("jax_logging_level", "CRITICAL")
        jax.config.update("jax_logging_level", "NOTSET")


def _default_folder() -> str | Path:
    given = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    if given and "://" not in given:
        return given
    return Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache", "atlas_jax")
