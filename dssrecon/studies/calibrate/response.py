"""How the readings answer to power, to the source and to impedances, on one guess at the network."""

from collections.abc import Mapping, Sequence
from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from dssrecon.backends.base import Network
from dssrecon.backends.batch.backend import BatchBackend
from dssrecon.core.arrays import Complexes, Floats, Ints
from dssrecon.core.circuit import Port, augment
from dssrecon.core.measurement import Reading
from dssrecon.core.watch import root_rows
from dssrecon.errors import InputError
from dssrecon.methods.refined.measurement_function import head_parts, voltage_rows
from dssrecon.studies.calibrate.causes import effect, gap_variance, unread_causes
from dssrecon.studies.calibrate.movers import Movers
from dssrecon.studies.calibrate.sections import Section

_PROBES = 8
_LEAST_CURRENT_SHARE = 1e-3
_FREE_SOURCE_PU = 0.1
_CHUNK = 256


def turned(reading: Reading, turn: int) -> Reading:
    phase, other = (one and (one + turn - 1) % 3 + 1 for one in (reading.phase, reading.other))
    return replace(reading, phase=phase, other=other, across=tuple(one.turned(turn) for one in reading.across))


class Response:
    """Its readings are the history's, and then any `more`. Turns are counted from the records.

    `estimated` is what they would be by the head's readings and the customers' power, from the AC solution.
    `expected` is that by the customers' power alone, linearised about the same solution.
    """

    def __init__(self, network: Network, movers: Movers, options: Ints, more: Sequence[Reading] = ()) -> None:
        self.history = history = movers.history
        self.site_turns, reading_turns = movers.turns(options)
        self.readings = [*map(turned, history.readings, reading_turns.tolist()), *more]
        self._problem = problem = replace(history.problem, feeder=network.feeder)
        own = [
            Port(s.bus, "load", s.connection.turned(t))
            for s, t in zip(history.sites, self.site_turns.tolist(), strict=True)
        ]
        ports = {port: k for k, port in enumerate(dict.fromkeys(own))}
        self._to_ports = sparse.csr_array((np.ones(len(own)), (range(len(own)), [ports[one] for one in own])))
        circuit = augment(network.feeder, list(ports), problem.case, balanced=problem.circuit.balanced, slight=True)
        with closing(BatchBackend(network, circuit.following(network.feeder.controls))) as batch:
            self._linear, self._readout = batch.linear, batch.linear.model.readout
            self._of_head = head_parts(self.readings, self._readout.head.volt.shape[0])
            across, self._of_volts = voltage_rows(problem, self.readings)
            self._across = across @ self._readout.points
            source_pu = np.tile([0.0, 0.0, problem.source_pu], (len(history.s_kva), 1))
            self._drives, first = self._read(batch, history.s_kva, source_pu)
            self._linearise(movers, batch.has_negative_sequence)
            s_kva, change_pu = self._by_the_head(first)
            self.estimated = self._read(batch, history.s_kva + s_kva, source_pu + change_pu)[1]
        linear = effect(self.per_kva_now, s_kva).T + change_pu @ self.per_source.T
        self.estimated = np.where(np.isnan(self.estimated), first + linear, self.estimated)
        self.expected: Floats = self.estimated - linear
        self.level: Floats = np.nanmean(self.estimated, axis=0)

    @property
    def per_kva_now(self) -> Complexes:
        return np.asarray(self.per_kva[self.site_turns, :, np.arange(len(self.site_turns))].T)

    def _read(self, batch: BatchBackend, s_kva: Complexes, source_pu: Floats) -> tuple[Complexes, Floats]:
        negative_pu = source_pu[:, 0] + 1j * source_pu[:, 1]
        drives = batch.settle(s_kva @ self._to_ports, source_pu[:, 2], negative_pu, self.history.control_steps)
        if np.isnan(drives[-1]).mean() > 0.5:
            raise InputError("Most snapshots do not solve. Most often the load is more than the network can carry.")
        state = self._linear.state(drives)
        volt = np.abs(self._linear.reader(self._across) @ state) if self._across.shape[0] else state[:0].real
        return drives, ((self._of_head @ batch.head_kva(state)).real + self._of_volts @ volt).T

    def _linearise(self, movers: Movers, unbalanced: bool) -> None:
        """`per_kva` is turns x readings x sites: its real part per kW, and its imaginary part per kvar."""
        linear, readout, history = self._linear, self._readout, self.history
        node_volt = linear.to_nodes @ linear.state(np.nanmean(self._drives, axis=1, keepdims=True))[:, 0]
        to_kva = readout.phases / 1e3
        volt, amp = ((rows @ node_volt).conj() * to_kva for rows in (readout.head.volt, readout.head.amp))
        rows = sparse.csr_array(self._of_head * amp) @ readout.head.volt
        rows += sparse.csr_array(self._of_head.conj() * volt) @ readout.head.amp
        rows += self._of_volts @ sparse.diags_array(np.exp(-1j * np.angle(self._across @ node_volt))) @ self._across
        self._rows, self._factors = sparse.csr_array(rows), splu(linear.model.y.tocsc())

        def drawn(across: Any) -> Any:
            return -sparse.diags_array(1 / (to_kva * (across @ node_volt).conj())) @ across.conj()

        moved = [(k, mover.root) for mover in movers for k in mover.sites]
        sites = np.array([k for k, _ in moved], int)
        place = {point: index for index, point in enumerate(self._problem.points)}
        roots = root_rows([(root, history.sites[k].connection) for k, root in moved], place) @ readout.points
        both = self._through(sparse.vstack([drawn(self._to_ports @ readout.ports.volt), drawn(roots)], format="csr").T)
        at_roots = both[:, len(history.sites) :].reshape(len(both), len(sites), 3).transpose(2, 0, 1)
        self.per_kva: Complexes = np.tile(both[:, : len(history.sites)], (3, 1, 1))
        self.per_kva[:, :, sites] += at_roots - at_roots[self.site_turns[sites], :, np.arange(len(sites))].T

        of_source = np.zeros((linear.drive_count, 3), complex)
        of_source[-3, :2], of_source[-2, 2] = (unbalanced, 1j * unbalanced), 1
        is_volt = ~self._of_head.any(axis=1, keepdims=True)  # constant powers do not follow the source
        self.per_source: Floats = (self._rows @ (linear.to_nodes @ linear.state(of_source))).real * is_volt

    def _through(self, currents: Any) -> Complexes:
        """Readings x columns, from nodes x columns of injected current."""
        chunks = (self._rows[k : k + _CHUNK].toarray().T for k in range(0, self._rows.shape[0], _CHUNK))
        return np.vstack([(currents.T @ self._factors.solve(one, trans="T")).T for one in chunks])

    def _by_the_head(self, first: Floats) -> tuple[Complexes, Floats]:
        """The changes in power and source that meet the head. If it reads no voltage, the meters' mean stands in."""
        history, count = self.history, len(self.history.readings)
        missing, is_volt = history.values - first[:, :count], history.readings.is_voltage
        share = (missing / np.where(is_volt, self.per_source[:count, 2], np.nan))[:, is_volt & ~history.at_head]
        mean_pu = np.nansum(share, axis=1) / np.maximum(np.isfinite(share).sum(axis=1), 1)
        unread = np.isnan(missing[:, history.at_head & is_volt]).all(axis=1)
        (head,) = np.nonzero(history.at_head)

        # With each site as a reading of its own, the causes come out as changes in power.
        unit = np.eye(len(history.sites))
        chances = np.tile([1.0, 0.0, 0.0], (len(unit), 1))
        own = np.broadcast_to(np.vstack([unit, 1j * unit]), (3, 2 * len(unit), len(unit)))
        causes = unread_causes(history, own, np.zeros((2 * len(unit), 3)), chances)
        s_kva = sparse.vstack([sparse.csr_array([1, 1j] @ causes.effects.T.reshape(-1, 2, len(unit))), history.along])
        effects = np.hstack([effect(self.per_kva_now[head], s_kva), self.per_source[head]])
        source = np.r_[causes.variance[:2], _FREE_SOURCE_PU**2]
        variance = np.hstack(
            [
                np.tile(causes.variance, (len(first), 1)),
                history.gaps * gap_variance(history),
                np.tile(source, (len(first), 1)),
            ]
        )
        covariance = (variance @ (effects[:, None] * effects).reshape(len(head) ** 2, -1).T).reshape(
            -1, len(head), len(head)
        )
        np.einsum("tii->ti", covariance)[:] += np.where(np.isnan(missing[:, head]), 1e12, history.noise[head])
        found = variance * (np.linalg.solve(covariance, np.nan_to_num(missing[:, head, None]))[..., 0] @ effects)
        found[unread, -1] = mean_pu[unread]
        return found[:, :-3] @ s_kva, found[:, -3:]

    def of_sections(self, sections: Sequence[Section]) -> tuple[Floats, Floats, Ints]:
        """For an impedance that is twice as large, a reading changes by the sum of effect times current over its parts.

        Returns readings x parts of effects, steps x parts of currents, and each part's section.
        """
        linear, conductors = self._linear, self._readout.branches
        ports = self._to_ports.shape[1]
        drives = np.zeros((linear.drive_count, _PROBES), complex)
        drives[:ports] = np.random.default_rng(0).standard_normal((ports, _PROBES, 2)) @ [1, 1j]
        amp = conductors.amp @ (linear.to_nodes @ linear.state(drives))
        index: Mapping[str, int] = {branch.name: k for k, branch in enumerate(self._problem.feeder.branches)}
        order = np.argsort(conductors.branch, kind="stable")
        by_branch = np.split(order, np.searchsorted(conductors.branch[order], np.arange(1, conductors.count)))
        rows, bases, spreads = [np.zeros(0, int)], [np.zeros((0, 0))], [np.zeros((0, 0))]
        for section in sections:
            # All of a section's currents follow from a few, whatever its conductors and windings are.
            rows.append(np.concatenate([by_branch[index[one.name]] for one in section.branches]))
            vectors, sizes, _ = np.linalg.svd(amp[rows[-1]], full_matrices=False)
            spreads.append(vectors[:, sizes > _LEAST_CURRENT_SHARE * max(sizes[0], 1e-3)])
            bases.append(spreads[-1].conj().T)
        chosen = np.concatenate(rows)
        effects = self._through(conductors.volt[chosen].T @ sparse.block_diag(spreads, format="csr"))
        currents = sparse.block_diag(bases, format="csr") @ conductors.amp[chosen] @ linear.to_nodes
        usual = np.where(np.isnan(self._drives), np.nanmean(self._drives, axis=1, keepdims=True), self._drives)
        currents = (currents @ linear.state(usual)).T
        owner = np.repeat(np.arange(len(sections)), [len(one) for one in bases[1:]])
        return np.hstack([effects.real, -effects.imag]), np.hstack([currents.real, currents.imag]), np.tile(owner, 2)
