"""The proof within bounds holds for no cascade that some timing makes unstable, and refutes none that some spares."""

from dataclasses import replace

import numpy as np
import pytest
from support.cascade_laps import extreme_lap, lap_radius
from support.cascades import GRID, STEP, OnAGrid, cascade
from support.shared_studies import tables_of

from codesign.analysis.cascade.small_gain import verdict_within_limits
from codesign.analysis.cascade.uncertain_link import UncertainLink
from codesign.analysis.guarantee.problem import Limits, Problem
from codesign.engine.evaluation import Evaluation
from codesign.engine.guarantees import uncertain_link
from network_models import Channel, periodic_channel
from network_models.instants import ScanLimits

GENTLE = {"inner.controller.kp": 0.5, "inner.controller.ki": 8}


def within(study, choices):
    """Judge a cascade whose links have the `choices` of `extreme_lap`."""
    links = []
    for stage, (samples, arrivals, spacing) in zip(study._spec.control_loop.stages, choices, strict=True):
        scans = ScanLimits(stage.period, 1, tuple(samples), tuple(arrivals), (0, 0))
        limits = Limits(scans.latency, spacing - 1, "both", scans)
        links.append(UncertainLink(Problem(stage.plant, stage.law, stage.period, stage.policy, limits)))
    return verdict_within_limits(*links)


def with_gain(study, loop, factor):
    keys = [f"{loop}controller.{name}" for name in ("kp", "ki")]
    return study.with_values({key: factor * study.value(key) for key in keys})


def greatest(holds, low=0.05, high=100):
    while high > 1.005 * low:
        low, high = (middle, high) if holds(middle := (low * high) ** 0.5) else (low, middle)
    return low


@pytest.mark.parametrize("seed", range(8))
def test_without_jitter_it_is_the_exact_limit(seed):
    generator = np.random.default_rng(seed)
    outer, inner, *dead_times = generator.random(4) * [0.05, 0.015, 0.06 * (seed % 2), 0.01]
    links = ({"kind": "constant", "latency": each} for each in (outer, inner))
    smith = {"controller.kind": "smith", "controller.delay": 0.03} if seed > 5 else {}
    study = cascade(1 + seed % 3, *links, dead_times, smith)
    limit = greatest(lambda factor: Evaluation(with_gain(study, "", factor)._spec).stable)
    choices = [([0, 0], [each, each], 1) for each in (outer, inner)]
    assert [within(with_gain(study, "", it * limit), choices) for it in (0.99, 1.01)] == [True, False]


def test_a_lap_has_the_radius_of_its_pattern():
    latencies, lost = (GRID * np.array([1, 8, 3, 2]), GRID * np.array([4, 0, 1, 3, 0, 2, 5, 1])), np.arange(8) % 3 == 1
    channels = (periodic_channel(it, lost[: len(it)], lost[::-1][: len(it)]) for it in latencies)
    study = cascade(2, *channels, (3 * GRID, GRID))
    outer, inner = (np.column_stack([0 * it, it, lost[: len(it)], lost[::-1][: len(it)]]) for it in latencies)
    worst = max(lap_radius(study, outer, np.roll(inner, shift, axis=0)) for shift in range(8))
    assert worst == pytest.approx(Evaluation(study._spec).spectral_radius, rel=1e-7)


