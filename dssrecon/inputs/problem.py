"""Read a case's tables, and check them against each other and the network."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import NamedTuple

import numpy as np

from dssrecon.core.calibration import Calibration
from dssrecon.core.case import Case
from dssrecon.core.circuit import Circuit, Port, augment
from dssrecon.core.controls import held_warning
from dssrecon.core.customer import (
    CLASSES,
    EV,
    Customer,
    Group,
    as_supplied,
    classify,
    normalise_load_profile,
    normalise_pv_profile,
    port_shares,
    ports_of,
)
from dssrecon.core.daylight import Daylight
from dssrecon.core.feeder import Feeder
from dssrecon.core.inverters import inverter_named
from dssrecon.core.problem import Problem, Traits
from dssrecon.core.readings import Channel, Head, PhaseB, Profiles
from dssrecon.core.spurs import with_stated_doubt
from dssrecon.errors import Faults, InputError, listing
from dssrecon.inputs.calibration import (
    corrected_channels,
    corrected_customers,
    corrected_head,
    for_readings,
    with_learned_days,
)
from dssrecon.inputs.contracts import read_contracts
from dssrecon.inputs.head import read_head
from dssrecon.inputs.matching.contracts import class_faults, match_contracts
from dssrecon.inputs.matching.from_model import cover_peak, customers_from_model
from dssrecon.inputs.matching.meters import across_split_phases, match_sensors
from dssrecon.inputs.matching.plants import idle_stores, with_inverters, with_own_use
from dssrecon.inputs.meters import read_sensors
from dssrecon.inputs.profiles import read_profiles
from dssrecon.inputs.screening.clocks import on_the_heads_clock
from dssrecon.inputs.screening.head import head_warnings
from dssrecon.inputs.screening.units import check_readings
from dssrecon.inputs.screening.unregistered import unregistered_generation
from dssrecon.inputs.screening.volt_var import volt_var_sign
from dssrecon.inputs.sun import read_sun
from dssrecon.inputs.tables.settings import settings_for
from dssrecon.inputs.tables.sheet import causes

_MOST_UNMATCHED = 20
_EV_POWER_FACTOR = 0.995


def table_faults(case: Case) -> tuple[str, ...]:
    """Those that show without a network, to be reported beside its own."""
    try:
        _read_tables(case, None, [])
    except InputError as error:
        return error.faults
    return ()


def _read_tables(
    case: Case, feeder: Feeder | None, warnings: list[str]
) -> tuple[Head, Profiles, list[Customer], list[Channel], dict[str, str]]:
    faults = Faults()
    head = profiles = None
    customers: list[Customer] = []
    channels: list[Channel] = []
    with faults.gather():
        head = _read_head(case)
    with faults.gather():
        profiles = read_profiles(case.profiles, case)
    if case.inverters is not None:
        with faults.gather():
            inverter_named(str(case.inverters))
    with faults.gather():
        customers, phase_b = find_customers(case, feeder, profiles, warnings)
    with faults.gather():
        sensors = read_sensors(case.sensors, case, head.timeline if head else None)
        warnings += sensors.warnings
        if customers:
            _check_phase_b(contracts=phase_b, sensors=sensors.phase_b)
        if feeder:
            channels, customers, notes, unmatched = match_sensors(
                [one for one in sensors.channels if customers or not one.meter],  # faulty contracts know no meter
                feeder,
                [as_supplied(one, feeder.bus[one.bus]) for one in customers],
                line_to_line=settings_for("sensors", case).line_to_line,
                balanced=bool(case.balanced),
            )
            if not customers:  # a name may then be a contract's, and the nearest bus a wrong one
                unmatched = [reason.partition(" Did you mean")[0] for reason in unmatched]
            if (rest := len(unmatched) - _MOST_UNMATCHED) > 0:
                unmatched[_MOST_UNMATCHED:] = [f"{rest:,} more meters or buses, for the like reasons."]
            if unmatched and not case.skip_unmatched:
                faults += [*unmatched, "To go on without those sensors, use --skip-unmatched."]
            warnings += notes + [f"Skipped the sensor of {reason}" for reason in unmatched]
    if faults or not (head and profiles):
        raise InputError([*faults, *_causes(faults, warnings, feeder)])
    return head, profiles, customers, channels, {"head": head.layout, "sensors": sensors.layout}


def _causes(faults: Sequence[str], warnings: Sequence[str], feeder: Feeder | None) -> list[str]:
    """The warnings that may lie behind these faults, and that would be lost with the run."""
    said = " ".join(faults)
    found = causes(warnings) if re.search("not in the network|no contract's meter|has no profile", said) else []
    if feeder and re.search("is dead|no live phase|no load", said):
        found += [warning for warning in feeder.warnings if re.search(r"(?i)\b(dead|fuses?|open|no path)\b", warning)]
    return [f"A likely cause: {warning}" for warning in found]


class Recorded(NamedTuple):
    """The tables as the user gave them, each row in its place in the network."""

    head: Head
    profiles: Profiles
    customers: list[Customer]
    channels: list[Channel]
    layouts: dict[str, str]
    warnings: list[str]


def read_recorded(case: Case, feeder: Feeder) -> Recorded:
    """Raises one `InputError` for all the faults that can be found."""
    warnings: list[str] = []
    return Recorded(*_read_tables(case, feeder, warnings), warnings)


def pose_problem(
    case: Case,
    feeder: Feeder,
    recorded: Recorded,
    calibration: Calibration,
    traits: Traits,
    can_solve: Callable[[Circuit], bool],
) -> Problem:
    """`feeder` has the calibration's corrections already. Raises `InputError` for readings that cannot be right."""
    profiles, layouts, warnings = recorded.profiles, recorded.layouts, list(recorded.warnings)
    head = corrected_head(across_split_phases(case, feeder, recorded.head), calibration)
    customers = corrected_customers(recorded.customers, calibration, warnings)
    channels = corrected_channels(recorded.channels, recorded.customers, customers, calibration)
    calibration = for_readings(calibration, head, channels, warnings if traits.gives_bands else [])
    if case.wrong_phase_percent and traits.gives_bands and not case.calibration:
        customers = with_stated_doubt(feeder, customers, case.wrong_phase_percent / 100)
    warnings += check_readings(head, _name(case.head, "head"), channels, feeder, customers)
    if case.contracts is None:
        customers, scaled = cover_peak(customers, float(np.nanmax(head.p_kw)))
        warnings += scaled
    given = None if case.inverters is None else inverter_named(str(case.inverters))
    customers = with_own_use(with_inverters(customers, given, feeder))
    sun = read_sun(case, head.timeline, warnings) if traits.uses_all_readings else None
    daylight = Daylight(profiles, head.timeline, sun)
    # A switched capacitor's steps would pass for inverters' vars, or for load that PV hides.
    steady = replace(head, q_kvar=None) if feeder.switches_vars else head
    undeclared, noticed = _undeclared_vars(case, steady, customers, daylight, traits)
    warnings += idle_stores(customers, feeder) + noticed
    if traits.uses_all_readings:
        channels, lagging = on_the_heads_clock(head, channels)
        seen = replace(head, q_kvar=None) if noticed else steady
        unregistered, found = unregistered_generation(seen, channels, customers, daylight, case.power_factor)
        customers += [replace(one, inverter=given) for one in unregistered]
        warnings += lagging + found
    by_phase = traits.uses_all_readings and head.phase_p_kw is not None
    loads, pv, circuit = hang_customers(case, feeder, customers, profiles, traits, by_phase=by_phase)
    if by_phase and feeder.symmetric and not can_solve(circuit):
        loads, pv, circuit = hang_customers(case, feeder, customers, profiles, traits)
    if by_phase and circuit.balanced:
        why = "" if case.balanced else ", since the net lacks what pandapower needs to solve it phase by phase"
        warnings.append(f"The run is balanced{why}. The head's phases count only in total, so unbalance is not seen.")
    if traits.uses_all_readings:
        held = [one for one in feeder.controls if one not in circuit.controls]
        warnings += held_warning(held, "A balanced run holds single-phase controls", "Leave out --balanced.")
    every = (*feeder.warnings, *head.warnings, *head_warnings(head, case), *profiles.warnings, *warnings)
    loads, sensors = with_learned_days(loads), tuple(channels)
    return Problem(
        case, traits, feeder, head, loads, pv, sensors, profiles, circuit, every, layouts, calibration, sun, undeclared
    )


