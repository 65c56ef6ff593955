"""Imputation, one-hot coding and scaling, learnt from training rows."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfb._compat import FORMAT_VERSION, upgraded
from torchfb._support.checks import check_memory, warn
from torchfb.data._coding.columns import OneHot, Scaled, check_durations
from torchfb.data._coding.examples import Examples
from torchfb.data._reading.table import Table, TableError, listing
from torchfb.result import DataWarning


@dataclass(frozen=True)
class Preprocessor:
    """Turns rows into a model's inputs. Make one with :meth:`fit` or :meth:`from_dict`.

    Numbers are standardised in float64, and categories one-hot coded. A missing value gets the training mean.
    """

    _steps: tuple[Scaled | OneHot, ...]
    _durations: tuple[str, ...] | None = ()  # the columns of seconds; None if fitted in formats 1 to 3

    @classmethod
    def fit(
        cls, examples: Examples, rows: Tensor | None = None, *, indicators: Collection[str] = ()
    ) -> Preprocessor:
        """Learn the means, scales and categories, and remember how each column was written.

        Args:
            examples: The parsed table.
            rows: The indices of the rows to learn from; by default all.
            indicators: Columns that get a further feature, which is 1 where they have a missing value.
        """
        columns, chosen = _columns(examples), _indices(rows)
        if not len(columns[examples.columns[0]][chosen]):
            raise ValueError("There are no rows to learn the preprocessing from.")
        if strangers := set(indicators) - columns.keys():
            raise ValueError(
                f"indicators names {listing(sorted(strangers))}; choose from {listing(columns)}."
            )
        steps: list[Scaled | OneHot] = []
        for name, values in columns.items():
            known = {"name": name, "indicator": name in indicators, **(examples._written or {}).get(name, {})}
            if name in examples.categories:
                steps.append(OneHot.fit(values[chosen], examples.categories[name], **known))
            else:
                steps.append(Scaled.fit(values[chosen], **known))
        return cls(tuple(steps), examples._durations)

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that a table must have."""
        return tuple(step.name for step in self._steps)

    @property
    def features(self) -> tuple[str, ...]:
        """A name for each column of the output, such as "age", "colour=red" or "age is missing"."""
        return tuple(feature.name for feature in self._features())

    def transform(self, data: Examples | Table, rows: Tensor | None = None) -> Tensor:
        """The float32 inputs, on the CPU, for the given ``rows`` of ``data``, or for all.

        Columns are matched by name. A category unseen in training counts as missing. In a :class:`Table`
        it gives a :class:`~torchfb.DataWarning`, as does a wild number. Another unit is refused.
        """
        parsed, chosen = self._parse(data) if isinstance(data, Table) else self._select(data), _indices(rows)
        size = 8 * len(np.arange(len(data))[chosen]) * len(self.features)
        check_memory("The coded table", size, torch.device("cpu"), "drop the columns with most categories")
        blocks = []
        for step, (values, texts) in zip(self._steps, parsed, strict=True):
            blocks.append(step.encode(values[chosen], texts))
            if step.indicator:
                blocks.append(np.isnan(values[chosen]).astype(np.float32)[None])
        return torch.from_numpy(np.concatenate(blocks)).T.contiguous()

    def to_dict(self) -> dict[str, Any]:
        """Everything that was learnt, as plain data that JSON holds exactly."""
        columns = [_retyped(asdict(step), list) for step in self._steps]
        return _retyped({"version": FORMAT_VERSION, "columns": columns, "durations": self._durations}, list)

    @classmethod
    def from_dict(cls, state: Mapping[str, Any]) -> Preprocessor:
        """Rebuild a preprocessor from :meth:`to_dict`.

        Raises:
            ValueError: The data are damaged, or from a newer torchfb.
        """
        if isinstance(version := state.get("version"), int):
            state = upgraded("preprocessor", "The preprocessing", dict(state), version)
        try:
            steps = [
                (OneHot if "shares" in step else Scaled)(**_retyped(step, tuple)) for step in state["columns"]
            ]
            if not isinstance(version, int) or len({step.name.strip() for step in steps}) != len(steps):
                raise ValueError("it lacks a version, or repeats a column")
            durations = None if state.get("durations") is None else tuple(state["durations"])
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise ValueError("The saved preprocessing is damaged; fit and save the model again.") from error
        return cls(tuple(steps), durations)

    def __getstate__(self) -> dict[str, Any]:
        return self.to_dict()

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = upgraded("preprocessor pickle", "The preprocessing", state, state.get("version", 1))
        vars(self).update(vars(self.from_dict(state)))

    def _features(self) -> list[Feature]:
        found = []
        for step in self._steps:
            if isinstance(step, Scaled):
                found.append(Feature(step.name, step.name, step.mean, step.scale))
            elif step.shares:
                commonest = len(found) + int(np.argmax(step.shares))
                found += [
                    Feature(f"{step.name}={text}", step.name, reference=commonest) for text in step.categories
                ]
            found += [Feature(f"{step.name} is missing", step.name)] * step.indicator
        return found

    def _in_units(self, table: Table, names: Sequence[str]) -> Table:
        """``table`` with any durations and periods among the columns ``names`` as training read them."""
        found = table._find_all(names)
        if self._durations is not None:
            for name, column in zip(names, found, strict=True):
                check_durations(table, column, name in self._durations)
            return table
        raw = {name: cells for name, cells in table._raw_times if name in found}
        if raw:
            warn(
                f"This model is from an earlier torchfb, and reads {listing(raw)} in whichever unit of time "
                "the table stores; fit it again.",
                DataWarning,
            )
        return replace(table, _cells={**table._cells, **raw})

    def _parse(self, table: Table) -> list[tuple[np.ndarray, tuple[str, ...]]]:
        table = self._in_units(table, self.columns)
        pairs = list(zip(self._steps, table._find_all(self.columns), strict=True))
        if repeated := [name for step, name in pairs if table._namesakes(name) and not step.repeated]:
            raise TableError(f"More than one column is named {listing(repeated)}; give each its own name.")
        remembered = ((name, marker) for step, name in pairs for marker in step.missing)
        table = replace(table, _missing=(*table._missing, *remembered))
        return [step.read(table, name) for step, name in pairs]

    def _select(self, examples: Examples) -> list[tuple[np.ndarray, tuple[str, ...]]]:
        columns = _columns(examples)
        for step in self._steps:
            coded = isinstance(step, OneHot)
            if step.name not in columns or coded != (step.name in examples.categories):
                kind = "categories" if coded else "numbers"
                raise TableError(
                    f"The preprocessing needs a column {step.name!r} of {kind}, which the data lack."
                )
            if (step.name in examples._durations) != (step.name in (self._durations or ())):
                raise TableError(
                    f"Column {step.name!r} was read in another unit of time than in training; give the "
                    "table itself, stored as it was then."
                )
        return [(columns[name], examples.categories.get(name, ())) for name in self.columns]


class Feature(NamedTuple):
    """One of a model's inputs: (value − ``mean``)/``scale``, or 0 if the scale is 0."""

    name: str
    column: str
    mean: float = 0.0
    scale: float = 1.0
    reference: int | None = None  # of a category: the index of its column's commonest


def _retyped(fields: Mapping[str, Any], kind: type) -> dict[str, Any]:
    """``fields`` with each list or tuple as ``kind``."""
    return {key: kind(value) if isinstance(value, list | tuple) else value for key, value in fields.items()}


def _indices(rows: Tensor | None) -> np.ndarray | slice:
    return slice(None) if rows is None else torch.as_tensor(rows, device="cpu").numpy()


def _columns(examples: Examples) -> dict[str, np.ndarray]:
    return dict(zip(examples.columns, examples.x.numpy().T, strict=True))
