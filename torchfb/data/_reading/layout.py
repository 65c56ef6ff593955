"""Finding the table in a grid of cells: its header, and the titles, blanks and footers around it."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchfb.data._reading.numbers import is_missing, is_number, mask, to_floats
from torchfb.data._reading.table import (
    Table,
    TableError,
    check_size,
    counted,
    for_each_column,
    is_positional,
    listing,
    positional_name,
)

TOP_ROWS = 50  # the header lies within this many rows
_MOST_SUBHEADINGS = 2
_ROWS_PER_CATEGORY = 8  # with so many, a category seldom has a single row
_SUMMARY = re.compile(r"((grand )?totals?|sum|average|mean)\s*:?", re.IGNORECASE)


def tidy(cells: pa.Array | pa.ChunkedArray) -> pa.Array:
    """Text without nulls and surrounding spaces, and with one encoding for each accented letter."""
    cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    cells = cells.fill_null("") if cells.null_count else cells
    if not pc.all(pc.string_is_ascii(cells), min_count=0).as_py():
        coded = cells.dictionary_encode()
        distinct = [unicodedata.normalize("NFC", text) for text in coded.dictionary.to_pylist()]
        cells = pa.array([text.replace("\xa0", " ").replace("\u200b", "") for text in distinct], cells.type)
        cells = cells.take(coded.indices)
    return pc.utf8_trim_whitespace(cells)


def column_names(header: Sequence[str]) -> tuple[list[str], dict[str, str]]:
    """A distinct name for every cell of ``header``, and the written name of each that had to change.

    As in pandas, the second column named "a" becomes "a.1".
    """
    written = [" ".join(name.split()) or positional_name(index) for index, name in enumerate(header)]
    names: dict[str, str] = {}
    for name in written:
        distinct, copies = name, 0
        while distinct in names or (copies and distinct in written):
            copies += 1
            distinct = f"{name}.{copies}"
        names[distinct] = name
    return list(names), {distinct: name for distinct, name in names.items() if distinct != name}


def renaming_notes(renamed: Mapping[str, str]) -> list[str]:
    """A note on what :func:`column_names` changed, if anything."""
    repeated = listing(dict.fromkeys(renamed.values()))
    note = f"More than one column is named {repeated}; the later ones were read as {listing(renamed)}."
    return [note] if renamed else []


def transposed(rows: Iterator[list[str]]) -> tuple[Iterator[pa.Array], np.ndarray]:
    """The columns of rows of any lengths, padded with nulls, and those lengths."""
    kind = pa.large_list(pa.large_string())
    chunks = [pa.array(chunk, kind) for chunk in iter(lambda: list(islice(rows, 2000)), [])]
    lists = pa.chunked_array(chunks, kind).combine_chunks()
    lengths = pc.list_value_length(lists).to_numpy()
    width = int(lengths.max(initial=0))
    if not width:
        raise TableError("The file is empty.")
    check_size(cells=len(lists) * width, columns=width)
    cells, starts = lists.flatten(), lengths.cumsum() - lengths
    return (cells.take(pa.array(starts + i, mask=i >= lengths)) for i in range(width)), lengths


class Grid:
    """Rows of text, padded to one width and held by column.

    Attributes:
        lengths: How many cells each row had.
        filled: Which cells hold something, (rows, columns).
        counts: How many of each row's cells do.
    """

    def __init__(self, columns: Iterable[pa.Array | pa.ChunkedArray], lengths: np.ndarray) -> None:
        self.columns, self.lengths = for_each_column(tidy, columns), lengths
        self.filled = np.stack([pc.binary_length(column).to_numpy() > 0 for column in self.columns]).T
        self.counts = self.filled.sum(axis=1)

    def row(self, index: int) -> list[str]:
        """The cells of one row."""
        return [column[index].as_py() for column in self.columns]

    def take(self, column: int, rows: np.ndarray) -> pa.Array:
        """The cells of one column in the increasing ``rows``."""
        cells = self.columns[column][rows[0] : rows[-1] + 1]
        return cells if len(cells) == len(rows) else cells.take(rows - rows[0])

    def copies(self, index: int) -> np.ndarray:
        """Which rows equal the row at ``index``."""
        rows = np.flatnonzero(mask(pc.equal(self.columns[0], self.columns[0][index])))
        for column in self.columns[1:]:
            rows = rows[mask(pc.equal(column.take(rows), column[index]))]
        return np.bincount(rows, minlength=len(self.filled)) > 0

    def kinds(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which cells of ``rows`` are numbers, and which are words."""
        cells = pa.concat_arrays([column.take(rows) for column in self.columns])
        numbers, missing = (test(cells).reshape(len(self.columns), -1).T for test in (is_number, is_missing))
        return numbers, ~numbers & ~missing


