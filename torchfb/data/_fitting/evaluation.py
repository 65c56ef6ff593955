"""Scoring predictions for rows that were held out."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfb._support.checks import check_range
from torchfb.data._fitting.intervals import score_intervals
from torchfb.data._reading.table import fold

_AFFIRMATIVE = {"1", "1.0", "+1", "y", "yes", "true", "positive", "pos"}


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Predictions for held-out rows, on the CPU, and their scores.

    Attributes:
        y: The true class indices or quantities.
        predictions: What the model said for each row, having been fitted without it.
        probabilities: Its probabilities, (rows, classes), or None.
        guesses: The commonest class, or the mean, of the rows that the model was fitted on.
        labels: The classes, or None in regression.
        positive: Of two classes, the one whose recall is the sensitivity; otherwise None.
        rows: Each row's number in its file, as a spreadsheet shows it; or None.
        groups: An integer for each row, equal for rows whose errors are related; or None.
    """

    y: Tensor = field(repr=False)
    predictions: Tensor = field(repr=False)
    probabilities: Tensor | None = field(repr=False)
    guesses: Tensor = field(repr=False)
    labels: tuple[str, ...] | None
    positive: str | None
    rows: Tensor | None = field(default=None, repr=False)
    groups: Tensor | None = field(default=None, repr=False)

    @property
    def scores(self) -> dict[str, float]:
        """The model's scores over all held-out rows together. One that is undefined is NaN.

        Classes have ``accuracy`` and ``balanced_accuracy``, and two also ``sensitivity``, ``specificity``,
        ``precision``, ``f1`` and, with probabilities, ``auc``. Quantities have ``rmse``, ``mae`` and ``r2``.
        """
        return self._score(self.predictions, self.probabilities)

    @property
    def baseline(self) -> dict[str, float]:
        """The same scores for ``guesses``, which ignore the inputs."""
        uninformed = None if self.probabilities is None else torch.zeros_like(self.probabilities)
        return self._score(self.guesses, uninformed)

    @property
    def confusion(self) -> Tensor:
        """How many rows of each true class (down) were given each class (across)."""
        from sklearn.metrics import confusion_matrix

        if self.labels is None:
            raise ValueError("Regression has no confusion matrix; see scores.")
        return torch.from_numpy(confusion_matrix(self.y, self.predictions, labels=range(len(self.labels))))

    def intervals(self, level: float = 0.95) -> dict[str, tuple[float, float]]:
        """A confidence interval for each of ``scores``, or two NaNs where the rows allow none.

        It says how much the score would vary with other held-out rows, or other ``groups``. It leaves out
        how much the model would vary with other training rows.
        """
        groups = np.arange(len(self.y)) if self.groups is None else self.groups.numpy()
        return score_intervals(
            lambda rows: self._score(self.predictions, self.probabilities, rows),
            groups,
            None if self.labels is None else self.y.numpy(),
            check_range("level", level, high=1),
        )

    def _score(self, predictions: Tensor, probabilities: Tensor | None, rows: Any = ...) -> dict[str, float]:
        from sklearn import metrics

        y, said = self.y.numpy()[rows], predictions.numpy()[rows]
        if self.labels is None:
            y, said = y.astype(float), said.astype(float)
            return {
                "rmse": float(metrics.root_mean_squared_error(y, said)),
                "mae": float(metrics.mean_absolute_error(y, said)),
                "r2": float(metrics.r2_score(y, said)) if np.ptp(y) else math.nan,
            }
        precisions, recalls, f1s, _ = metrics.precision_recall_fscore_support(
            y, said, labels=range(len(self.labels)), zero_division=np.nan
        )
        scores = {"accuracy": metrics.accuracy_score(y, said), "balanced_accuracy": np.nanmean(recalls)}
        if self.positive is not None:
            index = self.labels.index(self.positive)
            if probabilities is not None:
                chances = probabilities.double().numpy()[rows, index]
                scores["auc"] = metrics.roc_auc_score(y == index, chances) if np.ptp(y) else math.nan
            scores |= {
                "sensitivity": recalls[index],
                "specificity": recalls[1 - index],
                "precision": precisions[index],
                "f1": f1s[index],
            }
        return {name: float(value) for name, value in scores.items()}


def guess(y: Tensor) -> Tensor:
    """The best constant prediction: the mean of quantities, or the commonest class."""
    return y.double().mean() if y.is_floating_point() else y.bincount().argmax()


def positive_class(y: Tensor, labels: tuple[str, ...] | None, wanted: str | None = None) -> str | None:
    """Of two classes: the ``wanted`` one, or else one such as 1 or yes, or else the rarer."""
    if labels is None or len(labels) != 2:
        if wanted is not None:
            raise ValueError("`positive` needs a target with exactly two classes; leave it out.")
        return None
    if wanted is not None and wanted not in labels:
        raise ValueError(f"`positive` must be one of the classes, {labels[0]!r} or {labels[1]!r}.")
    named = [label for label in labels if label == wanted or (wanted is None and fold(label) in _AFFIRMATIVE)]
    return named[0] if len(named) == 1 else labels[int(2 * y.sum() <= len(y))]
