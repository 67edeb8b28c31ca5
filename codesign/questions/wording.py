"""Keys and obstacles as prose says them."""

from __future__ import annotations

from itertools import islice

from codesign.engine.obstacles import (
    GUARANTEE,
    MAX_LOAD,
    OTHER_LAW,
    RECOVERY,
    REPLAY,
    RUNS,
    UNDECIDED,
    obstacle_label,
    obstacle_parts,
)
from codesign.metrics.register import METRICS
from codesign.schema.keys import split_key
from codesign.studyfile.spec import Spec

_OBSTACLES = {
    RUNS: "the share of single runs",
    UNDECIDED: "certain stability",
    OTHER_LAW: "another law that the block may have",
    GUARANTEE: "the guarantee",
    RECOVERY: "recovery from large steps",
    REPLAY: "stability on the trace",
}
#: The keys that do not read as they are spelt.
_NOUNS = {
    "kp": "proportional gain",
    "ki": "integral gain",
    "kd": "derivative gain",
    "ti": "integral time",
    "td": "derivative time",
    "controller.period": "sampling period",
    "controller.delay": "predictor's delay",
    "controller.gain": "controller gain",
    "setpoint_weight": "set-point weight",
    "latencies": "latency",
    "devices": "number of devices",
    "modules": "number of modules",
    "mean_burst": "mean burst length",
    "stay_lost": "chance of a loss after a loss",
    "stay_delivered": "chance of a delivery after a delivery",
    "actuator_loss": "loss rate of commands",
    "sensor_loss": "loss rate of samples",
    "skew": "clock skew",
    "io_times": "I/O time",
}
_CAPITALS = {"cpu": "CPU", "io": "I/O"}


def obstacle_noun(obstacle: str) -> str:
    """Name an obstacle inside a sentence, without its key."""
    loop, cause = obstacle_parts(obstacle)
    if loop:
        return f"{obstacle_noun(cause)} of {loop}"
    if obstacle == MAX_LOAD:
        return "the load on the network"
    if obstacle in METRICS:
        return f"the {METRICS[obstacle].run_noun}"
    return _OBSTACLES.get(obstacle) or obstacle_label(obstacle)


def key_noun(spec: Spec, key: str) -> str:
    """Name a numeric key as it reads after "the": network.plcs.wrapper.scan_period is "scan period of wrapper"."""
    parameter = spec.parameter(key)
    parts, name = split_key(parameter.key), parameter.name
    place = max((index for index, part in enumerate(parts) if part == name), default=len(parts) - 1)
    before, after = parts[:place], parts[place + 1 :]
    spelt = " ".join(_CAPITALS.get(word, word) for word in name.split("_"))
    noun = _NOUNS.get(f"{before[-1]}.{name}") or _NOUNS.get(name) or spelt
    owners = [part for part in after if not part.isdecimal()]
    if indices := [int(part) + 1 for part in after if part.isdecimal()]:
        values = parameter.table.current(name)
        if parameter.unit.dimension == "time" and len(indices) == 1 and parameter.value == max(values):
            noun = f"greatest {noun}"
        else:
            noun += f" ({', '.join(map(str, indices))})"
    if before[-1] in ("plant", "model"):
        noun = f"{before[-1]}'s {noun}"
    # A name follows the table that lists such parts, as in plcs.wrapper.
    path = iter(before)
    owners += [name for listed in path if listed.endswith("s") for name in islice(path, 1)][::-1]
    owners += ["the inner loop"] * ("inner" in (before[0], *before[2:3]))
    return " of ".join([noun, *owners])


def capitalised(text: str) -> str:
    """Start a text with a capital, and leave the rest as it is."""
    return text[:1].upper() + text[1:]
