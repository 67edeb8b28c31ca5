"""Searches along one path through the settings: where the verdict changes, and what hides between two that agree."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from codesign.engine.obstacles import METRIC_UNDECIDED, OTHER_LAW, RECOVERY, REPLAY, RUNS, UNDECIDED
from codesign.engine.points import Depth, Point

# Two trials this share of the tolerance to either side of a good estimate close the bracket.
_ASTRIDE = 0.45
# A shortfall that bends is allowed this much more change than a straight line would give it.
_BEND, _MOST_LOOKS = 1.5, 8


class Trial(NamedTuple):
    """A place along a path, with its verdict."""

    at: float
    point: Point


@dataclass(frozen=True)
class Path:
    """Settings along a line, each known by one number.

    Attributes
    ----------
    judge : callable
        Gives the verdict at a place, to a depth.
    tolerance : callable
        How narrow a bracket must be near a place.
    rough_tolerance : callable
        The same where the edge is not sharp, as what lies beyond is undecided or simulated.
    nearest : callable
        The nearest place that can be set.
    cheap : collection of str
        The limits that `Depth.SCREEN` tests.
    """

    judge: Callable[[float, Depth], Point]
    tolerance: Callable[[float], float]
    rough_tolerance: Callable[[float], float]
    nearest: Callable[[float], float] = float
    cheap: Collection[str] = ()
    depth: Depth = Depth.FULL

    def trial(self, at: float, depth: Depth | None = None) -> Trial:
        """Judge a place."""
        return Trial(at, self.judge(at, depth or self.depth))

    def crossing(self, inside: Trial, outside: Trial, known: Sequence[Trial] = ()) -> tuple[Trial, Trial]:
        """Narrow a bracket to the tolerance. Its inner end has passed in full, and its outer end has failed.

        Shortfalls, those of `known` trials too, only choose where to look.
        """
        trials = [*known, inside, outside]
        if self.depth is Depth.FULL:
            inside, outside = self._narrowed(inside, outside, trials, self.depth, until=self.cheap)
        while self.depth is Depth.FULL and outside.point.obstacle in self.cheap:
            passed, missed = self._narrowed(inside, outside, trials, Depth.SCREEN)
            if passed is inside or (passed := self.trial(passed.at)).point.admissible:
                return passed, missed
            outside, before = passed, outside
            if outside.point.obstacle == before.point.obstacle:
                break
        return self._narrowed(inside, outside, [*trials, outside], self.depth)

    def _narrowed(
        self, inside: Trial, outside: Trial, trials: list[Trial], depth: Depth, until: Collection[str] = ()
    ) -> tuple[Trial, Trial]:
        widths = [math.inf] * 3
        while (width := abs(outside.at - inside.at)) > (tolerance := self._tolerance(inside, outside)):
            at = middle = self.nearest((inside.at + outside.at) / 2)
            if middle in (inside.at, outside.at) or outside.point.obstacle in until:
                break
            # Bisection takes over whenever the estimates stall, as they do at a jump.
            if width < widths[-3] / 4 and (root := _root(inside, outside, trials)) is not None:
                farther = max(inside.at, outside.at, key=lambda end: abs(end - root))
                at = self.nearest(root + math.copysign(_ASTRIDE * tolerance, farther - root))
            elif len(widths) == 3 and outside.point.cause == METRIC_UNDECIDED:
                # That is mostly a gain of zero, and ends right there.
                at = self.nearest(outside.at + math.copysign(2 * _ASTRIDE * tolerance, inside.at - outside.at))
            widths.append(width)
            trials.append(trial := self.trial(at if (at - inside.at) * (outside.at - at) > 0 else middle, depth))
            inside, outside = (trial, outside) if trial.point.admissible else (inside, trial)
        return inside, outside

    def _tolerance(self, inside: Trial, outside: Trial) -> float:
        is_rough = outside.point.cause in (UNDECIDED, METRIC_UNDECIDED, RUNS, REPLAY, RECOVERY, OTHER_LAW)
        return (self.rough_tolerance if is_rough else self.tolerance)(inside.at)

    def hidden(self, scan: Sequence[Trial], index: int) -> list[Trial]:
        """Look between a scan's trial and the next for the opposite verdict, and return every trial that was made."""
        trials, gaps = list(scan[max(0, index - 1) : index + 3]), [min(index, 1)]
        made: list[Trial] = []
        while gaps and len(made) < _MOST_LOOKS:
            left, right = trials[gaps[0]], trials[gaps[0] + 1]
            middle = self.nearest((left.at + right.at) / 2)
            if middle in (left.at, right.at) or right.at - left.at < self.rough_tolerance(middle):
                break
            made.append(trial := self.trial(middle))
            if trial.point.admissible != left.point.admissible:
                break
            trials.insert(gaps[0] + 1, trial)
            gaps = [gap for gap in suspect_gaps(trials) if scan[index].at <= trials[gap].at < scan[index + 1].at]
            gaps.sort(key=lambda gap: trials[gap].at - trials[gap + 1].at)
        return made


