"""The sum of the scores along each walker's line, since each of its ancestors.

Had the parameters changed by a little when that ancestor set out, the walker's weight would have
changed in proportion to this sum.
"""

from typing import Any

import numpy as np
from jaxtyping import Float

from atlas_jax.ensemble.blocks import History
from atlas_jax.ensemble.tally import of_parents

Scores = Float[np.ndarray, "delays generations replicas n numbers"]


class Windows:
    """From block to block, in step with an `Ancestry` of the same `delays`."""

    def __init__(self, delays: tuple[int, ...]) -> None:
        self.delays = np.array(delays, int)
        self.age = 0
        self.sums: Any = None  # since the older ancestors, and since the newer

    def follow(self, history: History) -> Scores:
        """Through the next block."""
        generations = zip(history.parent, history.score, strict=True)
        return np.stack([self._next(parent, score) for parent, score in generations], 1)

    def _next(self, parent: np.ndarray, score: np.ndarray) -> np.ndarray:
        if self.age == 0:
            self.sums = np.zeros((2 * len(self.delays), *score.shape), score.dtype)
        self.sums = of_parents(self.sums, parent)
        self.sums[:, parent < 0] = 0
        older, newer = np.split(self.sums, 2)
        is_due = self.age % self.delays == 0
        older[is_due] = newer[is_due]
        newer[is_due] = 0
        self.sums += score
        self.age += 1
        return older
