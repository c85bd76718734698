"""Statistics of the reduced chain, and their derivatives.

Long runs cannot weigh wells that they never leave, so most of these come from single steps out of
every chart and a sparse solve. `cloud` finds where in each chart the chain spends its time,
`sampling` takes steps from there, and `transfer` solves for the weight of each chart.
"""
