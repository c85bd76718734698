"""A fit between two steps, and its checkpoint."""

from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from atlas_jax.bursts.checkpoint import Store
from atlas_jax.bursts.folders import open_folder
from atlas_jax.model.atlas import Atlas, with_recipe
from atlas_jax.storage import load, save

#: The name of an empty entry. Change it whenever a statistic gives other numbers for the same key.
_STATISTICS = "statistics of 0.4"


class Fit(NamedTuple):
    """All that the next step depends on.

    Attributes:
        atlas: The charts, with the tables from where these were made.
        n_nets: How often they have been renewed.
        tolerated: The share of the law beyond their edge at which they are renewed again.
        free, state: The optimiser's.
        history: `free` before each step, along a leading axis.
    """

    atlas: Atlas
    n_nets: int
    tolerated: float
    free: PyTree
    state: PyTree
    losses: Float[np.ndarray, " steps"]
    history: PyTree


class Saved:
    """A folder for the fit that began with these `settings`. It holds each net as an atlas."""

    def __init__(self, folder: Any, settings: dict[str, Any]) -> None:
        self.path = Path(folder)
        self.store = Store(open_folder(self.path, settings))

    def resumed(self, first: Fit) -> Fit:
        """The latest, or else the `first`."""
        arrays = self.store.get("fit")
        if arrays is None:
            return first
        structure = jax.tree.structure(first[1:])
        n_nets, tolerated, free, state, losses, history = jax.tree.unflatten(structure, arrays)
        free, state = jax.tree.map(_restored, (first.free, first.state), (free, state))
        atlas = first.atlas
        if n_nets:
            metric = atlas.embedding.frames.metric
            example = atlas.embedding.form and atlas.embedding.form.tree(atlas.flat_net[0])
            loaded = load(self._file_of_net(n_nets), metric=metric, state=example)
            assert isinstance(loaded, Atlas)
            atlas = with_recipe(loaded, own_step=atlas.recipe.own_step)  # which old files lack
        return Fit(atlas, int(n_nets), float(tolerated), free, state, losses, history)

    def keep(self, fit: Fit) -> None:
        if fit.n_nets and not self._file_of_net(fit.n_nets).exists():
            save(self._file_of_net(fit.n_nets), fit.atlas)
        self.store.put("fit", [_plain(leaf) for leaf in jax.tree.leaves(fit[1:])])
        self.store.put(_STATISTICS, [])

    def is_by_this_release(self) -> bool:
        """Whether the statistics would give the numbers that they gave at the last step."""
        return self.store.get(_STATISTICS) is not None

    def _file_of_net(self, number: int) -> Path:
        return self.path / f"net-{int(number)}.atlas"


def _is_key(leaf: Any) -> bool:
    return jnp.issubdtype(jnp.result_type(leaf), jax.dtypes.prng_key)


def _plain(leaf: Any) -> np.ndarray:
    """An optimiser that adds noise has a key in its state."""
    return np.asarray(jax.random.key_data(leaf) if _is_key(leaf) else leaf)


def _restored(like: Any, array: np.ndarray) -> Array:
    if _is_key(like):
        return jax.random.wrap_key_data(jnp.asarray(array), impl=jax.random.key_impl(like))
    return jnp.asarray(array)
