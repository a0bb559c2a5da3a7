"""A DHIS2 server, and the only code that sees the token."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any
from urllib.parse import urljoin, urlsplit

from mapcube.messages import InputError, RunFailed
from mapcube.remote.web import Say, Web

if TYPE_CHECKING:
    import requests

TOKEN = "DHIS2_TOKEN"
_LOOPBACK = ("localhost", "127.0.0.1", "::1")
_PAGE = 1000
_TOO_MUCH = ("E7128", "E7131")  # too many rows; the query timed out
_NEW_TOKEN = f"In DHIS2, make a personal access token under Edit profile, allow it GET, and put it in {TOKEN}."
_ACCESS = "Ask the server's administrator to let your account see these units and data."
_REMEDIES = {
    **dict.fromkeys(["E7120", "E7121", "E7123"], _ACCESS),
    "E7115": "Keep only data elements that are counts.",
    "E7124": "Check the ids of the data elements, and that your account may see them.",
}


class TooMuch(RunFailed):
    """A smaller query may be answered."""


def server_address(url: str) -> str:
    """The address without any page or part of the API. Raises ValueError if a token must not go there.

    >>> server_address("https://hmis.example/dhis/dhis-web-dashboard/#/")
    'https://hmis.example/dhis'
    """
    parts = urlsplit(url.strip())
    if "@" in url or "\\" in url:
        raise ValueError(f"the address holds a user name, a password or a backslash. Remove it, and set {TOKEN}")
    if not parts.hostname or parts.scheme not in ("https", "http") or parts.port == 0:
        raise ValueError("this is not a server's address. Write it as https://hmis.example.org")
    if parts.scheme == "http" and parts.hostname not in _LOOPBACK:
        raise ValueError("over http:// anybody on the way could read the token. Use https://")
    path = re.sub(r"/(api|apps|login(\.html)?|dhis-web-[^/]*)(/.*)?$", "", parts.path).rstrip("/")
    return f"{parts.scheme}://{parts.netloc}{path}"


class Server(Web):
    remedy = "Check the server's address: it is that of the login page, up to /dhis-web or /login."
    follows_redirects = False  # the token goes nowhere else

    def __init__(self, url: str, say: Say | None = None) -> None:
        super().__init__(say)
        try:
            self.url = server_address(url)
        except ValueError as error:
            raise InputError(f"DHIS2: {error}.") from None
        if not _token():
            raise InputError(f"{self.url}: the environment variable {TOKEN} is not set. {_NEW_TOKEN}")
        if not re.fullmatch(r"[\w.=+/-]+", _token(), re.ASCII):
            raise InputError(f"{TOKEN} holds a space, a quote or another character that no token has. Set it again.")
        self.session.auth = _signed  # which also keeps a password in ~/.netrc from taking its place
        self.session.trust_env = self.url.startswith("https")  # a proxy could read plain HTTP

    def ask(self, resource: str, **query: Any) -> dict[str, Any]:
        reply = self.json(f"{self.url}/api/{resource}", query)
        with self.understanding(resource):
            return dict(reply.items())

    def listed(self, resource: str, fields: str, **query: Any) -> list[dict[str, Any]]:
        """All of a resource. We count its pages, since `nextPage` may name another host behind a proxy."""
        found: dict[str, dict[str, Any]] = {}
        page = pages = 1
        with self.understanding(resource):
            while page <= pages:
                reply = self.ask(resource, fields=fields, pageSize=_PAGE, page=page, **query)
                found |= {entry["id"]: entry for entry in reply[resource]}
                pages, total = reply["pager"]["pageCount"], reply["pager"]["total"]
                page += 1
            if len(found) != total:  # items can move between pages
                reply = self.ask(resource, fields=fields, paging="false", **query)
                found = {entry["id"]: entry for entry in reply[resource]}
        if len(found) < total:
            raise RunFailed(f"{self.url}: sent {len(found):,} of its {total:,} {resource}. Try again later.")
        return list(found.values())

    @contextmanager
    def understanding(self, resource: str) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except (KeyError, IndexError, TypeError, ValueError, AttributeError):
            raise RunFailed(f"{self.url}: the reply of /api/{resource} is not as DHIS2's are. {self.remedy}") from None

    def _refusal(self, url: str, reply: "requests.Response") -> Exception:
        status, code, message = reply.status_code, "", ""
        with suppress(ValueError, AttributeError):
            code, message = (_masked(str(reply.json().get(key, ""))) for key in ("errorCode", "message"))
        said = " ".join(f"{status} {code} {message[:300]}".split())
        if reply.is_redirect:
            place = _masked(urljoin(url, re.split("[?;#]", reply.headers["Location"])[0]))
            remedy = _NEW_TOKEN if "login" in place.lower() else "If the server has moved there, give that address."
            return InputError(f"{url}: redirects to {place}, and the token follows no redirect. {remedy}")
        if status == 401:
            return InputError(f"{self.url}: refuses the token, which may have expired ({said}). {_NEW_TOKEN}")
        if code in _TOO_MUCH or status == 414:
            return TooMuch(f"{url}: even the smallest query fails ({said}). Try again later.")
        if status == 403 or code in _REMEDIES:
            return InputError(f"{url}: the server refuses this ({said}). {_REMEDIES.get(code, _ACCESS)}")
        if status == 409:
            return RunFailed(f"{url}: the server refuses this ({said}). Try again once its analytics are rebuilt.")
        return super()._refusal(url, reply)


def _token() -> str:
    return os.environ.get(TOKEN, "").strip()


def _signed(request: "requests.PreparedRequest") -> "requests.PreparedRequest":
    request.headers["Authorization"] = f"ApiToken {_token()}"
    return request


def _masked(text: str) -> str:
    """A server may quote what it was sent."""
    return text.replace(_token(), "***")
