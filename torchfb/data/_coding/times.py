"""Putting rows in the order of a column of dates, times or numbers."""

from __future__ import annotations

import numpy as np
import pandas as pd

from torchfb.data._reading.numbers import is_missing, is_numeric, parse_numbers
from torchfb.data._reading.table import Table

_DAY_AND_MONTH = r"^(\d\d?)[-/.](\d\d?)[-/.]\d"
_REMEDY = "write the column's dates as 2024-01-31, or give another column as `time`"


def parse_times(table: Table, name: str, kept: np.ndarray) -> np.ndarray:
    """The rank in time of each ``kept`` row. Simultaneous rows share one."""
    cells, rows = table._text(name), np.flatnonzero(kept)
    if table._is_typed(name) or is_numeric(cells.filter(~is_missing(cells))):
        orders = [pd.factorize(parse_numbers(table, name, _REMEDY).values[kept], sort=True)[0]]
    else:
        codes, distinct = pd.factorize(cells.to_pandas().mask(is_missing(cells), "")[kept])
        parts = pd.Series(distinct).str.extract(_DAY_AND_MONTH).dropna().astype(int)
        day_first = [(parts[0] > 12).any()] if parts.empty or (parts > 12).any(axis=None) else [False, True]
        orders = [_ranks(distinct, bool(first))[codes] for first in day_first]
    if (unread := orders[0] < 0).any():
        raise table._error(name, rows[unread.argmax()], f"is no date, time or number; {_REMEDY}")
    if (differ := orders[0] != orders[-1]).any():
        raise table._error(name, rows[differ.argmax()], f"may have the day or the month first; {_REMEDY}")
    return orders[0].astype(np.int64)


def _ranks(texts: pd.Index, day_first: bool) -> np.ndarray:
    """The rank of each date, or −1 where there is none."""
    starts = texts.str.replace(r"^(\d{4}-\d\d-\d\d)/.*", r"\1", regex=True)  # of spans, such as weeks
    starts = starts.str.replace(
        r"^\d{4}Q[1-4]$", lambda quarter: str(pd.Period(quarter[0]).start_time), regex=True
    )
    dates = pd.to_datetime(starts, format="mixed", dayfirst=day_first, utc=True, errors="coerce")
    return pd.factorize(dates, sort=True)[0]
