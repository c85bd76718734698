"""Where a tilted well turns into two: a phase diagram, by `vmap` over a family."""

import jax
import matplotlib.pyplot as plt
import numpy as np

import atlas_jax as aj

learn_key, family_key, mean_key = jax.random.split(jax.random.key(0), 3)
simulator = aj.SDE(lambda x, p: p["depth"] * x - x**3 + p["tilt"], diffusion=1.0, dt=0.002)
lower, upper = {"depth": -2.0, "tilt": -0.6}, {"depth": 3.0, "tilt": 0.6}
points = np.linspace(-3, 3, 500)
atlas = aj.learn(simulator, points, key=learn_key, params=upper)
models = aj.learn_family(atlas, simulator, lower, upper, key=family_key)
print(models)


@jax.jit
@jax.vmap
def mean(params):
    return aj.stationary_mean(models(params), lambda x: x[0], key=mean_key, effort=0.2).value


depth, tilt = np.meshgrid(np.linspace(-2, 3, 11), np.linspace(-0.6, 0.6, 13))
found = mean({"depth": depth.ravel(), "tilt": tilt.ravel()}).reshape(depth.shape)

law = np.exp(depth[..., None] * points**2 + 2 * tilt[..., None] * points - points**4 / 2)
exact = law @ points / law.sum(-1)
print(f"Largest error: {abs(found - exact).max():.3f}, in means of up to {exact.max():.2f}")

levels = np.linspace(-1.8, 1.8, 13)
plt.colorbar(plt.contourf(depth, tilt, found, levels, cmap="RdBu_r"), label="mean of x")
plt.contour(depth, tilt, exact, levels, colors="k", linewidths=0.6, linestyles="dotted")
plt.gca().set(xlabel="depth", ylabel="tilt", title="The family in colour, the exact law dotted")
plt.savefig("phase_diagram.png", dpi=100)
