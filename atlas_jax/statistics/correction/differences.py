"""The slopes of a simulator that has no score: from ensembles at other parameters.

Each number gets two pairs of ensembles, one step and half a step to either side. The step is large,
so that the statistic changes by much more than its error, and the two pairs together take out the
curvature (Richardson's rule). Bursts go to the pair in which they help most.
"""

import dataclasses
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree, Shaped

from atlas_jax.bursts.checkpoint import scoped
from atlas_jax.bursts.runner import run_once
from atlas_jax.bursts.scores import Scoring
from atlas_jax.bursts.source import Source
from atlas_jax.ensemble.bins import ratio
from atlas_jax.ensemble.ladder import Measured, Outputs
from atlas_jax.ensemble.walkers import N_REPLICAS
from atlas_jax.simulators import SimulatorError
from atlas_jax.statistics.correction.stages import Stages

#: A step should change some output by between these shares of it. Less costs bursts, and more
#: needs more than a cubic. The change is measured to the third share.
_CHANGES = (0.25, 0.7)
_ROUGHLY = 0.1

#: An output that keeps its sign is differenced by its logarithm. That of a rare event is so much
#: straighter that it may change by this many times as much.
_FOR_LOGARITHMS = 2.5

#: A step may be this share of its number, which keeps the sign. A longer one is taken only while it
#: moves the ends of bursts with the same noise by less than the second share of how far they go.
_SAFE = 0.5
_GENTLE = 0.5

#: The first step is this share of its number, or if that is zero of one. It changes by at most the
#: factor, so many times.
_FIRST_STEP = 0.125
_FACTOR = 4.0
_MOST_TRIES = 16

#: Richardson's weights for the slopes over half a step and over a whole one.
_WEIGHTS = (4 / 3, -1 / 3)


class _Pair:
    """Two ensembles with the same noise, a `step` above and below in one number.

    Attributes:
        readings: The outputs of each, or where they are `relative` their logarithms.
    """

    def __init__(
        self, step: float, sides: list[Stages], relative: Bool[np.ndarray, " outputs"]
    ) -> None:
        self.step = step
        self.relative = relative
        self.sides = sides
        self.advance()

    @property
    def n_bursts(self) -> int:
        return sum(side.ensemble.n_bursts for side in self.sides)

    def advance(self) -> None:
        self.readings = []
        for side in self.sides:
            with scoped(side.ensemble.source.params):
                values = side.advance().shown(side.question)
            self.readings.append(_logarithms(values, self.relative))

    def slope(self) -> Measured:
        return _combined(self.readings, (0.5 / self.step, -0.5 / self.step))


