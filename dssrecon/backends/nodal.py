"""The augmented circuit as matrices, and the readings that follow from its node voltages."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from dssrecon.backends.solution import Flows, Solution
from dssrecon.core.arrays import Complexes, Floats, Ints
from dssrecon.core.controls import Node

Matrix: TypeAlias = Any  # a complex scipy.sparse.csr_array
# So that a bundle's currents over a block of snapshots stay in the cache.
_BUNDLE_CONDUCTORS = 240


@dataclass(frozen=True)
class Conductors:
    """A set of conductors. Each row gives one's voltage, or its current, from the node voltages."""

    volt: Matrix
    amp: Matrix


class _Bundle(NamedTuple):
    """Branches with the same number of conductors. Rows go conductor by conductor, each for all the branches."""

    branches: Ints
    volt: Matrix
    amp: Matrix
    first: int  # how many of the conductors are at the first terminal
    percent_per_amp: Floats  # conductors x branches x 1


@dataclass(frozen=True)
class BranchConductors(Conductors):
    """Every conductor at every terminal of every branch, with currents into the branch."""

    branch: Ints  # by conductor: its place in `Feeder.branches`
    terminal: Ints  # by conductor: 0 for the first
    rated_amp: Floats  # by conductor
    count: int  # of branches

    @cached_property
    def _bundles(self) -> list[_Bundle]:
        order = np.lexsort((self.terminal, self.branch))
        sizes = np.bincount(self.branch, minlength=self.count)
        firsts = np.bincount(self.branch[self.terminal == 0], minlength=self.count)
        starts = np.cumsum(sizes) - sizes
        bundles = []
        for size, first in sorted(set(zip(sizes.tolist(), firsts.tolist(), strict=True)) - {(0, 0)}):
            (alike,) = np.nonzero((sizes == size) & (firsts == first))
            for branches in np.array_split(alike, -(-len(alike) * size // _BUNDLE_CONDUCTORS)):
                conductors = order[starts[branches] + np.arange(size)[:, None]]
                rows, percent_per_amp = conductors.ravel(), 100 / self.rated_amp[conductors, None]
                bundles.append(_Bundle(branches, self.volt[rows], self.amp[rows], first, percent_per_amp))
        return bundles

    def flows(self, node_volt: Complexes, phases: int) -> Flows:
        """From nodes x snapshots."""
        shape = (self.count, node_volt.shape[1])
        s_va, (loss_watt, i_amp, percent) = np.zeros(shape, complex), np.zeros((3, *shape))
        for branches, volt, amp, first, percent_per_amp in self._bundles:
            each_amp = (amp @ node_volt).reshape(*percent_per_amp.shape[:2], shape[1])
            size_amp = np.abs(each_amp)
            each_va = np.conjugate(each_amp, out=each_amp)
            each_va *= (volt @ node_volt).reshape(each_amp.shape)
            s_va[branches] = each_va[:first].sum(axis=0)
            loss_watt[branches] = each_va.sum(axis=0).real
            i_amp[branches] = size_amp.max(axis=0)
            size_amp *= percent_per_amp
            percent[branches] = size_amp.max(axis=0)
        s_va *= phases / 1e3
        loss_watt *= phases / 1e3
        return Flows(s_va.T, loss_watt.T, i_amp.T, percent.T)


@dataclass(frozen=True)
class Readout:
    """How to read a `Solution` from node voltages."""

    points: Matrix  # `Feeder.points` x nodes
    ports: Conductors  # the voltage across each virtual element, and the coupler's current into it
    head: Conductors  # a row for each column of `Solution.head_kva`; voltages phase to neutral
    branches: BranchConductors
    phases: int  # that each row stands for: 3 in a balanced run, or else 1
    place: Mapping[Node, int]  # among the node voltages, where the circuit has controls

    def nodes(self, wanted: Sequence[Node]) -> Matrix:
        """The rows that give their voltages to earth. In a balanced run, phase 1 stands for the others."""
        if self.phases == 3:
            terms = [(np.exp(-2j * np.pi / 3 * (n - 1)), (bus, int(1 <= n <= 3))) for bus, n in wanted]
        else:
            terms = [(1.0, node) for node in wanted]
        rows = [row for row, (_, node) in enumerate(terms) if node in self.place]
        values, columns = [terms[row][0] for row in rows], [self.place[terms[row][1]] for row in rows]
        return sparse.csr_array((values, (rows, columns)), (len(wanted), self.points.shape[1]), dtype=complex)

    def solution(self, node_volt: Complexes) -> Solution:
        """From nodes x snapshots, with NaN for a snapshot that has not converged."""
        port_volt = self.ports.volt @ node_volt
        to_kva = self.phases / 1e3
        return Solution(
            converged=np.asarray(np.isfinite(node_volt).all(axis=0)),
            v_volt=(self.points @ node_volt).T,
            head_kva=((self.head.volt @ node_volt) * (self.head.amp @ node_volt).conj() * to_kva).T,
            port_volt=port_volt.T,
            port_kva=(port_volt * (self.ports.amp @ node_volt).conj() * to_kva).T,
            flows=lambda: self.branches.flows(node_volt, self.phases),
        )


@dataclass(frozen=True)
class OutsideLoads:
    """Loads and generators that the head does not feed, a row for each single-phase share.

    With v = |voltage| / `rated_volt`, one draws P v^p_exponent + jQ v^q_exponent between `v_min_pu` and
    `v_max_pu`. Above, it is an impedance. Below, its current falls in a straight line to that of its rated
    impedance at `v_low_pu`. Both laws start from the power S v^edge_exponent at the limit. Wherever an
    exponent is NaN, the native solver takes over.
    """

    volt: Matrix
    s_kva: Complexes
    rated_volt: Floats
    p_exponent: Floats
    q_exponent: Floats
    v_min_pu: Floats
    v_max_pu: Floats
    v_low_pu: Floats | float = 0.0
    edge_exponent: Floats | float = 0.0

    def drawn_kva(self, volt: Floats) -> Complexes:
        """At these voltage magnitudes."""
        v_pu, low_pu, edge = volt / self.rated_volt, self.v_low_pu, self.edge_exponent
        drawn = self.s_kva.real * v_pu**self.p_exponent + 1j * self.s_kva.imag * v_pu**self.q_exponent
        above, below = v_pu > self.v_max_pu, v_pu < self.v_min_pu
        if not (above.any() or below.any()):
            return np.asarray(drawn)
        with np.errstate(all="ignore"):
            slope = (self.v_min_pu ** (edge - 1) - low_pu) / (self.v_min_pu - low_pu)
            under_pu = np.where(v_pu > low_pu, low_pu + slope * (v_pu - low_pu), v_pu)
            i_pu = np.where(above, self.v_max_pu ** (edge - 2) * v_pu, under_pu)
        return np.where(above | below, self.s_kva * v_pu * i_pu, drawn)


def left_to_the_engine(nodes: int) -> OutsideLoads:
    """A load of no known power, so that every snapshot goes to the native solver."""
    return OutsideLoads(sparse.csr_array((1, nodes), dtype=complex), np.full(1, np.nan, complex), *np.ones((5, 1)))


@dataclass(frozen=True)
class NodalModel:
    """y v = source_pu * source + negative_pu * negative + fixed - B i, in volts and amperes.

    Here i is the current in each phase of the ports and outside loads, and B is the conjugate transpose of
    their `volt` matrix. An ideal source replaces its rows of y with the equation for its voltage. A balanced
    model has one node for each bus.
    """

    y: Matrix
    source: Complexes  # by node: from the source that feeds the head, at 1 p.u.
    fixed: Complexes  # by node: from every other source
    readout: Readout
    outside: OutsideLoads | None = None
    negative: Complexes | None = None  # by node: from 1 p.u. of negative sequence, if the source can have one
    switched: int = 0  # how many of the last unknowns are the extra currents of `Switching`
