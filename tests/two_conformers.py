"""A stand-in for alanine dipeptide, whose search for coordinates takes many minutes with OpenMM.

One atom moves in a double well between two equally likely places, one in each basin of phi. The
others only tremble.
"""

import alanine_molecule as molecule
import numpy as np
from scipy.spatial.transform import Rotation

_, _, STRUCTURE, BACKBONE = molecule.build()
ATOM, NITROGEN, ALPHA = STRUCTURE[BACKBONE[:3]]
TURN = molecule.dihedrals(STRUCTURE[BACKBONE])[0] - np.mean(molecule.RARE)
AXIS = (ALPHA - NITROGEN) / np.linalg.norm(ALPHA - NITROGEN)
WAY = np.zeros_like(STRUCTURE)
WAY[BACKBONE[0]] = NITROGEN + Rotation.from_rotvec(TURN * AXIS).apply(ATOM - NITROGEN) - ATOM


def run(seed, starts, duration, kelvin):
    generator = np.random.default_rng(seed)
    x = 2 * np.tensordot(starts - STRUCTURE, WAY, 2) / np.sum(WAY**2) - 1
    n_steps = round(duration / 0.025)
    for kick in generator.normal(size=(n_steps, len(x))):
        x += 0.02 * x * (1 - x**2) + 0.06 * kick
    trembling = 5e-4 * generator.normal(size=starts.shape) * (WAY == 0)
    return STRUCTURE + (x[:, None, None] + 1) / 2 * WAY + trembling
