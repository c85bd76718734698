"""A path that could be the true one behind noisy frames.

A smoothed path would be too calm. This one is drawn from the posterior, so it moves as the true one
does, and keeps each transition that the frames show. Its prior is a step with a mean and a
covariance for each node of a grid, fitted to the drawn path in turn (stochastic EM).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.ndimage import gaussian_filter

from atlas_jax._common.progress import task
from atlas_jax.bursts.recordings import Index, Recording, stretches
from atlas_jax.metrics import Euclidean, Metric, Periodic
from atlas_jax.series.noise import Noise

#: The frames are the last axis. The first counts the noise's modes, unless it is said otherwise.
Series = Float[np.ndarray, "modes n"]

#: The nodes along each axis, for states of one to four entries.
_NODES = (192, 64, 24, 12)

#: The prior is fitted in so many rounds, to at most so many frames.
_ROUNDS = 30
_FITTED = 2**17

#: A node leans on a wider neighbourhood as if that gave it so many steps.
_LEAN = 30

#: The least variance of a step, as a share of the noise's or the usual step's. Where the noise is
#: weaker than elsewhere, the path would otherwise freeze.
_CALMEST = 0.25

#: Frames further apart than this many `skip` say nothing of each other.
_LONGEST = 4


def can_denoise(recording: Recording, metric: Metric) -> bool:
    return isinstance(metric, Euclidean | Periodic) and np.prod(recording.shape) <= len(_NODES)


class _Chain(NamedTuple):
    """Some frames in a row, with one more at each end that is linked to none."""

    seen: Float[np.ndarray, "entries n"]  # from the reference, and filled in where missing
    steps: Series  # to each frame from the one before
    durations: Float[np.ndarray, " n"]  # of those, and one where there is no link
    is_linked: Bool[np.ndarray, " n"]
    is_seen: Bool[np.ndarray, " n"]


class _Prior(NamedTuple):
    mean: Float[np.ndarray, "modes nodes"]
    whiten: Float[np.ndarray, "modes modes nodes"]
    log_size: Float[np.ndarray, " nodes"]
    precision: Float[np.ndarray, "modes nodes"]


class _Sampler:
    def __init__(
        self, recording: Recording, metric: Metric, noise: Noise, generator: np.random.Generator
    ) -> None:
        assert isinstance(metric, Euclidean | Periodic)
        self.recording = recording
        self.metric = metric
        self.noise = noise
        self.generator = generator
        self.variance = np.maximum(noise.shares / 2, 1e-6)[:, None]
        self.step = 1 - noise.shares
        # A sweep moves a long stretch of the path by the ratio of these two variances.
        self.n_sweeps = int(min(10 + 5 * np.max(self.variance.T / self.step), 150))
        sample = recording.read(recording.excerpt(2**14, 1 + recording.n_frames // 2**14))
        self.reference = sample[:1].astype(float)
        seen = self._from_reference(sample)
        self.lower, upper = np.quantile(seen, [2e-4, 1 - 2e-4], axis=1, keepdims=True)
        self.shape = (_NODES[len(seen) - 1],) * len(seen)
        self.spacing = np.where(upper > self.lower, upper - self.lower, 1) / self.shape[0]

    def chain(self, index: Index, is_next: Bool[np.ndarray, " n"]) -> _Chain:
        """`is_next` says which of the frames follow the one before them in `index`."""
        recording = self.recording
        is_seen = ~recording.missing[index]
        run = np.searchsorted(recording.borders, index, "right")
        durations = recording.elapsed(np.roll(index, 1), index) / self.noise.skip
        is_linked = is_next & (run == np.roll(run, 1)) & (durations > 0) & (durations <= _LONGEST)
        is_loose = _is_loose(is_linked, is_seen)
        is_linked &= ~is_loose & ~np.roll(is_loose, 1)

        # Angles are unwrapped, and missing frames get a first guess on a straight line.
        there = np.flatnonzero(is_seen)
        states = recording.read(index[there]).astype(float)
        moves = self.metric.difference(states[:-1], states[1:])
        moves = moves.reshape(len(there) - 1, len(self.step))
        unwrapped = np.c_[self._from_reference(states[:1]), moves.T].cumsum(1)
        filled = np.array([np.interp(np.arange(len(index)), there, own) for own in unwrapped])
        steps = np.linalg.solve(self.noise.modes, filled - np.roll(filled, 1, 1))

        return _Chain(
            seen=np.pad(filled, [(0, 0), (1, 1)]),
            steps=np.pad(steps * is_linked, [(0, 0), (1, 1)]),
            durations=np.pad(np.where(is_linked, durations, 1), 1, constant_values=1),
            is_linked=np.pad(is_linked, 1),
            is_seen=np.pad(is_seen, 1),
        )

    def first_prior(self) -> _Prior:
        n_nodes = int(np.prod(self.shape))
        n = len(self.step)
        return _prior(np.zeros((n_nodes, n)), np.tile(np.diag(self.step), (n_nodes, 1, 1)))

    def fitted_prior(self, chain: _Chain, offsets: Series) -> _Prior:
        used = np.flatnonzero(chain.is_linked & chain.is_seen & np.roll(chain.is_seen, 1))
        node = self._node(chain.seen[:, used - 1], offsets[:, used - 1])
        steps = chain.steps[:, used] + offsets[:, used] - offsets[:, used - 1]
        durations = chain.durations[used]
        n = len(steps)
        mean = np.zeros((n, np.prod(self.shape)))
        rest = steps
        for _ in range(3):  # smoothing only once would weaken the drift more in every round
            mean += self._smoothed(node, rest, durations)
            rest = steps - mean[:, node] * durations
        squares = (rest[:, None] * rest / durations).reshape(n * n, -1)
        covariance = self._smoothed(node, squares, np.ones(len(used))).T.reshape(-1, n, n)
        least = np.sqrt(self.step * 1e-4 + _CALMEST * np.minimum(self.step, self.variance[:, 0]))
        values, vectors = np.linalg.eigh(covariance / np.outer(least, least))
        root = least[:, None] * vectors * np.sqrt(values.clip(1))[:, None]
        return _prior(mean.T, root @ root.mT)

    def sweep(self, chain: _Chain, offsets: Series, prior: _Prior) -> None:
        """Metropolis steps for the true states less the seen ones: every other, then the rest."""
        n = len(chain.is_seen)
        for first in (1, 2):
            before, own, after = (slice(first + i, n - 1 + i, 2) for i in (-1, 0, 1))
            node = self._node(chain.seen[:, before], offsets[:, before])
            arrives, leaves = (chain.is_linked[i] / chain.durations[i] for i in (own, after))
            # Where the offset would be after the mean step, and where no next step would put it.
            expected = offsets[:, before] - chain.steps[:, own]
            expected += prior.mean[:, node] * chain.durations[own]
            ahead = offsets[:, after] + chain.steps[:, after]
            pinned = (chain.is_seen[own] | (arrives + leaves == 0)) / self.variance
            local = prior.precision[:, node]
            whiten = prior.whiten[:, :, node]
            precision = pinned + local * (arrives + leaves)
            centre = local * (arrives * expected + leaves * ahead) / precision
            # From the tail of a normal proposal, a state would never come back.
            width = 0.57 / np.sqrt(precision)
            proposed = centre + width * self.generator.logistic(size=centre.shape)
            costs = []
            for offset in (offsets[:, own], proposed):
                here = self._node(chain.seen[:, own], offset)
                rest = ahead - offset - prior.mean[:, here] * chain.durations[after]
                far = abs(offset - centre) / width
                costs.append(
                    np.sum(pinned * offset**2 - 2 * far - 4 * np.log1p(np.exp(-far)), 0)
                    + arrives * _squared(whiten, offset - expected)
                    + leaves * _squared(prior.whiten[:, :, here], rest)
                    + chain.is_linked[after] * prior.log_size[here]
                )
            is_taken = costs[1] - costs[0] < 2 * self.generator.standard_exponential(len(node))
            offsets[:, own] = np.where(is_taken, proposed, offsets[:, own])

    def _from_reference(self, states: np.ndarray) -> Float[np.ndarray, "entries n"]:
        return self.metric.difference(self.reference, states).reshape(len(states), -1).T

    def _node(self, seen: np.ndarray, offsets: Series) -> Int[np.ndarray, " n"]:
        x = seen + np.einsum("em,mn->en", self.noise.modes, offsets)
        if isinstance(self.metric, Periodic):
            x = self._from_reference(self.reference + x.T.reshape(-1, *self.reference.shape[1:]))
        along = ((x - self.lower) / self.spacing).astype(int)
        return np.ravel_multi_index(tuple(along), self.shape, mode="clip")

    def _smoothed(self, node: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Local means of `values / weights`, over as narrow a neighbourhood as has enough steps."""
        n_nodes = np.prod(self.shape)
        axes = range(1, 1 + len(self.shape))
        sums = np.array([np.bincount(node, a, n_nodes) for a in (weights, *values)])
        means = sums[1:].sum(1, keepdims=True) / sums[0].sum()
        step = np.linalg.norm(self.noise.modes * self.step**0.5, axis=1) / self.spacing[:, 0]
        for factor in (4, 2, 1, 0.5):
            widths = np.clip(factor * step, 0.3, self.shape[0] / 4)
            near = gaussian_filter(
                sums.reshape(-1, *self.shape), widths, mode="constant", axes=axes
            )
            near = near.reshape(len(sums), -1) * np.prod(np.maximum(1, 2.5 * widths))
            means = (near[1:] + _LEAN * means) / (near[0] + _LEAN)
        return means


