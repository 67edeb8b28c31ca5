"""How the loop responds: to steps, and over frequency."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from codesign.analysis.classical import ClassicalMargins, NominalLoop
from codesign.common.defaults import SAMPLE_PATHS
from codesign.common.errors import SizeLimitError
from codesign.display.blocks import Basis, Block, Caution, Picture
from codesign.display.plots.frequency import draw_gains, draw_nyquist
from codesign.engine.evaluation import Evaluation
from codesign.questions.check import Check
from codesign.questions.simulate import simulate
from codesign.report.document import Section


def response_section(evaluation: Evaluation, verdict: Check) -> Section | None:
    """Show a stable loop's figures, and its output and command after each step."""
    if not evaluation.stable:
        return None
    blocks, data = replace(verdict, classical_margins=None).metric_blocks(), {}
    try:
        result = simulate(evaluation, None, SAMPLE_PATHS, evaluation.spec.report.seed)
        steps = replace(
            result, figures={name: value for name, value in result.figures.items() if name not in verdict.figures}
        )
        blocks = [*result.pictures(), *blocks, *steps.metric_blocks()]
        data["responses"] = {**result.figures, "runs": result.runs and result.runs.to_dict()}
    except SizeLimitError as error:
        blocks.append(Caution(f"The step responses are left out. {error}"))
    return Section("Performance and responses", blocks, data)


def frequency_section(evaluation: Evaluation, verdict: Check) -> Section | None:
    """Show the open loop at the mean latency, with its margins."""
    if (margins := verdict.classical_margins) is None:
        return None
    limit = evaluation.spec.requirements.limits().get("peak_sensitivity")
    loops = evaluation.nominal.by_loop(margins).items()
    blocks = [picture for name, loop in loops for picture in _frequency_pictures(name, *loop, limit)]
    return Section("Frequency response", blocks + margins.blocks(), {})


def _frequency_pictures(name: str, loop: NominalLoop, margins: ClassicalMargins, limit: float | None) -> list[Block]:
    bode, marks, whose = loop.frequency_response(), [], name and f": {name}"
    if frequency := margins.gain_crossover_frequency:
        place = bode.values[np.argmin(abs(bode.frequencies - frequency))]
        marks.append((f"Phase margin {margins.phase_margin:.3g}°", complex(place)))
    if math.isfinite(margins.gain_margin):
        marks.append((f"Gain margin {margins.gain_margin:.3g}", complex(-1 / margins.gain_margin)))
    gains = partial(draw_gains, frequencies=bode.frequencies, values=bode.values, limit=limit)
    nyquist = partial(draw_nyquist, values=bode.values, marks=marks, peak=margins.peak_sensitivity)
    where = ", at the input with the least room" * (loop.plant.inputs > 1)
    return [
        Picture(gains, f"Open loop and sensitivity{where}{whose}", Basis.EXACT),
        Picture(nyquist, f"Nyquist plot of the open loop{whose}", Basis.EXACT),
    ]
