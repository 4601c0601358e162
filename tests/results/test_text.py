"""The quick ways to write numbers, against the plain ones."""

import numpy as np
import pandas as pd
import pytest

from dssrecon.results.series import angles_degree
from dssrecon.results.text import write_csv


@pytest.mark.parametrize("zone", [None, "Europe/Lisbon", "Asia/Kolkata"])
@pytest.mark.parametrize("step", ["1h", "1D", "500ms"])
def test_a_table_reads_back_as_pandas_would_write_it(tmp_path, zone, step):
    frame = pd.DataFrame(
        {
            "time": pd.date_range("2024-03-31", periods=6, freq=step, tz=zone).where(np.ones(6) == [1, 1, 0, 1, 1, 1]),
            "number": [0.1 + 0.2, np.nan, -1e-7, 1e10, 123456789012345678.0, np.inf],
            "whole": [230.0, 0.0, -0.0, 1.0, 9e9, -5.0],
            "count": pd.array([1, None, 3, 4, 5, 6], "Int64"),
            "a, b": ["é", 'say "x"', "two\nlines", "", None, "a,b"],
            "flag": [True, False] * 3,
        }
    )
    write_csv(frame, tmp_path / "ours.csv")
    frame.to_csv(tmp_path / "theirs.csv", index=False)
    ours, theirs = (pd.read_csv(tmp_path / f"{name}.csv", float_precision="round_trip") for name in ("ours", "theirs"))
    pd.testing.assert_frame_equal(ours, theirs, check_exact=True)


def test_angles_are_those_of_the_phasors():
    random = np.random.default_rng(0)
    degrees = np.array([-30, 90, 179.9, -150, 0, 10]) + random.normal(size=(500, 6)) * [1, 4, 1, 100, 1, 1]
    v_volt = np.array([230, 230, 230, 230, 0, 11e3]) * np.exp(1j * np.radians(degrees))
    np.testing.assert_allclose(angles_degree(v_volt), np.angle(v_volt, deg=True), atol=5e-5)
    assert angles_degree(v_volt[:0]).shape == (0, 6)
