"""Sections 5.5 and 5.6: the forced string, and the limit cycles driven by Lorenz-96."""

import jax.numpy as jnp
import numpy as np
from measuring import Laws, compare_times, costs, direct, key, labeller, reduced, some

import atlas_jax as aj


def string(run):
    system, axes = aj.systems.forced_string(500 if run.quick else 50_000), run.figure(3)
    settings = {"n_bursts": 100, "n_landmarks": 20} if run.quick else {}
    scales = aj.choose_scales(
        system.simulator, system.points, key=key(0), t0=system.t0, metric=system.metric
    )
    run.say(f"Chosen from t0 alone:\n{scales}")
    both, seconds = run.learn_both(system, **settings)
    models = {3: both} | {d: run.learn_both(system, dim=d)[0] for d in (2, 4, 5) if not run.quick}
    models = {f"dim {dim}": models[dim] for dim in sorted(models)}

    starts = some(system.points, 2 if run.quick else 4)
    laws = Laws(run, system.simulator, starts, run.paths(2000), system.t0, 3 if run.quick else 7)
    laws.draw(models, system.delta, axes[:2])

    starts, label = some(system.points, run.paths(384)), labeller(system.regions)
    n_frames = 400 if run.quick else 1200
    others = {
        f"{k}, {d}": a for d, two in models.items() for k, a in two.items() if two is not both
    }
    labels = {"direct": direct(system.simulator, starts, system.t0, n_frames, label)[0]}
    for name, atlas in (both | others).items():
        labels[name] = reduced(atlas, starts, system.t0, n_frames, label)
    compare_times(run, labels, system.t0, axes[2])
    costs(run, system, both["calibrated"], seconds)
    run.save(axes)


def lorenz96(run):
    system, axes = aj.systems.lorenz96(2000 if run.quick else 20_000), run.figure(4)
    both, seconds = run.learn_both(system, **({"n_bursts": 64} if run.quick else {}))
    starts = some(system.points, 2 if run.quick else 4)
    laws = Laws(run, system.simulator, starts, run.paths(2000), system.t0, 3 if run.quick else 7)
    laws.draw({f"δ = {system.delta}": both}, system.delta, axes[:2])

    def observable(y):
        return labeller(system.regions)(y), jnp.arctan2(y[1], y[0])

    starts, n_frames = some(system.points, run.paths(384)), 300 if run.quick else 1000
    seen = {"direct": direct(system.simulator, starts, system.t0, n_frames, observable)[0]}
    seen |= {
        k: reduced(atlas, starts, system.t0, n_frames, observable) for k, atlas in both.items()
    }
    compare_times(run, {name: labels for name, (labels, _) in seen.items()}, system.t0, axes[2])

    run.say("Angular speed in slow time over the next t0, from the inner and the outer region")
    for i, (name, (labels, angles)) in enumerate(seen.items()):
        turn = (np.diff(angles) + np.pi) % (2 * np.pi) - np.pi
        speeds = np.array([_mean_of(turn / 0.25, np.asarray(labels)[:, :-1] == r) for r in (0, 1)])
        run.say(f"  {name}: " + ", ".join(f"{mean:.4f} ± {error:.4f}" for mean, error in speeds))
        places, colour = np.arange(2) + 0.27 * (i - 1), ("0.6", "C0", "C1")[i]
        axes[3].bar(places, speeds[:, 0], 0.27, yerr=2 * speeds[:, 1], color=colour)
    axes[3].set_xticks([0, 1], ["inner cycle", "outer cycle"])
    axes[3].set(ylabel="mean angular speed")
    costs(run, system, both["calibrated"], seconds)
    run.save(axes)


def _mean_of(values, chosen):
    """With a standard error from the independent paths."""
    totals, counts = (values * chosen).sum(1), chosen.sum(1)
    mean = totals.sum() / counts.sum()
    return mean, np.linalg.norm(totals - mean * counts) / counts.sum()
