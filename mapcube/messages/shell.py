"""Write a command so that the user can paste it into their shell."""

import os
import re
import shlex
import sys
from contextlib import suppress

import psutil

_SHELLS = {"cmd": "cmd", "powershell": "powershell", "pwsh": "powershell", "bash": "sh", "sh": "sh", "zsh": "sh"}


def quoted(argument: object, shell: str | None = None) -> str:
    r"""For "sh", "cmd" or "powershell"; by default, for the one that started this program.

    >>> for shell in ("sh", "cmd", "powershell"):
    ...     print(quoted(r"C:\Côte d'Ivoire\$1.toml", shell))
    'C:\Côte d'"'"'Ivoire\$1.toml'
    "C:\Côte d'Ivoire\$1.toml"
    "C:\Côte d'Ivoire\`$1.toml"
    """
    text, shell = str(argument), shell or _parent_shell()
    if shell == "sh":
        return shlex.quote(text)
    if re.fullmatch(r"[\w.:/\\-]+", text):
        return text
    text = re.sub(r"(\\+)$", r"\1\1", text)  # or a last backslash would escape the closing quote
    return '"' + (re.sub(r"([$`])", r"`\1", text) if shell == "powershell" else text.replace("%", '"^%"')) + '"'


def _parent_shell() -> str:
    if sys.platform != "win32":
        return "sh"
    with suppress(psutil.Error, OSError):
        for parent in psutil.Process().parents():
            if shell := _SHELLS.get(os.path.splitext(parent.name())[0].lower()):
                return shell
    return "cmd"
