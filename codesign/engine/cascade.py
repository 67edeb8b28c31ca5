"""`CascadeEvaluation`: what `Evaluation` gives for a study with an `[inner]` loop."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from codesign.analysis.cascade.cost import cascade_squares
from codesign.analysis.cascade.growth import cascade_peak_growth
from codesign.analysis.cascade.margins import NominalCascade
from codesign.analysis.cascade.responses import CascadeResponse, LimitedCascade, cascade_replay
from codesign.analysis.classical import steady_channel
from codesign.analysis.cost import Noise
from codesign.analysis.responses.limited import LimitedLoop
from codesign.analysis.responses.metrics import StepMetrics
from codesign.analysis.responses.replay import Replay
from codesign.analysis.responses.runs import metrics_of_runs
from codesign.analysis.responses.steps import StepResponse
from codesign.common.arrays import Floats
from codesign.engine.cascade_links import cascade_of, exact_outer, link_pair, link_pairs
from codesign.engine.cascade_stability import CascadeStability
from codesign.engine.evaluation import Evaluation
from codesign.engine.large_steps import LargeSteps
from codesign.engine.stability import Stability
from codesign.engine.stand_in import AtConstantLatency
from codesign.loop.cascade.closed_inner import ClosedInnerSchedule
from codesign.loop.cascade.links import LinkPair, setpoint_link
from codesign.loop.cascade.runner import Limits
from codesign.loop.closed_loop import LOAD, SETPOINT
from codesign.metrics.register import METRICS
from codesign.studyfile.cascade import IN_STEP, naming_inner
from codesign.studyfile.spec import Spec
from network_models import Channel
from network_models.channel import latency_bounds_of

if TYPE_CHECKING:
    from codesign.analysis.guarantee.decision import Decision
    from network_models.recording import Recording

NO_GUARANTEE = "These proofs do not reach a cascade. Use check, which proves its stability on the two links."

#: Runs that give figures are so many times the work of a replay.
_AGAINST_A_REPLAY = 3

#: The metrics that a link has by its channels, if its kind gives none.
_FROM_CHANNELS: dict[str, Callable[[Sequence[Channel]], float]] = {
    "loss_rate": lambda channels: max(part.loss_rate for each in channels for part in each.closed_classes()),
    "response_time": lambda channels: (latency_bounds_of(channels) or (0, math.nan))[1],
}

# A setting is screened, judged, and judged again on rougher channels, mostly at the same mean latencies.
_nominal = lru_cache(maxsize=2)(NominalCascade.of)


def limits_of(spec: Spec) -> tuple[Limits | None, Limits | None]:
    """Return the outer and the inner controller as the machine runs them, each if it is a PID block."""
    cascade, found = cascade_of(spec)[0], []
    for loop, name in ((cascade, "initial_inner_setpoint"), (cascade.inner, "initial_command")):
        holds = loop is cascade and cascade.holds_integral
        found.append(Limits(loop.pid_law, spec.at_rest(name, loop), holds) if loop.controller.is_pid_block else None)
    return found[0], found[1]


def _besides_traces(pair: Channel, traces: Sequence[Sequence[Recording | None]]) -> Hashable:
    """Return what tells a pair of channels from others, once some links follow their traces."""
    assert isinstance(pair, LinkPair)
    if pair.together is not None:
        return pair
    return tuple(link for link, own in zip((pair.outer, pair.inner), traces, strict=True) if not own)


class CascadeSteps(LargeSteps):
    """The study's own steps, with each controller that has limits looked at in turn."""

    def __init__(self, evaluation: CascadeEvaluation) -> None:
        spec, self._limits = evaluation.spec, limits_of(evaluation.spec)
        self._spec, self._linear = spec, lambda source: evaluation.steps(source) if evaluation.has_metrics else []
        self.rest = self._limits[1].rest if self._limits[1] else 0.0
        self.sizes, self._runs = evaluation.step_sizes, {}

    def loops(self, source: int) -> list[LimitedLoop]:
        cascade, seed = cascade_of(self._spec)[0], self._spec.report.seed
        return [
            LimitedCascade(response, mean, own.law, loop.policy, own.rest, seed, bool(inner), self._limits)
            for response, mean in self._linear(source)
            for inner, (loop, own) in enumerate(zip((cascade, cascade.inner), self._limits, strict=True))
            if own and loop.controller.has_limits
        ]

    def _to_follow(self, source: int) -> list[LimitedLoop]:
        # Both controllers of one pair of channels see the same runs.
        return list({loop.response: loop for loop in self.loops(source)}.values())


