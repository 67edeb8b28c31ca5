"""Runs along a recording of the outer link, with the inner steps between two set-points taken at once.

On a constant link, the closed inner loop is one fixed recursion. So it can stand where a single loop has its plant.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from codesign.common.arrays import Floats, Ints
from codesign.loop.cascade.links import steps_until
from codesign.loop.cascade.two_rates import TwoRates
from codesign.loop.sampled_plant import TICKS_PER_PERIOD
from codesign.loop.schedule import Schedule
from codesign.loop.traffic import RecordedTraffic
from network_models.recording import Recording
from plant_models import Plant

_MOST_STATES = 40


class ClosedInnerSchedule(Schedule):
    """Its times count inner periods, and the `A` and `B` of its plant are those of one inner step."""

    @staticmethod
    def suits(rates: TwoRates) -> bool:
        """Whether the inner link is constant, and the inner loop so small that this is the quicker way."""
        inner = rates.links.inner
        return inner.size == 1 and not inner.instants and rates.inner_loop.states <= min(2 * rates.ratio, _MOST_STATES)

    def __init__(self, rates: TwoRates, recording: Recording, runs: int) -> None:
        samples, states, outputs = rates.samples, rates.inner_loop.states, rates.outer.plant.outputs
        step = rates.inner_loop.steps[0, :states, : states + 1]
        self._step = np.vstack([step, np.eye(1, states + 1, states)])
        readout = np.pad(rates.sampled.readout[:outputs], ((0, 0), (0, states - rates.sampled.states)))
        readout = np.eye(states)[rates.inner_loop.taps[0]] if samples.is_tap[0] else readout
        plant = Plant(step[:, :states], step[:, states:], readout, np.zeros((outputs, 1)))
        # The set-point comes as much later as the sample is old.
        age = (1 + samples.lags[0]) * rates.ratio - samples.phases[0] - 1 - rates.start
        in_steps = replace(recording, latencies=1.0 * (steps_until(recording.latencies, rates.inner.period) + age))
        traffic = RecordedTraffic.spread(in_steps, runs)
        super().__init__(plant, rates.ratio, rates.outer.policy.on(rates.links.outer), traffic)

    def _motions(self, ticks: Ints) -> Floats:
        steps, power = np.rint(ticks * (self.period / TICKS_PER_PERIOD)).astype(np.int64), self._step
        motions = np.tile(np.eye(len(power)), (len(steps), 1, 1))
        with np.errstate(over="ignore", invalid="ignore"):
            for bit in range(int(steps.max(initial=0)).bit_length()):
                motions[steps >> bit & 1 > 0] @= power
                power = power @ power
        return motions
