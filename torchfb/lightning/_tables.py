"""Data modules for users' tables and the built-in ones."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Literal

from torchfb.data import Examples, Preprocessor, TableError, load_examples
from torchfb.data._internal import copies_grouped

from ._data import Fold, FoldDataModule


class _ExamplesDataModule(FoldDataModule):
    """A fold of a table, with preprocessing learnt from its training rows."""

    _copies_share_folds = True

    @cached_property
    def examples(self) -> Examples:
        """All rows, parsed but not preprocessed."""
        return self._read()

    def state_dict(self) -> dict[str, Any]:
        """The preprocessing, the labels and the rule of the split, as plain data for a checkpoint."""
        return {**super().state_dict(), "copies_share_folds": self._copies_share_folds}

    @abstractmethod
    def _read(self) -> Examples: ...

    def _load(self, saved: dict[str, Any] | None) -> Fold:
        if saved is not None:  # an older checkpoint's model must not be scored on rows that it was trained on
            self._copies_share_folds = saved.get("copies_share_folds", False)
        examples, grouping = (
            copies_grouped(self.examples) if self._copies_share_folds else (self.examples, [])
        )
        train, val, notes = self._split(examples.y, examples.groups)
        y, labels = examples.y if examples.labels else examples.y.float(), examples.labels
        if saved is None:
            preprocessor = Preprocessor.fit(examples, train)
        else:
            preprocessor = Preprocessor.from_dict(saved["preprocessor"])
            known = tuple(saved["labels"] or ())
            if bool(labels) != bool(known) or not set(labels or ()) <= set(known):
                raise TableError(
                    f"The checkpoint has the classes {known or None}, but the table has {labels}; use a "
                    "table with the classes that the model was trained on."
                )
            if labels:
                y, labels = y.new_tensor([known.index(label) for label in labels])[y], known
        train_data, val_data = ((preprocessor.transform(examples, rows), y[rows]) for rows in (train, val))
        return Fold(train_data, val_data, labels, preprocessor, (*examples.notes, *grouping, *notes))


class TableDataModule(_ExamplesDataModule):
    """A CSV, TSV, xlsx or Parquet file.

    Args:
        path: The file.
        target: The column to predict.
        task: By default, text and a few repeated whole numbers are classes.
        drop: Columns to leave out.
        categorical: Columns to read as categories, whatever they look like.
        group: A column whose rows must share a fold. It is not an input. By default, copies of a row do.
        batch_size: The most rows in each process's batch, or None for the full batch.
        folds: How many parts the rows are split into.
        fold: The part that is held out, counted from 0.
        seed: Decides the split and the order of mini-batches.
        encoding: That of a text file, if it is neither Unicode nor Windows-1252.
        sheet: The sheet of a workbook.
        decimal: The decimal mark, if the file does not show it.
        missing: Further codes for a missing value, such as -200.
    """

    def __init__(
        self,
        path: str | Path,
        target: str,
        task: Literal["classification", "regression"] | None = None,
        drop: Sequence[str] = (),
        categorical: Sequence[str] = (),
        group: str | None = None,
        batch_size: int | None = None,
        folds: int = 10,
        fold: int = 0,
        seed: int = 0,
        *,
        encoding: str | None = None,
        sheet: str | None = None,
        decimal: Literal[".", ","] | None = None,
        missing: Sequence[str | float] = (),
    ) -> None:
        super().__init__(batch_size, folds, fold, seed)
        self.path, self.target = Path(path), target
        self._options: dict[str, Any] = {
            "task": task,
            "drop": drop,
            "categorical": categorical,
            "group": group,
            "encoding": encoding,
            "sheet": sheet,
            "decimal": decimal,
            "missing": missing,
        }

    def _read(self) -> Examples:
        return load_examples(self.path, self.target, **self._options)


class _BuiltInDataModule(_ExamplesDataModule):
    """A built-in table."""

    _name: ClassVar[str]

    def __init__(
        self,
        root: str | Path | None = None,
        batch_size: int | None = None,
        folds: int = 10,
        fold: int = 0,
        seed: int = 0,
    ) -> None:
        """The table is read on first use.

        Args:
            root: A folder to search before the one named by TORCHFB_DATA and the user's cache.
            batch_size: The most rows in each process's batch, or None for the full batch.
            folds: How many stratified parts the rows are split into.
            fold: The part that is held out, counted from 0.
            seed: Decides the split and the order of mini-batches.
        """
        super().__init__(batch_size, folds, fold, seed)
        self.root = root

    def _read(self) -> Examples:
        return load_examples(self._name, root=self.root)


class IrisDataModule(_BuiltInDataModule):
    """Iris: 150 flowers, 4 measurements, 3 species."""

    _name = "iris"


class WineDataModule(_BuiltInDataModule):
    """Wine: 178 wines, 13 measurements, 3 cultivars."""

    _name = "wine"


class BreastCancerDataModule(_BuiltInDataModule):
    """Wisconsin diagnostic breast cancer: 569 samples, 30 measurements. Class 0 is malignant."""

    _name = "breast_cancer"


class HeartDataModule(_BuiltInDataModule):
    """Cleveland heart disease: 303 patients, 13 columns. Class 1 is disease."""

    _name = "heart"


class CervicalDataModule(_BuiltInDataModule):
    """Cervical cancer behaviour risk: 72 respondents, 19 scores. Class 1 is cancer."""

    _name = "cervical"
