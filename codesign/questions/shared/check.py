"""`check` on several loops: feasible only if every one of them is."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, fields, replace
from typing import Any

from codesign.common.progress import track
from codesign.common.units import format_quantity, format_range, format_time
from codesign.display.blocks import Basis, Block, Caution, Grid, Text
from codesign.engine.evaluation import Evaluation
from codesign.metrics.register import METRICS
from codesign.questions.check import Check, Method, check
from codesign.questions.verdict_text import Verdict
from codesign.studyfile.files import blamed_on
from codesign.studyfile.shared import SharedSpec, gathered, naming_loop
from network_models import InfeasibleTimingError
from network_models.channel import latency_bounds_of, latency_range

_WEAKEST_FIRST = (None, Basis.SIMULATED, Basis.MEASURED, Basis.REFINED, Basis.EXACT, Basis.PROVEN)
_REASONS_GIVEN, _CAUTIONS_GIVEN = 3, 6


@dataclass(frozen=True)
class Share:
    """What a loop gets of the network, in seconds. `latency` is the least and the greatest, if it can run."""

    period: float
    weight: float
    place: str
    latency: tuple[float, float] | None


@dataclass(frozen=True, repr=False, kw_only=True)
class SharedCheck(Check):
    """The verdict on all loops together. `spectral_radius` is the greatest, and `cost` the weighted sum.

    Attributes
    ----------
    loops : mapping
        Each loop's own `Check`, by its name.
    load : float
        The load on the network, as a share of what it can carry. NaN if it cannot run as it is set.
    """

    loops: Mapping[str, Check]
    shares: Mapping[str, Share]
    load: float
    max_load: float | None
    is_overloaded: bool

    @property
    def basis(self) -> Basis | None:
        return min((each.basis for each in self.loops.values()), key=_WEAKEST_FIRST.index)

    def to_dict(self) -> dict[str, Any]:
        loops = {name: each.to_dict() for name, each in self.loops.items()}
        whole = super().to_dict()
        if len(loops) > 1:
            whole = {key: whole[key] for key in ("stable", "feasible", "reason", "basis", "spectral_radius", "cost")}
            whole["certificate"] = {"verified": bool(self.certificates), "grounds": "those of each loop"}
            whole["requirements"] = {
                f"loops.{name}.{key}": entry
                for name, each in loops.items()
                for key, entry in each["requirements"].items()
            }
            whole["cautions"] = list(self.cautions)
            numbers = {"spectral_radius": self.spectral_radius, "cost": self.cost, "load": self.load}
            whole["null_reasons"] = {key: self._why_null(it) for key, it in numbers.items() if not math.isfinite(it)}
        if self.max_load:
            whole["requirements"]["max_load"] = {
                "limit": self.max_load,
                "value": self.load,
                "met": not (self.is_overloaded or math.isnan(self.load)),
            }
        for name, share in self.shares.items():
            loops[name] |= {"period": share.period, "weight": share.weight}
        return whole | {"load": self.load, "loops": loops}

    def rows(self) -> list[Sequence[object]]:
        return [
            ("loop", "period", "weight", "feasible", "spectral_radius", "cost"),
            *(
                (name, it.period, it.weight, int(own.feasible), own.spectral_radius, own.cost)
                for (name, it), own in zip(self.shares.items(), self.loops.values(), strict=True)
            ),
        ]

    def loop_blocks(self, gains: Sequence[str] = (), metric: str = "cost") -> list[Block]:
        """One row for each loop, and what they come to together. Each loop's `gains` take the latency's place."""
        figures = [it.figures.get(metric, math.nan) for it in self.loops.values()]
        columns: dict[str, list[str]] = {
            "Loop": list(self.loops),
            "Period": [format_time(it.period) for it in self.shares.values()],
            "On the network": [it.place for it in self.shares.values()],
            "Latency": [format_range(*it.latency, "time") if it.latency else "-" for it in self.shares.values()],
            METRICS[metric].title: ["-" if math.isnan(it) else METRICS[metric].format(it) for it in figures],
            "Weight": [format_quantity(it.weight) * self._is_weighted for it in self.shares.values()],
            "Feasible": [_WORDS[it.verdict] for it in self.loops.values()],
            "Stability": [it.basis or "" for it in self.loops.values()],
        }
        columns |= {"Latency": [], "Stability": [], "Gains": list(gains)} if gains else {}
        shown = {title: cells for title, cells in columns.items() if any(cells)}
        totals = []
        if not math.isnan(self.load):
            limit = f", and may be {format_quantity(self.max_load, 'fraction')}" if self.max_load else ""
            totals.append(f"The load on the network is {format_quantity(self.load, 'fraction', 3)}{limit}.")
        if self.stable and metric == "cost":
            simulated = ", on simulated channels" * self.is_simulated
            totals.append(
                f"The {'weighted ' * self._is_weighted}costs add up to {format_quantity(self.cost)}{simulated}."
            )
        return [
            Grid(list(zip(*shown.values(), strict=True)), list(shown)),
            *([Text(" ".join(totals))] if totals else []),
        ]

    @property
    def _is_weighted(self) -> bool:
        return any(share.weight != 1 for share in self.shares.values())

    def blocks(self) -> list[Block]:
        if len(self.loops) == 1:
            reason, *rest = super().blocks()
            return [reason, *self.loop_blocks(), *rest]
        hint = Text("For a loop's requirements and performance, check it with --loop NAME.")
        return [Text(self.reason), *self.loop_blocks(), *caution_blocks(self.cautions), hint]


_WORDS = {Verdict.FEASIBLE: "yes", Verdict.NOT_FEASIBLE: "NO", Verdict.UNDECIDED: "undecided"}


@contextmanager
def about_loop(spec: SharedSpec, name: str) -> Iterator[None]:
    """Name the loop in any fault of its input."""
    with naming_loop(name, spec.kind.loop_keys), blamed_on(None):
        yield


def shared_check(spec: SharedSpec, method: Method = "lyapunov", known: Mapping[str, Check] = {}) -> SharedCheck:
    """Judge every loop, but those whose verdict is `known`."""
    loops = {}
    for name, loop in track(spec.loops.items(), "Checking the loops", len(spec.loops)):
        with about_loop(spec, name):
            loops[name] = known[name] if name in known else check(Evaluation(loop), method)
    whole = _together(spec, loops) if len(loops) > 1 else next(iter(loops.values()))
    cost = sum(spec.weights[name] * each.cost for name, each in loops.items())
    whole = replace(whole, figures={**whole.figures, "cost": cost} if whole.stable else whole.figures)
    if spec.excess_load:
        load, limit = (format_quantity(it, "fraction") for it in (spec.load, spec.limits.max_load or 1.0))
        why = f"the load on the network is {load} and must be at most {limit}."
        whole = replace(whole, verdict=Verdict.NOT_FEASIBLE, why=why if whole.feasible else f"{why} Also, {whole.why}")
    return SharedCheck(
        **{each.name: getattr(whole, each.name) for each in fields(Check)},
        loops=loops,
        shares={name: share_of(spec, name) for name in loops},
        load=spec.load,
        max_load=spec.limits.max_load,
        is_overloaded=bool(spec.excess_load),
    )


def share_of(spec: SharedSpec, name: str) -> Share:
    """Return what a loop gets of the network."""
    period, latency = spec.sharing.periods[name], None
    with suppress(InfeasibleTimingError):
        channels = spec.loops[name].channels(period)
        latency = latency_bounds_of(channels) or latency_range(channels)
    return Share(period, spec.weights[name], spec.sharing.place(name), latency)


def _together(spec: SharedSpec, loops: Mapping[str, Check]) -> Check:
    verdicts, stable = {each.verdict for each in loops.values()}, {each.stable for each in loops.values()}
    verdict = next(it for it in (Verdict.NOT_FEASIBLE, Verdict.UNDECIDED, Verdict.FEASIBLE) if it in verdicts)
    radii = [each.spectral_radius for each in loops.values()]
    by_radius = sorted(loops.values(), key=lambda each: -each.spectral_radius)
    # A saved proof that left out a loop would pass for a proof of all.
    is_proven = all(each.certificates for each in by_radius)
    return Check(
        verdict,
        _why(loops),
        False if False in stable else None if None in stable else True,
        spectral_radius=math.nan if any(map(math.isnan, radii)) else max(radii),
        certificates=tuple(it for each in by_radius for it in each.certificates if is_proven),
        requirements=[it for each in loops.values() for it in each.requirements],
        cautions=[*spec.sharing.cautions(), *gathered({name: each.cautions for name, each in loops.items()})],
        is_simulated=spec.network.is_simulated,
    )


def _why(loops: Mapping[str, Check]) -> str:
    failed = {name: each for name, each in loops.items() if not each.feasible}
    if not failed:
        demanded = any(each.requirements or each.guarantee is not None for each in loops.values())
        every = "both" if len(loops) == 2 else f"all {len(loops)}"
        return f"{every} loops are mean-square stable{' and meet every requirement' * demanded}."
    if len(failed) == len(loops) and len(whys := {each.why for each in failed.values()}) == 1:
        return f"in every loop, {whys.pop()}"
    surest = sorted(failed, key=lambda name: failed[name].verdict != Verdict.NOT_FEASIBLE)
    told = " In ".join(f"{name}, {failed[name].why}" for name in surest[:_REASONS_GIVEN])
    more = len(failed) - _REASONS_GIVEN
    return f"in {told}" + f" The table marks {more} more." * (more > 0)


def caution_blocks(cautions: Sequence[str]) -> list[Block]:
    """Return the first cautions, and count the rest."""
    rest = len(cautions) - _CAUTIONS_GIVEN
    more = [Caution(f"There are {rest} more. The JSON has them all, and so has check with --loop NAME.")]
    return [*map(Caution, cautions[:_CAUTIONS_GIVEN]), *more] if rest > 1 else [*map(Caution, cautions)]
