"""How much of a table's total a note is about, which is its rank."""

import numpy as np

from mapcube.messages import Message, Note, noted


def of_total(said: Message, part: float, whole: float, remedy: Message | None = None) -> Note:
    return noted(said, share=part / whole if whole > 0 else None, of="the table's total", remedy=remedy)


def of_gaps(said: Message, figures: np.ndarray, gaps: np.ndarray) -> Note:
    """The gaps in (places, periods) are taken to hold their place's mean, or else that of a middling place.

    A figure in a gap is the least that it holds.

    >>> figures = np.array([[90, np.nan], [10, 10]])
    >>> of_gaps(Message("A year is unknown."), figures, np.isnan(figures)).share
    0.45
    """
    known = np.isfinite(figures) & ~gaps
    if not (has_any := known.any(axis=1)).any():
        return of_total(said, 1, 1)
    sums = np.where(known, figures, 0).sum(axis=1)
    means = sums / np.maximum(known.sum(axis=1), 1)
    missing = np.fmax(np.where(has_any, means, np.median(means[has_any]))[:, None], figures)[gaps].sum()
    return of_total(said, missing, missing + sums.sum())
