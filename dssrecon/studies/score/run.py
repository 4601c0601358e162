"""A run's error against voltages that were measured."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dssrecon.core.arrays import Floats
from dssrecon.core.option import declared_options
from dssrecon.core.parameters import TableOptions
from dssrecon.core.readings import Head, Tables, Timeline
from dssrecon.core.sources import tables_of
from dssrecon.errors import InputError, did_you_mean, listing
from dssrecon.inputs.head import read_head
from dssrecon.inputs.meters import read_sensors
from dssrecon.inputs.tables.settings import settings_for, zone_named
from dssrecon.methods.registry import METHODS
from dssrecon.results.provenance import file_sha256
from dssrecon.results.run import Run
from dssrecon.studies.score.pairs import pair_readings
from dssrecon.studies.score.places import place_meters

_POINT = ["meter", "bus", "phase"]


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
    debiased_rmse_volt: float | None = None  # with each point's own bias removed, as from a wrong tap or a meter's gain
    naive_rmse_volt: float | None = None  # of the baseline, which needs no network
    naive_debiased_rmse_volt: float | None = None


@dataclass(frozen=True, eq=False)
class Score:
    """What `score` found."""

    overall: Errors
    held_out: Errors | None  # at the points that were not inputs of the run, if there are any
    points: pd.DataFrame  # meter, bus, phase, was_input and the fields of `Errors`; the worst first
    unmatched: tuple[str, ...]  # why each other point was not scored
    warnings: tuple[str, ...]
    baseline: str = ""  # what the naive errors are of

    @property
    def summary(self) -> dict[str, Any]:
        """As JSON."""
        return asdict(self.overall) | {
            "held_out": self.held_out and asdict(self.held_out),
            "points": self.points.to_dict("records"),
            "baseline": self.baseline,
            "unmatched": list(self.unmatched),
        }


def score(run: Run | str | PathLike[str], measured: Tables, **options: Any) -> Score:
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
    line_to_line, balanced = settings_for("sensors", reading).line_to_line, run.info["model"] == "balanced"
    matched = place_meters(channels, layout, line_to_line=line_to_line, balanced=balanced)
    baseline, naive_pu = _baseline(run, head, layout["head"]["bus"])
    pairs, unmatched, notes = pair_readings(run, matched, naive_pu)
    notes += matched.warnings
    if pairs.empty:
        wanted = f"{name}: no vm_volt reading falls on a point and snapshot that the run solved."
        raise InputError([*sensors.warnings, *unmatched, *notes, wanted])

    pairs["point"] = pairs.groupby(_POINT).ngroup()
    pairs["was_input"] = _were_inputs(pairs, run, layout)
    points = pd.DataFrame(
        {name: rows[name].iloc[0] for name in _POINT} | {"was_input": rows.was_input.any()} | asdict(_errors(rows))
        for _, rows in pairs.groupby(_POINT)
    ).sort_values("rmse_volt", ascending=False, ignore_index=True)
    held_out = pairs[~pairs.was_input]
    warnings = (*cautions, *sensors.warnings, *notes, *_warnings(points, unmatched, run))
    return Score(
        _errors(pairs), _errors(held_out) if len(held_out) else None, points, tuple(unmatched), warnings, baseline
    )


def _baseline(run: Run, head: Head | None, bus: str) -> tuple[str, dict[int, Floats]]:
    """The guess that needs no network: what it is, and its voltage in p.u. by phase and snapshot."""
    flat_pu = np.ones(run.summary["snapshots"])
    at_head = run.voltages([bus])
    if head is None or at_head.empty or (head.vm_volt is None and head.phase_vm_volt is None):
        return "1 p.u. everywhere", dict.fromkeys(range(4), flat_pu)
    volts = pd.DataFrame(head.phase_vm_volt).rename(columns=lambda at: at + 1)
    volts[0] = volts.mean(axis=1) if head.vm_volt is None else head.vm_volt
    volts = volts.reindex(columns=range(4)).apply(lambda phase: phase.fillna(volts[0]).fillna(volts[0].mean()))
    base_volt = float((at_head.vm_volt / at_head.vm_pu).median())
    return "the head's measured p.u. everywhere", {phase: volts[phase].to_numpy() / base_volt for phase in range(4)}


def _rms(errors: "pd.Series[float]") -> float:
    return float(np.sqrt(np.mean(errors.to_numpy() ** 2)))


def _errors(pairs: pd.DataFrame) -> Errors:
    both = pairs[["vm_volt", "naive_volt"]].sub(pairs.measured_volt, axis=0)
    debiased = both - both.groupby(pairs.point).transform("mean")
    error = both.vm_volt
    banded = "vm_low_volt" in pairs
    return Errors(
        readings=len(error),
        rmse_volt=_rms(error),
        mae_volt=float(np.abs(error).mean()),
        max_volt=float(np.abs(error).max()),
        bias_volt=float(error.mean()),
        rmse_pu=_rms(error / pairs.base_volt),
        coverage=float(pairs.measured_volt.between(pairs.vm_low_volt, pairs.vm_high_volt).mean()) if banded else None,
        band_width_volt=float((pairs.vm_high_volt - pairs.vm_low_volt).mean()) if banded else None,
        debiased_rmse_volt=_rms(debiased.vm_volt),
        naive_rmse_volt=_rms(both.naive_volt),
        naive_debiased_rmse_volt=_rms(debiased.naive_volt),
    )


def _reading_options(run: Run, measured: Tables, given: Mapping[str, Any], warnings: list[str]) -> TableOptions:
    own = _own_options(run)
    reading = _table_options(
        (
            own
            if _is_input(measured, run, "sensors")
            else {name: own[name] for name in ("timezone", "layouts") if name in own}
        )
        | dict(given)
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
    own = {name: value for name, value in run.info["parameters"].items() if name in declared_options(TableOptions)}
    return own | {"layouts": [path for path in own.get("layouts", ()) if Path(path).exists()]}


def _is_input(tables: Tables | None, run: Run, name: str) -> bool:
    """Whether they are files with the same bytes as that input of the run, or as some of its files."""
    recorded = run.info["inputs"].get(name, {})
    digests = {recorded.get("sha256"), *recorded.get("files", {}).values()}
    paths = [Path(table) if isinstance(table, str | PathLike) else None for table in tables_of(tables)]
    return bool(paths) and all(path and path.is_file() and file_sha256(path) in digests for path in paths)


def _table_options(given: Mapping[str, Any]) -> TableOptions:
    declared = declared_options(TableOptions)
    if unknown := [name for name in given if name not in declared]:
        raise InputError(f'"{name}" is not an option for tables.{did_you_mean(name, declared)}' for name in unknown)
    accepted: dict[str, Any] = {name: declared[name].accept(value) for name, value in given.items()}
    return TableOptions(**accepted)


def _own_head(run: Run) -> Head | None:
    """The run's head table, if it is still there unchanged. Only it knows which clock its stamps kept."""
    path = run.info["inputs"]["head"]["path"]
    try:
        return read_head(path, _table_options(_own_options(run))) if _is_input(path, run, "head") else None
    except InputError:  # its layout file is gone
        return None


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
