"""`Trials`: how good each setting of some keys is, by one judge, and which of those tried is the best."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np

from codesign.common.arrays import Floats
from codesign.common.errors import InputError
from codesign.engine.evaluation import Evaluation
from codesign.engine.obstacles import GUARANTEE
from codesign.engine.requirement import Requirement
from codesign.engine.spans import Span
from codesign.metrics.register import METRICS
from codesign.studyfile.files import blamed_on

Setting = tuple[float, ...]
#: Gives the share by which a stable loop misses a limit of the caller's own. Negative is room to spare.
Constraint = Callable[[Evaluation], float]
#: Merits lie in tiers this far apart: feasible, then short of a requirement, then unstable, then not judged.
TIER = 1000.0
_FAR_SHORT, _RUNS_NOT_TRIED = 0.5, 10.0


@dataclass(frozen=True)
class Trial:
    """`score` is the objective's logarithm, negated where more is better. It is None unless the loop works."""

    score: float | None = None
    shortfalls: tuple[float, ...] = ()
    feasible: bool = False
    unstable: bool = False
    error: InputError | None = None

    @property
    def numbers(self) -> Floats:
        """The score, and then the shortfalls."""
        return np.array([self.score, *self.shortfalls], dtype=float)

    @cached_property
    def merit(self) -> float:
        """One number by which any two trials compare. Less is better."""
        if self.score is None:
            return (2 if self.unstable else 3) * TIER
        return self.score if self.feasible else TIER + sum(max(each, 0) for each in self.shortfalls)


class Trials:
    """Asks `judge` about settings of `spans`, and remembers each answer."""

    def __init__(self, spans: Sequence[Span], judge: Callable[[Setting], Trial]) -> None:
        self.spans, self._judge = spans, judge
        self.made: dict[Setting, Trial] = {}

    def __call__(self, setting: Sequence[float] | Floats) -> Trial:
        """Return the trial of the nearest setting that is allowed."""
        allowed = self.allowed(setting)
        if allowed not in self.made:
            try:
                with blamed_on(None):
                    self.made[allowed] = self._judge(allowed)
            except InputError as error:
                self.made[allowed] = Trial(error=error)
        return self.made[allowed]

    def allowed(self, setting: Sequence[float] | Floats) -> Setting:
        """Return the nearest setting that the keys can take."""
        return tuple(span.nearest(float(value)) for span, value in zip(self.spans, setting, strict=True))

    def merit(self, setting: Sequence[float] | Floats) -> float:
        """Return the merit of a setting."""
        return self(setting).merit

    def leaders(self, count: int) -> list[Setting]:
        """Return the best settings so far, the very best first."""
        return sorted(self.made, key=lambda setting: self.made[setting].merit)[:count]

    @property
    def leader(self) -> Setting:
        """The best setting so far."""
        return self.leaders(1)[0]


def judge(evaluation: Evaluation, objective: str, constraints: Sequence[Constraint], *, replays: bool = False) -> Trial:
    """Judge one setting. Only with `replays` must the loop also die out on a measured trace."""
    evaluation.check_metric_exists(objective)
    if evaluation.timing_fault or (evaluation.spec.has_loop and not evaluation.stable):
        return Trial(unstable=not evaluation.timing_fault)
    if replays and evaluation.replay and not evaluation.replay.dies_out:
        return Trial(unstable=True)
    sign = -1 if METRICS[objective].more_is_better else 1
    score = bounded(sign * math.asinh(1e12 * evaluation.metric(objective)))
    shortfalls, meets_limits = _shortfalls(evaluation)
    for other in evaluation.other_laws.values():
        # A vendor's block must keep each limit with every law that it may have.
        shortfalls = list(map(max, shortfalls, _shortfalls(other)[0]))
    own = [_squeezed(constraint(evaluation)) for constraint in constraints]
    obstacle = evaluation.obstacle_on_channels if meets_limits else "a limit"
    if evaluation.spec.requirements.guarantee:
        # Without a proof there is no distance to one, but a smaller radius is a fair guide.
        shortfalls.append(evaluation.spectral_radius if obstacle == GUARANTEE else -1.0)
    return Trial(score, (*shortfalls, *own), obstacle is None and max(own, default=0) <= 0)


def _shortfalls(evaluation: Evaluation) -> tuple[list[float], bool]:
    """Return how far each limit is missed, by the mean response or by single runs, and whether the mean meets all."""
    table, requirements = evaluation.spec.requirements, evaluation.each_requirement()
    plain = list(islice(requirements, len(table.limits())))
    missed = {each.name: _squeezed(each.shortfall) for each in plain}
    # Far from the other limits, single runs are not worth their time.
    if table.share_of_runs and max(missed.values(), default=0) > _FAR_SHORT:
        missed |= {name: max(missed[name], 0) + _RUNS_NOT_TRIED for name in table.step_limits()}
    else:
        for each in requirements:
            missed[each.name] = max(missed[each.name], min(_squeezed(each.shortfall), _RUNS_NOT_TRIED))
    lesser = [
        _squeezed(Requirement(each.name, each.limit, float(piece)).shortfall)
        for each in plain
        if METRICS[each.name].pieces > 1
        for piece in evaluation.pieces(each.name)[1:]
    ]
    return [*missed.values(), *lesser], all(each.met for each in plain)


def _squeezed(shortfall: float) -> float:
    return bounded(math.asinh(shortfall))


def bounded(number: float) -> float:
    """Keep a number well inside its tier. What is undecided counts as the worst."""
    return 90.0 if math.isnan(number) else min(max(number, -90.0), 90.0)
