"""Deciding what each column is: numbers, categories, or nothing to learn from."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np
import pyarrow.compute as pc

from torchfb.data._coding.categories import (
    MAX_CATEGORIES,
    Categories,
    na_notes,
    parse_categories,
    spelling_notes,
)
from torchfb.data._reading.numbers import (
    WITH_UNIT,
    Numbers,
    check_currency,
    is_missing,
    is_number,
    is_numeric,
    mask,
    matches,
    minus_notes,
    parse_numbers,
)
from torchfb.data._reading.table import Table, TableError, counted, for_each_column, is_positional, listing

Parsed = Numbers | Categories

_MANY_WORDS = 0.1  # of a column's values: more than typing errors explain
_MOST_INFERRED_CATEGORIES = 100
_FEW_VALUES = 10  # such as "36 months" and "60 months", which serve well as categories
_IDENTIFIER_NAME = re.compile(
    r"(.* )?(id|uuid|guid|identifier)|id( .*)?|index|idx|index level \d|unnamed \d+|no|nr|row|key|mrn"
    r"|(patient|subject|record|case|sample|customer|user|account|serial|row|order|invoice|ticket|phone)"
    r" ?(id|no|nr|num|number|code)"
)
_DATE_NAME = re.compile(r"(.* )?(?<!to )(date|datetime|timestamp)( .*)?|dob")
_DATE_RANGES = (1e4, 6e4), (19000101, 21001231), (1e9, 3e9), (1e12, 3e12)
_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DATE = (
    r"(?i)^(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4}|(19|20)\d\d-(0\d|1[0-2])$|\d\d?:\d\d"
    rf"|(\w+,? )?(\d\d?[-. ]+{_MONTH}|{_MONTH}\.?( \d\d?\w*)?)[-,. ]+\d{{2,4}})([T ,:]|/\d{{4}}-|$)"
)
_SIGNS = r"^[*#._?/…-]+$"  # such as ** for a value that was withheld
_FEW_CELLS = 0.1  # of the rows: a column with no name and no more values is a margin
_REMEDY = (
    "correct it, leave the cell empty or name it in `missing`, or name the column in `drop` or `categorical`"
)
_DATES = (
    "it holds dates or times; if the rows follow one another, give it as `time`, so that no fold trains on "
    "the future"
)


def with_placeholders(table: Table, names: Sequence[str], are_inputs: bool = True) -> tuple[Table, list[str]]:
    """The table with what stands in for the numbers of these columns as missing, and notes."""
    names = [name for name in names if not table._is_typed(name)]
    found = for_each_column(lambda name: _placeholders(table, name, are_inputs), names)
    texts = {name: own for name, own in zip(names, found, strict=True) if own}
    notes = [
        f"In {name!r}, {listing(own)} stands among numbers, and was read as missing."
        for name, own in texts.items()
    ]
    markers = ((name, text) for name, own in texts.items() for text in own)
    return replace(table, _missing=(*table._missing, *markers)), notes


def _placeholders(table: Table, name: str, is_input: bool) -> list[str]:
    """The texts that keep a column from being numbers, if they are signs such as **, or one repeated word.

    Beside a few different numbers, a word is a category, and so are a target's signs. A target's word is
    never taken for missing, since its rows would be lost.
    """
    cells = table._text(name)
    is_wordy = mask(pc.equal(pc.ascii_trim(cells, "0123456789"), cells))
    words = cells.filter(is_wordy)
    words = words.filter(~is_missing(words, table._markers(name)))
    if not len(words) or is_wordy.all():
        return []
    texts = words.unique()
    texts = texts.filter(~is_number(texts))
    rest = cells.filter(~mask(pc.is_in(cells, texts)) & ~is_missing(cells, table._markers(name)))
    numbers = rest.unique()
    if not len(texts) or matches(texts, r"\d").any() or not is_number(numbers).all():
        return []
    are_many = len(numbers) > min(_MOST_INFERRED_CATEGORIES, max(_FEW_VALUES, len(rest) / 2))
    if matches(texts, _SIGNS).all():
        stand_in = are_many or (len(numbers) > 2 and is_input)
    else:
        repeats = pc.sum(pc.equal(words, texts[0])).as_py() > 1
        stand_in = are_many and len(texts) == 1 and repeats and is_input
    return texts.to_pylist() if stand_in else []


def parse_features(
    table: Table, names: Sequence[str], categorical: Collection[str]
) -> tuple[dict[str, Parsed], list[str]]:
    """The usable columns among ``names``, and notes on what was decided."""
    found: dict[str, Parsed] = {}
    notes: list[str] = []

    def parse(name: str) -> tuple[Parsed | str, list[str]]:
        own: list[str] = []
        return _declared(table, name) if name in categorical else _infer(table, name, own), own

    for name, (parsed, own) in zip(names, for_each_column(parse, names), strict=True):
        notes += own
        if isinstance(parsed, str):
            notes.append(f"Left out {name!r}: {parsed}.")
        else:
            found[name] = parsed
    for name, parsed in list(found.items()):
        if isinstance(parsed, Numbers):
            check_currency(name, parsed.unit)
        if isinstance(parsed, Categories):
            notes += spelling_notes(name, parsed.texts) + na_notes(table, name, parsed.texts)
        elif len(found) > 1 and _counts_rows(name, parsed.values):
            del found[name]
            notes.append(f"Left out {name!r}: it numbers the rows.")
        elif not table._is_typed(name) and matches(table._text(name)[:2000], r"^0\d+$").any():
            notes.append(
                f"Kept {name!r} as numbers; if its leading zeros mean codes, name it in `categorical`."
            )
        elif _may_identify(name, parsed.values):
            notes.append(f"Kept {name!r} as numbers; if it is an identifier, name it in `drop` or `group`.")
        else:
            notes += minus_notes(table, name)
    if not found:
        raise TableError(" ".join(["No column is left to learn from.", *notes]))
    if coded := [name for name, parsed in found.items() if isinstance(parsed, Categories)]:
        notes.append(f"Read as categories: {listing(coded)}.")
    return found, notes


def _declared(table: Table, name: str) -> Parsed | str:
    parsed = parse_categories(table, name, keep_na=True)
    if len(parsed.texts) > MAX_CATEGORIES:
        raise TableError(
            f"Column {name!r} has {len(parsed.texts):,} categories, and the limit is {MAX_CATEGORIES:,}; "
            "merge the rare ones, or name the column in `drop`."
        )
    return parsed if parsed.texts else "it is empty"


def _infer(table: Table, name: str, notes: list[str]) -> Parsed | str:
    """The parsed column, or the reason to leave it out."""
    if stray := _stray_rows(table, name):
        return f"it has no name, and values only in {counted(len(stray), 'row')} ({listing(stray)})"
    if table._is_typed(name) and not _is_named_identifier(name):
        return _numbers(table, name)
    cells = table._text(name)
    present = cells.filter(~(missing := is_missing(cells, table._markers(name))))
    if not len(present):
        return "it is empty"
    if (
        _is_named_identifier(name)
        and pc.count_distinct(present).as_py() >= 0.9 * len(present)
        and not matches(present, r"^-?\d+[.,]\d*[1-9]").any()
    ):
        return "it is an identifier"
    if is_numeric(present):
        try:
            return _numbers(table, name, missing)
        except TableError:
            words = present.filter(~is_number(present)).to_pylist()
            if len(set(words)) == len(words) < max(3, _MANY_WORDS * len(present)):
                raise
        notes.append(
            f"Read {name!r} as text, since it has {counted(len(words), 'cell')} besides numbers "
            f"({listing(dict.fromkeys(words), 4)}); if those mean no value, name them in `missing`."
        )
    if matches(present[:2000], _DATE).mean() > 0.5:
        return _DATES
    count = pc.count_distinct(present).as_py()
    with_unit = present[:2000].filter(matches(present[:2000], WITH_UNIT))
    is_measure = count > _FEW_VALUES and 2 * len(with_unit) > len(present[:2000])
    advice = f"numbers with a unit ({listing(with_unit[:2].to_pylist())}); to use them, write plain numbers"
    never_repeats = count == len(present) and (count > 3 or 2 * count < len(cells))
    if never_repeats or count > max(10, len(present) / 2):
        reason = "it is an identifier or free text"
    elif count > _MOST_INFERRED_CATEGORIES:
        reason = f"it has {count:,} different texts; if they are categories, name it in `categorical`"
    else:
        notes += [f"Read {name!r} as categories, but it seems to hold {advice}."] * is_measure
        return parse_categories(table, name)
    return f"it seems to hold {advice}" if is_measure else reason


def _stray_rows(table: Table, name: str) -> list[int]:
    """The rows in which a column has a value, if it is a margin: nameless, and all but empty."""
    if not (is_positional(name) or re.fullmatch(r"Unnamed: \d+", name)):
        return []
    rows = table.rows[~is_missing(table._text(name))]
    has_header = not all(map(is_positional, table.columns))
    most = max(1, _FEW_CELLS * len(table)) if has_header else 1
    return rows.tolist() if len(rows) <= most else []


def _numbers(table: Table, name: str, missing: np.ndarray | None = None) -> Numbers | str:
    numbers = parse_numbers(table, name, _REMEDY, missing=missing)
    present = numbers.values[~np.isnan(numbers.values)]
    if not len(present):
        return "it is empty"
    return _DATES if _DATE_NAME.fullmatch(_words(name)) and _is_serial_date(present) else numbers


def _words(name: str) -> str:
    """A name such as PatientID or patient_id as "patient id"."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def _is_named_identifier(name: str) -> bool:
    return name == "#" or bool(_IDENTIFIER_NAME.fullmatch(_words(name)))


def _is_serial_date(values: np.ndarray) -> bool:
    """Whether all values could be a spreadsheet's day numbers, dates such as 20240105, or Unix times."""
    return any(((low <= values) & (values <= high)).all() for low, high in _DATE_RANGES)


def _counts_rows(name: str, values: np.ndarray) -> bool:
    """Whether a column counts up from 0 or 1 or, if it has no name, holds consecutive numbers."""
    if is_positional(name) and values[0] % 1 == 0:
        values = np.sort(values) - values.min()
    return len(values) >= 5 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def _may_identify(name: str, values: np.ndarray) -> bool:
    if name == "column_1":
        return len(np.unique(values)) == len(values) >= 50 and not (values % 1 > 0).any()
    return _is_named_identifier(name) and not (values % 1 > 0).any()
