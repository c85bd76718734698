"""Statistics of the reduced chain, and their derivatives.

Long runs cannot weigh wells that they never leave, so most of these are read off one solve, in
`solution`. `cloud` finds where in each chart the chain spends its time, `sampling` takes single
steps from there, and `transfer` solves the linear equations that these give, with `elimination`.
"""
