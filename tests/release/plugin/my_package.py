"""Backends that know only what docs/architecture.md said in 0.1.0."""

import numpy as np

from dssrecon.backends.base import Flows, Solution
from dssrecon.backends.opendss import OpenDssBackend
from dssrecon.errors import UnsupportedError


class Counting:
    def __init__(self, network, circuit):
        self._inner = OpenDssBackend(network, circuit)
        self.warnings = self._inner.warnings

    def solve(self, s_kva, source_pu):
        print(len(s_kva), "snapshots")
        return self._inner.solve(s_kva, source_pu)

    def close(self):
        self._inner.close()


class Rebuilding:
    """Builds its own `Solution`, in which the first snapshot fails."""

    last = None

    def __init__(self, network, circuit):
        self.network, self.circuit = network, circuit
        self.warnings = ("Rebuilt by hand.",)
        self.closed = False
        self._inner = OpenDssBackend(network, circuit)
        Rebuilding.last = self

    def solve(self, s_kva, source_pu, /):
        self.s_kva, self.source_pu = s_kva, source_pu
        self.found = found = self._inner.solve(s_kva, source_pu)
        self.flows = flows = found.flows()
        converged = found.converged & (np.arange(len(s_kva)) > 0)

        def kept(array):
            return np.where(converged[:, None], array, np.nan)

        return Solution(
            converged=converged,
            v_volt=kept(found.v_volt),
            head_kva=kept(found.head_kva),
            port_volt=kept(found.port_volt),
            port_kva=kept(found.port_kva),
            flows=lambda: Flows(*map(kept, (flows.s_kva, flows.loss_kw, flows.i_amp, flows.loading_percent))),
        )

    def close(self):
        self.closed = True
        self._inner.close()


class Refusing:
    def __init__(self, network, circuit):
        raise UnsupportedError("This solver has no transformers.")
