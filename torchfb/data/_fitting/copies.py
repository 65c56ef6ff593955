"""Telling rows that were copied from rows that agree by chance."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import torch

from torchfb.data._coding.examples import Examples
from torchfb.data._reading.table import counted
from torchfb.linear._internal import repeat_by_chance

FEW_COPIES = 0.01  # of the rows: too few to move a score by more than a point


def copies_grouped(examples: Examples) -> tuple[Examples, list[str]]:
    """The examples with each row's copies as a group, and a note, unless the folds follow something else."""
    if examples.groups is not None or examples.times is not None:
        return examples, []
    first = originals(np.column_stack([examples.x.numpy(), examples.y.numpy()]))
    copies = int((first != np.arange(len(first))).sum())
    if copies < FEW_COPIES * len(first):
        return examples, []
    note = f"Found {counted(copies, 'repeated row')}; the copies of a row share a fold."
    return replace(examples, groups=torch.from_numpy(first)), [note]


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
