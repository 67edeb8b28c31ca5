"""The small-gain test for a step from ``[state; errors]`` to ``[next state; causes]``.

The errors come in blocks, and the energy of each block is at most that of its causes. If the step returns less than
that, the errors move none of its poles across the unit circle: it stays stable, or it stays unstable.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from codesign.analysis.stability.certificate import least_eigenvalue_sign
from codesign.analysis.stability.moments import balancing_scale
from codesign.common.arrays import Floats, Ints

_FREQUENCIES, _RESONANCES, _RESCALINGS, _POWER_STEPS = 20, 8, 12, 4
#: No better scaling is sought below this gain, and none is found above that one.
_AMPLE, _HOPELESS = 0.7, 4.0
_ROOM, _EPSILON = 2e-3, float(np.finfo(float).eps)


@dataclass(frozen=True, eq=False)
class ErrorLoop:
    """A `step`, with the block of each error and of each cause, counted from 0."""

    step: Floats
    of_errors: Ints
    of_causes: Ints

    def verdict(self) -> bool | None:
        """Return True if the loop is stable whatever the errors, False if it is unstable, and None if neither is shown.

        Either answer rests on a matrix that is checked with a bound on rounding.
        """
        try:
            with np.errstate(all="ignore"):
                scaled = self._balanced()._with_least_gain() if np.isfinite(self.step).all() else None
                return scaled._sign_of(scaled._storage()) if scaled else None
        except (np.linalg.LinAlgError, ValueError):
            return None

    @property
    def _states(self) -> int:
        return len(self.step) - len(self.of_causes)

    @cached_property
    def _parts(self) -> list[Floats]:
        return [part for rows in np.vsplit(self.step, [self._states]) for part in np.hsplit(rows, [self._states])]

    def _rescaled(self, states: Floats, blocks: Floats) -> ErrorLoop:
        rows, columns = (np.append(states, blocks[each]) for each in (self.of_causes, self.of_errors))
        return replace(self, step=self.step * rows[:, None] / columns)

    def _balanced(self) -> ErrorLoop:
        return self._rescaled(1 / balancing_scale(self._parts[0][None]), np.ones(self.of_errors.max() + 1))

    @cached_property
    def _resolvents(self) -> np.ndarray:
        """``(z − A)⁻¹`` at the frequencies where the gain is likely to peak."""
        poles = np.linalg.eigvals(a := self._parts[0])
        poles = poles[np.argsort(abs(1 - abs(poles)))]
        sweep = np.geomspace(min(0.1, abs(1 - poles).min() / 4), np.pi, _FREQUENCIES)
        angles = np.append(sweep, np.angle(poles[poles.imag > 0][:_RESONANCES]))
        return np.linalg.inv(np.exp(1j * angles)[:, None, None] * np.eye(len(a)) - a)

    def _respond(self, errors: np.ndarray) -> np.ndarray:
        _, b, c, d = self._parts
        return (self._resolvents @ (errors @ b.T)[..., None])[..., 0] @ c.T + errors @ d.T

    def _respond_backwards(self, causes: np.ndarray) -> np.ndarray:
        _, b, c, d = self._parts
        return ((causes.conj() @ c)[:, None] @ self._resolvents)[:, 0].conj() @ b + causes @ d

    def _with_least_gain(self) -> ErrorLoop | None:
        """Scale the blocks against each other. The frequency response only guides this, and proves nothing."""
        count = self.of_errors.max() + 1
        in_errors, in_causes = np.eye(count)[self.of_errors], np.eye(count)[self.of_causes]
        errors = np.exp(1j * np.arange(len(self.of_errors)) ** 2) * np.ones((len(self._resolvents), 1))
        coupling = np.max([abs(self._respond(errors * block)) ** 2 @ in_causes for block in in_errors.T], axis=1).T
        if not np.isfinite(coupling).all():
            return None
        scale = best = 1 / balancing_scale(np.sqrt(coupling + 1e-12 * coupling.max())[None])
        least = np.inf
        for attempt in range(_RESCALINGS):
            before, after = scale[self.of_errors], scale[self.of_causes]
            for _ in range(_POWER_STEPS):
                causes = self._respond(errors / before) * after
                errors = self._respond_backwards(causes * after) / before
                errors /= np.linalg.norm(errors, axis=1, keepdims=True)
            gains = np.linalg.norm(causes := self._respond(errors / before) * after, axis=1)
            least, best = min((least, best), (gains.max(), scale), key=lambda each: each[0])
            if count == 1 or not _AMPLE < least < _HOPELESS:
                break
            # At the best scaling, each block has the same share of the worst errors as of their causes.
            weights = (gains / gains.max()) ** 16
            excess = (weights / gains**2) @ abs(causes) ** 2 @ in_causes / (weights @ abs(errors) ** 2 @ in_errors)
            scale = scale / np.nan_to_num(excess, nan=1).clip(1 / 16, 16) ** (1 / (6 + attempt))
        if not least < 1:
            return None
        scaled = self._rescaled(np.ones(self._states), best)
        scaled.__dict__.update(_resolvents=self._resolvents)
        return scaled

    def _storage(self) -> Floats:
        """Solve the Riccati equation of the gain, with some room left in every direction."""
        from scipy.linalg import solve_discrete_are

        a, b, c, d = self._parts
        moved = float(np.linalg.norm(self._resolvents @ b, axis=(1, 2)).max())
        weights = c.T @ c + _ROOM / moved**2 * np.eye(len(a)), d.T @ d - (1 - _ROOM) * np.eye(d.shape[1])
        # A poor solution needs no warning, as it is checked.
        with warnings.catch_warnings(action="ignore"):
            storage = solve_discrete_are(a, b, *weights, s=c.T @ d)
        return (storage + storage.T) / 2

    def _sign_of(self, storage: Floats) -> bool | None:
        """Once the storage grows by less than the errors' energy less that of their causes, its sign decides."""
        from scipy.linalg import block_diag

        step = self.step
        after, before = (block_diag(storage, np.eye(side - len(storage))) for side in step.shape)
        fall = before - step.T @ after @ step
        error = 4 * len(step) * _EPSILON * (abs(before) + abs(step.T) @ abs(after) @ abs(step))
        if not least_eigenvalue_sign((fall + fall.T) / 2, error, abs(fall.diagonal())) > 0:
            return None
        sign = least_eigenvalue_sign(storage, 0 * storage, abs(storage.diagonal()))
        return bool(sign > 0) if sign else None
