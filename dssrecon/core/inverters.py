"""How inverters answer their voltage. Here power is positive when it is given to the network.

The built-in corners are those of open implementations (EPRI's OpenDER, and test scripts for AS/NZS 4777.2), and
were not checked against the standards' own text.
"""

import math
import re
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dssrecon.core.arrays import Floats
from dssrecon.errors import InputError, did_you_mean

_USUAL_VOLT = 230.0
# A curve in volts is taken as it stands on a network whose nominal voltage is this near to its own.
_SAME_LEVEL = 0.25
_MOST_PU = 2.0


class Curve(NamedTuple):
    """Straight between its corners, and flat beyond them."""

    v_pu: tuple[float, ...]
    share: tuple[float, ...]

    def __call__(self, v_pu: Floats) -> Floats:
        return np.asarray(np.interp(v_pu, self.v_pu, self.share))


@dataclass(frozen=True)
class Inverter:
    name: str
    volt_var: Curve | None = None  # Q, as a share of the rating
    volt_watt: Curve | None = None  # the most P, as a share of the capacity
    q_over_p: float = 0.0  # of a fixed power factor
    base_volt: float | None = None  # phase to neutral at the curves' 1 p.u.; by default the nominal voltage
    kva_per_kw: float = 1.0  # its rating over its capacity
    var_limits: tuple[float, float] = (-1.0, 1.0)  # as shares of the rating
    vars_of_spare: bool = False  # `volt_var` is a share of the vars that P leaves room for
    watts_of_available: bool = False  # `volt_watt` is a share of the available power
    watt_priority: bool = False  # at the rating, Q gives way and not P
    at_night: bool = False  # it gives vars with no power to convert

    @property
    def is_unity(self) -> bool:
        return not (self.volt_var or self.volt_watt or self.q_over_p)

    def unit_volt(self, nominal_volt: float, line_factor: float = 1.0) -> float:
        """The volts across a connection at the curves' 1 p.u. `line_factor` is that of one between two phases."""
        own_volt = (self.base_volt or math.inf) * line_factor
        return own_volt if abs(own_volt / nominal_volt - 1) < _SAME_LEVEL else nominal_volt

    def output(
        self, v_pu: Floats, available_kw: Floats, capacity_kw: Floats, awake: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """P in kW and Q in kvar, for arrays that broadcast. What P lacks of `available_kw` is curtailed.

        `awake` is the share of the curve's vars that is given. By default that is all, while it has power to convert.
        """
        rating_kva, p_kw = capacity_kw * self.kva_per_kw, available_kw + 0 * v_pu
        if self.volt_watt:
            whole_kw = np.abs(available_kw) if self.watts_of_available else capacity_kw
            p_kw = np.minimum(p_kw, self.volt_watt(v_pu) * whole_kw)
        if not self.volt_var:
            p_kw = np.minimum(p_kw, rating_kva / math.hypot(1, self.q_over_p))
            return p_kw, self.q_over_p * p_kw
        p_kw = np.minimum(p_kw, rating_kva)
        spare_kvar = np.sqrt(np.maximum(rating_kva**2 - p_kw**2, 0.0))
        q_kvar = self.volt_var(v_pu) * (spare_kvar if self.vars_of_spare else rating_kva)
        q_kvar = q_kvar * (np.logical_or(available_kw, self.at_night) if awake is None else awake)
        q_kvar = q_kvar.clip(self.var_limits[0] * rating_kva, self.var_limits[1] * rating_kva)
        if self.watt_priority:
            return p_kw, q_kvar.clip(-spare_kvar, spare_kvar)
        return np.minimum(p_kw, np.sqrt(np.maximum(rating_kva**2 - q_kvar**2, 0.0))), q_kvar


UNITY = Inverter("unity")
# Voltage=per cent at each corner.
BUILT_IN = {
    # AS/NZS 4777.2:2020, Australia's regions A, B and C
    "as4777-a": "volt-var 207=44 220=0 240=0 258=-60 volt-watt 253=100 260=20",
    "as4777-b": "volt-var 205=30 220=0 235=0 255=-40 volt-watt 250=100 260=20",
    "as4777-c": "volt-var 215=44 230=0 240=0 255=-60 volt-watt 253=100 260=20",
    # IEEE 1547-2018, the defaults of category B
    "ieee1547-b": "volt-var 0.92=44 0.98=0 1.02=0 1.08=-44 volt-watt 1.06=100 1.10=0",
}
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)"
_POWER_FACTOR = re.compile(rf"(?:pf ?=? ?)?({_NUMBER}) ?(absorbing|injecting)?")
_CURVE = re.compile(rf"(volt-var|volt-watt)((?: {_NUMBER}={_NUMBER})+) ?")


def inverter_named(text: str, where: str = "--inverters") -> Inverter:
    """From a built-in name, a power factor, or corners as in `BUILT_IN`. Raises `InputError`."""
    name = " ".join(text.lower().replace(";", " ").split())
    if name == UNITY.name:
        return UNITY
    if factor := _POWER_FACTOR.fullmatch(name.replace(",", ".")):
        if not 0 < abs(size := float(factor[1])) <= 1 or (size < 0 and factor[2]):
            raise InputError(f'{where}: the power factor "{text}" should be above 0 and at most 1.')
        sign = 1 if size < 0 or factor[2] == "injecting" else -1
        return Inverter(name, q_over_p=sign * math.tan(math.acos(abs(size))))
    corners = BUILT_IN.get(name, name)
    curves = _CURVE.findall(corners)
    if not curves or _CURVE.sub("", corners) or len(dict(curves)) < len(curves):
        raise InputError(
            f'{where}: "{text}" is not an inverter.{did_you_mean(name, [UNITY.name, *BUILT_IN])} Give unity, '
            f'{", ".join(BUILT_IN)}, a power factor such as "0.95 absorbing", or corners such as '
            f'"{BUILT_IN["as4777-a"]}".'
        )
    return replace(_from_corners(dict(curves), where), name=name)


def _from_corners(texts: dict[str, str], where: str) -> Inverter:
    corners = {kind: [tuple(map(float, one.split("="))) for one in text.split()] for kind, text in texts.items()}
    in_volts = {volt > _MOST_PU for own in corners.values() for volt, _ in own}
    if len(in_volts) > 1:
        raise InputError(f"{where}: give all of an inverter's corners in volts, or all in p.u.")
    base_volt, curves = None, {}
    if in_volts.pop():
        # It only tells which level the curves are for, so their middle will do.
        middle_volt = float(np.mean([volt for own in corners.values() for volt, _ in own]))
        base_volt = _USUAL_VOLT if abs(middle_volt / _USUAL_VOLT - 1) < _SAME_LEVEL else middle_volt
    for kind, own in corners.items():
        least = -100 if kind == "volt-var" else 0
        if len(own) < 2 or any(after[0] <= before[0] or after[1] > before[1] for before, after in pairwise(own)):
            raise InputError(
                f"{where}: a {kind} curve needs two corners or more, whose voltage rises and whose power does not. "
                "Power that is given is positive."
            )
        if not all(least <= percent <= 100 for _, percent in own) or all(abs(percent) <= 1 for _, percent in own):
            raise InputError(f"{where}: the powers of a {kind} curve are in per cent, from {least} to 100.")
        curves[kind] = Curve(tuple(v / (base_volt or 1) for v, _ in own), tuple(percent / 100 for _, percent in own))
    return Inverter("", curves.get("volt-var"), curves.get("volt-watt"), base_volt=base_volt)
