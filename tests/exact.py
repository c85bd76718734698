"""Answers that need no sampling and none of the package's numerics.

An Euler scheme is a Markov chain with a Gaussian kernel. Here that kernel is put on a grid and
solved by linear algebra in float64, so these are the simulator's own values, step bias included.
"""

import dataclasses
import functools

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import eigs, spsolve
from scipy.special import ndtr, softmax


class GridChain:
    def __init__(self, points, kernel, dt):
        self.points, self.dt = points, dt
        self.kernel = sparse.csr_array(sparse.diags_array(1 / kernel.sum(1)) @ kernel)
        self.generator = (sparse.eye_array(len(points)) - self.kernel).tocsc()

    @classmethod
    def euler(cls, drift, sigma, dt, axes):
        """`y + drift(y) dt + sigma sqrt(dt) N(0, I)` on the product of evenly spaced `axes`."""
        points = np.stack(np.meshgrid(*axes, indexing="ij"), -1).reshape(-1, len(axes))
        target, kernel = points + dt * drift(points), None
        for i, axis in enumerate(axes):
            z = (axis - target[:, i, None].clip(axis[0], axis[-1])) / (sigma * dt**0.5)
            factor = sparse.csr_array(np.where(abs(z) < 6, np.exp(-(z**2) / 2), 0))
            if kernel is not None:  # the Kronecker product of each pair of rows
                factor = sparse.kron(kernel, np.ones((1, len(axis)))).multiply(
                    sparse.kron(np.ones((1, kernel.shape[1])), factor)
                )
            kernel = sparse.csr_array(factor)
        return cls(points, kernel, dt)

    @functools.cached_property
    def _stationary(self):
        vector = eigs(self.generator.T, k=1, sigma=-1e-13)[1][:, 0].real
        return vector / vector.sum()

    def stationary(self):
        return self._stationary

    def mean(self, observable):
        return self.stationary() @ observable(self.points)

    def timescales(self, n):
        rates = eigs(self.generator, k=n + 1, sigma=-1e-9)[0]
        return -self.dt / np.log(np.sort(abs(1 - rates))[::-1][1:])

    def nearest(self, y):
        return np.argmin(((self.points - y) ** 2).sum(1))

    def _solve_outside(self, inside, right):
        solution = np.zeros(len(inside))
        solution[~inside] = spsolve(self.generator[~inside][:, ~inside], right[~inside])
        return solution

    def passage_time(self, start, region):
        inside = region(self.points)
        return self._solve_outside(inside, np.full(len(inside), self.dt))[self.nearest(start)]

    def committor(self, start, source, target):
        hit = target(self.points)
        either = source(self.points) | hit
        return (self._solve_outside(either, self.kernel @ hit) + hit)[self.nearest(start)]

    def last_in(self, regions):
        """The parts of the stationary law whose latest visit was to each region."""
        inside = self._inside(regions)
        free = ~np.any(inside, 0)
        laws = [np.where(own, self.stationary(), 0) for own in inside]
        for law in laws:
            law[free] = spsolve(self.generator[free][:, free].T, (law @ self.kernel)[free])
        return np.array(laws)

    def fluxes(self, regions):
        """In a unit of time, from each region into each other one with none between."""
        fluxes = self.last_in(regions) @ self.kernel @ self._inside(regions).T / self.dt
        return fluxes - np.diag(np.diag(fluxes))

    def weights_and_rates(self, regions):
        weights = self.last_in(regions).sum(1)
        rates = self.fluxes(regions) / weights[:, None]
        return weights, rates - np.diag(rates.sum(1))

    def _inside(self, regions):
        return np.array([region(self.points.astype(np.float32)) for region in regions])

    def share_by_way_of(self, source, target, via):
        straight = self.fluxes([source, target, via])[0, 1]
        return 1 - straight / self.fluxes([source, target])[0, 1]

    def expectation(self, observable, start, duration):
        law = np.zeros(len(self.points))
        law[self.nearest(start)] = 1
        forwards = self.kernel.T.tocsr()
        for _ in range(round(duration / self.dt)):
            law = forwards @ law
        return law @ observable(self.points)


def double_well(rough=False, height=16.0, tilt=0.0, sigma=1.0, dt=None):
    def drift(x):
        ridges = 100 * np.pi / 6 * np.sin(100 * np.pi * x) if rough else 0
        return ridges - tilt - height * (4 * x**3 - 6 * x**2 + 2 * x)

    # Grid points avoid multiples of 0.05, so none lies on the edge of a bin or a region.
    axis = np.arange(-0.699, 1.7, 0.002)
    return GridChain.euler(drift, sigma, dt or (5e-5 if rough else 5e-3), [axis])


