"""A synthetic world's rasters, and its true incidence."""

from functools import cached_property

import numpy as np
from scipy.special import expit

from mapcube.geo.grid import KM_PER_DEGREE, Grid
from mapcube.stats.streams import stream
from mapcube.synthetic.world import World

_WAVES = 600
_PACES = (0.25, 0.7, 1.6)  # of the drift, in radians a year: swings, and so not the model's AR(1)


def district_effects(world: World, districts: int) -> np.ndarray:
    """(years, districts)."""
    lasting = stream(world.seed, "districts").normal(0, world.district_sd, districts)
    pace, phase = stream(world.seed, "district drift").uniform(0, [[_PACES[-1]], [2 * np.pi]], (2, districts))
    return lasting + world.district_drift_sd * np.sqrt(2) * np.cos(np.outer(world.years, pace) + phase)


class Surfaces:
    """The rasters on one window, as (years, rows, columns) or (rows, columns). Any tiling gives the same."""

    def __init__(self, world: World, window: Grid) -> None:
        self._world, self._window = world, window
        self._time = (np.array(world.years, np.float32) - np.float32(np.mean(world.years)))[:, None, None]

    @cached_property
    def covariates(self) -> dict[str, np.ndarray]:
        world, found = self._world, {}
        for k in range(world.static_covariates):
            found[f"terrain_{k + 1}"] = self._matern(f"terrain {k}", world.field_range_km * 0.5 ** (k % 4))
        for k in range(world.yearly_covariates):
            usual, anomaly = (self._matern(f"{part} {k}", world.field_range_km / 2) for part in ("mean", "swing"))
            found[f"climate_{k + 1}"] = usual + np.float32(0.4) * np.sin(self._time * (1 + k / 5) + k) * anomaly
        return found

    @cached_property
    def population(self) -> np.ndarray:
        return np.exp(5.5 + 1.1 * self._matern("towns", 40.0) + 0.02 * self._time)

    @cached_property
    def limits(self) -> np.ndarray:
        """0 in highlands, which are about 3% of the land."""
        return (self._matern("highlands", self._world.field_range_km / 3) < 1.9).astype(np.float32)

    def incidence(self, pixel: np.ndarray, district_effect: np.ndarray) -> np.ndarray:
        """True cases per person-year as (years, pieces), given each piece's pixel and its district's effects."""
        world, covariates = self._world, self.covariates.values()
        slopes = stream(world.seed, "slopes").normal(0, 0.7 / np.sqrt(max(len(covariates), 1)), len(covariates))
        eta = -4.0 + np.float32(world.trend) * self._time + world.field_sd * self._matern("field", world.field_range_km)
        for slope, values in zip(slopes, covariates, strict=True):
            eta += np.float32(slope) * values
        for k, pace in enumerate(_PACES if world.drift_sd else ()):
            for wave in (np.cos, np.sin):
                field = self._matern(f"drift {k} {wave.__name__}", world.field_range_km)
                eta += world.drift_sd / np.sqrt(len(_PACES)) * wave(pace * self._time) * field
        return 0.5 * expit(eta.reshape(len(eta), -1)[:, pixel] + district_effect) * self.limits.ravel()[pixel]

    def _matern(self, name: str, range_km: float) -> np.ndarray:
        """A Matern field of smoothness 1 and sd 1, as random waves: it owes nothing to the engine's meshes."""
        rng = stream(self._world.seed, "surface", name)
        quantile = (np.arange(_WAVES) + rng.random(_WAVES)) / _WAVES
        frequency = np.sqrt(8) / range_km * np.sqrt(quantile / (1 - quantile)) * KM_PER_DEGREE
        heading, phase = rng.uniform(0, 2 * np.pi, (2, _WAVES))
        down = np.outer(self._window.y, frequency * np.sin(heading)) + phase
        across = np.outer(self._window.x, frequency * np.cos(heading))
        waves = np.cos(down) @ np.cos(across).T - np.sin(down) @ np.sin(across).T
        return (waves * np.sqrt(2 / _WAVES)).astype(np.float32)
