"""Telling rows that were copied from rows that agree by chance."""

from __future__ import annotations

import numpy as np
import torch

from torchfb.linear._internal import repeat_by_chance


def originals(rows: np.ndarray) -> np.ndarray:
    """For each row, the index of the first row that it copies, or else its own.

    With a few columns of few values, unrelated rows are often equal, and new rows will be too. Holding those
    out together would make a model look worse than it is.
    """
    from pandas import DataFrame
    from pandas.util import hash_pandas_object

    keys = hash_pandas_object(DataFrame(rows), index=False, categorize=False).to_numpy()
    _, first, key = np.unique(keys, return_index=True, return_inverse=True)
    own = np.arange(len(rows))
    if len(first) == len(rows):
        return own
    by_chance = repeat_by_chance(torch.from_numpy(rows[first]), len(first)).numpy()
    return np.where(by_chance[key], own, first[key])
