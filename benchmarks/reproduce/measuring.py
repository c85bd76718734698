"""What the experiments share: direct runs, the paper's two comparisons, and costs."""

import dataclasses
import functools
import resource
import textwrap
import time
from pathlib import Path
from typing import TextIO

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure
from timing import best_of

import atlas_jax as aj
from atlas_jax.learning.tables.fit import fit_tables
from atlas_jax.validation.comparisons import LawComparison, SoftBins, transition_times

key = jax.random.key

#: The atlas's paths are cheap, so it runs this many for each direct one.
MORE = 4


@dataclasses.dataclass
class Run:
    name: str
    folder: Path
    log: TextIO
    quick: bool
    scale: float
    deltas: list[float] | None

    def say(self, text):
        print(textwrap.indent(text, f"{self.name}: "), flush=True)
        print(text, file=self.log, flush=True)

    def paths(self, n):
        return max(16, round(n * self.scale / (50 if self.quick else 1)))

    def figure(self, n_panels):
        figure = Figure(figsize=(3.7 * n_panels, 3.1), layout="constrained")
        return list(figure.subplots(1, n_panels, squeeze=False)[0])

    def save(self, axes):
        axes[0].figure.savefig(self.folder / f"{self.name}.png", dpi=80)

    def learn(self, system, seed=0, **settings):
        """The model, and the seconds that it took, compiling included."""
        start = time.perf_counter()
        atlas = jax.block_until_ready(system.learn(key=key(seed), **settings))
        seconds = time.perf_counter() - start
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        self.say(
            f"  {atlas.recipe.method}, delta {atlas.delta:g}, t0 {atlas.t0:g}, dim {atlas.dim}, "
            f"relax {atlas.recipe.relax:g}: {atlas.n_charts} charts of {atlas.recipe.n_bursts} "
            f"bursts in {seconds:.0f} s (peak memory so far {memory:.1f} GB)"
        )
        return atlas, seconds

    def learn_both(self, system, **settings):
        """A model by each method, and the seconds that the default one took."""
        atlas, seconds = self.learn(system, **settings)
        if atlas.recipe.relax or isinstance(system.simulator, aj.SDE):
            paper = self.learn(system, **settings | {"method": "paper", "relax": 0})[0]
        else:  # the paper's method would run the very same bursts
            recipe = dataclasses.replace(atlas.recipe, method="paper")
            bare = dataclasses.replace(atlas, recipe=recipe, charts=atlas.charts.undamped())
            paper = fit_tables(bare, key(0))
        return {"calibrated": atlas, "paper": paper}, seconds


@eqx.filter_jit
def direct(simulator, starts, interval, n_frames, observable, seed=1):
    """The observable along one direct path from each start, and the paths' ends."""

    def advance(y, frame):
        words = jnp.array([frame, seed], jnp.uint32)
        y = simulator.bursts(words, jnp.arange(len(y)), y, interval, None).ends
        return y, jax.vmap(observable)(y)

    ends, values = jax.lax.scan(advance, jnp.asarray(starts), jnp.arange(n_frames))
    return jax.tree.map(lambda a: a.swapaxes(0, 1), values), ends


def reduced(atlas, starts, interval, n_frames, observable):
    """The same for the model, with `MORE` paths from each start."""
    start = atlas.encode(starts)[np.tile(np.arange(len(starts)), MORE)]
    options = {"duration": n_frames * interval, "save_every": interval, "observable": observable}
    return jax.tree.map(lambda a: a[:, 1:], aj.simulate(atlas, start, key=key(2), **options).values)


@functools.cache
def labeller(regions):
    def label(y):
        inside = jnp.stack([region(y) for region in regions])
        return jnp.where(inside.any(), inside.argmax(), -1).astype(jnp.int8)

    return label


def some(points, n):
    return points[np.resize(np.random.default_rng(0).permutation(len(points)), n)]


def compare_times(run, labels, interval, ax=None):
    """Transition times from `labels`, whose first entry is direct. Errors are one sigma."""
    n_regions = int(labels["direct"].max()) + 1
    times = {k: transition_times(np.asarray(a), n_regions, interval) for k, a in labels.items()}
    truth, pairs = times["direct"], np.nonzero(times["direct"].count)
    names = [f"{i + 1}→{j + 1}" for i, j in zip(*pairs, strict=True)]
    n_paths, n_frames = labels["direct"].shape
    run.say(
        f"Transition times {', '.join(names)}: {n_paths} direct paths of {n_frames * interval:g}, "
        f"{truth.count.sum()} transitions"
    )
    for i, (name, found) in enumerate(times.items()):
        mean, error = found.mean[pairs], found.stderr[pairs]
        ratio = mean / truth.mean[pairs]
        spread = ratio * np.hypot(error / mean, truth.stderr[pairs] / truth.mean[pairs])
        cells = [f"{r - 1:+.1%} ± {s:.1%}" for r, s in zip(ratio, spread, strict=True)]
        if found is truth:
            cells = [f"{m:.5g} ± {e:.2g}" for m, e in zip(mean, error, strict=True)]
        run.say(f"  {name}: {', '.join(cells)}")
        if ax and i < 3:
            colour = ("0.6", "C0", "C1")[i]
            places = np.arange(len(names)) + 0.27 * (i - 1)
            ax.bar(places, mean, 0.27, yerr=2 * error, label=name, color=colour)
    repeats = np.array([t.mean[pairs] for k, t in times.items() if k.startswith("calibrated, key")])
    if len(repeats):
        ratios = np.r_[repeats, [times["calibrated"].mean[pairs]]] / truth.mean[pairs]
        scatter = ratios.std(0, ddof=1) / len(ratios) ** 0.5
        errors = np.hypot(scatter, truth.stderr[pairs] / truth.mean[pairs])
        cells = [f"{r - 1:+.1%} ± {e:.1%}" for r, e in zip(ratios.mean(0), errors, strict=True)]
        run.say(f"  mean of {len(ratios)} calibrated models: {', '.join(cells)}")
        if ax:
            ax.plot(np.arange(len(names)), repeats.T, "k.", markersize=3)
    if ax:
        ax.set_xticks(range(len(names)), names)
        ax.set(xlabel="regions", ylabel="mean transition time")
        ax.margins(y=0.2)
        ax.legend(ncols=3, fontsize="small", columnspacing=0.8, handlelength=1)


