"""Keep the tests, and all that they start, on loopback.

Python's sockets are guarded by `socket_guard`. GDAL, PROJ and Chromium have sockets of their own, so they are given a
proxy on loopback that refuses everything. Behind a proxy they look up no name.
"""

import os
import socketserver
import tempfile
import threading
from contextlib import contextmanager, suppress
from pathlib import Path
from unittest import mock

from tests.loopback_only import socket_guard


class _RefusingProxy(socketserver.StreamRequestHandler):
    def handle(self):
        with suppress(OSError):
            socket_guard.record(self.rfile.readline().decode("latin-1").strip())
            while self.rfile.readline().strip():
                pass
            self.wfile.write(b"HTTP/1.0 403 Tests may reach only loopback\r\nContent-Length: 0\r\n\r\n")


@contextmanager
def guarding():
    """Gives a function that returns what has been refused since its last call."""
    socket_guard.install()
    with (
        tempfile.TemporaryDirectory(prefix="mapcube-guard-") as folder,
        socketserver.ThreadingTCPServer(("127.0.0.1", 0), _RefusingProxy) as proxy,
        open(Path(folder, "refused"), "a+", encoding="utf-8") as log,
    ):
        proxy.daemon_threads = True
        threading.Thread(target=proxy.serve_forever, daemon=True).start()
        names = ["http_proxy", "https_proxy", "ftp_proxy", "all_proxy", "gdal_http_proxy", "gdal_https_proxy"]
        settings = dict.fromkeys(names, f"http://127.0.0.1:{proxy.server_address[1]}")
        settings["no_proxy"] = ",".join(socket_guard.HOSTS)
        settings |= {name.upper(): value for name, value in settings.items()}
        paths = filter(None, [str(Path(__file__).parent), os.environ.get("PYTHONPATH")])
        with mock.patch.dict(os.environ, settings | {socket_guard.LOG: log.name, "PYTHONPATH": os.pathsep.join(paths)}):
            try:
                yield lambda: log.read().splitlines()
            finally:
                proxy.shutdown()
