"""Messages with their bounds, and how `timing` tells them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, Generic, TypedDict, TypeVar

from codesign.common.units import format_quantity, format_range, format_time
from codesign.display.blocks import Basis, Block, Grid, Picture
from codesign.networks.priorities.plots import draw_deadlines
from codesign.networks.timing import OPTIONAL, Bounds, Timing, bounds_of
from network_models.priorities.messages import ControlPath, Message, Response
from network_models.recording import Recording

Model = TypeVar("Model")
_MOST_NAMED, _MOST_ROWS, _MOST_BARS = 4, 60, 24


@dataclass(frozen=True, eq=False)
class Bounded(Generic[Model]):
    """A network's `model`, with its messages and their bounds by name.

    Attributes
    ----------
    utilisation : float
        The load on the bus, or on the busiest link.
    overload : str or None
        What is overloaded, or claimed twice, as a sentence.
    unspaced : sequence of str
        The messages that may come at any rate.
    """

    model: Model
    messages: Mapping[str, Message]
    responses: Mapping[str, Response]
    loops: Sequence[ControlPath]
    simulate: Callable[[Model], Mapping[int, Recording]]
    utilisation: float
    overload: str | None = None
    unspaced: Sequence[str] = ()

    @cached_property
    def missed(self) -> list[str]:
        """The messages whose bound is past their deadline, the furthest first."""
        late = [name for name, each in self.responses.items() if each.misses(self.messages[name].deadline)]
        return sorted(late, key=self.urgency, reverse=True)

    @cached_property
    def unbounded(self) -> list[str]:
        """The messages without a bound."""
        return [name for name, response in self.responses.items() if response.greatest == math.inf]

    @cached_property
    def unproven(self) -> list[str]:
        """The messages that have a deadline or close a loop, and whose bound is not proven."""
        commands = {loop.command for loop in self.loops}
        needed = (name for name, message in self.messages.items() if message.deadline < math.inf or name in commands)
        return [name for name in needed if not self.responses[name].proven]

    @cached_property
    def _traces(self) -> Mapping[int, Recording]:
        return self.simulate(self.model)

    def place(self, name: str) -> int:
        """Return where a message is in the model."""
        return list(self.messages).index(name)

    def trace(self, command: str) -> Recording:
        """Return the simulated latencies of the loop that a command closes."""
        return self._traces[self.place(command)]

    def loses(self, command: str) -> bool:
        """Whether a port may drop a frame of the loop that a command closes."""
        sample = next(loop.sample for loop in self.loops if loop.command == command)
        return self.responses[sample].may_drop or self.responses[command].may_drop

    def urgency(self, name: str) -> float:
        """Return the share of its deadline that a message's bound takes."""
        deadline = self.messages[name].deadline
        return 0.0 if deadline == math.inf else self.responses[name].greatest / deadline if deadline else math.inf

    def response_time(self, command: str) -> tuple[float, float]:
        """Return the limits of the time from an input's change, which may just miss a sample, to the output's."""
        latency = self.responses[command]
        return latency.least, math.inf if self.loses(command) else self.messages[command].period + latency.greatest

    def focus(self, command: str | None) -> str | None:
        """Return the message to show: the loop's command, or else the bounded one that is nearest its deadline."""
        bounded = [name for name, response in self.responses.items() if response.greatest < math.inf]
        return command if command in bounded else max(bounded, key=self.urgency, default=None)

    def headline(self, command: str | None) -> str:
        """Sum up a feasible network."""
        text = f"Every deadline is met at a load of {format_quantity(self.utilisation, 'fraction', 3)}."
        if command is None:
            return text
        latency = self.responses[command]
        return (
            f"{text} The loop's latency is proven to stay from {format_range(latency.least, latency.greatest, 'time')}."
        )


class MessageTiming(TypedDict, total=False):
    """One message. `meets_deadline` is None without a deadline, or where the bound is not `proven`."""

    response_time: Bounds
    period: float
    deadline: float
    meets_deadline: bool | None
    proven: bool
    #: CAN
    id: int
    frame_time: float
    #: TSN
    priority: int
    simulated: float | None
    may_drop: bool


@dataclass(frozen=True, repr=False, kw_only=True)
class PriorityTiming(Timing):
    """The timing of a network with priorities, in seconds. What has no bound is infinite, and null in JSON.

    Attributes
    ----------
    messages : mapping
        For each name, the "response_time" from the event that causes the message until it has arrived, and more.
    bus_utilisation : float
        The load on the bus, or on the busiest link.
    latency, response_time : Bounds or None
        The loop's time from a sample to its command's arrival, and from an input's change to the output's.
    """

    messages: Mapping[str, MessageTiming]
    bus_utilisation: float
    missed_deadlines: Sequence[str]
    latency: Bounds | None = field(default=None, metadata=OPTIONAL)
    response_time: Bounds | None = field(default=None, metadata=OPTIONAL)

    def rows(self) -> list[Sequence[object]]:
        keys = [key for key in next(iter(self.messages.values())) if key != "response_time"]
        figures: Mapping[str, Mapping[str, Any]] = self.messages
        rows = [(name, *each["response_time"].values(), *map(each.get, keys)) for name, each in figures.items()]
        return [("message", "least response time", "greatest response time", *keys), *rows]


