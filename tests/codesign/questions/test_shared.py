"""Several loops on one network."""

import json

import pytest
from support.shared_studies import NETWORKS, shared, tables_of
from typer.testing import CliRunner

import codesign
from codesign.cli import app
from codesign.questions.wording import key_noun
from network_models.priorities.can import analysis

FIGURES = ("stable", "feasible", "basis", "spectral_radius", "cost", "requirements", "classical_margins")


def as_plain(kind):
    """Return the one loop of `shared` as a plain study."""
    tables = tables_of(kind, 1)
    (loop,) = tables["loops"].values()
    cycle = {"fieldbus": {"bus_period": "4 ms"}}.get(kind, {})
    network = tables["network"] | loop["network"] | cycle
    if kind == "switched":
        network["plcs"]["A"]["scan_period"] = "4 ms"
    return codesign.Study(loop["plant"], loop["controller"], network, cost=tables["cost"] | loop["cost"])


@pytest.mark.parametrize("kind", NETWORKS)
def test_one_loop_gives_the_answers_of_a_plain_study(kind):
    one, plain = (json.loads(it.check().to_json()) for it in (shared(kind, 1), as_plain(kind)))
    assert {name: one["loops"]["slow"][name] for name in FIGURES} == {name: plain[name] for name in FIGURES}
    assert one["feasible"] == plain["feasible"]


def test_the_study_is_feasible_only_if_every_loop_is():
    answer = shared("can", loops__quick__controller__gain=9).check()
    assert (answer.feasible, answer.loops["slow"].feasible, answer.loops["quick"].feasible) == (False, True, False)
    assert "quick" in answer.reason


def test_a_loops_traffic_follows_its_period():
    # At 500 kbit/s a frame of 4 bytes takes at most 95 bits, and one of 8 bytes 135.
    loads = [shared("can", loops__slow__controller__period=it).check().load for it in (0.004, 0.002)]
    assert loads == pytest.approx([270e-6 / 0.005 + 2 * 190e-6 * (1 / it + 1 / 0.004) for it in (0.004, 0.002)])


def test_a_period_under_a_blocks_own_name_reaches_the_other_loops():
    tables = tables_of("can", 2)
    tables["loops"]["slow"]["controller"] = {"kind": "simple_pid", "Kp": 0.5, "Ki": 2}
    tables["network"]["messages"][tables["loops"]["slow"]["network"]["sample"]]["period"] = "20 ms"
    study = codesign.Study(**tables)
    by_name, plain = (study.with_values({f"loops.slow.controller.{it}": 0.0005}) for it in ("sample_time", "period"))
    alone = study.loop("slow").with_values({"controller.sample_time": 0.0005})
    (latency,) = plain.loop("quick").channels()
    assert latency.latency_bounds > study.loop("quick").channels()[0].latency_bounds
    assert by_name.loop("quick").channels()[0].latency_bounds == latency.latency_bounds
    assert alone.timing().to_dict() == plain.loop("slow").timing().to_dict()


def test_a_margin_names_the_other_loop_when_that_binds():
    study = shared("can", loops__quick__controller__gain=3.2)
    margin = study.margin("loops.slow.controller.period=0.4ms..4ms", points=9)
    low = margin.intervals[-1][0]
    assert margin.ends[-1].below.startswith("loops.quick.")
    assert study.with_values({"loops.slow.controller.period": low}).check().feasible
    assert not study.with_values({"loops.slow.controller.period": 0.98 * low}).check().loops["quick"].feasible


def test_the_timing_of_the_bus_is_computed_once():
    analysis.bus_responses.cache_clear()
    shared("can", 3, network__bit_rate="499 kbit/s").check()
    assert analysis.bus_responses.cache_info().misses == 1


def test_the_report_opens_with_a_row_for_each_loop_and_its_change_suits_all():
    study = shared("fieldbus", loops__quick__controller__gain=9, report__regions=[])
    report = study.report(jobs=1)
    change = report.to_dict()["smallest_change"]
    assert all(name in repr(report) for name in ("slow", "quick"))
    assert study.with_values({change["key"]: change["new_value"]}).check().feasible


