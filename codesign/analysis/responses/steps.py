"""The response of the first output, and of the first applied input, to a unit step of set-point or load."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import islice

import numpy as np

from codesign.analysis.responses import evolution
from codesign.analysis.responses.means import Means
from codesign.analysis.stability.moments import MomentOperator, mix
from codesign.common.arrays import Floats, Ints
from codesign.loop.closed_loop import SETPOINT, Loop
from codesign.loop.delay_lines import Recursion
from codesign.loop.sampled_plant import TICKS_PER_PERIOD, SampledPlant
from network_models.chains import cycle_order

OUTPUT, INPUT = 0, 1
_MOST_PERIODS, _MOST_VALUES, _MOST_MOMENT_WORK = 2**21, 2**24, 2e10
_SHORT_LINE, _MOST_MARKS = 8, 48


@dataclass(frozen=True, eq=False)
class StepResponse:
    """A loop at rest whose input `source` steps to 1, with the channel in its stationary distribution.

    A set-point changes at a sampling instant. A load enters at the plant's input so that it first acts just after one.
    Signals have shape (..., periods, ticks, 2), the output first.
    """

    loop: Loop
    source: int

    @cached_property
    def _system(self) -> Recursion:
        """The step in each channel state, with the constant 1 as the first state and the drive vector as output."""
        # The shortest line bounds a block. On one channel state, more states cost less than short blocks.
        recursion = self.loop.recursion.written_out(_SHORT_LINE * (4 if self.loop.channel.size == 1 else 1))
        size = recursion.core_size
        matrix = np.zeros((len(recursion.matrix), recursion.matrix.shape[1] + 1, size + 1))
        matrix[:, 0, 0], matrix[:, 1:] = 1, recursion.matrix[..., [size + self.source, *range(size)]]
        return Recursion(matrix[self.loop.sampled.mode_of_state], recursion.states + 1, recursion.delays)

    @cached_property
    def _forward(self) -> MomentOperator:
        return MomentOperator.of_value(self._system.core, self.loop.channel.transitions).transposed()

    @cached_property
    def _means(self) -> Means:
        return Means(self._forward, self._system.delays)

    @cached_property
    def _mean_runs(self) -> dict[tuple[bytes, int], Callable[[int], Floats]]:
        return {}

    def _mean_of(self, signal: int, periods: int, ticks: Ints) -> Floats:
        """Return one signal's mean at some ticks. A longer horizon continues the same run."""
        if (key := (ticks.tobytes(), signal)) not in self._mean_runs:
            start = np.outer(self._group_shares, self._start)
            self._mean_runs[key] = self._means.run(start, self._mean_readouts(ticks, signal)).up_to
        return self._mean_runs[key](periods)

    @cached_property
    def _cycle(self) -> Ints | None:
        return cycle_order(self.loop.channel.transitions) if self.loop.channel.size > 1 else None

    @property
    def _start(self) -> Floats:
        return np.eye(self._system.states)[0]

    @property
    def _group_shares(self) -> Floats:
        return self._forward.outer @ self.loop.channel.stationary

    def ticks(self, count: int) -> Ints:
        """Return about `count` moments within a period. If there is room, those at which the input changes too."""
        even = np.arange(count) * TICKS_PER_PERIOD // count
        marked = self.loop.sampled.marks(even)[:-1]
        return marked if len(marked) <= count + min(3 * count, _MOST_MARKS) else even

    def times(self, periods: int, ticks: Ints, signal: int) -> Floats:
        """Return the seconds since the step, for one signal's values in a row."""
        sampled = self.loop.sampled
        output_lag = sampled.output_lag if self.source == SETPOINT else sampled.plant.dead_time
        lag = output_lag if signal == OUTPUT else output_lag - sampled.plant.dead_time
        return (lag + np.add.outer(np.arange(periods) * sampled.period, sampled.seconds(ticks))).ravel()

    def _readouts(self, ticks: Ints) -> Floats:
        """Map the core to both signals at each tick: shape (channel states, ticks, 2, core size)."""
        signals = _signals(self.loop.sampled, tuple(ticks.tolist()))
        return signals[self.loop.sampled.mode_of_state] @ self._system.matrix[:, None, self._system.core_size :]

    def _mean_readouts(self, ticks: Ints, signal: int) -> Floats:
        by_group = np.tensordot(self._forward.inner, self._readouts(ticks)[:, :, signal], (0, 0))
        return by_group.swapaxes(0, 1).reshape(len(ticks), -1)

    def phases(self, periods: int) -> Ints | None:
        """Return the channel's states from each starting phase on, if it is periodic."""
        if self._cycle is None:
            return None
        return self._cycle[np.add.outer(np.arange(len(self._cycle)), np.arange(periods)) % len(self._cycle)]

    def along(self, paths: Ints, ticks: Ints) -> Floats:
        """Return the signals for given sequences of channel states."""
        lap = None if self._cycle is None else len(self._cycle)
        trajectory, readouts = evolution.along_paths(self._system, self._start, paths, lap), self._readouts(ticks)
        modes = self.loop.sampled.mode_of_state
        signals, modes_on_paths = np.empty((*paths.shape, len(ticks), 2)), modes[paths]
        for mode, state in enumerate(np.unique(modes, return_index=True)[1]):
            chosen = modes_on_paths == mode
            signals[chosen] = np.tensordot(trajectory[chosen], readouts[state], (-1, -1))
        return signals

    def mean(self, periods: int, ticks: Ints) -> Floats:
        """Return the signals' exact mean."""
        if (phases := self.phases(periods)) is not None:
            return self.along(phases, ticks).mean(axis=0)
        return np.stack([self._mean_of(signal, periods, ticks) for signal in (OUTPUT, INPUT)], axis=-1)

    def deviation(self, periods: int, ticks: Ints) -> Floats | None:
        """Return the signals' exact standard deviation, or None if that is too much work."""
        if (phases := self.phases(periods)) is not None:
            return self.along(phases, ticks).std(axis=0)
        if self.loop.channel.size == 1:
            return np.zeros((periods, len(ticks), 2))
        forward, delays = self._forward, self._system.delays
        too_wide = forward.groups * self._system.full_size**2 > _MOST_VALUES
        if too_wide or periods * evolution.moment_work(forward, delays) > _MOST_MOMENT_WORK:
            return None
        readouts = self._readouts(ticks)
        forms = mix(forward.inner.T, np.einsum("ntsa,ntsb->tsnab", readouts, readouts)).reshape(len(ticks), 2, -1)
        start = np.multiply.outer(self._group_shares, np.outer(self._start, self._start))
        moments = islice(evolution.second_moments(forward, delays, start), periods)
        squares = np.array([forms @ stack.ravel() for stack in moments])
        return np.sqrt((squares - self.mean(periods, ticks) ** 2).clip(min=0))

    @property
    def most_periods(self) -> int:
        """The longest time that can be followed."""
        if self._cycle is None:
            return int(min(_MOST_PERIODS, self._means.affordable_periods))
        return min(_MOST_PERIODS, 2 * _MOST_VALUES // (self._forward.groups * (self._system.core_size + 4)))

    def outputs(self, periods: int, ticks: Ints) -> Floats:
        """Return the mean output, or the output from each phase of a periodic channel: shape (rows, periods, ticks)."""
        phases = self.phases(periods)
        if phases is None:
            return self._mean_of(OUTPUT, periods, ticks)[None]
        return self.along(phases, ticks)[..., OUTPUT]

    def rest(self, ticks: Ints, signal: int = OUTPUT) -> Floats:
        """Return what a signal tends to in a stable loop, at each place of the pattern: shape (rows, ticks)."""
        if self._cycle is not None:
            core = evolution.periodic_rest(self._system, self._cycle)
            return np.einsum("ptc,pc->pt", self._readouts(ticks)[self._cycle, :, signal], core)
        return (self._mean_readouts(ticks, signal) @ self._rest)[None]

    @cached_property
    def _rest(self) -> Floats:
        return self._means.rest(self._group_shares)


@lru_cache(maxsize=8)
def _signals(sampled: SampledPlant, moments: tuple[int, ...]) -> Floats:
    """Map the drive vector to both signals at each tick, in each mode. All the trials of a search share this."""
    ticks = np.array(moments)
    marks, maps = sampled.trajectory(ticks)
    output = np.append(sampled.plant.C[0], sampled.plant.D[0]) @ maps[np.searchsorted(marks, ticks)]
    return np.stack([output, sampled.applied_input(ticks)[:, :, 0]], axis=2).swapaxes(0, 1)
