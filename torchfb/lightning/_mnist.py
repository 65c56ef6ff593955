"""The data module for telling nines from other digits."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from torchfb.data import load_dataset

from ._data import Fold, FoldDataModule

_ROWS_PER_CLASS, _LABELS = 5000, ("other", "nine")
_SCALINGS: dict[str, Callable[[Tensor], Tensor]] = {
    "unit_norm": lambda x: torch.nn.functional.normalize(x, dim=1),
    "unit_interval": lambda x: x / 255,
    "raw": lambda x: x,
}


class MNIST9DataModule(FoldDataModule):
    """MNIST's nines (class 1) against its other digits: 5000 of each, shuffled, with 784 pixels a row.

    Args:
        root: A folder to search before the one named by TORCHFB_DATA and the user's cache.
        batch_size: The most rows in each process's batch, or None for the full batch.
        folds: How many stratified parts the rows are split into.
        fold: The part that is held out, counted from 0.
        seed: Decides which images are drawn, the split and the order.
        scaling: "unit_norm" gives each image length 1; "unit_interval" divides by 255; "raw" does nothing.
        full: Use all 60,000 training images, of which a tenth are nines.
        official: Train on all 60,000, and hold out the official 10,000 test images instead of a fold.
    """

    official = False  # in a pickle before format 4

    def __init__(
        self,
        root: str | Path | None = None,
        batch_size: int | None = None,
        folds: int = 10,
        fold: int = 0,
        seed: int = 0,
        scaling: Literal["unit_norm", "unit_interval", "raw"] = "unit_norm",
        full: bool = False,
        official: bool = False,
    ) -> None:
        super().__init__(batch_size, folds, fold, seed)
        if scaling not in _SCALINGS:
            raise ValueError(f"scaling must be one of {', '.join(_SCALINGS)}, not {scaling!r}.")
        self.root, self.scaling, self.full, self.official = root, scaling, full or official, official

    def state_dict(self) -> dict[str, Any]:
        """The scaling and the labels, as plain data for a checkpoint."""
        return {**super().state_dict(), "scaling": self.scaling}

    def _load(self, saved: dict[str, Any] | None) -> Fold:
        if saved is not None:
            self.scaling = saved["scaling"]
        data = load_dataset("mnist", self.root)
        is_nine = data.y == 9
        generator = np.random.default_rng(self.seed)
        classes = [np.flatnonzero(members.numpy()) for members in (is_nine, ~is_nine)]
        if not self.full:
            classes = [generator.choice(rows, _ROWS_PER_CLASS, replace=False) for rows in classes]
        drawn = torch.from_numpy(generator.permutation(np.concatenate(classes)))
        x, y, scale = data.x[drawn], is_nine[drawn].long(), _SCALINGS[self.scaling]
        if self.official:
            test = load_dataset("mnist_test", self.root)
            note = (
                "The model is fitted to MNIST's 60,000 training images, and scored on its 10,000 test images."
            )
            return Fold(
                (scale(x.float()), y), (scale(test.x.float()), (test.y == 9).long()), _LABELS, None, (note,)
            )
        train, val, notes = self._split(y)
        if not self.full:
            notes += (
                f"The rows are {_ROWS_PER_CLASS} nines and as many other digits, so scores are for balanced "
                "classes; in all of MNIST, a tenth are nines.",
            )
        train_data, val_data = ((scale(x[rows].float()), y[rows]) for rows in (train, val))
        return Fold(train_data, val_data, _LABELS, None, notes)