class CascadeEvaluation(Evaluation):
    """Its channels are pairs, one of each link. A metric of the network is that of the worse link."""

    def _network_figures(self) -> dict[str, float]:
        figures, (cascade, inner) = super()._network_figures(), cascade_of(self.spec)
        with naming_inner():
            inner.network.check_closes_loop()
            inner.channels(cascade.inner.period)
            inners = inner.network.figures(cascade.inner.period)
        for link, own, others in ((self.spec, figures, inners), (inner, inners, figures)):
            for name in (_FROM_CHANNELS.keys() & others.keys()) - own.keys():
                own[name] = _FROM_CHANNELS[name](link.channels(link.period or 1.0))
        for name, value in inners.items():
            worse = np.minimum if METRICS[name].more_is_better else np.maximum
            figures[name] = float(worse(value, figures.get(name, value)))
        return figures

    @cached_property
    def channels(self) -> Sequence[Channel]:
        return () if self.timing_fault else self._given_channels or link_pairs(self.spec)

    @cached_property
    def _stability(self) -> CascadeStability:
        return CascadeStability(self.spec, self.channels, as_exact=bool(self._given_channels))

    @cached_property
    def stability(self) -> Stability:
        return self._stability

    @cached_property
    def has_metrics(self) -> bool:
        # A proof within limits covers all channels of the network, so that none needs a verdict of its own.
        return bool(self.stable and self._stability.is_guaranteed) or super().has_metrics

    @cached_property
    def _rougher(self) -> Evaluation | None:
        if (rougher := super()._rougher) and self._stability.is_guaranteed:
            rougher.stable = rougher.has_metrics = True
        return rougher

    def systems(self) -> Iterator[Any]:
        return (self._stability.of_pair(pair).proof for pair in self.fine_channels)

    def response(self, channel: Channel, source: int) -> CascadeResponse:
        return CascadeResponse(self._stability.of_pair(channel).mean_loop, source)

    @cached_property
    def noise_metrics(self) -> dict[str, Floats]:
        cascade, cost = cascade_of(self.spec)[0], self.spec.cost
        outer, inner = cascade.plant.outputs, cascade.inner.plant.outputs
        noise = Noise(tuple(cost.input_noise), tuple(np.resize(cost.inner_measurement_noise, inner)))
        systems = map(self._stability.of_pair, self.closed_classes)
        squares = np.array([cascade_squares(it, noise, np.resize(cost.measurement_noise, outer)) for it in systems])
        parts = np.resize(cost.output_weight, outer), np.resize(cost.inner_output_weight, inner), cost.control_weight
        weights = np.concatenate(parts)
        return {
            "cost": (squares[:, weights > 0] @ weights[weights > 0]).max(),
            "output_rms": np.sqrt(squares[:, :outer].sum(axis=1).max()),
            "input_rms": np.sqrt(squares[:, -1].max()),
        }

    @property
    def peak_growth(self) -> float:
        return cascade_peak_growth([self._stability.of_pair(pair) for pair in self.fine_channels])

    @cached_property
    def mean_latencies(self) -> tuple[float, float]:
        """The longest mean time until a set-point is used, and until an inner command acts."""
        step, pairs = (
            cascade_of(self.spec)[0].inner.period,
            [it for it in self.closed_classes if isinstance(it, LinkPair)],
        )
        outer = max(setpoint_link(pair.outer, step).channel.mean_latency for pair in pairs)
        return outer, max(pair.inner.mean_latency for pair in pairs)

    @cached_property
    def nominal(self) -> NominalCascade:
        return _nominal(*cascade_of(self.spec)[0].stages, *(float(f"{it:.12g}") for it in self.mean_latencies))

    def _run_metrics(self, response: StepResponse, mean: StepMetrics) -> Mapping[str, Floats]:
        assert isinstance(response, CascadeResponse)
        start, ratio = partial(response.linear_runs, seed=self.spec.report.seed), response.lifted.rates.ratio
        return metrics_of_runs(response, mean, self.spec.requirements.share_of_runs, start, ratio)

    @cached_property
    def step_sizes(self) -> dict[int, float]:
        if not self.spec.judges_limits:
            return {}
        direction, blocked, steps = 1.0, False, self.spec.steps
        for each in filter(None, limits_of(self.spec)):
            direction *= each.law.direction
            blocked |= each.rest == each.law.limits[int(direction > 0)]
        return {SETPOINT: steps.setpoint or (-1.0 if blocked else 1.0)} | ({LOAD: steps.load} if steps.load else {})

    @cached_property
    def large_steps(self) -> LargeSteps | None:
        return CascadeSteps(self) if self.stable and self.step_sizes else None

    def recordings(self, seed: int, *, measured_only: bool = False) -> list[Sequence[Recording]]:
        """Return the ways in which the loop may meet the trace of each link."""
        return [
            each.network.recordings(each.control_loop.period, seed) if each.network.is_measured >= measured_only else ()
            for each in self.spec.stages.values()
        ]

    @cached_property
    def replay(self) -> Replay | None:
        if not (self.is_measured and self.stable):
            return None
        period, seed = self.spec.control_loop.period, self.spec.report.seed

        def time_constant() -> float:
            return 1 / (period * self.metric("decay_rate")) if self.metric("decay_rate") > 0 else math.inf

        traces: list[Sequence[Recording | None]] = [*self.recordings(seed, measured_only=True)]
        if not any(traces):
            return None
        # A trace takes the place of all channels that are fitted to it.
        pairs = {_besides_traces(pair, traces): pair for pair in self.closed_classes}
        replays = [
            cascade_replay(self.response(pair, SETPOINT), recordings, seed, time_constant)
            for recordings in product(*(each or [None] for each in traces))
            for pair in pairs.values()
        ]
        return max(replays, key=lambda it: (it.dies_out is False, it.dies_out is None, it.peak))

    @cached_property
    def guarantee(self) -> Decision:
        from codesign.analysis.guarantee.decision import Decision

        return Decision(reason=NO_GUARANTEE)

    @property
    def is_simulated(self) -> bool:
        inner = cascade_of(self.spec)[1].network
        return inner.is_simulated or (super().is_simulated and exact_outer(self.spec) is None)

    @property
    def inner_steps_to_run(self) -> int:
        if self.timing_fault or not (self.is_measured or self.rests_on_runs):
            return 0
        cascade, inner = cascade_of(self.spec)
        pairs, table = [part for pair in self.channels for part in pair.closed_classes()], self.spec.requirements
        is_stepped = inner.network.is_measured or not ClosedInnerSchedule.suits(cascade.across(pairs[0]))
        kinds = _AGAINST_A_REPLAY * self.spec.judges_limits + (self.is_measured and is_stepped)
        kinds += _AGAINST_A_REPLAY * bool(table.share_of_runs and table.step_limits())
        return max(1, cascade.ratio * kinds) * len(pairs) * (1 + len(self.other_laws))

    def inner_cautions(self) -> list[str]:
        cascade, inner = cascade_of(self.spec)
        fit = inner.plant.step_test.fit().cautions if inner.plant and inner.plant.step_test else []
        own = *inner.network.cautions(cascade.inner.period), *cascade.inner.controller.cautions(), *fit
        cautions = [*self.spec.network.link_cautions(inner.network), *(f"Inner loop: {each}" for each in own)]
        if self.spec.network.is_scanned and inner.network.is_scanned:
            cautions.append(IN_STEP)
        if self.stable and Stability(inner, self._inner_channels).verdict is False:
            cautions.append(
                "The inner loop is unstable by itself, and only the outer loop holds it. It will run away in manual "
                "mode, or while the outer controller is at a limit."
            )
        if cascade.inner.has_limits and not cascade.controller.has_windup_inputs and cascade.law.states:
            cautions.append(
                "The outer controller has no way to learn that the inner loop is at a limit, so it can wind up. The "
                "steps were simulated so."
            )
        return cautions

    @property
    def _inner_channels(self) -> list[Channel]:
        return list(dict.fromkeys(pair.inner for pair in self.channels if isinstance(pair, LinkPair)))


class CascadeStandIn(CascadeEvaluation, AtConstantLatency):
    """The cascade with one latency on the outer link, the mean one on the inner link, and no losses."""

    def __init__(self, spec: Spec, latency: float) -> None:
        Evaluation.__init__(self, replace(spec, small_signals=True))
        self._latency = latency
        if not self.timing_fault:
            cascade, inner = cascade_of(spec)
            parts = (part for channel in inner.channels(cascade.inner.period) for part in channel.closed_classes())
            channels = steady_channel(latency), steady_channel(max(part.mean_latency for part in parts))
            self._given_channels = [link_pair(*channels, cascade.ratio)]

    @cached_property
    def replay(self) -> None:
        return None
