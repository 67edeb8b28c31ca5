"""The peak growth of a cascade: how far its outer output can run away before it comes back."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from codesign.analysis.cascade.operator import Period, mix_first
from codesign.analysis.cascade.system import CascadeSystem, LiftedSystem
from codesign.analysis.cascade.unread import Spread, UnreadCascade
from codesign.analysis.responses.growth import growth_from
from codesign.analysis.responses.means import Powers
from codesign.common.arrays import Floats
from codesign.loop.cascade.lifted import LiftedPlant
from codesign.loop.cascade.links import LinkPair
from codesign.loop.cascade.two_rates import TwoRates
from codesign.loop.sampled_plant import TICKS_PER_PERIOD
from network_models import Channel
from plant_models.sampling import rest_point

#: The `Period.work` for all systems together, and the most values that powers of a matrix give at once.
_MOST_WORK, _MOST_VALUES = 4.0, 2**23
_MOST_MEANS, _LITTLE, _QUICK = 5000, 0.05, 0.1


def cascade_peak_growth(systems: Sequence[CascadeSystem | LiftedSystem]) -> float:
    """Return the greatest `peak_growth` of the outer outputs, at the outer sampling instants. NaN is undecided."""
    greatest, systems = 1.0, [part for system in systems for part in _to_follow(system)]
    for growth in (each for system in systems for each in _growths(system, _MOST_WORK / len(systems))):
        if math.isnan(growth):
            return math.nan
        greatest = max(greatest, growth)
    return greatest


def _to_follow(system: CascadeSystem | LiftedSystem) -> list[CascadeSystem | LiftedSystem]:
    rates = system.rates
    if isinstance(system, CascadeSystem):
        return [system]
    if any(map(_has_passing_states, (rates.link.channel, rates.links.inner))):
        # The lifted chain only has the states that a period can start in, and no way into some of them.
        return [CascadeSystem(rates)]
    parts = [part for part in rates.links.closed_classes() if isinstance(part, LinkPair)]
    return [LiftedSystem(replace(rates, links=part)) for part in parts] if len(parts) > 1 else [system]


def _growths(system: CascadeSystem | LiftedSystem, most_work: float) -> Iterator[float]:
    rates = system.rates
    for output in range(rates.outer.plant.outputs):
        displaced = rest_point(rates.seen_from_outside, output)[0]
        if size := rates.sampled.plant.C[output] @ displaced:
            phase, start, readout = _displacement(rates, displaced / size, output)
            if isinstance(system, LiftedSystem):
                yield growth_from(system.loop, _at_the_periods_end(system, phase, start), readout)
            else:
                yield math.sqrt(_Displaced(system, phase, start, readout).peak(most_work))


def _has_passing_states(channel: Channel) -> bool:
    return sum(part.size for part in channel.closed_classes()) < channel.size


def _displacement(rates: TwoRates, displaced: Floats, output: int) -> tuple[int, Floats, Floats]:
    """Return the inner step before which the plants are displaced, the inner state then, and the outer sample's row.

    Delays have been moved to the outer sample, so it is not taken at the period's start. The displacement comes at the
    last inner instant that this sample still sees.
    """
    samples, loop, plant = rates.samples, rates.inner_loop, rates.sampled.plant
    start, phase = np.pad(displaced, (0, loop.states - len(displaced))), int(samples.phases[-1])
    if not samples.is_tap[-1]:
        return rates.ratio, start, np.pad(rates.sampled.readout[output], (0, loop.states - rates.sampled.states))
    if samples.ticks[-1] == TICKS_PER_PERIOD:
        start[loop.taps[-1]], phase = plant.C[: len(loop.taps[-1])] @ displaced, phase + 1
    return phase, start, np.eye(loop.states)[loop.taps[-1, output]]


def _at_the_periods_end(system: LiftedSystem, phase: int, start: Floats) -> Floats:
    """Move an inner state from a phase to the start of the next period, for each state of the lifted loop's chain."""
    rates, lifted = system.rates, system.loop.sampled
    assert isinstance(lifted, LiftedPlant)
    _, ends, motion = rates.mean_motion(phase)
    moved = np.zeros((len(rates.links.inner_groups), len(start)))
    moved[ends] = motion[0, :, rates.setpoints : -1, rates.setpoints : -1] @ start
    return moved[lifted.inner_groups[0]]


