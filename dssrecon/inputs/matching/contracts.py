"""Put each contract on its bus and conductors."""

from collections import defaultdict
from collections.abc import Collection, Sequence

from dssrecon.core.customer import CLASSES, EV, Customer
from dssrecon.core.feeder import Bus, Connection, Feeder, Injection
from dssrecon.core.readings import Contract
from dssrecon.errors import Faults, InputError, did_you_mean, listing
from dssrecon.inputs.matching.buses import BusFinder

SKIP_ADVICE = "To go on without the rows on those buses, use --skip-unmatched."


def match_contracts(
    contracts: Sequence[Contract], feeder: Feeder, *, skip_unmatched: bool
) -> tuple[list[Customer], list[str]]:
    """The customers, and warnings."""
    finder = BusFinder(feeder)
    modelled: dict[str, list[Injection]] = defaultdict(list)
    for injection in feeder.injections:
        if injection.connections:
            modelled[injection.bus].append(injection)

    customers, skipped = [], []
    unmatched, faults = Faults(), Faults()
    for number, contract in enumerate(contracts, 1):
        try:
            bus = finder.find(contract.bus, contract.where)
        except InputError as error:
            unmatched.extend(error.faults)
            skipped.append(contract)
            continue
        with faults.gather():
            models = _models(contract, modelled[bus.name])
            connections = _connections(contract, bus, models)
            known = bool(contract.phases) or len(connections) == 1 or len({one.connections for one in models}) == 1
            extras = contract.profile, contract.power_factor, contract.annual_kwh
            name = contract.id or f"{contract.kind} {number}"
            customers.append(
                Customer(
                    name,
                    bus.name,
                    contract.kind,
                    contract.capacity_kw,
                    connections,
                    *extras,
                    meter=contract.meter,
                    phases_known=known,
                    inverter=contract.inverter,
                )
            )
    if unmatched and not skip_unmatched:
        raise InputError([*faults, *unmatched, SKIP_ADVICE])
    faults.raise_if_any()
    return customers, _skip_warnings(skipped, contracts, unmatched)


def class_faults(contracts: Sequence[Contract], known: Collection[str]) -> list[str]:
    """Contracts whose class has no profile, or has one of the other kind."""
    faults = []
    for contract in contracts:
        other_kind = CLASSES["pv"] if contract.kind == "load" else (*CLASSES["load"], EV)
        if contract.profile in other_kind:
            faults.append(f'{contract.where}: class "{contract.profile}" is not one for kind "{contract.kind}".')
        elif contract.profile and contract.profile not in known:
            faults.append(
                f'{contract.where}: class "{contract.profile}" has no profile.{did_you_mean(contract.profile, known)} '
                f"The classes are {listing(known)}; add your own with --profiles."
            )
    return faults


def _models(contract: Contract, modelled: Sequence[Injection]) -> list[Injection]:
    """The likeliest models of this contract: its namesake, or else its own kind, or else for PV the loads."""
    namesakes = [one for one in modelled if contract.id and contract.id.casefold() in one.names]
    own_kind = [one for one in modelled if one.kind == ("pv" if contract.kind == "generator" else contract.kind)]
    return namesakes or own_kind or [one for one in modelled if one.kind == "load"]


def _connections(contract: Contract, bus: Bus, models: Sequence[Injection]) -> tuple[Connection, ...]:
    if contract.phases is None and models:
        return tuple(dict.fromkeys(connection for one in models for connection in one.connections))

    phases = tuple(sorted(contract.phases or bus.phases))
    if not phases or not set(phases) <= set(bus.phases):
        missing = listing(str(phase) for phase in phases if phase not in bus.phases)
        raise InputError(
            f'{contract.where}: bus "{bus.name}" has no live phase {missing}. '
            f"Its phases are {listing(map(str, bus.phases))}."
        )
    for one in models:
        if {phase for connection in one.connections for phase in connection if phase} == set(phases):
            return one.connections
    if not bus.three_wire:
        return tuple(Connection(phase) for phase in phases)
    if len(phases) == 1:
        raise InputError(
            f'{contract.where}: bus "{bus.name}" has no neutral or earth return, so a customer there needs '
            'two phases, such as "12".'
        )
    return (Connection(*phases),) if len(phases) == 2 else (Connection(1, 2), Connection(2, 3), Connection(3, 1))


def _skip_warnings(skipped: Sequence[Contract], contracts: Sequence[Contract], reasons: Sequence[str]) -> list[str]:
    lost = []
    for kind, label in (("load", "load"), ("pv", "PV"), ("generator", "generator"), ("storage", "storage")):
        lost_kw, all_kw = (sum(row.capacity_kw for row in rows if row.kind == kind) for rows in (skipped, contracts))
        if lost_kw:
            lost.append(f"{lost_kw:g} kW of {label} capacity ({100 * lost_kw / all_kw:.3g} %)")
    if not skipped:
        return []
    summary = f"Skipped {len(skipped)} of {len(contracts)} contracts, and lost {' and '.join(lost) or 'no capacity'}."
    return [summary, *(f"Skipped {reason}" for reason in reasons)]
