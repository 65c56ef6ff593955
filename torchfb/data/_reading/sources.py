"""Reading a table from any supported source."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from torchfb.data._reading.table import Notation, Table, TableError, check_size

if TYPE_CHECKING:
    from pandas import DataFrame

_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old .xls workbook, or one with a password; save it as plain .xlsx or CSV",
    b"\x1f\x8b": "compressed; unpack it first",
    b"%PDF": "a PDF; export the table as CSV",
}


def read_table(
    path: str | Path | DataFrame,
    expect: Sequence[str] = (),
    *,
    encoding: str | None = None,
    sheet: str | None = None,
    decimal: Literal[".", ","] | None = None,
    missing: Sequence[str | float] = (),
    keep_blank: bool = False,
) -> Table:
    """Read a CSV, TSV, xlsx or Parquet file, whose format is told from its content; or a DataFrame.

    Args:
        path: The file, or a pandas DataFrame.
        expect: Names that the table should have, such as a preprocessor's ``columns``. They settle which
            sheet is meant, and whether a doubtful first row is a header.
        encoding: Of a text file, such as ``"cp1251"``. By default it is a form of Unicode, or Windows-1252.
        sheet: The name of a workbook's sheet.
        decimal: The decimal mark of numbers that are written as text. By default they must show it.
        missing: Further codes for a missing value, such as ``-200`` or ``"unknown"``; ``"glucose=0"`` is
            for one column.
        keep_blank: Whether rows of empty cells stay, and a last row that may be a total, so that
            predictions line up with the file.

    Raises:
        TableError: The table is absent, damaged, ambiguous or too large.
    """
    if decimal not in (None, ".", ","):
        raise ValueError(f"`decimal` must be '.' or ',', not {decimal!r}.")
    if isinstance(path, str | PathLike):
        table = _read_file(Path(path).expanduser(), expect, encoding, sheet, decimal, keep_blank)
    else:
        from pandas import DataFrame

        from torchfb.data._reading.typed import read_frame

        if not isinstance(path, DataFrame):
            raise TypeError(f"Give the path of a file or a pandas DataFrame, not a {type(path).__name__}.")
        table = read_frame(path)
    if decimal:
        table = replace(table, _notation=Notation(decimal, trust_point=decimal == ".", declared=True))
    return table._with_missing(missing)


def _read_file(
    path: Path,
    expect: Sequence[str],
    encoding: str | None,
    sheet: str | None,
    decimal: str | None,
    keep_blank: bool,
) -> Table:
    from torchfb.data._reading.delimited import read_delimited
    from torchfb.data._reading.typed import read_parquet, read_workbook

    try:
        check_size(size=path.stat().st_size)
        content = path.read_bytes()
    except OSError as error:
        raise TableError(f"Cannot read {path}: {error.strerror}.") from None
    for signature, what in _UNSUPPORTED.items():
        if content.startswith(signature):
            raise TableError(f"{path} is {what}.")
    if content.startswith(b"PK\x03\x04"):
        return read_workbook(content, expect, sheet, decimal, keep_blank)
    if sheet is not None:
        raise TableError(f"{path} is not an xlsx workbook, so it has no sheets; leave out `sheet`.")
    if content.startswith(b"PAR1") and b"\0" in content:
        return read_parquet(content)
    return read_delimited(content, expect, encoding, keep_blank)
