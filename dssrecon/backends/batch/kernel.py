"""The fixed-point iteration in C, where the package was installed with a compiler at hand."""

import ctypes
import hashlib
from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any, Literal

import numpy as np
from scipy import sparse

from dssrecon.backends.batch.fixed_point import MOST_ITERATIONS
from dssrecon.backends.batch.linear import LinearNetwork
from dssrecon.backends.nodal import Matrix, NodalModel
from dssrecon.core.arrays import Complexes

# With no calls to BLAS to save, the least arithmetic is best, and that comes from very small parts.
_MOST_DRIVES_IN_A_PART = 4


@cache
def compiled() -> Any:
    """The function, or None. The library's name holds its source's hash, so that a stale one is never run."""
    source = Path(__file__).with_suffix(".c")
    try:
        library = ctypes.CDLL(
            str(source.with_name(f"kernel-{hashlib.sha256(source.read_bytes()).hexdigest()[:12]}.so"))
        )
    except OSError:
        return None
    kinds: dict[str, Any] = {"p": ctypes.c_void_p, "i": ctypes.c_int64, "d": ctypes.c_double}
    library.solve.argtypes = [kinds[kind] for kind in "pppiiipddippipp"]
    return library.solve


class Kernel:
    """As `FixedPoint`, for a network with no loads outside the head's zone."""

    order: Literal["C"] = "C"

    def __init__(self, model: NodalModel, readings: Sequence[Matrix], tolerance_pu: float) -> None:
        linear = LinearNetwork(model, _MOST_DRIVES_IN_A_PART)
        drives, cuts, lu = linear.drive_count, linear.cut_y.shape[0], linear.factors
        # The values: the drives, the forward and the backward substitution at the cuts, and then what is read.
        backward = np.arange(cuts)[::-1]
        scale = sparse.diags_array(1 / lu.U.diagonal(), format="csr")
        read = sparse.csc_array(sparse.vstack([linear.across, *readings]) @ linear.to_nodes)
        blocks = [
            [sparse.csr_array((drives, drives)), None, None],
            [sparse.csr_array(linear.into_cuts)[np.argsort(lu.perm_r)], -sparse.tril(lu.L, -1), None],
            [None, scale[backward], -(scale @ sparse.triu(lu.U, 1)).tocsr()[backward][:, backward]],
            [read[:, :drives], None, read[:, drives + np.argsort(lu.perm_c)[backward]]],
        ]
        matrix = sparse.block_array(blocks, format="csr", dtype=complex)
        self._matrix = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data
        self._across, self._to_va, self._tolerance_pu = drives + 2 * cuts, 1e3 / model.readout.phases, tolerance_pu

    def solve(self, s_kva: Complexes, drives: Complexes, volt: Complexes, readings: Sequence[Complexes]) -> None:
        s_kva = np.ascontiguousarray(s_kva, complex)
        count, ports = s_kva.shape
        widths = np.array([one.shape[1] for one in readings], np.int64)
        places = np.array([one.ctypes.data for one in readings], np.uintp)
        if not compiled()(
            *(array.ctypes.data for array in self._matrix),
            *(self._across, ports, count, s_kva.ctypes.data, self._to_va, self._tolerance_pu, MOST_ITERATIONS),
            *(drives.ctypes.data, volt.ctypes.data, len(readings), widths.ctypes.data, places.ctypes.data),
        ):
            raise MemoryError
