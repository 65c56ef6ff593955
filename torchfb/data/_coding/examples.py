"""Labelled rows, parsed once, from a file, a DataFrame or a built-in data set."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, get_args

import numpy as np
import torch
from torch import Tensor

from torchfb.data._coding.columns import check_durations
from torchfb.data._coding.outliers import outlier_notes
from torchfb.data._datasets import load_dataset
from torchfb.data._reading.sources import read_table
from torchfb.data._reading.table import Table, TableError, counted, listing, sheet_error

if TYPE_CHECKING:
    from pandas import DataFrame

Task = Literal["classification", "regression"]
BUILT_IN_TABLES = ("iris", "wine", "breast_cancer", "heart", "cervical")


@dataclass(frozen=True, eq=False)
class Examples:
    """Parsed rows with their targets, on the CPU, not yet imputed or scaled. See :func:`load_examples`.

    Attributes:
        x: The inputs, (rows, columns), in float64 with NaN for missing values.
        y: Indices into ``labels`` (int64), or quantities (float64).
        columns: The names of the columns of ``x``.
        categories: For each column of categories, the texts that its values index.
        target: The name of the target column.
        labels: The classes as typed, or None in regression.
        groups: An int64 code for each row's group, or None.
        notes: What was assumed, left out or missing, one sentence each.
        times: Each row's rank in time (int64), which simultaneous rows share; or None.
        rows: Each row's number in the file, as a spreadsheet shows it; or None.
        exposure: The name of the column to which the target is in proportion, or None.
        exposures: That column's values, in float64.
    """

    x: Tensor = field(repr=False)
    y: Tensor = field(repr=False)
    columns: tuple[str, ...]
    categories: Mapping[str, tuple[str, ...]] = field(repr=False)
    target: str
    labels: tuple[str, ...] | None
    groups: Tensor | None = field(repr=False)
    notes: tuple[str, ...]
    times: Tensor | None = field(default=None, repr=False)
    rows: Tensor | None = field(default=None, repr=False)
    _written: Mapping[str, Mapping[str, Any]] | None = field(default=None, repr=False)  # see Preprocessor
    exposure: str | None = None
    exposures: Tensor | None = field(default=None, repr=False)
    _durations: tuple[str, ...] = field(default=(), repr=False)  # the columns that hold seconds

    def __len__(self) -> int:
        return len(self.y)

    @property
    def task(self) -> Task:
        """Either "classification" or "regression"."""
        return "regression" if self.labels is None else "classification"


def load_examples(
    source: str | Path | DataFrame,
    target: str | None = None,
    *,
    task: Task | None = None,
    drop: Sequence[str] = (),
    categorical: Sequence[str] = (),
    group: str | None = None,
    root: str | Path | None = None,
    time: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    decimal: Literal[".", ","] | None = None,
    missing: Sequence[str | float] = (),
    exposure: str | None = None,
) -> Examples:
    """Read a table to learn from.

    Args:
        source: A file, a pandas DataFrame, or a string in ``BUILT_IN_TABLES``.
        target: The column to predict. Built-in tables have their own.
        task: "classification" or "regression". By default, text and a few repeated whole numbers are classes.
        drop: Columns to leave out.
        categorical: Columns to read as categories, whatever they look like.
        group: A column, such as a patient, whose rows must share a fold. It is not an input.
        root: Where to look first for a built-in table, as in :func:`load_dataset`.
        time: A column of dates or numbers that orders the rows, so that no fold trains on the future. It
            is not an input.
        encoding: As for :func:`read_table`.
        sheet: As for :func:`read_table`.
        decimal: As for :func:`read_table`.
        missing: As for :func:`read_table`. A model remembers them.
        exposure: A column, such as the years insured, to which the target is in proportion. It is not an
            input: its log is the model's offset, and the target is read as a quantity.

    Raises:
        TableError: The table cannot be read, or does not fit the arguments.
    """
    from torchfb.data._coding.categories import Categories
    from torchfb.data._coding.features import parse_features, with_placeholders
    from torchfb.data._coding.target import parse_target
    from torchfb.data._coding.times import parse_times

    if task not in (None, *get_args(Task)):
        raise ValueError(f"`task` must be 'classification', 'regression' or None, not {task!r}.")
    if time is not None and group is not None:
        raise ValueError(
            "Folds can follow `time` or keep each `group` whole, but not both; give one of them."
        )
    if exposure is not None:
        if task == "classification":
            raise ValueError(
                "`exposure` is for counts and amounts, and not for classes; leave out one of it and `task`."
            )
        task = "regression"
    if isinstance(source, str) and source in BUILT_IN_TABLES:
        if target is not None or task == "regression" or encoding or sheet or decimal:
            raise TableError(
                f"{source} is built in, with its own classes; leave out `target`, `task`, `exposure` and the "
                f"options for files, or write ./{source} for a file."
            )
        table, target, y, labels, notes = _built_in(source, root)
        table = table._with_missing(missing)
        declared = table._find_each(categorical)
    else:
        table, target = _read(
            source, target, encoding=encoding, sheet=sheet, decimal=decimal, missing=missing
        )
        declared = [*table._find_each(categorical), *table._categorical]
        may_be_numbers = target not in declared and task != "classification"
        table, notes = with_placeholders(table, [target] if may_be_numbers else [], are_inputs=False)
        y, labels, remarks = parse_target(table, target, task, target in declared)
        notes += remarks

    group, time, exposure = (None if name is None else table._find(name) for name in (group, time, exposure))
    aside = {group, time, exposure, *table._find_each(drop)}
    if target in aside:
        raise TableError(
            f"{target!r} is the target, so it cannot also be in `drop`, `group`, `time` or `exposure`."
        )
    names = [name for name in table.columns if name != target and name not in aside]
    if namesakes := [name for name in table._namesakes(target) if name in names]:
        raise TableError(
            f"More than one column is named {target!r}, and the target would be learnt from its namesake; "
            f"rename that one, or name {listing(namesakes)} in `drop`."
        )
    table, stand_ins = with_placeholders(table, [name for name in names if name not in declared])
    features, decisions = parse_features(table, names, declared)

    kept = ~np.isnan(y)
    x = np.stack([parsed.values for parsed in features.values()])
    x = (x if kept.all() else x.compress(kept, axis=1)).T  # each column is contiguous
    categories = {}
    written: dict[str, dict[str, Any]] = {
        name: {"missing": table._markers(name), "repeated": bool(table._namesakes(name))} for name in features
    }
    quantities = {} if labels else {target: y[kept]}
    written[target] = {"missing": table._markers(target), "decimal": table._notation.decimal}
    for (name, parsed), values in zip(features.items(), x.T, strict=True):
        if isinstance(parsed, Categories):
            categories[name] = parsed.texts
        else:
            quantities[name] = values
            written[name] |= {"decimal": parsed.decimal, "unit": parsed.unit}
    exposures = None
    if exposure is not None:
        exposures, mark = parse_exposures(table, exposure, kept)
        written[exposure] = {"decimal": mark}
    decisions += outlier_notes(quantities, table.rows[kept])
    return Examples(
        x=torch.from_numpy(x),
        y=torch.from_numpy(y[kept].astype(np.int64 if labels else np.float64)),
        columns=tuple(features),
        categories=categories,
        target=target,
        labels=labels,
        groups=None if group is None else _groups(table, group, kept, group in declared),
        notes=(*table.notes, *notes, *stand_ins, *decisions, *_missing_notes(x, list(features))),
        times=None if time is None else torch.from_numpy(parse_times(table, time, kept)),
        rows=torch.from_numpy(table.rows[kept]),
        _written=written,
        exposure=exposure,
        exposures=exposures,
        _durations=tuple(name for name in table._durations if name in (*features, target, exposure)),
    )


def parse_exposures(
    table: Table, name: str, rows: Any, usual: str | None = None
) -> tuple[Tensor, str | None]:
    """The exposures of ``rows``, which index the table, and the decimal mark with which they are written."""
    from torchfb.data._reading.numbers import parse_numbers

    name = table._find(name)
    numbers, places = parse_numbers(table, name, "correct it", usual), np.arange(len(table))[rows]
    if not (usable := numbers.values[places] > 0).all():
        raise table._error(
            name, places[usable.argmin()], "is no exposure; give a number above 0, or remove the row"
        )
    return torch.from_numpy(numbers.values[places]), numbers.decimal


def known_targets(table: Table, training: Examples) -> tuple[Tensor, Tensor, list[str]]:
    """The indices of a new table's rows that have a target, those targets as in ``training``, and notes."""
    from torchfb.data._coding.categories import match_categories, parse_categories
    from torchfb.data._reading.numbers import parse_numbers

    name, written = table._find(training.target), (training._written or {}).get(training.target, {})
    table = replace(table, _missing=(*table._missing, *((name, text) for text in written.get("missing", ()))))
    check_durations(table, name, training.target in training._durations)
    if training.labels is None:
        y = parse_numbers(table, name, usual=written.get("decimal")).values
    else:
        codes, texts = parse_categories(table, name, keep_na="NA" in training.labels)
        places = match_categories(texts, training.labels)
        if None in places:
            problem = f"is none of the classes, {listing(training.labels)}; spell it alike, or remove the row"
            raise table._error(name, (codes == places.index(None)).argmax(), problem)
        y = np.array([*places, np.nan], float)[np.nan_to_num(codes, nan=-1).astype(int)]
    (kept,) = np.nonzero(~np.isnan(y))
    if not len(kept):
        raise TableError(f"No row has a value of {name!r}, so there is nothing to score.")
    notes = [f"Dropped {counted(len(y) - len(kept), 'row')} with no target."] * (len(kept) < len(y))
    return torch.from_numpy(kept), torch.from_numpy(y[kept]).to(training.y.dtype), notes


