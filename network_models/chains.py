"""Facts about a finite Markov chain, given its transition matrix."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike, NDArray

from network_models.errors import NetworkModelError

# Room for probabilities typed as 0.333333; what is left over is divided out.
_SUM_TOLERANCE = 1e-5
_CHANCE_BITS = 48


def checked_probabilities(values: ArrayLike, key: str) -> NDArray[np.float64]:
    """Return probabilities that sum to 1 along the last axis, refusing ones that are not close to doing so."""
    chances = np.asarray(values, dtype=float)
    if not (chances.min() >= 0 and chances.max() <= 1 + _SUM_TOLERANCE):
        raise NetworkModelError("A probability lies outside 0 to 1. Correct it.", key)
    sums = chances.sum(axis=-1, keepdims=True)
    worst = int(np.argmax(abs(sums - 1)))
    if abs(sums.flat[worst] - 1) > _SUM_TOLERANCE:
        subject = f"Row {worst + 1} sums" if chances.ndim == 2 else "The probabilities sum"
        raise NetworkModelError(f"{subject} to {sums.flat[worst]:.6g}. Change them to sum to 1.", key)
    if chances.flags.writeable or np.any(sums != 1):
        chances = chances / sums
        chances.flags.writeable = False
    return chances


def checked_transitions(transitions: ArrayLike, states: int) -> NDArray[np.float64]:
    """Return a read-only transition matrix for so many states."""
    try:
        matrix = np.asarray(transitions, dtype=float)
    except ValueError:
        matrix = np.empty(0)
    if matrix.shape != (states, states):
        raise NetworkModelError(f"There are {states} states. Give {states} rows of {states} entries.", "transitions")
    return checked_probabilities(matrix, "transitions")


def is_independent(transitions: NDArray[np.float64]) -> bool:
    """Whether all rows are the same."""
    return bool(np.array_equal(transitions[-1], transitions[0]) and np.all(transitions == transitions[0]))


def cycle_order(transitions: NDArray[np.float64]) -> NDArray[np.int64] | None:
    """Return the states in turn from state 0, if the chain goes through all of them in one fixed cycle."""
    successors = transitions.argmax(axis=1).tolist()
    if np.count_nonzero(transitions) != len(transitions) or not transitions.any(axis=1).all():
        return None
    order = [0]
    while successors[order[-1]] != 0 and len(order) <= len(transitions):
        order.append(successors[order[-1]])
    return np.array(order) if len(order) == len(transitions) else None


def phases_of(transitions: NDArray[np.float64]) -> list[NDArray[np.int64]]:
    """Split the states into as many sets as can be, such that each step leads from one set to the next, in a ring.

    >>> [each.tolist() for each in phases_of(np.array([[0, 0.5, 0.5], [1, 0, 0], [1, 0, 0]]))]
    [[0], [1, 2]]
    """
    size = len(transitions)
    if transitions.diagonal().any():
        return [np.arange(size)]
    if (order := cycle_order(transitions)) is not None:
        return list(order[:, None])
    before, after = np.nonzero(transitions)
    neighbours: list[list[tuple[int, int]]] = [[] for _ in range(size)]
    for one, other in zip(before.tolist(), after.tolist(), strict=True):
        neighbours[one].append((other, 1))
        neighbours[other].append((one, -1))
    steps: dict[int, int] = {}
    for first in range(size):
        waiting = [(first, 0)]
        while waiting:
            state, count = waiting.pop()
            if state not in steps:
                steps[state] = count
                waiting += [(other, count + way) for other, way in neighbours[state] if other not in steps]
    counts = np.array([steps[state] for state in range(size)])
    period = max(1, int(np.gcd.reduce(counts[before] + 1 - counts[after])))
    return [np.flatnonzero(counts % period == phase) for phase in range(period)]


def communicating_classes(transitions: NDArray[np.float64]) -> list[NDArray[np.int64]]:
    """Return the sets of states that can all reach each other."""
    if transitions.all() or cycle_order(transitions) is not None:
        return [np.arange(len(transitions))]
    from scipy.sparse.csgraph import connected_components

    count, labels = connected_components(transitions > 0, connection="strong")
    return [np.flatnonzero(labels == label) for label in range(count)]


def closed_classes(transitions: NDArray[np.float64]) -> list[NDArray[np.int64]]:
    """Return the communicating classes that the chain never leaves."""
    classes = communicating_classes(transitions)
    if len(classes) == 1:
        return classes
    return [states for states in classes if not np.delete(transitions[states], states, axis=1).any()]


def stationary_distribution(transitions: NDArray[np.float64]) -> NDArray[np.float64]:
    """Return the long-run share of each state, counting separate closed classes equally."""
    if is_independent(transitions):
        return transitions[0]
    shares = np.zeros(len(transitions))
    for states in closed_classes(transitions):
        shares[states] = _irreducible_shares(transitions[np.ix_(states, states)])
    return shares / shares.sum()


def _irreducible_shares(transitions: NDArray[np.float64]) -> NDArray[np.float64]:
    if np.count_nonzero(transitions) == len(transitions):
        return np.full(len(transitions), 1 / len(transitions))
    # Summing the exits, in place of 1 − stay, keeps the digits of a slowly mixing chain.
    balance = transitions.T.copy()
    np.fill_diagonal(balance, 0)
    np.fill_diagonal(balance, -balance.sum(axis=0))
    balance /= abs(balance).max(axis=1, keepdims=True)
    balance[-1] = 1
    return np.linalg.solve(balance, np.eye(len(balance))[-1]).clip(min=0)


def longest_stay(transitions: NDArray[np.float64], inside: NDArray[np.bool_]) -> int | None:
    """Return the most steps in a row that the chain can spend in the marked states, or None if there is no limit."""
    if np.any(inside & (transitions.diagonal() > 0)):
        return None
    sources, targets = np.nonzero(transitions[np.ix_(inside, inside)])
    successors: list[list[int]] = [[] for _ in range(int(inside.sum()))]
    for source, target in zip(sources.tolist(), targets.tolist(), strict=True):
        successors[source].append(target)
    waiting = np.bincount(targets, minlength=len(successors)).tolist()
    stay = [1] * len(successors)
    ready = [state for state, count in enumerate(waiting) if not count]
    for state in ready:
        for target in successors[state]:
            stay[target] = max(stay[target], stay[state] + 1)
            waiting[target] -= 1
            if not waiting[target]:
                ready.append(target)
    return max(stay, default=0) if len(ready) == len(successors) else None


def draw_paths(
    transitions: NDArray[np.float64],
    start: NDArray[np.float64],
    steps: int,
    paths: int,
    generator: np.random.Generator,
) -> NDArray[np.int64]:
    """Draw sequences of states, shape (paths, steps), the first state from the distribution `start`."""
    if is_independent(transitions):
        states = generator.choice(len(start), size=(paths, steps), p=transitions[0])
    else:
        states = np.empty((paths, steps), dtype=np.int64)
    states[:, 0] = generator.choice(len(start), size=paths, p=start)
    if not is_independent(transitions):
        states[:, 1:] = walk(transitions, states[:, 0], generator.random((steps - 1, paths))).T
    return states


def drawn_from(shares: NDArray[np.float64], chances: NDArray[np.float64]) -> NDArray[np.int64]:
    """Turn uniform `chances` into states with these shares."""
    cumulative = shares.cumsum()
    return np.searchsorted(cumulative / cumulative[-1], chances, side="right")


def walk(
    transitions: NDArray[np.float64], states: NDArray[np.int64], chances: NDArray[np.float64]
) -> NDArray[np.int64]:
    """Return the states that follow `states`, one step for each row of uniform `chances`."""
    if is_independent(transitions):
        return drawn_from(transitions[0], chances)
    # In whole numbers all rows fit one after the other into one sorted list, and one search serves all paths.
    sources, targets = np.nonzero(transitions)
    cumulative = transitions.cumsum(axis=1)
    ends = (sources << _CHANCE_BITS) + (
        cumulative[sources, targets] / cumulative[sources, -1] * 2**_CHANCE_BITS
    ).astype(np.int64)
    paths = (chances * 2**_CHANCE_BITS).astype(np.int64)
    for row in paths:
        row[:] = states = targets[ends.searchsorted((states << _CHANCE_BITS) + row, side="right")]
    return paths
