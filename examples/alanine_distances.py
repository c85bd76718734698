"""The basins of alanine dipeptide at 600 K, from one structure and with no angle named.

The coordinates are learned from the 45 distances between its heavy atoms. The angles only describe
what was found. It takes about 15 core-minutes.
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


def main():
    key = jax.random.key(0)
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        atlas = aj.explore(
            aj.HostSimulator(molecule.run, executor=pool, batch_size=1000),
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

    def rare_energy(atlas):
        return jnp.log(1 / aj.stationary_mean(atlas, is_rare, key=key).value - 1)

    error = aj.burst_stderr(atlas, rare_energy, key=key)
    print(f"Free energy of the rare basin: {rare_energy(atlas):.2f} +- {error:.2f} kT")

    sets = aj.metastable_sets(atlas, key=key)
    energies = np.log(sets.weights.value.max() / sets.weights.value)
    for centre, energy in zip(sets.centres, energies, strict=True):
        phi, psi = np.degrees(molecule.dihedrals(centre[BACKBONE]))
        print(f"A basin around phi = {phi:.0f}, psi = {psi:.0f}, at {energy:.2f} kT")


if __name__ == "__main__":
    main()
