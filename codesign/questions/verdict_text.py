"""A verdict in words, and the cautions that go with it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from enum import StrEnum

from codesign.analysis.responses.limited import Fate
from codesign.common.units import format_quantity
from codesign.engine.evaluation import Evaluation
from codesign.engine.obstacles import OTHER_LAW, REPLAY
from codesign.engine.requirement import Requirement
from codesign.metrics.register import METRICS
from codesign.questions.recovery import why_not_recovered
from codesign.questions.resampling import Resampling

_ALARMING_GROWTH, _SLACK, _USUAL_SHARE = 10, 100, 0.95


class Verdict(StrEnum):
    """The answer to whether a design is feasible."""

    FEASIBLE = "feasible"
    NOT_FEASIBLE = "not feasible"
    UNDECIDED = "undecided"


def verdict_on(evaluation: Evaluation) -> tuple[Verdict, str]:
    """Return the verdict, and why it is so."""
    if evaluation.timing_is_undecided:
        return Verdict.UNDECIDED, f"too little is known of the network. {evaluation.timing_fault}"
    if evaluation.timing_fault:
        return Verdict.NOT_FEASIBLE, f"the network cannot carry the loop. {evaluation.timing_fault}"
    has_loop, required = evaluation.spec.has_loop, evaluation.requirements()
    if has_loop and evaluation.stable is None:
        return Verdict.UNDECIDED, _why_undecided(evaluation)
    if evaluation.stable is False:
        loop = evaluation.spec.control_loop
        advice = loop.flaw or loop.sign_advice()
        return Verdict.NOT_FEASIBLE, f"the loop is unstable. {advice}".strip()
    if (replay := evaluation.replay) and replay.dies_out is False:
        return Verdict.NOT_FEASIBLE, (
            "the loop diverges on the measured trace itself, though it is stable on the channel fitted to it. "
            "Lower the gain."
        )
    if evaluation.obstacle == REPLAY:
        return Verdict.UNDECIDED, (
            "the loop is stable on the fitted channel, but does not die out on the measured trace itself. "
            "Lower the gain."
        )
    if (steps := evaluation.large_steps) and not steps.recovers:
        is_sure = max(steps.fates.values()) != Fate.UNDECIDED
        why = f"the loop is stable for small signals, but {why_not_recovered(steps)}."
        return Verdict.NOT_FEASIBLE if is_sure else Verdict.UNDECIDED, why
    if evaluation.obstacle == OTHER_LAW:
        law = next(name for name, each in evaluation.other_laws.items() if not each.feasible)
        return Verdict.UNDECIDED, (
            f"the block's law is not confirmed, and the loop is not feasible with {law}. "
            "Leave more room, shorten the period, or give controller.discretisation if you know it."
        )
    if evaluation.feasible and has_loop:
        demanded = " and meets every requirement" * bool(required or evaluation.spec.requirements.guarantee)
        if steps:
            recovers = f"recovers from the study's step{'s' * (len(steps.sizes) > 1)}"
            demanded = f" for small signals{', ' if demanded else ' and '}{recovers}{demanded}"
        return Verdict.FEASIBLE, f"the loop is mean-square stable{demanded}."
    if evaluation.feasible:
        held = "meets every requirement" if required else "can run as it is set"
        return Verdict.FEASIBLE, f"the network {held}. The study has no plant and controller, so no loop was judged."
    plainly_missed = {each.name for each in required if not (each.met or each.share)}
    told = [each for each in required if not (each.met or (each.share and each.name in plainly_missed))]
    if not told:
        is_refuted = evaluation.guarantee.verdict == "refuted"
        why = f"the loop is stable, but the guarantee that it must have is {evaluation.guarantee.verdict}."
        return Verdict.NOT_FEASIBLE if is_refuted else Verdict.UNDECIDED, why
    missed, is_sure = map(_missed, told), any(not (each.met or each.is_undecided) for each in required)
    why = f"{'the loop is stable, but ' * has_loop}{', and '.join(missed)}."
    return Verdict.NOT_FEASIBLE if is_sure else Verdict.UNDECIDED, why


def _why_undecided(evaluation: Evaluation) -> str:
    stability = evaluation.stability
    if not stability.approximation:
        return "the loop is too near the stability limit, or too badly scaled, for its equations to tell."
    if stability.estimate:
        return (
            "the loop is too near the stability limit for the finest channels that fit to tell. Lower the gain. "
            f"{stability.approximation}"
        )
    return (
        "the loop is not proven stable for every pattern of the network's delays, and its channels cannot show that. "
        f"Lower the gain, or reduce the jitter. {stability.approximation}"
    )


def slack_limit_cautions(requirements: Sequence[Requirement]) -> list[str]:
    """Point out limits that look like a bare number that was meant in milliseconds or percent."""
    cautions = []
    for each in (each for each in requirements if not each.share):
        metric = METRICS[each.name]
        slip = {"time": each.limit >= max(1, _SLACK * each.value), "fraction": each.limit > 1}.get(metric.dimension)
        if slip and not metric.more_is_better:
            cautions.append(f"{metric.key} is {metric.format(each.limit)}. If you meant less, write it with its unit.")
    return cautions


def limit_text(requirement: Requirement) -> str:
    """Write a requirement's limit."""
    metric = METRICS[requirement.name]
    return f"{'at least' if metric.more_is_better else 'at most'} {metric.format(requirement.limit)}"


def _missed(requirement: Requirement) -> str:
    metric, limit = METRICS[requirement.name], limit_text(requirement)
    error = f", give or take {metric.format(requirement.error)}," * (
        requirement.is_undecided and requirement.error != 0
    )
    value = f"{metric.format(requirement.value)}{error}"
    if requirement.share:
        runs = f"{format_quantity(requirement.share, 'fraction')} of single runs"
        return f"the {metric.run_noun} in {runs}, with allowance for sampling error, is {value} and must be {limit}"
    return f"the {metric.noun} is {value} and must be {limit}"


def run_cautions(requirements: Sequence[Requirement], shares_met: Mapping[str, float]) -> list[str]:
    """Point out limits that the mean response keeps and too many single runs do not, unless a share is required."""
    cautions = []
    for each in () if any(each.share for each in requirements) else requirements:
        if each.met and not (share := shares_met.get(each.name, 1)) >= _USUAL_SHARE:
            kept = f"only {format_quantity(share, 'fraction', 3)} of single runs do"
            cautions.append(
                f"The mean response keeps {METRICS[each.name].key}, but "
                f"{'it is undecided how many single runs do' if math.isnan(share) else kept}. To hold the runs to "
                'the limit, add share_of_runs = "95 %" to [requirements].'
            )
    return cautions


def loop_cautions(metrics: Mapping[str, float], resampling: Resampling | None) -> list[str]:
    """Return what a stable verdict alone would hide."""
    cautions = []
    if (growth := metrics["peak_growth"]) > _ALARMING_GROWTH:
        cautions.append(
            f"A displaced output can grow {growth:.3g}-fold before it decays. Stable as it is, a real machine may hit "
            "its limits first. Bound this with requirements.max_peak_growth."
        )
    if math.isinf(metrics["cost"]):
        cautions.append("Input noise reaches the output through the plant's direct term, so the cost is infinite.")
    if resampling and resampling.stable_share < 1:
        cautions.append(
            "The trace is too short to be sure: the loop is unstable on some of its resamples. Record a longer trace, "
            "or lower the gain."
        )
    return cautions
