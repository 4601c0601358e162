"""Which circuit the overlay goes on: the user's own if it can be, or else a conversion."""

from typing import NamedTuple

import numpy as np

from dssrecon.backends.auto import AGREEMENT_PU
from dssrecon.backends.opendss.overlay import SETTINGS, build_overlay
from dssrecon.backends.opendss.stepper import Stepper
from dssrecon.network.model import Model
from dssrecon.network.opendss.elements import node_order, read_elements
from dssrecon.network.opendss.engine import open_engine
from dssrecon.network.opendss.script import Script
from dssrecon.plugin.series import Series
from dssrecon.problem import Problem

_PHASES = (1, 2, 3)
_ROTATIONS = np.exp(-2j * np.pi / 3 * np.arange(3))


class Base(NamedTuple):
    model: Model[Script]
    converted: bool


def choose_base(problem: Problem, series: Series) -> Base:
    network, balanced = problem.network, problem.circuit.balanced
    if network.format == "opendss":
        own = network.for_opendss(balanced=False)
        if not balanced or _is_its_own_equivalent(problem, own, series):
            return Base(own, converted=False)
    return Base(network.for_opendss(balanced=balanced), converted=True)


def _is_its_own_equivalent(problem: Problem, model: Model[Script], series: Series) -> bool:
    """Whether, under a balanced run's powers, each of its phases has that run's voltages."""
    buses = problem.feeder.buses
    if any(set(bus.phases) != set(_PHASES) for bus in buses):
        return False
    with open_engine(model.native) as engine:
        taken = engine.Circuit.AllElementNames()
        overlay = build_overlay(problem.feeder, problem.circuit, model.buses, read_elements(engine), taken)
        for command in (*overlay.commands, *SETTINGS):
            engine.Text.Command(command)
        stepper = Stepper(engine, overlay)
        for row, run_volt in zip(series.sample_rows, series.sample_volt, strict=True):
            if not stepper.solve(series.s_kva[row], series.source_pu[row]):
                return False
            place = {node: index for index, node in enumerate(node_order(engine))}
            volt = stepper.node_volt()[[[place[model.buses[bus.name], phase] for phase in _PHASES] for bus in buses]]
            difference_pu = np.abs(volt - np.outer(run_volt, _ROTATIONS)).max(axis=1) / problem.base_volt
            if difference_pu.max() > AGREEMENT_PU / 2:  # with room for the snapshots that are not tried
                return False
    return True
