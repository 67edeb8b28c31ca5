"""Following the edges of an area over two keys. Every vertex that is traced has been judged, and holds."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from operator import attrgetter

import numpy as np

from codesign.engine.crossings import Path, Trial, interpolated, suspect_gaps
from codesign.engine.lines import Line
from codesign.engine.outline import Bracket, Mesh, Node, Place, Sample, Vertex
from codesign.engine.points import Care, Depth, Point, judge_point
from codesign.engine.screening import cheap_limits
from codesign.engine.spans import Span
from codesign.engine.sweep import Workers
from codesign.studyfile.spec import Spec

# The tolerance's shares for a vertex's bracket and for the middle of a chord. A corner can be twice as far off.
_BRACKET, _CHORD = 0.4, 0.5
_WIDENING, _MOST_SPLITS, _CELL_DIAGONAL = 4, 12, 1.5


@dataclass(frozen=True)
class Plane:
    """The settings over two keys."""

    spec: Spec
    spans: tuple[Span, Span]
    care: Care
    #: `Depth.FULL` maps the admissible area, and `Depth.STABILITY` the stable one.
    depth: Depth = Depth.FULL

    def judge(self, place: Place, depth: Depth | None = None, *, with_cost: bool = False) -> Point:
        """Judge one setting."""
        values = {span.key: value for span, value in zip(self.spans, place, strict=True)}
        return judge_point(self.spec, values, depth or self.depth, with_cost=with_cost, screens=self.care.screens)

    def line(self, along: int, held: float, values: Sequence[float]) -> Line:
        """Return some values of the key of one axis, 0 or 1, with the other key held."""
        keys = self.spans[along].key, self.spans[1 - along].key
        return Line(self.spec, {keys[1]: held}, keys[0], values, self.care.with_cost, self.care.screens)

    @property
    def holds(self) -> Callable[[Point], bool]:
        """Whether a point that has been judged in full is in the area."""
        return attrgetter("admissible" if self.depth is Depth.FULL else "works")

    @property
    def followed_alone(self) -> Collection[str]:
        """The limits whose edges are followed without the rest of the verdict."""
        return cheap_limits(self.spec) if self.care.follows_cheaply and self.depth is Depth.FULL else ()

    def share(self, place: Place) -> complex:
        """Return a place in shares of the axes."""
        return complex(*((at - it.low) / (it.high - it.low) for it, at in zip(self.spans, place, strict=True)))

    def place(self, share: complex) -> Place:
        """Undo `share`, and keep within the range."""
        x, y = (
            it.nearest(float(f"{it.low + part * (it.high - it.low):.13g}"))
            for it, part in zip(self.spans, (share.real, share.imag), strict=True)
        )
        return x, y

    def path(self, start: complex, direction: complex) -> Path:
        """Return a straight path, on which a place is its distance from the start in shares of the axes."""
        width = _BRACKET * self.care.tolerance
        return Path(
            lambda at, depth: self.judge(self.place(start + at * direction), depth),
            lambda _: width,
            lambda _: width,
            cheap=cheap_limits(self.spec),
            depth=self.depth,
        )


def with_hidden_parts(plane: Plane, mesh: Mesh, workers: Workers, description: str) -> Mesh:
    """Add what searches along the mesh's lines find between nodes that agree: thin areas, and thin gaps."""
    rows = [[(iy, ix) for ix in range(len(mesh.x))] for iy in range(len(mesh.y))]
    sides: list[tuple[Node, Node]] = []
    tasks = []
    for nodes in (*rows, *zip(*rows, strict=True)):
        shares = [plane.share((mesh.x[ix], mesh.y[iy])) for iy, ix in nodes]
        scan = [Trial(abs(at - shares[0]), mesh.points[iy][ix]) for at, (iy, ix) in zip(shares, nodes, strict=True)]
        for gap in suspect_gaps(scan):
            sides.append((nodes[gap], nodes[gap + 1]))
            tasks.append(partial(_hidden, plane, shares[0], 1 if nodes[0][0] == nodes[1][0] else 1j, scan, gap))
    between = dict(mesh.between)
    for side, found in zip(sides, workers.map(tasks, description), strict=True):
        # A place on a line of the mesh keeps that line's own value.
        (iy, ix), is_row = side[0], side[0][0] == side[1][0]
        placed = {((x, mesh.y[iy]) if is_row else (mesh.x[ix], y)): point for (x, y), point in found}
        if placed:
            between[side] = [Sample(*each) for each in sorted((placed | dict(between.get(side, ()))).items())]
    return replace(mesh, between=between)


def _hidden(plane: Plane, start: complex, direction: complex, scan: Sequence[Trial], gap: int) -> list[Sample]:
    trials = plane.path(start, direction).hidden(scan, gap)
    is_found = any(each.point.admissible != scan[gap].point.admissible for each in trials)
    return [Sample(plane.place(start + at * direction), point) for at, point in trials if is_found]


