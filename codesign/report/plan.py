"""Which margins and regions a report shows, and how finely."""

from __future__ import annotations

import bisect
import math
from dataclasses import dataclass, replace

from codesign.analysis.stability import DelaySystem
from codesign.common.errors import InputError
from codesign.engine.evaluation import Evaluation
from codesign.engine.lines import is_quick_to_batch
from codesign.engine.obstacles import METRIC_UNDECIDED, UNDECIDED
from codesign.engine.points import Care, is_slow_to_judge
from codesign.engine.screening import cheap_limits
from codesign.engine.sweep import Workers
from codesign.questions.margin import Margin, margin
from codesign.studyfile.spec import Spec

_MOST_SETTINGS, _MOST_INNER_STEPS = 4, 150


@dataclass(frozen=True)
class Detail:
    """How finely a report searches: the values in a margin's scan and along a region's grid, and the rest."""

    margin_points: int
    region_points: int
    care: Care


def _detail(margin_points: int, region_points: int, precision: float, lines: int, tolerance: float) -> Detail:
    care = Care(precision, max(1e-3, 10 * precision), lines, tolerance, 1.5 * tolerance, settles=False, with_cost=False)
    return Detail(margin_points, region_points, care)


#: The finest detail that each amount of `_work` allows.
_DETAILS = {
    2: _detail(31, 31, 1e-5, 9, 1 / 200),
    6: _detail(17, 31, 1e-4, 7, 1 / 150),
    15: _detail(11, 21, 1e-4, 6, 1 / 100),
    40: _detail(9, 15, 1e-3, 5, 1 / 60),
    math.inf: _detail(7, 13, 1e-3, 4, 1 / 25),
}
_POINTS_IN_A_BATCH = 61
# Each value of a loop with limits is simulated, and those near instability for longest.
_FEW_POINTS, _ROUGHLY = 7, 0.02


@dataclass(frozen=True)
class Plan:
    """The keys of the margins and the regions, and how finely they are searched."""

    margins: list[str]
    regions: list[tuple[str, str]]
    detail: Detail
    maps_small_signals: bool = False
    by_proof_alone: bool = False
    #: Whether it is a cascade that takes a second or more at each setting.
    is_slow_at_each_setting: bool = False

    def margin(self, spec: Spec, request: str, workers: Workers, *, with_cost: bool = False) -> Margin:
        """Find a margin. One whose cost is drawn needs a fine scan, and one that a batch settles can afford it."""
        points, care = self.detail.margin_points, replace(self.detail.care, with_cost=with_cost)
        if self.maps_small_signals or self.is_slow_at_each_setting:
            points, care = _FEW_POINTS, replace(care, precision=_ROUGHLY, rough_precision=_ROUGHLY, floor=_ROUGHLY / 2)
        elif is_quick_to_batch(spec, request.partition("=")[0]):
            points = _POINTS_IN_A_BATCH
        elif with_cost:
            points, care = points * 3 // 2, replace(care, screens=False)
        spec = replace(spec, by_proof_alone=True) if self.by_proof_alone else spec
        return margin(spec, request, points, workers, care)

    def mapped(self, spec: Spec) -> Spec:
        """Return the study that a region judges. To simulate the limits all over a map takes minutes."""
        return replace(spec, small_signals=True) if self.maps_small_signals else spec

    def region_points(self, spec: Spec, requests: tuple[str, str]) -> int:
        """Return the number of values along each side of a region's grid."""
        is_quick = any(is_quick_to_batch(spec, each.partition("=")[0]) for each in requests)
        return spec.report.points or (_POINTS_IN_A_BATCH if is_quick else self.detail.region_points)