def _is_loose(is_linked: np.ndarray, is_seen: np.ndarray) -> Bool[np.ndarray, " n"]:
    """Which frames are missing at either end of a linked stretch, and so have no part in it."""
    n = len(is_seen)
    stretch = np.cumsum(~is_linked)
    seen_before = np.maximum.accumulate(np.where(is_seen, np.arange(n), -1))
    seen_after = np.minimum.accumulate(np.where(is_seen, np.arange(n), n)[::-1])[::-1]
    is_held = (seen_before >= 0) & (stretch[seen_before] == stretch)
    is_held &= (seen_after < n) & (stretch[seen_after.clip(max=n - 1)] == stretch)
    return ~is_held


def _prior(mean: np.ndarray, covariance: np.ndarray) -> _Prior:
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    parts = mean, whiten, np.linalg.slogdet(covariance)[1], np.sum(whiten**2, 1)
    return _Prior(*(np.ascontiguousarray(np.moveaxis(a, 0, -1)) for a in parts))


def _squared(whiten: np.ndarray, x: Series) -> Float[np.ndarray, " n"]:
    return np.sum(np.einsum("ijn,jn->in", whiten, x) ** 2, 0)


@task("denoising")
def denoised(
    recording: Recording, metric: Metric, noise: Noise, generator: np.random.Generator
) -> Recording:
    """One frame in every `noise.skip`, without the noise."""
    sampler = _Sampler(recording, metric, noise, generator)
    kept = recording.thinned(noise.skip)
    there = np.flatnonzero(~recording.missing[kept])
    some = stretches(len(kept), _FITTED * min(8, len(kept) // len(there)))
    chain = sampler.chain(kept[some], np.diff(some, prepend=-2) == 1)
    prior = sampler.first_prior()
    offsets = np.zeros(chain.steps.shape)
    for round_ in range(_ROUNDS):
        for _ in range(sampler.n_sweeps // (5 if round_ else 1)):
            sampler.sweep(chain, offsets, prior)
        prior = sampler.fitted_prior(chain, offsets)

    states = np.full((len(kept), *recording.shape), np.nan, np.result_type(recording.dtype, "f"))
    for own in np.array_split(np.arange(len(kept)), 1 + len(kept) // 2**15):
        index = kept[own]
        if recording.missing[index].all():
            continue
        chain = sampler.chain(index, own > own[0])
        offsets = np.zeros(chain.steps.shape)
        for _ in range(sampler.n_sweeps):
            sampler.sweep(chain, offsets, prior)
        corrections = (noise.modes @ offsets[:, 1:-1]).T.reshape(-1, *recording.shape)
        states[own] = recording.read(index) + corrections
    return recording.replaced(kept, states, noise.skip)
