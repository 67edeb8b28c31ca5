"""Every question, asked of a cascade."""

import numpy as np
import pytest
from support.cascades import STEP, cascade, run_exported

import codesign
from codesign.engine.evaluation import Evaluation
from codesign.report.plan import plan_report

JITTER = {"kind": "random", "latencies": [0.004, 0.027], "actuator_loss": 0.1}
LAG = {"gain": 1, "time_constant": 0.2}
INNER_JITTER = {"kind": "random", "latencies": [0.002, 0.013], "actuator_loss": 0.1}
IN_HALF_THE_RUNS = {"requirements.share_of_runs": 0.5}
LIMITED = {"inner.controller.output_limits": [-1.3, 1.3], "controller.ki": 12.0}


def test_the_exported_pair_gives_the_products_response_at_a_limit():
    study = cascade(3, {"kind": "constant", "latency": 0.014}, {"kind": "constant", "latency": 0.004}, values=LIMITED)
    outputs, commands = run_exported(study, 60, lambda: (0.014, False), lambda: (0.004, False))
    response = study.simulate(1.8).setpoint["output"]
    assert commands.max() == 1.3
    assert outputs == pytest.approx(np.interp(3 * STEP * np.arange(60), response.time, response.mean.ravel()), abs=1e-6)


def test_the_outer_integral_does_not_wind_up_while_the_inner_loop_is_at_its_limit():
    study = cascade(values=LIMITED | {"inner.controller.output_limits": [-1.1, 1.1]})
    held, unheld = (
        study.with_values({"controller.anti_windup": it}).simulate(4).setpoint["output"].mean
        for it in ("clamping", "none")
    )
    unwired = run_exported(study, 200, lambda: (0, False), lambda: (0, False), is_wired=False)[0]
    assert unheld.max() == pytest.approx(unwired.max(), abs=1e-3)
    assert held.max() - 1 < (unheld.max() - 1) / 2


@pytest.mark.parametrize("key", ["controller.kp=1..30", "inner.controller.kp=1..30"])
def test_the_exported_pair_dies_out_inside_a_margin_and_diverges_beyond(key):
    study = cascade(2, {"kind": "constant", "latency": 0.014}, {"kind": "constant", "latency": 0.013})
    limit, links = study.margin(key, points=8).intervals[0][1], (lambda: (0.014, False), lambda: (0.013, False))
    for share in (0.99, 1.01):
        errors = abs(run_exported(study.with_values({key.split("=")[0]: share * limit}), 600, *links)[0] - 1)
        assert (errors[-100:].max() > errors[200:300].max()) == (share > 1)


def test_runs_are_followed_where_one_outer_period_has_many_inner_ones():
    study = cascade(2, JITTER, values={"inner.controller.period": STEP / 20, "requirements.max_iae": 1})
    (*_, mean), (*_, in_runs) = (it.check().requirements for it in (study, study.with_values(IN_HALF_THE_RUNS)))
    assert in_runs.value == pytest.approx(mean.value, rel=0.02)


def test_runs_are_called_simulated_if_only_the_inner_link_is_random():
    limits = {"max_overshoot": 0.5, "share_of_runs": 0.9}
    steady, random = (cascade(2, None, inner, requirements=limits).check().runs for inner in (None, INNER_JITTER))
    assert (steady.basis, random.basis) == ("exact for the model", "simulated")


def test_a_gain_of_zero_has_the_figures_of_the_loop_without_limits():
    free = cascade(2, JITTER, values={"controller.kp": 0, "controller.ki": 0, "requirements.max_iae": 1})
    answers = [it.check() for it in (free, free.with_values({"inner.controller.output_limits": [-9, 9]}))]
    assert [(it.feasible, it.requirements[0].value) for it in answers] == [(False, np.inf)] * 2


def test_a_report_keeps_to_the_margins_that_its_runs_can_afford():
    quick, slow = (cascade(ratio, JITTER, values={"inner.controller.output_limits": [-9, 9]}) for ratio in (2, 20))
    plans = [plan_report(Evaluation(each._spec)) for each in (quick, slow)]
    assert [bool(each.regions) for each in plans] == [True, False]
    assert plans[1].margins == ["controller.kp", "inner.controller.kp"]


def test_a_vendors_block_is_tuned_as_the_outer_controller():
    block = {"kind": "siemens_pid_compact", "Gain": 0.5, "Ti": 0.3, "period": 2 * STEP}
    inner = {"plant": LAG, "controller": {"kind": "pi", "kp": 2, "ki": 10, "period": STEP}, "network": INNER_JITTER}
    study = codesign.Study(LAG, block, JITTER, inner=inner)
    assert study.tune("controller.Gain").check.cost < study.check().cost


