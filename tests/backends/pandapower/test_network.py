"""A pandapower net as a feeder."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

from dssrecon.backends.networks import open_network
from dssrecon.backends.pandapower.model.tables import names
from dssrecon.core.feeder import Connection, HeadPoint
from dssrecon.errors import InputError
from tests.backends.pandapower.nets import cable, street


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (["a", None, " "], ["a", "1", "2"]),
        (["a", "A", "b"], ["0", "1", "b"]),
        (["2", "0", "1"], ["2", "0", "1"]),
        (["1", "2", None, "x"], ["0", "1", "2", "x"]),
        ([701.0, np.nan, 702.0], ["701", "1", "702"]),
    ],
)
def test_a_missing_shared_or_clashing_name_gives_way_to_the_index(given, expected):
    assert list(names(pd.DataFrame({"name": given})).values()) == expected


def fed(feeder):
    return {bus.name for bus in feeder.buses if bus.fed}


def test_a_street():
    net = street()
    net.line.loc[5, ["parallel", "df"]] = [2, 0.5]
    feeder = open_network(net, None).feeder
    assert feeder.head == HeadPoint("the LV terminal of Transformer.T1", "lv", ("Transformer.T1",), False, 400)
    assert (feeder.source_bus, feeder.source_pu, feeder.symmetric) == ("mv", 1.02, True)
    assert fed(feeder) == {"lv", "a", "b", "c"}
    a, first, trafo = feeder.bus["a"], feeder.branches[0], feeder.branches[-1]
    assert (a.alias, a.x, a.y, a.base_volt) == ("10", 10, 2, pytest.approx(230.94, abs=0.01))
    assert (first.r_ohm, first.x_ohm, *first.rated_amp) == pytest.approx((0.02, 0.008, 270, 270))
    assert (trafo.buses, trafo.rated_amp) == (("mv", "lv"), pytest.approx((11.547, 563.27), rel=1e-4))
    assert [(i.bus, i.kind, i.capacity_kw, len(i.connections)) for i in feeder.injections] == [
        ("a", "load", 10, 3),
        ("b", "load", 20, 3),
        ("c", "load", 30, 3),
        ("b", "pv", 5, 3),
    ]


def test_asymmetric_loads_keep_their_phases():
    net = street()
    pp.create_asymmetric_load(net, 10, p_b_mw=0.002)
    pp.create_asymmetric_load(net, 11, p_c_mw=0.002, type="delta")
    feeder = open_network(net, None).feeder
    assert not feeder.symmetric
    assert [i.connections for i in feeder.injections[3:5]] == [(Connection(2),), (Connection(3, 1),)]


def test_switches_decide_what_is_fed_and_what_is_dead():
    net = street()
    pp.create_switch(net, 20, cable(net, 11, 20, 0.1, name="tie"), "l", closed=False)
    near, off = pp.create_buses(net, 2, 0.4, name=["near", "off"])
    pp.create_switch(net, 11, near, "b")
    pp.create_switch(net, near, off, "b", closed=False)
    pp.create_load(net, off, 0.001, name="shed")
    feeder = open_network(net, "LINE.first").feeder
    assert fed(feeder) == {"a", "b", "near"}
    assert (feeder.links, feeder.dead_buses) == ((("b", "near"),), ("off",))
    assert 'load "shed"' in feeder.warnings[1]
    net.switch["closed"] = True
    with pytest.raises(InputError, match="through a loop"):
        open_network(net, "Line.first")
    assert fed(open_network(net, "Line.first, Line.side").feeder) == {"a", "b", "c", "near", "off"}


def test_all_faults_are_named_at_once():
    net = street()
    net.line.loc[2, "r_ohm_per_km"] = np.nan
    net.load.loc[0, "bus"] = 99
    net.trafo["sn_mva"] = 0.0
    with pytest.raises(InputError) as caught:
        open_network(net, None)
    assert [fault.partition(": ")[2] for fault in caught.value.faults] == [
        'bus is not in the bus table for load "home".',
        'sn_mva must be above zero for trafo "T1".',
        'r_ohm_per_km must be a number for line "second".',
    ]


def test_a_net_with_no_supply_is_refused():
    net = street()
    net.ext_grid["in_service"] = False
    with pytest.raises(InputError, match="no external grid"):
        open_network(net, None)


def test_saved_options_that_act_as_controls_are_reported():
    net = street()
    pp.set_user_pf_options(net, enforce_q_lims=True, max_iteration=50)
    (warning,) = open_network(net, None).feeder.warnings
    assert warning.endswith("(1): enforce_q_lims.")
