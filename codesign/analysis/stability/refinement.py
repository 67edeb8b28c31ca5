"""Stability on a network whose channels only approximate it: refine until the error is well below the distance to 1.

The error is an estimate, made to err on the large side. So a verdict that is reached here is no proof.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from codesign.analysis.stability.jump_system import ROUNDING_BAND
from codesign.analysis.stability.patterns import coupling, pattern_growths
from codesign.common.arrays import Bools, Floats
from codesign.common.errors import ConvergenceError, SizeLimitError
from codesign.loop.closed_loop import Loop
from network_models import Channel, NetworkModelError
from network_models.patterns import Resolution

#: A verdict needs a distance to the limit of so many times the error.
_SAFETY = 4
#: Two resolutions can agree by chance, so their difference counts this many times until a third confirms it.
_FIRST_DOUBT = 10


@dataclass(frozen=True, eq=False)
class Estimate:
    """The logarithm of the spectral radius at one resolution, for one loop or an array of them."""

    resolution: Resolution
    growth: Floats
    error: Floats
    #: The greatest growth that is known to occur in the real network.
    attained: Floats

    @property
    def stable(self) -> Bools:
        """Where the loop is stable, error and all."""
        return self.growth + _SAFETY * self.error < -ROUNDING_BAND

    @property
    def unstable(self) -> Bools:
        """Where the loop is unstable, error and all."""
        return np.maximum(self.growth - _SAFETY * self.error, self.attained) > ROUNDING_BAND

    @property
    def is_accurate(self) -> bool:
        """Whether the radius is good enough to print."""
        return bool(np.all(self.error <= np.maximum(1e-3, abs(self.growth) / 50)))


def estimates(close: Callable[[Channel], Loop], resolutions: Iterator[Resolution]) -> Iterator[Estimate]:
    """Yield an estimate at each resolution, until one is exact or the next would take too long."""
    return refined(
        lambda resolution: np.concatenate([pattern_growths(close, each) for each in resolution.cases], axis=-1),
        lambda resolution: coupling(close(resolution.cases[0].conditions)),
        resolutions,
    )


def refined(
    growths_at: Callable[[Resolution], Floats],
    coupling_at: Callable[[Resolution], Floats],
    resolutions: Iterator[Resolution],
) -> Iterator[Estimate]:
    """Yield `estimates` of any system, from the growth in each case of a resolution, and from its `coupling`."""
    growths: list[Floats] = []
    attained, sensitivity = np.array(-np.inf), None
    with suppress(SizeLimitError, NetworkModelError, ConvergenceError):
        for resolution in resolutions:
            cases = growths_at(resolution)
            growths.append(growth := cases.max(axis=-1))
            attained = np.maximum(attained, growth) if resolution.is_real else attained
            if resolution.is_exact:
                yield Estimate(resolution, growth, np.zeros_like(growth), attained)
                return
            error = _change(growths, resolution.is_rough)
            if resolution.phases:
                # A smooth peak can hide this high between two phases.
                error = error + 2 * np.ptp(np.exp(cases - growth[..., None]), axis=-1) / resolution.phases**2
            if resolution.stand_in:
                # The true pattern has harmonics that no stand-in shows, each of which can pump a resonance.
                sensitivity = coupling_at(resolution) if sensitivity is None else sensitivity
                error = error + sensitivity / resolution.stand_in
            yield Estimate(resolution, growth, error, attained)
            if len(growths) > 1 and np.all(np.abs(growths[-2:]) <= ROUNDING_BAND):
                # A mode that no timing moves is on the limit, such as an integral at a gain of zero.
                return


def _change(growths: list[Floats], is_rough: bool) -> Floats:
    """Estimate the last growth's error from how the growths settle. That is slow and uneven if they are rough."""
    changes = abs(np.diff(growths[-3:], axis=0))
    if len(changes) < 1 + is_rough:
        return np.full_like(growths[-1], np.inf)
    if len(changes) == 1:
        return _FIRST_DOUBT * changes[0]
    return np.maximum(changes[1], changes[0] / (2 if is_rough else 4))


class Refinement:
    """The estimates for one loop, made as they are needed."""

    def __init__(self, estimates: Iterator[Estimate]) -> None:
        self._coming = estimates
        self.made: list[Estimate] = []

    def _first(self, suffices: Callable[[Estimate], bool]) -> Estimate | None:
        if found := next(filter(suffices, self.made), None):
            return found
        for estimate in self._coming:
            self.made.append(estimate)
            if suffices(estimate):
                return estimate
        return None

    def deciding(self) -> Estimate | None:
        """Return the first estimate that decides stability, if any does."""
        return self._first(lambda it: bool(it.stable | it.unstable))

    def accurate(self) -> Estimate | None:
        """Return the first estimate that decides and has an accurate radius, or else the finest one."""
        return self._first(lambda it: bool(it.stable | it.unstable) and it.is_accurate) or [None, *self.made][-1]
