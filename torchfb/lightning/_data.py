"""What all data modules share: one fold's tensors, its loaders and its checkpoint state."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from torch import Tensor

from torchfb._compat import FORMAT_VERSION, upgraded
from torchfb._support.checks import check_count
from torchfb.data import Preprocessor, split_folds

from ._framework import LightningDataModule
from ._loader import Batches


@dataclass(frozen=True)
class Fold:
    """Preprocessed training and held-out rows, with what describes them."""

    train: tuple[Tensor, Tensor]
    val: tuple[Tensor, Tensor]
    labels: tuple[str, ...] | None
    preprocessor: Preprocessor | None
    notes: tuple[str, ...]


class FoldDataModule(LightningDataModule, ABC):
    """One fold of a cross-validation, held in memory. The data are read on first use; no Trainer is needed.

    Args:
        batch_size: The most rows in each process's batch, or None for the full batch.
        folds: How many parts the rows are split into.
        fold: The part that is held out, counted from 0.
        seed: Decides the split and the order of mini-batches.
    """

    def __init__(self, batch_size: int | None, folds: int, fold: int, seed: int) -> None:
        super().__init__()
        self.batch_size = None if batch_size is None else check_count("batch_size", batch_size)
        self.folds = check_count("folds", folds, least=2)
        self.fold = check_count("fold", fold, least=0)
        self.seed = check_count("seed", seed, least=0)
        _check_fold(fold, folds)

    @property
    def train_data(self) -> tuple[Tensor, Tensor]:
        """All training rows, preprocessed, as ``(x, y)``."""
        return self._fold.train

    @property
    def val_data(self) -> tuple[Tensor, Tensor]:
        """All held-out rows, preprocessed, as ``(x, y)``."""
        return self._fold.val

    @property
    def in_features(self) -> int:
        """The number of columns of ``x``."""
        return self.train_data[0].shape[1]

    @property
    def out_features(self) -> int:
        """The number of classes, or 1 in regression."""
        return 1 if self.labels is None else len(self.labels)

    @property
    def labels(self) -> tuple[str, ...] | None:
        """The classes that ``y`` indexes, or None in regression."""
        return self._fold.labels

    @property
    def task(self) -> str:
        """Either "classification" or "regression"."""
        return "regression" if self.labels is None else "classification"

    @property
    def preprocessor(self) -> Preprocessor | None:
        """What was learnt from the training rows. Images have none."""
        return self._fold.preprocessor

    @property
    def notes(self) -> tuple[str, ...]:
        """What was assumed, left out or missing, one sentence each."""
        return self._fold.notes

    def prepare_data(self) -> None:
        """Read the data, so that one process downloads them before the others look."""
        _ = self._fold

    def train_dataloader(self) -> Batches:
        """This process's share of the training rows. Mini-batches are reshuffled in each epoch."""
        in_order = getattr(self.trainer, "overfit_batches", 0)
        return self._batches(self.train_data, None if in_order else self.seed)

    def val_dataloader(self) -> Batches:
        """This process's share of the held-out rows."""
        return self._batches(self.val_data, None)

    def test_dataloader(self) -> Batches:
        """The held-out rows again."""
        return self.val_dataloader()

    def predict_dataloader(self) -> Batches:
        """The held-out rows again, also as ``(x, y)``."""
        return self.val_dataloader()

    def state_dict(self) -> dict[str, Any]:
        """The preprocessing and the labels, as plain data for a checkpoint."""
        return {
            "version": FORMAT_VERSION,
            "labels": None if self.labels is None else list(self.labels),
            "preprocessor": None if self.preprocessor is None else self.preprocessor.to_dict(),
        }

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Use a checkpoint's preprocessing and labels, which are those that its model was trained with."""
        saved = upgraded("data module state", "This checkpoint", state_dict, state_dict["version"])
        self._fold = self._load(saved)

    def __getstate__(self) -> dict[str, Any]:
        state = {name: vars(value) if name == "_fold" else value for name, value in vars(self).items()}
        return state | {"format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = upgraded("data module pickle", "This data module", state, state.pop("format_version", 1))
        vars(self).update(state)
        if "_fold" in state:
            self._fold = Fold(**state["_fold"])

    @abstractmethod
    def _load(self, saved: dict[str, Any] | None) -> Fold:
        """Read, split and preprocess the rows, as in the ``saved`` state if there is one."""

    @cached_property
    def _fold(self) -> Fold:
        return self._load(None)

    def _split(self, y: Tensor, groups: Tensor | None = None) -> tuple[Tensor, Tensor, tuple[str, ...]]:
        """The fold's training rows, its held-out rows, and notes."""
        folds = split_folds(y, self.folds, self.seed, groups)
        _check_fold(self.fold, len(folds.splits))
        return *folds.splits[self.fold], folds.notes

    def _batches(self, data: tuple[Tensor, Tensor], seed: int | None) -> Batches:
        shares = getattr(self.trainer, "distributed_sampler_kwargs", None) or {"rank": 0, "num_replicas": 1}
        return Batches(data, self.batch_size, seed, shares["rank"], shares["num_replicas"])


def _check_fold(fold: int, folds: int) -> None:
    if fold >= folds:
        raise ValueError(f"There are {folds} folds, so fold must be from 0 to {folds - 1}, not {fold}.")