def _undeclared_vars(
    case: Case, head: Head, customers: Sequence[Customer], daylight: Daylight, traits: Traits
) -> tuple[bool, list[str]]:
    """Whether the method is to allow for them, and a warning."""
    inverters = [one.inverter for one in customers if one.kind == "pv"]
    if all(inverters) and any(one and one.volt_var for one in inverters):  # the method weighs their vars itself
        return False, []
    if not (sign := volt_var_sign(head, customers, daylight, case.power_factor)):
        return False, []
    if not traits.uses_all_readings:
        outcome = "The paper's method takes that Q for load, and so overstates the PV. Use --method refined."
    elif all(inverters):
        outcome = "The inverters are declared to follow none, so that Q is taken for load, and the PV is overstated."
    else:
        outcome = "That Q is put at the PV, and not taken for load. If you know their curve, give --inverters."
    return not all(inverters), [f"{sign} {outcome}"]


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
    used = {*CLASSES["load"], *CLASSES["pv"], EV, *(customer.profile for customer in customers)}
    if customers and profiles and (idle := [f'"{name}"' for name in profiles.shapes if name not in used]):
        warnings.append(
            f"{_name(case.profiles, 'profiles')}: no contract has the class {listing(idle)}, so it has no effect. "
            f"The built-in classes are {listing((*CLASSES['load'], EV, *CLASSES['pv']))}."
        )
    if feeder and not any(customer.capacity_kw > 0 for customer in customers):
        where = f"behind the head meter, at {feeder.head.label}"
        if case.contracts is None:
            raise InputError(f"The model has no load {where}. Give --contracts, or move the head with --head-at.")
        raise InputError(f"{_name(case.contracts, 'contracts')}: no contract with any capacity is {where}.")
    return customers, phase_b


