"""`SharedSpec`: several loops on one network, each a plain study of its own view of that network."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from codesign.common.errors import InputError, suggestion
from codesign.networks.sharing import Sharing
from codesign.schema.keys import Parameter, find_parameter, split_key
from codesign.schema.sharing import LoopOptions, SharingLimits
from codesign.schema.table import choose, plain_word
from codesign.studyfile.control_loop import ControlLoop
from codesign.studyfile.spec import Spec, validated
from network_models import InfeasibleTimingError, NetworkModelError

#: The tables that each loop must have, and those whose keys at the top of the study serve every loop.
OWN_TABLES = ("plant", "controller")
COMMON_TABLES = ("network", "cost", "steps", "requirements", "guarantee", "uncertainty")
LOOP_TABLES = (*OWN_TABLES, *COMMON_TABLES)


@dataclass(frozen=True)
class Member:
    """A loop's study, its weight, and the keys of common tables that it gives for itself, as `word_of` names them."""

    spec: Spec
    options: LoopOptions
    own_keys: frozenset[tuple[str, str]]


def word_of(key: str) -> tuple[str, str]:
    """Return the table and the name with which a key starts, in any spelling."""
    table, name, *_ = split_key(key)
    return plain_word(table), plain_word(name)


@contextmanager
def naming_loop(name: str, loop_keys: Sequence[str] = ()) -> Iterator[None]:
    """Name the loop in an error about one of its own keys."""
    try:
        yield
    except InputError as error:
        table, _, rest = (error.key or "").partition(".")
        is_own = rest.partition(".")[0] in loop_keys if table == "network" else table in ("", *LOOP_TABLES)
        key = f"loops.{name}.{error.key or ''}".rstrip(".") if is_own else error.key
        raise type(error)(error.message, key, error.file) from None


