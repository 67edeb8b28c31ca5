"""Verdicts on many values of one key, in one batch where the loop is small and the key a gain."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from codesign.analysis.cost import mean_squares
from codesign.analysis.stability.batch import MOST_UNKNOWNS, JumpBatch
from codesign.analysis.stability.moments import MomentOperator
from codesign.analysis.stability.patterns import MOST_RANDOM_STATES
from codesign.common.arrays import Bools, Floats
from codesign.common.errors import ConvergenceError, InputError
from codesign.engine.evaluation import Evaluation
from codesign.engine.noise import noise_metrics, noise_of
from codesign.engine.obstacles import UNSTABLE
from codesign.engine.points import FAILED, Depth, Point, judge_point
from codesign.engine.requirement import Requirement
from codesign.engine.stability import refined_estimates
from codesign.loop.closed_loop import Loop
from codesign.loop.delay_lines import Recursion
from codesign.metrics.metric import Expense
from codesign.studyfile.files import blamed_on
from codesign.studyfile.spec import Spec

#: The obstacle of a setting that a batch finds stable, and of which it cannot judge every requirement.
OPEN = "open"
_BATCH_FROM, _RESOLUTIONS_IN_A_BATCH = 8, 2


@dataclass(frozen=True)
class Line:
    """Several values of one key, with other keys held."""

    spec: Spec
    held: Mapping[str, float]
    key: str
    values: Sequence[float]
    with_cost: bool = True
    screens: bool = False

    def judge(self) -> list[Point]:
        """Judge each value."""
        return [
            point if point and point.obstacle != OPEN else self.judge_at(value)
            for point, value in zip(self.in_a_batch(), self.values, strict=True)
        ]

    def judge_at(self, value: float, depth: Depth = Depth.FULL) -> Point:
        """Judge any value of the key by itself."""
        values = {**self.held, self.key: value}
        return judge_point(self.spec, values, depth, with_cost=self.with_cost, screens=self.screens)

    def in_a_batch(self) -> list[Point | None]:
        """Return what one batch tells of each value: a verdict, that it is stable but `OPEN`, or nothing."""
        # A value that is refused shows again, with its reason, point by point.
        with suppress(InputError, ConvergenceError), blamed_on(None):
            if points := self._at_once():
                return points
        return [None] * len(self.values)

    def failed(self, error: str) -> list[Point]:
        """Mark each value as failed."""
        return [Point(FAILED, error=error)] * len(self.values)

    def _at_once(self) -> list[Point | None] | None:
        """Judge a small loop at every value of a gain in one batch. None stands for what that leaves open."""
        if len(self.values) < _BATCH_FROM or not is_batched(self.spec, self.key):
            return None
        first, last = (Evaluation(self.spec.with_values({**self.held, self.key: self.values[end]})) for end in (0, -1))
        # A key that is held can make the law depend on this one in another way.
        if not (is_batched(first.spec, self.key) and is_batched(last.spec, self.key) and _is_small(first)):
            return None
        low, high = first.spec.control_loop, last.spec.control_loop
        shares = (np.array(self.values)[:, None, None] - self.values[0]) / (self.values[-1] - self.values[0])
        laws = replace(low.law, matrix=(1 - shares) * low.law.matrix + shares * high.law.matrix)
        loops = [low.close(channel, laws).written_out() for channel in first.channels]
        verdicts = np.array([JumpBatch(loop.modes, loop.channel.transitions).verdicts() for loop in loops])
        stable, unstable = verdicts[:, 0].min(axis=0), verdicts[:, 1].max(axis=0)
        if first.stability.approximation:
            stable, unstable = _refined(first.spec, laws, stable)
        points: list[Point | None] = [Point(UNSTABLE) if each else None for each in unstable]
        if stable.any():
            for index, point in zip(np.flatnonzero(stable), _stable_points(first, loops, stable), strict=True):
                points[index] = point
        return points


def _refined(spec: Spec, laws: Recursion, holds_on_channels: Bools) -> tuple[Bools, Bools]:
    """Return where the first resolutions decide. Only they leave the costs to the usual channels."""
    stable, unstable = np.zeros((2, len(holds_on_channels)), dtype=bool)
    for estimate in islice(refined_estimates(spec, laws), _RESOLUTIONS_IN_A_BATCH):
        is_open = ~(stable | unstable)
        if estimate.resolution.channels:
            break
        stable, unstable = stable | is_open & estimate.stable, unstable | is_open & estimate.unstable
    return stable & holds_on_channels, unstable


def is_batched(spec: Spec, key: str) -> bool:
    """Whether the values of a key can be judged in one batch."""
    parameter = spec.parameter(key)
    return (
        spec.controller is not None
        and spec.inner is None
        and parameter.table is spec.controller
        and spec.controller.is_affine_in(parameter.name)
        and not spec.controller.other_laws()
    )


def is_quick_to_batch(spec: Spec, key: str) -> bool:
    """Whether one batch settles all values of a key, for the loop as it is set."""
    decided_in_batch = not (spec.requirements.slow_limits() or spec.requirements.guarantee)
    return decided_in_batch and not spec.network.is_measured and fits_a_batch(spec, key)


def fits_a_batch(spec: Spec, key: str) -> bool:
    """Whether one batch gives the stability and the cost at all values of a key, for the loop as it is set."""
    return is_batched(spec, key) and _is_small(Evaluation(spec))


def _is_small(evaluation: Evaluation) -> bool:
    if evaluation.timing_fault or evaluation.spec.control_loop.flaw:
        return False
    if any(it.closed_classes() != (it,) for it in evaluation.channels):
        return False
    for loop in map(evaluation.loop, evaluation.channels):
        groups, side = MomentOperator.of_value(loop.modes, loop.channel.transitions).groups, loop.recursion.full_size
        if groups * side * (side + 1) // 2 > MOST_UNKNOWNS or side > MOST_RANDOM_STATES:
            return False
    return True


def _stable_points(evaluation: Evaluation, loops: list[Loop], stable: Bools) -> list[Point]:
    spec, squares = evaluation.spec, []
    for loop in loops:
        chosen = replace(loop, recursion=replace(loop.recursion, matrix=loop.recursion.matrix[stable]))
        squares.append(
            mean_squares(chosen, noise_of(spec), JumpBatch(chosen.modes, loop.channel.transitions).second_moments)
        )
    metrics: dict[str, Floats] = noise_metrics(spec, np.array(squares))
    limits = spec.requirements.limits()
    if evaluation.stability.approximation and metrics.keys() & limits:
        # Such a limit allows for the error of its metric.
        return [Point(OPEN, cost) for cost in metrics["cost"].tolist()]
    metrics |= {
        name: np.full(stable.sum(), evaluation.metric(name)) for name in spec.requirements.limits(Expense.NETWORK)
    }
    otherwise = OPEN if spec.requirements.guarantee or spec.network.is_measured else None

    def point(index: int, cost: float) -> Point:
        shortfalls: tuple[tuple[str, float], ...] = ()
        for name, limit in limits.items():
            if name not in metrics:
                return Point(OPEN, cost)
            requirement = Requirement(name, limit, float(metrics[name][index]))
            shortfalls += ((name, requirement.shortfall),)
            if not requirement.met:
                return Point(name, cost, shortfalls=shortfalls)
        return Point(otherwise, cost, shortfalls=shortfalls)

    return [point(index, cost) for index, cost in enumerate(metrics["cost"].tolist())]
