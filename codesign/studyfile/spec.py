"""`Spec`: the checked tables of a study."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from pydantic import ValidationError

from codesign import controllers, networks
from codesign.common.errors import InputError
from codesign.controllers.base import Controller
from codesign.metrics.requirements import Requirements
from codesign.networks.base import Network
from codesign.schema.goals import Cost, ReportOptions, Steps
from codesign.schema.keys import Parameter, assign, find_parameter, split_key
from codesign.schema.plant import PlantTable
from codesign.schema.table import Table, as_data, choose, input_error, plain_word
from codesign.schema.uncertainty import GuaranteeLimits, Uncertainty
from codesign.studyfile.cascade import INNER, Cascade, inner_tables, naming_inner, within_inner
from codesign.studyfile.control_loop import ControlLoop
from network_models import Channel, InfeasibleTimingError

_FIXED_TABLES: dict[str, type[Table]] = {
    "plant": PlantTable,
    "cost": Cost,
    "steps": Steps,
    "requirements": Requirements,
    "guarantee": GuaranteeLimits,
    "uncertainty": Uncertainty,
    "report": ReportOptions,
}
TABLES = ("controller", "network", *_FIXED_TABLES)


def table_named(word: str) -> str:
    """Return the name of the table that a word spells."""
    return word if word in TABLES else choose(word, (*TABLES, INNER), "table")


def table_class(name: str, data: Mapping[str, Any]) -> type[Table]:
    """Return the class of a table, which for the controller and the network depends on its `kind`."""
    if name in _FIXED_TABLES:
        return _FIXED_TABLES[name]
    kinds = networks.KINDS if name == "network" else controllers.KINDS
    typed = data.get("kind") or next((value for key, value in data.items() if plain_word(key) == "kind"), None)
    if typed is None:
        raise InputError(f"This key is missing. Add one of: {', '.join(kinds)}.", f"{name}.kind")
    try:
        kind = choose(typed, tuple(kinds), "kind")
    except InputError as error:
        raise InputError(error.message, f"{name}.kind") from None
    return resolve_name(kinds[kind])


def read_table(name: str, data: object, folder: Path) -> Any:
    """Check one table's data. Files are named relative to `folder`."""
    if isinstance(data, Table):
        data = data.given()
    if not isinstance(data, Mapping):
        raise InputError(f"This should be a table. Write [{name}] on a line of its own, with the keys below it.", name)
    return validated(table_class(name, data), name, data, folder)


def validated(table: type[Table], name: str, data: Mapping[str, Any], folder: Path = Path()) -> Any:
    """Make a table from its keys. An error names the key under `name`."""
    try:
        return table.model_validate(data, context={"folder": folder})
    except ValidationError as error:
        raise input_error(error, name) from None


