"""What `[cost]` asks for: the noise, the weights, and the metrics that they make of mean squares."""

from __future__ import annotations

import numpy as np

from codesign.analysis.cost import Noise
from codesign.common.arrays import Floats
from codesign.studyfile.spec import Spec


def noise_of(spec: Spec) -> Noise:
    """Return the noise of `[cost]`, with one entry for each input and output."""
    plant, cost = spec.control_loop.plant, spec.cost
    return Noise(
        tuple(np.resize(cost.input_noise, plant.inputs)), tuple(np.resize(cost.measurement_noise, plant.outputs))
    )


def weights_of(spec: Spec) -> Floats:
    """Return the weights of `[cost]`: one for each output, then one for each input."""
    plant, cost = spec.control_loop.plant, spec.cost
    return np.append(np.resize(cost.output_weight, plant.outputs), np.resize(cost.control_weight, plant.inputs))


def noise_metrics(spec: Spec, squares: Floats) -> dict[str, Floats]:
    """Return the cost and the RMS values, from the mean squares on each channel along the first axis."""
    plant, weights = spec.control_loop.plant, weights_of(spec)
    return {
        "cost": (squares[..., weights > 0] @ weights[weights > 0]).max(axis=0),
        "output_rms": np.sqrt(squares[..., : plant.outputs].sum(axis=-1).max(axis=0)),
        "input_rms": np.sqrt(squares[..., plant.outputs :].sum(axis=-1).max(axis=0)),
    }
