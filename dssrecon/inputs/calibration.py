"""Read a calibration's folder, and correct a case's tables by it."""

import json
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from dssrecon.core.calibration import (
    FORMAT_VERSION,
    HEAD,
    MARKER,
    Calibration,
    Corrections,
    Learned,
    ModelDoubt,
    contract_keys,
    gain_key,
)
from dssrecon.core.customer import Customer, Group, PhaseDoubt, normalise_load_profile
from dssrecon.core.feeder import Connection
from dssrecon.core.readings import Channel, Head
from dssrecon.errors import InputError, listing
from dssrecon.inputs.screening.unregistered import unregistered_pv

_HABITS = ("measured", "q_over_p", "vars_kvar", "output_share")


def calibration_file(folder: str | Path) -> Path:
    if not (path := Path(folder) / MARKER).is_file():
        raise InputError(f"--calibration: {folder} has no {MARKER}. Name a folder that `dssrecon calibrate` wrote.")
    return path


def read_calibration(folder: str | Path, network: Mapping[str, Sequence[Any]]) -> Calibration:
    """`network` is the `fingerprint` of the one that it is to be applied to."""
    path = calibration_file(folder)
    try:
        stored = json.loads(path.read_text(encoding="utf-8"))
        if (version := stored["format_version"]) > FORMAT_VERSION:
            raise InputError(
                f"{path} has format {version}, and this dssrecon reads up to {FORMAT_VERSION}. Upgrade it."
            )
        _check_network(folder, stored["network"], network)
        own = stored["calibration"]
        parts = {
            "network": Corrections(**own["network"]),
            "contracts": {key: Learned(**one) for key, one in own["contracts"].items()},
            "doubt": ModelDoubt(**own["doubt"]),
        }
        return Calibration(**own | parts)
    except InputError:
        raise
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise InputError(f"{path} is damaged ({type(error).__name__}: {error}). Calibrate again.") from error


def _check_network(folder: str | Path, was: Mapping[str, Sequence[Any]], now: Mapping[str, Sequence[Any]]) -> None:
    def alike(name: str) -> bool:
        return bool(was[name][0] == now[name][0] and np.allclose(was[name][1:], now[name][1:], 1e-5, 1e-9))

    differences = {
        "lacks": [name for name in was if name not in now],
        "also has": [name for name in now if name not in was],
        "has other connections or values for": [name for name in was if name in now and not alike(name)],
    }
    if found := [f"{what} {listing(names, 3)}" for what, names in differences.items() if names]:
        raise InputError(
            f"The calibration in {folder} was made for another network. This one {', and '.join(found)}. "
            "Give the network as it was before the calibration, with the same --head-at, or calibrate this one."
        )


def corrected_head(head: Head, calibration: Calibration) -> Head:
    factors = np.array(calibration.head_factors)
    order = np.argsort(calibration.orders.get(HEAD, (1, 2, 3)))
    gains = 1 + np.array([calibration.gains.get(gain_key(HEAD, phase), 0.0) for phase in range(4)])
    fields: dict[str, Any] = {}
    for name in ("p_kw", "q_kvar"):
        total, phases = getattr(head, name), getattr(head, f"phase_{name}")
        if phases is not None:
            fields[f"phase_{name}"] = (phases * factors)[:, order]
        if total is not None:
            beyond = 0.0 if phases is None else np.nan_to_num(phases @ (factors - factors.mean()))
            fields[name] = total * factors.mean() + beyond
    if head.vm_volt is not None:
        fields["vm_volt"] = head.vm_volt / gains[0]
    if head.phase_vm_volt is not None:
        fields["phase_vm_volt"] = head.phase_vm_volt[:, order] / gains[1:]
    return replace(head, **fields)