def test_a_guarantee_is_undecided():
    assert cascade().guarantee().verdict == "undecided"
    answer = cascade(requirements={"guarantee": True}).check()
    assert answer.verdict == "undecided"
    assert "do not reach a cascade" in " ".join(str(answer).split())


def on_one_network(kind, separate=False):
    """Return a cascade whose four messages are listed at a period of 1 s. Each takes 1 ms on the busiest link."""
    ends = {"y": ("drive", "plc"), "u": ("plc", "drive")}
    messages = {
        name: {"period": 1}
        | (
            {"id": place, "payload": 7}
            if kind == "can"
            else {"sender": ends[name[0]][0], "receiver": ends[name[0]][1], "priority": 7 - place, "frame_bytes": 1250}
        )
        for place, name in enumerate(["y_inner", "u_inner", "y", "u"])
    }
    wiring = {"bit_rate": 125e3} if kind == "can" else {"bit_rate": 1e7, "switches": {"S": {"ports": ends["y"]}}}
    outer, inner = (
        {"kind": kind, **wiring, "sample": y, "command": u}
        | {"messages": {name: messages[name] for name in (y, u)} if separate else messages}
        for y, u in (("y", "u"), ("y_inner", "u_inner"))
    )
    return cascade(outer=outer, inner=inner)


@pytest.mark.parametrize(("kind", "frames"), [("can", 2), ("tsn", 1)])
def test_two_links_on_one_network_carry_each_others_traffic(kind, frames):
    study = on_one_network(kind)
    for inner in (0.01, 0.005):
        timing = study.with_values({"inner.controller.period": inner}).timing()
        load = frames * 1e-3 * (1 / 0.02 + 1 / inner)
        assert (timing.bus_utilisation, timing.inner.bus_utilisation) == pytest.approx((load, load))
    too_quick = {"inner.controller.period": frames * 1.25e-3, "controller.period": frames * 2.5e-3}
    assert "overloaded" in study.with_values(too_quick).check().reason


def test_two_links_that_may_be_one_network_have_a_caution():
    one, two = (on_one_network("can", separate).check().cautions for separate in (False, True))
    assert [any("not taken as one network" in each for each in it) for it in (one, two)] == [False, True]


def test_the_rank_of_one_link_leaves_the_other_links_messages_in_place():
    timing = on_one_network("can").with_values({"network.loop_rank": 0}).timing()
    assert list(timing.messages) == list(timing.inner.messages) == ["y", "u", "y_inner", "u_inner"]


@pytest.mark.parametrize(
    ("kind", "key", "value"),
    [("can", "bit_rate", 1e5), ("can", "messages.y.payload", 8), ("can", "loop_rank", 0), ("tsn", "bit_rate", 8e6)],
)
def test_a_change_to_one_network_reaches_both_its_links(kind, key, value, tmp_path):
    (study := on_one_network(kind)).save(file := tmp_path / "one.toml")
    before = study.timing().inner.response_time["max"]
    study.with_values({f"network.{key}": value}).save(saved := tmp_path / "changed.toml")
    changed = codesign.load_study(file, {f"network.{key}": value}), codesign.load_study(saved)
    (after,) = {each.timing().inner.response_time["max"] for each in changed}
    assert after > before


def test_the_class_of_one_link_holds_up_the_other():
    study = on_one_network("tsn")
    before, after = (it.timing().inner.messages["y"] for it in (study, study.with_values({"network.loop_priority": 7})))
    assert after == study.with_values({"network.loop_priority": 7}).timing().messages["y"] != before


def test_one_network_with_two_bit_rates_has_a_caution():
    study = on_one_network("can").with_values({"network.bit_rate": 125e3, "inner.network.bit_rate": 250e3})
    for answer in (study.check(), study.margin("controller.kp=0.5..1", points=2, jobs=1)):
        assert any("differ in bit_rate" in each for each in answer.cautions)


@pytest.mark.parametrize(("outer", "inner"), [(0, 2), (2, 0), (1, 1)])
def test_two_ranks_on_one_bus_both_hold_or_neither(outer, inner):
    timing = on_one_network("can").with_values({"network.loop_rank": outer, "inner.network.loop_rank": inner}).timing()
    assert timing.feasible == (outer != inner)
    for link in (timing, timing.inner) if timing.feasible else ():
        assert [list(link.messages).index(name) for name in ("y", "y_inner")] == [outer, inner]


def test_a_message_changes_in_both_tables_though_they_differ_elsewhere():
    study = on_one_network("can")
    messages = {name: each.given() for name, each in study._spec.network.messages.items()}
    with_deadline = messages | {"u_inner": messages["u_inner"] | {"deadline": 0.009}}
    study = study.with_values({"network.messages": messages, "inner.network.messages": with_deadline})
    assert study.with_values({"network.messages.y.payload": 8}).value("inner.network.messages.y.payload") == 8


