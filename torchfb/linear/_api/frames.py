"""Reading pandas objects: a DataFrame keeps its names, and its categorical columns become dummies."""

from __future__ import annotations

import sys
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfb._support.checks import check_memory

Categories = Mapping[Hashable, "tuple[Any, ...] | None"]
"""For each column of a DataFrame, its categories; None for a column of numbers."""


def is_frame(value: Any) -> bool:
    """Whether ``value`` is a DataFrame. Whoever holds one has imported pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.DataFrame)


def categories_of(frame: Any) -> Categories:
    """Text and pandas' categoricals are categories. Numbers and booleans are not."""
    import pandas as pd
    from pandas.api import types

    _check_unique(frame)
    found: dict[Hashable, tuple[Any, ...] | None] = {}
    for name, column in frame.infer_objects().items():
        if types.is_numeric_dtype(column):
            found[name] = None
        elif isinstance(column.dtype, pd.CategoricalDtype) or types.is_string_dtype(column.dropna()):
            found[name] = tuple(pd.Categorical(column).categories)
        else:
            raise TypeError(
                f"The column {name!r} holds {types.infer_dtype(column)} values; convert it to numbers, or "
                "with .astype('category')."
            )
    return found


def dummy_columns(categories: Categories) -> list[tuple[Hashable, int]]:
    """The name of each column of the matrix, and the place of the frame's column that it comes from.

    As in ``pandas.get_dummies``, the numbers come first, and then a dummy for every category.
    """
    places = list(enumerate(categories.items()))
    numbers = [(name, place) for place, (name, levels) in places if levels is None]
    return numbers + [
        (f"{name}_{level}", place) for place, (name, levels) in places for level in levels or ()
    ]


def as_matrix(frame: Any, categories: Categories) -> np.ndarray:
    """The columns that ``categories`` names, as numbers in the order of :func:`dummy_columns`."""
    import pandas as pd

    _check_unique(frame)
    if missing := [name for name in categories if name not in frame.columns]:
        raise ValueError(f"X lacks the column {missing[0]!r}, which the model was fitted on; add it.")
    frame = frame[list(categories)]
    if (empty := frame.isna().to_numpy()).any():
        row, place = np.argwhere(empty)[0]
        raise ValueError(
            f"The column {frame.columns[place]!r} has a missing value, first at index {frame.index[row]}; "
            "drop or impute such rows."
        )
    factors = {name: levels for name, levels in categories.items() if levels is not None}
    if factors:
        longest, count = max(factors, key=lambda name: len(factors[name])), sum(map(len, factors.values()))
        remedy = (
            f"drop or merge the {len(factors[longest]):,} categories of {longest!r}, or give a sparse matrix"
        )
        check_memory(f"A matrix with {count:,} dummies", 24 * len(frame) * count, torch.device("cpu"), remedy)
    numbers = frame.drop(columns=list(factors)).infer_objects()
    if words := [name for name, dtype in numbers.dtypes.items() if not pd.api.types.is_numeric_dtype(dtype)]:
        raise TypeError(
            f"The column {words[0]!r} held numbers when the model was fitted; convert it to numbers."
        )
    parts = [numbers.to_numpy(np.float32 if set(numbers.dtypes) == {np.dtype("float32")} else np.float64)]
    for name, levels in factors.items():
        codes = pd.Index(levels).get_indexer(frame[name])
        if (codes < 0).any():
            raise ValueError(
                f"The column {name!r} holds {frame[name].to_list()[codes.argmin()]!r}, a category that the "
                "model was not fitted on; replace it, or fit with a Categorical column that includes it."
            )
        parts.append(codes[:, None] == np.arange(len(levels)))
    return np.hstack(parts)


def class_indices(y: Any) -> tuple[Any, tuple[Any, ...] | None]:
    """Text or categorical labels as indices into their sorted classes, and those; other ``y`` as it is."""
    if isinstance(y, Tensor) or np.ndim(y) != 1:
        return y, None
    if np.asarray(y).dtype.kind in "biuf" and getattr(y, "dtype", None) != "category":
        return y, None
    import pandas as pd

    labels = pd.Categorical(y).remove_unused_categories()
    if (labels.codes < 0).any():
        raise ValueError(f"y has a missing label, first in row {labels.codes.argmin()}; drop such rows.")
    return labels.codes.astype(np.int64), tuple(labels.categories)


def _check_unique(frame: Any) -> None:
    if not frame.columns.is_unique:
        raise ValueError(
            f"X has several columns named {frame.columns[frame.columns.duplicated()][0]!r}; rename them."
        )
