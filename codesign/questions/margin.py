"""`margin`: every admissible interval of one key."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from codesign.common.errors import InputError
from codesign.common.units import format_quantity, round_towards
from codesign.display.blocks import Basis, Block, Caution, Picture, Text
from codesign.display.plots.margin import draw_margin
from codesign.display.result import Result
from codesign.engine.crossings import Path, Trial, suspect_gaps
from codesign.engine.evaluation import Evaluation
from codesign.engine.lines import Line, is_quick_to_batch
from codesign.engine.obstacles import METRIC_UNDECIDED, RECOVERY, REPLAY, RUNS, obstacle_label, obstacle_parts
from codesign.engine.points import FULL_CARE, Care, Point, failure_note, is_run_step_by_step, is_slow_to_judge
from codesign.engine.screening import cheap_limits
from codesign.engine.spans import Span, SpanLike, held_apart, read_span
from codesign.engine.sweep import Workers
from codesign.metrics.metric import Expense
from codesign.metrics.register import METRICS
from codesign.studyfile.shared import loops_of
from codesign.studyfile.spec import Spec

MAX_POINTS, _POINTS, _FEW_POINTS = 100_000, 101, 21
_MOST_ROUND_DIGITS = 6
_VALUES_IN_A_LINE, _VALUES_IN_A_BATCH = 4, 256


@dataclass(frozen=True)
class Interval:
    """Admissible values. `below` and `above` name what binds there, and are None where the search ended."""

    low: float
    high: float
    below: str | None
    above: str | None


@dataclass(frozen=True, repr=False)
class Margin(Result):
    """The admissible values of one key, with all others as they are set.

    Attributes
    ----------
    span : Span
        The key and the range that was searched.
    ends : list of Interval
        The intervals, with what binds at each end. The ends themselves are admissible.
    values, points
        The scan.
    bandwidth_costs : list of (float, float)
        For each interval, the share of a link's time that the key takes at either end. Empty if it takes none.
    """

    span: Span
    ends: Sequence[Interval]
    values: Sequence[float]
    points: Sequence[Point]
    note: str | None = None
    cautions: Sequence[str] = ()
    bandwidth_costs: Sequence[tuple[float, float]] = ()
    #: Whether each verdict takes in runs with limits, or metrics on a simulated channel.
    _simulates: bool = False

    @property
    def basis(self) -> Basis:
        """What the ends rest on."""
        limits = {obstacle_parts(it or "")[1] for each in self.ends for it in (each.below, each.above)}
        return Basis.SIMULATED if self._simulates or limits & {RUNS, REPLAY, RECOVERY} else Basis.EXACT

    @property
    def intervals(self) -> list[tuple[float, float]]:
        """Every admissible ``(low, high)`` in the range, in SI units."""
        return [(interval.low, interval.high) for interval in self.ends]

    @property
    def resolution(self) -> float:
        """The widest gap of the scan: a narrower interval, or a narrower hole in one, can be missed."""
        complete = self.span.steps is not None and len(self.span.steps) == len(self.values)
        return 0.0 if complete else float(np.diff(self.values).max(initial=0))

    @property
    def around_current(self) -> Interval | None:
        """The interval that holds the study's own value."""
        value = self.span.current
        return next((each for each in self.ends if value is not None and each.low <= value <= each.high), None)

    @property
    def succeeded(self) -> bool:
        return bool(self.ends)

    def to_dict(self) -> dict[str, Any]:
        return {
            "key": self.span.key,
            "value": self.span.current,
            "range": [self.span.low, self.span.high],
            "intervals": self.intervals,
            "ends": [
                {"low": each["below"] or "range", "high": each["above"] or "range"} for each in map(asdict, self.ends)
            ],
            "resolution": self.resolution,
            "note": self.note,
            "cautions": list(self.cautions),
        } | ({"bandwidth_costs": self.bandwidth_costs} if self.bandwidth_costs else {})

    def rows(self) -> list[Sequence[object]]:
        scan = zip(self.values, self.points, strict=True)
        return [(self.span.key, *POINT_COLUMNS), *((value, *point_cells(point)) for value, point in scan)]

    def shown(self, interval: Interval, digits: int = 4) -> tuple[float, float]:
        """Return an interval's ends rounded inwards, so that each can be typed in as it is shown. Steps stay whole."""
        if self.span.steps is not None or digits >= 15:
            return interval.low, interval.high
        value = self.span.current if interval is self.around_current else None

        def inwards(end: float, direction: int) -> float:
            # A few more digits are spent on keeping the study's own value inside.
            rounded = [round_towards(end, direction, digits + more) for more in range(3)]
            return next((each for each in rounded if value is None or direction * (value - each) >= 0), rounded[0])

        low, high = inwards(interval.low, +1), inwards(interval.high, -1)
        return (low, high) if low <= high else self.shown(interval, digits + 1)

    def describe(self, interval: Interval) -> str:
        """Say where an interval lies, with its ends rounded inwards."""
        low, high = (format_quantity(end, self.span.dimension, 12) for end in self.shown(interval))
        return f"at {low} alone" if low == high else f"from {low} to {high}"

    def picture(self, name: str = "", **extras: Any) -> Picture:
        """Return the plot of the cost over the range, with the admissible intervals shaded."""
        costs = np.array([point.cost for point in self.points])
        draw = partial(draw_margin, axis=self.span, values=self.values, costs=costs, intervals=self.intervals, **extras)
        title = f"{name}: admissible values" if name else f"Admissible values of {self.span.key}"
        return Picture(partial(draw, name=name), title, self.basis)

    def blocks(self) -> list[Block]:
        span = self.span
        blocks: list[Block] = []
        for each in self.ends:
            ends = (
                f"The {side} end is " + (f"set by {obstacle_label(bound)}." if bound else "only the end of the search.")
                for side, bound in (("lower", each.below), ("upper", each.above))
            )
            blocks.append(Text(" ".join([f"{span.key} is admissible {self.describe(each)}.", *ends])))
        if self.bandwidth_costs:
            share = format_quantity(self.bandwidth_costs[0][0], "fraction", 3)
            blocks.append(Text(f"The least admissible value takes {share} of a link's time from other traffic."))
        if not blocks:
            causes = dict.fromkeys(obstacle_label(point.obstacle) for point in self.points if point.obstacle)
            blocks.append(Text(f"No admissible value of {span.key} was found. It fails on {' and on '.join(causes)}."))
        scan = (
            f"It is now {span.format(span.current)}. Scanned from {span.format(span.low)} to {span.format(span.high)}"
        )
        if self.resolution:
            narrowest = span.format(self.resolution)
            scan += f" at {len(self.values)} values: an interval or a gap narrower than {narrowest} can be missed."
        else:
            scan += ", at every value that it can take."
        return [*blocks, Text(scan), *map(Caution, filter(None, [self.note, *self.cautions])), self.picture()]


