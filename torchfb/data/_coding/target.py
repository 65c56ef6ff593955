"""Reading the target column, and telling classification from regression."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pyarrow as pa

from torchfb.data._coding.categories import MAX_CATEGORIES, na_notes, parse_categories, spelling_notes
from torchfb.data._reading.numbers import (
    MISSING,
    WITH_UNIT,
    check_currency,
    is_missing,
    is_number,
    is_numeric,
    matches,
    minus_notes,
    parse_numbers,
)
from torchfb.data._reading.table import Table, TableError, counted, listing

_MOST_INFERRED_CLASSES = 20
_LEAST_ROWS_PER_CLASS = 3  # with fewer, a class can hardly be both learnt and tested
_MOST_DOUBTFUL_CLASSES = 100  # more take minutes to fit, which nobody should wait for by mistake


def parse_target(
    table: Table, name: str, task: str | None, categorical: bool
) -> tuple[np.ndarray, tuple[str, ...] | None, list[str]]:
    """The values (NaN for missing values), the labels that they index (None in regression), and notes."""
    cells, notes, labels = table._text(name), [], None
    task = task or ("classification" if categorical else None)
    inferred = task is None and is_numeric(cells.filter(~is_missing(cells, table._markers(name))))
    if task == "regression" or (inferred and not _has_coded_classes(table, name)):
        numbers = parse_numbers(
            table, name, "correct it, name it in `missing`, or set `task` to classification"
        )
        check_currency(name, numbers.unit)
        values, notes = numbers.values, minus_notes(table, name)
        if (huge := np.abs(values) > np.finfo(np.float32).max).any():
            raise table._error(
                name, huge.argmax(), "is too large for float32; correct it, or change the unit"
            )
    else:
        values, labels = parse_categories(table, name, keep_na=categorical or None)
        notes += _check_classes(name, labels, np.isfinite(values).sum(), declared=task is not None)
        notes += spelling_notes(name, labels) + na_notes(table, name, labels)
        if inferred and len(labels) > 2:
            notes.append(
                f"Read {name!r} as classes ({listing(labels)}); for a quantity, set `task` to regression."
            )

    missing = np.isnan(values)
    if (~missing).sum() < 2:
        raise TableError(
            f"The target {name!r} has a value in fewer than two rows; there is nothing to learn."
        )
    if missing.any():
        note = f"Dropped {counted(missing.sum(), 'row')} with no target"
        words = {*cells.filter(missing).unique().to_pylist()} & {*MISSING} - {"", "NA"}
        if labels and words:
            note += f" ({listing(sorted(words))} means missing; if it is a class, rename it)"
        notes.append(f"{note}.")
    return values, labels, notes


def _has_coded_classes(table: Table, name: str) -> bool:
    """Whether a column of mostly numbers holds a few repeated codes. A lone word among them is refused."""
    cells = table._text(name)
    missing = is_missing(cells, table._markers(name))
    distinct = cells.dictionary_encode()
    numbers = is_number(distinct.dictionary)[distinct.indices.to_numpy()] & ~missing
    coded = replace(table, _cells={name: table._cells[name].filter(numbers)}, rows=table.rows[numbers])
    values = np.unique(parse_numbers(coded, name).values)
    values = values[~np.isnan(values)]
    most = _MOST_INFERRED_CLASSES
    if matches(distinct.dictionary, r"^0\d+$").any():
        most = MAX_CATEGORIES
    if len(values) > 2 and ((values % 1).any() or len(values) > min(most, numbers.sum() / 2)):
        return False
    words = ~numbers & ~missing
    if words.sum() == 1 and numbers.sum() >= 10:
        problem = "is the only label that is not a number; correct it, or set `task` to classification"
        raise table._error(name, words.argmax(), problem)
    return True


def _check_classes(name: str, labels: tuple[str, ...], rows: int, declared: bool) -> list[str]:
    """Refuse too few labels or far too many, and return a note if their number is suspect."""
    if len(labels) == 1:
        raise TableError(f"The target {name!r} has only one class, {labels[0]!r}; at least two are needed.")
    found = f"The target {name!r} has {len(labels):,} different labels in {rows:,} rows"
    remedy = "write quantities as plain numbers and set `task` to regression"
    if len(labels) > MAX_CATEGORIES or len(labels) == rows > 10:
        raise TableError(
            f"{found}, too many for classes (the limit is {MAX_CATEGORIES:,}, and some must repeat). Choose "
            f"another column, or {remedy}."
        )
    if declared or len(labels) <= max(_MOST_INFERRED_CLASSES, rows / _LEAST_ROWS_PER_CLASS):
        return []
    doubt = f"{found} ({listing(labels, 4)}), which are unlikely to be classes; {remedy}"
    if len(labels) > _MOST_DOUBTFUL_CLASSES or matches(pa.array(labels), WITH_UNIT).mean() > 0.5:
        raise TableError(f"{doubt}, or set it to classification if they are.")
    return [f"{doubt}."]