def corrected_customers(customers: Sequence[Customer], calibration: Calibration, warnings: list[str]) -> list[Customer]:
    """In the same order, and then any PV that was found."""
    learned = [calibration.contracts.get(key) for key in contract_keys(customers)]
    new = [customer for customer, one in zip(customers, learned, strict=True) if not one]
    if calibration.contracts and new:
        names = listing(customer.id for customer in new)
        warnings.append(f"The calibration does not know these contracts, which stay as on record: {names}.")
    corrected, found = [], []
    for customer, one in zip(customers, learned, strict=True):
        corrected.append(_corrected(customer, one, calibration.network))
        if one and one.hidden_pv_kw and not any(c.kind == "pv" and c.bus == customer.bus for c in new):
            found.append(unregistered_pv(corrected[-1], one.hidden_pv_kw))
    return corrected + found


def _corrected(customer: Customer, learned: Learned | None, network: Corrections) -> Customer:
    if not learned:
        return _turned(customer, network.buses.get(customer.bus, 0))
    # Phases that the user has changed since are theirs to know.
    if customer.phases == tuple(learned.phases):
        customer = _turned(customer, learned.turn)
    as_found = {Connection(phase).turned(learned.turn).phase for phase in learned.phases} == {*customer.phases}
    doubt = PhaseDoubt(learned.spur, learned.root, tuple(learned.chances)) if learned.chances and as_found else None
    habits = {name: getattr(learned, name) for name in _HABITS}
    return replace(customer, doubt=doubt, hourly_kw=tuple(learned.hourly_kw), **habits)


def _turned(customer: Customer, turn: int) -> Customer:
    return replace(customer, connections=tuple(one.turned(turn) for one in customer.connections))


def corrected_channels(
    channels: Sequence[Channel], before: Sequence[Customer], after: Sequence[Customer], calibration: Calibration
) -> list[Channel]:
    """A sensor on a customer's one connection follows the contract, which the user may have corrected already."""
    behind: dict[tuple[str | None, str], list[tuple[Customer, Customer]]] = defaultdict(list)
    for pair in zip(before, after, strict=False):
        for key in ((pair[0].meter, ""), (None, pair[0].bus)):
            behind[key].append(pair)
    labels: dict[str, set[int]] = defaultdict(set)
    for one in channels:
        labels[one.place] |= {one.phase, one.other} - {0}

    def followed(one: Channel) -> Connection | None:
        pairs = behind[one.meter or None, "" if one.meter else one.bus]
        own = {connection for old, _ in pairs for connection in old.connections}
        alone = one.meter or (one.place in calibration.orders and sum(old.kind == "load" for old, _ in pairs) < 2)
        if not (one.phase and alone and len(own) == 1 and labels[one.place] <= {*min(own)}):
            return None
        return pairs[0][1].connections[0]

    corrected = []
    for one in channels:
        if one.place in calibration.strangers:
            continue
        order = (0, *calibration.orders.get(one.place, (1, 2, 3)))
        phase, other = followed(one) or (order[one.phase], order[one.other])
        gain = calibration.gains.get(gain_key(one.place, phase), 0.0) * (one.quantity == "vm_volt")
        corrected.append(replace(one, phase=phase, other=other, values=one.values / (1 + gain) if gain else one.values))
    return corrected


def for_readings(calibration: Calibration, head: Head, channels: Sequence[Channel], warnings: list[str]) -> Calibration:
    """Where nothing is by phase, the supply is taken to be balanced, as it is for a pandapower net."""
    if head.phase_vm_volt is not None or any(one.phase and one.quantity == "vm_volt" for one in channels):
        return replace(calibration, phase_means=False)
    if calibration.phase_means:
        warnings.append(
            "No voltage is read by phase, here or in the calibration, so the bands are those of the three phases' "
            "mean. An unbalanced supply may put one phase about 0.3 % further off."
        )
    return calibration


def with_learned_days(loads: Group) -> Group:
    """Each load's own daily shape, in place of its class's."""
    hourly, customers = loads.hourly.copy(), list(loads.customers)
    for k, one in enumerate(customers):
        if any(one.hourly_kw):
            hourly[:, k] = normalise_load_profile(np.array(one.hourly_kw))
            customers[k] = replace(one, profile=loads.classes[k])  # so that its class is no guess to be revised
    return replace(loads, customers=tuple(customers), hourly=hourly)
