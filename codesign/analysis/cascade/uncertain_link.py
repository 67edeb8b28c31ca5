"""`UncertainLink`: what the small-gain proof must know of one loop of a cascade and its link."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from codesign.analysis.guarantee.problem import Problem
from codesign.analysis.guarantee.small_gain import holds_sample, late_periods
from codesign.common.arrays import Bools, Floats
from codesign.loop.delay_lines import with_feeders
from codesign.loop.sampled_plant import command_fates
from network_models import Channel

MOST_STATES = 300
_LONGEST_BURST, _NEGLIGIBLE, _MOST_SKIPPING_STATES = 500, 1e-3, 4


@dataclass(frozen=True, eq=False)
class UncertainLink:
    """A loop whose timing may do anything within the limits of its `problem`.

    Where nothing limits the losses in a row, they follow any one of the `chains`. The limits then say only which
    packets can be lost, and the energies of the errors are bounded in the mean.
    """

    problem: Problem
    chains: Sequence[Channel] = ()
    #: Whether its channels sample at the nominal instant, though the limits have scans. Both must then be covered.
    is_also_steady: bool = False

    @cached_property
    def law(self) -> Floats:
        """The law's matrix, without the states that have no path to the command, such as the integral at ``ki = 0``."""
        law = self.problem.law.written_out()
        feeds = law.matrix[:, : law.states] != 0
        idle = np.flatnonzero(~with_feeders(feeds[-1], feeds[:-1]))
        return np.delete(np.delete(law.matrix, idle, axis=0), idle, axis=1)

    @property
    def states(self) -> int:
        """The states of `law`."""
        return len(self.law) - 1

    @property
    def is_covered(self) -> bool:
        """Whether the law is small enough, and the proof has a bound for what a loss does."""
        if self.problem.law.full_size > MOST_STATES or math.isinf(self.overdue + self.held):
            return False
        # A sample's instant could tell of the losses to come.
        if any(chain.instants for chain in self.chains):
            return False
        if late_periods(self.problem) and self.problem.policy.on_lost_command == "zero":
            return False
        return not self.skipped or (not self.chains and self.states <= _MOST_SKIPPING_STATES)

    @cached_property
    def skipped(self) -> int:
        """The most periods in a row in which the law's states can stand still for want of a sample."""
        loses_samples = any(sample_lost for sample_lost, _ in self.problem.outcomes)
        skips = loses_samples and not holds_sample(self.problem) and self.states > 0
        return self.problem.limits.consecutive_losses * skips

    @cached_property
    def instants(self) -> tuple[Floats, Floats]:
        """The limits of the sample and of the command's arrival, in seconds after the nominal sampling instant."""
        latency, scans = self.problem.limits.latency, self.problem.limits.scans
        if scans is None:
            return np.zeros(2), np.array(latency)
        scans = scans.covering(latency)
        samples, arrivals = [*scans.sample, *[0] * self.is_also_steady], scans.arrival + latency * self.is_also_steady
        return np.array([min(samples), max(samples)]), np.array([min(arrivals), max(arrivals)])

    @property
    def late_periods(self) -> int:
        """The periods by which a limited burst of losses can delay a command."""
        return 0 if self.chains else late_periods(self.problem)

    @cached_property
    def overdue(self) -> float:
        """The gain from the command's changes to what is still missing of them after the latest arrival."""
        policy, holds = self.problem.policy, holds_sample(self.problem)
        # A command can depend on whether its own sample was lost.
        gains = (
            _burst_gain(it, command_fates(it.sensor_lost, it.actuator_lost, policy)[0], it.sensor_lost & holds)
            for it in self.chains
        )
        return max(gains, default=0.0)

    @cached_property
    def held(self) -> float:
        """The gain from the sample's changes to the error of a held sample."""
        if not holds_sample(self.problem):
            return 0.0
        gains = (_burst_gain(it, it.sensor_lost, np.zeros(it.size, dtype=bool)) for it in self.chains)
        return max(gains, default=math.sqrt(math.comb(self.problem.limits.consecutive_losses + 1, 2)))


def _burst_gain(chain: Channel, lost: Bools, is_known: Bools) -> float:
    """Sum the roots of the greatest chance that 1, 2, 3 and so on periods in a row lose, whatever came before.

    A change stays in the error for as long as the losses last, and does not depend on them, but for which side of
    `is_known` the first period is on. Minkowski's inequality does the rest.
    """
    firsts = np.vstack([chain.transitions * is_known, chain.transitions * ~is_known])
    firsts = firsts[firsts.any(axis=1)]
    firsts, all_lost, total = firsts / firsts.sum(axis=1, keepdims=True), lost.astype(float), 0.0
    for _ in range(_LONGEST_BURST):
        total += (root := math.sqrt((firsts @ all_lost).max()))
        if root < _NEGLIGIBLE:
            break
        all_lost = lost * (chain.transitions @ all_lost)
    # Each further run of as many periods has at most the last chance again.
    return total / (1 - root) if root < 1 else math.inf
