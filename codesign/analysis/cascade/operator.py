"""The second moments of a cascade over one outer period, applied step by step.

Within the period the vector is ``[set-points; inner state; outer state]``, and an inner step moves only its head. At
the period's ends the set-points are left out, and a stack has one matrix for each outer group and inner group.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from codesign.analysis.stability import lyapunov
from codesign.analysis.stability.mean_guide import MeanGuide
from codesign.analysis.stability.moments import MomentOperator, balancing_scale, mix
from codesign.analysis.stability.radius import operator_radius
from codesign.common.arrays import Floats
from codesign.common.threads import one_blas_thread
from codesign.loop.cascade.lifted import outer_step
from codesign.loop.cascade.two_rates import MeanStep, TwoRates
from codesign.loop.closed_loop import NOISE
from codesign.loop.delay_lines import check_size

T = TypeVar("T")
_GUIDED, _DENSE_UP_TO, _ENTRIES_AT_ONCE = range(60, 300_000), 250, 2**21


def mix_first(weights: Floats, stack: Floats) -> Floats:
    """Return weighted sums along the first of the two axes that index a stack."""
    return mix(weights, stack.reshape(*stack.shape[:-3], -1, stack.shape[-1])).reshape(
        *stack.shape[:-4], len(weights), *stack.shape[-3:]
    )


def _moved(stack: Floats, head: Floats) -> Floats:
    """Return ``A·X·Aᵀ`` in the place of `stack`, where `A` is the identity but for its leading block `head`."""
    side = head.shape[-1]
    stack[..., :side, :] = head @ stack[..., :side, :]
    stack[..., :side] = stack[..., :side] @ head.mT
    return stack


@dataclass(frozen=True, eq=False)
class Period:
    """The steps of one outer period: `outer` for each state of the link, and then ``inner[kind]`` for each of `order`.

    `from_noise` maps the noise in the outer sample to the vector after the outer step. For `over_inner_steps`, the
    `order` may leave out its first steps.
    """

    rates: TwoRates
    outer: Floats
    from_noise: Floats
    inner: list[Floats]
    order: list[int]

    @classmethod
    def of(cls, rates: TwoRates) -> Period:
        """Write out a cascade's steps."""
        recursion = outer_step(rates).recursion.with_shared_lines().written_out()
        rows = np.append(recursion.states + rates.moved[: rates.setpoints], np.arange(recursion.states))
        into_period, into_inputs = np.split(recursion.matrix[:, rows], [recursion.states], axis=-1)
        outer = np.pad(into_period, ((0, 0), (0, 0), (rates.setpoints, 0)))
        steps, order = rates.steps
        check_size(max(len(steps[0]) * steps[0].shape[1], len(outer) * len(rates.links.inner_groups)), len(rows))
        return cls(rates, outer, into_inputs[..., NOISE], [step[..., :-1, :-1].copy() for step in steps], order)

    @property
    def side(self) -> int:
        """The length of the vector within the period."""
        return self.outer.shape[-1]

    @property
    def work(self) -> float:
        """About the seconds that one application of the operator takes."""
        head, matrices = self.inner[0].shape[-1], self.inner[0][..., 0, 0].size
        of_outer = len(self.outer) * len(self.rates.links.inner_groups) * self.side**3
        return 1e-9 * (len(self.order) * (3e4 + 6 * matrices * head**2) + of_outer / 4)

    def in_one_course(self) -> Period:
        """Return the period for zero set-points, with which all courses are alike."""
        return replace(self, inner=[step[:1] for step in self.inner])

    def magnitudes(self) -> Period:
        """Return the period with the absolute value of every entry, by which rounding is bounded."""
        return replace(self, outer=abs(self.outer), inner=[abs(step) for step in self.inner])

    @cached_property
    def scale(self) -> Floats:
        """Powers of two that make the entries of the vector alike in a cost to go."""
        coupling, head = abs(self.outer).max(axis=0), self.inner[0].shape[-1]
        coupling[:head, :head] += np.max([abs(step).max(axis=(0, 1)) for step in self.inner], axis=0)
        return balancing_scale(coupling.T[None])

    def padded(self, ends: Floats) -> Floats:
        """Give a stack at the period's end the axes (outer groups, inner groups), and zeros for the set-points."""
        count, shape = self.rates.setpoints, (len(self.rates.link.groups), len(self.rates.links.inner_groups))
        stack = np.zeros((*ends.shape[:-3], *shape, self.side, self.side))
        stack[..., count:, count:] = ends.reshape(*stack.shape[:-2], *ends.shape[-2:])
        return stack

    def trimmed(self, stack: Floats) -> Floats:
        """Undo `padded`."""
        count = self.rates.setpoints
        return stack.reshape(*stack.shape[:-4], -1, self.side, self.side)[..., count:, count:]

    def by_course(self, stack: Floats) -> Floats:
        """Give each course the matrices of its outer group."""
        return stack.take(self.rates.link.groups.of_state[self.rates.courses[0]], axis=-4)

    def before_inner(self, kind: int, costs: Floats) -> Floats:
        """Take the costs to go back over an inner step, to each course and inner state."""
        return _moved(costs.take(self.rates.links.inner_groups.of_state, axis=-3), self.inner[kind].mT)

    def inner_back(self, kind: int, costs: Floats) -> Floats:
        """The same, to each course and inner group."""
        return mix(self.rates.links.inner_groups.chances, self.before_inner(kind, costs))

    def before_outer(self, costs: Floats) -> Floats:
        """Take the costs to go back over the outer step, to each state of the link and inner group."""
        return self.outer.mT[:, None] @ costs.take(self.rates.courses[1], axis=-4) @ self.outer[:, None]

    def outer_back(self, costs: Floats) -> Floats:
        """The same, to each outer group and inner group."""
        return mix_first(self.rates.link.groups.chances, self.before_outer(costs))

    def backwards(self, stack: Floats, source: Floats | None = None) -> Iterator[Floats]:
        """Yield the costs to go at the period's end, before each inner step from the last, and at its start."""
        yield (costs := self.by_course(stack))
        for kind in reversed(self.order):
            costs = self.inner_back(kind, costs)
            yield (costs := costs if source is None else costs + source)
        yield self.outer_back(costs) + (0 if source is None else source)

    def outer_on(self, moments: Floats) -> Floats:
        """Take the second moments at the period's start over the outer step, to each course and inner group."""
        by_state = mix_first(self.rates.link.groups.chances.T, moments)
        return into_courses(self.rates, self.outer[:, None] @ by_state @ self.outer.mT[:, None])

    def into_groups(self, moments: Floats) -> Floats:
        """Sum second moments over the courses of each outer group."""
        return mix_first(self.rates.link.groups.members[self.rates.courses[0]].T, moments)

    def over_inner_steps(self, stack: Floats, *, forward: bool) -> Floats:
        """Take second moments forwards, or costs to go backwards, for each course and inner group.

        Only the head needs each step. The rest stays as it is, so its products with the head follow the mean motion.
        """
        groups, side = self.rates.links.inner_groups, self.inner[0].shape[-1]
        heads = stack[..., :side, :side]
        for kind in self.order if forward else reversed(self.order):
            heads = (
                mix(groups.members.T, _moved(mix(groups.chances.T, heads), self.inner[kind]))
                if forward
                else self.inner_back(kind, heads)
            )
        rest = self.mean_over_inner_steps(stack[..., side:], forward=forward)
        return np.concatenate([np.concatenate([heads, rest[..., :side, :].mT], axis=-2), rest], axis=-1)

    def mean_over_inner_steps(self, columns: Floats, *, forward: bool) -> Floats:
        """The same for columns of first moments, or of linear costs."""
        (start, end, motion), chain, side = self._mean_motion, self._inner_chain, self.inner[0].shape[-1]
        source, target, motion, chain = (start, end, motion, chain.T) if forward else (end, start, motion.mT, chain)
        heads = motion @ columns[..., :side, :].take(source, axis=-3)
        heads = mix(np.equal.outer(np.arange(len(chain)), target).astype(float), heads)
        return np.concatenate([heads, mix(chain, columns[..., side:, :])], axis=-2)

    @cached_property
    def _mean_motion(self) -> MeanStep:
        start, end, motion = self._whole_motion
        return MeanStep(start, end, motion[: len(self.inner[0]), :, :-1, :-1].copy())

    @property
    def _whole_motion(self) -> MeanStep:
        return self.rates.mean_motion(self.rates.ratio - len(self.order))

    @cached_property
    def _inner_chain(self) -> Floats:
        """The chances of the inner group at the period's end, by that at its start."""
        (start, end, motion), chain = self._whole_motion, np.zeros((len(self.rates.links.inner_groups),) * 2)
        chain[start, end] = motion[0, :, -1, -1]
        return chain

    @cached_property
    def mean(self) -> tuple[Floats, tuple[Floats, Floats]]:
        """The mean motion of the scaled vector from each pair of groups, and the chains of the outer and inner ones."""
        rates, (start, _, motion), outer = self.rates, self._mean_motion, self.rates.link.groups
        side, count, groups = motion.shape[-1], rates.setpoints, np.arange(len(self._inner_chain))
        steps = np.repeat(self.outer[:, None], len(groups), axis=1)
        motion = mix(np.equal.outer(groups, start).astype(float), motion)
        steps[..., :side, :] = motion[rates.courses[1]] @ steps[..., :side, :]
        scale = self.scale[count:]
        steps = self.trimmed(mix_first(outer.chances, steps)) * scale[:, None] / scale
        return steps, (outer.chances @ outer.members, self._inner_chain)

    def operator(self, *, forward: bool = False) -> PeriodOperator:
        """Return the map of the costs to go, or of the second moments."""
        groups = len(self.rates.link.groups) * len(self.rates.links.inner_groups)
        scale = self.scale[self.rates.setpoints :]
        shapes = np.ones((groups, 1)), np.empty((1, len(scale), len(scale))), np.ones((1, groups))
        return PeriodOperator(*shapes, self, np.outer(scale, scale) ** (-1 if forward else 1), forward)


