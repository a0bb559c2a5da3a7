"""Find the workers that could not do their part, before any work starts."""

import secrets
import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mapcube._version import __version__
from mapcube.io import files
from mapcube.kernels.devices import Device, require_gpu
from mapcube.messages import InputError, Message, Notes, RunFailed, joined, listing, routine
from mapcube.runtime.bucket import Objects
from mapcube.runtime.cache import code_version
from mapcube.runtime.versions import differences, installed
from mapcube.workflow.destination import Output

if TYPE_CHECKING:
    from distributed import Client


def check_cluster(client: "Client", output: Output, inputs: Sequence[str], device: Device) -> Notes:
    """Workers must have this very code and like libraries, reach the cache, and see the `inputs` that they read."""
    _require_same_dask(client)
    if output.bucket:
        inputs = [path for path in inputs if path.startswith(files.OBJECT_STORES)]
    with _tokens(output) as tokens:
        of_scheduler = client.run_on_scheduler(_probe(None))  # it unpacks tasks too, but reads nothing
        found = _named(of_scheduler, client.run(_probe((tokens, list(inputs), device))))
    here = installed()
    _refuse({name: _other_versions(versions, here) or fault for name, (fault, versions) in found.items()})
    patches = {name: _patches(versions, here) for name, (_, versions) in found.items()}
    return [routine("{where}. Results may differ in their last digits.", where=where) for where in _grouped(patches)]


def _require_same_dask(client: "Client") -> None:
    """Ask by Dask's own plain message: a function sent to another Python or Dask can end the worker that gets it."""
    found: Any = client.get_versions()
    faults = {}
    for name, versions in _named(found["scheduler"], found["workers"]).items():
        there = {key: str(versions["packages"].get(key)) for key in ("python", "dask", "distributed")}
        faults[name] = _other_versions(there, found["client"]["packages"])
    _refuse(faults)


def _named(of_scheduler: Any, by_address: Mapping[str, Any]) -> dict[Message, Any]:
    of_workers = {Message("worker {address}", address=address): answer for address, answer in by_address.items()}
    return {Message("the scheduler"): of_scheduler} | of_workers


def _other_versions(there: Mapping[str, str], here: Mapping[str, str]) -> str:
    serious = differences(there, here)
    return f"it has {', '.join(serious)}. Install the same versions as here, and restart it." if serious else ""


def _patches(there: Mapping[str, str], here: Mapping[str, str]) -> Message:
    """The libraries that differ, once serious differences have been refused."""
    unlike = [name for name in there if there[name] != here[name]]
    return joined(
        (Message("{name} {there} (here {here})", name=name, there=there[name], here=here[name]) for name in unlike),
        ", ",
    )


def _refuse(faults: Mapping[Message, str]) -> None:
    if problems := _grouped(faults):
        raise InputError(*map(str, problems))


def _grouped(texts: Mapping[Message, str]) -> list[Message]:
    by_text = defaultdict(list)
    for name, text in texts.items():
        by_text[text].append(name)
    return [
        Message("On {nodes}: {text}", nodes=listing(names, 3), text=text) for text, names in by_text.items() if text
    ]


@contextmanager
def _tokens(output: Output) -> Iterator[list[str]]:
    """Marks that a worker finds only if it has the very bucket or folders that this machine has."""
    name = f".probe-{secrets.token_hex(8)}"
    with ExitStack() as stack:
        if output.bucket:
            (objects := Objects(str(output.bucket))).write(name, b"probe")
            stack.callback(objects.remove, name)
            yield [f"{output.bucket}/{name}"]
            return
        for folder in (output.cache, output.drafts):
            (folder / name).mkdir()
            stack.callback((folder / name).rmdir)
        yield [str(output.cache / name), str(output.drafts / name)]


def _probe(needs: tuple[list[str], list[str], Device] | None) -> Callable[[], tuple[str, dict[str, str]]]:
    """A closure travels by value, so it runs where mapcube is missing. It must use no name of this module."""
    version, code = __version__, code_version()
    install = f"Install the same mapcube as here ({version}), and restart it."

    def probe() -> tuple[str, dict[str, str]]:
        try:
            from mapcube import _version
            from mapcube.runtime import cache

            if cache.code_version() != code:
                other = _version.__version__
                return f"mapcube is {'another build of' if other == version else 'version'} {other}. {install}", {}
            if needs is None:
                return "", {}
            from mapcube.workflow import preflight

            return preflight.worker_fault(*needs), preflight.installed()
        except ImportError as error:
            return f"mapcube cannot be imported ({error}). {install}", {}

    return probe


def worker_fault(tokens: list[str], inputs: list[str], device: Device) -> str:
    try:
        for token in tokens:
            (_reach_bucket if files.is_url(token) else _reach_folder)(token)
        if unseen := [path for path in inputs if not files.matches(path)]:
            return f"the input {unseen[0]} is not there. Put it on a shared disk, or set `cache` to a bucket."
        if device == "gpu":
            require_gpu()
    except InputError as error:
        return str(error)
    return ""


def _reach_folder(token: str) -> None:
    try:
        tempfile.TemporaryFile(dir=token).close()
    except OSError as error:
        raise InputError(
            f"{Path(token).parent} is not the folder that this machine has, or cannot be written ({error.strerror}). "
            'Mount it at the same path, or set `cache` to a folder that all share or to a bucket, as in "s3://name/cache".'
        ) from error


def _reach_bucket(token: str) -> None:
    url, _, name = token.rpartition("/")
    try:
        (objects := Objects(url)).write(name, objects.read(name))
    except (OSError, InputError, RunFailed) as error:
        raise InputError(
            f"it cannot read and write {url} ({error}). Give it the same endpoint and credentials as this machine, "
            "and for S3 the `s3` extra."
        ) from error
