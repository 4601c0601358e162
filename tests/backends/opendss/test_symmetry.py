"""A balanced run takes the user's own model only where that is symmetric."""

import pytest

from dssrecon.backends.networks import open_network
from tests.support import MASTER

ADDED = {
    "nothing": ("", True),
    "a capacitor": ("New Capacitor.c bus1=B kV=0.4 kvar=9", True),
    "a three-phase load outside": ("New Load.x bus1=Grid kV=11 kW=50", True),
    "a single-phase load outside": ("New Load.x bus1=Grid.1 phases=1 kV=6.35 kW=50", False),
    "a lateral": ("New Line.x phases=1 bus1=C.1 bus2=E.1", False),
    "crossed phases": ("New Line.x bus1=C bus2=E.1.3.2", False),
    "an open phase": ("Open Line.Spur 1 2", False),
    "an untransposed line": ("New Line.x bus1=C bus2=E rmatrix=[1|0.2 1|0.1 0.2 1] xmatrix=[1|0 1|0 0 1]", False),
}


@pytest.mark.parametrize(("added", "symmetric"), ADDED.values(), ids=ADDED)
def test_own_model_or_its_equivalent(tmp_path, added, symmetric):
    (tmp_path / "Master.dss").write_text(MASTER + added)
    assert open_network(tmp_path / "Master.dss")._is_symmetric == symmetric
