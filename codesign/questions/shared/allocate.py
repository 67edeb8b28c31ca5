"""`allocate`: a division of the network among its loops, beside what the usual rule gives."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, Generic

from codesign.common.errors import InputError
from codesign.common.units import format_quantity, format_time
from codesign.display.blocks import Basis, Block, Grid, Picture, Text
from codesign.display.plots.allocation import draw_allocation
from codesign.display.result import Result
from codesign.engine.allocation.choices import Choices, read_choices
from codesign.engine.allocation.gains import Gains, Tuner
from codesign.engine.allocation.ledger import Entry, Ledger
from codesign.engine.allocation.search import DivisionSearch
from codesign.engine.evaluation import Evaluation
from codesign.engine.spans import SpanLike
from codesign.engine.starts import first_guess
from codesign.engine.sweep import Workers
from codesign.metrics.metric import Expense
from codesign.metrics.register import METRICS
from codesign.questions.check import Check, check
from codesign.questions.shared.check import SharedCheck, about_loop, caution_blocks, shared_check
from codesign.questions.tune import Study, tuning_cautions
from codesign.schema.table import choose
from codesign.studyfile.shared import SharedSpec, gathered
from codesign.studyfile.spec import Spec

LOAD = "load"
_BUSY = 0.8
_LIMITS_ON_SPEED = {"cost", "output_rms", "decay_rate", "settling_time", "iae", "load_iae"}
#: The metrics that can be summed over loops.
_SUMS = tuple(name for name, it in METRICS.items() if it.expense != Expense.NETWORK and not it.more_is_better)


@dataclass(frozen=True)
class Outcome:
    """A division whose loops have been tuned: its load, the weighted sum, and the loops that are not feasible."""

    load: float
    value: float
    feasible: bool
    failing: Sequence[str]
    periods: Mapping[str, float]


@dataclass(frozen=True, repr=False)
class Allocation(Result, Generic[Study]):
    """The best division that a search found. It is checked, but not proven to be the best.

    Attributes
    ----------
    parameters : mapping
        Each key's value in SI units, the gains too. If nothing feasible was found, the nearest miss.
    check : SharedCheck
        The verdict on that study, with each loop's in `loops`.
    objective : str
        What was made least: "load", or `metric`.
    metric : str
        What the gains are tuned for. `value` is its weighted sum over the loops.
    curve : sequence of Outcome
        The feasible divisions that no other one tried beats in both load and value, the lightest first.
    usual_rule : Outcome or None
        The best that equal shares with the quickest loop first gave, with gains tuned in the same way. `by_rule` has
        that rule at each load that was tried.
    trials : int
        How many divisions were tuned.
    """

    parameters: Mapping[str, Any]
    check: SharedCheck
    objective: str
    metric: str
    value: float
    curve: Sequence[Outcome]
    usual_rule: Outcome | None
    by_rule: Sequence[Outcome]
    trials: int
    cautions: Sequence[str]
    _spec: SharedSpec
    _as_study: Callable[[Spec], Study]

    @property
    def feasible(self) -> bool:
        """Whether a division was found with which every loop is feasible."""
        return self.check.feasible

    @property
    def loops(self) -> Mapping[str, Check]:
        """The verdict on each loop."""
        return self.check.loops

    @property
    def load(self) -> float:
        """The load on the network, as a share of what it can carry."""
        return self.check.load

    @property
    def study(self) -> Study:
        """The study with the division and the gains."""
        return self._as_study(self._spec)

    @property
    def succeeded(self) -> bool:
        return self.feasible

    def to_dict(self) -> dict[str, Any]:
        verdict = self.check.to_dict()
        return {
            "parameters": dict(self.parameters),
            **verdict,
            "cautions": [*self.cautions, *verdict["cautions"]],
            "objective": {"name": self.objective, "value": self.load if self.objective == LOAD else self.value},
            "curve": list(map(asdict, self.curve)),
            "usual_rule": self.usual_rule and asdict(self.usual_rule),
            "usual_rule_curve": list(map(asdict, self.by_rule)),
            "trials": self.trials,
        }

    def rows(self) -> list[Sequence[object]]:
        points = [*(("search", it) for it in self.curve), *(("usual rule", it) for it in self.by_rule)]
        return [
            ("found by", "load", self.metric, "feasible", *(f"{name} period" for name in self.loops)),
            *((by, it.load, it.value, int(it.feasible), *it.periods.values()) for by, it in points),
        ]

    def blocks(self) -> list[Block]:
        noun = METRICS[self.metric].noun
        if self.feasible:
            text = (
                f"The division with the least {LOAD if self.objective == LOAD else f'weighted {noun}'} of "
                f"{self.trials:,} that were tuned. A search proves no optimum."
            )
        else:
            text = (
                f"No feasible division was found among {self.trials:,} that were tuned, which does not prove that "
                "there is none. Widen the ranges, relax a requirement, or use a faster network. The nearest miss "
                "follows."
            )
        return [
            Text(text, Basis.SEARCHED),
            *self._settings(),
            Text(self.check.reason),
            *self._comparison(),
            *caution_blocks([*self.cautions, *self.check.cautions]),
            self._picture(),
        ]

    def _settings(self) -> list[Block]:
        def cell(key: str) -> str:
            found = self._spec.parameter(key)
            return f"{key.partition('controller.')[2] or key} = {format_quantity(found.value, found.unit.dimension, 6)}"

        own = [key for key in self.parameters if ".controller." in key and not key.endswith(".period")]
        gains = [", ".join(cell(key) for key in own if key.split(".")[1] == name) for name in self.loops]
        common = [
            f"{key} = {', '.join(value)}" if isinstance(value, list) else cell(key)
            for key, value in self.parameters.items()
            if key.startswith("network.") and isinstance(value, float | list)
        ]
        return [*self.check.loop_blocks(gains, self.metric), *([Text(f"Set {'; '.join(common)}.")] if common else [])]

    def _comparison(self) -> list[Block]:
        if (rule := self.usual_rule) is None:
            return [Text("The network cannot carry the usual rule, equal shares with the quickest loop first.")]
        metric = METRICS[self.metric]

        def cells(title: str, it: Outcome) -> tuple[str, ...]:
            periods = dict.fromkeys(map(format_time, (min(it.periods.values()), max(it.periods.values()))))
            verdict = "yes" if it.feasible else f"NO: {', '.join(it.failing)}".rstrip(": ")
            value = "-" if math.isnan(it.value) else metric.format(it.value)
            return title, format_quantity(it.load, "fraction", 3), value, " to ".join(periods), verdict

        rows = [cells("Chosen" if (it.load, it.value) == (self.load, self.value) else "", it) for it in self.curve]
        text = (
            "The usual rule gives each loop the same share, as far as its range allows, and serves the quickest first. "
            f"Its gains are tuned too, and this is the best of {len(self.by_rule)} loads."
        )
        header = "", "Load", f"Weighted {metric.noun}", "Periods", "Feasible"
        return [Grid([*rows, cells("Usual rule", rule)], header, "Quality against load", Basis.SEARCHED), Text(text)]

    def _picture(self) -> Picture:
        draw = partial(
            draw_allocation,
            name=f"Weighted {METRICS[self.metric].noun}",
            curve=[(it.load, it.value) for it in self.curve],
            chosen=(self.load, self.value) if self.feasible else None,
            by_rule=[(it.load, it.value) for it in self.by_rule if it.feasible],
            failed_by_rule=[(it.load, it.value) for it in self.by_rule if not it.feasible],
            max_load=self.check.max_load,
        )
        return Picture(draw, "Control quality against network load", Basis.SEARCHED)


def allocate(
    spec: Spec, requests: Sequence[SpanLike], objective: str | None, workers: Workers, as_study: Callable[[Spec], Study]
) -> Allocation[Study]:
    """Search for the division with the least `objective` at which every loop is feasible."""
    if not isinstance(spec, SharedSpec):
        raise InputError("There are no loops to divide the network among. Add [loops.NAME], or use tune.", "loops")
    try:
        objective = choose(objective or "cost", (LOAD, *_SUMS), "objective")
    except InputError as error:
        raise InputError(error.message, "objective") from None
    guesses = _first_guesses(spec)
    choices = read_choices(spec.with_values(guesses), requests)
    ledger = Ledger(choices, "cost" if objective == LOAD else objective, workers, seeks_load=objective == LOAD)
    (search := DivisionSearch(ledger)).run()

    best = next(iter(ledger.tuned), None) or ledger.entry(choices.as_set)
    parameters = guesses | choices.settings(best.division)
    divided, cautions = choices.spec.with_values(parameters), {}
    tasks = [partial(_finished, ledger.tuner(divided, name), gains) for name, gains in best.gains.items()]
    finished = dict(zip(best.gains, workers.map(tasks, "Checking the loops"), strict=True))
    for name, (gains, _, cautions[name]) in finished.items():
        parameters |= {divided.key_of(name, key): value for key, value in gains.settings.items()}
    best.gains = {name: gains for name, (gains, _, _) in finished.items()}
    final = choices.spec.with_values(parameters)
    verdict = shared_check(final, known={name: own for name, (_, own, _) in finished.items()})

    by_rule = sorted(dict.fromkeys(it for it in search.by_rule if it.gains), key=ledger.merit)
    notes = [*_order_cautions(choices, best), *_load_cautions(verdict), *_range_cautions(choices, best)]
    notes += [*(_sluggish_cautions(final) if objective == LOAD else ()), *gathered(cautions)]
    return Allocation(
        parameters,
        verdict,
        objective,
        ledger.metric,
        best.value,
        list(map(_outcome, _front(ledger.tuned, best))),
        _outcome(by_rule[0]) if by_rule else None,
        sorted(map(_outcome, by_rule), key=lambda it: it.load),
        len(ledger.tuned),
        notes if verdict.feasible else [],
        final,
        as_study,
    )


def _first_guesses(spec: SharedSpec) -> dict[str, Any]:
    """Return gains for the controllers that have none, and refuse a requirement that a loop cannot have."""
    guesses: dict[str, Any] = {}
    for name, loop in spec.loops.items():
        with about_loop(spec, name):
            evaluation = Evaluation(loop.with_values(guess := first_guess(loop)))
            for metric in loop.requirements.limits():
                evaluation.check_metric_exists(metric)
        guesses |= {spec.key_of(name, key): value for key, value in guess.items()}
    return guesses


def _finished(tuner: Tuner, gains: Gains) -> tuple[Gains, Check, list[str]]:
    """Round a loop's gains, and judge it as `check` does."""
    gains = tuner.typed(gains)
    verdict = check(evaluation := Evaluation(tuner.loop.with_values(gains.settings)))
    if verdict.stable:
        verdict = replace(verdict, figures={**verdict.figures, tuner.objective: evaluation.metric(tuner.objective)})
    cautions = tuning_cautions(tuner.spans, gains.settings, verdict, evaluation, tuner.objective) if verdict else []
    return gains, verdict, cautions


