"""A table's cells, the limits on its size, and the words in which messages speak of it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from torchfb._compat import FORMAT_VERSION, upgraded

if TYPE_CHECKING:
    import pyarrow as pa

T = TypeVar("T")

MAX_BYTES = 500_000_000
MAX_CELLS = 50_000_000
MAX_COLUMNS = 10_000
HALF_WIDTH = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0xFFE5: ord("¥")}
_CONTROLS = {code: f"\\x{code:02x}" for code in (*range(32), *range(127, 160)) if chr(code) not in "\t\n"}


class TableError(ValueError):
    """A table cannot be used as it is. The message names the cause and the remedy."""


@dataclass(frozen=True)
class Notation:
    """What a file reveals about numbers such as 1.234 and 1,234, which can be read in two ways.

    Attributes:
        decimal: The decimal mark that the file's other numbers use, if they show one.
        trust_point: Whether a point is a decimal point even without such evidence.
        declared: Whether the user gave ``decimal``, so that no column may use the other mark.
        typed: Whether the format stores numbers as such, so that nobody chose how to write them.
    """

    decimal: str | None = None
    trust_point: bool = True
    declared: bool = False
    typed: bool = False


@dataclass(frozen=True, eq=False)
class Table:
    """Named columns of text, or of numbers where the source stores them so. :func:`read_table` makes one.

    Attributes:
        rows: Each row's number in the file, as a spreadsheet shows it.
        notes: What was assumed or skipped in reading, one sentence each.
    """

    _cells: Mapping[str, Any] = field(repr=False)  # pyarrow arrays
    rows: np.ndarray = field(repr=False)
    notes: tuple[str, ...] = ()
    _notation: Notation = field(default=Notation(), repr=False)
    _missing: tuple[tuple[str | None, str], ...] = field(default=(), repr=False)  # column (None: all), value
    _categorical: tuple[str, ...] = field(default=(), repr=False)
    _sheet: str | None = field(default=None, repr=False)  # if it is one of several
    _renamed: tuple[tuple[str, str], ...] = field(default=(), repr=False)  # a column, the name it repeated
    _durations: tuple[str, ...] = field(default=(), repr=False)  # the columns that hold seconds
    _raw_times: tuple[tuple[str, Any], ...] = field(default=(), repr=False)  # as formats 1 to 3 read them

    def __len__(self) -> int:
        return len(self.rows)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_notation": asdict(self._notation), "format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = upgraded("table", "This table", state, state.pop("format_version", 1))
        vars(self).update(state, _notation=Notation(**state["_notation"]))

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the columns. Those that have none are column_1, column_2 and so on, by position."""
        return tuple(self._cells)

    def text(self, column: str) -> list[str]:
        """A column's cells as typed, without surrounding spaces."""
        return self._text(self._find(column)).to_pylist()

    def _is_typed(self, name: str) -> bool:
        """Whether a column is stored as numbers."""
        return self._cells[name].type != "large_string"

    def _text(self, name: str) -> pa.Array:
        cells = self._cells[name]
        return cells.cast("large_string").fill_null("") if self._is_typed(name) else cells

    def _namesakes(self, name: str) -> list[str]:
        """The later columns that the file also names ``name``."""
        return [column for column, written in self._renamed if written == name]

    def _markers(self, name: str) -> tuple[str, ...]:
        """The user's codes for a missing value in this column."""
        return tuple(marker for column, marker in self._missing if column in (name, None))

    def _with_missing(self, markers: Iterable[str | float] | str | float) -> Table:
        """The table with more codes for a missing value: in every column, or in one as "column=value"."""
        given = [markers] if isinstance(markers, str | int | float) else markers
        parts = (str(marker).rpartition("=") for marker in given)
        added = ((self._find(name) if name else None, value) for name, _, value in parts)
        return replace(self, _missing=(*self._missing, *added))

    def _find(self, name: str) -> str:
        """The table's spelling of ``name``. Case and spacing may differ, if that leaves one match."""
        return self._find_all([str(name)])[0]

    def _find_all(self, names: Iterable[str]) -> list[str]:
        """The table's spellings of ``names``; an error names all that it lacks."""
        matches = {
            name: [name] if name in self._cells else [c for c in self._cells if fold(c) == fold(name)]
            for name in names
        }
        if absent := [name for name, columns in matches.items() if len(columns) != 1]:
            lack = "is no column" if len(absent) == 1 else "are no columns"
            problem = f"There {lack} {listing(absent)}. The columns are {listing(self._cells, 60)}."
            raise sheet_error(self._sheet, problem)
        return [columns[0] for columns in matches.values()]

    def _find_each(self, names: Iterable[str]) -> list[str]:
        """The table's spellings of ``names``. One that is not a column may be several, joined by commas."""
        known = set(map(fold, self._cells))
        given = [names] if isinstance(names, str) else map(str, names)
        return [
            self._find(part)
            for name in given
            for part in ([name] if fold(name) in known else name.split(","))
        ]

    def _error(self, column: str, index: int | np.integer, problem: str) -> TableError:
        """An error that points at one cell."""
        cell = self._text(column)[index].as_py()
        return sheet_error(
            self._sheet, f"Row {self.rows[index]}, column {column!r}: {cell[:40]!r} {problem}."
        )


def for_each_column(function: Callable[[Any], T], columns: Iterable[Any]) -> list[T]:
    """``function`` of each column, in order. Arrow and NumPy release the GIL, so threads share the work."""
    import pyarrow as pa

    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        return list(pool.map(function, columns))


def sheet_error(sheet: str | None, message: str) -> TableError:
    """An error that names the sheet that was read, if there were several."""
    return TableError(
        message if sheet is None else f"{message} That is in the sheet {sheet!r}; `sheet` names another."
    )


def positional_name(index: int) -> str:
    """The name of a column that has none."""
    return f"column_{index + 1}"


def is_positional(name: str) -> bool:
    """Whether ``name`` could have come from :func:`positional_name`."""
    return name.startswith("column_") and name.removeprefix("column_").isdigit()


def fold(text: str) -> str:
    """``text`` without differences of case, spacing and the width of its letters."""
    return " ".join(text.translate(HALF_WIDTH).casefold().split())


def listing(items: Iterable[object], most: int = 8) -> str:
    """``items`` for a message, with the middle of a long list left out."""
    shown = [repr(item) for item in items]
    if len(shown) > most:
        shown = [*shown[: most - 1], f"... {shown[-1]} ({len(shown)} in all)"]
    return ", ".join(shown)


def printable(text: str) -> str:
    """``text`` with control characters spelt out, so that a terminal shows them and does not obey them."""
    return text.translate(_CONTROLS)


def counted(count: int, noun: str) -> str:
    """Such as "1 row" or "2 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def check_size(*, size: int = 0, cells: int = 0, columns: int = 0) -> None:
    """Refuse a table past the limits."""
    limits = (
        (size, MAX_BYTES, "bytes of content"),
        (cells, MAX_CELLS, "cells"),
        (columns, MAX_COLUMNS, "columns"),
    )
    for amount, limit, unit in limits:
        if amount > limit:
            raise TableError(
                f"The table has {amount:,} {unit}, and the limit is {limit:,}. Use a part of it, or stream "
                "batches to ELMHead.fit from Python."
            )
