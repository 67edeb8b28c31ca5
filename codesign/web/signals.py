"""The data of the page's plots."""

from __future__ import annotations

from typing import Any

import numpy as np

from codesign.common.arrays import Floats
from codesign.common.errors import InputError
from codesign.common.units import display_unit, format_quantity, format_time
from codesign.display.plots.responses import Trajectory
from codesign.engine.evaluation import Evaluation
from codesign.loop.cascade.links import LinkPair
from codesign.questions.simulate import step_trajectories

_RUNS, _MOST_POINTS, _LARGEST_SHOWN = 40, 600, 1e6


def responses(evaluation: Evaluation) -> dict[str, Any]:
    """The mean of each signal after each step, and the band that holds nine in ten of the simulated runs."""
    steps = step_trajectories(evaluation, None, _RUNS, evaluation.spec.report.seed, with_deviation=False)
    scale, unit = display_unit(steps["setpoint"]["output"].time[-1], "time")
    shown = {step: {name: _thinned(each) for name, each in signals.items()} for step, signals in steps.items()}
    return {"scale": scale, "unit": unit, "band": "90 % of runs", **shown}


def _thinned(trajectory: Trajectory) -> dict[str, Floats]:
    kept = slice(None, None, -(-len(trajectory.time) // _MOST_POINTS))
    with np.errstate(all="ignore"):
        low, high = np.quantile(trajectory.paths[:, kept], [0.05, 0.95], axis=0)
    curves = {"mean": trajectory.mean[kept], "low": low, "high": high}
    shown = {name: np.where(abs(values) < _LARGEST_SHOWN, values, np.nan) for name, values in curves.items()}
    return {"time": trajectory.time[kept], **shown}


def frequency(evaluation: Evaluation) -> dict[str, Any]:
    """The open loop and the sensitivity at the mean latency, with the margins."""
    if evaluation.spec.control_loop.flaw:
        raise InputError("This controller has no frequency response that would mean anything.")
    loops = evaluation.nominal.by_loop(both := evaluation.classical_margins(refine=False))
    name = max(loops, key=lambda name: loops[name][1].peak_sensitivity)
    response, margins = loops[name][0].frequency_response(), loops[name][1]
    parts = (
        f"gain margin {format_quantity(margins.gain_margin, digits=3)}",
        f"phase margin {format_quantity(margins.phase_margin, 'angle', 2)}",
        f"peak sensitivity {format_quantity(margins.peak_sensitivity, digits=3)}",
    )
    crossovers = (margins.gain_crossover_frequency, margins.phase_crossover_frequency)
    return {
        "frequencies": response.frequencies,
        "gain": response.gain,
        "sensitivity": response.sensitivity,
        "phase": response.phase,
        "crossovers": [each for each in crossovers if each],
        "text": (name and f"{name}: ") + ", ".join(parts) if both.stable else "not stable at the mean latency",
    }


def latency(evaluation: Evaluation) -> dict[str, Any]:
    """The share of periods with each latency, on the channel where the mean is longest."""
    channel = max(evaluation.closed_classes, key=lambda each: each.mean_latency)
    whose, channel = ("outer link: ", channel.outer) if isinstance(channel, LinkPair) else ("", channel)
    arrives = ~channel.actuator_lost
    latencies, places = np.unique(channel.latencies[arrives], return_inverse=True)
    scale, unit = display_unit(latencies.max(initial=0), "time")
    mean, lost = format_time(channel.mean_latency, 3), format_quantity(channel.loss_rate, "fraction", 2)
    return {
        "latencies": latencies,
        "shares": np.bincount(places, channel.stationary[arrives]),
        "scale": scale,
        "unit": unit,
        "text": f"{whose}mean {mean}, {lost} lost",
    }
