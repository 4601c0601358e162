"""A synthetic close, and a run's powers put into its model by plain OpenDSS, with none of our own elements."""

from typing import NamedTuple

import numpy as np
import opendssdirect
import pandas as pd

import dssrecon

THREE_WIRES = "nphases=3 R1={r} X1=0.1 R0={r0} X0=0.4 C1=0 C0=0"
FOUR_WIRES = "nphases=4 rmatrix=[{r}|0 {r}|0 0 {r}|0 0 0 {r}] xmatrix=[.7|.6 .7|.6 .6 .7|.6 .6 .6 .7] cmatrix=[0]"
# Each one's bus, connections and capacity in kW. A connection is a phase and another phase, or 0 for the neutral.
HOMES = {
    "near": ("a", [(1, 0)], 9),
    "middle": ("b", [(2, 0)], 9),
    "far": ("c", [(1, 0)], 14),
    "quiet": ("c", [(3, 0)], 3),
    "welder": ("b", [(2, 3)], 6),
    "shop": ("d", [(1, 0), (2, 0), (3, 0)], 20),
}
_ENGINE = opendssdirect.NewContext()


def master(source_pu=1.02, r=0.45, four_wire=False, extra=""):
    code, nodes, star = (FOUR_WIRES, ".1.2.3.4", 4) if four_wire else (THREE_WIRES, "", 0)
    lines = [
        "Set DefaultBaseFrequency=50",
        f"New Circuit.Close bus1=grid basekV=11 pu={source_pu} MVAsc3=200 MVAsc1=200",
        f"New Transformer.T buses=[grid bar{nodes}] conns=[delta wye] kVs=[11 0.4] kVAs=[160 160] XHL=4 %loadloss=1",
        "~ Wdg=1 MinTap=0.95 MaxTap=1.05 NumTaps=4",
        "New Reactor.earth phases=1 bus1=bar.4 R=0.5 X=0.01" * four_wire,
        f"New LineCode.main {code.format(r=r, r0=4 * r)} units=km normamps=170",
        f"New LineCode.thin {code.format(r=r, r0=4 * r)} units=km normamps=40",
        f"New LineCode.thick {code.format(r=0.1, r0=0.4)} units=km normamps=400",
    ]
    for name, start, km in (("a", "bar", 0.08), ("b", "a", 0.12), ("c", "b", 0.15), ("d", "bar", 0.05)):
        kind = "thin" if name == "d" else "main"
        lines.append(f"New Line.{name} bus1={start}{nodes} bus2={name}{nodes} linecode={kind} length={km} units=km")
    for name, (bus, ((phase, other), *rest), kw) in HOMES.items():
        at = f"{nodes} phases=3 kV=0.4" if rest else f".{phase}.{other or star} phases=1 kV={0.4 if other else 0.23}"
        lines.append(f"New Load.{name} bus1={bus}{at} kW={kw}")
    lines += [f"New Generator.roof bus1=c.3.{star} phases=1 kV=0.23 kW=4 pf=1", extra]
    places = {"grid": (0, 0), "bar": (10, 0), "a": (90, 0), "b": (200, 30), "c": (340, 30), "d": (20, -50)}
    ending = [f"SetBusXY Bus={bus} X={x} Y={y}" for bus, (x, y) in places.items()]
    return "\n".join([*lines, "Set VoltageBases=[11 0.4]", "CalcVoltageBases", *ending])


def head(source_volt=None):
    time = pd.date_range("2024-05-06", periods=24, freq="1h")
    p_kw = 14 + 8 * np.cos(2 * np.pi * (time.hour.to_numpy() - 20) / 24) + np.random.default_rng(0).normal(0, 1, 24)
    table = pd.DataFrame({"time": time, "p_kw": p_kw, "q_kvar": 0.3 * p_kw + 0.5})
    return table if source_volt is None else table.assign(vm_volt=source_volt + np.sin(np.arange(24)))


def contracts():
    rows = [(name, bus, "load", kw) for name, (bus, _, kw) in HOMES.items()]
    table = pd.DataFrame([*rows, ("roof", "c", "pv", 4)], columns=["id", "bus", "kind", "capacity_kw"])
    return table.assign(meter=table.id.replace("roof", "quiet"))


