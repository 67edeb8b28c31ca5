"""`Stability`: whether a study's loop is stable on its network, and what that rests on."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache, partial

import numpy as np

from codesign.analysis.stability import DelaySystem, JumpSystem, as_system
from codesign.analysis.stability.patterns import MOST_RANDOM_STATES
from codesign.analysis.stability.refinement import Estimate, Refinement, estimates
from codesign.common.errors import ConvergenceError
from codesign.loop.closed_loop import Loop
from codesign.loop.delay_lines import Recursion
from codesign.studyfile.spec import Spec
from network_models import Channel
from network_models.patterns import LoopTraits, Resolution
from plant_models import Plant


@lru_cache(maxsize=8)
def speeds(plant: Plant) -> tuple[float, float]:
    """Return the rate of the plant's quickest motion, and the frequency of its quickest ringing."""
    poles = np.linalg.eigvals(plant.A)
    ringing = abs(poles.imag)[abs(poles.imag) > -poles.real]
    return math.inf if plant.D.any() else float(abs(poles).max(initial=0)), float(ringing.max(initial=0))


def _resolutions(spec: Spec, is_large: bool) -> Iterator[Resolution]:
    loop = spec.control_loop
    return spec.network.resolutions(loop.period, LoopTraits(loop.plant.dead_time, *speeds(loop.plant), is_large))


def refined_estimates(spec: Spec, laws: Recursion | None = None, *, is_large: bool = False) -> Iterator[Estimate]:
    """Yield ever finer estimates of the growth. `laws` gives many loops at once, as in `ControlLoop.close`."""
    return estimates(partial(spec.control_loop.close, laws=laws), _resolutions(spec, is_large))


class Stability:
    """Exact channels decide by themselves. Approximate ones are refined, or a guarantee covers what they leave out.

    With `channels`, the loop is judged on those as if they were exact.
    """

    def __init__(self, spec: Spec, channels: Sequence[Channel] | None = None) -> None:
        period, self.close = spec.control_loop.period, spec.control_loop.close
        self._spec, self._usual = spec, channels or spec.channels(period)
        self._systems: dict[Channel, tuple[Loop, JumpSystem | DelaySystem]] = {}
        self.approximation = None if channels else spec.network.approximation(period)

    @property
    def is_slow_to_refine(self) -> bool:
        """Whether a map cannot afford a refined verdict at each of its settings."""
        return False

    def system(self, channel: Channel) -> tuple[Loop, JumpSystem | DelaySystem]:
        """Return the jump system on a channel, and the loop in the states that this system has."""
        if channel not in self._systems:
            self._systems[channel] = as_system(self.close(channel))
        return self._systems[channel]

    def on(self, channels: Sequence[Channel]) -> bool | None:
        """Return whether the loop is stable on all of some channels, or None if rounding cannot decide."""
        verdicts = []
        for channel in channels:
            verdicts.append(self.system(channel)[1].is_stable())
            if verdicts[-1] is False:
                return False
        return all(verdicts) or None

    @cached_property
    def _is_large(self) -> bool:
        return self.close(self._usual[0]).recursion.full_size > MOST_RANDOM_STATES

    @cached_property
    def _refinement(self) -> Refinement:
        return Refinement(refined_estimates(self._spec, is_large=self._is_large))

    @cached_property
    def is_guaranteed(self) -> bool:
        """Whether the loop is proven stable for every timing within the network's hard limits and its CPU's rhythm."""
        from codesign.engine.guarantees import holds_within_limits

        return bool(self.on(self._usual)) and holds_within_limits(self._spec)

    @property
    def grounds_within_limits(self) -> str | None:
        """The proof in words, if the verdict holds for every timing within the network's limits."""
        if not (self.verdict and self.is_guaranteed):
            return None
        scans = self._usual[0].scan_limits
        rhythm = ", while the CPU keeps its period" * bool(scans and scans.rhythm)
        return f"a proof for every timing within the network's bounds{rhythm}"

    @property
    def _spans_its_timing(self) -> bool:
        """Whether a loop that is unstable on each of the usual channels is so on the network."""
        return self._spec.network.spans_its_timing

    @cached_property
    def _needs_refining(self) -> bool:
        # A large loop is dear to refine, and is mostly slow against the jitter, so that a guarantee is easy.
        return self.approximation is not None and not (self._is_large and self.is_guaranteed)

    @cached_property
    def _deciding(self) -> Estimate | None:
        return self._refinement.deciding() if self._needs_refining else None

    @cached_property
    def verdict(self) -> bool | None:
        """Whether the loop is mean-square stable, or None if that is undecided."""
        if self.approximation is None:
            return self.on(self._usual)
        if self._deciding:
            return bool(self._deciding.stable)
        if self.is_guaranteed:
            return True
        fails_on_each = not self._refinement.made and all(self.on([channel]) is False for channel in self._usual)
        return False if fails_on_each and self._spans_its_timing else None

    @property
    def estimate(self) -> Estimate | None:
        """The refined growth with its error, if the channels were refined."""
        return self._refinement.accurate() if self._needs_refining else None

    @cached_property
    def _resolution_for_metrics(self) -> Resolution | None:
        return self._deciding.resolution if self._deciding and self.verdict else None

    @cached_property
    def channels(self) -> Sequence[Channel]:
        """The channels for costs and responses: as fine as the verdict needed."""
        finer = self._resolution_for_metrics and self._resolution_for_metrics.channels
        return finer() if finer else self._usual

    @cached_property
    def rougher_channels(self) -> Sequence[Channel] | None:
        """Channels with which to compare a metric for its error, if that may have one."""
        rougher = self._resolution_for_metrics and self._resolution_for_metrics.rougher_channels
        return rougher() if rougher else None

    @cached_property
    def spectral_radius(self) -> float:
        """The greatest radius in any case, or NaN if it was not found."""
        if estimate := self.estimate:
            return math.exp(estimate.growth)
        try:
            return max(self.system(channel)[1].spectral_radius() for channel in self._usual)
        except ConvergenceError:
            return math.nan
