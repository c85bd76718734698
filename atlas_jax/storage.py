"""One file for one atlas. `docs/file-format.md` describes it."""

import dataclasses
import json
import math
import os
import zipfile
import zlib
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import jax
import jax.numpy as jnp
import numpy as np

from atlas_jax import legacy, metrics
from atlas_jax._common import checks, tree_files
from atlas_jax._common.files import replacing
from atlas_jax._common.memory import check_fits
from atlas_jax._common.polynomials import n_monomials
from atlas_jax._common.progress import task
from atlas_jax.bursts.source import Pool
from atlas_jax.geometry.charts import Charts
from atlas_jax.geometry.decoders import NearestDecoder, QuadraticDecoder
from atlas_jax.geometry.frames import Frames
from atlas_jax.geometry.lattices import Lattice
from atlas_jax.geometry.limits import Limits
from atlas_jax.geometry.overlaps import Overlaps
from atlas_jax.metrics.functions import as_metric
from atlas_jax.metrics.kinds import describe, for_flat_states
from atlas_jax.metrics.learned import Fit
from atlas_jax.model.agreement import N_BATCHES, N_MODES, Correction, Errors, Sample
from atlas_jax.model.atlas import Atlas, as_atlas, remarks_of
from atlas_jax.model.embedding import Embedding
from atlas_jax.model.family import Family, columns_of
from atlas_jax.model.records import (
    METHODS,
    Gauge,
    Moments,
    Origin,
    Recipe,
    Remarks,
    Text,
    step_for,
)

FORMAT = "atlas_jax"
VERSION = 4

#: Each array's axes and kind. A name stands for one length wherever it appears.
_LAYOUT = {
    "drift": ("charts dim", "f"),
    "diffusion": ("charts dim dim", "f"),
    "burst_start": ("charts dim", "f"),
    "burst_change": ("charts moments", "f"),
    "burst_error": ("charts moments moments", "f"),
    "burst_spread": ("charts dim dim", "f"),
    "burst_count": ("charts", "f"),
    "neighbours": ("charts slots", "i"),
    "centres": ("charts slots dim", "f"),
    "switch_matrix": ("charts slots dim dim", "f"),
    "switch_offset": ("charts slots dim", "f"),
    "damping": ("charts dim dim", "f"),
    "landmarks": ("charts landmarks ...", "biuf"),
    "anchors": ("charts anchors", "i"),
    "weights": ("charts dim measured", "f"),
    "coefficients": ("charts monomials ...", "f"),
    "lower": ("...", "f"),
    "candidates": ("charts candidates", "i"),
    "positions": ("charts dim candidates", "f"),
    "overlapping": ("charts overlaps", "i"),
    "overlap_maps": ("charts overlaps terms dim", "f"),
    "overlap_noise": ("charts overlaps dim dim", "f"),
    "burst_blocks": ("charts blocks moments", "f"),
    "walls": ("charts walls plane", "f"),
    "rulers": ("charts axes measured", "f"),
    "axes": ("axes measured", "f"),
    "floor": ("axes axes", "f"),
    "bounds": ("two ...", "f"),
    "sides": ("two features", "f"),
    "absorbs": ("two features", "b"),
    "lattice": ("features", "f"),
    "pooled": ("pooled ...", "biuf"),
    "pool_block": ("pooled", "i"),
    "pool_first": ("charts", "i"),
    "pool_size": ("charts", "i"),
    "box": ("two numbers", "f"),
    "powers": ("products numbers", "i"),
    "polynomials": ("products charts columns", "f"),
    "pull": ("charts dim dim", "f"),
    "tilt": ("charts", "f"),
    "pace": ("", "f"),
    "weight_errors": ("charts changes", "f"),
    "mode_errors": ("two slow", "f"),
    "time_error": ("", "f"),
    "sample_states": ("sampled ...", "biuf"),
    "sample_x": ("sampled dim", "f"),
    "sample_charts": ("sampled", "i"),
    "sample_chances": ("sampled", "f"),
    "params_digest": ("four", "u"),
    "cover_unchecked": ("", "b"),
    "metric_weights": ("coordinates inputs", "f"),
    "metric_mean": ("inputs", "f"),
    "metric_spread": ("inputs", "f"),
    "metric_memory": ("modes", "f"),
    "metric_lag": ("", "f"),
}

_OPTIONAL = ("damping", "walls", "rulers", "burst_blocks", "pull")
_MAY_BE_INFINITE = ("bounds", "sides", "weight_errors", "mode_errors", "time_error")


