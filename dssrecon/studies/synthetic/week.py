"""A synthetic week on a feeder: the true state, and the little of it that a meter would show."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from dssrecon.backends.base import Network
from dssrecon.backends.networks import open_network
from dssrecon.core.arrays import Complexes, Floats
from dssrecon.core.case import Case
from dssrecon.core.circuit import Port
from dssrecon.core.customer import Customer, port_shares
from dssrecon.errors import Faults, InputError
from dssrecon.inputs.problem import find_customers, hang_customers
from dssrecon.inputs.profiles import read_profiles
from dssrecon.methods.registry import METHODS
from dssrecon.studies.synthetic.demand import WEEK, draw_demand, find_elements
from dssrecon.studies.synthetic.direct import State, solve_plain

DEFAULT_SEED = 2023
_DRIFT_SNAPSHOTS = 12  # the source forgets its past in about three hours
# Each has its own stream, so that one seed gives the same demand with and without the others.
_DEMAND, _DRIFT, _NOISE = range(3)
_NO_CONTRACTS = (
    "With no contracts, the model's kW stand for contracted capacity. The synthetic week takes about 22 % of "
    "that at most, so it is lighter than the model's own load."
)


@dataclass(frozen=True)
class Site:
    """A feeder and its customers, with no readings."""

    network: Network
    elements: tuple[Customer, ...]
    ports: tuple[Port, ...]
    balanced: bool
    source_pu: float
    warnings: tuple[str, ...]

    def by_port(self, element_kva: Complexes) -> Complexes:
        return np.asarray(element_kva @ port_shares(self.elements, self.ports, balanced=self.balanced))


@dataclass(frozen=True)
class Week:
    """The truth, by snapshot of `WEEK`."""

    state: State
    port_kva: Complexes
    load_kw: Floats
    pv_kw: Floats
    head_volt: Floats  # the mean of the phases at the meter


def open_site(case: Case) -> Site:
    """The case's head and sensors are not read."""
    faults = Faults()
    network = profiles = None
    warnings: list[str] = []
    with faults.gather():
        network = open_network(case.network, case.head_at, case.network_encoding)
    with faults.gather():
        profiles = read_profiles(case.profiles, case)
    with faults.gather():
        customers, _ = find_customers(case, network.feeder if network else None, profiles, warnings)
    if faults or not (network and profiles):
        raise InputError(faults)
    if case.contracts is None:
        warnings.append(_NO_CONTRACTS)
    feeder = network.feeder
    circuit = hang_customers(case, feeder, customers, profiles, METHODS[case.method].traits)[2]
    elements = find_elements(feeder, customers)
    source_pu = case.source_pu or feeder.source_pu
    return Site(network, tuple(elements), circuit.ports, circuit.balanced, source_pu, (*feeder.warnings, *warnings))


def simulate(site: Site, seed: int, *, drift_percent: float = 0.0) -> Week:
    """`drift_percent` is the standard deviation of the source voltage. Raises `InputError` if it collapses."""
    s_kva = draw_demand(site.elements, np.random.default_rng([seed, _DEMAND]))
    source_pu = site.source_pu * (1 + drift_percent / 100 * _drift(np.random.default_rng([seed, _DRIFT])))
    by_port = site.by_port(s_kva)
    state = solve_plain(site.network, site.ports, by_port, source_pu)
    load_kw, pv_kw = s_kva.real.clip(min=0).sum(axis=1), -s_kva.real.clip(max=0).sum(axis=1)
    if not state.solved.all():
        raise InputError(
            f"The synthetic week has no power-flow solution in {(~state.solved).sum()} of {len(WEEK)} snapshots, "
            f"from a total load of {load_kw[~state.solved].min():.4g} kW up. It takes about 22 % of each contracted "
            "capacity: check the contracts and their unit."
        )
    feeder = site.network.feeder
    at_head = [bus == feeder.head.bus for bus, _ in feeder.points(balanced=site.balanced)]
    head_volt = state.vm_pu[:, at_head].mean(axis=1) * feeder.bus[feeder.head.bus].base_volt
    return Week(state, by_port, load_kw, pv_kw, head_volt)


def read_meter(week: Week, seed: int, *, noise_percent: float = 0.0, voltage: bool = False) -> pd.DataFrame:
    """The head table: total P and Q to the watt, each with its own noise, and the voltage if it is metered."""
    p_factor, q_factor = np.random.default_rng([seed, _NOISE]).normal(1, noise_percent / 100, (2, len(WEEK)))
    head_kva = week.state.head_kva
    readings = {"p_kw": head_kva.real * p_factor, "q_kvar": head_kva.imag * q_factor}
    if voltage:
        readings["vm_volt"] = week.head_volt
    return pd.DataFrame({"time": WEEK} | {name: values.round(3) for name, values in readings.items()})


def _drift(rng: np.random.Generator) -> Floats:
    """A stationary first-order process with a standard deviation of 1."""
    memory = np.exp(-1 / _DRIFT_SNAPSHOTS)
    shocks = rng.normal(size=len(WEEK))
    shocks[1:] *= np.sqrt(1 - memory**2)
    return np.asarray(lfilter([1.0], [1.0, -memory], shocks))
