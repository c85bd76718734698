"""All that exists only for the files and the checkpoint folders of older releases.

| Release | Saved atlas | Checkpoint folder |
|---|---|---|
| 0.1 | Version 1 | Form 1 |
| 0.2 | Version 2 | Form 2 |
| 0.3 | Version 3 | Form 3 |

This module records history. When a rule or a name changes elsewhere, its copy here stays.
"""

import hashlib
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from atlas_jax.bursts.digests import leaf_bytes

# Saved atlases

_LOST_BURSTS = " bursts were not finite, and are left out."


def migrate(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Bring the contents of a file of version 1 or 2 up to version 3, in place."""
    if header["version"] >= 3:
        return
    if "pooled" in arrays:
        arrays.setdefault("pool_block", np.full(len(arrays["pooled"]), -1, np.int32))
    arrays["params_digest"] = np.zeros(4, np.uint32)
    arrays["cover_unchecked"] = np.array(False)

    recipe = header["recipe"]
    recipe["from_centroids"] = _started_from_centroids(header, arrays)

    # This flag stayed set after a refit, and it was the blocks that told of stored data.
    is_from_data = "burst_blocks" in arrays and "pooled" not in arrays
    recipe["denoised"] = is_from_data and recipe.get("denoised", False)

    # Lost bursts were a sentence among the notes.
    notes = [str(note) for note in recipe["notes"]]
    losses = [note for note in notes if note.endswith(_LOST_BURSTS)]
    recipe["n_lost"] = sum(int(note.removesuffix(_LOST_BURSTS)) for note in losses)
    recipe["notes"] = [note for note in notes if note not in losses]


def _started_from_centroids(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> bool:
    """Release 0.2 decided this anew in every `refit`."""
    recipe = header["recipe"]
    centres = arrays["landmarks"][:, 0]
    dim = arrays["drift"].shape[1]
    is_whole_state = dim == math.prod(centres.shape[1:])
    is_discrete = (centres == centres.round()).all(0).any() or np.any(arrays.get("lattice", 0))
    return bool(
        recipe["method"] != "paper"
        and dim in (2, 3)
        and is_whole_state
        and header["metric"]["kind"] in ("Euclidean", "Periodic")
        and np.dtype(recipe["state_dtype"]).kind == "f"
        and not (is_discrete or header["thickness"] or "pooled" in arrays)
    )


# Checkpoint folders

#: The features that would run other bursts than a folder of form 1 holds, and what is said of each.
FIRST_FORM_LACKS = ("finds_walls", "drops_strays", "pooled", "from_centroids")
FIRST_FORM_REASON = (
    "the checkpoint was begun by release 0.1, whose bursts it keeps. A new folder lifts this"
)


def is_first_form(form: int) -> bool:
    return form == 1


def is_released_form(form: int) -> bool:
    """These forms name results as below, cut them by the devices, and never shrink a pilot."""
    return form < 3


def has_no_walkers(form: int) -> bool:
    """A run that was begun in these forms ends with the charts' own bursts, as it would have."""
    return form < 4


def path_digest(*trees: Any) -> str:
    """Of the leaves of pytrees and the paths to them, in which the names of fields appear."""
    total = hashlib.blake2b(digest_size=16)
    for path, leaf in jax.tree.leaves_with_path(trees):
        name = jax.tree_util.keystr(path)
        if not name.endswith(_LATER_FIELDS):
            total.update(name.encode())
            for part in leaf_bytes(leaf):
                total.update(part)
    return total.hexdigest()


#: An atlas among the settings of a folder did not yet have these.
_LATER_FIELDS = (".origin.params_digest", ".origin.cover_unchecked", ".embedding.pull")


class _Source(NamedTuple):
    simulator: Any
    params: Any
    starts: Any
    key: Any
    pool: Any


class _Pool(NamedTuple):
    pooled: Any
    pool_block: Any
    pool_first: Any
    pool_size: Any


class _Frames(NamedTuple):
    metric: Any
    landmarks: Any
    anchors: Any
    weights: Any
    rulers: Any


class _Partial(NamedTuple):
    func: Any
    args: tuple


def shared_name(source: tuple, params: Any, times: tuple, summary: tuple | None, cut: tuple) -> str:
    """What the results of one run of a JAX simulator share. See `jax_runs._names`.

    The classes above have the fields that the package's own classes had then.
    """
    simulator, starts, key, pool = source
    old_source = _Source(simulator, params, starts, key, _Pool(*pool) if pool else None)
    if summary is None:
        return path_digest((old_source,), *times)
    some_function = len  # only the path to a function counted
    arguments = tuple(_Frames(*part) if type(part) is tuple else part for part in summary)
    old_summary = _Partial(some_function, arguments) if arguments else some_function
    return path_digest((old_source, old_summary, *cut), *times)


def with_missing_counts(leaves: list[np.ndarray], expected: list[Any]) -> list[np.ndarray]:
    """Stored sums lack their last array, the number of outliers."""
    zeros = [np.zeros(len(leaves[0]), shape.dtype) for shape in expected[len(leaves) :]]
    return leaves + zeros
