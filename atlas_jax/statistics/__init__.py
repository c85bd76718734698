"""Statistics of an atlas, and their derivatives.

Long runs cannot weigh wells that they never leave, so all of these are read off the atlas's
`matrix`. Each is computed on two levels of nodes, and what these differ by is its error.
"""
