"""The basins of alanine dipeptide at 600 K, from one structure and with no angle named.

The coordinates are learned from the 45 distances between its heavy atoms. The angles only describe
what was found. It takes about 20 core-minutes.
"""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import alanine_molecule as molecule
import jax
import jax.numpy as jnp
import numpy as np

import atlas_jax as aj

TOPOLOGY, _, STRUCTURE, BACKBONE = molecule.build()
HEAVY = np.array([atom.index for atom in TOPOLOGY.atoms() if atom.element.symbol != "H"])
FIRST, SECOND = HEAVY[np.array(np.triu_indices(len(HEAVY), 1))]


def distances(y):
    return jnp.linalg.norm(y[FIRST] - y[SECOND], axis=1)


def is_rare(y):
    return molecule.is_in(molecule.RARE, molecule.dihedrals(y[BACKBONE])[0])


def main(pool):
    key = jax.random.key(0)
    simulator = aj.HostSimulator(molecule.run, executor=pool, batch_size=1000)
    atlas = aj.explore(
        simulator,
        STRUCTURE[None],
        key=key,
        params=600.0,
        metric=aj.metrics.Learned(distances),
        t0=0.1,  # ps: longer than the velocities last, which each burst draws afresh
        relax=0,
        n_bursts=1000,
        tolerance=1e-6,
    ).atlas
    aj.save("alanine_distances.atlas", atlas)
    print(atlas.metric)

    sets = aj.metastable_sets(atlas, key=key)
    for centre in sets.centres:
        phi, psi = np.degrees(molecule.dihedrals(centre[BACKBONE]))
        print(f"A basin around phi = {phi:.0f}, psi = {psi:.0f}")

    # The coordinates leave out motion that outlasts a burst, so the atlas's weights may be off.
    fresh = aj.FreshBursts(simulator, 600.0, rtol=0.2)
    share = aj.stationary_mean(atlas, is_rare, key=key, correct=fresh)
    energy = np.log(1 / share.value - 1)
    error = share.stderr / (share.value * (1 - share.value))
    print(f"Free energy of the rare basin: {energy:.2f} +- {error:.2f} kT")


if __name__ == "__main__":
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        main(pool)
