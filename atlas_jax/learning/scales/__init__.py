"""Choosing `delta`, `t0`, `dim` and `relax`: from pilot bursts, or from stored data."""
