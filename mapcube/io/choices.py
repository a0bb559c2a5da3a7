"""The error for a file that holds several data sets."""

from collections.abc import Sequence

from mapcube.messages import InputError


class ChoiceNeeded(InputError):
    """One of `choices`, the file's layers or variables, must be named."""

    def __init__(self, *problems: str, choices: Sequence[str] = ()) -> None:
        super().__init__(*problems)
        self.choices = list(choices)
