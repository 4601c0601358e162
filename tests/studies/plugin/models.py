"""Synthetic models that are hard on the plugin, and the comparison with `run`."""

import numpy as np

from tests.support import MASTER, head_frame

# The head is on Line.Main1, so that bus D and all that is added here lie outside its zone.
HEAD_AT = 'head_at = "Line.Main1"'
FED_CONTRACTS = "bus,kind,capacity_kw,phases\nA,load,16,1\nB,load,20,2\nC,load,16,3\nC,pv,5,3\n"
_DAY = "New LoadShape.day Npts=4 Interval=6 Mult=[0.2 1 3 9]\n"
_DAILY = "Set Mode=Daily StepSize=1h Number=23\nSolve\n"

LEFTOVERS = {
    "multipliers": "Set LoadMult=1.7 GenMult=0.3 Year=4 LoadModel=Admittance Algorithm=Newton Tolerance=0.01\nSolve\n",
    "shapes": (
        f"{_DAY}New LoadShape.kw Npts=2 Interval=1 Mult=[4 12] QMult=[0 3] UseActual=Yes\n"
        "Edit Load.Shop Daily=day\nNew Load.Farm Bus1=D.1 Phases=1 kV=0.23 Yearly=kw\n"
        "New Load.Idle Bus1=D.2 Phases=1 kV=0.23 kW=0 kvar=2\n"
        "New Generator.Mill Bus1=D Phases=3 kV=0.4 kW=9 pf=0.9 Daily=day DispMode=LoadLevel DispValue=0.9\n"
        f"Edit Vsource.Source Daily=day\nSet DefaultDaily=day DefaultYearly=day\n{_DAILY}"
    ),
    "regulator": (
        f"{_DAY}BatchEdit Load..* Daily=day\n"
        f"New RegControl.tap Transformer=T1 Winding=2 Vreg=118 Band=1 PTRatio=2\nSolve\n{_DAILY}"
    ),
    "capacitor": (
        f"{_DAY}BatchEdit Load..* Daily=day\nNew Capacitor.bank Bus1=D kV=0.4 kvar=30 States=[0]\n"
        "New CapControl.bank Capacitor=bank Element=Line.Spur Type=Current CTRatio=1 ONSetting=90 OFFSetting=5\n"
        f"{_DAILY}"
    ),
    "fuse": (
        f"{_DAY}Edit Load.Shop Daily=day\n"
        f"New Fuse.spur MonitoredObj=Line.Spur MonitoredTerm=1 RatedCurrent=40\n{_DAILY}"
    ),
    "storage": (
        "New Storage.Pack Bus1=D Phases=3 kV=0.4 kWRated=10 kVA=10 kWhRated=15 State=Discharging DispMode=External\n"
        f"{_DAILY}"
    ),
    "inverter": (
        f"{_DAY}New TShape.heat Npts=4 Interval=6 Temp=[10 30 60 40]\n"
        "New XYCurve.derate Npts=2 XArray=[0 100] YArray=[1.2 0.6]\n"
        "New PVSystem.Barn Bus1=D Phases=3 kV=0.4 kVA=60 Pmpp=5 Daily=day TDaily=heat P-TCurve=derate\n"
        "New XYCurve.droop Npts=4 XArray=[0.5 0.9 1.1 1.5] YArray=[1 1 -1 -1]\n"
        f"New InvControl.var Mode=VoltVar VVC_Curve1=droop\nSet MaxControlIter=500\n{_DAILY}"
    ),
    "second source": (
        "New Vsource.Other Bus1=E BasekV=0.4 pu=1.04 MVAsc3=5 MVAsc1=5\n"
        "New Line.Far Bus1=E Bus2=F LineCode=cable Length=0.1 Units=km\nNew Load.Far Bus1=F kV=0.4 kW=9\n"
        "CalcVoltageBases\n"
    ),
    "meters": (
        "New Monitor.home Element=Load.HomeA Mode=1\nNew Monitor.roof Element=Generator.Roof Mode=0\n"
        "New EnergyMeter.head Element=Line.Main1\n"
    ),
    "our names": "New LoadShape.dssrecon_solved Npts=1 Mult=[3]\nNew Load.dssrecon_1 Bus1=D kV=0.4 kW=3\n",
    "diverged": "Set LoadMult=1e6\nBatchEdit Load..* Vminpu=0 Vlowpu=0\nSolve\n",
}

# Neither is its own balanced equivalent.
UNBALANCED = {
    "lateral": "New Line.Drop Bus1=C.3 Bus2=E.3 Phases=1 R1=1 X1=0.1 Length=0.02\nCalcVoltageBases\n",
    "untransposed": (
        "Edit Line.Main2 RMatrix=[0.6|0.3 0.6|0.3 0.3 0.6] XMatrix=[0.7|0.5 0.7|0.4 0.5 0.7] CMatrix=[0|0 0|0 0 0]\n"
    ),
}

LATE_FREQUENCY = MASTER.replace("Set DefaultBaseFrequency=50\n", "").replace(
    "New LineCode", "Set DefaultBaseFrequency=50\nNew LineCode"
)


def troubled_head():
    """Snapshots 3, 4 and 11 are gaps, 7 is more than the feeder can carry, and 9 and 10 have no Q or no P."""
    head = head_frame(14)
    head.loc[[3, 4, 11], ["p_kw", "q_kvar"]] = np.nan
    head.loc[7, ["p_kw", "q_kvar"]] = 900, 300
    head.loc[9, "q_kvar"] = 0
    head.loc[10, ["p_kw", "q_kvar"]] = 0
    return head


def run_volts(run):
    """The names "bus.phase", the complex voltages as snapshots x names, and each name's base."""
    table = run.voltages()
    first = table[table.time == table.time.iloc[0]]
    names = [f"{bus}.{phase or 1}".lower() for bus, phase in zip(first.bus, first.phase, strict=True)]
    volt = (table.vm_volt * np.exp(1j * np.radians(table.va_degree))).to_numpy().reshape(-1, len(names))
    return names, volt, np.nanmedian((table.vm_volt / table.vm_pu).to_numpy().reshape(volt.shape), axis=0)


def difference_pu(run, names, volt, rows=slice(None)):
    """Between an engine's voltages and these snapshots of the run, as phasors."""
    own_names, own_volt, base_volt = run_volts(run)
    place = {name: column for column, name in enumerate(names)}
    return (np.abs(volt[:, [place[name] for name in own_names]] - own_volt[rows]) / base_volt).max()
