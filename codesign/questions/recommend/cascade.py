"""`recommend` for a cascade, from the inside out: the inner loop by itself, and then the outer one round that.

The outer controller is chosen on a single loop in which a lag and a delay stand for the closed inner loop. Only the
cascade itself gives the verdict and the figures.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from codesign.common.errors import InputError
from codesign.common.units import format_quantity, format_time, parse_quantity
from codesign.display.blocks import Basis, Block, Caution, Grid, Picture, Text
from codesign.display.plots.responses import draw_means
from codesign.engine.evaluation import Evaluation
from codesign.engine.obstacles import METRIC_UNDECIDED, RECOVERY, RUNS
from codesign.engine.stand_in import AtConstantLatency
from codesign.engine.starts import search_for
from codesign.loop.cascade.links import setpoint_link
from codesign.loop.closed_loop import SETPOINT
from codesign.metrics.requirements import Requirements
from codesign.questions.check import check
from codesign.questions.recommend.brief import OF_LIMITS, OF_SMALL_SIGNALS, kept_keys, read_brief
from codesign.questions.recommend.choice import recommend
from codesign.questions.recommend.corners import Corners
from codesign.questions.recommend.result import Recommendation, Study
from codesign.questions.recommend.scales import Scales
from codesign.questions.simulate import step_trajectories
from codesign.studyfile.cascade import naming_inner
from codesign.studyfile.files import with_table
from codesign.studyfile.spec import Spec, read_table

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OF_EACH_LOOP = ("min_gain_margin", "min_phase_margin", "min_delay_margin", "max_peak_sensitivity", "max_noise_gain")
_OF_THE_OUTER_LOOP = (*_OF_EACH_LOOP, "max_overshoot", "max_settling_time", "max_iae")
_CALMER_BY = (1.1, 1.25, 1.5, 2, 3, 5)
_EASED_BY_THE_WEIGHT = ("overshoot", RUNS, RECOVERY, METRIC_UNDECIDED)
# A lag has risen by these shares after a third of its time constant, and after all of it.
_EARLY, _LATE = 0.283, 0.632


@dataclass(frozen=True, repr=False, kw_only=True)
class CascadeRecommendation(Recommendation[Study]):
    """The settings of both controllers. `controller` is the outer one, and `check` the verdict on the cascade.

    Attributes
    ----------
    inner : Recommendation
        The inner loop by itself.
    inner_lag, inner_delay : float
        What stood for the closed inner loop while the `candidates` were compared, in seconds.
    """

    inner: Recommendation[Any]
    inner_lag: float
    inner_delay: float

    @property
    def inner_controller(self) -> dict[str, Any]:
        """The keys of `[inner.controller]`, in SI units."""
        loop = self._spec.stages["inner."].control_loop
        return {**loop.controller.given(), "period": loop.period}

    def to_dict(self) -> dict[str, Any]:
        own = {name: it for name, it in super().to_dict().items() if "load_iae" not in name and name != "network_cost"}
        candidates = {kind: asdict(each) for kind, each in self.inner.candidates.items()}
        stand_in = {"lag": self.inner_lag, "delay": self.inner_delay}
        return own | {"inner": {"controller": self.inner_controller, "candidates": candidates, "stand_in": stand_in}}

    def blocks(self) -> list[Block]:
        specs = list(self._spec.stages.values())
        outer, inner = (f"{it.control_loop.controller.label} every {format_time(it.period)}" for it in specs)
        if self.feasible:
            lead = Text(f"Recommended: {outer} for the outer loop, and {inner} for the inner loop.", Basis.SEARCHED)
        else:
            advice = "Try tune, shorter periods, or looser requirements."
            lead = Text(f"No setting was found that keeps every limit. {advice} The nearest miss follows.")
        names = self.chosen.settings, self.inner.chosen.settings

        def cell(name: str, spec: Spec, own: Mapping[str, float]) -> str:
            found = spec.parameter(f"controller.{name}") if name in own else None
            return format_quantity(found.value, found.unit.dimension, 6) if found else ""

        rows = [(name, *map(cell, [name] * 2, specs, names)) for name in {**names[0], **names[1]}]
        how = (
            f"The outer controller was chosen with a lag of {format_time(self.inner_lag, 3)} and a delay of "
            f"{format_time(self.inner_delay, 3)} for the closed inner loop. What follows is of the cascade itself."
        )
        return [
            lead,
            Grid(rows, ("", "Outer loop", "Inner loop")),
            Text(how),
            Text(self._reason(), self.check.basis if self.feasible else None),
            *self.check.requirement_blocks()[:1],
            *(self.check.classical_margins.blocks() if self.check.classical_margins else []),
            *map(Caution, self.check.cautions),
            Picture(self._draw, "The mean output after a step of the set-point"),
        ]

    def _draw(self, ax: Axes) -> None:
        steps = step_trajectories(Evaluation(self._spec), None, 0, 0, with_deviation=False)
        draw_means(ax, {"Cascade": steps["setpoint"]["output"]})


def recommend_cascade(
    spec: Spec, period: float | str | None, style: float | None, as_study: Callable[[Spec], Study]
) -> Recommendation[Study]:
    """Recommend both controllers. `period` is the outer one's."""
    assert spec.inner
    if spec.plant is None or spec.plant.model.D.shape != (1, 1):
        raise InputError(
            "A PID controller needs a plant with one input and one output. Give one, or use tune.", "plant"
        )
    outer_period = spec.period if period is None else parse_quantity(period, "time")
    with naming_inner():
        alone = _for_small_signals(spec.inner, spec, _OF_EACH_LOOP)
        brief = read_brief(alone, None, style)
        if brief.is_period_proposed and outer_period:
            brief = read_brief(
                alone, float(f"{outer_period / math.ceil(outer_period / brief.period - 1e-9):.12g}"), style
            )
        inner = recommend(brief, lambda found: found)
    lag, delay = _as_lag_and_delay(inner.study, brief.latency)

    plant = _behind_a_lag(spec, lag) | {"dead_time": spec.plant.model.dead_time + delay}
    single = replace(spec, inner=None, plant=read_table("plant", plant, Path()), text=None, changes={})
    if is_proposed := outer_period is None:
        assert single.plant
        proposed = Scales(single.plant.model, _setpoint_latency(spec, brief.period, brief.period)).period()
        outer_period = float(f"{max(1, round(proposed / brief.period)) * brief.period:.12g}")
    steady = {"kind": "constant", "latency": _setpoint_latency(spec, outer_period, brief.period)}
    single = _for_small_signals(
        replace(single, network=read_table("network", steady, Path())), spec, _OF_THE_OUTER_LOOP
    )
    outer = recommend(read_brief(single, outer_period, style), lambda found: found)

    model = {"model": _behind_a_lag(spec, lag)} if outer.chosen.kind == "smith" else {}
    whole = _with_choice(_with_choice(spec, "inner.", inner, {}), "", outer, model)
    whole = whole.with_values(_limits_to_add(spec, outer.study, style))
    evaluation = Evaluation(whole)
    if not evaluation.feasible and not evaluation.timing_fault:
        evaluation = _calmed(evaluation) or _searched(evaluation, outer.chosen.settings) or evaluation
    whole, corners = evaluation.spec, Corners(evaluation.spec)
    settings, of_inner = (
        {name: whole.parameter(f"{prefix}controller.{name}").value or 0.0 for name in each.chosen.settings}
        for prefix, each in (("", outer), ("inner.", inner))
    )
    return CascadeRecommendation(
        replace(outer.chosen, settings=settings),
        outer.candidates,
        check(evaluation),
        math.nan,
        len(corners) + inner.corners,
        bool(evaluation.stable) and inner.holds_at_corners and corners.are_stable(whole),
        replace(outer._brief, spec=whole, is_period_proposed=is_proposed),
        whole,
        as_study,
        inner=replace(inner, chosen=replace(inner.chosen, settings=of_inner)),
        inner_lag=lag,
        inner_delay=delay,
    )


