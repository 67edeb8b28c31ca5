"""The coupled Lyapunov equations ``X = operator(X) + source``."""

from __future__ import annotations

import warnings

import numpy as np

from codesign.analysis.stability.moments import MomentOperator, mix
from codesign.analysis.stability.rounds import Round
from codesign.common.arrays import Floats, Ints
from codesign.common.errors import ConvergenceError
from codesign.common.threads import one_blas_thread

DENSE_UP_TO, DENSE_AS_LAST_RESORT = 700, 5000
_CYCLE_FROM, _ROUND_FROM = 60, 120
_KRYLOV_ENTRIES, _MOST_ITERATIONS = 50_000_000, 3000


def is_quick(operator: MomentOperator) -> bool:
    """Whether `solve` is quick for this operator, stable or not."""
    return operator.suits_dense(DENSE_UP_TO) or operator.cycle is not None or Round.of(operator) is not None


def solve(operator: MomentOperator, source: Floats, tolerance: float = 1e-11) -> Floats:
    """Return the solution. `tolerance` bounds the residual of an iterative solve, relative to the source."""
    try:
        if operator.unknowns > _CYCLE_FROM and operator.modes.ndim == 3 and operator.cycle is not None:
            return _solve_cycle(operator.modes, source, *operator.cycle)
        if operator.unknowns > _ROUND_FROM and len(parts := operator.separate_groups()) > 1:
            solution = np.empty_like(source)
            for groups in parts:
                solution[groups] = solve(operator.among(groups), source[groups], tolerance)
            return solution
        if operator.unknowns > _ROUND_FROM and (whole := Round.of(operator)):
            return _solve_round(whole, source, tolerance)
        if not operator.suits_dense(DENSE_UP_TO):
            try:
                with one_blas_thread():
                    return _solve_iteratively(operator, source, tolerance)
            except ConvergenceError:
                if operator.unknowns > DENSE_AS_LAST_RESORT:
                    raise
        equations = np.eye(operator.unknowns) - operator.dense()
        return operator.unpack(np.asarray(np.linalg.solve(equations, operator.pack(source)[..., None])[..., 0]))
    except np.linalg.LinAlgError as error:
        raise ConvergenceError("The Lyapunov equations are singular.") from error


def stationary_moments(value: MomentOperator, scale: Floats, injected: Floats) -> Floats:
    """Return ``E[x xᵀ; θ = i]`` if mode `i` adds ``injected[i]`` to the next step. `scale` balances `value`."""
    scales = np.outer(scale, scale)
    forward = value.rescaled(scale).transposed()
    return mix(forward.inner, solve(forward, mix(forward.outer, injected * scales))) / scales


def _solve_cycle(modes: Floats, source: Floats, groups: Ints, modes_in_turn: Ints) -> Floats:
    from scipy.linalg import solve_discrete_lyapunov

    solution = np.empty_like(source)

    def go_round(matrix: Floats) -> Floats:
        for group, mode in zip(groups, modes[modes_in_turn], strict=True):
            matrix = solution[group] = mode @ matrix @ mode.T + source[group]
        return matrix

    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        product = np.eye(modes.shape[-1])
        for mode in modes[modes_in_turn]:
            product = mode @ product
        gathered = go_round(np.zeros_like(product))
        if not (abs(product).max() < 1e100 and np.isfinite(gathered).all()):
            raise ConvergenceError("The state grows past the range of floating-point numbers within one cycle.")
        go_round(solve_discrete_lyapunov(product, gathered))
    return (solution + solution.mT) / 2


def _solve_round(whole: Round, source: Floats, tolerance: float) -> Floats:
    with np.errstate(all="ignore"):
        gathered = whole.driven(0 * whole.identity(), source)[whole.steps[-1].groups]
        if not abs(gathered).max() < 1e100 * (1 + abs(source).max()):
            raise ConvergenceError("The state grows past the range of floating-point numbers within one cycle.")
        tolerance *= min(1.0, float(np.linalg.norm(source) / (np.linalg.norm(gathered) or 1)))
        solution = whole.driven(solve(whole, gathered, tolerance), source)
    return (solution + solution.mT) / 2


def _solve_iteratively(operator: MomentOperator, source: Floats, tolerance: float) -> Floats:
    from scipy.sparse.linalg import LinearOperator, gmres

    size, target = operator.unknowns, operator.pack(source)
    equations = LinearOperator((size, size), matvec=lambda x: x - operator.apply_packed(x), dtype=float)
    restart = min(150, max(10, _KRYLOV_ENTRIES // size))
    solution = np.zeros(size)
    for _ in range(_MOST_ITERATIONS // restart):
        # Near the stability limit the solution is large, and rounding keeps the residual in proportion to it.
        floor = 1e-14 * np.linalg.norm(solution)
        solution, unfinished = gmres(
            equations, target, solution, rtol=tolerance, atol=floor, restart=restart, maxiter=1
        )
        if not unfinished:
            return operator.unpack(solution)
    raise ConvergenceError("The iteration for the Lyapunov equations did not converge.")
