"""The keys of a covariate that say how it is made from its raster."""

from typing import Literal, Self

from pydantic import BaseModel, Field, PositiveFloat, PositiveInt, model_validator

from mapcube.covariates.indices import BANDS_OF, MODIS_BANDS
from mapcube.covariates.suitability import SPOROGONY, Sporogony
from mapcube.messages import listing


class Derivation(BaseModel):
    """How a covariate is made from its raster."""

    resampling: Literal["auto", "nearest", "bilinear", "average", "mode"] = "auto"
    """How it comes onto the run's grid. "auto" is "average" if its cells are smaller, else "bilinear"."""
    classes: list[int] | None = Field(None, min_length=1)
    """Gives the share of a pixel's classified area, from 0 to 1, that is in these classes."""
    index: Literal["evi", "tcb", "tcw", "pf_suitability", "pv_suitability"] | None = None
    """Computes EVI, tasselled-cap brightness or wetness, or temperature suitability for a species."""
    bands: dict[str, PositiveInt | str] | None = None
    """Where a spectral index finds `red`, `nir`, `blue` and its other bands: text for `{band}` in `path`, a band's
    number, or a variable. By default, MODIS's band numbers."""
    scale: PositiveFloat = 1.0
    """A value is multiplied by this, after the file's own scale and offset. Reflectance must come out as a fraction,
    within ±10, and temperature in Celsius, within ±100."""
    offset: float = 0.0
    """Added after `scale`: -273.15 for kelvin."""
    fill_gaps: bool = False
    """Fill the cells that a date lacks, as under cloud."""
    summary: Literal["mean", "sd", "spatial_sd"] | None = None
    """The "mean" (the default) or "sd" of a pixel over the year's dates, which `{date}` in `path` can give; or
    "spatial_sd", the sd of the source's cells within the pixel, averaged over the dates. Dates have equal weight,
    and an sd divides by n."""
    degree_days: PositiveFloat | None = None
    """The degree-days (°C) until a mosquito is infectious, in a suitability index. By default 111 for P. falciparum
    and 105 for P. vivax."""
    base_temperature: float | None = None
    """The temperature (°C) above which they count. By default 16 for P. falciparum and 14.5 for P. vivax."""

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
