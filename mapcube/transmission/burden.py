"""The cases that the model is calibrated to, and random versions of them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtri

from mapcube.messages import InputError, Notes, counted, listing
from mapcube.quantities.unit_frames import Z_95, as_array, check_bounds, refuse, require, tidy
from mapcube.stats.streams import stream
from mapcube.transmission.parameters import SPECIES
from mapcube.transmission.setting import Setting

ENDS = ("", "_lower", "_upper")
ERRORS = ("shared", "shared_by_unit", "shared_by_all", "independent")
_LEAST_SD = 0.025  # of log cases
_UNBOUNDED_SD = 0.1  # of log cases without bounds, beside their Poisson noise


@dataclass(frozen=True)
class Burden:
    """By year, species and patch, from the setting's first year to the last with a figure. NaN is unknown."""

    species: tuple[str, ...]
    only_reported: tuple[bool, ...]  # for each of SPECIES: whether its `cases` are the reported ones, for want of all
    cases: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    reported: np.ndarray  # where they are known beside all cases

    @property
    def sd(self) -> np.ndarray:
        """Of log(cases + 1)."""
        stated = np.maximum((np.log1p(self.upper) - np.log1p(self.lower)) / (2 * Z_95), _LEAST_SD)
        return np.where(np.isnan(stated), np.sqrt(_UNBOUNDED_SD**2 + 1 / (self.cases + 1)), stated)

    def of_years(self, years: slice) -> "Burden":
        arrays = (own[years] for own in (self.cases, self.lower, self.upper, self.reported))
        return Burden(self.species, self.only_reported, *arrays)

    def draws(self, ids: Sequence[str], members: int, seed: int, errors: str = "shared") -> np.ndarray:
        """By member. The bounds are 95% limits either side of a median. Patches with one id share their errors."""
        even = np.tile(ndtri(even_shares(members)) / Z_95, (len(self.cases) if errors == "independent" else 1, 1))
        sources = [""] * len(ids) if errors == "shared_by_all" else ids
        z = [stream(seed, "transmission", "burden", own).permuted(even, axis=1) for own in sources]
        by_member = np.transpose(z)[:, :, None]
        bound = np.where(by_member > 0, self.upper, self.lower)
        ratio = np.nan_to_num((bound + 1) / (self.cases + 1), nan=1)
        return np.maximum((self.cases + 1) * ratio ** np.abs(by_member) - 1, 0)


def even_shares(members: int) -> np.ndarray:
    return (np.arange(members) + 0.5) / members


def read_burden(setting: Setting, table: pd.DataFrame, notes: Notes, name: str = "burden") -> Burden:
    require(table, name, ["unit_id", "species", "year"])
    if "reported" not in table:
        require(table, name, ["cases"])
    if unknown := sorted(set(table["species"].astype(str)) - set(SPECIES)):
        raise InputError(f"{name}: the species {listing(unknown)} is not modelled; write {' or '.join(SPECIES)}")
    given, only_reported = tuple(own for own in SPECIES if own in set(table["species"])), dict.fromkeys(SPECIES, False)
    arrays = np.full((4, len(setting.years), len(SPECIES), len(setting.ids)), np.nan)
    for species in given:
        label, rows = f"{name} of P. {species}", table[table["species"] == species]
        only_reported[species], arrays[:, :, SPECIES.index(species)] = _of_species(setting, rows, label)
    if not np.nansum(arrays[0]):
        raise InputError(f"{name}: has no case to calibrate to; give some")
    arrays = arrays[:, : np.flatnonzero(np.isfinite(arrays[0]).any(axis=(1, 2)))[-1] + 1]
    if gaps := int(np.isnan(arrays[0][:, [SPECIES.index(own) for own in given]]).sum()):
        notes.append(
            f"The transmission model has no burden for {counted(gaps, 'year')} of a patch and species. It follows the "
            "years on either side, and they do not count in the pseudo-likelihood."
        )
    return Burden(given, tuple(only_reported.values()), *arrays)


def _of_species(setting: Setting, table: pd.DataFrame, label: str) -> tuple[bool, np.ndarray]:
    """Whether only reported cases are known, and the arrays of a `Burden` by year and patch."""
    rows = tidy(table, label, [], [kind + end for kind in ("cases", "reported") for end in ENDS])
    check_bounds(rows, label, "cases")
    check_bounds(rows, label, "reported")
    check_places(setting, rows, label)
    only_reported = bool(rows["cases"].isna().all() and rows["reported"].notna().any())
    if only_reported:
        rows = rows.assign(**{f"cases{end}": rows[f"reported{end}"] for end in ENDS}, reported=np.nan)
    columns = [*(f"cases{end}" for end in ENDS), "reported"]
    arrays = np.array([as_array(rows, column, setting.ids, setting.years).T for column in columns])
    if lacking := [
        unit for unit, known in zip(setting.ids, np.isfinite(arrays[0]).any(axis=0), strict=True) if not known
    ]:
        raise InputError(f"{label}: has no figure for {listing(lacking)}; give one, zero if there is no such malaria")
    return only_reported, arrays


def check_places(setting: Setting, rows: pd.DataFrame, label: str) -> None:
    refuse(rows, ~rows["unit_id"].isin(setting.ids), label, "is not a patch; correct its id, or remove it")
    refuse(rows, ~rows["year"].isin(setting.years), label, "is outside the years; widen them, or remove it")


def interpolated(by_year: np.ndarray) -> np.ndarray:
    """Gaps follow the years on either side. A series with no figure stays NaN."""
    filled = pd.DataFrame(by_year.reshape(len(by_year), -1)).interpolate(limit_direction="both")
    return filled.to_numpy().reshape(by_year.shape)


def without_gaps(cases: np.ndarray) -> np.ndarray:
    return np.expm1(np.nan_to_num(interpolated(np.log1p(cases))))
