"""`region`: the stable and the admissible area over two keys."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from codesign.common.arrays import Bools, Floats
from codesign.common.defaults import REGION_POINTS
from codesign.common.errors import SizeLimitError
from codesign.display.blocks import Basis, Block, Caution, Picture, Text
from codesign.display.plots.region import Areas, draw_region
from codesign.display.result import Result
from codesign.engine.evaluation import Evaluation
from codesign.engine.maps import Map, judged_map, searched_map
from codesign.engine.obstacles import METRIC_UNDECIDED, TIMING, UNDECIDED, obstacle_label, obstacle_parts
from codesign.engine.outline import Vertex
from codesign.engine.points import FAILED, FULL_CARE, Care, Point, failure_note, is_run_step_by_step, is_slow_to_judge
from codesign.engine.spans import Span, SpanLike, held_apart, read_spans
from codesign.engine.sweep import Workers
from codesign.engine.tracing import Plane
from codesign.metrics.register import METRICS
from codesign.questions.margin import POINT_COLUMNS, is_judged_by_simulation, point_cells
from codesign.questions.wording import obstacle_noun
from codesign.studyfile.shared import loops_of
from codesign.studyfile.spec import Spec

MAX_POINTS, _SPECK = 1000, 0.02
# Sampling error moves an edge that runs make by more than this share of an axis, so a finer trace follows noise.
_ROUGH_TOLERANCE, _FEW_LINES, _FEWEST_LINES = 1 / 50, 9, 7
_OPEN = UNDECIDED, METRIC_UNDECIDED
_UNSURE = "An edge could not be followed everywhere, so the outline may be off there."


@dataclass(frozen=True, eq=False)
class Edge:
    """A stretch of an area's outline that one limit makes, with the area on its left.

    Attributes
    ----------
    bounds : {"admissible", "stable"}
        The area.
    limit : str
        What fails beyond it, by the names of `obstacle`.
    x, y : ndarray
        The vertices in SI units. Those of a traced edge have been judged, and lie in the area.
    """

    bounds: str
    limit: str
    x: Floats
    y: Floats


@dataclass(frozen=True, repr=False)
class Region(Result):
    """The verdict at every point of a grid, and the edges between. Arrays are indexed ``[iy][ix]``, in SI units."""

    spans: tuple[Span, Span]
    x: Floats
    y: Floats
    found: Map
    has_loop: bool
    note: str | None = None
    cautions: Sequence[str] = ()
    limits: Mapping[str, float] = field(default_factory=dict)
    _basis: Basis = Basis.EXACT
    _small_signals: bool = False

    @property
    def points(self) -> Sequence[Sequence[Point]]:
        """The verdicts."""
        return self.found.points

    @property
    def inferred(self) -> Bools:
        """Where the verdict was not judged, but follows from the edges around it."""
        return self.found.inferred

    @property
    def edges(self) -> list[Edge]:
        """The edges of the admissible area, and those of the stable one where that is greater."""
        return [*_edges("admissible", self.found.admissible), *_edges("stable", self._stable_only)]

    @property
    def _stable_only(self) -> Sequence[Sequence[Vertex]]:
        return self.found.stable if self.has_loop and self.found.stable is not self.found.admissible else ()

    @property
    def admissible(self) -> Bools:
        """Where the loop is stable with every requirement met."""
        return self._where(None)

    @property
    def stable(self) -> Bools:
        """Where the loop is stable."""
        return np.array([[point.works and self.has_loop for point in row] for row in self.points])

    @property
    def cost(self) -> Floats:
        """The stationary cost. NaN where the loop is not stable, and at inferred points that no batch covered."""
        return np.array([[point.cost for point in row] for row in self.points])

    def _where(self, *obstacles: str | None) -> Bools:
        return np.array([[point.cause in obstacles for point in row] for row in self.points])

    @property
    def succeeded(self) -> bool:
        return bool(self.admissible.any() or not self._where(*_OPEN).any())

    def to_dict(self) -> dict[str, Any]:
        return {
            "keys": [span.key for span in self.spans],
            "x": self.x,
            "y": self.y,
            "admissible": self.admissible,
            "stable": self.stable,
            "cost": self.cost,
            "obstacle": [[point.obstacle for point in row] for row in self.points],
            "inferred": self.inferred,
            "edges": [asdict(edge) for edge in self.edges],
            "edge_tolerance": self.found.tolerance,
            "note": self.note,
            "cautions": list(self.cautions),
        }

    def rows(self) -> list[Sequence[object]]:
        return [
            (*(span.key for span in self.spans), *POINT_COLUMNS, "inferred"),
            *(
                (x, y, *point_cells(point), int(is_inferred))
                for y, *row in zip(self.y.tolist(), self.points, self.inferred.tolist(), strict=True)
                for x, point, is_inferred in zip(self.x.tolist(), *row, strict=True)
            ),
        ]

    def picture(self, names: Sequence[str] = ()) -> Picture:
        """Return the plot of the areas with their labelled edges, cost contours and the study's own point."""
        areas = Areas(
            self.x,
            self.y,
            [np.array([vertex.place for vertex in each]) for each in self.found.admissible],
            [np.array([vertex.place for vertex in each]) for each in self._stable_only],
            [
                (_edge_label(edge.limit, self.limits), edge.bounds == "admissible", edge.x, edge.y)
                for edge in self._main_edges()
            ],
            {"admissible": self.admissible, "timing": self._where(TIMING), "unjudged": self._where(FAILED, UNDECIDED)},
            self._costs(),
            self._outside(),
        )
        draw = partial(draw_region, axes=self.spans, areas=areas, names=names or [span.key for span in self.spans])
        return Picture(
            draw, f"Admissible region{' for small signals' * self._small_signals}, {self._method()}", self._basis
        )

    def _main_edges(self) -> list[Edge]:
        """Leave out the specks, and the edge along a gain of zero, where an open loop has nothing to judge."""

        def is_minor(edge: Edge) -> bool:
            sides = [(edge.x, _SPECK * np.ptp(self.x)), (edge.y, _SPECK * np.ptp(self.y))]
            # Its ends are shared with other edges.
            own = slice(1, -1) if len(edge.x) > 2 else slice(None)
            hugs_zero = edge.limit in _OPEN and any(abs(along[own]).max() <= speck for along, speck in sides)
            return hugs_zero or all(np.ptp(along) <= speck for along, speck in sides)

        return [edge for edge in self.edges if not is_minor(edge)]

    def _costs(self) -> tuple[Floats, Floats, Floats]:
        """Return the finest part of the grid on which no cost is left out."""
        if not (self.inferred & self.stable & np.isnan(cost := self.cost)).any():
            return self.x, self.y, cost
        rows, columns = self.found.judged_lines
        return self.x[columns], self.y[rows], cost[np.ix_(rows, columns)]

    def _outside(self) -> str:
        points = [point for row in self.points for point in row]
        if any(point.is_screened for point in points) or (not self.found.stable and any(it.works for it in points)):
            return "Not admissible"
        if not self.has_loop:
            return "Misses a requirement"
        # What is undecided beyond an edge can be too thin for the grid to show it.
        is_open = any(obstacle_parts(edge.limit)[1] == UNDECIDED for edge in self._main_edges())
        return "Unstable or undecided" if is_open else "Unstable"

    def _tolerance_text(self) -> str:
        return f"1/{round(1 / (self.found.tolerance or 1))} of each axis"

    def _method(self) -> str:
        if self.found.tolerance:
            return f"traced to {self._tolerance_text()}"
        return f"{'searched' if self.inferred.any() else 'judged'} at {len(self.x)} by {len(self.y)} points"

    def blocks(self) -> list[Block]:
        ranges = " and ".join(
            f"{span.key} from {span.format(span.low)} to {span.format(span.high)}" for span in self.spans
        )
        stable = f", and {self.stable.sum():,} are stable" if self.has_loop else ""
        text = f"Over {ranges}, {self.admissible.sum():,} of {self.admissible.size:,} points are admissible{stable}."
        blocks: list[Block] = [Text(text, None if self.inferred.any() else self._basis)]
        if limits := dict.fromkeys(
            obstacle_label(edge.limit) for edge in self._main_edges() if edge.bounds == "admissible"
        ):
            blocks.append(Text(f"The admissible area is bounded by {' and by '.join(limits)}."))
        if self.inferred.any():
            traced = f", which are traced to {self._tolerance_text()}" if self.found.tolerance else ""
            text = (
                f"{self.inferred.sum():,} of the points were not judged, but are inferred from the edges{traced}. "
                "A small island or hole can be missed. Give a number of points to have each one judged."
            )
            blocks.append(Text(text))
        return [*blocks, *map(Caution, filter(None, [self.note, *self.cautions])), self.picture()]


