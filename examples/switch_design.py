"""Choose the rates of a gene that activates itself, so that it stays off for 2,000 and on for 500.

The unit of time is the protein's lifetime. The times and their slopes are those of the reactions
themselves, so a few steps of Newton's method are enough.
"""

import jax
import jax.numpy as jnp
import numpy as np

import atlas_jax as aj

OFF, ON = 20, 100  # counts of the protein
WANTED = np.array([2000.0, 500.0])


def made(n, rates):
    leak, boost = rates
    return leak + boost * n**4 / (64.0**4 + n**4)


gene = aj.Reactions([[1], [-1]], lambda y, rates: jnp.array([made(y[0], rates), y[0]]))
rates = jnp.array([20.0, 100.0])
counts = np.arange(200)
atlas = aj.learn(gene, counts, key=jax.random.key(0), params=rates)


def log_lifetimes(rates, key, rtol):
    options = {"key": key, "correct": aj.FreshBursts(gene, rates, rtol)}
    off = aj.mean_passage_time(atlas, [OFF], lambda y: y[0] >= ON, **options)
    on = aj.mean_passage_time(atlas, [ON], lambda y: y[0] <= OFF, **options)
    logs = jnp.log(jnp.array([off.value, on.value]))
    return logs, logs


for step, rtol in enumerate([0.15, 0.1, 0.04]):
    slopes, logs = jax.jacrev(log_lifetimes, has_aux=True)(rates, jax.random.key(step), rtol)
    print(f"At the rates {rates}, the lifetimes are {jnp.exp(logs).round()}")
    rates += jnp.linalg.solve(slopes, np.log(WANTED) - logs)

# The master equation of a chain of births and deaths can be solved by sums.
births = made(counts * 1.0, np.array(rates, float))
law = np.cumprod(np.r_[1, births[:-1] / counts[1:]])
crossings = (law * births)[OFF:ON]
off = np.sum(law.cumsum()[OFF:ON] / crossings)
on = np.sum(law[::-1].cumsum()[::-1][OFF + 1 : ON + 1] / crossings)
print(f"Rates: {rates}")
print(f"Exact lifetimes: {off:.0f} off and {on:.0f} on")
