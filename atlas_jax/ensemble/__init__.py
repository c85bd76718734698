"""A weighted ensemble of the simulator's whole states (Huber and Kim, 1996).

A walker is a state with a weight. Before each burst, walkers are split and merged within bins of
cells, which changes no expectation and keeps as many on a barrier as are wanted there. So the
ensemble follows the simulator's own law, whatever the cells do not see.

Left alone it would settle as slowly as the system does. So now and then the cells are reweighted by
the law of the Markov chain of the walkers' moves, and only the law within a cell has to settle.

`resampling` splits and merges, `bins` says where walkers are wanted, `blocks` runs them and
`walkers` holds them. `tally` adds up their moves, and `ladder` tells whether estimates from those
have settled.
"""
