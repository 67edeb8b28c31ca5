"""`export` of both controllers of a cascade, with the wiring between them."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from codesign.common.file_guard import guarding_files
from codesign.controllers.vendors.target import scaling_cautions
from codesign.display.blocks import Block, Text
from codesign.engine.cascade import limits_of
from codesign.engine.cascade_links import cascade_of
from codesign.engine.evaluation import Evaluation
from codesign.export.blocks import block_for, comes_to_rest, compared, differences
from codesign.export.code import Code, Language, heading_of, single_precision_caution
from codesign.export.program import program_of
from codesign.export.result import Export
from codesign.loop.cascade.links import LinkPair
from codesign.questions.check import check
from codesign.studyfile.cascade import Cascade, naming_inner

_LOOPS = ("outer", "inner")


def _of_loop(path: Path, loop: str) -> Path:
    return path.with_stem(f"{path.stem}_{loop}")


@dataclass(frozen=True, repr=False, kw_only=True)
class CascadeExport(Export):
    """Both controllers of a cascade. `settings` and `differences` are the outer one's, and `files` has all code.

    Attributes
    ----------
    inner : Export
        The inner controller. Its `check` is that of the whole cascade too.
    wiring : str
        How the two are connected.
    """

    inner: Export
    wiring: str

    @property
    def files(self) -> dict[str, str]:
        return super().files | self.inner.files

    def save(self, path: str | Path | None = None) -> None:
        """Write what `Export.save` does. Code goes to two files, with "_outer" and "_inner" added to the name."""
        if self.withheld or not (self._code and self.inner._code):
            return super().save(path)
        paths = [_of_loop(Path(path), loop) for loop in _LOOPS] if path else [self._path, self.inner._path]
        with guarding_files(self._input_files):
            # Neither is written if the other is refused.
            for code, each in zip((self._code, self.inner._code), paths, strict=True):
                code.check_files(each, is_named=False)
            self._code.write(paths[0])
            self.inner._code.write(paths[1])
        return None

    def to_dict(self) -> dict[str, Any]:
        inner = {name: self.inner.to_dict()[name] for name in ("settings", "files", "law_source", "differences")}
        return super().to_dict() | {"inner": inner, "wiring": self.wiring}

    def rows(self) -> list[Sequence[object]]:
        return [*super().rows(), *((f"inner.{name}", *rest) for name, *rest in self.inner.rows()[1:])]

    def own_blocks(self) -> list[Block]:
        inner = [Text("The inner controller:"), *self.inner.own_blocks()]
        return [Text("The outer controller:"), *super().own_blocks(), *inner, Text(self.wiring)]


def _wiring(cascade: Cascade, *, is_code: bool) -> str:
    text = "The outer command is the inner set-point. When both controllers are due, run the outer one first."
    if not (cascade.inner.has_limits and cascade.holds_integral):
        return text
    if not is_code:
        return f"{text} Wire the inner block's windup outputs to the outer block's windup inputs."
    high, low = ("windup_high", "windup_low")[:: int(cascade.inner.pid_law.direction)]
    return f"{text} Pass the inner at_high_limit to the outer {high}, and at_low_limit to {low}."


def export_code(
    evaluation: Evaluation, target: str, language: Language, path: Path, *, single: bool, force: bool
) -> Export:
    """Write both controllers as code, in files that are named after `path`."""
    spec, cascade = evaluation.spec, cascade_of(evaluation.spec)[0]
    with naming_inner():
        _ = cascade.inner.pid_law
    _ = cascade.pid_law
    verdict, wiring, parts = check(evaluation), _wiring(cascade, is_code=True), []
    if not (verdict.feasible or force):
        return Export(target, verdict, withheld=True)
    pair = next((each for each in evaluation.channels if isinstance(each, LinkPair)), None)
    channels = (pair.outer, pair.inner) if pair else (None, None)
    for name, loop, limits, channel in zip(_LOOPS, (cascade, cascade.inner), limits_of(spec), channels, strict=True):
        assert limits
        # The code must do what was judged, and some networks overrule the study's policy.
        policy = loop.policy.on(channel) if channel else loop.policy
        heading = heading_of(spec, loop, policy, f"The {name} loop of a cascade. {wiring} {verdict.reason}")
        code = Code(language, program_of(limits.law, policy, limits.rest), heading, single)
        cautions = [f"{name.capitalize()} loop: {single_precision_caution(loop)}"] * single
        parts.append(Export(target, verdict, cautions=cautions, _code=code, _path=_of_loop(path, name)))
    return _joined(*parts, wiring=wiring)


def export_settings(design: Evaluation, target: str, force: bool) -> Export:
    """Give both controllers as the same vendor's block, and judge the cascade again with that block's law."""
    stages = list(design.spec.stages.values())
    owns, blocks = [], []
    for stage in stages:
        with nullcontext() if stage.inner else naming_inner():
            owns.append(stage.control_loop.controller.stock_settings())
            blocks.append(block_for(stage.control_loop, target))
    if not (design.feasible or force):
        return Export(target, check(design), withheld=True)
    outer, inner = (
        replace(it, controller=block, text=None, changes={}) for it, block in zip(stages, blocks, strict=True)
    )
    judged = Evaluation(replace(outer, inner=inner))
    verdict, withheld, parts = check(judged), not (force or comes_to_rest(judged)), []
    for (prefix, spec), own, block in zip(judged.spec.stages.items(), owns, blocks, strict=True):
        period = spec.control_loop.period
        cautions = [each.replace(" controller.", f" {prefix}controller.") for each in scaling_cautions(own, block)]
        settings, differing = {} if withheld else block.entries(period), differences(own, block.settings(), period)
        parts.append(Export(target, verdict, withheld, cautions, settings, differing, _block_spec=spec))
    cascade = cascade_of(judged.spec)[0]
    if cascade.inner.has_limits and cascade.holds_integral != cascade_of(design.spec)[0].holds_integral:
        ours, theirs = ("runs on", "is held") if cascade.holds_integral else ("is held", "runs on")
        parts[0] = replace(parts[0], differences=[*parts[0].differences, ("Integral at an inner limit", ours, theirs)])
    if any(part.differences for part in parts):
        parts[0] = replace(parts[0], _comparison=compared(design, judged))
    return _joined(*parts, wiring=_wiring(cascade, is_code=False))


def _joined(outer: Export, inner: Export, *, wiring: str) -> CascadeExport:
    own: dict[str, Any] = {name: getattr(outer, name) for name in Export.__dataclass_fields__}
    own["cautions"] = list(dict.fromkeys([*outer.cautions, *inner.cautions]))
    return CascadeExport(**own, inner=inner, wiring=wiring)
