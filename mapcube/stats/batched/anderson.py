"""Anderson's acceleration of a fixed-point iteration (Walker and Ni 2011)."""

import numpy as np

_REMEMBERED = 6  # steps


class Anderson:
    """Mixes the ends of the last few steps so that their residuals cancel as far as they can."""

    def __init__(self) -> None:
        self._steps: list[tuple[np.ndarray, np.ndarray, np.ndarray]] = []

    def mixed(self, end: np.ndarray, residual: np.ndarray, weighted: np.ndarray | None = None) -> np.ndarray:
        """A residual's squared size is its product with `weighted`, or else with itself."""
        self._steps = [*self._steps[-_REMEMBERED:], (end, residual, residual if weighted is None else weighted)]
        ends, changes, weighted_changes = (np.diff(history, axis=0) for history in zip(*self._steps, strict=True))
        gram = weighted_changes @ changes.T
        ridge = (1e-6 * gram.trace() + 1e-12) * np.eye(len(gram))
        return end - np.linalg.solve(gram + ridge, weighted_changes @ residual) @ ends
