"""A headroom study in a few figures and sentences."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from dssrecon.core.problem import Problem
from dssrecon.core.words import counted, joined, volts
from dssrecon.results.headroom import effect
from dssrecon.studies.headroom.constraints import HIGH, RATING
from dssrecon.studies.headroom.customers import SIGNS

_NOTABLE_SHARE = 0.6


def summarise(
    customers: pd.DataFrame,
    broken: list[dict[str, Any]],
    fits: Mapping[str, Any],
    remedies: pd.DataFrame,
    settings: Mapping[str, Any],
) -> dict[str, Any]:
    """A figure that the study does not have is None."""
    weighed = bool(customers.export_safe_kw.notna().all())
    ways = {}
    for way, unit_kw in zip(SIGNS, (settings["pv_kw"], settings["charger_kw"]), strict=True):
        kw, safe_kw = customers[f"{way}_kw"], customers[f"{way}_safe_kw"]
        ways[way] = {
            "median_kw": float(kw.median()),
            "median_safe_kw": float(safe_kw.median()) if weighed else None,
            "least_kw": float(kw.min()),
            "least_id": customers.id.iloc[int(kw.argmin())],
            "limits": {limit: int(count) for limit, count in customers[f"{way}_limit"].value_counts().items()},
            "unit_kw": unit_kw,
            "customers_with_room": int((kw >= unit_kw).sum()),
            "customers_with_safe_room": int((safe_kw >= unit_kw).sum()) if weighed else None,
        }
    best = remedies[remedies.helps.astype(bool)][:1].to_dict("records")
    return {
        "headline": _headline(len(customers), broken, ways, weighed),
        "customers": len(customers),
        "already_broken": broken,
        **ways,
        "pv": fits.get("pv"),
        "chargers": fits["charger"],
        "remedy": {key: best[0][key] for key in ("remedy", "options")} | {"effect": effect(best[0])} if best else None,
    }


def to_measure(problem: Problem, summary: Mapping[str, Any]) -> str | None:
    """Advice, where doubt takes much of the room."""
    medians = [(summary[way]["median_safe_kw"], summary[way]["median_kw"]) for way in SIGNS]
    if not any(safe_kw is not None and safe_kw < _NOTABLE_SHARE * kw for safe_kw, kw in medians):
        return None
    read = [*problem.measured, *(one.quantity for one in problem.sensors)]
    wanted = ["the head's voltage"] * (not any(name.endswith("vm_volt") for name in read))
    wanted += ["the head's power by phase"] * (not problem.circuit.balanced and "phase_p_kw" not in read)
    wanted += ["customers' meters, with --sensors"] * (not problem.sensors)
    return f"Doubt takes much of the room. To narrow it, add {joined(wanted)}." if wanted else None


def _headline(count: int, broken: list[dict[str, Any]], ways: Mapping[str, Any], weighed: bool) -> str:
    key = "customers_with_safe_room" if weighed else "customers_with_room"
    export, draw = (f"{ways[way][key]:,} can {'safely ' * weighed}{way} {ways[way]['unit_kw']:g} kW" for way in SIGNS)
    room = f"Of {counted(count, 'customer')}, each alone, {export} more, and {draw} more"
    room += "." if weighed else ", by the estimate."
    return f"A limit is broken already: {joined([_breach(one) for one in broken])}. {room}" if broken else room


def _breach(worst: Mapping[str, Any]) -> str:
    bound, excess = worst["bound"], worst["excess"]
    if worst["limit"] == RATING:
        return f"{worst['where']} is loaded to {100 * (1 + excess / bound):.0f} %"
    if worst["limit"] == HIGH:
        return f"customer {worst['where']} reaches {volts(bound + excess)}, over {volts(bound)}"
    return f"customer {worst['where']} falls to {volts(bound - excess)}, under {volts(bound)}"
