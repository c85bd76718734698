"""Long runs: in chunks, resumed, and beyond 32 bits of steps."""

import itertools
import signal

import jax
import numpy as np
import pytest

import atlas_jax as aj
from atlas_jax.paths import legs, segments

KEY = jax.random.key(0)
RUN = {"key": KEY, "duration": 1.05, "save_every": 0.1}


@pytest.fixture
def start(well):
    return well.encode(np.linspace(0, 1, 3))


def joined(chunks):
    return np.concatenate([c.times for c in chunks]), np.concatenate(
        [c.states.x for c in chunks], 1
    )


def test_chunks_are_the_one_run_and_can_be_resumed(well, start, capsys):
    whole = aj.simulate(well, start, **RUN)
    chunks = list(itertools.islice(aj.stream(well, start, chunk_duration=0.3, **RUN), 2))
    kept, step = jax.tree.map(np.asarray, chunks[-1].final), chunks[-1].last_step
    chunks += aj.stream(well, kept, first_step=step, chunk_duration=0.2, progress=True, **RUN)
    assert len(chunks) == 5 and "chunks" in capsys.readouterr().err
    times, x = joined(chunks)
    np.testing.assert_array_equal(times, whole.times)
    np.testing.assert_array_equal(x, whole.states.x)
    np.testing.assert_array_equal(chunks[-1].final.x, whole.final.x)


def test_a_run_keeps_its_clock_and_gets_new_noise_beyond_32_bits(well, start):
    def run(start, first_step, n_steps):
        options = {"duration": n_steps * well.dt, "save_every": 3 * well.dt}
        return aj.simulate(well, start, key=KEY, first_step=first_step, **options)

    across = run(start, 2**32 - 4, 9)
    assert across.states.x.dtype == np.float32
    np.testing.assert_allclose(across.times / well.dt - 2**32, [-4, -1, 2, 5], atol=1e-5)
    before = run(start, 2**32 - 4, 4)
    np.testing.assert_array_equal(run(before.final, 2**32, 5).final.x, across.final.x)
    ends = [run(start, first, 9).final.x for first in (0, 2**31, 2**32, 2**33)]
    assert len(np.unique(ends)) == 12


def test_a_leg_too_long_for_one_loop_is_the_same_in_pieces(well, start, monkeypatch):
    whole = aj.simulate(well, start, **RUN)
    monkeypatch.setattr(legs, "_LONGEST", 7)
    pieces = aj.simulate(well, start, **RUN)
    np.testing.assert_array_equal(pieces.states.x, whole.states.x)
    np.testing.assert_array_equal(pieces.final.x, whole.final.x)


def test_a_run_that_cannot_fit_is_refused_but_streams(well, start):
    endless = {"key": KEY, "duration": 2**40 * well.dt, "save_every": well.dt}
    with pytest.raises(ValueError, match=r"24,576.0 GiB.*aj.stream"):  # 3 paths of 8 bytes
        aj.simulate(well, start, **endless)
    assert next(aj.stream(well, start, chunk_duration=3 * well.dt, **endless)).states.shape == (
        3,
        4,
    )


def test_a_wrong_resumption_is_refused_at_once(well, start):
    with pytest.raises(ValueError, match="no multiple of save_every"):
        aj.stream(well, start, first_step=7, **RUN)
    with pytest.raises(ValueError, match="whole run"):
        aj.stream(well, start, first_step=1000, **RUN)


@pytest.mark.parametrize("save_every", [0.006, 0.1, None])
def test_a_long_run_is_the_same_in_segments(well, start, save_every, monkeypatch):
    run = RUN | {"save_every": save_every, "first_step": 5}
    whole = aj.simulate(well, start, **run)
    monkeypatch.setattr(segments, "_WORK", 16 * 20)
    for a, b in zip(*map(jax.tree.leaves, (aj.simulate(well, start, **run), whole)), strict=True):
        np.testing.assert_array_equal(a, b)


def test_ctrl_c_stops_a_run_of_days(well, start):
    aj.simulate(well, start, key=KEY, duration=1.0)
    before = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            signal.alarm(2)
            aj.simulate(well, start, key=KEY, duration=2**42 * well.dt)
    finally:
        signal.signal(signal.SIGALRM, before)


def test_a_jitted_function_of_the_chunks_compiles_once(well, start):
    traces = []

    @jax.jit
    def summary(chunk):
        traces.append(None)
        return chunk.times[-1], chunk.last_step, chunk.steps[0], chunk.states.x.sum()

    chunks = list(aj.stream(well, start, key=KEY, duration=1.0, save_every=0.1, chunk_duration=0.2))
    for chunk in chunks[1:]:  # the first also holds the start
        assert isinstance(chunk, aj.Paths) and type(chunk.last_step) is int
        expected = chunk.times[-1], chunk.last_step, chunk.steps[0], chunk.states.x.sum()
        np.testing.assert_allclose(summary(chunk), expected, rtol=1e-5)
    assert len(traces) == 1
    assert chunks[-1].steps == range(450, 501, 50) and chunks[-1].duration == pytest.approx(0.2)


def test_more_saved_values_than_a_loop_can_count_are_refused(well, start):
    run = {"key": KEY, "duration": 2**31 * well.dt, "save_every": well.dt}
    with pytest.raises(ValueError, match=r"2,147,483,649 values.*aj.stream"):
        aj.simulate(well, start, observable=lambda y: (), **run)
