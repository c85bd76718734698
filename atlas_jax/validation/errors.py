"""The model's error in its slowest timescale and in the weights of its wells."""

import numpy as np

from atlas_jax._common import noise
from atlas_jax.bursts.source import Source
from atlas_jax.model.atlas import Atlas
from atlas_jax.statistics.correction.trial import Trial, settling_for
from atlas_jax.statistics.correction.weighing import Rates
from atlas_jax.statistics.estimate import ordinary
from atlas_jax.statistics.solution import stationary_solution
from atlas_jax.validation.report import TIMESCALE, Compared

#: Beyond this many unknowns the eigenvectors would take longer than all the other checks.
_MOST_UNKNOWNS = 20_000


def estimated_errors(
    atlas: Atlas, source: Source, seed: noise.Seed, n_bursts: int
) -> dict[str, Compared]:
    """As `correct=` would weigh about `n_bursts`, in two rounds."""
    n_unknowns = atlas.n_charts * (atlas.dim + 1) * (atlas.dim + 2) // 2
    if atlas.n_charts < 2 or n_unknowns > _MOST_UNKNOWNS:
        return {}
    dynamics = ordinary(atlas)
    weighing = Rates(atlas, dynamics, stationary_solution(dynamics, seed, 1.0), 1, wells=True)
    trial = Trial(weighing, source, settling_for(weighing))
    for share in (0.25, 0.75):
        reading = trial.run(trial.rounded(max(share * n_bursts / trial.n_legs, 64)), False)

    own = weighing.read(0 * trial.first[0])
    # Few bursts leave the rate near normal, but not its inverse.
    ratio = reading.value[0] / own[0]
    errors = {TIMESCALE: Compared(1 / own[0], ratio - 1, reading.error[0] / own[0])}
    for i, home in enumerate(weighing.homes, 2):
        centre = np.asarray(atlas.net)[home].ravel()
        place = ", ".join([f"{a:.3g}" for a in centre[:3]] + ["..."] * (len(centre) > 3))
        error = 1 - reading.value[i] / own[i]
        errors[f"weight of well {i - 1}, at ({place})"] = Compared(
            own[i], error, reading.error[i] / own[i]
        )
    return {name: Compared(*map(float, found)) for name, found in errors.items()}