def _outcome(entry: Entry) -> Outcome:
    periods = {name: offer.period for name, offer in entry.offers.items()}
    return Outcome(entry.load, entry.value, entry.feasible, entry.failing, periods)


def _front(entries: Sequence[Entry], chosen: Entry) -> list[Entry]:
    """Return the feasible divisions that are better than every lighter one, and the chosen one."""
    front: list[Entry] = []
    feasible = (it for it in entries if it.feasible)
    # Rounding its gains can leave the chosen one a little behind another of the same load.
    for entry in sorted(feasible, key=lambda it: (round(it.load, 9), it is not chosen, it.value)):
        if entry is chosen or not front or entry.value < 0.995 * front[-1].value:
            front.append(entry)
    return front


def _order_cautions(choices: Choices, best: Entry) -> list[str]:
    return [
        f"The {order.renumbers} have new numbers. Put the present ones in the order {', '.join(items)}."
        for order, items in zip(choices.orders, choices.orders_in(best.division), strict=True)
        if order.renumbers and items != tuple(order.items)
    ]


def _sluggish_cautions(spec: SharedSpec) -> list[str]:
    """Name the loops that would keep their limits with a controller that does next to nothing."""
    free = [name for name, loop in spec.loops.items() if not _LIMITS_ON_SPEED & loop.requirements.limits().keys()]
    text = (
        f"Nothing limits how sluggish these loops may get, so the least load can leave them all but open: "
        f"{', '.join(free)}. Require a max_load_iae, a max_settling_time or a max_cost."
    )
    return [text] if free else []


def _load_cautions(verdict: SharedCheck) -> list[str]:
    text = (
        f"The division loads the network to {format_quantity(verdict.load, 'fraction', 3)}, which leaves little for "
        'what the study does not list. To keep some back, add max_load = "60 %" to [sharing].'
    )
    return [text] if verdict.load > _BUSY and not verdict.max_load else []


def _range_cautions(choices: Choices, best: Entry) -> list[str]:
    """Name the periods that stopped at an end of their range, unless the network's cycle is that end."""
    stopped = []
    for name, place in choices.periods.items():
        options, period = choices.options(place, best.division), best.division.numbers[place]
        is_free = choices.spec.loops[name].network.allowed_periods(period, period) is None
        ends = [options[-1], *[options[0]] * (is_free and choices.spec.cycle_of(name) is None)]
        stopped += [name] * (period in ends and len(options) > 2)
    for place in choices.cycles:
        if (options := choices.options(place, best.division))[-1] == best.division.numbers[place] != options[0]:
            stopped += [name for name in choices.spec.loops if choices.spec.cycle_of(name) == choices.keys[place]]
    text = "These loops' periods are at an end of their ranges, and wider ones may do better"
    return [f"{text}: {', '.join(dict.fromkeys(stopped))}."] if stopped else []
