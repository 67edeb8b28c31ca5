"""Gain, phase and delay margin and peak sensitivity, with the exact delay."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import Any

import numpy as np

from codesign.analysis import continuous_poles
from codesign.analysis.bode import Bode
from codesign.analysis.frequency_response import FrequencyResponse, line_weights
from codesign.analysis.nyquist import PEAKS, Nyquist
from codesign.analysis.stability import as_system
from codesign.analysis.stability.winding import has_no_outer_pole
from codesign.common.arrays import Floats
from codesign.common.errors import InputError
from codesign.common.units import format_quantity, format_time
from codesign.display.blocks import Basis, Block, Grid
from codesign.display.result import Result
from codesign.loop.closed_loop import Loop, close_loop, sample_plant
from codesign.loop.controllers import LossPolicy
from codesign.loop.delay_lines import Recursion
from codesign.loop.sampled_plant import SampledPlant
from network_models import Channel, constant_channel
from plant_models import Plant

# Below this many radians per period, sampling changes a delay margin by less than a part in ten thousand.
_SLOW_CROSSOVER = 0.01
_POLES_UP_TO_STATES, _CLEAR_OF_THE_CIRCLE = 50, 1e-9


@dataclass(frozen=True, repr=False)
class ClassicalMargins(Result):
    """The margins of a loop with a constant delay. A margin without a crossover is infinite.

    Attributes
    ----------
    stable : bool
        False for a marginal loop too: one with a pole on the stability limit within rounding, even a cancelled one.
    gain_margin : float
        Of the factors on the gain that put a pole on the stability limit, the nearest to 1. It may be below 1.
    phase_margin : float
        The least change of phase in degrees that does so, at any crossover. Negative if the loop is unstable.
    delay_margin : float
        The least added delay in seconds that does so. Zero if the loop is not stable.
    peak_sensitivity : float
        The peak of ``|1/(1 + L)|``. Infinite if the loop is not stable.
    gain_crossover_frequency : float or None
        Where ``|L| = 1`` and the phase margin is read, in rad/s.
    phase_crossover_frequency : float or None
        Where ``L`` is real and negative and the gain margin is read, in rad/s.
    gain_crossover_frequencies : tuple of float
        Every gain crossover, rising. The delay margin may be set by another than the phase margin.
    """

    stable: bool
    gain_margin: float
    phase_margin: float
    delay_margin: float
    peak_sensitivity: float
    gain_crossover_frequency: float | None = None
    phase_crossover_frequency: float | None = None
    gain_crossover_frequencies: tuple[float, ...] = ()

    @property
    def least_gain_margin(self) -> float:
        """The factor by which the gain can both rise and fall, or 0 if the loop is unstable."""
        return max(self.gain_margin, 1 / self.gain_margin) if self.stable else 0.0

    gain_room = least_gain_margin  # Its released name.

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {
            "note": "a null margin is infinite, and a null frequency means that there is no crossover"
        }

    def blocks(self) -> list[Block]:
        direction = " (the gain must not fall)" if self.stable and self.gain_margin < 1 else ""
        rows = [
            ("Gain margin", format_quantity(self.gain_margin) + _at(self.phase_crossover_frequency) + direction),
            ("Phase margin", format_quantity(self.phase_margin, "angle") + _at(self.gain_crossover_frequency)),
            ("Delay margin", format_time(self.delay_margin)),
            ("Peak sensitivity", format_quantity(self.peak_sensitivity)),
        ]
        title = "At the mean latency, without losses" + ("" if self.stable else ": not stable")
        return [Grid(rows, title=title, basis=Basis.EXACT)]


def _at(frequency: float | None) -> str:
    return "" if frequency is None else f" at {format_quantity(frequency)} rad/s"


def classical_margins(open_loop: Any, dead_time: float = 0.0) -> ClassicalMargins:
    """Return the margins of a continuous open loop under negative feedback.

    Parameters
    ----------
    open_loop : python-control system or Plant
        One input and one output.
    dead_time : float
        Seconds of delay in the loop, beside a `Plant`'s own.

    Returns
    -------
    ClassicalMargins
        The gain margin as a factor, the phase margin in degrees, the delay margin in seconds, and the crossover
        frequencies in rad/s.

    Examples
    --------
    >>> round(classical_margins(Plant.from_transfer_function([1], [1, 3, 3, 1])).gain_margin, 6)
    8.0
    """
    model = open_loop if isinstance(open_loop, Plant) else Plant.from_control(open_loop)
    if model.D.shape != (1, 1) or not 0 <= dead_time < math.inf:
        raise InputError("Give an open loop with one input and one output, and a finite dead time of zero or more.")
    delay, direct = model.dead_time + dead_time, float(model.D[0, 0])

    def response(frequencies: Floats) -> np.ndarray:
        try:
            states = np.linalg.solve(1j * frequencies[:, None, None] * np.eye(model.order) - model.A, model.B[None])
        except np.linalg.LinAlgError:  # A frequency is that of an undamped pole.
            return response(frequencies * (1 + 1e-9))
        return ((model.C @ states)[:, 0, 0] + direct) * np.exp(-1j * delay * frequencies)

    closed_poles = continuous_poles.undelayed_poles(model)
    rates = np.abs(np.concatenate([model.poles, closed_poles, [1 / delay if delay else 0]]))
    rates = rates[rates > 1e-15 * rates.max()] if rates.any() else np.ones(1)
    # Past every corner, more turns of the delay only repeat the last one at a lower gain.
    top = 10 * rates.max() + 4 * np.pi / delay if delay else 1e5 * rates.max()
    curve = Nyquist(response, 1e-5 * rates.min(), top, delay, model.poles, ends_on_axis=False)
    stable = continuous_poles.is_stable(model, delay, curve.crossovers, curve.phases, curve.falling)
    margins = _margins_of(curve, stable=stable)
    return replace(margins, delay_margin=0.0) if abs(direct) >= 1 - continuous_poles.ROUNDING else margins


def _margins_of(curve: Nyquist, *, stable: bool) -> ClassicalMargins:
    gain_margin, real_at = min(curve.gain_factors, key=lambda pair: abs(math.log(pair[0])), default=(math.inf, None))
    crossovers = tuple(curve.crossovers.tolist())
    frequencies = crossovers[curve.turns.argmin()] if crossovers else None, real_at, crossovers
    if curve.is_marginal:
        return ClassicalMargins(False, 1.0, 0.0, 0.0, math.inf, *frequencies)
    if not stable:
        return ClassicalMargins(False, gain_margin, -curve.phase_margin, 0.0, math.inf, *frequencies)
    peak = float(curve.sensitivity_peaks[0])
    return ClassicalMargins(True, gain_margin, curve.phase_margin, curve.delay_margin, peak, *frequencies)


@dataclass(frozen=True, eq=False)
class NominalLoop:
    """A sampled loop with a constant `latency` and no losses, opened at the plant's input.

    With several inputs, each is taken alone with the others closed, but a delay acts on all of them together.
    """

    plant: Plant
    law: Recursion
    latency: float
    period: float

    @cached_property
    def has_stable_poles(self) -> bool:
        """Whether the closed loop's poles lie inside the unit circle."""
        return self._tolerates(0.0)

    def closed(self, extra_latency: float) -> Loop:
        """Close the loop with some more latency, in seconds."""
        return close_loop(self.plant, self.law, steady_channel(self.latency + extra_latency), self.period, LossPolicy())

    def _tolerates(self, extra_latency: float) -> bool:
        loop = self.closed(extra_latency)
        short = loop.recursion.condensed or loop.recursion
        if loop.recursion.full_size > max(_POLES_UP_TO_STATES, 3 * short.core_size):
            verdict = has_no_outer_pole(short.core[0], short.delays, line_weights(short))
        else:
            radius = abs(np.linalg.eigvals(loop.recursion.written_out().core[0])).max(initial=0)
            verdict = radius < 1 if abs(radius - 1) > _CLEAR_OF_THE_CIRCLE else None
        return bool(as_system(loop)[1].is_stable() if verdict is None else verdict)

    @cached_property
    def stable(self) -> bool:
        """Whether the loop is stable, and not marginal."""
        return self.has_stable_poles and not any(curve.is_marginal for curve in self._alone)

    @cached_property
    def _sampled(self) -> SampledPlant:
        return sample_plant(self.plant, steady_channel(self.latency), self.period, LossPolicy())

    def _responses(self, frequencies: Floats) -> tuple[np.ndarray, np.ndarray]:
        """Return the law's response from the samples to the commands, and the open loop's."""
        angles = frequencies * self.period
        law, plant = self._law_response(angles), _held(self._sampled)(angles)
        around = law * plant if self.plant.D.size == 1 else law @ plant
        return law, around * -np.exp(-1j * angles * self._sampled.whole_periods)[:, None, None]

    @cached_property
    def _law_response(self) -> FrequencyResponse:
        short = self.law.condensed or self.law
        return FrequencyResponse(replace(short, matrix=short.matrix[:, :-1]))

    def _curves(self, pick: Callable[[np.ndarray, int], np.ndarray]) -> list[Nyquist]:
        law, period, inputs = self.law, self.period, self.plant.inputs
        delay = period * (self._sampled.whole_periods + max(law.delays, default=law.states) + 2)
        poles = np.concatenate([np.exp(self.plant.poles * period), self._law_response.poles])
        poles = np.log(poles[poles != 0].astype(complex)) / period
        poles = poles.real + 1j * abs(poles.imag)

        def response(index: int, frequencies: Floats) -> np.ndarray:
            around = self._responses(frequencies)[1]
            return around[:, 0, 0] if inputs == 1 else pick(around, index)

        return [
            Nyquist(partial(response, index), 1e-8 / period, np.pi / period, delay, poles, ends_on_axis=True)
            for index in range(inputs)
        ]

    @cached_property
    def _alone(self) -> list[Nyquist]:
        return self._curves(_one_input)

    @cached_property
    def sensitivity_peaks(self) -> Floats:
        """The highest peaks of the sensitivity, falling. They are infinite if the loop is not stable."""
        if not self.stable:
            return np.full(PEAKS, math.inf)
        return np.max([curve.sensitivity_peaks for curve in self._alone], axis=0)

    @cached_property
    def noise_gain_peaks(self) -> Floats:
        """The same for the gain from an error in the samples to the commands."""

        def gain(frequencies: Floats) -> Floats:
            law, around = self._responses(frequencies)
            if self.plant.inputs == 1:
                return np.linalg.norm(law[:, 0], axis=-1) / abs(1 + around[:, 0, 0])
            return np.linalg.norm(np.linalg.solve(np.eye(self.plant.inputs) + around, law), 2, axis=(1, 2))

        if not self.stable:
            return np.full(PEAKS, math.inf)
        return np.max([curve.peaks(gain) for curve in self._alone], axis=0)

    def by_loop(self, margins: ClassicalMargins) -> dict[str, tuple[NominalLoop, ClassicalMargins]]:
        """Return each loop that has a frequency response of its own, with its part of the `margins`, by its name."""
        return {"": (self, margins)}

    def frequency_response(self) -> Bode:
        """Return the open loop at the input where it comes nearest to −1."""
        return max(self._alone, key=lambda curve: curve.sensitivity_peaks[0]).bode()

    def margins(self, *, refine: bool) -> ClassicalMargins:
        """Return the margins.

        A fraction of a period is not a mere turn of phase in a sampled loop, so `refine` finds the delay margin anew
        by adding latency.
        """
        alone, stable, period = self._alone, self.stable, self.period
        together = alone if self.plant.inputs == 1 else self._curves(_all_inputs)
        each = [_margins_of(curve, stable=stable) for curve in alone]
        delay_margin = min(curve.delay_margin for curve in together) if stable else 0.0
        fastest = max(curve.crossovers.max(initial=0) for curve in together)
        if refine and 0 < delay_margin < 1000 * period and fastest * period > _SLOW_CROSSOVER:
            delay_margin = _first_failure(self._tolerates, delay_margin)
        by_gain = min(each, key=lambda margins: abs(math.log(margins.gain_margin)))
        return replace(
            _margins_of(min((*alone, *together), key=lambda curve: curve.phase_margin), stable=stable),
            gain_margin=by_gain.gain_margin,
            phase_crossover_frequency=by_gain.phase_crossover_frequency,
            delay_margin=delay_margin,
            peak_sensitivity=max(margins.peak_sensitivity for margins in each),
        )


