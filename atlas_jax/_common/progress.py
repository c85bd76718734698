"""A progress bar that appears only where somebody is watching, and only for long work."""

import sys
from collections.abc import Iterable
from typing import TypeVar

T = TypeVar("T")


def progress_bar(
    items: Iterable[T], label: str, show: bool | None, total: int | None = None
) -> Iterable[T]:
    """Iterate over `items`. With `show=None`, draw on a terminal or in a notebook."""
    delay = 1.0 if show is None else 0.0
    if show is None:
        show = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not show:
        return items
    from tqdm.auto import tqdm  # imported late, as it probes for notebook widgets

    return tqdm(items, desc=label, total=total, delay=delay, leave=False)
