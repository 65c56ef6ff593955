"""Writing CSV that is safe to open in a spreadsheet."""

from __future__ import annotations

import csv
import re
from collections.abc import Mapping, Sequence
from functools import cache
from typing import TextIO

from torchfb.data._reading.table import printable

_FORMULA = re.compile(r"[\t\r]|\s*[=+@-]")
_HARMLESS = re.compile(r"[+-]((\d[\d.,]*|[.,]\d+)([eE][+-]?\d+)?%?)?")


def write_csv(file: TextIO, columns: Mapping[str, Sequence[str | float]]) -> None:
    """Write named columns of equal length to an open text file, under a header.

    Text that a spreadsheet would run as a formula gets a leading ``'``. Signed numbers do not. On a
    terminal, control characters are spelt out.
    """
    if len({len(values) for values in columns.values()}) > 1:
        raise ValueError("The columns to write must all have the same length.")
    writer, on_terminal = csv.writer(file, lineterminator="\n"), hasattr(file, "isatty") and file.isatty()
    guarded = cache(lambda cell: _guarded(cell, on_terminal))
    cells = ([guarded(c) if isinstance(c, str) else c for c in (name, *columns[name])] for name in columns)
    writer.writerows(zip(*cells, strict=True))


def _guarded(cell: str, on_terminal: bool) -> str:
    text = f"'{cell}" if _FORMULA.match(cell) and not _HARMLESS.fullmatch(cell) else cell
    text = text.replace("\r\n", "\n").replace("\r", "\n")  # the writer would not quote a bare carriage return
    return printable(text) if on_terminal else text
