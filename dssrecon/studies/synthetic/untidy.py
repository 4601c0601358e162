"""A synthetic case whose records are wrong: a period to calibrate on, the next one, and the truth of both."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.random import Generator

from dssrecon.core.arrays import Complexes, Floats
from dssrecon.core.case import Case
from dssrecon.pipeline import open_case
from dssrecon.studies.synthetic.homes import ROOF_KW, draw_homes, persistent
from dssrecon.studies.synthetic.village import CABLES, Home, lay_out, master

FILES = (
    *("case.toml", "contracts.csv", "network", "truth"),
    *("head_history.csv", "head_test.csv", "meters_history.parquet", "meters_test.parquet"),
)
_PV_SHARE, _GAPS = 0.3, 0.02
_NEGATIVE_PU, _DRIFT_PU = 0.004, 0.008
_BAD_JOINT, _BAD_GAIN = 3.0, 1.015


@dataclass(frozen=True, kw_only=True)
class Untidy:
    homes: int = 48
    days: int = 14
    test_days: int = 14
    seed: int = 0
    metered_share: float = 0.6
    gain_percent: float = 0.2
    noise_volt: float = 0.2
    wrong_phase_share: float = 0.2
    impedance_percent: float = 18.0  # of each cable type, and as much again of each line
    # One each: a bad joint, PV that is not on record, a meter that reads high, one from elsewhere, and a rotated one.
    oddities: bool = False
    taps: int = 0  # how far the tap is from its record. If at all, the head is before the transformer.


def write_untidy(folder: Path, plan: Untidy) -> pd.DataFrame:
    """Returns the faults that were planted, by the `kind` and `name` of a calibration's changes."""
    random = np.random.default_rng(plan.seed)
    spans, recorded = lay_out(plan.homes, random)
    single = [k for k, one in enumerate(recorded) if len(one.phases) == 1]
    homes = list(recorded)
    for k in random.choice(single, round(plan.wrong_phase_share * len(single)), replace=False):
        homes[k] = homes[k]._replace(phases=str((int(homes[k].phases) + random.integers(2)) % 3 + 1))
    of_type = dict(zip(CABLES, random.standard_normal(len(CABLES)), strict=True))
    sd = plan.impedance_percent / 100
    factors = {one.name: np.exp(sd * (of_type[one.cable] + random.standard_normal())) for one in spans}
    planted = [("phase", one.id) for one, said in zip(homes, recorded, strict=True) if one != said]
    planted += [("tap", "Transformer.T")] * bool(plan.taps)

    table = pd.DataFrame(recorded).assign(meter=lambda rows: rows.id.str.replace("H", "M"), kind="load")
    mean_kw = random.lognormal(-0.4, 0.4, plan.homes) * table.phases.str.len().to_numpy() ** 0.5
    table = table.assign(capacity_kw=10.35, annual_kwh=(8760 * mean_kw * random.lognormal(0, 0.2, plan.homes)).round())
    sunny = on_record = random.random(plan.homes) < _PV_SHARE
    metered = random.permutation(plan.homes) < round(plan.metered_share * plan.homes)
    gains = random.normal(1, plan.gain_percent / 100, plan.homes)
    stranger = rotated = -1
    if plan.oddities:
        hidden, high, stranger = [k for k in single if metered[k] and homes[k] == recorded[k] and not sunny[k]][-3:]
        sunny, gains[high] = on_record | (np.arange(plan.homes) == hidden), _BAD_GAIN
        factors["main4"] *= _BAD_JOINT
        planted += [("impedance", "Line.main4"), ("unregistered pv", table.id[hidden]), ("gain", table.meter[high])]
        planted += [("not on feeder", table.meter[stranger])]
        for rotated in [k for k in range(plan.homes) if k not in single][:1]:
            metered[rotated] = True
            planted += [("meter phases", table.meter[rotated])]

    for name, own, text in (
        ("network", recorded, master(spans, recorded, {})),
        ("truth", homes, master(spans, homes, factors, plan.taps)),
    ):
        (folder / name).mkdir(parents=True)
        (folder / name / "Master.dss").write_text(text, encoding="utf-8")
        loads = table.assign(phases=[one.phases for one in own])
        roofs = loads[sunny if name == "truth" else on_record].drop(columns="annual_kwh")
        roofs = roofs.assign(id=roofs.id + " PV", kind="pv", capacity_kw=ROOF_KW)
        pd.concat([loads, roofs]).to_csv((folder / name if name == "truth" else folder) / "contracts.csv", index=False)

    time = pd.date_range("2024-05-06", periods=96 * (plan.days + plan.test_days), freq="15min")
    owner = np.array([k for k, one in enumerate(homes) for _ in one.phases])
    share = 1 / np.bincount(owner)[owner]
    load_kva, roof_kw = draw_homes(time, mean_kw[owner] * share, random)
    s_kva = load_kva - np.outer(roof_kw, (random.normal(0.9, 0.1, plan.homes).clip(max=1) * sunny)[owner] * share)
    head, vm_volt = _solve(folder / "truth" / "Master.dss", homes, time, s_kva, bool(plan.taps), random)

    phase = np.array([int(one) for home in homes for one in home.phases])
    sites = pd.DataFrame({"id": table.id[owner].to_numpy(), "phase": phase, "metered": metered[owner]})
    truth = head[["time"]].merge(sites, how="cross").assign(vm_volt=vm_volt.ravel())
    read_volt = vm_volt * gains[owner] + random.normal(0, plan.noise_volt, vm_volt.shape)
    # The one from elsewhere shares the supply, and no more.
    elsewhere = owner == stranger
    supply_volt = vm_volt.mean() * head.filter(like="vm_volt").mean(axis=1).pipe(lambda volt: volt / volt.mean())
    read_volt[:, elsewhere] = supply_volt.to_numpy()[:, None] + 1.5 * persistent(random, 0.7, len(time), 1)
    s_kva[:, elsewhere] = draw_homes(time, np.ones(1), random)[0]
    label = np.where(owner == rotated, phase % 3 + 1, np.where(share < 1, phase, 0))
    meters = head[["time"]].merge(pd.DataFrame({"meter": table.meter[owner].to_numpy(), "phase": label}), how="cross")
    meters = meters.assign(
        phase=meters.phase.astype("Int64").where(meters.phase > 0),
        vm_volt=read_volt.ravel().round(2),
        p_kw=_read(s_kva.real, 0.01, random).ravel(),
        q_kvar=_read(s_kva.imag, 0.01, random).ravel(),
    )[truth.metered & (random.random(len(truth)) > _GAPS)]

    split = time[0] + pd.Timedelta(days=plan.days)
    for name, early in (("history", True), ("test", False)):
        head[(head.time < split) == early].to_csv(folder / f"head_{name}.csv", index=False)
        meters[(meters.time < split) == early].to_parquet(folder / f"meters_{name}.parquet", index=False)
    truth[truth.time >= split].to_parquet(folder / "truth" / "voltages.parquet", index=False)
    files = {"network": "network/Master.dss", "head": "head_history.csv", "contracts": "contracts.csv"}
    files |= {"sensors": "meters_history.parquet"} | ({"head_at": "source"} if plan.taps else {})
    (folder / "case.toml").write_text("".join(f'{name} = "{one}"\n' for name, one in files.items()), encoding="utf-8")
    return pd.DataFrame(planted, columns=["kind", "name"])


