"""Who is one customer, and which voltage it is judged on. The references are plain OpenDSS and the inputs."""

from dataclasses import replace

import numpy as np
import opendssdirect
import pytest
from numpy.testing import assert_allclose

import dssrecon
from dssrecon.core.customer import Customer, premises_of
from dssrecon.core.feeder import Connection
from tests.release.released import SAMPLES
from tests.support import CONTRACTS, MASTER, head_frame, write_case


def star(kv):
    return f"New Transformer.T buses=[Grid LV] conns=[delta wye] kVs=[11 {kv}] kVAs=[200 200]"


def delta(kv, nodes=""):
    return f"New Transformer.T buses=[Grid LV{nodes}] conns=[delta delta] kVs=[11 {kv}] kVAs=[200 200]"


HIGH_LEG = """New Transformer.T phases=1 windings=3 buses=[Grid.1.2 LV.1.0 LV.0.2] kVs=[11 0.12 0.12] kVAs=[99 99 99]
New Transformer.H phases=1 buses=[Grid.2.3 LV.2.3] kVs=[11 0.24] kVAs=[99 99]"""
# The supply, the line's phases, the load's nodes, options, the nominal voltage, and whether that is in doubt.
SYSTEMS = {
    "3 x 230, earthed": (star(0.23), 3, "1.2", {}, 230, False),
    "3 x 230, declared": (star(0.22), 3, "1.2", {"nominal_volt": 230}, 230, False),
    "IT": (delta(0.23), 3, "2.3", {}, 230, False),
    "between phases of 400 V": (star(0.416), 3, "3.1", {}, 400, False),
    "240 V delta": (delta(0.24), 3, "1.2", {"limits": "ansi"}, 240, False),
    "208 V delta": (delta(0.208), 3, "1.2", {"limits": "ansi"}, 208, False),
    "480 V star": (star(0.48), 3, "1.0", {"limits": "ansi"}, 277, False),
    "220/127 V": (star(0.22), 3, "1.0", {"limits": "ansi"}, 127, True),
    "208/120 V under EN 50160": (star(0.208), 3, "1.0", {}, 120, True),
    "corner-earthed": (delta(0.48, ".1.2.0"), 2, "1.0", {"limits": "ansi"}, 480, False),
    "high leg, a half": (HIGH_LEG, 3, "1.0", {"limits": "ansi"}, 120, False),
    "high leg, a winding": (HIGH_LEG, 3, "2.3", {"limits": "ansi"}, 240, False),
}


@pytest.mark.parametrize(("supply", "phases", "nodes", "options", "nominal", "doubt"), SYSTEMS.values(), ids=SYSTEMS)
def test_the_voltage_across_the_connection_is_judged(tmp_path, supply, phases, nodes, options, nominal, doubt):
    wires = ".1.2.3"[: 2 * phases]
    master = f"""Clear
New Circuit.C bus1=Grid basekV=11 MVAsc3=200 MVAsc1=200
{supply}
New Line.L phases={phases} bus1=LV{wires} bus2=End{wires} r1=0.02 x1=0.01 r0=0.02 x0=0.01 c1=0 c0=0 length=1
New Load.Home phases=1 bus1=End.{nodes} kV={nominal / 1e3} kW=5 kvar=1 vminpu=0.5 vmaxpu=2
"""
    engine = opendssdirect.NewContext()
    engine.Text.Commands(master + "Set Tolerance=1e-9\nSolve")
    engine.Circuit.SetActiveElement("Load.Home")
    ends = np.array(engine.CktElement.Voltages()).view(complex)
    engine.Circuit.SetActiveElement("Line.L")
    p_kw, q_kvar = np.reshape(engine.CktElement.Powers(), (-1, 2))[:phases].sum(axis=0)

    case = write_case(tmp_path, master, None, head_frame(2).assign(p_kw=p_kw, q_kvar=q_kvar))
    found = dssrecon.run(dssrecon.Case.from_file(case, head_at="Line.L", **options))
    week = found.limits().iloc[0]
    assert_allclose([week.vm_min_volt, *found.customers().vm_volt], abs(ends[0] - ends[1]), atol=0.05)
    assert (week.nominal_volt, week.verdict) == (pytest.approx(nominal, abs=0.1), "pass")
    assert any(f"limits refer to {nominal:.4g} V" in warning for warning in found.warnings) == doubt


@pytest.mark.parametrize("balanced", [False, True])
def test_a_star_load_with_no_neutral_is_judged_between_phases(tmp_path, balanced):
    master = MASTER.replace("[delta wye] kVs=[11 0.4]", "[delta delta] kVs=[11 0.23]").replace("11 0.4]", "11 0.23]")
    master = "\n".join(line for line in master.splitlines() if "phases=1" not in line)
    found = dssrecon.run(dssrecon.Case.from_file(write_case(tmp_path, master, None, head_frame(2)), balanced=balanced))
    assert_allclose(found.customers().vm_volt, 3**0.5 * found.voltages(["D"]).vm_volt, rtol=1e-6)
    assert list(found.limits().nominal_volt) == [230]


def test_who_is_one_customer():
    def contract(name, bus, phase, kind="load", meter=None):
        return replace(Customer(name, bus, kind, 5, (Connection(phase),)), meter=meter)

    loads = [contract("a", "X", 1), contract("b", "X", 2), contract("c", "X", 2), contract("d", "Y", 1, meter="m")]
    loads.append(contract("heating", "Y", 2, meter="m"))
    generators = [contract(f"g{k}", "X", 2, "pv") for k in range(2)]
    generators += [contract("g", "Y", 3, "pv"), contract("own meter", "Y", 1, "pv", "n"), contract("far", "Z", 1, "pv")]
    assert list(premises_of(loads + generators)) == [0, 1, 2, 3, 3, 1, 2, 3, 8, 9]


@pytest.mark.parametrize("options", [{}, {"method": "paper", "format": "csv", "keep": "customers"}])
def test_the_customers_series(tmp_path, options):
    head = head_frame().drop(index=3)
    case = write_case(tmp_path, MASTER, CONTRACTS + "007,Busbar,pv,9,2\n", head)
    found = dssrecon.run(dssrecon.Case.from_file(case, limit_high_percent=0.1, **options))
    rows, snapshots = found.customers(), found.snapshots()
    assert list(rows.id[:7] + rows.phase[:7].astype(str)) == ["a1", "b2", "c3", "d1", "d2", "d3", "0072"]
    assert_allclose(rows.groupby("time").p_kw.sum(min_count=1), snapshots.load_kw - snapshots.pv_kw, atol=1e-6)
    given = found.injections(["C"]).pivot(index="time", columns="kind", values="p_kw")
    assert_allclose(found.customers("c").p_kw, given.load - given.pv, atol=1e-6)
    assert_allclose(found.customers("c").vm_volt, found.voltages(["C"]).query("phase == 3").vm_volt)
    assert ("vm_low_volt" in rows) == (not options)
    assert (found.summary["customers"], found.summary["customers_failing"]) == (5, 5)
    assert snapshots.customers_outside.max() == 5


def test_a_folder_without_the_series_says_how_to_get_it():
    with pytest.raises(dssrecon.InputError, match=r"no customers\.parquet\. Run the case again"):
        dssrecon.Run(SAMPLES / "parquet").customers()