def _calmed(start: Evaluation) -> Evaluation | None:
    """Return the first feasible one of ever calmer outer controllers, and then of both. Few verdicts tell that."""
    spec = start.spec
    weight = spec.parameter("controller.setpoint_weight").value or 0.0
    for prefixes, factor in [([""], 1), *itertools.product([[""], list(spec.stages)], _CALMER_BY)]:
        calmer = {
            key: float(f"{value * factor**power:.3g}")
            for prefix in prefixes
            for key, power in ((f"{prefix}controller.kp", -1), (f"{prefix}controller.ti", 1))
            if (value := spec.parameter(key).value)
        }
        for lower in dict.fromkeys([weight, math.floor(10 * weight) / 20, 0.0]):
            if (found := Evaluation(spec.with_values({**calmer, "controller.setpoint_weight": lower}))).feasible:
                return found
            if found.obstacle not in _EASED_BY_THE_WEIGHT:
                break
    return None


def _searched(start: Evaluation, settings: Mapping[str, float]) -> Evaluation | None:
    """Return a feasible outer controller from a search on the cascade itself, which a limit on its speed can need."""
    if start.stable is None:
        return None
    keys = [f"controller.{name}" for name in ("kp", "ti", "td") if name in settings]
    found = search_for(start.spec, "iae", [*keys, ("controller.setpoint_weight", 0.0, 1.0)]).best().evaluation
    return found if found.feasible else None


