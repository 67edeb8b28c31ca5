"""A study as the problem of a guarantee: the loop, and the limits within which its timing may do anything."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from codesign.analysis.cascade.uncertain_link import UncertainLink
from codesign.analysis.guarantee.decision import Decision
from codesign.analysis.guarantee.problem import Limits, Problem
from codesign.analysis.guarantee.scan_decision import attempt_on
from codesign.common.errors import InputError, SizeLimitError
from codesign.loop.cascade.inner import Stage
from codesign.loop.closed_loop import close_loop
from codesign.schema.uncertainty import GuaranteeLimits
from codesign.studyfile.spec import Spec
from network_models import Channel, InfeasibleTimingError, constant_channel
from network_models.basic import LossyLinks
from network_models.chains import longest_stay
from network_models.channel import latency_bounds_of, latency_range, longest_burst_of
from network_models.periods import cycles_per_period

#: For each key of `[guarantee]`, what it limits and the flag that gives it.
_LIMITS = {
    "latency": ("the latency", "--latency LO..HI"),
    "consecutive_losses": ("the losses in a row", "--consecutive-losses M"),
}


def decide(spec: Spec, *, thorough: bool = False) -> Decision:
    """Decide whether the loop is stable for every timing within the limits of `[guarantee]`, or else of the network."""
    return attempt_on(problem_of(spec, spec.guarantee), thorough=thorough or spec.guarantee.thorough).decide()


def missing_limits(given: GuaranteeLimits, channels: Sequence[Channel]) -> list[str]:
    """Return the keys of `[guarantee]` that are neither given nor set by the network model."""
    own = {"latency": latency_bounds_of(channels), "consecutive_losses": longest_burst_of(channels)}
    return [key for key, limit in own.items() if limit is None and getattr(given, key) is None]


def missing_limits_text(keys: Sequence[str], *, with_flags: bool) -> str:
    """Say which limits are missing, and how to give them."""
    what, flags = (" and ".join(words) for words in zip(*map(_LIMITS.__getitem__, keys), strict=True))
    remedy = f"{flags}, or " * with_flags + " and ".join(keys)
    return f"This network model sets no limit on {what}. Give {remedy} in the table [guarantee]."


def holds_within_limits(spec: Spec) -> bool:
    """Whether a short search proves the loop stable for every timing within the network's own hard limits.

    Where a CPU keeps a rhythm, only the orders of scans and misses that it allows count.
    False says nothing of the loop. `[guarantee]` plays no part, and a network without hard limits gives False.
    """
    try:
        if missing_limits(GuaranteeLimits(), spec.channels(spec.control_loop.period)):
            return False
        return attempt_on(problem_of(spec, GuaranteeLimits(), in_rhythm=True), thorough=False).holds()
    except (InfeasibleTimingError, SizeLimitError):
        return False


def problem_of(spec: Spec, given: GuaranteeLimits, *, in_rhythm: bool = False) -> Problem:
    """Return a study's loop with the limits that are given, and the network's own for the rest."""
    loop = spec.control_loop
    assert spec.inner is None
    channels = spec.channels(loop.period)
    limits, policy = _limits(given, channels, loop.period), loop.policy.on(channels[0])
    if not in_rhythm and (scans := limits.scans) and scans.rhythm:
        # Steady instants are left to the proof for all latencies, those between whole scans too.
        moves = scans.sample[0] < scans.sample[1] or scans.write[0] < scans.write[1]
        limits = replace(
            limits, scans=replace(scans, rhythm=None) if moves else None, is_stated=limits.is_stated and moves
        )
    # Refuses a loop whose numbers overflow, as every other command does.
    close_loop(loop.plant, loop.law, constant_channel(limits.latency[1]), loop.period, policy)
    return Problem(loop.plant, loop.law, loop.period, policy, limits)


def uncertain_link(spec: Spec, stage: Stage) -> UncertainLink | None:
    """Return a loop of a cascade within its network's hard limits. Only exact channels can stand in for any."""
    channels = spec.channels(stage.period)
    missing, is_exact = missing_limits(GuaranteeLimits(), channels), not spec.network.approximation(stage.period)
    if missing and not is_exact:
        return None
    latency, losses = latency_range(channels) if "latency" in missing else None, None
    # An exact chain is judged as it is, whatever longest burst is stated for it.
    bursts = [longest_stay(it.transitions, it.sensor_lost | it.actuator_lost) for it in channels] if is_exact else []
    if bursts:
        losses = max(1 if burst is None else burst for burst in bursts)
    limits = _limits(GuaranteeLimits(latency=latency, consecutive_losses=losses), channels, stage.period)
    problem = Problem(stage.plant, stage.law, stage.period, stage.policy.on(channels[0]), limits)
    return UncertainLink(problem, channels if None in bursts else (), any(it.instants is None for it in channels))


def _limits(given: GuaranteeLimits, channels: Sequence[Channel], period: float) -> Limits:
    latency, losses = given.latency or latency_bounds_of(channels), given.consecutive_losses
    losses = longest_burst_of(channels) if losses is None else losses
    if latency is None or losses is None:
        missing = missing_limits(given, channels)
        raise InputError(missing_limits_text(missing, with_flags=True), f"guarantee.{missing[0]}")
    sensor, actuator = (
        any(getattr(channel, lost).any() for channel in channels) for lost in ("sensor_lost", "actuator_lost")
    )
    sensor |= channels[0].skips
    links: LossyLinks = "both" if sensor == actuator else "sensor" if sensor else "actuator"
    if (scans := channels[0].scan_limits) is None:
        return Limits(latency, losses, links)
    # A fieldbus knows its own cycle only.
    scans = replace(scans, per_period=cycles_per_period(period, scans.scan, "network's cycle"))
    return Limits(latency, losses, links, scans, given.latency is not None)
