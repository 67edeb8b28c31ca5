"""The network kind "tsn": Ethernet with eight priority classes and time gates."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self

from pydantic import Field, model_validator

from codesign.common.errors import InputError, SizeLimitError
from codesign.common.units import format_quantity, format_time
from codesign.networks.base import LoopNames
from codesign.networks.priorities.table import Duration, LoopUse, MessageTable, PriorityNetwork, Spacing
from codesign.networks.priorities.timing import Bounded, listed
from codesign.networks.switched.parts import WiringTable, links
from codesign.networks.timing import Timing
from codesign.networks.tsn.parts import FlowTable, Priority, WindowTable
from codesign.networks.tsn.timing import margin_share, tsn_timing
from codesign.schema.quantities import BitRate, DataFile
from network_models import InfeasibleTimingError
from network_models.periods import multiples
from network_models.priorities.messages import ControlPath
from network_models.priorities.tsn import Flow, Tsn, Window, tsn_responses, tsn_traces
from network_models.priorities.tsn.network import CLASSES, MAX_FLOWS, MAX_WINDOWS
from network_models.switched import Cell

if TYPE_CHECKING:
    from codesign.readers.clock_log import ClockLog

_BIT_RATES = (1e7, 1e8, 1e9, 2.5e9, 5e9, 1e10)


class TsnNetwork(PriorityNetwork):
    """A tree of Ethernet switches whose ports serve eight classes by priority, with or without time gates."""

    exclusive_keys = (("sync_precision", "ptp_log"),)

    place_key = "loop_priority"

    kind: Literal["tsn"] = "tsn"
    bit_rate: BitRate = 100e6
    """The bit rate of every link for which its switch gives no other."""
    propagation: Duration = 0.0
    """The delay of each link: about 5 ns a metre."""
    switches: dict[str, WiringTable]
    """The switches, by name."""
    messages: dict[str, FlowTable]
    """The messages, by name."""
    cycle: Spacing | None = None
    """The time after which the gates' schedule repeats. The controller runs at it unless it has a period."""
    windows: dict[str, WindowTable] = Field(default={})
    """The windows of the schedule, by a name of your choice."""
    slot_margin: Duration = 0.0
    """Kept free for clock error: each window opens so much earlier, and closes so much later."""
    sync_precision: Duration | None = None
    """The greatest difference between any two clocks."""
    ptp_log: DataFile | None = None
    """A linuxptp log that gives `sync_precision`."""
    loop_priority: Priority | None = None
    """The class of both the loop's messages, in place of their own. Its margin is their lowest priority."""

    @model_validator(mode="after")
    def _describes_a_network(self) -> Self:
        for key, most in (("messages", MAX_FLOWS), ("windows", MAX_WINDOWS)):
            if len(getattr(self, key)) > most:
                raise SizeLimitError(f"There are over {most:,}, which is the limit. Join some, or leave some out.", key)
        if not self.messages:
            raise InputError("There is no message. Add one.", "messages")
        for name, flow in self.messages.items():
            keys = f"messages.{name}.sender", f"messages.{name}.receiver"
            self._wiring.check_traffic(flow.sender, (flow.receiver,), *keys)
        self._check_loop_keys()
        self._check_schedule()
        return self

    def _check_schedule(self) -> None:
        is_timed = self.windows or any(flow.offset is not None for flow in self.messages.values())
        if is_timed and self.cycle is None:
            raise InputError("This is missing, and windows and offsets need it. Add it.", "cycle")
        if is_timed and self.current("sync_precision") is None:
            raise InputError(
                "This is missing, and windows and offsets need it. Add it, or a ptp_log.", "sync_precision"
            )
        for name, flow in self.messages.items():
            if flow.offset is not None and flow.least_spacing:
                raise InputError("A synchronised message is periodic. Give period.", f"messages.{name}.least_spacing")
        for window in self._windows:
            if window.length > (self.cycle or 0):
                raise InputError("This is longer than the cycle. Shorten it.", f"windows.{window.name}.length")
        if self.windows:
            with suppress(InfeasibleTimingError):
                _ = self._layout().lanes

    def _check_paths(self, paths: Sequence[ControlPath]) -> None:
        super()._check_paths(paths)
        for path in paths:
            sample, command = self.messages[path.sample], self.messages[path.command]
            if command.sender != sample.receiver:
                message = f'The sample goes to "{sample.receiver}", so the command must come from there. Change one.'
                raise InputError(message, f"messages.{path.command}.sender")
            if command.offset is not None:
                message = "A command is queued once it is computed. To time it, give its sender's port a window."
                raise InputError(message, f"messages.{path.command}.offset")

    @cached_property
    def _wiring(self) -> Cell:
        switches = tuple(table.switch(name) for name, table in self.switches.items())
        return Cell(switches, links(self.switches, self.bit_rate))

    @cached_property
    def _windows(self) -> tuple[Window, ...]:
        return tuple(table.window(name, self._wiring) for name, table in self.windows.items())

    def _stated(self) -> Mapping[str, FlowTable]:
        return self.messages

    def _scale_of(self, table: MessageTable) -> float:
        # A synchronised sender keeps to the schedule.
        return 1.0 if isinstance(table, FlowTable) and table.offset is not None else self.traffic_scale

    def _model(self, times: Mapping[str, Mapping[str, Any]], paths: tuple[ControlPath, ...]) -> Tsn:
        moved, flows = {name: priority for names, priority in self._moves(paths) for name in names}, []
        for name, table in self.messages.items():
            keys = {key: getattr(table, key) for key in ("sender", "receiver", "frame_bytes", "frames", "offset")}
            flows.append(Flow(**times[name], **keys, priority=moved.get(name, table.priority)))
        clocks = self.slot_margin, self.current("sync_precision") or 0.0
        return Tsn(self._wiring, tuple(flows), self.propagation, self.cycle or 1.0, self._windows, *clocks, paths)

    def _layout(self) -> Tsn:
        """Return the routes and the schedule, which no period changes."""
        return self._model({name: {"name": name, "period": 1.0} for name in self.messages}, ())

    def _bound(self, loops: Sequence[LoopUse]) -> Bounded[Tsn]:
        times = self._times(loops)
        if missing := [name for name, each in times.items() if each["period"] == math.inf]:
            raise InputError("This is missing. Add it, or least_spacing.", f"network.messages.{missing[0]}.period")
        tsn = self._model(times, tuple(loop.path for loop in loops))
        busiest = max(tsn.ports, key=tsn.load)
        overload = (
            f"The link {busiest} is overloaded: its frames need {format_quantity(tsn.load(busiest), 'fraction')} of "
            "the time. Raise its bit rate, or send less."
        )
        return Bounded(
            tsn,
            {flow.name: flow for flow in tsn.flows},
            dict(zip(self.messages, tsn_responses(tsn), strict=True)),
            tsn.loops,
            tsn_traces,
            tsn.load(busiest),
            overload if tsn.load(busiest) >= 1 - 1e-12 else None,
        )

    def default_period(self) -> float | None:
        return super().default_period() or self.cycle

    def allowed_periods(self, low: float, high: float) -> Sequence[float] | None:
        is_synchronised = self.sample and self.messages[self.sample].offset is not None
        return multiples(self.cycle, low, high) if is_synchronised and self.cycle else None

    def timing(self, period: float | None, seed: int) -> Timing:
        return tsn_timing(self.bounded(period), self.command, seed)

    def bandwidth_cost(self, name: str, value: float) -> float | None:
        if name != "slot_margin" or not self.windows:
            return None
        return margin_share(self._layout(), value)

    def loop_names(self) -> LoopNames:
        return LoopNames("Ethernet with priorities")

    def assumptions(self, period: float | None) -> list[str]:
        assumptions = [
            "Switches store and forward, and have room for every frame. Each port, a sender's too, serves the highest "
            "class first, each in order of arrival, and never breaks off a frame."
        ]
        if self.windows:
            assumptions += [
                "A frame starts only if it ends before its gate closes.",
                "No two clocks differ by more than sync_precision, and they drift slowly against a frame's journey.",
            ]
        return assumptions + super().assumptions(period)

    def cautions(self, period: float | None) -> list[str]:
        cautions, tsn = super().cautions(period), self.bounded(period).model
        if unset := [name for name, switch in self.switches.items() if "latency" not in switch.model_fields_set]:
            cautions.append(f"No latency is given for {listed(unset)}. It counts as zero, which no real switch has.")
        if drifting := [flow.name for flow in tsn.flows if flow.offset is not None and not tsn.phases(flow)]:
            cautions.append(
                f"The period of {listed(drifting)} does not keep step with the cycle, so every phase counts."
            )
        if self.ptp_log:
            precision = format_time(tsn.sync_precision)
            cautions.append(f"The sync precision of {precision} comes from a log, and is no bound on the future.")
            cautions += _clock_log(self.ptp_log).reading.cautions
        return cautions

    def data_files(self) -> list[Path]:
        return [self.ptp_log] if self.ptp_log else []

    def design_keys(self) -> list[str]:
        schedule = ["slot_margin", "sync_precision"] * bool(self.windows)
        return [*schedule, "traffic_scale", "bit_rate"] + ["loop_priority"] * bool(self.path)

    def setting_keys(self) -> list[str]:
        return ["slot_margin"] * bool(self.windows)

    def current(self, name: str) -> Any:
        if name == "sync_precision" and self.ptp_log:
            return _clock_log(self.ptp_log).skew
        if name == "loop_priority" and self.loop_priority is None and self.sample and self.command:
            return min(self.messages[self.sample].priority, self.messages[self.command].priority)
        return super().current(name)

    def search_range(self, name: str) -> tuple[float, float] | None:
        if name in ("slot_margin", "sync_precision") and self.cycle:
            return 0.0, 2 * max(self.slot_margin, self.current("sync_precision") or 0.0) or self.cycle / 10
        if name == "bit_rate":
            return min(_BIT_RATES[0], self.bit_rate), max(_BIT_RATES[-1], self.bit_rate)
        return (0, CLASSES - 1) if name == "loop_priority" else super().search_range(name)

    def allowed_values(self, name: str, low: float, high: float) -> Sequence[float] | None:
        rates = sorted(rate for rate in {*_BIT_RATES, self.bit_rate} if low <= rate <= high)
        return rates if name == "bit_rate" else None


def _clock_log(path: Path) -> ClockLog:
    # The readers are slow to import, and few studies name a log.
    from codesign.readers import read_clock_log

    return read_clock_log(path)
