"""What no parameter set knows about a patch: its mosquitoes, and how its health system changed.

A first pass finds, year by year, the transmission that gives the burden under an unchanged health system. Its smooth
trend, shared by the species, is put down to the health system. A second pass leaves the rest to the mosquitoes.
"""

from typing import NamedTuple

import numpy as np

from mapcube.transmission.interventions import Controls
from mapcube.transmission.parameters import Values
from mapcube.transmission.setting import Setting
from mapcube.transmission.simulation import Member, with_health_system, without_mass_treatment
from mapcube.transmission.steady import steady_state
from mapcube.transmission.system import System

TOLERANCE = 0.01  # in log cases
_ROUGH_TOLERANCE = 0.03  # of the first pass
_MOST_TRIALS = 12  # of one year
_STEPS = 2  # a month, at least: enough for a year's cases
_SPIN_UP_YEARS = 2  # from the steady state to the seasonal cycle
_FEWEST_CASES = 0.1  # stands for zero, so that transmission can return
_ELASTICITY = 2.0  # a first guess at d log cases / d log contact within a year
_MOST_CONTACT, _LEAST_CONTACT = 0.999, 1e-4  # of the contact among countless mosquitoes
_REACH = (0.02, 0.95)
_STIFFNESS = (1.0, 10.0)  # penalties on the first and second differences of the health system's trend


class Imputed(NamedTuple):
    """Over the years of the burden."""

    system: System
    start: np.ndarray
    end: np.ndarray
    ceiling: np.ndarray  # (species, patches): the last year's incidence, fitted or given, whichever is less
    health_system: np.ndarray  # (years, patches), over all the setting's years
    contact: np.ndarray  # this and the next: (years, species, patches)
    cases: np.ndarray


def impute(setting: Setting, values: Values, burden: np.ndarray) -> Imputed:
    """`burden` is cases by year, species and patch, from the setting's first year, with no gap."""
    controls, people = setting.controls(), setting.population
    target = np.where(burden.any(axis=0), np.maximum(burden, _FEWEST_CASES), 0) / people
    start, steady_contact, leverage = _first_year(setting, values, controls, target[0])
    system = System(setting, values, controls)
    for _ in range(_SPIN_UP_YEARS):
        start, steady_contact, _ = _fit_year(system, start, 0, target[0], steady_contact, _ROUGH_TOLERANCE)
    growth = np.divide(target[1:], target[:-1], out=np.ones(target[1:].shape), where=target[1:] > 0)
    guess = steady_contact * np.concatenate([np.ones(target[:1].shape), growth]) ** (1 / _ELASTICITY)
    contact = _fit_years(system, start, target, guess, _ROUGH_TOLERANCE)[1]

    first = values["health_system_reach"]
    stated = np.isfinite(controls["health_system"][: 12 * len(target)]).any(axis=0)
    reach = first + np.where(stated, 0, _health_system_change(contact, leverage))
    reach = np.clip(reach, min(_REACH[0], first), max(_REACH[1], first))
    guess = contact / np.maximum(1 - leverage * (reach - first)[:, None], 0.05)
    reach = np.pad(reach, ((0, len(setting.years) - len(reach)), (0, 0)), "edge")
    system = System(setting, values, with_health_system(controls, reach))
    end, contact, incidence = _fit_years(system, start, target, guess, TOLERANCE)
    return Imputed(system, start, end, np.minimum(incidence[-1], target[-1]), reach, contact, incidence * people)


def project(imputed: Imputed, values: Values, weights: np.ndarray, projection: str) -> Member:
    """Carry the mosquitoes on to the setting's last year.

    Near its threshold the model grows without bound on a small error. So they are never more than would hold the last
    year's cases under the last year's interventions: "steady" takes that number, "trend" their recent mean if less.
    """
    last, setting = len(imputed.contact) - 1, imputed.system.setting
    system, state, contact = imputed.system.repeating(last), imputed.end, list(imputed.contact)
    recent = np.average(imputed.contact, axis=0, weights=weights)
    for year in range(last + 1, len(setting.years)):
        guess, most = (recent, recent) if projection == "trend" else (contact[-1], np.inf)
        state, own, _ = _fit_year(system, state, year, imputed.ceiling, guess, TOLERANCE / 5, most)
        contact.append(own)
    return Member(values, imputed.start, system.mosquitoes(np.array(contact)), imputed.health_system)


