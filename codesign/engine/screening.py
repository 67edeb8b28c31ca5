"""The limits that can be tested without solving for the loop's stability, which is the dear part of a long loop."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from codesign.engine.evaluation import Evaluation
from codesign.engine.requirement import Requirement
from codesign.metrics.metric import Expense
from codesign.metrics.register import METRICS
from codesign.studyfile.spec import Spec

_AT_THE_MEAN_LATENCY = ("gain_margin", "phase_margin", "peak_sensitivity")
# A cascade is so dear to refine that a setting which misses such a limit by this share is turned down without that.
_CLEAR_MISS = 0.05


def cheap_limits(spec: Spec) -> dict[str, float]:
    """Return the limits on the network alone, and on the classical margins."""
    return {
        name: limit
        for name, limit in spec.requirements.limits().items()
        if name in _AT_THE_MEAN_LATENCY or METRICS[name].expense == Expense.NETWORK
    }


def cheap_requirements(evaluation: Evaluation) -> Iterator[Requirement]:
    """Yield each of the `cheap_limits` with the value that it has if the loop is stable."""
    if not cheap_limits(spec := evaluation.spec):
        return
    # Its metrics are read off the usual channels, whether or not the loop is stable on them.
    unsolved = Evaluation(spec)
    unsolved.fine_channels = unsolved.channels
    # The verdict on stability may refine approximate channels, and so move their mean latency and their losses.
    may_move = spec.has_loop and unsolved.stability.approximation is not None
    for name, limit in cheap_limits(spec).items():
        is_rough = may_move and name in (*_AT_THE_MEAN_LATENCY, "loss_rate")
        if is_rough and not (spec.inner and name in _AT_THE_MEAN_LATENCY):
            continue
        if (compute := METRICS[name].compute) and not is_rough:
            # On exact channels the full verdict needs the same frequency response.
            evaluation.nominal = unsolved.nominal
        found = Requirement(name, limit, float(np.max(compute(unsolved))) if compute else unsolved.metric(name))
        if not is_rough or found.shortfall > _CLEAR_MISS:
            yield found
