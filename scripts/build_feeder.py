"""Build feeders/synthetic-459, a stand-in for the feeder of the paper, whose own is not public.

    python scripts/build_feeder.py [FOLDER]

The streets are shaped to the facts that the paper states, which tests/test_feeders.py checks.
"""

import json
import sys
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd

from dssrecon.core.case import Case
from dssrecon.core.model import Net
from dssrecon.studies.convert import convert
from dssrecon.studies.synthetic.week import DEFAULT_SEED, open_site, read_meter, simulate

SEED = 459
SOURCE_PU = 1.02
MEDIAN_R_OHM, MEDIAN_X_OHM = 0.010219, 0.000869
LOAD_CONTRACTS, LOAD_ELEMENTS, LOAD_KW, LOAD_THRESHOLD_KW = 138, 108, 1183.35, 13.8
# The Portuguese ladder of contracted power in kVA, and how often each step is drawn.
LADDER = {
    **{1.15: 2, 2.3: 2, 3.45: 22, 4.6: 7, 5.75: 5, 6.9: 32, 10.35: 12},
    **{13.8: 7, 17.25: 3, 20.7: 5, 27.6: 1, 34.5: 1, 41.4: 1},
}
# The contracts at each PV bus. They come to 99.23 kW, with a 75th percentile by bus of 7.208 kW.
PV_KW = (
    *((1.5,), (1.5,), (2.0,), (2.76,), (1.5, 1.5), (3.45,), (3.68,), (3.68,), (4.6,)),
    *((3.68, 2.352), (7.6,), (11.04,), (20.7,), (20.0, 7.688)),
)
# The operating point that the model files hold, as a share of capacity.
SCALING = {"load": 0.12, "sgen": 0.3}
CASE = """\
# A synthetic feeder and a synthetic week. network.json is the same feeder for pandapower.
network = "Master.dss"
head = "head.csv"
contracts = "contracts.csv"
balanced = true
"""


class Cable(NamedTuple):
    """Typical figures for four aluminium cores of one size."""

    r_ohm_per_km: float  # at 20 degrees C
    x_ohm_per_km: float
    c_nf_per_km: float
    amp: float
    buried: bool


CABLES = {
    "buried 4x50": Cable(0.641, 0.080, 360, 150, True),
    "aerial 4x70": Cable(0.443, 0.086, 0, 190, False),
    "aerial 4x50": Cable(0.641, 0.089, 0, 150, False),
    "aerial 4x25": Cable(1.200, 0.094, 0, 100, False),
    "service 4x16": Cable(1.910, 0.098, 0, 75, False),
}


class Street(NamedTuple):
    """Its buses are its name and a number. A buried street has two cables side by side."""

    name: str
    start: str
    heading_degree: float  # anticlockwise from east
    bend_degree: float  # over its whole length
    spans: int
    span_m: float
    cable: str
    homes: int
    tie: str | None = None  # one more span closes a loop on this bus


STREETS = (
    Street("east", "substation", 5, 20, 56, 10.5, "buried 4x50", 9),
    Street("west", "substation", 185, -25, 52, 10.5, "buried 4x50", 9),
    Street("south", "west08", -95, 15, 32, 10.5, "buried 4x50", 7),
    Street("church", "east28", 100, 0, 4, 36, "aerial 4x70", 4),
    Street("school", "east52", 105, 0, 4, 36, "aerial 4x70", 4),
    Street("terrace", "church04", 18, 0, 6, 36, "aerial 4x50", 6, "school04"),
    Street("mill", "east56", 25, -40, 14, 35, "aerial 4x50", 11),
    Street("vineyard", "mill07", 85, -20, 8, 36, "aerial 4x25", 5),
    Street("fountain", "east50", -72, -15, 9, 36, "aerial 4x50", 7),
    Street("market", "west30", -95, 0, 6, 36, "aerial 4x70", 4),
    Street("garden", "market06", -5, 0, 6, 36, "aerial 4x70", 5, "south19"),
    Street("chapel", "west44", 80, 15, 10, 36, "aerial 4x50", 7),
    Street("river", "west52", 165, 40, 12, 36, "aerial 4x50", 9),
    Street("orchard", "south32", -75, 10, 7, 36, "aerial 4x50", 6),
    Street("bridge", "south29", 5, 0, 6, 36, "aerial 4x70", 4),
    Street("forge", "bridge06", -100, -30, 7, 36, "aerial 4x25", 5, "orchard07"),
    Street("quarry", "orchard03", -170, 10, 7, 36, "aerial 4x25", 4),
)
DROP_M, WALL_M = (5.0, 11.0), (4.0, 9.0)


