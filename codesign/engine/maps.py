"""`Map`: the verdicts over two keys and the outlines of their areas, from as few judged settings as will do."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeGuard, TypeVar

import numpy as np

from codesign.common.arrays import Bools, Floats
from codesign.engine.crossings import Path, Trial, suspect_gaps
from codesign.engine.lines import OPEN, Line, fits_a_batch, is_batched
from codesign.engine.outline import Mesh, Node, Sample, Vertex, distances, encloses
from codesign.engine.points import Depth, Point
from codesign.engine.spans import Span
from codesign.engine.sweep import Workers
from codesign.engine.tracing import Plane, Tracer, interpolate, with_hidden_parts

T = TypeVar("T")
Grid = list[list[Point | None]]
# Around a place where an edge was lost, the grid is judged this many cells of the mesh far.
_CELLS_IN_DOUBT = 1.5
_MOST_REFINEMENTS, _PERIODS_IN_A_GRID = 3, 60


@dataclass(frozen=True)
class Map:
    """Verdicts on a grid, indexed ``[iy][ix]``. The `inferred` ones were not judged, but follow from the edges."""

    points: Sequence[Sequence[Point]]
    inferred: Bools
    admissible: Sequence[Sequence[Vertex]]
    stable: Sequence[Sequence[Vertex]]
    #: The share of each axis to which the outlines are traced. None if they only run between points of the grid.
    tolerance: float | None = None
    #: How many stretches of the outlines have no edge beside them that could be found.
    unsure: int = 0
    #: Rows and columns that were judged wherever they cross, if any points are inferred.
    judged_lines: tuple[list[int], list[int]] = ([], [])


def _quickest_axis(plane: Plane) -> int:
    """Return the axis of the key that is quickest to change: a gain, and else one that leaves the network alone."""
    keys = [span.key for span in plane.spans]
    return min((0, 1), key=lambda axis: (not is_batched(plane.spec, keys[axis]), keys[axis].startswith("network.")))


def _by_rows(lines: Sequence[Sequence[T]], along: int) -> list[list[T]]:
    return [list(row) for row in (zip(*lines, strict=True) if along else lines)]


def judged_map(plane: Plane, axes: Sequence[Sequence[float]], workers: Workers, description: str) -> Map:
    """Judge every point of a grid."""
    along = _quickest_axis(plane)
    lines = [plane.line(along, held, axes[along]) for held in axes[1 - along]]
    points = _by_rows(workers.judge(lines, description), along)
    return _outlined(plane, axes, points, np.zeros((len(axes[1]), len(axes[0])), dtype=bool))


def _outlined(plane: Plane, axes: Sequence[Sequence[float]], points: list[list[Point]], inferred: Bools) -> Map:
    mesh, halfway = Mesh(axes[0], axes[1], points), [span.steps is not None for span in plane.spans]
    if min(inferred.shape) < 2:
        return Map(points, inferred, [], [])
    admissible = interpolate(mesh, plane.holds, halfway)
    stable = interpolate(mesh, replace(plane, depth=Depth.STABILITY).holds, halfway) if _differ(mesh) else admissible
    return Map(points, inferred, admissible, [] if plane.care.screens else stable)


def _differ(mesh: Mesh) -> bool:
    """Whether the stable area is seen to be more than the admissible one."""
    points = itertools.chain(*mesh.points, (each.point for side in mesh.between.values() for each in side))
    return any(point.works and not point.admissible for point in points)


def searched_map(plane: Plane, axes: Sequence[Sequence[float]], workers: Workers, description: str) -> Map:
    """Judge some lines of a grid, find the edges between them, and infer the rest."""
    smooth = [axis for axis, span in enumerate(plane.spans) if _is_smooth(plane, span)]
    if not smooth:
        return judged_map(plane, axes, workers, description)
    if len(smooth) == 2:
        return _traced_map(plane, axes, workers, description)
    # A verdict at one step says nothing of the next, so each gets a search of its own.
    (along,) = smooth
    chosen = _chosen(axes[along], plane.care.lines, plane.spans[along].current)
    tasks = [partial(_searched_line, plane.line(along, held, axes[along]), chosen) for held in axes[1 - along]]
    points, inferred = (_by_rows(each, along) for each in zip(*workers.map(tasks, description), strict=True))
    every = list(range(len(axes[1 - along])))
    judged = (chosen, every) if along else (every, chosen)
    return replace(_outlined(plane, axes, points, np.array(inferred)), judged_lines=judged)


def _is_smooth(plane: Plane, span: Span) -> bool:
    """Whether edges can be traced along a key. A predictor's verdict can turn twice in each period of its delay."""
    controller, period = plane.spec.controller, plane.spec.period
    if plane.care.settles and controller and period and span.key == f"controller.{controller.delay_key}":
        return span.steps is None and span.high - span.low > _PERIODS_IN_A_GRID * period
    return span.steps is None and not span.jumps


