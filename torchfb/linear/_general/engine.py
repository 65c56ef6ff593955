"""The forward–backward engine on a working set of columns, in the variables in which it is fastest."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfb._support.distributed import total
from torchfb._support.function import Packing
from torchfb.linear._driver import Check, Run, Step
from torchfb.linear._general.certificate import DualityGap
from torchfb.linear._general.objective import Point, TotalLoss
from torchfb.linear._general.penalty_term import CompositeTerm, PenaltyTerm
from torchfb.linear._rows.matrix import largest_eigenvalue, on_all_columns
from torchfb.methods import Method, Problem, QuasiNewton, State
from torchfb.methods._internal import (
    Blocks,
    Stationarity,
    Term,
    inner,
    iterate,
    iterate_with_multipliers,
    next_state,
)
from torchfb.prox import Penalty, Zero
from torchfb.prox._internal import Jacobian, Pieces, Rescaled
from torchfb.result import Callback, Result, SearchError

_RESOLUTION = 1e-14  # of the largest eigenvalue of a Gram matrix: smaller ones are round-off
_FIRST_STEP = 0.3  # 1 would suit uncorrelated columns; the engine's own guess costs three more calls
_EVEN = 0.01  # of the mean curvature, added to each row's and output's: theirs will not stay as it is now
_ROUND = 100  # iterations between two checks of all the columns, and of the cost of Newton steps


class WorkingSet:
    """A copy of some columns in ``dtype``, each of unit length, so that no product overflows or cancels.

    If ``rotated``, the copy holds their principal components instead. A ridge is the same in those, and
    scaling them undoes the correlations that slow the engine.

    Attributes:
        smooth: The loss on the copy.
        units: What each column was multiplied by.
        squares: The columns' own squared norms.
    """

    def __init__(self, smooth: TotalLoss, columns: Tensor, dtype: torch.dtype, rotated: bool) -> None:
        self.columns, self.dtype, self.rotated = columns, dtype, rotated
        self._width, self.squares = smooth.matrix.shape[1], smooth.squared_norms[columns]
        part = smooth.matrix if len(columns) == self._width else smooth.matrix.columns(columns)
        if rotated:
            gram = smooth.least_sample.matrix.gram()
            if smooth.sample is not None:  # it may lack the rows in which a rare column is large
                gram.diagonal().clamp_(min=self.squares)
            squares, self._axes = torch.linalg.eigh(gram)
            self.units = squares.clamp(min=_RESOLUTION * float(squares[-1]) or 1.0).rsqrt()
            self.smooth = smooth.on(part.rotated(self._axes * self.units, dtype))
        else:
            varies = self.squares > 0
            self.units = self.squares.where(varies, float(self.squares.mean()) or 1.0).rsqrt()
            self.smooth = smooth.on(part.scaled(self.units * varies, dtype))

    def inward(self, w: Tensor) -> Tensor:
        """The coefficients of the copy's directions, from those of all columns."""
        return self._axes.T @ w[self.columns] if self.rotated else w[self.columns]

    def outward(self, w: Tensor) -> Tensor:
        """The coefficients of all columns, from those of the copy's directions."""
        return on_all_columns(self._axes @ w if self.rotated else w, self.columns, self._width)


