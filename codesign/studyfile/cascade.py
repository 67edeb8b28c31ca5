"""`Cascade`: a study's outer loop with the inner one that it commands, and the keys under `[inner]`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from codesign.common.errors import InputError, SizeLimitError
from codesign.common.units import format_time
from codesign.loop.cascade.inner import Stage
from codesign.loop.cascade.links import LinkPair
from codesign.loop.cascade.two_rates import TwoRates
from codesign.loop.closed_loop import Loop
from codesign.loop.delay_lines import Recursion
from codesign.schema.keys import split_key
from codesign.schema.table import choose, plain_word
from codesign.studyfile.control_loop import ControlLoop
from network_models import Channel, InfeasibleTimingError, NetworkModelError
from network_models.periods import multiples
from plant_models import PlantModelError

INNER, INNER_TABLES = "inner", ("plant", "controller", "network")
MAX_RATIO = 2000
IN_STEP = (
    "Both controllers run on one clock, and sample together. If each has a clock of its own, a set-point can wait up "
    "to one inner period more: add that to the outer plant's dead_time, and check again."
)
_WHOLE_WITHIN = 1e-9


def within_inner(key: str) -> str | None:
    """Return a key as the inner loop spells it, or None if it is not one of `[inner]`.

    >>> within_inner("Inner.controller.kp"), within_inner("controller.kp")
    ('controller.kp', None)
    """
    first, table, *names = split_key(key)
    if plain_word(first) != INNER:
        return None
    if not names:
        raise InputError('Name the table and the key, as in "inner.controller.kp".', key)
    return ".".join((_inner_table(table), *names))


def _inner_table(word: str) -> str:
    try:
        return choose(word, INNER_TABLES, "table of the inner loop")
    except InputError as error:
        raise InputError(error.message, f"{INNER}.{word}") from None


def inner_tables(data: object) -> Mapping[str, Any]:
    """Return the tables under `[inner]`, refusing any that only the whole study has."""
    if not isinstance(data, Mapping):
        raise InputError("Write the inner loop as [inner.plant], [inner.controller] and [inner.network].", INNER)
    for word in data:
        _inner_table(word)
    return data


@contextmanager
def naming_inner() -> Iterator[None]:
    """Name the inner loop in any fault of its tables."""
    try:
        yield
    except InputError as error:
        raise type(error)(error.message, f"{INNER}.{error.key or ''}".rstrip("."), error.file) from None
    except InfeasibleTimingError as fault:
        raise type(fault)(f"On the inner link: {fault}") from None
    except NetworkModelError as error:
        table = "controller" if error.key == "period" else "network"
        raise InputError(error.message, f"{INNER}.{table}.{error.key or ''}".rstrip(".")) from None
    except PlantModelError as error:
        raise InputError(str(error), f"{INNER}.plant") from None


def whole_ratios(other: float, low: float, high: float, *, is_inner: bool) -> list[float]:
    """Return the periods in a range that one loop can have beside the other's period.

    >>> whole_ratios(0.1, 0.0, 0.3, is_inner=False), whole_ratios(0.1, 0.04, 0.3, is_inner=True)
    ([0.1, 0.2, 0.3], [0.05, 0.1])
    """
    if not is_inner:
        return multiples(other, low, min(high, MAX_RATIO * other))
    ratios = multiples(1, other / high, min(other / low, MAX_RATIO))
    return [float(f"{other / ratio:.12g}") for ratio in reversed(ratios)]


@dataclass(frozen=True, eq=False)
class Cascade(ControlLoop):
    """The outer plant, controller and period, whose command is the set-point of the `inner` loop."""

    inner: ControlLoop

    def __post_init__(self) -> None:
        if self.plant.inputs != 1:
            raise InputError(
                "In a cascade the inner loop's first output drives this plant. Give it one input.", "plant"
            )
        if self.inner.plant.inputs != 1:
            raise InputError("The inner loop of a cascade has one command. Give it one input.", f"{INNER}.plant")
        ratio, inner = self.period / self.inner.period, format_time(self.inner.period, 8)
        if ratio > MAX_RATIO * (1 + _WHOLE_WITHIN):
            message = f"This is over {MAX_RATIO:,} inner periods of {inner}. Make the inner loop part of the plant."
            raise SizeLimitError(message, "controller.period")
        if abs(ratio - self.ratio) > _WHOLE_WITHIN * ratio:
            nearest = format_time(max(1, self.ratio) * self.inner.period, 8)
            message = (
                f"The outer period must be a whole number of inner periods of {inner}. Give one such as {nearest}."
            )
            raise InputError(message, "controller.period")

    @property
    def ratio(self) -> int:
        """The inner periods in an outer one."""
        return round(self.period / self.inner.period)

    @cached_property
    def flaw(self) -> str | None:
        inner = self.inner.flaw
        return self.controller.flaw(self.plant) or (inner and inner.replace(" controller.", f" {INNER}.controller."))

    @property
    def has_limits(self) -> bool:
        return self.controller.has_limits or self.inner.has_limits

    @property
    def holds_integral(self) -> bool:
        """Whether the outer integral stands still while it would push the inner loop further into a limit."""
        return self.controller.has_windup_inputs and self.pid_law.anti_windup != "none"

    def sign_advice(self) -> str:
        inner = self.inner.sign_advice()
        return f"In the inner loop: {inner}" if inner else super().sign_advice()

    @cached_property
    def stages(self) -> tuple[Stage, Stage]:
        """The outer loop and the inner one, as the mathematics takes them."""
        with naming_inner():
            inner = Stage(self.inner.plant, self.inner.law, self.inner.period, self.inner.policy)
        return Stage(self.plant, self.law, self.period, self.policy), inner

    def across(self, links: Channel) -> TwoRates:
        """Close both loops across a pair of channels."""
        assert isinstance(links, LinkPair)
        return TwoRates(*self.stages, links)

    def close(self, channel: Channel, laws: Recursion | None = None) -> Loop:
        # Whatever knows only single loops must not judge the outer one as if it drove the plant itself.
        raise InputError("This is not defined for a cascade. Ask it of one loop, in a study of its own.", INNER)
