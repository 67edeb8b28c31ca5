"""The second-moment operator of a jump system, applied without forming its matrix."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from codesign.common.arrays import Floats, Ints
from network_models.chains import communicating_classes, cycle_order

_SPARSE_FROM_SIDE, _SPARSE_UP_TO_DENSITY = 80, 0.05


@dataclass(frozen=True, eq=False)
class MomentOperator:
    """The map ``X_g ← Σ_j outer[g, j] · A_j (Σ_k inner[j, k] X_k) A_jᵀ`` on stacks of symmetric matrices.

    Chain states with the same outgoing probabilities form one *group* and share a matrix, so independent timing
    needs a single one. Leading axes of `modes` hold several systems on the same chain.
    """

    outer: Floats
    modes: Floats
    inner: Floats

    @classmethod
    def of_value(cls, modes: Floats, transitions: Floats) -> MomentOperator:
        """Return the operator that takes the expected cost to go one step back in time."""
        groups: dict[bytes, int] = {}
        group_of = [groups.setdefault(row.tobytes(), len(groups)) for row in transitions]
        first = np.unique(group_of, return_index=True)[1]
        return cls(transitions[first], modes.mT, np.equal.outer(group_of, np.arange(len(first))).astype(float))

    def transposed(self) -> MomentOperator:
        """Return the adjoint. That of `of_value` takes the state's second moments one step forward."""
        return MomentOperator(self.inner.T, self.modes.mT, self.outer.T)

    def separate_groups(self) -> list[Ints]:
        """Split the groups into sets that have nothing to do with each other, as two patterns out of step give."""
        if self.groups < 2 or self.modes.ndim > 3:
            return [np.arange(self.groups)]
        reads = self.outer @ self.inner
        return communicating_classes(reads + reads.T)

    def among(self, groups: Ints) -> MomentOperator:
        """Return the operator on one set of the `separate_groups`."""
        used = np.flatnonzero(self.outer[groups].any(axis=0))
        return MomentOperator(self.outer[groups[:, None], used], self.modes[used], self.inner[used[:, None], groups])

    def rescaled(self, scale: Floats) -> MomentOperator:
        """Return the operator on ``X / (scale·scaleᵀ)``."""
        return replace(self, modes=self.modes * np.divide.outer(scale, scale).T)

    @property
    def groups(self) -> int:
        """The number of matrices in a stack."""
        return len(self.outer)

    @property
    def side(self) -> int:
        """The side of each matrix."""
        return self.modes.shape[-1]

    @property
    def unknowns(self) -> int:
        """The number of free entries in a stack."""
        return self.groups * self.side * (self.side + 1) // 2

    def suits_dense(self, most_unknowns: int) -> bool:
        """Whether to form the operator's matrix, and not to iterate."""
        return self.unknowns <= most_unknowns

    def identity(self) -> Floats:
        """Return a stack of identity matrices."""
        return np.tile(np.eye(self.side), (*self.modes.shape[:-3], self.groups, 1, 1))

    @cached_property
    def cycle(self) -> tuple[Ints, Ints] | None:
        """If the chain is one fixed cycle: the groups in the order that they are computed, and the mode giving each."""
        if self.outer.shape[0] != self.outer.shape[1] or np.count_nonzero(self.outer) != self.groups:
            return None
        mode_giving = self.outer.argmax(axis=1)
        order = cycle_order(self.inner[mode_giving])
        if order is None or not np.all(self.outer.max(axis=1) * self.inner.max(axis=1) == 1):
            return None
        return order[::-1], mode_giving[order[::-1]]

    @cached_property
    def _sparse_modes(self) -> list[Any]:
        mostly_zero = np.count_nonzero(self.modes) < _SPARSE_UP_TO_DENSITY * self.modes.size
        if self.modes.ndim > 3 or self.side < _SPARSE_FROM_SIDE or not mostly_zero:
            return []
        from scipy.sparse import csr_array

        return [csr_array(mode) for mode in self.modes]

    @cached_property
    def _contiguous_modes(self) -> tuple[Floats, Floats]:
        return np.ascontiguousarray(self.modes), np.ascontiguousarray(self.modes.mT)

    @cached_property
    def are_identities(self) -> list[bool]:
        """Whether `inner` and `outer` leave a stack as it is."""
        return [
            len(set(weights.shape)) == 1 and np.array_equal(weights, np.eye(len(weights)))
            for weights in (self.inner, self.outer)
        ]

    def __call__(self, stack: Floats) -> Floats:
        skips_inner, skips_outer = self.are_identities
        stack = stack if skips_inner else mix(self.inner, stack)
        if self._sparse_modes:
            moved = np.array([mode @ (mode @ matrix).T for mode, matrix in zip(self._sparse_modes, stack, strict=True)])
        else:
            left, right = self._contiguous_modes
            moved = left @ stack @ right
        return moved if skips_outer else mix(self.outer, moved)

    def on_rows(self, rows: Floats) -> Floats:
        """Return ``rows[j] · A_jᵀ`` for each mode."""
        if self._sparse_modes:
            columns = rows.mT.reshape(-1, rows.shape[1])
            return (self.block_diagonal @ columns).reshape(len(rows), -1, rows.shape[1]).mT
        return rows @ self._contiguous_modes[1]

    @cached_property
    def block_diagonal(self) -> Any:
        """The modes along the diagonal of one sparse matrix."""
        from scipy.sparse import csr_array

        mode, row, column = entries = np.nonzero(self.modes)
        size = len(self.modes) * self.side
        return csr_array((self.modes[entries], (mode * self.side + row, mode * self.side + column)), shape=(size, size))

    def pack(self, stack: Floats) -> Floats:
        """List the upper triangles of a stack."""
        return stack.reshape(*stack.shape[:-2], -1).take(self._triangle[0], axis=-1).reshape(*stack.shape[:-3], -1)

    def unpack(self, entries: Floats) -> Floats:
        """Undo `pack`."""
        return entries.reshape(*entries.shape[:-1], self.groups, -1).take(self._triangle[1], axis=-1)

    @cached_property
    def _triangle(self) -> tuple[Ints, Ints]:
        rows, columns = np.nonzero(np.tri(self.side, dtype=bool).T)
        place = np.empty((self.side, self.side), dtype=np.int64)
        place[rows, columns] = place[columns, rows] = np.arange(len(rows))
        return rows * self.side + columns, place

    def apply_packed(self, entries: Floats) -> Floats:
        """Apply the operator to a packed stack."""
        return self.pack(self(self.unpack(entries)))

    def dense(self) -> Floats:
        """Form the matrix of `apply_packed`. This serves small systems only."""
        rows, columns = np.divmod(self._triangle[0], self.side)
        area, leading = self.side**2, self.modes.shape[:-3]
        straight = np.add.outer(rows * self.side, rows) * area + np.add.outer(columns * self.side, columns)
        crossed = np.add.outer(rows * self.side, columns) * area + np.add.outer(columns * self.side, rows)
        flat = self.modes.reshape(*leading, 1, -1, area)
        blocks = []
        for reads in self.inner.T:
            used = flat[..., reads != 0, :]
            weighted = used * (self.outer * reads)[:, reads != 0, None]
            products = (weighted.mT @ used).reshape(*leading, self.groups, -1)
            blocks.append(products.take(straight, axis=-1) + products.take(crossed, axis=-1) * (rows != columns))
        return np.concatenate(blocks, axis=-1).reshape(*leading, self.unknowns, self.unknowns)


def mix(weights: Floats, stack: Floats) -> Floats:
    """Return the weighted sums of a stack of matrices, one for each row of `weights`."""
    flat = weights @ stack.reshape(*stack.shape[:-2], -1)
    return flat.reshape(*flat.shape[:-1], *stack.shape[-2:])


def bordered(stack: Floats, edges: Floats, corners: Floats) -> Floats:
    """Give each symmetric matrix of a stack a further row and column."""
    return np.block([[stack, edges[..., None]], [edges[:, None], corners[:, None, None]]])


def balancing_scale(modes: Floats) -> Floats:
    """Return powers of two by which to divide the states so that they are of like size."""
    from scipy.linalg.lapack import dgebal

    coupling = abs(modes).max(axis=0)
    np.fill_diagonal(coupling, 0)
    return dgebal(coupling, scale=True)[3]