class ScaledProblem:
    """A method's run on a working set, in variables that each have a curvature of about 1.

    The variables are one matrix: w/scales, and then a row for the intercepts. The ridge counts as smooth.
    Entries that the penalty couples share a scale, since its prox takes one step for them. On many rows, each
    output's intercept is measured at the centre of the rows where its loss curves, which uncouples it from w.
    """

    def __init__(
        self,
        working: WorkingSet,
        start: Point,
        penalty: PenaltyTerm,
        method: Method,
        use_curvature: bool = True,
        automatic: bool = False,
    ) -> None:
        self.working, self.penalty, self._method = working, penalty.on(working.columns), method
        self._whole = penalty
        shaped, dtype, units = self.penalty.shaped, working.dtype, working.units[:, None]
        columns, outputs, centres = _curvatures(working, start, use_curvature)
        centres = centres if automatic else None
        by_outputs = outputs / outputs.mean() if shaped.g.separable else 1
        curvatures = shaped.group_means(columns / units.square() * by_outputs + 2 * penalty.l2)
        by_rows = shaped.takes_row_steps
        scales = (curvatures if by_rows else curvatures.mean().expand_as(curvatures)).rsqrt()
        w_scales, b_scales = scales.expand(-1, len(outputs)), outputs.rsqrt()[None] * start.smooth.intercept
        self._scales = torch.cat([w_scales, b_scales])
        self._inverse = self._scales.reciprocal().where(self._scales > 0, 0)
        ridge = (2 * penalty.l2 * w_scales.square()).to(dtype) if penalty.l2 else None
        on_copy = torch.cat([w_scales / units, b_scales]).to(dtype)
        f = _ScaledLoss(working.smooth, on_copy, ridge, None if centres is None else centres.to(dtype))

        w, self._centres = working.inward(start.w), None if centres is None else centres / units
        b = start.b if self._centres is None else start.b + (self._centres * w).sum(0)
        x = (torch.cat([w, b[None]]) * self._inverse).to(dtype)
        rest: Penalty = Zero()
        if not penalty.is_smooth and shaped.pieces:
            rest = _ScaledPieces(shaped.pieces, penalty.lam, w_scales, shaped.has_bounds, dtype)
        elif not penalty.is_smooth:
            seen = shaped.seen(scales.to(dtype)) if by_rows else float(scales[0, 0])
            rest = _AllButLastRow(Rescaled(shaped.g, penalty.lam, seen), shaped.like, shaped.is_costly)
        lipschitz = None if start.smooth.loss.max_curvature is None else f.lipschitz
        self.problem = Problem(f.evaluate, Blocks(Packing([x]), [(rest, 1)]), lipschitz)
        step = _FIRST_STEP if isinstance(method, QuasiNewton) else None
        self._state = State(x, x, step=step, memory={"is_whitened": working.rotated})

    def advance(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Take one iteration; return the loss, w and its gradient in the copy's directions, and b's."""
        self._state = next_state(self._method, self.problem, self._state)
        x, l2 = self._state.x, self.penalty.l2
        w, value = (x * self._scales)[:-1], self.problem.value(x)
        gradient = self.problem.gradient(x) * self._inverse
        if l2:
            gradient[:-1].sub_(w, alpha=2 * l2)
        if self._centres is not None:
            gradient[:-1].addcmul_(self._centres, gradient[-1])
        return value - l2 * inner(w, w), w, gradient[:-1], gradient[-1]

    def minimise(self, tol: float, max_iter: int, callback: Callback) -> Result:
        """Run to a stationary point, by the rule of :func:`torchfb.minimize`."""
        problem, start, limits = self.problem, self._state.x, (tol, max_iter, callback)

        def export(x: Tensor) -> Tensor:
            return self.coefficients(x)[0]

        def argument(x: Tensor) -> Tensor:
            return whole.shaped.seen((x * self._scales)[:-1])

        if isinstance(whole := self._whole, CompositeTerm):
            terms = [Term(other, argument, start, whole.lam) for other in whole.others]
            result = iterate_with_multipliers(problem, terms, self._method, start, export, *limits)
        else:
            result = iterate(problem, self._method, start, Stationarity(problem, start, tol), export, *limits)
        self._state = State(result.x, result.x)
        return result

    def coefficients(self, x: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """w on all columns, and b, in float64; by default at the present iterate."""
        x = (self._state.x if x is None else x) * self._scales
        b = x[-1] if self._centres is None else x[-1] - (self._centres * x[:-1]).sum(0)
        return self._whole.project(self.working.outward(x[:-1])), b


@dataclass(frozen=True)
class _ScaledLoss:
    """The loss and the ridge in the scaled variables, of which ``on_copy`` times are the copy's own."""

    smooth: TotalLoss
    on_copy: Tensor
    ridge: Tensor | None
    centres: Tensor | None

    def evaluate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The value and the gradient."""
        on_copy = x * self.on_copy
        w, b = on_copy[:-1], on_copy[-1]
        point = self.smooth.at(w, b if self.centres is None else b - (self.centres * w).sum(0))
        gradient = torch.cat([point.gradient, point.intercept_gradient[None]])
        if self.centres is not None:
            gradient[:-1].addcmul_(self.centres, gradient[-1], value=-1)
        gradient *= self.on_copy
        if self.ridge is None:
            return point.value, gradient
        decay = self.ridge * x[:-1]
        gradient[:-1] += decay
        return point.value.add(inner(decay, x[:-1]), alpha=0.5), gradient

    def lipschitz(self) -> float:
        """A bound on the curvature."""
        smooth = self.smooth

        def times(x: Tensor) -> Tensor:
            x = x * self.on_copy

            def product(part: TotalLoss) -> Tensor:
                z = part.matrix.times(x[:-1]) + x[-1]
                return torch.cat([part.matrix.transposed_times(z), part.sums(z)[None]])

            return smooth.summed(product) * self.on_copy

        ridge = 0.0 if self.ridge is None else float(self.ridge.max())
        return (smooth.loss.max_curvature or 0.0) * largest_eigenvalue(times, self.on_copy) + ridge or 1.0


class EngineRound(Step):
    """Iterations of the engine from a point whose check is ``first``, until the estimated gap meets ``goal``.

    Attributes:
        failed: Whether the linesearch found no step.
    """

    def __init__(self, scaled: ScaledProblem, gap: DualityGap, run: Run, first: Check, goal: float) -> None:
        self._scaled, self._gap, self._run, self._goal = scaled, gap, run, goal
        self._latest, self._iterations = Check(first.objective, first.gap, first.unit, False), 0
        self.patience, self.failed = 3 if run.settings.ranking else 15, False

    def check(self) -> Check:
        return self._latest

    def advance(self, live: np.ndarray) -> int:
        scaled, calls = self._scaled, self._scaled.problem.evaluations
        try:
            self._latest = self._gap.estimate(scaled.penalty, scaled.working.squares, *scaled.advance())
            self._latest.solved[0] = self._latest.error <= self._goal
        except SearchError:
            self.failed = True
        self._run.evaluations += scaled.problem.evaluations - calls
        self._iterations += 1
        self.exhausted = self.failed or self._iterations == _ROUND
        return 1

    def point(self) -> Tensor:
        return self._scaled.coefficients()[0]

    def negligible(self, check: Check) -> np.ndarray:
        if self._run.settings.ranking:
            return self._run.settings.tol * check.unit
        return 10 * torch.finfo(self._scaled.working.dtype).eps * np.abs(check.objective)


def _curvatures(working: WorkingSet, point: Point, of_loss: bool) -> tuple[Tensor, Tensor, Tensor | None]:
    """The Hessian's diagonal for each column of the copy, averaged over outputs; and for the intercepts.

    Of many rows, each output's centre comes third: the mean row, weighted by that output's curvature.
    """
    matrix = working.smooth.matrix
    if not of_loss:
        return torch.ones_like(working.units[:, None]), matrix.weight.expand_as(point.b), None
    if working.smooth.is_chunked:
        return _curvatures_of_sample(working, point)
    d = point.diagonal()
    outputs = total(d.sum(0), matrix.group)
    even = _EVEN * outputs.mean()
    return (matrix.squared_norms(d.mean(1)) + even / matrix.weight)[:, None], outputs + even, None


def _curvatures_of_sample(working: WorkingSet, point: Point) -> tuple[Tensor, Tensor, Tensor | None]:
    def sums(at: Point) -> Tensor:
        x, d = pad(at.smooth.matrix.dense(), (0, 1), value=1), at.diagonal()
        weights = torch.stack([d.mean(1), at.smooth.matrix.row_weights()], 1)
        return torch.cat([x.T @ d, x.square_().T @ weights], 1)

    smooth = working.smooth
    sample = smooth.least_sample if smooth.outputs == 1 else smooth.sample or smooth  # each class needs rows
    found = sample.at(working.inward(point.w) / working.units[:, None], point.b).summed(sums)
    outputs, (columns, squares) = found[-1, :-2], found[:-1, -2:].T
    even = _EVEN * outputs.mean()
    # What the sample lacks of a column's unit length curves like the average row.
    columns = columns + (even + outputs.mean() * (1 - squares).clamp(min=0)) / smooth.matrix.weight
    return columns[:, None], outputs + even, found[:-1, :-2] / (outputs + even) if smooth.intercept else None


class _ScaledPieces(Penalty):
    """An L1 norm within bounds in the scaled variables. It takes a third of the general form's operations."""

    def __init__(self, pieces: Pieces, lam: float, scales: Tensor, bounded: bool, dtype: torch.dtype) -> None:
        def padded(part: Tensor, for_intercepts: float) -> Tensor:
            return pad(part, (0, 0, 0, 1), value=for_intercepts).to(dtype)

        self._lam = padded((lam * pieces.lam * scales).clamp(max=torch.finfo(dtype).max ** 0.5), 0)
        ends = (pieces.lower, -math.inf), (pieces.upper, math.inf)
        self._box = [padded(bound / scales, end) for bound, end in ends] if bounded else None

    def value(self, x: Tensor) -> Tensor:
        return inner(self._lam, x.abs())

    def prox(self, x: Tensor, step: float) -> Tensor:
        threshold = step * self._lam
        return self.project(x - x.clamp(-threshold, threshold))

    def prox_jacobian(self, x: Tensor, step: float) -> Jacobian:
        kept = x.abs().ge_(step * self._lam)
        if self._box:
            kept *= ((z := self.prox(x, step)) > self._box[0]) & (z < self._box[1])
        return kept.mul

    def project(self, x: Tensor) -> Tensor:
        return x.clamp(*self._box) if self._box else x


class _AllButLastRow(Penalty):
    """A penalty on the rows of x that are coefficients, which it sees in the shape of ``like``."""

    def __init__(self, g: Penalty, like: Tensor, is_costly: bool) -> None:
        self._g, self._shape, self.convex, self._costly = g, like.shape, g.convex, is_costly

    def value(self, x: Tensor) -> Tensor:
        return self._g(x[:-1].reshape(self._shape))

    def prox(self, x: Tensor, step: float) -> Tensor:
        return _joined(self._g.prox(x[:-1].reshape(self._shape), step), x)

    def prox_jacobian(self, x: Tensor, step: float) -> Jacobian | None:
        jacobian = self._g.prox_jacobian(x[:-1].reshape(self._shape), step)
        if jacobian is None:
            return None
        return lambda v: _joined(jacobian(v[..., :-1, :].reshape(v.shape[:-2] + self._shape)), v)

    def project(self, x: Tensor) -> Tensor:
        nearest = self._g.project(given := x[:-1].reshape(self._shape))
        return x if nearest is given else _joined(nearest, x)

    def _is_costly(self, x: Tensor) -> bool:
        return self._costly


def _joined(coefficients: Tensor, x: Tensor) -> Tensor:
    """``x`` with all but its last row replaced."""
    return torch.cat([coefficients.reshape(*x.shape[:-2], -1, x.shape[-1]), x[..., -1:, :]], -2)
