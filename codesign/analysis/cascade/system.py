"""The mean-square stability of a cascade. The method is chosen here, and does not change the answer."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np

from codesign.analysis.cascade.operator import Period, PeriodOperator, into_courses
from codesign.analysis.stability import Certificate, as_system, lmi
from codesign.analysis.stability.certificate import least_eigenvalue_sign
from codesign.common.arrays import Floats
from codesign.common.errors import ConvergenceError, SizeLimitError
from codesign.loop.cascade.lifted import LiftedPlant, mean_loop
from codesign.loop.cascade.two_rates import TwoRates
from codesign.loop.closed_loop import NOISE, Loop
from codesign.loop.delay_lines import check_size

_EPSILON, _ATTEMPTS, _CLEARLY_UNSTABLE = float(np.finfo(float).eps), 4, 1.001
#: A certificate is written out up to this many modes, and entries in all its matrices.
_MOST_MODES, _MOST_ENTRIES = 2500, 2_000_000


def cascade_system(rates: TwoRates) -> CascadeSystem | LiftedSystem:
    """Return a cascade's jump system."""
    if not rates.links.inner_groups.has_chance:
        # An inner loop that runs away within one period has no lifted form.
        with suppress(SizeLimitError):
            return LiftedSystem(rates)
    return CascadeSystem(rates)


class LiftedSystem:
    """A cascade whose inner link leaves nothing to chance. It is a single loop of the outer period, of any delay."""

    def __init__(self, rates: TwoRates) -> None:
        self.rates, self.mean_loop = rates, mean_loop(rates)
        self.loop, self.proof = as_system(self.mean_loop)
        self.is_stable, self.spectral_radius = self.proof.is_stable, self.proof.spectral_radius

    def moments_at_start(self, gathered: Floats, sample_noise: Floats) -> Floats:
        """Return what the same method of `CascadeSystem` does."""
        rates, loop, lifted, size = self.rates, self.loop, self.loop.sampled, self.loop.recursion.core_size
        assert isinstance(lifted, LiftedPlant)
        shares, count, inner = loop.channel.stationary[:, None, None], rates.setpoints, rates.inner_loop.states
        from_noise = loop.recursion.matrix[..., size:][..., NOISE] * np.sqrt(sample_noise)
        into_state, into_drive = from_noise[:, :size], from_noise[:, size + rates.moved[:-1]]
        ends = rates.courses[1][lifted.link_state], lifted.inner_groups[1]
        at_ends = np.zeros(gathered.shape[:2])
        np.add.at(at_ends, ends, shares[:, 0, 0])
        injected = into_state @ into_state.mT
        injected[:, :inner, :inner] += gathered[ends][:, count:, count:] / at_ends[ends][:, None, None].clip(min=1e-300)
        drive, moments = loop.drive[:, rates.moved[:-1], :size], np.zeros_like(gathered)
        each = drive @ self.proof.second_moments(shares * injected) @ drive.mT + shares * into_drive @ into_drive.mT
        np.add.at(moments, (ends[0], lifted.inner_groups[0]), each)
        return moments


