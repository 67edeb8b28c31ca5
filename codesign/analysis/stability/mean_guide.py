"""Iterations on the second moments that take their directions from the mean system.

Slow modes stall a plain iteration, and chance hardly moves them. So the mean system, which is quickly solved,
shows where to look. It decides nothing: every result is tested on the true operator.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from codesign.analysis.stability.krylov import least_residual
from codesign.analysis.stability.moments import MomentOperator
from codesign.analysis.stability.radius import is_definite
from codesign.common.arrays import Floats, Ints

_MOST_DIRECTIONS, _CYCLES, _DOUBLINGS, _NEGLIGIBLE, _NEAR = 60, 2, 30, 1e-4, 1e-5
#: The radius is accepted at this residual, once no eigenvalue can lie this share beyond it.
_RESIDUAL, _BEYOND = 1e-11, 1e-7


class _Leap(NamedTuple):
    """Many periods at once. `growth` is the logarithm of the square of the factor taken out of `steps`, per period."""

    steps: Floats
    chains: tuple[Floats, Floats]
    growth: float


def _mixed(chains: tuple[Floats, Floats], stack: Floats) -> Floats:
    if len(stack) == 1:
        return stack
    first, second = chains
    return (second @ (first @ stack.reshape(len(first), -1)).reshape(len(first), len(second), -1)).reshape(stack.shape)


@dataclass(frozen=True, eq=False)
class MeanGuide:
    """An `operator` of the costs to go, or its adjoint if it `is_forward`, with its mean `steps` from each group.

    A group is a pair of states of two independent `chains`.
    """

    operator: MomentOperator
    steps: Floats
    chains: tuple[Floats, Floats]
    is_forward: bool

    @cached_property
    def _doublings(self) -> list[_Leap]:
        """The mean system over 1, 2, 4 and so on periods, each scaled to the size 1."""
        steps, chains, growth, leaps = self.steps, self.chains, 0.0, []
        for level in range(_DOUBLINGS):
            size = float(np.einsum("gij,gij->g", steps, steps).max()) or 1e-300
            leaps.append(_Leap(steps := steps / math.sqrt(size), chains, growth := growth + math.log(size) / 2**level))
            steps, chains = _mixed(chains, steps) @ steps, (chains[0] @ chains[0], chains[1] @ chains[1])
        return leaps

    @property
    def mean_radius(self) -> float:
        """About the radius of the mean system's second moments."""
        return math.exp(self._doublings[-1].growth)

    def _directions(self, residual: Floats, shift: float) -> Floats:
        """Solve ``shift·X = mean(X) + residual`` by doubling. A shift within the radius is mirrored beyond it."""
        stack, radius = self.operator.unpack(residual), self.mean_radius
        decay = math.log(radius + max(abs(shift - radius), 1e-7 * radius))
        for level, (steps, chains, growth) in enumerate(self._doublings):
            if (weight := np.exp((growth - decay) * 2**level)) < _NEGLIGIBLE:
                break
            if self.is_forward:
                stack = stack + weight * _mixed((chains[0].T, chains[1].T), steps @ stack @ steps.mT)
            else:
                stack = stack + weight * steps.mT @ _mixed(chains, stack) @ steps
        return self.operator.pack(stack)

    def solve(
        self, source: Floats, tolerance: float, shift: float = 1.0, first: Sequence[Floats] = ()
    ) -> Floats | None:
        """Solve ``shift·X = operator(X) + source`` to a relative residual, or return None if that takes long."""
        operator, target, directions = self.operator, self.operator.pack(source), partial(self._directions, shift=shift)

        def apply(entries: Floats) -> Floats:
            return shift * entries - operator.apply_packed(entries)

        solution, residual, wanted = np.zeros_like(target), target, tolerance * float(np.linalg.norm(target))
        for _ in range(_CYCLES):
            solution = solution + least_residual(apply, directions, residual, wanted, _MOST_DIRECTIONS, first)
            residual = target - apply(solution)
            # Near the stability limit the solution is large, and rounding keeps the residual in proportion to it.
            if np.linalg.norm(residual) <= max(wanted, 2e-14 * np.linalg.norm(solution)):
                return operator.unpack(solution)
        return None

    def radius(self) -> float | None:
        """Return the operator's radius by Davidson's method, or None if that does not find it soon.

        Patterns that are out of step never meet, and have almost the same radius. So each has a search of its own, and
        all of them share each application of the operator.
        """
        operator, parts = self.operator, self._separate_parts()
        searches = [_Search(entries, self.mean_radius) for entries in parts]
        residual, value = operator.pack(operator.identity()), self.mean_radius
        for _ in range(_MOST_DIRECTIONS):
            directions, open_searches = np.zeros_like(residual), [it for it in searches if not it.has_settled]
            guided = self._directions(residual, max(value, self.mean_radius) * (1 + _NEAR))
            for search in open_searches:
                directions[search.entries] = search.new_part_of(guided[search.entries])
            images, residual = operator.apply_packed(directions), np.zeros_like(residual)
            for search in open_searches:
                residual[search.entries] = search.extend(directions[search.entries], images[search.entries])
            value = max(search.value for search in searches)
            if all(search.has_settled for search in searches):
                if (beyond := self._beyond(value * (1 + _BEYOND), searches)) is None or is_definite(beyond):
                    return None if beyond is None else value
                # What keeps that stack from being definite leads to a greater eigenvalue.
                residual = operator.pack(beyond[0])
                for search in searches:
                    search.has_settled, search.seeks_greatest = False, True
        return None

    def _separate_parts(self) -> list[Ints]:
        """Return the packed entries of each set of groups that has no way to or from the others."""
        from scipy.sparse import csr_array, kron
        from scipy.sparse.csgraph import connected_components

        count, part = connected_components(kron(*map(csr_array, self.chains), format="csr"), directed=False)
        of_entry = np.repeat(part, self.operator.unknowns // len(part))
        return [np.flatnonzero(of_entry == each) for each in range(count)]

    def _beyond(self, shift: float, searches: Sequence[_Search]) -> Floats | None:
        """Return two stacks, which are both definite only if the radius is less than `shift`."""
        identity, eigenvectors = self.operator.identity(), np.zeros((len(searches), self.operator.unknowns))
        for eigenvector, search in zip(eigenvectors, searches, strict=True):
            eigenvector[search.entries] = search.vector
        stack = self.solve(identity, 0.3 / float(np.linalg.norm(identity)), shift, list(eigenvectors))
        return None if stack is None else np.array([stack, shift * stack - self.operator(stack)])


class _Search:
    """The best eigenvalue so far in some `entries`: the nearest to the last, as the greatest is often spurious."""

    def __init__(self, entries: Ints, start: float) -> None:
        self.entries, self.value, self.vector = entries, start, np.zeros(len(entries))
        self.has_settled = self.seeks_greatest = False
        self._basis = self._images = np.empty((0, len(entries)))

    def new_part_of(self, direction: Floats) -> Floats:
        for _ in range(2):
            direction = direction - (self._basis @ direction) @ self._basis
            direction /= np.linalg.norm(direction) or 1
        return direction

    def extend(self, direction: Floats, image: Floats) -> Floats:
        """Take in a direction, and return the residual."""
        self._basis, self._images = np.vstack([self._basis, direction]), np.vstack([self._images, image])
        values, vectors = np.linalg.eig(self._basis @ self._images.T)
        best = values.real.argmax() if self.seeks_greatest else abs(values - self.value).argmin()
        self.value, shares = float(values[best].real), vectors[:, best].real
        self.vector = shares @ self._basis
        residual = shares @ self._images - self.value * self.vector
        self.has_settled = bool(np.linalg.norm(residual) < _RESIDUAL * self.value * np.linalg.norm(self.vector))
        return residual
