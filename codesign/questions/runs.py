"""What single runs do after a step, beside the mean response."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

from codesign.analysis.responses.runs import is_deterministic, never_rests, rank_for_share
from codesign.display.blocks import Basis, Block, Grid, Text
from codesign.display.result import Result
from codesign.engine.evaluation import Evaluation
from codesign.metrics.register import METRICS, STEP_METRICS

_QUANTILES = {"p50": 0.5, "p95": 0.95}
_NEVER_REST = "Single runs never come to rest, since each lost command drops the input to zero."
_TOO_LONG = "Single runs did not come to rest in the time that can be followed."


@dataclass(frozen=True, repr=False)
class Runs(Result):
    """Step metrics of single runs, on the worst channel. NaN is undecided.

    Attributes
    ----------
    mean_response : mapping
        Each metric of the exact mean response.
    quantiles : mapping
        For each metric, "p50" and "p95": the values that 50 % and 95 % of the runs keep.
    count : int
        The seeded runs on each channel, or its phases if `basis` is exact.
    note : str or None
        Why some values are undecided.
    limited : collection of str
        The metrics of steps in which a limit acts. Their mean response is simulated, and scaled to a unit step.
    """

    mean_response: Mapping[str, float]
    quantiles: Mapping[str, Mapping[str, float]]
    count: int
    basis: Basis
    note: str | None = None
    limited: Collection[str] = ()
    #: What the mean response rests on: it is no surer than its channel.
    mean_basis: Basis = Basis.EXACT

    def to_dict(self) -> dict[str, Any]:
        metrics = {name: {"mean_response": self.mean_response[name], **each} for name, each in self.quantiles.items()}
        return {**metrics, "count": self.count, "basis": self.basis, "note": self.note, "limited": self.limited}

    def share_needed(self, share: float) -> float:
        """Return the share of these runs that must keep a limit, to show that `share` of all runs do."""
        return share if self.basis == Basis.EXACT else rank_for_share(self.count, share) / self.count

    def run_blocks(self) -> list[Block]:
        """The quantiles, unless the one possible run is the mean response."""
        rows = [
            (METRICS[name].title, *map(METRICS[name].format, each.values()))
            for name, each in self.quantiles.items()
            if not all(map(math.isnan, each.values()))
        ]
        title = f"Single runs, {'one from each phase' if self.basis == Basis.EXACT else f'{self.count:,} seeded'}"
        grid = Grid(rows, ("", "Median", "95 % within"), title, self.basis)
        return [*([grid] if rows and self.count > 1 else []), *([Text(self.note)] if self.note else [])]

    def blocks(self) -> list[Block]:
        return [*mean_blocks(self.mean_response, self.limited, self.mean_basis), *self.run_blocks()]


def mean_blocks(figures: Mapping[str, float], limited: Collection[str], mean_basis: Basis) -> list[Block]:
    """Tabulate figures of the mean response, the exact ones apart from those that limits shape."""
    blocks: list[Block] = []
    for is_limited, title, basis in (
        (True, "Step responses with limits, scaled to a unit step", Basis.SIMULATED),
        (False, "Step responses of small signals" if limited else "Step responses", mean_basis),
    ):
        names = [name for name in figures if (name in limited) == is_limited]
        rows = [(METRICS[name].label, METRICS[name].format(figures[name])) for name in names]
        blocks += [Grid(rows, (), title, basis)] if rows else []
    return blocks


def single_runs(evaluation: Evaluation, names: Collection[str] = STEP_METRICS) -> Runs:
    """Sum up the runs of a stable loop."""
    found = {name: evaluation.distribution(name) for name in names}
    quantiles = {name: {key: each.quantile(share) for key, share in _QUANTILES.items()} for name, each in found.items()}
    means, note = {name: evaluation.metric(name) for name in names}, None
    if undecided := [name for name in names if math.isnan(quantiles[name]["p95"]) and not math.isnan(means[name])]:
        responses = (response for response, _ in evaluation.steps(STEP_METRICS[undecided[0]][0]))
        note = _NEVER_REST if any(map(never_rests, responses)) else _TOO_LONG
    exact = all(map(is_deterministic, evaluation.closed_classes))
    count = max(len(values) for each in found.values() for values in each.values)
    steps = evaluation.large_steps
    limited = tuple(name for name in names if steps and steps.shapes(STEP_METRICS[name][0]))
    mean_basis = evaluation.basis_of_figures
    return Runs(means, quantiles, count, mean_basis if exact else Basis.SIMULATED, note, limited, mean_basis)
