"""The verdict on a cascade for every timing within the limits of its two links, by the small-gain theorem.

The usual cascade takes the mean of the two extremes, wherever the timing is in doubt. A command or a set-point that may
or may not have arrived is then off by half its change. A sample that moves is off by half of what the output does
meanwhile, and one that is held by the changes since it was taken.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

from codesign.analysis.cascade.dissipation import ErrorLoop
from codesign.analysis.cascade.uncertain_link import MOST_STATES, UncertainLink
from codesign.analysis.guarantee.small_gain import overlap_energy
from codesign.common.arrays import Floats
from codesign.loop.cascade.inner import in_series
from codesign.loop.cascade.links import steps_until
from codesign.loop.sampled_plant import TICKS_PER_PERIOD
from plant_models import Plant
from plant_models.sampling import held_cost, held_motion, noise_spread

_MOST_ERRORS = 1200


@dataclass(frozen=True)
class _Window:
    """The ticks after each run of a law between which something happens. The law runs every `spacing` ticks."""

    first: int
    last: int
    spacing: int

    @property
    def width(self) -> int:
        return self.last - self.first

    def ages(self, tick: int) -> list[int]:
        """Return how many runs ago the newest window to have opened by a tick was, and the newest to have closed."""
        return [tick // self.spacing - (tick - end) // self.spacing for end in (self.first, self.last)]

    def is_open(self, tick: int) -> bool:
        return len(set(self.ages(tick))) > 1


@dataclass(frozen=True, eq=False)
class _Stage:
    """One loop, with the windows of its sample and of its command's arrival, and its rows of the plant's outputs."""

    link: UncertainLink
    sample: _Window
    arrival: _Window
    outputs: Floats

    def is_in_doubt(self, tick: int) -> bool:
        """Return whether it is open which command acts at a tick."""
        return self.arrival.is_open(tick) or self.link.overdue > 0

    @property
    def skipping_states(self) -> int:
        return self.link.states * (self.link.skipped > 0)

    @property
    def most_errors_in_law(self) -> int:
        return len(self.outputs) * (2 * (self.sample.width > 0) + (self.link.held > 0)) + 3 * self.skipping_states

    @property
    def sizes(self) -> list[int]:
        """The lengths of the fields of `_Memory`."""
        readings, commands = -self.sample.last // self.sample.spacing + 1, -(-self.arrival.last // self.arrival.spacing)
        samples = (len(self.outputs) * count for count in (readings, self.sample.width > 0, self.link.held > 0))
        return [self.link.states, max(1, commands), *samples, *[self.skipping_states] * 2]


@dataclass
class _Memory:
    """A loop's part of the state, each as rows that map ``[state; errors]`` to it. Queues have the newest first."""

    law: Floats
    commands: Floats
    readings: Floats
    at_opening: Floats
    last_sample: Floats
    last_increment: Floats
    last_lag: Floats


def verdict_within_limits(outer: UncertainLink, inner: UncertainLink) -> bool | None:
    """Return whether a cascade is stable for every timing that its links allow, or unstable for every one.

    None says that neither is shown.
    """
    if inner.problem.plant.D.any() or not (outer.is_covered and inner.is_covered):
        return None
    period = _OuterPeriod(outer, inner)
    verdict = period.error_loop().verdict() if period.can_be_written else None
    # Errors that are bounded only in the mean prove no growth.
    return None if verdict is False and (outer.chains or inner.chains) else verdict


