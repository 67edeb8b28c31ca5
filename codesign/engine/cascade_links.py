"""The pairs of channels, one of each link, on which a cascade is judged."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from itertools import compress

import numpy as np

from codesign.analysis.classical import steady_channel
from codesign.common.errors import SizeLimitError
from codesign.engine.screening import cheap_limits
from codesign.loop.cascade.links import LinkPair, setpoint_link, steps_until
from codesign.studyfile.cascade import Cascade, naming_inner
from codesign.studyfile.spec import Spec
from network_models import Channel
from network_models.channel import latency_bounds_of, latency_range, longest_burst_of

_MOST_PAIRS, _PERIODS_OF_A_SMALL_LOOP = 400, 6
#: The work of all pairs that are used for figures, and of setting one up, in inner steps from a pair of states.
_MOST_STEPS, _STEPS_TO_SET_UP = 100_000, 4_000


def cascade_of(spec: Spec) -> tuple[Cascade, Spec]:
    """Return a study's cascade, and the study of its inner loop."""
    assert isinstance(spec.control_loop, Cascade)
    assert spec.inner
    return spec.control_loop, spec.inner


def exact_outer(spec: Spec) -> list[Channel] | None:
    """Return exact channels for an outer link whose own are approximate, if rounding up to inner periods gives some."""
    cascade = cascade_of(spec)[0]
    channels, step = spec.channels(cascade.period), cascade.inner.period
    if not spec.network.approximation(cascade.period) or (bounds := latency_bounds_of(channels)) is None:
        return None
    least, most = steps_until(np.array(bounds), step).tolist()
    is_steady = least == most and longest_burst_of(channels) == 0 and not channels[0].scan_limits
    if is_steady or spec.network.has_constant_latency:
        return [steady_channel(steps * step) for steps in range(least, most + 1)]
    return None


def link_pairs(spec: Spec) -> list[LinkPair]:
    """Return the usual pairs of channels."""
    cascade, inner = cascade_of(spec)
    with naming_inner():
        inners = inner.channels(cascade.inner.period)
    return affordable_pairs(spec, exact_outer(spec) or spec.channels(cascade.period), inners)


def affordable_pairs(spec: Spec, outers: Sequence[Channel], inners: Sequence[Channel]) -> list[LinkPair]:
    """Pair all channels of exact links. Approximate ones are made simpler while the pairs are too much work."""
    cascade, inner = cascade_of(spec)
    links = [as_felt(cascade, outers), list(inners)]
    are_approximate = [
        not exact_outer(spec) and spec.network.approximation(cascade.period),
        inner.network.approximation(cascade.inner.period),
    ]

    def is_too_much() -> bool:
        setting_up = _STEPS_TO_SET_UP * len(links[0]) * len(links[1])
        return _bulk(cascade) * cascade.ratio * pair_states(cascade, *links) + setting_up > _MOST_STEPS

    has_limits = cheap_limits(spec) != spec.requirements.limits()
    # The outer loop hardly feels in which order its set-points come an inner step later. No limit may rest on that.
    if are_approximate[0] and not has_limits and longest_burst_of(outers) == 0 and inners[0].size > 1 and is_too_much():
        links[0] = _reordered(cascade, outers)
    may_thin = [it for it in compress(links, are_approximate) if not has_limits or _are_alike(it)]
    while (spare := [it for it in may_thin if len(it) > 2]) and is_too_much():
        # The quickest and the slowest channel stay, and the one that is most like another goes.
        (link := max(spare, key=len)).sort(key=lambda channel: channel.mean_latency)
        gaps = np.diff([channel.mean_latency for channel in link])
        del link[1 + np.minimum(gaps[1:], gaps[:-1]).argmin()]
    return paired(links[0], links[1], cascade.ratio)


def _are_alike(channels: Sequence[Channel]) -> bool:
    """Whether each channel goes through much the same phases, so that two of them bracket the figures of the others."""
    return bool(np.ptp([it.mean_latency for it in channels]) <= np.ptp(latency_range(channels)) / 4)


def _bulk(cascade: Cascade) -> float:
    """Return by about what factor the dead times make a step dearer."""
    periods = sum(loop.plant.dead_time / loop.period for loop in (cascade, cascade.inner))
    return (1 + periods / _PERIODS_OF_A_SMALL_LOOP) ** 2


def as_felt(cascade: Cascade, outers: Sequence[Channel]) -> list[Channel]:
    """Return the outer link's channels without their patterns, if every set-point is used in the same inner step."""
    scans = outers[0].scan_limits
    if scans is None or longest_burst_of(outers) != 0:
        return list(outers)
    soonest, latest = steps_until(np.array(scans.arrival), cascade.inner.period)
    return _reordered(cascade, outers) if soonest == latest else list(outers)


def _reordered(cascade: Cascade, outers: Sequence[Channel]) -> list[Channel]:
    """Return the different channels that are left when each period is drawn without regard to the last."""
    different = {}
    for channel in (_in_any_order(part) for each in outers for part in each.closed_classes()):
        link = setpoint_link(channel, cascade.inner.period)
        states = zip(link.steps, link.samples, link.channel.stationary.round(9), strict=True)
        different[frozenset(states)] = channel
    return list(different.values())


@lru_cache(maxsize=64)
def _in_any_order(channel: Channel) -> Channel:
    return channel.with_transitions(np.tile(channel.stationary, (channel.size, 1)))


def pair_states(cascade: Cascade, outers: Sequence[Channel], inners: Sequence[Channel]) -> int:
    """Return the number of pairs of states in all pairs of channels."""
    return sum(setpoint_link(it, cascade.inner.period).channel.size for it in outers) * sum(it.size for it in inners)


def paired(outers: Sequence[Channel], inners: Sequence[Channel], ratio: int) -> list[LinkPair]:
    """Return every pair."""
    if len(outers) * len(inners) > _MOST_PAIRS:
        raise SizeLimitError(
            f"The links have {len(outers)} and {len(inners)} channels, and the limit is {_MOST_PAIRS} pairs. "
            "Lock a phase, or describe one link by its latencies."
        )
    return [link_pair(outer, inner, ratio) for outer in outers for inner in inners]


# The same pair each time, so that what is made from it is kept through a sweep.
link_pair = lru_cache(maxsize=64)(LinkPair)
