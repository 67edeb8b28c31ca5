"""`check`: the verdict on a study as it is set."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal

from codesign.analysis.cascade.system import CascadeSystem
from codesign.analysis.classical import ClassicalMargins
from codesign.analysis.responses.replay import Replay
from codesign.analysis.stability import Certificate, DelaySystem
from codesign.common.errors import InputError
from codesign.common.units import format_quantity
from codesign.display.blocks import Basis, Block, Caution, Grid, Text
from codesign.display.result import Result
from codesign.engine.evaluation import Evaluation
from codesign.engine.obstacles import GUARANTEE
from codesign.engine.requirement import Requirement
from codesign.engine.sweep import Workers, can_fork
from codesign.metrics.metric import Metric
from codesign.metrics.register import METRICS, STEP_METRICS
from codesign.questions.recovery import Recovery, recovery
from codesign.questions.resampling import RESAMPLING, Resampling, resample
from codesign.questions.runs import Runs, single_runs
from codesign.questions.verdict_text import (
    Verdict,
    limit_text,
    loop_cautions,
    run_cautions,
    slack_limit_cautions,
    verdict_on,
)

if TYPE_CHECKING:
    from codesign.questions.guarantee import Guarantee

Method = Literal["lyapunov", "lmi"]
_METRICS_GIVEN = ("cost", "output_rms", "input_rms", "decay_rate", "loss_rate", "peak_growth")
# In periods, summed over the channels.
_QUICK_TIME_CONSTANT = 100
_RUNS_LEFT_OUT = "left out to save time, as no step metric has a limit: simulate gives them"


@dataclass(frozen=True, repr=False)
class Check(Result):
    """The verdict. A number that is undecided is NaN here and null in JSON.

    Attributes
    ----------
    verdict : {"feasible", "not feasible", "undecided"}
        Feasible is stable, with every requirement met. `feasible` says the same as a bool.
    why : str
        What leads to the verdict. `reason` is both as one sentence.
    stable : bool or None
        Mean-square stable on every channel. None if that is undecided, or if there is no loop to judge.
    spectral_radius : float
        Of the second-moment operator, on the worst channel.
    certificates : tuple of Certificate
        Checked Lyapunov matrices, for each channel. Empty if unstable, or if a long delay makes them too large.
    grounds : str
        What a stable verdict rests on.
    figures : mapping
        The cost, the RMS values, the decay rate in 1/s, the loss rate and the peak growth.
    guarantee : Guarantee or None
        The verdict for every timing within limits, if that is required.
    approximation : str or None
        How the channels fall short of the network model, if the verdict comes from refining them. It is then no proof.
    is_guaranteed : bool
        Whether a proof for every timing within the network's bounds covers what its channels leave out.
    is_measured : bool
        Whether the channels are fitted to measurements, so that nothing is proven of the real network.
    is_simulated : bool
        Whether the channels are fitted to a simulation of the network, so that only a guarantee proves anything.
    replay : Replay or None
        How the loop fares on the measured trace itself.
    runs : Runs or None
        Step figures of single runs. Without a limit on one, they are given only where they are quickly had.
    shares_met : mapping
        The share of single runs that keep each limit on a step metric.
    recovery : Recovery or None
        If the command is limited: the steps that stay inside the limits, and how larger ones recover. Stability,
        margins and cost then hold for small signals.
    """

    verdict: Verdict
    why: str
    stable: bool | None
    spectral_radius: float = math.nan
    certificates: tuple[Certificate, ...] = ()
    grounds: str = ""
    figures: Mapping[str, float] = field(default_factory=dict)
    requirements: Sequence[Requirement] = ()
    guarantee: Guarantee | None = None
    approximation: str | None = None
    classical_margins: ClassicalMargins | None = None
    resampling: Resampling | None = None
    cautions: Sequence[str] = ()
    is_guaranteed: bool = False
    is_measured: bool = False
    is_simulated: bool = False
    replay: Replay | None = None
    runs: Runs | None = None
    shares_met: Mapping[str, float] = field(default_factory=dict)
    recovery: Recovery | None = None

    @property
    def feasible(self) -> bool:
        """Whether the loop is stable with every requirement met."""
        return self.verdict == Verdict.FEASIBLE

    @property
    def reason(self) -> str:
        """The verdict in words."""
        return f"{self.verdict.capitalize()}: {self.why}"

    @property
    def cost(self) -> float:
        """The stationary cost of `[cost]`. Infinite if the loop is unstable."""
        return math.inf if self.stable is False else self.figures.get("cost", math.nan)

    @property
    def certificate(self) -> Certificate | None:
        """The Lyapunov matrices on the channel with the greatest radius."""
        return self.certificates[0] if self.certificates else None

    @property
    def basis(self) -> Basis | None:
        """What the verdict on stability rests on."""
        if self.stable is None:
            return None
        if self.is_measured:
            return Basis.MEASURED
        if self.is_simulated and not self.is_guaranteed:
            return Basis.SIMULATED
        if self.approximation:
            return Basis.REFINED
        return Basis.PROVEN if self.certificates or self.is_guaranteed else Basis.EXACT

    @property
    def succeeded(self) -> bool:
        return self.feasible

    def to_dict(self) -> dict[str, Any]:
        numbers = {"spectral_radius": self.spectral_radius} | {
            name: self.figures.get(name, math.nan) for name in _METRICS_GIVEN
        }
        requirements: dict[str, dict[str, Any]] = {}
        for each in self.requirements:
            entry = requirements.setdefault(METRICS[each.name].key, {"limit": each.limit, "value": each.value})
            entry["met"] = each.met and entry.get("met", True)
            entry |= {"share_met": self.shares_met.get(each.name)} if each.name in STEP_METRICS else {}
            entry |= {"share_required": each.share, "value_in_runs": each.value} if each.share else {}
        if self.guarantee is not None:
            requirements[GUARANTEE] = {
                "limit": "proven",
                "value": self.guarantee.verdict,
                "met": self.guarantee.succeeded,
            }
        numbers_shown = numbers | {each.name: each.value for each in self.requirements if not each.share}
        return {
            "stable": self.stable,
            "feasible": self.feasible,
            "reason": self.reason,
            "basis": self.basis,
            **numbers,
            "certificate": {"verified": bool(self.certificates), "grounds": self.grounds or self.reason},
            "requirements": requirements,
            "classical_margins": self.classical_margins and self.classical_margins.to_dict(),
            "resampling": self.resampling and self.resampling.to_dict(),
            "replay": self.replay and asdict(self.replay),
            "runs": self.runs and self.runs.to_dict(),
            "recovery": None if self.recovery is None else self.recovery.to_dict(),
            "cautions": list(self.cautions),
            "null_reasons": {
                name: self._why_null(value) for name, value in numbers_shown.items() if not math.isfinite(value)
            }
            | ({"runs": _RUNS_LEFT_OUT} if self.stable and not self.runs else {}),
        }

    def _why_null(self, value: float) -> str:
        if math.isinf(value):
            return "infinite"
        return "undecided: the computation did not converge" if self.stable else self.reason

    def requirement_blocks(self) -> list[Block]:
        """Stability and each requirement, with what it rests on."""
        rows: list[Sequence[str]] = []
        if self.stable is not None:
            radius = f"radius {format_radius(self.spectral_radius)}"
            rows.append(("Mean-square stable", "radius below 1", radius, _met(self.stable), self.basis or ""))
        if self.replay:
            fate = {True: "dies out", False: "diverges", None: "undecided"}[self.replay.dies_out]
            rows.append(("On the trace itself", "dies out", fate, _met(bool(self.replay.dies_out)), Basis.SIMULATED))
        rows += [] if self.recovery is None else self.recovery.requirement_rows()
        for each in (each for each in self.requirements if not each.share):
            metric, limit = METRICS[each.name], limit_text(each)
            known = not math.isnan(each.value)
            value = metric.format(each.value) if known or self.stable else "-"
            rows.append((metric.label, limit, value, _met(each.met), self._basis_of(metric) if known else ""))
            rows += self._run_rows(each.name)
        if (guarantee := self.guarantee) is not None:
            basis = Basis.PROVEN if guarantee.succeeded else ""
            rows.append(("Guarantee", "proven", guarantee.verdict, _met(guarantee.succeeded), basis))
        blocks: list[Block] = [Grid(rows, ("Requirement", "Limit", "Value", "Met", "Basis"))] if rows else []
        blocks += [Text(f"Stability rests on {self.grounds}.")] if self.grounds else []
        blocks += [] if self.recovery is None else self.recovery.blocks()
        share = next((each.share for each in self.requirements if each.share), None)
        if share and self.runs and self.runs.basis == Basis.SIMULATED:
            needed, wanted = (format_quantity(it, "fraction") for it in (self.runs.share_needed(share), share))
            text = f"{needed} of {self.runs.count:,} runs show with 95 % confidence that {wanted} of all keep a limit."
            blocks.append(Text(text, Basis.SIMULATED))
        if replay := self.replay:
            peak = "over a million" if replay.dies_out is False else f"at most {format_quantity(replay.peak, digits=3)}"
            text = (
                f"The trace was replayed from {replay.starts:,} starts for {replay.periods:,} periods each. An output "
                f"disturbed by 1 reached {peak}."
            )
            blocks.append(Text(text, Basis.SIMULATED))
        if guarantee is not None:
            asked = guarantee.limits and f"The guarantee is asked for every sequence with {guarantee.limits}."
            blocks.append(Text(asked or guarantee.reason or ""))
        return blocks + (self.resampling.blocks() if self.resampling else [])

    def _basis_of(self, metric: Metric) -> Basis:
        is_limited = self.runs and metric.name in self.runs.limited
        return Basis.SIMULATED if is_limited or (self.is_simulated and metric.compute) else metric.basis

    def _run_rows(self, name: str) -> list[Sequence[str]]:
        if not self.runs or self.runs.count == 1 or name not in self.shares_met:
            return []
        label, share = "Single runs that keep it", format_quantity(self.shares_met[name], "fraction", 3)
        if held := next((each for each in self.requirements if each.name == name and each.share), None):
            limit = f"at least {format_quantity(self.runs.share_needed(held.share or 0), 'fraction')}"
            return [(label, limit, share, _met(held.met), self.runs.basis)]
        return [(label, "", share, "", self.runs.basis)]

    def metric_blocks(self) -> list[Block]:
        """How well a stable loop performs."""
        rows = [(METRICS[name].label, METRICS[name].format(value)) for name, value in self.figures.items()]
        blocks: list[Block] = (
            [Grid(rows, title="Performance", basis=self._basis_of(METRICS["cost"]))] if self.stable else []
        )
        return blocks + (self.classical_margins.blocks() if self.classical_margins else [])

    def blocks(self) -> list[Block]:
        figures = [*self.metric_blocks(), *(self.runs.blocks() if self.runs else [])]
        return [Text(self.reason), *map(Caution, self.cautions), *self.requirement_blocks(), *figures]


def _met(met: bool) -> str:
    return "yes" if met else "NO"


def format_radius(radius: float) -> str:
    """Write a radius with enough digits to show how far it is from 1."""
    distance = abs(radius - 1)
    return format_quantity(radius, digits=min(16, 4 - int(math.log10(distance))) if 0 < distance < 1 else 4)


def check(evaluation: Evaluation, method: Method = "lyapunov", *, with_figures: bool = True) -> Check:
    """Judge a study. `method` finds the Lyapunov matrices: by the coupled equations, or by LMIs.

    Unless it is `with_figures`, what the verdict does not depend on is left out.
    """
    if method not in ("lyapunov", "lmi"):
        raise InputError(f'"{method}" is unknown. Use "lyapunov" or "lmi".', "method")
    spec, required = evaluation.spec, evaluation.requirements()
    verdict = Check(*verdict_on(evaluation), evaluation.stable, requirements=required)
    if evaluation.timing_fault:
        return verdict
    cautions = [*slack_limit_cautions(required), *spec.cautions()]
    if not spec.has_loop:
        return replace(verdict, cautions=cautions)

    resampling = _resampled(evaluation) if with_figures else None
    figures = {name: evaluation.metric(name) for name in _METRICS_GIVEN if with_figures}
    guarantee = _guarantee(evaluation) if spec.requirements.guarantee else None
    cautions += spec.control_loop.controller.cautions() + evaluation.inner_cautions()
    cautions += [] if guarantee is None else guarantee.cautions
    cautions += spec.plant.step_test.fit().cautions if spec.plant and spec.plant.step_test else []
    cautions += loop_cautions(figures, resampling) if evaluation.stable and with_figures else []
    has_runs = evaluation.stable and (with_figures or spec.requirements.share_of_runs)
    limits = spec.requirements.step_limits() if has_runs else {}
    shares_met = {name: evaluation.distribution(name).share_within(limit) for name, limit in limits.items()}
    cautions += run_cautions(required, shares_met)
    verdict = replace(
        verdict,
        is_measured=evaluation.is_measured,
        is_simulated=evaluation.is_simulated,
        replay=evaluation.replay,
        runs=_runs(evaluation, limited_only=not with_figures) if has_runs else None,
        shares_met=shares_met,
        recovery=recovery(evaluation.large_steps) if evaluation.large_steps and with_figures else None,
        spectral_radius=evaluation.spectral_radius,
        figures=figures,
        guarantee=guarantee,
        classical_margins=evaluation.classical_margins() if with_figures and not spec.control_loop.flaw else None,
        resampling=resampling,
        cautions=list(dict.fromkeys(cautions)),
    )
    return _with_grounds(verdict, evaluation, method)


def _resampled(evaluation: Evaluation) -> Resampling | None:
    """Resample the trace. With a long delay that is slow, so a second core does it while this one finds the metrics."""
    is_slow = evaluation.replay and any(isinstance(system, DelaySystem) for system in evaluation.systems())
    if not (is_slow and can_fork()):
        return resample(evaluation)
    tasks = [partial(resample, evaluation)]
    return Workers().map(tasks, RESAMPLING, meanwhile=lambda: list(map(evaluation.metric, _METRICS_GIVEN)))[0]


def _guarantee(evaluation: Evaluation) -> Guarantee:
    from codesign.questions.guarantee import guarantee

    return guarantee(evaluation)


def _runs(evaluation: Evaluation, *, limited_only: bool) -> Runs | None:
    """Return the runs of each step that has a limit, and of both if the loop is quick to follow."""
    decay = evaluation.metric("decay_rate") * evaluation.spec.control_loop.period
    is_quick = not limited_only and decay * _QUICK_TIME_CONSTANT >= len(evaluation.closed_classes)
    limited = {STEP_METRICS[name][0] for name in evaluation.spec.requirements.step_limits()}
    names = [name for name in STEP_METRICS if is_quick or STEP_METRICS[name][0] in limited]
    return single_runs(evaluation, names) if names else None


def _with_grounds(verdict: Check, evaluation: Evaluation, method: Method) -> Check:
    """Add what the verdict on stability rests on."""
    stability = evaluation.stability
    if not stability.approximation or evaluation.spec.control_loop.flaw:
        return _with_proof(verdict, evaluation, method) if verdict.stable else verdict
    if verdict.stable and stability.on(evaluation.fine_channels):
        verdict = replace(verdict, certificates=_with_proof(verdict, evaluation, method).certificates)
    if grounds := stability.grounds_within_limits:
        return replace(verdict, grounds=grounds, is_guaranteed=True)
    if not (estimate := stability.estimate):
        return replace(verdict, approximation=stability.approximation)
    if estimate.resolution.is_exact:
        return replace(verdict, certificates=(), grounds="the radius of the whole pattern at every phase")
    error = math.exp(estimate.growth) * math.expm1(min(float(estimate.error), 10))
    grounds = f"ever finer channels, which leave the radius an estimated error of {error:.1g}"
    return replace(verdict, approximation=stability.approximation, grounds=grounds * (verdict.stable is not None))


def _with_proof(verdict: Check, evaluation: Evaluation, method: Method) -> Check:
    systems = list(evaluation.systems())
    if not math.isnan(verdict.spectral_radius):
        systems.sort(key=lambda system: -system.spectral_radius())
    certificates = []
    for system in systems:
        if isinstance(system, CascadeSystem) and not system.is_certifiable:
            return replace(verdict, grounds=f"{system.grounds}. They are too many to keep as a certificate")
        if isinstance(system, DelaySystem):
            if method == "lmi":
                raise InputError("The delay is too long for LMIs. Use the default method.", "method")
            if not (certificate := system.certificate()):
                why = "held by more than rounding" if system.is_certifiable else "were formed, as the delay is too long"
                return replace(verdict, grounds=f"{system.grounds}. No Lyapunov matrices {why}")
        elif not (certificate := system.certificate(method)):
            why = "no Lyapunov matrices were found that hold by more than rounding could explain."
            return replace(verdict, verdict=Verdict.UNDECIDED, stable=None, why=why)
        certificates.append(certificate)
    each = f" on each of {len(systems)} channels" if len(systems) > 1 else ""
    grounds = f"Lyapunov matrices{each}, found by {certificates[0].method} and checked with a bound on rounding"
    return replace(verdict, certificates=tuple(certificates), grounds=grounds)
