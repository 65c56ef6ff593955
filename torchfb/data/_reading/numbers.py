"""Reading numbers as people write them, a whole column at a time."""

from __future__ import annotations

import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchfb.data._reading.table import HALF_WIDTH, Notation, Table, TableError

MISSING = ("", "?", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL", "null", r"\N")
_FAILED_FORMULAS = ("#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!")
_MISSING_NUMBER = (
    *map(str.lower, MISSING),
    *_FAILED_FORMULAS,
    "none",
    "missing",
    "n.a.",
    "-",
    "--",
    "–",
    "—",
    ".",
)
_CURRENCIES = "$€£¥₹"
_CURRENCY = f"[{_CURRENCIES}]"
WITH_UNIT = rf"^{_CURRENCY}?[+-]?\d[\d.,]* ?[\pL°][\pL/²³.]{{0,9}}$"
_SAMPLE = 2000  # cells, enough to tell how a column is written
_TOP = 500  # rows, whose numbers vote on a file's decimal mark
_REMEDY = "correct it, leave the cell empty, or name it in `missing`"


class Numbers(NamedTuple):
    """A parsed column, and how it was written.

    Attributes:
        values: In float64, with NaN for missing values.
        decimal: The decimal mark, if the column or its file shows one.
        unit: The signs of percentage and currency in it; None if it was stored as numbers, or has only zeros.
        doubtful: Whether another decimal mark would give other values, and no error.
    """

    values: np.ndarray
    decimal: str | None = None
    unit: str | None = None
    doubtful: bool = False


def _pattern(decimal: str, grouping: str) -> str:
    thousands = rf"[1-9]\d{{0,2}}([{grouping} '’\x{{202f}}\x{{2009}}]\d{{3}})+"
    lakhs = rf"[1-9]\d?([{grouping}]\d\d)+[{grouping}]\d{{3}}"
    return rf"^[+-]?((\d+|{thousands}|{lakhs})([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?$"


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def mask(flags: pa.Array) -> np.ndarray:
    """Arrow's booleans as NumPy's."""
    return flags.to_numpy(zero_copy_only=False)


def matches(cells: pa.Array, pattern: str) -> np.ndarray:
    """Which cells contain ``pattern``."""
    return mask(pc.match_substring_regex(cells, pattern))


def is_missing(cells: pa.Array, markers: tuple[str, ...] = ()) -> np.ndarray:
    """Which cells stand for a missing number. More words do than for a missing category."""
    words = pa.array([*_MISSING_NUMBER, *pc.ascii_lower(pa.array(markers, pa.string())).to_pylist()])
    return mask(pc.is_in(pc.ascii_lower(cells), words))


def is_number(cells: pa.Array) -> np.ndarray:
    """Which cells are numbers, with either decimal mark."""
    return matches(_bare(cells), "|".join(_PATTERNS.values()))


def is_numeric(present: pa.Array) -> bool:
    """Whether at least half of a column's non-missing values are numbers, judged by some thousands."""
    return 2 * is_number(sample := present[:: len(present) // _SAMPLE + 1]).sum() >= len(sample) > 0


def to_floats(cells: pa.Array, decimal: str) -> np.ndarray:
    """The numbers that ``cells`` show with this ``decimal`` mark, in any unit; NaN for other cells."""
    cells = _bare(cells)
    fits = matches(cells, _PATTERNS[decimal])
    return np.where(fits, _cast(pc.if_else(fits, cells, "0"), decimal), np.nan)


def find_notation(columns: Iterable[pa.Array], delimiter: str | None = None) -> Notation:
    """The decimal mark that most of the first numbers in text use. Typed formats have no ``delimiter``."""
    texts = [column[:_TOP] for column in columns if column.type == "large_string"]
    cells, typed = _bare(pa.chunked_array(texts, "large_string").combine_chunks()), delimiter is None
    point, comma = (matches(cells, pattern).sum() for pattern in _PATTERNS.values())
    if point == comma:
        return Notation(None, trust_point=delimiter != ";", typed=typed)
    return Notation("." if point > comma else ",", trust_point=point > comma, typed=typed)


def parse_numbers(
    table: Table,
    name: str,
    remedy: str = _REMEDY,
    usual: str | None = None,
    missing: np.ndarray | None = None,
) -> Numbers:
    """A column's numbers, or an error for its first cell that is neither a number nor missing.

    The ``usual`` decimal mark settles what the file leaves open. ``missing`` saves finding those cells.
    """
    cells, markers = table._cells[name], table._markers(name)
    if table._is_typed(name):
        if not (pa.types.is_integer(cells.type) or pa.types.is_float64(cells.type)):
            cells = cells.cast(pa.string())  # so that the float32 nearest to 0.1 is 0.1, as in a CSV file
        numbers = Numbers(cells.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False))
        missing = np.isnan(numbers.values)
    else:
        if usual and not (table._notation.decimal or table._notation.typed):
            table = replace(table, _notation=Notation(usual, trust_point=usual == "."))
        missing = is_missing(cells, markers) if missing is None else missing
        numbers = _parse_text(table, name, pc.if_else(missing, "0", cells), remedy)
    for marker in markers:
        with suppress(ValueError):
            missing = missing | (numbers.values == float(marker.replace(",", ".")))
    if not (finite := np.isfinite(numbers.values) | missing).all():
        raise table._error(name, finite.argmin(), f"is not a finite number; {_REMEDY}")
    return numbers._replace(values=np.where(missing, np.nan, numbers.values))


def check_currency(name: str, unit: str | None) -> None:
    """Refuse a column whose ``unit`` has several signs."""
    if unit and len(unit) > 1:
        raise TableError(f"Column {name!r} mixes {' and '.join(unit)}; convert its amounts to one unit.")


def minus_notes(table: Table, name: str) -> list[str]:
    """A note if a column of numbers has minus signs behind them, as ledgers do."""
    if table._is_typed(name):
        return []
    cells = table._text(name)
    behind = cells.filter(pc.ends_with(cells, "-"))
    return [
        f"In {name!r}, numbers such as {text!r} were read as negative; if they are codes, name it in "
        "`categorical`."
        for text in behind.filter(is_number(behind))[:1].to_pylist()
    ]


def _half_width(cells: pa.Array) -> pa.Array:
    """``cells`` with the full-width digits and signs of East Asian keyboards as the usual ones."""
    if pc.all(pc.string_is_ascii(cells), min_count=0).as_py():
        return cells
    coded = cells.dictionary_encode()
    distinct = [text.translate(HALF_WIDTH) for text in coded.dictionary.to_pylist()]
    return pa.array(distinct, cells.type).take(coded.indices)


def _bare(cells: pa.Array) -> pa.Array:
    """``cells`` without signs of currency and percentage, and with plain minus signs."""
    cells = _half_width(cells)
    if not matches(cells, rf"{_CURRENCY}|[%−–(']|-$").any():
        return cells
    for pattern, plain in (
        (rf"^'| ?{_CURRENCY} ?|[ \x{{202f}}]?%$", ""),
        ("[−–]", "-"),
        (r"^\((.*)\)$", r"-\1"),
        (r"^([\d.,'’ ]*\d) ?-$", r"-\1"),
    ):
        cells = pc.replace_substring_regex(cells, pattern, plain)
    return cells


def _cast(bare: pa.Array, decimal: str | None) -> np.ndarray:
    digits = pc.replace_substring_regex(bare, rf"^\+|[^\deE+{decimal or ''}-]", "")
    return pc.cast(pc.replace_substring(digits, ",", "."), pa.float64()).to_numpy()


def _parse_text(table: Table, name: str, typed: pa.Array, remedy: str) -> Numbers:
    if table._notation.trust_point:
        with suppress(pa.ArrowInvalid):  # most columns hold plain numbers, which Arrow reads at once
            values = pc.cast(typed, pa.float64()).to_numpy()
            pointed = typed[:_SAMPLE].filter(matches(typed[:_SAMPLE], r"\."))
            doubtful = bool(len(pointed) and matches(pointed, _PATTERNS[","]).all())
            decimal = "." if len(pointed) else table._notation.decimal
            return Numbers(values, decimal, "" if values.any() else None, doubtful)

    cells = _bare(typed := _half_width(typed))
    fits = {mark: matches(cells, pattern) for mark, pattern in _PATTERNS.items()}
    if not (either := fits["."] | fits[","]).all():
        raise table._error(name, either.argmin(), f"is not a number; {remedy}")
    unit = "".join(sign for sign in f"%{_CURRENCIES}" if matches(typed, re.escape(sign)).any())
    marked = matches(cells, "[.,]")
    doubtful = bool(marked.any() and fits["."].all() and fits[","].all())
    notation, decimal = table._notation, table._notation.decimal
    if notation.trust_point:
        fits[","] &= ~(fits["."] & matches(cells, r"\."))
    if not notation.declared and not (fits["."].all() and fits[","].all()):
        decimal = max(fits, key=lambda mark: fits[mark].sum())
    elif decimal is None and doubtful:
        if not (set(unit) & set("$£¥₹") and matches(cells, ",").any()):  # with those, commas group thousands
            problem = "may have a decimal mark or a thousands separator; give the file's mark as `decimal`"
            raise table._error(name, marked.argmax(), problem)
        decimal = "."
    if decimal and not fits[decimal].all():
        problem = f"does not use the column's decimal mark {decimal!r}; write all its numbers alike"
        raise table._error(name, fits[decimal].argmin(), problem)

    values = _cast(cells, decimal)
    percent = mask(pc.ends_with(typed, "%"))
    plain = ~percent & (values != 0)
    if percent.any() and plain.any():
        odd = min(percent, plain, key=np.sum).argmax()
        raise table._error(name, odd, "is in a column that mixes percentages and plain numbers; use one form")
    return Numbers(
        values / 100 if percent.any() else values, decimal, unit if values.any() else None, doubtful
    )
