"""A synthetic street under random households, with the true voltages from plain OpenDSS."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

import dssrecon
from dssrecon.backends.opendss.engine.pool import open_engine
from dssrecon.backends.opendss.engine.script import script_from_text

HOMES = 30
ROOFS = (3, 8, 13, 16, 23, 27)
ROOF_KW = 6.0
WATCHED = (6, 10, 14, 22, 27, 29)
_HEADER = """\
Set DefaultBaseFrequency=50
New Circuit.Street bus1=Grid basekV=11 pu=1.02 MVAsc3=200 MVAsc1=200
New Transformer.T buses=[Grid Bar] conns=[delta wye] kVs=[11 0.4] kVAs=[160 160] XHL=4 %loadloss=1
New LineCode.main nphases=3 R1=0.32 X1=0.08 R0=1.28 X0=0.32 C1=0 C0=0 units=km normamps=200
"""


def phase(home):
    return home % 3 + 1


def master():
    """Two arms of 15 poles, with a home at each."""
    lines = [
        f"New Line.L{k} bus1={f'P{k - 1}' if k % 15 else 'Bar'} bus2=P{k} linecode=main length=0.03 units=km"
        for k in range(HOMES)
    ]
    loads = [f"New Load.H{k} bus1=P{k}.{phase(k)} phases=1 kV=0.23 kW=1 vminpu=0.5 vmaxpu=1.5" for k in range(HOMES)]
    return _HEADER + "\n".join([*lines, *loads, "Set VoltageBases=[11 0.4]", "CalcVoltageBases"])


@dataclass(frozen=True)
class Street:
    network: Path
    head: pd.DataFrame  # per phase, with voltages
    contracts: pd.DataFrame
    meters: pd.DataFrame  # what a meter at every home reads
    true_volt: pd.DataFrame  # time, bus, phase, true_volt
    load_kw: np.ndarray
    pv_kw: np.ndarray
    true_amp: pd.DataFrame  # snapshots x lines: the largest in any phase

    @property
    def total_head(self):
        totals = {name: self.head.filter(like=name).sum(axis=1) for name in ("p_kw", "q_kvar")}
        return self.head[["time"]].assign(**totals)

    @property
    def sensors(self):
        watched = self.meters[self.meters.bus.isin([f"P{k}" for k in WATCHED])]
        return watched[["time", "bus", "phase", "vm_volt"]].reset_index(drop=True)

    @property
    def by_meter(self):
        """The contracts with a meter for each home, and the readings as a utility holds them."""
        contracts = self.contracts.assign(meter="M" + self.contracts.bus)
        return {
            "contracts": contracts,
            "sensors": self.meters.assign(meter="M" + self.meters.bus).drop(columns=["bus", "phase"]),
        }

    def run(self, **options):
        tables = {"head": self.head, "contracts": self.contracts, "report": False}
        return dssrecon.run(dssrecon.Case(self.network, **tables | options))

    def compared(self, run):
        """The homes that have no sensor."""
        unwatched = self.true_volt[~self.true_volt.bus.isin(self.sensors.bus)]
        return unwatched.merge(run.voltages()).dropna()

    def rmse_volt(self, run):
        both = self.compared(run)
        return float(np.sqrt(((both.vm_volt - both.true_volt) ** 2).mean()))

    def coverage(self, run):
        both = self.compared(run)
        return float(both.true_volt.between(both.vm_low_volt, both.vm_high_volt).mean())


def build_street(folder, seed=0, days=6, edits=""):
    """`edits` make the true network differ from the model."""
    random = np.random.default_rng(seed)
    time = pd.date_range("2024-06-03", periods=48 * days, freq="30min")
    hour = time.hour.to_numpy() + time.minute.to_numpy() / 60
    mean_kw = random.uniform(0.3, 1.6, HOMES)
    wanted_kw = np.outer(1 + 0.45 * np.cos(2 * np.pi * (hour - 18) / 24), mean_kw)
    load_kw = random.gamma(wanted_kw / 0.7, 0.7)
    load_kvar = load_kw * random.normal(0.3, 0.05, load_kw.shape)
    sky = np.clip(np.cos(np.pi * (hour - 12.5) / 13), 0, None) ** 2 * np.repeat(random.uniform(0.4, 0.9, days), 48)
    pv_kw = np.outer(sky, ROOF_KW * np.isin(range(HOMES), ROOFS))
    net_kva = load_kw - pv_kw + 1j * load_kvar
    head_kva, head_volt, home_volt, line_amp = _solve(net_kva, random.normal(1.02, 0.008, len(time)), edits)

    readings = {"p_kw": head_kva.real, "q_kvar": head_kva.imag, "vm_volt": random.normal(head_volt, 0.23)}
    head = {f"{name}_{k + 1}": values[:, k] for name, values in readings.items() for k in range(3)}
    homes = pd.DataFrame({"bus": [f"P{k}" for k in range(HOMES)], "phase": phase(np.arange(HOMES))})
    places = pd.DataFrame({"time": time}).merge(homes, how="cross")
    loads = homes.assign(kind="load", capacity_kw=9.2, annual_kwh=8760 * mean_kw * random.normal(1, 0.15, HOMES))
    contracts = pd.concat([loads, homes.iloc[list(ROOFS)].assign(kind="pv", capacity_kw=ROOF_KW)], ignore_index=True)
    meters = places.assign(
        vm_volt=random.normal(home_volt, 0.23).ravel(), p_kw=net_kva.real.ravel(), q_kvar=net_kva.imag.ravel()
    )
    (folder / "Master.dss").write_text(master())
    return Street(
        folder / "Master.dss",
        pd.DataFrame({"time": time, **head}),
        contracts.rename(columns={"phase": "phases"}),
        meters,
        places.assign(true_volt=home_volt.ravel()),
        load_kw.sum(axis=1),
        pv_kw.sum(axis=1),
        pd.DataFrame(line_amp, time, [f"Line.L{k}" for k in range(HOMES)]),
    )


def _solve(net_kva, source_pu, edits):
    rows = []
    with open_engine(script_from_text(f"{master()}\n{edits}\nSet Tolerance=1e-9 MaxIterations=100", "")) as engine:
        for powers, pu in zip(net_kva, source_pu, strict=True):
            engine.Vsources.Name("source")
            engine.Vsources.PU(pu)
            for k, s_kva in enumerate(powers):
                engine.Loads.Name(f"H{k}")
                engine.Loads.kW(s_kva.real)
                engine.Loads.kvar(s_kva.imag)
            engine.Solution.Solve()
            volt = dict(zip(engine.Circuit.AllNodeNames(), engine.Circuit.AllBusVMag(), strict=True))
            engine.Circuit.SetActiveElement("Transformer.T")
            head_kva = -np.array(engine.CktElement.Powers()).view(complex)[4:7]
            amps = []
            for k in range(HOMES):
                engine.Lines.Name(f"L{k}")
                amps.append(max(engine.CktElement.CurrentsMagAng()[::2]))
            rows.append(
                (
                    head_kva,
                    [volt[f"bar.{k}"] for k in (1, 2, 3)],
                    [volt[f"p{k}.{phase(k)}"] for k in range(HOMES)],
                    amps,
                )
            )
    return map(np.array, zip(*rows, strict=True))
