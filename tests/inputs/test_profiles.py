import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from dssrecon.core.parameters import TableOptions
from dssrecon.errors import InputError
from dssrecon.inputs.profiles import read_profiles

HOURS = np.arange(24)


def read(columns, **options):
    return read_profiles(pd.DataFrame(columns), TableOptions(**options))


def test_built_in_shapes_follow_the_day():
    shapes = read_profiles(None, TableOptions()).shapes
    assert {name: int(shape.argmax()) for name, shape in shapes.items()} == {
        "residential": 19,
        "commercial": 11,
        "ev": 19,
        "pv_small": 12,
        "pv_large": 12,
    }
    assert min(shapes["residential"].min(), shapes["commercial"].min()) > 0
    assert not shapes["pv_small"][:5].any()
    assert not shapes["pv_large"][20:].any()


def test_a_table_overrides_and_adds():
    back = HOURS[::-1]
    found = read({"Hour": [f"{hour:02}:00" for hour in back], "PV Small": back, "Heat pump": back + 1, "note": "x"})
    assert_allclose([found.shapes["pv_small"], found.shapes["heat_pump"]], [HOURS, HOURS + 1])
    assert_allclose(found.shapes["commercial"], read_profiles(None, TableOptions()).shapes["commercial"])
    assert "note" not in found.shapes


def test_a_misspelt_class_is_called_out():
    assert 'Did you mean "residential"' in read({"hour": HOURS, "residental": 1}).warnings[0]


def test_hours_from_1_to_24():
    columns = {"hour": HOURS + 1, "farm": HOURS}
    with pytest.raises(InputError, match="--stamps profiles=end"):
        read(columns)
    assert_allclose(read(columns, stamps=("profiles=end",)).shapes["farm"], HOURS)
    assert_allclose(read(columns, stamps=("profiles=start",)).shapes["farm"], np.roll(HOURS, 1))


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"hour": HOURS[:-1], "farm": 1}, "no row for hour 23"),
        ({"hour": [*HOURS, 5], "farm": 1}, "row 25: hour 5 is given twice"),
        ({"hour": [*HOURS, 0.5], "farm": 1}, "row 25: .* whole hour"),
        ({"hour": HOURS, "farm": HOURS - 1}, "row 1: .* zero or more"),
        ({"hour": HOURS, "farm": [*HOURS[:-1], None]}, "row 24: .* zero or more"),
        ({"hour": HOURS, "farm": 0}, "zero all day"),
        ({"hour": HOURS}, "no column of a class"),
    ],
)
def test_refusals(columns, message):
    with pytest.raises(InputError, match=message):
        read(columns)


@pytest.mark.parametrize(("hours", "first"), [([*range(1, 24), 0], 1), (range(24), 0)])
def test_end_stamps_shift_only_a_day_that_closes_at_midnight(saved, hours, first):
    path = saved("hour,shop\n" + "".join(f"{hour:02}:00,{hour}\n" for hour in hours))
    assert read_profiles(path, TableOptions(stamps=("end",))).shapes["shop"][0] == first
