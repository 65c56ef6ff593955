"""The step for a few problems on one wide matrix, whose solutions use few of its columns."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchfb.linear._driver import Check, Run, Step, next_working_set
from torchfb.linear._quadratic.batch import Batch, RowPenalty
from torchfb.linear._quadratic.batch_pivots import optimality
from torchfb.linear._quadratic.batch_splitting import BatchSplitting
from torchfb.linear._rows.matrix import take_columns
from torchfb.prox import L1, Box


@dataclass(frozen=True, eq=False)
class WideBatch(Batch):
    """Problems that share the matrix ``rows``, in the place of its Gram matrix. They have no ridge."""

    rows: Tensor

    @staticmethod
    def suits(penalty: RowPenalty) -> bool:
        """Whether every entry has a kink or a bound at zero, at which it can rest."""
        if (pieces := penalty.pieces) is None or penalty.total is not None:
            return False
        can_rest = (pieces.lam > 0) | (pieces.lower == 0) | (pieces.upper == 0)
        return bool((can_rest & (pieces.lower <= 0) & (pieces.upper >= 0)).all())

    @staticmethod
    def of(rows: Tensor, targets: Tensor, penalty: RowPenalty) -> WideBatch:
        """For ``targets`` with a column for each problem."""
        lengths, squares = rows.square().sum(0, keepdim=True).sqrt(), targets.square().sum(0)
        scales = lengths.where(lengths > 0, 1.0)
        return WideBatch(rows.new_empty(1, 0, 0), targets.T @ rows, squares, penalty, len(rows), scales, rows)

    def times(self, x: Tensor) -> Tensor:
        return x @ self.rows.T @ self.rows

    def on(self, columns: Tensor) -> Batch:
        """The problems with only those columns."""
        assert self.penalty.pieces is not None
        lam, lower, upper = (part[columns] for part in vars(self.penalty.pieces).values())
        penalty, part = RowPenalty(L1(lam) + Box(lower, upper), lam), take_columns(self.rows, columns)
        gram, rank = (part.T @ part)[None], min(part.shape)
        return Batch(gram, self.cross[:, columns], self.squares, penalty, rank, penalty.scales(gram))


class BatchWorkingSets(Step):
    """Each step solves on the columns in use and those that most violate optimality.

    Attributes:
        gap: Each problem's, on all the columns and relative to ‖b‖².
    """

    patience = 30  # the gap need not fall while the objective does

    def __init__(self, batch: WideBatch, run: Run) -> None:
        self._batch, self._run, self._x, self._size = batch, run, torch.zeros_like(batch.cross), math.inf

    def check(self) -> Check:
        self.gap, objectives = self._batch.certify(self._x)[1], self._batch.objectives(self._x)
        return Check.read(objectives, self.gap, torch.ones_like(self.gap), self.gap <= self._run.settings.tol)

    def advance(self, live: np.ndarray) -> int:
        batch, x = self._batch, self._x
        slopes = (optimality(batch, x)[1].abs() / batch.scales).amax(0)
        columns = next_working_set(x.any(0), 1 + slopes / slopes.max(), self._size)
        self._size, self.exhausted = len(columns), len(columns) == x.shape[1]
        step = BatchSplitting(batch.on(columns), self._run.settings.tol / 10, x[:, columns])
        self._run.drive(step, nested=True)
        self._x = torch.zeros_like(x).index_copy_(1, columns, step.point())
        return 1

    def point(self) -> Tensor:
        return self._x
