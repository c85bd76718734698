"""Independent work, shared among the devices of a mesh.

The mesh is the one of `jax.set_mesh`, or else the one that the arrays already live on. Paths are
dealt out once, by `over_rows`. Anything else runs as the same program on every device, which splits
its heavy parts with a `Team`, so that no other code needs to know how arrays are laid out.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import AbstractMesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Bool, PyTree

from atlas_jax._common import checks
from atlas_jax._common.compiling import compiled


@dataclasses.dataclass(frozen=True)
class Team:
    """The devices that run one program, and all hold the same arrays. By default there is one."""

    axes: tuple[str, ...] = ()
    size: int = 1

    def map(self, function: Callable[[PyTree], PyTree], rows: PyTree) -> PyTree:
        """`function(rows)`, which treats each row along the leading axis by itself."""
        if self.size == 1:
            return function(rows)
        found = function(self._share(rows)[0])
        return jax.tree.map(lambda a: lax.all_gather(a, self.axes, tiled=True)[: _n(rows)], found)

    def sum(self, function: Callable[[PyTree, Bool[Array, " n"]], PyTree], rows: PyTree) -> PyTree:
        """`function(rows, used)`, which is a sum over the rows that are `used`."""
        if self.size == 1:
            return function(rows, jnp.ones(_n(rows), bool))
        return lax.psum(function(*self._share(rows)), self.axes)

    def _share(self, rows: PyTree) -> tuple[PyTree, Bool[Array, " n"]]:
        n = _n(rows)
        size = math.ceil(_n(rows) / self.size)
        index = lax.axis_index(self.axes) * size + jnp.arange(size, dtype=jnp.int32)
        return jax.tree.map(lambda a: a[jnp.minimum(index, n - 1)], rows), index < n


def team_jit(function: Callable) -> Callable:
    """`function(team, *arguments)` compiled, as a function of the arguments."""

    def on_mesh(*arguments: Any) -> PyTree:
        return together(function, arguments)

    on_mesh.__name__ = function.__name__
    return compiled(on_mesh)


def driver(function: Callable) -> Callable:
    """Like `team_jit` under a transformation or on a mesh. Otherwise Python runs `function`.

    It must leave all work on arrays to `compiled` functions.
    """
    whole = team_jit(function)

    def call(*arguments: Any) -> PyTree:
        if checks.is_transformed(arguments) or mesh_of(arguments) is not None:
            return whole(*arguments)
        return function(Team(), *arguments)

    return call


def over_rows(function: Callable[[PyTree, PyTree], PyTree], shared: PyTree, rows: PyTree) -> PyTree:
    """`function(shared, rows)`, row by row. If the rows divide evenly, so does the result."""
    mesh = mesh_of(rows, shared)
    if mesh is None:
        return function(shared, rows)
    if _n(rows) % mesh.size:
        return together(lambda team, a, b: team.map(lambda b: function(a, b), b), (shared, rows))
    spec = PartitionSpec(mesh.axis_names)
    return _mapped(function, function, (shared, rows), mesh, (PartitionSpec(), spec), spec)


def over_split_rows(
    function: Callable[[PyTree, PyTree], PyTree], shared: PyTree, rows: PyTree
) -> PyTree:
    """`function(shared, rows)` for rows of any batch shape, which stay where they are."""
    return over_rows(function, shared, rows) if _is_split(rows) else function(shared, rows)


def mesh_of(*trees: PyTree) -> AbstractMesh | None:
    """None without one, and inside a `shard_map`, where each device has work of its own."""
    meshes = [jax.sharding.get_abstract_mesh(), *(s.mesh for s in _shardings(trees))]
    mesh = next((mesh for mesh in meshes if not mesh.empty), None)
    return mesh if mesh is not None and not mesh.manual_axes else None


def n_devices(*trees: PyTree) -> int:
    mesh = mesh_of(*trees)
    return 1 if mesh is None else mesh.size


def _is_split(tree: PyTree) -> bool:
    """Whether some array is divided along an explicit mesh axis, where JAX will not index it."""
    return any(any(sharding.spec) for sharding in _shardings(tree))


def replicated(tree: PyTree) -> PyTree:
    """Whole on each device."""
    if not _is_split(tree):
        return tree
    return eqx.filter_jit(_placed)(tree, mesh_of(tree), PartitionSpec())


def readable(tree: PyTree) -> PyTree:
    """With the parts that other processes hold gathered, so that NumPy can read it.

    Every process must make this call.
    """

    def gathered(array: Any) -> Any:
        if not isinstance(array, jax.Array) or checks.is_traced(array) or checks.is_readable(array):
            return array
        whole = NamedSharding(array.sharding.mesh, PartitionSpec())  # type: ignore[attr-defined]
        return jax.device_put(array, whole)

    return jax.tree.map(gathered, tree)


def in_any_process(flags: Bool[np.ndarray, " n"], near: PyTree) -> Bool[np.ndarray, " n"]:
    """Whether each flag is set in any process of the mesh. Every process must make this call.

    Processes must all run the same programs, so none may skip one on what it alone knows.
    """
    if jax.process_count() == 1 or mesh_of(near) is None:
        return flags
    return np.asarray(_added_over_devices(flags.astype(np.int32), near)) > 0


@team_jit
def _added_over_devices(team: Team, counts: Array, _near: PyTree) -> Array:
    return lax.psum(counts, team.axes)


def together(function: Callable, arguments: tuple) -> PyTree:
    """`function(team, *arguments)`, within a program that is being traced."""
    alone = functools.partial(function, Team())
    mesh = mesh_of(arguments)
    if mesh is None:
        return alone(*arguments)
    shared = functools.partial(function, Team(mesh.axis_names, mesh.size))
    whole = PartitionSpec()
    return _mapped(shared, alone, arguments, mesh, (whole,) * len(arguments), whole)


def _mapped(
    function: Callable, alone: Callable, arguments: tuple, mesh: Any, specs: tuple, out: Any
) -> PyTree:
    arrays, rest = eqx.partition(arguments, eqx.is_array)
    mapped = jax.shard_map(
        lambda *arrays: function(*eqx.combine(arrays, rest)),
        mesh=mesh,
        in_specs=specs,
        out_specs=out,
        check_vma=False,
    )
    try:
        return mapped(*(_placed(a, mesh, spec) for a, spec in zip(arrays, specs, strict=True)))
    except (NotImplementedError, ValueError) as error:
        result = alone(*replicated(arguments))  # any other mistake is raised again here
        checks.warn(
            "Every device does all the work, since JAX cannot shard a function of yours. Make the "
            f"arrays that it closes over with NumPy, or pass them in params. ({error})"
        )
        return result


def _placed(tree: PyTree, mesh: Any, spec: PartitionSpec) -> PyTree:
    """Only explicit axes have to be told."""
    if not mesh.explicit_axes:
        return tree
    sharding = NamedSharding(mesh, PartitionSpec(mesh.explicit_axes) if len(spec) else spec)
    return jax.tree.map(lambda a: jax.reshard(a, sharding) if eqx.is_array(a) else a, tree)


def _shardings(tree: PyTree) -> list[Any]:
    return [jax.typeof(a).sharding for a in jax.tree.leaves(tree) if isinstance(a, jax.Array)]


def _n(rows: PyTree) -> int:
    return len(jax.tree.leaves(rows)[0])
