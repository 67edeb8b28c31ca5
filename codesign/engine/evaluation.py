"""`Evaluation`: everything that can be asked of one study as it is set, each computed when it is first needed."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from codesign.analysis.classical import ClassicalMargins, NominalLoop
from codesign.analysis.cost import mean_squares
from codesign.analysis.responses.growth import peak_growth
from codesign.analysis.responses.metrics import StepMetrics, step_metrics
from codesign.analysis.responses.replay import Replay, replay
from codesign.analysis.responses.runs import is_deterministic, run_metrics
from codesign.analysis.responses.steps import StepResponse
from codesign.analysis.stability import DelaySystem, JumpSystem
from codesign.common.arrays import Floats
from codesign.common.errors import ConvergenceError, InputError, SizeLimitError
from codesign.display.blocks import Basis
from codesign.engine.distribution import Distribution
from codesign.engine.large_steps import LargeSteps, step_sizes
from codesign.engine.noise import noise_metrics, noise_of
from codesign.engine.obstacles import (
    GUARANTEE,
    METRIC_UNDECIDED,
    OTHER_LAW,
    RECOVERY,
    REPLAY,
    RUNS,
    TIMING,
    UNDECIDED,
    UNSTABLE,
)
from codesign.engine.requirement import Requirement
from codesign.engine.stability import Stability
from codesign.loop.closed_loop import Loop
from codesign.metrics.metric import Expense
from codesign.metrics.register import METRICS, STEP_METRICS
from codesign.studyfile.spec import Spec
from network_models import Channel, InfeasibleTimingError
from network_models.errors import UndecidedTimingError

if TYPE_CHECKING:
    from codesign.analysis.guarantee.decision import Decision


class Evaluation:
    """One study as it is set. Each metric is the worst over the network's channels.

    A study without plant and controller is judged on its timing alone. A cascade gives a `CascadeEvaluation`, so that
    no caller can judge its outer loop alone by mistake.
    """

    #: The class that takes the place of this one for a cascade. A subclass must name its own.
    for_cascades: ClassVar[str] = "codesign.engine.cascade:CascadeEvaluation"

    def __new__(cls, spec: Spec, *_: Any, **__: Any) -> Self:
        return super().__new__(resolve_name(vars(cls)["for_cascades"]) if spec.inner else cls)

    def __init__(self, spec: Spec, channels: Sequence[Channel] | None = None) -> None:
        """With `channels`, the loop is judged on those in place of the network's."""
        self.spec, self._given_channels = spec, channels
        self.timing_fault: str | None = None
        self.timing_is_undecided = False
        self.period: float | None = None
        self._steps: dict[int, list[tuple[StepResponse, StepMetrics]]] = {}
        self._distributions: dict[str, Distribution] = {}
        self._margins: dict[bool, ClassicalMargins] = {}
        try:
            self.period = spec.control_loop.period if spec.has_loop else spec.period
            self._metrics = self._network_figures()
        except InfeasibleTimingError as fault:
            self.timing_fault, self._metrics = str(fault), {}
            self.timing_is_undecided = isinstance(fault, UndecidedTimingError)

    def _network_figures(self) -> dict[str, float]:
        if self.spec.has_loop and self.period:
            self.spec.channels(self.period)
        return dict(self.spec.network.figures(self.period))

    @property
    def is_measured(self) -> bool:
        """Whether any channel is fitted to measurements."""
        return any(each.network.is_measured for each in self.spec.stages.values())

    @property
    def is_simulated(self) -> bool:
        """Whether any channel is fitted to a simulation."""
        return self.spec.network.is_simulated

    @property
    def basis_of_figures(self) -> Basis:
        """What the loop's costs and responses rest on."""
        return Basis.SIMULATED if self.is_simulated else Basis.EXACT

    @property
    def rests_on_runs(self) -> bool:
        """Whether a sample of random runs has a say in the verdict."""
        table = self.spec.requirements
        asks_for_runs = (table.share_of_runs and table.step_limits()) or self.spec.judges_limits
        return bool(asks_for_runs) and not all(map(is_deterministic, self.channels))

    @property
    def inner_steps_to_run(self) -> int:
        """About how many of a cascade's inner steps a verdict simulates, for each outer period that runs last."""
        return 0

    def inner_cautions(self) -> list[str]:
        """Return what must be known of a cascade's inner loop beside any verdict."""
        return []

    @cached_property
    def channels(self) -> Sequence[Channel]:
        """The network's channels. A network alone may have bounds but no channel."""
        with suppress(InfeasibleTimingError):
            # A network without a cycle of its own is the same at every period.
            return () if self.timing_fault else self._given_channels or self.spec.channels(self.period or 1.0)
        return ()

    @cached_property
    def fine_channels(self) -> Sequence[Channel]:
        """The channels on which a loop's metrics are computed: finer ones, if its stability needed them."""
        return self.stability.channels if self.stable else self.channels

    @cached_property
    def closed_classes(self) -> list[Channel]:
        """The fine channels, split into the sets of states in which each can stay for ever."""
        return [part for channel in self.fine_channels for part in channel.closed_classes()]

    @cached_property
    def stability(self) -> Stability:
        """The verdict on the loop's stability, with what it rests on."""
        return Stability(self.spec, self._given_channels)

    def loop(self, channel: Channel) -> Loop:
        """Close the loop across a channel."""
        return self.stability.close(channel)

    def loops(self) -> Iterator[Loop]:
        """Yield the loop closed across each of the fine channels."""
        return map(self.loop, self.fine_channels)

    def systems(self) -> Iterator[JumpSystem | DelaySystem]:
        """Yield the jump system on each of the fine channels."""
        return (self.stability.system(channel)[1] for channel in self.fine_channels)

    @cached_property
    def stable(self) -> bool | None:
        """Whether the loop is mean-square stable on its network. None if undecided, or if there is no loop."""
        if self.timing_fault or not self.spec.has_loop:
            return None
        return False if self.spec.control_loop.flaw else self.stability.verdict

    @property
    def spectral_radius(self) -> float:
        """The greatest radius in any case, or NaN if it was not found."""
        return self.stability.spectral_radius if self.channels else math.nan

    @cached_property
    def obstacle(self) -> str | None:
        """The first thing found that makes the design infeasible, the quickest tests first."""
        return self.obstacle_on_channels or (REPLAY if self.replay and not self.replay.dies_out else None)

    @cached_property
    def replay(self) -> Replay | None:
        """How a stable loop fares on the measured trace itself, if there is one."""
        if not (self.spec.network.is_measured and self.stable):
            return None
        loop = self.spec.control_loop

        def time_constant() -> float:
            return 1 / (loop.period * self.metric("decay_rate")) if self.metric("decay_rate") > 0 else math.inf

        recordings = self.spec.network.recordings(loop.period, self.spec.report.seed)
        replays = [replay(loop.plant, loop.law, loop.period, loop.policy, each, time_constant) for each in recordings]
        return max(replays, key=lambda it: (it.dies_out is False, it.dies_out is None, it.peak), default=None)

    @cached_property
    def obstacle_on_channels(self) -> str | None:
        """The same as `obstacle`, but for the replay of a trace."""
        if self.timing_fault:
            return TIMING
        limits = self.spec.requirements.limits()
        for name in limits:
            self.check_metric_exists(name)
        if self.spec.has_loop and not self.stable:
            return UNDECIDED if self.stable is None else UNSTABLE
        for requirement in self.each_requirement():
            if not requirement.met:
                return METRIC_UNDECIDED if requirement.is_undecided else RUNS if requirement.share else requirement.name
        if self.large_steps and not self.large_steps.recovers:
            return RECOVERY
        if not all(each.feasible for each in self.other_laws.values()):
            return OTHER_LAW
        return GUARANTEE if self.spec.requirements.guarantee and self.guarantee.verdict != "proven" else None

    @cached_property
    def step_sizes(self) -> dict[int, float]:
        """The size of each step by which a loop with limits is judged, by its source."""
        return step_sizes(self.spec) if self.spec.judges_limits else {}

    @cached_property
    def other_laws(self) -> dict[str, Evaluation]:
        """The loop with each other law that a vendor's block may really have, by its name."""
        spec, laws = self.spec, self.spec.controller.other_laws() if self.spec.controller else {}
        specs = {name: replace(spec, controller=it) for name, it in laws.items()}
        if spec.inner and spec.inner.controller:
            for name, it in spec.inner.controller.other_laws().items():
                specs[f"{name} in the inner loop"] = replace(spec, inner=replace(spec.inner, controller=it))
        return {name: self._judged_alike(it) for name, it in specs.items()}

    def _judged_alike(self, spec: Spec) -> Evaluation:
        return Evaluation(spec, self._given_channels)

    @cached_property
    def large_steps(self) -> LargeSteps | None:
        """How a stable loop fares in the study's own steps, if its command is limited."""
        is_limited = self.stable and self.step_sizes
        return (
            LargeSteps(self.spec, lambda source: self.steps(source) if self.has_metrics else []) if is_limited else None
        )

    @property
    def feasible(self) -> bool:
        """Whether the loop is stable with every requirement met."""
        return self.obstacle is None

    @cached_property
    def guarantee(self) -> Decision:
        """The decision on every timing within the limits of `[guarantee]`."""
        from codesign.engine.guarantees import decide

        return decide(self.spec)

    def requirements(self) -> list[Requirement]:
        """Return each requirement on a metric, and then each on single runs."""
        return list(self.each_requirement())

    def each_requirement(self) -> Iterator[Requirement]:
        """Yield the `requirements`, each computed only when it is reached."""
        table = self.spec.requirements
        yield from (self._requirement(name, limit) for name, limit in table.limits().items())
        if share := table.share_of_runs:
            for name, limit in table.step_limits().items():
                yield replace(self._requirement(name, limit), value=self.distribution(name).bound(share), share=share)

    def distribution(self, name: str) -> Distribution:
        """Return a step metric in single runs."""
        if name not in self._distributions:
            self._distributions |= self._distributions_of(STEP_METRICS[name][0])
        return self._distributions[name]

    def _distributions_of(self, source: int) -> dict[str, Distribution]:
        names = {name: field for name, (step, field) in STEP_METRICS.items() if step == source}
        try:
            steps = self.steps(source) if self.has_metrics else []
            if self.large_steps and self.large_steps.shapes(source):
                found = self.large_steps.run_metrics(source)
            else:
                found = [self._run_metrics(response, mean) for response, mean in steps]
        except (ConvergenceError, SizeLimitError):
            found = []
        if not found:
            return dict.fromkeys(names, Distribution([np.array([math.nan])], [True]))
        exact = [is_deterministic(response.loop.channel) for response, _ in steps]
        return {name: Distribution([np.sort(each[field]) for each in found], exact) for name, field in names.items()}

    def _run_metrics(self, response: StepResponse, mean: StepMetrics) -> Mapping[str, Floats]:
        spec, loop = self.spec, self.spec.control_loop
        return run_metrics(response, mean, loop.law, loop.policy, spec.requirements.share_of_runs, spec.report.seed)

    def _requirement(self, name: str, limit: float) -> Requirement:
        value = self.metric(name)
        if (
            METRICS[name].basis != Basis.EXACT
            or METRICS[name].expense == Expense.NETWORK
            or not (math.isfinite(value) and self._rougher)
        ):
            return Requirement(name, limit, value)
        return Requirement(name, limit, value, abs(self._rougher.metric(name) - value))

    @cached_property
    def _rougher(self) -> Evaluation | None:
        channels = self.stability.rougher_channels
        return Evaluation(self.spec, channels) if channels else None

    @cached_property
    def has_metrics(self) -> bool:
        """Whether the loop is stable on the channels that its metrics come from, which near the limit it may not be."""
        return bool(self.stable and self.stability.on(self.fine_channels))

    def has_network_metric(self, name: str) -> bool:
        """Whether the network has a metric, or may have it once it can carry the loop."""
        return bool(name in self._metrics or self.timing_fault or (name == "loss_rate" and self.channels))

    def check_metric_exists(self, name: str) -> None:
        """Refuse a metric that this study does not have."""
        if METRICS[name].expense != Expense.NETWORK:
            _ = self.spec.control_loop
        elif not self.has_network_metric(name):
            remedy = self.spec.network.metric_remedies.get(name, "Leave it out")
            message = f"This network has no {METRICS[name].noun}. {remedy}, or use another network kind."
            raise InputError(message, f"requirements.{METRICS[name].key}")

    def metric(self, name: str) -> float:
        """Return one of `METRICS` in SI units. NaN is undecided, as all of an unstable loop's own metrics are."""
        self.check_metric_exists(name)
        if name == "loss_rate" and name not in self._metrics and self.channels:
            self._metrics[name] = max(part.loss_rate for part in self.closed_classes)
        if name not in self._metrics:
            self._metrics[name] = float(self.pieces(name).max())
        return self._metrics[name]

    def pieces(self, name: str) -> Floats:
        """Return the numbers of which a loop's metric is the greatest, such as the peaks of a frequency response."""
        compute = METRICS[name].compute
        with suppress(ConvergenceError, SizeLimitError):
            if compute and self.has_metrics:
                return np.atleast_1d(compute(self))
        return np.full(METRICS[name].pieces, math.nan)

    @cached_property
    def noise_metrics(self) -> dict[str, Floats]:
        """The cost and the RMS values under the noise of `[cost]`."""
        noise, pairs = noise_of(self.spec), map(self.stability.system, self.closed_classes)
        return noise_metrics(self.spec, np.array([mean_squares(loop, noise, it.second_moments) for loop, it in pairs]))

    @property
    def peak_growth(self) -> float:
        """The greatest factor by which a displaced output's RMS grows before it decays."""
        return float(np.max([peak_growth(each) for each in self.loops()]))

    def response(self, channel: Channel, source: int) -> StepResponse:
        """Return the response on a channel to a step of the set-point or the load."""
        return StepResponse(self.loop(channel), source)

    def steps(self, source: int) -> list[tuple[StepResponse, StepMetrics]]:
        """Return a stable loop's response to a step of the set-point or the load, on each closed class."""
        if source not in self._steps:
            steps: list[tuple[StepResponse, StepMetrics]] = []
            for response in (self.response(channel, source) for channel in self.closed_classes):
                # One response that cannot be followed to its rest leaves the worst of them undecided.
                is_in_vain = steps and steps[-1][1].trajectory is None
                steps.append((response, StepMetrics() if is_in_vain else self._step_metrics(response)))
            self._steps[source] = steps
        return self._steps[source]

    def _step_metrics(self, response: StepResponse) -> StepMetrics:
        return step_metrics(response)

    def step_metric(self, source: int, name: str) -> float:
        """Return a field of `StepMetrics` for the mean response to a step."""
        if self.large_steps and self.large_steps.shapes(source):
            return self.large_steps.metric(source, name)
        return float(np.max([getattr(metrics, name) for _, metrics in self.steps(source)]))

    @property
    def mean_latency(self) -> float:
        """The mean latency in seconds, on the channel where it is longest."""
        return max(channel.mean_latency for channel in self.closed_classes)

    @cached_property
    def nominal(self) -> NominalLoop:
        """The loop at the mean latency, without losses."""
        loop = self.spec.control_loop
        return NominalLoop(loop.plant, loop.law, self.mean_latency, loop.period)

    def classical_margins(self, *, refine: bool = True) -> ClassicalMargins:
        """Return the margins at the mean latency."""
        if refine not in self._margins:
            self._margins[refine] = self.nominal.margins(refine=refine)
        return self._margins[refine]

    @property
    def decay_rate(self) -> float:
        """How fast the state's RMS dies out, in 1/s."""
        radius = self.spectral_radius
        return -math.log(radius) / (2 * self.spec.control_loop.period) if radius else math.inf