def _edges(bounds: str, outlines: Sequence[Sequence[Vertex]]) -> Iterator[Edge]:
    for outline in outlines:
        start = next((at for at, each in enumerate(outline) if each.obstacle != outline[at - 1].obstacle), 0)
        stretches = itertools.pairwise([*outline[start:], *outline[: start + 1]])
        for limit, group in itertools.groupby(stretches, key=lambda pair: pair[0].obstacle):
            starts, ends = zip(*group, strict=True)
            if limit:
                yield Edge(bounds, limit, *np.array([each.place for each in (*starts, ends[-1])]).T)


def _edge_label(obstacle: str, limits: Mapping[str, float]) -> str:
    if obstacle not in limits:
        return obstacle_noun(obstacle).removeprefix("the ")
    metric = METRICS[obstacle]
    return f"{metric.run_noun} {'≥' if metric.more_is_better else '≤'} {metric.format(limits[obstacle])}"


def region(
    spec: Spec,
    x: SpanLike,
    y: SpanLike,
    points: int | None,
    workers: Workers,
    care: Care = FULL_CARE,
    inferred_points: int = REGION_POINTS,
) -> Region:
    """Judge every point of a grid with `points` values along each side, or else trace the edges and infer a grid."""
    if points is not None and not 2 <= points <= MAX_POINTS:
        raise SizeLimitError(f"Give from 2 to {MAX_POINTS:,} points along each side.", "points")
    across, up = read_spans(spec, [x, y])
    if (is_slow := is_slow_to_judge(spec)) and not points and Evaluation(spec).stability.is_guaranteed:
        spec = replace(spec, by_proof_alone=True)
    spec = held_apart(spec, [across.key, up.key])
    axes = [span.even_values(points or inferred_points) for span in (across, up)]
    rests_on_runs = any(Evaluation(loop).rests_on_runs for loop in loops_of(spec))
    is_stepped = is_run_step_by_step(spec)
    if is_slow or is_stepped or rests_on_runs:
        lines, tolerance = min(care.lines, _FEW_LINES), max(care.tolerance, _ROUGH_TOLERANCE)
        care = replace(care, lines=lines, tolerance=tolerance, follows_cheaply=is_stepped or rests_on_runs)
    if is_slow or is_stepped:
        care = replace(care, stable_tolerance=max(care.stable_tolerance, _ROUGH_TOLERANCE))
    if is_stepped and rests_on_runs:
        care = replace(care, lines=min(care.lines, _FEWEST_LINES), tolerance=2 * _ROUGH_TOLERANCE, settles=False)
    if is_slow:
        care = replace(care, with_cost=bool(points))
    mapper = judged_map if points else searched_map
    found = mapper(Plane(spec, (across, up), care), axes, workers, f"Mapping {across.key} against {up.key}")
    rows = zip(found.points, found.inferred.tolist(), strict=True)
    judged = [point for row in rows for point, is_inferred in zip(*row, strict=True) if not is_inferred]
    note = " ".join(filter(None, [failure_note(judged, spec), _UNSURE * bool(found.unsure)])) or None
    sides = (np.array(values, dtype=float) for values in axes)
    return Region(
        (across, up),
        next(sides),
        next(sides),
        found,
        spec.has_loop,
        note,
        spec.sweep_cautions(),
        spec.requirements.limits(),
        Basis.SIMULATED if rests_on_runs or any(map(is_judged_by_simulation, loops_of(spec))) else Basis.EXACT,
        spec.small_signals,
    )
