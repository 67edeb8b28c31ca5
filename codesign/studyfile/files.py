"""Study files: reading them as people type them, and writing them back with their comments."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator, Mapping, MutableMapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import reduce
from operator import getitem
from pathlib import Path
from typing import Any

from codesign.common.errors import InputError, SizeLimitError
from codesign.common.file_guard import note_inputs
from codesign.common.files import file_checksum, read_text, write_whole
from codesign.common.toml_text import check_value, comments, parse_toml
from codesign.common.units import format_quantity, parse_quantity
from codesign.controllers.base import Controller
from codesign.schema.keys import assign, split_key
from codesign.schema.quantities import file_named
from codesign.schema.table import Table, as_data, choose, plain_word
from codesign.studyfile.cascade import INNER, INNER_TABLES, inner_tables, within_inner
from codesign.studyfile.shared import OWN_TABLES, LoopSpec, SharedSpec, within_loop
from codesign.studyfile.shared_data import SHARED_TABLES, spec_of
from codesign.studyfile.spec import TABLES, Spec, read_table, table_class, table_named
from network_models import NetworkModelError
from plant_models import PlantModelError

FORMAT_VERSION = 1
MAX_STUDY_BYTES = 4_000_000
_TYPOGRAPHY = str.maketrans({"“": '"', "”": '"', "„": '"', "\u00a0": " ", "\u202f": " ", "−": "-"})
_FILE_KEY = re.compile(r".*(file|log)")
# Tells a study's own earlier save from someone's edit.
_saved_checksums: set[str] = set()


@contextmanager
def blamed_on(file: Path | None) -> Iterator[None]:
    """Turn any fault of a study's input into an `InputError` that names the file."""
    try:
        yield
    except InputError as error:
        raise (error if error.file or not file else type(error)(error.message, error.key, file)) from None
    except NetworkModelError as error:
        table = "controller" if error.key == "period" else "network"
        raise InputError(error.message, f"{table}.{error.key}" if error.key else table, file) from None
    except PlantModelError as error:
        raise InputError(str(error), "plant", file) from None


def read_study(path: Path, values: Mapping[str, object]) -> Spec:
    """Read a study file, with some keys set anew before it is checked."""
    with blamed_on(path):
        text, data = _parse(read_text(path, MAX_STUDY_BYTES))
        # Also those that `values` replace: the study in the file still needs them.
        note_inputs(file_named(name, path.parent) for name in _file_names(data))
        check_value(values)
        if (version := data.pop("format_version", FORMAT_VERSION)) != FORMAT_VERSION:
            message = f"This release reads format {FORMAT_VERSION}, not {version}. Upgrade ncs-codesign."
            raise InputError(message, "format_version")
        for name, value in data.items():
            if not isinstance(value, dict) and plain_word(name) not in (*TABLES, *SHARED_TABLES):
                raise InputError("This key stands above every [table]. Move it into the one that it belongs to.", name)
        # A part of a value is set once the value has been read, whatever its form in the file.
        whole = {key: value for key, value in values.items() if _is_whole(data, key)}
        for key, value in whole.items():
            _assign_in_study(data, key, value)
        spec = spec_of(data, path, text=text, checksum=file_checksum(path), changes=whole)
        rest = {key: value for key, value in values.items() if key not in whole or spec.other_links_key(key)}
        return spec.with_values(rest)


def _is_whole(study: Mapping[str, Any], key: str) -> bool:
    """Whether a key names a whole value of a table, and can be set before the study is checked."""
    first, *rest = split_key(key)
    if "loops" not in map(plain_word, study):
        if plain_word(first) in SHARED_TABLES:
            raise InputError("The study has no [loops]. Name a key of its one loop, such as controller.kp.", key)
        return len(split_key(within_inner(key) or key)) == 2
    return (
        len(rest) == 3
        if plain_word(first) == "loops"
        else len(rest) == 1 and plain_word(first) not in (*OWN_TABLES, INNER)
    )


def _file_names(table: Mapping[str, Any]) -> Iterator[str]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _file_names(value)
        elif isinstance(value, str) and _FILE_KEY.fullmatch(plain_word(key)):
            yield value


def _parse(text: str) -> tuple[str, dict[str, Any]]:
    try:
        return text, parse_toml(text)
    except SizeLimitError:
        raise
    except ValueError as error:
        # A word processor's quotes and spaces have only one meaning here.
        with suppress(ValueError):
            return (plain := text.translate(_TYPOGRAPHY)), parse_toml(plain)
        place = re.search(r"at line (\d+)", str(error))
        line = f" The line reads: {text.split(chr(10))[int(place[1]) - 1].strip()[:80]}" if place else ""
        raise InputError(
            f'This is not valid TOML: {error}. Write "key = value", with words and units in quotes, as in '
            f'period = "5 ms", and a point in bare decimals.{line}'
        ) from None


