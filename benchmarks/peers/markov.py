"""deeptime's Markov state model on the atlas's own net, at a lag of `t0`."""

from concurrent.futures import ThreadPoolExecutor

import jax
from deeptime.markov.msm import MarkovStateModel

import atlas_jax as aj


def markov_model(atlas, n_paths, n_jumps):
    """It has no batch, so it gets a few long paths."""
    matrix = aj.transition_matrix(atlas, key=jax.random.key(0), effort=0.1).toarray()
    model = MarkovStateModel(matrix / matrix.sum(1, keepdims=True))

    def run():
        with ThreadPoolExecutor(n_paths) as pool:
            return list(
                pool.map(lambda i: model.simulate(n_jumps, start=0, seed=i), range(n_paths))
            )

    return run
