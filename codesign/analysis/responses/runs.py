"""Step metrics of single runs, where those of the mean response can hide much."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache

import numpy as np

from codesign.analysis.responses.convoy import Convoy
from codesign.analysis.responses.metrics import StepMetrics, Tally, Trajectory, ticks_for_poles
from codesign.analysis.responses.steps import INPUT, StepResponse
from codesign.common.arrays import Floats
from codesign.loop.cascade.links import LinkPair
from codesign.loop.closed_loop import LOAD, SETPOINT
from codesign.loop.controllers import LossPolicy
from codesign.loop.delay_lines import Recursion
from codesign.loop.runner import LinearLaw, Passage, run
from codesign.loop.schedule import Schedule
from codesign.loop.traffic import DrawnTraffic
from network_models import Channel
from network_models.chains import cycle_order
from plant_models import Plant

CONFIDENCE = 0.95
_FEWEST_RUNS, _MISSES_EXPECTED = 500, 5
# The share of the response's size by which a run may move between single looks.
_SMOOTH = 4e-3
_FEWEST_LOOKS, _LONGER_THAN_THE_MEAN = 4, 16
# The values read in each run, where a verdict needs them and where they only inform.
_WORK_FOR_A_VERDICT, _WORK_TO_INFORM = 2**17, 2**15


def run_count(share: float | None) -> int:
    """Return how many runs it takes to judge a share of them."""
    return max(_FEWEST_RUNS, round(_MISSES_EXPECTED / (1 - (share or 0))))


@lru_cache
def rank_for_share(count: int, share: float) -> int:
    """Return how many of `count` runs must meet a limit for Clopper and Pearson's lower bound to reach `share`.

    >>> rank_for_share(500, 0.95)
    484
    """
    from scipy.special import bdtrc

    return int(np.argmax(bdtrc(np.arange(count), count, share) <= 1 - CONFIDENCE)) + 1


def is_deterministic(channel: Channel) -> bool:
    """Whether a run is fixed by its first state."""
    links = (channel.outer, channel.inner) if isinstance(channel, LinkPair) else (channel,)
    return all(cycle_order(each.transitions) is not None for each in links)


def never_rests(response: StepResponse) -> bool:
    """Whether random losses keep dropping to zero an input that is not zero at rest."""
    sampled = response.loop.sampled
    if is_deterministic(response.loop.channel) or not sampled.sends_zeros:
        return False
    return bool(abs(response.rest(response.ticks(1), INPUT)).max() > 1e-9)


def run_metrics(
    response: StepResponse, mean: StepMetrics, law: Recursion, policy: LossPolicy, share: float | None, seed: int
) -> Mapping[str, Floats]:
    """Return each metric in each seeded run, or at each phase of a deterministic channel. NaN is undecided.

    `share` is that of the runs which must keep a limit, if any must.
    """
    target = float(response.source == SETPOINT)

    def start(runs: int) -> tuple[Iterator[Passage], int]:
        schedule = seeded_schedule(response, policy, runs, seed)
        memory = 2 * (schedule.depth + max(law.delays, default=0)) + law.states + 8
        return run(schedule, LinearLaw(law, runs, target), 1 - target), memory

    return metrics_of_runs(response, mean, share, start)


def metrics_of_runs(
    response: StepResponse,
    mean: StepMetrics,
    share: float | None,
    start: Callable[[int], tuple[Iterator[Passage], int]],
    steps_in_a_period: int = 1,
) -> Mapping[str, Floats]:
    """Return `run_metrics` of any loop. `start` begins so many runs, and says for how many periods they remember."""
    channel, runs = response.loop.channel, run_count(share)
    undecided = _undecided(runs)
    if mean.trajectory is None or never_rests(response):
        return undecided
    if is_deterministic(channel):
        return mean.by_row
    if response.source == LOAD and math.isinf(mean.iae):
        return undecided | {"iae": np.full(runs, math.inf)}

    work = _WORK_FOR_A_VERDICT if share else _WORK_TO_INFORM
    metrics = _followed(response, mean.trajectory, *start(runs), runs, work, steps_in_a_period - 1)
    metrics["iae"] += math.inf if math.isinf(mean.iae) else 0
    return {name: undecided[name] if math.isnan(getattr(mean, name)) else each for name, each in metrics.items()}


def _undecided(runs: int) -> dict[str, Floats]:
    return {name: np.full(runs, math.nan) for name in ("overshoot", "settling_time", "iae")}


def _followed(
    response: StepResponse, mean: Trajectory, passages: Iterator[Passage], memory: int, runs: int, work: int, extra: int
) -> dict[str, Floats]:
    """Follow the runs until they form a `Convoy` behind the mean.

    Each period costs `extra` of the `work`, beside the values that are read.
    """
    sampled, target = response.loop.sampled, float(response.source == SETPOINT)
    begin, size, period = mean.times[0], abs(mean.outputs).max(), sampled.period
    convoy = Convoy(mean, period, memory, runs)
    most = _LONGER_THAN_THE_MEAN * (convoy.moving + memory)
    fine, coarse = response.ticks(max(_FEWEST_LOOKS, math.ceil(ticks_for_poles(response) / 2))), np.zeros(1, np.int64)
    may_be_smooth = ticks_for_poles(response, oscillating=True) <= 2 and not sampled.plant.D.any()
    if memory * (extra + (1 if may_be_smooth else len(fine))) > work:
        return _undecided(runs)

    tally, last = Tally(runs, mean.final, target, size), np.zeros((1, runs))
    for passage in passages:
        output, end = passage.output(coarse), passage.end
        convoy.add(output[:, 0])
        is_smooth = may_be_smooth and abs(np.diff(output[:, 0], axis=0, prepend=last)).max() <= _SMOOTH * size
        last = output[-1]
        ticks, output = (coarse, output) if is_smooth else (fine, passage.output(fine))
        times = begin + np.add.outer(np.arange(end - len(output), end) * period, sampled.seconds(ticks))
        tally.add(times.ravel(), output.reshape(-1, runs))
        work -= times.size + extra * len(times)
        in_step = convoy.in_step()
        if end >= most or work <= 0 or (convoy.first and in_step.all()):
            break
    convoy.finish(tally, times[-1, -1])
    return {name: np.where(in_step, each, math.nan) for name, each in tally.figures().items()}


def seeded_schedule(response: StepResponse, policy: LossPolicy, runs: int, seed: int) -> Schedule:
    """Return seeded runs on a response's channel. A search gets the same for each of its laws."""
    sampled = response.loop.sampled
    return _schedule(sampled.plant, sampled.period, policy, response.loop.channel, runs, seed, sampled.output_lag)


@lru_cache(maxsize=5)
def _schedule(
    plant: Plant, period: float, policy: LossPolicy, channel: Channel, runs: int, seed: int, start: float
) -> Schedule:
    return Schedule(plant, period, policy.on(channel), DrawnTraffic(channel, runs, seed), start)