POINT_COLUMNS = ("admissible", "obstacle", "cost")


def point_cells(point: Point) -> tuple[object, ...]:
    """Return a point's cells in a CSV file."""
    return int(point.admissible), point.obstacle or "", point.cost if np.isfinite(point.cost) else ""


def margin(spec: Spec, request: SpanLike, points: int | None, workers: Workers, care: Care = FULL_CARE) -> Margin:
    """Scan a key, look between values where a requirement's trend points to more, and find each end by its root."""
    if points is None:
        points, care = (
            (_FEW_POINTS, replace(care, rough_precision=0.01, floor=0.005))
            if is_run_step_by_step(spec) or is_slow_to_judge(spec)
            else (_POINTS, care)
        )
    if not 2 <= points <= MAX_POINTS:
        raise InputError(f"Give from 2 to {MAX_POINTS:,} points.", "points")
    span = read_span(spec, request)
    spec = held_apart(spec, [span.key])
    values, line = span.scan_values(points), Line(spec, {}, span.key, (), care.with_cost, care.screens)
    length = _VALUES_IN_A_BATCH if is_quick_to_batch(spec, span.key) else _VALUES_IN_A_LINE
    lines = [replace(line, values=values[first : first + length]) for first in range(0, len(values), length)]
    scanned = [point for each in workers.judge(lines, f"Scanning {span.key}") for point in each]
    note, scan = failure_note(scanned, spec), list(map(Trial, values, scanned))

    floor = care.floor * (span.high - span.low)
    path = Path(
        replace(line, with_cost=False).judge_at,
        partial(_tolerance, care.precision, floor),
        partial(_tolerance, max(care.precision, care.rough_precision), floor),
        span.nearest,
        cheap_limits(spec),
    )
    scan = sorted([*scan, *(trial for gap in suspect_gaps(scan) for trial in path.hidden(scan, gap))])
    changes = [gap for gap in range(len(scan) - 1) if scan[gap].point.admissible != scan[gap + 1].point.admissible]
    tasks = [partial(_end, path, scan[max(0, gap - 1) : gap + 3], min(gap, 1), span, floor) for gap in changes]
    first, last = ([(trial.at, None)] * trial.point.admissible for trial in (scan[0], scan[-1]))
    ends = [*first, *workers.map(tasks, f"Finding the ends of {span.key}"), *last]
    intervals = [
        Interval(low, high, below, above) for (low, below), (high, above) in zip(ends[::2], ends[1::2], strict=True)
    ]
    costs = _bandwidth_costs(spec, span.key, intervals)
    simulates = any(map(is_judged_by_simulation, loops_of(spec)))
    return Margin(span, intervals, values, scanned, note, spec.sweep_cautions(), costs, simulates)


