import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data():
    """The folder of benchmark data."""
    if not os.environ.get("JAXLRR_DATA"):
        pytest.skip("JAXLRR_DATA is not set to the folder of benchmark data")
    return Path(os.environ["JAXLRR_DATA"])


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    """The command keeps its programs here, and not in the user's folder."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.mktemp("cache")))
        yield
