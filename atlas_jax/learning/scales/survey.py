"""What bursts from all over the points show. No linear change of coordinates alters any of it.

A cell is as wide as a burst spreads or, along a direction in which drift outruns the noise, as wide
as it moves. Shorter bursts so give more cells, and `t0` is the longest that gives enough of them:
so many that the points are resolved, and that the drift hardly bends across one.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy import linalg

from atlas_jax._common.polynomials import monomials, symmetric
from atlas_jax.bursts.lost import is_lost
from atlas_jax.geometry import spectra
from atlas_jax.geometry.distances import features_of
from atlas_jax.learning.scales.duration import first_duration, rounded, step_of
from atlas_jax.learning.scales.pilot import Pilot, upper_quartile
from atlas_jax.metrics import FlatMetric

Matrix = Float[np.ndarray, "axes axes"]

#: The cells that are wanted in one, two, three and more dimensions.
_CELLS = (40, 800, 2000, 3000)

#: Across a cell, the mean move may bend by this share of the noise, which costs a few percent.
_BEND = 0.08

#: For that there may be so many times the cells. Straight directions make up for it by up to this.
_MORE_CELLS, _WIDER = (4, 4, 2.5, 2), 2.0

#: This share of the starts, those that lie or move furthest, are left out as possible strays.
_TRIMMED = 0.02

#: A direction is shrunk if less than this share of its variance is still there after `t0`, and is
#: dropped if that is no more than chance gives.
_KEPT = 0.5

#: A mode of a neighbourhood remembers its past if it has this correlation. Free diffusion has 2/3.
_REMEMBERS = 0.5


class Survey(NamedTuple):
    """For one duration.

    Attributes:
        axes, floor: As in `Gauge`.
        width: The root mean square size of a typical cell, in the metric's unit.
        extents: Of the points along each axis, in widths of a cell, longest first.
        bends: How far the mean move is from affine over one width along each axis, over the noise.
        dim: How many directions around a point remember their past.
        has_fast: Whether some direction has noise and forgets.
        goes_far: Whether bursts cross a good share of the points in some direction.
        n_states: How many different states were seen, which is few for counts.
    """

    axes: Float[np.ndarray, "axes entries"]
    floor: Matrix
    width: float
    extents: Float[np.ndarray, " axes"]
    bends: Float[np.ndarray, " axes"]
    dim: int
    has_fast: bool
    goes_far: bool
    n_states: int

    def n_cells(self, dim: int) -> float:
        return float(np.prod(np.maximum(self.extents[:dim] / dim**0.5, 1)))

    def excess(self, dim: int) -> float:
        """By what factor cells are narrower than is wanted."""
        by_number, most = self.by_number(dim), _MORE_CELLS[min(dim, len(_CELLS)) - 1]
        by_bend = (_BEND / (dim * self.bends[:dim].max() + 1e-9)) ** 0.4
        return max(min(by_number, by_bend), by_number / most ** (1 / dim))

    def widened(self, dim: int) -> "Survey":
        """With no more cells than are wanted, if a direction without much noise is straight."""
        factor, straight = np.ones(len(self.bends)), self.bends[:dim].argmin()
        if self.floor[straight, straight] > 0.5:
            room = (_BEND / (dim * self.bends[straight] + 1e-9)) ** 0.5
            factor[straight] = np.clip(min(self.by_number(dim) ** dim, room), 1, _WIDER)
        floor = (self.floor + np.diag(factor**2 - 1)) / np.outer(factor, factor)
        axes, extents = self.axes / factor[:, None], self.extents / factor
        return self._replace(axes=axes, floor=floor, extents=extents)

    def by_number(self, dim: int) -> float:
        wanted = min(_CELLS[min(dim, len(_CELLS)) - 1], self.n_states / 1.5**dim)
        return (self.n_cells(dim) / wanted) ** (1 / dim)


def survey(pilot: Pilot, points: np.ndarray, duration: float, least_dim: int) -> Survey | None:
    """None if most bursts were lost."""
    metric, n = pilot.metric.base, pilot.n * len(pilot.source.starts) // 2
    assert isinstance(metric, FlatMetric)
    starts = points[np.resize(np.random.default_rng(0).permutation(len(points)), n)]
    ends, twins = pilot.ends(duration, starts), pilot.ends(duration, starts, 1)
    lost = is_lost(ends, 1) | is_lost(twins, 1)
    ends[lost] = starts[lost]
    later = pilot.ends(duration, ends, 2)
    if (lost := lost | is_lost(later, 1)).mean() > 0.5:
        return None
    start, end, twin, later = (
        features_of(pilot.metric, a[~lost]).astype(float) for a in (starts, ends, twins, later)
    )
    eps = np.finfo(pilot.source.starts.dtype if points.dtype.kind == "f" else float).eps
    return survey_of(metric, (start, end, later), (start, twin), float(eps), least_dim)


def survey_of(
    metric: FlatMetric,
    bursts: tuple[np.ndarray, np.ndarray, np.ndarray],
    twins: tuple[np.ndarray, np.ndarray],
    eps: float,
    least_dim: int,
) -> Survey:
    """From the features of bursts at 0, `t0` and `2 t0`, and of others from the same places."""
    (start, end, later), twin = bursts, twins[1]
    place = metric.measure(start[:1], start)
    move, other = metric.measure(start, end), metric.measure(*twins)
    now, then = place + move, place + move + metric.measure(end, later)
    size = metric.unit(start[0].size) * np.quantile(abs(start), 0.9, axis=0).reshape(1, -1)
    rounding = 32 * eps * size[0]
    kept = _typical(np.c_[place - np.median(place, axis=0), move, other], np.tile(rounding, 3))
    place, move, other, now, then = (a[kept] for a in (place, move, other, now, then))

    far = np.maximum(place.std(0) / 30, 10 * rounding)

    # Until they are whitened, the units of the entries could differ by any factor.
    unit = np.sqrt(np.mean(move**2, axis=0) + rounding**2)
    unit[unit == 0] = np.finfo(float).tiny ** 0.25
    noise = _product(move - other, move - other, unit) / 2
    least = noise + np.diag((rounding / unit) ** 2 + 1e-10)
    excess, modes = linalg.eigh(_product(move, other, unit), least)
    floor = (least @ modes * np.maximum(excess - 1, 0)) @ (least @ modes).T
    lagged = _product(now - now.mean(0), then - then.mean(0), unit)
    memory, modes = (a[..., ::-1] for a in linalg.eigh(lagged, least + floor))

    chance = (2 + 2 * len(memory) ** 0.5) / len(now) ** 0.5
    weight = np.sqrt(np.clip((memory - chance) / _KEPT, 1e-4, 1))
    n_axes = max(least_dim, int(np.sum(memory > chance)))
    shrunk = (modes * weight).T[:n_axes]
    place, now, then = (a @ (shrunk / unit).T for a in (place, now, then))
    around = _neighbourhoods(place)
    dim = _dimension(around, now, then)
    # A manifold's bends span further axes. At their full weight they would be far too sharp.
    longer = memory[min(2 * dim, n_axes) - 1]
    if longer > 0:
        shrunk *= np.sqrt(np.clip(memory[:n_axes] / longer, 1e-4, 1))[:, None]
    axes = shrunk / unit
    to_noise = np.linalg.inv(np.linalg.cholesky(shrunk[:dim] @ least @ shrunk[:dim].T))
    drift = (move + other) / 2 @ (to_noise @ axes[:dim]).T
    return Survey(
        axes,
        shrunk @ floor @ shrunk.T,
        float(np.linalg.norm(unit[:, None] * (least + floor) @ shrunk.T)),
        np.sqrt(12 * np.maximum(memory[:n_axes], 0)),
        _bends(around, place, drift, dim),
        dim,
        bool(np.any((weight < 0.5) & (np.diag(modes.T @ noise @ modes) > 0.3))),
        bool(np.any(unit > far, where=rounding > 0)),
        len(np.unique(np.concatenate([start, end, twin]).reshape(3 * len(start), -1), axis=0)),
    )


def resolving_duration(pilot: Pilot, points: np.ndarray, dim: int | None) -> tuple[float, Survey]:
    """The longest duration that gives enough cells.

    The longest direction is brought to its number first, so that what is far faster has died out
    before the others are counted.
    """
    step = step_of(pilot)
    shortest, time = first_duration(pilot)
    seen = dict[float, Survey | None]()

    def look(time: float) -> Survey | None:
        if time not in seen:
            seen[time] = survey(pilot, points, time, dim or 1)
        return seen[time]

    for is_final in (False, True):
        low, high, before, errors = shortest, math.inf, math.inf, dict[float, float]()
        while low < time < high:
            found = look(time)
            if found is None:
                ratio = 0.3
            else:
                ratio = found.excess(dim or found.dim) if is_final else found.by_number(1)
                errors[time] = abs(math.log(ratio))
            if abs(math.log(ratio)) < (0.1 if is_final else 0.3):
                break
            stalls = found and found.goes_far and high == math.inf and 10 < before < 1.2 * ratio
            if time > 1e12 or stalls:
                raise ValueError(
                    f"Found no t0: bursts of up to {time:g} do not cross the points in some "
                    "direction. If the simulator conserves something, give points that agree in "
                    "it. Or else give delta and t0."
                )
            low, high = (time, high) if ratio > 1 else (low, time)
            # Noise spreads like the root of the time. From afar, drift would overshoot such a step.
            power = 2 if found is None or not found.floor.any() else 1.25
            guess = time * float(np.clip(ratio**power, 0.01, np.clip(ratio, 100, 500)))
            time = rounded(guess if low < guess < high else (low * high) ** 0.5, step)
            before = ratio
            if time <= low and high == math.inf:
                time = rounded(2 * low, step)
        if not errors:
            raise ValueError("simulator returned NaN or infinity. Shorten its time step.")
        time = min(errors, key=errors.__getitem__)
    found = seen[time]
    assert found is not None
    return time, found


def _product(a: np.ndarray, b: np.ndarray, unit: np.ndarray) -> Matrix:
    product = (a / unit).T @ (b / unit) / len(a)
    return (product + product.T) / 2


def _typical(rows: np.ndarray, rounding: np.ndarray) -> Bool[np.ndarray, " n"]:
    kept = np.ones(len(rows), bool)
    for _ in range(3):  # a far stray hides a nearer one
        unit = np.sqrt(np.mean(rows[kept] ** 2, axis=0) + rounding**2)
        scaled = rows / np.where(unit > 0, unit, 1)
        second = scaled[kept].T @ scaled[kept] / kept.sum() + 1e-6 * np.eye(len(unit))
        score = np.sum(scaled * np.linalg.solve(second, scaled.T).T, axis=1)
        kept = score <= np.quantile(score, 1 - _TRIMMED)
    return kept


def _neighbourhoods(place: np.ndarray) -> list[np.ndarray]:
    """Spread evenly over the points, whatever their density."""
    gap, found = np.linalg.norm(place - place[0], axis=1), []
    for _ in range(16):
        apart = np.linalg.norm(place - place[gap.argmax()], axis=1)
        gap = np.minimum(gap, apart)
        found.append(np.argsort(apart)[: max(len(place) // 16, 48)])
    return found


def _bends(around: list[np.ndarray], place: np.ndarray, drift: np.ndarray, dim: int) -> np.ndarray:
    """In a typical neighbourhood. On a manifold that is not flat they count as zero."""
    found, rows = np.zeros((len(around), place.shape[1])), np.triu_indices(dim)
    for own, near in zip(found, around, strict=True):
        x = place[near] - place[near].mean(0)
        if x[:, dim:].var(0).sum() < 0.1:
            design = monomials(x[:, :dim])
            ridge = np.diag(np.r_[np.full(1 + dim, 1e-6), np.full(len(rows[0]), len(near) / 4)])
            fitted = np.linalg.solve(design.T @ design + ridge, design.T @ drift[near])
            sizes = abs(symmetric(np.linalg.norm(fitted[1 + dim :], axis=1)))
            own[:dim] = (sizes.sum(1) + np.diag(sizes)) / 2
    return np.median(found, axis=0)


def _dimension(around: list[np.ndarray], now: np.ndarray, then: np.ndarray) -> int:
    counts = []
    for near in around:
        if size := now[near].var(0).sum() ** 0.5:
            correlations, parts = spectra.slow_modes(now[near], then[near], size)
            slow = parts[0, :, : max(1, int(np.sum(correlations > _REMEMBERS)))]
            counts.append(spectra.dimension(slow, slow.var(0).sum() ** 0.5))
    return upper_quartile(counts or [1])
