import pytest

from mapcube.remote import web
from tests.remote.servers import TOKEN, Site


@pytest.fixture(autouse=True)
def pauses(monkeypatch):
    """The seconds that would have been waited."""
    waited = []
    monkeypatch.setattr(web, "sleep", waited.append)
    monkeypatch.setenv("DHIS2_TOKEN", TOKEN)
    monkeypatch.delenv("MAPCUBE_ADDRESSES", raising=False)
    return waited


@pytest.fixture
def site():
    with Site() as made:
        yield made
