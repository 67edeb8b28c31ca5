"""The raw timing of many runs, period by period: drawn from a channel, or read from a recording."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from codesign.common.arrays import Bools, Floats, Ints
from network_models import Channel, chains
from network_models.recording import Recording


@dataclass(frozen=True, eq=False)
class Packets:
    """What befalls each period of each run: shape (periods, runs). Times are seconds after the nominal instant."""

    sampled: Floats
    arrives: Floats
    sample_lost: Bools
    command_lost: Bools


class Traffic(Protocol):
    """Endless timing of `runs`. All samples and arrivals lie within `instants`, and no arrival before `soonest`."""

    runs: int
    instants: tuple[float, float]
    soonest: float

    def packets(self, first: int, count: int) -> Packets:
        """Return `count` periods from `first` on. A period is the same whenever it is asked for."""


class DrawnTraffic:
    """Seeded runs of a channel from its stationary distribution on, or the first runs from `first_states`.

    The same seed gives the same uniform numbers on any channel, so that a figure moves smoothly with a setting.
    """

    def __init__(self, channel: Channel, runs: int, seed: int, first_states: Ints | None = None) -> None:
        self.runs, self._channel, self._generator = runs, channel, np.random.default_rng(seed)
        self._states = chains.drawn_from(channel.stationary, self._generator.random((1, runs))).astype(np.int16)
        if first_states is not None:
            self._states[0, : np.size(first_states)] = first_states
        samples, arrivals, self._laps = np.zeros(1), channel.latencies, 0
        if instants := channel.instants:
            samples, self._laps = instants.samples, int(instants.scans.max()) // instants.limits.per_period
            arrivals = np.add.outer(
                instants.scans * instants.limits.scan, [instants.writes.min(), instants.writes.max()]
            )
        self.soonest = float(arrivals.min())
        self.instants = min(float(samples.min()), self.soonest), float(max(samples.max(), arrivals.max()))

    def states(self, first: int, count: int) -> Ints:
        """Return the channel's states: shape (count, runs)."""
        while (drawn := len(self._states)) < first + count:
            chances = self._generator.random((max(32, drawn // 4), self.runs))
            more = chains.walk(self._channel.transitions, self._states[-1].astype(np.int64), chances)
            self._states = np.vstack([self._states, more.astype(np.int16)])
        return self._states[first : first + count].astype(np.int64)

    def packets(self, first: int, count: int) -> Packets:
        # The instant of a write belongs to the period in which it lands.
        channel, onward = self._channel, self.states(first, count + self._laps)
        states = onward[:count]
        if channel.instants:
            times = channel.instants.samples[states], channel.instants.arrivals(onward.T).T[:count]
        else:
            times = np.zeros(states.shape), channel.latencies[states]
        return Packets(*times, channel.sensor_lost[states], channel.actuator_lost[states])


class RecordedTraffic:
    """Runs along a recording. Each starts at one of its periods, and keeps to one offset."""

    def __init__(self, recording: Recording, starts: Ints, offsets: Ints) -> None:
        self.runs, self._recording, self._starts, self._offsets = len(starts), recording, starts, offsets
        self.soonest, self.instants = float(recording.latencies.min()), (0.0, float(recording.latencies.max()))

    @classmethod
    def spread(cls, recording: Recording, runs: int) -> RecordedTraffic:
        """Return runs that start evenly along a recording, at each offset in turn."""
        return cls(recording, np.arange(runs) * recording.periods // runs, np.arange(runs) % recording.offsets)

    def packets(self, first: int, count: int) -> Packets:
        recording = self._recording
        met = recording.packets(np.add.outer(np.arange(first, first + count), self._starts), self._offsets)
        return Packets(
            np.zeros(met.shape), recording.latencies[met], recording.sensor_lost[met], recording.actuator_lost[met]
        )
