import os
from pathlib import Path

import pytest

from dssrecon.backends.opendss.engine.pool import library

# Before any test imports it bare: pytest sets environment variables, which the library does not survive.
library()


@pytest.fixture(scope="session")
def shared():
    """Published feeders and measured demand, which are kept outside the repository."""
    folder = os.environ.get("DSSRECON_SHARED")
    if not folder:
        pytest.skip("DSSRECON_SHARED is not set")
    return Path(folder)
