"""A displaced cascade, until the outer step that first reads the displacement.

The outer controller is idle till then, so its link has no say. Nor has the inner link, until the inner controller first
reads the displacement. Each of its states in that step is a *start*.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from codesign.analysis.cascade.operator import Period
from codesign.common.arrays import Floats
from codesign.loop.delay_lines import check_size


class Spread(NamedTuple):
    """Second moments, shape (stacks, inner groups, side, side), of which each row of `shares` gives a start's own.

    `squares` has the mean square of each sample so far, shape (samples, starts).
    """

    shares: Floats
    moments: Floats
    squares: Floats


class UnreadCascade:
    """The vector of a `period` is displaced to `start` before the inner step of a `phase`. `row` reads the sample.

    Unless it `has_spread`, the inner link has had no say yet, and there is only one inner group.
    """

    def __init__(self, period: Period, phase: int, start: Floats, row: Floats) -> None:
        rates, head = period.rates, period.inner[0].shape[-1]
        self._idle, self._row, self._ratio = period.in_one_course(), row, rates.ratio
        self._end = rates.ratio * (1 + int(rates.samples.lags[-1]))
        self._first_random = phase + min(rates.sampled.sample_lags) + 1
        self.has_spread = self._first_random <= self._end
        vectors, samples = np.tile(start[:, None], (rates.links.inner.size, 1, 1)), []
        for step in range(phase, min(self._first_random, self._end)):
            if step and step % rates.ratio == 0:
                samples.append(row @ vectors)
                vectors = period.outer[0] @ vectors
            vectors[:, :head] = period.inner[period.order[step % rates.ratio]][0] @ vectors[:, :head]
        samples += [] if self.has_spread else [row @ vectors]
        self._early = np.reshape(samples, (-1, len(vectors))) ** 2
        members = rates.links.inner_groups.members if self.has_spread else np.ones((len(vectors), 1))
        self._starts = members[..., None, None] * vectors[:, None]

    def _periods(self) -> Iterator[tuple[Floats | None, Period]]:
        """Yield the outer step and the inner steps of each period to come. The first has begun, so it has no outer."""
        if self.has_spread:
            done = (self._first_random - 1) % self._ratio + 1
            yield None, replace(self._idle, order=self._idle.order[done:])
            yield from [(self._idle.outer[0], self._idle)] * ((self._end - self._first_random) // self._ratio)

    @cached_property
    def _mean_motion(self) -> tuple[Floats, Floats]:
        means, squares = self._starts.swapaxes(0, -1), [self._early]
        for outer, inner in self._periods():
            means = inner.mean_over_inner_steps(means if outer is None else outer @ means, forward=True)
            squares.append((self._row @ means.sum(axis=1)) ** 2)
        return means[0], np.vstack(squares)

    @property
    def means(self) -> Floats:
        """The means at the end, shape (inner groups, side, starts)."""
        return self._mean_motion[0]

    @property
    def squared_means(self) -> Floats:
        """The square of each sample's mean, shape (samples, starts)."""
        return self._mean_motion[1]

    @cached_property
    def _shares(self) -> Floats:
        """The fewest orthonormal columns that tell all starts apart. Many latencies act alike on a small plant."""
        if not self.has_spread:
            return np.eye(len(self._starts))
        moving = self._starts[:, :, self._starts.any(axis=(0, 1, 3))].sum(axis=1)
        products, parts = (moving @ moving.mT).reshape(len(moving), -1), []
        for members in self._idle.rates.links.inner_groups.members.T > 0:
            own = products[members] / abs(products[members]).max(axis=0).clip(min=1e-300)
            columns, weights, _ = np.linalg.svd(own, full_matrices=False)
            parts.append(np.eye(len(moving))[:, members] @ columns[:, weights >= 1e-13 * weights.max(initial=0)])
        return np.hstack(parts)

    @property
    def work(self) -> float:
        """About the seconds that `from_each_start` takes."""
        return self._shares.shape[1] * self._idle.work * len(list(self._periods()))

    def from_each_start(self) -> Spread:
        """Return the second moments at the end."""
        moments, squares = self._followed(self._shares)
        return Spread(self._shares, moments, np.vstack([self._early, squares @ self._shares.T]))

    def from_all_starts(self) -> Spread:
        """Return their sum over the starts, which is as little work as one."""
        moments, squares = self._followed(np.ones((len(self._starts), 1)))
        return Spread(np.ones((1, 1)), moments, np.vstack([self._early.sum(axis=1, keepdims=True), squares]))

    def _followed(self, shares: Floats) -> tuple[Floats, Floats]:
        """Return the second moments of some weighted sums of the starts, and those of the samples on the way."""
        check_size(shares.shape[1] * self._starts.shape[1], self._idle.side)
        by_group = self._starts[..., 0].swapaxes(0, 1)
        moments, squares = np.array([by_group.mT * each @ by_group for each in shares.T]), []
        for outer, inner in self._periods():
            moments = inner.over_inner_steps(moments if outer is None else outer @ moments @ outer.T, forward=True)
            squares.append(self._row @ moments.sum(axis=1) @ self._row)
        return moments, np.reshape(squares, (-1, shares.shape[1]))
