"""S = H D H' + R, the covariance of a snapshot's readings before they are seen, and solutions with it.

D is a diagonal of independent causes, plus a few common ones. With few readings, S is inverted as it stands.
With many, it is never formed: the network's own sparsity gives a larger system whose cost is linear in the meters.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spilu, splu

from dssrecon.core.arrays import Floats
from dssrecon.methods.refined.sensitivity import Jacobian

# From snapshots x any number of vectors x readings to S^-1 times each.
Solve: TypeAlias = Callable[[Any], Any]

MOST_DENSE_READINGS = 130
_BLOCK_VALUES = 1_500_000
_SAMPLES = 32  # of the error, which a block holds for each snapshot and cause
_MOST_PRODUCTS = 4_000_000
_MOST_UNSPLIT = 10


class DenseSystem:
    def __init__(self, jacobian: Jacobian, causes: Any) -> None:
        self._of_causes = of_causes = np.ascontiguousarray(causes @ jacobian.dense().T)
        # Causes x pairs of readings, where that fits: all snapshots' covariances are then one product.
        fits = of_causes.size * jacobian.count <= _MOST_PRODUCTS
        self._products = (of_causes[:, :, None] * of_causes[:, None]).reshape(len(of_causes), -1) if fits else None
        self.block_size = max(
            _BLOCK_VALUES
            // (jacobian.count**2 + (_SAMPLES if fits else max(jacobian.count, _SAMPLES)) * len(of_causes)),
            8,
        )

    def factorise(self, variance: Floats, of_common: Floats, noise: Floats) -> Solve:
        """By snapshot: the causes' variances, the common causes x readings, and the readings' own variances."""
        covariance = of_common.mT @ of_common
        if self._products is None:
            covariance += (self._of_causes.T * variance[:, None]) @ self._of_causes
        else:
            covariance += (variance @ self._products).reshape(covariance.shape)
        np.einsum("tii->ti", covariance)[:] += noise
        root = _inverse_root(covariance)
        precision = root.mT @ root
        return lambda values: values @ precision.astype(values.dtype, copy=False)


class SparseSystem:
    """Beside S^-1 r, it solves for the change in the cuts' voltages, and for their multipliers."""

    def __init__(self, jacobian: Jacobian, causes: Any) -> None:
        network, count = jacobian.network, jacobian.count
        cuts = network.cut_y.shape[0]
        own, into, nothing = jacobian.local @ causes.T, network.into_cuts @ causes.T, (cuts, causes.shape[0])
        # The causes' part of the system is left @ diag(variance) @ right.T.
        left = sparse.vstack([own, -into, sparse.csr_array(nothing)], format="csr")
        right = sparse.vstack([own, sparse.csr_array(nothing), into], format="csr")
        fixed = sparse.block_array(
            [
                [sparse.csr_array((count, count)), jacobian.of_cuts, None],
                [None, network.cut_y, None],
                [-jacobian.of_cuts.T, None, network.cut_y.T],
            ],
            format="csr",
        )
        # The pattern is the same in every snapshot, so it is put in a good order once.
        pattern = abs(left) @ abs(right).T + abs(fixed)
        pattern = sparse.csc_array(pattern + sparse.diags_array(1 + 2 * pattern.sum(axis=1)))
        order = np.argsort(splu(pattern, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0).perm_c)
        self._pattern = sparse.csc_array(pattern[order][:, order]).sorted_indices()
        rows, columns = order[self._pattern.indices], np.repeat(order, np.diff(self._pattern.indptr))
        self._fixed = fixed[rows, columns]
        self._of_causes = sparse.vstack(
            [left[rows[part]] * right[columns[part]] for part in np.array_split(np.arange(len(rows)), 16)], format="csr"
        )
        self._places = np.argsort(order)[:count]
        diagonal = np.flatnonzero((rows == columns) & (rows < count))
        self._diagonal = diagonal[np.argsort(rows[diagonal])]
        self.block_size = max(_BLOCK_VALUES // len(rows), 8)

    def factorise(self, variance: Floats, of_common: Floats, noise: Floats) -> Solve:
        entries = np.ascontiguousarray((self._of_causes @ variance.T).T) + self._fixed
        entries[:, self._diagonal] += noise
        pattern = self._pattern
        factors = [_factors(sparse.csc_array((own, pattern.indices, pattern.indptr), pattern.shape)) for own in entries]

        def without_common(values: Any) -> Floats:
            whole, solved = np.zeros((values.shape[1], pattern.shape[0])), np.empty(values.shape)
            for row, lu in enumerate(factors):
                whole[:, self._places] = values[row]
                solved[row] = lu.solve(whole.T).T[:, self._places]
            return solved

        # The common causes touch every reading, so they go through Woodbury's identity.
        through = without_common(of_common)
        back = np.linalg.solve(np.eye(of_common.shape[1]) + of_common @ through.mT, through)

        def solve(values: Any) -> Any:
            solved = without_common(values)
            return (solved - solved @ of_common.mT @ back).astype(values.dtype, copy=False)

        return solve


def system_of(jacobian: Jacobian, causes: Any) -> DenseSystem | SparseSystem:
    """`causes` is causes x state."""
    return (DenseSystem if jacobian.count <= MOST_DENSE_READINGS else SparseSystem)(jacobian, causes)


def _factors(matrix: Any) -> Any:
    """With nothing dropped these are exact. `splu` would reserve thirty times their size, and scatter the heap."""
    return spilu(matrix, 0, 3, "basic", "NATURAL", diag_pivot_thresh=1e-4, relax=1, panel_size=1)


def _inverse_root(matrices: Floats) -> Floats:
    """The inverse of each one's Cholesky factor. By halves it is matrix products, which beat LAPACK at this size."""
    if matrices.shape[1] <= _MOST_UNSPLIT:
        return np.asarray(np.linalg.inv(np.linalg.cholesky(matrices)))
    half, root = matrices.shape[1] // 2, np.zeros(matrices.shape)
    root[:, :half, :half] = first = _inverse_root(matrices[:, :half, :half])
    below = matrices[:, half:, :half] @ first.mT
    root[:, half:, half:] = second = _inverse_root(matrices[:, half:, half:] - below @ below.mT)
    root[:, half:, :half] = -second @ (below @ first)
    return root
