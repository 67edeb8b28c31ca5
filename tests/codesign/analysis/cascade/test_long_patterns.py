"""Cascades whose links have long patterns or slow modes get the answers of the whole matrix, on fewer channels."""

from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure
from support.cascades import STEP, cascade

from codesign import Study
from codesign.engine.cascade_links import link_pairs, paired
from codesign.engine.evaluation import Evaluation
from codesign.engine.points import Depth, failure_note, judge_point
from codesign.report.plan import plan_report
from network_models import Channel

DRIFTING = {"kind": "plc", "scan_period": STEP / 2, "cpu_time": "2.93 ms", "request_delay": ["0.1 ms", "1.2 ms"]}
AT_EDGE = {"inner.controller.kp": 5.6}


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
        assert np.ptp([it.mean_latency for it in kept]) == pytest.approx(np.ptp([it.mean_latency for it in channels]))
    assert Evaluation(spec).stability.is_guaranteed


def test_set_points_that_are_always_used_in_one_step_need_no_pattern():
    link = DRIFTING | {"scan_period": STEP / 4, "cpu_time": "1.47 ms", "request_delay": ["0.05 ms", "0.6 ms"]}
    spec = cascade(2, link, WILD, (0.013, 0))._spec
    few, every = Evaluation(spec), Evaluation(spec, paired(spec.channels(2 * STEP), spec.inner.channels(STEP), 2))
    assert len(few.channels) == 1 < len(every.channels)
    assert few.metric("cost") == pytest.approx(every.metric("cost"), rel=1e-8)


def test_only_a_slow_cascade_that_is_proven_itself_is_mapped_by_proof_alone():
    studies = cascade(4, DRIFTING, DRIFTING), cascade(2, inner=DRIFTING), cascade(4, DRIFTING, DRIFTING, values=AT_EDGE)
    assert [plan_report(Evaluation(each._spec)).by_proof_alone for each in studies] == [True, False, False]


def test_a_map_by_proof_alone_leaves_undecided_what_refining_admits_and_says_so():
    spec = cascade(2, inner=DRIFTING)._spec
    assert judge_point(spec, AT_EDGE, Depth.STABILITY).admissible
    spec = replace(spec, by_proof_alone=True)
    points = [judge_point(spec, each, Depth.STABILITY) for each in ({}, AT_EDGE)]
    assert [each.obstacle for each in points] == [None, "undecided"]
    assert "only a proof" in failure_note(points, spec)


@pytest.mark.parametrize(("link", "outside"), [(DRIFTING, "Unstable or undecided"), (WILD, "Unstable")])
def test_a_plot_does_not_call_unstable_what_lies_beyond_an_undecided_edge(link, outside):
    study = Study._of(replace(cascade(2, inner=link)._spec, by_proof_alone=True))
    found = study.region("inner.controller.kp=1..8", "controller.kp=0.5..1", points=8, jobs=1)
    assert outside in found.plot(Figure().subplots()).get_legend_handles_labels()[1]


def test_a_limit_within_its_error_names_the_end_of_a_margin():
    study = cascade(2, inner=DRIFTING | {"reply_delay": [0, 9e-4]}, requirements={"max_peak_sensitivity": 1.6})
    assert study.margin("controller.kp=1..4", points=2, jobs=1).ends[0].above == "peak_sensitivity"


def test_a_gain_of_zero_is_not_refined_for_ever():
    stability = Evaluation(
        cascade(2, inner=DRIFTING, values={"inner.controller.kp": 0, "inner.controller.ki": 0})._spec
    ).stability
    assert (stability.verdict, len(stability._refinement.made)) == (None, 2)


@pytest.mark.campaign
@pytest.mark.parametrize(("cpu_time", "ratio", "gain"), [("2.93 ms", 1, 5), ("2.41 ms", 2, 4), ("2.93 ms", 2, 3)])
def test_the_simpler_channels_hardly_change_a_figure(cpu_time, ratio, gain):
    link = DRIFTING | {"cpu_time": cpu_time}
    study = cascade(ratio, link, link, values={"controller.kp": gain, "controller.ki": 5 * gain})
    spec, limited = study._spec, study.with_values({"requirements.max_cost": 1})._spec
    every = Evaluation(spec, paired(spec.channels(ratio * STEP), spec.inner.channels(STEP), ratio))
    for evaluation, within in ((Evaluation(spec), 0.01), (Evaluation(limited), 1e-6)):
        errors = [evaluation.metric(name) / every.metric(name) - 1 for name in ("cost", "load_iae", "peak_sensitivity")]
        print(len(evaluation.channels), errors)
        assert errors == pytest.approx([0, 0, 0], abs=within)
