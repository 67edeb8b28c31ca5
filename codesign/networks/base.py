"""`Network`: what a network kind tells the rest of the product, in one class for each of its jobs."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from codesign.common.arrays import Floats
from codesign.networks.timing import Timing
from codesign.schema.table import Table
from network_models import Channel
from network_models.patterns import LoopTraits, Resolution
from network_models.recording import Recording


class Timed(Table):
    """The timing that a loop meets."""

    #: Whether approximate channels include the extremes of the timing, so that a loop which fails on each is unstable.
    spans_its_timing: ClassVar[bool] = False
    #: Whether samples and writes keep to a scan, so that one proof over the hard limits covers every pattern.
    is_scanned: ClassVar[bool] = False
    #: Whether each channel is one constant latency, and any latency between theirs can occur too.
    has_constant_latency: ClassVar[bool] = False

    def channels(self, period: float) -> Sequence[Channel]:
        """Return the channels on which a loop of this period must hold: one, or one for each unknown phase."""
        raise NotImplementedError

    def check_closes_loop(self) -> None:
        """Refuse a table that serves for `timing`, but leaves out what a loop needs."""

    def beside_link(self, other: Timed, period: float | None) -> Self:
        """Return the table with the traffic of a cascade's other link, if it carries that too, and else itself.

        `period` is that of the other link's controller, if it has one.
        """
        return self

    def shares_key(self, other: Timed, parts: Sequence[str]) -> bool:
        """Whether a key is that of a cascade's other link too, as both are one network."""
        return False

    def default_period(self) -> float | None:
        """Return the network's own cycle, at which the controller runs unless it has a period."""
        return None

    def figures(self, period: float | None) -> dict[str, float]:
        """Return what `[requirements]` can bound. Sweeps call this, so it is quick.

        The names are `bus_utilisation`, `cycle_time`, `response_time` (a bound on the greatest) and `loss_rate`
        (needed only where the channels' own is not the right one).
        """
        return {}

    def timing(self, period: float | None, seed: int) -> Timing:
        """Describe the kind's own timing, for the `timing` command and the report."""
        return Timing()

    def approximation(self, period: float) -> str | None:
        """Say how the channels fall short of the model, if they do. They then decide no verdict by themselves."""
        return None

    def resolutions(self, period: float, loop: LoopTraits) -> Iterator[Resolution]:
        """Yield ever finer versions of approximate channels. Without any, only a guarantee can show stability."""
        return iter(())


class Estimated(Table):
    """What the timing rests on, and how it can be off."""

    #: Whether the channels are fitted to measurements. The loop must then hold on the `recordings` too.
    is_measured: ClassVar[bool] = False
    #: Whether the channels are fitted to a simulation. Only a guarantee is then a proof, and each metric is simulated.
    is_simulated: ClassVar[bool] = False
    #: The keys in which each entry of the `factors` is monotone, so that a proof needs only a tolerance's ends.
    monotone_keys: ClassVar[tuple[str, ...]] = ()

    def factors(self) -> tuple[Channel, Floats, Floats]:
        """Return the channel without loss, and the chains of delivered and lost on the sensor's and actuator's link."""
        raise NotImplementedError

    def data_files(self) -> list[Path]:
        """Return the files that the table reads, for the report's checksums."""
        return []

    def resampled_channel(self, period: float, generator: np.random.Generator) -> Channel | None:
        """Return the channel fitted to one bootstrap resample, if the model comes from a finite trace."""
        return None

    def transition_intervals(self, period: float) -> tuple[np.ndarray, np.ndarray] | None:
        """Return confidence limits, least and greatest, of the first channel's transitions, if they are estimates."""
        return None

    def recordings(self, period: float, seed: int) -> Sequence[Recording]:
        """Return the kind's trace, if it has one, in each way in which the loop may meet it."""
        return ()


class Searchable(Table):
    """What `margin`, `region`, `tune` and the report's searches need to know."""

    #: Whether the table holds requirements of its own, so that its keys have margins without a loop too.
    has_deadlines: ClassVar[bool] = False

    def allowed_periods(self, low: float, high: float) -> Sequence[float] | None:
        """Return the controller periods in a range that the network offers, if they only come in steps."""
        return None

    def period_jumps(self, low: float, high: float) -> Sequence[float]:
        """Return the controller periods in a range at which the timing jumps."""
        return ()

    def at_period(self, period: float | None) -> Self:
        """Return the table as searches should see it, if its ranges or jumps depend on the controller's period."""
        return self

    def design_keys(self) -> list[str]:
        """Return the keys whose margins a report shows, the one that an engineer would set first."""
        return []

    def choices(self) -> dict[str, Sequence[str]]:
        """Return the keys that an engineer picks from a list, with the words to try if a design is not feasible."""
        return {}

    def bandwidth_cost(self, name: str, value: float) -> float | None:
        """Return the share of a link's time that a key takes from other traffic at a value, if it takes any."""
        return None

    def rival_models(self) -> dict[str, dict[str, Any]]:
        """Return models of the same network to show side by side: for each name, the keys that select it."""
        return {}


class LoopNames(NamedTuple):
    """What the diagram of a loop calls its network, and the devices on it that have a name."""

    network: str
    controller: str = ""
    sensor: str = ""
    actuator: str = ""


class Described(Table):
    """The words of a verdict and a report."""

    #: For each metric that the kind has only with some key, how to get it.
    metric_remedies: ClassVar[Mapping[str, str]] = {}

    def assumptions(self, period: float | None) -> list[str]:
        """Return what the model takes for granted, a sentence each."""
        return []

    def cautions(self, period: float | None) -> list[str]:
        """Return what a reader must know beside any verdict on this network."""
        return []

    def link_cautions(self, other: Described) -> list[str]:
        """Return what a reader must know if this is a cascade's outer link, and `other` its inner one."""
        return []

    def setting_keys(self) -> list[str]:
        """Return the keys, beside the period, that an engineer enters in the network's devices."""
        return []

    def headline(self, period: float | None) -> str | None:
        """Return a sentence on the network for the first screen of a feasible design's report."""
        return None


class Network(Timed, Estimated, Searchable, Described):
    """The `[network]` table of one kind. Only `channels` must be given; all times are in seconds.

    A method raises `InfeasibleTimingError` where the network cannot carry the loop as it is set. That gives the
    verdict "not feasible" with its reason, and does not stop a sweep.
    """

    kind: str

    def loop_names(self) -> LoopNames:
        """Return the names for the diagram of the loop."""
        return LoopNames(f"{self.kind.capitalize()} timing")
