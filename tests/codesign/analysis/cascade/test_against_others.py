"""A cascade agrees with a slow second method, with the event runner, and with the equal single loop."""

import math

import numpy as np
import pytest
from support.cascades import GRID, STEP, OnAGrid, cascade, random_channel_keys

from codesign import JumpSystem, Study
from codesign.analysis.cascade import growth as cascade_growth
from codesign.analysis.cascade import operator
from codesign.analysis.responses import growth
from codesign.engine.evaluation import Evaluation
from codesign.loop.cascade.closed_inner import ClosedInnerSchedule
from codesign.loop.cascade.runner import CascadeLaw, run_cascade
from codesign.loop.closed_loop import LOAD, SETPOINT
from codesign.loop.runner import LinearLaw, run, trajectories
from network_models import Channel, periodic_channel
from network_models.recording import Recording

KINDS = ("periodic", "independent", "correlated")
COST = {
    "control_weight": 0.01,
    "inner_output_weight": 0.3,
    "measurement_noise": 0.5,
    "inner_measurement_noise": 2.0,
}


def drawn(seed, kinds=KINDS, *, on_grid=True, ratio=None):
    """Return a cascade with overtaking, losses, any loss policy and dead times."""
    generator = np.random.default_rng(seed)
    ratio = ratio or int(generator.integers(1, 5))
    off = (lambda size: 0) if on_grid else (lambda size: GRID * generator.random(size))

    def link(longest):
        size = generator.integers(1, 4)
        latencies = GRID * generator.integers(0, longest, size) + off(size)
        return Channel(*random_channel_keys(generator, latencies, generator.choice(kinds)))

    dead_times = (GRID * generator.integers(0, [3 * ratio + 2, 4]) + off(2)) * generator.integers(0, 2, 2)
    values = {}
    for loop in ("", "inner."):
        values[f"{loop}controller.on_lost_sample"] = str(generator.choice(["hold", "skip"]))
        values[f"{loop}controller.on_lost_command"] = str(generator.choice(["hold", "hold", "zero"]))
    if generator.random() < 0.3:
        values |= {"controller.kind": "smith", "controller.delay": ratio * STEP * 1.5}
    if generator.random() < 0.2:
        values |= {"inner.controller.kind": "smith", "inner.controller.delay": STEP * 1.3}
    return cascade(ratio, link(4 * ratio + 2), link(5), tuple(dead_times), values, cost=COST)


def compare_with_the_grid(seed):
    study = drawn(seed)
    evaluation, oracle = Evaluation(study._spec), OnAGrid(study)
    assert evaluation.spectral_radius == pytest.approx(oracle.spectral_radius(), rel=1e-7)
    assert bool(evaluation.stable) == (evaluation.spectral_radius < 1 - 1e-9)
    if not evaluation.stable:
        return
    costs = [Evaluation(study._spec, [part]).metric("cost") for part in evaluation.closed_classes]
    assert np.mean(costs) == pytest.approx(oracle.mean_cost(), rel=1e-7)
    assert evaluation.metric("cost") == max(costs)


@pytest.mark.parametrize("seed", range(3))
def test_radius_and_cost_are_those_of_a_second_method(seed):
    compare_with_the_grid(seed)


@pytest.mark.campaign
@pytest.mark.parametrize("seed", range(3, 70))
def test_radius_and_cost_of_many_cascades(seed):
    compare_with_the_grid(seed)


def followed(response, runs, periods, ticks, first_states=None):
    schedule, target = response.schedule(runs, 0, first_states), float(response.source == SETPOINT)
    return trajectories(run_cascade(schedule, CascadeLaw(schedule, np.full(runs, target)), 1 - target), periods, ticks)


@pytest.mark.parametrize("seed", range(12))
def test_on_fixed_patterns_each_run_is_the_exact_response(seed):
    study = drawn(seed, ["periodic"], on_grid=False)
    if seed % 3 == 0:
        study = study.with_values({"plant.num": [0.02, 1], "inner.plant.num": [0.005 * (seed % 2), 1]})
    evaluation = Evaluation(study._spec)
    for source in (SETPOINT, LOAD):
        response = evaluation.response(evaluation.channels[0].closed_classes()[-1], source)
        ticks, phases = response.ticks(5), response.phases(40)
        phases = np.zeros((1, 40), dtype=int) if phases is None else phases
        runs = followed(response, len(phases), 40, ticks, phases[:, 0])
        assert runs == pytest.approx(response.along(phases, ticks), abs=1e-7)


