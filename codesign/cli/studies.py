"""The commands that ask questions of a study."""

from __future__ import annotations

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from codesign.cli.options import (
    AsJson,
    CertificateOutput,
    Jobs,
    LoopName,
    Output,
    Scheduler,
    Settings,
    StudyFile,
    StudyOutput,
    answer,
    load,
    reporting_errors,
    saving_proof,
)
from codesign.common.defaults import SAMPLE_PATHS
from codesign.display.result import REPORT_FORMATS
from codesign.starters import starter_kinds, write_starter

if TYPE_CHECKING:
    from codesign.questions.tune import Tuning

_RANGES = "A numeric key. Its range may also be LO..HI:STEP or A,B,C."
Key = Annotated[str, typer.Argument(metavar="KEY[=LO..HI]", help=_RANGES, show_default=False)]


def init(
    kind: Annotated[str, typer.Argument(help=f"One of: {', '.join(starter_kinds())}.")] = "random",
    output: Annotated[Path, typer.Option("--output", "-o", metavar="STUDY", help="The file to write.")] = Path(
        "study.toml"
    ),
    as_json: AsJson = False,
) -> None:
    """Write a commented study to start from."""
    with reporting_errors(as_json):
        files = [str(path) for path in write_starter(kind, output)]
    message = f"Wrote {', '.join(files)}. Put in your own figures, then run: ncs-codesign report {output}"
    typer.echo(json.dumps({"files": files}) if as_json else message)


def report(
    study: StudyFile,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="An .html, .md or .json file. By default STUDY-report.html."
        ),
    ] = None,
    loop: LoopName = None,
    settings: Settings = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """Write the feasibility report."""
    path = output or Path(f"{study.stem}{f'-{loop}' if loop else ''}-report.html")
    answer(
        lambda: load(study, settings, loop).report(jobs=jobs, scheduler=scheduler),
        as_json,
        path,
        formats=REPORT_FORMATS,
    )


def check(
    study: StudyFile,
    method: Annotated[str, typer.Option(help="How Lyapunov matrices are found: lyapunov or lmi.")] = "lyapunov",
    certificate: CertificateOutput = None,
    loop: LoopName = None,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """Say whether the loop is stable and meets its requirements."""
    chosen: Any = method.lower()
    answer(lambda: saving_proof(lambda: load(study, settings, loop).check(method=chosen), certificate), as_json)


def margin(
    study: StudyFile,
    key: Key,
    points: Annotated[
        int | None, typer.Option(metavar="N", help="Values to scan before the ends are refined. By default up to 101.")
    ] = None,
    output: Output = None,
    settings: Settings = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """Find every admissible interval of one key."""
    answer(lambda: load(study, settings).margin(key, points=points, jobs=jobs, scheduler=scheduler), as_json, output)


def region(
    study: StudyFile,
    x: Key,
    y: Key,
    points: Annotated[
        int | None,
        typer.Option(metavar="N", help="Judge every point of an N by N grid. By default the edges are traced."),
    ] = None,
    output: Output = None,
    settings: Settings = None,
    jobs: Jobs = None,
    scheduler: Scheduler = None,
    as_json: AsJson = False,
) -> None:
    """Map the stable and the admissible area over two keys."""
    answer(lambda: load(study, settings).region(x, y, points=points, jobs=jobs, scheduler=scheduler), as_json, output)


def tune(
    study: StudyFile,
    keys: Annotated[
        list[str] | None, typer.Argument(metavar="[KEY[=LO..HI]]...", help="The keys. By default the controller's.")
    ] = None,
    objective: Annotated[
        str | None,
        typer.Option(
            metavar="FIGURE", help="cost (the default), iae, decay_rate, or any other figure of [requirements]."
        ),
    ] = None,
    output: StudyOutput = None,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """Search for the best feasible settings."""

    def save(result: Tuning[Any], path: Path) -> bool:
        if result.feasible:
            result.study.save(path)
        return result.feasible

    answer(lambda: load(study, settings).tune(*keys or [], objective=objective), as_json, output, save, revised=study)


def simulate(
    study: StudyFile,
    duration: Annotated[str | None, typer.Option(metavar="TIME", help="By default until the responses settle.")] = None,
    paths: Annotated[int, typer.Option(metavar="N", help="Sample paths to draw.")] = SAMPLE_PATHS,
    seed: Annotated[int | None, typer.Option(metavar="N", help="By default report.seed.")] = None,
    replay: Annotated[bool, typer.Option("--replay", help="Let the paths follow the recorded trace.")] = False,
    output: Output = None,
    loop: LoopName = None,
    settings: Settings = None,
    as_json: AsJson = False,
) -> None:
    """Follow steps of the set-point and the load."""
    answer(
        lambda: load(study, settings, loop).simulate(duration, paths=paths, seed=seed, replay=replay), as_json, output
    )


def timing(
    study: StudyFile, output: Output = None, loop: LoopName = None, settings: Settings = None, as_json: AsJson = False
) -> None:
    """Give the network's cycle time, response time and losses."""
    answer(lambda: load(study, settings, loop).timing(), as_json, output)
