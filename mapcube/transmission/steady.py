"""The steady state that has a given incidence. With the drivers held, the model is linear, so no spin-up is needed."""

from typing import NamedTuple

import numpy as np

from mapcube.transmission.parameters import SPECIES, YEAR_DAYS
from mapcube.transmission.system import DRIVERS, INDEX, STATE, System, structure

_MOST_ROUNDS = 200
_MOST_FORCE = 0.99  # of 1 / latency, which the force of infection never reaches
_BLOCKS = [
    slice(INDEX[species, "S"], max(k for key, k in INDEX.items() if key[0] == species) + 1) for species in SPECIES
]


class Steady(NamedTuple):
    state: np.ndarray  # (compartments, patches)
    incidence: np.ndarray  # this and the rest by species and patch; cases per person and year
    force: np.ndarray  # lambda, before nets and spraying
    infectious: np.ndarray

    @property
    def contact(self) -> np.ndarray:
        """The lambda / I that keeps it, in a patch on its own."""
        return np.divide(self.force, self.infectious, out=np.zeros(self.force.shape), where=self.infectious > 0)


def steady_state(system: System, incidence: np.ndarray, tolerance: float) -> Steady:
    """Under the first month's controls and no season; as near to `incidence` as can be.

    Cases rise ever more slowly with the force of infection, so scaling the force by the shortfall climbs to the least
    force that gives them.
    """
    species, first = len(SPECIES), system.regime[:1]
    most = _MOST_FORCE / system.latency[:, None]
    drivers = np.zeros((len(DRIVERS), incidence.shape[1]))
    drivers[DRIVERS.index(("vivax", "untriggered"))] = 1
    wanted = np.minimum(incidence / YEAR_DAYS / 10, most)
    for _ in range(_MOST_ROUNDS):
        drivers[:species] = force = wanted
        state, terms = _solve(system, drivers)
        cases = YEAR_DAYS * system.count("cases", terms[None], first)[0]
        wanted = np.minimum(force * incidence / np.where(cases > 0, cases, np.inf), most)
        before, drivers = drivers, system.weights @ state
        settled = np.allclose(drivers[species:], before[species:], rtol=0, atol=tolerance / 100)
        if settled and np.allclose(wanted, force, rtol=tolerance, atol=0):
            break
    unprotected = np.maximum(system.unprotected[0], 1e-12)
    return Steady(state, cases, force / (1 - force * system.latency[:, None]) / unprotected, drivers[:species])


def _solve(system: System, drivers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The state, and the terms. Solving for the ratios to S keeps rare compartments accurate."""
    products, size, patches = structure().products, len(STATE), drivers.shape[1]
    factor = np.vstack([np.ones((size, patches)), drivers[products[:, 0]]])
    source = np.append(np.arange(size), products[:, 1])
    target, term = system.entries.T
    matrix = np.zeros((size, size, patches))
    np.add.at(matrix, (target, source[term]), system.rates[system.regime[0]] * factor[term])
    state = np.ones((size, patches))
    for block in _BLOCKS:
        by_patch = np.moveaxis(matrix[block, block], -1, 0)
        state[block][1:] = np.maximum(np.linalg.solve(by_patch[:, 1:, 1:], -by_patch[:, 1:, :1])[..., 0].T, 0)
        state[block] /= state[block].sum(axis=0)
    return state, factor * state[source]
