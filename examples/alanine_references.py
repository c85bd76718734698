"""What `alanine_dipeptide.py` is compared with, from OpenMM alone.

python examples/alanine_references.py metadynamics KELVIN NANOSECONDS
python examples/alanine_references.py direct KELVIN NANOSECONDS
"""

import copy
import sys

import alanine_molecule as molecule
import numpy as np
import openmm
from openmm import app, unit

topology, system, structure, backbone = molecule.build()


def metadynamics(kelvin, picoseconds, seed):
    """The free energy of the rare basin in kT, by a well-tempered bias on phi."""
    torsion = openmm.CustomTorsionForce("theta")
    torsion.addTorsion(*backbone[:4].tolist())
    phi, biased = app.BiasVariable(torsion, -np.pi, np.pi, 0.2, True, 181), copy.deepcopy(system)
    bias = app.Metadynamics(biased, [phi], kelvin * unit.kelvin, 10, 1.0, 250)
    platform = openmm.Platform.getPlatformByName(molecule.PLATFORM)
    simulation = app.Simulation(topology, biased, molecule.integrator(kelvin, seed), platform)
    simulation.context.setPositions(structure)
    profiles, thermal = [], unit.MOLAR_GAS_CONSTANT_R * kelvin * unit.kelvin
    for _ in range(40):
        bias.step(simulation, round(picoseconds / molecule.STEP / 40))
        profiles.append(np.array(bias.getFreeEnergy()[:-1] / thermal))
    energy = np.mean(profiles[15:], axis=0)
    weight = np.exp(energy.min() - energy)
    rare = molecule.is_in(molecule.RARE, np.linspace(-np.pi, np.pi, 181)[:-1])
    return np.log(weight[~rare].sum() / weight[rare].sum())


def direct(kelvin, picoseconds):
    """The crossings into the rare basin, the time spent before them, and the time after."""
    context = molecule.open_context(system, kelvin, seed=1)
    context.setPositions(structure)
    crossings, times, is_rare = 0, [0, 0], False
    for _ in range(round(picoseconds)):
        context.getIntegrator().step(round(1 / molecule.STEP))
        phi = molecule.dihedrals(molecule.positions_in(context)[backbone])[0]
        times[int(is_rare)] += 1
        if molecule.is_in(molecule.COMMON_CORE if is_rare else molecule.RARE_CORE, phi):
            is_rare = not is_rare
            crossings += is_rare
    return crossings, *times


kind, kelvin, picoseconds = sys.argv[1], float(sys.argv[2]), 1000 * float(sys.argv[3])
if kind == "metadynamics":
    found = [metadynamics(kelvin, picoseconds / 6, seed) for seed in range(1, 7)]
    print(f"free energy {np.mean(found):.2f} ± {np.std(found, ddof=1) / 6**0.5:.2f} kT")
else:
    n, before, after = direct(kelvin, picoseconds)
    if not n:
        sys.exit("There was no crossing.")
    print(f"{n} crossings, passage time {before / n / 1000:.3g} ± {before / n**1.5 / 1000:.2g} ns")
    print(f"free energy {np.log(before / after):.2f} ± {(2 / n) ** 0.5:.2f} kT")