def three_wells(swirl=0.0, depths=(0, 0, 0)):
    wells, widths = np.array([[0, 0], [1.5, 0], [0.8, 1.05]]), np.array([1 / 5, 1 / 5, 1 / 6])

    def drift(y):
        towards = (wells - y[:, None]) / widths[:, None]
        share = softmax(np.array(depths) - (towards**2).sum(2) * widths, axis=1)
        turn = (y - [0.75, 0.35]) @ np.array([[0, 1], [-1, 0]])
        return 2 * np.einsum("nw,nwd->nd", share, towards) + swirl * turn

    axes = [np.arange(-1.175, 2.8, 0.05), np.arange(-1.175, 2.2, 0.05)]
    return GridChain.euler(drift, 1.0, 5e-3, axes)


def binned_l1(samples, chain, width, weights=None):
    """The L1 distance between samples and the chain's stationary law, on bins of this width."""
    edges = [np.arange(-2, 4 + width / 2, width)] * chain.points.shape[1]
    found = np.histogramdd(np.asarray(samples, float), edges, weights=weights)[0]
    exact = np.histogramdd(chain.points, edges, weights=chain.stationary())[0]
    return abs(found / found.sum() - exact).sum()


def at_its_own_steps(atlas):
    """As if its simulator stepped as it does, so that regions are seen as its paths show them."""
    return dataclasses.replace(atlas, recipe=dataclasses.replace(atlas.recipe, own_step=atlas.dt))


def chain_of(atlas, cells=40):
    """The exact chain of a flat one-dimensional atlas, on `cells` grid points for each delta.

    It uses the tables alone: in the original coordinate, a step is a Gaussian move with the
    nearest centre's coefficients, pushed through the wall around that centre. So the next chart
    but one must be a neighbour.
    """
    delta, dt, centres = atlas.delta, atlas.dt, np.asarray(atlas.net, float)[:, 0]
    sign = np.sign(np.asarray(atlas.embedding.frames.weights)[:, 0, 0])
    drift, sigma = sign * np.asarray(atlas.drift)[:, 0], abs(np.asarray(atlas.diffusion)[:, 0, 0])
    ordered = np.sort(centres)
    breaks = np.concatenate(
        [ordered[:1] - 2 * delta, (ordered[1:] + ordered[:-1]) / 2, ordered[-1:] + 2 * delta]
    )
    # Cell edges include the charts' borders and the multiples of 0.25, where tests put regions.
    edges = np.concatenate([breaks, np.arange(-2, 3, delta / cells), np.arange(-2, 3, 0.25)])
    edges = np.unique(edges[(edges >= breaks[0]) & (edges <= breaks[-1])].round(7))
    points = (edges[1:] + edges[:-1]) / 2
    k = abs(points[:, None] - centres).argmin(1)
    offset = (edges - centres[k, None]) / delta
    with np.errstate(divide="ignore"):
        before_wall = (3 - np.log(2 * (2 - abs(offset)).clip(0))) / 2
    offset = delta * np.where(abs(offset) > 1.5, np.sign(offset) * before_wall, offset)
    # Binning the ends adds the variance of a cell, which is taken off here.
    spread = np.sqrt(sigma[k] ** 2 * dt - (delta / cells) ** 2 / 12)
    z = (offset - (points - centres[k] + drift[k] * dt)[:, None]) / spread[:, None]
    chances = np.where(z[:, 1:] < 0, np.diff(ndtr(z)), -np.diff(ndtr(-z)))
    return GridChain(points[:, None], sparse.csr_array(chances), dt)


def stationary_without_subtraction(chain):
    """For wells so deep that an ordinary solve fails even in float64. The grid must be small."""
    matrix = chain.kernel.toarray()
    for k in range(len(matrix) - 1, 0, -1):
        matrix[:k, k] /= matrix[k, :k].sum() + 1e-200
        matrix[:k, :k] += np.outer(matrix[:k, k], matrix[k, :k])
    law = np.ones(len(matrix))
    for k in range(1, len(matrix)):
        law[k] = law[:k] @ matrix[:k, k]
        law[: k + 1] /= law[: k + 1].sum()
    return law
