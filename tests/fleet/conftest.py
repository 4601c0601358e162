import os
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

import dssrecon
from tests.fleet.fleets import results, write_fleet


@pytest.fixture(scope="module", autouse=True)
def faulty_backend(tmp_path_factory):
    """Installs it for this process and all that it starts."""
    site = tmp_path_factory.mktemp("site")
    (about := site / "faulty-1.dist-info").mkdir()
    (about / "METADATA").write_text("Name: faulty\nVersion: 1\n")
    (about / "entry_points.txt").write_text("[dssrecon.backends]\nfaulty = tests.fleet.faulty:FaultyBackend\n")
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(site)
        patch.setenv("PYTHONPATH", f"{site}{os.pathsep}{Path(__file__).parents[2]}", prepend=os.pathsep)
        yield


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory, faulty_backend):
    folder, start_s = tmp_path_factory.mktemp("undisturbed"), time.monotonic()
    fleet = dssrecon.batch(write_fleet(folder / "cases"), folder / "out", jobs=1)
    assert fleet.ok, list(fleet.table.reason)
    took_s = time.monotonic() - start_s
    return SimpleNamespace(cases=folder / "cases", fleet=fleet, results=results(fleet.folder), took_s=took_s)


@pytest.fixture
def cases(tmp_path):
    return write_fleet(tmp_path / "cases")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"
