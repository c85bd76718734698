"""New dynamics on old charts, with a check that these still cover the stationary law."""

import dataclasses

from jaxtyping import PRNGKeyArray, PyTree

from atlas_jax._common import checks
from atlas_jax._common.progress import task
from atlas_jax.bursts.checkpoint import Folder
from atlas_jax.learning.refit import refitted
from atlas_jax.matrix.solution import MOST_OUTSIDE
from atlas_jax.model.atlas import Atlas
from atlas_jax.model.records import Origin
from atlas_jax.simulators import Simulator
from atlas_jax.statistics.estimate import has_law
from atlas_jax.statistics.occupancy import whereabouts


@task("refit")
def refit(
    atlas: Atlas,
    simulator: Simulator,
    params: PyTree,
    *,
    key: PRNGKeyArray,
    n_bursts: int | None = None,
    gradient: str | None = None,
    checkpoint: Folder = None,
    progress: bool | None = None,
) -> Atlas:
    """Keep the charts of `atlas`, and learn the dynamics again with the same method and effort.

    It works under `jit`, `vmap` and `grad`. Under these, a burst that is not finite makes the
    tables NaN, and so does a calibration that fails; otherwise these give a warning.

    It runs no walkers. The correction and the errors that those of `learn` gave are kept.

    The charts must still cover the stationary law. If over 1% of it leaves them there is a warning.
    Under a transformation, means, timescales and passage times then count as not converged.

    Args:
        atlas: The model whose charts are kept.
        simulator: As for `learn`.
        params: Any pytree, passed on to the simulator.
        key: A JAX random key.
        n_bursts: Bursts from each chart, if not as many as before.
        gradient: How the bursts are differentiated. `"likelihood"`, the default for an `SDE`, is
            right for rough and discontinuous drifts too. `"paths"`, the default for a JAX
            function, is for smooth simulators: it is checked, and if it fails there is a warning
            and the gradient is NaN. `"differences"` runs the bursts twice more for each number in
            `params`, with the same noise. It is what a `HostSimulator` or a jump process gets.
        checkpoint, progress: As for `learn`.
    """
    model = refitted(
        atlas,
        simulator,
        params,
        key=key,
        n_bursts=n_bursts,
        gradient=gradient,
        checkpoint=checkpoint,
        progress=progress,
    )
    if checks.is_traced(model.drift):
        return dataclasses.replace(model, origin=Origin.unknown(cover_unchecked=True))
    if has_law(model):
        _warn_if_law_has_left(atlas, model)
    return model


def _warn_if_law_has_left(old: Atlas, new: Atlas) -> None:
    """A net that the user cut short on purpose had much outside it before."""
    share = whereabouts(new).outside
    if share > MOST_OUTSIDE and share > 2 * whereabouts(old).outside:
        checks.warn(
            f"With these params the stationary law leaves the net: paths spend {share:.1%} of "
            "their time held at its edge. Means, timescales and their gradients no longer describe "
            "the simulator. Learn or extend an atlas with points that cover where the law has gone."
        )
