"""Errors that stop a run. They are in English, since they reach no report."""

from collections.abc import Iterator
from contextlib import contextmanager


class _Explained(Exception):
    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = list(problems)

    def __str__(self) -> str:
        return "\n".join(self.problems)


class InputError(_Explained, ValueError):
    """Bad input or config. Each of `problems` names the file, the row or unit, the cause and the remedy."""


class RunFailed(_Explained, RuntimeError):
    """A run published nothing, though its inputs could be read. `problems` gives the cause and the remedy."""


class RunRejected(RunFailed):
    """A run finished, and failed the checks before publishing."""


class Problems:
    """Gathers the errors of independent checks, so that the user sees them all at once."""

    def __init__(self) -> None:
        self.found: list[str] = []

    def add(self, problem: str) -> None:
        if problem not in self.found:
            self.found.append(problem)

    @contextmanager
    def gathering(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            for problem in error.problems:
                self.add(problem)

    def raise_any(self) -> None:
        if self.found:
            raise InputError(*self.found)
