import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data():
    """The folder of benchmark data."""
    if not os.environ.get("JAXLRR_DATA"):
        pytest.skip("JAXLRR_DATA is not set to the folder of benchmark data")
    return Path(os.environ["JAXLRR_DATA"])


@pytest.fixture(params=["numpy", pytest.param("xla", marks=pytest.mark.slow)])
def engine(request, monkeypatch):
    """Run a test on each engine. For XLA, all data counts as large."""
    if request.param == "xla":
        monkeypatch.setattr("jaxlrr._boundary.dispatch._MOST_ENTRIES", 0)
    return request.param
