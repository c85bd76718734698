"""Gradients: their errors against exact slopes, their cost, and a race with finite differences.

Name any of the `PARTS` at the end to run only those.
"""

import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from timing import best_of, machine, seconds, timed, verdict

import atlas_jax as aj

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import exact
import networks

KEY = jax.random.key(0)


def slope(function, at, step=0.01):
    return (function(at + step) - function(at - step)) / (2 * step)


def moments(y):
    return y.__array_namespace__().stack([y[..., 0], (y[..., 0] - 0.5) ** 2], axis=-1)


def right(y):
    return y[..., 0] > 0.75


def mean_of(atlas, simulator, n_bursts=None):
    def mean(params, key):
        refit_key, mean_key = jax.random.split(key)
        model = aj.refit(atlas, simulator, params, key=refit_key, n_bursts=n_bursts)
        return aj.stationary_mean(model, lambda y: y[0], key=mean_key).value

    return mean


def show(name, errors):
    print(f"  {name:34}" + " ".join(f"{e:+6.1%}" for e in errors), flush=True)


def well(rough):
    system = aj.systems.double_well(rough)
    atlas = system.learn(key=KEY, n_bursts=200_000)

    @jax.jit
    @jax.jacfwd
    def jacobian(params, key):
        keys = jax.random.split(key, 3)
        model = aj.refit(atlas, system.simulator, params, key=keys[0])
        time = aj.mean_passage_time(model, atlas.encode([0.0]), right, key=keys[1]).value
        return jnp.append(aj.stationary_mean(model, moments, key=keys[2]).value, time)

    def truth(**params):
        chain = exact.double_well(rough, **params)
        return np.append(chain.mean(moments), chain.passage_time([0.0], right))

    found = [jacobian(system.params, key) for key in jax.random.split(KEY, 3)]
    print(f"{'Rough' if rough else 'Smooth'} double well: the error for each of three keys")
    for i, name in ((0, "tilt"), (1, "height"), (1, "sigma"), (2, "height")):
        expected = slope(lambda v, name=name: truth(**{name: v}), float(system.params[name]))[i]
        statistic = ("E[x]", "E[(x - 1/2)^2]", "passage time")[i]
        show(f"d {statistic} / d {name}", [j[name][i] / expected - 1 for j in found])


def wells():
    well(rough=False)
    well(rough=True)


def scatter():
    system = aj.systems.double_well(rough=True)
    atlas = system.learn(key=KEY, n_bursts=200_000)

    @jax.jit
    @jax.jacfwd
    def found(sigma, key):
        model = aj.refit(atlas, system.simulator, {"sigma": sigma}, key=key)
        return aj.stationary_mean(model, moments, key=jax.random.fold_in(key, 1)).value[1]

    expected = slope(lambda v: exact.double_well(True, sigma=v).mean(moments)[1], 1.0)
    errors = np.array([found(1.0, jax.random.key(i)) for i in range(16)]) / expected - 1
    spread = verdict(100 * errors.std(ddof=1), most=2, unit="%")
    print(f"Rough well by sigma, 16 keys: a mean error of {errors.mean():+.1%}, scatter {spread}")


def swirl():
    system, generator = aj.systems.three_wells(), np.random.default_rng(0)
    expected = slope(lambda v: exact.three_wells(v).mean(lambda y: y[:, 0]), 1.0)
    print("Three wells, d E[y_1] / d swirl: the error for each of three keys")
    for n in (len(system.points), 30_000, 30_000, 10_000, 3000):
        points = generator.permutation(system.points)[:n]
        scales = {"delta": 0.2, "t0": 0.04, "dim": 2, "n_bursts": 40_000}
        atlas = aj.learn(system.simulator, points, key=KEY, params={"swirl": 1.0}, **scales)
        gradient = jax.jit(jax.jacfwd(mean_of(atlas, system.simulator)))
        found = [gradient({"swirl": 1.0}, key)["swirl"] for key in jax.random.split(KEY, 3)]
        show(f"A net on {n:,} points", np.array(found) / expected - 1)


def family():
    system, at = aj.systems.three_wells(), np.array([0.3, -0.2, 0.1], np.float32)
    atlas = system.learn(key=KEY, n_bursts=40_000)
    box = {"depths": np.full(3, -0.5)}, {"depths": np.full(3, 0.5)}
    models, learning, _ = timed(lambda: aj.learn_family(atlas, system.simulator, *box, key=KEY))
    print(f"{models} took {learning:.0f} s")

    def statistics(model):
        mean = aj.stationary_mean(model, lambda y: y[0], key=KEY).value
        return jnp.append(mean, aj.timescales(model, 2, key=KEY))

    def truth(depths):
        chain = exact.three_wells(depths=depths)
        return np.append(chain.mean(lambda y: y[:, 0]), chain.timescales(2))

    expected = np.stack([slope(lambda h, v=v: truth(at + h * v), 0) for v in np.eye(3)], 1)
    routes = {
        "family": lambda depths: models({"depths": depths}),
        "refit": lambda depths: aj.refit(atlas, system.simulator, {"depths": depths}, key=KEY),
    }
    print("Three wells by their depths: the errors for E[y_1] and the two slowest timescales")
    gradients = {}
    for name, route in routes.items():
        show(f"{name}, values", statistics(route(at)) / truth(at) - 1)
        found = jax.jit(jax.jacfwd(lambda depths, f=route: statistics(f(depths))))(at)
        errors = np.linalg.norm(found - expected, axis=1) / np.linalg.norm(expected, axis=1)
        show(f"{name}, gradients", errors)
        mean = jax.jit(
            jax.grad(lambda depths, f=route: aj.stationary_mean(f(depths), jnp.sum, key=KEY).value)
        )
        gradients[name] = lambda mean=mean: mean(at)
    times = best_of(gradients, 2)
    ratio = verdict(times["refit"] / times["family"], least=3)
    print(f"  A gradient takes {times['family']:.1f} s, and through refit {ratio}")


