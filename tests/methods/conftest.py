import pytest

from tests.methods.street import build_street


@pytest.fixture(scope="session")
def street(tmp_path_factory):
    return build_street(tmp_path_factory.mktemp("street"))
