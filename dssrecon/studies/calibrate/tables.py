"""contracts.csv and meters.csv."""

from collections import defaultdict, deque
from typing import Any

import numpy as np
import pandas as pd

from dssrecon.core.calibration import Calibration, contract_keys
from dssrecon.core.case import Case
from dssrecon.core.customer import Customer
from dssrecon.inputs.calibration import corrected_customers
from dssrecon.inputs.contracts import other_columns, read_contracts
from dssrecon.inputs.problem import Recorded
from dssrecon.studies.calibrate.changes import digits, sensor_name
from dssrecon.studies.calibrate.learn import Findings
from dssrecon.studies.calibrate.offsets import GAIN, HEAD_GAIN
from dssrecon.studies.calibrate.response import turned

_FIRST = ("id", "meter", "bus", "phases", "kind", "capacity_kw")
_OPTIONAL = ("profile", "power_factor", "annual_kwh")


def contracts_table(case: Case, recorded: Recorded, calibration: Calibration) -> pd.DataFrame:
    """The user's rows under our column names, and then the columns of theirs that we have no use for."""
    found: dict[tuple[str, str], deque[dict[str, Any]]] = defaultdict(deque)
    unchecked = case.sensors is None and case.wrong_phase_percent is None
    corrected = corrected_customers(recorded.customers, calibration, [])
    for one, key in zip(corrected, contract_keys(recorded.customers), strict=False):
        chance = (calibration.contracts[key].chances or [np.nan if unchecked else 1.0])[0]
        found[one.id, one.bus.casefold()].append({"phases": digits(one.phases), "phase_probability": chance})
    if case.contracts is None:
        rows = [_of_model(one) | found[one.id, one.bus.casefold()].popleft() for one in recorded.customers]
    else:
        rows, others = [], other_columns(case.contracts, case)
        placed = deque(recorded.customers)
        for number, contract in enumerate(read_contracts(case.contracts, case).rows, 1):
            row = vars(contract) | {"phases": digits(contract.phases or ())}
            row["inverter"] = contract.inverter and contract.inverter.name
            if placed and placed[0].id == (contract.id or f"{contract.kind} {number}"):  # or else it was skipped
                one = placed.popleft()
                row |= {"id": one.id, **found[one.id, one.bus.casefold()].popleft()}
            rows.append(row | {name: cell for name, cell in others[row.pop("where")].items() if name not in row})
    table = pd.DataFrame(rows).drop(columns="where", errors="ignore").rename(columns={"profile": "class"})
    table = table.loc[:, table.notna().any() | (table.columns == "phase_probability")]
    return table[[*(name for name in _FIRST if name in table), *(name for name in table if name not in _FIRST)]]


def _of_model(customer: Customer) -> dict[str, Any]:
    return {name: getattr(customer, name) for name in (*_FIRST, *_OPTIONAL)}


def meters_table(findings: Findings) -> pd.DataFrame:
    """A row for each voltage that is read."""
    history, unknowns = findings.movers.history, findings.unknowns
    is_gain, turns = np.isin(unknowns.kind, (GAIN, HEAD_GAIN)), findings.movers.turns(findings.guess.options)[1]
    columns: dict[str, Any] = {
        "name": [sensor_name(one) for one in history.readings],
        "bus": [one.bus for one in history.readings],
        "phase": [turned(one, turn).phase for one, turn in zip(history.readings, turns, strict=True)],
        "gain_percent": 100 * findings.clear.mean[is_gain],
        "gain_sd_percent": 100 * findings.belief.sd[is_gain],
    }
    for when, errors in (("before", findings.steps[0].errors), ("after", findings.errors)):
        columns[f"error_{when}_volt"] = [
            errors.by_reading.get((one.place, one.phase), np.nan) for one in history.readings
        ]
    return pd.DataFrame(columns)[history.readings.is_voltage].round(3)
