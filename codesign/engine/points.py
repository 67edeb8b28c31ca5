"""The verdict on one setting of a study: the unit of work of every sweep."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple
from weakref import WeakKeyDictionary

from codesign.common.errors import InputError
from codesign.engine.evaluation import Evaluation
from codesign.engine.obstacles import MAX_LOAD, OTHER_LAW, REPLAY, RUNS, TIMING, UNDECIDED, UNSTABLE, obstacle_parts
from codesign.engine.requirement import Requirement
from codesign.engine.screening import cheap_requirements
from codesign.metrics.register import METRICS
from codesign.studyfile.files import blamed_on
from codesign.studyfile.shared import SharedSpec, naming_loop
from codesign.studyfile.spec import Spec
from network_models import NetworkModelError

FAILED = "failed"
_BY_PROOF_ALONE = "To save time, only a proof for every timing counted. The commands check and margin may admit more."


class Depth(Enum):
    """How much is asked of a setting. Only `FULL` can call it admissible."""

    #: The limits that need no verdict on stability.
    SCREEN = auto()
    STABILITY = auto()
    FULL = auto()


@dataclass(frozen=True)
class Care:
    """How much a search spends. None of it bears on the verdict at a setting that is judged."""

    #: The relative precision of a margin's ends, and the same beside what is undecided or simulated.
    precision: float = 1e-8
    rough_precision: float = 1e-3
    #: The values of each key at which a region is first judged, and the share of each axis to which it is traced.
    lines: int = 13
    tolerance: float = 1 / 500
    #: The same for the stable area around an admissible one.
    stable_tolerance: float = 1 / 500
    #: Whether a point of a region's grid is judged if an edge passes it within the tolerance.
    settles: bool = True
    #: Whether an edge that a cheap limit makes is followed by that limit alone, and only its vertices judged in full.
    follows_cheaply: bool = False
    with_cost: bool = True
    #: Whether a setting that misses a cheap limit is turned down without a verdict on its stability.
    screens: bool = False
    #: Nearer to zero than this share of a range, a precision is no longer relative.
    floor: float = 1e-4


FULL_CARE = Care()


class Point(NamedTuple):
    """The verdict on one setting: what keeps it from being admissible, its cost if asked for, and why it failed."""

    obstacle: str | None
    cost: float = math.nan
    error: str = ""
    #: Each requirement's shortfall, in the order of testing, up to the first that is missed.
    shortfalls: tuple[tuple[str, float], ...] = ()
    #: Whether a cheap limit is missed, so that stability was not looked at.
    is_screened: bool = False

    @property
    def admissible(self) -> bool:
        """Whether the setting is stable with every requirement met."""
        return self.obstacle is None

    @property
    def cause(self) -> str | None:
        """The obstacle without the name of its loop."""
        return self.obstacle and obstacle_parts(self.obstacle)[1]

    @property
    def works(self) -> bool:
        """Whether the network carries the loop and the loop is known to be stable, whatever the requirements."""
        return not self.is_screened and self.cause not in (TIMING, UNSTABLE, UNDECIDED, REPLAY, FAILED)

    @property
    def missed(self) -> str | None:
        """The entry of `shortfalls` that is the obstacle, if one is."""
        return self.shortfalls[-1][0] if self.obstacle and self.shortfalls and self.shortfalls[-1][1] > 0 else None


def judge_point(
    spec: Spec,
    values: Mapping[str, object],
    depth: Depth = Depth.FULL,
    *,
    with_cost: bool = False,
    screens: bool = False,
) -> Point:
    """Judge one setting. Whatever goes wrong marks the point, and does not end a sweep.

    With `screens`, a setting that misses a cheap limit is turned down without a verdict on its stability.
    """
    try:
        with blamed_on(None):
            if isinstance(changed := spec.with_values(values), SharedSpec):
                return _point_of_all(changed, depth, with_cost)
            return _point(changed, depth, with_cost, screens)
    except Exception as error:
        return Point(FAILED, error=str(error) if isinstance(error, InputError) else repr(error))


def _point(spec: Spec, depth: Depth, with_cost: bool, screens: bool) -> Point:
    evaluation = Evaluation(spec)
    if evaluation.timing_fault:
        return Point(TIMING)
    if depth is Depth.STABILITY:
        holds = evaluation.stable if spec.has_loop else True
        return Point(None if holds else UNDECIDED if holds is None else UNSTABLE)
    if depth is Depth.SCREEN or screens:
        point = _screened(evaluation)
        if depth is Depth.SCREEN or point.obstacle:
            return point
    obstacle = evaluation.obstacle
    cost = evaluation.metric("cost") if with_cost and evaluation.stable else math.nan
    if obstacle in (UNSTABLE, UNDECIDED):
        return Point(obstacle, cost)
    laws = [evaluation]
    for other in evaluation.other_laws.values() if obstacle in (None, OTHER_LAW) else ():
        laws += [other] * bool(other.stable)
        if not other.feasible:
            # A limit that any of a block's laws misses is named as if it had only one.
            obstacle = other.obstacle if other.obstacle in (*METRICS, RUNS) else OTHER_LAW
            break
    return Point(obstacle, cost, shortfalls=_worst([_up_to_a_miss(each.each_requirement()) for each in laws]))


# A change leaves most loops of a study as they were, and those are judged once.
_points_of_loops: WeakKeyDictionary[Spec, dict[tuple[Depth, bool], Point]] = WeakKeyDictionary()


def _point_of_all(spec: SharedSpec, depth: Depth, with_cost: bool) -> Point:
    """Judge several loops. The obstacle names the first loop that does not work, or else that misses a limit."""
    points = {}
    for name, loop in spec.loops.items():
        if (depth, with_cost) not in (known := _points_of_loops.setdefault(loop, {})):
            with naming_loop(name, spec.kind.loop_keys), blamed_on(None):
                known[depth, with_cost] = _point(loop, depth, with_cost, screens=False)
        point = points[f"loops.{name}."] = known[depth, with_cost]
        if point.obstacle == TIMING and all(Evaluation(each).timing_fault for each in spec.loops.values()):
            return point
        if not point.works:
            return point._replace(obstacle=f"loops.{name}.{point.obstacle}", shortfalls=())
    cost = sum(weight * point.cost for weight, point in zip(spec.weights.values(), points.values(), strict=True))
    shortfalls: list[tuple[str, float]] = []
    for prefix, point in points.items():
        shortfalls += [(prefix + name, shortfall) for name, shortfall in point.shortfalls]
        if point.obstacle:
            return Point(prefix + point.obstacle, cost, shortfalls=tuple(shortfalls))
    return Point(MAX_LOAD if spec.excess_load and depth is not Depth.STABILITY else None, cost, "", tuple(shortfalls))


def _screened(evaluation: Evaluation) -> Point:
    by_law = []
    for law in (evaluation, *evaluation.other_laws.values()):
        by_law.append(tested := _up_to_a_miss(cheap_requirements(law)))
        if tested and not (tested[-1].met or tested[-1].is_undecided):
            return Point(tested[-1].name, shortfalls=_worst(by_law), is_screened=True)
    return Point(None, shortfalls=_worst(by_law))


def _up_to_a_miss(requirements: Iterable[Requirement]) -> list[Requirement]:
    tested = []
    for each in requirements:
        tested.append(each)
        if not each.met:
            break
    return tested


def _worst(by_law: Sequence[Sequence[Requirement]]) -> tuple[tuple[str, float], ...]:
    """Return each requirement's greatest shortfall over a block's laws, as far as all of them were tested."""
    return tuple(
        (alike[-1].name + " in runs" * bool(alike[-1].share), float(max(each.shortfall for each in alike[::-1])))
        for alike in zip(*by_law, strict=False)
    )


def is_slow_to_judge(spec: Spec) -> bool:
    """Whether a study is a cascade on which a search can afford few refined verdicts."""
    # What is wrong with the study's own setting need not be so with the others.
    with suppress(InputError, NetworkModelError):
        return bool(spec.inner) and not (own := Evaluation(spec)).timing_fault and own.stability.is_slow_to_refine
    return False


def is_run_step_by_step(spec: Spec) -> bool:
    """Whether a study is a cascade whose every verdict needs runs, each of which takes all the inner steps."""
    with suppress(InputError, NetworkModelError):
        return bool(spec.inner and Evaluation(spec).inner_steps_to_run)
    return False


def failure_note(points: Sequence[Point], spec: Spec) -> str | None:
    """Say how many points could not be judged, and why. If none could, that is the user's error."""
    failed = [point.error for point in points if point.obstacle == FAILED]
    if len(failed) == len(points):
        raise InputError(f"No point of the range can be judged. {failed[0]}")
    undecided = sum(point.cause == UNDECIDED for point in points)
    notes = (
        [f"{len(failed)} of {len(points)} points could not be judged, the first because of this: {failed[0]}"]
        if failed
        else []
    )
    notes += [f"Stability is undecided at {undecided} of {len(points)} points."] if undecided else []
    remedy = [_BY_PROOF_ALONE] if undecided and spec.by_proof_alone else []
    return " ".join([*notes, "They count as not admissible.", *remedy]) if notes else None