def is_judged_by_simulation(loop: Spec) -> bool:
    """Whether a loop is run at its limits, or held to figures from channels that are fitted to a simulation."""
    limits_the_loop = loop.requirements.limits() != loop.requirements.limits(Expense.NETWORK)
    return loop.judges_limits or (limits_the_loop and Evaluation(loop).is_simulated)


def _bandwidth_costs(spec: Spec, key: str, intervals: Sequence[Interval]) -> list[tuple[float, float]]:
    table, _, name = key.partition(".")
    cost = partial(spec.network.bandwidth_cost, name)
    pairs = [(cost(each.low), cost(each.high)) for each in intervals if table == "network"]
    return [(low, high) for low, high in pairs if low is not None and high is not None]


def _tolerance(precision: float, floor: float, value: float) -> float:
    return precision * max(abs(value), floor)


def _end(path: Path, around: Sequence[Trial], gap: int, span: Span, floor: float) -> tuple[float, str | None]:
    """Return the last admissible value between two trials that differ, and what lies beyond it."""
    inside, outside = sorted(around[gap : gap + 2], key=lambda trial: not trial.point.admissible)
    if not outside.at and span.steps is None:
        # Where zero alone fails, no relative precision is ever reached.
        beside = inside if abs(inside.at) <= floor else path.trial(math.copysign(floor, inside.at))
        if beside.point.admissible:
            return beside.at, None
        outside = beside
    inside, outside = path.crossing(inside, outside, around)
    # A limit that is a round number comes back as one.
    for digits in range(1, _MOST_ROUND_DIGITS + 1):
        neat = span.nearest(round_towards(inside.at, outside.at - inside.at, digits))
        if neat == inside.at:
            break
        if (neat - inside.at) * (outside.at - neat) > 0:
            is_round = abs(outside.at - inside.at) < abs(neat) * 10.0**-digits
            inside = trial if is_round and (trial := path.trial(neat)).point.admissible else inside
            break
    # Just before a limit is missed, the value is within its error of it.
    is_at_limit = outside.point.cause == METRIC_UNDECIDED and outside.point.missed in METRICS
    return inside.at, outside.point.missed if is_at_limit else outside.point.obstacle
