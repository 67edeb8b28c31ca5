"""A cascade event by event through one lap of any timing. It shares no code with the product's proof."""

import math

import numpy as np
from scipy.linalg import expm
from support.cascades import STEP

_SAMPLE, _OUTER_ARRIVES, _LAW, _INNER_ARRIVES = range(4)


def lap_radius(study, outer, inner):
    """Return the radius of the second moments for one outer period, if a lap repeats for ever.

    Each link has a row for each of its periods: the seconds from the nominal instant to the sample and to the command's
    arrival, and whether each of the two is lost. A lost command is held. The lap must outlast every delay.
    """
    loops = study._spec.control_loop, study._spec.inner.control_loop
    (second, first), laws = (it.plant for it in loops), [it.law.written_out() for it in loops]
    dynamics = np.block(
        [
            [first.A, np.zeros((first.order, second.order)), first.B],
            [second.B @ first.C, second.A, 0 * second.B],
            [np.zeros((1, first.order + second.order + 1))],
        ]
    )
    outputs = np.block([[second.D @ first.C, second.C, np.zeros((1, 1))], [first.C, np.zeros((1, second.order + 1))]])
    length, latest_sample = len(inner) * STEP, max(row[0] for row in inner)

    events = []
    for link, (rows, loop) in enumerate(zip((outer, inner), loops, strict=True)):
        arrivals = np.array([k * loop.period + row[1] for k, row in enumerate(rows)])
        arrivals = arrivals + first.dead_time if link else np.ceil(arrivals / STEP - 1e-9) * STEP + latest_sample
        skipped = [bool(row[2]) and loop.policy.on_lost_sample == "skip" for row in rows]
        arrivals[np.logical_or(skipped, [row[3] for row in rows])] = math.inf
        coming = np.append(arrivals, arrivals + length)
        for k, (sample, _, is_lost, _) in enumerate(rows):
            sampled = k * loop.period + sample - (0 if link else second.dead_time)
            events += [] if is_lost else [(sampled, _SAMPLE, link, k)]
            events += [] if skipped[k] else [(k * STEP + latest_sample if link else sampled, _LAW, link, k)]
            if arrivals[k] < coming[k + 1 :].min() - 1e-12:
                events.append((arrivals[k], _INNER_ARRIVES if link else _OUTER_ARRIVES, link, k))

    sizes = {"x": len(dynamics), "setpoint": 1}
    for link in (0, 1):
        sizes |= {("law", link): laws[link].states, ("sample", link): 1}
    sizes |= {(link, k): 1 for _, kind, link, k in events if kind == _LAW}
    parts = dict(zip(sizes, np.split(np.eye(sum(sizes.values())), np.cumsum(list(sizes.values()))[:-1]), strict=True))

    def moment(event):
        # At one moment the outer loop comes first, so that a set-point that ties counts as arrived.
        return round(event[0] / STEP, 7) % len(inner), event[2], event[1] == _OUTER_ARRIVES, event[1]

    now = 0.0
    for event in sorted(events, key=lambda it: (round(moment(it)[0], 7), *moment(it)[1:])):
        _, kind, link, k = event
        parts["x"], now = expm(dynamics * (moment(event)[0] * STEP - now)) @ parts["x"], moment(event)[0] * STEP
        if kind == _SAMPLE:
            parts["sample", link] = outputs[[link]] @ parts["x"]
        elif kind == _LAW:
            result = laws[link].matrix @ np.vstack(
                [parts["law", link], parts["sample", link], link * parts["setpoint"]]
            )
            parts["law", link], parts[link, k] = result[:-1], result[-1:]
        elif link:
            parts["x"] = np.vstack([parts["x"][:-1], parts[link, k]])
        else:
            parts["setpoint"] = parts[link, k]
    parts["x"] = expm(dynamics * (length - now)) @ parts["x"]
    return abs(np.linalg.eigvals(np.vstack(list(parts.values())))).max() ** (2 / len(outer))


def extreme_lap(study, choices, periods, generator, trials, sign=1):
    """Climb to a lap with a great radius, or a small one for a `sign` of -1. Return its two links.

    `choices` has the limits of the sample and of the arrival on each link, and the periods between two that may lose.
    """
    counts = periods, periods * study._spec.control_loop.ratio

    def links(bits):
        found = []
        for own, (samples, arrivals, spacing) in zip(np.split(bits, [counts[0]]), choices, strict=True):
            may_lose = (np.arange(len(own)) % spacing > 0)[:, None]
            found.append(
                np.column_stack([np.take(samples, own[:, 0]), np.take(arrivals, own[:, 1]), own[:, 2:] * may_lose])
            )
        return found

    starts = [np.full((sum(counts), 4), bit) ^ [flip, 0, 0, 0] for bit in (0, 1) for flip in (0, 1)]
    starts += [np.tile((np.arange(sum(counts)) // run % 2)[:, None], 4) ^ [1, 0, 0, 0] for run in (1, 2, 3)]
    best, bits = max(((sign * lap_radius(study, *links(it)), it) for it in starts), key=lambda it: it[0])
    for _ in range(trials):
        tried = bits ^ (generator.random(bits.shape) < 2 / bits.size + 0.03)
        best, bits = max((best, bits), (sign * lap_radius(study, *links(tried)), tried), key=lambda it: it[0])
    return links(bits)