class Line(NamedTuple):
    name: str
    start: str
    end: str
    cable: str


@dataclass
class Village:
    place: dict[str, complex]  # of each bus, in metres
    lines: list[Line]
    homes: list[str]

    def extend(self, start: str, end: str, step: complex, cable: str) -> None:
        self.place[end] = self.place[start] + step
        sides = ("_a", "_b") if CABLES[cable].buried else ("",)
        self.lines += [Line(end + side, start, end, cable) for side in sides]


def lay_out(rng: np.random.Generator) -> Village:
    village = Village({"substation": 0j}, [], [])
    for street in STREETS:
        names = [f"{street.name}{number:02}" for number in range(1, street.spans + 1)]
        degrees = street.heading_degree + np.linspace(0, street.bend_degree, street.spans)
        ahead = np.exp(1j * np.radians(degrees + rng.normal(0, 2, street.spans)))
        steps = ahead * street.span_m * rng.uniform(0.7, 1.3, street.spans)
        for start, end, step in zip([street.start, *names], names, steps, strict=False):
            village.extend(start, end, step, street.cable)
        if street.tie:
            village.lines.append(Line(f"{street.name}_tie", names[-1], street.tie, street.cable))
        for pole in np.sort(rng.choice(street.spans, street.homes, replace=False)):
            # A drop to a bracket on the house, and a run along its wall to the meter.
            bracket, home = f"{names[pole]}_bracket", f"{names[pole]}_meter"
            side = rng.choice([1j, -1j])
            village.extend(names[pole], bracket, ahead[pole] * side * rng.uniform(*DROP_M), "service 4x16")
            village.extend(bracket, home, ahead[pole] * side**0.5 * rng.uniform(*WALL_M), "service 4x16")
            village.homes.append(home)
    return village


def build_net(village: Village) -> Net:
    """The map's scale sets the median reactance, and the conductors' temperature the median resistance."""
    cables = [CABLES[line.cable] for line in village.lines]
    r, x, c, amp, buried = np.array(cables).T
    drawn_km = np.array([abs(village.place[line.end] - village.place[line.start]) for line in village.lines]) / 1e3
    scale = MEDIAN_X_OHM / median(drawn_km * x)
    km = (scale * drawn_km).round(7)
    r = (r * MEDIAN_R_OHM / median(km * r)).round(6)

    net = pp.create_empty_network("synthetic-459", f_hz=50)
    bus = dict(zip(village.place, pp.create_buses(net, len(village.place), 0.4, name=list(village.place)), strict=True))
    net.bus["geo"] = [
        json.dumps({"coordinates": [round(scale * at.real, 2), round(scale * at.imag, 2)], "type": "Point"})
        for at in village.place.values()
    ]
    # The fault level of a 630 kVA transformer. The balanced power flow holds this bus stiff.
    pp.create_ext_grid(net, 0, SOURCE_PU, name="substation", s_sc_max_mva=15.75, rx_max=0.25, x0x_max=1, r0x0_max=0.25)
    pp.create_lines_from_parameters(
        net,
        [bus[line.start] for line in village.lines],
        [bus[line.end] for line in village.lines],
        *(km, r, x, c, amp / 1e3),
        name=[line.name for line in village.lines],
        type=np.where(buried, "cs", "ol"),
    )
    # The return is a neutral of the phases' size.
    net.line[["r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km"]] = np.c_[4 * r, 4 * x, 0.6 * c].round(6)
    return net