def _for_small_signals(loop: Spec, study: Spec, limits: tuple[str, ...]) -> Spec:
    """Return one loop as a study of its own, with some of the requirements and without the actuator's limits."""
    kept = Requirements(**{key: limit for key, limit in study.requirements.given().items() if key in limits})
    controller = read_table("controller", {"kind": "pi", **kept_keys(loop, OF_SMALL_SIGNALS)}, Path())
    return Spec(loop.network, loop.plant, controller, requirements=kept, report=study.report, path=loop.path)


def _as_lag_and_delay(inner: Spec, latency: float) -> tuple[float, float]:
    """Fit a lag and a delay to two points of a closed loop's step response."""
    evaluation = AtConstantLatency(inner, latency)
    if not evaluation.stable or (step := evaluation.steps(SETPOINT)[0][1].trajectory) is None:
        raise InputError(
            "No PID controller was found that holds this plant. Use tune, or a quicker link.", "inner.plant"
        )
    early, late = np.interp([_EARLY, _LATE], np.maximum.accumulate(step.outputs[0] / step.final), step.times).tolist()
    lag = min(1.5 * (late - early), late)
    return float(f"{lag:.3g}"), float(f"{late - lag:.3g}")


def _behind_a_lag(spec: Spec, lag: float) -> dict[str, Any]:
    """Return the transfer function of a study's plant in series with a lag."""
    assert spec.plant
    plant = spec.plant.model
    den = np.poly(plant.poles).real if plant.order else np.ones(1)
    closed = np.poly(plant.A - plant.B @ plant.C) if plant.order else np.ones(1)
    num = closed + (plant.D[0, 0] - 1) * den
    num[abs(num) <= 1e-12 * np.maximum(abs(closed), abs(den))] = 0
    polynomials = {"num": np.trim_zeros(num, "f"), "den": np.convolve(den, [lag, 1])}
    return {name: [float(f"{each:.6g}") for each in values] for name, values in polynomials.items()}


def _setpoint_latency(spec: Spec, period: float, inner_period: float) -> float:
    parts = (part for channel in spec.channels(period) for part in channel.closed_classes())
    return max(setpoint_link(part, inner_period).channel.mean_latency for part in parts)


def _with_choice(spec: Spec, stage: str, found: Recommendation[Spec], more: Mapping[str, Any]) -> Spec:
    """Put a recommended controller into one loop, which keeps its limits and its loss policy."""
    kept = kept_keys(spec.stages[stage], OF_SMALL_SIGNALS + OF_LIMITS)
    kept.pop("period", None)
    spec = with_table(spec, f"{stage}controller", {"kind": found.chosen.kind, **kept, **more})
    numbers = {"period": found.controller["period"], **found.chosen.settings}
    return spec.with_values({f"{stage}controller.{name}": value for name, value in numbers.items()})


def _limits_to_add(spec: Spec, outer: Spec, style: float | None) -> dict[str, object]:
    """Return the limits that the outer loop was tuned to. Each loop has its own on noise, so no key can hold that."""
    stated = spec.requirements.given().keys() - ({"max_peak_sensitivity"} if style else set())
    tuned_to = outer.requirements.given()
    return {f"requirements.{key}": tuned_to[key] for key in tuned_to if key not in {*stated, "max_noise_gain"}}
