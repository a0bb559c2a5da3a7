"""The keys of a covariate that say how it is made from its raster. docs/covariates.md describes them."""

from typing import Literal, Self

from pydantic import BaseModel, Field, PositiveFloat, PositiveInt, model_validator

from mapcube.covariates.indices import BANDS_OF, MODIS_BANDS
from mapcube.covariates.suitability import SPOROGONY, Sporogony
from mapcube.errors import listing


class Derivation(BaseModel):
    resampling: Literal["auto", "nearest", "bilinear", "average", "mode"] = "auto"
    classes: list[int] | None = Field(None, min_length=1)
    index: Literal["evi", "tcb", "tcw", "pf_suitability", "pv_suitability"] | None = None
    bands: dict[str, PositiveInt | str] | None = None
    scale: PositiveFloat = 1.0
    offset: float = 0.0
    fill_gaps: bool = False
    summary: Literal["mean", "sd", "spatial_sd"] | None = None
    degree_days: PositiveFloat | None = None
    base_temperature: float | None = None

    @property
    def is_asked_for(self) -> bool:
        return bool(self.classes or self.index or self.fill_gaps or self.summary or self.is_rescaled)

    @property
    def is_rescaled(self) -> bool:
        return (self.scale, self.offset) != (1, 0)

    @property
    def sporogony(self) -> Sporogony | None:
        usual = SPOROGONY.get(self.index or "")
        given = self.model_dump(include=set(Sporogony._fields), exclude_none=True)
        return usual._replace(**given) if usual else None

    @model_validator(mode="after")
    def _keys_go_together(self) -> Self:
        needed = BANDS_OF.get(self.index or "", ())
        if self.classes and (self.index or self.fill_gaps or self.is_rescaled):
            raise ValueError("classes are not measurements. Remove `index`, `fill_gaps`, `scale` and `offset`")
        if (self.classes or self.summary == "spatial_sd") and self.resampling not in ("auto", "average"):
            raise ValueError("a share or a spatial sd is taken over a pixel's whole area. Remove `resampling`")
        if self.resampling == "mode" and self.is_asked_for:
            raise ValueError('resampling = "mode" is for classes as they are stored. Remove it, or the other keys')
        if self.bands is not None and not needed:
            raise ValueError(f"`bands` is for an `index` of {listing(BANDS_OF)}. Set one, or use `band`")
        if self.bands is not None and not set(needed) <= set(self.bands) <= set(MODIS_BANDS):
            raise ValueError(
                f"`bands` has {listing(self.bands) or 'nothing'}. For {self.index}, give {listing(needed)}"
            )
        if self.sporogony is None and (self.degree_days, self.base_temperature) != (None, None):
            raise ValueError(f"`degree_days` and `base_temperature` are for {listing(SPOROGONY)}. Remove them")
        if self.sporogony and self.summary == "spatial_sd":
            raise ValueError('suitability comes from the mean temperature of a pixel. Use summary = "mean" or "sd"')
        return self
