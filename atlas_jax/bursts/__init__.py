"""Pairs of a start and an end, from any simulator or from stored data. It knows no atlases.

A `Source` says which bursts there are, and `runner` runs them, through `jax_runs` or `host_runs`.
A `Recording` reads them from trajectories instead.
"""
