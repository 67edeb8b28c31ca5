"""`CascadeStability`: whether a cascade is stable on its two links, and what that rests on."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, repeat

import numpy as np

from codesign.analysis.cascade.system import CascadeSystem, LiftedSystem, cascade_system
from codesign.analysis.cascade.uncertain_link import UncertainLink
from codesign.analysis.classical import steady_channel
from codesign.analysis.stability.patterns import coupling
from codesign.analysis.stability.refinement import Estimate, Refinement, refined
from codesign.common.arrays import Floats
from codesign.common.errors import ConvergenceError, SizeLimitError
from codesign.common.threads import one_blas_thread
from codesign.engine.cascade_links import affordable_pairs, as_felt, cascade_of, exact_outer, pair_states, paired
from codesign.engine.stability import Stability, speeds
from codesign.loop.cascade.inner import in_series
from codesign.loop.cascade.lifted import mean_loop
from codesign.loop.cascade.links import LinkPair, steps_until
from codesign.studyfile.spec import Spec
from network_models import Channel, NetworkModelError
from network_models.patterns import LoopTraits, Resolution

#: The most states of all pairs of channels at one resolution, and the most `Period.work` of them.
_MOST_STATES, _MOST_WORK = 12_000, 0.1
#: Up to this work a map can refine the channels at each setting. Setting up a system counts as the second.
_QUICK_WORK, _WORK_TO_SET_UP = 5e-3, 3e-4


def _work(systems: Sequence[CascadeSystem | LiftedSystem]) -> float:
    return _WORK_TO_SET_UP * len(systems) + sum(it.period.work for it in systems if isinstance(it, CascadeSystem))


@dataclass(frozen=True, eq=False)
class _Link:
    """One link's usual channels, and how they fall short of its model, if they do."""

    spec: Spec
    channels: Sequence[Channel]
    approximation: str | None
    traits: LoopTraits

    def resolutions(self) -> Iterator[Resolution]:
        if self.approximation is None:
            return repeat(Resolution((), is_real=True))
        assert self.spec.period
        return self.spec.network.resolutions(self.spec.period, self.traits)

    def cases(self, resolution: Resolution) -> Sequence[Channel]:
        if sum(np.count_nonzero(each.chances) for each in resolution.cases) > _MOST_STATES:
            raise SizeLimitError("The patterns are too long for a cascade.")
        return [it.channel(index) for it in resolution.cases for index in range(len(it.chances))] or self.channels


@dataclass(frozen=True, eq=False, kw_only=True)
class _Joint(Resolution):
    """A resolution of the outer link, and one of the inner link."""

    parts: tuple[Resolution, Resolution]


