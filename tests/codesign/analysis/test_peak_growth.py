"""Peak growth against second moments in real time, where every delay is a queue at the actuator."""

import numpy as np
import pytest
from scipy.linalg import expm
from support.generated import random_transitions
from support.loops import evaluate

from codesign import Study
from codesign.analysis.responses import growth, means
from codesign.controllers.smith import filtered
from codesign.loop import closed_loop
from network_models import Channel

PERIOD = 0.1


def in_real_time(study, channel, periods):
    """Follow ``[plant; held sample; law; queue]`` from each state of the chain. Delays are whole half periods."""
    loop = study._spec.control_loop
    plant, law, order, outputs = loop.plant, loop.law.written_out(), loop.plant.order, loop.plant.outputs
    delays = np.rint(2 * (channel.latencies + plant.dead_time) / PERIOD).astype(int)
    half = expm(np.block([[plant.A, plant.B], [np.zeros((1, order + 1))]]) * PERIOD / 2)[:-1]
    sizes, modes = np.cumsum([order, outputs, law.states, delays.max() + 1]), []
    for delay, sample_lost, command_lost in zip(delays, channel.sensor_lost, channel.actuator_lost, strict=True):
        state, held, memory, queue = np.split(np.eye(sizes[-1]), sizes[:-1])
        held = held if sample_lost else plant.C @ state
        if not (skips := sample_lost and loop.policy.on_lost_sample == "skip"):
            *memory, command = law.matrix @ np.vstack([memory, held, 0 * held[:1]])
        after_a_loss = queue[delay:] * (loop.policy.on_lost_command == "hold")
        queue[delay:] = after_a_loss if skips or command_lost else command
        for _ in range(2):
            state, queue = half @ np.vstack([state, queue[:1]]), np.vstack([queue[1:], queue[-1:]])
        modes.append(np.vstack([state, held, *memory, queue]))
    modes, greatest = np.array(modes), 1.0
    for output, row in enumerate(np.pad(plant.C, ((0, 0), (0, sizes[-1] - order)))):
        start = np.pad(growth.rest_point(plant, output)[0], (0, sizes[-1] - order))
        costs = np.tile(np.outer(row, row), (channel.size, 1, 1))
        for _ in range(periods):
            costs = modes.mT @ np.tensordot(channel.transitions, costs, 1) @ modes
            greatest = max(greatest, (start @ costs @ start).max())
    return greatest**0.5


def drawn(generator):
    """Return a loop that runs away at first, or that rings, on a link whose last state is bad."""
    size, lag = generator.integers(2, 4), generator.integers(1, 14)
    chain, is_last = random_transitions(generator, size), np.arange(size) == size - 1
    chain = chain if generator.random() < 0.3 else 0.7 * np.eye(size)[0] + 0.3 * chain
    lost = is_last & (generator.random((2, 1)) < 0.5)
    channel = Channel(generator.integers(0, 3 + 3 * is_last) * PERIOD / 2, chain, *lost)
    dead_time, rate = lag * PERIOD, 1 / ((lag + 2) * PERIOD)
    plant = {"A": [[0.3 * rate]], "B": [[rate]], "C": [[1]], "dead_time": dead_time}
    table = {"kind": "pi", "kp": 0.7, "ki": 0.03 * rate}
    match generator.integers(4):
        case 1:
            plant |= {"A": [[0, rate], [0.1 * rate, -2 * rate]], "B": [[0], [rate]], "C": np.eye(2).tolist()}
            table = {"kind": "state_feedback", "gain": [[1.2, 0.5]]}
        case 2:
            table |= {"kind": "smith", "delay": dead_time + PERIOD / 2, "filter_time": 1 / rate}
        case 3:
            plant |= {"A": [[-0.2 * rate]]}
            table |= {"kind": "smith", "delay": dead_time + PERIOD * generator.integers(-1, 3), "kp": 2.2, "ki": rate}
    policy = {"on_lost_sample": str(generator.choice(["hold", "skip"])), "period": PERIOD}
    return Study(plant, table | policy, channel), channel


@pytest.mark.parametrize("seed", [*range(12), *(pytest.param(it, marks=pytest.mark.campaign) for it in range(12, 120))])
def test_peak_growth_is_that_of_the_loop_in_real_time(seed, monkeypatch):
    generator = np.random.default_rng(seed)
    for module, name, usual in (
        (means, "POWERS_UP_TO_STATES", 300),
        (means, "LIFTED_UP_TO_STATES", 1500),
        (growth, "_SHORT_LINE", 8),
        (filtered, "_STATES_UP_TO", 100),
        (closed_loop, "_SHORT_STALLING_LINES", 32),
    ):
        monkeypatch.setattr(module, name, usual * generator.integers(2))
    expected = 1
    while expected < 1.02:
        study, channel = drawn(generator)
        expected = in_real_time(study, channel, 150) if evaluate(study).stable else 1
    # The product gives the upper end of an enclosure of the mean square to 10⁻⁴.
    assert -1e-8 < evaluate(study).metric("peak_growth") / expected - 1 < 5e-5


@pytest.mark.parametrize("periods", [1, 2])
def test_peak_growth_does_not_jump_at_a_whole_period_of_latency(periods):
    def peak(latency):
        channel = Channel([latency] * 2, [[0.97, 0.03], [0.5, 0.5]], False, [False, True])
        controller = {"kind": "pi", "kp": 1.2, "ki": 1, "period": 0.01}
        return evaluate(Study({"num": [1], "den": [0.05, -0.6]}, controller, channel)).metric("peak_growth")

    assert peak(periods * 0.01) == pytest.approx(peak(periods * 0.01 - 1e-9), rel=1e-6)


def test_rounding_does_not_grow_in_the_moments_of_a_loop_near_its_limit():
    plant = {"A": [[0.1355]], "B": [[0.894]], "C": [[1]], "dead_time": 0.7}
    policy = {"on_lost_sample": "skip", "on_lost_command": "zero", "period": PERIOD}
    link = {"kind": "bursty", "loss_rate": 0.2946, "mean_burst": 4.03, "lossy_links": "both", "latency": 0.3}
    study = Study(plant, {"kind": "pi", "kp": 0.485, "ki": 0.148} | policy, link)
    expected = in_real_time(study, study.channels()[0], 150)
    assert evaluate(study).metric("peak_growth") == pytest.approx(expected, rel=5e-5)
