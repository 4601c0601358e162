"""A source's negative sequence in `runpp_3ph`, which has no current sources.

A delta load on the external grid's bus stands in for the Norton current. The grid holds the positive sequence, and a
delta passes no zero sequence, so a drop in the bus's voltage changes that current only in the third order.
"""

import numpy as np
import pandapower as pp
from pandapower.pypower.idx_bus import BS, GS, VA

from dssrecon.backends.pandapower.solve.matrices import Matrices
from dssrecon.core.arrays import Complexes
from dssrecon.core.model import Net

_TURNS = np.exp(2j * np.pi / 3 * np.arange(3))
_POWERS = [f"{kind}_{phase}_{unit}" for kind, unit in (("p", "mw"), ("q", "mvar")) for phase in "abc"]


def add_stand_in(net: Net, bus: int) -> int:
    return int(pp.create_asymmetric_load(net, bus, type="delta"))


class NegativeSequence:
    def __init__(self, matrices: Matrices, load: int) -> None:
        self._matrices, self._load = matrices, load
        (self._place,) = matrices.place([matrices.net.asymmetric_load.bus[load]])
        self._direction = np.exp(1j * np.radians(matrices.bus[self._place, VA]))
        self._grid_mva = complex(*matrices.net._ppc2["bus"][self._place, [GS, BS]])  # its admittance, at 1 p.u.
        self._is_on = False

    def set(self, source_pu: float, negative_pu: complex) -> None:
        if not (negative_pu or self._is_on):
            return
        self._is_on = bool(negative_pu)
        phase_pu = source_pu * _TURNS.conj() + negative_pu * _TURNS
        in_delta = self._grid_mva * negative_pu * _TURNS / (1 - _TURNS[2])
        s_mva = (np.roll(phase_pu, -1) - phase_pu) * in_delta.conj()
        self._matrices.net.asymmetric_load.loc[self._load, _POWERS] = [*s_mva.real, *s_mva.imag]

    def drive(self) -> Complexes:
        """What 1 p.u. adds to the right side of `Matrices.y`, by node."""
        matrices = self._matrices
        open_pu = np.zeros((3, len(matrices.bus)), complex)
        grid_pu = self._grid_mva / matrices.net._ppc2["baseMVA"]
        open_pu[2, self._place] = self._direction * grid_pu / matrices.self_admittance_pu(2)[self._place]
        return matrices.node_volt(open_pu)
