"""pandapower to OpenDSS, judged by solving the source with runpp and runpp_3ph."""

import copy

import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest

from dssrecon.backends.networks import to_opendss
from dssrecon.errors import InputError, UnsupportedError
from dssrecon.studies.convert import convert
from scripts.compare_converters import bus_map, error_pu, shipped_nets, solve_opendss, solve_pandapower, there_and_back


def edit(table, index=0, **cells):
    def change(net):
        for column, value in cells.items():
            net[table].loc[index, column] = value

    return change


def spur(net, **switch):
    bus = pp.create_bus(net, 0.4)
    pp.create_load(net, bus, 0.02, 0.004)
    return pp.create_switch(net, 3, bus, "b", **switch)


def second_transformer(net, **cells):
    net.trafo = pd.concat([net.trafo, net.trafo], ignore_index=True)
    edit("trafo", 1, **cells)(net)


def tap_table(net):
    columns = {"id_characteristic": 0, "step": [0, 1], "voltage_ratio": [1, 1.03], "angle_deg": 0.0}
    net["trafo_characteristic_table"] = pd.DataFrame(columns | {"vk_percent": [4, 4.4], "vkr_percent": [1.2, 1.3]})
    edit("trafo", tap_dependency_table=True, id_characteristic_table=0, tap_pos=1)(net)


# These hold in runpp and in runpp_3ph.
BOTH = {
    "plain": lambda net: None,
    "parallel lines": edit("line", parallel=3),
    "line out of service": edit("line", in_service=False),
    "open line switch": lambda net: (edit("line", 2, c_nf_per_km=9e4)(net), pp.create_switch(net, 3, 2, "l", False)),
    "closed bus switch": spur,
    "open bus switch": lambda net: spur(net, closed=False),
    "HV tap": edit("trafo", tap_pos=2),
    "LV tap": edit("trafo", tap_pos=-2, tap_side="lv"),
    "tap without a changer": edit("trafo", tap_pos=2, tap_changer_type=None),
    "parallel transformers": edit("trafo", parallel=2),
    "unequal taps in parallel": lambda net: second_transformer(net, tap_pos=1),
    **{f"shift {shift}": edit("trafo", shift_degree=shift) for shift in (0, 30, 90, 120, 210, 240, 270, -30)},
    "YNyn": edit("trafo", vector_group="YNyn", shift_degree=0, tap_pos=1),
    "Yzn": edit("trafo", vector_group="Yzn"),
    "open magnetising path": edit("trafo", mag0_percent=1e9, vk0_percent=4.0, vkr0_percent=1.2),
    "earthing resistor": edit("trafo", rn_ohm=0.01, xn_ohm=0.004),
    "source angle": edit("ext_grid", va_degree=12.0),
    "capacitor": lambda net: pp.create_shunt(net, 3, q_mvar=-0.01, step=2, max_step=3, vn_kv=0.42),
    "lossy reactor": lambda net: pp.create_shunt(net, 3, q_mvar=0.02, p_mw=0.002),
    "generator": lambda net: pp.create_sgen(net, 3, 0.08, -0.01, scaling=0.7, type="wye"),
    "reactive generator": lambda net: pp.create_sgen(net, 3, 0, 0.02, type="wye"),
    "deep sag": edit("load", 1, p_mw=0.4, type="delta"),
    "conductance": edit("line", g_us_per_km=5e4),
    "60 Hz": lambda net: net.update(f_hz=60),
}
ONLY_RUNPP = {
    "switch with impedance": lambda net: spur(net, z_ohm=0.05),
    "open transformer switch": lambda net: (second_transformer(net, lv_bus=3), pp.create_switch(net, 0, 1, "t", False)),
    "bus out of service": edit("bus", 2, in_service=False),
    "impedance": lambda net: pp.create_impedance(net, 1, 3, 0.02, 0.05, 0.1, bf_pu=0.01),
    "tap table": tap_table,
    "pi model": lambda net: pp.set_user_pf_options(net, trafo_model="pi"),
    "step up": edit("trafo", hv_bus=1, lv_bus=0, vn_hv_kv=0.4, vn_lv_kv=20.0, vector_group=None),
    "ZIP": edit("load", const_z_p_percent=30.0, const_i_p_percent=20.0, const_z_q_percent=100.0),
    "ZIP beside others": lambda net: (pp.create_load(net, 3, 0.01, const_z_p_percent=80), pp.create_sgen(net, 3, 0.02)),
    "charging": lambda net: pp.create_storage(net, 3, 0.02, 0.05, q_mvar=0.004),
    "discharging": lambda net: pp.create_storage(net, 3, -0.02, 0.05, q_mvar=-0.004, sn_mva=0.03),
    "idle storage": lambda net: pp.create_storage(net, 3, 0, 0.05, q_mvar=0.01),
    "motor": lambda net: pp.create_motor(net, 3, 0.02, 0.85, efficiency_percent=90, loading_percent=70),
    "ward": lambda net: pp.create_ward(net, 3, 0.01, 0.002, 0.005, 0.003),
    "voltage control": lambda net: pp.create_gen(net, 3, 0.02, vm_pu=1.01, scaling=0.5),
    "slack generator": lambda net: (edit("ext_grid", in_service=False)(net), pp.create_gen(net, 0, 0, slack=True)),
}


