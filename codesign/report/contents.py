"""Putting the report together."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

from codesign.common.errors import InputError
from codesign.common.files import file_checksum
from codesign.common.units import format_time
from codesign.common.version import __version__
from codesign.display.blocks import Basis, Block, Caution, Grid, Picture, Text
from codesign.display.result import Result
from codesign.engine.evaluation import Evaluation
from codesign.engine.spans import SpanLike
from codesign.engine.sweep import ALONE, Workers
from codesign.questions.check import Check, check
from codesign.questions.margin import Margin
from codesign.questions.region import region
from codesign.questions.timing import timing
from codesign.questions.wording import capitalised, key_noun
from codesign.report.comparisons import predictor_section, rival_section
from codesign.report.diagram import loop_diagrams
from codesign.report.document import Report, Section
from codesign.report.parameters import parameter_section, room_chart
from codesign.report.performance import frequency_section, response_section
from codesign.report.plan import Plan, plan_report, region_range
from codesign.report.summary import summary_section
from codesign.schema.table import Table
from codesign.studyfile.cascade import IN_STEP
from codesign.studyfile.files import blamed_on, study_text
from codesign.studyfile.spec import Spec

_SMALL_SIGNALS = (
    "These maps leave out the limits of the command, so a setting in them can still fail the study's steps. The "
    "verdict and the admissible intervals take the limits in, and so does the region command."
)
_NO_REGIONS = (
    "These are left out, and maybe some margins, as they would take minutes. Name them in report.regions and "
    "report.margins, or use the region and margin commands."
)
_BASES = {
    Basis.PROVEN: "Holds for the model by a bound, or by matrices that were checked apart from the solver.",
    Basis.EXACT: "Computed from the model and its channels, with no statistical error.",
    Basis.REFINED: "Computed on ever finer channels, until the estimated error was far too small to change it.",
    Basis.SEARCHED: "The best or the worst that a search found. It is no bound.",
    Basis.SIMULATED: "Seen in seeded runs of the model. It is no bound.",
    Basis.MEASURED: "Estimated from a finite record.",
}


def build_report(evaluation: Evaluation, workers: Workers) -> Report:
    """Answer every question that the report holds. This process answers its share while the workers search."""
    spec, plan = evaluation.spec, plan_report(evaluation)
    verdicts: list[Check] = []
    of_loop: list[Section | None] = []
    of_parts: list[Section | None] = []

    def judge_the_loop() -> None:
        verdicts.append(verdict := check(evaluation))
        of_loop.extend([response_section(evaluation, verdict), frequency_section(evaluation, verdict)])

    def describe_the_rest() -> None:
        of_loop.extend([predictor_section(evaluation, margins, plan), *_uncertainty_sections(evaluation)])
        of_parts.extend([_timing_section(spec), rival_section(evaluation, plan), _fit_section(spec)])

    drawn = f"controller.{spec.controller and spec.controller.delay_key}"
    tasks = [partial(plan.margin, spec, it, ALONE, with_cost=it.partition("=")[0] == drawn) for it in plan.margins]
    margins = workers.map(tasks, "Finding the margins", meanwhile=judge_the_loop)
    regions = region_section(spec, plan, margins, workers, describe_the_rest)
    (verdict,) = verdicts
    shows_stable = spec.has_loop and bool(verdict.requirements) and not plan.detail.care.screens
    sections = [
        regions,
        *of_loop,
        *of_parts,
        parameter_section(spec, margins, with_stable=shows_stable),
        _assumption_section(evaluation),
        record_section(spec),
    ]
    return Report(
        spec.report.title or spec.stem or "Study",
        verdict,
        summary_section(evaluation, verdict, margins),
        [section for section in sections if section],
        study_text(spec),
        [*loop_diagrams(evaluation), *room_chart(spec, margins)],
        workers,
    )


def _timing_section(spec: Spec) -> Section:
    result = timing(spec, with_verdict=False)
    return Section("The network's timing", result.blocks(), {"timing": result.to_dict()})


def _fit_section(spec: Spec) -> Section | None:
    if not (spec.plant and spec.plant.step_test):
        return None
    fit = spec.plant.step_test.fit()
    return Section("The plant's model", fit.blocks(), {"fit": fit.to_dict()}, folds=True)


def _uncertainty_sections(evaluation: Evaluation) -> Iterator[Section]:
    """Yield what holds without probabilities, and what holds when the model is not exact."""
    spec = evaluation.spec
    if not evaluation.stable:
        return
    from codesign.engine.guarantees import missing_limits
    from codesign.questions.guarantee import guarantee
    from codesign.questions.robustness import has_uncertainty, robustness

    title = "Guarantee without probabilities"
    if missing_limits(spec.guarantee, evaluation.channels):
        yield Section(title, [], {"guarantee": None})
    else:
        yield _answer_section(title, "guarantee", spec.guarantee, lambda: guarantee(evaluation))
    if has_uncertainty(spec):
        section = _answer_section("Uncertain model", "robustness", spec.uncertainty, lambda: robustness(spec))
        # A trace's own uncertainty is tried unasked, and the verdict already has its resamples.
        says_nothing = (section.data["robustness"] or {}).get("verdict") == "undecided" and not spec.uncertainty.given()
        yield replace(section, blocks=[]) if says_nothing else section


def _answer_section(title: str, name: str, table: Table, ask: Callable[[], Result]) -> Section:
    try:
        with blamed_on(None):
            result = ask()
    except InputError as error:
        # Only what the study asks for is worth a word.
        is_asked = bool(table.given())
        return Section(title, [Caution(f"This cannot be judged. {error.message}")] if is_asked else [], {name: None})
    # The picture of a failure shows what goes wrong. That of a proof adds nothing for someone who signs.
    blocks = [block for block in result.blocks() if not (result.succeeded and isinstance(block, Picture))]
    return Section(title, blocks, {name: result.to_dict()})


def region_section(
    spec: Spec, plan: Plan, margins: Sequence[Margin], workers: Workers, meanwhile: Callable[[], object] | None = None
) -> Section:
    """Map the regions of a plan, each around the margins of its keys."""
    searched = {each.span.key: each for each in margins}

    def ranged(request: str, points: int) -> SpanLike:
        found = None if "=" in request else searched.get(spec.parameter(request).key)
        return (
            request
            if found is None or found.span.low == found.span.high
            else (request, *region_range(spec, found, points))
        )

    tasks, (outer, inner) = [], workers.split(len(plan.regions))
    mapped = plan.mapped(spec)
    for x, y in plan.regions:
        points = plan.region_points(spec, (x, y))
        spans = ranged(x, points), ranged(y, points)
        tasks.append(partial(region, mapped, *spans, spec.report.points, inner, plan.detail.care, points))
    blocks: list[Block] = []
    regions = []
    for found in outer.map(tasks, "Mapping the regions", meanwhile=meanwhile):
        blocks.append(found.picture([capitalised(key_noun(spec, span.key)) for span in found.spans]))
        blocks += [Caution(found.note)] if found.note else []
        regions.append({key: value for key, value in found.to_dict().items() if key not in ("cost", "obstacle")})
    if regions and plan.maps_small_signals:
        blocks.append(Text(_SMALL_SIGNALS))
    if plan.is_slow_at_each_setting and spec.report.regions is None:
        blocks.append(Text(_NO_REGIONS))
    return Section("Regions", blocks, {"regions": [{**it, "small_signals": mapped.small_signals} for it in regions]})


def _assumption_section(evaluation: Evaluation) -> Section:
    spec = evaluation.spec
    assumptions = spec.network.assumptions(spec.period)
    if inner := spec.inner:
        of_inner = [each for each in inner.network.assumptions(inner.period) if each not in assumptions]
        assumptions = [IN_STEP, *assumptions, *(f"Inner link: {each}" for each in of_inner)]
    if spec.controller:
        without_sample = {"hold": "runs on the previous one", "skip": "does not run"}[spec.controller.on_lost_sample]
        without_command = {"hold": "keeps its value", "zero": "goes to zero"}[spec.controller.on_lost_command]
        assumptions = [
            "The plant is linear. The command's limits are simulated in the study's steps, and nowhere else."
            if spec.judges_limits
            else "The plant is linear, and the actuator does not saturate.",
            f"The plant is sampled every {format_time(spec.period)}. The actuator holds the newest command that it has "
            "received, and drops one that has been overtaken.",
            f"Without a sample the controller {without_sample}. Without a command the actuator {without_command}.",
            "Stable means mean-square stable: on average over the network's behaviour. A rare run can still swing far.",
            *assumptions,
        ]
    return Section("Assumptions", [Text(each) for each in assumptions], {"assumptions": assumptions}, folds=True)


def record_section(spec: Spec) -> Section:
    """Say what the report was made from."""
    checksums = [{"file": path.name, "sha256": file_checksum(path)} for path in spec.data_files()]
    if spec.path:
        checksums.insert(0, {"file": spec.path.name, "sha256": spec.checksum})
    rows = [("Made with", f"ncs-codesign {__version__}"), ("Seed", str(spec.report.seed))]
    rows += [
        (f"SHA-256 of {each['file']}", " ".join(each["sha256"][at : at + 16] for at in range(0, 64, 16)))
        for each in checksums
    ]
    if spec.changes and spec.path:
        rows.append(("Set apart from the file", ", ".join(spec.changes)))
    blocks: list[Block] = [Grid(rows), Grid(list(_BASES.items()), title="What the marks mean")]
    data = {"version": __version__, "seed": spec.report.seed, "checksums": checksums}
    return Section("Record", blocks, data, folds=True)
