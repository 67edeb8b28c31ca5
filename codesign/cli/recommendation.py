"""`recommend`: from two recordings to settings, a study and a report."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from codesign.cli.measurements import (
    DecimalMark,
    InitialInput,
    InitialOutput,
    InputColumn,
    Interval,
    Model,
    OutputColumn,
    Sheet,
    TimeColumn,
    Unit,
    Window,
)
from codesign.cli.options import NOT_FEASIBLE, AsJson, Settings, load, reporting_errors, shown
from codesign.cli.progress_bar import showing_progress
from codesign.common.errors import InputError
from codesign.common.file_guard import note_output
from codesign.common.files import check_writable
from codesign.controllers.vendors import BLOCKS
from codesign.display.rendering import printable

if TYPE_CHECKING:
    from codesign.questions.recommend.result import Recommendation
    from codesign.study import Study

_FILES = ("recommended.toml", "recommended.html")
_BLOCKS = f"Tune for a vendor's block, and give its settings: {', '.join(BLOCKS)}, or any."


def recommend(
    source: Annotated[Path, typer.Argument(metavar="STEP_TEST", help="A recorded step test, or a .toml study.")],
    latencies: Annotated[
        Path | None, typer.Argument(metavar="[LATENCIES]", help="A ping log, a table or a capture. Else no delay.")
    ] = None,
    period: Annotated[
        str | None, typer.Option(metavar="TIME", help="How often the controller runs. By default one is proposed.")
    ] = None,
    style: Annotated[
        float | None,
        typer.Option(metavar="1.4|1.6|2", help="The greatest peak sensitivity: cautious, usual (the default), tight."),
    ] = None,
    to: Annotated[str | None, typer.Option(metavar="BLOCK", help=_BLOCKS)] = None,
    folder: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FOLDER", help="Write the study and its report here.")
    ] = None,
    model: Model = None,
    time_column: TimeColumn = None,
    input_column: InputColumn = None,
    output_column: OutputColumn = None,
    unit: Unit = None,
    interval: Interval = None,
    window: Window = None,
    initial_input: InitialInput = None,
    initial_output: InitialOutput = None,
    sheet: Sheet = None,
    decimal_mark: DecimalMark = None,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """Recommend a controller and its settings, from a step test and a record of the network."""
    options = {
        "model": model,
        "time_column": time_column,
        "input_column": input_column,
        "output_column": output_column,
        "unit": unit,
        "interval": interval,
        "window": window,
        "initial_input": initial_input,
        "initial_output": initial_output,
        "sheet": sheet,
        "decimal_mark": decimal_mark,
    }
    with reporting_errors(as_json):
        files = _outputs(folder) if folder else []
        with showing_progress():
            given = {name: value for name, value in options.items() if value is not None}
            result = _recommendation(source, latencies, given, settings, period=period, style=style, to=to)
        if not as_json:
            # The report takes longer than the settings.
            typer.echo(shown(result))
    if files and result.feasible:
        # A guard of its own, as the report reads the study that was an output until now.
        with reporting_errors(as_json):
            _write(result.study, *files)
        result = replace(result, files=files)
    if as_json:
        typer.echo(result.to_json())
    elif files:
        typer.echo(printable(f"\nWrote {files[0]} and {files[1]}" if result.files else "\nNothing was written."))
    elif result.feasible:
        from codesign.questions.recommend.cascade import CascadeRecommendation

        offers_blocks = not (result.settings or isinstance(result, CascadeRecommendation))
        block = "\nAdd --to BLOCK, such as --to siemens, to tune for a stock PID block." * offers_blocks
        typer.echo(f"{block}\nAdd -o FOLDER for the report, and for a study to export or explore.")
    raise typer.Exit(0 if result.feasible else NOT_FEASIBLE)


def _outputs(folder: Path) -> list[Path]:
    files = [folder / name for name in _FILES]
    if folder.exists() and not folder.is_dir():
        raise InputError("This is a file. Name a folder to write into.", file=folder)
    for path in files if folder.is_dir() else [folder]:
        check_writable(path)
    for path in files:
        note_output(path)
    return files


def _recommendation(
    source: Path, latencies: Path | None, step_test: dict[str, Any], settings: list[str] | None, **choices: Any
) -> Recommendation[Study]:
    from codesign import study
    from codesign.studyfile.files import parse_setting

    if source.suffix.lower() != ".toml":
        values = dict(map(parse_setting, settings or []))
        return study.recommend({"file": source, **step_test}, latencies, values=values, **choices)
    if latencies or step_test:
        raise InputError("A study names its own plant and network. Give it alone, and change its keys with --set.")
    return load(source, settings).recommend(**choices)


def _write(study: Study, study_file: Path, report_file: Path) -> None:
    from codesign.study import load_study

    study_file.parent.mkdir(exist_ok=True)
    study.save(study_file)
    with showing_progress():
        # Read back, so that the report names the file and its checksum.
        load_study(study_file).report().save(report_file)
