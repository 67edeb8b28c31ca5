"""Several loops in one PLC."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from codesign.networks.plc.table import PlcNetwork
from codesign.networks.sharing import Order, Sharing

_ENDS = ("destination", "source")


class PlcSharing(Sharing[PlcNetwork]):
    """One card scans the modules of all loops, and one program runs all their controllers."""

    loop_keys = ("source", "destination", "filter_time", "deadline")
    load_meaning = "the shortest scan as a share of the scan period"

    @staticmethod
    def cycle_key(keys: Mapping[str, Any]) -> str:
        return "scan_period"

    def divided_keys(self) -> list[str]:
        return ["network.scan_period"]

    def orders(self) -> list[Order]:
        ends = {(name, end): getattr(table, end) for name, table in self.tables.items() for end in _ENDS}
        places = sorted(set(ends.values()))

        def settings(order: Sequence[str]) -> dict[str, Any]:
            moved = dict(zip(map(int, order), places, strict=True))
            return {f"loops.{name}.network.{end}": moved[place] for (name, end), place in ends.items()}

        users = {str(place): [name for (name, _), own in ends.items() if own == place] for place in places}
        return [Order(users, settings, "modules")]

    def place(self, name: str) -> str:
        table = self.tables[name]
        return f"module {table.source}" + f" to {table.destination}" * (table.destination != table.source)

    def assumptions(self) -> list[str]:
        return [
            "Every scan polls every module, also those of a loop that does not run in it.",
            "cpu_time is that of a run in which every loop's controller is due.",
        ]
