import dataclasses
import io
import json
import os
import pickle
import zipfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import atlas_jax as aj

KEY = jax.random.key(0)


def learned(metric):
    return aj.systems.double_well().learn(key=KEY, metric=metric, n_bursts=50)


def assert_same_arrays(a, b):
    for left, right in zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True):
        np.testing.assert_array_equal(left, right, strict=True)


@pytest.mark.parametrize("metric", [aj.metrics.Euclidean(1.1), aj.metrics.Periodic(4.0)])
def test_round_trip(tmp_path, metric):
    atlas = learned(metric)
    aj.save(str(tmp_path / "model"), atlas)
    assert os.listdir(tmp_path) == ["model"]
    loaded = aj.load(tmp_path / "model")
    assert jax.tree.structure(loaded) == jax.tree.structure(atlas)
    assert_same_arrays(loaded, atlas)


@pytest.mark.parametrize(
    "metric", [lambda a, b: jnp.abs(a - b).sum(), aj.metrics.Features(jnp.negative)]
)
def test_a_users_function_is_needed_only_to_encode(tmp_path, metric):
    atlas, y, path = learned(metric), np.array([[0.1], [0.9]]), tmp_path / "model"
    aj.save(path, atlas)
    bare = aj.load(path)
    ends = [
        a.decode(aj.simulate(a, atlas.encode(y), key=KEY, duration=1.0).final)
        for a in (atlas, bare)
    ]
    assert_same_arrays(*ends)
    with pytest.raises(ValueError, match=r"aj.load\(path, metric="):
        bare.encode(y)
    assert_same_arrays(aj.load(path, metric=metric).encode(y), atlas.encode(y))
    with pytest.raises(ValueError, match="was learned with"):
        aj.load(path, metric=aj.metrics.Hamming())


def rewritten(data, name, change):
    result = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(result, "w") as new:
        for member in old.namelist():
            content = change(old.read(member)) if member == name else old.read(member)
            if content is not None:
                new.writestr(member, content)
    return result.getvalue()


def written(write, *arrays):
    result = io.BytesIO()
    write(result, *arrays)
    return result.getvalue()


def with_array(name, change):
    return lambda data: rewritten(
        data, f"{name}.npy", lambda old: written(np.save, change(np.load(io.BytesIO(old))))
    )


def absurd(old):
    header = {"descr": "<f4", "fortran_order": False, "shape": (10**12, 1)}
    return written(np.lib.format.write_array_header_1_0, header)


def newer(old):
    return json.dumps(json.loads(old) | {"version": 99})


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda data: b"", "empty"),
        (lambda data: data[: len(data) // 2], "cut short"),
        (lambda data: data[:-1], "cut short"),
        (lambda data: data[:400] + bytes(20) + data[420:], "damaged"),
        (lambda data: pickle.dumps([1]), "not an atlas_jax file"),
        (lambda data: written(np.savez, np.ones(3)), "not an atlas_jax file"),
        (lambda data: rewritten(data, "header.json", newer), "newer format version 99"),
        (lambda data: rewritten(data, "weights.npy", lambda old: None), "'weights' is missing"),
        (lambda data: rewritten(data, "drift.npy", absurd), "declares"),
        (with_array("neighbours", lambda a: a + 1), "index out of range"),
        (with_array("neighbours", lambda a: np.c_[a[:, :1], 0 * a[:, 1:]]), "listed back"),
        (with_array("diffusion", lambda a: a[1:]), "does not fit"),
        (with_array("drift", lambda a: a * np.nan), "not finite"),
    ],
)
def test_a_bad_file_is_named_with_its_cause(tmp_path, well, damage, cause):
    path = tmp_path / "model"
    aj.save(path, well)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError) as caught:
        aj.load(path)
    assert cause in str(caught.value).split(str(path))[1]


@pytest.mark.parametrize(
    ("name", "metric"), [("plane", None), ("distances", lambda a, b: jnp.abs(a - b).sum())]
)
def test_a_file_of_version_1_opens_whole(name, metric, tmp_path):
    """These files stay for good. Between them they hold every array of that version."""
    path = Path(__file__).parent / f"data/version_1_{name}.atlas"
    atlas = aj.load(path, metric=metric)
    aj.save(tmp_path / "again", atlas)
    with np.load(path) as old, np.load(tmp_path / "again") as new:
        assert json.loads(old["header.json"])["version"] == 1
        for member in set(old.files) - {"header.json"}:
            np.testing.assert_array_equal(new[member], old[member], strict=True)
        before, after = (json.loads(file["header.json"]) for file in (old, new))
        assert before.pop("recipe").items() <= after["recipe"].items()
        assert (before | {"version": 4}).items() <= after.items()
    # Both were learned from dy = -rate y dt + dW, with a rate of 4 in the first entry.
    paths = aj.simulate(atlas, atlas.encode(atlas.net[np.zeros(4000, int)]), key=KEY, duration=2.0)
    assert atlas.decode(paths.final)[:, 0].var() == pytest.approx(1 / 8, rel=0.15)