@dataclass(frozen=True, eq=False, kw_only=True)
class SharedSpec(Spec):
    """A study with `[loops]`. It has no plant or controller itself, and `network` is the first loop's view."""

    members: Mapping[str, Member]
    kind: type[Sharing[Any]]
    limits: SharingLimits
    #: The keys of the network's cycles that the study leaves out, so that they follow the loops' periods.
    following: frozenset[str]
    #: The tables as they were given, if there is no text.
    data: Mapping[str, Any] | None

    @cached_property
    def loops(self) -> dict[str, Spec]:
        """Each loop as it is set. To change its period or its network, change the whole study, or use `focus`."""
        return {name: member.spec for name, member in self.members.items()}

    @cached_property
    def weights(self) -> dict[str, float]:
        """The weight of each loop's cost."""
        return {name: member.options.weight for name, member in self.members.items()}

    @cached_property
    def sharing(self) -> Sharing[Any]:
        """What the network's kind says of these loops."""
        return _sharing(self.kind, self.loops)

    @cached_property
    def load(self) -> float:
        """The load on the network, or NaN if it cannot run as it is set."""
        try:
            return self.sharing.load()
        except InfeasibleTimingError:
            return math.nan

    @property
    def excess_load(self) -> float:
        """By what share the load is above its limit. Zero if it is not."""
        excess = self.load / self.limits.max_load - 1 if self.limits.max_load else 0.0
        return excess if excess > 1e-12 else 0.0

    @property
    def has_loop(self) -> bool:
        return True

    @property
    def control_loop(self) -> ControlLoop:
        raise self._name_a_loop()

    def only_loop(self) -> Spec:
        if len(self.members) > 1:
            raise self._name_a_loop()
        return self.focus(next(iter(self.members)))

    def _name_a_loop(self) -> InputError:
        names = list(self.members)
        return InputError(
            f'This is asked of one loop at a time. Name it with --loop {names[0]}, or study.loop("{names[0]}") in '
            f"Python. The study has: {', '.join(names)}.",
            "loops",
        )

    def data_files(self) -> list[Path]:
        return list(dict.fromkeys(file for loop in self.loops.values() for file in loop.data_files()))

    def cautions(self) -> list[str]:
        return [*self.sharing.cautions(), *gathered({name: loop.cautions() for name, loop in self.loops.items()})]

    def loop_named(self, word: str) -> str:
        """Return the name of the loop that a word spells."""
        try:
            return word if word in self.members else choose(word, list(self.members), "loop")
        except InputError as error:
            raise InputError(error.message, "loops") from None

    def focus(self, word: str) -> LoopSpec:
        """Return one loop as a plain study, whose changes reach the other loops' traffic too."""
        name = self.loop_named(word)
        own: dict[str, Any] = {each.name: getattr(self.loops[name], each.name) for each in fields(Spec)}
        own |= {"text": self.text, "checksum": self.checksum, "changes": self.changes}
        return LoopSpec(**own, whole=self, name=name)

    def has_own(self, name: str, key: str) -> bool:
        """Whether a loop gives a key of a common table for itself."""
        return word_of(key) in self.members[name].own_keys

    def key_of(self, name: str, key: str) -> str:
        """Return the whole study's key for a key of one loop's study."""
        table, first = word_of(key)
        is_common = table == "report" or (table == "network" and first not in map(plain_word, self.kind.loop_keys))
        return key if is_common else f"loops.{name}.{key}"

    def route(self, key: str) -> tuple[str, list[str], str]:
        """Return a key in full, the loops that it is a key of, and how their own studies spell it."""
        first, *rest = split_key(key)
        table = choose(first, ("loops", "sharing", "report", *LOOP_TABLES), "table")
        if table in OWN_TABLES and len(self.members) == 1:
            return self.route(f"loops.{next(iter(self.members))}.{key}")
        if table in OWN_TABLES:
            raise InputError(
                f"The study has several loops. Name one, as in loops.{next(iter(self.members))}.{key}.", key
            )
        if table == "sharing":
            return key, [], key
        if table != "loops":
            if names := [name for name in self.members if not self.has_own(name, key)]:
                return key, names, key
            raise InputError(f"Every loop has its own. Name one, as in loops.{next(iter(self.members))}.{key}.", key)
        name = self.loop_named(rest[0])
        local = within_loop(key)
        if len(rest) < 2 or (len(rest) == 2 and plain_word(local) != "weight"):
            raise InputError(
                f'Name a key of the loop, as in "loops.{name}.controller.kp" or "loops.{name}.weight".', key
            )
        if len(rest) > 2:
            check_own_key(self.kind, name, local)
        return f"loops.{name}.{local}", [name], local

    def parameter(self, key: str) -> Parameter:
        key, names, local = self.route(key)
        if not names:
            return find_parameter(self.limits, key)
        if plain_word(local) == "weight":
            return replace(find_parameter(self.members[names[0]].options, "loop.weight"), key=key)
        with naming_loop(names[0], self.kind.loop_keys):
            found = self.loops[names[0]].parameter(local)
        return replace(found, key=key.removesuffix(local) + found.key)

    def with_values(self, values: Mapping[str, object]) -> SharedSpec:
        members, limits, report, changes = dict(self.members), self.limits, self.report, dict(self.changes)
        edits: dict[str, dict[str, object]] = {}
        stated = set()
        for typed, value in values.items():
            key, names, local = self.route(typed)
            changes[key] = value
            if not names:
                limits = validated(SharingLimits, "sharing", {local.partition(".")[2]: value})
            elif plain_word(local) == "weight":
                options = validated(LoopOptions, f"loops.{names[0]}", {"weight": value})
                members[names[0]] = replace(members[names[0]], options=options)
            else:
                stated.add(plain_word(local))
                for name in names:
                    member = members[name]
                    if key != local:
                        members[name] = replace(member, own_keys=member.own_keys | {word_of(local)})
                    if key != local or word_of(local) not in member.own_keys:
                        edits.setdefault(name, {})[local] = value
        for name, own in edits.items():
            with naming_loop(name, self.kind.loop_keys):
                members[name] = replace(members[name], spec=members[name].spec.with_values(own))
            report = members[name].spec.report
        following = frozenset(key for key in self.following if plain_word(key) not in stated)
        if any(_changes_traffic(own, self.loops[name], members[name].spec) for name, own in edits.items()):
            members = coupled(self.kind, members, following, self.loops)
            # A cycle whose last loop has left keeps its value, which the study must now state.
            left = _followed(self.kind, self.members, following).keys() - _followed(self.kind, members, following)
            changes |= {key: self.parameter(key).value for key in sorted(left)}
            following -= left
        network = next(iter(members.values())).spec.network
        parts = {"network": network, "report": report, "changes": changes}
        return replace(self, **parts, members=members, limits=limits, following=following)  # type: ignore[arg-type]

    def with_own_models(self, keys: Sequence[str]) -> SharedSpec:
        """Give a predictor its own copy of the plant, in each loop whose plant one of the keys changes."""
        changes: dict[str, Any] = {}
        for _, names, local in map(self.route, keys):
            if local.startswith("plant."):
                loop = self.loops[names[0]]
                own = loop.controller.own_model_keys(loop.plant) if loop.controller and loop.plant else {}
                changes |= {f"loops.{names[0]}.controller.{key}": value for key, value in own.items()}
        return self.with_values(changes)

    def cycle_of(self, name: str) -> str | None:
        """Return the key of the cycle of which a loop's period is a multiple."""
        return cycle_of(self.kind, dict(self.loops[name].network))


