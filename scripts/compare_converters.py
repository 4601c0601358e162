"""Table the voltage error of `dssrecon convert`, beside that of pandapower's `from_opendss`.

    python scripts/compare_converters.py [MASTER.dss ...]

Every file is written to disk and solved in plain OpenDSS or pandapower. The error is the largest difference
in voltage magnitude over all buses and phases, in per unit of the source model's base.
"""

import logging
import math
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandapower
import pandapower.networks

from dssrecon.core.arrays import Complexes
from dssrecon.core.model import Net
from dssrecon.errors import UnsupportedError
from dssrecon.studies.convert import Conversion, convert

Voltages = dict[str, Complexes]  # by bus, in volts to earth for phases 1 to 3

FEEDER = """\
Clear
Set DefaultBaseFrequency=50
New Circuit.small basekV=11 pu=1 bus1=mv {source}
New Transformer.t phases=3 buses=[mv lv] conns=[delta wye] kVs=[11 {lv_kv}] kVAs=[400 400]
~ xhl=4 %loadloss=1.2 {core}
New LineCode.cable nphases=3 r1=0.32 x1=0.075 r0=1.28 x0=0.3 c1=250 c0=150 units=km normamps=240
New Line.one bus1=lv bus2=a linecode=cable length=0.15 units=km
New Line.two bus1=a bus2=b linecode=cable length=0.2 units=km
New Line.tie bus1=lv bus2=b linecode=cable length=0.1 units=km {tie}
New Load.a bus1=a kV=0.4 kW=45 kvar=15 vminpu=0.5 vmaxpu=1.5
New Load.b bus1=b kV=0.4 kW=50 kvar=12 vminpu=0.5 vmaxpu=1.5
{more}
Set VoltageBases=[11 0.4]
CalcVoltageBases
Solve
"""
_PLAIN = {"source": "MVAsc3=1e9 MVAsc1=1e9", "lv_kv": "0.4", "core": "", "tie": "enabled=no", "more": ""}
# One synthetic feeder, with one change each.
VARIANTS: dict[str, dict[str, str]] = {
    "Nothing special": {},
    "11/0.433 kV transformer on a 0.4 kV base": {"lv_kv": "0.433"},
    "Switch open at terminal 2": {"tie": "switch=y", "more": "Open Line.tie term=2"},
    "Opened line": {"tie": "", "more": "Open Line.tie term=1"},
    "Generator": {"more": "New Generator.g bus1=b kV=0.4 kW=40 pf=0.98"},
    "PVSystem": {"more": "New PVSystem.pv bus1=b kV=0.4 kVA=45 Pmpp=50 irradiance=0.8"},
    "LoadMult": {"more": "Set LoadMult=0.6"},
    "Capacitor switched off": {"more": "New Capacitor.c bus1=b kV=0.4 kvar=50 states=[0]"},
    "Source impedance": {"source": "MVAsc3=100 MVAsc1=80"},
    "Core losses": {"core": "%noloadloss=0.3 %imag=1.2"},
}


def feeder_text(**changes: str) -> str:
    return FEEDER.format(**(_PLAIN | changes))


def shipped_nets() -> dict[str, Callable[[], Net]]:
    import simbench

    made = pandapower.networks
    kerber = ("landnetz_freileitung_1", "landnetz_freileitung_2", "landnetz_kabel_1", "landnetz_kabel_2")
    kerber_more = ("dorfnetz", "vorstadtnetz_kabel_1", "vorstadtnetz_kabel_2")
    grids = ("rural1", "rural2", "rural3", "semiurb4", "semiurb5", "urban6")
    return {
        "CIGRE LV": made.create_cigre_network_lv,
        "CIGRE MV with all DER": partial(made.create_cigre_network_mv, with_der="all"),
        **{f"Kerber {name}": getattr(made, f"create_kerber_{name}") for name in kerber + kerber_more},
        "Dickert short": made.create_dickert_lv_network,
        "Dickert long": partial(made.create_dickert_lv_network, "long", "C&OHL", "multiple", "bad"),
        "lv_schutterwald": made.lv_schutterwald,
        "mv_oberrhein": made.mv_oberrhein,
        **{f"SimBench {name}": partial(simbench.get_simbench_net, f"1-LV-{name}--2-sw") for name in grids},
    }


@cache
def _engine() -> Any:
    import opendssdirect

    engine = opendssdirect.dss.NewContext()
    engine.Basic.AllowChangeDir(False)
    return engine


def solve_opendss(master: Path) -> tuple[Voltages, dict[str, float]]:
    """The voltages of the live buses, and their bases in volts."""
    engine = _engine()
    for command in ("clear", "set defaultbasefrequency=60", f'redirect "{master}"'):
        engine.Text.Command(command)
    engine.Text.Command("solve mode=snapshot controlmode=off tolerance=1e-10 maxiterations=300")
    voltages, bases = {}, {}
    for bus in engine.Circuit.AllBusNames():
        engine.Circuit.SetActiveBus(bus)
        by_node = dict(zip(engine.Bus.Nodes(), np.array(engine.Bus.Voltages()).view(complex), strict=True))
        live = np.array([volt for node, volt in sorted(by_node.items()) if node <= 3 and not abs(volt) < 10])
        if len(live):
            voltages[bus], bases[bus] = live, engine.Bus.kVBase() * 1e3
    return voltages, bases