def _built_in(
    name: str, root: str | Path | None
) -> tuple[Table, str, np.ndarray, tuple[str, ...] | None, list[str]]:
    from torchfb.data._reading.typed import from_columns

    data = load_dataset(name, root)
    table = from_columns(data.columns, data.x.numpy().T)
    return table, "class", data.y.numpy(), data.labels, []


def _read(source: str | Path | DataFrame, target: str | None, **options: Any) -> tuple[Table, str]:
    """The table, and its spelling of the target."""
    if isinstance(source, str | Path) and not (Path(source).suffix or Path(source).expanduser().exists()):
        raise TableError(f"{source} is neither a file nor a built-in table ({', '.join(BUILT_IN_TABLES)}).")
    table = read_table(source, [target] if target and not str(target).isdigit() else [], **options)
    if len(table.columns) == 1:
        problem = "The table has only one column; separate its cells with commas, semicolons or tabs."
        raise sheet_error(table._sheet, problem)
    if target is None:
        raise sheet_error(
            table._sheet,
            f"Name the target, the column to predict, with `target`. The columns are "
            f"{listing(table.columns, 60)}.",
        )
    return table, table._find(target)


def _groups(table: Table, name: str, kept: np.ndarray, keep_na: bool) -> Tensor:
    from torchfb.data._coding.categories import parse_categories

    codes = parse_categories(table, name, keep_na or None).values
    if (missing := np.isnan(codes) & kept).any():
        raise table._error(name, missing.argmax(), "is no group; give every row one")
    return torch.from_numpy(codes[kept].astype(np.int64))


def _missing_notes(x: np.ndarray, names: list[str]) -> list[str]:
    missing = np.isnan(x).sum(axis=0)
    if not missing.any():
        return []
    columns = listing(name for name, count in zip(names, missing, strict=True) if count)
    return [f"Imputing {counted(missing.sum(), 'missing cell')} from the training rows, in {columns}."]