@lru_cache(maxsize=8)
def steady_channel(latency: float) -> Channel:
    """Return the channel with this constant latency: the same one each time, so that what is made from it is kept."""
    return constant_channel(latency)


@lru_cache(maxsize=8)
def _held(sampled: SampledPlant) -> FrequencyResponse:
    """Return the plant from the commands to the samples, but for its whole periods of delay."""
    readout = np.pad(sampled.readout, ((0, 0), (0, sampled.plant.inputs)))
    return FrequencyResponse(Recursion(np.vstack([sampled.step[0, :, :-1], readout]), sampled.states))


def _one_input(around: np.ndarray, index: int) -> np.ndarray:
    """Return the open loop at one input, with the others closed."""
    return 1 / np.linalg.inv(np.eye(around.shape[-1]) + around)[:, index, index] - 1


def _all_inputs(around: np.ndarray, index: int) -> np.ndarray:
    """Return one eigenvalue, counted by size. A delay of all inputs turns each of them."""
    values = np.linalg.eigvals(around)
    return np.take_along_axis(values, np.argsort(abs(values)), axis=-1)[:, index]


def _first_failure(holds: Callable[[float], bool], estimate: float) -> float:
    low = 0.0
    for high in estimate * np.array([0.25, 0.5, 0.75, 0.9, 1.001, 1.1, 1.25, 1.5, 2, 4]):
        if not holds(high):
            while high - low > 1e-6 * estimate:
                low, high = ((low + high) / 2, high) if holds((low + high) / 2) else (low, (low + high) / 2)
            return float(low)
        low = high
    return estimate
