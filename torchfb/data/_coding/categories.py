"""Reading categories and labels."""

from __future__ import annotations

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from torchfb.data._reading.numbers import MISSING, matches
from torchfb.data._reading.table import Table, fold

MAX_CATEGORIES = 1000
_REGIONS = {"AF", "AN", "AS", "EU", "OC", "SA", "AP", "APAC", "APJ", "ASIA", "EMEA", "LATAM", "MEA", "ROW"}
_NUMBER = re.compile(r"[+-]?\d+([.,]\d+)?")


class Categories(NamedTuple):
    """Each cell's index (float64, NaN if it is missing) into ``texts``, the sorted categories as typed."""

    values: np.ndarray
    texts: tuple[str, ...]


def parse_categories(table: Table, name: str, keep_na: bool | None = None) -> Categories:
    """A column's categories.

    Spellings that only programs vary, 1 and 1.0 or TRUE and True, are one category under the commonest.
    ``keep_na`` says whether NA is a category. By default it is one among regions, as North America.
    """
    coded = table._text(name).dictionary_encode()
    indices, texts = coded.indices.to_numpy(), coded.dictionary.to_pylist()
    if keep_na is None:
        others = {*texts} - {*MISSING}
        keep_na = 2 * len(others & _REGIONS) > len(others)
    missing = {*MISSING} - ({"NA"} if keep_na else set()) | set(map(_key, table._markers(name)))
    keys = [None if key in missing else key for key in map(_key, texts)]
    spellings: dict[str, str] = {}
    for index in np.argsort(-np.bincount(indices), kind="stable"):
        if (key := keys[index]) is not None:
            spellings.setdefault(key, texts[index])
    order = sorted(spellings, key=lambda key: (isinstance(_meaning(key), str), _meaning(key), key))
    codes: dict[str | None, int] = {key: code for code, key in enumerate(order)}
    values = np.array([codes.get(key, np.nan) for key in keys], float)[indices]
    return Categories(values, tuple(spellings[key] for key in order))


def match_categories(found: Sequence[str], known: Sequence[str]) -> list[int | None]:
    """Where each of ``found`` is in ``known``: as typed, or else by its value if only one has that."""
    exact = {_key(text): index for index, text in enumerate(known)}
    meanings = Counter(map(_meaning, known))
    loose = {_meaning(text): index for index, text in enumerate(known) if meanings[_meaning(text)] == 1}
    return [exact.get(_key(text), loose.get(_meaning(text))) for text in found]


def na_notes(table: Table, name: str, categories: Sequence[str]) -> list[str]:
    """A note on how a column's NA was read, if it has any and the user has not called it missing."""
    if "NA" in categories:
        return [f"In {name!r}, 'NA' is a category; if it means no value, name it in `missing`."]
    if "NA" not in table._markers(name) and matches(table._text(name), "^NA$").any():
        return [f"In {name!r}, 'NA' means missing; for a category, name the column in `categorical`."]
    return []


def spelling_notes(name: str, categories: Sequence[str]) -> list[str]:
    """A note if two categories differ only by case, spacing or a closing punctuation mark."""
    alike = defaultdict(list)
    for text in categories:
        alike[fold(text).rstrip(".,;:!") or text].append(text)
    return [
        f"In {name!r}, {texts[0]!r} and {texts[1]!r} count as different; spell them alike if they are not."
        for texts in alike.values()
        if len(texts) > 1
    ][:1]


def _key(text: str) -> str:
    if text.lower() in ("true", "false"):
        return text.lower()
    return whole[1] if (whole := re.fullmatch(r"(-?\d+)(\.0+|,00?)", text)) else text


def _meaning(text: str) -> float | str:
    is_exact = len(text) <= 15  # longer codes would collide as floats
    return float(text.replace(",", ".")) if is_exact and _NUMBER.fullmatch(text) else fold(text)