@task("save")
def save(path: str | os.PathLike[str], atlas: Atlas | Family) -> None:
    """Write an atlas or a family to exactly `path`. A file is replaced whole or not at all."""
    family, atlas = (atlas, atlas.atlas) if isinstance(atlas, Family) else (None, atlas)
    as_atlas(atlas, " Call save(path, atlas).")
    path = Path(os.path.realpath(path))
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder {path.parent} does not exist.")
    frames = atlas.embedding.frames
    header = {
        "format": FORMAT,
        "version": VERSION,
        "delta": atlas.delta,
        "thickness": frames.thickness,
        "t0": atlas.t0,
        "dt": atlas.dt,
        "recipe": dataclasses.asdict(atlas.recipe) | remarks_of(atlas)._asdict(),
        "metric": describe(frames.metric),
        "smooth": atlas.is_smooth,
    }
    if atlas.embedding.form:
        header["state"] = tree_files.described(atlas.embedding.form)
    if family:
        header["family"] = {name: getattr(family, name) for name in ("names", "n_runs", "measured")}
    parts = (
        family,
        atlas,
        atlas.moments,
        atlas.charts,
        frames,
        atlas.embedding,
        atlas.embedding.decoder,
        atlas.embedding.overlaps,
        atlas.embedding.limits,
        atlas.gauge,
        atlas.pool,
        atlas.origin,
        atlas.correction,
        atlas.errors,
        atlas.sample,
    )
    arrays = {
        name: np.asarray(a)
        for part in parts
        if part
        for name, a in vars(part).items()
        if name in _LAYOUT and a is not None
    }
    if isinstance(frames.metric, metrics.Learned):
        arrays |= {f"metric_{name}": np.asarray(a) for name, a in vars(frames.metric.fit).items()}
    try:
        _check_settings(header)
        _check_arrays(arrays)
    except (ValueError, TypeError) as error:
        cause = str(error).rstrip(".")
        raise ValueError(f"Cannot save to {path}, as it would not load: {cause}.") from None
    with replacing(path) as file:
        with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            archive.writestr("header.json", json.dumps(header, indent=1))
            for name, array in arrays.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.lib.format.write_array(member, array, (1, 0), allow_pickle=False)
        file.flush()
        os.fsync(file.fileno())


@task("load")
def load(path: str | os.PathLike[str], *, metric: Any = None, state: Any = None) -> Atlas | Family:
    """Read the atlas or the family that `save` wrote.

    Args:
        path: The file.
        metric: A file holds no code, so a metric with a function of yours must be given again
            here if you want to `encode` or `refit`. Everything else works without it.
        state: Likewise any one state, if that is a pytree with nodes other than dicts, lists and
            tuples. Only reduced paths work without it.
    """
    given = None if metric is None else as_metric(metric)
    with open(path, "rb") as file:
        try:
            header, arrays = _read(file)
            _check_settings(header)
            _check_arrays(arrays)
            legacy.migrate(header, arrays)
            atlas = _assemble(header, arrays, given, state)
            family = _family(header["family"], arrays, atlas) if "family" in header else None
        except KeyError as error:
            raise ValueError(f"Cannot load {path}: it is damaged, as {error} is missing.") from None
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as error:
            raise ValueError(f"Cannot load {path}: it is cut short or damaged ({error}).") from None
        except (ValueError, TypeError, IndexError, OverflowError, TokenError) as error:
            raise ValueError(f"Cannot load {path}: {str(error).rstrip('.')}.") from None
    if atlas.drift.dtype != arrays["drift"].dtype:
        checks.warn(f"{path} holds float64, which was rounded to float32: jax_enable_x64 is off.")
    return family or atlas


