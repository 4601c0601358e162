"""A run's error against voltages that were measured."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dssrecon.core.option import declared_options
from dssrecon.core.parameters import TableOptions
from dssrecon.core.readings import Head, Table, Timeline
from dssrecon.errors import InputError, did_you_mean, listing
from dssrecon.inputs.head import read_head
from dssrecon.inputs.meters import read_sensors
from dssrecon.inputs.tables.settings import settings_for, zone_named
from dssrecon.methods.registry import METHODS
from dssrecon.results.provenance import file_sha256
from dssrecon.results.run import Run
from dssrecon.studies.score.pairs import pair_readings


@dataclass(frozen=True)
class Errors:
    """Of reconstructed minus measured voltage."""

    readings: int
    rmse_volt: float
    mae_volt: float
    max_volt: float
    bias_volt: float
    rmse_pu: float
    coverage: float | None  # the share of readings inside the 90 % band, if the run has one
    band_width_volt: float | None


@dataclass(frozen=True, eq=False)
class Score:
    """What `score` found."""

    overall: Errors
    held_out: Errors | None  # at the points that were not inputs of the run, if there are any
    points: pd.DataFrame  # bus, phase, was_input and the fields of `Errors`; the worst first
    unmatched: tuple[str, ...]  # why each other point was not scored
    warnings: tuple[str, ...]

    @property
    def summary(self) -> dict[str, Any]:
        """As JSON."""
        return asdict(self.overall) | {
            "held_out": self.held_out and asdict(self.held_out),
            "points": self.points.to_dict("records"),
            "unmatched": list(self.unmatched),
        }


def score(run: Run | str | PathLike[str], measured: Table, **options: Any) -> Score:
    """Compare a run with the `vm_volt` of a table in the sensors format.

    `options` are a case's options for reading tables. The time zone is the run's, and so are the others if
    `measured` is the run's own sensors file. Raises `InputError` if no reading can be compared.
    """
    run = run if isinstance(run, Run) else Run(run)
    cautions: list[str] = []
    reading = _reading_options(run, measured, options, cautions)
    head = _own_head(run)
    sensors = read_sensors(measured, reading, head.timeline if head else _timeline(run, reading, cautions))
    channels = [channel for channel in sensors.channels if channel.quantity == "vm_volt"]
    name = Path(measured).name if isinstance(measured, str | PathLike) else "measured"
    layout = json.loads((run.folder / "feeder.json").read_text(encoding="utf-8"))
    pairs, unmatched, notes = pair_readings(run, layout, channels)
    if pairs.empty:
        wanted = f"{name}: no vm_volt reading falls on a point and snapshot that the run solved."
        raise InputError([*sensors.warnings, *unmatched, *notes, wanted])

    pairs["was_input"] = _were_inputs(pairs, run, layout)
    points = pd.DataFrame(
        {"bus": rows.bus.iloc[0], "phase": rows.phase.iloc[0], "was_input": rows.was_input.any()}
        | asdict(_errors(rows))
        for _, rows in pairs.groupby(["bus", "phase"])
    ).sort_values("rmse_volt", ascending=False, ignore_index=True)
    held_out = pairs[~pairs.was_input]
    warnings = (*cautions, *sensors.warnings, *notes, *_warnings(points, unmatched, run))
    return Score(_errors(pairs), _errors(held_out) if len(held_out) else None, points, tuple(unmatched), warnings)


def _errors(pairs: pd.DataFrame) -> Errors:
    error = (pairs.vm_volt - pairs.measured_volt).to_numpy()
    banded = "vm_low_volt" in pairs
    return Errors(
        readings=len(error),
        rmse_volt=float(np.sqrt(np.mean(error**2))),
        mae_volt=float(np.abs(error).mean()),
        max_volt=float(np.abs(error).max()),
        bias_volt=float(error.mean()),
        rmse_pu=float(np.sqrt(np.mean((error * pairs.vm_pu / pairs.vm_volt) ** 2))),
        coverage=float(pairs.measured_volt.between(pairs.vm_low_volt, pairs.vm_high_volt).mean()) if banded else None,
        band_width_volt=float((pairs.vm_high_volt - pairs.vm_low_volt).mean()) if banded else None,
    )


def _reading_options(run: Run, measured: Table, given: Mapping[str, Any], warnings: list[str]) -> TableOptions:
    own = _own_options(run)
    reading = _table_options(
        (own if _is_input(measured, run, "sensors") else {"timezone": own["timezone"]}) | dict(given)
    )
    before, now = settings_for("sensors", _table_options(own)), settings_for("sensors", reading)
    if before.zone and before.zone != now.zone:
        raise InputError(
            f"--timezone is the feeder's zone, and the run's was {before.zone}. State the zone of the measured stamps "
            "as in --sensors-units time=UTC."
        )
    if before.stamps == "end" and not now.stamps:
        warnings.append("The run had --stamps end. If the measured stamps mark ends too, give that option here.")
    return reading


def _own_options(run: Run) -> dict[str, Any]:
    return {name: value for name, value in run.info["parameters"].items() if name in declared_options(TableOptions)}


def _is_input(table: Table | None, run: Run, name: str) -> bool:
    """Whether it is a file with the same bytes as that input of the run."""
    if not isinstance(table, str | PathLike) or not Path(table).is_file():
        return False
    return bool(file_sha256(Path(table)) == run.info["inputs"].get(name, {}).get("sha256"))


def _table_options(given: Mapping[str, Any]) -> TableOptions:
    declared = declared_options(TableOptions)
    if unknown := [name for name in given if name not in declared]:
        raise InputError(f'"{name}" is not an option for tables.{did_you_mean(name, declared)}' for name in unknown)
    accepted: dict[str, Any] = {name: declared[name].accept(value) for name, value in given.items()}
    return TableOptions(**accepted)


def _own_head(run: Run) -> Head | None:
    """The run's head table, if it is still there unchanged. Only it knows which clock its stamps kept."""
    path = run.info["inputs"]["head"]["path"]
    return read_head(path, _table_options(_own_options(run))) if _is_input(path, run, "head") else None