def find_table(
    grid: Grid, expect: Sequence[str], notes: list[str], keep_blank: bool, delimiter: str | None = None
) -> Table:
    """Cut the table out of ``grid``. Rows that were split at a ``delimiter`` must be equally long."""
    present = np.flatnonzero(grid.counts)
    if not len(present):
        raise TableError("The file is empty.")
    rows = present[_count_titles(grid, present, delimiter) :]
    first, has_header = rows[0], _has_header(grid, rows, expect)
    header = grid.row(first) if has_header else [""] * len(grid.columns)
    if has_header:
        rows = _without_subheadings(grid, _without_inner_titles(grid, rows, first))
    rows = _without_remarks(grid, rows, first, delimiter, keep_blank)
    if not len(rows):
        raise TableError("The file has no rows of data.")
    if delimiter:
        _check_lengths(grid, rows, first, delimiter)

    skipped = present[~np.isin(present, np.append(rows, first))] + 1
    if len(skipped):
        notes = [
            *notes,
            f"Skipped rows that hold a title, remark, total or second header: {listing(skipped.tolist())}.",
        ]
    used = np.flatnonzero(grid.filled[first] | grid.filled[rows].any(axis=0))
    names, renamed = column_names(header[used[0] : used[-1] + 1])
    notes = [*notes, *renaming_notes(renamed)]
    if keep_blank and len(blank := _blank_rows(grid, present, rows, first, delimiter)):
        rows = np.union1d(rows, blank)
        notes = [*notes, f"Kept rows in which every cell is empty: {listing((blank + 1).tolist())}."]
    cells = {names[index - used[0]]: grid.take(int(index), rows) for index in used}
    if not has_header:
        notes = [*notes, f"Found no header, so the columns are named {names[0]} to {names[-1]}."]
    return Table(cells, rows + 1, tuple(notes), _renamed=tuple(renamed.items()))


def _blank_rows(
    grid: Grid, present: np.ndarray, rows: np.ndarray, first: int, delimiter: str | None
) -> np.ndarray:
    """The table's empty rows. A line of text is one only if it has its delimiters, as "," does."""
    blank = np.setdiff1d(np.arange(first, len(grid.filled)), present, assume_unique=True)
    inside = blank < rows[-1]
    if not delimiter:
        return blank[inside]
    whole = grid.lengths[blank] >= grid.lengths[first]
    return blank[whole & (rows[-1] == present[-1]) | inside & (whole | (grid.lengths[first] == 1))]


def _count_titles(grid: Grid, rows: np.ndarray, delimiter: str | None) -> int:
    """How many of ``rows`` come before the table: those with words and clearly fewer cells than it has."""
    top = rows[: 2 * TOP_ROWS]
    counts, lengths = grid.counts[top], grid.lengths[top]
    usual_count, usual_length = (np.quantile(sizes, 0.75, method="higher") for sizes in (counts, lengths))
    numbers, words = grid.kinds(top)
    numeric = numbers.sum(axis=0) > words.sum(axis=0)
    heading = (words & numeric).any(axis=1) & ~numbers.any(axis=1)
    for index in range(min(TOP_ROWS, len(top) - 1)):
        sparse = 2 * counts[index] <= usual_count
        short = delimiter and lengths[index] < usual_length and counts[index] < usual_count
        outdone = (heading & (counts > counts[index]))[index + 1 : index + 6].any()
        lone = counts[index] == 1 and (sparse or short)
        comment = grid.columns[0][top[index]].as_py().startswith("#") and heading[index + 1]
        if not (words[index].any() and (lone or outdone or comment or (sparse and short))):
            return index
    return min(TOP_ROWS, len(top) - 1)


