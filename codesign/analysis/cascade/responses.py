"""How a cascade responds: the exact mean, and runs event by event with and without limits."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from codesign.analysis.responses.limited import LimitedLoop, Started
from codesign.analysis.responses.metrics import ticks_for_poles
from codesign.analysis.responses.replay import Replay, Shaken, fate_of_runs, starts_along
from codesign.analysis.responses.steps import StepResponse
from codesign.common.arrays import Floats, Ints
from codesign.loop.cascade.closed_inner import ClosedInnerSchedule
from codesign.loop.cascade.lifted import LiftedPlant
from codesign.loop.cascade.runner import (
    CascadeLaw,
    CascadeSchedule,
    Limits,
    run_cascade,
    seeded_schedule,
    traffic_of,
)
from codesign.loop.closed_loop import SETPOINT
from codesign.loop.pid_law import LimitedLaw
from codesign.loop.runner import LinearLaw, Passage, run
from codesign.loop.sampled_plant import TICKS_PER_PERIOD
from network_models.recording import Recording

_FEW_TICKS, _MOST_TICKS = 16, 128


class CascadeResponse(StepResponse):
    """The outer output and the applied input after a unit step of the set-point, or of load on the inner plant."""

    @property
    def lifted(self) -> LiftedPlant:
        """The inner loop and the plant."""
        assert isinstance(self.loop.sampled, LiftedPlant)
        return self.loop.sampled

    def ticks(self, count: int) -> Ints:
        rates = self.lifted.rates
        if count <= _FEW_TICKS or rates.outer.plant.D.any():
            return super().ticks(count)
        # The outer plant smooths a quick inner lag away. The inner loop itself can be quicker than either plant.
        outer = _FEW_TICKS * abs(rates.outer.plant.poles * rates.outer.period).clip(max=4).max(initial=0)
        needed = min(count, math.ceil(max(outer, ticks_for_poles(self, oscillating=True))))
        count = max(needed, _FEW_TICKS, min(rates.ratio, _MOST_TICKS))
        return np.arange(count) * TICKS_PER_PERIOD // count

    def deviation(self, periods: int, ticks: Ints) -> Floats | None:
        # The mean of the inner steps hides their spread.
        return None if self.lifted.rates.links.inner_groups.has_chance else super().deviation(periods, ticks)

    def schedule(
        self, runs: int, seed: int, first_states: Ints | None = None, recordings: Sequence[Recording | None] = ()
    ) -> CascadeSchedule:
        """Return seeded runs, the first from some states of the loop's chain. A link with a recording follows that."""
        lifted = self.lifted
        if first_states is None:
            return seeded_schedule(lifted.rates, runs, seed, recordings)
        firsts = lifted.link_state[first_states], lifted.inner_groups[0, first_states]
        return CascadeSchedule(lifted.rates, *traffic_of(lifted.rates, runs, seed, firsts, recordings))

    def linear_runs(self, runs: int, seed: int) -> tuple[Iterator[Passage], int]:
        """Start runs without limits, and say for how many outer periods they remember."""
        schedule, target = self.schedule(runs, seed), float(self.source == SETPOINT)
        return run_cascade(schedule, CascadeLaw(schedule, np.full(runs, target)), 1 - target), _memory(schedule)

    def setpoint_at_rest(self) -> float:
        """Return the mean of the inner set-point that the outer controller holds once a stable loop is at rest."""
        return float(_OfSetpoint(self.loop, self.source).rest(self.ticks(1)).mean())


class _OfSetpoint(CascadeResponse):
    """The response whose output is the outer controller's command."""

    def _readouts(self, ticks: Ints) -> Floats:
        command = self._system.matrix[:, self._system.core_size + self.lifted.states]
        return np.tile(command[:, None, None], (1, len(ticks), 2, 1))


def _memory(schedule: CascadeSchedule) -> int:
    outer, inner = schedule.rates.outer.law, schedule.rates.inner.law
    return 2 * (schedule.memory + outer.full_size + inner.full_size // schedule.rates.ratio) + 8


@dataclass(frozen=True, eq=False)
class LimitedCascade(LimitedLoop):
    """A cascade with limits, seen from one of its controllers: `law` and `rest` are that one's.

    `both` has the outer and the inner controller, each if it is a PID block.
    """

    is_inner: bool
    both: Sequence[Limits | None]

    @property
    def _response(self) -> CascadeResponse:
        assert isinstance(self.response, CascadeResponse)
        return self.response

    @property
    def rest_change(self) -> float:
        if self.is_inner:
            return super().rest_change
        change = self._response.setpoint_at_rest()
        return change if abs(change) > 1e-9 * abs(self.law.kp) else 0.0

    @property
    def direction(self) -> float:
        return self.law.direction * (self.both[0].law.direction if self.is_inner and self.both[0] else 1)

    @property
    def steps_in_a_period(self) -> int:
        return self._response.lifted.rates.ratio

    def without_limits(self) -> LimitedCascade:
        both = [each and Limits(each.law.without_limits(), 0.0) for each in self.both]
        return replace(self, law=self.law.without_limits(), rest=0.0, both=both)

    def start(self, setpoints: Floats, load: float, first_states: Ints | None) -> Started:
        schedule = self._response.schedule(len(setpoints), self.seed, first_states)
        law = CascadeLaw(schedule, setpoints, *self.both)
        own, other = (law.inner, law.outer) if self.is_inner else (law.outer, law.inner)
        assert isinstance(own, LimitedLaw)
        if isinstance(other, LimitedLaw):
            # A limit of either controller counts.
            other.touched = own.touched
        return Started(own, run_cascade(schedule, law, load), _memory(schedule))


def cascade_replay(
    response: CascadeResponse, recordings: Sequence[Recording | None], seed: int, time_constant: Callable[[], float]
) -> Replay:
    """Follow a shaken cascade round the recording of either link, or of both."""
    rates, ratio = response.lifted.rates, response.lifted.rates.ratio
    present = [(each, steps) for each, steps in zip(recordings, (1, ratio), strict=True) if each]
    runs = max(starts_along(each) for each, _ in present)
    gap = max(math.ceil(each.periods * each.offsets / runs / steps) for each, steps in present)
    if recordings[0] and not recordings[1] and ClosedInnerSchedule.suits(rates):
        closed, outer = ClosedInnerSchedule(rates, recordings[0], runs), rates.outer.law
        memory = closed.depth + outer.full_size + closed.plant.order // ratio
        passages = run(closed, Shaken(LinearLaw(outer, runs), gap))
        return fate_of_runs(passages, np.arange(runs) % closed.plant.outputs, 1, gap, memory, time_constant)
    schedule = response.schedule(runs, seed, None, recordings)
    law = CascadeLaw(schedule, np.zeros(runs))
    law.outer, law.inner = Shaken(law.outer, gap), Shaken(law.inner, gap * ratio)
    outputs = np.arange(runs) % schedule.plant.outputs
    passages = run_cascade(schedule, law)
    return fate_of_runs(passages, outputs, 1, gap, _memory(schedule) // 2, time_constant, ratio, present[0][1])
