"""Sections 5.2 to 5.4: two wells, three wells, and the three wells as images."""

import functools

import jax
import numpy as np
from measuring import Laws, compare_times, costs, direct, key, labeller, reduced, some
from timing import best_of

import atlas_jax as aj
from atlas_jax.systems.images import centre_of, draw_all


def _sweep(run, system, deltas, **settings):
    """Both methods at the system's own scales, and at each further delta with t0 = delta ** 2."""
    both, seconds = run.learn_both(system, **settings)
    models = {system.delta: both}
    deltas = deltas if run.deltas is None else run.deltas
    for delta in () if run.quick else deltas:
        models[delta] = run.learn_both(system, delta=delta, t0=delta**2, **settings)[0]
    return {f"δ = {delta}": models[delta] for delta in sorted(models)}, both, seconds


def _direct_labels(system, n_paths, n_frames):
    starts, label = some(system.points, n_paths), labeller(system.regions)
    return starts, direct(system.simulator, starts, system.t0, n_frames, label)[0]


def double_well(run, rough):
    system, axes = aj.systems.double_well(rough), run.figure(5)
    models, both, seconds = _sweep(run, system, () if rough else (0.05, 0.15, 0.2))

    x = np.linspace(-0.35, 1.35, 2000)
    potential = 16 * x**2 * (x - 1) ** 2 + rough * np.cos(100 * np.pi * x) / 6
    axes[0].plot(x, potential, color="0.7", linewidth=0.7, label="simulator")
    axes[1].plot(x, np.ones_like(x), color="0.7")
    for method, atlas in both.items():
        aj.plot.potential(atlas, ax=axes[0]).lines[-1].set_label(method)
        aj.plot.diffusion(atlas, ax=axes[1])
    axes[0].set(xlim=(-0.35, 1.35), ylim=(-0.3, 3))
    axes[1].set(xlim=(-0.35, 1.35), ylim=(0, 1.3))
    axes[0].legend(fontsize="small")

    starts = np.random.default_rng(0).uniform(-0.2, 1.2, (2 if run.quick else 10, 1))
    laws = Laws(run, system.simulator, starts, run.paths(10_000), 0.04, 4 if run.quick else 8)
    laws.draw(models, 0.1 if rough else 0.2, axes[2:4])

    n_frames = round((20 if run.quick else 100) / system.t0)
    starts, truth = _direct_labels(system, run.paths(1024), n_frames)
    label = labeller(system.regions)
    found = {k: reduced(atlas, starts, system.t0, n_frames, label) for k, atlas in both.items()}
    compare_times(run, {"direct": truth} | found, system.t0, axes[4])
    costs(run, system, both["calibrated"], seconds)
    run.save(axes)


def three_wells(run, rough, images):
    """As in the paper, direct runs for the images are those of the plane, drawn afterwards."""
    plane, axes = aj.systems.three_wells(rough), run.figure(3)
    system = aj.systems.disk_images(rough) if images else plane
    show = (lambda y: np.asarray(draw_all(y))) if images else np.asarray
    settings = {}
    if run.quick:  # the wells and their barriers, without the outskirts
        centres = np.asarray(jax.vmap(centre_of)(system.points[::8])) if images else plane.points
        inner = np.linalg.norm(centres - [0.75, 0.35], axis=1) < 1.2
        settings = {"n_bursts": 300, "points": system.points[:: 8 if images else 1][inner]}
    models, both, seconds = _sweep(run, system, () if rough else (0.15, 0.1, 0.05), **settings)

    generator = np.random.default_rng(0)
    starts = generator.uniform([0.05, -0.35], [1.45, 1.05], (2 if run.quick else 5, 2))
    n_paths, n_times = run.paths(4000), 4 if run.quick else 9
    Laws(run, plane.simulator, starts, n_paths, 0.04, n_times, show).draw(models, 0.2, axes[:2])

    n_frames = round((40 if run.quick else 200) / system.t0)
    starts, truth = _direct_labels(plane, run.paths(1536 if rough else 4096), n_frames)
    starts = show(0.5 * starts + [0.375, 0.175] if run.quick else starts)
    label = labeller(system.regions)
    found = {k: reduced(atlas, starts, system.t0, n_frames, label) for k, atlas in both.items()}
    if images and not run.quick:  # so few bursts, of a black box, make one model a noisy draw
        for seed in range(1, 4):
            model = run.learn(system, seed)[0]
            found[f"calibrated, key {seed}"] = reduced(model, starts, system.t0, n_frames, label)
    compare_times(run, {"direct": truth} | found, system.t0, axes[2])

    atlas, also = both["calibrated"], None
    if images and not run.quick:
        also = {"the plane's atlas": plane.learn(key=key(0), n_bursts=1000)}
        pairs = {"images": (atlas, system), "plane": (also["the plane's atlas"], plane)}
        calls = {
            name: functools.partial(aj.stationary_mean, model, own.regions[0], key=key(0))
            for name, (model, own) in pairs.items()
        }
        run.say(
            "stationary_mean: " + ", ".join(f"{k} {t:.1f} s" for k, t in best_of(calls, 1).items())
        )
    costs(run, system, atlas, seconds, also)
    run.save(axes)