class CascadeSystem:
    """A cascade as a jump system of ``ratio + 1`` steps in each outer period, with the methods of `JumpSystem`."""

    grounds = "Lyapunov matrices for each inner step, checked with a bound on rounding"

    def __init__(self, rates: TwoRates) -> None:
        self.rates, self.period = rates, Period.of(rates)
        self.value: PeriodOperator = self.period.operator()

    @property
    def proof(self) -> CascadeSystem:
        """What gives the certificate."""
        return self

    @cached_property
    def mean_loop(self) -> Loop:
        """The outer loop round the mean of the inner one."""
        return mean_loop(self.rates)

    def is_stable(self) -> bool | None:
        """Return whether the cascade is mean-square stable, or None if rounding cannot decide."""
        return self._verdict[0]

    def spectral_radius(self) -> float:
        """Return the radius for one outer period."""
        return self._radius

    def moments_at_start(self, gathered: Floats, sample_noise: Floats) -> Floats:
        """Return the stationary moments of ``[set-points; inner state]`` before the first inner step.

        They are taken with each course and inner group, as are those that noise has `gathered` by the period's end.
        """
        period, forward, head = self.period, self.value.transposed(), gathered.shape[-1]
        spread = (period.from_noise * sample_noise) @ period.from_noise.mT
        from_sample = into_courses(period.rates, period.rates.shares[..., None, None] * spread[:, None])
        injected = period.over_inner_steps(from_sample, forward=True) if sample_noise.any() else 0 * from_sample
        injected[..., :head, :head] += gathered
        moments = forward.solve(period.trimmed(period.into_groups(injected)) / forward.scales)
        return (period.outer_on(period.padded(moments * forward.scales)) + from_sample)[..., :head, :head]

    @cached_property
    def _overflows(self) -> bool:
        with np.errstate(all="ignore"):
            value = self.value
            return not abs(value.dense() if value.is_small else value(value.identity())).max() < 1e100

    @cached_property
    def _radius(self) -> float:
        return math.inf if self._overflows else self.value.radius()

    @cached_property
    def _verdict(self) -> tuple[bool | None, Floats, Floats]:
        """The verdict, with the costs to go at the period's ends and the source that show it."""
        with suppress(ConvergenceError):
            # The equations of a loop that runs away are slow to solve, and its radius is quickly found.
            if self._overflows or (self.value.mean_radius > _CLEARLY_UNSTABLE and self._radius > _CLEARLY_UNSTABLE):
                return False, np.empty(0), np.empty(0)
        with suppress(ConvergenceError):
            for ends, source in self._solutions():
                if (verdict := self._judge(ends, source)) is not None:
                    return verdict, ends, source
        with suppress(ConvergenceError):
            if self._radius > _CLEARLY_UNSTABLE:
                return False, np.empty(0), np.empty(0)
        return None, np.empty(0), np.empty(0)

    def _solutions(self) -> Iterator[tuple[Floats, Floats]]:
        """Yield solutions of the Lyapunov equations with the source of each step, each better scaled than the last."""
        period, value, count = self.period, self.value, self.period.rates.setpoints
        weights = period.scale**2
        for _ in range(_ATTEMPTS):
            source, on_setpoints = np.diag(weights), np.diag(weights * (np.arange(len(weights)) < count))
            start = period.padded(0 * value.identity()) + on_setpoints
            gathered = period.trimmed(deque(period.backwards(start, source), maxlen=1)[0]) / value.scales
            least = (weights / period.scale**2).min()
            solution = value.solve(gathered, 0.1 * least / float(np.linalg.norm(gathered)))
            if not abs(solution).max() < 1e100:
                return
            yield (ends := period.padded(solution * value.scales) + on_setpoints), source
            # A decrease in proportion to each diagonal entry stands out best from rounding.
            costs = (abs(each.diagonal(axis1=-2, axis2=-1)).max(axis=(0, 1)) for each in period.backwards(ends, source))
            weights = weights + np.max(list(costs), axis=0)

    def _judge(self, ends: Floats, source: Floats) -> bool | None:
        """Once the costs to go fall in every step by more than rounding could explain, their sign decides."""
        period, magnitudes, rates = self.period, self.period.magnitudes(), self.period.rates
        check_size(4 * rates.ratio * len(rates.courses[0]) * ends.shape[1], period.side)
        *within, start = period.backwards(ends, source)
        after, order = np.array(within), np.array(period.order[::-1])
        sizes = abs(after[1:])
        for kind in range(len(period.inner)):
            sizes[order == kind] += magnitudes.inner_back(kind, abs(after[:-1][order == kind]))
        # Each inner step falls by the source, as it was computed so. The outer step has the residual too.
        falls = np.broadcast_to(source, sizes.shape), ends - (start - source)
        terms = 2 * period.side + rates.links.inner.size + rates.link.channel.size + 8
        for fall, size in zip(falls, (sizes, abs(ends) + source + magnitudes.outer_back(abs(after[-1]))), strict=True):
            diagonal = size.diagonal(axis1=-2, axis2=-1)
            if not (least_eigenvalue_sign(fall, terms * _EPSILON * size, diagonal) > 0).all():
                return None
        signs = least_eigenvalue_sign(ends, np.zeros_like(ends), diagonal)
        return True if (signs > 0).all() else False if (signs < 0).any() else None

    @property
    def _counts(self) -> tuple[int, int]:
        """The modes of the outer step, and of each inner one."""
        rates = self.period.rates
        return rates.link.channel.size * len(rates.links.inner_groups), len(rates.courses[0]) * rates.links.inner.size

    @property
    def is_certifiable(self) -> bool:
        """Whether the Lyapunov matrices are few enough to write out."""
        modes = self._counts[0] + self.period.rates.ratio * self._counts[1]
        return modes <= _MOST_MODES and modes * self.period.side**2 <= _MOST_ENTRIES

    def certificate(self, method: str = "lyapunov") -> Certificate | None:
        """Return checked Lyapunov matrices for every step, or None if unstable or too many."""
        if not (self.is_certifiable and self.is_stable()):
            return None
        period, (_, ends, source) = self.period, self._verdict
        modes, transitions = self.written_out()
        if method == "lmi":
            scales = np.outer(period.scale, period.scale)
            found = lmi.lmi_matrices(modes * np.divide.outer(period.scale, period.scale), transitions)
            matrices, name = None if found is None else found * scales, f"LMIs ({lmi.SOLVER.title()})"
        else:
            *after, _ = period.backwards(ends, source)
            inner = [period.before_inner(kind, costs) for kind, costs in zip(period.order, after[-2::-1], strict=True)]
            parts = [each.reshape(-1, period.side, period.side) for each in (period.before_outer(after[-1]), *inner)]
            matrices, name = np.concatenate(parts) + source, "coupled Lyapunov equations"
        if matrices is None:
            return None
        certificate = Certificate((matrices + matrices.mT) / 2, modes, transitions, name)
        return certificate if certificate.verified else None

    def written_out(self) -> tuple[Floats, Floats]:
        """Return the modes and the transitions of the whole chain: the outer step's, and then each inner step's."""
        period, rates, (outer, each) = self.period, self.period.rates, self._counts
        groups, (first, course), head = rates.links.inner_groups, rates.courses, period.inner[0].shape[-1]
        modes = np.tile(np.eye(period.side), (outer + rates.ratio * each, 1, 1))
        modes[:outer] = np.repeat(period.outer, len(groups), axis=0)
        modes[outer:, :head, :head] = np.array(period.inner)[period.order].reshape(-1, head, head)
        transitions, courses = np.zeros((len(modes), len(modes))), np.eye(len(first))
        transitions[:outer, outer : outer + each] = np.kron(courses[course], groups.chances)
        onward = np.kron(courses, rates.links.inner.transitions)
        for start in range(outer, len(modes) - each, each):
            transitions[start : start + each, start + each : start + 2 * each] = onward
        transitions[-each:, :outer] = np.kron(rates.link.channel.transitions[first], groups.members)
        return modes, transitions