def _inner_of(study: MutableMapping[str, Any]) -> Any:
    """Return the tables under `[inner]`, which are made if there are none."""
    typed = next((typed for typed in study if plain_word(typed) == INNER), INNER)
    if typed not in study:
        study[typed] = {}
    return inner_tables(study[typed])


def _assign_in_study(study: MutableMapping[str, Any], key: str, value: object) -> None:
    if own := within_inner(key):
        study, key = _inner_of(study), own
    first = plain_word(split_key(key)[0])
    if first == "loops" and len(split_key(key)) > 3:
        return _assign_in_study(_loop_in(study, key), within_loop(key), value)
    name = first if first in SHARED_TABLES else table_named(split_key(key)[0])
    typed = next((typed for typed in study if plain_word(typed) == name), name)
    if typed not in study:
        study[typed] = {}
    table: type[Table] | None = None
    with suppress(InputError, AttributeError):
        table = table_class(name, study[typed])
    return assign(study[typed], key, value, table)


def _loop_in(study: Mapping[str, Any], key: str) -> Any:
    """Return the tables of the loop that a key names."""
    loops = next(table for name, table in study.items() if plain_word(name) == "loops")
    if not isinstance(loops, Mapping):
        raise InputError("This should hold a table for each loop. Write [loops.NAME.plant].", "loops")
    try:
        loop = loops[choose(split_key(key)[1], list(loops), "loop")]
    except InputError as error:
        raise InputError(error.message, key) from None
    if not isinstance(loop, Mapping):
        raise InputError("This loop should be a table. Write [loops.NAME.plant].", key)
    return loop


def parse_setting(setting: str) -> tuple[str, object]:
    """Read ``KEY=VALUE``. The value is TOML in which words and units need no quotes.

    >>> parse_setting("network.latencies=[2ms, 0.027]")
    ('network.latencies', ['2ms', 0.027])
    """
    key, equals, text = (part.strip() for part in setting.partition("="))
    if not (equals and text):
        raise InputError('Write KEY=VALUE, as in "controller.kp=1.5".', setting)
    quoted = re.sub(r"[^\[\],\s][^\[\],]*", _quoted_if_text, text) if text.startswith("[") else text
    for candidate in (text, quoted):
        try:
            return key, parse_toml(f"value = {candidate}")["value"]
        except ValueError as error:
            # Plain text may hold any number of points.
            if isinstance(error, SizeLimitError) and text.startswith(("[", "{")):
                raise SizeLimitError(error.message, key) from None
    return key, text


def _quoted_if_text(word: re.Match[str]) -> str:
    try:
        parse_toml(f"value = {word[0]}")
    except ValueError:
        return f"'{word[0].strip()}'"
    return word[0]


def write_study(spec: Spec, path: Path) -> None:
    """Write a study. It replaces the file that it came from only if nothing but its changed keys is lost."""
    is_own = spec.path is not None and os.path.realpath(path) == os.path.realpath(spec.path)
    text = study_text(spec, None if is_own else path.absolute().parent)
    if is_own and path.is_file() and (loss := _loss_in_revising(spec, path, text)):
        raise InputError(f"Writing over the study would lose {loss}. Write to another file.", file=path)
    write_whole(path, text, revised=spec.path)
    _saved_checksums.add(file_checksum(path))


def _loss_in_revising(spec: Spec, path: Path, text: str) -> str | None:
    if file_checksum(path) not in {spec.checksum, *_saved_checksums}:
        return "what was changed in it since it was read"
    if spec.text is None or "\ufffd" in spec.text:
        return "text that could not be read back"
    kept = set(comments(text))
    return next((f'the comment "{each[:60]}"' for each in comments(spec.text) if each not in kept), None)


def study_text(spec: Spec, folder: Path | None = None, *, absolute: bool = False) -> str:
    """Return the study as TOML with its comments kept.

    Unless they are `absolute`, files are named relative to `folder`, by default the study's own.
    """
    import tomlkit

    spec = spec.as_filed()
    home = spec.path.parent if spec.path else Path()
    if isinstance(spec, SharedSpec):
        document: Any = tomlkit.parse(spec.text or tomlkit.dumps(_storable(spec.data)))
        for key, value in spec.changes.items():
            _write_shared_change(document, spec, key, value)
    elif spec.text is None:
        tables = {name: getattr(spec, name) for name in dict.fromkeys(("plant", *TABLES))}
        document = tomlkit.document()
        document.update({name: _storable(table.given()) for name, table in tables.items() if table and table.given()})
        if spec.inner:
            inners = {name: getattr(spec.inner, name) for name in INNER_TABLES}
            document[INNER] = {name: _storable(table.given()) for name, table in inners.items() if table}
    else:
        document = tomlkit.parse(spec.text)
        for key, value in spec.changes.items():
            _write_change(document, spec, key, value)
    _repoint_files(document, set(spec.data_files()), home, None if absolute else folder or home)
    return tomlkit.dumps(document)


