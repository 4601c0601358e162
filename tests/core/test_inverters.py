import numpy as np
import pytest

from dssrecon.core.inverters import inverter_named
from dssrecon.errors import InputError


def output(name, volt, available_kw, nominal_volt=230.0):
    inverter = inverter_named(name)
    v_pu = np.array(volt / inverter.unit_volt(nominal_volt))
    return tuple(map(float, inverter.output(v_pu, np.array(available_kw), np.array(10.0))))


@pytest.mark.parametrize(
    ("name", "volt", "available_kw", "expected"),
    [
        ("unity", 260, 7, (7, 0)),
        ("AS4777-A", 230, 7, (7, 0)),
        ("as4777-a", 200, 7, (7, 4.4)),
        ("as4777-a", 249, 7, (7, -3)),
        ("as4777-a", 249, 0, (0, 0)),  # asleep
        ("as4777-a", 249, 10, (91**0.5, -3)),  # the rating binds
        ("as4777-a", 256.5, 7, (6, -5.5)),  # volt-watt binds
        ("ieee1547-b", 1.08 * 230, 7, (5, -4.4)),
        ("0.8", 230, 4, (4, -3)),
        ("0.8", 230, 10, (8, -6)),
        ("0,8 injecting", 230, 4, (4, 3)),
        ("-0.8", 230, 4, (4, 3)),
        ("volt-watt 1.0=100 1.1=0", 241.5, 7, (5, 0)),
        ("volt-var 240=0 250=-50; volt-watt 250=100 260=0", 245, 7, (7, -2.5)),
    ],
)
def test_points_worked_by_hand(name, volt, available_kw, expected):
    assert output(name, volt, available_kw) == pytest.approx(expected)


def test_volts_stand_on_their_own_level_and_scale_to_another():
    assert output("as4777-a", 249, 7, nominal_volt=240) == pytest.approx((7, -3))
    assert output("as4777-a", 249 / 230 * 6350, 7, nominal_volt=6350) == pytest.approx((7, -3))
    assert output("volt-var 122=0 126=-40", 124, 7, nominal_volt=120) == pytest.approx((7, -2))
    assert inverter_named("as4777-a").unit_volt(415, 3**0.5) == pytest.approx(398.37, abs=0.01)


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("as4777a", 'Did you mean "as4777-a"'),
        ("95", "at most 1"),
        ("volt-var 240=0", "two corners"),
        ("volt-var 240=0 258=60", "given is positive"),
        ("volt-var 240=0 258=-0.6", "per cent"),
        ("volt-var 240=0 258=-60 volt-watt 1.1=100 1.13=20", "all in p.u."),
        ("volt-var 240=0 258=-60 and more", "not an inverter"),
    ],
)
def test_a_slip_is_named(text, said):
    with pytest.raises(InputError, match=said):
        inverter_named(text)
