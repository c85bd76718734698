"""A position in an atlas."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float, Int


class State(eqx.Module):
    """Coordinates `x` in the chart `chart`, with any leading batch shape.

    `x` is in the metric's unit, with the chart's centre at zero. Indexing a state indexes its
    batch axes: `paths.states[:, -1]` is the last saved state of every path.
    """

    x: Float[Array, "*batch dim"]
    chart: Int[Array, "*batch"]

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch shape."""
        return self.chart.shape

    def __getitem__(self, index: Any) -> "State":
        index = index if isinstance(index, tuple) else (index,)
        return State(self.x[(*index, slice(None))], self.chart[index])

    # JAX clamps indices, so Python's default iteration by indexing would never end.
    __iter__ = None
