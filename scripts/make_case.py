"""Write a synthetic case with its true voltages, in the layout that the other scripts take.

    python scripts/make_case.py OUT [--homes 60 | --network Master.dss] [--days 14] [--seed 0]

The feeder is your own, with a home for each of its loads, or else a synthetic town. Every home gets random demand and
a smart meter, and three in ten get PV. OpenDSS solves the truth.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

from dssrecon.core.arrays import Floats
from dssrecon.core.case import Case
from dssrecon.pipeline import open_case
from dssrecon.studies.synthetic.homes import ROOF_KW, draw_homes, persistent

_ARM_HOMES = 25
_GAPS = 0.02


def town(homes: int, random: np.random.Generator) -> str:
    """Radial arms from one transformer, with a one-phase home on every other bus."""
    lines = [
        "Set DefaultBaseFrequency=50",
        "New Circuit.Synthetic bus1=grid basekV=20 pu=1.02 MVAsc3=5000 MVAsc1=5000",
        f"New Transformer.T buses=[grid bar] conns=[delta wye] kVs=[20 0.4] kVAs=[{3 * homes} {3 * homes}] XHL=4",
        "New LineCode.main nphases=3 R1=0.32 X1=0.08 R0=1.28 X0=0.32 C1=0 C0=0 units=km normamps=200",
    ]
    for bus in range(2 * homes):
        place = bus % (2 * _ARM_HOMES)
        before = f"b{bus - random.integers(1, min(place, 3) + 1)}" if place else "bar"
        lines.append(f"New Line.l{bus} bus1={before} bus2=b{bus} linecode=main length=16 units=m")
        if bus % 2:
            lines.append(f"New Load.h{bus} bus1=b{bus}.{random.integers(1, 4)} phases=1 kV=0.23 kW=1")
    return "\n".join([*lines, "Set VoltageBases=[20 0.4]", "CalcVoltageBases", ""])


def write_case(out: Path, network: Path | None = None, *, homes: int = 60, days: int = 14, seed: int = 0) -> None:
    random = np.random.default_rng(seed)
    (out / "network").mkdir(parents=True)
    master = out / "network" / "Master.dss"
    master.write_text(f'Redirect "{network.resolve()}"\n' if network else town(homes, random), encoding="utf-8")
    time = pd.date_range("2024-05-06", periods=96 * days, freq="15min")
    head = pd.DataFrame({"time": time, "p_kw": 0.0})
    with open_case(Case(master, head=head)) as pipeline:
        places = [(c.bus, c.phases[0]) for c in pipeline.problem.loads.customers]
    names = [f"H{k}" for k in range(len(places))]
    mean_kw, sunny = random.lognormal(-0.5, 0.4, len(places)), random.random(len(places)) < 0.3
    loads = pd.DataFrame(places, columns=["bus", "phases"]).assign(
        id=names, meter=names, kind="load", capacity_kw=10.35
    )
    roofs = loads[sunny].assign(id=lambda rows: rows.id + " PV", kind="pv", capacity_kw=ROOF_KW)
    annual_kwh = (8760 * mean_kw * random.lognormal(0, 0.2, len(places))).round()
    pd.concat([loads, roofs]).to_csv(out / "contracts.csv", index=False)
    pd.concat([loads.assign(annual_kwh=annual_kwh), roofs]).to_csv(out / "contracts_energy.csv", index=False)

    load_kva, roof_kw = draw_homes(time, mean_kw, random)
    pv_kw = np.outer(roof_kw, random.normal(1, 0.1, len(places)).clip(max=1) * sunny)
    options = {"backend": "opendss", "method": "paper", "coupler_scale": 0.0}
    with open_case(Case(master, head=head, contracts=out / "contracts.csv", **options)) as pipeline:  # type: ignore[arg-type]
        problem = pipeline.problem
        s_kva = load_kva @ problem.loads.to_ports - pv_kw[:, sunny] @ problem.pv.to_ports
        source_pu = problem.source_pu + 0.008 * persistent(random, 0.9, len(time))
        truth = pipeline.choice.backend.solve(np.ascontiguousarray(s_kva), source_pu)
    vm_volt = np.abs(truth.v_volt)
    home_volt = vm_volt[:, [problem.places(*place)[0] for place in places]]

    def read(values: Floats, share: float) -> Floats:
        return (values * random.normal(1, share, values.shape)).round(3)

    by_phase = {"p_kw": read(truth.head_kva.real, 0.003), "q_kvar": read(truth.head_kva.imag, 0.003)}
    head.assign(**{name: values.sum(axis=1) for name, values in by_phase.items()}).to_csv(out / "head.csv", index=False)
    by_phase["vm_volt"] = read(vm_volt[:, problem.places(problem.feeder.head.bus, 0)], 0.001)
    columns = {f"{name}_{k + 1}": values[:, k] for name, values in by_phase.items() for k in range(3)}
    head[["time"]].assign(**columns).to_csv(out / "head_per_phase.csv", index=False)

    rows = head[["time"]].merge(loads[["meter", "bus", "phases"]].rename(columns={"phases": "phase"}), how="cross")
    rows.assign(vm_volt=home_volt.ravel()).drop_duplicates(["time", "bus", "phase"]).drop(columns="meter").to_parquet(
        out / "truth.parquet", index=False
    )
    net_kva = load_kva - pv_kw
    meters = rows.assign(
        vm_volt=read(home_volt * random.normal(1, 0.002, len(places)), 0.001).ravel(),
        p_kw=read(net_kva.real, 0.01).ravel(),
        q_kvar=read(net_kva.imag, 0.01).ravel(),
    )[random.random(len(rows)) > _GAPS]
    meters.drop(columns=["bus", "phase"]).to_parquet(out / "meters.parquet", index=False)
    watched = meters[meters.meter.isin(loads.drop_duplicates(["bus", "phases"]).meter[::10])]
    watched[["time", "bus", "phase", "vm_volt"]].to_csv(out / "sensors.csv", index=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("out", type=Path)
    parser.add_argument("--network", type=Path)
    for name, default in (("homes", 60), ("days", 14), ("seed", 0)):
        parser.add_argument(f"--{name}", type=int, default=default)
    options = vars(parser.parse_args())
    if options["out"].exists():
        parser.error(f"{options['out']} exists already")
    write_case(**options)


if __name__ == "__main__":
    main()
