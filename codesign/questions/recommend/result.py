"""`Recommendation`: the answer of `recommend`."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from codesign.common.units import format_quantity, format_time
from codesign.controllers.vendors.base import VendorBlock, shown_setting
from codesign.controllers.vendors.target import scaling_cautions
from codesign.display.blocks import Basis, Block, Caution, Grid, Picture, Text
from codesign.display.plots.responses import draw_means
from codesign.display.result import Result
from codesign.engine.evaluation import Evaluation
from codesign.engine.requirement import Requirement
from codesign.metrics.register import METRICS
from codesign.questions.check import Check
from codesign.questions.recommend.brief import CONFIDENCE, Brief, kept_keys
from codesign.questions.recommend.candidates import Candidate
from codesign.questions.recommend.on_block import as_entered, nearest_law
from codesign.questions.simulate import step_trajectories
from codesign.studyfile.spec import Spec

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: `Study`, which lies above this module.
Study = TypeVar("Study")
#: A simpler controller is preferred while its load IAE is at most this many times the least.
NEAR_THE_BEST = 1.25
_SHOWN = ("peak_sensitivity", "noise_gain", "overshoot")


@dataclass(frozen=True, repr=False)
class Recommendation(Result, Generic[Study]):
    """The settings to enter. They are checked, but not proven to be the best.

    Attributes
    ----------
    chosen : Candidate
        The recommended controller, or the nearest miss. `controller` has the same as the keys of `[controller]`.
    candidates : mapping
        The best "pi", "pid" and "smith" that were found, with the load IAE of each.
    check : Check
        The verdict on the recommended study.
    ideal_load_iae : float
        What the same kind of controller reaches with no latency and no losses, at the same period.
    corners : int
        How many corners of the plant's tolerances were tried. `holds_at_corners` says whether all are stable.
    files : sequence of Path
        What the command wrote.
    """

    chosen: Candidate
    candidates: Mapping[str, Candidate]
    check: Check
    ideal_load_iae: float
    corners: int
    holds_at_corners: bool
    _brief: Brief
    _spec: Spec
    _as_study: Callable[[Spec], Study]
    files: Sequence[Path] = ()

    @property
    def controller(self) -> dict[str, Any]:
        """The keys of `[controller]`, in SI units."""
        return {**self._spec.control_loop.controller.given(), "period": self._brief.period}

    @property
    def _block(self) -> VendorBlock | None:
        return self._spec.controller if isinstance(self._spec.controller, VendorBlock) else None

    @property
    def settings(self) -> dict[str, Any]:
        """What is entered in a vendor's block, by its own names and in its own units. Empty without a block."""
        return self._block.entries(self._brief.period) if self._block else {}

    @property
    def study(self) -> Study:
        """The study with the recommended controller and the limits that it was tuned to."""
        return self._as_study(self._spec)

    @property
    def feasible(self) -> bool:
        """Whether the controller meets every requirement, and is stable at each corner of the tolerances."""
        return self.check.feasible and self.holds_at_corners

    @property
    def succeeded(self) -> bool:
        return self.feasible

    @property
    def network_cost(self) -> float:
        """The share by which the network raises the load IAE."""
        return max(self.chosen.load_iae / self.ideal_load_iae - 1, 0.0)

    def to_dict(self) -> dict[str, Any]:
        step_test = self._brief.plant.step_test
        return {
            "controller": self.controller,
            "settings": self.settings,
            "candidates": {kind: asdict(each) for kind, each in self.candidates.items()},
            "files": list(map(str, self.files)),
            **self.check.to_dict(),
            "cautions": self._cautions(),
            "feasible": self.feasible,
            "reason": self._reason(),
            "load_iae": self.chosen.load_iae,
            "ideal_load_iae": self.ideal_load_iae,
            "network_cost": self.network_cost,
            "period_is_proposed": self._brief.is_period_proposed,
            "corners": {"count": self.corners, "stable": self.holds_at_corners},
            "fit": step_test and step_test.fit().to_dict(),
        }

    def _reason(self) -> str:
        if self.check.feasible and not self.holds_at_corners:
            return "Not feasible: the loop is not stable at every corner of the plant's tolerances."
        return self.check.reason

    def _cautions(self) -> list[str]:
        if not (self._block and self._brief.target):
            return list(self.check.cautions)
        spans = {"input_span": None, "output_span": None} | kept_keys(self._brief.spec, self._block.spans)
        stated = replace(self._block.settings(), input_span=spans["input_span"], output_span=spans["output_span"])
        limit = self._spec.requirements.limits()["overshoot"]
        binds = any(each.name == "overshoot" and each.value > 0.7 * limit for each in self.check.requirements)
        slowed = (
            "The block has no set-point weight, so the limit on overshoot slows its answer to a load. If the set-point "
            "is ramped or seldom moves, raise requirements.max_overshoot."
        )
        is_slowed = binds and nearest_law(self._brief.target, self._brief.period).setpoint_weight == 1
        return [*self.check.cautions, *scaling_cautions(stated, self._block), *[slowed] * is_slowed]

    def blocks(self) -> list[Block]:
        label, period = self._spec.control_loop.controller.label, format_time(self._brief.period)
        label = f"{self.chosen.kind.upper()} on {label}" if self._block else label
        period += " (a proposed period)" * self._brief.is_period_proposed
        if self.feasible:
            lead = [Text(f"Recommended: {label}, run every {period}.", Basis.SEARCHED)]
        else:
            advice = "Try --style 2, a shorter --period, or looser requirements."
            lead = [Text(f"No setting was found that keeps every limit. {advice} The nearest miss is {label}.")]
        return [
            *lead,
            *(self._entries(self._block) if self._block else [self._settings()]),
            Text(self._reason(), self.check.basis if self.feasible else None),
            *self.check.requirement_blocks()[: not self.check.feasible],
            Grid(self._findings()),
            *map(Caution, self._cautions()),
            Picture(self._draw, "The mean output after a unit step of load", Basis.EXACT),
        ]

    def _settings(self) -> Grid:
        """Set the candidates side by side. Only the chosen one's set-point weight is tuned."""
        columns = [self.chosen, *(each for each in self.candidates.values() if each is not self.chosen)]
        specs = [self._brief.study(each.kind, each.settings, is_whole=False) for each in columns]

        def cell(name: str, candidate: Candidate, spec: Spec) -> str:
            if name not in candidate.settings:
                return ""
            return format_quantity(candidate.settings[name], spec.parameter(f"controller.{name}").unit.dimension, 12)

        names = dict.fromkeys(name for each in columns for name in each.settings)
        rows = [(name, *(cell(name, *pair) for pair in zip(columns, specs, strict=True))) for name in names]
        rows.append(("Load IAE", *map(self._standing, columns)))
        return Grid(rows, ("", *(spec.control_loop.controller.label for spec in specs)))

    def _entries(self, block: VendorBlock) -> list[Block]:
        """Set the candidates side by side as the block takes them."""
        others = [each for each in self.candidates.values() if each is not self.chosen]
        specs = [as_entered(self._brief.study(each.kind, each.settings, is_whole=True)) for each in others]
        blocks = [spec.controller for spec in specs if isinstance(spec.controller, VendorBlock)]
        entries, units = [each.entries(self._brief.period) for each in (block, *blocks)], block.units()
        rows = [
            (name, *(shown_setting(each.get(name, "")) for each in entries), units.get(name, ""))
            for name in dict.fromkeys(name for each in entries for name in each)
        ]
        rows.append(("Load IAE", *map(self._standing, (self.chosen, *others)), ""))
        headings = ("", *(each.kind.upper() for each in (self.chosen, *others)), "Unit")
        return [Grid(rows, headings), Text(block.instructions())]

    def _standing(self, candidate: Candidate) -> str:
        if not candidate.feasible:
            return "misses a limit"
        change = f" ({100 * (candidate.load_iae / self.chosen.load_iae - 1):+.0f} %)" * (candidate is not self.chosen)
        return format_quantity(candidate.load_iae, digits=3) + change

    def _findings(self) -> list[tuple[str, str]]:
        step_test = self._brief.plant.step_test
        met = [each for each in self.check.requirements if self.check.feasible and each.name in _SHOWN]
        rows = list({each.name: _requirement_row(each) for each in met}.values())
        if step_test:
            facts = step_test.fit().reading.facts
            rows += [("Step test", f"from {facts['input']} to {facts['output']}"), ("Plant", step_test.fit().summary())]
        network = f"mean latency {format_time(self._brief.latency, 3)}"
        if loss := self.check.figures.get("loss_rate"):
            network += f", {format_quantity(loss, 'fraction', 2)} lost"
        if math.isfinite(self.ideal_load_iae):
            cost = f"{100 * self.network_cost:.0f} %" if self.network_cost >= 0.01 else "under 1 %"
            cost = f"a factor of {1 + self.network_cost:.3g}" if self.network_cost >= 1 else cost
            network += f"; costs {cost} in load IAE against an ideal one"
        rows.append(("Network", network))
        if self.corners and self.holds_at_corners:
            ranges = f"the fit's {100 * CONFIDENCE:g} % ranges" if step_test else "those given"
            drift = ", and 10 % of drift in the dead time" * bool(self._brief.plant.model.dead_time)
            rows.append(("Tolerances", f"stable at {self.corners} corners of {ranges}{drift}"))
        return rows

    def _draw(self, ax: Axes) -> None:
        shown = [self.chosen, *(it for it in self.candidates.values() if it.feasible and it is not self.chosen)]
        specs = [self._brief.study(each.kind, each.settings, is_whole=False) for each in shown]
        loads = [
            step_trajectories(Evaluation(spec), None, 0, 0, with_deviation=False)["load"]["output"] for spec in specs
        ]
        draw_means(ax, {spec.control_loop.controller.label: load for spec, load in zip(specs, loads, strict=True)})


def _requirement_row(requirement: Requirement) -> tuple[str, str]:
    metric = METRICS[requirement.name]
    value, limit = (format_quantity(each, metric.dimension, 3) for each in (requirement.value, requirement.limit))
    runs = (
        f" or less in {format_quantity(requirement.share, 'fraction')} of simulated runs" if requirement.share else ""
    )
    return metric.title, f"{value}{runs}; the limit is {limit}"
