"""Alanine dipeptide in OpenMM, explored from one structure, beside a long direct run.

The molecule is in vacuum, with enough friction for its backbone to diffuse. The charts
see only its two backbone dihedrals. Lengths are in nm and times in ps.

    python examples/alanine_dipeptide.py [--short]
"""

import functools
import multiprocessing
import random
import sys
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import openmm
from openmm import app, unit

import atlas_jax as aj

STEP, FRICTION, KELVIN = 0.004, 15.0, 300.0

# Inertia slows the model by a share of about 1 / (FRICTION T0). Relaxing the bursts would remove
# that, but the valley is so steep that they would all slide out of their charts.
T0 = 1.0

# Where to cut each angle, in degrees, so that no basin is cut.
SEAMS = np.array([-240, -120])

# The heavy atoms of the extended chain, in angstroms.
RESIDUES = {
    "ACE": {"CH3": (2.0, 2.1, 0), "C": (3.4, 2.6, 0), "O": (4.4, 1.9, 0)},
    "ALA": {
        "N": (3.6, 4.0, 0),
        "CA": (4.9, 4.6, 0),
        "CB": (5.7, 4.2, -1.2),
        "C": (4.7, 6.1, 0),
        "O": (3.6, 6.7, 0),
    },
    "NME": {"N": (5.8, 6.8, 0), "C": (5.8, 8.3, 0)},
}


def build():
    """The system as text, which any worker can take, its relaxed structure, and its backbone."""
    topology, positions = app.Topology(), []
    chain = topology.addChain()
    for name, atoms in RESIDUES.items():
        residue = topology.addResidue(name, chain)
        for atom, position in atoms.items():
            topology.addAtom(atom, app.Element.getBySymbol(atom[0]), residue)
            positions.append(openmm.Vec3(*position) / 10)
    topology.createStandardBonds()
    modeller, amber = (
        app.Modeller(topology, positions * unit.nanometer),
        app.ForceField("amber14-all.xml"),
    )
    random.seed(0)  # for the first guess of each hydrogen's place
    modeller.addHydrogens(amber, platform=openmm.Platform.getPlatformByName("Reference"))
    system = amber.createSystem(
        modeller.topology, constraints=app.HBonds, hydrogenMass=3 * unit.amu
    )
    context = open_context(text := openmm.XmlSerializer.serialize(system), seed=0)
    context.setPositions(modeller.positions)
    openmm.LocalEnergyMinimizer.minimize(context)
    names = [f"{atom.residue.name} {atom.name}" for atom in modeller.topology.atoms()]
    backbone = [names.index(name) for name in ("ACE C", "ALA N", "ALA CA", "ALA C", "NME N")]
    return text, positions_in(context), np.array(backbone)


def open_context(text, seed):
    integrator = openmm.LangevinMiddleIntegrator(KELVIN, FRICTION, STEP)
    integrator.setRandomNumberSeed(seed or 1)  # zero would ask for a new seed each time
    platform = openmm.Platform.getPlatformByName("Reference")  # the fastest for 22 atoms
    return openmm.Context(openmm.XmlSerializer.deserialize(text), integrator, platform)


def positions_in(context):
    return context.getState(positions=True).getPositions(asNumpy=True).value_in_unit(unit.nanometer)


def run(seed, starts, duration, text):
    context, ends = open_context(text, seed), []
    velocity_seeds = np.random.default_rng(seed).integers(1, 2**31, len(starts)).tolist()
    for start, velocity_seed in zip(starts, velocity_seeds, strict=True):
        context.setPositions(start)
        context.setVelocitiesToTemperature(KELVIN, velocity_seed)
        context.getIntegrator().step(round(duration / STEP))
        ends.append(positions_in(context))
    return np.array(ends)


def trajectory(text, start, n_frames, seed):
    context, frames = open_context(text, seed), []
    context.setPositions(start)
    for _ in range(n_frames):
        context.getIntegrator().step(round(T0 / STEP))
        frames.append(positions_in(context))
    return np.array(frames)