def plan_report(evaluation: Evaluation) -> Plan:
    """Follow `[report]`, and choose what it leaves open to suit the controller and the network kind."""
    spec, options = evaluation.spec, evaluation.spec.report
    own = _searchable(spec, "controller", spec.controller.setting_keys()[:_MOST_SETTINGS] if spec.controller else [])
    inner = spec.inner.controller if spec.inner else None
    of_inner = _searchable(spec, "inner.controller", inner.setting_keys()[:2] if inner else [])
    network = _searchable(spec, "network", spec.network.design_keys())
    if not (spec.has_loop or spec.requirements.limits() or evaluation.timing_fault or spec.network.has_deadlines):
        network = []
    work = _work(evaluation)
    detail = next(detail for most, detail in _DETAILS.items() if work <= most)
    # A shorter period makes every delay line longer, which only a light loop can afford.
    is_slow = work > 0 and any(isinstance(system, DelaySystem) for system in evaluation.systems())
    if (is_slow or (inner and _is_dear(evaluation))) and evaluation.feasible and cheap_limits(spec):
        detail = replace(detail, care=replace(detail.care, screens=True))
    period = ["controller.period"] if spec.controller and spec.controller.period and not (is_slow or inner) else []

    # These matter most where the plant is only a fit, or where a predictor relies on it.
    delay = spec.controller and spec.controller.delay_key
    uncertain = spec.plant if spec.plant and (spec.plant.step_test or delay) else None
    plant = [f"plant.{name}" for name in ("gain", "dead_time") if uncertain and uncertain.current(name)]

    pairs = [own[:2], network[:1] + own[:1] if own else network[:2]]
    if of_inner and own:
        pairs[1] = [of_inner[0], own[0]]
    elif delay:
        pairs[1] = [f"controller.{delay}", own[0]]
    is_slow_cascade = is_slow_to_judge(spec)
    is_slow_at_each_setting = is_slow_cascade and cheap_limits(spec) != spec.requirements.limits()
    margins, steps = network + own + of_inner + period + plant, evaluation.inner_steps_to_run
    if steps * len(margins) > _MOST_INNER_STEPS:
        is_slow_at_each_setting = True
        margins = list(dict.fromkeys([*own[:1], *of_inner[:1], *margins]))[: _MOST_INNER_STEPS // steps]
    regions = [(pair[0], pair[1]) for pair in pairs if len(pair) == 2 and not is_slow_at_each_setting]
    return Plan(
        margins if options.margins is None else options.margins,
        regions if options.regions is None else options.regions,
        detail,
        not evaluation.timing_fault and spec.judges_limits and options.points is None,
        is_slow_cascade and evaluation.stability.is_guaranteed,
        is_slow_at_each_setting,
    )


def _searchable(spec: Spec, table: str, names: list[str]) -> list[str]:
    keys = []
    for name in names:
        try:
            keys.append(spec.parameter(f"{table}.{name}").key)
        except InputError:
            # A delay given as a range is searched by its greatest value.
            keys.append(spec.parameter(f"{table}.{name}[1]").key)
    return keys


def _work(evaluation: Evaluation) -> float:
    """Estimate one verdict's work against a small loop's. Timing it would make the report differ from run to run."""
    spec = evaluation.spec
    if not spec.has_loop or evaluation.timing_fault:
        return 0
    work = 3.0 * len(spec.requirements.slow_limits()) + 16 * spec.requirements.guarantee
    work += 10 * bool(spec.requirements.share_of_runs and spec.requirements.step_limits())
    # Approximate channels are refined at each setting, and a trace is replayed.
    work += 6 * bool(evaluation.stability.approximation) + 6 * spec.network.is_measured
    work += 10 * spec.network.is_simulated + 5 * len(evaluation.other_laws)
    if spec.inner:
        return work + 10 * len(evaluation.channels) + 30 * _is_dear(evaluation)
    for system in evaluation.systems():
        work += 10 if isinstance(system, DelaySystem) else 1 + len(system.modes) / 50 + system.modes.size / 1000
    return work


def _is_dear(cascade: Evaluation) -> bool:
    """Whether each verdict on a cascade needs a replay, or its radius on several sets of channels."""
    return not cascade.timing_fault and (cascade.is_measured or bool(cascade.stability.approximation))


def region_range(spec: Spec, margin: Margin, points: int) -> tuple[float, float]:
    """Return the range of a key that a region shows: around what is admissible, with the study's value on the grid."""
    span, value = margin.span, margin.span.current
    low, high = span.low, span.high
    if margin.ends and value is not None:
        first, last = min(value, margin.ends[0].low), max(value, margin.ends[-1].high)
        if around := margin.around_current:
            first, last = around.low, around.high
        # A gain's limit moves much with the other key.
        beside = (1.5 if span.key.startswith("controller.") else 0.75) * (last - first) or high - low
        low, high = max(low, first - beside), min(high, last + beside)
    if span.steps is not None:
        # A skipped step would be painted like its neighbours.
        steps = span.steps[bisect.bisect_left(span.steps, low) : bisect.bisect_right(span.steps, high)]
        steps = steps if len(steps) > 1 else span.steps
        if margin.resolution == 0 and len(steps) > points and value is not None:
            steps = sorted(sorted(steps, key=lambda step: abs(step - value))[:points])
        return steps[0], steps[-1]
    is_integral = span.key in spec.controller_keys(lambda controller: controller.integral_keys)
    if not low and (is_integral or margin.points[0].cause in (UNDECIDED, METRIC_UNDECIDED)):
        # Next to no integral action or no gain, a response takes too long to settle for anyone to care.
        low = min(high / 100, value or high)
    if value is not None and low < value < high and (place := math.ceil((points - 1) * (value - low) / (high - low))):
        high = low + (value - low) / place * (points - 1)
    return low, high
