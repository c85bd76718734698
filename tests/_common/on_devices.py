"""Learning, paths, a statistic and its gradient, on whatever devices there are.

    python tests/_common/on_devices.py <out.npz> <devices> [<process> <port>]

JAX fixes its devices when it starts, so `test_devices.py` runs this as a program.
"""

import contextlib
import functools
import sys

import jax
import numpy as np
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import AxisType

import atlas_jax as aj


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
        "value": value,
        "slope": slope,
    }
    return {name: process_allgather(a, tiled=True) for name, a in found.items()} | {
        "shares": len({str(shard.index) for shard in paths.x.global_shards}),
        "exchanges": program.as_text().count("all_gather"),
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
        np.savez(out, **results())
