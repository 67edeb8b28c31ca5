import itertools
import math

import numpy as np
import pytest
from hypothesis import given
from support.generated import generators, random_channel, random_plant
from support.loops import LAG, PI, evaluate, study

from codesign import Study
from codesign.analysis.responses import means, steps
from codesign.analysis.responses.evolution import along_paths
from codesign.loop.closed_loop import LOAD, SETPOINT
from codesign.loop.delay_lines import Recursion
from network_models import periodic_channel
from plant_models import Plant

IDEAL = {"kind": "constant"}


@pytest.mark.parametrize("short_line", [0, 8])
@given(generators)
def test_mean_and_deviation_equal_the_sum_over_all_paths(monkeypatch, short_line, generator):
    monkeypatch.setattr(steps, "_SHORT_LINE", short_line)
    monkeypatch.setattr(means, "POWERS_UP_TO_STATES", 40 * generator.integers(2))
    monkeypatch.setattr(means, "LIFTED_UP_TO_STATES", 1500 * generator.integers(2))
    channel, periods = random_channel(generator, 1.0, 1.5).closed_classes()[0], 7
    controller = {"kind": "smith", "kp": 0.5, "ki": 0.2, "period": 1, "delay": generator.uniform(0, 3)}
    loop = evaluate(Study(random_plant(generator, dead_time=generator.uniform(0, 3)), controller, channel)).loop(
        channel
    )
    response = steps.StepResponse(loop, generator.choice([SETPOINT, LOAD]))
    paths = np.array(list(itertools.product(range(channel.size), repeat=periods)))
    chances = channel.stationary[paths[:, 0]] * channel.transitions[paths[:, :-1], paths[:, 1:]].prod(axis=1)
    ticks = response.ticks(2)
    signals = response.along(paths, ticks)
    mean = np.tensordot(chances, signals, 1)
    np.testing.assert_allclose(response.mean(periods, ticks), mean, atol=1e-10)
    np.testing.assert_allclose(
        response.deviation(periods, ticks) ** 2, np.tensordot(chances, (signals - mean) ** 2, 1), atol=1e-9
    )


def test_figures_of_a_deadbeat_loop():
    loop = Study({"stock": "integrator", "dead_time": 0}, {"kind": "state_feedback", "gain": 0.5, "period": 2}, IDEAL)
    expected = {"overshoot": 0, "settling_time": 1.96, "iae": 1, "load_iae": math.inf, "peak_growth": 1}
    assert loop.simulate().figures == pytest.approx(expected)


def test_a_fast_sampled_loop_has_the_continuous_overshoot():
    loop = Study({"stock": "dc_servo", "gain": 1}, {"kind": "state_feedback", "gain": 1, "period": 1e-3}, IDEAL)
    assert loop.simulate().figures["overshoot"] == pytest.approx(math.exp(-math.pi * 0.5 / 0.75**0.5), rel=2e-3)


def test_without_overshoot_the_load_iae_is_one_over_ki():
    # The samples sum to 1/ki. The integral exceeds their sum by period²/12 times the first slope (Euler–Maclaurin).
    figures = study("jitter", controller__kp=0.3, controller__ki=8).simulate().figures
    assert figures["load_iae"] == pytest.approx(1 / 8 + 0.01**2 / 12 / 0.02, rel=1e-4)


def test_a_periodic_channel_is_judged_at_its_worst_phase():
    channel = periodic_channel([0.002] * 6, [False, False, False, True, True, True])
    result = Study(LAG, PI, channel).simulate(1.0, paths=60)
    paths = result.setpoint["output"].paths
    assert result.figures["overshoot"] == pytest.approx(paths.max() - 1, rel=1e-3)
    assert paths.max() > result.setpoint["output"].mean.max() + 0.1
    assert result.figures["iae"] == pytest.approx(
        np.trapezoid(abs(1 - paths[0]), result.setpoint["output"].time), rel=1e-3
    )


def test_a_ripple_that_never_ends_does_not_settle():
    channel = periodic_channel([0.0] * 3, False, [False, False, True])
    figures = Study(LAG, PI | {"on_lost_command": "zero"}, channel).simulate().figures
    assert figures["settling_time"] == figures["iae"] == math.inf


def test_the_periodic_epa_loop_grows_725_fold():
    verdict = study("epa", network__model="periodic", network__slot_margin="22.6 us").check()
    held = math.exp(392 * 0.005)
    assert verdict.figures["peak_growth"] == pytest.approx(120 * (held - 1) - held)
    assert "725-fold" in verdict.cautions[0]


@pytest.mark.parametrize(("ki", "network"), [(30, IDEAL), (1, IDEAL), (30, periodic_channel(np.zeros(200)))])
def test_an_overshoot_between_the_samples_is_seen_however_long_the_response(ki, network):
    plant = Plant.from_transfer_function([1], [1 / 1500**2, 0.2 / 1500, 1])
    loop = Study(plant, {"kind": "pi", "kp": 0.7, "ki": ki, "period": 0.005}, network)
    first_peak = (0.7 + ki * 0.0025) * (1 + math.exp(-math.pi * 0.1 / 0.99**0.5))
    assert evaluate(loop).metric("overshoot") == pytest.approx(first_peak - 1, abs=1e-3)


def test_a_slow_creep_is_not_taken_for_rest():
    def figures(ti):
        return Study(LAG, {"kind": "pi", "kp": 2, "ti": ti, "period": 0.01}, IDEAL).simulate(0.1).figures

    # Proportional action leaves a third of the step, which dies out with the time constant 1.5·ti.
    assert figures(100)["settling_time"] == pytest.approx(150 * math.log(1 / 3 / 0.02), rel=1e-3)
    assert figures(100)["iae"] == pytest.approx(50, rel=1e-3)
    assert math.isnan(figures(1e7)["settling_time"])


@given(generators)
def test_a_pattern_is_followed_lap_by_lap_as_it_is_step_by_step(generator):
    lap, size = generator.integers(1, 6, 2)
    system = Recursion(np.linalg.qr(generator.standard_normal((lap, size, size)))[0], size)
    paths, start = np.add.outer(np.arange(lap), np.arange(103)) % lap, generator.standard_normal(size)
    assert along_paths(system, start, paths, lap) == pytest.approx(along_paths(system, start, paths), abs=1e-12)
