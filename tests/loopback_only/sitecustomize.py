"""Python runs this at its start wherever the tests have put this folder on PYTHONPATH."""

import socket_guard

socket_guard.install()
