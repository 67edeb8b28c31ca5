"""Where the second moments of a system with long delay lines are kept, in as many unknowns as the lines are long.

Two entries of the lines keep their joint moment as they move along, but for the chain's mixing. So all moments follow
from those with the *head* of the system: its states and the newest entry of each line.

A *column* is a state or a line's entry, in the order of the written-out system. The unknowns are the moments of each
column with the head, shape (columns, groups, core size). The *tail* is the states and what each line delivers.

To let a system grow by some factor in each step, each head takes all the growth of its line at once.
"""

from __future__ import annotations

from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from codesign.analysis.stability.moments import MomentOperator
from codesign.common.arrays import Floats, Ints


class Source(NamedTuple):
    """What is added to the moments in each step.

    A source on the entries behind the heads gathers on the `diagonal`, of shape (columns, groups), which the unknowns
    leave out. They feel it where a line delivers it: in the `head`, and in what `Layout.received` returns.
    """

    head: Floats
    diagonal: Floats
    received: Floats | None = None


def powers_of(mixing: Floats, count: int) -> Floats:
    """Return the powers of a matrix from 0 to ``count − 1``."""
    powers = np.eye(len(mixing))[None]
    while len(powers) < count:
        powers = np.concatenate([powers, powers[: count - len(powers)] @ (powers[-1] @ mixing)])
    return powers