def _has_header(grid: Grid, rows: np.ndarray, expect: Sequence[str]) -> bool:
    """Whether the first of ``rows`` is unlike the others."""
    first = grid.row(rows[0])
    numbers, words = grid.kinds(rows[: 2 * TOP_ROWS])
    numeric = numbers[1:].sum(axis=0) > words[1:].sum(axis=0)
    if expect and set(expect) <= set(first):
        return True
    over_numbers = words[0, numeric].sum()
    if expect and all(map(is_positional, expect)):
        return over_numbers > numbers[0, numeric].sum()
    named = [cell for cell in first if cell]
    if over_numbers or (len(named) > 2 and named == [str(index) for index in range(len(named))]):
        return True  # the second is the header that pandas gives to an array

    others, recurs = rows[~grid.copies(rows[0])[rows]], []
    for index in np.flatnonzero(words[0]):
        values = set(grid.columns[index].take(others).unique().to_pylist())
        if 2 * len(values) <= len(others):
            recurs.append(first[index] in values)
    if recurs:
        return 2 * sum(recurs) <= len(recurs) - bool(numbers[0].any() and any(recurs))
    return not numbers[0].any()


def _without_inner_titles(grid: Grid, rows: np.ndarray, first: int) -> np.ndarray:
    """``rows`` without the header, which joined files repeat, and without the titles of their parts.

    A title has words in one cell. It stands above a header, or in a column of numbers.
    """
    is_skipped = grid.copies(first)[rows]
    is_lone = grid.counts[rows] == 1
    if grid.counts[first] > 2 and is_lone.any():
        numbers, words = grid.kinds(rows[~is_skipped & ~is_lone][: 2 * TOP_ROWS])
        starts_with_number, places = numbers[:, 0].any() and not words[:, 0].any(), np.flatnonzero(is_lone)
        for place, worded in zip(places[::-1], grid.kinds(rows[places])[1][::-1], strict=True):
            above_header = is_skipped[place + 1 : place + 2].any()
            is_skipped[place] = worded.any() and (above_header or (worded[0] and starts_with_number))
    return rows[~is_skipped]


def _without_subheadings(grid: Grid, rows: np.ndarray) -> np.ndarray:
    """``rows`` without the further lines of a header, such as units or a survey's "Response" in every cell.

    Such a line has only words that never recur, and at least two stand over numbers or over few categories.
    """
    numbers, words = grid.kinds(rows[: 2 * TOP_ROWS])
    numeric = (numbers[_MOST_SUBHEADINGS:].sum(axis=0) > 0) & (words[_MOST_SUBHEADINGS:].sum(axis=0) == 0)

    def is_subheading(line: int) -> bool:
        odd = 0
        for index in np.flatnonzero(words[line]):
            values = grid.columns[index].take(rows[line + 1 :]).unique()
            if pc.index(values, grid.columns[index][rows[line]]).as_py() >= 0:
                return False
            odd += numeric[index] or _ROWS_PER_CATEGORY * len(values) <= len(rows)
        return odd >= 2

    line = 0
    while line < min(_MOST_SUBHEADINGS, len(rows) - 3) and not numbers[line].any() and is_subheading(line):
        line += 1
    return rows[line:]


