"""A weighted ensemble of the simulator's whole states (Huber and Kim, 1996), as pure functions.

A walker is a state with a weight. Before each burst, walkers are split and merged within bins,
which changes no expectation and keeps as many on a barrier as are wanted there. Their moves between
the bins make a small Markov chain, which reweights them and serves as a control variate.

Every question is a stationary mean of a slightly changed simulator, so one estimator and one
gradient serve them all. In the order in which they build on each other:

    questions    what is averaged, and how the simulator is changed
    samplers     the bursts of each kind of simulator
    bins         centres that follow the walkers
    resampling   splitting and merging
    generations  a window of resampling and bursts
    estimator    the chain between the bins, and the sums of a window
    allocation   where walkers are wanted
    walkers      the state, `init`, and the pure step `advance`
    readings     values and errors from batches of the sums
    gradient     the same by the parameters
    loop         steps until the budget or the accuracy is reached, on the device or from Python
    monitoring   how often a simulator without known steps is looked at
    answers      the whole call, with its rule for derivatives and its verdict
"""
