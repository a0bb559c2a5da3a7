"""What a fine cell's bands or class become before they are averaged."""

from collections.abc import Sequence

import numpy as np

MODIS_BANDS = ("red", "nir", "blue", "green", "nir2", "swir1", "swir2")  # bands 1 to 7
# Lobser and Cohen (2007), for MODIS nadir reflectance.
TASSELLED_CAP = {
    "tcb": (0.4395, 0.5945, 0.2460, 0.3918, 0.3506, 0.2136, 0.2678),
    "tcw": (0.1147, 0.2489, 0.2408, 0.3132, -0.3122, -0.6416, -0.5087),
}
BANDS_OF = {"evi": MODIS_BANDS[:3], "tcb": MODIS_BANDS, "tcw": MODIS_BANDS}


def evi(red: np.ndarray, nir: np.ndarray, blue: np.ndarray) -> np.ndarray:
    """The enhanced vegetation index. Over cloud and snow its denominator nears zero, so beyond +-1 it is NaN."""
    denominator = nir + 6 * red - 7.5 * blue + 1
    with np.errstate(divide="ignore", invalid="ignore"):
        index = 2.5 * (nir - red) / denominator
    return np.where((denominator > 0) & (np.abs(index) <= 1), index, np.nan)


def spectral_index(name: str, reflectances: Sequence[np.ndarray]) -> np.ndarray:
    """From the bands of `BANDS_OF[name]`, as fractions."""
    if name == "evi":
        return evi(*reflectances)
    return np.asarray(sum(weight * band for weight, band in zip(TASSELLED_CAP[name], reflectances, strict=True)))


def in_classes(cover: np.ndarray, classes: Sequence[int]) -> np.ndarray:
    """1 or 0, and NaN where the class is unknown: its mean over an area is the classes' share."""
    return np.where(np.isnan(cover), cover, np.isin(cover, classes))
