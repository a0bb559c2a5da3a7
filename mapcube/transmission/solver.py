"""The compiled integrator. It knows no compartment: tables say what flows where.

The method is the ten-stage, fourth-order SSP Runge-Kutta. A step is a convex combination of Euler steps a sixth as
long, so nothing goes negative while no rate exceeds 6 / step. Patches are the last axis, along which loops vectorise.
"""

import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

_STAGE_TIMES = (0.0, 1 / 6, 1 / 3, 1 / 2, 2 / 3, 1 / 3, 1 / 2, 2 / 3, 5 / 6, 1.0)


def _compiled(function: Callable[..., None]) -> Any:
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written to
        return numba.njit(**options)(function)


@_compiled
def integrate(
    states: np.ndarray,  # (months + 1, compartments, patches): the first is given, the others are filled
    exposure: np.ndarray,  # (months, terms, patches), zeros: each term's integral over the month, in days
    month_days: float,
    steps: np.ndarray,  # by month; the first month is a January
    regime: np.ndarray,  # by month
    rates: np.ndarray,  # (regimes, entries, patches)
    entries: np.ndarray,  # (entries, 2): the compartment that changes, by the rate times which term
    products: np.ndarray,  # (driver, compartment) of each term after the compartments themselves
    parts: np.ndarray,  # (driver, compartment), with `weights`: each driver is a weighted sum of compartments
    weights: np.ndarray,
    contact: np.ndarray,  # (species, patches). The first drivers become each species' force of infection
    swing: np.ndarray,  # (months, 2, patches): the season's coefficients of cosine and sine
    unprotected: np.ndarray,  # (months, patches)
    mixing: np.ndarray,  # (from patch, to patch)
    latency: np.ndarray,  # days, by species
    drivers: np.ndarray,  # scratch: (drivers, patches)
    terms: np.ndarray,  # scratch: (terms, patches)
    scratch: np.ndarray,  # (2, compartments, patches)
) -> None:
    size, patches = states.shape[1], states.shape[2]
    cells, term_cells = size * patches, terms.size
    change, flat_change, kept = scratch[0], scratch[0].reshape(cells), scratch[1].reshape(cells)
    flat_terms, flat_drivers = terms.reshape(term_cells), drivers.reshape(drivers.size)
    for month in range(len(steps)):
        month_rates, step_days = rates[regime[month]], month_days / steps[month]
        before, state = states[month].reshape(cells), states[month + 1].reshape(cells)
        integral = exposure[month].reshape(term_cells)
        for k in range(cells):
            state[k] = flat_terms[k] = before[k]
        for step in range(steps[month]):
            for stage in range(10):
                for k in range(flat_drivers.size):
                    flat_drivers[k] = 0.0
                for k in range(len(parts)):
                    driver, source, weight = parts[k, 0], parts[k, 1], weights[k]
                    for j in range(patches):
                        drivers[driver, j] += weight * terms[source, j]

                angle = math.pi / 6 * (month + (step + _STAGE_TIMES[stage]) / steps[month])
                cosine, sine = math.cos(angle), math.sin(angle)
                for species in range(len(latency)):
                    for i in range(patches):
                        flat_change[i] = 0.0
                    for j in range(patches):
                        season = max(1 + swing[month, 0, j] * cosine + swing[month, 1, j] * sine, 0.0)
                        biting = season * contact[species, j] * drivers[species, j]
                        for i in range(patches):
                            flat_change[i] += mixing[j, i] * biting
                    for i in range(patches):
                        force = unprotected[month, i] * flat_change[i]
                        drivers[species, i] = force / (1 + force * latency[species])

                for k in range(len(products)):
                    driver, source = products[k, 0], products[k, 1]
                    for j in range(patches):
                        terms[size + k, j] = drivers[driver, j] * terms[source, j]
                for k in range(term_cells):
                    integral[k] += step_days / 10 * flat_terms[k]
                for k in range(cells):
                    flat_change[k] = 0.0
                for k in range(len(entries)):
                    target, term = entries[k, 0], entries[k, 1]
                    for j in range(patches):
                        change[target, j] += month_rates[k, j] * terms[term, j]
                for k in range(cells):
                    flat_terms[k] += step_days / 6 * flat_change[k]

                if stage == 4:
                    for k in range(cells):
                        kept[k] = (state[k] + 9 * flat_terms[k]) / 25
                        flat_terms[k] = (3 * state[k] + 2 * flat_terms[k]) / 5
            for k in range(cells):
                state[k] = flat_terms[k] = kept[k] + 3 * flat_terms[k] / 5
