"""Executors, checkpoints, and simulators that fail."""

import itertools
import multiprocessing
import os
import re
import shutil
import signal
import subprocess
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import jax
import numpy as np
import pytest
from distributed import Client, LocalCluster
from host_models import (
    Counted,
    breaks_on_the_right,
    dawdle,
    fails_once_another_runs,
    needs_a_file,
    relax,
)

import atlas_jax as aj
from atlas_jax.bursts.checkpoint import keeping

KEY = jax.random.key(0)
LINE = np.linspace(-1, 1, 201)

#: The calls that check the simulator's noise and its clock. They are not kept.
N_CHECKS = 4

#: The calls from all starts, which only a folder gets: before the landmarks, and before the bursts.
N_FOR_REPLAY = 2


def learn(run, executor=None, **changes):
    settings = {"key": KEY, "delta": 0.2, "t0": 0.04, "dim": 1, "n_bursts": 600, "relax": 0.01}
    return aj.learn(aj.HostSimulator(run, executor, batch_size=200), LINE, **settings | changes)


def assert_same(first, second):
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(a, b)


@pytest.fixture(scope="module")
def unbroken():
    counted = Counted()
    return learn(counted), len(counted.calls)


@pytest.mark.parametrize("n_workers", [1, 3])
def test_a_process_pool_changes_nothing(unbroken, n_workers):
    with ProcessPoolExecutor(n_workers, multiprocessing.get_context("spawn")) as pool:
        assert_same(learn(dawdle, pool), unbroken[0])
        with pytest.raises(aj.SimulatorError, match=r"chart \d+.*overlapping atoms") as caught:
            learn(breaks_on_the_right, pool)
    chart = int(re.search(r"chart (\d+)", str(caught.value)).group(1))
    assert unbroken[0].net[chart, 0] > 0.9
    assert isinstance(caught.value.__cause__, ZeroDivisionError)
    shutil.rmtree(caught.value.checkpoint)


def test_no_call_exceeds_the_batch_size():
    counted = Counted()
    assert learn(counted, n_landmarks=450).embedding.frames.landmarks.shape[1] == 451
    assert max(map(len, counted.calls)) <= 200


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


@pytest.mark.long
def test_a_dask_cluster_changes_nothing(unbroken, client):
    assert_same(learn(dawdle, client.get_executor()), unbroken[0])

    def drift(simulator):
        return jax.jit(lambda key: aj.refit(unbroken[0], simulator, None, key=key).drift)(KEY)

    np.testing.assert_array_equal(
        drift(aj.HostSimulator(dawdle, client)), drift(aj.HostSimulator(relax))
    )


def test_dask_keeps_the_bursts_that_were_running_at_a_failure(client, tmp_path):
    simulator = aj.HostSimulator(fails_once_another_runs, client, batch_size=1)
    log, kept = tmp_path / "log", tmp_path / "kept"
    log.mkdir()
    with (
        pytest.raises(aj.SimulatorError, match="node lost"),
        keeping(kept, simulator, LINE, KEY, None, None),
    ):
        aj.heal(simulator, LINE, key=KEY, duration=0.1, params=str(log))
    # Every call that began was kept, and the rest of the 201 never began.
    assert 1 <= len(list(kept.glob("*.npz"))) == len(list(log.iterdir())) < 50


@pytest.mark.parametrize("own_executor", [False, True])
def test_dask_calls_a_mended_simulator_again(client, own_executor, tmp_path):
    executor = client.get_executor() if own_executor else client
    simulator = aj.HostSimulator(needs_a_file, executor)
    call = {"key": KEY, "duration": 0.1, "params": str(tmp_path / "licence")}
    with pytest.raises(aj.SimulatorError) as caught:  # which holds on to the failed task
        aj.heal(simulator, LINE, **call)
    (tmp_path / "licence").touch()
    assert aj.heal(simulator, LINE, **call).shape == (201, 1)
    assert isinstance(caught.value.__cause__, FileNotFoundError)


def test_an_error_is_not_held_back_by_a_call_that_hangs(monkeypatch):
    monkeypatch.setattr("atlas_jax.bursts.host_calls._GRACE", 0.1, raising=False)
    released, ended = threading.Event(), threading.Event()

    def run(seed, starts, duration, params):
        if starts[0, 0] > -1:
            raise OSError("node lost")
        released.wait(30)
        ended.set()
        return starts

    with ThreadPoolExecutor(2) as pool:
        with pytest.raises(aj.SimulatorError, match="node lost"):
            aj.heal(aj.HostSimulator(run, pool, batch_size=101), LINE, key=KEY, duration=0.1)
        assert not ended.is_set()
        released.set()


def test_each_result_is_written_once(unbroken, tmp_path, monkeypatch):
    written, replace = [], os.replace

    def slowly(source, target):
        written.append(target)
        time.sleep(0.002)
        replace(source, target)

    monkeypatch.setattr(os, "replace", slowly)
    with ThreadPoolExecutor(3) as pool:
        assert_same(learn(relax, pool, checkpoint=tmp_path), unbroken[0])
    assert len(written) == len(set(written)) == unbroken[1] - N_CHECKS + N_FOR_REPLAY


