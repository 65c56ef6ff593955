"""Formats whose cells have types: DataFrames, Parquet and xlsx. Their numbers stay numbers."""

from __future__ import annotations

import io
import json
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from itertools import chain, islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchfb.data._reading.layout import (
    TOP_ROWS,
    Grid,
    column_names,
    find_table,
    renaming_notes,
    tidy,
    transposed,
)
from torchfb.data._reading.numbers import find_notation
from torchfb.data._reading.table import Table, TableError, check_size, counted, fold, listing, sheet_error

_EXACT_INTEGERS = 2**53  # a column of floats would round larger ones
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def read_parquet(content: bytes) -> Table:
    """The table in a Parquet file."""
    from pyarrow.parquet import ParquetFile

    with _refusing_damage("a Parquet file"):
        file = ParquetFile(pa.BufferReader(content))
        about, schema = file.metadata, file.schema_arrow
        size = sum(about.row_group(index).total_byte_size for index in range(about.num_row_groups))
        check_size(size=size, cells=about.num_rows * about.num_columns, columns=about.num_columns)
        flat = [field.name for field in schema if not pa.types.is_nested(field.type)]
        found = ParquetFile(pa.BufferReader(content), read_dictionary=flat).read(list(dict.fromkeys(flat)))
        check_size(size=sum(_unpacked_size(chunk) for column in found.columns for chunk in column.chunks))
        places = {name: iter(found.schema.get_all_field_indices(name)) for name in flat}
        stored = [found[next(places[name])] if name in places else None for name in schema.names]
        columns, raw = [], {}
        for index, (field, column) in enumerate(zip(schema, stored, strict=True)):
            if frequency := _period_frequency(field):
                raw[index], column = column, _periods(column, frequency)
            elif pa.types.is_duration(field.type):
                raw[index] = column
            columns.append(column)
    return from_columns(schema.names, columns, raw)


def _period_frequency(field: pa.Field) -> str | None:
    """That of a column of pandas' periods. Arrow knows their type only once pandas has registered it."""
    if getattr(field.type, "extension_name", None) == "pandas.period":
        return field.type.freq
    about = field.metadata or {}
    if about.get(b"ARROW:extension:name") == b"pandas.period":
        return json.loads(about[b"ARROW:extension:metadata"])["freq"]
    return None


def _periods(ordinals: pa.ChunkedArray, frequency: str) -> pa.Array:
    """Periods as pandas writes them, such as 2024-03. The file counts them from 1970."""
    import pandas as pd

    counts = ordinals.cast(pa.int64()).fill_null(pd.NaT.value).to_numpy()
    return pa.array(pd.PeriodIndex.from_ordinals(counts, freq=frequency).astype("string").array)


def _unpacked_size(chunk: pa.Array) -> int:
    """A file holds a repeated text once, so its own size says little."""
    if not pa.types.is_dictionary(chunk.type):
        return chunk.nbytes
    return pc.sum(pc.binary_length(chunk.dictionary).take(chunk.indices), min_count=0).as_py()


def read_frame(frame: Any) -> Table:
    """The table in a pandas DataFrame. An index counts as a column if it has a name of its own."""
    from pandas import to_timedelta
    from pandas.api.types import infer_dtype

    if named := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(named)
    check_size(cells=frame.size, columns=frame.shape[1])
    columns, raw = [], {}
    for index, (_, column) in enumerate(frame.items()):
        columns.append(_from_series(column))
        if column.dtype.kind == "m" or (column.dtype == object and infer_dtype(column) == "timedelta"):
            raw[index], columns[index] = columns[index], pa.array(to_timedelta(column))
    table = from_columns(frame.columns, columns, raw)
    dtypes = zip(_names(frame.columns)[0], frame.dtypes, strict=True)
    return replace(table, _categorical=tuple(name for name, dtype in dtypes if dtype == "category"))


def _from_series(column: Any) -> pa.Array | None:
    """None if its cells are neither numbers nor text."""
    column = column.sparse.to_dense() if hasattr(column, "sparse") else column
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf":  # Arrow takes only native ones
        return pa.array(column.astype(f"={column.dtype.kind}{min(8, column.dtype.itemsize)}"))
    if pa.types.is_string_view(getattr(column.dtype, "pyarrow_dtype", pa.null())):
        return pa.array(column.array)
    try:
        return pa.array(column if column.dtype.kind in "iuf" else column.astype("string"))
    except (ValueError, TypeError, NotImplementedError):
        return None


def from_columns(header: Iterable[object], columns: Iterable[Any], raw: Mapping[int, Any] = {}) -> Table:
    """A table of Arrow or NumPy columns. Those that are None, or cannot be text, are left out.

    ``raw`` holds the durations and periods, by position, as models of formats 1 to 3 were fitted on them.
    """
    names, renamed = _names(header)
    cells, durations, notes = {}, [], renaming_notes(renamed)
    for name, values in zip(names, columns, strict=True):
        values = pa.array(values) if isinstance(values, np.ndarray) else values
        if values is not None and pa.types.is_duration(values.type):
            counts = values.cast(pa.int64()).cast(pa.float64(), safe=False)
            values = pc.divide(counts, _PER_SECOND[values.type.unit])
            durations.append(name)
        if (column := _cells(values)) is None:
            notes.append(f"Left out {name!r}: it holds lists, records or binary data.")
        else:
            cells[name] = column
    if durations:
        notes.append(f"Read the durations in {listing(durations)} as seconds.")
    length = max(map(len, cells.values()), default=0)
    if not length:
        raise TableError("The table has no rows of data.")
    return Table(
        cells,
        np.arange(1, length + 1),
        tuple(notes),
        find_notation(cells.values()),
        _renamed=tuple(renamed.items()),
        _durations=tuple(durations),
        _raw_times=tuple((names[index], _cells(values)) for index, values in raw.items()),
    )