class _Displaced:
    """Following a cost on a row of the inner state backwards gives its mean square from all states of the links."""

    def __init__(self, system: CascadeSystem, phase: int, start: Floats, row: Floats) -> None:
        self._period, self._value, count = system.period, system.value, system.rates.setpoints
        start, self._row = (np.pad(it, (count, system.period.side - count - len(it))) for it in (start, row))
        self._unread = UnreadCascade(system.period, phase, start, self._row)
        self._first = np.tile(np.outer(self._row, self._row)[count:, count:], (self._value.groups, 1, 1))
        self._first /= self._value.scales
        self._to_go = self._value.solve(self._first) * (1 + 1e-9)

    def peak(self, most_work: float) -> float:
        """No later mean square exceeds its squared mean by more than all that the known ones leave of their sum."""
        if self._unread.work > _QUICK and self._stays_within_one():
            return 1.0
        if self._unread.work > most_work:
            return math.nan
        value, spread = self._value, self._unread.from_each_start()
        total, least = self._by_state(self._to_go, spread), max(1.0, spread.squares.max())
        # A small system is followed far by powers of its matrix, and needs no means.
        means = np.empty((0, len(total))) if value.suits_dense(value.unknowns) else self._squared_means(total)
        for squares in self._ever_longer(spread, most_work):
            later, peak = means[len(squares) :], max(least, squares.max())
            if (later.max(axis=0, initial=0) + total - squares.sum(axis=0) - later.sum(axis=0)).max() <= peak:
                return peak
        return math.nan

    def _stays_within_one(self) -> bool:
        """Most loops do, even if each state of the inner link is given the variances from all of them."""
        pooled, early = self._unread.from_all_starts(), self._unread.squared_means
        if (early.max(axis=1) + pooled.squares[:, 0] - early.sum(axis=1)).max() > 1:
            return False
        total = self._by_state(self._to_go, pooled)
        later = self._squared_means(total).reshape(-1, len(total), early.shape[1])
        return bool((later.max(axis=(0, 2)) + total - later.sum(axis=(0, 2))).max() <= 1)

    def _squared_means(self, total: Floats) -> Floats:
        """Return the square of the output's mean after each period, until those to come add little to their `total`."""
        period, rates, starts = self._period, self._period.rates, self._unread.means
        groups, side, courses = rates.links.inner_groups, period.inner[0].shape[-1], rates.courses[1]
        costs = np.tile(self._row[:, None], (len(rates.link.groups), len(groups), 1, 1))
        squares: list[Floats] = []
        while len(squares) < min(_MOST_MEANS, _MOST_VALUES / len(courses) / rates.links.inner.size):
            after = period.by_course(costs)
            costs = period.outer.mT[:, None] @ period.mean_over_inner_steps(after, forward=False)[courses]
            if self._unread.has_spread:
                means = costs.reshape(len(costs), -1) @ starts.reshape(-1, starts.shape[-1])
            else:
                by_state = self._later_steps.mean_over_inner_steps(after, forward=False)[:, groups.of_state]
                by_state[..., :side, :] = period.inner[period.order[0]].mT @ by_state[..., :side, :]
                means = (by_state[courses, ..., 0] * (period.outer @ starts[0]).mT).sum(axis=-1)
            squares.append(means.ravel() ** 2)
            costs = mix_first(rates.link.groups.chances, costs)
            total = total - squares[-1].reshape(len(total), -1).sum(axis=1)
            if total.max() < _LITTLE or (len(squares) % 32 == 0 and np.sum(squares[-32:], axis=0).max() < _LITTLE / 10):
                break
        return np.array(squares)

    @cached_property
    def _later_steps(self) -> Period:
        return replace(self._period, order=self._period.order[1:])

    def _by_state(self, stack: Floats, spread: Spread) -> Floats:
        """Return a stack's cost from each state of the outer link with each start."""
        period, moments = self._period, spread.moments
        costs = period.by_course(period.padded(stack * self._value.scales))
        if self._unread.has_spread:
            costs = period.before_outer(period.over_inner_steps(costs, forward=False))
            squares = costs.reshape(*costs.shape[:-3], -1) @ moments.reshape(len(moments), -1).T @ spread.shares.T
        else:
            costs = period.before_inner(period.order[0], self._later_steps.over_inner_steps(costs, forward=False))
            squares = np.einsum("...oqab,qab->...oq", period.before_outer(costs), moments[:, 0])
        return squares.reshape(*stack.shape[:-3], -1)

    def _ever_longer(self, spread: Spread, most_work: float) -> Iterator[Floats]:
        value, stack = self._value, self._first
        if value.suits_dense(value.unknowns):
            readouts = self._by_state(value.unpack(np.eye(value.unknowns)), spread).T
            run = Powers(value.dense(), value.pack(stack), readouts)
            yield from (run.up_to(4**power) for power in range(3, 12) if 4**power * len(readouts) < _MOST_VALUES)
            return
        squares: list[Floats] = []
        while len(squares) * self._period.work < most_work:
            for _ in range(4 + len(squares) // 8):
                squares.append(self._by_state(stack, spread))
                stack = value(stack + stack.mT) / 2
            yield np.array(squares)
