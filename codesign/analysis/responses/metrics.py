"""Overshoot, settling time and IAE of a step response."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from codesign.analysis.responses.steps import OUTPUT, StepResponse
from codesign.common.arrays import Floats, Ints
from codesign.loop.closed_loop import SETPOINT
from codesign.loop.sampled_plant import TICKS_PER_PERIOD

SETTLING_BAND = 0.02
# Shares of the response's size: what counts as at rest, and as no offset, overshoot or motion between samples.
_AT_REST, _NEGLIGIBLE = 1e-6, 1e-5
_TICKS_PER_RADIAN, _FEWEST_TICKS, _MOST_TICKS = 16, 16, 512
_MOST_VALUES = 2**23


@dataclass(frozen=True, eq=False)
class Trajectory:
    """The `outputs` that were followed, with a row for each phase, and the value that they tend to."""

    times: Floats
    outputs: Floats
    final: float


@dataclass(frozen=True)
class StepMetrics:
    """Figures of the mean response, or of the worst phase of a periodic channel. NaN is undecided.

    `by_row` has them for each row of the `trajectory`.
    """

    overshoot: float = math.nan
    settling_time: float = math.nan
    iae: float = math.nan
    worst_phase: int = 0
    by_row: Mapping[str, Floats] = field(default_factory=dict, compare=False)
    trajectory: Trajectory | None = field(default=None, compare=False)


class Tally:
    """The metrics of several outputs that come piece by piece, and tend to `final` in place of `target`."""

    def __init__(self, count: int, final: float, target: float, size: float) -> None:
        # A load's effect has no step to be measured against, so its own size serves.
        self.band = SETTLING_BAND * (abs(final) if target else size)
        self._final, self._target = final, target
        self._highest, self._settled, self._area = np.full(count, -math.inf), np.zeros(count), np.zeros(count)
        self._last: tuple[Floats, Floats] | None = None

    def add(self, times: Floats, outputs: Floats) -> None:
        """Take in the next piece, of shape (times, count)."""
        if self._last is None:
            self._settled += times[0]
            self._area += times[0] * self._target
        else:
            times, outputs = np.append(self._last[0], times), np.vstack([self._last[1], outputs])
        self._last = times[-1:], outputs[-1:]
        steps = np.diff(times)
        self._area += (np.append(steps, 0) + np.append(0, steps)) / 2 @ abs(self._target - outputs)
        self._highest = np.maximum(self._highest, outputs.max(axis=0) if self._final > 0 else -outputs.min(axis=0))
        outside = abs(outputs - self._final) > self.band
        enters = outside[:-1] > outside[1:]
        if not len(rows := np.flatnonzero(enters.any(axis=0))):
            return
        last = len(steps) - 1 - enters[::-1, rows].argmax(axis=0)
        before, after = (abs(outputs[place, rows] - self._final) - self.band for place in (last, last + 1))
        self._settled[rows] = times[last] + steps[last] * before / (before - after)

    def end_as(self, times: Floats, errors: Floats, multiples: Floats) -> None:
        """Let each output go on as `final` plus its multiple of these `errors`."""
        if not len(times):
            return
        self.add(times[:1], self._final + errors[0] * multiples[None])
        self._area += abs(multiples) * np.trapezoid(abs(errors), times)
        extremes = np.outer([errors.min(), errors.max()], multiples) + self._final
        self._highest = np.maximum(self._highest, (np.sign(self._final) * extremes).max(axis=0))
        sizes, bands = abs(errors), self.band / abs(multiples).clip(min=1e-100)
        outside_until = np.maximum.accumulate(sizes[::-1])[::-1]
        rows = np.flatnonzero(outside_until[0] > bands)
        last = np.searchsorted(-outside_until, -bands[rows]) - 1
        after = (last + 1).clip(max=len(times) - 1)
        share = (sizes[last] - bands[rows]) / (sizes[last] - sizes[after]).clip(min=1e-300)
        self._settled[rows] = times[last] + (times[after] - times[last]) * share.clip(max=1)

    def figures(self) -> dict[str, Floats]:
        """Return each output's metrics so far."""
        overshoot = self._highest / (abs(self._final) if self._target and self._final else math.nan) - 1
        overshoot[overshoot < _NEGLIGIBLE] = 0
        return {"overshoot": overshoot, "settling_time": self._settled.copy(), "iae": self._area.copy()}


