import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data():
    """The folder of real public data sets."""
    folder = os.environ.get("MAPCUBE_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("real data: set MAPCUBE_DATA to the folder that holds the public data sets")
    return Path(folder).resolve()


@pytest.fixture(scope="session")
def client():
    """Workers as threads of the test's own process."""
    from mapcube.runtime.cluster import connect

    with connect(workers=1, processes=False) as connected:
        yield connected