def proven_share(seed, trials):
    """Return the greatest proven gain, as a share of the least at which the worst lap that is found diverges."""
    generator = np.random.default_rng(seed)
    ratio, loop = int(generator.integers(1, 5)), ("", "inner.")[seed % 2]
    # One kind of error at a time, so that the slack of no other hides a fault, and then all.
    has = np.arange(6) == seed // 2 % 8 if seed // 2 % 8 < 6 else generator.random(6) < [0.8] * 4 + [0.3] * 2
    choices = []
    for link, period in enumerate((ratio * STEP, STEP)):
        samples = period * generator.uniform(0.1, 0.45) * has[link] * np.array([-1, 1])
        arrivals = samples[1] + STEP * np.cumsum(generator.uniform(0, [1.5, 2.5 * has[2 + link]]))
        choices.append((samples, arrivals, 1 + int(generator.integers(1, 3)) * has[4 + link]))
    skipping = {f"{it}controller.on_lost_sample": "skip" for it in ("", "inner.") if seed // 16 % 2}
    study = cascade(ratio, dead_times=STEP * generator.random(2) * [2.5, 1], values=GENTLE | skipping)

    def at(factor):
        return with_gain(study, loop, factor)

    if not within(at(0.5), choices):
        return 0.0
    proven = greatest(lambda factor: within(at(factor), choices), 0.5)
    periods = 6 * (1 + (ratio == 1))
    worst = extreme_lap(at(1.2 * proven), choices, periods, generator, trials)
    assert lap_radius(at(proven), *worst) < 1
    assert lap_radius(at(proven), *extreme_lap(at(proven), choices, periods, generator, trials)) < 1
    if refuted := next((it for it in proven * 1.1 ** np.arange(1, 15) if within(at(it), choices) is False), None):
        assert lap_radius(at(refuted), *extreme_lap(at(refuted), choices, periods, generator, trials, -1)) > 1
    return proven / greatest(lambda factor: lap_radius(at(factor), *worst) < 1, proven)


@pytest.mark.parametrize(
    ("seeds", "trials"), [((0, 3, 7, 26), 10), pytest.param(range(96), 100, marks=pytest.mark.campaign)]
)
def test_no_lap_diverges_at_the_greatest_proven_gain(seeds, trials):
    shares = [proven_share(seed, trials) for seed in seeds]
    print(f"Least {min(shares):.2f}, median {np.median(shares):.2f}, greatest {max(shares):.3f}")
    assert np.median(shares) > 0.5, "a test that proves next to nothing would pass too"


def share_with_random_losses(seed):
    """The same with losses by chance on one link, and patterns of extremes on the other."""
    generator = np.random.default_rng(seed)
    ratio, lossy, loop = int(generator.integers(1, 4)), seed % 2, ("", "inner.")[seed // 2 % 2]
    starts, stays = generator.uniform(0.02, 0.3), generator.uniform(0.02, 0.6)
    sensor, actuator = [([0, 1, 1], 0), (0, [0, 1, 1]), ([0, 1, 0], [0, 0, 1]), ([0, 1, 1], [0, 0, 1])][seed // 4 % 4]
    chances = [[1 - it, it / 2, it / 2] for it in (starts, stays, stays)]
    chain = Channel(GRID * generator.integers(1, 3, 3), chances, np.array(sensor, bool), np.array(actuator, bool))
    extremes = GRID * np.cumsum(generator.integers(0, 3, 2))

    def on(pattern, factor):
        links = [chain, periodic_channel(extremes[pattern])][:: 1 - 2 * lossy]
        return with_gain(cascade(ratio, *links, values=GENTLE), loop, factor)

    def is_proven(factor):
        spec = on([0, 1], factor)._spec
        return verdict_within_limits(*map(uncertain_link, (spec, spec.inner), spec.control_loop.stages))

    if not is_proven(0.5):
        return 0.0
    proven, patterns = greatest(is_proven, 0.5), [[0], [1], [0, 1], [0, 0, 1, 1]]
    worst = max(patterns, key=lambda it: Evaluation(on(it, proven)._spec).spectral_radius)
    assert OnAGrid(on(worst, proven)).spectral_radius() < 1
    return proven / greatest(lambda factor: Evaluation(on(worst, factor)._spec).stable, proven)


@pytest.mark.parametrize("seeds", [(0, 7), pytest.param(range(48), marks=pytest.mark.campaign)])
def test_with_random_losses_the_second_moments_die_out_at_the_greatest_proven_gain(seeds):
    shares = [share_with_random_losses(seed) for seed in seeds]
    print(f"Least {min(shares):.2f}, median {np.median(shares):.2f}, greatest {max(shares):.3f}")
    assert np.median(shares) > 0.25, "a test that proves next to nothing would pass too"


def test_independent_losses_have_the_gain_of_a_geometric_series():
    spec = cascade(outer={"kind": "random", "latencies": [0], "actuator_loss": 0.09, "sensor_loss": 0.04})._spec
    link = uncertain_link(spec, spec.control_loop.stages[0])
    assert (link.overdue, link.held) == pytest.approx((0.3 / 0.7, 0.2 / 0.8))
    skipping = replace(link, problem=replace(link.problem, policy=replace(link.problem.policy, on_lost_sample="skip")))
    root = (1 - 0.91 * 0.96) ** 0.5
    assert (skipping.overdue, skipping.held) == pytest.approx((root / (1 - root), 0))


def link_on(kind):
    tables = tables_of(kind, 1)
    if kind == "switched":
        tables["network"]["plcs"]["A"]["scan_period"] = "2 ms"
    return tables["network"] | tables["loops"]["slow"]["network"]


@pytest.mark.parametrize("kind", ["can", "tsn", "switched"])
def test_a_cascade_on_links_with_bounds_is_proven(kind):
    answer = cascade(4, link := link_on(kind), link).check()
    assert (answer.feasible, answer.basis) == (True, "proven")
    too_high = cascade(4, link, link, values={"controller.kp": 15}).check()
    assert (too_high.stable, too_high.basis) == (False, "proven")


JITTERY = {"kind": "plc", "scan_period": "2 ms", "cpu_time": "0.3 ms", "request_delay": ["0.1 ms", "0.2 ms"]}
SKEWED = {"kind": "fieldbus", "protocol": "ethercat", "devices": 4, "payload": 8, "bus_period": STEP, "skew": "3 ms"}
BURSTS = {
    "kind": "markov",
    "latencies": [0.002] * 2,
    "transitions": [[0.9, 0.1], [0.2, 0.8]],
    "actuator_lost": [False, True],
}


@pytest.mark.parametrize("link", [SKEWED, BURSTS | {"longest_burst": 1}], ids=["skew", "stated burst"])
@pytest.mark.parametrize("loop", ["", "inner."])
def test_the_proof_covers_the_channels_whatever_limits_are_stated(link, loop):
    study = cascade(2, *[link, JITTERY][:: -1 if loop else 1], values=GENTLE)

    def at(factor):
        return Evaluation(with_gain(study, loop, factor)._spec)

    proven = at(greatest(lambda factor: at(factor).stability.is_guaranteed, 0.3))
    assert proven.stability.on(proven.channels)
    spec, stage = proven.spec.inner if loop else proven.spec, proven.spec.control_loop.stages[bool(loop)]
    samples, arrivals = uncertain_link(spec, stage).instants
    assert samples[0] <= 0 <= samples[1]
    assert all(
        arrivals[0] <= it.latencies.min() <= it.latencies.max() <= arrivals[1] for it in spec.channels(stage.period)
    )


def test_plants_of_high_order_are_proven():
    lags = {f"{loop}plant.den": np.poly([-4 / lag] * 4) * (lag / 4) ** 4 for loop, lag in (("", 0.4), ("inner.", 0.1))}
    study = cascade(2, JITTERY, JITTERY, values=lags | GENTLE | {"controller.kp": 0.3, "controller.ki": 1})
    assert study.check().basis == "proven"


def test_losses_that_may_never_end_have_no_bound():
    spec = cascade(outer=BURSTS | {"transitions": [[0.9, 0.1], [0, 1]]})._spec
    assert not uncertain_link(spec, spec.control_loop.stages[0]).is_covered


@pytest.mark.parametrize("loop", ["", "inner."])
def test_a_loop_without_integral_action_is_proven_too(loop):
    link = link_on("switched")
    assert cascade(4, link, link, values={f"{loop}controller.ki": 0}).check().basis == "proven"


@pytest.mark.parametrize(("policy", "stable"), [("hold", True), ("zero", None)])
def test_beside_a_link_with_bounds_losses_must_be_held(policy, stable):
    lossy = {"kind": "random", "latencies": [0], "actuator_loss": 0.1}
    answer = cascade(4, lossy, link_on("can"), values={"controller.on_lost_command": policy}).check()
    assert answer.stable is stable
    assert ("losses at their chances" in answer.grounds) == bool(stable)