def test_a_killed_run_resumes(unbroken, tmp_path):
    atlas, n_calls = unbroken
    script = (
        "import numpy as np, jax, atlas_jax as aj; from host_models import Counted\n"
        f"simulator = aj.HostSimulator(Counted(kill_at={n_calls // 2}), batch_size=200)\n"
        "aj.learn(simulator, np.linspace(-1, 1, 201), key=jax.random.key(0), delta=0.2, t0=0.04,"
        f" dim=1, n_bursts=600, relax=0.01, checkpoint={str(tmp_path)!r})"
    )
    folders = [str(Path(__file__).parents[1]), str(Path(aj.__file__).parents[1])]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(folders)}
    assert (
        subprocess.run([sys.executable, "-c", script], env=environment).returncode
        == -signal.SIGKILL
    )
    damaged = max(tmp_path.glob("*.npz"), key=os.path.getmtime)
    damaged.write_bytes(damaged.read_bytes()[:100])

    assert_same(learn(counted := Counted(), checkpoint=tmp_path), atlas)
    unfinished = n_calls + N_FOR_REPLAY - n_calls // 2
    assert len(counted.calls) == unfinished + 2  # with the damaged one, and the check
    for changes in ({"n_bursts": 601}, {"key": jax.random.key(1)}, {"params": 2.0}):
        with pytest.raises(ValueError, match=f"other settings: {next(iter(changes))} was"):
            learn(relax, checkpoint=tmp_path, **changes)


def test_a_folder_with_other_files_is_left_alone(tmp_path):
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(ValueError, match="holds other files"):
        learn(relax, checkpoint=tmp_path)


def test_a_failure_keeps_what_was_done_even_without_a_folder(unbroken):
    atlas, n_calls = unbroken
    with pytest.raises(aj.SimulatorError, match="licence server") as caught:
        learn(Counted(fail_at=n_calls - 5))
    assert str(caught.value.checkpoint) in caught.value.__notes__[0]
    assert_same(learn(counted := Counted(), checkpoint=caught.value.checkpoint), atlas)
    assert len(counted.calls) == 5 + 1
    shutil.rmtree(caught.value.checkpoint)


def test_a_jax_simulator_is_checkpointed_too(tmp_path):
    def learned(sigma):
        def simulator(key, y, duration, params):
            return y + sigma * duration**0.5 * jax.random.normal(key, y.shape)

        settings = {"delta": 0.2, "t0": 0.04, "dim": 1, "method": "paper", "n_bursts": 3000}
        return aj.learn(simulator, LINE, key=KEY, checkpoint=tmp_path, **settings)

    first = learned(1.0)
    written = {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}
    assert_same(learned(1.0), first)
    with pytest.raises(ValueError, match="made with another simulator"):
        learned(1.5)
    assert written == {path: path.stat().st_mtime_ns for path in tmp_path.iterdir()}


def test_a_changed_simulator_adds_nothing_to_an_unfinished_folder(unbroken, tmp_path):
    with pytest.raises(aj.SimulatorError):
        learn(Counted(fail_at=unbroken[1] // 2), checkpoint=tmp_path)
    before = set(tmp_path.iterdir())
    with ThreadPoolExecutor(2) as pool, pytest.raises(ValueError, match="another simulator"):
        learn(lambda *a: 1.001 * relax(*a), pool, checkpoint=tmp_path)
    assert set(tmp_path.iterdir()) == before


def test_a_changed_drift_is_seen_although_the_pilot_has_bursts_too_short_to_show_it(tmp_path):
    rates = [1.0]

    def run(seed, y, duration, params):
        kick = np.random.default_rng(seed).normal(size=y.shape)
        return y * np.exp(-rates[0] * duration) + np.sqrt(-np.expm1(-2 * duration)) * kick

    def learned():
        points = np.linspace(-4, 4, 200)
        return aj.learn(aj.HostSimulator(run), points, key=KEY, n_bursts=500, checkpoint=tmp_path)

    assert_same(learned(), learned())
    rates[0] = 1.01
    with pytest.raises(ValueError, match="made with another simulator"):
        learned()


def test_a_change_around_one_chart_is_seen(tmp_path):
    def bumped(seed, starts, duration, params):
        return relax(seed, starts, duration, params) + duration * (abs(starts - 0.2) < 0.12)

    learn(relax, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="made with another simulator"):
        learn(bumped, checkpoint=tmp_path)


def test_a_simulator_that_never_repeats_itself_keeps_its_bursts(tmp_path):
    seeds = itertools.count()

    def run(seed, *rest):
        return relax(next(seeds), *rest)

    first = learn(run, checkpoint=tmp_path)
    with pytest.warns(aj.AtlasWarning, match="cannot tell whether the simulator has changed"):
        assert_same(learn(run, checkpoint=tmp_path), first)


def test_lost_bursts_are_counted_and_left_out(unbroken):
    lost = []

    def lossy(seed, starts, duration, params):
        assert np.isfinite(starts).all()
        ends = relax(seed, starts, duration, params)
        if len(starts) == 200:
            ends[(0, 7) if duration < 0.02 else (1, 7), 0] = np.nan
            lost.append(duration)
        return ends

    with pytest.warns(aj.AtlasWarning, match="in 99 of 6600 bursts; at worst in 9 of 600"):
        atlas = learn(lossy)
    assert len(lost) == 66 and "99 bursts were not finite" in atlas.report
    np.testing.assert_allclose(
        atlas.moments.burst_change, unbroken[0].moments.burst_change, atol=0.06
    )