def _read(file: IO[bytes]) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    magic = file.read(2)
    if not magic:
        raise ValueError("the file is empty")
    foreign = ValueError("it is not an atlas_jax file")
    if not b"PK".startswith(magic):
        raise foreign
    with zipfile.ZipFile(file) as archive:
        if "header.json" not in archive.namelist():
            raise foreign
        size = sum(member.file_size for member in archive.infolist())
        check_fits("the arrays that it declares", size, "It is damaged, or needs a larger machine.")
        header = json.loads(archive.read("header.json"))
        if not isinstance(header, dict) or header.get("format") != FORMAT:
            raise foreign
        if header["version"] > VERSION:
            raise ValueError(
                f"it has the newer format version {header['version']}, and this release reads "
                f"up to version {VERSION}. Upgrade atlas_jax"
            )
        names = [name for name in _LAYOUT if f"{name}.npy" in archive.namelist()]
        return header, {name: _read_array(archive, name) for name in names}


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    """The declared shape, which could be absurd, is compared with the size before any reading."""
    with archive.open(f"{name}.npy") as member:
        np.lib.format.read_magic(member)
        shape, fortran, dtype = np.lib.format.read_array_header_1_0(member)
        size = archive.getinfo(f"{name}.npy").file_size - member.tell()
        if dtype.hasobject or math.prod(shape) * dtype.itemsize != size:
            raise ValueError(
                f"it is damaged: {name} declares {dtype}{list(shape)} but holds {size} bytes"
            )
        data = member.read()
    array = np.frombuffer(data, dtype).reshape(shape, order="F" if fortran else "C")
    return array.astype(dtype.newbyteorder("="), copy=False)


def _check_settings(header: dict[str, Any]) -> None:
    checks.positive("delta", header["delta"])
    checks.positive("thickness", header["thickness"], or_zero=True)
    step_for(checks.positive("dt", header["dt"]), checks.positive("t0", header["t0"]))
    recipe = header["recipe"]
    checks.one_of("method", recipe["method"], METHODS)
    checks.count("n_bursts", recipe["n_bursts"])
    checks.positive("relax", recipe["relax"], or_zero=True)
    checks.positive("own_step", recipe.get("own_step", 0), or_zero=True)
    np.dtype(recipe["state_dtype"])


def _check_arrays(arrays: dict[str, np.ndarray]) -> None:
    """The step does not check its indices, so they are checked here."""
    sizes: dict[str, Any] = {"monomials": n_monomials(arrays["drift"].shape[-1])}
    sizes |= {"moments": sizes["monomials"] - 1, "plane": arrays["drift"].shape[-1] + 2}
    sizes |= {"two": 2, "four": 4, "changes": 1 + N_BATCHES, "slow": N_MODES}
    for name, array in arrays.items():
        layout, kinds = _LAYOUT[name]
        axes = layout.split()
        n = len(axes) - 1
        lengths = (*array.shape[:n], array.shape[n:]) if layout.endswith("...") else array.shape
        if len(lengths) != len(axes) or any(
            sizes.setdefault(a, n) != n for a, n in zip(axes, lengths, strict=True)
        ):
            raise ValueError(f"{name} has shape {array.shape}, which does not fit ({layout})")
        is_sound = (lambda a: ~np.isnan(a)) if name in _MAY_BE_INFINITE else np.isfinite
        if array.dtype.kind not in kinds or not is_sound(array).all():
            raise ValueError(f"{name} has the wrong dtype or values that are not finite")
    stored = sizes["charts"] * sizes["landmarks"]
    for name, limit in {
        "neighbours": sizes["charts"],
        "overlapping": sizes["charts"],
        "sample_charts": sizes["charts"],
        "anchors": stored,
        "candidates": stored,
        "pool_first": sizes.get("pooled", 0),
    }.items():
        if name in arrays and ((arrays[name] < 0) | (arrays[name] >= limit)).any():
            raise ValueError(f"{name} has an index out of range")
    if "pooled" in arrays:
        room = sizes["pooled"] - arrays["pool_first"]
        if ((arrays["pool_size"] < 1) | (arrays["pool_size"] > room)).any():
            raise ValueError("pool_size has an index out of range")
    neighbours = arrays["neighbours"]
    own = np.arange(sizes["charts"])[:, None]
    edges = own * len(own) + neighbours
    back = neighbours.astype(int) * len(own) + own
    if (neighbours[:, :1] != own).any() or not np.isin(back, edges).all():
        raise ValueError(
            "neighbours is damaged: a chart must list itself first, and be listed back"
        )


