"""The synthetic week as a case: all that an estimator is given, in memory or as files."""

import json
from dataclasses import dataclass, fields, replace
from os import PathLike
from pathlib import Path

import numpy as np
import pandas as pd

from dssrecon.backends.pandapower.model.load import as_json
from dssrecon.core.case import Case, CaseLike, as_case, options_of
from dssrecon.core.parameters import TableOptions
from dssrecon.errors import InputError
from dssrecon.inputs.contracts import read_contracts
from dssrecon.inputs.profiles import read_profiles
from dssrecon.results.folder import PRODUCER, check_target, staged_folder
from dssrecon.runtime import shipped_feeder
from dssrecon.studies.synthetic.demand import WEEK
from dssrecon.studies.synthetic.week import DEFAULT_SEED, Site, Week, open_site, read_meter, simulate

MARKER = "synthetic.json"
TRUTH_FILE = "true_voltages.parquet"
_TABLES = ("head", "contracts", "profiles")
_FILES = ("case.toml", "network.json", TRUTH_FILE, *(f"{name}.csv" for name in _TABLES))


@dataclass(frozen=True)
class SyntheticCase:
    """What `synthesize` wrote."""

    case_file: Path
    true_voltages: Path  # at every customer, in the sensors format
    warnings: tuple[str, ...]


def synthesize(
    case: CaseLike | None, out: str | PathLike[str], *, seed: int = DEFAULT_SEED, force: bool = False
) -> SyntheticCase:
    """Write the benchmark's synthetic week on a feeder as a case, with its true voltages.

    The case needs no head, and None is the synthetic 459-bus feeder. Raises `InputError`, with nothing written.
    """
    check_seed(seed)
    case = feeder_case(case)
    folder = check_target(out, MARKER, force=force)
    site = open_site(case)
    week = simulate(site, seed)
    with staged_folder(out, MARKER, _FILES, force=force) as stage:
        write_case(stage, replace(without_readings(case), head=read_meter(week, seed)), site, week, seed)
    return SyntheticCase(folder / "case.toml", folder / TRUTH_FILE, site.warnings)


def check_seed(seed: int) -> None:
    if isinstance(seed, bool) or not isinstance(seed, int) or seed < 0:
        raise InputError(f"--seed must be a whole number from 0 up, not {seed!r}.")


def feeder_case(case: CaseLike | None) -> Case:
    return as_case(shipped_feeder() / "case.toml" if case is None else case)


def without_readings(case: Case) -> Case:
    """The case with nothing that was measured on the real feeder, which the synthetic week would contradict.

    Its tables are read now, since the options that describe the user's files must not apply to our head.
    """
    contracts = profiles = None
    if case.contracts is not None:
        contracts = pd.DataFrame(
            {
                "id": row.id,
                "bus": row.bus,
                "kind": row.kind,
                "capacity_kw": row.capacity_kw,
                "phases": row.phases and "".join(map(str, row.phases)),
                "class": row.profile,
                "power_factor": row.power_factor,
            }
            for row in read_contracts(case.contracts, case).rows
        ).dropna(axis="columns", how="all")
    if case.profiles is not None:
        profiles = pd.DataFrame({"hour": range(24), **read_profiles(case.profiles, case).shapes})
    defaults = {field.name: getattr(TableOptions, field.name) for field in fields(TableOptions)}
    return replace(case, head=None, sensors=None, contracts=contracts, profiles=profiles, **defaults)


def write_case(folder: Path, seen: Case, site: Site, week: Week, seed: int) -> None:
    """`seen` has DataFrames for tables. The network stays where it is, unless it is only in memory."""
    settings: dict[str, object] = {"network": "network.json"}
    if isinstance(seen.network, str | PathLike):
        settings["network"] = Path(seen.network).resolve().as_posix()
    else:
        (folder / "network.json").write_text(as_json(seen.network), encoding="utf-8")
    for name in _TABLES:
        if (table := getattr(seen, name)) is not None:
            table.to_csv(folder / f"{name}.csv", index=False, lineterminator="\n")
            settings[name] = f"{name}.csv"
    settings |= {name: value for name, value in options_of(seen).items() if value != getattr(Case, name)}
    lines = [f"{name} = {json.dumps(value, ensure_ascii=False)}" for name, value in settings.items()]
    text = "\n".join([f"# A synthetic week, seed {seed}.", *lines, ""])
    (folder / "case.toml").write_text(text, encoding="utf-8")
    _true_voltages(site, week).to_parquet(folder / TRUTH_FILE, index=False)
    (folder / MARKER).write_text(json.dumps({"producer": PRODUCER, "seed": seed}), encoding="utf-8")


def _true_voltages(site: Site, week: Week) -> pd.DataFrame:
    feeder = site.network.feeder
    used = {(port.bus, phase) for port in site.ports for phase in port.connection if phase or site.balanced}
    points = feeder.points(balanced=site.balanced)
    columns = [column for column, point in enumerate(points) if point in used]
    buses, phases = zip(*(points[column] for column in columns), strict=True)
    vm_volt = week.state.vm_pu[:, columns] * [feeder.bus[bus].base_volt for bus in buses]
    labels = {"bus": np.tile(buses, len(WEEK)), "phase": np.tile(phases, len(WEEK))}
    return pd.DataFrame({"time": WEEK.repeat(len(columns)), **labels, "vm_volt": vm_volt.ravel()})
