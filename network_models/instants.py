"""Sampling and writing instants that move from period to period.

Such jitter cannot be folded into the latency: a late sample also lengthens the time since the last one, and a write
belongs to its scan, whichever command it carries. Times are seconds after a period's nominal sampling instant.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from network_models.rhythm import Rhythm


@dataclass(frozen=True)
class ScanLimits:
    """Hard limits on the instants of a loop whose inputs and outputs travel in periodic scans.

    Attributes
    ----------
    scan : float
        The scan period. The loop's period is `per_period` scans, and the first of them takes the sample.
    sample, write : (float, float)
        The earliest and the latest instant of the sample, and of that first scan's write.
    scans : (int, int)
        The fewest and the most scans from a sample to the one that carries its command.
    tied : bool
        Whether one request both samples and writes, so that one delay moves both.
    spacing : int
        The fewest scans between two that each carry a new command.
    rhythm : Rhythm, optional
        The orders in which the counts of scans and the missed samples can come. The limits themselves allow any.
    """

    scan: float
    per_period: int
    sample: tuple[float, float]
    write: tuple[float, float]
    scans: tuple[int, int]
    tied: bool = False
    spacing: int = 1
    rhythm: Rhythm | None = None

    @property
    def latency(self) -> tuple[float, float]:
        """The least and the greatest time from a sample to its write."""
        (fewest, most), (early, late) = self.scans, self.write
        return fewest * self.scan + early - self.sample[1], most * self.scan + late - self.sample[0]

    @property
    def arrival(self) -> tuple[float, float]:
        """The earliest and the latest write of a command, after its nominal sampling instant."""
        return self.scans[0] * self.scan + self.write[0], self.scans[1] * self.scan + self.write[1]

    @cached_property
    def slots(self) -> list[int]:
        """The scans of a period, from 0, that can carry a new command."""
        return sorted({count % self.per_period for count in range(self.scans[0], self.scans[1] + 1)})

    @cached_property
    def draws(self) -> list[int]:
        """For each slot, the number of the independent delay that moves its write. The sample's own is 0.

        Slots that never both carry a new command in one period share a delay, which changes nothing.
        """
        numbers: dict[object, int] = {"sample": 0}

        def kind(slot: int) -> object:
            if self.tied and slot == 0:
                return "sample"
            counts = range(self.scans[0], self.scans[1] + 1)
            laps = [count // self.per_period for count in counts if count % self.per_period == slot]
            return ("lap", laps[0]) if len(laps) == 1 else ("stretch", slot // self.spacing)

        return [numbers.setdefault(kind(slot), len(numbers)) for slot in self.slots]

    def covering(self, latency: tuple[float, float]) -> ScanLimits:
        """Return the limits with writes so much earlier and later that they fill an interval of latencies."""
        earlier, later = self.latency[0] - latency[0], latency[1] - self.latency[1]
        if max(earlier, later) <= 1e-9 * self.scan:
            return self
        return replace(self, write=(self.write[0] - max(earlier, 0), self.write[1] + max(later, 0)), tied=False)


@dataclass(frozen=True, eq=False)
class Instants:
    """When each state of a channel samples and writes.

    Attributes
    ----------
    samples : (N,) ndarray
        The instant of the period's sample.
    scans : (N,) ndarray
        The scans from that sample to the one that carries its command.
    writes : (N, slots) ndarray
        The instant of the write in each of the period's `limits.slots`, less the whole scans before it.
    free_samples : bool
        Whether the sample's instant is independent of all else, in this period and in others.
    """

    limits: ScanLimits
    samples: NDArray[np.float64]
    scans: NDArray[np.int64]
    writes: NDArray[np.float64]
    free_samples: bool = False

    def select(self, states: NDArray[np.intp]) -> Instants:
        """Return the instants of some states."""
        return replace(self, samples=self.samples[states], scans=self.scans[states], writes=self.writes[states])

    def arrivals(self, paths: NDArray[np.int64]) -> NDArray[np.float64]:
        """Return when each period's command is written, along sequences of states. The last state is taken to stay."""
        laps, slots = np.divmod(self.scans[paths], self.limits.per_period)
        landing = np.take_along_axis(paths, (np.arange(paths.shape[1]) + laps).clip(max=paths.shape[1] - 1), axis=1)
        return self.scans[paths] * self.limits.scan + self.writes[landing, np.searchsorted(self.limits.slots, slots)]
