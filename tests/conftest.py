import os
from pathlib import Path

import pytest
from hypothesis import settings

import mapcube
from tests.awkward_run import awkward_run
from tests.country import Country
from tests.loopback_only import guarding

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=30, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def refusals():
    with guarding() as refused:
        yield refused


@pytest.fixture(autouse=True)
def _stays_on_loopback(refusals):
    yield
    assert not (refused := refusals()), f"The test tried to leave loopback: {refused}"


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


@pytest.fixture
def country(tmp_path, client):
    return Country(tmp_path, client)


@pytest.fixture(scope="module")
def raked(tmp_path_factory, client):
    """A country on tiles of 8 pixels, and its run, raked to the provinces."""
    made = Country(tmp_path_factory.mktemp("raked"), client).add("top", chunk_size=8).add("rake", level="province")
    return made, made.run()


@pytest.fixture(scope="session")
def make_country():
    return Country


@pytest.fixture(scope="session")
def awkward(make_country, tmp_path_factory, client):
    return awkward_run(make_country, tmp_path_factory, client)


@pytest.fixture(scope="session")
def routine_example(tmp_path_factory, client):
    """The run of the synthetic facility extract."""
    return mapcube.run(mapcube.example("routine", tmp_path_factory.mktemp("routine")), client)