def test_a_file_of_version_2_opens_whole(tmp_path):
    """It holds every array that version 1 lacks, for dx = (2 - x) dt + sqrt(2 x) dW."""
    path = Path(__file__).parent / "data/version_2_sized.atlas"
    atlas = aj.load(path, metric=aj.metrics.Features(lambda y: y[0]))
    aj.save(tmp_path / "again", atlas)
    with np.load(path) as old, np.load(tmp_path / "again") as new:
        assert {"rulers", "axes", "walls", "sides", "pooled"} <= set(old.files)
        for member in set(old.files) - {"header.json"}:
            np.testing.assert_array_equal(new[member], old[member], strict=True)
    paths = aj.simulate(atlas, atlas.encode(np.ones((4000, 2))), key=KEY, duration=6.0)
    assert atlas.decode(paths.final)[:, 0].mean() == pytest.approx(2, rel=0.1)


def test_a_file_of_version_3_opens_whole(tmp_path):
    """It adds the origin, for dy = -rate y dt + dW with `params={"rate": 4.0}`."""
    path = Path(__file__).parent / "data/version_3_origin.atlas"
    atlas = aj.load(path)
    aj.save(tmp_path / "again", atlas)
    with np.load(path) as old, np.load(tmp_path / "again") as new:
        for member in set(old.files) - {"header.json"}:
            np.testing.assert_array_equal(new[member], old[member], strict=True)
    atlas.origin.warn_unless_from({"rate": 4})
    with pytest.warns(aj.AtlasWarning, match="params are not those"):
        atlas.origin.warn_unless_from({"rate": 4.1})


def test_a_file_with_a_learned_metric_opens_whole(tmp_path):
    """Of six entries, only the sum of the first two is slow. Its timescale is 1."""
    path = Path(__file__).parent / "data/version_3_learned.atlas"
    atlas = aj.load(path)
    aj.save(tmp_path / "again", atlas)
    with np.load(path) as old, np.load(tmp_path / "again") as new:
        assert {"metric_weights", "candidates", "pooled"} <= set(old.files)
        for member in set(old.files) - {"header.json"}:
            np.testing.assert_array_equal(new[member], old[member], strict=True)
    assert atlas.decode(atlas.encode([1.5, 1.5, 0, 0, 0, 0]))[:2].sum() == pytest.approx(3, abs=0.1)
    assert aj.timescales(atlas, 1, key=KEY)[0] == pytest.approx(1, rel=0.03)


def test_saving_over_a_file_keeps_its_mode(tmp_path, well):
    (tmp_path / "model").touch(0o600)
    aj.save(tmp_path / "model", well)
    assert (tmp_path / "model").stat().st_mode & 0o777 == 0o600


def test_saving_waits_for_a_reader_as_windows_needs(tmp_path, well, monkeypatch):
    refusals, replace = [PermissionError()] * 2, os.replace

    def busy(source, target):
        if refusals:
            raise refusals.pop()
        replace(source, target)

    monkeypatch.setattr(os, "replace", busy)
    aj.save(tmp_path / "model", well)
    assert aj.load(tmp_path / "model").n_charts == well.n_charts


def test_a_failed_save_keeps_the_old_file(tmp_path, well, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    (tmp_path / "model").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        aj.save(tmp_path / "model", well)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_what_would_not_load_is_not_saved(tmp_path, well):
    with pytest.raises(ValueError, match="would not load: dt"):
        aj.save(tmp_path / "model", dataclasses.replace(well, dt=2 * well.t0))
    assert not list(tmp_path.iterdir())


def test_float64_is_kept_or_its_loss_is_reported(tmp_path):
    with jax.enable_x64():
        atlas = learned(None)
        aj.save(tmp_path / "model", atlas)
        assert_same_arrays(aj.load(tmp_path / "model"), atlas)
    with pytest.warns(aj.AtlasWarning, match="rounded to float32"):
        aj.load(tmp_path / "model")


def test_an_old_note_of_lost_bursts_becomes_their_count(tmp_path):
    def with_note(old):
        header = json.loads(old)
        header["recipe"]["notes"].append("17 bursts were not finite, and are left out.")
        return json.dumps(header)

    data = (Path(__file__).parent / "data/version_2_sized.atlas").read_bytes()
    (tmp_path / "old").write_bytes(rewritten(data, "header.json", with_note))
    atlas = aj.load(tmp_path / "old")
    assert atlas.report.count("17 bursts were not finite") == 1
