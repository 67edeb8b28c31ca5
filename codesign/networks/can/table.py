"""The network kind "can": a CAN bus with classic and FD frames."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from codesign.common.errors import InputError, SizeLimitError, suggestion
from codesign.common.units import format_quantity, format_time
from codesign.networks.base import LoopNames
from codesign.networks.can.timing import can_timing
from codesign.networks.priorities.table import LoopUse, MessageTable, PriorityNetwork, Spacing
from codesign.networks.priorities.timing import Bounded
from codesign.networks.timing import Timing
from codesign.schema.quantities import DataFile, Unit
from network_models.priorities.can import Bus, CanMessage, bus_responses, bus_traces
from network_models.priorities.can.bus import MAX_MESSAGES

if TYPE_CHECKING:
    from codesign.readers.can.database import Database

#: The usual bit rates of CANopen and of vehicles.
_BIT_RATES = (10e3, 20e3, 50e3, 100e3, 125e3, 250e3, 500e3, 800e3, 1e6)
_DATA_BIT_RATES = (500e3, 1e6, 2e6, 4e6, 5e6, 8e6)
_SAME_RANK = "Both loops have the same loop_rank. Give each its own."


def _read_hexadecimal(value: object) -> object:
    return int(value, 16) if isinstance(value, str) and re.fullmatch(r"0[xX][\da-fA-F]{1,16}", value) else value


CanId = Annotated[int, Unit(least=0, greatest=2**29 - 1, whole=True), BeforeValidator(_read_hexadecimal)]
CanRate = Annotated[float, Unit("bit_rate", least=1e3, greatest=1e8, positive=True)]


class CanMessageTable(MessageTable):
    """A message of a CAN bus. For one that the database has, give only the keys that differ."""

    id: CanId | None = None
    """The identifier, such as 0x181. The least wins the bus."""
    payload: Annotated[int, Unit("bytes", least=0, greatest=64, whole=True)] | None = None
    """The data bytes: up to 8, or 64 in an FD frame."""
    extended: bool = False
    """Whether the id has 29 bits and not 11."""
    fd: bool = False
    """Whether it is an ISO CAN FD frame."""
    rate_switch: bool = True
    """Whether an FD frame sends its data at `data_bit_rate`."""
    sent: bool = True
    """False for a message of the database that this bus does not carry."""


class CanNetwork(PriorityNetwork):
    """A CAN bus, on which the frame with the least id goes first."""

    place_key = "loop_rank"

    kind: Literal["can"] = "can"
    bit_rate: CanRate | None = None
    """The nominal bit rate. It can be left out if the database gives it."""
    data_bit_rate: CanRate | None = None
    """The bit rate of the data phase of FD frames. By default the nominal one."""
    database: DataFile | None = None
    """A DBC file with the messages."""
    messages: dict[str, CanMessageTable] = Field(default={})
    """The messages by name. They add to those of the database, or change them."""
    least_spacing: Spacing | None = None
    """The least time between two frames of any one message that has no period, or that events send too."""
    error_spacing: Spacing | None = None
    """The least time between bus errors, each of which has a frame sent again. By default there are none."""
    error_burst: Annotated[int, Unit(least=1, greatest=1000, whole=True)] = 1
    """The errors that may come together, before that spacing holds."""
    loop_rank: Annotated[int, Unit(least=0, greatest=MAX_MESSAGES, whole=True)] | None = None
    """How many other messages outrank the loop's two, whatever their ids. Its margin is their lowest priority."""

    @model_validator(mode="after")
    def _describes_a_bus(self) -> Self:
        if self.current("bit_rate") is None:
            raise InputError(f"This is missing{', in the database too' * bool(self.database)}. Add it.", "bit_rate")
        if not 0 < len(self._sent) <= MAX_MESSAGES:
            error = SizeLimitError if self._sent else InputError
            raise error(f"Give from 1 to {MAX_MESSAGES:,} messages that are sent, here or in a database.", "messages")
        if self.error_burst > 1 and self.error_spacing is None:
            raise InputError("This is missing, and error_burst needs it. Add it.", "error_spacing")
        self._check_loop_keys()
        for one, other in pairwise(self._by_id(())):
            if one.arbitration == other.arbitration:
                message = f'"{one.name}" has the id 0x{one.id:X} too. Give another, or sent = false to one of them.'
                raise InputError(message, f"messages.{other.name}.id")
        return self

    @cached_property
    def _database(self) -> Database | None:
        if self.database is None:
            return None
        from codesign.readers.can.database import read_database

        return read_database(self.database)

    @cached_property
    def _sent(self) -> dict[str, CanMessageTable]:
        """The database's messages with the study's changes, and the study's own."""
        known = self._database.messages if self._database else {}
        tables = {name: CanMessageTable.model_construct(**keys) for name, keys in known.items()}
        for name, table in self.messages.items():
            if name in known:
                cleared = {"period": None} if table.least_spacing else {}
                table = tables[name].model_copy(update=cleared | table.given())
            elif missing := [key for key in ("id", "payload") if getattr(table, key) is None]:
                hint = f" The database has no such message. {suggestion(name, known)}" if known else ""
                raise InputError(f"This is missing. Add it.{hint}", f"messages.{name}.{missing[0]}")
            tables[name] = table
        return {name: table for name, table in tables.items() if table.sent}

    @cached_property
    def _unspaced(self) -> set[str]:
        """The messages for which neither the database nor the study tells how often they can come."""
        spaced = {name for name, table in self.messages.items() if table.period or table.least_spacing}
        on_events = self._database.sent_on_events if self._database else ()
        return {name for name, table in self._sent.items() if name in on_events or not table.period} - spaced

    def _stated(self) -> Mapping[str, CanMessageTable]:
        if not (spacing := self.least_spacing):
            return self._sent
        return self._sent | {
            name: table.model_copy(update={"period": min(spacing, table.period or spacing)})
            for name, table in self._sent.items()
            if name in self._unspaced
        }

    def _listed_period(self, name: str) -> float | None:
        return self._sent[name].period

    def _by_id(self, loops: Sequence[LoopUse]) -> list[CanMessage]:
        in_loops = {name for loop in loops for name in (loop.path.sample, loop.path.command)}
        # A spacing that is longer than a message's own cycle cannot hold for it, and so says nothing of its events.
        spacing, unspaced = self.least_spacing, self._unspaced - in_loops
        unspaced = {name for name in unspaced if not spacing or spacing > (self._sent[name].period or spacing)}
        times, frame = self._times(loops), ("id", "payload", "extended", "fd", "rate_switch")
        messages = [
            CanMessage(**times[name], **{key: getattr(table, key) for key in frame}, keeps_period=name not in unspaced)
            for name, table in self._sent.items()
        ]
        return sorted(messages, key=lambda message: message.arbitration)

    def _bound(self, loops: Sequence[LoopUse]) -> Bounded[Bus]:
        messages, paths = self._by_id(loops), tuple(loop.path for loop in loops)
        moves = self._moves(paths)
        tie = _SAME_RANK if len(moves) > len({rank for _, rank in moves}) else None
        moved = [([each for each in messages if each.name in names], rank) for names, rank in moves]
        messages = [each for each in messages if not any(each.name in names for names, _ in moves)]
        for own, rank in moved:
            messages[rank:rank] = own
        errors = self.error_spacing or math.inf, self.error_burst
        bus = Bus(tuple(messages), self.current("bit_rate"), self.data_bit_rate, paths, *errors)
        overload = (
            f"The bus is overloaded: its frames need {format_quantity(bus.utilisation, 'fraction')} of the time. "
            "Raise the bit rate, or send less."
        )
        return Bounded(
            bus,
            {message.name: message for message in messages},
            {message.name: response for message, response in zip(messages, bus_responses(bus), strict=True)},
            paths,
            bus_traces,
            bus.utilisation,
            overload if bus.utilisation >= 1 - 1e-12 else tie,
            [message.name for message in messages if not message.keeps_period],
        )

    def timing(self, period: float | None, seed: int) -> Timing:
        return can_timing(self.bounded(period), self.command)

    def loop_names(self) -> LoopNames:
        return LoopNames("CAN bus")

    def assumptions(self, period: float | None) -> list[str]:
        errors = "The bus has no errors."
        if self.error_spacing:
            burst = f", after {self.error_burst} that may come together" * (self.error_burst > 1)
            errors = f"Bus errors are at least {format_time(self.error_spacing)} apart{burst}. No node leaves the bus."
        queues = "Each node offers its most urgent frame. A node that queues in order of arrival can be much later."
        return [queues, errors, *super().assumptions(period)]

    def cautions(self, period: float | None) -> list[str]:
        cautions = super().cautions(period)
        if self.data_bit_rate is None and any(table.fd and table.rate_switch for table in self._sent.values()):
            cautions.append("No data_bit_rate is given, so FD frames are sent at the nominal bit rate throughout.")
        return cautions

    def data_files(self) -> list[Path]:
        return [self.database] if self.database else []

    def design_keys(self) -> list[str]:
        return ["traffic_scale", "bit_rate"] + ["loop_rank"] * bool(self.path and len(self._sent) > 2)

    def setting_keys(self) -> list[str]:
        return ["bit_rate"]

    def current(self, name: str) -> Any:
        if name == "bit_rate":
            return self.bit_rate or (self._database and self._database.bit_rate)
        if name == "loop_rank" and self.loop_rank is None and self.sample and self.command:
            names = [message.name for message in self._by_id(())]
            return max(names.index(self.sample), names.index(self.command)) - 1
        return super().current(name)

    def search_range(self, name: str) -> tuple[float, float] | None:
        if name == "loop_rank":
            return 0, max(1, len(self._sent) - 2)
        if rates := {"bit_rate": _BIT_RATES, "data_bit_rate": _DATA_BIT_RATES}.get(name):
            return rates[0], rates[-1]
        return super().search_range(name)

    def allowed_values(self, name: str, low: float, high: float) -> Sequence[float] | None:
        if rates := {"bit_rate": _BIT_RATES, "data_bit_rate": _DATA_BIT_RATES}.get(name):
            return sorted(rate for rate in {*rates, self.current(name) or rates[0]} if low <= rate <= high)
        return None
