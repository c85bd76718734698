"""Alanine dipeptide in vacuum, as a simulator. Lengths are in nm and times in ps."""

import functools
import random

import numpy as np
import openmm
from openmm import app, unit

STEP, FRICTION = 0.004, 15.0
PLATFORM = "Reference"  # the fastest for 22 atoms

# Angles of phi, in radians: the rare basin, its core, and the core of the common ones.
RARE, RARE_CORE, COMMON_CORE = (0.0, 2.3), (0.8, 1.5), (-3.0, -1.0)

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


@functools.cache
def build():
    """The topology, the system, the relaxed structure, and the atoms of the backbone."""
    topology, positions = app.Topology(), []
    chain = topology.addChain()
    for name, atoms in RESIDUES.items():
        residue = topology.addResidue(name, chain)
        for atom, position in atoms.items():
            topology.addAtom(atom, app.Element.getBySymbol(atom[0]), residue)
            positions.append(openmm.Vec3(*position) / 10)
    topology.createStandardBonds()
    modeller = app.Modeller(topology, positions * unit.nanometer)
    amber = app.ForceField("amber14-all.xml")
    random.seed(0)  # for the first guess of each hydrogen's place
    modeller.addHydrogens(amber, platform=openmm.Platform.getPlatformByName(PLATFORM))
    system = amber.createSystem(
        modeller.topology, constraints=app.HBonds, hydrogenMass=3 * unit.amu
    )
    context = open_context(system, 300, seed=1)
    context.setPositions(modeller.positions)
    openmm.LocalEnergyMinimizer.minimize(context)
    names = [f"{atom.residue.name} {atom.name}" for atom in modeller.topology.atoms()]
    backbone = [names.index(name) for name in ("ACE C", "ALA N", "ALA CA", "ALA C", "NME N")]
    return modeller.topology, system, positions_in(context), np.array(backbone)


def integrator(kelvin, seed):
    found = openmm.LangevinMiddleIntegrator(kelvin, FRICTION, STEP)
    found.setRandomNumberSeed(seed or 1)  # zero would ask for a new seed each time
    return found


def open_context(system, kelvin, seed):
    platform = openmm.Platform.getPlatformByName(PLATFORM)
    return openmm.Context(system, integrator(kelvin, seed), platform)


def positions_in(context):
    return context.getState(positions=True).getPositions(asNumpy=True).value_in_unit(unit.nanometer)


def run(seed, starts, duration, kelvin):
    """A burst from each structure, with fresh velocities."""
    context, ends = open_context(build()[1], kelvin, seed), []
    velocity_seeds = np.random.default_rng(seed).integers(1, 2**31, len(starts)).tolist()
    for start, velocity_seed in zip(starts, velocity_seeds, strict=True):
        context.setPositions(start)
        context.setVelocitiesToTemperature(kelvin, velocity_seed)
        context.getIntegrator().step(round(duration / STEP))
        ends.append(positions_in(context))
    return np.array(ends)


def dihedrals(chain):
    """Along a chain of atoms, in NumPy or JAX."""
    xp, bonds = chain.__array_namespace__(), chain[..., 1:, :] - chain[..., :-1, :]
    a, b, c = bonds[..., :-2, :], bonds[..., 1:-1, :], bonds[..., 2:, :]
    ab, bc = xp.cross(a, b), xp.cross(b, c)
    return xp.arctan2(xp.linalg.norm(b, axis=-1) * (a * bc).sum(-1), (ab * bc).sum(-1))


def is_in(interval, phi):
    return (interval[0] < phi) & (phi < interval[1])