def _assemble(
    header: dict[str, Any], arrays: dict[str, np.ndarray], given: metrics.Metric | None, state: Any
) -> Atlas:
    def fields(cls: type) -> dict[str, Any]:
        return {
            f.name: jnp.asarray(arrays[f.name])
            for f in dataclasses.fields(cls)
            if f.name in _LAYOUT and (f.name in arrays or f.name not in _OPTIONAL)
        }

    def part(cls: type) -> Any:
        """One that a model may lack."""
        is_there = any(f.name in arrays for f in dataclasses.fields(cls))
        return cls(**fields(cls)) if is_there else None

    form = tree_files.restored(header.get("state"), state, arrays["landmarks"][0, 0].size)
    metric = _metric(header["metric"], arrays, given and for_flat_states(given, form))
    delta, thickness, t0, dt = (float(header[name]) for name in ("delta", "thickness", "t0", "dt"))
    recipe = header["recipe"]
    frames = Frames(metric=metric, delta=delta, thickness=thickness, **fields(Frames))
    choices = recipe.get("choices", ())
    remarks = Remarks.of(recipe["reasons"], choices, recipe["notes"], recipe.get("n_lost", 0))
    decoder = QuadraticDecoder if "coefficients" in arrays else NearestDecoder
    calibrated = recipe["method"] == "calibrated"
    overlaps = Overlaps(**fields(Overlaps)) if calibrated else None
    embedding = Embedding(
        frames,
        decoder(**fields(decoder)),
        overlaps,
        part(Limits),
        counts=Lattice.of(frames.landmarks, arrays["drift"].shape[1]),
        form=form,
        **fields(Embedding),
    )
    return Atlas(
        charts=Charts(**fields(Charts)),
        embedding=embedding,
        gauge=part(Gauge),
        pool=part(Pool),
        correction=part(Correction),
        errors=part(Errors),
        sample=part(Sample),
        origin=Origin(**fields(Origin)),
        moments=Moments(**fields(Moments)),
        is_smooth=bool(header["smooth"]),
        t0=t0,
        dt=dt,
        recipe=Recipe(**{name: a for name, a in recipe.items() if name not in Remarks._fields}),
        text=Text.of(remarks),
        **fields(Atlas),
    )


def _family(header: dict[str, Any], arrays: dict[str, np.ndarray], atlas: Atlas) -> Family:
    box, powers, polynomials = (arrays[name] for name in ("box", "powers", "polynomials"))
    names = tuple(map(str, header["names"]))
    is_free = box[0] < box[1]
    is_sound = len(names) == len(is_free) and powers.min() >= 0 and powers.max() < len(powers)
    if not (is_sound and polynomials.shape[1:] == columns_of(atlas).shape):
        raise ValueError("its family does not fit its atlas")
    return Family(
        atlas,
        jnp.asarray(box),
        jnp.asarray(powers),
        jnp.asarray(polynomials),
        names,
        tuple(is_free.tolist()),
        int(powers.max()),
        int(header["n_runs"]),
        tuple((str(name), float(value)) for name, value in header["measured"]),
    )


def _metric(
    description: dict[str, Any], arrays: dict[str, np.ndarray], given: metrics.Metric | None
) -> metrics.Metric:
    if description["kind"] == "Learned":
        return _learned(description["has_features"], arrays, given)
    metric = _restore(description)
    if given is None:
        return metric
    if isinstance(metric, metrics.Features) and isinstance(given, metrics.Custom):
        raise ValueError(
            "it was learned with aj.metrics.Features(function, ...), so pass that as metric"
        )
    if describe(given) != description:
        raise ValueError(
            f"it was learned with the metric {description}, but metric is {describe(given)}"
        )
    return given


def _learned(
    has_features: bool, arrays: dict[str, np.ndarray], given: metrics.Metric | None
) -> metrics.Learned:
    """The coordinates are always the file's. Only the function comes from a `given` metric."""
    if given is None:
        given = metrics.Learned(_missing if has_features else None)
    if not isinstance(given, metrics.Learned) or has_features != (given.function is not None):
        expected = "aj.metrics.Learned(features)" if has_features else "aj.metrics.Learned()"
        raise ValueError(f"it was learned with {expected}, so pass that as metric")
    names = (field.name for field in dataclasses.fields(Fit))
    return given.with_fit(Fit(*(jnp.asarray(arrays[f"metric_{name}"]) for name in names)))


def _restore(description: dict[str, Any]) -> metrics.Metric:
    match description["kind"]:
        case "Euclidean":
            return metrics.Euclidean(description["scale"])
        case "Hamming":
            return metrics.Hamming(description["scale"])
        case "RMSD":
            return metrics.RMSD(description["scale"])
        case "Periodic":
            return metrics.Periodic(description["period"], description["scale"])
        case "Features":
            return metrics.Features(_missing, _restore(description["metric"]))
        case "Custom":
            return metrics.Custom(_missing)
    raise ValueError(f"it names the unknown metric {description['kind']!r}")


def _missing(*states: jax.Array) -> jax.Array:
    raise ValueError(
        "This atlas was learned with a metric function of yours, which a file cannot hold. "
        "Pass it again: aj.load(path, metric=...)."
    )
