"""A model of a recording in equilibrium returns its histogram.

The moments of the pairs do not ensure that. A well's weight is a product of the drift all along the
way to it. Where paths cross a barrier within a frame, few pairs start on that way, and their means
and covariances do not describe a diffusion. The frames themselves know the weight far better.
"""

import dataclasses

import numpy as np
from jaxtyping import Float
from scipy import sparse
from scipy.sparse.linalg import matrix_power

from atlas_jax._common import checks
from atlas_jax.learning.agreement.matching import Target, with_weights
from atlas_jax.learning.agreement.prediction import Prediction
from atlas_jax.learning.data.binning import Bins
from atlas_jax.learning.data.bursts import Stored
from atlas_jax.learning.exploring.restarts import Restarts
from atlas_jax.model.atlas import Atlas
from atlas_jax.statistics.estimate import has_law

Law = Float[np.ndarray, " charts"]

#: Laws are compared after so many steps of the pairs' own chain. What differs only from chart to
#: chart is then gone. That is mostly chance, and fitting it would spoil the times.
_SMOOTHING = 4

#: The drift is left alone if the model misplaces less than this share of the frames.
_OFF = 0.03

#: Beyond this share the pairs are far from a diffusion's. The histogram says nothing of the times,
#: and the held-out data checks them only as well as its few transitions can.
_FAR_OFF = 0.15

#: The drift is changed until the logarithm of a typical weight is off by this much.
_CLOSE = 0.01

#: The histogram is the stationary law if it differs from the law of the pairs' own chain by less
#: than this share of what the model does.
_BALANCED = 0.25


def with_the_histogram(atlas: Atlas, stored: Stored, bins: Bins) -> tuple[Atlas, str | None]:
    """And a note for the report, if its drift had to be changed."""
    if atlas.recipe.method == "paper" or not has_law(atlas):
        return atlas, None
    chain = _chain_of_pairs(stored, bins)
    if chain is None:
        return atlas, None
    lazy = chain + 1e-6 * sparse.eye_array(atlas.n_charts)  # so that no chart is left empty
    smoothing = sparse.csr_array(matrix_power(lazy.T, _SMOOTHING))
    target = Target(bins.counts / bins.counts.sum(), smoothing, bins.counts > 0)
    histogram = smoothing @ target.weights
    model = Prediction(atlas, None)
    law = smoothing @ model.weights
    at_first = _misplaced(law, histogram)
    balanced = Restarts(1e-12, np.arange(len(law))).stationary(chain)
    if not at_first >= _OFF or _misplaced(balanced, histogram) > _BALANCED * at_first:
        return atlas, None

    if at_first > _FAR_OFF:
        checks.warn(
            f"The pairs' moments misplace {at_first:.0%} of the frames. The model's weights were "
            "fitted to the histogram, but its times may be off by tens of percent. Record more "
            "often or more exactly."
        )

    model = with_weights(model, target, _CLOSE)
    left = _misplaced(smoothing @ model.weights, histogram)
    # It mends this recording, so a refit to a simulator must not keep it.
    return dataclasses.replace(model.atlas, correction=None), (
        f"The pairs' moments misplace {at_first:.0%} of the frames. The recording is in "
        f"equilibrium, so the drift was fitted to its histogram, which leaves {left:.0%}."
    )


def _misplaced(law: Law, other: Law) -> float:
    return float(abs(law - other).sum() / 2)


def _chain_of_pairs(stored: Stored, bins: Bins) -> sparse.csr_array | None:
    """It counts them from chart to chart. None if most ends begin no pair, as in short runs."""
    n_charts = len(bins.counts)
    chart_of = np.full(stored.recording.n_frames, -1, np.int32)
    for pairs, labels in zip(stored.pairing.chunks(), bins.labels, strict=True):
        chart_of[pairs.origin] = labels

    counts = sparse.csr_array((n_charts, n_charts))
    for pairs, labels in zip(stored.pairing.chunks(), bins.labels, strict=True):
        ends = chart_of[pairs.end]
        is_known = (labels >= 0) & (ends >= 0)
        moves = labels[is_known], ends[is_known]
        counts += sparse.csr_array((np.ones(is_known.sum()), moves), counts.shape)
    if 2 * counts.sum() < bins.n_pairs:
        return None
    counts += sparse.diags_array(1.0 * (counts.sum(1) == 0))
    return sparse.csr_array(sparse.diags_array(1 / counts.sum(1)) @ counts)