@pytest.mark.parametrize("seed", range(4))
def test_on_random_links_the_runs_have_the_exact_mean(seed):
    evaluation = Evaluation(drawn(seed + 20, KINDS[1:], on_grid=False)._spec)
    response = evaluation.response(evaluation.channels[0], seed % 2)
    runs = followed(response, 2000, 12, ticks := response.ticks(3))
    error = abs(runs.mean(axis=0) - response.mean(12, ticks))
    assert np.all(error <= 4.5 * runs.std(axis=0) / math.sqrt(len(runs)) + 1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_at_one_rate_on_an_ideal_outer_link_it_is_a_single_loop(seed):
    generator = np.random.default_rng(seed)
    latencies, transitions, _, lost = random_channel_keys(generator, 0.025 * generator.random(3), KINDS[seed % 3])
    channel, dead_time = Channel(latencies, transitions, False, lost), 0.013 * (seed // 2)
    both = cascade(1, None, channel, (0.0, dead_time), cost=COST)
    # Both Tustin integrators, from the two errors that a set-point for the first output gives.
    outer, inner = 1 + 5 * STEP / 2, 1 + 18 * STEP / 2
    single = Study(
        plant={"A": [[-20, 0], [5, -5]], "B": [20, 0], "C": [[0, 1], [1, 0]], "dead_time": dead_time},
        controller={
            "kind": "lti",
            "discrete": True,
            "period": STEP,
            "A": [[1, 0], [18 * STEP, 1]],
            "B": [[5 * STEP, 0], [18 * STEP * outer, 18 * STEP]],
            "C": [[inner, 1]],
            "D": [[inner * outer, inner]],
        },
        network=channel,
        cost={"output_weight": [1, 0.3], "control_weight": 0.01, "measurement_noise": [0.5, 2.0]},
    )
    one, other = Evaluation(both._spec), Evaluation(single._spec)
    for name, within in {"cost": 1e-9, "input_rms": 1e-9, "decay_rate": 1e-8, "iae": 1e-4, "load_iae": 1e-4}.items():
        assert one.metric(name) == pytest.approx(other.metric(name), rel=within), name
    assert one.metric("settling_time") == pytest.approx(other.metric("settling_time"), rel=1e-3)


@pytest.mark.parametrize("seed", [*range(16), *(pytest.param(it, marks=pytest.mark.campaign) for it in range(16, 80))])
def test_peak_growth_is_that_of_a_second_method_wherever_the_delays_are(seed, monkeypatch):
    generator = np.random.default_rng(seed)
    monkeypatch.setattr(operator, "_DENSE_UP_TO", 250 * generator.integers(2))
    monkeypatch.setattr(growth, "_SHORT_LINE", 8 * generator.integers(2))
    outer, inner, *dead_times = GRID * generator.integers(0, [7, 5, 8, 3]) * (generator.random(4) < 0.7)
    links = [periodic_channel([outer, outer + STEP]), periodic_channel([inner, inner + GRID, inner])]
    for place, latencies in enumerate([[outer, outer + STEP], [inner, inner + GRID]]):
        if seed >> place & 1:
            chain = [[0.95, 0.05], [0.5, 0.5] if generator.random() < 0.7 else [0.95, 0.05]]
            links[place] = Channel(latencies, chain, *generator.permutation([[False, False], [False, True]]))
    values = {"plant.den": [0.2, -0.66], "controller.kp": 1.4, "controller.ki": 0.6}
    study = cascade(1 + seed // 3 % 3, *links, dead_times, values)
    assert (expected := OnAGrid(study).peak_growth(40)) > 1.02
    # An inner pattern gives the upper end of an enclosure of the mean square to 10⁻⁴.
    assert -1e-8 < Evaluation(study._spec).metric("peak_growth") / expected - 1 < (1e-8 if seed & 2 else 5e-5)


@pytest.mark.parametrize("dead_time", [GRID, 9 * GRID])
@pytest.mark.parametrize("is_inner", [False, True])
def test_peak_growth_counts_the_states_that_a_link_leaves_for_good(is_inner, dead_time):
    counts_down = Channel([0] * 8, np.eye(8)[[0, *range(7)]], False, np.arange(8) > 0)
    starts_badly = Channel([0] * 3, [[0, 1, 0], [0, 0.5, 0.5], [0, 0.1, 0.9]], False, [True, True, False])
    pattern = Channel([0] * 3, np.eye(3)[[1, 2, 0]], False, [False, True, True])
    links = (periodic_channel([0]), counts_down) if is_inner else (starts_badly, pattern)
    study = cascade(2, *links, (dead_time, 0), {"plant.den": [0.2, -0.66], "controller.kp": 1.4, "controller.ki": 0.6})
    assert Evaluation(study._spec).metric("peak_growth") == pytest.approx(OnAGrid(study).peak_growth(40), rel=1e-8)


@pytest.mark.parametrize(("kp", "grows"), [(0.8, False), (4.4, True)])
def test_the_quick_bound_on_peak_growth_passes_only_a_loop_that_does_not_grow(kp, grows, monkeypatch):
    links = [Channel([0, STEP], [[0.95, 0.05], [0.5, 0.5]], False, [False, True])] * 2
    study = cascade(2, *links, (0.06, STEP), {"controller.kp": kp, "controller.ki": 1})
    assert (OnAGrid(study).peak_growth(40) > 1) == grows
    monkeypatch.setattr(cascade_growth, "_QUICK", 0)
    monkeypatch.setattr(cascade_growth, "_MOST_WORK", 0)
    assert Evaluation(study._spec).metric("peak_growth") == pytest.approx(math.nan if grows else 1, nan_ok=True)


def test_the_certificate_is_one_of_the_whole_chain():
    (system,) = Evaluation(drawn(1, ["correlated"], ratio=2)._spec).systems()
    certificate = system.certificate()
    assert certificate.verified
    # The outer law has a step of its own in that chain.
    radius = JumpSystem(certificate.modes, certificate.transitions).spectral_radius()
    assert radius**3 == pytest.approx(system.spectral_radius(), rel=1e-7)


@pytest.mark.parametrize("seed", range(16))
def test_a_closed_inner_loop_follows_a_recording_as_its_single_steps_do(seed):
    generator = np.random.default_rng(seed)
    inner, *dead_times = generator.choice([0, 0.3, 1, 2.6, 7], 3) * STEP
    policies = {"controller.on_lost_sample": "skip", "controller.on_lost_command": "zero"}
    values = {key: policy for key, policy in policies.items() if generator.random() < 0.5}
    values |= {"plant.num": [0.02 * generator.integers(2), 1], "inner.plant.num": [0.01 * generator.integers(2), 1]}
    latencies = generator.choice([0.5, 1, 2.2, 4, 9.5], 50) * STEP
    outer = Channel([latencies.min(), latencies.max()], [[0.5, 0.5]] * 2, [False, True], [False, True])
    study = cascade(generator.integers(1, 8), outer, periodic_channel([inner]), dead_times, values)
    recording = Recording(latencies, *(generator.random((2, 50)) < 0.15))
    evaluation = Evaluation(study._spec)
    response = evaluation.response(evaluation.channels[0], SETPOINT)
    rates, schedule = response.lifted.rates, response.schedule(3, 0, None, (recording, None))
    law = CascadeLaw(schedule, np.ones(3))
    stepped, closed = Listening(law.outer), Listening(LinearLaw(rates.outer.law, 3, 1.0))
    law.outer = stepped
    for passages in (run_cascade(schedule, law), run(ClosedInnerSchedule(rates, recording, 3), closed)):
        next(passage for passage in passages if passage.end > 60)
    assert np.ptp(stepped.samples[:40]) > 0.5
    assert np.array(closed.samples[:40]) == pytest.approx(np.array(stepped.samples[:40]), abs=1e-7)


class Listening:
    """A law that notes its samples."""

    def __init__(self, law):
        self._law, self.samples = law, []

    def step(self, samples, idle):
        self.samples.append(samples.copy())
        return self._law.step(samples, idle)
