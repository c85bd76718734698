"""The simulator's own value of a statistic, from the atlas's and fresh bursts.

Let `P` be the simulator over `t0`, `q` the model's law and `psi` the model's solution of the
Poisson equation. Then `q (f + P psi - psi)` is the simulator's mean of `f`, up to the product of
the errors in `q` and in `psi`. This is the dual-weighted residual of finite elements, and it needs
only bursts from starts that are drawn from `q`.

`weighing` has the two vectors for each statistic, as functions in the `space` of the solve.
`origins` makes the starts, `legs` runs the bursts, `trial` places them and adds them up, and
`fresh` decides when that is enough.
"""