def _timeline(run: Run, reading: TableOptions, warnings: list[str]) -> Timeline:
    """From the run folder alone."""
    time, step_s = pd.DatetimeIndex(run.snapshots().time), run.summary["step_s"]
    own = settings_for("head", _table_options(_own_options(run)))
    zone, written_in = settings_for("sensors", reading).zone, dict(own.units).get("time")
    local = time
    if written_in and time.tz is None:
        local = time.tz_localize(zone_named(written_in, "--head-units"), ambiguous="infer")
    if local.tz is not None and zone:
        local = local.tz_convert(zone)
    elif str(local.tz) == "UTC":
        raise InputError("The run's stamps are in UTC. Give the feeder's zone, as in --timezone Europe/Lisbon.")
    elif own.zone and run.info["inputs"]["head"]["path"]:
        warnings.append(
            f"The run's head file has moved or changed, so the run's stamps are taken as local time in {own.zone}. "
            "If that file named another zone for them, put it back."
        )
    return Timeline(time, local.tz_localize(None), step_s * np.arange(len(time), dtype=float), step_s)


def _were_inputs(pairs: pd.DataFrame, run: Run, layout: Mapping[str, Any]) -> "pd.Series[bool]":
    """Any quantity that a meter gave the run there counts. The paper's method uses none."""
    used = []
    if METHODS[run.info["parameters"]["method"]].traits.uses_all_readings:
        used = [(sensor["bus"], sensor["phase"]) for sensor in layout["sensors"]]
        if {"vm_volt", "phase_vm_volt"} & set(run.info["measured"]):
            used.append((layout["head"]["bus"], 0))
    whole = [bus for bus, phase in used if not phase or run.info["model"] == "balanced"]
    exact = pd.MultiIndex.from_frame(pairs[["bus", "phase"]]).isin(used) if used else False
    return pairs.bus.isin(whole) | (pairs.bus.isin([bus for bus, _ in used]) & (pairs.phase == 0)) | exact


def _warnings(points: pd.DataFrame, unmatched: Sequence[str], run: Run) -> list[str]:
    warnings = []
    if len(inputs := points[points.was_input]):
        warnings.append(
            f"{len(inputs)} of the {len(points)} points were also inputs of the run, so their errors flatter it: "
            f"bus {listing(dict.fromkeys(inputs.bus))}."
        )
    if unmatched:
        warnings.append(f"{len(unmatched)} measured points were not matched, and are not scored.")
        warnings += unmatched[:10]
    if run.info["model"] == "balanced" and points.phase.any():
        warnings.append("The run is balanced, so each measured phase is compared with its bus's one voltage.")
    return warnings
