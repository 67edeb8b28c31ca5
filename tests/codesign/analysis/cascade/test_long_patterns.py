"""Cascades whose links have long patterns or slow modes get the answers of the whole matrix, on fewer channels."""

import numpy as np
import pytest
from support.cascades import STEP, cascade

from codesign.engine.cascade_links import link_pairs, paired
from codesign.engine.evaluation import Evaluation
from network_models import Channel

DRIFTING = {"kind": "plc", "scan_period": STEP / 2, "cpu_time": "2.93 ms", "request_delay": ["0.1 ms", "1.2 ms"]}


def operator_of(study, *, forward=False):
    (system,) = Evaluation(study._spec).systems()
    return system.period.operator(forward=forward)


def round_of(places):
    """Return a chain that goes round some places, with one of two latencies at each."""
    latencies = np.add.outer(np.linspace(0.002, 0.006, places), [0, 0.003]).ravel()
    return Channel(latencies, np.kron(np.roll(np.eye(places), 1, axis=1), np.full((2, 2), 0.5)))


WILD = {"kind": "random", "latencies": [0.0, 0.019], "actuator_loss": 0.3, "sensor_loss": 0.2}
STUDIES = {
    "slow": lambda: cascade(3, inner=WILD, dead_times=(0.15, 0), values={"controller.kp": 1e-3, "controller.ki": 5e-3}),
    "out of step": lambda: cascade(4, inner=round_of(6), dead_times=(0.05, 0)),
    "two patterns": lambda: cascade(2, round_of(2), round_of(4)),
    # The mean's slowest mode is the outer loop's, and chance makes the inner one slower still.
    "by chance": lambda: cascade(2, inner=WILD, dead_times=(0.1, 0), values={"inner.controller.kp": 3.2}),
}


@pytest.mark.parametrize("name", STUDIES)
@pytest.mark.parametrize("forward", [False, True])
def test_the_mean_guides_to_the_radius_and_the_solution_of_the_whole_matrix(name, forward):
    operator = operator_of(STUDIES[name](), forward=forward)
    matrix, source = operator.dense(), operator.identity()
    radius = abs(np.linalg.eigvals(matrix)).max()
    assert (radius > operator.mean_radius + 0.01) == (name == "by chance")
    assert operator._guide.radius() == pytest.approx(radius, rel=1e-8)
    exact = np.linalg.solve(np.eye(len(matrix)) - matrix, operator.pack(source))
    assert operator.pack(operator._guide.solve(source, 1e-11)) == pytest.approx(exact, abs=1e-8 * abs(exact).max())


def test_two_drifting_cpus_are_proven_and_figured_on_fewer_channels():
    spec = cascade(4, DRIFTING, DRIFTING)._spec
    outers, inners, pairs = spec.channels(4 * STEP), spec.inner.channels(STEP), link_pairs(spec)
    assert 4 <= len(pairs) < len(outers) * len(inners)
    for kept, channels in (([it.outer for it in pairs], outers), ([it.inner for it in pairs], inners)):
        assert np.ptp([it.mean_latency for it in kept]) == np.ptp([it.mean_latency for it in channels])
    assert Evaluation(spec).stability.is_guaranteed


@pytest.mark.campaign
@pytest.mark.parametrize(("cpu_time", "gain"), [("2.93 ms", 2.5), ("2.41 ms", 1)])
def test_the_channels_that_are_left_out_change_no_figure_by_more_than_a_thousandth(cpu_time, gain):
    link = DRIFTING | {"cpu_time": cpu_time}
    spec = cascade(4, link, link, values={"inner.controller.kp": gain, "controller.kp": gain})._spec
    few, every = Evaluation(spec), Evaluation(spec, paired(spec.channels(4 * STEP), spec.inner.channels(STEP), 4))
    assert len(few.channels) < len(every.channels)
    for name in ("cost", "iae", "load_iae", "peak_sensitivity"):
        assert few.metric(name) == pytest.approx(every.metric(name), rel=1e-3), name
