"""Proximal Newton for any convex penalty: Douglas–Rachford minimises the loss's quadratic model.

It needs only the penalty's prox, and correlated columns do not slow it as they slow the engine. The squared
loss is its own model, so one eigendecomposition then serves all outputs and all strengths.
"""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchfb.linear._admm import RELAXATION, rebalancing
from torchfb.linear._driver import Check, Run, Settings, Step
from torchfb.linear._general.certificate import DualityGap
from torchfb.linear._general.hessian import hessian_at
from torchfb.linear._general.objective import Point
from torchfb.linear._general.penalty_term import PenaltyTerm
from torchfb.methods._internal import inner, read
from torchfb.prox._internal import Rescaled

_FIRST_RHO = 0.1  # of the mean curvature, where no solution hints at a better one
_LEAST_GAP = 1e-15  # round-off hides a smaller one
_MOST_ITERATIONS, _RANKING_ITERATIONS = 3000, 100


class NewtonModel:
    """The Hessian in ``w[columns]`` at ``point``, with the intercepts eliminated, as its eigenvectors."""

    def __init__(self, point: Point, columns: Tensor, penalty: PenaltyTerm, damping: float) -> None:
        smooth, self.columns, outputs = point.smooth, columns, len(point.b)
        self._inverse = (smooth.intercept / (2 * smooth.matrix.weight)).expand(outputs).diag()
        self._coupling = point.b.new_zeros(outputs, len(columns) * outputs)
        if smooth.loss.is_squared_error:
            hessian = 2 * smooth.matrix.columns(columns).gram()
        else:
            size, each = len(columns) * outputs, torch.arange(outputs, device=columns.device)
            whole = hessian_at(point, (columns[:, None] * outputs + each).flatten(), damping)
            hessian = whole[:size, :size]
            if smooth.intercept:
                self._inverse = torch.linalg.pinv(whole[size:, size:], rtol=1e-10, hermitian=True)
                self._coupling = self._inverse @ whole[size:, :size]
                hessian = hessian - whole[:size, size:] @ self._coupling
        # As for the LASSO, halfway between raw columns and those of unit length.
        rows = hessian.diagonal().view(len(columns), -1).mean(1, keepdim=True)
        rows = penalty.on(columns).shaped.group_means(rows)
        by_rows = penalty.shaped.takes_row_steps
        self.scales = rows.pow(-0.25).where(rows > 0, 1.0) if by_rows else torch.ones_like(rows)
        self.by_rows, both = by_rows, self.scales.repeat_interleave(len(hessian) // len(columns))
        values, self.basis = torch.linalg.eigh(hessian * both * both[:, None])
        self.values = values.clamp_(min=0)[:, None]

    def minimise(
        self, point: Point, penalty: PenaltyTerm, gap: DualityGap, settings: Settings, goal: float
    ) -> tuple[Point, Tensor]:
        """A point at which the penalised model has a gap of ``goal``, and the decrease promised there."""
        goal = max(goal, _LEAST_GAP)
        on_b, columns, part = point.intercept_gradient, self.columns, penalty.on(self.columns)
        w, gradient = point.w[columns], point.gradient[columns]
        step = _Splitting(self, point, gradient - (on_b @ self._coupling).view_as(w), part, gap, goal)
        limit = _RANKING_ITERATIONS if settings.ranking else _MOST_ITERATIONS
        Run("model", Settings(tol=goal, max_iter=limit), lambda *_: False).drive(step)
        z = part.project(step.point())
        shift = -self._inverse @ on_b - self._coupling @ (z - w).flatten()
        promised = part.value(w) - part.value(z) - inner(gradient, z - w) - on_b @ shift
        return point.smooth.at(point.w.index_copy(0, columns, z), point.b + shift), promised

    def times(self, move: Tensor, factors: Tensor) -> Tensor:
        """``move`` with its part along each eigenvector multiplied by that one's factor."""
        return (self.basis @ (self.basis.T @ move.reshape(len(factors), -1)).mul_(factors)).view(move.shape)


class _Splitting(Step):
    """The iteration of :class:`DouglasRachford`, in the model's scaled variables."""

    check_every, patience = 10, 30

    def __init__(
        self,
        model: NewtonModel,
        start: Point,
        gradient: Tensor,
        penalty: PenaltyTerm,
        gap: DualityGap,
        goal: float,
    ) -> None:
        self._model, self._penalty, self._gap, self._goal = model, penalty, gap, goal
        self._loss, self._squares = float(start.value), start.smooth.squared_norms[model.columns]
        w, scales = start.w[model.columns], model.scales
        seen = penalty.shaped.seen(scales) if model.by_rows else 1.0
        self._g = Rescaled(penalty.with_ridge, penalty.lam, seen)
        self._start = self._z = self._best = w / scales
        self._gradient, self._least = gradient * scales, np.inf
        self._before: Tensor | None = None
        # At the optimum for a stronger penalty, this is a subgradient of the present one.
        known = penalty.dual_parts(w, gradient)
        s = penalty.dual_terms(known, self._loss - start.smooth.floor, start.smooth.scaling_order)[1]
        dual = -float(s) * self._gradient
        size_dual, size, mean = read(vector_norm(dual), vector_norm(self._z), model.values.mean())
        self._rho = size_dual / size if size_dual and size else _FIRST_RHO * mean or 1.0
        self._y = self._z + dual / self._rho

    def check(self) -> Check:
        model, z = self._model, self._z
        move = z - self._start
        bend = model.times(move, model.values)
        loss = self._loss + inner(move, self._gradient + bend / 2)
        gradient = (self._gradient + bend) / model.scales
        check = self._gap.estimate(self._penalty, self._squares, loss, z * model.scales, gradient, z[0, :0])
        check.solved[0] = self._before is not None and check.error <= self._goal
        if check.solved[0] or check.objective[0] < self._least:
            self._best, self._least = z, check.objective[0]
        if self._before is not None:
            dual = self._y - z
            factor = float(rebalancing(*(part.view(1, -1) for part in (self._x, z, self._before, dual))))
            self._rho, self._y = self._rho * factor, z + dual / factor
        return check

    def advance(self, live: np.ndarray) -> int:
        if self._before is None:
            self._z = self._prox(self._y)
        aim = (2 * self._z - self._y).sub_(self._start).mul_(self._rho).sub_(self._gradient)
        self._x = self._model.times(aim, 1 / (self._model.values + self._rho)).add_(self._start)
        self._y = self._y.add(self._x - self._z, alpha=RELAXATION)
        self._before, self._z = self._z, self._prox(self._y)
        return 1

    def point(self) -> Tensor:
        return self._best * self._model.scales

    def _prox(self, y: Tensor) -> Tensor:
        return self._g.prox(self._penalty.shaped.seen(y), 1 / self._rho).reshape(y.shape).contiguous()
