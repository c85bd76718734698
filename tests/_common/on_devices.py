"""Learning, paths, a statistic and its gradient, on whatever devices there are.

    python tests/_common/on_devices.py <out.npz> <devices> [<process> <port>]

JAX fixes its devices when it starts, so `test_devices.py` runs this as a program.
"""

import contextlib
import functools
import sys
from pathlib import Path

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import AxisType

import atlas_jax as aj

#: Made by NumPy, since JAX must not start before the devices are set.
KEY = np.zeros(2, np.uint32)


def join(process, port):
    """Both the coordinator and the collectives would otherwise listen beyond loopback."""
    from jaxlib import _jax

    _jax.make_gloo_tcp_collectives = functools.partial(
        _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
    )
    address = f"127.0.0.1:{port}"
    jax.distributed.initialize(address, 2, int(process), coordinator_bind_address=address)


def results():
    system, key = aj.systems.double_well(), jax.random.key(0)

    def mean(tilt, atlas):
        model = aj.refit(atlas, system.simulator, {"tilt": tilt}, key=key)
        return aj.stationary_mean(model, lambda y: y[0], key=key, effort=0.1).value

    atlas = system.learn(key=key, n_bursts=500, relax=0)
    start = atlas.encode(np.linspace(0, 1, 12))
    paths = aj.simulate(atlas, start, key=key, duration=0.1, save_every=0.02).states
    program = jax.jit(jax.value_and_grad(mean)).lower(0.0, atlas)
    value, slope = program.compile()(0.0, atlas)
    found = {
        "drift": atlas.drift,
        "paths": atlas.decode(paths),
        "uneven": aj.simulate(atlas, start[:7], key=key, duration=0.1).final.x,
        "leaps": aj.simulate(atlas, start, key=key, duration=1.0, method="leap").final.chart,
        "value": value,
        "slope": slope,
    }
    return {name: process_allgather(a, tiled=True) for name, a in found.items()} | {
        "shares": len({str(shard.index) for shard in paths.x.global_shards}),
        "exchanges": program.as_text().count("all_gather"),
    }


def comparisons(atlas, simulator, params):
    """These read the paths on the host."""
    run, wells = {"key": KEY, "params": params}, [lambda y: y[0] < 0.4, lambda y: y[0] > 0.6]
    laws = aj.compare_laws(atlas, simulator, [0.0], duration=0.02, n_paths=100, **run)
    times = aj.compare_transition_times(atlas, simulator, [0.5] * 4, wells, duration=3.0, **run)
    report = aj.validate(atlas, simulator, n_starts=4, n_bursts=100, **run)
    return {"l1": laws.l1, "transitions": times.atlas.count, "spread": report.spread_ratio}


def resumed_stream(atlas, start, name):
    """The recipe of the manual."""
    run = {"key": KEY, "duration": 0.1, "chunk_duration": 0.06}
    chunk = next(aj.stream(atlas, start, **run))
    np.savez(name, x=chunk.final.x, chart=chunk.final.chart, step=chunk.last_step)
    with np.load(name) as kept:
        state, step = aj.State(kept["x"], kept["chart"]), int(kept["step"])
    return np.asarray(next(aj.stream(atlas, state, first_step=step, **run)).final.x)


def resumed_refit(atlas, simulator, params, folder):
    """Each process has a folder of its own, and loses another file from it."""

    def drift():
        model = aj.refit(atlas, simulator, params, key=KEY, n_bursts=4096, checkpoint=folder)
        return np.asarray(model.drift)

    whole = drift()
    sorted(folder.glob("*.npz"))[jax.process_index()].write_bytes(b"")
    return drift() - whole


def on_the_host(folder):
    system = aj.systems.double_well()
    atlas = system.learn(key=KEY, n_bursts=500, relax=0, method="paper")
    start = atlas.encode(np.linspace(0, 1, 12))
    folder.mkdir()
    return comparisons(atlas, system.simulator, system.params) | {
        "stream": resumed_stream(atlas, start, folder / "resume.npz"),
        "refit": resumed_refit(atlas, system.simulator, system.params, folder / "bursts"),
    }


if __name__ == "__main__":
    out, n_local, *cluster = sys.argv[1:]
    jax.config.update("jax_num_cpu_devices", int(n_local))
    if cluster:
        join(*cluster)
    kind, n = AxisType.Auto if cluster else AxisType.Explicit, jax.device_count()
    with (
        jax.set_mesh(jax.make_mesh((n,), ("work",), (kind,))) if n > 1 else contextlib.nullcontext()
    ):
        np.savez(out, **results(), **on_the_host(Path(out).with_suffix("")))