def draw_contracts(homes: list[str], rng: np.random.Generator) -> pd.DataFrame:
    """Drawn again until the total and the class threshold are the paper's."""
    buses = [*homes, *rng.choice(homes, LOAD_ELEMENTS - len(homes), replace=False)]
    owner = np.sort([*range(LOAD_ELEMENTS), *rng.choice(LOAD_ELEMENTS, LOAD_CONTRACTS - LOAD_ELEMENTS)])
    loads = pd.DataFrame({"element": [f"load{n + 1:03}" for n in owner], "bus": np.take(buses, owner), "kind": "load"})
    odds = np.array(list(LADDER.values())) / sum(LADDER.values())
    while True:
        capacity_kw = rng.choice(list(LADDER), LOAD_CONTRACTS, p=odds)
        if np.isclose(capacity_kw.sum(), LOAD_KW):
            loads["capacity_kw"] = capacity_kw
            by_bus_kw = loads.groupby("bus").capacity_kw.sum()
            if np.isclose(by_bus_kw.quantile(0.75), LOAD_THRESHOLD_KW):
                break
    # The larger arrays go to the larger customers.
    roofs = by_bus_kw[rng.choice(homes, len(PV_KW), replace=False)].sort_values(kind="stable").index
    pv = [
        {"element": f"pv{number:02}", "bus": bus, "kind": "pv", "capacity_kw": kw}
        for number, (bus, sizes) in enumerate(zip(roofs, PV_KW, strict=True), 1)
        for kw in sizes
    ]
    contracts = pd.concat([loads, pd.DataFrame(pv)], ignore_index=True)
    return contracts.assign(id=contracts.element + "-" + (contracts.groupby("element").cumcount() + 1).astype(str))


def add_customers(net: Net, contracts: pd.DataFrame) -> None:
    index = dict(zip(net.bus.name, net.bus.index, strict=True))
    elements = contracts.groupby(["element", "bus", "kind"], as_index=False).agg({"capacity_kw": "sum"})
    for name, bus, kind, kw in elements.itertuples(index=False):
        mw = round(kw / 1e3, 6)
        if kind == "load":
            mvar = round(mw * np.tan(np.arccos(0.95)), 6)
            pp.create_load(net, index[bus], mw, mvar, name=name, scaling=SCALING["load"])
        else:
            pp.create_sgen(net, index[bus], mw, name=name, scaling=SCALING["sgen"])


def build(folder: Path) -> None:
    rng = np.random.default_rng(SEED)
    village = lay_out(rng)
    net, contracts = build_net(village), draw_contracts(village.homes, rng)
    add_customers(net, contracts)

    folder.mkdir(parents=True, exist_ok=True)
    pp.to_json(net, str(folder / "network.json"))
    convert(folder / "network.json", folder / "Master.dss", force=True).target.with_name("names.csv").unlink()
    (folder / "case.toml").write_text(CASE, encoding="utf-8", newline="\n")
    contracts[["id", "bus", "kind", "capacity_kw"]].to_csv(folder / "contracts.csv", index=False, lineterminator="\n")
    week = simulate(open_site(Case.from_file(folder / "case.toml")), DEFAULT_SEED)
    read_meter(week, DEFAULT_SEED).to_csv(folder / "head.csv", index=False, lineterminator="\n")

    vmin_pu = week.state.vm_pu.min(axis=1)
    loss_kw = week.state.head_kva.real - week.load_kw + week.pv_kw
    print(f"{len(net.bus)} buses, {len(net.line)} lines; lowest voltage {vmin_pu.mean():.4f} p.u. on average")
    print(f"and {vmin_pu.min():.4f} p.u. at worst; losses {100 * loss_kw.sum() / week.load_kw.sum():.2f} % of load.")


if __name__ == "__main__":
    build(Path(sys.argv[1]) if sys.argv[1:] else Path(__file__).parents[1] / "feeders" / "synthetic-459")