def _nothing(y):
    return ()


class Laws:
    """Direct paths from a few starts at doubling times, to compare any number of models with."""

    def __init__(self, run, simulator, starts, n_paths, t0, n_times, show=np.asarray):
        self.run, self.show, self.starts = run, show, show(starts)
        self.times, self.n_paths = t0 * 2.0 ** np.arange(n_times), n_paths
        y, self.frames, self.binned = np.repeat(starts, n_paths, axis=0), [], {}
        for j, gap in enumerate(np.diff(self.times, prepend=0)):
            y = aj.heal(simulator, y, key=jax.random.fold_in(key(3), j), duration=gap)
            self.frames.append(y.reshape(len(starts), n_paths, -1))
        run.say(f"Laws: {len(starts)} starts, {n_paths} paths each, to time {self.times[-1]:g}")

    def compare(self, atlas, coarse_delta):
        bins, net = SoftBins(atlas, coarse_delta), hash(np.asarray(atlas.net).tobytes())
        if net not in self.binned:
            self.binned[net] = [[bins.of_points(self.show(y)) for y in ys] for ys in self.frames]
        state = atlas.encode(self.starts)[np.repeat(np.arange(len(self.starts)), self.n_paths)]
        l1, noise, clock = [], [], 0.0
        for j, (moment, laws) in enumerate(zip(self.times, self.binned[net], strict=True)):
            paths = aj.simulate(atlas, state, key=key(10 + j), duration=max(0, moment - clock))
            state, clock = paths.final, clock + paths.duration
            shares = np.arange(state.shape[0]).reshape(len(laws), -1)
            own = [bins.of_states(state[index]) for index in shares]
            l1.append([abs(a.mean(0) - b).sum() for a, b in zip(laws, own, strict=True)])
            noise.append([abs(a[0] - a[1]).sum() / 2**0.5 for a in laws])
        return LawComparison(self.times, np.array(l1).T, np.array(noise).T)

    def draw(self, models, coarse_delta, axes):
        """`models` maps a label to a model for each method. Each method gets a panel."""
        for method, ax in zip(("calibrated", "paper"), axes, strict=True):
            for label, both in models.items():
                found = self.compare(both[method], coarse_delta)
                mean, spread = found.l1.mean(0), found.l1.std(0)
                ax.plot(found.times, mean, "o-", markersize=3, label=label)
                ax.fill_between(found.times, mean - spread, mean + spread, alpha=0.15)
                self.run.say(
                    f"  {method}, {label}: L1 {mean.mean():.3f} on average, {mean.max():.3f} at "
                    f"worst, sampling noise {found.noise.mean():.3f}"
                )
            ax.plot(found.times, found.noise.mean(0), "k:", label="sampling noise")
            ax.set(xscale="log", xlabel="time", ylabel="L1 distance", title=method)
        axes[0].legend(fontsize="small", ncols=1 + (len(models) > 3))
        top = max(ax.get_ylim()[1] for ax in axes)
        for ax in axes:
            ax.set_ylim(0, top)


def costs(run, system, atlas, learning, also=None):
    """The speed-up for 4,096 paths, and the simulated time over all paths that repays learning.

    The simulator runs in batches of the size that suits it, and is stopped only every `8 t0`.
    """
    n_paths = 128 if run.quick else 4096
    starts, n_steps = some(system.points, n_paths), 50 if run.quick else 1000
    models = {"atlas": atlas} | (also or {})
    calls = {
        name: functools.partial(
            aj.simulate,
            model,
            aj.State(jnp.zeros((n_paths, model.dim)), jnp.arange(n_paths) % model.n_charts),
            key=key(0),
            duration=n_steps * model.dt,
        )
        for name, model in models.items()
    }

    def slow(duration):
        return aj.heal(system.simulator, starts[:2048], key=key(0), duration=duration)

    # A cheap simulator runs for longer, so that the call's own cost does not count against it.
    duration = 8 * atlas.t0
    if not run.quick:
        brief = best_of({"": lambda: slow(duration)}, 1)[""]
        duration *= 2 ** max(0, round(np.log2(0.2 / brief)))
    seconds = best_of(calls | {"direct": lambda: slow(duration)}, 1 if run.quick else 3)
    ours = seconds["atlas"] / (n_paths * n_steps * atlas.dt)
    theirs = seconds["direct"] / (len(starts[:2048]) * duration)
    repaid = (
        f"pays after a time of {learning / (theirs - ours):.2g}" if theirs > ours else "never pays"
    )
    run.say(f"Speed-up {theirs / ours:.3g}. Learning took {learning:.0f} s, and {repaid}")
    for name in models:
        run.say(f"  {name}: {n_paths * n_steps / seconds[name] / 1e6:.1f} million steps a second")
