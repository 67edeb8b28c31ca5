"""The keys and the rules that networks with priorities share."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Annotated, Any, ClassVar, NamedTuple, Self

from pydantic import PrivateAttr

from codesign.common.errors import InputError, suggestion
from codesign.common.units import format_time
from codesign.networks.base import Described, Network, Timed
from codesign.networks.priorities.timing import Bounded, listed, misses_text
from codesign.schema.quantities import Time, TimeRange, Unit
from codesign.schema.table import Table, plain_word
from network_models import Channel, InfeasibleTimingError
from network_models.errors import UndecidedTimingError
from network_models.priorities.messages import ControlPath
from network_models.priorities.runs import fitted_channel
from network_models.recording import Recording

_LONGEST = 1800.0
LOOP_KEYS = ("sample", "command", "compute_time")
#: A time that the analyses, which count picoseconds, can hold.
Duration = Annotated[float, Unit("time", least=0, greatest=_LONGEST)]
Spacing = Annotated[float, Unit("time", least=1e-9, greatest=_LONGEST, positive=True)]


class MessageTable(Table):
    """A message. The loop's own two need no period, and have no deadline unless one is given."""

    exclusive_keys = (("period", "least_spacing"),)

    period: Spacing | None = None
    """The time between the events that cause the message."""
    least_spacing: Spacing | None = None
    """The least time between those events, in place of `period`."""
    jitter: Duration = 0.0
    """The longest time from such an event until the frame is queued."""
    deadline: Time | None = None
    """The longest response time that is of use. By default the period."""


class LoopUse(NamedTuple):
    """A loop's two messages, with its period in seconds. The `place` is a rank or a class that it gives them."""

    path: ControlPath
    period: float
    place: int | None = None


def _have_part(one: object, other: object, word: str) -> bool:
    """Whether two values of a key either both have a named part, or both lack it."""
    has = [isinstance(each, Mapping) and plain_word(word) in map(plain_word, each) for each in (one, other)]
    return has[0] == has[1]


