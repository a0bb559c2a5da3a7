"""The guard, tried on a listener of our own at 127.0.0.2, which it takes for another host."""

import socket
import subprocess
import sys
from unittest import mock

import pytest
import rasterio

from tests.loopback_only.socket_guard import Refused, guarded_look_up


@pytest.fixture
def elsewhere():
    try:
        listener = socket.create_server(("127.0.0.2", 0))
    except OSError:
        pytest.skip("this system has only one loopback address")
    with listener:
        yield listener.getsockname()
        listener.setblocking(False)
        with pytest.raises(BlockingIOError):  # nobody came
            listener.accept()


def test_python_is_refused_before_it_connects(elsewhere, refusals):
    with socket.socket() as stream, socket.socket(type=socket.SOCK_DGRAM) as datagrams:
        for attempt in (
            stream.connect,
            stream.connect_ex,
            socket.create_connection,
            lambda to: datagrams.sendto(b"", to),
        ):
            with pytest.raises(Refused):
                attempt(elsewhere)
    assert refusals() == ["127.0.0.2"] * 4


def test_a_name_never_reaches_the_resolver(refusals):
    resolver = mock.Mock()
    with pytest.raises(Refused):
        guarded_look_up(resolver)("name.invalid", 443)
    assert (resolver.called, refusals()) == (False, ["name.invalid"])


def test_a_subprocess_is_guarded_even_if_it_hides_the_error(elsewhere, refusals):
    script = f"import socket\ntry: socket.socket().connect({elsewhere})\nexcept OSError: pass"
    subprocess.run([sys.executable, "-c", script], check=True)
    assert refusals() == ["127.0.0.2"]


@pytest.mark.parametrize("scheme", ["http", "https"])
def test_gdals_own_http_ends_at_the_proxy(elsewhere, refusals, scheme):
    with rasterio.Env(GDAL_HTTP_TIMEOUT=5), pytest.raises(rasterio.RasterioIOError):
        rasterio.open(f"/vsicurl/{scheme}://127.0.0.2:{elsewhere[1]}/a.tif")
    assert {"127.0.0.2" in line for line in refusals()} == {True}
