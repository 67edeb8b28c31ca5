"""A displaced loop in the period in which its controller first reads the displacement.

Whole periods of delay have been moved to the plant's output. So the plant has then run ahead by that many periods, and
its samples wait in the lines. The channel has had no say in any of it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from codesign.common.arrays import Floats, Ints
from codesign.loop.delay_lines import Recursion, with_feeders
from network_models import Channel


def likeliest_paths(channel: Channel, group_of: Ints, periods: int) -> Ints:
    """Return a likely way into each group of a chain's states: shape (periods + 1, groups)."""
    shares = channel.stationary + 1e-12
    before = (shares[:, None] * channel.transitions).argmax(axis=0)
    path = [(np.equal.outer(np.arange(group_of.max() + 1), group_of) * shares).argmax(axis=1)]
    for _ in range(periods):
        path.append(before[path[-1]])
    return np.array(path[::-1])


@dataclass(frozen=True, eq=False)
class Unread:
    """A `system` with a row of `states` for each group of the chain's states.

    Each of the `lines` has the shape (groups, delay), and starts with the entry that it delivers next. `greatest` is
    the greatest square of the readout so far.
    """

    system: Recursion
    states: Floats
    lines: list[Floats]
    greatest: float

    @classmethod
    def after(cls, system: Recursion, paths: Ints, start: Floats, readout: Floats) -> Unread:
        """Follow `paths` from the first states of a system, in periods in which no line has anything to deliver."""
        feeds, count = np.asarray(system.core.any(axis=0)), start.shape[-1]
        feeds[:, system.states :] = False
        moving = np.flatnonzero(with_feeders(np.arange(system.core_size) < count, feeds.T))
        steps = system.core[:, moving[:, None], moving] * (moving < system.states)
        motion = np.zeros((*paths.shape, len(moving), 1))
        motion[0, :, :count, 0] = start
        for period, modes in enumerate(paths[:-1]):
            np.matmul(steps.take(modes, axis=0), motion[period], out=motion[period + 1])

        states, lines = np.zeros((paths.shape[1], system.states)), []
        states[:, moving[moving < system.states]] = motion[-1, :, moving < system.states, 0].T
        for line, delay in enumerate(system.delays, start=system.states):
            sent = motion[1:, :, moving == line, 0].sum(axis=-1)[-delay:]
            lines.append(np.pad(sent.T, ((0, 0), (delay - len(sent), 0))))
        return cls(system, states, lines, float(((motion[..., : len(readout), 0] @ readout) ** 2).max()))

    def written_out(self, up_to: int) -> Unread:
        """Do what `Recursion.written_out` does."""
        short = [line[:, ::-1] for line in self.lines if line.shape[1] <= up_to]
        long = [line for line in self.lines if line.shape[1] > up_to]
        return Unread(self.system.written_out(up_to), np.hstack([self.states, *short]), long, self.greatest)

    def moved(self, group_of: Ints) -> Floats:
        """Return ``[next state; sent]`` in each of the chain's states."""
        core = np.hstack([self.states, *(line[:, :1] for line in self.lines)])
        return (self.system.core @ core[group_of, :, None])[..., 0]

    @property
    def waiting(self) -> Floats | None:
        """The lines side by side after that step, with zeros for what it has sent. None if they are empty."""
        if not any(line[:, 1:].any() for line in self.lines):
            return None
        return np.hstack([np.pad(line[:, 1:], ((0, 0), (0, 1))) for line in self.lines])
