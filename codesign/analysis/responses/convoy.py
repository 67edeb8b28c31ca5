"""Ending many runs early, once each of them only repeats a response that is known to its end."""

from __future__ import annotations

import numpy as np

from codesign.analysis.responses.metrics import Tally, Trajectory
from codesign.common.arrays import Bools, Floats

#: The share of the response's size by which a run may stray from its multiple of the leader.
_IN_STEP = 1e-3


class Convoy:
    """Runs whose errors become multiples of a `leader`'s.

    That is so at rest, and much sooner in a slow loop, where one mode is left and the timing hardly matters to it.
    """

    def __init__(self, leader: Trajectory, period: float, memory: int, runs: int) -> None:
        self._leader, self._memory, self._band = leader, memory, _IN_STEP * abs(leader.outputs).max()
        times = np.arange(leader.times[0], leader.times[-1], period)
        self._errors = errors = np.interp(times, leader.times, leader.outputs[0]) - leader.final
        self._pace_to_come = np.maximum.accumulate(abs(np.diff(errors, append=errors[-1]))[::-1])[::-1]
        #: The periods for which the leader is not at rest.
        self.moving = int(np.flatnonzero(abs(errors) > self._band).max(initial=0))
        self._recent, self._end, self._multiples = np.empty((0, runs)), 0, np.ones(runs)

    @property
    def first(self) -> int:
        """The period from which the runs are compared with the leader: the last third of the time."""
        return self._end - len(self._recent)

    def add(self, outputs: Floats) -> None:
        """Take in the output of each run in the next periods."""
        self._end += len(outputs)
        self._recent = np.vstack([self._recent, outputs - self._leader.final])[-max(self._memory, self._end // 3) :]

    def in_step(self) -> Bools:
        """Return the runs that can end as a multiple of the leader."""
        recent, end, band = self._recent, self._end, self._band
        shape = self._errors[self.first : end] if end <= len(self._errors) else np.zeros(len(recent))
        self._multiples = shape @ recent / (shape @ shape) if abs(shape).max() > band else np.ones(recent.shape[1])
        # Timing scatters the runs where the leader moves, so its quickest motion must be over.
        is_calming = end >= self.moving or self._pace_to_come[end] <= abs(np.diff(shape)).max(initial=0)
        return (abs(recent - np.outer(shape, self._multiples)).max(axis=0) <= band) & is_calming

    def finish(self, tally: Tally, after: float, *, as_mean: bool = False) -> None:
        """Let the runs of a tally, or their mean, go on from a time as the multiples that `in_step` last found."""
        leader, multiples = self._leader, self._multiples.mean(keepdims=True) if as_mean else self._multiples
        later = leader.times > after
        tally.end_as(leader.times[later], leader.outputs[0, later] - leader.final, multiples)