def _read(values: Floats, share: float, random: Generator) -> Floats:
    return (values * random.normal(1, share, values.shape)).round(3)


def _solve(
    model: Path,
    homes: list[Home],
    time: pd.DatetimeIndex,
    s_kva: Complexes,
    at_source: bool,
    random: np.random.Generator,
) -> tuple[pd.DataFrame, Floats]:
    """In OpenDSS, from the power on each phase of each home: the head's readings, and the voltage on those phases."""
    places = [(one.bus, int(phase)) for one in homes for phase in one.phases]
    contracts = pd.DataFrame(places, columns=["bus", "phases"]).assign(kind="load", capacity_kw=10.0)
    head = pd.DataFrame({"time": time})
    tables = {"head": head.assign(p_kw=0.0), "contracts": contracts, "head_at": "source" if at_source else None}
    with open_case(Case(model, backend="opendss", method="paper", coupler_scale=0.0, **tables)) as pipeline:  # type: ignore[arg-type]
        problem = pipeline.problem
        source_pu = problem.source_pu + _DRIFT_PU * persistent(random, 0.9, len(time))
        angle = 2 * np.pi * random.random() + 0.3 * persistent(random, 0.9, len(time))
        by_port = np.ascontiguousarray(s_kva @ problem.loads.to_ports)
        solution = pipeline.choice.backend.solve(by_port, source_pu, _NEGATIVE_PU * np.exp(1j * angle.astype(complex)))
    vm_volt = np.abs(solution.v_volt)
    by_phase = {
        "p_kw": _read(solution.head_kva.real, 0.003, random),
        "q_kvar": _read(solution.head_kva.imag, 0.003, random),
        "vm_volt": _read(vm_volt[:, problem.places(problem.feeder.head.bus, 0)], 0.001, random),
    }
    head = head.assign(**{f"{name}_{k + 1}": values[:, k] for name, values in by_phase.items() for k in range(3)})
    return head, vm_volt[:, [problem.places(*place)[0] for place in places]]
