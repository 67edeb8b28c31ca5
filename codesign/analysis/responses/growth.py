"""Peak growth: how far a stable loop can run away before it comes back."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from codesign.analysis.responses import evolution
from codesign.analysis.responses.means import POWERS_UP_TO_STATES, Means, Powers
from codesign.analysis.responses.unread import Unread, likeliest_paths
from codesign.analysis.stability import DelaySystem, JumpSystem
from codesign.analysis.stability.moments import MomentOperator
from codesign.common.arrays import Floats, Ints
from codesign.loop.closed_loop import Loop
from network_models.chains import cycle_order
from plant_models.sampling import rest_point

_MOST_WORK, _MOST_ENTRIES = 4e9, 2**24
_DIED_OUT, _SHORT_LINE = 1e-4, 8
#: How narrowly the greatest mean square is enclosed, and how narrowly if that is too much work.
_NARROW, _WIDE = 1e-4, 0.02


def peak_growth(loop: Loop) -> float:
    """Return the greatest RMS, at a sampling instant, of an output that starts displaced by 1. NaN is undecided.

    The plant starts as near to rest as it can, and the controller at zero. The channel is in its worst state when the
    controller first reads the displacement.
    """
    plant, growths = loop.sampled.plant, [1.0]
    for output, readout in enumerate(loop.sampled.readout):
        displaced = rest_point(plant, output)[0]
        if size := plant.C[output] @ displaced:
            growths.append(growth_from(loop, np.pad(displaced / size, (0, len(readout) - plant.order)), readout))
    return float(np.max(growths))


def growth_from(loop: Loop, start: Floats, readout: Floats) -> float:
    """Return the greatest RMS of a readout, or 1 if that is more. `start` may have a row for each channel state."""
    return math.sqrt(_Displaced(loop, start, readout).peak())


def _horizons(longest: float, growth: float) -> Iterator[int]:
    horizon = 64.0
    while horizon < longest:
        yield int(horizon)
        horizon *= growth
    yield max(1, int(longest))


class _Displaced:
    """The mean square of an output after each step, from each starting state. Working backwards gives all at once.

    `start` and `readout` concern the first states of the loop.
    """

    def __init__(self, loop: Loop, start: Floats, readout: Floats) -> None:
        self._transitions, self._cycle = loop.channel.transitions, cycle_order(loop.channel.transitions)
        modes, self._readout = loop.sampled.mode_of_state, readout
        self._group_of = MomentOperator.of_value(np.empty((0, 0)), self._transitions).inner.argmax(axis=1)
        # A cycle passes through its worst state whenever it starts.
        paths = likeliest_paths(loop.channel, self._group_of, min(loop.sampled.sample_lags) * (self._cycle is None))
        how = paths, np.broadcast_to(start, (len(modes), len(readout)))[paths[0]], readout
        self._own = Unread.after(loop.recursion.with_shared_lines().in_modes(modes), *how).written_out(_SHORT_LINE)
        condensed = loop.recursion.condensed
        self._shortest = Unread.after(condensed.in_modes(modes), *how) if condensed else self._own
        self._system, self._least = self._own.system, max(1.0, self._own.greatest)
        self._value = MomentOperator.of_value(self._system.core, self._transitions)
        self._moved, self._waiting = self._own.moved(self._group_of), self._own.waiting
        self._row = np.pad(readout, (0, self._system.states - len(readout)))

    def _by_state(self, stacks: Floats) -> Floats:
        return _forms(self._moved, stacks[:, self._group_of])

    def peak(self) -> float:
        """Return the greatest mean square, or NaN if finding it is too much work."""
        system, value = self._system, self._value
        if not system.delays and value.suits_dense(POWERS_UP_TO_STATES // 4):
            packed = value.pack(np.tile(np.outer(self._row, self._row), (value.groups, 1, 1)))
            run, longest = Powers(value.dense(), packed, np.eye(len(packed))), _MOST_ENTRIES / 4 / system.core.size
            return self._once_died_out(self._by_state(value.unpack(run.up_to(end))) for end in _horizons(longest, 4))
        return self._enclosed() if self._cycle is None else self._once_died_out(self._round(self._cycle))

    def _round(self, cycle: Ints) -> Iterator[Floats]:
        if len(cycle) == 1:
            run = self._means()
            yield from (run(end) ** 2 for end in _horizons(min(2**20, self._affordable), 2))
            return
        backwards = replace(self._system, matrix=self._system.core.mT)
        for horizon in _horizons(min(2**16, _MOST_ENTRIES / self._moved.size), 4):
            states = cycle[np.subtract.outer(np.arange(len(cycle)), np.arange(horizon)) % len(cycle)]
            trajectory = evolution.along_paths(backwards, self._row, states, len(cycle))
            yield np.einsum("pkc,pkc->kp", trajectory, self._moved[states]) ** 2

    def _once_died_out(self, ever_longer: Iterator[Floats]) -> float:
        memory = self._system.states + max(self._system.delays, default=0)
        for mean_squares in ever_longer:
            peak = max(self._least, mean_squares.max())
            last_large = np.flatnonzero(~(mean_squares.max(axis=1) <= _DIED_OUT * min(peak, 10))).max(initial=0)
            if len(mean_squares) > 1.25 * last_large + 2 * memory + 8:
                return peak
        return math.nan

    @property
    def _affordable(self) -> float:
        return min(Means(self._value, self._system.delays).affordable_periods, _MOST_ENTRIES / len(self._moved))

    def _means(self) -> Callable[[int], Floats]:
        readouts = (self._value.inner[:, :, None] * self._moved[:, None]).reshape(len(self._moved), -1)
        means, start = Means(self._value, self._system.delays), np.tile(self._row, (self._value.groups, 1))
        if self._waiting is None:
            return means.run(start, readouts).up_to
        return means.run_with_lines(start, readouts, self._waiting, self._group_of)

    def _total(self) -> Floats:
        """Return the sum of all mean squares."""
        short, row = self._shortest.system, self._readout
        weight = np.pad(np.outer(row, row), (0, short.states - len(row)))
        if short.delays:
            forms = DelaySystem(short, self._transitions).costs_to_go(weight, self._shortest.waiting)
        else:
            forms = JumpSystem(short.core, self._transitions).costs_to_go(weight)
        return _forms(self._shortest.moved(self._group_of), forms)

    def _enclosed(self) -> float:
        """No mean square exceeds its squared mean by more than all that the known ones leave of their exact sum."""
        total, run = self._total(), self._means()

        def enclosure(exact: Floats, means: Floats) -> tuple[float, float]:
            later = means[len(exact) :]
            least = max(self._least, exact.max(initial=0), later.max(initial=0))
            most = max(least, (later.max(axis=0, initial=0) + total - exact.sum(axis=0) - later.sum(axis=0)).max())
            return most, most / least - 1

        for horizon in _horizons(self._affordable, 1.25):
            means = run(horizon) ** 2
            most, gap = enclosure(means[:0], means)
            is_spent = (means[-horizon // 3 :].sum(axis=0) <= (total - means.sum(axis=0)) / 1000).all()
            if gap <= _NARROW / 2 or (is_spent and horizon > 4 * max(self._system.delays, default=0)):
                break
        coming = self._exact()
        while gap > _NARROW and (exact := next(coming, None)) is not None:
            most, gap = enclosure(exact, means)
        return most if gap <= _WIDE else math.nan

    def _exact(self) -> Iterator[Floats]:
        """Yield ever more of the first mean squares, until they are too much work."""
        value, delays, entries = self._value, self._system.delays, self._value.groups * self._system.full_size**2
        if entries > _MOST_ENTRIES:
            return
        moments = evolution.second_moments(value, delays, np.outer(self._row, self._row), self._waiting)
        exact, work = np.empty((0, len(self._moved))), evolution.moment_work(value, delays)
        while len(exact) < _MOST_WORK / (work + entries * (self._waiting is not None)):
            stacks = islice(moments, 8 + len(exact) // 8)
            exact = np.vstack([exact, *(self._by_state(stack[None]) for stack in stacks)])
            yield exact


def _forms(moved: Floats, matrices: Floats) -> Floats:
    """Return each state's quadratic form. A further row and column are those of what waits in the lines."""
    if matrices.shape[-1] > moved.shape[-1]:
        moved = np.column_stack([moved, np.ones(len(moved))])
    return np.einsum("na,...nab,nb->...n", moved, matrices, moved)