def _without_remarks(
    grid: Grid, rows: np.ndarray, first: int, delimiter: str | None, keep_all: bool
) -> np.ndarray:
    """``rows`` without comment lines, and without the remarks and totals at their end.

    With ``keep_all``, each of the latter stays if it could be a row of data.
    """
    if grid.counts[first] < 2:
        return rows
    is_short = grid.lengths < grid.lengths[first]
    rows = rows[~(is_short & mask(pc.match_substring_regex(grid.columns[0], "^#( |$)")))[rows]]
    end = len(rows)
    while end > max(1, len(rows) - TOP_ROWS) and _may_be_footer(grid, rows[end - 1]):
        end -= 1
    if len(rows) - end in (0, TOP_ROWS):
        return rows

    kept = rows[:end]
    numbers, words = grid.kinds(kept[: 2 * TOP_ROWS])
    numeric = numbers.sum(axis=0) > words.sum(axis=0)
    for row in rows[end:]:
        is_lone = grid.counts[row] == 1
        lacks_cells = delimiter and grid.lengths[row] < grid.lengths[kept].min()
        has_formula = any(cell.startswith("=") for cell in grid.row(row))
        if lacks_cells or has_formula or numeric[grid.filled[row].argmax()]:  # it cannot be data
            is_footer = True
        elif keep_all:
            is_footer = is_lone and not grid.counts[kept[-1] : row].all()  # a blank row sets it apart
        else:
            is_footer = is_lone or _sums_up(grid, row, kept)
        if not is_footer:
            kept = np.append(kept, row)
    return kept


def _may_be_footer(grid: Grid, row: int) -> bool:
    """Whether a row is a lone phrase, or starts with a word such as "Total", that no other row has."""
    column = grid.columns[grid.filled[row].argmax()]
    text = column[row].as_py()
    is_remark = grid.counts[row] == 1 and re.search(r"[^\W\d]\S*\s|\s[^\W\d]", text)
    return bool(is_remark or _SUMMARY.fullmatch(text)) and pc.sum(pc.equal(column, text)).as_py() == 1


def _sums_up(grid: Grid, row: int, others: np.ndarray) -> bool:
    """Whether the numbers of ``row`` are the totals or means of ``others``, to the digits that they show.

    One total that exceeds all its parts is enough, since rates often stand beside totals.
    """
    agreeing = []
    for index in np.flatnonzero(grid.kinds(np.array([row]))[0][0]):
        cells, agrees = grid.columns[index].take(np.append(others, row)), False
        for decimal in ".,":
            values = to_floats(cells, decimal)
            value, rest = values[-1], values[:-1][np.isfinite(values[:-1])]
            if not (np.isfinite(value) and len(rest)):
                continue
            digits = len(np.format_float_positional(value, precision=9).partition(".")[2])
            rounding = min(0.51 * 10.0**-digits, rest.std() / 8)  # a 1 among 0s and 1s is no mean
            is_total = np.isclose(value, rest.sum(), rtol=1e-3, atol=rounding)
            if is_total and abs(value) > np.abs(rest).max():
                return True
            agrees |= is_total or np.isclose(value, rest.mean(), rtol=1e-7, atol=rounding)
        agreeing.append(agrees)
    return bool(agreeing) and all(agreeing)


def _check_lengths(grid: Grid, rows: np.ndarray, first: int, delimiter: str) -> None:
    """Refuse a row whose cells may have slid into other columns."""
    in_use = grid.filled[first] | (grid.filled[rows].mean(axis=0) > 0.5)
    width = np.flatnonzero(in_use[: grid.lengths[first]])[-1] + 1
    if grid.kinds(np.array([first]))[0].any():  # a row of data, which may end in empty cells
        width = max(width, min(grid.lengths[first], np.flatnonzero(grid.filled[rows].any(axis=0))[-1] + 1))
    lengths = grid.lengths[rows]
    is_long = lengths > min(grid.lengths[first], np.median(lengths))  # others just fill a cell of the margin
    overflows = is_long & grid.filled[rows, width:].any(axis=1)
    wrong = rows[(lengths < width) | overflows]
    if len(wrong):
        raise TableError(
            f"Row {wrong[0] + 1} has {counted(grid.lengths[wrong[0]], 'cell')}, but row {first + 1} has "
            f"{width}. Give every row a cell for each column, and put quotes around any cell that contains "
            f"{delimiter!r}."
        )
