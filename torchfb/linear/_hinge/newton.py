"""The SVM's step: semismooth Newton on the rows inside the margin, for each classifier in step.

The squared hinge is a smooth loss that :func:`torchfb.glm` can fit too. This step is kept because it is much
faster: it reads only the active rows, in float32 while that will do, and searches along the line exactly.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from torchfb._support.distributed import total
from torchfb.linear._driver import Check, Run, Step
from torchfb.linear._hinge.direction import Directions
from torchfb.linear._hinge.rows import HingeRows, sum_rows
from torchfb.linear._tuning import MARGIN
from torchfb.methods._internal import read

_SINGLE_FALL = 1e-6  # a smaller relative fall is lost in float32
_COARSE, _FINE = 0.2, 0.05  # residuals, over the gradient; less is wasted, since the active rows change
_FINEST = 0.005  # worth reaching if the step is then the last
_LINE_TOLERANCE = 0.01  # of the first slope; a finer search saves no step
_LINE_ROUNDS = 60  # enough for bisection to exhaust float64


class HingeNewton(Step):
    """One of the driver's problems for each row of ``signs``. They share each pass over the rows."""

    patience = 10

    def __init__(self, rows: HingeRows, signs: Tensor, costs: Tensor, run: Run) -> None:
        self._rows, self._run = rows, run
        self._all = self._live = [_Classifier(rows, row, costs, MARGIN * run.settings.tol) for row in signs]

    @property
    def weights(self) -> Tensor:
        """Each classifier's, in the coordinates of the rows."""
        return torch.stack([each.weights for each in self._all])

    def check(self, final: bool = False) -> Check:
        """Unless it is ``final``, a check also finds the directions, while it has the active rows at hand."""
        last = final or self._run.iterations == self._run.settings.max_iter
        due = [each for each in self._all if each.dtype != torch.float64] if final else self._live
        if turning := [each for each in due if final or not each.examine(last)]:
            outputs = self._rows.outputs(torch.stack([each.weights for each in turning]), torch.float64)
            for each, own in zip(turning, outputs, strict=True):
                each.turn_to_float64(own)
                each.examine(last)
        objective, gap, done = np.array([(each.objective, each.gap, each.done) for each in self._all]).T
        if not math.isfinite(objective.sum() + gap.sum()):
            raise ValueError("The SVM's objective overflows float64; rescale the features, or lower C.")
        self._run.evaluations = self._run.iterations + 1
        return Check(objective, gap, objective, done > 0)

    def advance(self, live: np.ndarray) -> int:
        self._live = [each for each, wanted in zip(self._all, live, strict=True) if wanted]
        for dtype in (torch.float32, torch.float64):
            if alike := [each for each in self._live if each.dtype == dtype]:
                outputs = self._rows.outputs(torch.stack([each.direction for each in alike]), dtype)
                for each, own in zip(alike, outputs, strict=True):
                    each.advance(own)
        return 1

    def point(self) -> Tensor:
        return self._rows.coefficients(self.weights)[0]

    def objective_after(self, change: Tensor) -> Tensor:
        """The total objective after a small ``change`` of the weights."""
        losses = map(_Classifier.loss_after, self._all, self._rows.outputs(change, self._rows.dtype))
        return sum(losses, ((self.weights + change) * self._rows.penalised).square().sum() / 2)