def suspect_gaps(scan: Sequence[Trial]) -> list[int]:
    """Return each trial of a rising scan that agrees with the next, while the shortfalls point to a change between."""

    def may_change(near: int, far: int, name: str | None) -> bool | None:
        """Whether a shortfall heads for zero on the way from one trial to its neighbour. None if nothing tells."""
        behind = 2 * near - far
        here = _shortfall(scan[near], name)
        before = _shortfall(scan[behind], name) if 0 <= behind < len(scan) else None
        if here is None or before is None:
            return None
        reach = _BEND * (scan[far].at - scan[near].at) / (scan[near].at - scan[behind].at)
        return (here + reach * (here - before)) * here < 0

    def is_suspect(left: int, right: int) -> bool:
        one, two = scan[left].point, scan[right].point
        if one.admissible != two.admissible:
            return False
        if one.admissible:
            trends = ({may_change(left, right, name), may_change(right, left, name)} for name, _ in one.shortfalls)
            return any(True in signs and False not in signs for signs in trends)
        signs = may_change(left, right, one.missed), may_change(right, left, two.missed)
        if False in signs:
            return False
        # A window between two limits shows as a change of obstacle, even where neither has a value to follow.
        return True in signs or (one.obstacle != two.obstacle and one.works == two.works)

    return [left for left, right in itertools.pairwise(range(len(scan))) if is_suspect(left, right)]


def _shortfall(trial: Trial, name: str | None) -> float | None:
    """Return a shortfall bent to stay below 1: a peak that soars near instability is then nearly straight."""
    value = next((value for each, value in trial.point.shortfalls if each == name), math.nan)
    return None if math.isnan(value) or value == -math.inf else 1 - 1 / (1 + value) if value > 0 else value


def interpolated(inside: Trial, outside: Trial) -> float | None:
    """Return where the limit that is missed outside is just met, if it changes linearly between two trials."""
    return _root(inside, outside, [inside, outside])


def _root(inside: Trial, outside: Trial, trials: Sequence[Trial]) -> float | None:
    """Estimate the crossing from the trials that come nearest to the limit, by inverse interpolation."""
    name, width = outside.point.missed, abs(outside.at - inside.at)
    places = {value: each.at for each in trials if (value := _shortfall(each, name)) is not None and abs(value) != 1}
    # Trials far off may lie beside another root.
    nearest = sorted(places, key=lambda value: (max(abs(places[value] - inside.at), width), abs(value)))
    for values in (nearest[:3], nearest[:2]) if len(places) > 1 else ():
        root = sum(places[one] * math.prod(two / (two - one) for two in values if two != one) for one in values)
        if (root - inside.at) * (outside.at - root) >= 0:
            return root
    return None