def _cells(values: pa.Array | pa.ChunkedArray | None) -> pa.Array | None:
    """Numbers as they are and anything else as text, if it can be."""
    if values is None:
        return None
    kind = values.type
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        return values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values
    try:
        return tidy(values.cast(pa.large_string()))
    except pa.ArrowException:
        return None


def _names(header: Iterable[object]) -> tuple[list[str], dict[str, str]]:
    return column_names(tidy(pa.array(map(str, header), pa.string())).to_pylist())


class _Sheet(Grid):
    """A grid whose cells may be numbers. Only where a column also has text are they written out."""

    def __init__(self, rows: list[list[str | float]], decimal: str) -> None:
        self._rows = rows
        texts = ([c if isinstance(c, str) else str(c).replace(".", decimal) for c in row] for row in rows)
        super().__init__(*transposed(texts))

    def take(self, column: int, rows: np.ndarray) -> pa.Array:
        cells = [self._rows[row][column] if self.filled[row, column] else None for row in rows]
        if any(isinstance(cell, str) for cell in cells) or not self.filled[rows, column].any():
            return super().take(column, rows)
        return pa.array(cells)


def read_workbook(
    content: bytes, expect: Sequence[str], sheet: str | None, decimal: str | None, keep_blank: bool
) -> Table:
    """The table on the named sheet, or else on the visible one with the expected names, or the fullest."""
    from openpyxl import load_workbook

    @cache
    def sheets(results: bool) -> list[Any]:
        book = load_workbook(io.BytesIO(content), read_only=True, data_only=results)
        for page in book.worksheets:
            page.reset_dimensions()  # some programs record a wrong size
        if sheet is None:
            return [page for page in book.worksheets if page.sheet_state == "visible"]
        if named := [page for page in book.worksheets if fold(page.title) == fold(sheet)]:
            return named[:1]
        raise TableError(f"There is no sheet {sheet!r}. The sheets are {listing(book.sheetnames, 60)}.")

    def rows(index: int) -> Iterator[list[str | float]]:
        results = None
        for number, row in enumerate(sheets(False)[index].rows, 1):
            if results is None and any(cell.data_type == "f" for cell in row):
                results = sheets(True)[index].iter_rows(min_row=number)
            if results is not None:
                pairs = zip(row, next(results), strict=True)
                row = [cell if (r.value, r.data_type) == (None, "n") else r for cell, r in pairs]
                unsaved.extend(cell.coordinate for cell in row if cell.data_type == "f")
            yield _trimmed([_value(cell) for cell in row])

    def merit(index: int) -> tuple[bool, bool, int]:
        """A data dictionary has the expected names too, but not in its first full row."""
        top = [[fold(str(c)) for c in row if c] for row in islice(sheets(True)[index].values, TOP_ROWS)]
        wanted, cells = set(map(fold, expect)), list(chain(*top))
        header = next((row for row in top if 2 * len(row) > max(map(len, top))), [])
        return bool(wanted) and wanted <= set(header), bool(wanted) and wanted <= set(cells), len(cells)

    unsaved: list[str] = []
    notes = []
    with _refusing_damage("an xlsx workbook"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
        check_size(size=sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(content)).infolist()))
        chosen, title = 0, None
        if len(sheets(False)) > 1:
            chosen = max(range(len(sheets(False))), key=merit)
            title = sheets(False)[chosen].title
            notes.append(f"Read the sheet {title!r}, one of {len(sheets(False))}; `sheet` names another.")
        cells = list(rows(chosen))
    texts = [[cell for cell in row if isinstance(cell, str)] for row in cells[:TOP_ROWS]]
    notation = find_notation(pa.array(row, pa.large_string()) for row in texts)
    if unsaved:
        notes.append(
            f"Read {counted(len(unsaved), 'formula')} with no saved result as text, the first in "
            f"{unsaved[0]}; to get the results, open the workbook in a spreadsheet and save it."
        )
    try:
        table = find_table(_Sheet(cells, decimal or notation.decimal or "."), expect, notes, keep_blank)
    except TableError as error:
        raise sheet_error(title, str(error)) from None
    return replace(table, _notation=notation, _sheet=title)


def _value(cell: Any) -> str | float:
    value = cell.value
    if value is None:
        return ""
    if type(value) is int and set(cell.number_format) == {"0"}:  # a code that is shown as 007
        return str(value).zfill(len(cell.number_format))
    if type(value) is float or (type(value) is int and abs(value) < _EXACT_INTEGERS):
        return value
    return str(value).removesuffix(" 00:00:00") if cell.is_date else str(value)


def _trimmed(row: list[str | float]) -> list[str | float]:
    while row and row[-1] == "":
        row.pop()
    return row


@contextmanager
def _refusing_damage(what: str) -> Iterator[None]:
    try:
        yield
    except (TableError, MemoryError):
        raise
    except Exception as error:  # the readers raise errors of many kinds on a damaged file
        raise TableError(f"The file is damaged, or is not {what}; save it again, or as CSV.") from error