def with_table(spec: Spec, name: str, keys: Mapping[str, Any]) -> Spec:
    """Return the study with one table replaced whole, in its text too."""
    import tomlkit

    document = tomlkit.parse(study_text(spec))
    stage, _, name = name.rpartition(".")
    tables = _inner_of(document) if stage else document
    tables[next((typed for typed in tables if plain_word(typed) == name), name)] = _storable(dict(keys))
    changed: dict[str, Any] = {name: read_table(name, keys, spec.path.parent if spec.path else Path())}
    if stage and spec.inner:
        changed = {INNER: replace(spec.inner, **changed)}
    return replace(spec, **changed, text=tomlkit.dumps(document), changes={})


def with_controller(spec: Spec, controller: Controller) -> Spec:
    """Return the study with a controller of any kind at the same period. Its own file is then never written over."""
    changed = replace(spec, controller=controller, text=None, changes={})
    if not isinstance(changed, LoopSpec):
        return changed
    import tomlkit

    whole, name = changed.as_filed(), changed.name
    document = tomlkit.parse(study_text(whole))
    tables = _loop_in(document, f"loops.{name}")
    # Key by key, since a whole new table would break a loop that is written with dotted keys.
    table, keys = next(it for typed, it in tables.items() if plain_word(typed) == "controller"), controller.given()
    table.update(_storable(keys))
    for typed in table.keys() - keys.keys():
        del table[typed]
    member = replace(whole.members[name], spec=replace(whole.loops[name], controller=controller))
    whole = replace(whole, members={**whole.members, name: member}, text=tomlkit.dumps(document), changes={})
    return replace(changed, whole=whole, pending={})


def _write_shared_change(document: Any, spec: SharedSpec, key: str, value: object) -> None:
    if plain_word(split_key(key)[0]) == "loops" and len(split_key(key)) > 3:
        _write_change(_loop_in(document, key), spec.loops[spec.loop_named(split_key(key)[1])], within_loop(key), value)
    elif plain_word(split_key(key)[0]) in SHARED_TABLES:
        _assign_in_study(document, key, _storable(value))
    else:
        _write_change(document, next(iter(spec.loops.values())), key, value)


def _write_change(document: Any, spec: Spec, key: str, value: object) -> None:
    import tomlkit

    if (own := within_inner(key)) and spec.inner:
        document, spec, key = _inner_of(document), spec.inner, own
    table, name, *deeper = split_key(key)
    if deeper and (table_named(table) == "controller" or not _can_assign(document, key)):
        # The file may hold this value in a shorter form, or not at all.
        owner = getattr(spec, table_named(table))
        key, value = f"{table}.{name}", as_data(owner.current(owner.key_named(name)))
    elif isinstance(value, int) and _is_hexadecimal(document, key):
        value = tomlkit.value(f"0x{value:03X}")
    elif isinstance(value, float):
        with suppress(InputError):
            value = _with_unit(value, spec, key)
    _assign_in_study(document, key, _storable(value))


def _is_hexadecimal(document: Any, key: str) -> bool:
    with suppress(LookupError, TypeError, AttributeError):
        return bool(reduce(getitem, split_key(key), document).as_string().startswith("0x"))
    return False


def _can_assign(document: Any, key: str) -> bool:
    try:
        _assign_in_study(document.unwrap(), key, 0)
    except InputError:
        return False
    return True


def _with_unit(value: float, spec: Spec, key: str) -> object:
    dimension = spec.parameter(key).unit.dimension
    if dimension in ("time", "bit_rate"):
        for digits in range(4, 16):
            if parse_quantity(text := format_quantity(value, dimension, digits), dimension) == value:
                return text
    return value


def _storable(value: Any) -> Any:
    value = as_data(value.tolist() if hasattr(value, "tolist") else value)
    if isinstance(value, dict):
        return {key: _storable(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_storable(item) for item in value]
    return str(value) if isinstance(value, Path) else value


def _repoint_files(node: Any, files: set[Path], home: Path, folder: Path | None) -> None:
    for place, value in list(node.items() if isinstance(node, Mapping) else enumerate(node)):
        if isinstance(value, Mapping | list):
            _repoint_files(value, files, home, folder)
        elif isinstance(value, str) and (file := (home / value.replace("\\", "/")).absolute()) in files:
            with suppress(ValueError):  # On Windows there is no relative path to another drive.
                file = Path(os.path.relpath(file, folder)) if folder else file
            node[place] = file.as_posix()
