"""Sparse Markov chains on the host, in float64, and the solves that answer questions about them.

The atlas's matrix and the ensemble's graph of moves are both a `MarkovChain`.
"""
