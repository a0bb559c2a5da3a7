"""The [validation] section. docs/methods/cross-validation.md describes the method."""

from typing import Literal, Self

from pydantic import Field, model_validator

from mapcube.stages.sections import Section, Years


class Validation(Section):
    """Cross-validation of the map: it is fitted again without each fold of the counts or surveys."""

    schemes: list[Literal["random", "spatial", "interleaved"]] = Field(["random", "spatial"], min_length=1)
    """How units and survey sites are dealt to folds: at random, in blocks of neighbours, or in turn."""
    folds: int = Field(5, ge=2, le=1000)
    """The number of folds in each scheme. Each costs as much as the map's own fits."""
    blocks: int | None = Field(None, ge=2, le=100_000)
    """The number of blocks that the spatial scheme cuts each region into; by default, one for each fold."""
    years: Years | None = None
    """The years whose counts are fitted and scored; by default, all that the map fits. Surveys are all scored."""

    @model_validator(mode="after")
    def _keys_agree(self) -> Self:
        if self.blocks and self.blocks < self.folds:
            raise ValueError(f"{self.blocks} `blocks` cannot fill {self.folds} `folds`. Raise `blocks`, or remove it")
        if len(set(self.schemes)) < len(self.schemes):
            raise ValueError("`schemes` names a scheme twice. Name each once")
        return self
