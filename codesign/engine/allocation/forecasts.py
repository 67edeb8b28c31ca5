"""What a loop gets of the network, and a guess at how it would fare from the shares on which it has been tuned.

A guess only chooses which divisions to try. It is never shown.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from codesign.engine.allocation.gains import Gains
from codesign.engine.evaluation import Evaluation
from codesign.engine.requirement import Requirement
from codesign.metrics.metric import Expense
from codesign.metrics.register import METRICS
from codesign.metrics.requirements import Requirements
from codesign.studyfile.spec import Spec
from network_models.channel import latency_bounds_of

# Two delays must differ by this share before a slope between them means more than the noise of tuning.
_APART, _STEEPEST = 0.08, 4.0
# Where stability needs a proof, the greatest delay holds the gains down as a mean delay of this share would.
_OF_THE_WORST = 0.4


@dataclass(frozen=True)
class Offer:
    """A loop's period and channels. Offers compare equal if the loop meets the same.

    Attributes
    ----------
    delay : float
        The mean age of the command in force, and the plant's dead time: one number for how good the offer is.
    shortfall : float
        By what shares the limits on the network alone are missed, in sum.
    slack : float
        How much longer the period could be by the limit on the response time.
    """

    period: float
    fingerprint: int
    delay: float = field(compare=False)
    shortfall: float = field(compare=False)
    slack: float = field(compare=False)

    def at(self, period: float) -> Offer:
        """Return a guess at the offer for another period, if the latency stayed the same."""
        longer = period - self.period
        return (
            replace(self, period=period, delay=self.delay + longer / 2, slack=self.slack - longer) if longer else self
        )


def offer_to(loop: Spec, period: float) -> Offer:
    """Return what a loop meets on a network that can carry it."""
    channels, limits = loop.channels(period), loop.requirements.limits(Expense.NETWORK)
    only = Requirements(**{METRICS[name].key: limit for name, limit in limits.items()})
    network = Evaluation(replace(loop, plant=None, controller=None, requirements=only, given_period=period))
    required: list[Requirement] = network.requirements()
    loss = min(max(channel.loss_rate for channel in channels), 0.999)
    latency = max(channel.mean_latency for channel in channels)
    parts = [(it.latencies, it.transitions, it.sensor_lost, it.actuator_lost) for it in channels]
    rest = period * (0.5 + loss / (1 - loss)) + loop.control_loop.plant.dead_time
    worst = (latency_bounds_of(channels) or (0, 0))[1] * loop.network.is_simulated
    return Offer(
        period,
        hash((channels[0].latency_bounds, *(part.tobytes() for own in parts for part in own))),
        max(rest + latency, _OF_THE_WORST * (rest + worst)),
        sum(0.01 + min(each.shortfall, 10) for each in required if not each.met),
        next((each.limit - each.value for each in required if each.name == "response_time"), math.inf),
    )


@dataclass
class History:
    """The gains that one loop got on each offer."""

    tuned: dict[Offer, Gains] = field(default_factory=dict)

    def _stable(self) -> list[tuple[Offer, Gains]]:
        return [(offer, gains) for offer, gains in self.tuned.items() if 0 < gains.value < math.inf]

    def _nearest(self, offer: Offer) -> list[tuple[Offer, Gains]]:
        """Return the nearest stable sample, and one that gives a slope: beyond the offer, if there is one."""
        samples = sorted(
            self._stable(), key=lambda it: _apart(it[0], offer) + abs(math.log(it[0].period / offer.period)) / 4
        )
        others = [each for each in samples[1:] if _apart(each[0], samples[0][0]) > _APART]
        beyond = [each for each in others if (each[0].delay - offer.delay) * (samples[0][0].delay - offer.delay) < 0]
        return samples[:1] + (beyond or others)[:1]

    def slope(self, offer: Offer) -> float:
        """Return by what share the value grows for each share of delay."""
        if len(pair := self._nearest(offer)) < 2:
            return 1.0
        (one, first), (two, second) = pair
        return min(max(math.log(second.value / first.value) / math.log(two.delay / one.delay), 0.0), _STEEPEST)

    def value(self, offer: Offer) -> float:
        """Return the objective's value, or a guess at it."""
        if (known := self.tuned.get(offer)) and math.isfinite(known.value):
            return known.value
        if not (pair := self._nearest(offer)):
            return 0.0
        return float(pair[0][1].value * (offer.delay / pair[0][0].delay) ** self.slope(offer))

    @property
    def bracket(self) -> tuple[float, float]:
        """The longest delay at which the loop was feasible, and the next at which it was not."""
        works = max((offer.delay for offer, gains in self.tuned.items() if not gains.shortfall), default=0.0)
        return works, min((offer.delay for offer in self.tuned if offer.delay > works), default=math.inf)

    def shortfall(self, offer: Offer) -> float:
        """Return the loop's shortfall, or the least that may be hoped for."""
        if known := self.tuned.get(offer):
            return known.shortfall
        works = self.bracket[0]
        failed = [(it.delay, gains.shortfall) for it, gains in self.tuned.items() if works < it.delay <= offer.delay]
        return max(failed)[1] if failed else 0.0

    def starts(self, offer: Offer) -> list[dict[str, float]]:
        """Return where to start tuning: the gains that the nearest samples point to, and the nearest's own."""
        pair = self._nearest(offer)
        starts = [dict(gains.settings) for _, gains in pair[:1]]
        if len(pair) == 2:
            (one, first), (two, second) = pair
            share = np.clip(math.log(offer.delay / one.delay) / math.log(two.delay / one.delay), -2, 1)
            ratios = {key: second.settings[key] / value if value else 0 for key, value in first.settings.items()}
            starts.append({key: first.settings[key] * (it**share if it > 0 else 1) for key, it in ratios.items()})
        return starts[::-1]


def _apart(one: Offer, other: Offer) -> float:
    return abs(math.log(one.delay / other.delay))
