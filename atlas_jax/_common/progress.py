"""What a wait is for. It is shown only where somebody is watching, and only for long work."""

import contextlib
import functools
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar

import jax

from atlas_jax._common.faults import plainly
from atlas_jax._common.machine import near
from atlas_jax._common.traced_functions import one_call

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")

#: The seconds before anything is drawn, and between two drawings.
_DELAY = 1.0
_TICK = 0.25

_labels = ContextVar[list[str] | None]("labels", default=None)


def progress_bar(
    items: Iterable[T], label: str, show: bool | None, total: int | None = None
) -> Iterable[T]:
    """Iterate over `items`. With `show=None`, draw on a terminal or in a notebook."""
    if not _is_watched(show):
        return items
    return _tqdm(items, desc=label, total=total, delay=0.0 if show else _DELAY)


@contextlib.contextmanager
def counter(label: str, total: int) -> Iterator[Callable[[int, Callable[[], str]], None]]:
    """A bar for work that may end early. It is told how far that is, and what it has found."""
    if not _is_watched(None):
        yield lambda done, text: None
        return
    with _tqdm(desc=label, total=total, delay=_DELAY, unit="", unit_scale=True) as bar:

        def show(done: int, text: Callable[[], str]) -> None:
            bar.set_postfix_str(text(), refresh=False)
            bar.update(done - bar.n)

        yield show


def task(label: str) -> Callable[[F], F]:
    """Marks work that a user waits for: a public function, or a step inside one.

    The outermost task keeps a line with the labels of those under way, unless its keyword
    `progress` is False. It is also `one_call`, and `near` its arguments. Unless the user has chosen
    a precision, matrix products get the full one: a GPU's default of ten bits would ruin distances
    and differences.
    """

    def decorate(function: F) -> F:
        @functools.wraps(function)
        def call(*arguments: Any, **keywords: Any) -> Any:
            with contextlib.ExitStack() as stack:
                labels = _labels.get()
                if labels is None:
                    labels = []
                    stack.callback(_labels.reset, _labels.set(labels))
                    stack.enter_context(one_call())
                    stack.enter_context(near(arguments, list(keywords.values())))
                    if jax.config.jax_default_matmul_precision is None:  # type: ignore[attr-defined]
                        stack.enter_context(jax.default_matmul_precision("highest"))
                    if _is_watched(keywords.get("progress")):
                        stack.enter_context(_status_line(labels))
                stack.enter_context(plainly())
                labels.append(label)
                stack.callback(labels.pop)
                return function(*arguments, **keywords)

        return call  # type: ignore[return-value]

    return decorate


def _is_watched(show: bool | None) -> bool:
    if show is None:
        return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return show


def _tqdm(*arguments: Any, **keywords: Any) -> Any:
    from tqdm.auto import tqdm  # imported late, as it probes for notebook widgets

    return tqdm(*arguments, leave=False, **keywords)


@contextlib.contextmanager
def _status_line(labels: list[str]) -> Iterator[None]:
    """Drawn by a thread, since the compiler holds the caller's until it is done."""
    began = time.monotonic()
    done = threading.Event()
    depth = [0]

    def count(change: int, event: str, *_: Any, **__: Any) -> None:
        depth[0] += change * event.startswith("/jax/core/compile/")

    def draw() -> None:
        if done.wait(_DELAY):
            return
        with _tqdm(bar_format="{desc}", total=1) as line:
            while not done.is_set():
                doing = ": ".join(dict.fromkeys(labels[:])) + ", compiling" * (depth[0] > 0)
                line.set_description_str(f"{doing} [{time.monotonic() - began:.0f} s]")
                done.wait(_TICK)

    starts, ends, thread = (
        *(functools.partial(count, n) for n in (1, -1)),
        threading.Thread(target=draw, daemon=True),
    )
    jax.monitoring.register_scalar_listener(starts)
    jax.monitoring.register_event_duration_secs_listener(ends)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        jax.monitoring.unregister_scalar_listener(starts)
        jax.monitoring.unregister_event_duration_listener(ends)