@pytest.mark.parametrize("command", [["export", "--to", "simple_pid"], ["synthesize"]])
def test_a_study_written_for_one_loop_has_its_new_controller(scratch, command):
    tables = tables_of("fieldbus", 2)
    tables["loops"]["slow"]["controller"] = {"kind": "pi", "kp": 1, "ki": 5, "period": "8 ms"}
    codesign.Study(**tables).save("bus.toml")
    arguments = [*command, "bus.toml", "--loop", "slow", "--set", "loops.quick.controller.gain=2", "--json", "-o"]
    answer = json.loads(CliRunner().invoke(app, [*arguments, "new.toml"]).stdout)
    written = codesign.load_study("new.toml")
    assert written.check().loops["slow"].cost == pytest.approx(answer["cost"], rel=1e-6)
    assert written.value("loops.quick.controller.gain") == 2


def test_a_plc_that_loses_its_last_loop_keeps_its_scan_period_in_the_file(scratch):
    moved = shared("switched").with_values({"loops.quick.network.plc": "A"})
    moved.save("moved.toml")
    written = codesign.load_study("moved.toml")
    assert written.value("network.plcs.B.scan_period") == 0.004
    assert written.check().cost == moved.check().cost


def test_allocate_writes_a_study_that_checks_the_same(scratch):
    shared("can", sharing__max_load=0.4).save("bus.toml")
    arguments = ["allocate", "bus.toml", "loops.*.controller.period=2ms,4ms,8ms", "-o", "new.toml", "--jobs", "1"]
    answer = json.loads(CliRunner().invoke(app, [*arguments, "--json"]).stdout)
    written = codesign.load_study("new.toml")
    assert written.check().cost == pytest.approx(answer["objective"]["value"])
    assert answer["objective"]["value"] <= answer["usual_rule"]["value"]
    assert written.check().load <= 0.4
    assert written.value("loops.quick.controller.period") < written.value("loops.slow.controller.period")


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda study: study.simulate(), "--loop slow"),
        (lambda study: study.margin("controller.gain"), "loops.slow.controller.gain"),
        (lambda study: study.loop("quik"), "quick"),
        (lambda study: study.with_values({"loops.slow.network.bit_rate": 1e6}), "Move it to"),
        (lambda study: study.with_values({"loops.quick.network.sample": "y0"}), "messages of its own"),
    ],
)
def test_a_fault_names_its_remedy(ask, message):
    with pytest.raises(codesign.InputError, match=message):
        ask(shared("can"))


@pytest.mark.parametrize(
    ("kind", "key", "values"),
    [("plc", "scan_period", [0.002, 0.004]), ("switched", "plcs.A.scan_period", [0.0016, 0.002, 0.004, 0.008])],
)
def test_a_scan_period_is_searched_over_the_divisors_of_the_periods_of_its_loops(kind, key, values):
    study = shared(kind, loops__slow__controller__period=0.008, **{f"network__{key}": 0.004})
    assert list(study.margin(f"network.{key}=1.5ms..9ms", jobs=1).values) == values


def test_a_loop_whose_name_ends_as_a_plural_does_is_named_once():
    tables = tables_of("can", 2)
    tables["loops"]["axis"] = tables["loops"].pop("slow")
    assert key_noun(codesign.Study(**tables)._spec, "loops.axis.controller.period") == "sampling period of axis"


def test_the_least_load_names_the_loops_that_may_get_as_sluggish_as_they_like():
    study = shared("can", loops__quick__requirements__max_cost=1e3)
    cautions = study.allocate("loops.*.controller.period=4ms,8ms", objective="load", jobs=1).cautions
    assert any("all but open: slow. " in each for each in cautions)


def test_a_new_scan_order_is_told_by_the_modules_present_numbers():
    found = shared("plc", loops__quick__weight=50).allocate("order", jobs=1)
    (order,) = (each.rpartition("order ")[2] for each in found.cautions if "new numbers" in each)
    assert order[:-1].split(", ").index("2") + 1 == found.parameters["loops.quick.network.source"]
