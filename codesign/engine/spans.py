"""`Span`: a numeric key, and the range over which it is searched."""

from __future__ import annotations

import bisect
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pkgutil import resolve_name

import numpy as np

from codesign import networks
from codesign.common.errors import InputError, SizeLimitError
from codesign.common.units import Dimension, format_quantity, parse_quantity, round_towards
from codesign.engine.points import Depth, judge_point
from codesign.engine.shared_spans import period_steps, shared_jumps
from codesign.schema.keys import Parameter
from codesign.schema.quantities import Unit
from codesign.studyfile.cascade import whole_ratios
from codesign.studyfile.shared import SharedSpec, cycle_of
from codesign.studyfile.spec import Spec
from network_models.periods import divisors

#: ``"KEY"``, ``"KEY=LO..HI"``, ``"KEY=LO..HI:STEP"``, ``"KEY=A,B,C"`` or ``(key, low, high)``.
SpanLike = str | tuple[str, float | str, float | str]
MAX_STEPS = 100_000
# Searches compute in floats, which tell neighbouring whole numbers apart only so far.
MAX_WHOLE = 10**15
_WIDENINGS, _ALL_STEPS_UP_TO = 4, 128
_NANOSECOND = 1e-9


@dataclass(frozen=True)
class Span:
    """A key from `low` to `high`. If it only comes in steps, `steps` lists them in order."""

    key: str
    dimension: Dimension
    low: float
    high: float
    current: float | None
    steps: Sequence[float] | None = None
    jumps: Sequence[float] = ()

    def format(self, value: float | None) -> str:
        """Write a value with its unit."""
        return "not set" if value is None else format_quantity(value, self.dimension)

    def even_values(self, count: int) -> list[float]:
        """Return up to `count` evenly spaced values, both ends included."""
        if self.steps is None:
            return [float(f"{value:.15g}") for value in np.linspace(self.low, self.high, count)]
        return [
            self.steps[index] for index in np.unique(np.linspace(0, len(self.steps) - 1, count).round().astype(int))
        ]

    def scan_values(self, count: int) -> list[float]:
        """Return the even values, more towards zero if the range spans decades, and both sides of each jump."""
        if self.steps is not None and len(self.steps) <= max(count, _ALL_STEPS_UP_TO):
            return list(self.steps)
        values = self.even_values(count)
        near, far = sorted((abs(self.low), abs(self.high)))
        if near < far / 20 or self.low * self.high < 0:
            least = near if self.low * self.high > 0 else far * 1e-4
            sizes = np.geomspace(least, far / 10, max(2, count // 5)).tolist()
            values += [*sizes, *(-size for size in sizes)]
        for jump in self.jumps:
            beside = _NANOSECOND if self.dimension == "time" else 1e-9 * abs(jump)
            values += [jump - beside, jump, jump + beside]
        values += [] if self.current is None else [self.current]
        return sorted({self.nearest(value) for value in values if self.low <= value <= self.high})

    def nearest(self, value: float) -> float:
        """Return the nearest value that the key can take in the range."""
        if self.steps is None:
            return min(max(value, self.low), self.high)
        place = bisect.bisect_left(self.steps, value)
        return min(self.steps[max(0, place - 1) : place + 1], key=lambda step: abs(step - value))


def held_apart(spec: Spec, keys: Sequence[str]) -> Spec:
    """Return the study to search. A change to the plant must not move a Smith predictor's model with it."""
    if isinstance(spec, SharedSpec):
        return spec.with_own_models(keys)
    return spec.with_own_model() if any(key.removeprefix("inner.").startswith("plant.") for key in keys) else spec


def read_spans(spec: Spec, requests: Sequence[SpanLike]) -> list[Span]:
    """Read several keys, which must differ."""
    spans = [read_span(spec, request) for request in requests]
    for index, span in enumerate(spans):
        for other in spans[:index]:
            if span.key == other.key:
                raise InputError("This key is named twice. Name different keys.", span.key)
            one, two = spec.parameter(span.key), spec.parameter(other.key)
            is_one_table = span.key.rpartition(".")[0] == other.key.rpartition(".")[0] or not isinstance(
                spec, SharedSpec
            )
            if (
                is_one_table
                and one.name != two.name
                and any({one.name, two.name} <= {*group} for group in one.table.exclusive_keys)
            ):
                raise InputError(f"This key replaces {other.key}. Name only one of them.", span.key)
    return spans


def read_span(spec: Spec, request: SpanLike) -> Span:
    """Read a key and its range. Without a range, one is chosen that suits the key."""
    if not (isinstance(request, str) or (isinstance(request, tuple) and len(request) == 3)):
        raise InputError(f'{request!r} is no key. Give "KEY", "KEY=LO..HI" or a tuple (key, low, high).')
    key, _, text = request.partition("=") if isinstance(request, str) else (request[0], "", "")
    parameter = spec.parameter(key)
    steps: Sequence[float] | None = None
    try:
        if not isinstance(request, str):
            low, high = read_ends(parameter.unit, request[1], request[2])
        elif text.strip():
            low, high, steps = _read_range(parameter.unit, text)
        else:
            low, high = _default_range(spec, parameter)
    except InputError as error:
        raise type(error)(error.message, parameter.key) from None
    if steps is None:
        steps = _own_steps(spec, parameter, low, high)
    if steps is not None:
        if not len(steps):
            raise InputError("This key comes in steps, and none lies in the range. Widen it.", parameter.key)
        low, high = steps[0], steps[-1]
    jumps = tuple(_own_jumps(spec, parameter, low, high)) if steps is None else ()
    return Span(parameter.key, parameter.unit.dimension, low, high, parameter.value, steps, jumps)


def _read_range(unit: Unit, text: str) -> tuple[float, float, Sequence[float] | None]:
    if "..." in text:
        raise InputError('Three points can be read in two ways. Write two, as in "0..4" or "0..0.4".')
    if ".." not in text:
        listed = sorted({unit.read(word) for word in re.split(r"[,;]", text.strip(" []"))})
        if len(listed) < 2:
            raise InputError('Give a range as LO..HI, such as "0.1ms..2ms", or a list of values as A,B,C.')
        return listed[0], listed[-1], listed
    ends, _, step_text = text.partition(":")
    low, high = read_ends(unit, *ends.split("..", 1))
    if not step_text:
        return low, high, None
    if (step := parse_quantity(step_text, unit.dimension)) <= 0:
        raise InputError("The step is not above zero. Give a positive one.")
    if (high - low) / step > MAX_STEPS:
        raise SizeLimitError(f"This range has more than {MAX_STEPS:,} steps. Use a longer step.")
    return low, high, [float(f"{low + index * step:.15g}") for index in range(int((high - low) / step + 1e-9) + 1)]


def read_ends(unit: Unit, first: float | str, last: float | str) -> tuple[float, float]:
    """Read the two ends of a range."""
    low, high = parse_quantity(first, unit.dimension), unit.read(last)
    if low > high and isinstance(first, str) and isinstance(last, str) and first.strip()[-1].isdigit():
        # "1..5 ms" cannot start at one second.
        low = parse_quantity(first + re.sub(r"^[\s\d.,+-]*([eE][+-]?\d+)?", "", last), unit.dimension)
    low = unit.read(high / 1000 if low == 0 and unit.positive else low)
    if low >= high:
        raise InputError("The range does not rise. Give the least value first, then a greater one.")
    return low, high


def _own_steps(spec: Spec, parameter: Parameter, low: float, high: float) -> Sequence[float] | None:
    if isinstance(spec, SharedSpec) and parameter.key.endswith(".controller.period"):
        return period_steps(spec, parameter.key, low, high)
    if parameter.key.endswith("controller.period"):
        return _periods(spec, parameter.key.removesuffix("controller.period"), low, high)
    steps = parameter.table.allowed_values(parameter.name, low, high)
    if low > 0 and (periods := _periods_on_cycle(spec, parameter.key)):
        period = math.gcd(*(round(each / _NANOSECOND) for each in periods)) * _NANOSECOND
        offered = None if steps is None else {round(step, 9) for step in steps}
        steps = [each for each in divisors(period, low, high) if offered is None or each in offered] or steps
    if steps is not None or not parameter.unit.whole:
        return steps
    if max(abs(low), abs(high)) > MAX_WHOLE:
        raise SizeLimitError(f"Whole numbers are searched up to {MAX_WHOLE:.0e}. Give a narrower range.", parameter.key)
    return range(math.ceil(low), math.floor(high) + 1)


def _periods_on_cycle(spec: Spec, key: str) -> list[float]:
    """Return the stated periods that a key must divide, as it is the cycle of those loops' network."""
    loops = [("", it) for it in spec.loops.values()] if isinstance(spec, SharedSpec) else spec.stages.items()
    return [
        loop.controller.period
        for prefix, loop in loops
        if loop.controller and loop.controller.period and (kind := networks.SHARED_KINDS.get(loop.network.kind))
        if key == f"{prefix}{cycle_of(resolve_name(kind), dict(loop.network))}"
    ]


def _periods(spec: Spec, stage: str, low: float, high: float) -> Sequence[float] | None:
    """Return the periods that a loop's network offers. In a cascade they must suit the other loop's period too."""
    offered = spec.stages[stage].network.allowed_periods(low, high)
    other = next((each.period for prefix, each in spec.stages.items() if prefix != stage), None)
    if other is None:
        return offered
    whole = whole_ratios(other, low, high, is_inner=bool(stage))
    return whole if offered is None else [each for each in offered if np.isclose(whole, each, rtol=1e-9, atol=0).any()]


def _own_jumps(spec: Spec, parameter: Parameter, low: float, high: float) -> Sequence[float]:
    if isinstance(spec, SharedSpec):
        return shared_jumps(spec, parameter.key, low, high)
    if parameter.key == "controller.period":
        return spec.network.period_jumps(low, high)
    return parameter.table.jumps(parameter.name, low, high)


def _default_range(spec: Spec, parameter: Parameter) -> tuple[float, float]:
    """Return the table's own range, or else one from zero to a little past where the loop stops working."""
    if own := parameter.table.search_range(parameter.name):
        return own
    unit, value = parameter.unit, parameter.value or 0.0
    if unit.dimension == "fraction" and unit.greatest == 1:
        return 0.0, 0.99
    if parameter.key.endswith("controller.period") and value:
        return value / 4, 4 * value
    size = value or ((spec.period or 1e-3) if unit.dimension == "time" else 1.0)
    works = judge_point(spec, {}, Depth.STABILITY).works
    far = 2 * size if works else 4 * size
    apart = held_apart(spec, [parameter.key])
    # A long delay is slow to judge, so times are widened less.
    for _ in range(_WIDENINGS // 2 if unit.dimension == "time" and value else _WIDENINGS):
        if abs(far) >= unit.greatest or not judge_point(apart, {parameter.key: far}, Depth.STABILITY).works:
            break
        far *= 2
    # A gain that does not work may have the wrong sign.
    near = size / 20 if unit.positive else 0.0 if works or unit.least == 0 else -far
    low, high = sorted((round_towards(near, -size, 2), round_towards(far, size, 2)))
    return max(low, unit.least), min(high, unit.greatest)
