"""Markov chains, solved on the device. Nothing here knows of simulators or atlases.

A large sparse `chain`, such as an atlas's matrix, is asked through these:

    solver: Visits, expected sums and the stationary distribution, with derivatives.
    spectrum: Its slowest modes, from which `sets` finds the long-lived sets.
    transitions: Committors and fluxes.
    propagation: Distributions after any number of steps. For very many, `powers` squares the chain.

The solver cuts paths at `anchors`, and solves the pieces by a `banded` elimination, or if that is
too large by an `iteration`. `krylov` has Arnoldi's process for that and for the modes.

The ensemble's chain is small and dense, and keeps the user's dtype: see `elimination` and `modes`.
"""
