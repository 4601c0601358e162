"""An unchanged model is not opened again."""

import hashlib
import json
import sys

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from scipy import sparse

import dssrecon
from dssrecon import cache
from dssrecon.backends.opendss.engine import pool
from dssrecon.core.feeder import Bus, Connection
from dssrecon.fleet.store import cache_file
from tests.fleet.fleets import night
from tests.support import CONTRACTS, MASTER, head_frame, write_case


@pytest.fixture
def compiled(monkeypatch):
    """An entry for each time that OpenDSS is given a model."""
    times, run = [], pool._run
    monkeypatch.setattr(pool, "_run", lambda *given: times.append(1) or run(*given))
    return times


def assert_as_a_run(case, out):
    ours, theirs = dssrecon.Run(out / "lane"), dssrecon.run(case)
    pd.testing.assert_frame_equal(ours.voltages(), theirs.voltages())
    pd.testing.assert_frame_equal(ours.branches(), theirs.branches())
    assert (ours.warnings, ours.info["inputs"]) == (theirs.warnings, theirs.info["inputs"])
    assert ours.info["backend_check"]["snapshots"] > 0


def test_new_readings_need_no_engine_and_any_other_change_is_seen(tmp_path, out, compiled):
    given = {}
    night(write_case(tmp_path / "lane"), out)
    for change, opens in [
        ({"head": head_frame(30)}, False),
        ({"master": MASTER.replace("0.12", "0.42")}, True),
        ({"contracts": CONTRACTS.replace("6.9,1", "6.9,2")}, True),
        ({"extra": 'head_at = "source"'}, True),
    ]:
        given |= change
        case = write_case(tmp_path / "lane", **given)
        compiled.clear()
        night(case, out)
        assert bool(compiled) == opens
        assert_as_a_run(case, out)


def test_the_engine_still_gets_the_snapshots_that_are_hard(tmp_path, out, compiled):
    given = {"contracts": CONTRACTS.replace("6.9,3", "3000,3"), "extra": 'method = "paper"'}
    night(write_case(tmp_path / "lane", **given), out)
    head = head_frame().assign(p_kw=lambda frame: frame.p_kw.mask(frame.index == 5, 900))
    compiled.clear()
    assert night(write_case(tmp_path / "lane", head=head, **given), out).row["solved"] == 23
    assert compiled


@pytest.mark.parametrize("damage", [lambda data: data[:100], lambda data: data[:-9] + b"?" + data[-8:], lambda _: b""])
def test_a_damaged_cache_is_rebuilt(tmp_path, out, damage):
    case = write_case(tmp_path / "lane", extra='method = "paper"')
    night(case, out)
    sound = (file := cache_file(out, "lane")).read_bytes()
    file.write_bytes(damage(sound))
    night(case, out, force=True)
    assert file.read_bytes() == sound


def test_values_come_back_as_they_were(tmp_path):
    plain = {
        1: (None, "é\udc80", -0.1, 2j, range(-2, 3)),
        "b": [Connection(1, 2), Bus("a", 230.0, (1,), True)],
        "c": {(1, 2)},
    }
    arrays = [np.arange(6.0).reshape(2, 3).T, np.zeros((0, 2), bool), sparse.csr_array(np.eye(2) * 1j)]
    cache.dump([plain, arrays], tmp_path / "file")
    back, (dense, empty, matrix) = cache.load(tmp_path / "file")
    assert (back, type(back["b"][0])) == (plain, Connection)
    assert (dense.tolist(), empty.shape, matrix.toarray().tolist()) == (arrays[0].tolist(), (0, 2), [[1j, 0], [0, 1j]])


@pytest.mark.parametrize(
    "tagged", [{"builtins:print": ["ran"]}, {"this:s": []}, {"dssrecon.cache:Path": []}, {"array": ["|O", [1], 0]}]
)
def test_a_file_can_name_nothing_but_our_records(tmp_path, capsys, tagged):
    def written(value):
        text = json.dumps(value).encode()
        data = len(text).to_bytes(8) + text + bytes(8)
        body = len(data).to_bytes(8) + pa.compress(data, "zstd", asbytes=True)
        (tmp_path / "file").write_bytes(hashlib.sha256(body).digest() + body)
        return tmp_path / "file"

    assert cache.load(written({"tuple": [1]})) == (1,)
    assert (cache.load(written(tagged)), capsys.readouterr().out, "this" in sys.modules) == (None, "", False)
