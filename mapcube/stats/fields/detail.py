"""What gives a field on a mesh its stated variance at every place.

Finite elements give the nodes too much variance, and linear interpolation gives the places between them too little, so
that the mesh would show in a map of uncertainty. The nodes are therefore smoothed until theirs is right, and each edge
gets a draw of detail that `mesh.edge_weights` spreads over its triangles. Both amounts come from the field's spectrum
on an equilateral mesh. Hyperparameters are (log range, log sd).
"""

from functools import cache

import numpy as np
from scipy import sparse

from mapcube.stats.fields.mesh import Mesh

_LOG_LENGTHS = np.linspace(-3, 3, 61) + np.log(0.2)  # of an edge, in ranges


class Detail:
    def __init__(self, mesh: Mesh) -> None:
        ends, nodes = mesh.edges[0], sparse.eye_array(len(mesh.nodes), format="csr")
        self._differences = nodes[ends[:, 0]] - nodes[ends[:, 1]]
        self._log_lengths = np.log(np.linalg.norm(self._differences @ mesh.nodes, axis=1))

    def smoothing(self, theta: np.ndarray) -> sparse.csr_array:
        """The matrix that takes the nodes' values to what is added to them."""
        shares = np.interp(self._log_lengths - theta[0], _LOG_LENGTHS, _on_a_lattice(True)[0])
        return (self._differences.T * (-shares / 6)).tocsr() @ self._differences

    def sd(self, theta: np.ndarray, smoothed: bool = True) -> np.ndarray:
        """By edge: that of the difference between its ends, which for short edges is in proportion to their length."""
        lengths = self._log_lengths - theta[0]
        log_sd = np.interp(lengths, _LOG_LENGTHS, _on_a_lattice(smoothed)[1])
        return np.exp(theta[1] + log_sd + np.minimum(lengths - _LOG_LENGTHS[0], 0))


@cache
def _on_a_lattice(smoothed: bool) -> tuple[np.ndarray, np.ndarray]:
    """By length of edge: how far a node moves to its neighbours' mean, and the log sd of the differences then."""
    even = (np.arange(-48, 48) + 0.5) / 48
    waves, share = np.pi * even**3, even**2 / np.sum(even**2)  # dense at the long waves, which hold the variance
    weight = np.outer(share, share).ravel()
    roughness = (1 - (np.cos(waves) + np.cos(waves[:, None]) + np.cos(waves + waves[:, None])) / 3).ravel()
    mass = 4 * np.sqrt(3) * np.exp(2 * _LOG_LENGTHS[:, None])  # times kappa squared
    spectrum = 4 * np.pi * mass / (mass + 2 * np.sqrt(3) * roughness) ** 2
    variance, first, second = (spectrum @ (weight * roughness**power) for power in range(3))
    # The smaller root of: variance - 2 move first + move^2 second = 1.
    root = np.maximum(first - np.sqrt(first**2 - second * (variance - 1)), 0) / second
    move = root if smoothed else np.zeros_like(root)
    return move, np.log((spectrum * (1 - move[:, None] * roughness) ** 2) @ (2 * weight * roughness)) / 2
