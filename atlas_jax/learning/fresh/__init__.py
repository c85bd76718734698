"""Pairs from a simulator, which runs them on demand. `pairs.py` is what `build` calls."""
