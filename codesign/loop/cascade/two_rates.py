"""`TwoRates`: a cascade over one outer period, which is the outer law's step and then `ratio` inner steps.

The outer period is counted from the first set-point that can arrive, less a part of a period. All delay before that is
moved to the outer sample, where it costs one state for each *outer* period. So no size depends on the ratio.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from codesign.common.arrays import Bools, Floats, Ints
from codesign.common.errors import InputError
from codesign.loop.cascade.inner import InnerLoop, Stage, close_inner, in_series
from codesign.loop.cascade.links import TIE, LinkPair, SetpointLink, distinct_rows, setpoint_link, steps_until
from codesign.loop.closed_loop import sample_plant
from codesign.loop.delay_lines import check_size
from codesign.loop.sampled_plant import TICKS_PER_PERIOD, SampledPlant, at_fixed_instants, command_fates, to_ticks
from network_models import Channel
from plant_models import Plant

# The inner controller holds its set-point just as an actuator holds a command.
_HOLD = Plant.from_transfer_function([0], [1])


class Samples(NamedTuple):
    """The different outer samples, the soonest read first, and which of them each state of the link reads.

    Each is taken `ticks` into the inner step of a `phase`, and read `lags` whole outer periods after the next begins.
    """

    lags: Ints
    phases: Ints
    ticks: Ints
    is_tap: Bools
    read: Ints


class MeanStep(NamedTuple):
    """One inner step of the mean motion: for each entry the inner group at the `start`, and the inner `state` now.

    `before` maps what `TwoRates.steps` move from the period's start to now, times the chance of that state.
    """

    start: Ints
    state: Ints
    before: Floats


@dataclass(frozen=True, eq=False)
class TwoRates:
    """A cascade across a pair of channels.

    The inner steps move ``[set-points; inner state; load]``, where the set-points are those that the period can use. A
    *course* is the order in which it uses them, with the group of the outer state.
    """

    outer: Stage
    inner: Stage
    links: LinkPair

    @property
    def ratio(self) -> int:
        """The inner periods in an outer one."""
        return self.links.ratio

    @cached_property
    def link(self) -> SetpointLink:
        """The outer link, in inner periods."""
        return setpoint_link(self.links.outer, self.inner.period)

    @cached_property
    def sampled(self) -> SampledPlant:
        """Both plants, as the inner controller meets them."""
        plant = in_series(self.inner.plant, self.outer.plant)
        return sample_plant(plant, self.links.inner, self.inner.period, self.inner.policy)

    @property
    def seen_from_outside(self) -> Plant:
        """Both plants, from the command to the outer outputs, with both dead times."""
        return _seen_from_outside(self.inner.plant, self.outer.plant)

    @cached_property
    def _soonest(self) -> int:
        channel = self.link.channel
        acts = command_fates(channel.sensor_lost, channel.actuator_lost, self.outer.policy.on(channel))[1]
        return int((self.link.steps[acts] if acts.any() else self.link.steps).min())

    @cached_property
    def look_back(self) -> float:
        """The outer dead time. It is a little more if the inner sample can come early, as the outer must come first."""
        least = self.link.samples.max() - self._soonest * self.inner.period - self.sampled.output_lag
        if self.links.outer.instants and least > self.outer.plant.dead_time + TIE * self.inner.period:
            raise InputError(
                "A set-point can arrive before the latest instant of its own sample. Reduce the jitter.", "network"
            )
        return max(self.outer.plant.dead_time, least)

    @cached_property
    def start(self) -> int:
        """The inner steps from the nominal outer sample to the start of its period."""
        last_sample = self.link.samples.max() - self.look_back - self.sampled.output_lag
        return max(self._soonest - self._soonest % self.ratio, int(steps_until(last_sample, self.inner.period)))

    @property
    def output_lag(self) -> float:
        """The seconds by which the real outer output lags the one of this model."""
        return self.start * self.inner.period + self.sampled.output_lag + self.outer.plant.dead_time

    @cached_property
    def samples(self) -> Samples:
        """When the outer samples are taken."""
        instants, read = np.unique(-self.link.samples, return_inverse=True)
        earlier = instants + self.look_back + self.sampled.output_lag + self.start * self.inner.period
        to_ticks(earlier, self.outer.period)  # Refuses a delay past the limit.
        steps = np.minimum(steps_until(-earlier, self.inner.period), 0) - 1
        shares = -earlier / self.inner.period - steps
        ticks = np.where(shares > 1 - TIE, TICKS_PER_PERIOD, np.rint(shares * TICKS_PER_PERIOD).astype(np.int64))
        periods, phases = np.divmod(steps, self.ratio)
        is_tap = (phases < self.ratio - 1) | (ticks < TICKS_PER_PERIOD) | self.sampled.plant.D.any()
        return Samples(-1 - periods, phases, ticks, is_tap, read)

    @cached_property
    def inner_loop(self) -> InnerLoop:
        """The inner loop over one of its periods."""
        taps = self.samples.ticks[self.samples.is_tap]
        return close_inner(self.inner, self.sampled, self.links.inner, tuple(taps.tolist()))

    @cached_property
    def hold(self) -> SampledPlant:
        """The timeline of the set-point, with a mode for each state of the link."""
        channel, steps = self.link.channel, (self.link.steps - self.start).clip(min=0)
        shifted = Channel(steps, channel.transitions, channel.sensor_lost, channel.actuator_lost, bounded=False)
        return _by_state(at_fixed_instants(_HOLD, shifted, self.ratio, self.outer.policy.on(channel)))

    @cached_property
    def _choices(self) -> tuple[Ints, Floats]:
        """The entries of the timeline and the command that a period uses, and its choice of them at each phase."""
        middles = (2 * np.arange(self.ratio) + 1) * TICKS_PER_PERIOD // (2 * self.ratio)
        check_size(self.ratio * self.link.channel.size // self.hold.width, self.hold.width)
        choices = self.hold.applied_input(middles)[:, :, 0]
        used = np.flatnonzero(choices.any(axis=(0, 1)))
        return used, choices[..., used].swapaxes(0, 1)

    @cached_property
    def courses(self) -> tuple[Ints, Ints]:
        """A state of the link with each course, and the course of each state."""
        choices = self._choices[1]
        return distinct_rows(np.column_stack([choices.reshape(len(choices), -1), self.link.groups.of_state]))

    @cached_property
    def choices(self) -> Floats:
        """Map the set-points to the one in force: shape (phases, courses, set-points)."""
        return self._choices[1][self.courses[0]].swapaxes(0, 1)

    @property
    def setpoints(self) -> int:
        """The number of set-points that a period can use."""
        return self.choices.shape[-1]

    @property
    def moved(self) -> Ints:
        """The places of ``[set-points; inner state; load]`` in ``[inner state; timeline; command; load]``."""
        states = self.inner_loop.states
        return np.concatenate([states + self._choices[0], np.arange(states), [states + self.hold.width - 1]])

    def idle_taps(self, phase: int) -> Ints:
        """Return the inner states that only keep a sample in a phase."""
        return self.inner_loop.taps[self.samples.phases[self.samples.is_tap] != phase].ravel()

    def inner_inputs(self, phase: int) -> Floats:
        """Map what the inner steps move to ``[inner state; set-point; load]``, for each course."""
        states, count = self.inner_loop.states, self.setpoints
        inputs = np.zeros((self.choices.shape[1], states + 2, count + states + 1))
        inputs[:, :states, count:-1], inputs[:, states, :count], inputs[:, -1, -1] = (
            np.eye(states),
            self.choices[phase],
            1,
        )
        return inputs

    @cached_property
    def steps(self) -> tuple[list[Floats], list[int]]:
        """The different inner steps, each of shape (courses, inner states, n, n), and which one each phase takes."""
        latches = np.equal.outer(np.arange(self.ratio), self.samples.phases[self.samples.is_tap])
        first, which = distinct_rows(np.hstack([self.choices.reshape(self.ratio, -1), latches]))
        states, count, own = self.inner_loop.states, self.setpoints, self.inner_loop.steps
        check_size(len(first) * self.choices.shape[1] * len(own), side := count + states + 1)
        steps = []
        for phase in first:
            step = np.tile(np.eye(side), (self.choices.shape[1], len(own), 1, 1))
            step[..., count:-1, :] = own[:, :states] @ self.inner_inputs(phase)[:, None]
            idle = count + self.idle_taps(phase)
            step[..., idle, :] = np.eye(side)[idle]
            steps.append(step)
        return steps, which.tolist()

    def mean_steps(self, first: int = 0) -> Iterator[MeanStep]:
        """Yield each phase of the mean motion from the `first` on, and then its end, where `state` is the inner group.

        Only the pairs that can occur are followed, so a long pattern costs no more than its length.
        """
        groups, (steps, which) = self.links.inner_groups, self.steps
        start = group = np.arange(len(groups))
        motion = np.tile(np.eye(steps[0].shape[-1]), (len(steps[0]), len(groups), 1, 1))
        for kind in which[first:]:
            pair, state = np.nonzero(groups.chances[group])
            check_size(len(motion) * len(pair), motion.shape[-1])
            before = motion[:, pair] * groups.chances[group[pair], state][:, None, None]
            yield MeanStep(start[pair], state, before)
            with np.errstate(over="ignore", invalid="ignore"):
                motion = steps[kind][:, state] @ before
                start, group = start[pair], groups.of_state[state]
                if len(pair) > len(groups):
                    order = np.argsort(keys := start * len(groups) + group)
                    keys, firsts = np.unique(keys[order], return_index=True)
                    motion = np.add.reduceat(motion[:, order], firsts, axis=1)
                    start, group = np.divmod(keys, len(groups))
        yield MeanStep(start, group, motion)

    def mean_motion(self, first: int = 0) -> MeanStep:
        """Return the last of the `mean_steps`."""
        if first not in self._mean_motions:
            self._mean_motions[first] = deque(self.mean_steps(first), maxlen=1)[0]
        return self._mean_motions[first]

    @cached_property
    def _mean_motions(self) -> dict[int, MeanStep]:
        return {}

    @cached_property
    def shares(self) -> Floats:
        """The long-run share of each state of the link with each inner group."""
        inner = self.links.inner.stationary @ self.links.inner_groups.members
        shares = np.outer(self.link.channel.stationary, inner) * self.together
        return shares / shares.sum()

    @property
    def together(self) -> Bools:
        """Which states of the link can meet which inner groups."""
        if self.links.together is None:
            return np.ones((self.link.channel.size, len(self.links.inner_groups)), dtype=bool)
        return self.links.together[self.link.stands_for]

    def with_dead_time(self, dead_time: float) -> TwoRates:
        """Return the same cascade with another dead time in the outer plant."""
        plant = self.outer.plant
        return replace(self, outer=replace(self.outer, plant=Plant(plant.A, plant.B, plant.C, plant.D, dead_time)))


@lru_cache(maxsize=16)
def _seen_from_outside(inner: Plant, outer: Plant) -> Plant:
    both, count = in_series(inner, outer), outer.outputs
    return Plant(both.A, both.B, both.C[:count], both.D[:count], inner.dead_time + outer.dead_time)


def _by_state(hold: SampledPlant) -> SampledPlant:
    spread = hold.by_state()
    spread.__dict__.update(step=hold.step[hold.mode_of_state])
    return spread
