"""`metastable_sets`, `flux` and `free_energy` against exact values.

wells: three wells with and without a swirl, and what each call costs.
mueller_brown: the rate of a standard test of transition path theory.
pygpcca: the same sets by that library, if it is installed.
"""

import importlib.util
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from timing import machine, verdict

import atlas_jax as aj
from atlas_jax.statistics import solution

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import exact

KEY = jax.random.key(0)
EDGES = np.arange(-0.8, 2.35, 0.1)


def disc(centre, radius):
    return lambda y: ((y - np.array(centre, np.float32)) ** 2).sum(-1) < radius**2


def three_wells(swirl):
    system = aj.systems.three_wells()
    params = system.params | {"swirl": swirl}
    return aj.learn(system.simulator, system.points, key=KEY, params=params, n_bursts=40_000)


def timed(call):
    """The result, and the seconds of a second call that finds no solve kept."""
    for _ in range(2):
        solution._latest.clear()
        start = time.perf_counter()
        result = jax.block_until_ready(call())
    return result, time.perf_counter() - start


def wells_with(swirl):
    atlas = three_wells(swirl)
    chain = exact.three_wells(swirl)
    source, target, via = (disc(centre, 0.25) for centre in aj.systems.wells.WELLS)
    _, unit = timed(lambda: aj.stationary_mean(atlas, lambda y: y[0], key=KEY))
    sets, for_sets = timed(lambda: aj.metastable_sets(atlas, key=KEY))
    flux, for_flux = timed(lambda: aj.flux(atlas, source, target, via=via, key=KEY))
    _, for_cores = timed(lambda: aj.flux(atlas, *sets.regions[:2], via=sets.regions[2], key=KEY))
    profile, for_profile = timed(lambda: aj.free_energy(atlas, lambda y: y[0], EDGES, key=KEY))

    weights, rates = chain.weights_and_rates(sets.regions)
    rate_errors = abs(sets.rates.value / rates - 1)
    energies = -np.log(np.histogram(chain.points[:, 0], EDGES, weights=chain.stationary())[0])
    share_error = abs(flux.via.value - chain.share_by_way_of(source, target, via))
    weight_error = abs(sets.weights.value - weights).max()
    profile_error = abs(profile.value - energies).max()
    print(f"Swirl {swirl}: {len(sets)} sets. The largest errors:")
    print(f"  of a weight    {verdict(weight_error, most=0.02, unit='')}")
    print(f"  of a rate      {verdict(100 * rate_errors.max(), most=5, unit='%')}")
    print(f"  of the share   {verdict(share_error, most=0.03, unit='')}")
    print(f"  of the profile {verdict(profile_error, most=0.1, unit='')}")
    costs = {"sets": for_sets, "flux": for_flux, "on cores": for_cores, "profile": for_profile}
    for name, seconds in costs.items():
        print(f"  {name} costs {verdict(seconds / unit, most=3, unit=' stationary means')}")


def wells():
    wells_with(0.0)
    wells_with(1.0)


def mueller_brown_energy(y):
    heights = jnp.array([-200.0, -100, -170, 15])
    u = y[0] - jnp.array([1, 0, -0.5, -1])
    v = y[1] - jnp.array([0, 0.5, 1.5, 1])
    along = jnp.array([-1, -1, -6.5, 0.7]) * u**2 + jnp.array([-10, -10, -6.5, 0.7]) * v**2
    return jnp.sum(heights * jnp.exp(along + jnp.array([0, 0, 11, 0.6]) * u * v))


def mueller_brown():
    """At kT = 10. The reference is the finite-element value of Maria Cameron's group."""
    simulator = aj.SDE(lambda y, _: -jax.grad(mueller_brown_energy)(y), 20**0.5, 5e-6)
    grid = np.stack(np.meshgrid(np.arange(-1.8, 1.3, 0.01), np.arange(-0.5, 2.3, 0.01)), -1)
    grid = grid.reshape(-1, 2)
    atlas = aj.learn(simulator, grid[jax.vmap(mueller_brown_energy)(grid) < 20], key=KEY)
    flux = aj.flux(atlas, disc((-0.558, 1.441), 0.1), disc((0.623, 0.028), 0.1), key=KEY)
    error = verdict(100 * abs(flux.rate.value / 4.93e-3 - 1), most=7, unit="%")
    print(f"Mueller-Brown: a rate of {flux.rate.value:.3g}, off by {error}")
    print(aj.metastable_sets(atlas, key=KEY))


def pygpcca():
    if not importlib.util.find_spec("pygpcca"):
        print("pyGPCCA is not installed.")
        return
    from pygpcca import GPCCA

    atlas = three_wells(1.0)
    sets, ours = timed(lambda: aj.metastable_sets(atlas, key=KEY))
    matrix = aj.transition_matrix(atlas, key=KEY).toarray().astype(float)
    start = time.perf_counter()
    peer = GPCCA(matrix / matrix.sum(1, keepdims=True), method="brandts").optimize(3)
    theirs = time.perf_counter() - start
    memberships = np.asarray(sets(atlas.net))
    order = (memberships.T @ peer.memberships).argmax(1)
    gaps = abs(memberships - peer.memberships[:, order]).max(1)
    print(
        f"Memberships differ from pyGPCCA's by {peer.stationary_probability @ gaps:.3f} on average"
    )
    print(
        f"It takes {theirs:.1f} s for the memberships of the charts, and all of ours {ours:.1f} s"
    )


if __name__ == "__main__":
    print(machine())
    parts = {"wells": wells, "mueller_brown": mueller_brown, "pygpcca": pygpcca}
    for part in sys.argv[1:] or parts:
        parts[part]()
