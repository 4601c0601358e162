"""What `run` gives the virtual elements in every snapshot, and which snapshots it believes."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from dssrecon.core.arrays import Complexes, Floats, Ints

OK = "ok"
GAP = "no head reading"


@dataclass(frozen=True)
class Schedule:
    """A snapshot whose status is not "ok" has no power and no source voltage."""

    status: NDArray[np.object_]
    s_kva: Complexes  # snapshots x ports, drawn
    source_pu: Floats
    sample_rows: Ints  # a few solved snapshots, to check another circuit by
    sample_volt: Complexes  # their voltages, by point
    warnings: tuple[str, ...]
    negative_pu: Complexes | None = None  # None if the source is balanced throughout
    steps: Ints | None = None  # snapshots x `Circuit.controls`, if there are any

    def given(self, row: int) -> tuple[Complexes, float, complex, Ints | None]:
        """A snapshot's powers, source voltage, negative sequence and controls' steps."""
        negative_pu = 0j if self.negative_pu is None else self.negative_pu[row]
        return self.s_kva[row], self.source_pu[row], negative_pu, None if self.steps is None else self.steps[row]
