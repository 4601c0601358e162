"""Run pandapower's power flows again and again on one net, each from the previous solution.

pandapower stops on a power mismatch. Beside a micro-ohm line at MV, rounding alone leaves more mismatch than
an LV bus may have. So the mismatch is held only to what can be reached, and further steps settle the rest.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pandapower as pp
from pandapower.pypower.idx_bus import BUS_TYPE, NONE, VA, VM
from scipy.sparse.linalg import splu

from dssrecon.backends.base import TOLERANCE_PU
from dssrecon.core.arrays import Complexes, Ints
from dssrecon.core.model import Net

# What pandapower raises when a power flow runs away.
FAILURES = (pp.LoadflowNotConverged, FloatingPointError, np.linalg.LinAlgError)
_FIRST_TOLERANCE_MVA = 1e-4
_TOLERANCE_MVA = 1e-9
_MOST_ITERATIONS = 30
# Fixed inside `runpp_3ph`, as a share of `net.sn_mva`.
_OUTER_TOLERANCE_PU = 3e-8
_MOST_CALLS = 200


class PowerFlow(ABC):
    """Building one solves the net as it stands, which raises one of `FAILURES` if it cannot be done."""

    keys: tuple[str, ...]  # of pandapower's matrix form of each sequence

    def __init__(self, net: Net, ext_grids: Ints) -> None:
        self.net = net
        self._ext_grids = ext_grids
        solve_from_no_load(net, tolerance_mva=_FIRST_TOLERANCE_MVA / net.sn_mva, max_iteration=_MOST_ITERATIONS)
        largest_pu = abs(net._ppc["internal"]["Ybus"]).sum(axis=1).max()
        self._set_up(rounding_mva=4 * np.finfo(float).eps * largest_pu * net.sn_mva)
        self._start = [ppc["bus"][:, [VM, VA]].copy() for ppc in self.ppcs]
        self._start_pu = self._last_pu = float(net.ext_grid.vm_pu[ext_grids[0]])

    @property
    def ppcs(self) -> list[dict[str, Any]]:
        return [self.net[key] for key in self.keys]

    def solve(self, source_pu: float, delivers: Callable[[Complexes], bool]) -> Complexes | None:
        """Per-unit voltages by sequence and live bus, or None if there is no solution.

        `delivers` tells whether such voltages already give the customers their power, so that no further
        step is needed.
        """
        self.net.ext_grid.loc[self._ext_grids, "vm_pu"] = source_pu
        for _ in ("from the previous solution", "afresh"):
            for ppc in self.ppcs:
                ppc["bus"][:, VM] *= source_pu / self._last_pu
            self._last_pu = source_pu
            try:
                if self._iterate(delivers):
                    return self._voltages()
            except FAILURES:
                pass
            self._last_pu = self._start_pu
            for ppc, start in zip(self.ppcs, self._start, strict=True):
                ppc["bus"][:, [VM, VA]] = start
        return None

    def _voltages(self) -> Complexes:
        buses = [ppc["bus"][ppc["bus"][:, BUS_TYPE] != NONE] for ppc in self.ppcs]
        return np.array([bus[:, VM] * np.exp(1j * np.radians(bus[:, VA])) for bus in buses])

    @abstractmethod
    def _set_up(self, rounding_mva: float) -> None: ...

    @abstractmethod
    def _iterate(self, delivers: Callable[[Complexes], bool]) -> bool:
        """Whether it converged."""


class BalancedFlow(PowerFlow):
    keys = ("_ppc",)

    def _set_up(self, rounding_mva: float) -> None:
        self._rounding_mva = rounding_mva
        self.net._options["only_v_results"] = True

    def _iterate(self, delivers: Callable[[Complexes], bool]) -> bool:
        if not self._run(max(self._rounding_mva, _TOLERANCE_MVA), _MOST_ITERATIONS):
            return False
        if self._rounding_mva > _TOLERANCE_MVA and not delivers(self._voltages()):
            self._run(0.0, 1)  # Newton's method squares the error that is left
        return True

    def _run(self, tolerance_mva: float, iterations: int) -> bool:
        # A recycled run takes its options from the net, and with voltages alone it raises nothing.
        self.net._options.update(tolerance_mva=tolerance_mva / self.net.sn_mva, max_iteration=iterations)
        pp.runpp(self.net, recycle={"bus_pq": True, "gen": True, "trafo": False})
        return bool(self.net._ppc["success"])


class ThreePhaseFlow(PowerFlow):
    keys = ("_ppc0", "_ppc1", "_ppc2")

    def _set_up(self, rounding_mva: float) -> None:
        net = self.net
        if "yzn" not in set(net.trafo.get("vector_group", ())):  # whose model changes with the base
            net.sn_mva = rounding_mva / _OUTER_TOLERANCE_PU
        balanced = net._ppc["bus"][:, [VM, VA]].copy()
        with suppress(pp.LoadflowNotConverged):  # this only builds the matrices
            pp.runpp_3ph(net, max_iteration=1, numba=False)
        for ppc, start in zip(self.ppcs, (0.0, balanced, 0.0), strict=True):
            ppc["bus"][:, [VM, VA]] = start
        # Saved options reach only the inner loop: one Newton step for each outer iteration, and no flows.
        net.user_pf_options |= {"max_iteration": 1, "tolerance_mva": 0.0, "only_v_results": True}
        if not self._iterate(lambda _: False):
            raise pp.LoadflowNotConverged

    def _iterate(self, delivers: Callable[[Complexes], bool]) -> bool:
        """Its own test looks at the positive sequence alone, so go on until the power is right or no voltage moves."""
        before, moved = self._voltages(), np.inf
        for _ in range(_MOST_CALLS):
            with suppress(pp.LoadflowNotConverged):  # out of iterations, but perhaps on its way
                pp.runpp_3ph(
                    self.net, init="results", numba=False, recycle={"bus_pq": False, "gen": True, "Ybus": True}
                )
            after = self._voltages()
            moved, moved_before = np.abs(after - before).max(), moved
            if moved < 10 * TOLERANCE_PU or delivers(after):
                return True
            if not moved < moved_before:
                return False
            before = after
        return False


def solve_from_no_load(net: Net, *, tolerance_mva: float, max_iteration: int) -> None:
    """As `runpp`, but from the voltages with no load, and with its own start as a second try.

    From a flat start, a tapped regulator of next to no impedance carries an enormous current, and pandapower
    diverges or settles on a false solution.
    """
    fixed = {"init": "dc", "numba": False, "lightsim2grid": False}
    limits = {"tolerance_mva": tolerance_mva, "max_iteration": max_iteration}
    if len(net.dcline):  # which a recycled run trips over
        pp.runpp(net, **fixed, **limits)
        return
    pp.runpp(net, **fixed, tolerance_mva=np.inf)  # builds the matrices, and takes no step
    internal = net._ppc["internal"]
    try:
        y_pu, v_pu, held = internal["Ybus"].tocsr(), internal["V"].copy(), internal["ref"]
        free = np.setdiff1d(np.arange(len(v_pu)), held)
        v_pu[free] = splu(y_pu[free][:, free].tocsc()).solve(-y_pu[free][:, held] @ v_pu[held])
        net._ppc["bus"][: len(v_pu), [VM, VA]] = np.c_[np.abs(v_pu), np.degrees(np.angle(v_pu))]
        net._options.update(limits)  # where a recycled run takes them from
        pp.runpp(net, recycle={"bus_pq": True, "gen": True, "trafo": False})
    # There is no matrix if every bus is a source, and a singular one at resonance.
    except (pp.LoadflowNotConverged, FloatingPointError, KeyError, RuntimeError):
        pp.runpp(net, **fixed, **limits)