def shared_figures(bounded: Bounded[Any], command: str | None, own: Mapping[str, MessageTiming]) -> dict[str, Any]:
    """Return the fields of `PriorityTiming`, with the kind's `own` figures of each message."""
    messages: dict[str, MessageTiming] = {}
    for name, message in bounded.messages.items():
        response = bounded.responses[name]
        is_known = message.deadline < math.inf and response.proven
        messages[name] = own[name] | {
            "response_time": bounds_of((response.least, response.greatest)),
            "period": message.period,
            "deadline": message.deadline,
            "meets_deadline": False if response.misses(message.deadline) else is_known or None,
            "proven": response.proven and response.greatest < math.inf,
        }
    figures = {"messages": messages, "bus_utilisation": bounded.utilisation, "missed_deadlines": bounded.missed}
    if command is None:
        return figures
    return figures | {
        "latency": messages[command]["response_time"],
        "response_time": bounds_of(bounded.response_time(command)),
    }


def summary_rows(bounded: Bounded[Any], command: str | None) -> list[tuple[str, str]]:
    """Return the rows on deadlines and on the loop."""
    rows = [("Messages", f"{len(bounded.messages):,}"), ("Deadlines missed", listed(bounded.missed) or "none")]
    if command:
        latency = bounded.responses[command]
        rows.append(("Loop: sample to command", _range_text(latency.least, latency.greatest)))
        rows.append(("Loop: input to output", _range_text(*bounded.response_time(command))))
    return rows


def message_blocks(
    bounded: Bounded[Any], headings: Sequence[str], cells: Callable[[str], Sequence[str]]
) -> list[Block]:
    """Return the table of the messages, with the kind's own `cells` after each name, and their picture."""
    rows = []
    for name in (shown := _most_pressing(bounded, _MOST_ROWS)):
        message, response = bounded.messages[name], bounded.responses[name]
        times = format_time(response.least), _time_text(response.greatest, "no bound"), _time_text(message.deadline, "")
        rows.append((name, *cells(name), *times, _remark(message, response)))
    title = "Response times"
    if len(shown) < len(bounded.messages):
        title += f" of the {len(shown)} messages nearest their deadlines (JSON and CSV have all)"
    basis = Basis.PROVEN if all(response.proven for response in bounded.responses.values()) else None
    bars = [(bounded.messages[name], bounded.responses[name]) for name in _most_pressing(bounded, _MOST_BARS)]
    return [
        Grid(rows, ("Message", *headings, "Least", "Greatest", "Deadline", ""), title, basis),
        Picture(partial(draw_deadlines, bars=bars), "Each message's response time against its deadline", basis),
    ]


def _most_pressing(bounded: Bounded[Any], count: int) -> list[str]:
    in_loops = {name for loop in bounded.loops for name in (loop.sample, loop.command)}
    chosen = set(sorted(bounded.messages, key=lambda name: (name not in in_loops, -bounded.urgency(name)))[:count])
    return [name for name in bounded.messages if name in chosen]


def _remark(message: Message, response: Response) -> str:
    if response.may_drop:
        return "MAY BE DROPPED"
    return "MISSED" if response.misses(message.deadline) else "" if response.proven else "not proven"


def _time_text(time: float, if_infinite: str) -> str:
    return format_time(time, 6) if time < math.inf else if_infinite


def _range_text(least: float, greatest: float) -> str:
    return format_range(least, greatest, "time", 6) if greatest < math.inf else "no bound"


def listed(names: Sequence[str]) -> str:
    """Name a few, and count the rest.

    >>> listed("abc"), listed("abcdefg")
    ('a, b and c', 'a, b, c, d and 3 more')
    """
    words = [*names[:_MOST_NAMED], f"{len(names) - _MOST_NAMED:,} more"] if len(names) > _MOST_NAMED else list(names)
    return f"{', '.join(words[:-1])} and {words[-1]}" if len(words) > 1 else "".join(words)


def misses_text(bounded: Bounded[Any]) -> str:
    """Say which deadlines are missed, and the worst by how much."""
    name, *others = bounded.missed
    response, deadline = bounded.responses[name], format_time(bounded.messages[name].deadline, 6)
    bound = f"a bound of {format_time(response.greatest, 6)}" if response.greatest < math.inf else "no bound"
    text = f"{name} {'may be dropped' if response.may_drop else f'has {bound}'}, against a deadline of {deadline}."
    return text + f" Deadlines may also be missed by {listed(others)}." * bool(others)
