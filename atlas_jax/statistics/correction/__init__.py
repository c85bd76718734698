"""The simulator's own value of a statistic, from a weighted ensemble of its true states.

The atlas gives the cells, the first walkers and a first Markov chain between the cells (`guide`).
From a chain come a law `q` and a solution `psi` of the Poisson equation, which say where walkers
are wanted and what they should weigh. `psi` is also a control variate: the walkers' mean of
`f + psi(end) - psi(start)` is the simulator's mean of `f`, up to the product of the errors in
their law and in `psi`. The walkers' own moves soon replace the atlas's chain.

`means`, `passages` and `modes` each have one kind of `question`. `starts` finds true states for a
passage, and `watching` sees to its first entry. `stages` runs the ensemble, `answers` decides
when that is enough, and `fresh` is what the statistics call.

`slopes` come from the scores of the same bursts, by a `balance` for all but the modes, or else from
`differences` between further ensembles. `eager` hands them to JAX.
"""