def test_a_link_without_a_response_time_counts_with_its_latency():
    plc, late = {"kind": "plc", "scan_period": 0.002, "cpu_time": 0.0003}, {"kind": "constant", "latency": 0.03}
    strict, loose = (cascade(2, plc, late, requirements={"max_response_time": it}) for it in (0.029, 0.03))
    (response,) = strict.check().requirements
    assert (response.value, response.met) == (0.03, False)
    assert (strict.timing().feasible, loose.timing().feasible) == (False, True)


def test_a_histogram_has_no_trace_to_replay(tmp_path):
    (file := tmp_path / "bins.csv").write_text("latency_ms,count\n1,700\n2,200\n3,100\n")
    answer = cascade(2, {"kind": "measured", "file": file}).check()
    assert (answer.feasible, answer.replay) == (True, None)


def test_a_region_of_costs_on_a_simulated_link_says_so():
    study = on_one_network("can").with_values({"requirements.max_cost": 100})
    assert "[simulated]" in str(study.region("controller.kp=0.5..1", "controller.ki=1..2", points=2, jobs=1))


def test_two_plcs_have_a_caution_on_their_clocks():
    plc = {"kind": "plc", "scan_period": STEP, "cpu_time": "1 ms"}
    found = [cascade(2, outer, plc).check().cautions for outer in (plc, None)]
    assert [any("one clock" in each for each in it) for it in found] == [True, False]


@pytest.mark.parametrize("loop", ["", "inner."])
def test_a_scan_period_is_searched_over_the_divisors_of_its_loops_period(loop):
    plc = {"kind": "plc", "scan_period": "2 ms", "cpu_time": "0.1 ms"}
    found = cascade(2, plc, plc).margin(f"{loop}network.scan_period=1.9ms..6ms", jobs=1)
    assert list(found.values) == ([0.002, 0.0025, 0.005] if loop else [0.002, 0.0025, 0.004, 0.005])
    assert found.intervals == [(0.002, 0.005)]


def test_the_periods_must_divide():
    with pytest.raises(codesign.InputError, match=r"whole number of inner periods.*such as 20 ms"):
        cascade(values={"controller.period": "23 ms"}).check()


def test_tune_takes_both_controllers():
    study = cascade(2, JITTER, INNER_JITTER, requirements={"max_peak_sensitivity": 1.6})
    found = study.tune(objective="load_iae")
    assert found.feasible
    assert {"controller.kp", "inner.controller.kp"} <= found.parameters.keys()
    assert found.value < study.with_values({"requirements.max_load_iae": 1}).check().requirements[-1].value / 2


def test_tune_says_if_it_has_switched_the_outer_loop_off():
    found = cascade(dead_times=(0.1, 0), values={"controller.kp": 0.0, "controller.ki": 1.0}).tune("controller.ki=0..2")
    assert found.parameters == {"controller.ki": 0}
    assert any("switched it off" in each for each in found.cautions)


@pytest.mark.campaign
def test_recommend_gives_a_study_that_is_saved_and_exported(tmp_path):
    found = cascade(2, JITTER, INNER_JITTER).recommend()
    found.study.save(tmp_path / "both.toml")
    study = codesign.load_study(tmp_path / "both.toml")
    assert study.check().feasible
    assert study.value("inner.controller.kp") == found.inner_controller["kp"]
    study.export("c").save(tmp_path / "axis.c")
    assert {each.name for each in tmp_path.glob("axis*")} == {
        f"axis_{it}.{end}" for it in ("outer", "inner") for end in "ch"
    }


def test_recommend_lowers_the_gains_until_the_proof_within_bounds_holds():
    values = {"plant.den": [1, 0], "network.bit_rate": 1e6, "inner.controller.period": 0.002, "controller.period": 0.01}
    found = on_one_network("can").with_values(values).recommend()
    assert found.feasible
    assert found.controller["kp"] < found.candidates[found.chosen.kind].settings["kp"]


def test_a_vendors_block_for_each_loop():
    assert "inner.Gain" not in str(cascade().export("siemens"))
    answer = cascade().export("rockwell_pide_independent").to_dict()
    assert (answer["settings"]["IGain"], answer["inner"]["settings"]["IGain"]) == pytest.approx((5 * 60, 18 * 60))


def test_the_report_has_both_loops():
    values = {"report.regions": [], "report.margins": ["inner.controller.kp"]}
    report = cascade(2, JITTER, INNER_JITTER, values=values).report(jobs=1)
    assert "proportional gain of the inner loop" in (text := report.to_markdown())
    assert all(f"Nyquist plot of the open loop: {it} loop" in text for it in ("outer", "inner"))
