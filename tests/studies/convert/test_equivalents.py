"""Balanced equivalents of what pandapower cannot hold, and the check that measures them."""

import numpy as np
import pandapower as pp
import pytest

from dssrecon import InputError, convert
from dssrecon.studies import convert as files
from scripts.compare_converters import bus_map, error_pu, mean_size, solve_opendss, solve_pandapower

LOAD = "New Load.c bus1=c kV=0.4 kW=30 vminpu=0.5\n"
GEOMETRY = """\
New WireData.w Rac=0.3 Runits=km GMRac=0.5 GMRunits=cm diam=1.4 radunits=cm
New LineGeometry.flat nconds=4 nphases=3 reduce=y
~ cond=1 wire=w x=-0.6 h=8 units=m cond=2 wire=w x=-0.2 h=8 units=m
~ cond=3 wire=w x=0.2 h=8 units=m cond=4 wire=w x=0.6 h=8 units=m
New Line.span bus1=b bus2=c geometry=flat length=100 units=m
"""
FOUR_WIRE = """\
New Line.four phases=4 bus1=b.1.2.3.0 bus2=c.1.2.3.4 rmatrix=[.1|0 .1|0 0 .1|0 0 0 .1]
~ xmatrix=[.05|.02 .05|.02 .02 .05|.02 .02 .02 .05] cmatrix=[0|0 0|0 0 0|0 0 0 0]
"""
REGULATOR = """\
New Transformer.reg buses=[b c] kVs=[0.4 0.4] kVAs=[500 500] xhl=0.01 %loadloss=0.0001 taps=[1 1.1]
"""


def each_phase(text):
    return "".join(text.format(k=k, next=k % 3 + 1) + "\n" for k in (1, 2, 3))


def mean_error_pu(path, conversion):
    found, _ = solve_pandapower(pp.from_json(conversion.target))
    return error_pu(solve_opendss(path), found, bus_map(conversion), mean_size)


@pytest.mark.parametrize(
    ("more", "cause", "most_pu"),
    [
        (GEOMETRY, "asymmetric impedance matrices", 2e-6),
        (FOUR_WIRE, "explicit neutrals", 1e-6),
        (each_phase("New Line.l{k} phases=1 bus1=b.{k} bus2=c.{k} r1=.1 x1=.02 r0=.1 x0=.02"), "laterals", 1e-6),
        (
            each_phase("New Transformer.u{k} phases=1 buses=[b.{k} c.{k}] kVs=[.231 .231] kVAs=[50 50] taps=[1 1.025]"),
            "single-phase transformers",
            1e-6,
        ),
        (
            each_phase("New Transformer.u{k} phases=1 buses=[b.{k}.{next} c.{k}] kVs=[.4 .231] kVAs=[50 50] xhl=3"),
            "single-phase transformers",
            1e-6,
        ),
    ],
    ids=["geometry", "four wires", "laterals", "regulator bank", "delta-star bank"],
)
def test_under_even_load_the_equivalent_gives_the_mean_of_the_phases(master, tmp_path, more, cause, most_pu):
    path = master(more + LOAD)
    with pytest.raises(InputError, match=cause):
        convert(path, tmp_path / "net.json")
    conversion = convert(path, tmp_path / "net.json", balanced=True)
    assert any(warning.lower().startswith(cause) for warning in conversion.warnings)
    assert mean_error_pu(path, conversion) < most_pu


def test_the_reported_difference_is_the_true_one(master, tmp_path):
    path = master("New Load.house bus1=b.2 phases=1 kV=0.23 kW=12 vminpu=0.5")
    conversion = convert(path, tmp_path / "net.json", balanced=True)
    found, _ = solve_pandapower(pp.from_json(conversion.target))
    true_pu = error_pu(solve_opendss(path), found, bus_map(conversion))
    assert conversion.max_vm_difference_pu == pytest.approx(true_pu, abs=1e-7)
    assert f'{true_pu:.2g} p.u. from the source\'s (bus "b", phase 2)' in conversion.warnings[-1]


def test_a_fault_in_the_conversion_would_be_reported(master, tmp_path, monkeypatch):
    sound = files.write_pandapower

    def spoiled(grid, *, balanced):
        written = sound(grid, balanced=balanced)
        written.native.line.loc[1, "r_ohm_per_km"] *= 1.01
        return written

    monkeypatch.setattr(files, "write_pandapower", spoiled)
    (warning,) = convert(master(), tmp_path / "net.json").warnings
    assert 'bus "b"' in warning


def test_a_model_that_does_not_solve_is_called_unchecked(net, tmp_path):
    net.load["p_mw"] = 50.0
    conversion = convert(net, tmp_path / "Master.dss")
    assert conversion.max_vm_difference_pu is None
    assert "unchecked" in conversion.warnings[-1]


def test_a_net_with_a_stiff_regulator_solves_in_plain_pandapower(master, tmp_path):
    path = master(REGULATOR + LOAD)
    conversion = convert(path, tmp_path / "net.json")
    assert mean_error_pu(path, conversion) < 1e-6
    assert 'init="results"' in conversion.warnings[0]
    net = pp.from_json(conversion.target)
    pp.runpp_3ph(net, init="results", numba=False)
    volt, base_volt = solve_opendss(path)
    assert net.res_bus_3ph.vm_a_pu.iloc[4] == pytest.approx(abs(volt["c"][0]) / base_volt["c"], abs=1e-6)


def test_a_three_wire_level_is_not_measured_against_earth(master, tmp_path):
    leaks = "New Fault.even bus1=b phases=3 r=1000\nNew Fault.odd bus1=b.1 r=2000"
    path = master(f"Edit Transformer.t conns=[delta delta]\nBatchEdit Load..* conn=delta\n{leaks}")
    assert np.ptp(abs(solve_opendss(path)[0]["b"])) > 10
    assert convert(path, tmp_path / "net.json", balanced=True).max_vm_difference_pu < 1e-3


def test_the_ieee_37_bus_equivalent_is_within_half_a_percent_of_the_mean_phase(shared, tmp_path):
    path = shared / "models" / "ieee" / "37Bus" / "ieee37.dss"
    assert mean_error_pu(path, convert(path, tmp_path / "net.json", balanced=True)) < 0.005
