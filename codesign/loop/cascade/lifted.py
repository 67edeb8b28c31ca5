"""The inner loop and the plant as the outer controller meets them: a sampled plant of the outer period.

Its step is the *mean* of the inner steps, given the inner link's group at both ends. That gives the exact mean of every
response. It is the cascade itself only if chance plays no part in the inner link.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from codesign.common.arrays import Floats, Ints
from codesign.loop.cascade.two_rates import TwoRates
from codesign.loop.closed_loop import Loop, join
from codesign.loop.sampled_plant import TICKS_PER_PERIOD, SampledPlant
from network_models import Channel
from network_models.channel import check_state_count


@dataclass(frozen=True, eq=False)
class LiftedPlant(SampledPlant):
    """The state is ``[inner state; timeline of the set-point]``, and the command is the outer controller's.

    Each mode has a state of the link, the `inner_groups` at both ends, and the `motion` of what the inner steps move.
    `applied_input` is that of the inner plant.
    """

    rates: TwoRates
    link_state: Ints
    inner_groups: Ints
    motion: Floats

    @property
    def states(self) -> int:
        return self.rates.inner_loop.states + self.rates.hold.states

    @property
    def sends_zeros(self) -> bool:
        return self.rates.hold.sends_zeros or self.rates.sampled.sends_zeros

    @property
    def output_lag(self) -> float:
        return self.rates.output_lag

    @cached_property
    def step(self) -> Floats:
        rates, step = self.rates, np.zeros((len(self.link_state), self.states, self.width))
        inner = rates.inner_loop.states
        step[:, :inner, rates.moved] = self.motion[:, rates.setpoints : -1]
        step[:, inner:, inner:] = rates.hold.step[self.link_state]
        return step

    @cached_property
    def readout(self) -> Floats:
        own = self.rates.sampled.readout[: self.plant.outputs]
        return np.pad(own, ((0, 0), (0, self.states - own.shape[1])))

    @property
    def sample_lags(self) -> tuple[int, ...]:
        return tuple(self.rates.samples.lags.tolist())

    @cached_property
    def samples(self) -> Floats:
        is_tap = self.rates.samples.is_tap
        samples = np.tile(self.readout @ np.eye(self.states, self.width), (len(is_tap), 1, 1))
        samples[is_tap] = np.eye(self.width)[self.rates.inner_loop.taps]
        return samples[:, None]

    @property
    def sample_read(self) -> Ints:
        return self.rates.samples.read[self.link_state]

    @property
    def sample_ticks(self) -> Ints:
        return np.zeros((len(self.sample_lags), len(self.link_state)), dtype=np.int64)

    @property
    def _events(self) -> Ints:
        ratio = self.rates.ratio
        inner = np.add.outer(np.arange(ratio) * TICKS_PER_PERIOD, self.rates.sampled.marks()[:-1])
        return -(-inner.ravel() // ratio)

    def trajectory(self, extra_ticks: Ints | None = None) -> tuple[Ints, Floats]:
        """Return only the ticks that are asked for, which lie within the period, with the mean's maps."""
        ticks = np.unique(np.zeros(1, dtype=np.int64) if extra_ticks is None else extra_ticks)
        return ticks, self._at(tuple(ticks.tolist()))[:, :, :-1]

    def applied_input(self, ticks: Ints) -> Floats:
        return self._at(tuple(ticks.tolist()))[:, :, -1:]

    @cached_property
    def _at(self) -> Callable[[tuple[int, ...]], Floats]:
        return lru_cache(maxsize=4)(self._mean_signals)

    def _mean_signals(self, ticks: tuple[int, ...]) -> Floats:
        """Map the drive vector to the mean of ``[x; u with the load; u]``: shape (ticks, modes, n + 2, width)."""
        rates, sampled = self.rates, self.rates.sampled
        phases, within = np.divmod(np.array(ticks) * rates.ratio, TICKS_PER_PERIOD)
        marks, maps = sampled.trajectory(within)
        maps = np.concatenate([maps[np.searchsorted(marks, within)], sampled.applied_input(within)], axis=2)
        maps = maps[:, sampled.mode_of_state] @ rates.inner_loop.steps[:, rates.inner_loop.states :]
        signals = np.zeros((len(ticks), len(self.link_state), maps.shape[2], self.width))
        courses, groups = rates.courses[1][self.link_state], np.arange(len(rates.links.inner_groups))
        for phase, (start, state, before) in zip(range(phases.max() + 1), rates.mean_steps(), strict=False):
            for place in np.flatnonzero(phases == phase):
                each = maps[place, state] @ rates.inner_inputs(phase)[:, None] @ before
                by_group = np.tensordot(np.equal.outer(groups, start), each, (1, 1))
                signals[place][..., rates.moved] = by_group[self.inner_groups[0], courses]
        return signals


def _closed(rates: TwoRates, channel: Channel, link_state: Ints, groups: Ints, motion: Floats) -> Loop:
    hold, plant = rates.hold, rates.seen_from_outside
    by_mode = hold.sample_lost[link_state], hold.command_lost[link_state], hold.arrivals[link_state]
    lag, modes = int(rates.samples.lags.max()), np.arange(len(link_state))
    lifted = LiftedPlant(plant, rates.outer.period, lag, modes, *by_mode, hold.cuts, rates, link_state, groups, motion)
    return join(lifted, rates.outer.law, channel, rates.outer.policy.on(rates.link.channel))


def outer_step(rates: TwoRates) -> Loop:
    """Return the outer law's step in each state of its link, with the inner state left as it is."""
    states, side = np.arange(rates.link.channel.size), len(rates.moved)
    return _closed(
        rates, rates.link.channel, states, np.array([0 * states] * 2), np.tile(np.eye(side), (len(states), 1, 1))
    )


def mean_loop(rates: TwoRates) -> Loop:
    """Return the outer loop round the mean of the inner one."""
    start, end, motion = rates.mean_motion()
    link, chances = rates.link.channel, motion[0, :, -1, -1]
    state, pair = np.nonzero(rates.together[:, start] & (chances > 1e-200))
    if rates.links.inner_groups.has_chance and len(start) == len(rates.links.inner_groups):
        # The chance within a period must show in the chain, which could else pass for a fixed pattern.
        state, pair, chances = np.repeat(state, 2), np.repeat(pair, 2), chances / 2
    check_state_count(len(state), "", "Use fewer states on either link.")
    transitions = link.transitions[np.ix_(state, state)] * np.equal.outer(end[pair], start[pair]) * chances[pair]
    channel = Channel(link.latencies[state], transitions, bounded=False)
    motion = motion[rates.courses[1][state], pair]
    with np.errstate(all="ignore"):
        return _closed(rates, channel, state, np.array([start[pair], end[pair]]), motion / motion[:, -1:, -1:])
