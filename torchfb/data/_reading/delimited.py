"""Delimited text: its encoding, its delimiter and its rows."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from torchfb.data._reading import table as _table
from torchfb.data._reading.layout import Grid, find_table, transposed
from torchfb.data._reading.numbers import find_notation, matches
from torchfb.data._reading.table import MAX_COLUMNS, Table, TableError, check_size

# With more candidates, the few accents and signs of a table of numbers are taken for another alphabet.
_ENCODINGS = "utf-8 utf-8-sig utf-16 utf-16-le utf-16-be utf-32 utf-32-le utf-32-be cp1252".split()  # noqa: SIM905
_DELIMITERS = "\t;|,"  # in order of preference: commas also occur inside numbers
_ALIGNED = r"(?m)^ *[\d.?-]+  +[\d.?-][\d.? -]*\t"  # numbers set out with spaces, and then a tab
_SAMPLE_ROWS = 200  # enough to outvote the titles above a table


def read_delimited(content: bytes, expect: Sequence[str], encoding: str | None, keep_blank: bool) -> Table:
    """The table in a CSV or TSV file."""
    text, notes = _decode(content, encoding)
    if re.match(r'\s*(<[!?]|<html|<table|\[?\s*\{\s*")', text, re.IGNORECASE):
        raise TableError("The file holds HTML, XML or JSON, not a table; save it as CSV or xlsx.")
    if declared := re.match(r'"?sep=([^"\r\n])"?(?=[\r\n])', text):
        delimiter, text = declared[1], text[declared.end() :]
    else:
        delimiter = _find_delimiter(text[:1_000_000])
    if len(text) > _table.MAX_CELLS:  # shorter text cannot exceed it, and counting takes time
        check_size(cells=text.count(delimiter) + max(text.count("\n"), text.count("\r")))
    grid = _regular_grid(text, delimiter) or Grid(*transposed(_rows(text, delimiter)))
    table = find_table(grid, expect, notes, keep_blank, delimiter)
    return replace(table, _notation=find_notation(table._cells.values(), delimiter))


def _detect(content: bytes) -> str:
    import chardet

    found = chardet.detect(
        content, max_bytes=len(content) + 1, include_encodings=_ENCODINGS, compat_names=False
    )
    return found["encoding"] or "utf-8"  # None for a header such as BMI,age


def _decode(content: bytes, declared: str | None) -> tuple[str, list[str]]:
    encoding = declared or _detect(content)
    guessed, remedy = (
        encoding == "cp1252" and not declared,
        "give its `encoding`, such as cp1251 or shift_jis",
    )
    try:
        text = content.decode(encoding).replace("\ufeff", "").rstrip("\x1a\0")
    except LookupError:
        raise TableError(f"There is no encoding {encoding!r}; {remedy}.") from None
    except UnicodeError:
        text = None
    if text is None or "\0" in text:
        raise TableError(
            f"The file is not {encoding} text: it is cut short, or is not CSV, TSV, xlsx or Parquet, or is "
            f"in another encoding. Save it again, or {remedy}."
        )
    note = f"The file is not UTF-8, and was read as Windows-1252; if it looks garbled, {remedy}."
    return text, [note] if guessed and not text.isascii() else []


def _find_delimiter(sample: str) -> str:
    """The delimiter that splits the most rows alike."""

    def agreement(delimiter: str, least: int) -> int:
        widths: Counter[int] = Counter()
        with suppress(csv.Error):  # the full reading reports it, with its row
            rows = csv.reader(io.StringIO(sample, newline=None), delimiter=delimiter, skipinitialspace=True)
            widths.update(len(row) for row in islice(rows, _SAMPLE_ROWS) if len(row) >= least)
        return max(widths.values(), default=0)

    scores = {delimiter: agreement(delimiter, 2) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    aligned = best == "\t" and len(re.findall(_ALIGNED, sample)) >= scores[best] > 0
    if aligned or agreement(" ", 3) > 2 * scores[best] + 1:
        return " "
    return best if scores[best] else ","


def _regular_grid(text: str, delimiter: str) -> Grid | None:
    """The cells, from Arrow's fast reader, if all rows are equally long and all quotes are in order.

    None for other text: Arrow cannot read titles and blank lines, and it passes over misplaced quotes.
    """
    cell = f'("([^"\\r\\n]|"")*"|[^"\\r\\n{delimiter}]*)'
    well_quoted = f"^({cell}[\\r\\n{delimiter}])*{cell}$"
    if delimiter not in _DELIMITERS or ('"' in text and not matches(pa.array([text]), well_quoted)[0]):
        return None
    content, end = pa.py_buffer(text.encode()), text[-100:]  # stripping all the text would copy it
    first_row = re.split("[\r\n]", text[:1_000_000], maxsplit=1)[0]
    names = [f"f{index}" for index in range(min(first_row.count(delimiter) + 1, MAX_COLUMNS))]
    try:
        cells = pa.csv.read_csv(
            content[: len(content) - len(end) + len(end.rstrip("\r\n"))],
            pa.csv.ReadOptions(autogenerate_column_names=True),
            pa.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pa.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string()), check_utf8=False),
        )
    except pa.ArrowInvalid:
        return None
    check_size(columns=cells.num_columns)
    grid = Grid(cells.columns, np.full(len(cells), cells.num_columns))
    longest = max(pc.max(pc.binary_length(column)).as_py() for column in cells.columns)
    return grid if grid.counts.all() and longest <= csv.field_size_limit() else None


def _rows(text: str, delimiter: str) -> Iterator[list[str]]:
    if delimiter == " ":
        text = "\n".join(line.strip().replace("\t", " ") for line in text.splitlines())
    elif '" ' in text:  # spaces after a closing quote, which the strict reader would refuse
        text = re.sub(rf'" +(?=[{re.escape(delimiter)}\r\n]|$)', '"', text)
    text = text.replace("\r\r\n", "\n")
    reader = csv.reader(
        io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    done = 0
    try:
        for row in reader:
            done += 1
            yield row
    except csv.Error:
        raise TableError(
            f'Row {done + 1} has a quote (") that is not closed at the end of its cell, or a cell of over '
            f"{csv.field_size_limit():,} characters. Remove the quote, or put the cell in quotes and double "
            "those inside it."
        ) from None
