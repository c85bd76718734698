"""A gene that activates itself, by Gillespie's method: how long does it stay off?"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import atlas_jax as aj

OFF, ON = 20, 100  # counts of the protein, which lives for one unit of time


def made(n):
    return 20 + 100 * n**4 / (64.0**4 + n**4)


simulator = aj.Reactions([[1], [-1]], lambda y, _: jnp.array([made(y[0]), y[0]]))
key, counts = jax.random.key(0), np.arange(180)
atlas = aj.learn(simulator, counts, key=key)
fresh = aj.FreshBursts(simulator, rtol=0.05)
wait = aj.mean_passage_time(
    atlas, atlas.encode([OFF]), lambda y: y[0] >= ON, key=key, correct=fresh
)

# The master equation of a chain of births and deaths can be solved by sums.
law = np.cumprod(np.r_[1, made(counts[:-1] * 1.0) / counts[1:]])
exact = np.sum((law.cumsum() / (law * made(counts * 1.0)))[OFF:ON])
print(f"Time to switch on: {wait.value:.0f} +- {wait.stderr:.0f}, exactly {exact:.0f}")

figure, axes = plt.subplots(1, 2, figsize=(9, 3), layout="constrained")
aj.plot.density(atlas, key=key, bins=np.arange(-0.5, 180, 4), ax=axes[0])
axes[0].plot(counts, law / law.sum(), "k--", linewidth=1, label="exact")
axes[0].legend(), axes[0].set(xlabel="proteins")
paths = aj.simulate(
    atlas, atlas.encode([[OFF]]), key=key, duration=8 * exact, save_every=exact / 100
)
aj.plot.paths(atlas, paths, ax=axes[1]).set(ylabel="proteins")
figure.savefig("gene_switch.png", dpi=90)
