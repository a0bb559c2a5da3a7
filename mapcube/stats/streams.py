"""Random streams named by what they are for, so that no result depends on workers, chunks or order."""

import hashlib

import numpy as np


def stream(seed: int, *names: str | int) -> np.random.Generator:
    """The generator for one purpose, such as `stream(seed, "fit", region, year, member)`."""
    digest = hashlib.sha256("\0".join(map(str, names)).encode()).digest()
    return np.random.default_rng([seed, int.from_bytes(digest[:16], "little")])
