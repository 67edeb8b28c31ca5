"""The free motion of a jump system with delay lines: along given paths, and in mean square.

Every motion starts with empty delay lines. The *core* is ``[state; received]``.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from codesign.analysis.stability.linear_steps import mean_matrix
from codesign.analysis.stability.moments import MomentOperator, bordered, mix
from codesign.common.arrays import Floats, Ints
from codesign.loop.delay_lines import Recursion, check_size

_FEWEST_LAPS = 16


def _ring_places(states: int, delays: tuple[int, ...]) -> Iterator[Ints]:
    """Yield, for each step, where the states and each line's oldest entry lie, when every line is a ring."""
    lengths = np.array((1,) * states + delays)
    starts, step = lengths.cumsum() - lengths, 0
    while True:
        yield starts + step % lengths
        step += 1


def along_paths(system: Recursion, start: Floats, paths: Ints, lap: int | None = None) -> Floats:
    """Follow sequences of chain states, shape (paths, periods). The result has shape (paths, periods, core size).

    Paths that repeat after a `lap` can be followed a lap at a time.
    """
    core = np.ascontiguousarray(system.core)
    is_long = lap and not system.delays and paths.shape[1] > lap * max(system.states, _FEWEST_LAPS)
    if lap and is_long and np.array_equal(paths[:, lap:], paths[:, :-lap]):
        return _lap_by_lap(core, start, paths, lap)
    trajectory = np.empty((*paths.shape, system.core_size))
    full = np.zeros((len(paths), system.full_size))
    full[:, : system.states] = start
    for period, (states, places) in enumerate(zip(paths.T, _ring_places(system.states, system.delays), strict=False)):
        trajectory[:, period] = now = full[:, places]
        full[:, places] = np.einsum("pij,pj->pi", core.take(states, axis=0), now)
    return trajectory


def _lap_by_lap(modes: Floats, start: Floats, paths: Ints, lap: int) -> Floats:
    (count, periods), size = paths.shape, len(start)
    within = np.tile(np.eye(size), (count, lap + 1, 1, 1))
    for place in range(lap):
        within[:, place + 1] = modes[paths[:, place]] @ within[:, place]
    starts = np.tile(start[:, None], (-(-periods // lap), count, 1, 1))
    for now, following in pairwise(starts):
        np.matmul(within[:, lap], now, out=following)
    trajectory = starts[..., 0].swapaxes(0, 1) @ within[:, :lap].reshape(count, -1, size).mT
    return trajectory.reshape(count, -1, size)[:, :periods]


def periodic_rest(system: Recursion, cycle: Ints) -> Floats:
    """Return the core at each place of a cycle of steps, once a stable system whose first state stays 1 is at rest."""
    from scipy.sparse import csc_array, eye_array
    from scipy.sparse.linalg import spsolve

    size, lengths = system.core_size, np.array((1,) * system.states + system.delays)
    steps = system.core[cycle] * (np.arange(size) > 0)[:, None]
    place, row, column = entries = np.nonzero(steps)
    places = (place + lengths[row]) % len(cycle) * size + row, place * size + column
    update = csc_array((steps[entries], places), shape=(len(cycle) * size,) * 2)
    return spsolve(eye_array(len(cycle) * size, format="csc") - update, np.tile(np.eye(size)[0], len(cycle))).reshape(
        -1, size
    )


def moment_work(operator: MomentOperator, delays: tuple[int, ...]) -> float:
    """Return about how many operations a step of `second_moments` takes."""
    full = operator.side - len(delays) + sum(delays)
    mixing = operator.groups * (operator.groups > 1) * full**2
    if not delays:
        return 3e4 + len(operator.modes) * operator.side**2 * min(operator.side, 20)
    return (
        3e4
        + operator.groups * mixing
        + full * (operator.side * operator.groups) ** 2
        + len(operator.modes) * operator.side**3
    )


def second_moments(
    operator: MomentOperator, delays: tuple[int, ...], start: Floats, weights: Floats | None = None
) -> Iterator[Floats]:
    """Yield the second moments jointly with each group, shape (groups, core size, core size), step after step.

    With `weights` for each group on the lines' entries, newest first, a further row and column are those of their sum.
    """
    states = operator.side - len(delays)
    full = np.zeros((operator.groups, states + sum(delays), states + sum(delays)))
    full[:, :states, :states] = start
    while not delays:
        yield full
        full = operator(full)
    mixing = operator.outer @ operator.inner
    check_size(4, operator.groups * operator.side)
    mean = mean_matrix(operator).reshape(operator.groups * operator.side, -1)
    for places in _ring_places(states, delays):
        rows = full.take(places, axis=1)
        core = rows.take(places, axis=2)
        if weights is None:
            yield core
        else:
            ends = np.cumsum(delays)
            lines = zip(np.split(weights, ends[:-1], axis=1), places[states:] - states - ends + delays, strict=True)
            in_rings = np.hstack([np.roll(line[:, ::-1], oldest, axis=1) for line, oldest in lines])
            with_sum = (full[..., states:] @ in_rings[..., None])[..., 0]
            yield bordered(core, with_sum[:, places], (with_sum[:, states:] * in_rings).sum(axis=1))
        rows = (mean @ rows.reshape(len(mean), -1)).reshape(rows.shape)
        # Rounding leaves a skew part, which does not follow the loop's motion here and can grow.
        rows[..., places] = operator(core + core.mT) / 2
        if operator.groups > 1:
            full = mix(mixing, full)
        full[:, places], full[..., :states] = rows, rows[:, :states].mT
        for line in range(states, operator.side):
            full[..., places[line]] = rows[:, line]
