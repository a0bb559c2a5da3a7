"""Refuse every connection and name look-up that is not of loopback, before the system is asked.

Each refusal is also written to a file, so that a test fails even if its code catches the error.
"""

import functools
import os
import socket

LOG = "MAPCUBE_TEST_REFUSALS"
# Not the rest of 127/8, so that the guard itself can be tried on 127.0.0.2 without leaving the machine.
HOSTS = ("127.0.0.1", "::1", "localhost")
_TO_LISTEN = (None, "", "0.0.0.0", "::")


class Refused(socket.gaierror):
    pass


def record(what):
    if log := os.environ.get(LOG):
        with open(log, "a", encoding="utf-8") as file:
            print(what, file=file)


def _require_loopback(host, is_harmless=False):
    host = host.decode() if isinstance(host, bytes) else host
    if host not in HOSTS and host not in _TO_LISTEN:
        if not is_harmless:
            record(host)
        raise Refused(f"tests may reach only loopback, not {host}")


def guarded_look_up(look_up):
    @functools.wraps(look_up)
    def guarded(host, *more, **options):
        name = host[0] if isinstance(host, tuple) else host
        _require_loopback(name, is_harmless=name == socket.gethostname())  # Dask asks, and does without
        return look_up(host, *more, **options)

    return guarded


def _guarded_method(method, place):
    @functools.wraps(method)
    def guarded(self, *given):
        if self.family in (socket.AF_INET, socket.AF_INET6) and len(given) > place and isinstance(given[-1], tuple):
            # Dask connects a datagram socket, and sends nothing, to learn the machine's address.
            _require_loopback(given[-1][0], is_harmless=self.type == socket.SOCK_DGRAM and not place)
        return method(self, *given)

    return guarded


def install():
    if hasattr(socket.socket.connect, "__wrapped__"):
        return
    for name in ("getaddrinfo", "gethostbyname", "gethostbyname_ex", "gethostbyaddr", "getnameinfo"):
        setattr(socket, name, guarded_look_up(getattr(socket, name)))
    for name, place in {"connect": 0, "connect_ex": 0, "sendto": 1, "sendmsg": 3}.items():
        if hasattr(socket.socket, name):
            setattr(socket.socket, name, _guarded_method(getattr(socket.socket, name), place))