@dataclass(frozen=True, eq=False, kw_only=True)
class LoopSpec(Spec):
    """One loop of a study with several. `pending` holds the changes that `whole` does not have yet."""

    whole: SharedSpec
    name: str
    pending: Mapping[str, object] = field(default_factory=dict)

    def with_values(self, values: Mapping[str, object]) -> LoopSpec:
        own = super().with_values(values)
        assert isinstance(own, LoopSpec)
        pending = {**self.pending, **{self.whole.key_of(self.name, key): value for key, value in values.items()}}
        if not _changes_traffic(values, self, own):
            return replace(own, pending=pending)
        whole = self.whole.with_values(pending)
        return replace(own, network=whole.loops[self.name].network, whole=whole, pending={}, _latest_channels={})

    @property
    def stem(self) -> str:
        return "_".join(filter(None, [self.whole.stem, self.name]))

    def cautions(self) -> list[str]:
        alone = (
            f"Only the loop {self.name} is judged here, beside the others' traffic. A change of its period or of the "
            "network bears on them too, so check the whole study."
        )
        return super().cautions() + [alone] * (len(self.whole.members) > 1)

    def as_filed(self) -> SharedSpec:
        return self.whole.with_values(self.pending)


def loops_of(spec: Spec) -> list[Spec]:
    """Return each loop of a study as a plain one. A network alone has none."""
    return list(spec.loops.values()) if isinstance(spec, SharedSpec) else [spec] * spec.has_loop


def gathered(texts: Mapping[str, Sequence[str]]) -> list[str]:
    """Return each of the loops' sentences once, led by the loops that have it unless all do."""
    loops: dict[str, list[str]] = {}
    for name, own in texts.items():
        for text in dict.fromkeys(own):
            loops.setdefault(text, []).append(name)
    widest_first = sorted(loops.items(), key=lambda each: -len(each[1]))
    return [text if len(names) == len(texts) else f"{', '.join(names)}: {text}" for text, names in widest_first]


def within_loop(key: str) -> str:
    """Return what follows ``loops.NAME.`` in a key."""
    return re.sub(r"^([.\[\]]*[^.\[\]]++){2}[.\]]*", "", key.strip(), count=1) if len(split_key(key)) > 2 else ""


def bears_on_others(key: str) -> bool:
    """Whether a key of one loop's study can change what the other loops meet."""
    return word_of(key)[0] == "network" or word_of(key) == ("controller", "period")


def _changes_traffic(keys: Iterable[str], before: Spec, after: Spec) -> bool:
    # A vendor's block has a name of its own for the period.
    periods = {each.controller.period if each.controller else None for each in (before, after)}
    return len(periods) > 1 or any(map(bears_on_others, keys))


def check_own_key(kind: type[Sharing[Any]], name: str, key: str) -> None:
    """Refuse a key that a loop cannot give for itself."""
    table, first = word_of(key)
    if table not in LOOP_TABLES:
        remedy = suggestion(table, ("weight", *LOOP_TABLES))
        raise InputError(f"A loop on a shared network has no such table. {remedy}", f"loops.{name}.{key}")
    if table == "network" and first not in map(plain_word, kind.loop_keys):
        raise InputError(
            f"A loop cannot have its own. Move it to [network], or use one of: {', '.join(kind.loop_keys)}.",
            f"loops.{name}.{key}",
        )


def cycle_of(kind: type[Sharing[Any]], network: Mapping[str, Any]) -> str | None:
    """Return the study's key of a loop's cycle, from that loop's keys of the network."""
    return (key := kind.cycle_key(network)) and f"network.{key}"


def followed_cycles(cycles: Sequence[tuple[str | None, float | None]], following: frozenset[str]) -> dict[str, float]:
    """Return the value of each cycle that follows its quickest loop, from each loop's cycle key and stated period."""
    stated = sorted(((period, key) for key, period in cycles if key and period and key in following), reverse=True)
    return {key: period for period, key in stated}


def _followed(kind: type[Sharing[Any]], members: Mapping[str, Member], following: frozenset[str]) -> dict[str, float]:
    loops = (member.spec for member in members.values())
    cycles = [(cycle_of(kind, dict(it.network)), it.controller.period if it.controller else None) for it in loops]
    return followed_cycles(cycles, following)


def _sharing(kind: type[Sharing[Any]], loops: Mapping[str, Spec]) -> Sharing[Any]:
    periods = {}
    for name, loop in loops.items():
        try:
            period = loop.period
        except NetworkModelError:
            # The verdict will say that the network cannot run.
            period = math.inf
        if period is None:
            raise InputError(
                "This network has no cycle of its own, so give the period.", f"loops.{name}.controller.period"
            )
        periods[name] = period
    return kind({name: loop.network for name, loop in loops.items()}, periods)


def coupled(
    kind: type[Sharing[Any]], members: Mapping[str, Member], following: frozenset[str], before: Mapping[str, Spec]
) -> dict[str, Member]:
    """Let the cycles follow the periods, and each loop see the others. A loop as `before` keeps its channels."""
    followed = _followed(kind, members, following)
    loops = {name: it.spec.with_values(followed) if followed else it.spec for name, it in members.items()}
    for name, view in _sharing(kind, loops).views().items():
        old = before.get(name)
        if old is None or view != old.network:
            loops[name] = replace(loops[name], network=view, _latest_channels={})
        elif members[name].spec is old:
            loops[name] = old
        else:
            loops[name] = replace(loops[name], network=old.network, _latest_channels=old._latest_channels)
    return {name: replace(member, spec=loops[name]) for name, member in members.items()}
