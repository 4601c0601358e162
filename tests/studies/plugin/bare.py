"""Plain OpenDSS, as a user without dssrecon drives it. As a program: MASTER OVERLAY SOLVES RESULT.npz"""

import sys

import numpy as np
import opendssdirect


def compiled(master, *commands, default_hz=60):
    engine = opendssdirect.dss.NewContext()
    for command in (f"Set DefaultBaseFrequency={default_hz}", f'Redirect "{master}"', *commands):
        engine.Text.Command(command)
    return engine


def node_volts(engine):
    """By "bus.node", to the neutral where the bus has a node 4."""
    volt = np.array(engine.Circuit.AllBusVolts()).view(complex)
    nodes = dict(zip(engine.Circuit.AllNodeNames(), volt, strict=True))
    return {name: value - nodes.get(name.rpartition(".")[0] + ".4", 0) for name, value in nodes.items()}


def solves(engine, count):
    """The node names, and their voltages after each of `count` Solve commands."""
    rows = []
    for _ in range(count):
        engine.Text.Command("Solve")
        assert engine.Solution.Converged()
        rows.append(node_volts(engine))
    return list(rows[0]), np.array([list(row.values()) for row in rows])


if __name__ == "__main__":
    master, overlay, count, result = sys.argv[1:]
    opendssdirect.Text.Command(f'Compile "{master}"')
    opendssdirect.Text.Command(f'Redirect "{overlay}"')
    names, volt = solves(opendssdirect, int(count))
    assert "dssrecon" not in sys.modules
    np.savez(result, names=names, volt=volt)
