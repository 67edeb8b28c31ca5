"""`synthesize`: state feedback that makes the loop mean-square stable, at the least cost that can be found."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from codesign.analysis.cost import mean_squares, square_forms
from codesign.analysis.stability import Certificate, JumpSystem
from codesign.analysis.synthesis import knowledge
from codesign.analysis.synthesis.descent import GainedLoop, descend, stabilise, static_loops, switched_loop
from codesign.analysis.synthesis.hidden_modes import has_unreached_unstable_mode
from codesign.analysis.synthesis.knowledge import Knowledge, KnownMode
from codesign.analysis.synthesis.riccati import Regulator, Riccati
from codesign.common.arrays import Floats, Ints
from codesign.common.errors import InputError, SizeLimitError
from codesign.common.units import format_quantity, format_time
from codesign.controllers.base import Controller
from codesign.controllers.state_feedback import StateFeedback
from codesign.display.blocks import Basis, Block, Grid, Text
from codesign.display.result import Result
from codesign.engine.evaluation import Evaluation
from codesign.engine.noise import noise_metrics, noise_of, weights_of
from codesign.loop.closed_loop import Loop, close_loop, sample_plant
from codesign.studyfile.files import study_text, with_controller
from codesign.studyfile.spec import Spec
from network_models import Channel, InfeasibleTimingError
from network_models.chains import closed_classes
from plant_models.sampling import noise_spread

#: The most unknowns in the Lyapunov equations of all channels together, and the most entries of one gain.
MAX_UNKNOWNS, MAX_ENTRIES = 3000, 64
_OPTIMAL_WITHIN, _DIGITS = 1e-6, 6


@dataclass(frozen=True, repr=False)
class Synthesis(Result):
    """A gain for ``u = −gain·y``, checked on the full loop.

    Attributes
    ----------
    exists : bool or None
        True if a gain was found, False if none can exist, and None if none was found. `reason` says more.
    gain : ndarray or None
        Shape (inputs, outputs), or (modes, inputs, outputs) with one gain for each of `modes`.
    modes : list of KnownMode, or None
        What the controller knows: `sample_lost` now, and the `latency` of the command sent `lag` periods ago, which
        is None if that was lost. If `lag` is None, only `sample_lost` counts.
    spectral_radius, cost : float
        Of the full loop, on its worst channel. Without a gain, the radius is the least that was reached.
    least_cost : float
        A lower bound on the cost of any stabilising controller, from the coupled Riccati equations, or NaN.
    certificates : list of Certificate
        The checked Lyapunov matrices of the full loop on each channel.
    approximation : str or None
        How the channels fall short of the network's model, if they do. Stability is then not proven.
    is_measured : bool
        Whether the channels are fitted to measurements. Nothing is then proven of the real network.
    """

    exists: bool | None
    reason: str | None = None
    gain: Floats | None = None
    modes: Sequence[KnownMode] | None = None
    lag: int | None = None
    spectral_radius: float = math.nan
    cost: float = math.nan
    least_cost: float = math.nan
    certificates: Sequence[Certificate] = ()
    approximation: str | None = None
    _spec: Spec | None = field(default=None, compare=False)
    is_measured: bool = False
    is_simulated: bool = False

    @property
    def stable(self) -> bool:
        """Whether there is a gain, and the loop is mean-square stable with it on every channel."""
        return self.gain is not None

    @property
    def optimal(self) -> bool:
        """Whether the cost meets the lower bound, so that no controller of any kind does better."""
        return math.isfinite(self.cost) and self.cost <= self.least_cost * (1 + _OPTIMAL_WITHIN)

    @property
    def succeeded(self) -> bool:
        return self.stable

    def to_dict(self) -> dict[str, Any]:
        names = "gain", "stable", "exists", "reason", "spectral_radius", "cost", "least_cost", "optimal", "lag"
        return {name: getattr(self, name) for name in names} | {
            "modes": [it._asdict() for it in self.modes or ()] or None,
            "cautions": [self.approximation] if self.approximation else [],
        }

    def save_study(self, path: str | Path) -> None:
        """Write the study with the gain as its controller."""
        if (spec := self._spec) is None:
            cause = "A study holds one gain for all modes. Leave out --per-mode" if self.stable else "There is no gain"
            raise InputError(f"{cause}, or save the answer as JSON.", file=path)
        self._write(path, lambda path: study_text(spec, path.absolute().parent))

    def blocks(self) -> list[Block]:
        if self.gain is None:
            if self.exists is False:
                return [Text(f"No gain exists. {self.reason}", Basis.EXACT)]
            return [Text(f"No gain was found, though one may exist. {self.reason}", Basis.SEARCHED)]
        figures = [
            ("Spectral radius", format_quantity(self.spectral_radius, digits=6)),
            ("Cost", format_quantity(self.cost, digits=6)),
            ("Least cost of any controller", format_quantity(self.least_cost, digits=6)),
        ]
        on_channel = Basis.SIMULATED if self.is_simulated else Basis.EXACT
        if self.optimal:
            quality = Text("The gain is optimal: it meets the bound of the coupled Riccati equations.", on_channel)
        else:
            quality = Text(
                "The gain has the least cost that was found. The bound is for a controller that also knows the plant's "
                "true state, the commands on their way and the channel's last state.",
                Basis.SEARCHED,
            )
        basis = Basis.MEASURED if self.is_measured else Basis.REFINED if self.approximation else Basis.PROVEN
        verdict = Text("The loop is mean-square stable with u = −gain·y.", basis)
        return [verdict, *self._gain_blocks(self.gain), Grid(figures, basis=on_channel), quality]

    def _gain_blocks(self, gain: Floats) -> list[Block]:
        if self.modes is None:
            return [Grid([("Gain", _written(gain))])]
        header = ["Sample now", f"Command {self.lag} period(s) ago", "Gain"]
        rows = [
            [
                "lost" if mode.sample_lost else "delivered",
                "lost" if mode.latency is None else format_time(mode.latency),
                _written(own),
            ]
            for mode, own in zip(self.modes, gain, strict=True)
        ]
        if self.lag is None:
            note = "The channel has too many states to use acknowledgements, so the gain depends on the sample alone."
            return [Grid([row[::2] for row in rows], header[::2]), Text(note)]
        note = "This assumes that the actuator acknowledges each command at once, and that no acknowledgement is lost."
        return [Grid(rows, header), Text(note)]


def _written(gain: Floats) -> str:
    return str(gain[0].tolist() if len(gain) == 1 else gain.tolist())


def synthesize(spec: Spec, *, per_mode: bool = False) -> Synthesis:
    """Find state feedback for the study's plant, network, period, loss policy and cost.

    With `per_mode` there is one gain for each mode that the controller can know when it computes the command.
    """
    if spec.inner:
        return Synthesis(None, "The Riccati equations do not reach a cascade. tune searches both of its controllers.")
    try:
        return _Designer(_with_state_feedback(spec)).design(per_mode)
    except InfeasibleTimingError as fault:
        return Synthesis(False, f"The network cannot carry the loop. {fault}")


def _with_state_feedback(spec: Spec) -> Spec:
    """Replace a controller of another kind, or none, by a zero gain with the same period and loss policy."""
    if (spec.controller and spec.controller.is_static_gain) or spec.plant is None:
        return spec
    given = spec.controller.given() if spec.controller else {}
    shared = {name: given[name] for name in given.keys() & Controller.model_fields}
    zero = np.zeros((spec.plant.model.inputs, spec.plant.model.outputs))
    return with_controller(spec, StateFeedback(**shared | {"kind": "state_feedback", "gain": zero}))


def _shortcoming(answer: Synthesis) -> tuple[bool, float]:
    return not answer.stable, answer.cost if answer.stable else answer.spectral_radius


class _Designer:
    """The work on one study: the Riccati equations first, then descents that start from their gain."""

    def __init__(self, spec: Spec) -> None:
        loop = spec.control_loop
        self._plant, self._period = loop.plant, loop.period
        self._spec, self._policy, self._channels = spec, loop.policy, spec.channels(self._period)
        plant, self._approximation = self._plant, spec.network.approximation(self._period)
        self._law, self._own_gain = loop.law, loop.controller.continuous()[3]
        self._weights = weights_of(spec)
        if self._own_gain.size > MAX_ENTRIES or self._unknowns(self._channels) > MAX_UNKNOWNS:
            raise SizeLimitError(
                f"This loop is too large for synthesis, which takes {MAX_ENTRIES} entries in the gain and "
                f"{MAX_UNKNOWNS:,} unknowns in the Lyapunov equations. Use `tune`, or a longer period."
            )
        sampled = [sample_plant(plant, channel, self._period, self._policy) for channel in self._channels]
        self._riccati = list(map(Riccati, sampled, self._channels))
        forms = (np.tensordot(self._weights, square_forms(it), 1) for it in sampled)
        self._regulators: list[Regulator | None] = list(map(Riccati.solve, self._riccati, forms))

    def _unknowns(self, channels: Sequence[Channel]) -> int:
        total = 0
        for channel in channels:
            side = close_loop(self._plant, self._law, channel, self._period, self._policy).recursion.full_size
            total += len(np.unique(channel.transitions, axis=0)) * side * (side + 1) // 2
        return total

    def design(self, per_mode: bool) -> Synthesis:
        """Find the best single gain, and from it the best gain for each mode if those are wanted."""
        uses = [np.zeros(channel.size, dtype=np.int64) for channel in self._channels]
        answer, gains = self._best(self._starts(), self._channels, uses)
        spec = self._spec.with_values({"controller.gain": gains[0].tolist()})
        if self._approximation and answer.gain is not None:
            if not (evaluation := Evaluation(spec)).stable:
                reason = "The best gain for the network's channels was not confirmed on finer ones."
                return Synthesis(None, reason, spectral_radius=evaluation.spectral_radius)
            answer = replace(answer, spectral_radius=evaluation.spectral_radius)
        if spec.network.is_measured and not per_mode and (run := Evaluation(spec).replay) and not run.dies_out:
            reason = "The best gain for the fitted channel does not die out on the measured trace itself. Use `tune`."
            return Synthesis(None, reason, spectral_radius=answer.spectral_radius)
        if per_mode:
            known = self._knowledge()
            start = np.repeat(gains, len(known.modes), axis=0)
            if not self._approximation:
                answer, gains = self._best([start], known.channels, known.mode_of_state)
            elif answer.gain is not None:
                # Gains that switch cannot be confirmed on finer channels, so each mode gets the one that was.
                answer = replace(answer, gain=start, certificates=[])
            answer = replace(answer, modes=known.modes, lag=known.lag)
        if answer.gain is None:
            return self._failure(answer.spectral_radius)
        answer = replace(answer, approximation=self._approximation, is_measured=spec.network.is_measured)
        answer = replace(answer, is_simulated=spec.network.is_simulated)
        return answer if per_mode else replace(answer, gain=gains[0], _spec=spec)

    def _knowledge(self) -> Knowledge:
        known = knowledge.of_acknowledgements(self._channels, self._period, self._policy.on_lost_sample == "skip")
        if known and self._unknowns(known.channels) <= MAX_UNKNOWNS:
            return known
        return knowledge.of_samples(self._channels)

    def _starts(self) -> list[Floats]:
        """Return the Riccati gain as far as the outputs show the state, a quarter of it, the study's own, and zero."""
        best = next((it.gain @ np.linalg.pinv(self._plant.C) for it in self._regulators if it), self._own_gain)
        distinct = {gain.tobytes(): gain[None] for gain in (best, best / 4, self._own_gain, np.zeros_like(best))}
        return list(distinct.values())

    def _close(self, gains: Floats, channel: Channel) -> Loop:
        return static_loops(self._plant, gains, channel, self._period, self._policy)

    def _best(
        self, starts: list[Floats], channels: Sequence[Channel], uses: Sequence[Ints]
    ) -> tuple[Synthesis, Floats]:
        """Descend from each start. Return the best answer, and its gains even if they do not stabilise."""
        plant, noise = self._plant, noise_of(self._spec)
        reach = abs(plant.B).max(initial=0) * abs(plant.C).max(initial=0) * self._period + abs(plant.D).max()
        units = np.where(starts[0][0] == 0, 0.1 / (reach or 1), starts[0][0])
        probes = units * (1 + np.eye(units.size + 1, units.size, -1).reshape(-1, *units.shape))
        loops = [
            GainedLoop(self._close(probes, it), units, own, self._weights, noise)
            for it, own in zip(channels, uses, strict=True)
        ]
        found = []
        for start in starts:
            gains, radius = stabilise(loops, start)
            answer = Synthesis(None, spectral_radius=radius)
            if radius < 1:
                gains = descend(loops, gains)
                rounded = np.vectorize(lambda entry: float(f"{entry:.{_DIGITS}g}"))(gains)
                answer = self._checked(rounded, channels, uses) or self._checked(gains, channels, uses) or answer
            found.append((answer, gains if answer.gain is None else answer.gain))
            if answer.optimal:
                break
        return min(found, key=lambda pair: _shortcoming(pair[0]))

    def _checked(self, gains: Floats, channels: Sequence[Channel], uses: Sequence[Ints]) -> Synthesis | None:
        """Close the real loop with these gains, and return the answer if Lyapunov matrices prove it stable."""
        certificates, radii, squares, noise = [], [], [], noise_of(self._spec)
        for channel, own in zip(channels, uses, strict=True):
            system = JumpSystem(switched_loop(self._close(gains, channel), own).modes, channel.transitions)
            if (certificate := system.certificate()) is None:
                return None
            certificates.append(certificate)
            radii.append(system.spectral_radius())
            for part, states in zip(channel.closed_classes(), closed_classes(channel.transitions), strict=True):
                loop = switched_loop(self._close(gains, part), own[states])
                squares.append(mean_squares(loop, noise, JumpSystem(loop.modes, part.transitions).second_moments))
        cost = float(noise_metrics(self._spec, np.array(squares))["cost"])
        return Synthesis(True, None, gains, None, None, max(radii), cost, self._least_cost(loop), certificates)

    def _least_cost(self, loop: Loop) -> float:
        """Add what one period's noise costs from the next sample on, and what it costs before anything can see it."""
        if any(channel.instants for channel in self._channels):
            # A late sample has seen noise that the equations of the bound have not.
            return math.nan
        noise = replace(noise_of(self._spec), measurement_noise=(0.0,) * self._plant.outputs)
        unseen = noise_metrics(self._spec, mean_squares(loop, noise, np.zeros_like)[None])["cost"]
        spread = noise_spread(self._plant, np.diag(noise.input_noise), self._period)[0]
        return float(unseen + max((np.vdot(it.value, spread) for it in self._regulators if it), default=math.nan))

    def _failure(self, radius: float) -> Synthesis:
        plant = self._plant
        for a, b, reason in (
            (plant.A.T, plant.C.T, "An unstable mode of the plant does not show in its outputs."),
            (plant.A, plant.B, "No input reaches an unstable mode of the plant."),
        ):
            if has_unreached_unstable_mode(a, b, self._period):
                return Synthesis(False, reason, spectral_radius=radius)
        unsolved = (riccati for riccati, it in zip(self._riccati, self._regulators, strict=True) if it is None)
        if not self._approximation and (growth := next(filter(None, map(Riccati.least_radius, unsolved)), None)):
            reason = (
                f"Whatever a controller does, even one that knows the whole state, the mean square grows by a factor "
                f"of at least {growth:.6g} in each period."
            )
            return Synthesis(False, reason, spectral_radius=radius)
        reason = f"The least spectral radius reached is {format_quantity(radius, digits=6)}."
        if all(self._regulators):
            reason += " A controller that knew the whole state and the commands on their way could stabilise the loop."
        return Synthesis(None, reason, spectral_radius=radius)
