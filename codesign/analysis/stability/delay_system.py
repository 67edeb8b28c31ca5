"""`DelaySystem`: a jump system whose delay lines are never written out as matrices."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from codesign.analysis.stability.certificate import Certificate
from codesign.analysis.stability.condensed_layout import CondensedLayout, core_places, with_newest_entries
from codesign.analysis.stability.delay_definiteness import deciding_groups, has_factor, is_definite
from codesign.analysis.stability.delay_equations import DelayEquations
from codesign.analysis.stability.delay_layout import Layout, Source
from codesign.analysis.stability.delay_radius import exponent_of_mean, failing_exponent
from codesign.analysis.stability.moments import MomentOperator, balancing_scale, bordered, mix
from codesign.analysis.stability.winding import has_no_outer_pole
from codesign.common.arrays import Floats, Ints
from codesign.common.errors import ConvergenceError, SizeLimitError
from codesign.loop.delay_lines import Condensed, Recursion
from network_models.chains import stationary_distribution

#: Lyapunov matrices are formed and checked up to this many entries in all.
CERTIFIED_UP_TO = 2_000_000
MAX_CORRELATED_ENTRIES, MAX_UNKNOWNS = 60_000_000, 12_000_000
_REMEMBERED = 3


class DelaySystem:
    """A jump system with the methods of `JumpSystem`, given as one step with delay lines for each chain state.

    The equations of a system `near` this one, if they have been solved, give the iteration its start.
    """

    def __init__(self, recursion: Recursion, transitions: Floats, near: DelaySystem | None = None) -> None:
        self.recursion, self.transitions = recursion, transitions
        value = MomentOperator.of_value(recursion.core, transitions)
        groups, columns = value.groups, recursion.full_size
        self._condensed = recursion if isinstance(recursion, Condensed) else None
        #: With independent timing and no stalls, the modes differ from their mean only in the core.
        self._needs_all_moments = groups > 1 or bool(self._condensed and self._condensed.stalling)
        correlated_entries = self._needs_all_moments * columns * max(columns, groups**2 * len(recursion.delays))
        if correlated_entries > MAX_CORRELATED_ENTRIES or columns * groups * value.side > MAX_UNKNOWNS:
            raise SizeLimitError(
                f"A delay of {max(recursion.delays):,} periods is too long for this channel. "
                "Use a longer period, fewer channel states, or independent timing."
            )
        self._shape: tuple[object, ...] = type(recursion), recursion.delays, groups, value.side
        is_alike = near and near._shape == self._shape
        self._scale: Floats = near._scale if near and is_alike else balancing_scale(value.modes)
        #: The unknowns of the verdict, if it has been found, and those of the system near this one.
        self._solutions: list[Floats] = []
        self._like: list[Floats] = near._solutions if near and is_alike else []
        self._value = value.rescaled(self._scale)
        self._equations = self._equations_of(self._value)

    def _equations_of(self, operator: MomentOperator, exponent: float = 0.0) -> DelayEquations:
        """Return the equations of an operator on the core, if it grew by this exponent over the longest line."""
        delays, lines = self.recursion.delays, self._condensed
        operator = with_newest_entries(operator, lines) if lines else operator
        growth = math.exp(exponent / max(delays))
        layout = CondensedLayout(operator, lines, growth) if lines else Layout(operator, delays)
        return DelayEquations(replace(operator, modes=operator.modes * growth ** layout.lengths[:, None]), layout)

    @cached_property
    def _places(self) -> tuple[Ints, Ints]:
        """The place in the core of each entry of the equations' head, and the other way round."""
        places = core_places(self._condensed) if self._condensed else np.arange(self.recursion.core_size)
        return places, np.delete(np.arange(len(places)), np.s_[self.recursion.states : -len(self.recursion.delays)])

    def _moments(self, equations: DelayEquations, added: Floats, weights: Floats | None = None) -> Floats:
        """Return the moments of ``[state; received]`` in each group, if so much is `added` to the next.

        With `weights` on the lines' entries, a further row and column are those of their sum.
        """
        places, core = self._places
        unknowns = equations.solve(equations.layout.on_head(added[:, places[:, None], places]))
        moments = equations.tail_moments(unknowns)[:, core[:, None], core]
        if weights is None:
            return moments
        with_tail, square = equations.layout.of_sum(unknowns, weights)
        return bordered(moments, with_tail[:, core], square)

    @property
    def is_certifiable(self) -> bool:
        """Whether the Lyapunov matrices are small enough to form."""
        return len(self.transitions) * self.recursion.full_size**2 <= CERTIFIED_UP_TO

    @property
    def grounds(self) -> str:
        """What `is_stable` rests on."""
        if self._needs_all_moments:
            method = self._equations.method
            return f"a positive definite solution of the Lyapunov equations, found along the delay line by {method}"
        return "the winding number of the mean loop and the mean-square small-gain condition"

    def is_stable(self) -> bool | None:
        """Return whether the system is mean-square stable, or None if rounding cannot decide."""
        return self._verdict

    def spectral_radius(self) -> float:
        """Return the radius: the least factor by which the second moments must shrink each step to stay bounded."""
        return self._radius

    def second_moments(self, injected: Floats) -> Floats:
        """Return the stationary moments of ``[state; received]`` in each chain state, as `JumpSystem` does."""
        scales, forward = np.outer(self._scale, self._scale), self._value.transposed()
        moments = self._moments(self._equations_of(forward), mix(forward.outer, injected * scales))
        return mix(forward.inner, moments) / scales

    def costs_to_go(self, weight: Floats, waiting: Floats | None = None) -> Floats:
        """Return the forms in ``[state; sent]`` that sum ``E[xᵀ·weight·x]`` from now on, by the chain's last state.

        A further row and column are those of what is `waiting` in the lines for each group, the next to come first.
        """
        states, scale = self.recursion.states, self._scale
        source = np.zeros_like(self._value.identity())
        source[:, :states, :states] = weight / np.outer(scale[:states], scale[:states])
        if waiting is not None:
            waiting, scale = waiting * np.repeat(scale[states:], self.recursion.delays), np.append(scale, 1)
        return mix(self._value.inner, self._moments(self._equations, source, waiting) * np.outer(scale, scale))

    def certificate(self) -> Certificate | None:
        """Return checked Lyapunov matrices of the written-out system, or None if unstable or too large."""
        if not (self.is_certifiable and self.is_stable()):
            return None
        modes, equations, (places, core) = self.recursion.written_out().core, self._equations, self._places
        layout, lengths = equations.layout, equations.layout.lengths[core]
        # Backwards in time a line runs the other way.
        backwards = (layout.tails[layout.owner] - layout.ages)[np.isin(layout.owner, core)]
        scale, weights = np.repeat(self._scale, lengths), np.ones(len(core))
        for _ in range(3):
            source = layout.source(equations.operator, weights[places])
            # A state that copies a line's newest entry shares its source.
            source.head[:] += np.diag(weights)[places[:, None], places] - np.diag(weights[places])
            try:
                unknowns = equations.solve(source, 1e-3 * weights.min(), self._solutions)
            except ConvergenceError:
                return None
            solution = layout.written_out(unknowns, source.diagonal)[:, backwards[:, None], backwards]
            matrices = modes.mT @ mix(self._value.inner, solution * np.outer(scale, scale)) @ modes
            matrices = (matrices + matrices.mT) / 2 + np.diag(np.repeat(weights, lengths) * scale**2)
            certificate = Certificate(matrices, modes, self.transitions, "coupled Lyapunov equations")
            if certificate.verified:
                return certificate
            sizes = abs(solution.diagonal(axis1=1, axis2=2)).max(axis=0)
            weights = np.maximum.reduceat(sizes, lengths.cumsum() - lengths)
        return None

    @cached_property
    def _verdict(self) -> bool | None:
        equations = self._equations
        # The source makes every entry fall by 1 in each step, so a residual below that changes no sign.
        for residual in (0.5, 1e-3):
            try:
                source = _unit_source(equations)
                unknowns = equations.solve(source, residual, self._solutions or self._like)
            except ConvergenceError:
                return None
            self._solutions = [unknowns]
            if equations.method != "GMRES" or equations.residual(unknowns, source) < 1:
                verdict = is_definite(_tail(equations, unknowns, source))
                return verdict is not False and self._are_definite(equations, unknowns, source, verdict)
        return None

    def _are_definite(
        self, equations: DelayEquations, unknowns: Floats, source: Source, in_core: bool | None, *, nearly: bool = False
    ) -> bool | None:
        """Return whether all moments are positive definite, given whether those of the core are.

        If the modes differ from their mean only in the core, that holds exactly when the mean system is stable too.
        With `nearly`, what rounding cannot decide may pass.
        """
        layout, operator = equations.layout, equations.operator
        if not self._needs_all_moments:
            sums = self._condensed.weights if self._condensed else ()
            weights = {line: layout.weights[layout.owner == layout.states + line] for line in sums}
            return has_no_outer_pole(mix(operator.outer, operator.modes)[0], layout.delays, weights) and in_core
        for group in deciding_groups(operator, layout).tolist():
            if not has_factor(layout.triangle(unknowns, source.diagonal, group), nearly=nearly):
                upper = np.triu(layout.triangle(unknowns, source.diagonal, group))
                if not (verdict := is_definite(upper + np.triu(upper, 1).T)):
                    return verdict
        return True

    @cached_property
    def _radius(self) -> float:
        if self.is_stable() is None:
            raise ConvergenceError("The radius is too near 1 for rounding to tell on which side it lies.")
        shares, layout = stationary_distribution(self.transitions), self._equations.layout
        mean, longest = np.tensordot(shares, self._equations.operator.modes, 1), max(layout.delays)
        start = exponent_of_mean(mean, layout, float(shares @ layout.stalls))
        latest = deque(self._solutions, _REMEMBERED)
        # The core's moments nearly always show where the system fails, so all the others are looked at only once.
        exponent = failing_exponent(partial(self._room, latest, thorough=False), start, longest)
        if (exponent > 0) != self.is_stable() or self._room(latest, exponent - 0.02 * abs(exponent), thorough=True) < 0:
            exponent = failing_exponent(partial(self._room, latest, thorough=True), 0.0, longest)
        return math.exp(-2 * exponent / longest)

    def _room(self, latest: deque[Floats], exponent: float, *, thorough: bool) -> float:
        """Return the inverse size of the moments, negative if unstable. It passes smoothly through 0 at the radius.

        The `latest` solutions help to find this one, which joins them.
        """
        equations = self._equations_of(self._value, exponent)
        if equations.layout.stalls_too_long:
            return -1e-300
        source = _unit_source(equations)
        try:
            # A residual only changes the source, and no source moves the radius.
            residual = min(1e-3 * float(np.linalg.norm(source.head)), 0.9)
            unknowns = equations.solve(source, residual, latest, near_limit=True)
        except ConvergenceError:
            if equations.method != "elimination":
                raise
            return -1e-300
        latest.append(unknowns)
        tail = _tail(equations, unknowns, source)
        sizes = np.linalg.eigvalsh(tail)
        # Near the radius one direction is so large that rounding hides the others.
        stable = sizes.min() > -1e-6 * sizes.max()
        if stable and thorough:
            in_core = is_definite(tail)
            stable = in_core is not False
            stable = stable and self._are_definite(equations, unknowns, source, in_core, nearly=True) is not False
        return (1 if stable else -1) / max(abs(float(sizes.sum())), 1e-300)


def _unit_source(equations: DelayEquations) -> Source:
    return equations.layout.source(equations.operator, np.ones(equations.operator.side))


def _tail(equations: DelayEquations, unknowns: Floats, source: Source) -> Floats:
    return equations.tail_moments(unknowns) + equations.layout.in_tail(source.diagonal)
