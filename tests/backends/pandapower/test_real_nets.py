"""Nets from older versions, and the advice for those that pandapower cannot solve."""

import pandapower as pp
import pytest
from pandapower.control.util.characteristic import Characteristic, SplineCharacteristic

import dssrecon
from dssrecon.backends.networks import open_network
from dssrecon.backends.pandapower.network import own_copy
from dssrecon.errors import InputError
from tests.support import head_frame


@pytest.fixture
def net():
    net = pp.create_empty_network()
    mv, lv = pp.create_bus(net, 20), pp.create_bus(net, 0.4)
    pp.create_ext_grid(net, mv, s_sc_max_mva=100, rx_max=0.1, x0x_max=1, r0x0_max=0.1)
    pp.create_transformer(net, mv, lv, "0.25 MVA 20/0.4 kV", tap_pos=-1)
    pp.create_load(net, lv, 0.03)
    return net


# The parabola through the three points is 6 - 2x + x²/2.
@pytest.mark.parametrize(("kind", "vk_percent"), [(Characteristic, 9), (SplineCharacteristic, 8.5)])
def test_an_impedance_that_follows_the_tap(net, tmp_path, kind, vk_percent):
    kind(net, [-2, 0, 2], [12, 6, 4])
    net.trafo = net.trafo.assign(tap_dependent_impedance=True, vk_percent_characteristic=0)
    pp.to_json(net, tmp_path / "net.json")
    for source in (net, tmp_path / "net.json"):
        assert own_copy(source).trafo.vk_percent[0] == pytest.approx(vk_percent)
    net.trafo["vk_percent_characteristic"] = 7
    with pytest.raises(InputError, match="gives no value at its tap"):
        own_copy(net)


def test_a_bus_that_contradicts_its_transformer(net):
    net.bus.loc[0, "vn_kv"] = 110
    with pytest.raises(InputError, match="rated 20 kV but gets 110 kV"):
        open_network(net)


def test_every_way_out_that_is_offered_for_a_yyn_transformer_works(net, tmp_path):
    zero = {"vk0_percent": 6, "vkr0_percent": 1.4, "mag0_percent": 100, "mag0_rx": 0, "si0_hv_partial": 0.9}
    net.trafo = net.trafo.assign(vector_group="Yyn", shift_degree=0.0, **zero)
    pp.create_asymmetric_load(net, 1, p_a_mw=0.01)

    def solved(network=net, **options):
        return dssrecon.run(dssrecon.Case(network, head=head_frame(2), report=False, **options)).ok

    for options in ({}, {"method": "paper"}, {"backend": "opendss"}):
        with pytest.raises(InputError, match=r"(?s)--balanced.*--method paper --backend opendss.*convert") as caught:
            solved(**options)
        assert "Try --method paper." not in str(caught.value)
    assert solved(balanced=True)
    assert solved(method="paper", backend="opendss")
    assert solved(dssrecon.convert(net, tmp_path / "net.dss").target)


def test_an_lv_bus_that_contradicts_its_transformer(net):
    net.bus.loc[1, "vn_kv"] = 0.23
    assert any("gives 0.4 kV, but the vn_kv of its LV bus is 0.23" in one for one in open_network(net).feeder.causes)


def test_what_cuts_a_bus_off_is_named(net):
    line = pp.create_line(net, 1, pp.create_bus(net, 0.4), 0.1, "NAYY 4x150 SE", name="spur")
    pp.create_switch(net, 1, line, "l", closed=False)
    assert any('a dead one, are (1): line "spur"' in one for one in open_network(net).feeder.causes)
