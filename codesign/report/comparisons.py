"""Designs and models that the report shows side by side."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from codesign.common.errors import InputError
from codesign.common.units import format_range
from codesign.display.blocks import Block, Caution, Grid, Text
from codesign.engine.evaluation import Evaluation
from codesign.engine.starts import rule_values
from codesign.engine.sweep import ALONE
from codesign.metrics.register import METRICS
from codesign.metrics.requirements import Requirements
from codesign.questions.check import format_radius
from codesign.questions.margin import Margin, margin
from codesign.questions.wording import capitalised, key_noun
from codesign.report.document import Section
from codesign.report.plan import Plan
from codesign.studyfile.files import blamed_on

_RIVAL_SCAN_POINTS = 11


def _side_by_side(
    designs: dict[str, Evaluation], names: Sequence[str]
) -> tuple[list[list[str]], dict[str, dict[str, object]]]:
    words = {True: "yes", False: "NO", None: "undecided"}
    rows = [
        ["Stable", *(words[each.stable] for each in designs.values())],
        ["Spectral radius", *(format_radius(each.spectral_radius) for each in designs.values())],
    ]
    for name in names:
        values = (each.metric(name) for each in designs.values())
        rows.append(
            [METRICS[name].label, *("-" if math.isnan(value) else METRICS[name].format(value) for value in values)]
        )
    data: dict[str, dict[str, object]] = {
        title: {"stable": each.stable, "spectral_radius": each.spectral_radius}
        | {name: each.metric(name) for name in names}
        for title, each in designs.items()
    }
    return rows, data


def rival_section(evaluation: Evaluation, plan: Plan) -> Section | None:
    """Compare the models of one network, each at the study's setting and at its own limit of stability."""
    spec = evaluation.spec
    if not (spec.has_loop and spec.network.rival_models()) or evaluation.timing_fault:
        return None
    bare, key = replace(spec, requirements=Requirements()), f"network.{spec.network.design_keys()[0]}"
    blocks: list[Block] = []
    rivals = {}
    for title, keys in spec.network.rival_models().items():
        try:
            with blamed_on(None):
                rivals[title] = Evaluation(bare.with_values({f"network.{name}": value for name, value in keys.items()}))
                _ = rivals[title].stable
        except InputError as error:
            rivals.pop(title, None)
            blocks.append(Caution(f"The {title} model cannot be judged. {error}"))
    rows, data = _side_by_side(rivals, ("cost", "peak_growth"))
    margins = {
        title: margin(each.spec, key, _RIVAL_SCAN_POINTS, ALONE, replace(plan.detail.care, with_cost=False))
        for title, each in rivals.items()
    }
    edges = {title: each.shown(each.ends[-1], 3)[0] for title, each in margins.items() if each.ends}
    at_edge = {title: Evaluation(rivals[title].spec.with_values({key: edge})) for title, edge in edges.items()}
    rows.append(
        [f"Least stable {key_noun(spec, key)}", *(_edge_text(margins[title], edges.get(title)) for title in rivals)]
    )
    for name in ("cost", "peak_growth"):
        cells = (METRICS[name].format(at_edge[title].metric(name)) if title in at_edge else "-" for title in rivals)
        rows.append([f"{METRICS[name].label} there", *cells])
    for title, each in margins.items():
        data[title]["margin"] = each.to_dict()
    text = (
        "The models describe the same network, and can disagree widely on the least margin. Near its own limit a "
        "stable loop can still swing far, so read the cost and the peak growth beside each verdict."
    )
    return Section(
        "The network's models side by side",
        [Grid(rows, ("", *rivals), "Each model's answer", basis=evaluation.basis_of_figures), Text(text), *blocks],
        {"models": {title.lower(): model for title, model in data.items()}},
    )


def _edge_text(found: Margin, edge: float | None) -> str:
    if edge is None:
        return "none found"
    return found.span.format(edge) + ("" if found.ends[-1].below else " or less")


def predictor_section(evaluation: Evaluation, margins: Sequence[Margin], plan: Plan) -> Section | None:
    """Show the window of the predictor's delay, with the network's latency and plain PI beside it."""
    spec = evaluation.spec
    if not (spec.controller and spec.controller.delay_key) or evaluation.timing_fault:
        return None
    key = f"controller.{spec.controller.delay_key}"
    window = next((each for each in margins if each.span.key == key), None)
    if window is None:
        window = plan.margin(spec, key, ALONE, with_cost=True)
    plain = Evaluation(replace(spec, controller=spec.controller.without_predictor()))
    name = f"Plain {plain.spec.control_loop.controller.label}, same gains"
    dead_time = spec.control_loop.plant.dead_time
    greatest = max(float(channel.latencies.max()) for channel in evaluation.channels)
    lead = "Dead time + " * bool(dead_time)
    marks = {
        f"{lead}mean latency".capitalize(): dead_time + evaluation.mean_latency,
        f"{lead}greatest latency".capitalize(): dead_time + greatest,
    }
    designs = {spec.controller.label: evaluation, name: plain}
    # The predictor's gains are too bold for a plain controller, so one with gains of its own stands beside it.
    if rule := rule_values(plain).get("SIMC"):
        designs["Plain, SIMC gains"] = Evaluation(plain.spec.with_values(rule))
    rows, data = _side_by_side(designs, ("cost", "overshoot", "settling_time", "iae", "load_iae"))
    found = " and ".join(map(window.describe, window.ends))
    text = f"The predictor's delay is admissible {found}." if found else "No admissible delay was found."
    whole = format_range(min(marks.values()), max(marks.values()), "time")
    whose = "The delay without that of the inner loop" if spec.inner else "The loop's whole delay"
    text += f" {whose} is {whole}, from its mean to its greatest."
    blocks: list[Block] = [
        Text(text, evaluation.basis_of_figures),
        window.picture(capitalised(key_noun(spec, key)), marks=marks, levels={name: plain.metric("cost")}),
        Grid(rows, ("", *designs), "With and without the predictor", basis=evaluation.basis_of_figures),
    ]
    return Section("The predictor's delay", blocks, {"smith": {"window": window.to_dict(), "plain": data[name]}})
