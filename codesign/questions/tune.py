"""`tune`: the best feasible setting of any keys, beside what the tuning rules give."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from codesign.common.errors import InputError
from codesign.common.units import format_quantity
from codesign.controllers.tuning_rules import rule_settings
from codesign.display.blocks import Basis, Block, Caution, Grid, Text
from codesign.display.result import Result
from codesign.engine.evaluation import Evaluation
from codesign.engine.search import Method
from codesign.engine.spans import Span, SpanLike
from codesign.engine.starts import first_guess, rule_as_set, rule_values, search_for
from codesign.metrics.register import METRICS
from codesign.questions.check import Check, check
from codesign.schema.table import choose
from codesign.studyfile.spec import Spec

#: `Study`, which lies above this module.
Study = TypeVar("Study")

_ROBUST_SENSITIVITY = 2.0
_OPTIMISERS = {"gradient": "followed gradients", "simplex": "used a simplex and scans"}
_SEARCHED_ON = {
    "exact_loop": "on the exact loop",
    "mean_latency": "at the mean latency, and ended on the exact loop, from which every figure comes",
}


@dataclass(frozen=True)
class Candidate:
    """A setting that the tuned one is compared with."""

    parameters: Mapping[str, float]
    feasible: bool
    objective: float


@dataclass(frozen=True, repr=False)
class Tuning(Result, Generic[Study]):
    """The best setting that a search found. It is checked, but not proven to be the best.

    Attributes
    ----------
    parameters : mapping
        Each key's value in SI units. If nothing feasible was found, the nearest miss.
    check : Check
        The verdict on that setting.
    objective : str
        The metric that was improved, and `value` is its value.
    comparison : mapping
        The study as it was set, if it had gains, and the tuning rules where they apply.
    trials : int
        How many settings were tried.
    method : Method
        How the setting was found. Whatever that was, every figure here comes from the exact loop.
    """

    parameters: Mapping[str, float]
    check: Check
    objective: str
    value: float
    comparison: Mapping[str, Candidate]
    trials: int
    method: Method
    cautions: Sequence[str]
    _spec: Spec
    _as_study: Callable[[Spec], Study]

    @property
    def feasible(self) -> bool:
        """Whether a feasible setting was found."""
        return self.check.feasible

    @property
    def study(self) -> Study:
        """The study with the tuned values."""
        return self._as_study(self._spec)

    @property
    def succeeded(self) -> bool:
        return self.feasible

    def to_dict(self) -> dict[str, Any]:
        verdict = self.check.to_dict()
        return {
            "parameters": dict(self.parameters),
            **verdict,
            "cautions": [*self.cautions, *verdict["cautions"]],
            "objective": {"name": self.objective, "value": self.value},
            "comparison": {
                name.lower().replace(" ", "_"): vars(candidate) for name, candidate in self.comparison.items()
            },
            "trials": self.trials,
            "method": vars(self.method),
        }

    def blocks(self) -> list[Block]:
        metric = METRICS[self.objective]
        best = "greatest" if metric.more_is_better else "least"
        if self.feasible:
            text = f"Settings for the {best} {metric.noun}, the best of {self.trials:,} that were tried:"
        else:
            text = (
                f"Nothing feasible was found among {self.trials:,} settings. Widen the ranges, tune more keys, or "
                "relax a requirement. The nearest miss follows."
            )
        columns = {
            "Tuned" if self.feasible else "Nearest": Candidate(self.parameters, self.feasible, self.value),
            **self.comparison,
        }
        rows = [
            (key, *(self._cell(key, each.parameters.get(key)) for each in columns.values()))
            for key in dict.fromkeys(key for each in columns.values() for key in each.parameters)
        ]
        rows.append(
            (
                metric.label,
                *(
                    metric.format(each.objective) if not math.isnan(each.objective) else "-"
                    for each in columns.values()
                ),
            )
        )
        rows.append(("Feasible", *("yes" if each.feasible else "no" for each in columns.values())))
        return [
            Text(text, Basis.SEARCHED),
            Grid(rows, ("", *columns)),
            Text(f"The search {_OPTIMISERS[self.method.optimiser]} {_SEARCHED_ON[self.method.searched_on]}."),
            *map(Caution, self.cautions),
            *self.check.blocks(),
        ]

    def _cell(self, key: str, value: float | None) -> str:
        parameter = self._spec.parameter(key)
        return format_quantity(parameter.value if value is None else value, parameter.unit.dimension, 6)


def tune(
    spec: Spec, requests: Sequence[SpanLike], objective: str | None, as_study: Callable[[Spec], Study]
) -> Tuning[Study]:
    """Search the keys for the best `objective`. With no keys, those of the controller, which need have no gains."""
    guess = first_guess(spec)
    before = Evaluation(spec.with_values(guess))
    try:
        objective = choose(objective or ("cost" if spec.has_loop else "response_time"), tuple(METRICS), "objective")
        before.check_metric_exists(objective)
    except InputError as error:
        raise InputError(error.message, "objective" if spec.has_loop else error.key) from None
    search = search_for(before.spec, objective, requests)
    found = search.best()
    after, verdict = found.evaluation, check(found.evaluation)
    # What was guessed and not searched is part of the answer too.
    parameters = {key: after.spec.parameter(key).value or 0.0 for key in guess} | dict(found.parameters)

    others: dict[str, dict[str, float]] = {} if guess else {"As set": {}}
    if parameters.keys() & spec.controller_keys(lambda controller: controller.gain_keys[:1]):
        others |= rule_values(before)

    def candidate(rule: dict[str, float]) -> Candidate:
        # One at a time, as each evaluation of a long delay takes much memory.
        other = Evaluation(before.spec.with_values(rule))
        values = {key: other.spec.parameter(key).value or 0.0 for key in parameters}
        return Candidate(values | rule, other.feasible, other.metric(objective))

    comparison = {name: candidate(rule) for name, rule in others.items()}
    cautions = tuning_cautions(search.spans, parameters, verdict, after, objective) if verdict.feasible else []
    value, trials = after.metric(objective), search.trials
    return Tuning(
        parameters, verdict, objective, value, comparison, trials, found.method, cautions, after.spec, as_study
    )


def tuning_cautions(
    spans: Sequence[Span], parameters: Mapping[str, float], verdict: Check, evaluation: Evaluation, objective: str
) -> list[str]:
    """Return what must be known of a feasible setting that a search found."""
    cautions = [
        f"{span.key} is at the end of its range, {span.format(value)}. A wider range may do better."
        for span in spans
        if (value := parameters[span.key]) in (span.low, span.high) and value and span.steps is None
    ]
    if not math.isfinite(evaluation.metric(objective)) and not METRICS[objective].more_is_better:
        cautions.append(f"No setting gave a finite {METRICS[objective].noun}, so this one is only feasible.")
    tunes_controller = any("controller." in span.key for span in spans)
    margins, limited = verdict.classical_margins, "peak_sensitivity" in evaluation.spec.requirements.limits()
    if tunes_controller and margins and not limited and margins.peak_sensitivity > _ROBUST_SENSITIVITY:
        cautions.append(
            f"The peak sensitivity is {format_quantity(margins.peak_sensitivity, digits=3)}, which leaves little "
            "room for error in the model. Add max_peak_sensitivity = 1.6 to [requirements], and tune again."
        )
    return cautions + _integral_cautions(spans, evaluation, objective)


def _integral_cautions(spans: Sequence[Span], evaluation: Evaluation, objective: str) -> list[str]:
    """Say so if the search left the integral action as weak as its range allows, or far weaker than any rule."""
    if METRICS[objective].step or not _has_lost_its_integral(spans, evaluation):
        return []
    why = "White noise" if objective in ("cost", "output_rms", "input_rms") else f"The {METRICS[objective].noun}"
    if evaluation.spec.inner and not evaluation.spec.control_loop.law.matrix[-1].any():
        return [
            f"{why} does not reward the outer loop, so the search has switched it off, and it will follow no "
            "set-point. Tune for iae, or require a max_iae or a max_settling_time."
        ]
    return [
        f"{why} does not reward integral action, so the search is driving it away, and the loop will be slow to "
        "remove an offset. Tune for load_iae or iae, or require a max_load_iae or a max_settling_time."
    ]


def _has_lost_its_integral(spans: Sequence[Span], evaluation: Evaluation) -> bool:
    spec, controller = evaluation.spec, evaluation.spec.controller
    if not (controller and controller.is_pid_block):
        return False
    # A vendor's block has names of its own, so any of its settings may be the integral's.
    keys = [f"controller.{name}" for name in controller.integral_keys or controller.setting_keys()]
    if not (span := next((span for span in spans if span.key in keys), None)):
        return False
    loop = spec.control_loop
    gain = abs(loop.pid_law.from_error + loop.pid_law.from_last_error) / loop.period
    if not controller.integral_keys:
        rules = rule_settings(loop.plant, evaluation.mean_latency + loop.period / 2).values()
        return gain < min((abs(rule.kp / rule.ti) for rule in rules), default=0) / 4
    least = min((abs(rule_as_set(spec, rule)[keys[0]]) for rule in rule_values(evaluation).values()), default=0)
    value = spec.parameter(span.key).value or 0
    weakest = min(span.low, span.high, key=abs) if span.key == keys[0] else span.high
    return not gain or gain < least / 4 or abs(value - weakest) <= 0.01 * abs(value)
