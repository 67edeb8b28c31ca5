"""The spectral radius of the second-moment operator."""

from __future__ import annotations

import math

import numpy as np

from codesign.analysis.stability.moments import MomentOperator, balancing_scale
from codesign.analysis.stability.rounds import Round
from codesign.common.arrays import Floats, Ints
from codesign.common.errors import ConvergenceError
from codesign.common.threads import one_blas_thread
from network_models.chains import communicating_classes

DENSE_UP_TO, DENSE_AS_LAST_RESORT = 120, 3000
_RESIDUAL_TOLERANCE = 1e-12
_KRYLOV_ENTRIES = 50_000_000


def spectral_radius(modes: Floats, transitions: Floats) -> float:
    """Return the radius, by the method that suits the size and the chain.

    The operator is block triangular over the chain's classes and over the states' own triangular structure. Each
    diagonal block is taken alone, which spares the eigenvalue solver the Jordan chains between them.
    """
    return max(
        _irreducible_radius(modes[np.ix_(states, block, block)], transitions[np.ix_(states, states)])
        for states in communicating_classes(transitions)
        for block in _coupled_states(modes[states])
    )


def _coupled_states(modes: Floats) -> list[Ints]:
    feeds = np.asarray(modes.any(axis=0))
    blocks = communicating_classes(feeds + np.eye(len(feeds)))
    return [block for block in blocks if feeds[np.ix_(block, block)].any()] or blocks[:1]


def _irreducible_radius(modes: Floats, transitions: Floats) -> float:
    if not (modes.any() and transitions.any()):
        return 0.0
    operator = MomentOperator.of_value(modes, transitions)
    operator = operator.rescaled(balancing_scale(operator.modes))
    if operator.cycle is not None:
        return periodic_radius(operator.modes[operator.cycle[1]])
    if operator.unknowns > DENSE_UP_TO and (whole := Round.of(operator)):
        whole, factor = whole.normalised()
        return factor * operator_radius(whole) ** (1 / len(whole.steps))
    return operator_radius(operator)


def operator_radius(operator: MomentOperator) -> float:
    """Return the radius of an operator as it stands."""
    if not operator.suits_dense(DENSE_UP_TO):
        try:
            with one_blas_thread():
                return arnoldi_radius(operator)
        except ConvergenceError:
            if operator.unknowns > DENSE_AS_LAST_RESORT:
                raise
    return float(abs(np.linalg.eigvals(operator.dense())).max())


def periodic_radius(modes: Floats) -> float:
    """Return the radius for modes that act in turn, for ever: their product's, squared and taken per step."""
    product, exponent = np.eye(modes.shape[-1]), 0
    for mode in modes:
        product = mode @ product
        shift = math.frexp(abs(product).max())[1]
        product, exponent = np.ldexp(product, -shift), exponent + shift
    largest = float(abs(np.linalg.eigvals(product)).max())
    return (largest ** (1 / len(modes)) * 2 ** (exponent / len(modes))) ** 2


def arnoldi_radius(operator: MomentOperator) -> float:
    """The operator keeps the semidefinite cone, so its radius is its rightmost eigenvalue, even if others are as large.

    The start lies inside the cone, and so has a part along that eigenvector. An eigenvector outside the cone shows
    that the iteration has settled on something else.
    """
    from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

    size = operator.unknowns
    linear = LinearOperator((size, size), matvec=operator.apply_packed, dtype=float)
    start = operator.pack(operator.identity())
    for basis, restarts in ((14, 12), (60, 60)):
        width = min(basis, size, max(8, _KRYLOV_ENTRIES // size))
        try:
            values, vectors = eigs(
                linear, 1, which="LR", v0=start, ncv=width, maxiter=restarts, tol=_RESIDUAL_TOLERANCE
            )
        except ArpackError:
            continue
        value, vector = values[0], vectors[:, 0]
        stack = operator.unpack((vector / (start @ vector or 1)).real)
        if abs(value.imag) <= 1e-9 * value.real and _is_semidefinite(stack):
            return float(value.real)
    raise ConvergenceError("The iteration for the spectral radius did not converge.")


def _is_semidefinite(stack: Floats) -> bool:
    return is_definite(stack + 1e-7 * abs(stack).max() * np.eye(stack.shape[-1]))


def is_definite(stack: Floats) -> bool:
    """Return whether every matrix has a Cholesky factor. Nothing is allowed for rounding."""
    try:
        np.linalg.cholesky(stack)
    except np.linalg.LinAlgError:
        return False
    return True
