"""Many runs of a cascade at once, event by event. Like those of a single loop, they use none of its matrices."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from codesign.common.arrays import Bools, Floats, Ints
from codesign.loop.cascade.links import TIE, steps_until
from codesign.loop.cascade.two_rates import TwoRates
from codesign.loop.delay_lines import Recursion, check_size
from codesign.loop.pid_law import LimitedLaw, PidLaw
from codesign.loop.runner import Law, LinearLaw, Passage, run
from codesign.loop.sampled_plant import TICKS_PER_PERIOD, command_fates
from codesign.loop.schedule import Readings, Schedule, Stretch
from codesign.loop.traffic import DrawnTraffic, RecordedTraffic, Traffic
from network_models import chains
from network_models.recording import Recording


def traffic_of(
    rates: TwoRates, runs: int, seed: int, firsts: tuple[Ints, Ints] | None, recordings: Sequence[Recording | None]
) -> list[Traffic]:
    """Return seeded runs of the outer and the inner link. The first ones start from `firsts`, if that is given.

    It has a state of `rates.link` and an inner group for each. A link with a recording follows that.
    """
    links, generator = rates.links, np.random.default_rng(seed)
    seeds = generator.integers(2**62, size=2).tolist()
    outer, groups = np.divmod(chains.drawn_from(links.shares.ravel(), generator.random(runs)), links.shares.shape[1])
    if firsts is not None:
        outer[: len(firsts[0])], groups[: len(firsts[1])] = rates.link.stands_for[firsts[0]], firsts[1]
    before = links.inner_groups.members.argmax(axis=0)[groups]
    inner = chains.walk(links.inner.transitions, before, generator.random((1, runs)))[0]
    traffic: list[Traffic] = [
        DrawnTraffic(links.outer, runs, seeds[0], outer),
        DrawnTraffic(links.inner, runs, seeds[1], inner),
    ]
    for link, recording in enumerate(recordings):
        if recording:
            traffic[link] = RecordedTraffic.spread(recording, runs)
    return traffic


class CascadeSchedule(Schedule):
    """The inner link's schedule, in stretches of whole outer periods, which `looks` counts too.

    Its inner step 0 is `first_step` steps after the first outer sample. That is where the periods of `rates` start,
    or `early` outer periods before, if a recording is quicker than the channel fitted to it.
    """

    def __init__(self, rates: TwoRates, outer: Traffic, inner: Traffic) -> None:
        sampled, step, period = rates.sampled, rates.inner.period, rates.outer.period
        inner_early = max(0, math.ceil((sampled.output_lag - sampled.plant.dead_time - inner.soonest) / period - TIE))
        outer_early = max(0, -((int(steps_until(outer.soonest, step)) - rates.start) // rates.ratio))
        # A channel's own quickest commands may be those that are lost.
        inner_early *= isinstance(inner, RecordedTraffic)
        outer_early *= isinstance(outer, RecordedTraffic)
        policy = rates.inner.policy.on(rates.links.inner)
        super().__init__(sampled.plant, step, policy, inner, sampled.output_lag - inner_early * period)
        self.rates, self.outer = rates, outer
        self.early, self.first_step = inner_early + outer_early, rates.start - outer_early * rates.ratio
        #: The inner steps from a nominal outer sample to the one before which the outer law runs.
        self.runs_at = min(rates.start, int(steps_until(rates.link.samples.max() - min(sampled.output_lag, 0), step)))
        self.depth += self.runs_at + int(steps_until(rates.look_back - min(outer.instants[0], 0), step))
        check_size(self.depth * inner.runs * (sampled.plant.order + 1), 1)

    @property
    def memory(self) -> int:
        """The outer periods for which a sample or a command can be under way."""
        return math.ceil(self.depth / self.rates.ratio + self.outer.instants[1] / self.rates.outer.period)

    def _length(self, first: int) -> int:
        return -(-super()._length(first) // self.rates.ratio) * self.rates.ratio

    def looks(self, stretch: Stretch, ticks: Ints) -> Readings:
        if not (looks := stretch.looks.get(ticks.tobytes())):
            steps = np.arange(stretch.end - len(stretch.acts), stretch.end, self.rates.ratio)
            moments = self._start + np.add.outer(steps * TICKS_PER_PERIOD, ticks * self.rates.ratio)[..., None]
            moments = np.broadcast_to(moments, (len(steps), len(ticks), self.traffic.runs))
            looks = stretch.looks[ticks.tobytes()] = self._readings(stretch.times, moments, 1, just_before=False)
        return looks

    def outer_samples(self, stretch: Stretch, periods: Ints, instants: Floats) -> tuple[Ints, Readings]:
        """Return the steps of a stretch before which some outer periods run, and their samples."""
        nominal, runs = periods * self.rates.ratio - self.first_step, self.traffic.runs
        rows = (nominal + self.runs_at - (stretch.end - len(stretch.acts))).clip(min=0)
        earlier = np.rint((instants - self.rates.look_back) / self.period * TICKS_PER_PERIOD).astype(np.int64)
        # A sample is taken just before a command that arrives at the same moment.
        moments = nominal[:, None] * TICKS_PER_PERIOD + earlier - round(TIE * TICKS_PER_PERIOD)
        found = self._readings(stretch.times, moments, self.rates.outer.plant.outputs, just_before=False)
        known = (rows[:, None] + self.depth - 1) * runs + np.arange(runs)
        return rows, replace(found, anchors=np.minimum(found.anchors, known))


def seeded_schedule(
    rates: TwoRates, runs: int, seed: int, recordings: Sequence[Recording | None] = ()
) -> CascadeSchedule:
    """Return seeded runs. Cascades that differ only in their laws share the stretches that have been worked out."""
    stages = [(each.plant, each.period, each.policy) for each in (rates.outer, rates.inner)]
    if not (known := _schedule_of(*stages, rates.links, runs, seed, *recordings)):
        known.append(CascadeSchedule(rates, *traffic_of(rates, runs, seed, None, recordings)))
    schedule = copy(known[0])
    schedule.rates = rates
    return schedule


@lru_cache(maxsize=5)
def _schedule_of(*timing: Hashable) -> list[CascadeSchedule]:
    return []


class _Following:
    """A linear law whose set-point is whatever the array `setpoints` holds."""

    def __init__(self, law: Recursion, setpoints: Floats) -> None:
        self._law = LinearLaw(replace(law, matrix=np.pad(law.matrix, ((0, 0), (0, 1)))), len(setpoints))
        self._setpoints = setpoints[None]

    def step(self, samples: Floats, idle: Bools | None) -> Floats:
        return self._law.step(np.concatenate([samples, self._setpoints]), idle)


@dataclass(frozen=True, eq=False)
class Limits:
    """A PID block as the machine runs it, and its command at `rest` before a step.

    An outer block that `holds` keeps its integral from pushing the inner one further into a limit.
    """

    law: PidLaw
    rest: float
    holds: bool = False


class CascadeLaw:
    """Both controllers and the link between them, as one law of the inner period.

    A controller without `Limits` is linear.
    """

    def __init__(
        self, schedule: CascadeSchedule, setpoints: Floats, outer: Limits | None = None, inner: Limits | None = None
    ) -> None:
        rates, runs = schedule.rates, len(setpoints)
        self._schedule, self._policy = schedule, rates.outer.policy.on(rates.links.outer)
        self._in_force, self._its_period = np.zeros(runs), np.full(runs, -1)
        self.outer: Law = (
            LimitedLaw(outer.law, setpoints, outer.rest) if outer else _Following(rates.outer.law, setpoints)
        )
        self.inner: Law = (
            LimitedLaw(inner.law, self._in_force, inner.rest) if inner else _Following(rates.inner.law, self._in_force)
        )
        self.zeros = -outer.rest if outer else 0.0, -inner.rest if inner else 0.0
        self._direction = inner.law.direction if inner and outer and outer.holds else 0.0
        # For each coming inner step, the newest set-point that arrives by it, and the period that it is from.
        length = int(steps_until(schedule.outer.instants[1], rates.inner.period)) + rates.ratio + 1
        check_size(2 * length * runs, 1)
        self._coming, self._its_periods = np.zeros((length, runs)), np.full((length, runs), -1)
        self._is_due, self._held = np.zeros(length, dtype=bool), np.zeros((rates.outer.plant.outputs, runs))
        self._step = self._period = 0

    def begin(self, stretch: Stretch, anchors: Floats) -> None:
        """Look up what befalls the outer periods that run in a stretch."""
        schedule, self._anchors = self._schedule, anchors
        end = -((schedule.runs_at - schedule.first_step - stretch.end) // schedule.rates.ratio)
        self._packets = schedule.outer.packets(self._period, max(1, end - self._period))
        periods = self._period + np.arange(len(self._packets.sampled))
        rows, self._samples = schedule.outer_samples(stretch, periods, self._packets.sampled)
        self._run_at, self._done = [*(rows + self._step).tolist(), -1], 0

    def step(self, samples: Floats, idle: Bools | None) -> Floats:
        while self._run_at[self._done] == self._step:
            self._run_outer()
        if self._is_due[place := self._step % len(self._coming)]:
            newer, self._is_due[place] = self._its_periods[place] > self._its_period, False
            np.copyto(self._in_force, self._coming[place], where=newer)
            np.copyto(self._its_period, self._its_periods[place], where=newer)
        self._step += 1
        return self.inner.step(samples[len(self._held) :], idle)

    def _run_outer(self) -> None:
        schedule, packets, readings, row = self._schedule, self._packets, self._samples, self._done
        seen = readings.maps.take(readings.kinds[row], axis=2) * self._anchors.take(readings.anchors[row], axis=1)
        lost = packets.sample_lost[row]
        self._held = np.where(lost, self._held, seen.sum(axis=1))
        if self._direction and isinstance(self.outer, LimitedLaw) and isinstance(self.inner, LimitedLaw):
            self.outer.stalled = self._direction * self.inner.pressed
        command = self.outer.step(self._held, lost if self._policy.on_lost_sample == "skip" and lost.any() else None)
        is_lost, acts = command_fates(lost, packets.command_lost[row], self._policy)
        steps = (
            self._period * schedule.rates.ratio
            - schedule.first_step
            + steps_until(packets.arrives[row], schedule.period)
        )
        places = steps[acts] % len(self._coming), np.flatnonzero(acts)
        self._coming[places] = np.where(is_lost, self.zeros[0], command[0])[acts]
        self._its_periods[places], self._is_due[places[0]] = self._period, True
        self._period, self._done = self._period + 1, row + 1


@dataclass(frozen=True, eq=False)
class _OuterPassage(Passage):
    @property
    def end(self) -> int:
        return self._stretch.end * len(self.samples) // len(self._stretch.acts)


def run_cascade(schedule: CascadeSchedule, law: CascadeLaw, load: float = 0.0) -> Iterator[Passage]:
    """Follow all runs for ever, as `run` does. The passages count outer periods, and have the outer outputs first."""
    for passage in run(schedule, law, load, zero=law.zeros[1], begin=law.begin):
        yield _OuterPassage(**vars(replace(passage, samples=passage.samples[:: schedule.rates.ratio])))
