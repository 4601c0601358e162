"""Read a case's inputs, and check them against each other."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path

import numpy as np

from dssrecon.arrays import Floats, Ints
from dssrecon.backends.batch import BatchBackend
from dssrecon.backends.registry import open_native
from dssrecon.case import Case
from dssrecon.circuit import Circuit, Port, augment
from dssrecon.customers.customer import CLASSES, Customer, Group, classify, port_shares, ports_of
from dssrecon.customers.from_model import cover_peak, customers_from_model
from dssrecon.customers.match import class_faults, match_contracts
from dssrecon.customers.sensors import across_split_phases, match_sensors
from dssrecon.customers.unregistered import unregistered_generation
from dssrecon.errors import Faults, InputError, UnsupportedError, listing
from dssrecon.head_notes import head_warnings
from dssrecon.inputs.contracts import read_contracts
from dssrecon.inputs.data import Channel, Head, Kind, PhaseB, Profiles
from dssrecon.inputs.head import read_head
from dssrecon.inputs.profiles import read_profiles
from dssrecon.inputs.sensors import read_sensors
from dssrecon.lag import on_the_heads_clock
from dssrecon.limits import nominal_volt
from dssrecon.network.feeder import Feeder
from dssrecon.network.model import Network
from dssrecon.network.open import open_network
from dssrecon.plausibility import check_readings
from dssrecon.priors import normalise_load_profile, normalise_pv_profile


@dataclass(frozen=True)
class Problem:
    """All that a method may see. Close it when done, or use `contextlib.closing`."""

    case: Case
    network: Network
    head: Head
    loads: Group
    pv: Group
    sensors: tuple[Channel, ...]
    profiles: Profiles
    circuit: Circuit
    warnings: tuple[str, ...]

    @property
    def feeder(self) -> Feeder:
        return self.network.feeder

    @property
    def customers(self) -> tuple[Customer, ...]:
        """The registered ones."""
        return tuple(customer for customer in self.loads.customers + self.pv.customers if customer.registered)

    @property
    def source_pu(self) -> float:
        return self.case.source_pu or self.feeder.source_pu

    @cached_property
    def points(self) -> list[tuple[str, int]]:
        return self.feeder.points(balanced=self.circuit.balanced)

    def places(self, bus: str, phase: int) -> list[int]:
        """Where a bus's phase is among the points. Phase 0 stands for all that it has."""
        phases = (0,) if self.circuit.balanced else (phase,) if phase else self.feeder.bus[bus].phases
        return [self._place[bus, one] for one in phases]

    @cached_property
    def _place(self) -> dict[tuple[str, int], int]:
        return {point: index for index, point in enumerate(self.points)}

    @cached_property
    def base_volt(self) -> Floats:
        """By point."""
        return np.array([self.feeder.bus[bus].base_volt for bus, _ in self.points])

    @cached_property
    def nominal_volt(self) -> Floats:
        """By point."""
        three_wire = np.array([self.feeder.bus[bus].three_wire for bus, _ in self.points])
        return nominal_volt(self.base_volt, three_wire, self.case.nominal_volt)

    @cached_property
    def hour(self) -> Ints:
        """The local hour in which each snapshot starts."""
        return np.asarray(self.head.timeline.local.hour, dtype=np.int64)

    @cached_property
    def q_kvar(self) -> Floats:
        """The head's Q, NaN where there is none."""
        return np.full_like(self.head.p_kw, np.nan) if self.head.q_kvar is None else self.head.q_kvar

    @property
    def measured(self) -> list[str]:
        """The quantities that the head meter gives."""
        quantities = ("p_kw", "q_kvar", "phase_p_kw", "phase_q_kvar", "vm_volt", "phase_vm_volt")
        return [name for name in quantities if getattr(self.head, name) is not None]

    @cached_property
    def metered(self) -> Ints:
        """The snapshots that are not gaps."""
        return np.flatnonzero(np.isfinite(self.head.p_kw))

    @cached_property
    def batch(self) -> BatchBackend:
        """The factorised circuit, which the refined method and Stage 2 share. Raises `UnsupportedError`."""
        return BatchBackend(self.network, self.circuit)

    def close(self) -> None:
        """Give back the engine that `batch` holds."""
        if batch := vars(self).pop("batch", None):
            batch.close()


def prepare(case: Case) -> Problem:
    """Raises one `InputError` for all the faults that can be found."""
    faults = Faults()
    warnings: list[str] = []
    network = head = profiles = None
    customers: list[Customer] = []
    channels: list[Channel] = []
    with faults.gather():
        network = open_network(case.network, case.head_at)
    with faults.gather():
        head = _read_head(case)
    with faults.gather():
        profiles = read_profiles(case.profiles, case)
    with faults.gather():
        customers, phase_b = find_customers(case, network.feeder if network else None, profiles, warnings)
    if case.sensors is not None:
        with faults.gather():
            sensors = read_sensors(case.sensors, case, head.timeline if head else None)
            warnings += sensors.warnings
            if customers:
                _check_phase_b(contracts=phase_b, sensors=sensors.phase_b)
            if network:
                channels, skipped = match_sensors(sensors, network.feeder, skip_unmatched=case.skip_unmatched)
                warnings += skipped
    if faults or not (network and head and profiles):
        raise InputError(faults)

    feeder = network.feeder
    head, channels = across_split_phases(case, feeder, head, channels)
    warnings += check_readings(head, _name(case.head, "head"), channels, feeder, customers)
    if case.contracts is None:
        customers, scaled = cover_peak(customers, float(np.nanmax(head.p_kw)))
        warnings += scaled
    if stores := [injection.name for injection in feeder.injections if injection.kind == "storage"]:
        warnings.append(
            f"Storage behind the head is switched off, and its power counts as load or PV: {listing(stores)}."
        )
    if case.method == "refined":
        channels, lagging = on_the_heads_clock(head, channels)
        unregistered, found = unregistered_generation(head, channels, customers, profiles, case.power_factor)
        customers += unregistered
        warnings += lagging + found
    by_phase = case.method == "refined" and head.phase_p_kw is not None
    loads, pv, circuit = hang_customers(case, feeder, customers, profiles, by_phase=by_phase)
    if by_phase and feeder.symmetric and not _is_supported(network, circuit):
        loads, pv, circuit = hang_customers(case, feeder, customers, profiles)
    if by_phase and circuit.balanced:
        why = "" if case.balanced else ", since the net lacks what pandapower needs to solve it phase by phase"
        warnings.append(f"The run is balanced{why}. The head's phases count only in total, so unbalance is not seen.")
    every = (*feeder.warnings, *head.warnings, *head_warnings(head, case), *profiles.warnings, *warnings)
    return Problem(case, network, head, loads, pv, tuple(channels), profiles, circuit, every)