@dataclass(eq=False)
class _OuterPeriod:
    """Runs the usual cascade through one outer period, on rows in place of numbers, and notes each error's cause.

    The inner law runs when its latest sample is in, and the outer one when its soonest set-point is used.
    """

    outer: UncertainLink
    inner: UncertainLink
    _causes: dict[str, list[Floats]] = field(default_factory=lambda: defaultdict(list))
    _errors: list[str] = field(default_factory=list)

    @cached_property
    def _plant(self) -> Plant:
        return in_series(self.inner.problem.plant, self.outer.problem.plant)

    @property
    def _step(self) -> float:
        return self.inner.problem.period

    @property
    def _ratio(self) -> int:
        return round(self.outer.problem.period / self._step)

    def _seconds(self, ticks: int) -> float:
        return ticks * self._step / TICKS_PER_PERIOD

    @cached_property
    def _stages(self) -> dict[str, _Stage]:
        outer, inner, step, ratio = self.outer, self.inner, self._step, self._ratio
        (outer_sample, outer_arrival), (sample, arrival) = outer.instants, inner.instants
        soonest, latest = steps_until(outer_arrival, step).tolist()
        outer_sample = outer_sample - outer.problem.plant.dead_time - soonest * step - sample[1]
        outer_arrival = np.array([0, latest - soonest + ratio * outer.late_periods]) * step
        arrival = arrival + inner.problem.plant.dead_time - sample[1] + [0, inner.late_periods * step]

        def window(seconds: Floats, steps: int) -> _Window:
            first, last = (round(each / step * TICKS_PER_PERIOD) for each in seconds)
            return _Window(first, last, steps * TICKS_PER_PERIOD)

        of_outer, of_inner = np.vsplit(self._plant.C, [outer.problem.plant.outputs])
        return {
            "outer": _Stage(outer, window(outer_sample, ratio), window(outer_arrival, ratio), of_outer),
            "inner": _Stage(inner, window(sample - sample[1], 1), window(arrival, 1), of_inner),
        }

    @cached_property
    def _pieces(self) -> list[tuple[int, int]]:
        """The ticks between which no window opens or closes."""
        end = self._ratio * TICKS_PER_PERIOD
        windows = [self._stages["inner"].arrival, *(stage.sample for stage in self._stages.values())]
        cuts = (range(tick % it.spacing, end, it.spacing) for it in windows for tick in (it.first, it.last))
        return list(pairwise(sorted({end}.union(*cuts))))

    @cached_property
    def _states(self) -> int:
        return self._plant.order + sum(sum(stage.sizes) for stage in self._stages.values())

    @cached_property
    def _most_errors(self) -> int:
        outer, inner = self._stages.values()
        of_commands = self._plant.order * sum(inner.is_in_doubt(start) for start, _ in self._pieces)
        of_setpoints = sum(outer.is_in_doubt(step * TICKS_PER_PERIOD) for step in range(self._ratio))
        return of_commands + of_setpoints + outer.most_errors_in_law + self._ratio * inner.most_errors_in_law + 1

    @property
    def can_be_written(self) -> bool:
        """Whether every sample comes before its law, and that before its command, and the matrices are small."""
        is_in_order = all(
            it.sample.last <= 0 <= it.arrival.first and it.sample.width < it.sample.spacing
            for it in self._stages.values()
        )
        return is_in_order and self._states <= MOST_STATES and self._most_errors <= _MOST_ERRORS

    def error_loop(self) -> ErrorLoop:
        """Return the map over the period."""
        rows = np.eye(self._states, self._states + self._most_errors)
        sizes = self._plant.order, *(size for stage in self._stages.values() for size in stage.sizes)
        x, *parts = np.vsplit(rows, np.cumsum(sizes)[:-1])
        self._memories = {"outer": _Memory(*parts[: len(parts) // 2]), "inner": _Memory(*parts[len(parts) // 2 :])}
        self._run_law("outer", 0 * rows[:1])
        for start, end in self._pieces:
            if start % TICKS_PER_PERIOD == 0:
                self._run_law("inner", self._setpoint(start))
            x = self._move(x, start, end)
            self._read(x, end)
        kept = [
            part[:size]
            for name, stage in self._stages.items()
            for part, size in zip(vars(self._memories[name]).values(), stage.sizes, strict=True)
        ]
        if not self._errors:
            # The test needs some error to work on.
            x = x + 1e-9 * self._error("none", 1)
            self._causes["none"].append(1e-9 * rows[:1])
        blocks = list(dict.fromkeys(self._errors))
        causes = [np.vstack(self._causes[block]) for block in blocks]
        step = np.vstack([x, *kept, *causes])[:, : self._states + len(self._errors)]
        of_causes = np.repeat(np.arange(len(blocks)), [len(each) for each in causes])
        return ErrorLoop(step, np.array([blocks.index(each) for each in self._errors]), of_causes)

    def _error(self, block: str, count: int) -> Floats:
        """Return the rows of some new errors."""
        rows = np.eye(count, self._states + self._most_errors, self._states + len(self._errors))
        self._errors += [block] * count
        return rows

    def _run_law(self, name: str, setpoint: Floats) -> None:
        stage, memory = self._stages[name], self._memories[name]
        count, window = len(stage.outputs), stage.arrival
        sample = memory.readings[-stage.sample.last // stage.sample.spacing * count :][:count]
        if stage.sample.width:
            sample = sample + self._error(f"{name} sample", count)
        if self._sways[name]:
            sample = sample + self._error(f"{name} sample by commands", count)
        if stage.link.held:
            self._causes[f"{name} held"].append(stage.link.held * (sample - memory.last_sample))
            memory.last_sample, sample = sample, sample + self._error(f"{name} held", count)
        result = stage.link.law @ np.vstack([memory.law, sample, setpoint])
        missed = self._missed(name, result[:-1] - memory.law) if stage.link.skipped else 0
        memory.law, command = result[:-1] - missed, result[-1:]

        # The errors of set-points add up over inner steps, and those of commands over seconds.
        spacing = self._step if name == "inner" else self._ratio
        gain = math.sqrt(overlap_energy(window.width / window.spacing)) / 2 + stage.link.overdue
        cause = math.sqrt(spacing) * gain * (command - memory.commands[:1])
        self._causes[f"{name} command"].append(cause)
        for sampled, sway in self._sways.items() if name == "inner" else ():
            self._causes[f"{sampled} sample by commands"].append(sway * cause)
        memory.commands = np.vstack([command, memory.commands])

    def _missed(self, name: str, increment: Floats) -> Floats:
        """Return the part of the increment of a law's states that is lost by skipping up to `m` periods in a row.

        Whether a period is skipped is its moving mean over ``m + 1`` periods, from 0 to ``m / (m + 1)``, plus the
        change of a lag from 0 to ``m / 2``. Summation by parts moves that change onto the increment.
        """
        memory, most = self._memories[name], self._stages[name].link.skipped

        def error(kind: str, causes: Floats) -> Floats:
            blocks = [f"{name} {kind} {state}" for state in range(len(causes))]
            for block, cause in zip(blocks, causes, strict=True):
                self._causes[block].append(cause[None])
            return np.vstack([self._error(block, 1) for block in blocks])

        mean, lag = most / (most + 1) / 2 * increment, error("lag", most / 4 * increment)
        by_parts = lag - memory.last_lag + error("lag's rest", most / 4 * (increment - memory.last_increment))
        memory.last_increment, memory.last_lag = increment, lag
        return mean + error("mean", mean) + by_parts

    def _usual_command(self, name: str, tick: int) -> Floats:
        return self._memories[name].commands[self._stages[name].arrival.ages(tick)].mean(axis=0, keepdims=True)

    def _setpoint(self, tick: int) -> Floats:
        usual = self._usual_command("outer", tick)
        return usual + self._error("outer command", 1) if self._stages["outer"].is_in_doubt(tick) else usual

    def _move(self, x: Floats, start: int, end: int) -> Floats:
        plant, seconds = self._plant, self._seconds(end - start)
        driven = np.vstack([x, self._usual_command("inner", start)])
        for name, stage in self._stages.items():
            if stage.sample.is_open(start):
                rates = _rate_root(plant, stage.outputs.tobytes(), seconds) @ np.hstack([plant.A, plant.B]) @ driven
                self._causes[f"{name} sample"].append(math.sqrt(self._seconds(stage.sample.width)) / 2 * rates)
        motion, spread_root = _motion(plant, seconds)
        is_in_doubt = self._stages["inner"].is_in_doubt(start)
        return motion @ driven + (spread_root @ self._error("inner command", len(x)) if is_in_doubt else 0)

    def _read(self, x: Floats, tick: int) -> None:
        for name, stage in self._stages.items():
            memory, window, now = self._memories[name], stage.sample, stage.outputs @ x
            if window.width and (tick - window.first) % window.spacing == 0:
                memory.at_opening = now
            if (tick - window.last) % window.spacing == 0:
                memory.readings = np.vstack([(memory.at_opening + now) / 2 if window.width else now, memory.readings])

    @cached_property
    def _sways(self) -> dict[str, float]:
        """Bound each moving sample's error by the energy of the commands' errors within its window."""
        plant, inner, sways = self._plant, self._stages["inner"], dict.fromkeys(self._stages, 0.0)
        for name, stage in self._stages.items():
            if any(stage.sample.is_open(start) and inner.is_in_doubt(start) for start, _ in self._pieces):
                width, at_once = self._seconds(stage.sample.width), np.linalg.norm(stage.outputs @ plant.B)
                later = np.linalg.norm(_rate_root(plant, stage.outputs.tobytes(), width) @ plant.A @ plant.B)
                sways[name] = float(math.sqrt(width) * at_once + width * later) / 2
        return sways


@lru_cache(maxsize=64)
def _motion(plant: Plant, seconds: float) -> tuple[Floats, Floats]:
    """Return the map of ``[x; u]`` over some time, and a matrix that covers what an input of unit energy adds."""
    return held_motion(plant, seconds)[: plant.order], _root(noise_spread(plant, np.eye(1), seconds)[0])


@lru_cache(maxsize=64)
def _rate_root(plant: Plant, outputs: bytes, seconds: float) -> Floats:
    """Map the state's rate to a vector that has at least the energy of some outputs' rate in the time that follows."""
    rows = np.pad(np.frombuffer(outputs).reshape(-1, plant.order), ((0, 0), (0, 1)))
    return _root(held_cost(plant, rows.T @ rows, seconds)[:-1, :-1]).T


def _root(spread: Floats) -> Floats:
    """Return a factor of a matrix that is no less than this semidefinite one."""
    diagonal = abs(spread.diagonal())
    sizes = np.sqrt(diagonal + 1e-14 * diagonal.max() + 1e-300)
    values, vectors = np.linalg.eigh(spread / np.outer(sizes, sizes))
    return sizes[:, None] * vectors * np.sqrt(abs(values) + 1e-9)