def solve_pandapower(net: Net, *, three_phase: bool = False) -> tuple[Voltages, dict[str, float]]:
    """The voltages of the live buses, and their bases in volts."""
    if three_phase:
        pandapower.runpp_3ph(net, numba=False, max_iteration=100)
        size = net.res_bus_3ph[[f"vm_{phase}_pu" for phase in "abc"]].to_numpy()
        degree = net.res_bus_3ph[[f"va_{phase}_degree" for phase in "abc"]].to_numpy()
    else:
        pandapower.runpp(net, numba=False, max_iteration=50)
        size, degree = net.res_bus[["vm_pu"]].to_numpy(), net.res_bus[["va_degree"]].to_numpy()
        degree = degree + np.array([0, -120, 120])
    base_volt = net.bus.vn_kv.to_numpy() * 1e3 / math.sqrt(3)
    volt = size * np.exp(1j * np.radians(degree)) * base_volt[:, None]
    keys = [str(index) for index in net.bus.index]
    live = {key: phases for key, phases in zip(keys, volt, strict=True) if abs(phases).min() > 0}
    return live, dict(zip(keys, base_volt, strict=True))


def bus_map(conversion: Conversion) -> dict[str, str]:
    buses = conversion.names[conversion.names.kind == "bus"]
    return dict(zip(buses.source.str.lower(), buses.target.str.lower(), strict=True))


def error_pu(
    reference: tuple[Voltages, Mapping[str, float]],
    found: Voltages,
    buses: Mapping[str, str],
    measure: Callable[[Complexes], Any] = abs,
) -> float:
    """Infinite if a live bus is lost. `measure` takes a bus's phasors to what is compared."""
    voltages, base_volt = reference
    if any(buses.get(bus) not in found for bus in voltages):
        return math.inf
    gaps = [abs(measure(own) - measure(found[buses[bus]])).max() / base_volt[bus] for bus, own in voltages.items()]
    return float(np.max(gaps))


def mean_size(phasors: Complexes) -> Any:
    return abs(phasors).mean()


def _peer_error_pu(master: Path, measure: Callable[[Complexes], Any]) -> str:
    from pandapower.converter.opendss import from_opendss

    try:
        net = from_opendss(str(master))
        found, _ = solve_pandapower(net)
    except Exception as error:  # whatever it raises is its result
        return f"fails ({type(error).__name__})"
    buses = {str(name).lower(): str(index) for index, name in net.bus.name.items()}
    error_found = error_pu(solve_opendss(master), found, buses, measure)
    return f"{error_found:.1e}" if math.isfinite(error_found) else "loses buses"


def _opendss_row(label: str, master: Path, folder: Path) -> str:
    if not solve_opendss(master)[0]:
        return f"| {label} (plain OpenDSS gives no voltage to compare with) | | |"
    target, balanced = folder / "net.json", False
    try:
        conversion = convert(master, target, force=True)
    except UnsupportedError:
        conversion, balanced = convert(master, target, balanced=True, force=True), True
    measure: Callable[[Complexes], Any] = mean_size if balanced else abs
    found, _ = solve_pandapower(pandapower.from_json(target), three_phase=not balanced)
    ours = error_pu(solve_opendss(master), found, bus_map(conversion), measure)
    label += " (balanced, against the mean of the phases)" * balanced
    return f"| {label} | {ours:.1e} | {_peer_error_pu(master, measure)} |"


def there_and_back(net: Net, folder: Path) -> tuple[float, float]:
    """The error of the net in OpenDSS, and of that model in pandapower again."""
    there = convert(net, folder / "Master.dss", force=True)
    back = convert(there.target, folder / "back.json", force=True)
    reference, first, second = solve_pandapower(net), bus_map(there), bus_map(back)
    returned, _ = solve_pandapower(pandapower.from_json(back.target))
    return (
        error_pu(reference, solve_opendss(there.target)[0], first),
        error_pu(reference, returned, {bus: second.get(name, "") for bus, name in first.items()}),
    )


def _rows(masters: list[Path], folder: Path) -> Iterator[str]:
    yield "| OpenDSS model | dssrecon | from_opendss |\n| --- | --- | --- |"
    for label, changes in VARIANTS.items():
        (folder / "small.dss").write_text(feeder_text(**changes))
        yield _opendss_row(label, folder / "small.dss", folder)
    for master in masters:
        yield _opendss_row("/".join(master.parts[-3:]), master, folder)
    yield "\n| pandapower net | Buses | In OpenDSS | Round trip |\n| --- | --- | --- | --- |"
    for label, make in shipped_nets().items():
        net = make()
        there, back = there_and_back(net, folder)
        yield f"| {label} | {len(net.bus)} | {there:.1e} | {back:.1e} |"


def main() -> None:
    logging.disable(logging.CRITICAL)
    warnings.simplefilter("ignore")
    masters = [Path(name).resolve() for name in sys.argv[1:]]
    with tempfile.TemporaryDirectory() as folder:
        for row in _rows(masters, Path(folder)):
            print(row, flush=True)


if __name__ == "__main__":
    main()