def _first_year(
    setting: Setting, values: Values, controls: Controls, target: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The steady state, its contact, and the share of transmission that a unit of the health system's reach removes."""
    controls = without_mass_treatment(controls)
    usual = steady_state(System(setting, values, controls), target, _ROUGH_TOLERANCE)
    reach = np.nan_to_num(controls["health_system"][0], nan=values["health_system_reach"])
    full = controls | {"health_system": np.ones(controls["health_system"].shape)}
    needed = steady_state(System(setting, values, full), target, _ROUGH_TOLERANCE).contact
    remaining = np.divide(usual.contact, needed, out=np.ones(needed.shape), where=needed > 0)
    return usual.state, usual.contact, np.maximum(1 - remaining, 0) / np.maximum(1 - reach, 1e-3)


def _health_system_change(contact: np.ndarray, leverage: np.ndarray) -> np.ndarray:
    """(years, patches): the change in reach since the first year that explains the trend in `contact`."""
    mean, identity = contact.mean(axis=0), np.eye(len(contact))
    relative = np.divide(contact, mean, out=np.zeros(contact.shape), where=mean > 0)
    weight = np.where(mean > 0, leverage, 0)
    informed = weight.sum(axis=0) > 0.05  # else treatment changes too little to be seen
    weight = weight / np.where(informed, weight.sum(axis=0), 1)
    differences = [np.diff(identity, order, axis=0) for order in (1, 2)]
    penalty = sum(stiffness * own.T @ own for stiffness, own in zip(_STIFFNESS, differences, strict=True))
    trend = np.linalg.solve(identity + penalty, (relative * weight).sum(axis=1))
    fall = 1 - trend / np.maximum(trend[0], 0.05)
    change = np.divide(fall, (weight * leverage).sum(axis=0), out=np.zeros(fall.shape), where=informed)
    change[0] = 0
    return change


def _fit_years(
    system: System, state: np.ndarray, target: np.ndarray, guess: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    contact, incidence = np.empty(target.shape), np.empty(target.shape)
    for year in range(len(target)):
        state, contact[year], incidence[year] = _fit_year(system, state, year, target[year], guess[year], tolerance)
    return state, contact, incidence


def _fit_year(
    system: System,
    state: np.ndarray,
    year: int,
    target: np.ndarray,
    guess: np.ndarray,
    tolerance: float,
    most: np.ndarray | float = np.inf,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The year's last state, its contact and its incidence: a secant search in every patch and species at once."""
    present, regime = target > 0, system.regime[12 * year : 12 * year + 12]
    most = np.minimum(most, _MOST_CONTACT * system.most_contact)
    least = np.minimum(_LEAST_CONTACT * system.most_contact, most)
    proposal, slope, earlier = np.clip(guess, least, most) * present, np.full(target.shape, _ELASTICITY), None
    for _ in range(_MOST_TRIALS):
        contact = proposal
        states, exposure = system.advance(state, year, contact, _STEPS)
        incidence = system.count("cases", exposure, regime).sum(axis=0)
        shortfall = np.log((target + 1e-300) / (incidence + 1e-300)) * present
        pinned = np.where(shortfall > 0, contact >= most, contact <= least)
        searching = (np.abs(shortfall) > tolerance) & ~pinned
        if not searching.any():
            break
        position = np.log(contact + 1e-300)
        if earlier is not None:
            moved = position - earlier[0]
            slope = np.divide(earlier[1] - shortfall, moved, out=slope, where=np.abs(moved) > 1e-6).clip(0.02, 20)
        earlier = position, shortfall
        step = np.clip(shortfall / slope, -3, 1.5) * searching
        proposal = np.clip(contact * np.exp(step), least, most) * present
    return states[-1], contact, incidence
