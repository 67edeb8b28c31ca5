"""Chains that go through some phases in one fixed order, with chance deciding only within each phase.

A PLC's phase moves so, as does a cascade with a pattern on one link. As many eigenvalues as there are phases then share
the radius, which stalls an iteration. One whole round has no such ties, and acts on the matrices of a single phase.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from codesign.analysis.stability.moments import MomentOperator, mix
from codesign.common.arrays import Floats, Ints
from network_models.chains import phases_of

_DENSE_UP_TO = 36


class _Step(NamedTuple):
    """The part of an operator that gives the `groups` of one phase. It needs no `inner` to read a single group."""

    groups: Ints
    outer: Floats
    modes: Floats
    inner: Floats | None

    @classmethod
    def of(cls, operator: MomentOperator, groups: Ints, read: Ints) -> _Step:
        used = np.flatnonzero((outer := operator.outer[groups]).any(axis=0))
        outer, modes, inner = outer[:, used], operator.modes[used], operator.inner[used[:, None], read]
        return cls(groups, outer, modes, inner) if len(read) > 1 else cls(groups, outer * inner.T, modes, None)

    def __call__(self, stack: Floats) -> Floats:
        return mix(self.outer, self.modes @ (stack if self.inner is None else mix(self.inner, stack)) @ self.modes.mT)


@dataclass(frozen=True, eq=False)
class Round(MomentOperator):
    """The map of one round, from the groups of the last of its `steps` to themselves."""

    steps: list[_Step]

    @classmethod
    def of(cls, operator: MomentOperator) -> Round | None:
        """Return an operator's round, if it has one."""
        if operator.groups < 2 or operator.modes.ndim > 3:
            return None
        if len(phases := phases_of(operator.outer @ operator.inner)[::-1]) < 2:
            return None
        steps = [_Step.of(operator, groups, phases[place - 1]) for place, groups in enumerate(phases)]
        return cls(np.ones((len(phases[-1]), 1)), operator.modes[:1], np.ones((1, len(phases[-1]))), steps)

    def __call__(self, stack: Floats) -> Floats:
        for step in self.steps:
            stack = step(stack)
        return stack

    @property
    def cycle(self) -> None:
        """A round has no phases of its own."""

    def suits_dense(self, most_unknowns: int) -> bool:
        # Each column of the matrix costs a whole round, and an iteration needs few of them.
        return self.unknowns <= min(most_unknowns, _DENSE_UP_TO)

    def dense(self) -> Floats:
        return self.apply_packed(np.eye(self.unknowns)).T

    def normalised(self) -> tuple[Round, float]:
        """Return the round with each step shrunk so that nothing overflows, and the mean factor taken out of a step."""
        stack, steps, logarithm = self.identity(), [], 0.0
        for step in self.steps:
            stack = step(stack)
            size = float(abs(stack).max()) or 1.0
            stack, logarithm = stack / size, logarithm + math.log(size)
            steps.append(step._replace(outer=step.outer / size))
        return replace(self, steps=steps), math.exp(logarithm / len(steps))

    def driven(self, last: Floats, source: Floats) -> Floats:
        """Return every group's matrix, from the last phase's in the round before, with `source` added at each step."""
        stack = np.empty_like(source)
        for step in self.steps:
            last = stack[step.groups] = step(last) + source[step.groups]
        return stack