def into_courses(rates: TwoRates, stack: Floats) -> Floats:
    """Sum a stack for each state of the link and inner group over the states of each course."""
    first, course = rates.courses
    return mix_first(np.equal.outer(np.arange(len(first)), course).astype(float), stack)


@dataclass(frozen=True, eq=False)
class PeriodOperator(MomentOperator):
    """The map of one outer period, on stacks divided by `scales`. The fields of its base give only the sizes."""

    period: Period
    scales: Floats
    is_forward: bool

    def __call__(self, stack: Floats) -> Floats:
        period, stack = self.period, self.period.padded(stack * self.scales)
        if self.is_forward:
            stack = period.into_groups(period.over_inner_steps(period.outer_on(stack), forward=True))
        else:
            stack = period.outer_back(period.over_inner_steps(period.by_course(stack), forward=False))
        return period.trimmed(stack) / self.scales

    @property
    def is_small(self) -> bool:
        """Whether its matrix is used for everything."""
        return self.unknowns < _GUIDED.start

    def transposed(self) -> PeriodOperator:
        adjoint = self.period.operator(forward=not self.is_forward)
        if self.is_small:
            # A packed entry off the diagonal stands for two.
            counts = self.pack(2 - self.identity())
            adjoint.__dict__.update(_matrix=self._matrix.T * counts / counts[:, None])
        return adjoint

    @property
    def mean_radius(self) -> float:
        """A quick guess at the radius, or 0 if there is none."""
        return self._guided(lambda guide: guide.mean_radius) or 0.0

    def radius(self) -> float:
        """Return the spectral radius."""
        return self._guided(MeanGuide.radius) or operator_radius(self)

    def solve(self, source: Floats, tolerance: float = 1e-11) -> Floats:
        """Return what `lyapunov.solve` does."""
        guided = self._guided(lambda guide: guide.solve(source, tolerance))
        return lyapunov.solve(self, source, tolerance) if guided is None else guided

    def _guided(self, ask: Callable[[MeanGuide], T | None]) -> T | None:
        if self.unknowns in _GUIDED:
            with one_blas_thread(), np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                return ask(self._guide)
        return None

    @cached_property
    def _guide(self) -> MeanGuide:
        return MeanGuide(self, *self.period.mean, self.is_forward)

    @property
    def cycle(self) -> None:
        """Chance plays a part."""

    def suits_dense(self, most_unknowns: int) -> bool:
        # Each column of the matrix costs a whole period.
        return self.unknowns <= _DENSE_UP_TO

    def dense(self) -> Floats:
        return self._matrix

    @cached_property
    def _matrix(self) -> Floats:
        entries = self.unknowns * self.period.inner[0][..., 0, 0].size * self.period.side**2
        parts = np.array_split(np.eye(self.unknowns), min(self.unknowns, 1 + entries // _ENTRIES_AT_ONCE))
        return np.vstack([self.apply_packed(part) for part in parts]).T
