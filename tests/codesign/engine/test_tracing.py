"""Areas of known shape stand in for a loop's, and real loops are compared with every point judged alone."""

import math

import numpy as np
import pytest
from support.loops import evaluate, study

from codesign.engine import lines, tracing
from codesign.engine.outline import encloses
from codesign.engine.points import Depth, Point
from codesign.engine.screening import cheap_limits

TOLERANCE = 1 / 500


def disc(z, centre, radius):
    return abs(z - centre) - radius


#: Each limit's distance outside of its edge, in shares of the axes.
SHAPES = {
    "two discs": {"cost": lambda z: np.minimum(disc(z, 0.3 + 0.3j, 0.2), disc(z, 0.8 + 0.7j, 0.06))},
    "ring": {"cost": lambda z: disc(z, 0.5 + 0.5j, 0.4), "iae": lambda z: -disc(z, 0.55 + 0.5j, 0.15)},
    "corner": {"cost": lambda z: (z.real + z.imag - 1.13) / 2**0.5, "iae": lambda z: (z.imag - 2 * z.real) / 5**0.5},
    "thin band": {"cost": lambda z: abs(z.imag - 0.6 * z.real - 0.213) / 1.17 - 0.006},
    "thin arc": {"cost": lambda z: disc(z, 0, 0.71), "iae": lambda z: -disc(z, 0, 0.7)},
    "thin gap": {"cost": lambda z: 0.005 - abs(z.imag - 0.6 * z.real - 0.213) / 1.17},
    "sharp tip": {"cost": lambda z: z.imag - 0.51 - 0.1 * (0.87 - z.real), "iae": lambda z: 0.51 - z.imag},
}


def region_of(monkeypatch, limits, obstacle=None, judged_in_full=None, **keys):
    def judge(spec, values, depth=Depth.FULL, **_):
        place, shortfalls = complex(values["plant.gain"] - 1, values["plant.time_constant"] - 1), ()
        asked = {Depth.FULL: limits, Depth.SCREEN: cheap_limits(spec), Depth.STABILITY: ()}[depth]
        for name, limit in ((name, limits[name]) for name in asked):
            shortfalls += ((name, limit(place)),)
            if limit(place) > 0:
                return Point(obstacle) if obstacle else Point(name, shortfalls=shortfalls)
        if depth is Depth.FULL and judged_in_full is not None:
            judged_in_full.append(place)
        return Point(None, shortfalls=shortfalls)

    for module in (lines, tracing):
        monkeypatch.setattr(module, "judge_point", judge)
    return study("jitter", **keys).region("plant.gain=1..2", "plant.time_constant=1..2", jobs=1)


@pytest.mark.parametrize("limits", SHAPES.values(), ids=SHAPES)
def test_an_area_is_right_to_the_tolerance(monkeypatch, limits):
    found = region_of(monkeypatch, limits)

    def outside(x, y):
        return np.max([limit(x - 1 + 1j * (y[:, None] - 1)) for limit in limits.values()], axis=0)

    fine = np.linspace(1, 2, 301)
    wrong = encloses(found.found.admissible, fine, fine) != (outside(fine, fine) <= 0)
    assert abs(outside(fine, fine)[wrong]).max(initial=0) <= TOLERANCE
    np.testing.assert_array_equal(found.admissible, outside(found.x, found.y) <= 0)
    assert {edge.limit for edge in found.edges} == set(limits)
    assert found.note is None


def test_an_edge_of_a_cheap_limit_is_followed_with_few_runs_and_each_vertex_judged(monkeypatch):
    limits = {"peak_sensitivity": lambda z: disc(z, 0.4 + 0.5j, 0.35), "overshoot": lambda z: z.real - 0.68}
    keys = {"max_peak_sensitivity": 2, "max_overshoot": 0.2, "share_of_runs": 0.9}
    found = region_of(monkeypatch, limits, None, judged := [], **{f"requirements__{k}": v for k, v in keys.items()})
    outside = np.max([limit(found.x - 1 + 1j * (found.y[:, None] - 1)) for limit in limits.values()], axis=0)
    assert not found.admissible[outside > 0].any()
    assert found.admissible[outside < -1 / 50].all()
    assert {complex(x - 1, y - 1) for (x, y), _ in found.found.admissible[0]} <= set(judged)
    assert len(judged) < 120


def test_an_undecided_area_is_not_admissible(monkeypatch):
    found = region_of(monkeypatch, {"cost": lambda z: -disc(z, 0.5 + 0.5j, 0.21)}, "undecided")
    inside = disc(found.x - 1 + 1j * (found.y[:, None] - 1), 0.5 + 0.5j, 0.21) < 0
    np.testing.assert_array_equal(found.admissible, ~inside)
    np.testing.assert_array_equal(np.equal(found.to_dict()["obstacle"], "undecided"), inside)


@pytest.mark.campaign
def test_a_loops_edges_have_the_limit_within_the_tolerance():
    loop = study("jitter", requirements__max_overshoot="25 %", requirements__max_peak_sensitivity=2)
    found = loop.region("controller.kp=0..3", "controller.ki=1..150", jobs=1)
    edges, sizes = [edge for edge in found.edges if edge.bounds == "admissible"], np.array([3, 149])
    assert {edge.limit for edge in edges} == {"overshoot", "peak_sensitivity"}
    for edge in edges:
        vertices = np.column_stack([edge.x, edge.y])[1:-1]
        for start, end in zip(vertices[::2], vertices[1::2], strict=False):
            along = (end - start) / sizes
            outwards = TOLERANCE * sizes * along[::-1] * (1, -1) / math.hypot(*along)
            for side in (-1, 1):
                kp, ki = (start + end) / 2 + side * outwards
                assert evaluate(loop.with_values({"controller.kp": kp, "controller.ki": ki})).feasible is (side < 0)


@pytest.mark.campaign
@pytest.mark.parametrize(
    ("name", "values", "x", "y"),
    [
        ("jitter", {"max_overshoot": 0.25, "max_peak_sensitivity": 2}, "controller.kp=0..3", "controller.ki=1..150"),
        ("jitter", {"max_settling_time": 0.08}, "controller.kp=0..3", "controller.ki=1..150"),
        ("jitter", {"max_cost": 12}, "network.actuator_loss=0..0.9", "controller.period=5ms..40ms"),
        ("smith", {}, "controller.delay=0..150ms", "plant.gain=0.2..4"),
        ("sampling", {}, "controller.period=0.1..2", "network.latency=0..1"),
        ("epa", {}, "network.slot_margin=0.1ms..2ms", "network.latency=0..12ms"),
    ],
)
def test_an_inferred_grid_is_the_judged_one(name, values, x, y):
    loop = study(name, **{f"requirements__{key}": value for key, value in values.items()})
    traced, judged = loop.region(x, y, jobs=1), loop.region(x, y, points=31, jobs=1)
    assert traced.inferred.any()
    np.testing.assert_array_equal(traced.admissible[::2, ::2], judged.admissible)
    np.testing.assert_array_equal(traced.stable[::2, ::2], judged.stable)