def find_customers(
    case: Case, feeder: Feeder | None, profiles: Profiles | None, warnings: list[str]
) -> tuple[list[Customer], PhaseB]:
    """From the contracts, or else the model, and what B means there. With no feeder or profiles, checks what it can."""
    faults = Faults()
    phase_b: PhaseB = "second"
    customers: list[Customer] = []
    notes: list[str] = []
    if case.contracts is not None:
        contracts = read_contracts(case.contracts, case)
        phase_b = contracts.phase_b
        warnings += contracts.warnings
        faults += contracts.faults
        faults += class_faults(contracts.rows, profiles.shapes) if profiles else []
        if feeder:
            with faults.gather():
                customers, notes = match_contracts(contracts.rows, feeder, skip_unmatched=case.skip_unmatched)
    elif feeder:
        customers, notes = customers_from_model(feeder)
    faults.raise_if_any()
    warnings += notes
    used = {*CLASSES["load"], *CLASSES["pv"], *(customer.profile for customer in customers)}
    if customers and profiles and (idle := [f'"{name}"' for name in profiles.shapes if name not in used]):
        warnings.append(
            f"{_name(case.profiles, 'profiles')}: no contract has the class {listing(idle)}, so it has no effect. "
            f"The built-in classes are {listing(CLASSES['load'] + CLASSES['pv'])}."
        )
    if feeder and not any(customer.kind == "load" and customer.capacity_kw > 0 for customer in customers):
        where = f"behind the head meter, at {feeder.head.label}"
        if case.contracts is None:
            raise InputError(f"The model has no load {where}. Give --contracts, or move the head with --head-at.")
        raise InputError(f"{_name(case.contracts, 'contracts')}: no load with any capacity is {where}.")
    return customers, phase_b


def hang_customers(
    case: Case, feeder: Feeder, customers: Sequence[Customer], profiles: Profiles, *, by_phase: bool = False
) -> tuple[Group, Group, Circuit]:
    """The loads, the PV, and the circuit that carries them. `by_phase`: readings call for a three-phase run."""
    even = feeder.symmetric and not by_phase and all(len(c.connections) == 3 for c in customers)
    balanced = even if case.balanced is None else case.balanced
    ports = list(dict.fromkeys(port for c in customers for port in ports_of(c, balanced=balanced)))
    loads, pv = (_group(kind, customers, ports, profiles, case, balanced) for kind in _KINDS)
    return loads, pv, augment(feeder, ports, case, balanced=balanced, slight=case.method == "refined")


_KINDS: tuple[Kind, Kind] = ("load", "pv")


def _group(
    kind: Kind,
    everyone: Sequence[Customer],
    ports: list[Port],
    profiles: Profiles,
    case: Case,
    balanced: bool,
) -> Group:
    customers = tuple(customer for customer in everyone if customer.kind == kind)
    classes = classify(customers, case.class_percentile)
    shapes = {}
    for name in dict.fromkeys(classes):
        shape = profiles.shapes[name]
        if kind == "load" and not shape.any():
            raise InputError(
                f'{_name(case.profiles, "profiles")}: "{name}" is zero all day, but loads have that class.'
            )
        shapes[name] = normalise_load_profile(shape) if kind == "load" else normalise_pv_profile(shape, case.pv_floor)
    hourly = np.array([shapes[name] for name in classes]).reshape(-1, 24).T
    power_factor = np.array([customer.power_factor or case.power_factor for customer in customers])
    return Group(customers, classes, hourly, power_factor, port_shares(customers, ports, balanced=balanced))


def _check_phase_b(**by_table: PhaseB) -> None:
    table = {meaning: name for name, meaning in by_table.items()}
    if table.keys() == {"blue", "unknown"}:
        raise InputError(
            f"The {table['blue']} name phases by colour, where B is phase 3, but the {table['unknown']} have no "
            "letter but B, which may be phase 2. Write 2 or 3 there."
        )


def _is_supported(network: Network, circuit: Circuit) -> bool:
    try:
        open_native(network, circuit).close()
    except UnsupportedError:
        return False
    return True


def _read_head(case: Case) -> Head:
    if case.head is None:
        raise InputError('The head meter\'s readings are missing. Give --head FILE, or head = "FILE" in case.toml.')
    head = read_head(case.head, case)
    if np.isnan(head.p_kw).all():
        raise InputError(f"{_name(case.head, 'head')}: there is no reading of active power.")
    return head


def _name(table: object, otherwise: str) -> str:
    return Path(table).name if isinstance(table, str | PathLike) else otherwise