def case(folder, text=None, **options):
    folder.mkdir(exist_ok=True)
    (folder / "Master.dss").write_text(text or master())
    tables = {"head": head(), "contracts": contracts(), "report": False}
    return dssrecon.Case(folder / "Master.dss", **tables | options)


class State(NamedTuple):
    volt: dict  # by bus and phases, as in ("b", "23")
    amp: dict  # by branch: the largest at its last terminal
    loss_kw: float


class Plain:
    """`injections` and `source_pu` stand in for the run's own. Only one can be in use at a time."""

    def __init__(self, text, run, edits="", injections=None, source_pu=None):
        _ENGINE.Text.Commands(
            f"Clear\n{text}\nBatchEdit Load..* Enabled=no\nBatchEdit Generator..* Enabled=no\n{edits}"
        )
        self._star = 4 if "Reactor.earth" in text else 0
        self._source_pu = run.snapshots().set_index("time").source_pu.dropna() if source_pu is None else source_pu
        self.times, self._kva = list(self._source_pu.index), {}
        self._ends = [(bus, *one) for bus in "abcd" for one in ((1, 0), (2, 0), (3, 0), (2, 3))]
        for k, (bus, phase, other) in enumerate(self._ends):
            ends = f"{bus}.{phase}.{other or self._star}"
            _ENGINE.Text.Command(f"New Load.x{k} bus1={ends} phases=1 kV=0.23 vminpu=0 vlowpu=0 vmaxpu=10")
        _ENGINE.Text.Command("Set Tolerance=1e-9 MaxIterations=200")
        for row in (run.injections() if injections is None else injections).dropna().itertuples():
            s_kva = (row.p_kw + 1j * row.q_kvar) * (1 if row.kind == "load" else -1)
            own = [(row.phase, row.to_phase)] if row.phase else [(1, 0), (2, 0), (3, 0)]
            self._add(self._kva.setdefault(row.time, np.zeros(len(self._ends), complex)), row.bus, own, s_kva)

    def _add(self, kva, bus, connections, s_kva):
        kva[[self._ends.index((bus, *one)) for one in connections]] += s_kva / len(connections)

    def solve(self, time, extra=()):
        """`extra` are buses, connections and the kW that they draw more."""
        kva = self._kva[time].copy()
        for one in extra:
            self._add(kva, *one)
        _ENGINE.Vsources.PU(self._source_pu[time])
        for k, s_kva in enumerate(kva):
            _ENGINE.Loads.Name(f"x{k}")
            _ENGINE.Loads.kW(s_kva.real)
            _ENGINE.Loads.kvar(s_kva.imag)
        _ENGINE.Solution.Solve()
        assert _ENGINE.Solution.Converged()
        node = dict(zip(_ENGINE.Circuit.AllNodeNames(), np.array(_ENGINE.Circuit.AllBusVolts()).view(complex)))  # noqa: B905
        volt = {
            (bus, f"{phase}{other or ''}"): abs(node[f"{bus}.{phase}"] - node.get(f"{bus}.{other or self._star}", 0))
            for bus, phase, other in self._ends
        }
        amp, loss_kw = {}, 0.0
        for name in ("Transformer.T", "Line.a", "Line.b", "Line.c", "Line.d"):
            _ENGINE.Circuit.SetActiveElement(name)
            sizes = np.array(_ENGINE.CktElement.CurrentsMagAng()[::2]) * (np.array(_ENGINE.CktElement.NodeOrder()) > 0)
            amp[name], loss_kw = sizes[len(sizes) // 2 :].max(), loss_kw + _ENGINE.CktElement.Losses()[0] / 1e3
        return State(volt, amp, loss_kw)


def customer_volts(state, homes=HOMES):
    """Each connection's voltage, on the scale of 230 V."""
    return np.array(
        [
            state.volt[bus, f"{phase}{other or ''}"] * (230 / 400 if other else 1)
            for bus, connections, _ in homes.values()
            for phase, other in connections
        ]
    )