def ticks_for_poles(response: StepResponse, *, oscillating: bool = False) -> float:
    """Return at how many moments of a period the plant's poles must be followed, or only those that oscillate."""
    poles = response.loop.sampled.plant.poles * response.loop.sampled.period
    swings = abs(poles.imag) * (abs(poles.imag) > 0.2 * abs(poles.real))
    # A pole that does not oscillate needs few moments, however fast it is.
    return float(_TICKS_PER_RADIAN * np.maximum(swings, abs(poles).clip(max=0 if oscillating else 4)).max(initial=0))


def step_metrics(response: StepResponse, fewest_ticks: int = _FEWEST_TICKS) -> StepMetrics:
    """Follow a stable loop until it has reached its exact rest: finely, then by its samples once it is smooth."""
    loop, count = response.loop, ticks_for_poles(response)
    if count > _MOST_TICKS:
        return StepMetrics()
    ticks = response.ticks(count) if (count := max(fewest_ticks, math.ceil(count))) > 1 else np.zeros(1, np.int64)
    rest = response.rest(ticks)
    periods = 64 + 8 * (sum(loop.recursion.delays) + len(loop.sampled.cuts))
    times, outputs, is_smooth = np.empty(0), np.empty((len(rest), 0)), False
    fine_periods, fine_values = 0, 0
    while periods <= response.most_periods:
        moments = ticks[:1] if is_smooth else ticks
        if len(rest) * periods * len(moments) > _MOST_VALUES:
            break
        trajectory = response.outputs(periods, moments)
        if not is_smooth:
            fine_periods = fine_values = 0
        times = np.append(times[:fine_values], response.times(periods, moments, OUTPUT)[fine_periods:])
        outputs = np.hstack([outputs[:, :fine_values], trajectory[:, fine_periods:].reshape(len(rest), -1)])
        size, last = abs(outputs).max(), np.arange(periods - periods // 4, periods)
        places = np.add.outer(np.arange(len(rest)), last) % len(rest)
        if abs(trajectory[:, last] - rest[places, : len(moments)]).max() <= _AT_REST * size:
            return _measured(times, outputs, rest, float(response.source == SETPOINT))
        if not is_smooth:
            is_smooth = _departure_from_samples(trajectory[:, last], ticks) <= _NEGLIGIBLE * size
            fine_periods, fine_values = periods, len(times)
        periods = min(2 * periods, max(response.most_periods, periods + 1))
    return StepMetrics()


def _departure_from_samples(trajectory: Floats, ticks: Ints) -> float:
    """Return how far a trajectory strays from the straight lines between its samples."""
    lines = trajectory[:, :-1, :1] + np.diff(trajectory[..., :1], axis=1) * ticks / TICKS_PER_PERIOD
    return float(abs(trajectory[:, :-1] - lines).max())


def _measured(times: Floats, outputs: Floats, rest: Floats, target: float) -> StepMetrics:
    final, peak = float(rest.mean()), float(abs(outputs).max())
    tally = Tally(len(outputs), final, target, peak)
    tally.add(times, outputs.T)
    rows = tally.figures()
    worst_phase = int(rows["iae"].argmax())
    if abs(rest - target).max() > _AT_REST * (target or peak):
        rows["iae"][:] = math.inf
    if target and abs(final) <= _NEGLIGIBLE * peak:
        rows["overshoot"][:] = rows["settling_time"][:] = math.nan
    else:
        if abs(rest - final).max() > tally.band:
            rows["settling_time"][:] = math.inf
        if target and (ripple := float((rest / final).max()) - 1) >= _NEGLIGIBLE:
            rows["overshoot"] = rows["overshoot"].clip(min=ripple)
    overshoot, settling_time, iae = (float(rows[name].max()) for name in ("overshoot", "settling_time", "iae"))
    return StepMetrics(overshoot, settling_time, iae, worst_phase, rows, Trajectory(times, outputs, final))
