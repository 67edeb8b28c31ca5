"""A proof by the small-gain theorem, for loops whose dead time is too long for LMIs. It uses no solver.

Jitter and held losses make errors in the input and in the sample, whose energy is bounded by that of the signal's
changes. A sample that moves errs in proportion to the plant's rate of change. The loop at a constant latency, with
its delay lines kept as such, leads those errors back to the changes and the rates.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from codesign.analysis.bounds import greatest_motion, greatest_response
from codesign.analysis.guarantee.peak_gains import peaks_of_changes, radius_is_below
from codesign.analysis.guarantee.problem import Problem
from codesign.common.arrays import Floats
from codesign.common.errors import SizeLimitError
from codesign.loop.closed_loop import NOISE, close_loop
from network_models import constant_channel
from plant_models import Plant
from plant_models.sampling import held_motion

_PIECES = 32


@dataclass(frozen=True, eq=False, repr=False)
class SmallGainCertificate:
    """The claim that the gain round the loop of errors is below 1. Checking it computes that gain anew."""

    problem: Problem
    method = "the small-gain theorem"

    @property
    def verified(self) -> bool:
        """Whether the gain is below 1."""
        return self.gain < 1

    @cached_property
    def gain(self) -> float:
        """An upper bound on the gain round the loop of errors. It is infinite where the test does not apply."""
        if obstacle(self.problem):
            return math.inf
        try:
            with np.errstate(all="ignore"):
                return math.inf if (gains := _gains(self.problem)) is None else _radius_bound(gains)
        except (np.linalg.LinAlgError, SizeLimitError):
            return math.inf

    def __repr__(self) -> str:
        return f"SmallGainCertificate(gain={self.gain:.4g}, verified={self.verified})"


def obstacle(problem: Problem) -> str | None:
    """Name what keeps the test from applying to a problem, if anything does."""
    sample_lost, command_lost = np.any(problem.outcomes, axis=0)
    skips = sample_lost and problem.policy.on_lost_sample == "skip"
    if problem.plant.D.any():
        return "a plant with a direct term"
    if (command_lost or skips) and problem.policy.on_lost_command == "zero":
        return "an actuator that goes to zero"
    return "a dynamic controller that skips" if skips and problem.law.full_size else None


def shortfall(certificate: SmallGainCertificate) -> str:
    """Say why the test fails, as the end of a sentence about it."""
    if named := obstacle(certificate.problem):
        return f"does not cover {named}"
    if certificate.gain < math.inf:
        return f"gives {certificate.gain:.3g} where it needs less than 1"
    return "could not bound the loop's response"


def holds_sample(problem: Problem) -> bool:
    """Return whether the controller can meet an old sample in the place of a lost one."""
    return any(sample_lost for sample_lost, _ in problem.outcomes) and problem.policy.on_lost_sample == "hold"


def late_periods(problem: Problem) -> int:
    """Return the periods by which losses can delay a command. A lost one acts as if the next to arrive overtook it."""
    sample_lost, command_lost = np.any(problem.outcomes, axis=0)
    return problem.limits.consecutive_losses * bool(command_lost or (sample_lost and not holds_sample(problem)))


def overlap_energy(length: float) -> float:
    """Bound the energy of pulses that come once in a period and last up to `length` periods, per squared height.

    For the share `part` of each period up to ``whole + 1`` of them overlap, and for the rest up to `whole`. Cauchy and
    Schwarz's inequality does the rest.
    """
    whole, part = divmod(length, 1)
    return part * (whole + 1) ** 2 + (1 - part) * whole**2


def _gains(problem: Problem) -> Floats | None:
    """Bound the gains in energy round the loop: of the changes of each command and output, then of the rates."""
    plant, period, losses = problem.plant, problem.period, problem.limits.consecutive_losses
    holds = holds_sample(problem)
    # Times count from the earliest sample.
    scans = problem.limits.scans
    window = scans.sample[1] - scans.sample[0] if scans else 0.0
    least, greatest = scans.latency if scans else problem.limits.latency
    least += window
    greatest += late_periods(problem) * period
    middle, reach = (least + greatest) / 2, (greatest - least) / 2 + 1e-10 * period
    phase, order, inputs = (middle + plant.dead_time) % period, plant.order, plant.inputs

    # The usual sample is in the middle of its window, as if the input stayed what it was just before that.
    to_middle = held_motion(plant, window / 2)[:order]
    usual = replace(plant, C=plant.C @ to_middle[:, :order], D=plant.C @ to_middle[:, order:]) if window else plant
    if window and not usual.D.any():
        return None
    loop = close_loop(usual, problem.law, constant_channel(middle), period, problem.policy)
    recursion, size, states = loop.recursion, loop.recursion.core_size, loop.sampled.states
    matrix, drive = recursion.matrix[0], np.eye(loop.sampled.width)
    seen = np.vstack([drive[states : states + inputs], loop.sampled.readout @ drive[:states]])
    if window:
        rate = plant.A @ drive[:order] + plant.B @ drive[states - inputs : states]
        seen = np.vstack([seen, usual.C @ rate, rate])

    directions, choices = _input_errors(plant, period, phase, reach)
    from_noise = matrix[:, size:][:, NOISE]
    sources = np.hstack([np.eye(size, order) @ directions, from_noise[:size]])
    direct = np.hstack([np.zeros((len(seen), directions.shape[1])), seen @ from_noise[size:]])
    errors_to_signals = np.block([[matrix[:size, :size], sources], [seen @ matrix[size:, :size], direct]])
    rates = len(seen) - inputs - plant.outputs
    if (peaks := peaks_of_changes(replace(recursion, matrix=errors_to_signals), rates)) is None:
        return None

    from_state, from_sample = np.split(peaks, [directions.shape[1]], axis=1)
    held_error = math.sqrt(losses * (losses + 1) / 2) * holds
    gains = np.hstack([(from_state @ choices).min(axis=0), from_sample * held_error, np.zeros((len(seen), rates))])
    if window:
        # A sample that is held repeats its error.
        gains += from_sample @ _sample_error(plant, period, phase, reach, window) * math.sqrt(1 + losses * holds)
    return gains


def _input_errors(plant: Plant, period: float, phase: float, reach: float) -> tuple[Floats, Floats]:
    """Return directions in which misplaced jumps move the state, and one or two bounds on how far along each.

    A jump is due `phase` seconds into a period, and comes up to `reach` earlier or later. The error lies along one
    direction, but for a smaller rest in any.
    """
    order, inputs = plant.order, plant.inputs
    energy = period * math.sqrt(overlap_energy(reach / period))
    mean, rest = _input_directions(plant, period)
    directions, spread = np.hstack([mean, np.eye(order)]), np.vstack([np.eye(inputs), rest]) * energy
    if 2 * reach >= period:
        return directions, spread[None]

    # A short pulse counts by its area, which is far less than its energy. It can fall in two periods.
    pulses = 0 * spread
    for due in (phase - period, phase, phase + period):
        if (start := max(0.0, due - reach)) < (end := min(period, due + reach)):
            longest = min(end - start, max(due - start, end - due))
            directions = np.hstack(
                [directions, held_motion(plant, period - (start + end) / 2)[:order, :order] @ plant.B]
            )
            turn = greatest_response(plant, np.eye(order), plant.A @ plant.B, period - end, period - start)
            pulses[inputs : inputs + order] += longest * (end - start) / 2 * turn
            pulses = np.vstack([pulses, longest * np.eye(inputs)])
    return directions, np.array([np.pad(spread, ((0, len(pulses) - len(spread)), (0, 0))), pulses])


def _sample_error(plant: Plant, period: float, phase: float, reach: float, window: float) -> Floats:
    """Bound a moving sample's error by ``[command's changes; output's changes; output's rate; state's rate]``."""
    # For so long within the window can each jump make the input differ from the usual one before the window.
    laps = math.ceil((reach + window) / period) + 1
    due = phase + period * np.arange(-laps, laps + 1)
    lengths = np.where(due < -1e-10 * period, due + reach, window - due + reach).clip(0, window)
    of_jumps = lengths.sum() * greatest_response(plant, plant.C, plant.B, 0, window)
    of_rate = window**2 / 8 * greatest_response(plant, plant.C @ plant.A, np.eye(plant.order), 0, window)
    identity = np.eye(plant.outputs)
    return np.hstack([of_jumps, 0 * identity, window / 2 * identity, of_rate])


def _input_directions(plant: Plant, period: float) -> tuple[Floats, Floats]:
    """Return the mean of ``exp(A·t)·B`` over a period, and a bound on its root mean square distance from that mean."""
    order, width = plant.order, period / _PIECES
    motion = held_motion(plant, np.arange(_PIECES + 1) * width)
    mean, starts = motion[-1, :order, order:] / period, motion[:-1, :order, :order] @ plant.B
    distance = abs(starts - mean) + width * greatest_motion(plant.A[None], width) @ abs(plant.A @ starts)
    return mean, np.sqrt((distance**2).mean(axis=0))


def _radius_bound(gains: Floats) -> float:
    radius = 1.001 * float(abs(np.linalg.eigvals(gains)).max()) + 1e-12
    return radius if radius_is_below(gains, radius) else math.inf
