"""A linear model, and the choice of its solver."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Literal

import torch
from torch import Tensor

from torchfb._support.distributed import ProcessGroup
from torchfb.linear._driver import Run, Settings
from torchfb.linear._general.chunked import ChunkedLoss
from torchfb.linear._general.objective import TotalLoss
from torchfb.linear._general.partial_likelihood import PartialLikelihood
from torchfb.linear._general.penalty_term import PiecewiseTerm
from torchfb.linear._general.solver import GLMSolver
from torchfb.linear._quadratic.batch import Batch, RowPenalty
from torchfb.linear._quadratic.batch_splitting import BatchSplitting
from torchfb.linear._quadratic.solver import LassoSolver
from torchfb.linear._quadratic.squared_error import Quadratic
from torchfb.linear._quadratic.weighted import WeightedLassoSolver
from torchfb.linear._rows.folds import FOLDS
from torchfb.linear._rows.lazy import LazyRows
from torchfb.linear._rows.matrix import Matrix
from torchfb.linear._rows.rows import Rows
from torchfb.linear._rows.statistics import FoldStatistics, Part, Statistics
from torchfb.linear._selection.best_columns import best_columns
from torchfb.linear._solver import Solver
from torchfb.losses import Loss, Squared
from torchfb.prox import L1, Box, Penalty, SquaredL2
from torchfb.prox._internal import ShapedPenalty, split_ridge

Data = FoldStatistics | Part
"""Rows that weigh something, or their statistics. Cross-validation needs them in folds."""

_MANY_OUTPUTS, _COLUMNS_PER_OUTPUT = 100, 4  # from which each output is best solved as a problem of its own


@dataclass(frozen=True)
class Model:
    """``Σ weight·loss(x·w + intercept + offset, y) + lam·penalty(w) + l2·‖w‖²``, for any rows and strengths.

    Attributes:
        group: Ranks that each hold some of the rows; None for statistics, which every rank holds whole.
        flat: Whether there is one output, whose w the penalty sees as a vector.
        columns: The columns to use; None for all.
        standardize: Whether the penalty sees the coefficients of columns with a variance of 1.
        has_l2: Whether l2 may be above 0.
        solvers: ``"fastest"`` leaves the choice to :meth:`solver`. ``"lasso"`` is for :func:`torchfb.lasso`'s
            problem and result, and ``"general"`` for a caller that needs that solver's iterates.
    """

    loss: Loss = field(default_factory=Squared)
    penalty: Penalty = field(default_factory=lambda: L1(1.0))
    intercept: bool = True
    group: ProcessGroup = None
    flat: bool = False
    columns: Tensor | None = None
    standardize: bool = False
    has_l2: bool = False
    solvers: Literal["fastest", "lasso", "general"] = "fastest"

    @staticmethod
    def of_head(loss: Loss, penalty: Penalty, intercept: bool, group: ProcessGroup) -> Model:
        """Under the squared loss and the plain L1 norm, a head's result is the LASSO's."""
        is_plain = type(penalty) is L1 and not isinstance(penalty.lam, Tensor) and penalty.lam == 1
        is_lasso = is_plain and loss.is_squared_error
        return Model(loss, penalty, intercept, group, solvers="lasso" if is_lasso else "fastest")

    def under(self, settings: Settings) -> Model:
        """The model for these settings. A named method and a callback work with the general solver."""
        is_free = settings.is_default and settings.callback is None and settings.tol > 0
        return self if is_free or self.solvers == "lasso" else replace(self, solvers="general")

    def solver(self, rows: Part) -> Solver:
        """The solver for these rows."""
        rows = rows if self.columns is None else rows.on(self.columns)
        if self.solvers == "lasso":
            return LassoSolver(Quadratic.of(rows, self.intercept))
        if self.loss.is_squared_error and self.group is None and self.solvers == "fastest":
            like = torch.zeros(rows.shape, dtype=torch.float64, device=rows.device)
            like = like[:, 0] if self.flat else like
            if lasso := WeightedLassoSolver.of(
                rows, self.penalty, like, self.intercept, self.standardize, self.has_l2
            ):
                return lasso
        columns, outputs = rows.shape
        has_many = outputs >= max(_MANY_OUTPUTS, columns / _COLUMNS_PER_OUTPUT)
        kind = _OutputsApart if self.loss.is_squared_error and has_many else GLMSolver
        return kind(self.total_loss(rows), self.penalty, self.flat, self.standardize)

    def total_loss(self, rows: Part) -> TotalLoss:
        """The smooth term on these rows."""
        rows = rows.as_rows() if isinstance(rows, Statistics) else rows
        if self.loss.targets == "survival":
            return PartialLikelihood.of(rows, self.loss, self.group)
        if isinstance(rows.features, LazyRows):
            return ChunkedLoss.of(rows, self.loss, self.intercept, self.group)
        matrix = TotalLoss.matrix_of(rows, self.intercept, self.group)
        return TotalLoss(matrix, rows.targets.double(), rows.offset, self.loss, self.intercept)

    def on_best_columns(self, rows: Part, count: int) -> Model:
        """The model of at most ``count`` columns."""
        g, ridge = split_ridge(self.penalty)
        shaped = ShapedPenalty(g, torch.zeros(rows.shape, dtype=torch.float64, device=rows.device))
        if not shaped.is_norm:
            raise ValueError(
                f"max_inputs chooses inputs as if none were constrained, so it takes only a norm, and not "
                f"{self.penalty!r}. Leave max_inputs out, and select inputs with prox.GroupL2 or prox.L1."
            )
        columns = best_columns(self.total_loss(rows), count)
        return replace(self, penalty=shaped.on(columns).g + SquaredL2(ridge), columns=columns)

    def without(self, data: Data, fold: int) -> Part:
        """The rows of the other folds."""
        assert not isinstance(data, Statistics)
        return data.of_folds(other for other in range(FOLDS) if other != fold)

    def split(self, data: Data, fold: int) -> tuple[Solver, Solver]:
        """The solver without ``fold``, and the one that scores models on it."""
        assert not isinstance(data, Statistics)
        return self.with_held_out(self.without(data, fold), data.of_folds([fold]))

    def with_held_out(self, train: Part, held_out: Part) -> tuple[Solver, Solver]:
        """The solver of ``train``, and the one that scores models on ``held_out``."""
        if self.loss.targets == "classes":  # a class that the other folds lack has no finite loss
            assert isinstance(train, Rows)
            assert isinstance(held_out, Rows)
            if (unseen := Matrix(train.targets, None, True, self.group).mean == 0).any():
                held_out = held_out.where(Matrix(held_out.targets).times(unseen.double()) == 0)
        return self.solver(train), replace(self, intercept=True).solver(held_out)


class _OutputsApart(GLMSolver):
    """For the squared loss of many outputs: the general solver, started from a batch's solutions."""

    def guess(self, penalty: PiecewiseTerm, settings: Settings) -> None:
        smooth, point, pieces = self.smooth, self.point, torch.stack([*vars(penalty.pieces).values()])
        if point.w.any() or not pieces.eq(pieces[..., :1]).all():  # a batch's problems share their penalty
            return
        gram, (lam, lower, upper) = smooth.matrix.gram()[None].clone(), pieces[..., 0]
        gram[0].diagonal().add_(penalty.l2)
        rows, cross = RowPenalty(L1(lam) + Box(lower, upper), lam), -point.gradient.T.contiguous() / 2
        scales = rows.scales(gram)
        batch = Batch(gram, cross, (cross / scales).square().amax(1), rows, len(lam), scales)
        step = BatchSplitting(batch, 1e-9)
        Run("batch", replace(settings, callback=None), lambda *_: False).drive(step)
        self.point = smooth.at(penalty.project(step.point().T.contiguous()), point.b)
