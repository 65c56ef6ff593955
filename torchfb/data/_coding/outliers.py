"""Noticing numbers that may be no measurements: a code for "missing", or a typing error."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from torchfb.data._reading.table import counted, for_each_column, listing

_FAR = 3  # times the range of all other values; skewed measurements seldom leap so far
_LEAST_DISTINCT = 10  # fewer values are codes or counts, whose range says little
_MOST_NOTES = 5


def outlier_notes(columns: Mapping[str, np.ndarray], rows: np.ndarray) -> list[str]:
    """A note for each value that stands apart from the rest of its columns. ``rows`` numbers their rows."""
    places = defaultdict(list)
    for name, extremes in zip(columns, for_each_column(_apart, columns.values()), strict=True):
        for value in extremes:
            places[value].append(name)
    notes = []
    for value, names in list(places.items())[:_MOST_NOTES]:
        found = [columns[name] == value for name in names]
        where = f"{counted(np.sum(found), 'cell')}, first in row {rows[np.any(found, axis=0).argmax()]}"
        notes.append(
            f"In {listing(names)}, {value:.15g} stands apart from the other values ({where}); correct it or, "
            "if it means no value, name it in `missing`."
        )
    if len(places) > _MOST_NOTES:
        others = dict.fromkeys(name for names in list(places.values())[_MOST_NOTES:] for name in names)
        notes.append(f"Further values stand apart in {listing(others)}.")
    return notes


def _apart(values: np.ndarray) -> list[float]:
    """The extremes that lie far from all else, or that are the only negative value and repeat."""
    distinct, counts = np.unique(values[~np.isnan(values)], return_counts=True)
    if len(distinct) <= _LEAST_DISTINCT:
        return []
    lowest, low, high, highest = distinct[[0, 1, -2, -1]].tolist()
    is_code = lowest < 0 <= low and counts[0] > 2 and -lowest >= 1 and lowest % 1 == 0
    far = _FAR * (high - low)
    return [lowest] * bool(is_code or low - lowest > far) + [highest] * (highest - high > far)