def jumps():
    print("Gillespie's method, d E[n] / d rate: the error for each of three keys")
    for rates, k, size in (networks.birth_death, 20.0, 50), (networks.schlogl, 1.0, 120):
        simulator = networks.gillespie(rates)
        atlas = aj.learn(simulator, np.arange(size), key=KEY, params=k)
        gradient = jax.jit(jax.grad(mean_of(atlas, simulator)))
        expected = slope(lambda v, rates=rates: networks.exact_mean(rates, v), k, 1e-4)
        show(rates.__name__, [gradient(k, key) / expected - 1 for key in jax.random.split(KEY, 3)])


def cost():
    system, rough = aj.systems.double_well(), aj.systems.double_well(rough=True)
    smooth = system.learn(key=KEY)
    network = eqx.nn.MLP(1, 1, width_size=30, depth=2, activation=jnp.tanh, key=KEY)
    neural = aj.SDE(lambda y, net: system.simulator.drift(y, None) + net(y), 1.0, 0.005)
    print("Value and gradient over the value alone, refit included. The target is 4.")
    for name, atlas, simulator, params in (
        ("smooth", smooth, system.simulator, system.params),
        ("neural", smooth, neural, network),
        ("rough", rough.learn(key=KEY), rough.simulator, rough.params),
    ):
        mean = mean_of(atlas, simulator)
        value, both = eqx.filter_jit(mean), eqx.filter_jit(eqx.filter_value_and_grad(mean))
        times = best_of({f: lambda f=f, p=params: f(p, KEY) for f in (value, both)})
        n = sum(a.size for a in jax.tree.leaves(eqx.filter(params, eqx.is_array)))
        ratio = times[both] / times[value]
        print(f"  {name:7}{n:5} parameters: {ratio:.1f} (the value takes {times[value]:.2f} s)")


def race():
    system, n_bursts, n_keys = aj.systems.double_well(rough=True), 2000, 12
    expected = slope(lambda v: exact.double_well(True, tilt=v).mean(lambda y: y[:, 0]), 0.0)
    atlas = system.learn(key=KEY, n_bursts=n_bursts)
    learning = best_of({"learn": lambda: system.learn(key=KEY, n_bursts=n_bursts)}, 1)["learn"]
    gradient = jax.jit(jax.grad(mean_of(atlas, system.simulator)))
    compiling = seconds(lambda: gradient({"tilt": 0.0}, KEY))
    once = best_of({"gradient": lambda: gradient({"tilt": 0.0}, KEY)}, 2)["gradient"]
    found = np.array([gradient({"tilt": 0.0}, k)["tilt"] for k in jax.random.split(KEY, n_keys)])
    error = np.sqrt(np.mean((found / expected - 1) ** 2))
    time = once * max(1, (error / 0.03) ** 2)

    # The best setting for differences: common noise, and the widest step with a bias below 1%.
    step, n_paths, n_frames, settle = 0.15, 1024, 200, 40

    @jax.jit
    def differences(key):
        def mean(tilt):
            def advance(y, key):
                keys = jax.random.split(key, n_paths)
                y = jax.vmap(lambda k, y: system.simulator(k, y, 0.1, {"tilt": tilt}))(keys, y)
                return y, y[:, 0]

            start = (jnp.arange(n_paths) % 2.0)[:, None]
            return jax.lax.scan(advance, start, jax.random.split(key, n_frames))[1][settle:].mean(0)

        return jnp.diff(jax.vmap(mean)(jnp.array([-step, step])), axis=0)[0] / (2 * step)

    differences = differences.lower(KEY).compile()
    slopes = []
    direct = seconds(lambda: slopes.append(np.asarray(differences(KEY))))
    direct_error = slopes[0].std() / n_paths**0.5 / abs(expected)
    direct_time = direct * (direct_error / 0.03) ** 2
    print("Rough double well: time to d E[x] / d tilt within 3%, without compiling")
    print(f"  atlas, refit included: {time:.1f} s; one run is within {error:.1%}")
    print(f"  and with learning:     {time + learning:.1f} s")
    print(f"  direct differences:    {direct_time:.1f} s; {direct_error:.1%} took {direct:.1f} s")
    print(f"  The atlas's gradient compiles in {compiling - once:.0f} s.")


PARTS = {f.__name__: f for f in (wells, scatter, swirl, jumps, family, cost, race)}
print(machine())
for part in sys.argv[1:] or PARTS:
    PARTS[part]()
