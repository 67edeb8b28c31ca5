"""The classical margins of a cascade: of the inner loop alone, and of the outer loop with the inner one closed."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from codesign.analysis.classical import ClassicalMargins, NominalLoop, steady_channel
from codesign.analysis.nyquist import Nyquist
from codesign.common.arrays import Floats
from codesign.display.blocks import Block, Grid
from codesign.loop.cascade.inner import Stage
from codesign.loop.cascade.lifted import mean_loop
from codesign.loop.cascade.links import LinkPair
from codesign.loop.cascade.two_rates import TwoRates
from codesign.loop.closed_loop import Loop
from codesign.loop.sampled_plant import SampledPlant


@dataclass(frozen=True, repr=False, kw_only=True)
class CascadeMargins(ClassicalMargins):
    """Each margin of the loop that has less of it, and all those of the `outer` and the `inner` loop."""

    outer: ClassicalMargins
    inner: ClassicalMargins

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"outer": self.outer.to_dict(), "inner": self.inner.to_dict()}

    def blocks(self) -> list[Block]:
        (outer,), (inner,) = self.outer.blocks(), self.inner.blocks()
        assert isinstance(outer, Grid)
        assert isinstance(inner, Grid)
        rows = [(*own, other[1]) for own, other in zip(outer.rows, inner.rows, strict=True)]
        names = ("Outer loop", self.outer), ("Inner loop alone", self.inner)
        header = (name + ("" if margins.stable else ": not stable") for name, margins in names)
        return [Grid(rows, ("", *header), "At the mean latencies, without losses", outer.basis)]


@dataclass(frozen=True, eq=False)
class _NominalOuter(NominalLoop):
    """The outer loop, opened at the inner set-point. Its latency acts as a dead time, so that it can be any."""

    rates: TwoRates

    def closed(self, extra_latency: float) -> Loop:
        return mean_loop(self.rates.with_dead_time(self.plant.dead_time + self.latency + extra_latency))

    @cached_property
    def _sampled(self) -> SampledPlant:
        return self.closed(0.0).sampled


@dataclass(frozen=True, eq=False)
class NominalCascade(NominalLoop):
    """Both loops at constant latencies without losses. The fields of the base are the outer loop's."""

    outer: NominalLoop
    inner: NominalLoop

    @classmethod
    def of(cls, outer: Stage, inner: Stage, latency: float, inner_latency: float) -> NominalCascade:
        """Close both loops. `latency` runs until the inner controller uses the set-point."""
        links = LinkPair(steady_channel(0.0), steady_channel(inner_latency), round(outer.period / inner.period))
        own = outer.plant, outer.law, latency, outer.period
        alone = NominalLoop(inner.plant, inner.law, inner_latency, inner.period)
        return cls(*own, _NominalOuter(*own, TwoRates(outer, inner, links)), alone)

    def closed(self, extra_latency: float) -> Loop:
        return self.outer.closed(extra_latency)

    @cached_property
    def _alone(self) -> list[Nyquist]:
        return self.outer._alone + self.inner._alone

    @cached_property
    def stable(self) -> bool:
        return self.inner.stable and self.outer.stable

    @cached_property
    def sensitivity_peaks(self) -> Floats:
        return _highest(self.outer.sensitivity_peaks, self.inner.sensitivity_peaks)

    @cached_property
    def noise_gain_peaks(self) -> Floats:
        return _highest(self.outer.noise_gain_peaks, self.inner.noise_gain_peaks)

    def by_loop(self, margins: ClassicalMargins) -> dict[str, tuple[NominalLoop, ClassicalMargins]]:
        assert isinstance(margins, CascadeMargins)
        return {"outer loop": (self.outer, margins.outer), "inner loop": (self.inner, margins.inner)}

    def margins(self, *, refine: bool) -> CascadeMargins:
        both = outer, inner = self.outer.margins(refine=refine), self.inner.margins(refine=refine)
        by_gain = min(both, key=lambda margins: (margins.stable, abs(math.log(margins.gain_margin))))
        least = replace(
            min(both, key=lambda margins: margins.phase_margin),
            stable=outer.stable and inner.stable,
            gain_margin=by_gain.gain_margin,
            phase_crossover_frequency=by_gain.phase_crossover_frequency,
            delay_margin=min(outer.delay_margin, inner.delay_margin),
            peak_sensitivity=max(outer.peak_sensitivity, inner.peak_sensitivity),
        )
        shown = {each.name: getattr(least, each.name) for each in fields(least)}
        return CascadeMargins(**shown, outer=outer, inner=inner)


def _highest(outer: Floats, inner: Floats) -> Floats:
    return np.sort(np.append(outer, inner))[::-1][: len(outer)]
