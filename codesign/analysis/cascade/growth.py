"""The peak growth of a cascade: how far its outer output can run away before it comes back."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from codesign.analysis.cascade.operator import Period, mix_first
from codesign.analysis.cascade.system import CascadeSystem, LiftedSystem
from codesign.analysis.responses.growth import peak_growth
from codesign.analysis.responses.means import Powers
from codesign.analysis.stability.moments import mix
from codesign.common.arrays import Floats
from plant_models.sampling import rest_point

#: The `Period.work` for all systems together, and the most values that powers of a matrix give at once.
_MOST_WORK, _MOST_VALUES = 4.0, 2**23
_MOST_MEANS, _LITTLE = 5000, 0.05


def cascade_peak_growth(systems: Sequence[CascadeSystem | LiftedSystem]) -> float:
    """Return the greatest `peak_growth` of the outer outputs, at the outer sampling instants. NaN is undecided."""
    greatest = 1.0
    for growth in (each for system in systems for each in _growths(system, _MOST_WORK / len(systems))):
        if math.isnan(growth):
            return math.nan
        greatest = max(greatest, growth)
    return greatest


def _growths(system: CascadeSystem | LiftedSystem, most_work: float) -> Iterator[float]:
    if isinstance(system, LiftedSystem):
        yield peak_growth(system.loop)
        return
    period, value = system.period, system.value
    sampled, count = period.rates.sampled, period.rates.setpoints
    for output in range(period.rates.outer.plant.outputs):
        displaced = rest_point(period.rates.seen_from_outside, output)[0]
        if size := sampled.plant.C[output] @ displaced:
            start = np.pad(displaced / size, (count, period.side - count - len(displaced)))
            readout = np.pad(sampled.readout[output], (0, value.side - sampled.states))
            yield math.sqrt(_Displaced(system, start, readout).peak(most_work))


@dataclass(frozen=True, eq=False)
class _Displaced:
    """Following a cost on the `readout` backwards gives its mean square from all states of the links."""

    system: CascadeSystem
    start: Floats
    readout: Floats

    def peak(self, most_work: float) -> float:
        """No later mean square exceeds its squared mean by more than all that the known ones leave of their sum."""
        value = self.system.value
        first = np.tile(np.outer(self.readout, self.readout) / value.scales, (value.groups, 1, 1))
        total = self._step_back(value.solve(first))[0] * (1 + 1e-9)
        # A small system is followed far by powers of its matrix, and needs no means.
        means = np.empty((0, len(total))) if value.suits_dense(value.unknowns) else self._squared_means(total)
        for squares in self._ever_longer(first, most_work):
            later, peak = means[len(squares) :], max(1.0, squares.max())
            if (later.max(axis=0, initial=0) + total - squares.sum(axis=0) - later.sum(axis=0)).max() <= peak:
                return peak
        return math.nan

    def _squared_means(self, total: Floats) -> Floats:
        """Return the square of the output's mean after each period, until those to come add little to their `total`."""
        period, rates = self.system.period, self.system.period.rates
        groups, side, courses = rates.links.inner_groups, period.inner[0].shape[-1], rates.courses[1]
        readout, moved = np.pad(self.readout, (rates.setpoints, 0)), period.outer @ self.start
        costs = np.tile(readout[:, None], (len(rates.link.groups), len(groups), 1, 1))
        squares: list[Floats] = []
        while len(squares) < min(_MOST_MEANS, _MOST_VALUES / len(total)):
            costs = self._later_steps.mean_over_inner_steps(period.by_course(costs), forward=False)[:, groups.of_state]
            costs[..., :side, :] = period.inner[period.order[0]].mT @ costs[..., :side, :]
            squares.append((moved[:, None, None] @ costs[courses]).ravel() ** 2)
            costs = period.outer.mT[:, None] @ mix(groups.chances, costs)[courses]
            costs, total = mix_first(rates.link.groups.chances, costs), total - squares[-1]
            if total.max() < _LITTLE or (len(squares) % 32 == 0 and np.sum(squares[-32:], axis=0).max() < _LITTLE / 10):
                break
        return np.array(squares)

    @cached_property
    def _later_steps(self) -> Period:
        return replace(self.system.period, order=self.system.period.order[1:])

    def _step_back(self, stack: Floats) -> tuple[Floats, Floats]:
        """Return a stack's cost from each pair of the links' states, and the stack a period before."""
        period, value = self.system.period, self.system.value
        rates, moved = period.rates, period.outer @ self.start
        costs = self._later_steps.over_inner_steps(period.by_course(period.padded(stack * value.scales)), forward=False)
        by_state = period.before_inner(period.order[0], costs)
        products = (moved[:, :, None] * moved[:, None]).reshape(len(moved), -1)
        squares = by_state.reshape(*by_state.shape[:-2], -1) @ products.T
        squares = squares.swapaxes(-1, -2)[..., rates.courses[1], np.arange(len(moved)), :]
        before = period.trimmed(period.outer_back(mix(rates.links.inner_groups.chances, by_state))) / value.scales
        return squares.reshape(*stack.shape[:-3], -1), before

    def _ever_longer(self, stack: Floats, most_work: float) -> Iterator[Floats]:
        value = self.system.value
        if value.suits_dense(value.unknowns):
            readouts = self._step_back(value.unpack(np.eye(value.unknowns)))[0].T
            run = Powers(value.dense(), value.pack(stack), readouts)
            yield from (run.up_to(4**power) for power in range(3, 12) if 4**power * len(readouts) < _MOST_VALUES)
            return
        squares: list[Floats] = []
        while len(squares) * self.system.period.work < most_work:
            for _ in range(4 + len(squares) // 8):
                square, stack = self._step_back(stack)
                squares.append(square)
            yield np.array(squares)