class CascadeStability(Stability):
    """Exact channels decide by themselves. For approximate ones, a proof for every timing within limits comes first.

    Without one they are refined, both links in step, if they can be.
    """

    def __init__(self, spec: Spec, pairs: Sequence[Channel], *, as_exact: bool = False) -> None:
        (cascade, inner), both = cascade_of(spec), [each for each in pairs if isinstance(each, LinkPair)]
        self._spec, self._usual, self._cascade, self.close = spec, pairs, cascade, cascade.close
        self._of_pair: dict[Channel, CascadeSystem | LiftedSystem] = {}
        own = None if as_exact or exact_outer(spec) else spec.network.approximation(cascade.period)
        inners = None if as_exact else inner.network.approximation(cascade.inner.period)
        self.approximation = " ".join(filter(None, (own, inners and f"On the inner link: {inners}"))) or None
        moves = speeds(in_series(cascade.inner.plant, cascade.plant)) if self.approximation else ()
        traits = LoopTraits(cascade.inner.plant.dead_time, *moves)._replace(is_large=True)
        self._links = (
            _Link(spec, list(dict.fromkeys(each.outer for each in both)), own, traits),
            _Link(inner, list(dict.fromkeys(each.inner for each in both)), inners, traits),
        )

    def of_pair(self, pair: Channel) -> CascadeSystem | LiftedSystem:
        """Return the cascade's system on a pair of channels."""
        if pair not in self._of_pair:
            self._of_pair[pair] = cascade_system(self._cascade.across(pair))
        return self._of_pair[pair]

    def on(self, channels: Sequence[Channel]) -> bool | None:
        verdicts = (self.of_pair(pair).is_stable() for pair in channels)
        return min(verdicts, key=(False, None, True).index)

    @cached_property
    def _uncertain_links(self) -> list[UncertainLink | None]:
        from codesign.engine.guarantees import uncertain_link

        return list(map(uncertain_link, (link.spec for link in self._links), self._cascade.stages))

    @cached_property
    def _within_limits(self) -> bool | None:
        """The verdict for every timing within the limits of both links, if they are approximate and it is proven."""
        if not self.approximation:
            return None
        from codesign.analysis.cascade.small_gain import verdict_within_limits

        outer, inner = self._uncertain_links
        with one_blas_thread():
            return verdict_within_limits(outer, inner) if outer and inner else None

    @cached_property
    def is_guaranteed(self) -> bool:
        return self._within_limits is True

    @property
    def grounds_within_limits(self) -> str | None:
        if self._within_limits is None:
            return None
        has_chances = any(link and link.chains for link in self._uncertain_links)
        losses = ", with losses at their chances" * has_chances
        return f"a proof for every timing within the bounds of both links{losses}"

    @cached_property
    def verdict(self) -> bool | None:
        is_settled = self._within_limits is not None or (self.approximation and self._spec.by_proof_alone)
        return self._within_limits if is_settled else super().verdict

    @cached_property
    def _resolution_for_metrics(self) -> Resolution | None:
        return next(self._resolutions(), None) if self.is_guaranteed else super()._resolution_for_metrics

    @property
    def _spans_its_timing(self) -> bool:
        return all(link.spec.network.spans_its_timing for link in self._links if link.approximation)

    @cached_property
    def _needs_refining(self) -> bool:
        return self.approximation is not None and self._within_limits is None and not self._spec.by_proof_alone

    @cached_property
    def spectral_radius(self) -> float:
        if estimate := self.estimate:
            return math.exp(estimate.growth)
        with suppress(ConvergenceError):
            return max(self.of_pair(pair).spectral_radius() for pair in self._usual)
        return math.nan

    @cached_property
    def _refinement(self) -> Refinement:
        return Refinement(self._estimates())

    def _resolutions(self) -> Iterator[_Joint]:
        return map(self._joint, *(link.resolutions() for link in self._links))

    def _estimates(self) -> Iterator[Estimate]:
        for levels, estimate in enumerate(refined(self._growths, self._coupling, self._resolutions()), start=2):
            yield replace(estimate, error=estimate.error + self._rounding / levels)

    def _joint(self, *parts: Resolution) -> _Joint:
        def pairs(choose: Callable[[Resolution], Callable[[], Sequence[Channel]] | None]) -> list[LinkPair]:
            each = (
                make() if (make := choose(it)) else link.channels for link, it in zip(self._links, parts, strict=True)
            )
            return affordable_pairs(self._spec, *each)

        return _Joint(
            (),
            all(it.is_real for it in parts),
            min(filter(None, (it.phases for it in parts)), default=0),
            min(filter(None, (it.stand_in for it in parts)), default=0),
            any(it.is_rough for it in parts),
            (lambda: pairs(lambda it: it.channels)) if any(it.channels for it in parts) else None,
            (lambda: pairs(lambda it: it.rougher_channels or it.channels))
            if any(it.rougher_channels for it in parts)
            else None,
            parts=(parts[0], parts[1]),
        )

    def _systems_at(self, resolution: Resolution) -> list[CascadeSystem | LiftedSystem]:
        assert isinstance(resolution, _Joint)
        outers, inners = (link.cases(it) for link, it in zip(self._links, resolution.parts, strict=True))
        outers = as_felt(self._cascade, outers)
        if pair_states(self._cascade, outers, inners) > _MOST_STATES:
            raise SizeLimitError("The patterns are too long for a cascade.")
        systems = [cascade_system(self._cascade.across(pair)) for pair in paired(outers, inners, self._cascade.ratio)]
        if _work(systems) > _MOST_WORK:
            raise SizeLimitError("The patterns are too long for so large a cascade.")
        return systems

    def _growths(self, resolution: Resolution) -> Floats:
        systems = self._systems_at(resolution)
        # Each is let go once it has its radius.
        radii = [systems.pop().spectral_radius() for _ in range(len(systems))]
        return np.log(np.clip(radii, 1e-30, 1e30))

    @property
    def is_slow_to_refine(self) -> bool:
        if self.approximation is None:
            return False
        with suppress(SizeLimitError, NetworkModelError):
            return sum(_work(self._systems_at(each)) for each in islice(self._resolutions(), 2)) > _QUICK_WORK
        return True

    def _coupling(self, resolution: Resolution) -> Floats:
        """Return by what share one period's condition can change the slowest mode, on either link."""
        assert isinstance(resolution, _Joint)
        cascade, parts = self._cascade, zip(self._links, resolution.parts, strict=True)
        outer, inner = (
            it.cases[0].conditions if it.stand_in else steady_channel(link.channels[0].mean_latency)
            for link, it in parts
        )
        # The inner condition stays through an outer period, and its own loop can be pumped in each of its steps.
        held = inner.with_transitions(np.eye(inner.size))
        within = cascade.ratio * coupling(cascade.inner.close(inner)) if inner.size > 1 else 0.0
        return coupling(mean_loop(cascade.across(LinkPair(outer, held, cascade.ratio)))) + within

    @cached_property
    def _rounding(self) -> float:
        """What one inner period more of latency does to the growth, if jitter can move a set-point across a sample.

        Levels of jitter give the chance of that only as finely as there are levels.
        """
        limits, step = self._links[0].channels[0].scan_limits, self._cascade.inner.period
        if not (self._links[0].approximation and limits):
            return 0.0
        if not np.ptp(
            steps_until(np.add.outer(np.multiply(limits.slots, limits.scan), limits.write), step), axis=1
        ).any():
            return 0.0
        rates = self._cascade.across(self._usual[0])
        later = cascade_system(rates.with_dead_time(rates.outer.plant.dead_time + step))
        radii = np.clip([self.of_pair(self._usual[0]).spectral_radius(), later.spectral_radius()], 1e-30, 1e30)
        return float(np.ptp(np.log(radii)))
