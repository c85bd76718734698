"""Markov chains, solved on the device. Nothing here knows of simulators or atlases."""
