"""`timing`: what the network does, with no need of a plant or a controller."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from codesign.common.units import format_quantity, format_range, format_time
from codesign.display.blocks import Basis, Block, Caution, Grid, Text
from codesign.engine.evaluation import Evaluation
from codesign.engine.requirement import Requirement
from codesign.metrics.metric import Expense
from codesign.metrics.register import METRICS
from codesign.metrics.requirements import Requirements
from codesign.networks.timing import ChannelSummary, Timing
from codesign.questions.check import check
from codesign.studyfile.cascade import naming_inner
from codesign.studyfile.spec import Spec
from network_models import Channel, InfeasibleTimingError
from network_models.channel import latency_bounds_of, latency_range, longest_burst_of


def timing_only(spec: Spec) -> Spec:
    """Return the study without its loop, and with only the requirements on the network."""
    limits = {METRICS[name].key: limit for name, limit in spec.requirements.limits(Expense.NETWORK).items()}
    return replace(
        spec,
        plant=None,
        controller=None,
        inner=None,
        requirements=Requirements(**limits),
        given_period=spec.controller.period if spec.controller else None,
    )


def timing(spec: Spec, *, with_verdict: bool = True) -> Timing:
    """Return the kind's own timing, the channel's, and the verdict on the requirements that concern them."""
    if spec.inner:
        return _of_both_links(spec, spec.inner, with_verdict)
    evaluation = Evaluation(timing_only(spec))
    verdict = check(evaluation)
    try:
        own = spec.network.timing(evaluation.spec.period, spec.report.seed)
    except InfeasibleTimingError:
        own = _timing_without_period(spec)
    blocks: list[Block] = list(own.description)
    if evaluation.channels:
        channel, table = _describe(evaluation.channels, evaluation.period, evaluation.metric("loss_rate"))
        own = replace(own, channel=channel)
        blocks.append(replace(table, basis=Basis.SIMULATED) if spec.network.is_simulated else table)
    if with_verdict:
        said = {block.text for block in blocks if isinstance(block, Caution)}
        blocks += [Caution(text) for text in verdict.cautions if text not in said]
        blocks += verdict.requirement_blocks() + ([] if verdict.feasible else [Text(verdict.reason)])
    return replace(
        own,
        feasible=verdict.feasible and own.feasible,
        reason=own.reason if verdict.feasible else verdict.reason,
        requirements=verdict.to_dict()["requirements"],
        cautions=list(verdict.cautions),
        description=blocks,
    )


def _of_both_links(spec: Spec, inner: Spec, with_verdict: bool) -> Timing:
    """Describe a cascade's links. Each is held to those requirements on a network that it has a figure for.

    A link without a response time is held to that limit by its latency.
    """
    limits = spec.requirements.limits(Expense.NETWORK)

    def known_of(link: Spec) -> set[str]:
        return {name for name in limits if Evaluation(timing_only(link)).has_network_metric(name)}

    def of_link(link: Spec, names: set[str]) -> Timing:
        kept = Requirements(**{METRICS[name].key: limits[name] for name in names})
        found = timing(replace(link, inner=None, requirements=kept, report=spec.report), with_verdict=with_verdict)
        if not (found.feasible and "response_time" in limits.keys() - names):
            return found
        bounds = latency_bounds_of(Evaluation(timing_only(link)).channels)
        if bounds and Requirement("response_time", limits["response_time"], bounds[1]).met:
            return found
        reason = "Its latency is not known to stay within max_response_time."
        return replace(found, feasible=False, reason=reason, description=[*found.description, Text(reason)])

    with naming_inner():
        of_inner = of_link(inner, inners := known_of(inner))
    own = of_link(spec, known_of(spec) | (limits.keys() - inners))
    leads = (
        Text("The outer link, which carries the inner set-point:"),
        Text("The inner link, which carries the command:"),
    )
    return replace(
        own,
        feasible=own.feasible and of_inner.feasible,
        reason=own.reason or (of_inner.reason and f"On the inner link: {of_inner.reason}"),
        inner=of_inner,
        description=[leads[0], *own.description, leads[1], *of_inner.description],
    )


def _timing_without_period(spec: Spec) -> Timing:
    try:
        return spec.network.timing(None, spec.report.seed)
    except InfeasibleTimingError:
        return Timing()


def _describe(channels: Sequence[Channel], period: float | None, loss_rate: float) -> tuple[ChannelSummary, Grid]:
    longest_burst, (least, greatest) = longest_burst_of(channels), latency_range(channels)
    mean = max(channel.mean_latency for channel in channels)
    states = max(channel.size for channel in channels)
    summary: ChannelSummary = {
        "period": period,
        "latency": {"min": least, "mean": mean, "max": greatest},
        "loss_rate": loss_rate,
        "longest_burst": longest_burst,
        "states": states,
        "channels": len(channels),
    }
    rows = [
        *([("Period", format_time(period))] if period else []),
        ("Latency", format_range(least, greatest, "time")),
        ("Mean latency", format_time(mean)),
        ("Loss rate", format_quantity(loss_rate, "fraction")),
        ("Most losses in a row", "no limit" if longest_burst is None else str(longest_burst)),
        ("States", f"{states}" + (f", in the largest of {len(channels)} channels" if len(channels) > 1 else "")),
    ]
    return summary, Grid(rows, title="The channel that the loop meets", basis=Basis.EXACT)
