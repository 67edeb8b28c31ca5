"""Several loops on one network with priorities."""

from __future__ import annotations

from typing import TypeVar

from codesign.common.errors import InputError
from codesign.networks.priorities.table import LOOP_KEYS, LoopUse, PriorityNetwork
from codesign.networks.sharing import Sharing
from codesign.networks.timing import Timing

Kind = TypeVar("Kind", bound=PriorityNetwork)


class PrioritySharing(Sharing[Kind]):
    """Each loop sends its two messages at its own period. All loops share one analysis and one simulation."""

    loop_keys = LOOP_KEYS

    @property
    def network(self) -> Kind:
        """Any loop's table, for what all of them have in common."""
        return next(iter(self.tables.values()))

    def messages(self, name: str) -> tuple[str, str]:
        """Return the names of a loop's sample and command."""
        if (path := self.tables[name].path) is None:
            message = "This is missing. Name the messages of the loop's sample and command, in sample and command."
            raise InputError(message, f"loops.{name}.network.sample")
        return path.sample, path.command

    def views(self) -> dict[str, Kind]:
        users: dict[str, str] = {}
        for name in self.tables:
            for key, message in zip(("sample", "command"), self.messages(name), strict=True):
                if users.setdefault(message, name) != name:
                    text = f'The loop {users[message]} has "{message}" too. Give each loop messages of its own.'
                    raise InputError(text, f"loops.{name}.network.{key}")
        loops = [LoopUse(table.path, self.periods[name]) for name, table in self.tables.items() if table.path]
        return dict(zip(self.tables, self.network.shared_by(loops), strict=True))

    def load(self) -> float:
        return self.network.bounded(None).utilisation

    def timing(self, seed: int) -> Timing:
        # With no loop of its own, the table shows all loops' messages alike.
        return self.network.model_copy(update={"sample": None, "command": None}).timing(None, seed)

    def assumptions(self) -> list[str]:
        return ["The loops' clocks are free, and a compute_time includes any wait for other loops' controllers."]