@dataclass
class Tracer:
    """Traces the outlines of one area, and keeps what it has found for a finer mesh."""

    plane: Plane
    workers: Workers
    description: str
    _crossings: dict[Bracket, Vertex] = field(default_factory=dict)
    _fills: dict[tuple[Vertex, Vertex], list[Vertex] | None] = field(default_factory=dict)

    def trace(self, mesh: Mesh) -> tuple[list[list[Vertex]], list[Place]]:
        """Return the outlines, and the middle of each chord beside which the edge was lost."""
        plane, found = self.plane, self._crossings
        loops, points = mesh.loops(plane.holds, lambda place: plane.judge(place).admissible)
        new = [bracket for loop in loops for bracket, _ in loop if bracket not in found]
        tasks = [partial(_crossing, plane, each, *(points.get(end) for end in each)) for each in new]
        found |= zip(new, self.workers.map(tasks, self.description), strict=True)
        chords = {
            bracket: (found[bracket], found[after])
            for loop in loops
            for (bracket, is_border), (after, _) in itertools.pairwise([*loop, loop[0]])
            if not is_border
        }
        unfilled = [chord for chord in chords.values() if chord not in self._fills]
        filled = self.workers.map([partial(_fill, plane, *chord) for chord in unfilled], self.description)
        self._fills |= zip(unfilled, filled, strict=True)

        def stretch(bracket: Bracket) -> list[Vertex]:
            if bracket not in chords:
                return [Vertex(found[bracket].place, None)]
            return [found[bracket], *(self._fills[chords[bracket]] or ())]

        lost = [(one.place, two.place) for one, two in chords.values() if self._fills[one, two] is None]
        middles = [((x0 + x1) / 2, (y0 + y1) / 2) for (x0, y0), (x1, y1) in lost]
        return [[vertex for bracket, _ in loop for vertex in stretch(bracket)] for loop in loops], middles


def _crossing(plane: Plane, bracket: Bracket, inner: Point | None, outer: Point | None) -> Vertex:
    if inner is None or outer is None or bracket.inside == bracket.outside:
        return Vertex(bracket.inside, None)
    start, end = map(plane.share, bracket)
    direction = (end - start) / abs(end - start)
    inside, outside = plane.path(start, direction).crossing(Trial(0, inner), Trial(abs(end - start), outer))
    return Vertex(plane.place(start + inside.at * direction) if inside.at else bracket.inside, outside.point.obstacle)


def _fill(plane: Plane, one: Vertex, two: Vertex, splits: int = _MOST_SPLITS) -> list[Vertex] | None:
    """Return the vertices that the edge needs between two others, or None if it cannot be followed."""
    start, end = plane.share(one.place), plane.share(two.place)
    length, middle = abs(end - start), (start + end) / 2
    if length <= plane.care.tolerance:
        return []
    if one.obstacle in plane.followed_alone and two.obstacle in plane.followed_alone:
        vertices = _fill(replace(plane, depth=Depth.SCREEN), one, two, splits)
        if vertices is not None and all(plane.judge(each.place).admissible for each in vertices):
            return vertices
        plane = replace(plane, care=replace(plane.care, follows_cheaply=False))
    outwards = -1j * (end - start) / length
    path, near = plane.path(middle, outwards), _CHORD * plane.care.tolerance
    # The tip of a thin area can lie a whole cell of the mesh beyond a short chord.
    far = max(length, _CELL_DIAGONAL / (plane.care.lines - 1))
    if not splits or not (found := _across(path, near, far, lambda at: middle + at * outwards)):
        return None
    inside, outside = found
    if outside is not None and outside.at - inside.at > 2 * near:
        inside, outside = path.crossing(inside, outside)
    vertex = Vertex(plane.place(middle + inside.at * outwards), outside.point.obstacle if outside else one.obstacle)
    is_smooth = one.obstacle == vertex.obstacle == two.obstacle
    if abs(inside.at) <= near and (is_smooth or length <= 4 * plane.care.tolerance):
        return []
    before = _fill(plane, one, vertex, splits - 1)
    after = None if before is None else _fill(plane, vertex, two, splits - 1)
    return None if before is None or after is None else [*before, vertex, *after]


def _across(
    path: Path, near: float, far: float, share: Callable[[float], complex]
) -> tuple[Trial, Trial | None] | None:
    """Bracket the edge on a path that crosses a chord at 0. The outer end is None where the range ends first."""
    trials = [first := path.trial(-near)]
    sign, step = (1 if first.point.admissible else -1), 2 * near
    while abs((last := trials[-1]).at) < far:
        where = share(last.at)
        if len(trials) > 1 and not (0 <= where.real <= 1 and 0 <= where.imag <= 1):
            return (last, None) if last.point.admissible else None
        trials.append(trial := path.trial(last.at + sign * step))
        if trial.point.admissible != first.point.admissible:
            return (last, trial) if sign > 0 else (trial, last)
        scan = trials[::sign]
        for gap in set(suspect_gaps(scan)) & {len(scan) - 2 if sign > 0 else 0}:
            for each in path.hidden(scan, gap):
                if each.point.admissible != first.point.admissible:
                    return (last, each) if sign > 0 else (each, last)
        step *= _WIDENING if len(trials) < 3 else 2
    return None


def interpolate(mesh: Mesh, holds: Callable[[Point], bool], halfway: Sequence[bool]) -> list[list[Vertex]]:
    """Return outlines that run between the mesh's nodes, with nothing more judged.

    Along an axis that is marked in `halfway`, or where no value tells, an edge lies halfway between two nodes.
    """
    loops, points = mesh.loops(holds, lambda _: False)

    def vertex(bracket: Bracket, is_border: bool, known: Mapping[Place, Point] = points) -> Vertex:
        if bracket.inside == bracket.outside:
            return Vertex(bracket.inside, None)
        share = interpolated(Trial(0, known[bracket.inside]), Trial(1, known[bracket.outside]))
        share = 0.5 if share is None or halfway[bracket.inside[0] == bracket.outside[0]] else share
        x, y = np.add(bracket.inside, share * np.subtract(bracket.outside, bracket.inside)).tolist()
        return Vertex((x, y), None if is_border else known[bracket.outside].obstacle)

    return [list(itertools.starmap(vertex, loop)) for loop in loops]