def _chosen(values: Sequence[float], count: int, own: float | None) -> list[int]:
    """Return evenly spread indices, with one moved to the study's own value."""
    indices = np.unique(np.linspace(0, len(values) - 1, count).round().astype(int)).tolist()
    if own is not None and values[0] <= own <= values[-1]:
        index = int(np.argmin(abs(np.subtract(values, own))))
        nearest = min(indices, key=lambda each: abs(each - index))
        indices = [each for each in indices if each != nearest or each in (indices[0], indices[-1])] + [index]
    return sorted(set(indices))


def _is_settled(point: Point | None) -> TypeGuard[Point]:
    return point is not None and point.obstacle != OPEN


def _searched_line(line: Line, chosen: Sequence[int]) -> tuple[list[Point], list[bool]]:
    """Judge some values of a line, and more until each change of verdict lies between neighbours."""
    batch = line.in_a_batch()
    known = {index: point for index, point in enumerate(batch) if _is_settled(point)}

    def judge(at: float, depth: Depth = Depth.FULL) -> Point:
        if int(at) not in known:
            known[int(at)] = line.judge_at(line.values[int(at)])
        return known[int(at)]

    def scan() -> list[Trial]:
        return [Trial(*each) for each in sorted(known.items())]

    path = Path(judge, lambda _: 1, lambda _: 1, round)
    for index in chosen:
        judge(index)
    for gap in suspect_gaps(first := scan()):
        path.hidden(first, gap)
    while gaps := [
        (one, two)
        for one, two in itertools.pairwise(scan())
        if two.at - one.at > 1 and (one.point.admissible, one.point.works) != (two.point.admissible, two.point.works)
    ]:
        for one, two in gaps:
            if one.point.admissible != two.point.admissible:
                path.crossing(*((one, two) if one.point.admissible else (two, one)))
            else:
                judge((one.at + two.at) // 2)
    judged = np.array(sorted(known))
    nearest = judged[abs(judged - np.arange(len(batch))[:, None]).argmin(axis=1)]
    points = [known.get(index) or _like(known[near], batch[index]) for index, near in enumerate(nearest.tolist())]
    return points, [index not in known for index in range(len(batch))]


def _like(judged: Point, batched: Point | None) -> Point:
    """Return a verdict that is inferred. It has no numbers, but for a batch's own."""
    return Point(judged.obstacle, batched.cost if batched else math.nan, judged.error, is_screened=judged.is_screened)


def _traced_map(plane: Plane, axes: Sequence[Sequence[float]], workers: Workers, description: str) -> Map:
    along = _quickest_axis(plane)
    grid: Grid = [[None] * len(axes[0]) for _ in axes[1]]
    if fits_a_batch(plane.spec, plane.spans[along].key):
        tasks = [plane.line(along, held, axes[along]).in_a_batch for held in axes[1 - along]]
        grid = _by_rows(workers.map(tasks, description), along)

    def settle(nodes: Sequence[Node]) -> None:
        nodes = [(iy, ix) for iy, ix in nodes if not _is_settled(grid[iy][ix])]
        tasks = [
            partial(plane.judge, (axes[0][ix], axes[1][iy]), with_cost=plane.care.with_cost and not grid[iy][ix])
            for iy, ix in nodes
        ]
        for (iy, ix), point in zip(nodes, workers.map(tasks, description), strict=True):
            batched = grid[iy][ix]
            grid[iy][ix] = point._replace(cost=batched.cost) if batched and point.works else point

    columns, rows = (
        _chosen(values, plane.care.lines, span.current) for values, span in zip(axes, plane.spans, strict=True)
    )
    rows = sorted({*rows, *_rows_through_islands(grid, rows, columns)})
    care = plane.care
    outer = replace(plane, depth=Depth.STABILITY, care=replace(care, tolerance=care.stable_tolerance))
    tracer, stable_tracer = (Tracer(each, workers, description) for each in (plane, outer))
    # Where an edge is lost, another part of it runs close by. A finer mesh there tells the two apart.
    for refinements in range(_MOST_REFINEMENTS, -1, -1):
        settle(list(itertools.product(rows, columns)))
        mesh = with_hidden_parts(plane, _mesh(grid, axes, rows, columns), workers, description)
        admissible, unsure = tracer.trace(mesh)
        stable, more = ([], []) if care.screens else stable_tracer.trace(mesh) if _differ(mesh) else (admissible, [])
        unsure += more
        finer = [_halved(lines, axes[axis], [it[axis] for it in unsure]) for axis, lines in enumerate((columns, rows))]
        if not refinements or finer == [columns, rows]:
            break
        columns, rows = finer

    x, y = (np.array(values, dtype=float) for values in axes)
    if plane.care.settles:
        in_doubt = _beside_edges(plane, admissible, x, y, workers, description)
        in_doubt |= distances(stable, x, y) < min(care.stable_tolerance, 0.5 / len(x))
        for place in unsure:
            spot = [[Vertex(place, OPEN)]]
            in_doubt |= distances(spot, x, y) < _CELLS_IN_DOUBT / (plane.care.lines - 1)
        settle([(iy, ix) for iy, ix in np.argwhere(in_doubt).tolist()])
    inferred = np.array([[not _is_settled(point) for point in row] for row in grid])
    points = _filled(grid, encloses(admissible, x, y), encloses(stable, x, y), mesh, plane)
    return Map(points, inferred, admissible, stable, plane.care.tolerance, len(unsure), (rows, columns))


def _beside_edges(
    plane: Plane, outlines: Sequence[Sequence[Vertex]], x: Floats, y: Floats, workers: Workers, description: str
) -> Bools:
    """Return the points of a grid that an edge passes. Where a cheap limit makes it, only those that miss the limit."""
    near, cheap = min(plane.care.tolerance, 0.5 / len(x)), plane.followed_alone
    others = [[Vertex(it.place, None) if it.obstacle in cheap else it for it in each] for each in outlines]
    beside = distances(others, x, y) < near
    rows, columns = np.nonzero((distances(outlines, x, y) < near) & ~beside)
    tasks = [partial(plane.judge, place, Depth.SCREEN) for place in zip(x[columns], y[rows], strict=True)]
    beside[rows, columns] = [not point.admissible for point in workers.map(tasks, description)]
    return beside


def _halved(lines: Sequence[int], values: Sequence[float], places: Sequence[float]) -> list[int]:
    """Return the indices of a mesh's lines, with one more through each cell that holds a place."""
    cells = np.searchsorted([values[index] for index in lines], places).clip(1, len(lines) - 1).tolist()
    return sorted({*lines, *((lines[cell - 1] + lines[cell]) // 2 for cell in cells)})


def _kind(point: Point | None) -> tuple[bool, bool] | None:
    return None if point is None else (point.admissible, point.works)


def _rows_through_islands(grid: Grid, rows: Sequence[int], columns: Sequence[int]) -> list[int]:
    """Return a row through each area that a batch found wholly inside a cell of the mesh."""
    more = []
    for (bottom, top), (left, right) in itertools.product(itertools.pairwise(rows), itertools.pairwise(columns)):
        rim = {*map(_kind, grid[bottom][left : right + 1] + grid[top][left : right + 1]), None}
        rim |= {_kind(grid[iy][ix]) for iy in range(bottom, top) for ix in (left, right)}
        more += [iy for iy in range(bottom + 1, top) if {*map(_kind, grid[iy][left:right])} - rim][:1]
    return more


def _mesh(grid: Grid, axes: Sequence[Sequence[float]], rows: Sequence[int], columns: Sequence[int]) -> Mesh:
    """Return some rows and columns of a grid, with what a batch has settled along them beside each change."""
    between: dict[tuple[Node, Node], list[Sample]] = {}
    for (j, iy), (i, ix) in itertools.product(enumerate(rows), enumerate(columns)):
        walks = {(j, i + 1): [(iy, at) for at in range(ix, columns[i + 1] + 1)]} if i + 1 < len(columns) else {}
        walks |= {(j + 1, i): [(at, ix) for at in range(iy, rows[j + 1] + 1)]} if j + 1 < len(rows) else {}
        for end, walk in walks.items():
            samples = [Sample((axes[0][b], axes[1][a]), it) for a, b in walk if _is_settled(it := grid[a][b])]
            if len({_kind(each.point) for each in samples}) > 1:
                between[(j, i), end] = samples[1:-1]
    points = [[point for ix in columns if (point := grid[iy][ix])] for iy in rows]
    return Mesh([axes[0][ix] for ix in columns], [axes[1][iy] for iy in rows], points, between)


def _filled(grid: Grid, admissible: Bools, stable: Bools, mesh: Mesh, plane: Plane) -> list[list[Point]]:
    """Give each open point of a grid the obstacle of the nearest judged setting in the same area."""
    nodes = [(iy, ix) for iy in range(len(mesh.y)) for ix in range(len(mesh.x))]
    samples = [*(mesh.along([node])[0] for node in nodes), *itertools.chain(*mesh.between.values())]
    outside = [each for each in samples if not each.point.admissible]
    shares, works = (
        np.array([plane.share(each.place) for each in outside]),
        np.array([it.point.works for it in outside]),
    )
    height, width = admissible.shape

    def inferred(iy: int, ix: int, batched: Point | None) -> Point:
        if admissible[iy, ix] or not outside:
            return _like(Point(None), batched)
        is_stable = stable[iy, ix] or batched is not None
        away = abs(shares - complex(ix / (width - 1), iy / (height - 1))) + 2 * (works != is_stable)
        return _like(outside[int(away.argmin())].point, batched)

    return [
        [it if _is_settled(it) else inferred(iy, ix, it) for ix, it in enumerate(row)] for iy, row in enumerate(grid)
    ]
