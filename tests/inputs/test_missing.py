"""Quality flags and loggers' codes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from dssrecon.errors import InputError
from tests.inputs.test_head import read

NAN = np.nan


@pytest.mark.parametrize("code", [-9999, "-999,0", -99.9, 9999, 65535, -32768, 2**32 - 1])
def test_well_known_codes_are_gaps(code):
    head = read({"p_kw": [10, code, -3]})
    assert_allclose(head.p_kw, [10, NAN, -3])
    assert "row 2: p_kw" in head.warnings[0]


def test_a_code_among_its_like_is_a_reading():
    head = read({"P (W)": [9000, 9999, -9999, -8000]})
    assert_allclose(head.p_kw, [9, 9.999, -9.999, -8])
    assert head.warnings == ()


@pytest.mark.parametrize("watts", [[26000, -9999, 31000], [26000, -9999, -9999, -9999, -14000]])
def test_a_code_within_the_range_of_watts(watts):
    assert np.isnan(read({"P (W)": watts}).p_kw).tolist() == [value == -9999 for value in watts]


def test_a_code_in_a_register_or_a_voltage():
    head = read({"p_import_kw": [4, 5], "p_export_kw": [1, -9999], "vm_volt": [6553.5, 230]})
    assert_allclose([head.p_kw, head.vm_volt], [[3, NAN], [NAN, 230]])


@pytest.mark.parametrize(("cell", "mark"), [(-1.0, "-1"), ("-1,50", "-1.5"), ("#DIV/0!", "#div/0!"), (10, "10")])
def test_own_codes(cell, mark):
    head = read({"p_kw": [100, cell, -15], "q_kvar": 1}, head_missing=(mark,))
    assert_allclose([head.p_kw, head.q_kvar], [[100, NAN, -15], [1, 1, 1]])


def test_flags_in_plain_words():
    head = read({"p_kw": [1, "x", 3], "Status": ["OK", "Invalid", "ok"]})
    assert_allclose(head.p_kw, [1, NAN, 3])
    assert head.warnings == ('the head table, row 2: taken as no reading, for "Status" says "Invalid".',)
    assert read({"p_kw": [1], "Status": "OK"}).warnings == ()


@pytest.mark.parametrize(("header", "flags"), [("Quality", [192, 8, 192]), ("Kennung", ["W", "F", "W"])])
def test_other_flags_are_left_to_the_user(header, flags):
    columns, mark = {"p_kw": [1, 2, 3], header: flags}, f"{header}={flags[1]}"
    head = read(columns)
    assert_allclose(head.p_kw, [1, 2, 3])
    assert f'--head-missing "{mark}"' in head.warnings[0]
    head = read(columns, head_missing=(mark,))
    assert_allclose(head.p_kw, [1, NAN, 3])
    assert head.warnings == ()


def test_zeros_are_readings_unless_the_user_says_otherwise():
    columns = {"P (kW)": [1, 0, 3], "q_kvar": [0, 0, 1]}
    assert "--head-missing p_kw=0" in read(columns).warnings[0]
    assert_allclose(read(columns, head_missing=("p_kw=0",)).q_kvar, [0, NAN, 1])


def test_a_mark_in_a_column_that_is_not_there():
    with pytest.raises(InputError, match=r'no column "Staus".*Did you mean "Status"'):
        read({"p_kw": [1], "Status": "A"}, head_missing=("Staus=F",))
