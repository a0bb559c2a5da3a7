"""The [validation] section. docs/methods/cross-validation.md describes the method."""

from typing import Literal, Self

from pydantic import Field, model_validator

from mapcube.stages.sections import Section, Years

Scheme = Literal["random", "spatial", "interleaved", "unit_years", "last_year"]
IN_TIME = ("unit_years", "last_year")  # the schemes that leave a unit's other years in the fit


class Validation(Section):
    """Cross-validation of the map: it is fitted again without each fold of the counts or surveys."""

    schemes: list[Scheme] | None = Field(None, min_length=1)
    """What is hidden. Whole units and survey sites: at "random", in "spatial" blocks of neighbours, or "interleaved" in
    turn. Counts alone: "unit_years" at random, or all of the "last_year". By default "random" and "spatial", and with
    counts in several years that are fitted jointly, "unit_years" and "last_year" too."""
    folds: int = Field(5, ge=2, le=1000)
    """The number of folds in each scheme. Each costs as much as the map's own fits."""
    blocks: int | None = Field(None, ge=2, le=100_000)
    """The number of blocks that the spatial scheme cuts each region into; by default, one for each fold."""
    years: Years | None = None
    """The years whose counts are scored; by default, all that the map fits. Surveys are all scored."""

    @property
    def in_space(self) -> list[str]:
        return [scheme for scheme in self.schemes or ("random", "spatial") if scheme not in IN_TIME]

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.blocks and self.blocks < self.folds:
            raise ValueError(f"{self.blocks} `blocks` cannot fill {self.folds} `folds`. Raise `blocks`, or remove it")
        if self.schemes and len(set(self.schemes)) < len(self.schemes):
            raise ValueError("`schemes` names a scheme twice. Name each once")
        return self
