"""`Export`: what goes to the machine, with the verdict on it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from codesign.common.errors import InputError
from codesign.common.file_guard import guarding_files
from codesign.controllers.vendors.base import VendorBlock, shown_setting
from codesign.display.blocks import Block, Caution, Grid, Text
from codesign.display.result import Result, output_format
from codesign.export.code import Code
from codesign.questions.check import Check
from codesign.studyfile.files import write_study
from codesign.studyfile.spec import Spec

SETTINGS_FORMATS = ("csv", "json", "toml")
_WITHHELD = "Nothing is exported. Mend the design, or give --force to export it as it is."


@dataclass(frozen=True, repr=False)
class Export(Result):
    """Settings for a vendor's block, or code. Both are empty if the design was withheld.

    Attributes
    ----------
    check : Check
        The verdict on what the machine will run: with the block's own law, unless the study itself is not feasible.
    settings : mapping
        The block's settings, by its own names and in its own units.
    differences : sequence of (str, str, str)
        Each part of the law that differs, with the study's and the block's version.
    """

    target: str
    check: Check
    withheld: bool = False
    cautions: Sequence[str] = ()
    settings: Mapping[str, Any] = field(default_factory=dict)
    differences: Sequence[tuple[str, str, str]] = ()
    #: The study with the block as its controller.
    _block_spec: Spec | None = None
    _comparison: Sequence[Sequence[str]] = ()
    _code: Code | None = None
    _path: Path = Path()

    @property
    def feasible(self) -> bool:
        """Whether the loop is feasible with what is exported."""
        return self.check.feasible

    @property
    def succeeded(self) -> bool:
        return self.feasible

    @property
    def files(self) -> dict[str, str]:
        """The text of each file of code, by its name."""
        return self._code.files(self._path) if self._code else {}

    @property
    def _block(self) -> VendorBlock | None:
        block = self._block_spec and self._block_spec.controller
        return block if isinstance(block, VendorBlock) else None

    def save(self, path: str | Path | None = None) -> None:
        """Write the code, under the names in `files` or under that of `path`.

        Settings are written as CSV or JSON, or as TOML: the study with the block as its controller.
        """
        if self.withheld:
            raise InputError(f"{self.check.reason} {_WITHHELD}")
        if not (path or self._code):
            raise InputError("Name the file for the settings.")
        path = Path(path or self._path)
        with guarding_files(self._input_files):
            if self._code:
                self._code.write(path)
            elif output_format(path, SETTINGS_FORMATS) == "toml" and self._block_spec:
                write_study(self._block_spec, path)
            else:
                super().save(path)

    def to_dict(self) -> dict[str, Any]:
        return {
            "target": self.target,
            "exported": not self.withheld,
            "settings": self.settings,
            "files": [str(self._path.with_name(name)) for name in self.files],
            "law_source": self._block and self._block.source,
            "differences": [dict(zip(("part", "study", "block"), each, strict=True)) for each in self.differences],
            **self.check.to_dict(),
            "cautions": [*self.check.cautions, *self.cautions],
        }

    def rows(self) -> list[Sequence[object]]:
        units = self._block.units() if self._block else {}
        return [("setting", "value", "unit"), *((name, it, units.get(name, "")) for name, it in self.settings.items())]

    def blocks(self) -> list[Block]:
        block, lead = self._block, self.check.reason
        if block and self._comparison:
            lead = f"{self.check.verdict.capitalize()} with the law of {block.title}: {self.check.why}"
        blocks: list[Block] = [Text(lead), *([Text(_WITHHELD)] if self.withheld else [])]
        return [*blocks, *self.own_blocks(), *map(Caution, (*self.check.cautions, *self.cautions))]

    def own_blocks(self) -> list[Block]:
        """What is exported, without the verdict."""
        block = self._block
        blocks: list[Block] = []
        if block and self.settings:
            rows = [(str(name), shown_setting(value), str(unit)) for name, value, unit in Export.rows(self)[1:]]
            blocks += [Grid(rows, ("Setting", "Value", "Unit"), block.title), Text(block.instructions())]
        if compared := [*self.differences, *self._comparison]:
            blocks.append(Grid(compared, ("", "Study", "Block"), "Where the laws differ, and what that does"))
        if block:
            same = "" if self.differences else "No difference from the study's law is known. "
            blocks.append(Text(f"{same}Source: {block.source}."))
        if self._code:
            names = " and ".join(self._code.files(self._path))
            precision = "single" if self._code.single else "double"
            blocks.append(Text(f"{self._code.language.title} in {precision} precision: {names}."))
        return blocks
