"""The form of a state in a file's header. Only dicts, lists and tuples can be written out."""

from typing import Any

import jax
import numpy as np

from atlas_jax._common import checks
from atlas_jax._common.trees import KEY, Form, Leaf


def described(form: Form) -> dict[str, Any]:
    """Its `tree` is None if it has other nodes."""
    try:
        tree = None if form.structure is None else _described(form.structure)
    except TypeError:
        tree = None
    return {"tree": tree, "leaves": [[list(leaf.shape), leaf.dtype] for leaf in form.leaves]}


def restored(description: dict[str, Any] | None, state: Any, n_entries: int) -> Form | None:
    """`state` is the user's example, or None."""
    if description is None:
        if state is not None:
            raise ValueError("its states are arrays, so leave out state")
        return None
    leaves = tuple(
        Leaf(
            tuple(checks.count("shape", n, 0) for n in shape),
            dtype if dtype == KEY else np.dtype(dtype).name,
        )
        for shape, dtype in description["leaves"]
    )
    structure = description["tree"] and jax.tree.structure(_example(description["tree"]))
    if state is not None:
        given = Form.of_state(state)
        shapes = [leaf.shape for leaf in leaves]
        if [leaf.shape for leaf in given.leaves] != shapes:
            raise ValueError(f"state must be one state, whose leaves have the shapes {shapes}")
        structure = given.structure
    form = Form(structure, leaves)
    if form.size != n_entries or (structure and structure.num_leaves != len(leaves)):
        raise ValueError("it is damaged, as the form of a state does not fit its arrays")
    return form


def _described(structure: Any) -> Any:
    if structure.node_data() is None:
        return "leaf"
    kind, keys = structure.node_data()
    children = [_described(child) for child in structure.children()]
    if kind is dict and all(type(key) in (str, int) for key in keys):
        return {"dict": [list(pair) for pair in zip(keys, children, strict=True)]}
    if kind in (list, tuple, type(None)):
        return {kind.__name__: children}
    raise TypeError(kind)


def _example(tree: Any) -> Any:
    match tree:
        case "leaf":
            return 0
        case {"dict": pairs}:
            return {key: _example(child) for key, child in pairs}
        case {"list": children}:
            return [_example(child) for child in children]
        case {"tuple": children}:
            return tuple(_example(child) for child in children)
        case {"NoneType": _}:
            return None
    raise ValueError("it is damaged, as the form of a state has an unknown node")