@dataclass(frozen=True, eq=False)
class Spec:
    """A study's tables, with the text that they were read from and the keys that have been set since."""

    network: Network
    plant: PlantTable | None = None
    controller: Controller | None = None
    cost: Cost = field(default_factory=Cost)
    steps: Steps = field(default_factory=Steps)
    requirements: Requirements = field(default_factory=Requirements)
    guarantee: GuaranteeLimits = field(default_factory=GuaranteeLimits)
    uncertainty: Uncertainty = field(default_factory=Uncertainty)
    report: ReportOptions = field(default_factory=ReportOptions)
    #: The inner loop of a cascade, as a study of its own plant, controller and network.
    inner: Spec | None = None
    #: The period of a controller that has been left out, to judge the timing alone.
    given_period: float | None = None
    #: Whether the command's limits are left out, and with them all that must be simulated for `[steps]`.
    small_signals: bool = False
    #: Whether a cascade is left undecided where no proof within bounds settles it, in place of refining its channels.
    by_proof_alone: bool = False
    path: Path | None = None
    text: str | None = None
    checksum: str = ""
    changes: Mapping[str, Any] = field(default_factory=dict)
    # Shared by the specs of a sweep that leaves the network alone.
    _latest_channels: dict[float, Sequence[Channel]] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        # Whichever way a cascade was made or changed, a network that carries both its links has the traffic of both.
        if inner := self.inner:
            if (view := self._link_beside(inner)) is not self.network:
                vars(self).update(network=view, _latest_channels={})
            if (view := inner._link_beside(self)) is not inner.network:
                vars(self).update(inner=replace(inner, network=view, _latest_channels={}))

    def _link_beside(self, other: Spec) -> Network:
        period = other.controller.period if other.controller else other.given_period
        return self.network.beside_link(other.network, period)

    @classmethod
    def from_data(cls, data: Mapping[str, Any], path: Path | None = None, **origin: Any) -> Spec:
        """Check a study given as a mapping from table names to their keys."""
        tables: dict[str, Any] = {}
        for typed, keys in data.items():
            if (name := table_named(typed)) in tables:
                raise InputError("This table is given twice. Merge the two.", name)
            if name == INNER:
                keys = inner_tables(keys)
                with naming_inner():
                    tables[name] = Spec.from_data(keys, path)
            else:
                tables[name] = read_table(name, keys, path.parent if path else Path())
        if "network" not in tables:
            raise InputError('This table is missing. For an ideal network, add it with kind = "constant".', "network")
        spec = cls(**tables, path=path, **origin)
        spec._check_sizes()
        return spec

    def _check_sizes(self) -> None:
        for table in ("cost", "steps") if self.inner is None else ():
            for name in (name for name in getattr(self, table).model_fields_set if INNER in name):
                raise InputError("Only a cascade has this. Add the tables of [inner], or remove it.", f"{table}.{name}")
        if self.plant is None:
            return
        plant, inner = self.plant.model, self.inner.plant if self.inner else None
        if self.controller and (shape := self.controller.shape()) != (plant.inputs, plant.outputs):
            raise InputError(
                f"The controller reads {shape[1]} output(s) and drives {shape[0]} input(s), but the plant has "
                f"{plant.outputs} and {plant.inputs}. Use state_feedback or lti of that size, or choose the plant's "
                "outputs with C and its inputs with B.",
                "controller",
            )
        for name in self.cost.model_fields_set:
            count = plant.inputs if name in ("control_weight", "input_noise") else plant.outputs
            count = inner.model.outputs if inner and INNER in name else count
            if len(getattr(self.cost, name)) not in (1, count):
                raise InputError(f"Give one number, or a list of {count}.", f"cost.{name}")

    @cached_property
    def control_loop(self) -> ControlLoop:
        """The plant, the controller and the period, which every question but `timing` needs."""
        if self.plant is None or self.controller is None:
            missing = "plant" if self.plant is None else "controller"
            raise InputError("This table is missing. Add it, or ask only for the network's timing.", missing)
        if not self.controller.has_gains:
            remedy = "Give them, or find them with tune, or with recommend if the study has one loop."
            raise InputError(f"The controller has no gains. {remedy}", "controller.kp")
        self.network.check_closes_loop()
        if (period := self.period) is None:
            raise InputError("This network has no cycle of its own, so give the period.", "controller.period")
        if self.inner is None:
            return ControlLoop(self.plant.model, self.controller, period)
        with naming_inner():
            inner = self.inner.control_loop
        return Cascade(self.plant.model, self.controller, period, inner)

    @property
    def stages(self) -> dict[str, Spec]:
        """The study, and that of a cascade's inner loop, each by what its keys start with."""
        return {"": self} | ({f"{INNER}.": self.inner} if self.inner else {})

    def controller_keys(self, names: Callable[[Controller], Iterable[str]]) -> list[str]:
        """Return the full keys of some names that each controller gives."""
        stages = ((prefix, each.controller) for prefix, each in self.stages.items() if each.controller)
        return [f"{prefix}controller.{name}" for prefix, controller in stages for name in names(controller)]

    @property
    def judges_limits(self) -> bool:
        """Whether the verdict takes in how the loop fares at the limits of its command."""
        return self.has_loop and not self.small_signals and self.control_loop.has_limits

    @property
    def initial_command(self) -> float:
        """The command of a PID block at rest, before a step."""
        return self.at_rest("initial_command", self.control_loop)

    def at_rest(self, name: str, loop: ControlLoop) -> float:
        """Return the command of a loop's PID block before a step, which a key of `[steps]` may give."""
        (low, high), given = loop.pid_law.limits, getattr(self.steps, name)
        if given is not None and not low <= given <= high:
            raise InputError(f"This lies outside the limits. Give {low:g} to {high:g}.", f"steps.{name}")
        return min(max(given or 0.0, low), high)

    @property
    def has_loop(self) -> bool:
        """Whether the study is about more than the network's timing."""
        return any(each.plant is not None or each.controller is not None for each in self.stages.values())

    @property
    def period(self) -> float | None:
        """The sampling period in seconds, if the controller or the network sets one."""
        return (self.controller.period if self.controller else self.given_period) or self.network.default_period()

    def channels(self, period: float) -> Sequence[Channel]:
        """Return the network's channels at a period."""
        if period not in self._latest_channels:
            channels = self.network.channels(period)
            self._latest_channels.clear()
            self._latest_channels[period] = channels
        return self._latest_channels[period]

    def data_files(self) -> list[Path]:
        """Return the measurement files that the study reads."""
        plants = [self.plant, *(self.controller.models() if self.controller else [])]
        step_tests = [plant.step_test.file for plant in plants if plant and plant.step_test]
        inner = self.inner.data_files() if self.inner else []
        return list(dict.fromkeys(step_tests + self.network.data_files() + inner))

    def with_values(self, values: Mapping[str, object]) -> Spec:
        """Return the study with some keys set, each to an SI number or to anything that a study file may hold."""
        edited: dict[str, dict[str, Any]] = {}
        values = {twin: value for key, value in values.items() if (twin := self.other_links_key(key))} | dict(values)
        inners = {own: value for key, value in values.items() if (own := self._within_inner(key))}
        for key, value in values.items():
            if within_inner(key):
                continue
            first, name, *deeper = split_key(key)
            table = getattr(self._seen_from(key), first := table_named(first))
            data = edited[first] = edited.get(first) or (table.given() if table else {})
            if deeper and table and (name := table.key_named(name)) not in data and table.current(name) is not None:
                data[name] = as_data(table.current(name))
            assign(data, key, value, type(table) if table else None)
        folder = self.path.parent if self.path else Path()
        tables = {name: read_table(name, data, folder) for name, data in edited.items()}
        if self.inner and inners:
            with naming_inner():
                tables[INNER] = self.inner.with_values(inners)
        channels = {} if "network" in tables else self._latest_channels
        spec = replace(self, **tables, changes={**self.changes, **values}, _latest_channels=channels)
        spec._check_sizes()
        return spec

    def other_links_key(self, key: str) -> str | None:
        """Return the key that moves with one, as both links of a cascade are one network."""
        if self.inner is None:
            return None
        table, *parts = split_key((own := within_inner(key)) or key)
        is_shared = plain_word(table) == "network" and self.network.shares_key(self.inner.network, parts)
        return (own or f"{INNER}.{key}") if is_shared else None

    @property
    def stem(self) -> str | None:
        """The name after which to call what is made from the study, if it comes from a file."""
        return self.path.stem if self.path else None

    def cautions(self) -> list[str]:
        """Return what must be known of the network beside any verdict."""
        return self.network.cautions(self.period)

    def sweep_cautions(self) -> list[str]:
        """Return the `cautions` of every link, as the study is set. A sweep may start where the timing fails."""
        try:
            of_both = self.network.link_cautions(self.inner.network) if self.inner else []
            return of_both + list(dict.fromkeys(text for each in self.stages.values() for text in each.cautions()))
        except InfeasibleTimingError:
            return []

    def focus(self, word: str) -> Spec:
        """Return the loop of `[loops]` that a word names."""
        raise InputError("The study has one loop and no [loops], so there is none to name. Leave this out.", "loop")

    def only_loop(self) -> Spec:
        """Return the study for a question about one loop, and refuse one that has several."""
        return self

    def as_filed(self) -> Spec:
        """Return the study that a file holds, of which this may be one loop."""
        return self

    def with_own_model(self) -> Spec:
        """Give a predictor its own copy of the plant, so that a change to one leaves the other alone."""
        keys = {
            f"{prefix}controller.{name}": value
            for prefix, each in self.stages.items()
            if each.controller and each.plant
            for name, value in each.controller.own_model_keys(each.plant).items()
        }
        return self.with_values(keys) if keys else self

    def _within_inner(self, key: str) -> str | None:
        if (own := within_inner(key)) and self.inner is None:
            raise InputError("The study is no cascade. Add the tables of [inner], or name a key of its one loop.", key)
        return own

    def _seen_from(self, key: str) -> Spec:
        return self.with_own_model() if key.lower().startswith("controller.model.") else self

    def parameter(self, key: str) -> Parameter:
        """Find a numeric key."""
        if (own := self._within_inner(key)) and self.inner:
            with naming_inner():
                found = self.inner.parameter(own)
            return replace(found, key=f"{INNER}.{found.key}")
        name = table_named(split_key(key)[0])
        if (table := getattr(self._seen_from(key), name)) is None:
            raise InputError(f"The study has no [{name}] table. Add it.", key)
        if isinstance(table, Network):
            table = table.at_period(self.controller.period if self.controller else None)
        found = find_parameter(table, ".".join((name, *split_key(key)[1:])))
        return replace(found, value=self.period) if found.key == "controller.period" else found
