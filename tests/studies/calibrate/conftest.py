import pytest

from tests.reporting.conftest import driver as driver
from tests.reporting.conftest import open_page as open_page
from tests.studies.calibrate.village import Village


@pytest.fixture(scope="session")
def village(tmp_path_factory):
    return Village(tmp_path_factory.mktemp("village"))


@pytest.fixture(scope="session")
def found(village):
    return village.calibrate(village.folder / "calibration")
