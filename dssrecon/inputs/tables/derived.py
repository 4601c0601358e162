"""P and Q from volts, amperes, apparent power and power factor, where a table lacks them."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from dssrecon.core.arrays import Floats
from dssrecon.inputs.tables.headers import INDIRECT
from dssrecon.inputs.tables.sheet import Sheet
from dssrecon.inputs.tables.units import Unit

_PHASES = ("_1", "_2", "_3")


def with_powers(sheet: Sheet, values: Mapping[str, Floats], volts: Mapping[str, Floats]) -> dict[str, Floats]:
    """The readings, with what follows from the indirect ones in their place. `volts` are phase to neutral."""
    direct = {name: column for name, column in values.items() if not name.startswith(INDIRECT)}
    if len(direct) == len(values):
        return direct
    has_p = any(name.startswith("p_") for name in direct)
    lacks_q = not any(name.startswith("q") for name in direct)
    said: dict[str, None] = {}
    for suffix in (*_PHASES, ""):
        if not suffix and sum(f"{'q_kvar' if has_p else 'p_kw'}{n}" in direct for n in _PHASES) == 3:
            break
        cos_phi = _cos_phi(sheet, values, suffix)
        s_kva, source = _apparent(sheet, values, volts, suffix, said)
        p_kw, p_source = _active(values, suffix)
        if p_kw is None and s_kva is not None and not has_p:
            q_kvar = values.get(f"q_kvar{suffix}") if _alike(sheet, source, f"q_kvar{suffix}") else None
            if sheet.settings.table != "head" and cos_phi is None and q_kvar is None:
                # The head has nothing in its place. A sensor's guessed power would be trusted as a measured one.
                said["Amperes and kVA were not used, for want of a power factor or Q."] = None
                continue
            p_kw, p_source = _from_apparent(sheet, s_kva, cos_phi, q_kvar, said), source
            direct[_add(sheet, f"p_kw{suffix}", source, "w")] = p_kw
        elif not _alike(sheet, source, p_source) or (sheet.settings.table != "head" and source.startswith("i_amp")):
            s_kva = None  # a home's mean current says little of its Q
        if lacks_q and p_kw is not None and (q_kvar := _reactive(sheet, p_kw, s_kva, cos_phi, has_p, said)) is not None:
            direct[_add(sheet, f"q_kvar{suffix}", p_source, "var")] = q_kvar
    if said:
        sheet.warnings.append(f"{sheet.name}: {' '.join(said)}")
    elif not has_p and not volts and any(name.startswith("i_amp") for name in values):
        sheet.faults.append(
            f"{sheet.name}: amperes are not power, and give it only with the volts. Add a column vm_volt, with the "
            "nominal voltage if none was measured."
        )
    return direct


def _add(sheet: Sheet, name: str, source: str, kind: str) -> str:
    """A derived column is energy where its source is."""
    column = sheet.columns[source]
    sheet.columns[name] = replace(column, unit=replace(column.unit or Unit(kind, 1.0), kind=kind))
    return name


def _alike(sheet: Sheet, *names: str) -> bool:
    """Whether these columns are all power, or all energy."""
    units = [sheet.columns[name].unit if name in sheet.columns else None for name in names]
    return None not in units and len({unit.energy for unit in units if unit}) == 1


def _active(values: Mapping[str, Floats], suffix: str) -> tuple[Floats | None, str]:
    if suffix or "p_kw" in values or "p_import_kw" not in values:
        return values.get(f"p_kw{suffix}"), f"p_kw{suffix}"
    return values["p_import_kw"] - np.nan_to_num(values.get("p_export_kw", 0.0)), "p_import_kw"


def _cos_phi(sheet: Sheet, values: Mapping[str, Floats], suffix: str) -> Floats | None:
    name = next((name for name in (f"cos_phi{suffix}", "cos_phi") if name in values), None)
    if name is None:
        return None
    cos_phi = values[name] / (100 if np.nanmedian(np.abs(values[name])) > 2 else 1)
    sheet.refuse(np.abs(cos_phi) > 1.001, lambda row: f"{sheet.cell(name, row)} is over 1, so is no power factor.")
    return np.clip(cos_phi, -1, 1)


def _apparent(
    sheet: Sheet, values: Mapping[str, Floats], volts: Mapping[str, Floats], suffix: str, said: dict[str, None]
) -> tuple[Floats | None, str]:
    """In kVA, and the column that it comes from."""
    if (name := f"s_kva{suffix}") in values:
        return values[name], name
    volt = volts.get(f"vm_volt{suffix}", volts.get("vm_volt"))
    if not suffix:
        phases = [_apparent(sheet, values, volts, n, said) for n in _PHASES]
        if len(each := [s_kva for s_kva, _ in phases if s_kva is not None]) == 3:
            return np.sum(each, axis=0), phases[0][1]
        volt = np.mean(list(volts.values()), axis=0) if volt is None and volts else volt
    if (name := f"i_amp{suffix}") not in values or volt is None:
        return None, ""
    count = 1
    if not suffix:
        three = sheet.settings.table == "head" or sheet.settings.line_to_line
        count = 3 if three and not re.search("(?i)total|sum", sheet.columns[name].header) else 1
        said[f"The current was taken as {'that of each of three phases' if count == 3 else 'the whole'}."] = None
    return count * volt * values[name] / 1e3, name


def _from_apparent(
    sheet: Sheet, s_kva: Floats, cos_phi: Floats | None, q_kvar: Floats | None, said: dict[str, None]
) -> Floats:
    sign = np.ones_like(s_kva)
    if cos_phi is not None:
        how, share = "the power factor", np.abs(cos_phi)
        flag, minus = f"--{sheet.settings.table}-units cos_phi", dict(sheet.settings.units).get("cos_phi")
        if minus == "export":
            sign = np.where(cos_phi < 0, -1.0, 1.0)
        elif minus is None and (cos_phi < 0).any() and (cos_phi > 0).any() and not (s_kva < 0).any():
            fault = (
                f"{sheet.name}: a negative power factor means export in some meters, and a leading current in others. "
                f"Give {flag}=export or {flag}=leading."
            )
            sheet.faults.extend([fault] * (fault not in sheet.faults))
    elif q_kvar is not None:
        how, share = "Q", np.sqrt(np.clip(1 - (q_kvar / np.where(s_kva == 0, 1, s_kva)) ** 2, 0, 1))
    else:
        how, share = (
            f"a power factor of {sheet.settings.power_factor:g} (--power-factor)",
            sheet.settings.power_factor * sign,
        )
    p_kw: Floats = np.where(s_kva < 0, -1.0, sign) * np.abs(s_kva) * share
    said[f"P was derived from the apparent power (volts times amperes) and {how}."] = None
    if not (p_kw < 0).any():
        said["Where they have no sign, any export is taken as import."] = None
    return p_kw


def _reactive(
    sheet: Sheet, p_kw: Floats, s_kva: Floats | None, cos_phi: Floats | None, has_p: bool, said: dict[str, None]
) -> Floats | None:
    if cos_phi is None:
        if s_kva is None or not has_p:
            return None
        said["Q was derived from P and the apparent power, and taken as inductive."] = None
        return np.asarray(np.sqrt(np.maximum(s_kva**2 - p_kw**2, 0)))
    minus = dict(sheet.settings.units).get("cos_phi")
    signed = (cos_phi < 0) != (p_kw < 0)
    if minus is None and (signed[np.isfinite(cos_phi * p_kw)].mean() if np.isfinite(cos_phi * p_kw).any() else 0) > 0.5:
        leading, note = cos_phi > 0, "positive"  # this meter writes a lagging current with a minus sign
    else:
        by_sign = minus == "leading" or (minus is None and bool((signed & (cos_phi < 0)).any()))
        leading, note = (cos_phi < 0) & by_sign, "negative"
    unless = f", except where that is {note}" if leading.any() else ""
    said[f"Q was derived from the power factor, and taken as inductive{unless}."] = None
    size = np.abs(p_kw) / np.where(np.abs(cos_phi) > 0.05, np.abs(cos_phi), np.nan) if s_kva is None else np.abs(s_kva)
    return np.asarray(np.where(leading, -1, 1) * size * np.sqrt(1 - cos_phi**2))
