"""The options, in their groups. The defaults of Stages 1 and 2 are the paper's.

Importing this must stay cheap: `--help` does.
"""

from dataclasses import dataclass
from typing import Literal

from dssrecon.core.option import option


@dataclass(frozen=True, kw_only=True)
class PriorParameters:
    """Stage 1."""

    loss_factor: float = option(0.05, "Eta: losses as a share of load.", at_least=0, at_most=1)
    pv_envelope: float = option(0.70, "Gamma: most PV output as a share of its profile.", at_least=0)
    q_weight: float = option(0.0, "Rho: weight of the load implied by Q.", at_least=0, at_most=1)
    power_factor: float = option(0.95, "Of loads whose contract gives none.", above=0, at_most=1)
    q_scale_min: float = option(0.80, "Lower clip of the scaling of load Q to the meter.", at_least=0)
    q_scale_max: float = option(1.20, "Upper clip of the scaling of load Q to the meter.", at_least=0)
    load_cap: float = option(1.05, "Most total load as a share of contracted capacity.", above=0)
    pv_floor: float = option(0.10, "PV profile values under this share of the peak are zero.", at_least=0, at_most=1)
    class_percentile: float = option(
        75.0,
        "Buses at or above this percentile of capacity are commercial, or large PV.",
        at_least=0,
        at_most=100,
    )
    tan_phi_min: float = option(1e-6, "Epsilon: under this ratio of Q to P, Q says nothing of the load.", above=0)


@dataclass(frozen=True, kw_only=True)
class CouplerParameters:
    """Stage 2."""

    load_coupler_r: float = option(2.0, "Load coupler r, in median LV line r.", at_least=0)
    pv_coupler_r: float = option(4.0, "PV coupler r, in median LV line r.", at_least=0)
    coupler_x: float = option(0.5, "Coupler x, in median LV line x.", at_least=0)
    coupler_scale: float = option(1.0, "Multiplies every load and PV coupler.", at_least=0)
    boundary_r: float = option(0.005, "Boundary r, in median LV line r.", at_least=0)
    boundary_x_ohm: float = option(1e-5, "Boundary x.", at_least=1e-6)


@dataclass(frozen=True, kw_only=True)
class MeterAccuracy:
    """Meter accuracy, as standard deviations, for the refined method."""

    head_power_percent: float = option(0.3, "Of the head meter's power.", above=0)
    head_voltage_percent: float = option(0.1, "Of the head meter's voltage.", above=0)
    sensor_power_percent: float = option(1.0, "Of a customer meter's power.", above=0)
    sensor_voltage_percent: float = option(0.1, "Of a customer meter's voltage.", above=0)
    sensor_gain_percent: float = option(0.2, "Of the lasting error in a customer meter's voltage.", above=0)
    source_voltage_percent: float = option(1.0, "Of the true source voltage about the model's.", above=0)


@dataclass(frozen=True, kw_only=True)
class RecordOptions:
    """How far the records are trusted."""

    calibration: str | None = option(None, "A folder that `calibrate` wrote for this network, to correct it by.")
    wrong_phase_percent: float | None = option(
        None, "The share of one-phase customers that may be on another phase than recorded.", at_least=0, at_most=66.7
    )
    impedance_percent: float | None = option(
        None, "How far a line's impedance may be off, as a standard deviation.", at_least=0, at_most=100
    )
    ratio_percent: float | None = option(
        None, "The same for the ratio of a transformer behind the head.", at_least=0, at_most=10
    )


@dataclass(frozen=True, kw_only=True)
class DeviceOptions:
    """Inverters, the sun and controls, for the refined method."""

    inverters: str | float | None = option(
        None,
        "What PV follows where its contract does not say: unity, as4777-a, as4777-b, as4777-c, ieee1547-b, a power "
        "factor, or corners as in 'volt-var 240=0 258=-60'. By default the model's.",
    )
    latitude: float | None = option(
        None, "Of the feeder, in degrees north, for the real sun.", at_least=-90, at_most=90
    )
    longitude: float | None = option(None, "Of the feeder, in degrees east.", at_least=-180, at_most=180)


@dataclass(frozen=True, kw_only=True)
class LimitOptions:
    """Voltage limits."""

    limits: Literal["en50160", "ansi", "as61000"] = option(
        "en50160", "EN 50160, ANSI C84.1 range A, or AS 61000.3.100."
    )
    nominal_volt: float | None = option(
        None,
        "The declared supply voltage: phase to neutral, or between phases where customers are so connected. "
        "By default the standard's that is nearest to the model's base.",
        above=0,
    )
    limit_low_percent: float | None = option(None, "Your own limit, below nominal.", above=0, at_most=100)
    limit_high_percent: float | None = option(None, "Your own limit, above nominal.", above=0)


_EACH = " TABLE=VALUE sets it for one table."

_MISSING = (
    "VALUE: a cell that means no reading, as in -1. HEADER=VALUE: a row that has none, as in Status=F. "
    "HEADER!=VALUE: keep only the rows with that value."
)


@dataclass(frozen=True, kw_only=True)
class TableOptions:
    """How to read the tables."""

    timezone: str | None = option(None, "The feeder's time zone, such as Europe/Lisbon.")
    resample: str | None = option(None, "Average the head's readings to this step, such as 15min.")
    layouts: tuple[str, ...] = option((), "A TOML file, or a folder of them, that describes an export of your own.")
    head_columns: tuple[str, ...] = option((), "NAME=HEADER: a head column, as in 'p_kw=Total power'.")
    contracts_columns: tuple[str, ...] = option((), "NAME=HEADER: a contracts column, as in bus=Node.")
    sensors_columns: tuple[str, ...] = option((), "NAME=HEADER: a sensors column, as in vm_volt=Urms.")
    profiles_columns: tuple[str, ...] = option((), "NAME=HEADER: a profiles column, as in hour=Hora.")
    irradiance_columns: tuple[str, ...] = option((), "NAME=HEADER: an irradiance column, as in ghi=SWdown.")
    head_units: tuple[str, ...] = option((), "UNIT or NAME=UNIT, as in W, p_kw=kWh or time=UTC.")
    contracts_units: tuple[str, ...] = option((), "UNIT or NAME=UNIT, as in W or annual_kwh=MWh.")
    sensors_units: tuple[str, ...] = option((), "UNIT or NAME=UNIT, as in Wh or time=UTC.")
    head_missing: tuple[str, ...] = option((), _MISSING)
    sensors_missing: tuple[str, ...] = option((), _MISSING)
    contracts_kinds: tuple[str, ...] = option((), "WORD=load, pv, generator or storage: your word for that kind.")
    reverse_sign: tuple[str, ...] = option(
        (), "head or sensors: its P and Q have the opposite sign. head=p or head=q reverses one."
    )
    line_to_line: tuple[str, ...] = option((), "head or sensors: its voltages are line to line.")
    stamps: tuple[str, ...] = option((), "start or end: the end of its interval that a stamp marks." + _EACH)
    date_order: tuple[str, ...] = option((), "day-first, month-first or year-first." + _EACH)
    decimal: tuple[str, ...] = option((), "The decimal mark: point or comma." + _EACH)
    encoding: tuple[str, ...] = option((), "Of tables and models (network=) not in Unicode, such as cp1250." + _EACH)
    sheet: tuple[str, ...] = option((), "The name of the Excel sheet." + _EACH)
