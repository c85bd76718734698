"""The one burst runner: any simulator, in chunks, reduced to sums for each start."""

import dataclasses
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int, PyTree, Shaped

from atlas_jax.bursts import host_runs, jax_runs
from atlas_jax.bursts.lost import mended
from atlas_jax.bursts.outliers import report_outliers
from atlas_jax.bursts.source import Source, Summary, SummaryName


def run_once(
    source: Source,
    starts: Shaped[np.ndarray, "n *shape"],
    label: str,
    progress: bool | None,
    owners: Int[np.ndarray, " owners"] | None = None,
) -> Shaped[np.ndarray, "n *shape"]:
    """The end of one burst from each of `starts`, in place of the source's own, without relaxing.

    `owners` numbers equal runs of the starts. There may then be more or fewer runs from call to
    call without compiling anything.
    """
    starts = starts.astype(jax.dtypes.canonicalize_dtype(starts.dtype), copy=False)
    source = dataclasses.replace(source, starts=jnp.asarray(starts[:1]), relax=0.0)
    ends = _runs(source).once(source, starts, owners, label, progress)
    return _screened(source, starts, np.concatenate(list(ends))[: len(starts)])


def run_on_host(
    source: Source, starts: Shaped[np.ndarray, "n *shape"], label: str, address: tuple[int, ...]
) -> Shaped[np.ndarray, "n *shape"]:
    """`run_once` of a `HostSimulator`, in the dtype of `starts`. The `address` sets the noise."""
    return np.concatenate(list(host_runs.once(source, starts, None, label, False, address)))


def run_groups(
    source: Source,
    starts: Shaped[np.ndarray, "groups*n *shape"],
    n: int,
    label: str,
    progress: bool | None,
    owners: Int[np.ndarray, " groups"] | None = None,
) -> Shaped[np.ndarray, "groups n *shape"]:
    """`run_once` for starts that come in groups of `n`, within which lost bursts are `mended`."""
    ends = run_once(source, starts, label, progress, owners)
    return mended(ends.reshape(-1, n, *ends.shape[1:]), source.noun)


def end_points(source: Source, n: int, progress: bool | None) -> Shaped[np.ndarray, "starts n ..."]:
    """The ends of a few bursts from each start."""
    blocks = _runs(source).ends(source, n, progress)
    ends = np.concatenate(list(blocks))[: len(source.numbers)]
    starts = np.repeat(np.asarray(source.starts)[source.numbers], n, axis=0)
    return _screened(source, starts, ends.reshape(starts.shape)).reshape(ends.shape)


def sweep(
    source: Source, summary: Summary, name: SummaryName, n: int, cost: int, progress: bool | None
) -> PyTree:
    """Sum `summary` over `n` bursts from each start. It needs `cost` numbers for each burst."""
    blocks = _runs(source).sums(source, summary, n, cost, name, progress)
    return jax.tree.map(lambda *a: np.concatenate(a)[: len(source.numbers)], *blocks)


def traced_sweep(source: Source, summary: Summary, n: int, cost: int) -> PyTree:
    """`sweep` as one JAX computation, for jit, grad and vmap."""
    return _runs(source).traced_sums(source, summary, n, cost)


def _screened(source: Source, starts: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """`ends`, with any outliers reported and turned into lost bursts."""
    if source.outliers is None:
        return ends
    is_outlier = source.outliers(starts, ends)
    if not is_outlier.any():
        return ends
    report_outliers(is_outlier, 1, starts)
    ends = ends.astype(np.result_type(ends, np.float32))
    ends[is_outlier] = np.nan
    return ends


def _runs(source: Source) -> ModuleType:
    return host_runs if source.on_host else jax_runs
