"""A pandapower transformer as the π sections that its solvers build."""

import cmath
import math
from dataclasses import replace

from dssrecon.backends.pandapower.convert.reading import Reading, Row
from dssrecon.core.grid import Transformer, ZeroSequence

_SIDES = {"hv": 0, "lv": 1}
_ZERO_COLUMNS = ("vk0_percent", "vkr0_percent", "mag0_percent", "mag0_rx", "si0_hv_partial")
_ZIGZAG_FACTOR = 1.1547  # pandapower's own


def read_transformer(reading: Reading, row: Row) -> Transformer:
    rating = row.positive("sn_mva") * 1e3
    tabled = row.flag("tap_dependency_table", default=False)
    step = reading.step("trafo_characteristic_table", row, "tap_pos") if tabled else None
    leakage_pu = _impedance_pu(step or row, "vk_percent", "vkr_percent")
    z_pu, core_pu = _pi_section(reading, row, leakage_pu, rating)
    taps, shift_degree = _taps(reading, row, step)
    transformer = Transformer(
        key=row.key,
        name=row.name,
        in_service=reading.in_service(row),
        buses=reading.ends(row),
        closed=reading.closed(row),
        kv=(row.positive("vn_hv_kv"), row.positive("vn_lv_kv")),
        kva=rating * row.positive("parallel", 1.0),
        z_pu=z_pu,
        shift_degree=shift_degree if reading.option("calculate_voltage_angles", True) else 0.0,
        taps=taps,
        tap_step=abs(row.number("tap_step_percent", 0.0)) / 100,
        core_pu=core_pu,
    )
    if row.number("df", 1.0) != 1:
        reading.notes.warn("A transformer's derating factor is left out, which changes its loading", row.label)
    if reading.balanced:
        return transformer
    return replace(transformer, zero=_zero_sequence(reading, row, transformer))


def _impedance_pu(row: Row, size: str, real: str) -> complex:
    z, r = row.number(size) / 100, row.number(real) / 100
    if not z or abs(r) > abs(z):
        return row.fault(f"{size} must not be zero or less than {real}")
    return complex(r, math.copysign(math.sqrt(z**2 - r**2), z))


def _pi_section(reading: Reading, row: Row, leakage: complex, kva: float) -> tuple[complex, tuple[complex, complex]]:
    loss = row.number("pfe_kw", 0.0) / kva
    core = complex(loss, -math.sqrt(max((row.number("i0_percent", 0.0) / 100) ** 2 - loss**2, 0.0)))
    if reading.option("trafo_model", "t") == "pi":
        return leakage, (core / 2, core / 2)
    hv = complex(
        leakage.real * row.number("leakage_resistance_ratio_hv", 0.5),
        leakage.imag * row.number("leakage_reactance_ratio_hv", 0.5),
    )
    return _star_to_pi(hv, leakage - hv, core)


def _star_to_pi(first: complex, second: complex, y_middle: complex) -> tuple[complex, tuple[complex, complex]]:
    series = first + second + first * second * y_middle
    return series, (second * y_middle / series, first * y_middle / series)


def _taps(reading: Reading, row: Row, step: Row | None) -> tuple[tuple[float, float], float]:
    """Each side's ratio, and the whole phase shift."""
    taps, shift_degree = [1.0, 1.0], row.number("shift_degree", 0.0)
    for tap in ("tap", "tap2"):
        side = _SIDES.get(row.text(f"{tap}_side"))
        if side is None:
            continue
        if step and tap == "tap":
            ratio = cmath.rect(step.positive("voltage_ratio"), math.radians(step.number("angle_deg", 0.0)))
        else:
            ratio = _tap_ratio(reading, row, tap)
        taps[side] *= abs(ratio)
        shift_degree += math.degrees(cmath.phase(ratio)) * (-1 if side else 1)
    return (taps[0], taps[1]), shift_degree


def _tap_ratio(reading: Reading, row: Row, tap: str) -> complex:
    if not row.has(f"{tap}_pos", f"{tap}_neutral"):
        return 1
    steps = row.number(f"{tap}_pos") - row.number(f"{tap}_neutral")
    size = row.number(f"{tap}_step_percent", 0.0) / 100
    angle = math.radians(row.number(f"{tap}_step_degree", 0.0))
    kind = row.text(f"{tap}_changer_type")
    if kind in ("Ratio", "Symmetrical"):
        return 1 + cmath.rect(steps * size, angle)
    if kind == "Ideal":
        return cmath.rect(1, steps * angle if angle else 2 * math.asin(steps * size / 2))
    if steps:
        reading.notes.warn("As in pandapower, a tap position has no effect without a tap_changer_type", row.label)
    return 1


def _zero_sequence(reading: Reading, row: Row, transformer: Transformer) -> ZeroSequence | None:
    group = row.text("vector_group").lower().rstrip("0123456789")
    if not row.has(*_ZERO_COLUMNS) or group not in ("dyn", "yzn", "yyn", "ynyn"):
        reading.notes.warn(
            "With no zero-sequence data that runpp_3ph can use, a transformer is given an earthed star on its "
            "LV side and Z0 = Z1. This matters only under unbalanced load",
            row.label,
        )
        return None
    # Where pandapower finds a zero, it takes the positive-sequence value.
    columns = (f"{name}0_percent" if row.number(f"{name}0_percent") else f"{name}_percent" for name in ("vk", "vkr"))
    leakage = _impedance_pu(row, *columns)
    direction = complex(row.number("mag0_rx"), 1)
    magnetising = abs(leakage) * row.positive("mag0_percent") / 100 * direction / abs(direction)
    if earthing_ohm := row.pair("rn_ohm", "xn_ohm"):
        reading.notes.warn("As in runpp_3ph, a star point's earthing impedance counts once, not three times", row.label)
        earthed_kv = reading.kv(transformer.buses[0 if group == "ynyn" else 1])
        leakage += earthing_ohm * (reading.kv(transformer.buses[1]) / earthed_kv) ** 2 / transformer.base_ohm(1)
    hv = leakage * row.number("si0_hv_partial")
    series, (y_hv, y_lv) = _star_to_pi(hv, leakage - hv, 1 / magnetising)
    core_hv, core_lv = transformer.core_pu
    if group == "ynyn":
        return ZeroSequence(series, (y_hv - core_hv, y_lv - core_lv))
    earth = {
        "dyn": 1 / series + y_lv,
        "yyn": 1 / (leakage + magnetising),
        "yzn": (y_hv / (1 + series * y_hv) + y_lv) * _ZIGZAG_FACTOR * reading.net.sn_mva,
    }[group]
    return ZeroSequence(None, (0j, earth - core_lv))
