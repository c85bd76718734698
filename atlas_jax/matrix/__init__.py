"""An atlas's step as a sparse Markov matrix on fixed nodes, which answers for the atlas.

`levels` says how fine it is, `grid` places the nodes and the probes, and `rows` turns the tables
into chances, with `matching`. `crossings` says where paths stop. The result is a `SparseChain`,
which `markov` solves. Nothing is sampled, so every answer is a smooth function of the tables.
Lengths here are in units of delta.
"""
