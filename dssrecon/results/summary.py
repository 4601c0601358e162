"""A run in a few figures."""

from typing import Any

import numpy as np
import pandas as pd

from dssrecon.core.schedule import GAP, OK

_ENERGIES = ("load", "pv", "loss", "generator", "curtailed")


def summarise(
    snapshots: pd.DataFrame, buses: pd.DataFrame, branches: pd.DataFrame, weeks: pd.DataFrame, step_s: float
) -> dict[str, Any]:
    """From the tables of the run folder. A figure that the run does not have is None."""
    solved = snapshots[snapshots.status == OK]
    gaps = int((snapshots.status == GAP).sum())
    return {
        "snapshots": len(snapshots),
        "solved": len(solved),
        "gaps": gaps,
        "failed": len(snapshots) - len(solved) - gaps,
        "start": str(snapshots.time.iloc[0]),
        "end": str(snapshots.time.iloc[-1]),
        "step_s": step_s,
        "lowest_voltage": _voltage(buses, "min"),
        "highest_voltage": _voltage(buses, "max"),
        "worst_loading": _loading(branches),
        "p_residual_kw": _residual(solved.p_residual_kw),
        "q_residual_kvar": _residual(solved.q_residual_kvar),
        "outside_limits_percent": float(100 * (solved.customers_outside > 0).mean()) if len(solved) else None,
        "customers": weeks.premises.nunique(),
        "customers_failing": weeks.premises[weeks.verdict == "fail"].nunique(),
        **{f"{name}_kwh": float(solved[f"{name}_kw"].sum() * step_s / 3600) for name in _ENERGIES},
    }


def _voltage(buses: pd.DataFrame, which: str) -> dict[str, Any] | None:
    vm_pu = (buses[f"vm_{which}_volt"] / buses.base_volt).to_numpy()
    if np.isnan(vm_pu).all():
        return None
    place = int(np.nanargmin(vm_pu) if which == "min" else np.nanargmax(vm_pu))
    row = buses.iloc[place]
    return {
        "vm_pu": float(vm_pu[place]),
        "vm_volt": float(row[f"vm_{which}_volt"]),
        "bus": row.bus,
        "phase": int(row.phase),
        "time": str(row[f"vm_{which}_time"]),
    }


def _loading(branches: pd.DataFrame) -> dict[str, Any] | None:
    percent = branches.loading_max_percent.to_numpy()
    if np.isnan(percent).all():
        return None
    row = branches.iloc[int(np.nanargmax(percent))]
    return {
        "percent": float(row.loading_max_percent),
        "element": row.element,
        "time": str(row.loading_max_time),
        **_likely_peak(branches),
    }


def _likely_peak(branches: pd.DataFrame) -> dict[str, Any]:
    """The estimate smooths the loads, so the true peak is higher, and may be on another branch."""
    if "loading_peak_percent" not in branches or branches.loading_peak_percent.isna().all():
        return {}
    row = branches.iloc[int(np.nanargmax(branches.loading_peak_percent))]
    figures = {f"peak{edge}_percent": float(row[f"loading_peak{edge}_percent"]) for edge in ("", "_low", "_high")}
    return {"peak_element": row.element, **figures}


def _residual(values: "pd.Series[float]") -> dict[str, float] | None:
    return {"mean": float(values.mean()), "max_abs": float(values.abs().max())} if values.notna().any() else None