class _Classifier:
    """One classifier's iterates. It works in the rows' dtype while it can, and certifies in float64.

    Attributes:
        weights: w, then b if there is an intercept.
        objective: The objective at ``weights``, after :meth:`examine`.
        gap: Its duality gap.
        direction: Where to move next, after :meth:`examine`.
        dtype: That of its products with the rows.
        done: Whether the gap is within the tolerance, in float64.
    """

    def __init__(self, design: HingeRows, signs: Tensor, costs: Tensor, tol: float) -> None:
        self._design, self._signs, self._costs, self._tol = design, signs, costs, tol
        self._directions = Directions(design, costs)
        self.dtype = design.dtype
        self.weights = costs.new_zeros(design.width)
        self._margins = torch.ones_like(costs)  # 1 − sign·output: positive for the rows that cost something
        if design.has_intercept and not total((signs > 0).sum(), design.group):
            self.weights[-1], self._margins = -1, 0 * self._margins  # a class with no rows needs only this
        self.objective, self.gap, self.done = math.inf, math.inf, False

    def examine(self, last: bool) -> bool:
        """Measure the objective and the gap and, unless this is the ``last`` check, find a direction.

        Returns False if that must be done again, after :meth:`turn_to_float64`.
        """
        before = self.objective
        active, rows, gradient = self._certify()
        reached = self.gap <= self._tol * self.objective and self._tol > 0
        exhausted = self._directions.needs_float64 or not self.objective < (1 - _SINGLE_FALL) * before
        if self.dtype != torch.float64 and (reached or last or exhausted):
            return False
        self.done = reached
        if not (reached or last):
            far = self.gap > self.objective
            self.direction = self._directions.solve(active, rows, gradient, far, self._residual(far))
        return True

    def turn_to_float64(self, outputs: Tensor) -> None:
        """Go on in float64, from the ``outputs`` of the weights in that dtype."""
        self.dtype, self.objective, self._margins = torch.float64, math.inf, 1 - self._signs * outputs

    def advance(self, outputs: Tensor) -> None:
        """Move to the best point along the direction, whose ``outputs`` are given."""
        fall = self._signs * outputs
        step = self._line_search(fall)
        self.weights = self.weights.add(self.direction, alpha=step)
        self._margins = self._margins.add(fall, alpha=-step)

    def loss_after(self, change: Tensor) -> Tensor:
        """The sum over the rows after a ``change`` of the outputs."""
        slack = (self._margins - self._signs * change).clamp_(min=0)
        return total(self._costs @ slack.square(), self._design.group)

    def _residual(self, far: bool) -> float:
        """The share of the gradient that the direction may leave. The gap falls as its square."""
        enough = math.sqrt(self._tol * self.objective / self.gap) / 2 if self.gap else 0.0
        return _COARSE if far else min(enough, _COARSE) if enough > _FINEST else _FINE

    def _certify(self) -> tuple[Tensor, Tensor, Tensor]:
        """Set the objective and the gap; return which rows are active, those rows, and the gradient.

        The dual point is α = 2·cost·slack, with the heavier class scaled down until Σ αᵢ·signᵢ = 0 if there
        is an intercept. Its value is Σα − ½‖Σ αᵢ·signᵢ·xᵢ‖² − Σ α²/(4·cost).
        """
        design, active = self._design, self._margins > 0
        index = active.nonzero()[:, 0]
        rows, slack, signs = design.take(index, self.dtype), self._margins[index], self._signs[index]
        sides = 2 * self._costs[index] * slack * torch.stack([signs > 0, signs < 0])
        sums = [
            self._weighted_sums(sides.to(rows.dtype), rows).double(),
            sides.sum(1, keepdim=True),
            sides @ slack[:, None] / 2,
        ]
        sums_x, mass, loss = total(torch.cat(sums, dim=1), design.group).split([design.width, 1, 1], dim=1)
        share = (mass.min() / mass).nan_to_num_(1.0) if design.has_intercept else torch.ones_like(mass)
        slopes = self.weights * design.penalised
        dual_slopes = (share[0] * sums_x[0] - share[1] * sums_x[1]) * design.penalised
        dual = (share * mass - share.square() * loss).sum() - dual_slopes @ dual_slopes / 2
        self.objective, bound = read(slopes @ slopes / 2 + loss.sum(), dual)
        self.gap = max(self.objective - bound, 0.0)
        return active, rows, slopes - sums_x[0] + sums_x[1]

    def _weighted_sums(self, sides: Tensor, rows: Tensor) -> Tensor:
        """``sides @ rows``, by products with one vector, which are several times faster than one with two.

        Without an intercept only the difference matters, so the first holds it.
        """
        if self._design.has_intercept:
            return torch.stack([sum_rows(side, rows) for side in sides])
        difference = sum_rows(sides[0] - sides[1], rows)
        return torch.stack([difference, torch.zeros_like(difference)])

    def _line_search(self, fall: Tensor) -> float:
        """Newton in one variable, kept in a bracket. The objective is piecewise quadratic in the step."""
        move = self.direction * self._design.penalised
        offset, stiffness = read(self.weights @ move, move @ move)
        weighted = 2 * self._costs * fall

        def derivatives(step: float) -> tuple[float, float]:
            slack = self._margins.add(fall, alpha=-step).clamp_(min=0)
            sums = torch.stack([weighted @ slack, (weighted * slack.sign()) @ fall])
            descent, bend = total(sums, self._design.group).tolist()
            return offset + step * stiffness - descent, stiffness + bend

        target = -_LINE_TOLERANCE * derivatives(0.0)[0]
        low, step, high = 0.0, 1.0, math.inf
        for _ in range(_LINE_ROUNDS if target > 0 else 0):
            slope, curvature = derivatives(step)
            if abs(slope) <= target:
                return step
            low, high = (step, high) if slope < 0 else (low, step)
            newton = step - slope / curvature if curvature else math.nan
            step = newton if low < newton < high else (low + min(high, 4 * step)) / 2
        return low
