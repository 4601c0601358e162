"""A weak synthetic lane with modern equipment, stepped through time by plain OpenDSS with its controls on."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import opendssdirect
import pandas as pd

import dssrecon

HOMES = 12
ROOFS = (4, 6, 8, 9, 10, 11)
ROOF_KW = 6.0
_ENGINE = opendssdirect.NewContext()


def phase(home):
    return home % 3 + 1


def master(extra="", source_pu=1.05, roof=""):
    lines = [
        f"New Circuit.Lane bus1=Grid basekV=11 pu={source_pu} MVAsc3=200 MVAsc1=200",
        "New Transformer.T buses=[Grid Bar] conns=[delta wye] kVs=[11 0.4] kVAs=[100 100] XHL=4 %loadloss=1",
        "New LineCode.main nphases=3 R1=0.32 X1=0.25 R0=0.9 X0=0.7 C1=0 C0=0 units=km normamps=200",
    ]
    for k in range(HOMES):
        lines += [
            f"New Line.L{k} bus1={f'P{k - 1}' if k else 'Bar'} bus2=P{k} linecode=main length=0.05 units=km",
            f"New Load.H{k} bus1=P{k}.{phase(k)} phases=1 kV=0.23 kW=1 vminpu=0.5 vmaxpu=1.5",
        ]
    lines += [
        f"New PVSystem.R{k} bus1=P{k}.{phase(k)} phases=1 kV=0.23 Pmpp={ROOF_KW} kVA={ROOF_KW} %cutin=0.01 "
        f"%cutout=0.01 vminpu=0.5 vmaxpu=1.5 {roof}"
        for k in ROOFS
    ]
    return "\n".join(["Set DefaultBaseFrequency=50", *lines, extra, "Set VoltageBases=[11 0.4]", "CalcVoltageBases"])


def demand(days=1, step="30min", start="2024-03-18", seed=0):
    """The times, the homes' complex power, and the sun as a share of each roof's capacity."""
    random = np.random.default_rng(seed)
    time = pd.date_range(start, pd.Timestamp(start) + pd.Timedelta(days=days), freq=step, inclusive="left")
    hour = time.hour.to_numpy() + time.minute.to_numpy() / 60
    load_kw = random.gamma(np.outer(1.3 + 0.6 * np.cos(2 * np.pi * (hour - 19) / 24), np.ones(HOMES)) / 0.4, 0.4)
    weather = random.uniform(0.5, 0.95, days)[(time - time[0]).days]
    sun = np.clip(np.cos(np.pi * (hour - 12.25) / 12), 0, None) ** 1.5 * weather
    return time, load_kw * (1 + 1j * random.normal(0.3, 0.02, load_kw.shape)), sun


@dataclass(frozen=True)
class Lane:
    network: Path
    head: pd.DataFrame  # by phase, with voltages
    contracts: pd.DataFrame
    meters: pd.DataFrame  # the true P and Q of each contract, under its id
    volts: pd.DataFrame  # time, bus, phase, true_volt
    positions: pd.DataFrame  # time by control

    def case(self, **options):
        tables = {"head": self.head, "contracts": self.contracts, "report": False}
        return dssrecon.Case(self.network, **tables | options)

    def run(self, **options):
        return dssrecon.run(self.case(**options))

    def errors_volt(self, run):
        both = self.volts.merge(run.voltages().assign(bus=lambda table: table.bus.str.lower()), validate="1:1")
        return (both.vm_volt - both.true_volt)[both.true_volt < 1000]

    def given(self, prefix):
        """By time, what the contracts whose id starts so give together."""
        return -self.meters[self.meters.meter.str.startswith(prefix)].groupby("time")[["p_kw", "q_kvar"]].sum()


def step_through(folder, text, time, load_kva, sun, source_pu=None, recorded=None):
    """`recorded` is the model that the user has, if it is not the true one."""
    engine = _ENGINE
    engine.Text.Commands(f"Clear\n{text}\nSet Tolerance=1e-9 MaxIterations=200 MaxControlIter=2000")
    head, meters, volts, positions = [], [], [], []
    for row, stamp in enumerate(time):
        engine.Solution.DblHour(stamp.hour + stamp.minute / 60)
        if source_pu is not None:
            engine.Vsources.PU(source_pu[row])
        for k, s_kva in enumerate(load_kva[row]):
            engine.Loads.Name(f"H{k}")
            engine.Loads.kW(s_kva.real)
            engine.Loads.kvar(s_kva.imag)
        for k in ROOFS:
            engine.Text.Command(f"Edit PVSystem.R{k} Irradiance={sun[row]}")
        engine.Solution.Solve()
        assert engine.Solution.Converged()
        volt = dict(zip(engine.Circuit.AllNodeNames(), engine.Circuit.AllBusVMag(), strict=True))
        volts += [(stamp, name[:-2], int(name[-1]), size) for name, size in volt.items()]
        head_kva = -_powers(engine, "Transformer.T")[4:7]
        head.append([*head_kva.real, *head_kva.imag, *(volt[f"bar.{k}"] for k in (1, 2, 3))])
        for name in [*(f"Load.H{k}" for k in range(HOMES)), *(f"PVSystem.R{k}" for k in ROOFS)]:
            s_kva = _powers(engine, name).sum()
            meters.append((stamp, name.partition(".")[2], s_kva.real, s_kva.imag))
        taps = {f"regcontrol.{one.Name()}": one.TapNumber() for one in engine.RegControls}
        banks = {one.Name(): sum(one.States()) for one in engine.Capacitors}
        positions.append(taps | {f"capcontrol.{one.Name()}": banks[one.Capacitor()] for one in engine.CapControls})
    rows = [(f"H{k}", f"P{k}", phase(k), "load", 9.2) for k in range(HOMES)]
    rows += [(f"R{k}", f"P{k}", phase(k), "pv", ROOF_KW) for k in ROOFS]
    contracts = pd.DataFrame(rows, columns=["id", "bus", "phases", "kind", "capacity_kw"])
    names = [f"{name}_{k}" for name in ("p_kw", "q_kvar", "vm_volt") for k in (1, 2, 3)]
    (folder / "Master.dss").write_text(recorded or text)
    return Lane(
        folder / "Master.dss",
        pd.DataFrame(head, time.rename("time"), names).reset_index(),
        contracts.assign(meter=contracts.id),
        pd.DataFrame(meters, columns=["time", "meter", "p_kw", "q_kvar"]),
        pd.DataFrame(volts, columns=["time", "bus", "phase", "true_volt"]),
        pd.DataFrame(positions, time),
    )


def _powers(engine, name):
    engine.Circuit.SetActiveElement(name)
    return np.array(engine.CktElement.Powers()).view(complex)
