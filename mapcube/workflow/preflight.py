"""Find the workers that could not do their part, before any work starts."""

import secrets
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

from distributed import Client

from mapcube._version import __version__
from mapcube.errors import InputError, listing
from mapcube.kernels.devices import Device
from mapcube.runtime.cache import code_version


def check_cluster(client: Client, folders: Sequence[Path], inputs: Sequence[str], device: Device) -> None:
    """Workers must have this very code, read the `inputs`, and share the `folders` with this machine."""
    tokens = [folder / f".probe-{secrets.token_hex(8)}" for folder in folders]
    try:
        for token in tokens:
            token.mkdir()
        # The scheduler unpacks tasks too, but reads nothing.
        found = {"the scheduler": client.run_on_scheduler(_probe([], [], "cpu"))}
        on_workers = client.run(_probe([str(token) for token in tokens], list(inputs), device))
        found |= {f"worker {address}": fault for address, fault in on_workers.items()}
    finally:
        for token in tokens:
            if token.exists():
                token.rmdir()
    by_fault = defaultdict(list)
    for name, fault in found.items():
        if fault:
            by_fault[fault].append(name)
    if by_fault:
        raise InputError(*(f"On {listing(names, 3)}: {fault}" for fault, names in by_fault.items()))


def _probe(tokens: list[str], inputs: list[str], device: Device) -> Callable[[], str | None]:
    """A closure travels by value, so it runs where mapcube is missing. It must use no name of this module."""
    version, code = __version__, code_version()
    install = f"Install the same mapcube as here ({version}), and restart it."

    def probe() -> str | None:
        import os
        import tempfile

        try:
            from mapcube import _version, errors
            from mapcube.runtime import cache
        except ImportError as error:
            return f"mapcube cannot be imported ({error}). {install}"
        if cache.code_version() != code:
            other = _version.__version__
            return f"mapcube is {'another build of' if other == version else 'version'} {other}. {install}"
        from mapcube.io import files
        from mapcube.kernels.devices import kernels_for

        for token in tokens:
            try:
                tempfile.TemporaryFile(dir=token).close()
            except OSError as error:
                return (
                    f"{os.path.dirname(token)} is not the folder that this machine has, or cannot be written "
                    f"({error.strerror}). Mount it at the same path, or set `cache` to a folder that all share."
                )
        try:
            if unseen := [path for path in inputs if not files.matches(path)]:
                return f"the input {unseen[0]} is not there. Put it on a shared disk or on object storage."
            if device == "gpu":
                kernels_for(device)
        except errors.InputError as error:
            return str(error)
        return None

    return probe
