"""Everything that shards, computed once on one device and once on a mesh.

    python tests/on_devices.py out.npz <devices> [<process> <port>]

JAX fixes its devices when it starts, so `test_devices.py` runs this as a program.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import AxisType

out, n_local, *process = sys.argv[1:]
jax.config.update("jax_num_cpu_devices", int(n_local))
if process:
    address = f"127.0.0.1:{process[1]}"
    jax.distributed.initialize(address, 2, int(process[0]), coordinator_bind_address=address)

import atlas_jax as aj  # noqa: E402

system = aj.systems.double_well()


def mean_at(atlas, tilt, key):
    model = aj.refit(atlas, system.simulator, {"tilt": tilt}, key=key)
    return aj.stationary_mean(model, lambda y: y[0], key=key, effort=0.1).value


def results():
    key = jax.random.key(0)
    atlas = system.learn(key=key, n_bursts=500, relax=0)
    start = atlas.encode(np.linspace(0, 1, 12))
    slope = jax.jit(jax.value_and_grad(mean_at, 1)).lower(atlas, 0.0, key).compile()
    paths = aj.simulate(atlas, start, key=key, duration=0.1, save_every=0.02)
    found = {
        "drift": atlas.drift,
        "paths": paths.states.x,
        "uneven": aj.simulate(atlas, start[:7], key=key, duration=0.1).final.x,
        "slope": jnp.stack(slope(atlas, 0.0, key)),
        "flops": slope.cost_analysis()["flops"],
        "holders": len({shard.index for shard in paths.states.x.global_shards}),
    }
    return atlas, {
        name: process_allgather(a, tiled=True) if isinstance(a, jax.Array) else a
        for name, a in found.items()
    }


n = jax.device_count()
if n == 1:
    found = results()[1]
else:
    kind = AxisType.Auto if process else AxisType.Explicit
    with jax.set_mesh(jax.make_mesh((n,), ("paths",), (kind,))):
        found = results()[1]
np.savez(out, **found)
