"""`LargeSteps`: how a stable loop with a limited command fares in the steps of `[steps]`."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property

import numpy as np

from codesign.analysis.responses.limited import Fate, LimitedLoop, LimitedRuns, follow, follow_to_rest
from codesign.analysis.responses.metrics import StepMetrics
from codesign.analysis.responses.runs import run_count
from codesign.analysis.responses.steps import StepResponse
from codesign.common.arrays import Floats
from codesign.common.errors import ConvergenceError, SizeLimitError
from codesign.loop.closed_loop import LOAD, SETPOINT
from codesign.studyfile.spec import Spec

#: The seeded runs on each channel that must all recover.
RECOVERY_RUNS = 64


def step_sizes(spec: Spec) -> dict[int, float]:
    """Return the size of each step that a loop with limits is judged by, by its source."""
    law, steps = spec.control_loop.pid_law, spec.steps
    blocked = spec.initial_command == law.limits[int(law.direction > 0)]
    return {SETPOINT: steps.setpoint or (-1.0 if blocked else 1.0)} | ({LOAD: steps.load} if steps.load else {})


class LargeSteps:
    """The study's own steps. `linear` gives the responses without limits to one source, on each channel."""

    def __init__(self, spec: Spec, linear: Callable[[int], Sequence[tuple[StepResponse, StepMetrics]]]) -> None:
        self._spec, self._linear, loop = spec, linear, spec.control_loop
        self.law = loop.pid_law
        #: The command before a step.
        self.rest = spec.initial_command
        self.sizes = step_sizes(spec)
        self._runs: dict[int, list[LimitedRuns] | None] = {}

    def loops(self, source: int) -> list[LimitedLoop]:
        """Return the loop on each channel."""
        how = self.law, self._spec.control_loop.policy, self.rest, self._spec.report.seed
        return [LimitedLoop(response, mean, *how) for response, mean in self._linear(source)]

    def _to_follow(self, source: int) -> list[LimitedLoop]:
        return self.loops(source)

    @cached_property
    def fates(self) -> dict[int, Fate]:
        """The worst end of any run, for each step."""
        return {source: self._fate(source, size) for source, size in self.sizes.items()}

    @property
    def recovers(self) -> bool:
        """Whether every run comes back from each step."""
        return max(self.fates.values()) == Fate.RECOVERS

    def _fate(self, source: int, size: float) -> Fate:
        try:
            if not all(loop.can_reach(size) for loop in self.loops(source)):
                return Fate.OUT_OF_REACH
            loops = self._to_follow(source)
            return Fate(
                max((follow(loop, [size], RECOVERY_RUNS).fates.max() for loop in loops), default=Fate.UNDECIDED)
            )
        except (ConvergenceError, SizeLimitError):
            return Fate.UNDECIDED

    def _followed(self, source: int) -> list[LimitedRuns] | None:
        if source not in self._runs:
            count = run_count(self._spec.requirements.share_of_runs)
            # At a gain of zero the output never moves, and runs would wait long for it.
            loops = (it for it in self._to_follow(source) if not (mean := it.linear.trajectory) or mean.outputs.any())
            runs = [follow_to_rest(loop, self.sizes[source], count) for loop in loops]
            self._runs[source] = runs if any(each.touched.any() for each in runs) else None
        return self._runs[source]

    def shapes(self, source: int) -> bool:
        """Whether the limits act in a step, so that its figures are simulated. If not, the exact ones hold."""
        return source in self.sizes and (self.fates[source] != Fate.RECOVERS or self._followed(source) is not None)

    def metric(self, source: int, name: str) -> float:
        """Return a figure of the mean run, for a step that the limits shape. It is scaled to a unit step."""
        runs = self._followed(source) if self.fates[source] == Fate.RECOVERS else None
        return float(np.max([each.mean[name] for each in runs])) if runs else np.nan

    def run_metrics(self, source: int) -> list[Mapping[str, Floats]]:
        """Return the same figures in each run, on each channel. There are none unless all runs recover."""
        runs = self._followed(source) if self.fates[source] == Fate.RECOVERS else None
        return [{name: values[0] for name, values in each.by_run.items()} for each in runs or ()]
