"""The plot of a region."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from codesign.common.arrays import Bools, Floats
from codesign.display.drawing import GREY, INK, VERMILION, finish, label_axis, literal
from codesign.display.plots.axis import KeyAxis

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# These differ in lightness, so they stay apart in grey print too.
_ADMISSIBLE, _STABLE = ("#a9d5f0", "Admissible"), ("#fbeccb", "Stable only")
_CELLS = {"timing": ("#d9dce1", "The network cannot carry it"), "unjudged": ("#9aa1ab", "Undecided")}
_EDGE_COLOURS = ("#00568a", "#a8437b", "#007a59", "#8a5f00")
_CONTOUR_FACTORS = (1.02, 1.1, 1.3, 2, 4, 10, 100)
# In shares of the axes: the shortest edge that is labelled in place, and the size of a letter.
_SHORTEST_LABELLED, _LETTER = 0.04, (0.0125, 0.055)


@dataclass(frozen=True, eq=False)
class Areas:
    """What a region's plot shows, in SI units.

    Attributes
    ----------
    admissible, stable : sequence of (N, 2) ndarray
        Closed outlines, with the area on their left.
    edges : sequence of (str, bool, ndarray, ndarray)
        Each edge's label, whether it bounds the admissible area, and its vertices.
    cells : mapping
        The grid's points that are "admissible", that fail on "timing", and that are "unjudged".
    costs : (ndarray, ndarray, ndarray)
        The two axes of a grid, and the cost on it.
    outside : str
        The name of all that is left.
    """

    x: Floats
    y: Floats
    admissible: Sequence[Floats]
    stable: Sequence[Floats]
    edges: Sequence[tuple[str, bool, Floats, Floats]]
    cells: Mapping[str, Bools]
    costs: tuple[Floats, Floats, Floats]
    outside: str


def draw_region(ax: Axes, axes: tuple[KeyAxis, KeyAxis], areas: Areas, names: Sequence[str]) -> None:
    """Draw the admissible area inside the stable one, and name the limit that makes each edge."""
    x_unit = label_axis(ax, "x", names[0], axes[0].dimension, abs(areas.x).max())
    y_unit = label_axis(ax, "y", names[1], axes[1].dimension, abs(areas.y).max())
    x, y, units = areas.x / x_unit, areas.y / y_unit, np.array([x_unit, y_unit])
    cells = _cell_borders(x), _cell_borders(y)
    # A single line of points has no outline.
    kinds = _CELLS | ({"admissible": _ADMISSIBLE} if min(len(x), len(y)) == 1 else {})
    _fill(ax, [each / units for each in areas.admissible], *_ADMISSIBLE, order=1.2)
    _fill(ax, [each / units for each in areas.stable], *_STABLE, order=1.1)
    for kind, (colour, name) in kinds.items():
        if areas.cells[kind].any():
            _paint(ax, cells, areas.cells[kind], colour, name)
    if not areas.cells["admissible"].all():
        ax.fill([], [], facecolor="white", edgecolor="#9aa1ab", linewidth=0.6, label=areas.outside)
    ax.set(xlim=cells[0][[0, -1]], ylim=cells[1][[0, -1]])
    taken = []
    if axes[0].current is not None and axes[1].current is not None:
        point = axes[0].current / x_unit, axes[1].current / y_unit
        if all(borders[0] <= value <= borders[-1] for borders, value in zip(cells, point, strict=True)):
            ax.plot(*point, "o", label="As set", clip_on=False, color=VERMILION, mec="white", markersize=9, zorder=6)
            taken.append((ax.transLimits.transform(point), np.array([0.02, 0.03])))
    _draw_contours(ax, areas.costs[0] / x_unit, areas.costs[1] / y_unit, areas.costs[2])
    _draw_edges(ax, [(name, is_main, np.column_stack(xy) / units) for name, is_main, *xy in areas.edges], taken)
    finish(ax, legend_columns=3 if any(areas.cells[kind].any() for kind in _CELLS) else 5)


def _fill(ax: Axes, outlines: Sequence[Floats], colour: str, name: str, order: float) -> None:
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    if outlines:
        path = Path.make_compound_path(*(Path(np.vstack([each, each[:1]]), closed=True) for each in outlines))
        ax.add_patch(PathPatch(path, facecolor=colour, linewidth=0, label=name, zorder=order))


def _paint(ax: Axes, borders: tuple[Floats, Floats], cells: Bools, colour: str, name: str) -> None:
    from matplotlib.colors import ListedColormap

    ax.pcolormesh(*borders, np.ma.masked_where(~cells, cells), cmap=ListedColormap([colour]), rasterized=True)
    ax.fill([], [], facecolor=colour, linewidth=0, label=name)


def _draw_edges(ax: Axes, edges: Sequence[tuple[str, bool, Floats]], taken: list[tuple[Floats, Floats]]) -> None:
    limits = dict.fromkeys(label for label, bounds_admissible, _ in edges if bounds_admissible and label != "stability")
    colours = dict(zip(limits, itertools.cycle(_EDGE_COLOURS)))
    for label, bounds_admissible, vertices in edges:
        width, order = (1.8, 3) if bounds_admissible else (1, 2.5)
        ax.plot(*vertices.T, color=colours.get(label, INK), linewidth=width, zorder=order, solid_capstyle="round")
    for label in dict.fromkeys(label for label, *_ in edges):
        own = [ax.transLimits.transform(vertices) for each, _, vertices in edges if each == label]
        longest = max(own, key=lambda shares: _lengths(shares)[-1])
        if label in limits or _lengths(longest)[-1] > _SHORTEST_LABELLED:
            _label(ax, literal(label), longest, colours.get(label, INK), taken)


def _lengths(vertices: Floats) -> Floats:
    return np.append(0, np.hypot(*np.diff(vertices, axis=0).T).cumsum())


def _label(ax: Axes, text: str, edge: Floats, colour: str, taken: list[tuple[Floats, Floats]]) -> None:
    """Write beside an edge, outside if there is room, and clear of the boxes `taken`: centres and half sizes."""
    half, lengths = np.multiply(_LETTER, (len(text) + 1, 1)) / 2, _lengths(edge)
    options = []
    for share in (0.5, 0.35, 0.65, 0.2, 0.8, 0.1, 0.9):
        before, anchor, after = np.column_stack(
            [np.interp((share + np.array([-0.05, 0, 0.05])) * lengths[-1], lengths, each) for each in edge.T]
        )
        outwards = (after - before)[::-1] * (1, -1) / (np.hypot(*(after - before)) or 1)
        for side, gap in ((1, 0.03), (1, 0.1), (-1, 0.15), (-1, 0.25)):
            wanted = anchor + side * outwards * (abs(outwards) @ half + gap)
            centre = wanted.clip(half + 0.005, 0.995 - half)
            overlaps = sum(bool((abs(centre - other) < half + size).all()) for other, size in taken)
            options.append((overlaps + gap + round(float(np.hypot(*(centre - wanted))), 2), anchor, centre))
    _, anchor, centre = min(options, key=lambda option: option[0])
    taken.append((centre, half))
    ax.annotate(
        text,
        tuple(anchor),
        tuple(centre),
        xycoords="axes fraction",
        ha="center",
        va="center",
        color=colour,
        fontsize=9,
        zorder=5,
        bbox={"boxstyle": "round,pad=0.2", "facecolor": "white", "edgecolor": "none", "alpha": 0.85},
        arrowprops={"arrowstyle": "-", "color": colour, "linewidth": 0.7, "shrinkA": 0, "shrinkB": 0},
    ).set_in_layout(False)


def _cell_borders(centres: Floats) -> Floats:
    if len(centres) == 1:
        return centres[0] + np.array([-0.5, 0.5]) * (abs(centres[0]) or 1)
    return np.concatenate([centres[:1], (centres[1:] + centres[:-1]) / 2, centres[-1:]])


def _draw_contours(ax: Axes, x: Floats, y: Floats, cost: Floats) -> None:
    known = np.isfinite(cost) & (cost > 0)
    if min(cost.shape) < 3 or known.sum() < 9:
        return
    least, usual = cost[known].min(), np.quantile(cost[known], 0.93)
    levels = sorted({float(f"{least * factor:.3g}") for factor in _CONTOUR_FACTORS if least * factor < usual})[-5:]
    if levels:
        logarithm = np.ma.log(np.ma.masked_where(~known, cost))
        contours = ax.contour(
            x, y, logarithm, np.log(levels), colors=GREY, linewidths=0.5, linestyles="solid", zorder=2
        )
        ax.clabel(contours, fmt=lambda level: f"{np.exp(level):.3g}", fontsize=7)
        ax.plot([], [], color=GREY, linewidth=0.6, label="Cost")
