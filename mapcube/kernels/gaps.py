"""Fill a covariate's gaps from nearby pixels."""

import numpy as np

REACH = 16  # pixels


def nearby_means(padded: np.ndarray, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """For each gap, the mean of the valid pixels in the smallest square around it that has any, else NaN.

    `padded` has REACH more pixels on every side than `rows` and `columns` count, so tiling changes nothing.
    """
    valid = np.isfinite(padded)
    running = np.pad(np.stack([np.where(valid, padded, 0), valid]), ((0, 0), (1, 0), (1, 0)))
    running = running.cumsum(axis=1, dtype=float).cumsum(axis=2)
    means = np.full(len(rows), np.nan)
    for radius in range(REACH, 0, -1):
        top, left = rows + REACH - radius, columns + REACH - radius
        bottom, right = top + 2 * radius + 1, left + 2 * radius + 1
        total, count = (
            running[:, bottom, right] - running[:, top, right] - running[:, bottom, left] + running[:, top, left]
        )
        np.divide(total, count, out=means, where=count > 0)
    return means