def unbalance(net):
    pp.create_asymmetric_load(net, 3, p_a_mw=0.015, q_a_mvar=0.003, p_c_mw=0.002, scaling=0.9)
    pp.create_asymmetric_load(net, 2, p_b_mw=0.01, type="delta")
    pp.create_asymmetric_sgen(net, 2, p_b_mw=0.006)


@pytest.mark.parametrize("name", BOTH | ONLY_RUNPP)
def test_matches_runpp(net, to_dss, name):
    (BOTH | ONLY_RUNPP)[name](net)
    assert to_dss(net)[1] < 1e-6


@pytest.mark.parametrize("name", BOTH)
def test_matches_runpp_3ph_there_and_back(net, to_dss, to_net, tmp_path, name):
    BOTH[name](net)
    unbalance(net)
    _, error = to_dss(net, three_phase=True)
    assert error < 1e-6
    assert to_net(tmp_path / "Master.dss")[2] < 1e-6


def test_balanced_spreads_unequal_loads_as_runpp_does(net, to_dss):
    unbalance(net)
    warnings, error = to_dss(net, balanced=True)
    assert error < 1e-6
    assert "spread evenly" in warnings[0]


def test_shipped_european_feeder_matches_runpp_3ph(to_dss):
    net = pandapower.networks.ieee_european_lv_asymmetric()
    net.sn_mva = 1  # on its own 100 MVA, runpp_3ph stops 6e-6 p.u. short
    assert to_dss(net, three_phase=True)[1] < 1e-6


@pytest.mark.parametrize(
    "name",
    [
        *("CIGRE LV", "CIGRE MV with all DER", "Kerber landnetz_kabel_1", "Dickert short"),
        *("lv_schutterwald", "mv_oberrhein", "SimBench rural1"),
    ],
)
def test_shipped_nets_there_and_back(tmp_path, name):
    assert max(there_and_back(shipped_nets()[name](), tmp_path)) < 1e-6


def test_assumed_zero_sequence_is_reported(net):
    assert not to_opendss(net, balanced=False).warnings
    net.line = net.line.drop(columns="r0_ohm_per_km")
    net.trafo["vk0_percent"] = float("nan")
    lines, transformers = to_opendss(net, balanced=False).warnings
    assert "Z0 = 4 Z1" in lines
    assert "trafo 0" in transformers
    assert not to_opendss(net, balanced=True).warnings


def test_shift_that_windings_cannot_give_is_reported_or_in_a_loop_refused(net, to_dss):
    edit("trafo", tap_pos=2, tap_step_degree=40.0)(net)
    warnings, error = to_dss(net, measure=abs)
    assert error < 1e-6
    assert "written as 150" in warnings[0]
    second_transformer(net, tap_pos=0)
    with pytest.raises(UnsupportedError, match="round a loop"):
        to_opendss(net, balanced=True)


def test_unknown_elements_are_refused_by_name(net):
    pp.create_xward(net, 3, 0.01, 0, 0, 0, 0.1, 0.1, 1.0, name="Town")
    pp.create_line_from_parameters(net, 0, 3, 1, 1, 1, 0, 1)
    with pytest.raises(UnsupportedError) as refusal:
        to_opendss(net, balanced=False)
    assert 'xward 0 ("Town")' in refusal.value.faults[0]
    assert "different nominal voltages" in refusal.value.faults[1]


def test_bad_cells_are_all_named(net):
    edit("line", 1, r_ohm_per_km=float("nan"))(net)
    edit("load", bus=77)(net)
    edit("trafo", vkr_percent=9.0)(net)
    with pytest.raises(InputError) as refusal:
        to_opendss(net, balanced=True)
    assert set(refusal.value.faults) == {
        "line 1: r_ohm_per_km is missing.",
        "load 0: there is no bus 77.",
        "trafo 0: vk_percent must not be zero or less than vkr_percent.",
    }


def test_bad_data_on_what_is_switched_off_is_only_reported(net, tmp_path):
    edit("line", 2, in_service=False)(net)
    sound = solve_pandapower(net)
    edit("line", 2, r_ohm_per_km=float("nan"))(net)
    pp.create_load(net, 3, float("nan"), in_service=False, name="spare")
    model = to_opendss(net, balanced=True)
    assert model.warnings == (
        'Elements that are out of service and have bad data are left out: line 2, load 2 ("spare").',
    )
    assert error_pu(sound, solve_opendss(convert(net, tmp_path / "Master.dss").target)[0], model.buses) < 1e-6


def test_model_maps_fused_buses_and_groups_helpers_and_leaves_the_net_alone(net):
    spur(net)
    before = copy.deepcopy(net)
    model = to_opendss(net, balanced=True, without=["3", "4"])
    assert model.buses == {"0": "mv", "1": "lv", "2": "a", "3": "b", "4": "b"}
    assert model.branches["trafo.0"] == ("transformer.0", "reactor.0_core1", "reactor.0_core2")
    assert sum(command.text.startswith("New Load") for command in model.native.commands) == 1
    assert pp.toolbox.nets_equal(net, before)


def test_close_voltage_bases_stay_apart(net, tmp_path):
    second_transformer(net, lv_bus=pp.create_bus(net, 0.42, name="other"))
    conversion = convert(net, tmp_path / "Master.dss")
    bases = solve_opendss(conversion.target)[1]
    assert (bases["lv"], bases["other"]) == pytest.approx((400 / 3**0.5, 420 / 3**0.5))
    assert error_pu(solve_pandapower(net), solve_opendss(conversion.target)[0], bus_map(conversion)) < 1e-6
