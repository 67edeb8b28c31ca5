"""The mean motion of a jump system with delay lines, taken jointly with each group of the chain's states.

It is a fixed linear recursion, whose core is flat with the axes (groups, core size). The lines start empty.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import islice

import numpy as np

from codesign.analysis.responses.lifting import Lifted
from codesign.analysis.stability.delay_layout import powers_of
from codesign.analysis.stability.linear_steps import mean_matrix, mean_step
from codesign.analysis.stability.moments import MomentOperator
from codesign.common.arrays import Floats, Ints
from codesign.loop.delay_lines import Recursion, check_size

POWERS_UP_TO_STATES = 300
LIFTED_UP_TO_STATES = 1500
_BLOCK_WITHOUT_LINES, _LONG_LINE, _MOST_READOUT_ENTRIES = 256, 32, 4_000_000


class Powers:
    """The outputs ``readouts · step^k · start``, by two short lists of powers."""

    def __init__(self, step: Floats, start: Floats, readouts: Floats) -> None:
        self._power, self._near, self._start, self._count = step, readouts, start, len(readouts)

    def up_to(self, periods: int) -> Floats:
        """Return the outputs of the first periods. Period ``a·stride + b`` takes the powers `b` and ``a·stride``."""
        # A squaring costs as much as a fifth of the side in steps, and a step no less than a call.
        while (stride := len(self._near) // self._count) * max(stride * self._count, len(self._start) / 2) < periods:
            self._power, self._near = self._power @ self._power, np.vstack([self._near, self._near @ self._power])
        far = np.empty((-(-periods // stride), len(self._start)))
        far[0] = self._start
        for index in range(1, len(far)):
            np.matmul(self._power, far[index - 1], out=far[index])
        return (far @ self._near.T).reshape(-1, self._count)[:periods]


class _Blocks:
    """The same in blocks as long as the shortest line, since all that a block receives was sent before it."""

    def __init__(self, operator: MomentOperator, delays: tuple[int, ...], start: Floats, readouts: Floats) -> None:
        self._coming = (core @ readouts.T for core in self._cores(operator, delays, start))
        self._outputs = np.empty((0, len(readouts)))

    @staticmethod
    def _cores(operator: MomentOperator, delays: tuple[int, ...], start: Floats) -> Iterator[Floats]:
        groups, side, states = operator.groups, operator.side, operator.side - len(delays)
        along = mean_step(replace(operator, modes=operator.modes * (np.arange(side) < states)))
        from_lines = mean_matrix(replace(operator, modes=operator.modes[..., states:])).reshape(groups * side, -1).T
        # The chain moves on while a value travels along its line.
        mixings = [np.linalg.matrix_power(operator.outer @ operator.inner, delay - 1).T for delay in delays]
        lines, length = [np.zeros((delay, groups)) for delay in delays], min(delays, default=_BLOCK_WITHOUT_LINES)
        while True:
            received = np.reshape([line[:length] for line in lines], (len(delays), length, groups)).transpose(1, 2, 0)
            block = np.vstack([start, received.reshape(length, -1) @ from_lines])
            along.accumulate(block)
            start, by_group = block[-1], block.reshape(length + 1, groups, side)
            for index, mixing in enumerate(mixings):
                lines[index] = np.vstack([lines[index][length:], by_group[1:, :, states + index] @ mixing])
            by_group[:-1, :, states:] = received
            yield block[:-1]

    def up_to(self, periods: int) -> Floats:
        """Return the outputs of the first periods."""
        parts, count = [self._outputs], len(self._outputs)
        while count < periods:
            parts.append(next(self._coming))
            count += len(parts[-1])
        self._outputs = np.concatenate(parts)
        return self._outputs[:periods]


class _LiftedRun:
    """The same from one product for each block."""

    def __init__(self, lifted: Lifted, start: Floats, readouts: Floats) -> None:
        self._blocks, self._readouts = lifted.blocks(start), lifted.readouts(readouts).T
        self._length, self._outputs = lifted.length, np.empty((0, len(readouts)))

    def up_to(self, periods: int) -> Floats:
        """Return the outputs of the first periods."""
        if (missing := periods - len(self._outputs)) > 0:
            blocks = np.array(list(islice(self._blocks, -(-missing // self._length))))
            self._outputs = np.vstack([self._outputs, (blocks @ self._readouts).reshape(-1, self._outputs.shape[1])])
        return self._outputs[:periods]


class Means:
    """The means of the system whose second moments `operator` moves."""

    def __init__(self, operator: MomentOperator, delays: tuple[int, ...]) -> None:
        self._operator, self._delays = operator, delays
        self._states = operator.side - len(delays)
        is_short = min(delays, default=0) < _LONG_LINE
        self._is_small = is_short and operator.groups * (self._states + sum(delays)) <= POWERS_UP_TO_STATES

    @property
    def affordable_periods(self) -> float:
        """For how long the means can be followed in a few seconds."""
        return math.inf if self._is_small else 5 / (self._lifted.seconds_per_period if self._lifted else self._stepping)

    @property
    def _stepping(self) -> float:
        """About how many seconds `_Blocks` takes for a period."""
        size = self._operator.groups * self._operator.side
        return (
            2e-5 / min(self._delays, default=_BLOCK_WITHOUT_LINES) + 1e-7 + min(2e-10 * size**2, 1.5e-5 + 1e-8 * size)
        )

    @cached_property
    def _lifted(self) -> Lifted | None:
        """The recursion in blocks, where that is the quicker way."""
        if not self._delays or self._operator.groups * self._operator.side > LIFTED_UP_TO_STATES:
            return None
        groups, size = self._operator.groups, self._operator.groups * self._states
        matrix = self._step[self._lines_last][:, self._lines_last]
        sent, received, delays = [matrix[:size]], [np.eye(len(matrix), size)], []
        for line, delay in enumerate(self._delays):
            # The chain forgets its state along a long line, so that one value stands for those of all the groups.
            spread, weights, _ = np.linalg.svd(self._mixing(delay))
            spread = spread[:, weights > groups * np.finfo(float).eps * weights[0]]
            places = slice(size + line * groups, size + (line + 1) * groups)
            sent.append(spread.T @ matrix[places])
            received.append(np.eye(len(matrix))[:, places] @ spread)
            delays += [delay] * spread.shape[1]
        core = np.hstack(received)
        lifted = Lifted(Recursion(np.vstack(sent) @ core, size, tuple(delays)), core)
        return lifted if size < POWERS_UP_TO_STATES or lifted.seconds_per_period < self._stepping / 3 else None

    @property
    def _lines_last(self) -> Ints:
        """The order in which the groups of each state stand together, and then those of each line."""
        return np.arange(self._operator.groups * self._operator.side).reshape(self._operator.groups, -1).T.ravel()

    def _mixing(self, delay: int) -> Floats:
        """Return how the chain moves on while a value travels along a line."""
        return np.linalg.matrix_power(self._operator.outer @ self._operator.inner, delay - 1)

    @cached_property
    def _step(self) -> Floats:
        """The step from the core to ``[next state; what the lines will deliver]``."""
        operator = self._operator
        check_size(4, operator.groups * operator.side)
        step = mean_matrix(operator).copy()
        for line, delay in enumerate(self._delays, start=self._states):
            step[:, line] = np.tensordot(self._mixing(delay), step[:, line], 1)
        return step.reshape((operator.groups * operator.side,) * 2)

    def run(self, start: Floats, readouts: Floats) -> Powers | _LiftedRun | _Blocks:
        """Return ``readouts · core`` in each period, for a `start` of shape (groups, states)."""
        groups, lines_last = self._operator.groups, self._lines_last
        if not self._is_small:
            if (lifted := self._lifted) and len(readouts) * lifted.length * lifted.width <= _MOST_READOUT_ENTRIES:
                return _LiftedRun(lifted, start.T.ravel(), readouts[:, lines_last])
            return _Blocks(
                self._operator, self._delays, np.pad(start, ((0, 0), (0, len(self._delays)))).ravel(), readouts
            )
        matrix = np.vstack([self._step[lines_last], readouts])[:, lines_last]
        whole = Recursion(matrix, groups * self._states, tuple(np.repeat(self._delays, groups).tolist())).written_out()
        return Powers(whole.core, np.pad(start.T.ravel(), (0, whole.states - start.size)), whole.matrix[whole.states :])

    def run_with_lines(
        self, start: Floats, readouts: Floats, weights: Floats, group_of: Ints
    ) -> Callable[[int], Floats]:
        """Return the same up to any period, each with a weighted sum of the lines' entries in its own group added.

        The `weights` have a row for each group, and each line's newest entry first.
        """
        operator, lines = self._operator, np.split(weights.T, np.cumsum(self._delays)[:-1])
        used = [index for index, line in enumerate(lines) if line.any()]
        sent = mean_matrix(replace(operator, modes=operator.modes[:, self._states + np.array(used)]))
        run = self.run(start, np.vstack([readouts, sent.swapaxes(0, 1).reshape(-1, readouts.shape[1])]))
        # An entry is what was sent as many periods ago as it is old, and the chain has moved on meanwhile.
        powers = powers_of(operator.outer @ operator.inner, block := max(self._delays[index] for index in used))
        block = 2 ** (block - 1).bit_length()
        kernels = (lines[index][..., None] * powers[: self._delays[index]] for index in used)
        spectrum = np.concatenate([np.fft.rfft(kernel, 2 * block, axis=0) for kernel in kernels], axis=-1)

        def up_to(periods: int) -> Floats:
            own, sent = np.split(run.up_to(periods), [len(readouts)], axis=1)
            blocks = np.pad(sent[:-1], ((1, -periods % block), (0, 0))).reshape(-1, block, sent.shape[1])
            sums = np.fft.irfft(spectrum @ np.fft.rfft(blocks, 2 * block, axis=1).transpose(1, 2, 0), axis=0)
            sums[:block, :, 1:] += sums[block:, :, :-1]
            return own + sums[:block].transpose(2, 0, 1).reshape(-1, operator.groups)[:periods, group_of]

        return up_to

    def rest(self, constants: Floats) -> Floats:
        """Return the core at which a stable system rests, if its first state stays at `constants` in the groups."""
        step, core = self._step, np.zeros(self._operator.groups * self._operator.side)
        is_free = np.arange(len(core)) % self._operator.side > 0
        core[~is_free] = constants
        core[is_free] = np.linalg.solve(np.eye(is_free.sum()) - step[np.ix_(is_free, is_free)], step[is_free] @ core)
        return core
