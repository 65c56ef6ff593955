"""Matching pandas objects by their labels, and not by their order."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

Labels = tuple[Hashable, ...]


def index_of(value: Any) -> Labels | None:
    """The index of a Series or DataFrame; None for anything else, and for the default 0, 1, 2, …."""
    return tuple(value.index) if _is_pandas(value) and not _is_default(value.index) else None


def places_of(name: str, labels: Labels, wanted: Sequence[Hashable]) -> list[int]:
    """Where each of ``wanted`` is among the ``labels`` of the argument ``name``."""
    places = {label: place for place, label in enumerate(labels)}
    missing = [label for label in wanted if label not in places]
    if missing or len(places) < len(labels):
        fault = f"has none for {missing[0]!r}" if missing else "repeats a label"
        raise ValueError(
            f"The entries of {name} are matched by label, but its index {fault}. Give one entry for each "
            "label, or pass .to_numpy() to match by position."
        )
    return [places[label] for label in wanted]


def by_row(rows: Any, **arguments: Any) -> list[Any]:
    """The ``arguments``, with each pandas object among them in the order of ``rows``, if those are one too.

    The default index may be what ``reset_index`` or an array left, so it names rows only if the other index
    has the same labels. Even then ``y`` is refused, since programs commonly mean it either way.
    """
    return [_ordered(name, value, rows) if _is_pandas(rows) else value for name, value in arguments.items()]


def _ordered(name: str, value: Any, rows: Any) -> Any:
    if isinstance(value, tuple) and len(value) == 2:  # survival data
        return tuple(_ordered(name, part, rows) for part in value)
    if not _is_pandas(value) or value.index.equals(rows.index):
        return value
    if _is_default(rows.index) or _is_default(value.index):
        if len(value) != len(rows) or set(value.index) != set(rows.index):
            return value
        if name == "y":
            raise ValueError(
                "y has the index of the rows in another order. Pass y.loc[X.index] to match them by label, "
                "or y.to_numpy() to match them by position."
            )
    return value.iloc[places_of(name, tuple(value.index), rows.index)]


def _is_pandas(value: Any) -> bool:
    return hasattr(value, "iloc")


def _is_default(index: Any) -> bool:
    import pandas as pd

    return bool(index.equals(pd.RangeIndex(len(index))))
