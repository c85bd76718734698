"""Results as short tables."""

import numpy as np
from jax.typing import ArrayLike

from atlas_jax._common import checks
from atlas_jax.statistics.estimate import Estimate


def can_print(estimate: Estimate, n_axes: int) -> bool:
    """False under a transformation, and for a stack of results."""
    value = estimate.value
    return (
        hasattr(value, "is_fully_addressable")
        and not checks.is_traced(value)
        and value.ndim == n_axes
    )


def with_error(value: ArrayLike, stderr: ArrayLike) -> str:
    value = float(np.asarray(value))
    return f"{value:.4g} ± {float(np.asarray(stderr)):.1g}" if np.isfinite(value) else f"{value}"


def table(rows: list[list[str]], estimate: Estimate) -> str:
    """With a last line on what the errors of the `estimate` cover."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    if estimate.n_bursts:
        lines.append(f"The simulator's own, from {estimate.n_bursts:,} bursts.")
    elif estimate.leaves_out_model:
        lines.append("The errors leave out the model's own.")
    if not estimate.converged:
        lines.append("NOT CONVERGED" + f": {estimate.note}" * bool(estimate.note))
    return "\n".join(lines)
