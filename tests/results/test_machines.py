"""What Windows does to output, as far as it can be brought about anywhere; and too little memory."""

import json
import os
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from dssrecon import reconstruct
from dssrecon.errors import InputError
from dssrecon.results import folder
from tests.support import MASTER, cli, head_frame, write_case


@contextmanager
def result(out, text):
    with folder.staged_folder(out, "run.json", ["limits.csv"], force=True) as stage:
        (stage / "limits.csv").write_text(text)
        (stage / "run.json").write_text(json.dumps({"producer": folder.PRODUCER}))
        yield


@pytest.fixture
def out(tmp_path, monkeypatch):
    monkeypatch.setattr(folder, "_WAITS_S", (0,))
    with result(tmp_path / "out", "earlier"):
        pass
    return tmp_path / "out"


@contextmanager
def held_open(file):
    """Windows then refuses to move its folder. Linux and Wine do not, so the refusal is put in."""
    rename = Path.rename

    def refusing(path, name):
        if path == file.parent:
            raise PermissionError(13, "Access is denied")
        return rename(path, name)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Path, "rename", refusing)
        yield


def test_an_open_result_is_found_before_the_run(out):
    with held_open(out / "limits.csv"), pytest.raises(InputError, match="Excel"):
        folder.check_target(out, "run.json", force=True)
    assert [entry.name for entry in out.parent.iterdir()] == ["out"]
    with result(out, "later"):
        pass
    assert (out / "limits.csv").read_text() == "later"


@pytest.mark.skipif(sys.platform != "win32", reason="only Windows has such locks")
def test_a_file_that_is_locked_as_excel_locks_it_is_named(out):
    import _winapi

    share_read = 1
    handle = _winapi.CreateFile(
        str(out / "limits.csv"), _winapi.GENERIC_READ, share_read, 0, _winapi.OPEN_EXISTING, 0, 0
    )
    try:
        with pytest.raises(InputError, match=r"has limits\.csv open"):
            folder.check_target(out, "run.json", force=True)
    finally:
        _winapi.CloseHandle(handle)


def test_a_result_opened_during_the_run_does_not_cost_the_run(out):
    running = result(out, "later")
    running.__enter__()
    with held_open(out / "limits.csv"), pytest.raises(InputError, match=r"finished result is in .*out-2"):
        running.__exit__(None, None, None)
    found = {entry.name: (entry / "limits.csv").read_text() for entry in out.parent.iterdir()}
    assert found == {"out": "earlier", "out-2": "later"}


def test_output_that_is_redirected_survives_any_letter(tmp_path):
    case = write_case(tmp_path, MASTER.replace("Busbar", "Łąka").replace("T1", "Łódź"), head=head_frame(2))
    program = [sys.executable, "-m", "dssrecon", "check", case, "--method", "paper"]
    done = subprocess.run(program, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, check=True)
    assert "Transformer.\\u0141ód\\u017a" in done.stdout.decode("cp1252")


def test_running_out_of_memory(tmp_path, monkeypatch):
    monkeypatch.setattr(reconstruct, "open_case", lambda _: np.empty(2**60, np.uint8))
    done = cli("run", write_case(tmp_path), "--out", tmp_path / "out")
    assert (done.exit_code, "ran out of memory" in done.stderr) == (2, True)
    assert not (tmp_path / "out").exists()