def hang_customers(
    case: Case,
    feeder: Feeder,
    customers: Sequence[Customer],
    profiles: Profiles,
    traits: Traits,
    *,
    by_phase: bool = False,
) -> tuple[Group, Group, Circuit]:
    """The loads, the PV, and the circuit that carries them. `by_phase`: readings call for a three-phase run."""
    customers = [as_supplied(one, feeder.bus[one.bus]) for one in customers]
    even = feeder.symmetric and not by_phase and all(len(c.connections) == 3 for c in customers)
    balanced = even if case.balanced is None else case.balanced
    ports = list(dict.fromkeys(port for c in customers for port in ports_of(c, balanced=balanced)))
    sides = ([one for one in customers if (one.kind == "load") is is_load] for is_load in (True, False))
    loads, pv = (_group(tuple(side), ports, profiles, case, balanced) for side in sides)
    circuit = augment(feeder, ports, case, balanced=balanced, slight=traits.slight_couplers)
    return loads, pv, circuit.following(feeder.controls if traits.uses_all_readings else ())


def _group(customers: tuple[Customer, ...], ports: list[Port], profiles: Profiles, case: Case, balanced: bool) -> Group:
    classes = classify(customers, case.class_percentile)
    is_load, shapes = all(customer.kind == "load" for customer in customers), {}
    for name in dict.fromkeys(classes):
        shape = profiles.shapes.get(name, np.ones(24))
        if is_load and not shape.any():
            raise InputError(
                f'{_name(case.profiles, "profiles")}: "{name}" is zero all day, but loads have that class.'
            )
        shapes[name] = normalise_load_profile(shape) if is_load else normalise_pv_profile(shape, case.pv_floor)
    hourly = np.array([shapes[name] for name in classes]).reshape(-1, 24).T
    usual = [_EV_POWER_FACTOR if name == EV else case.power_factor for name in classes]
    power_factor = np.array([one.power_factor or own for one, own in zip(customers, usual, strict=True)])
    return Group(customers, classes, hourly, power_factor, port_shares(customers, ports, balanced=balanced))


def _check_phase_b(**by_table: PhaseB) -> None:
    table = {meaning: name for name, meaning in by_table.items()}
    if table.keys() == {"blue", "unknown"}:
        raise InputError(
            f"The {table['blue']} name phases by colour, where B is phase 3, but the {table['unknown']} have no "
            "letter but B, which may be phase 2. Write 2 or 3 there."
        )


def _read_head(case: Case) -> Head:
    if case.head is None:
        raise InputError('The head meter\'s readings are missing. Give --head FILE, or head = "FILE" in case.toml.')
    head = read_head(case.head, case)
    if np.isnan(head.p_kw).all():
        raise InputError(f"{_name(case.head, 'head')}: there is no reading of active power.")
    return head


def _name(table: object, otherwise: str) -> str:
    return Path(table).name if isinstance(table, str | PathLike) else otherwise
