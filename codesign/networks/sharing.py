"""`Sharing`: what a network kind says of several loops on one network."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

from codesign.networks.base import Network
from codesign.networks.timing import Timing

Kind = TypeVar("Kind", bound=Network)


@dataclass(frozen=True)
class Order:
    """Things that are served in turn, and whose turns `allocate` may exchange.

    Attributes
    ----------
    items : mapping
        The things as they are set, the first served first, each with the loops that wait for it.
    settings : callable
        Gives the keys of the study that put the items in some order.
    renumbers : str
        What the items are, if each is known by its place, so that a new order gives it another number.
    """

    items: Mapping[str, Sequence[str]]
    settings: Callable[[Sequence[str]], dict[str, Any]]
    renumbers: str = ""


@dataclass(frozen=True)
class Sharing(Generic[Kind]):
    """The loops on one network, by name.

    Attributes
    ----------
    tables : mapping
        Each loop's network as a study of that loop alone would have it.
    periods : mapping
        Each loop's period in seconds.
    """

    #: The keys of the network that a loop may give for itself.
    loop_keys: ClassVar[tuple[str, ...]] = ()
    #: The design keys whose margins make sense for one loop alone.
    one_loop_keys: ClassVar[tuple[str, ...]] = ()
    #: What `load` is the share of.
    load_meaning: ClassVar[str] = "the share of the time that the network is busy"

    tables: Mapping[str, Kind]
    periods: Mapping[str, float]

    @staticmethod
    def cycle_key(keys: Mapping[str, Any]) -> str | None:
        """Return the key of the cycle of which a loop's period is a multiple, from that loop's keys of the network.

        Where the study leaves it out, it is the period of the quickest loop that has this cycle.
        """
        return None

    def views(self) -> Mapping[str, Kind]:
        """Return each loop's table with the other loops' traffic in it."""
        return self.tables

    def load(self) -> float:
        """Return the load on the whole network, as a share of what it can carry. The tables are the `views`."""
        name = next(iter(self.tables))
        return self.tables[name].figures(self.periods[name])["bus_utilisation"]

    def timing(self, seed: int) -> Timing | None:
        """Return the kind's own timing, if one serves all loops."""
        return None

    def traffic(self, name: str) -> float:
        """Return the seconds of the network's time that each period of a loop adds to the load."""
        return 0.0

    def divided_keys(self) -> list[str]:
        """Return the study's numeric keys, beside the loops' periods, that `allocate` chooses by default.

        A key may bring its values, as in ``KEY=A,B,C``.
        """
        return []

    def orders(self) -> list[Order]:
        """Return the orders that `allocate` chooses by default."""
        return []

    def place(self, name: str) -> str:
        """Say in a few words where a loop stands on the network, such as by its ids."""
        return ""

    def assumptions(self) -> list[str]:
        """Return what the model takes for granted of the sharing, a sentence each."""
        return []

    def cautions(self) -> list[str]:
        """Return what a reader must know of the sharing beside any verdict."""
        return []
