"""Weighted ensembles on fixed cells, for the mean time from one state to a region.

Each takes `run(random, y)` for one burst of many states, and functions for their cells and their
arrival. Walkers that arrive begin again. The result is in bursts.
"""

import numpy as np

#: Walkers in each cell.
N_EACH = 64


def with_a_solve(run, cell_of, has_arrived, start, n_cells, n_bursts, random):
    """In stages that double. After each, the chain of the moves gives the time and new weights."""
    first = cell_of(start[None])[0]
    y = np.repeat(start[None], N_EACH, 0)
    weight = np.full(N_EACH, 1 / N_EACH)
    for share in np.array([1, 2, 4, 8, 16]) / 31:
        moves = np.zeros((n_cells, n_cells + 1))
        left = share * n_bursts
        while left > 0:
            left -= len(y)
            ends = run(random, y)
            arrived = has_arrived(ends)
            np.add.at(moves, (cell_of(y), np.where(arrived, n_cells, cell_of(ends))), weight)
            ends[arrived] = start
            rows, weight = _resampled(cell_of(ends), weight, random)
            y = ends[rows]
        chances = moves[:, :-1] / moves.sum(1, keepdims=True).clip(1e-300)
        visits = abs(np.linalg.inv((1 + 1e-13) * np.eye(n_cells) - chances)[first])
        weight = visits[cell_of(y)].clip(1e-30)
        weight /= weight.sum()
    return visits.sum()


def _resampled(cell, weight, random):
    rows = []
    weights = []
    for own in (np.flatnonzero(cell == k) for k in np.unique(cell)):
        line = np.cumsum(weight[own])
        places = (np.arange(N_EACH) + random.random()) / N_EACH * line[-1]
        rows.append(own[np.searchsorted(line, places)])
        weights.append(np.full(N_EACH, line[-1] / N_EACH))
    return np.concatenate(rows), np.concatenate(weights)


def by_westpa(run, cell_of, has_arrived, start, n_cells, n_bursts, random):
    """WESTPA splits and merges. The time is one over the flux, without the first fifth of it."""
    from westpa.core.binning import RectilinearBinMapper
    from westpa.core.segment import Segment
    from westpa.core.systems import WESTSystem
    from westpa.core.we_driver import WEDriver

    system = WESTSystem()
    system.bin_mapper = RectilinearBinMapper([np.arange(n_cells + 1) - 0.5])
    system.bin_target_counts = np.full(n_cells, N_EACH // 4)  # it needs age more than numbers
    driver = WEDriver(system=system)
    y = start[None]
    weights = np.ones(1)
    flux = []
    while n_bursts > 0:
        n_bursts -= len(y)
        ends = run(random, y)
        arrived = has_arrived(ends)
        flux.append(weights @ arrived)
        ends[arrived] = start
        places = np.stack([cell_of(y), cell_of(ends)], 1)[..., None].astype(np.float32)
        segments = [
            Segment(len(flux), i, weight, parent_id=i, wtg_parent_ids={i}, pcoord=place)
            for i, (weight, place) in enumerate(zip(weights, places, strict=True))
        ]
        driver.new_iteration()
        driver.assign(segments)
        driver.construct_next()
        children = list(driver.next_iter_segments)
        y = ends[[child.parent_id for child in children]]
        weights = np.array([child.weight for child in children])
    return 1 / np.mean(flux[len(flux) // 5 :])