class Differences:
    """By the numbers in some `leaves` of the parameters, with about `budget` bursts.

    Attributes:
        pairs: For each number its inner and its outer pair, or none if the simulator fails there.
        n_bursts: Of all ensembles so far, also those that only served to find a step.
    """

    def __init__(
        self,
        centre: Stages,
        values: Measured,
        leaves: tuple[int, ...],
        begin: Callable[[Source, int], Stages],
        budget: int,
    ) -> None:
        self.source = dataclasses.replace(centre.source, scoring=None)
        self.states = np.concatenate(centre.ensemble.walkers.y)
        self.relative = centre.question.keeps_sign(values.value)
        self.value = _logarithms(values, self.relative).value
        self.scales = np.where(self.relative, _FOR_LOGARITHMS, centre.question.scales(values.value))
        ones = Measured.exact(np.ones(len(self.value)))
        fields = zip(values, ones, strict=True)
        self.factors = Measured(*(np.where(self.relative, a, b) for a, b in fields))
        self.theta, self.params_at = Scoring(leaves).parted(self.source.params)
        self.begin = begin
        self.budget = budget
        self._begun = list[_Pair]()
        self.pairs = [self._pairs_for(number) for number in range(len(self.theta))]

    @property
    def n_bursts(self) -> int:
        return sum(pair.n_bursts for pair in self._begun)

    def measure(self) -> Measured:
        """Flat, with the numbers of each output together."""
        fields = zip(*map(self._slope, self.pairs), strict=True)
        value, left_out, bias = (np.stack(field, -1) for field in fields)
        flat = Measured(value.ravel(), left_out.reshape(N_REPLICAS, -1), bias.ravel())
        return flat.times(self.factors)

    def advance(self, aims: Outputs) -> bool:
        """Run the pair that does most for errors of about `aims`. False if none can be afforded."""
        aims = aims / abs(self.factors.value)
        gains = {}
        for number, pairs in enumerate(self.pairs):
            for pair, weight in zip(pairs, _WEIGHTS, strict=False):
                errors = np.nan_to_num(weight * pair.slope().error, nan=np.inf, posinf=np.inf)
                wanted = np.isfinite(self.scales) & (errors != 0)
                shortfall = np.sum(np.where(aims > 0, errors / aims, np.inf)[wanted] ** 2)
                gains[number, pair] = shortfall / pair.n_bursts, -pair.n_bursts
        number, pair = max(gains, key=gains.__getitem__)
        if not self._can_afford(pair, self.budget):
            return False
        pair.advance()
        if self._is_bent(self.pairs[number]):
            inner = self.pairs[number][0]
            self.pairs[number] = [self._pair(number, inner.step / 2), inner]
        return True

    def _slope(self, pairs: list[_Pair]) -> Measured:
        if not pairs:
            return Measured.exact(np.full(len(self.value), np.nan))
        slope = _combined([pair.slope() for pair in pairs], _WEIGHTS)
        return slope._replace(bias=np.hypot(slope.bias, self._remainder(pairs)))

    def _remainder(self, pairs: list[_Pair]) -> Outputs:
        """What Richardson's rule leaves, if the terms of the series go on as they begin.

        The cubic term can be small by chance, so the quadratic one is a witness too.
        """
        inner, outer = (pair.slope().value for pair in pairs)
        bend = abs(outer - inner)
        near, far = (np.mean([side.value for side in pair.readings], 0) for pair in pairs)
        bow = 4 / 3 * abs(far - near) / pairs[1].step
        return bend * ratio(np.maximum(bend, bow), abs(inner)).clip(max=1) / 3

    def _is_bent(self, pairs: list[_Pair]) -> bool:
        """Whether the step, and not the noise, is what limits some output."""
        slopes = [pair.slope() for pair in pairs]
        noise = _combined(slopes, _WEIGHTS).error
        return bool((np.isfinite(self.scales) & (self._remainder(pairs) > noise)).any())

    def _pairs_for(self, number: int) -> list[_Pair]:
        size = abs(float(self.theta[number]))
        step = _FIRST_STEP * (size or 1)
        limit = self.n_bursts + self.budget / len(self.theta) / 2
        outer = None
        may_grow = True
        for _ in range(_MOST_TRIES):
            if not self._works(number, step):
                if outer is not None:
                    break
                step /= _FACTOR
                may_grow = False
                continue
            outer = self._pair(number, step)
            change = self._change(outer, limit)
            wanted = step * np.clip(np.mean(_CHANGES) / max(change, 1e-9), 1 / _FACTOR, _FACTOR)
            if change > _CHANGES[1] and self.n_bursts < limit:
                may_grow = False
            elif change < _CHANGES[0] and may_grow and self.n_bursts < limit:
                if wanted > _SAFE * size and not self._is_gentle(number, wanted):
                    wanted = _SAFE * size
                if wanted < 1.5 * step:
                    break
            else:
                break
            step = float(wanted)
        return [] if outer is None else [self._pair(number, outer.step / 2), outer]

    def _change(self, pair: _Pair, limit: float) -> float:
        """The largest, as a share of the output. It runs the pair until that is roughly known."""
        while True:
            errors = ratio(pair.step * pair.slope().error, self.scales)[np.isfinite(self.scales)]
            if (errors < _ROUGHLY).all() or not self._can_afford(pair, limit):
                break
            pair.advance()
        changes = np.mean([abs(side.value - self.value) for side in pair.readings], 0)
        return float(np.nan_to_num(ratio(changes, self.scales)).max())

    def _can_afford(self, pair: _Pair, limit: float) -> bool:
        return self.n_bursts + sum(side.next_cost for side in pair.sides) <= limit

    def _pair(self, number: int, step: float) -> _Pair:
        key = jax.random.fold_in(self.source.key, len(self._begun))
        sides = []
        for move in (step, -step):
            source = dataclasses.replace(self.source, params=self._moved(number, move), key=key)
            sides.append(self.begin(source, self.budget // (4 * len(self.theta))))
            sides[-1].most = self.budget
        self._begun.append(_Pair(step, sides, self.relative))
        return self._begun[-1]

    def _moved(self, number: int, move: float) -> PyTree:
        theta = np.array(self.theta)
        theta[number] += move
        params = self.params_at(theta)  # type: ignore[arg-type]
        return jax.tree.map(_on_host, params) if self.source.on_host else params

    def _ends(self, number: int, move: float) -> Shaped[np.ndarray, "n *shape"]:
        source = dataclasses.replace(self.source, params=self._moved(number, move))
        with scoped(source.params):
            return run_once(source, self.states, "walkers", False).astype(float)

    def _works(self, number: int, step: float) -> bool:
        try:
            return all(np.isfinite(self._ends(number, move)).all() for move in (step, -step))
        except (SimulatorError, ValueError):  # as below a rate of zero
            return False

    def _is_gentle(self, number: int, step: float) -> bool:
        """Tried away from zero only, since a simulator may never return from a negative rate."""
        here = self._ends(number, 0)
        try:
            there = self._ends(number, step if self.theta[number] >= 0 else -step)
        except (SimulatorError, ValueError):
            return False
        return bool((abs(there - here).mean(0) <= _GENTLE * abs(here - self.states).mean(0)).all())


def _combined(parts: list[Measured], weights: tuple[float, float]) -> Measured:
    """A weighted sum of two. Replicas of the same number are left out together."""
    first, second = parts
    values: Float[np.ndarray, " outputs"] = weights[0] * first.value + weights[1] * second.value
    left_out = weights[0] * first.left_out + weights[1] * second.left_out
    return Measured(values, left_out, np.hypot(weights[0] * first.bias, weights[1] * second.bias))


def _logarithms(values: Measured, where: Bool[np.ndarray, " outputs"]) -> Measured:
    """Of the outputs `where` that is wanted. One that is zero or infinite gets an unknown error."""
    value, left_out = (np.where(where, np.log(abs(a)), a) for a in (values.value, values.left_out))
    bias = np.where(where, values.bias / abs(values.value), values.bias)
    is_known = np.isfinite(value)
    return Measured(np.where(is_known, value, 0), left_out, np.where(is_known, bias, np.inf))


def _on_host(leaf: object) -> object:
    return np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf
