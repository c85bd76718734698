"""From one structure of alanine dipeptide to a basin that a direct run takes microseconds to find.

The charts see only the two backbone dihedrals. `alanine_references.py` has the comparisons.

    python examples/alanine_dipeptide.py [KELVIN] [correct]

With `correct` the atlas is a rough one, which only guides fresh bursts to the simulator's own time.
"""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import alanine_molecule as molecule
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import atlas_jax as aj

T0, BINS = 0.1, 30  # ps: longer than the inertia and the vibrations of the angles
*_, STRUCTURE, BACKBONE = molecule.build()
KEY = jax.random.key(0)


def angles(y):
    return molecule.dihedrals(jnp.asarray(y)[BACKBONE])


def answers(atlas):
    """The rare basin's free energy in kT, and the logarithm of the time to reach it, in ns."""
    share = aj.stationary_mean(atlas, is_rare, key=KEY, effort=4).value
    time = aj.mean_passage_time(atlas, atlas.encode(STRUCTURE), has_arrived, key=KEY, effort=4)
    return jnp.log(jnp.stack([1 / share - 1, time.value / 1000]))


def is_rare(y):
    return molecule.is_in(molecule.RARE, angles(y)[0])


def has_arrived(y):
    return molecule.is_in(molecule.RARE_CORE, angles(y)[0])


def draw(atlas):
    def bin_of(y):
        phi, psi = jax.nn.one_hot((angles(y) / (2 * np.pi) + 0.5) * BINS // 1, BINS)
        return jnp.outer(psi, phi)

    law = np.ma.masked_less(aj.stationary_mean(atlas, bin_of, key=KEY).value, 1e-11)
    figure, ax = plt.subplots(figsize=(5, 4), layout="constrained")
    edges = np.linspace(-180, 180, BINS + 1)
    image = ax.pcolormesh(edges, edges, -np.ma.log(law / law.max()), vmax=20)
    ax.plot(*np.degrees(angles(STRUCTURE)), "r*")
    ax.set(xlabel="φ", ylabel="ψ", aspect="equal", title="Explored from the star")
    figure.colorbar(image, label="free energy / kT")
    figure.savefig("alanine_dipeptide.png", dpi=90)


def main(kelvin, corrects):
    # Processes, since OpenMM's Reference platform has one generator for all threads. They are
    # spawned, since JAX has threads and must not be forked.
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        simulator = aj.HostSimulator(molecule.run, executor=pool, batch_size=1000)
        found = aj.explore(
            simulator,
            STRUCTURE[None],
            key=KEY,
            params=kelvin,
            metric=aj.metrics.Features(angles, aj.metrics.Periodic()),
            delta=0.38 * (kelvin / 600) ** 0.5,  # radians: about as far as a burst spreads
            t0=T0,
            dim=2,
            relax=0,  # on slopes this steep, relaxing bursts would slide out of their charts
            n_bursts=400 if corrects else 4200,
            tolerance=1e-9 if kelvin < 450 else 1e-6,
            checkpoint=f"alanine_{kelvin:g}{'_rough' * corrects}",
        )
        if corrects:
            fresh = aj.FreshBursts(simulator, kelvin, rtol=0.1, max_bursts=1_600_000)
            print(aj.mean_passage_time(found.atlas, STRUCTURE, has_arrived, key=KEY, correct=fresh))
            return
    print(f"{found}\nSimulated: {found.n_bursts * T0 / 1000:.0f} ns", flush=True)
    aj.save(f"alanine_{kelvin:g}.atlas", found.atlas)
    energy, time = answers(found.atlas)
    errors = aj.burst_stderr(found.atlas, answers, key=KEY)
    print(f"Free energy: {energy:.2f} +- {errors[0]:.2f} kT")
    print(f"Passage time: {np.exp(time):.4g} +- {np.exp(time) * errors[1]:.2g} ns")
    draw(found.atlas)


if __name__ == "__main__":
    main(float(sys.argv[1]) if sys.argv[1:] else 300.0, "correct" in sys.argv)
