"""Solve a model under its own loads, to check a conversion by."""

from contextlib import suppress

import numpy as np

from dssrecon.backends.opendss.engine.elements import as_complex, node_order, read_elements
from dssrecon.backends.opendss.engine.pool import open_engine
from dssrecon.backends.opendss.engine.script import Script
from dssrecon.backends.opendss.model.topology import survey, three_wire_buses
from dssrecon.core.grid import Voltages
from dssrecon.errors import InputError


def opendss_volt(script: Script) -> Voltages:
    with suppress(InputError), open_engine(script) as engine:
        elements = read_elements(engine)
        topology = survey(engine, elements)
        # Rounding can keep a model from the last digits, so there is a second try.
        for tolerance in (1e-9, 1e-6):
            engine.Text.Command(f"set mode=snapshot controlmode=off tolerance={tolerance} maxiterations=500")
            engine.Solution.SolveNoControl()
            volt = dict(zip(node_order(engine), as_complex(engine.Circuit.YNodeVArray()).tolist(), strict=True))
            if engine.Solution.Converged() and np.isfinite(list(volt.values())).all():
                break
        else:
            return {}
        three_wire, found = three_wire_buses(elements, topology), {}
        for bus, phases in topology.live.items():
            neutral_volt = volt.get((bus, topology.neutral.get(bus, 0)), 0j)
            if bus in three_wire and len(phases) == 3:  # where earth lies is a matter of stray capacitance
                neutral_volt = sum(volt[bus, phase] for phase in phases) / 3
            found[bus] = {phase: abs(volt[bus, phase] - neutral_volt) for phase in phases}
        return found
    return {}
