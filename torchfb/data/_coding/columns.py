"""How one column becomes a model's inputs."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from torchfb._support.checks import warn
from torchfb._support.moments import mean_and_deviation
from torchfb.data._reading.table import Notation, Table, TableError, listing
from torchfb.result import DataWarning

_FAR = 50  # standard deviations: no measurement that is like the training rows' gets there


def check_durations(table: Table, name: str, expected: bool) -> None:
    """Refuse durations where training had plain values, whose unit is unknown, and the reverse."""
    if (name in table._durations) != expected and any(table.text(name)):
        now, then = ("plain values", "durations") if expected else ("durations", "plain values")
        raise TableError(f"Column {name!r} holds {now}, but held {then} in training; store it as {then}.")


@dataclass(frozen=True, kw_only=True)
class Coding:
    """What was learnt of one column.

    Attributes:
        missing: The user's codes for a missing value.
        indicator: Whether a further feature is 1 where the column has a missing value.
        repeated: Whether the training file had further columns of this name.
    """

    name: str
    missing: tuple[str, ...] = ()
    indicator: bool = False
    repeated: bool = False


@dataclass(frozen=True, kw_only=True)
class Scaled(Coding):
    """A column that is standardised, and how it was written. A ``scale`` of 0 marks a constant."""

    mean: float
    scale: float
    decimal: str | None = None
    unit: str | None = None

    def __post_init__(self) -> None:
        if not (math.isfinite(self.mean) and 0 <= self.scale < math.inf and self.decimal in (None, ".", ",")):
            raise ValueError(f"{self.name!r} has an impossible mean, scale or decimal mark")

    @classmethod
    def fit(cls, values: np.ndarray, **known: Any) -> Scaled:
        present = values[~np.isnan(values)]
        if not present.any():
            return cls(mean=0.0, scale=0.0, **known)
        mean, deviation = map(float, mean_and_deviation(torch.from_numpy(present)[:, None]))
        return cls(mean=mean, scale=deviation * math.sqrt(len(present) / len(values)), **known)

    def read(self, table: Table, name: str) -> tuple[np.ndarray, tuple[str, ...]]:
        """The column of a new table, with a warning where it is unlike the training rows."""
        from torchfb.data._reading.numbers import check_currency, parse_numbers

        values, decimal, unit, doubtful = parse_numbers(table, name, usual=self.decimal)
        if doubtful and self.decimal not in (None, decimal) and not table._notation.declared:
            as_trained = replace(table, _notation=Notation(self.decimal, self.decimal == ".", declared=True))
            change = f"was read with the decimal mark {decimal!r}, but had {self.decimal!r} in training"
            other = parse_numbers(as_trained, name).values
            self._doubt(values, other, f"Column {name!r} {change}; give the file's mark as `decimal`.")
        if unit is not None and self.unit is not None and unit != self.unit:
            now, then = (sign or "plain numbers" for sign in (unit, self.unit))
            message = f"Column {name!r} is in {now}, but was in {then} in training; write it in {then}."
            if {unit, self.unit} == {"%", ""}:
                self._doubt(values, values * 100 if unit else values / 100, message)
            elif not {*unit} <= {*self.unit} and (self.unit or "%" in unit):  # $5 may be written 5
                raise TableError(message)
            check_currency(name, unit)
        if (far := np.abs(self.encode(values, ())[0]) > _FAR).any():
            found = f"holds {values[far][0]:g}, far outside its training rows, in row {table.rows[far][0]}"
            warn(f"Column {name!r} {found}; check it, or name it in `missing`.", DataWarning)
        return values, ()

    def _doubt(self, values: np.ndarray, other: np.ndarray, message: str) -> None:
        """Refuse ``values`` if another reading of their cells is more like the training rows; else warn."""
        if np.nansum(np.abs(other - self.mean)) < np.nansum(np.abs(values - self.mean)):
            raise TableError(message)
        warn(message, DataWarning)

    def encode(self, values: np.ndarray, _: tuple[str, ...]) -> np.ndarray:
        with np.errstate(over="ignore"):
            scaled = ((values - self.mean) / (self.scale or math.inf)).astype(np.float32)
        if np.isinf(scaled).any():
            value = values[np.isinf(scaled).argmax()]
            raise TableError(
                f"Column {self.name!r} holds {value:g}, far outside its training rows; correct it."
            )
        return np.where(np.isnan(scaled), 0, scaled)[None]


@dataclass(frozen=True, kw_only=True)
class OneHot(Coding):
    """A column that is one-hot coded. A missing value gets each category's share of the training rows."""

    categories: tuple[str, ...]
    shares: tuple[float, ...]

    def __post_init__(self) -> None:
        if len(set(map(str.strip, self.categories))) != sum(0 <= share <= 1 for share in self.shares):
            raise ValueError(f"{self.name!r} lacks a share for each category")

    @classmethod
    def fit(cls, codes: np.ndarray, texts: tuple[str, ...], **known: Any) -> OneHot:
        seen, counts = np.unique(codes[~np.isnan(codes)], return_counts=True)
        categories, shares = (texts[int(code)] for code in seen), (counts / counts.sum()).tolist()
        return cls(categories=tuple(categories), shares=tuple(shares), **known)

    def read(self, table: Table, name: str) -> tuple[np.ndarray, tuple[str, ...]]:
        """The column of a new table, with a warning where it is unlike the training rows."""
        from torchfb.data._coding.categories import match_categories, parse_categories

        codes, texts = parse_categories(table, name, keep_na="NA" in self.categories)
        places = match_categories(texts, self.categories)
        if unknown := [text for text, place in zip(texts, places, strict=True) if place is None]:
            message = f"Column {self.name!r} has categories not seen in training, taken as missing"
            warn(f"{message}: {listing(unknown)}.", DataWarning)
        return codes, texts

    def encode(self, codes: np.ndarray, texts: tuple[str, ...]) -> np.ndarray:
        from torchfb.data._coding.categories import match_categories

        places, unknown = match_categories(texts, self.categories), len(self.categories)
        lookup = np.array([unknown if place is None else place for place in places] + [unknown])
        patterns = np.column_stack([np.eye(unknown), self.shares]).astype(np.float32)
        return patterns[:, lookup[np.nan_to_num(codes, nan=-1).astype(int)]]
