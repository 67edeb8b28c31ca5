"""Mean-square stability of a loop. The method is chosen here, and does not change the answer."""

from __future__ import annotations

from dataclasses import replace

from codesign.analysis.stability.certificate import Certificate
from codesign.analysis.stability.delay_system import DelaySystem
from codesign.analysis.stability.jump_system import JumpSystem
from codesign.analysis.stability.moments import MomentOperator
from codesign.analysis.stability.rounds import Round
from codesign.loop.closed_loop import Loop

__all__ = ["Certificate", "DelaySystem", "JumpSystem", "as_system", "in_shortest_form"]

_WRITE_OUT_UP_TO_UNKNOWNS, _WRITE_OUT_CYCLE_UP_TO_STATES = 500, 120
_LONG_LINE, _MOST_GROUPS, _WIDEST_ROUND = 30, 160, 250


def as_system(loop: Loop, near: JumpSystem | DelaySystem | None = None) -> tuple[Loop, JumpSystem | DelaySystem]:
    """Return the loop's jump system, and the loop in the states that this system has.

    A system `near` it, whose stability is known, can only make it quicker.
    """
    if _keeps_delay_lines(short := in_shortest_form(loop)):
        start = near if isinstance(near, DelaySystem) else None
        return short, DelaySystem(short.recursion.in_modes(loop.sampled.mode_of_state), loop.channel.transitions, start)
    loop = loop.written_out()
    return loop, JumpSystem(loop.modes, loop.channel.transitions)


def in_shortest_form(loop: Loop) -> Loop:
    """Return the loop as a `DelaySystem` takes it best."""
    return replace(loop, recursion=loop.recursion.condensed or loop.recursion.with_shared_lines())


def _keeps_delay_lines(loop: Loop) -> bool:
    recursion = loop.recursion
    if recursion.full_size < min(2 * recursion.core_size, recursion.core_size + _LONG_LINE):
        return False
    operator = MomentOperator.of_value(loop.modes, loop.channel.transitions)
    # A chain that goes round has a quick method of its own, and makes the iteration along a line slow.
    goes_round = (whole := Round.of(operator)) is not None and whole.groups == 1
    if operator.groups > _MOST_GROUPS or (goes_round and operator.groups * operator.side > _WIDEST_ROUND):
        return False
    if operator.cycle is not None:
        return recursion.full_size > _WRITE_OUT_CYCLE_UP_TO_STATES
    return operator.groups * recursion.full_size**2 / 2 > _WRITE_OUT_UP_TO_UNKNOWNS