class PriorityNetwork(Network):
    """A network whose messages have proven bounds. A loop is stable on it only if a guarantee covers those bounds."""

    is_simulated = True
    has_deadlines = True
    # A loop that fails on the fitted channel fails at phases that a simulation had.
    spans_its_timing = True
    metric_remedies = {"response_time": "Name the loop's messages in network.sample and network.command"}

    sample: str | None = None
    """The message that brings the loop's sample to the controller. It is sent at the controller's period."""
    command: str | None = None
    """The message that brings the command to the actuator. It is sent in answer to each sample."""
    compute_time: TimeRange = (0.0, 0.0)
    """The controller's time from the sample's arrival until it queues the command."""
    traffic_scale: Annotated[float, Unit(least=1e-3, greatest=1e3, positive=True)] = 1.0
    """Sends every message but the loop's so many times as often. Its margin is the traffic that is tolerated."""

    #: The key that moves the loop's two messages together.
    place_key: ClassVar[str]

    _neighbours: tuple[LoopUse, ...] = PrivateAttr(())
    # The other loop of a cascade, if its messages are among these.
    _passing: LoopUse | None = PrivateAttr(None)

    def _stated(self) -> Mapping[str, MessageTable]:
        """Return all messages that are sent, by name."""
        raise NotImplementedError

    def _listed_period(self, name: str) -> float | None:
        """Return the period that a message has of its own."""
        return self._stated()[name].period

    def _bound(self, loops: Sequence[LoopUse]) -> Bounded[Any]:
        """Return the messages with their bounds, when the network closes some loops."""
        raise NotImplementedError

    def shared_by(self, loops: Sequence[LoopUse]) -> list[Self]:
        """Return the table as each of several loops sees it. They share one analysis and one simulation."""
        self._check_paths([loop.path for loop in loops])
        _ = self._analyses
        tables = [self.model_copy(update=vars(loop.path)) for loop in loops]
        for table in tables:
            table._neighbours = tuple(loops)
        return tables

    def beside_link(self, other: Timed, period: float | None) -> Self:
        passing = None
        if isinstance(other, type(self)) and self.path and other.path and (period := period or other.default_period()):
            with suppress(InputError):
                self._check_paths([self.path, other.path])
                # The other link itself refuses a period that is out of range.
                passing = LoopUse(other.path, min(max(period, 1e-9), _LONGEST), getattr(other, self.place_key))
        if passing == self._passing:
            return self
        table = self.model_copy()
        table._passing = passing
        return table

    def _keys_of_the_network(self) -> list[str]:
        return [name for name in type(self).model_fields if name not in (*LOOP_KEYS, self.place_key, "kind")]

    def shares_key(self, other: Timed, parts: Sequence[str]) -> bool:
        if not (isinstance(other, type(self)) and self._passing and other._passing):
            return False
        names = [name for name in self._keys_of_the_network() if plain_word(name) == plain_word(parts[0])]
        return any(len(parts) == 1 or _have_part(getattr(self, it), getattr(other, it), parts[1]) for it in names)

    def link_cautions(self, other: Described) -> list[str]:
        if not isinstance(other, type(self)):
            return []
        if self._passing and other._passing:
            different = [name for name in self._keys_of_the_network() if self.current(name) != other.current(name)]
            text = f"The two links are taken as one network, but their tables differ in {listed(different)}."
            return [f"{text} Make them the same."] if different else []
        return [
            "The two links are not taken as one network. If they are one, give each loop two messages of its own, and "
            "list all four under the same names in both tables, so that each loop holds up the other."
        ]

    def _moves(self, paths: Sequence[ControlPath]) -> list[tuple[list[str], int]]:
        """Return the messages that each `place_key` moves, and where to, the lowest place first."""
        moves = []
        for is_own, place in ((True, getattr(self, self.place_key)), (False, self._passing and self._passing.place)):
            own = (path for path in paths if is_own != bool(self._passing and path == self._passing.path))
            if place is not None:
                moves.append((sorted(name for path in own for name in (path.sample, path.command)), place))
        return sorted(moves, key=lambda move: move[1])

    @property
    def path(self) -> ControlPath | None:
        """The loop's messages, if the study names them."""
        return ControlPath(self.sample, self.command, self.compute_time) if self.sample and self.command else None

    def _check_loop_keys(self) -> None:
        if bool(self.sample) != bool(self.command):
            raise InputError("This is missing. A loop needs both its messages.", "command" if self.sample else "sample")
        if self.compute_time[1] > _LONGEST:
            raise InputError(f"This is too long. Give {format_time(_LONGEST)} or less.", "compute_time")
        self._check_paths([self.path] if self.path else [])

    def _check_paths(self, paths: Sequence[ControlPath]) -> None:
        stated, used = self._stated(), set()
        for key, name in ((key, getattr(path, key)) for path in paths for key in ("sample", "command")):
            if name not in stated:
                raise InputError(f'"{name}" is no message that is sent. {suggestion(name, stated)}', key)
            if name in used:
                raise InputError(f'"{name}" is used twice. Give each sample and command a message of its own.', key)
            used.add(name)

    def check_closes_loop(self) -> None:
        if self.path is None:
            message = "This is missing. Name the messages of the loop's sample and command, in sample and command."
            raise InputError(message, "network.sample")

    @cached_property
    def _analyses(self) -> dict[tuple[LoopUse, ...], Bounded[Any]]:
        """The latest analysis. Copies of the table share it."""
        return {}

    def bounded(self, period: float | None) -> Bounded[Any]:
        """Return the messages with their bounds, when the loop runs at a period."""
        loops = self._neighbours
        if path := self.path:
            if not (period := period or self.default_period()):
                raise InputError("This is missing. Add it, or a controller.", f"network.messages.{self.sample}.period")
            if not 1e-9 <= period <= _LONGEST:
                raise InputError(f"Give a period from 1 ns to {format_time(_LONGEST)}.", "controller.period")
            own = LoopUse(path, period)
            loops = tuple(own if each.path == path else each for each in loops) or (own,)
            loops += (self._passing,) if self._passing else ()
        if (found := self._analyses.get(loops)) is None:
            self._analyses.clear()
            found = self._analyses[loops] = self._bound(loops)
        return found

    def _scale_of(self, table: MessageTable) -> float:
        return self.traffic_scale

    def _times(self, loops: Sequence[LoopUse]) -> dict[str, dict[str, Any]]:
        """Return the fields of `Message` for each message. The period is infinite where none is known."""
        in_loops = {name: loop.period for loop in loops for name in (loop.path.sample, loop.path.command)}
        times = {}
        for name, table in self._stated().items():
            period = in_loops.get(name) or (table.period or table.least_spacing or math.inf) / self._scale_of(table)
            usual = math.inf if name in in_loops else period
            deadline = usual if table.deadline is None else table.deadline
            times[name] = {"name": name, "period": period, "jitter": table.jitter, "deadline": deadline}
        return times

    def default_period(self) -> float | None:
        if shared := [loop.period for loop in self._neighbours if loop.path == self.path]:
            return shared[0]
        sample = self._stated()[self.sample] if self.sample else None
        return sample.period or sample.least_spacing if sample else None

    def _feasible(self, period: float | None) -> Bounded[Any]:
        bounded = self.bounded(period)
        if bounded.overload:
            raise InfeasibleTimingError(bounded.overload)
        if bounded.missed:
            raise InfeasibleTimingError(misses_text(bounded))
        if bounded.unbounded:
            raise InfeasibleTimingError(
                f"No bound was found on the response time of {listed(bounded.unbounded)}. Send less, or send it faster."
            )
        if bounded.unproven:
            raise UndecidedTimingError(
                f"Nothing limits how often {listed(bounded.unspaced)} may come, so no bound from there down is proven. "
                "Give each a least_spacing or sent = false in [network.messages], or give a network.least_spacing "
                "that is no longer than their cycle times."
            )
        return bounded

    def channels(self, period: float) -> Sequence[Channel]:
        if not (self.sample and self.command):
            raise InfeasibleTimingError("No loop is named. Give its messages in network.sample and network.command.")
        bounded = self._feasible(period)
        trace = bounded.trace(self.command)
        return [fitted_channel(trace, bounded.responses[self.sample], bounded.responses[self.command])]

    def recordings(self, period: float, seed: int) -> Sequence[Recording]:
        return [self._feasible(period).trace(self.command)] if self.command else ()

    def figures(self, period: float | None) -> dict[str, float]:
        bounded = self._feasible(period)
        figures = {"bus_utilisation": bounded.utilisation}
        if self.command:
            figures["response_time"] = bounded.response_time(self.command)[1]
        return figures

    def approximation(self, period: float) -> str:
        if self.command and self.bounded(period).loses(self.command):
            return "A port may drop the loop's frames, and nothing limits how many in a row."
        return "The channel is fitted to a simulation, and the network's bounds allow more than that had."

    def headline(self, period: float | None) -> str | None:
        return self.bounded(period).headline(self.command)

    def assumptions(self, period: float | None) -> list[str]:
        assumptions = ["The study lists all traffic, and no message comes more often than its period."]
        assumptions += ["A frame waits until it is sent. A newer one of the same message does not replace it."]
        if self.path:
            assumptions += [
                "The sensor samples at steady instants. Its message's jitter delays only the frame.",
                "The controller runs when a sample arrives, and the actuator acts when a command arrives.",
                "Stability is proven for every latency within the bounds. Costs and responses come from a channel "
                "that is fitted to a simulation over the free phases, with every frame at its longest.",
            ]
        return assumptions

    def cautions(self, period: float | None) -> list[str]:
        bounded, cautions = self.bounded(period), []
        if bounded.unspaced:
            cautions.append(
                f"Nothing limits how often {listed(bounded.unspaced)} may come. The load counts only what has a period."
            )
        if self.sample and self.command:
            period, response = bounded.messages[self.sample].period, bounded.responses[self.sample]
            waits = response.greatest, bounded.responses[self.command].greatest - response.least - self.compute_time[0]
            for name in (self.sample, self.command):
                if (own := self._listed_period(name)) and not math.isclose(own, period, rel_tol=1e-9):
                    cautions.append(
                        f"{name} is listed with a period of {format_time(own)}, but is taken as sent every "
                        f"{format_time(period)}, with the loop. The verdict holds only once its sender is set so."
                    )
            if period < max(waits) < math.inf:
                cautions.append(
                    "A frame of the loop may still wait when the next is queued. The verdict holds only if its sender "
                    "keeps both, in order."
                )
            if self.compute_time[1] > period:
                cautions.append(
                    "The compute time is longer than the loop's period, so the verdict holds only if the controller's "
                    "runs overlap. Otherwise lengthen controller.period."
                )
        return cautions

    def search_range(self, name: str) -> tuple[float, float] | None:
        return (min(0.5, self.traffic_scale / 2), 8 * self.traffic_scale) if name == "traffic_scale" else None
