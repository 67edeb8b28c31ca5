"""Several loops: a cascade's cost and commands, and dividing one CAN bus among twenty."""

from __future__ import annotations

import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.measuring import Row, run_module, timed
from codesign import Study
from codesign.engine.evaluation import Evaluation


def loops_on_can(count: int, seed: int = 0) -> Study:
    """Return made-up PI loops with lags from 20 to 500 ms, on a bus that carries five other messages too."""
    generator = np.random.default_rng(seed)
    messages = {f"other{it}": {"id": 0x80 + 0x100 * it, "payload": 8, "period": 0.02 * (it + 1)} for it in range(5)}
    loops = {}
    for index in range(count):
        name, lag = f"axis{index}", float(f"{0.02 * 25 ** generator.random():.2g}")
        messages[f"{name}_command"] = {"id": 0x200 + 2 * index, "payload": 2}
        messages[f"{name}_sample"] = {"id": 0x201 + 2 * index, "payload": int(generator.choice([2, 4, 8]))}
        loops[name] = {
            "plant": {"gain": 1, "time_constant": lag, "dead_time": lag / 50},
            "controller": {"kind": "pi", "kp": 0.5, "ti": lag, "period": "20 ms"},
            "network": {"sample": f"{name}_sample", "command": f"{name}_command", "compute_time": "0.2 ms"},
            "cost": {"input_noise": lag},
            "requirements": {"max_load_iae": lag},
        }
    network = {"kind": "can", "bit_rate": "500 kbit/s", "messages": messages}
    return Study(network=network, loops=loops, requirements={"max_peak_sensitivity": 1.6}, sharing={"max_load": 0.8})


def cascade_cost(ratio: int) -> float:
    """Return the cost of two PI loops, with jitter and losses on both links."""
    link = {"kind": "random", "actuator_loss": 0.05}
    inner = {
        "plant": {"gain": 1, "time_constant": 0.05},
        "controller": {"kind": "pi", "kp": 1, "ki": 18, "period": 0.04 / ratio},
        "network": link | {"latencies": [0.01 / ratio, 0.03 / ratio]},
    }
    outer = {"gain": 1, "time_constant": 0.2}, {"kind": "pi", "kp": 1, "ki": 5, "period": 0.04}
    return Evaluation(Study(*outer, link | {"latencies": [0.005, 0.015]}, inner=inner)._spec).metric("cost")


def cascade_on_plcs(cpu_time: str) -> Study:
    """Return temperature over flow, with a PLC on both links. A slow CPU's phase changes the latency as it drifts."""
    plc = {"kind": "plc", "scan_period": "20 ms", "cpu_time": cpu_time, "io_time": "1 ms"}
    plc_with_jitter = plc | {"request_delay": ["0.2 ms", "2 ms"]}
    inner = {
        "plant": {"gain": 1, "time_constant": "3 s", "dead_time": "0.8 s"},
        "controller": {"kind": "pi", "kp": 1, "ti": "3 s", "period": "100 ms"},
        "network": plc_with_jitter,
    }
    outer = {"gain": 0.7, "time_constant": 150, "dead_time": 19}, {"kind": "pi", "kp": 5, "ti": 150, "period": 1}
    return Study(*outer, plc_with_jitter, inner=inner, requirements={"max_peak_sensitivity": 1.6})


def _cascade_commands() -> Iterator[Row]:
    for cpu_time, name in (("7.3 ms", "two PLCs with jitter"), ("11.7 ms", "two such PLCs whose CPUs drift")):
        with tempfile.TemporaryDirectory() as folder:
            cascade_on_plcs(cpu_time).save(study := Path(folder) / "cascade.toml")
            commands = ["check"], ["tune"], ["report", "-o", str(study.with_suffix(".html"))]
            check, tune, report = (run_module("codesign", *it, study, repeats=1).seconds for it in commands)
        work, times = (
            f"`check`, `tune` and `report` of a cascade over {name}",
            f"{check:.1f}, {tune:.1f} and {report:.1f} s",
        )
        yield work, "10, 10 and 30 s", times, max(check, tune, report / 3) < 10


def measure() -> Iterator[Row]:
    (cost, few), (_, many) = (timed(partial(cascade_cost, ratio), 21) for ratio in (4, 40))
    work = "Cost of a cascade with jitter and losses on both links, at a ratio of 4, from its keys"
    yield work, "10 ms", f"{1e3 * few:.1f} ms", few < 0.01 and cost > 0
    yield "The same at a ratio of 40", "at most 10 times as long", f"{1e3 * many:.1f} ms", many <= 10 * few
    yield from _cascade_commands()
    found, seconds = timed(loops_on_can(20).allocate)
    assert found.usual_rule
    gain = 1 - found.value / found.usual_rule.value
    yield (
        "`allocate` for 20 PI loops on one CAN bus",
        "feasible in 60 s",
        f"{seconds:.0f} s, at a cost {100 * gain:.0f} % below the usual rule's",
        found.feasible and seconds < 60,
    )