def dihedrals(backbone, y):
    bonds = jnp.diff(y[backbone], axis=0)
    a, b, c = bonds[:2], bonds[1:3], bonds[2:]
    ab, bc = jnp.cross(a, b), jnp.cross(b, c)
    return jnp.arctan2(jnp.linalg.norm(b, axis=1) * (a * bc).sum(1), (ab * bc).sum(1))


def summary(angles):
    """From (paths, frames, 2): each basin's share, and the time in which the two exchange."""
    phi, psi = np.moveaxis((np.degrees(angles) - SEAMS) % 360 + SEAMS, -1, 0)
    extended = psi > 110
    # Only entering a basin's core counts, so that recrossing the barrier does not.
    core = np.select([extended & (phi < -135), (phi > -110) & (psi < 70)], [1, 2])
    last = np.take_along_axis(
        core, np.maximum.accumulate((core > 0) * np.arange(core.shape[1]), 1), 1
    )
    rates = [np.mean(last[:, 1:][last[:, :-1] == i] != i) / T0 for i in (1, 2)]
    return np.array([extended.mean(), 1 - extended.mean(), 1 / sum(rates)])


def main(short):
    text, structure, backbone = build()
    angles_of = functools.partial(dihedrals, backbone)
    explore_key, path_key = jax.random.split(jax.random.key(0))
    n_bursts, n_frames = (100, 50) if short else (1500, 3000)
    # Processes, since OpenMM's Reference platform has one generator for all threads. They are
    # spawned, since JAX has threads and must not be forked.
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        found = aj.explore(
            aj.HostSimulator(run, executor=pool, batch_size=250),
            structure[None],
            key=explore_key,
            params=text,
            metric=aj.metrics.Features(angles_of, aj.metrics.Periodic()),
            delta=0.5 if short else 0.35,
            t0=T0,
            dt=T0 / 10,
            dim=2,
            relax=0,
            n_bursts=n_bursts,
            n_landmarks=16 if short else None,
            tolerance=0.05 if short else 1e-3,
        )
        runs = pool.map(functools.partial(trajectory, text, structure, n_frames), range(1, 9))
        direct = np.stack([jax.vmap(angles_of)(frames[n_frames // 50 :]) for frames in runs])
    atlas = found.atlas
    start = atlas.encode(np.repeat(structure[None], 256, axis=0))
    paths = aj.simulate(
        atlas, start, key=path_key, duration=4000, save_every=T0, observable=angles_of
    )
    reduced = np.asarray(paths.values[:, 50:])

    print(found, atlas.report, sep="\n")
    print(f"{'':24}{'extended':>18}{'turn':>18}{'exchange time':>18}")
    figure, axes = plt.subplots(1, 2, figsize=(8, 3.6), sharey=True, layout="constrained")
    sides = {f"OpenMM, {8 * n_frames * T0 / 1000:g} ns": direct, "atlas": reduced}
    for ax, (name, angles) in zip(axes, sides.items(), strict=True):
        parts = np.array([summary(part) for part in np.split(angles, 8)])
        cells = zip(summary(angles), parts.std(0, ddof=1) / 8**0.5, strict=True)
        print(
            f"{name:24}" + "".join(f"{f'{value:.3f} ± {error:.3f}':>18}" for value, error in cells)
        )
        edges = np.linspace(-180, 180, 37)
        counts = np.histogram2d(*np.degrees(angles.reshape(-1, 2).T), [edges, edges])[0]
        energy = -np.ma.log(counts / counts.max())
        image = ax.pcolormesh(edges, edges, np.ma.masked_greater(energy.T, 7), vmin=0, vmax=7)
        ax.set(title=name, xlabel="φ", aspect="equal")
    axes[0].set(ylabel="ψ")
    figure.colorbar(image, label="free energy / kT")
    figure.savefig("alanine_dipeptide.png", dpi=90)


if __name__ == "__main__":
    main(short="--short" in sys.argv)