class Layout:
    """The columns of a system with these delay lines. Only the chain of `operator` matters, and not its modes."""

    #: Whether every line moves in every step, and delivers its oldest entry.
    is_plain = True
    #: Whether stalls alone keep the moments from dying out.
    stalls_too_long = False

    def __init__(self, operator: MomentOperator, delays: tuple[int, ...]) -> None:
        self.delays, self.states, self.groups = delays, operator.side - len(delays), operator.groups
        self.lengths = np.array((1,) * self.states + delays)
        self.heads, self.tails = self.lengths.cumsum() - self.lengths, self.lengths.cumsum() - 1
        self.columns = int(self.lengths.sum())
        #: The entry of the core to which each column belongs, and its weight in that entry of the tail.
        self.owner = np.repeat(np.arange(operator.side), self.lengths)
        self.weights = np.isin(np.arange(self.columns), self.tails).astype(float)
        #: How many steps each column lies behind the head, and the columns that do.
        self.ages = np.arange(self.columns) - self.heads[self.owner]
        self.behind = np.flatnonzero(self.ages)
        #: The entries of the core whose head is their tail.
        self.undelayed = np.flatnonzero(self.lengths == 1)
        #: The first so many lines always move. In each mode the others either move, or stay and grow by `stalls`.
        self.moving = len(delays)
        self.stalls: Floats = np.zeros(len(operator.modes))
        self._mixing = operator.outer @ operator.inner

    @cached_property
    def mixing_powers(self) -> Floats:
        """The chain's mixing of the groups over each number of steps that a line can hold."""
        return powers_of(self._mixing, max(self.delays))

    def on_head(self, head: Floats) -> Source:
        """Return the source that adds this to the moments of the head, and nothing to the others."""
        return Source(head, np.zeros((self.columns, self.groups)))

    def source(self, operator: MomentOperator, weights: Floats) -> Source:
        """Return the source that adds to each column's square the weight of its entry of the core."""
        diagonal = self.diagonal(weights)
        return Source(operator.identity() * weights + operator(self.in_tail(diagonal)), diagonal)

    def diagonal(self, weights: Floats) -> Floats:
        """Return the `diagonal` of that source."""
        return np.outer(weights[self.owner] * self.ages, np.ones(self.groups))

    def in_tail(self, diagonal: Floats) -> Floats:
        """Return what a source's diagonal adds to the moments of the tail."""
        squares = np.add.reduceat(self.weights[:, None] ** 2 * diagonal, self.heads)
        return squares.T[:, None] * np.eye(len(squares))

    def trace_back(self, first: Ints, second: Ints) -> tuple[Ints, Ints, Ints]:
        """Say where the moment of two columns is kept: the steps since one was in the head, the column and the row."""
        steps = np.minimum(self.ages[first], self.ages[second])
        first_is_newer = self.ages[first] <= self.ages[second]
        older, newer = np.where(first_is_newer, second, first), np.where(first_is_newer, first, second)
        return steps, older - steps, self.owner[newer]

    def _against_line_tails(self, columns: Ints) -> tuple[Floats, Ints, Ints]:
        steps, column, row = self.trace_back(columns[:, None], self.tails[None, self.states :])
        return self.mixing_powers[steps], column, row

    @cached_property
    def _in_the_lines(self) -> tuple[Floats, Ints, Ints]:
        return self._against_line_tails(np.arange(self.states, self.columns))

    @cached_property
    def _at_the_ends(self) -> tuple[Floats, Ints, Ints]:
        return self._against_line_tails(self.tails[self.states :])

    @staticmethod
    def _gathered(unknowns: Floats, powers: Floats, column: Ints, row: Ints) -> Floats:
        return (powers @ unknowns[column, :, row][..., None])[..., 0].mT

    def received(self, unknowns: Floats) -> Floats:
        """Return the moments of the lines' columns with what the lines deliver: shape (columns, groups, lines)."""
        return self._gathered(unknowns, *self._in_the_lines)

    def tail_moments(self, head: Floats, unknowns: Floats, received: Floats | None = None) -> Floats:
        """Return the moments of the tail, given those of the head: shape (groups, core size, core size).

        A layout that is slow to find what is `received` may take it from the caller.
        """
        states, tail = self.states, head.copy()
        of_lines = unknowns[self.tails[states:]].swapaxes(0, 1)
        tail[:, states:], tail[:, :, states:] = of_lines, of_lines.mT
        tail[:, states:, states:] = self._gathered(unknowns, *self._at_the_ends).swapaxes(0, 1)
        return tail

    def of_sum(self, unknowns: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Return the moments of a sum of the lines' entries: with the tail, and with itself.

        The `weights` have the shape (groups, entries), and are zero on lines that stall.
        """
        with_tail = np.concatenate([unknowns[self.states :, :, : self.states], self.received(unknowns)], axis=-1)
        square, heads = np.zeros(self.groups), self.heads[self.states :]
        lines = [it for it in enumerate(np.split(weights.T, heads[1:] - self.states)) if it[1].any()]
        for (newer, own), (older, other) in product(lines, repeat=2):
            # Each pair of entries is counted from the newer one, which was in the head as many steps ago as it is old.
            count, length = min(len(own), len(other)), 2 ** (2 * len(other)).bit_length()
            with_head = 2 * unknowns[heads[older] : heads[older] + len(other), :, self.states + newer]
            with_head[0] /= 2
            spectrum = np.fft.rfft(with_head, length, axis=0).conj()
            for group in range(self.groups):
                behind = np.fft.irfft(np.fft.rfft(other[:, group], length)[:, None] * spectrum, length, axis=0)
                square[group] += own[:count, group] @ (self.mixing_powers[:count, group] * behind[:count]).sum(axis=1)
        return np.einsum("gc,cgr->gr", weights, with_tail), square

    def triangle(self, unknowns: Floats, diagonal: Floats, group: int) -> Floats:
        """Return one group of `written_out`, with its columns in some order. Only the upper triangle counts."""
        by_row, order = np.ascontiguousarray(unknowns.transpose(2, 1, 0)), np.argsort(self.ages, kind="stable")
        triangle = np.zeros((self.columns, self.columns))
        for place, (age, row) in enumerate(zip(self.ages[order].tolist(), self.owner[order].tolist(), strict=True)):
            triangle[place, place:] = (self.mixing_powers[age, group] @ by_row[row]).take(order[place:] - age)
        np.fill_diagonal(triangle, triangle.diagonal() + diagonal[order, group])
        return triangle

    def written_out(self, unknowns: Floats, diagonal: Floats) -> Floats:
        """Return the moments of all columns with each other: shape (groups, columns, columns)."""
        rows, every = np.empty((self.columns, *unknowns.shape[1::-1])), np.arange(self.columns)
        rows[self.heads] = unknowns.transpose(2, 1, 0)
        for column in self.behind.tolist():
            np.matmul(self._mixing, rows[column - 1, :, :-1], out=rows[column, :, 1:])
            rows[column][:, self.heads] = unknowns[column]
        rows[every, :, every] += diagonal
        return rows.swapaxes(0, 1)
