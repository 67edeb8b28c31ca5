"""`Requirement`: a metric held against its limit."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from codesign.metrics.register import METRICS

_ROUNDING = 1e-12


@dataclass(frozen=True)
class Requirement:
    """A limit on a metric, and the metric's value. NaN is undecided, which meets no limit."""

    name: str
    limit: float
    value: float
    #: How far the value may be off because the channels are approximate. It counts against the limit.
    error: float = 0.0
    #: If given, `value` is what this share of single runs keep, with allowance for sampling error.
    share: float | None = None

    @property
    def shortfall(self) -> float:
        """By what share the value misses the limit. Negative is room to spare."""
        excess = self.limit - self.value if METRICS[self.name].more_is_better else self.value - self.limit
        return (excess + self.error) / (self.limit or 1.0)

    @property
    def is_undecided(self) -> bool:
        """Whether the value is unknown, or misses the limit only by its error."""
        return math.isnan(self.value) or (not self.met and replace(self, error=0.0).met)

    @property
    def met(self) -> bool:
        """Whether the value keeps the limit."""
        return self.shortfall <= _ROUNDING
