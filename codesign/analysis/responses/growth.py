"""Peak growth: how far a stable loop can run away before it comes back."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from codesign.analysis.responses import evolution
from codesign.analysis.responses.means import POWERS_UP_TO_STATES, Means, Powers
from codesign.analysis.stability import DelaySystem, JumpSystem
from codesign.analysis.stability.moments import MomentOperator
from codesign.common.arrays import Floats, Ints
from codesign.loop.closed_loop import Loop
from codesign.loop.delay_lines import Recursion, with_feeders
from network_models.chains import cycle_order
from plant_models.sampling import rest_point

_MOST_WORK, _MOST_ENTRIES = 4e9, 2**24
_DIED_OUT = 1e-4
#: How narrowly the greatest mean square is enclosed, and how narrowly if that is too much work.
_NARROW, _WIDE = 1e-4, 0.02


def peak_growth(loop: Loop) -> float:
    """Return the greatest RMS, at a sampling instant, of an output that starts displaced by 1. NaN is undecided.

    The plant starts as near to rest as it can, with the controller at zero and the channel in its worst state.
    """
    plant, growths = loop.sampled.plant, [1.0]
    for output, readout in enumerate(loop.sampled.readout):
        displaced = rest_point(plant, output)[0]
        if size := plant.C[output] @ displaced:
            growths.append(growth_from(loop, displaced / size, readout))
    return float(np.max(growths))


def growth_from(loop: Loop, start: Floats, readout: Floats) -> float:
    """Return the greatest RMS of a readout, or 1 if that is more. `start` may have a row for each channel state."""
    modes = loop.sampled.mode_of_state
    system = loop.recursion.with_shared_lines().written_out(8).in_modes(modes)
    shortest = loop.recursion.condensed.in_modes(modes) if loop.recursion.condensed else system
    return math.sqrt(_Displaced(system, shortest, loop.channel.transitions, start, readout).peak())


def _horizons(longest: float, growth: float) -> Iterator[int]:
    horizon = 64.0
    while horizon < longest:
        yield int(horizon)
        horizon *= growth
    yield max(1, int(longest))


class _Displaced:
    """The mean square of an output after each step, from each starting state. Working backwards gives all at once.

    `shortest` is the same system, or its condensed form. `start` and `readout` concern the first states of both.
    """

    def __init__(
        self, system: Recursion, shortest: Recursion, transitions: Floats, start: Floats, readout: Floats
    ) -> None:
        self._system, self._shortest, self._transitions, self._start = system, shortest, transitions, start
        self._value = MomentOperator.of_value(system.core, transitions)
        self._readout = np.pad(readout, (0, max(system.states, shortest.states) - len(readout)))
        self._moved, self._first = self._moved_in(system), self._first_in(system)

    def _moved_in(self, system: Recursion) -> Floats:
        return (system.core[..., : self._start.shape[-1]] @ self._start[..., None])[..., 0]

    def _first_in(self, system: Recursion) -> Floats:
        return np.outer(self._readout[: system.states], self._readout[: system.states])

    def _by_state(self, stacks: Floats) -> Floats:
        return np.einsum("na,knab,nb->kn", self._moved, stacks[:, self._value.inner.argmax(axis=1)], self._moved)

    def peak(self) -> float:
        """Return the greatest mean square, or NaN if finding it is too much work."""
        system, value = self._system, self._value
        if not system.delays and value.suits_dense(POWERS_UP_TO_STATES // 4):
            packed = value.pack(np.tile(self._first, (value.groups, 1, 1)))
            run, longest = Powers(value.dense(), packed, np.eye(len(packed))), _MOST_ENTRIES / 4 / system.core.size
            return self._once_died_out(self._by_state(value.unpack(run.up_to(end))) for end in _horizons(longest, 4))
        if (cycle := cycle_order(self._transitions)) is not None:
            return self._once_died_out(self._round(cycle))
        return self._enclosed()

    def _round(self, cycle: Ints) -> Iterator[Floats]:
        if len(cycle) == 1:
            run = self._means()
            yield from (run(end) ** 2 for end in _horizons(min(2**20, self._affordable), 2))
            return
        backwards = replace(self._system, matrix=self._system.core.mT)
        for horizon in _horizons(min(2**16, _MOST_ENTRIES / self._moved.size), 4):
            states = cycle.take(np.subtract.outer(np.arange(len(cycle)), np.arange(horizon)), mode="wrap")
            trajectory = evolution.along_paths(backwards, self._readout[: backwards.states], states)
            yield np.einsum("pkc,pkc->kp", trajectory, self._moved[states]) ** 2

    def _once_died_out(self, ever_longer: Iterator[Floats]) -> float:
        memory = self._system.states + max(self._system.delays, default=0)
        for mean_squares in ever_longer:
            peak = max(1.0, mean_squares.max())
            last_large = np.flatnonzero(~(mean_squares.max(axis=1) <= _DIED_OUT * min(peak, 10))).max(initial=0)
            if len(mean_squares) > 1.25 * last_large + 2 * memory + 8:
                return peak
        return math.nan

    @property
    def _affordable(self) -> float:
        return min(Means(self._value, self._system.delays).affordable_periods, _MOST_ENTRIES / len(self._moved))

    def _means(self) -> Callable[[int], Floats]:
        readouts = (self._value.inner[:, :, None] * self._moved[:, None]).reshape(len(self._moved), -1)
        start = np.tile(self._readout[: self._system.states], (self._value.groups, 1))
        return Means(self._value, self._system.delays).run(start, readouts).up_to

    def _enclosed(self) -> float:
        """No mean square exceeds its squared mean by more than all that the known ones leave of their exact sum."""
        short, moved = self._shortest, self._moved_in(self._shortest)
        system = DelaySystem(short, self._transitions) if short.delays else JumpSystem(short.core, self._transitions)
        total, run = np.einsum("na,nab,nb->n", moved, system.costs_to_go(self._first_in(short)), moved), self._means()

        def enclosure(exact: Floats, means: Floats) -> tuple[float, float]:
            later = means[len(exact) :]
            least = max(1.0, exact.max(initial=0), later.max(initial=0))
            most = max(least, (later.max(axis=0, initial=0) + total - exact.sum(axis=0) - later.sum(axis=0)).max())
            return most, most / least - 1

        first = self._before_feedback()
        for horizon in _horizons(self._affordable, 1.25):
            means = run(horizon) ** 2
            most, gap = enclosure(first, means)
            is_spent = (means[-horizon // 3 :].sum(axis=0) <= (total - means.sum(axis=0)) / 1000).all()
            if gap <= _NARROW / 2 or (is_spent and horizon > 4 * max(self._system.delays, default=0)):
                break
        coming = (exact for exact in self._exact() if len(exact) > len(first))
        while gap > _NARROW and (exact := next(coming, None)) is not None:
            most, gap = enclosure(exact, means)
        return most if gap <= _WIDE else math.nan

    def _before_feedback(self) -> Floats:
        """Return the mean squares until a line delivers anything. The states that rest till then are left out."""
        states, delays = self._system.states, self._system.delays
        if not delays:
            return np.empty((0, len(self._moved)))
        core, moved = self._system.core[:, :states, :states], self._moved[:, :states]
        moving = np.flatnonzero(with_feeders(np.asarray(moved.any(axis=0)), np.asarray(core.any(axis=0)).T))
        value, moved = replace(self._value, modes=core[:, moving[:, None], moving].mT), moved[:, moving]
        count = int(min(min(delays), _MOST_WORK / evolution.moment_work(value, ())))
        stacks = islice(evolution.second_moments(value, (), self._first[np.ix_(moving, moving)]), count)
        group_of = value.inner.argmax(axis=1)
        squares = [np.einsum("na,nab,nb->n", moved, stack[group_of], moved) for stack in stacks]
        return np.reshape(squares, (count, len(moved)))

    def _exact(self) -> Iterator[Floats]:
        """Yield ever more of the first mean squares, until they are too much work."""
        value, delays = self._value, self._system.delays
        if value.groups * self._system.full_size**2 > _MOST_ENTRIES:
            return
        moments, exact = evolution.second_moments(value, delays, self._first), np.empty((0, len(self._moved)))
        while len(exact) < _MOST_WORK / evolution.moment_work(value, delays):
            stacks = islice(moments, 8 + len(exact) // 8)
            exact = np.vstack([exact, *(self._by_state(stack[None]) for stack in stacks)])
            yield exact
