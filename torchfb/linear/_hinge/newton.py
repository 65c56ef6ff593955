"""The SVM's step: semismooth Newton on the rows inside the margins, for all classifiers together.

The squared hinge is a smooth loss that the general solver can fit too. This step is kept because it is much
faster: it reads only the active rows, in float32 while that will do, and searches along the line exactly.
"""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vecdot

from torchfb._support.distributed import total
from torchfb.linear._driver import Check, Run, Step, on_host
from torchfb.linear._hinge.direction import Directions
from torchfb.linear._hinge.rows import HingeRows, sum_rows
from torchfb.linear._tuning import MARGIN

_SINGLE_FALL = 1e-6  # a smaller relative fall is lost in float32
_COARSE, _FINE = 0.2, 0.05  # residuals, over the gradient; less is wasted, since the active rows change
_FINEST = 0.005  # worth reaching if the step is then the last
_LINE_TOLERANCE = 0.01  # of the first slope; a finer search saves no step
_LINE_ROUNDS = 60  # enough for bisection to exhaust float64


class HingeNewton(Step):
    """One of the driver's problems for each row of ``signs``.

    They work in the rows' dtype while any gains by it, and are then certified, and finished, in float64.

    Attributes:
        weights: For each classifier: w in the coordinates of the rows, then b if there is an intercept.
    """

    patience = 10

    def __init__(self, design: HingeRows, signs: Tensor, costs: Tensor, run: Run) -> None:
        self._design, self._signs, self._costs, self._run = design, signs, costs, run
        self._tol, self._dtype, self._directions = (
            MARGIN * run.settings.tol,
            design.dtype,
            Directions(design, costs),
        )
        self.weights = costs.new_zeros(len(signs), design.width)
        self._margins = torch.ones_like(signs)  # 1 − sign·output: positive for the rows that cost something
        if design.has_intercept:  # a class with no rows needs only an intercept of −1
            has_rows = total((signs > 0).sum(1), design.group) > 0
            self.weights[:, -1], self._margins = has_rows.double() - 1, self._margins * has_rows[:, None]
        self._objective, self._gap = np.full((2, len(signs)), math.inf)
        self._moving = np.ones(len(signs), bool)

    def check(self, final: bool = False) -> Check:
        """A ``final`` check is in float64."""
        is_single = self._dtype != torch.float64
        is_last = final or self._run.iterations == self._run.settings.max_iter
        if is_single and not is_last:
            before = self._objective.copy()
            self._certify()
            self._moving &= (self._objective < (1 - _SINGLE_FALL) * before) & ~self._has_reached
        if is_single and (is_last or self._directions.needs_float64 or not self._moving.any()):
            self._dtype, self._moving, self.idle = torch.float64, np.ones_like(self._moving), 0
            self._margins = 1 - self._signs * self._design.outputs(self.weights, torch.float64)
            self._certify()
        elif not (is_single or final):
            self._certify()
        if not math.isfinite(self._objective.sum() + self._gap.sum()):
            raise ValueError("The SVM's objective overflows float64; rescale the features, or lower C.")
        self._run.evaluations = self._run.iterations + 1
        solved = self._has_reached & (self._dtype == torch.float64)
        return Check(self._objective, self._gap, self._objective, solved)

    def advance(self, live: np.ndarray) -> int:
        if self._dtype == torch.float64:
            self._moving &= live
        which = np.flatnonzero(self._moving)
        places, among_certified = self._index(which), self._index(self._certified.searchsorted(which))
        objective, gap = self._objective[which], self._gap[which]
        is_far = bool((gap > objective).any())
        directions = self._directions.solve(
            which,
            self._margins[places] > 0,
            *self._active,
            self._gradients[among_certified],
            is_far,
            np.full_like(gap, _COARSE) if is_far else self._residuals(objective, gap),
        )
        falls = self._design.outputs(directions, self._dtype).mul_(self._signs[places])
        steps = self._line_search(self.weights[places], self._margins[places], directions, falls)
        self.weights = self.weights.index_add(0, places, steps * directions)
        self._margins.index_add_(0, places, falls.mul_(steps), alpha=-1)
        return 1

    def point(self) -> Tensor:
        return self._design.coefficients(self.weights)[0]

    def objective_after(self, change: Tensor) -> Tensor:
        """The total objective after a small ``change`` of the weights."""
        design = self._design
        slack = (self._margins - self._signs * design.outputs(change, design.dtype)).clamp_(min=0)
        losses = total(slack.square_().sum(0) @ self._costs, design.group)
        return losses + ((self.weights + change) * design.penalised).square().sum() / 2

    @property
    def _has_reached(self) -> np.ndarray:
        return (self._gap <= self._tol * self._objective) & (self._tol > 0)

    def _index(self, numbers: np.ndarray) -> Tensor:
        return torch.from_numpy(numbers).to(self.weights.device)

    @np.errstate(all="ignore")
    def _residuals(self, objective: np.ndarray, gap: np.ndarray) -> np.ndarray:
        """The share of each gradient that its direction may leave. The gap falls as its square."""
        enough = np.sqrt(self._tol * objective / gap) / 2
        return np.where(enough > _FINEST, np.minimum(enough, _COARSE), _FINE)

    def _certify(self) -> None:
        """For the moving classifiers, set the objectives, the gaps, the gradients and the active rows.

        The dual point is α = 2·cost·slack, with the heavier class scaled down until Σ αᵢ·signᵢ = 0 if there
        is an intercept. Its value is Σα − ½‖Σ αᵢ·signᵢ·xᵢ‖² − Σ α²/(4·cost).
        """
        design, self._certified = self._design, np.flatnonzero(self._moving)
        places = self._index(self._certified)
        margins = self._margins[places]
        index = (margins.amax(0) > 0).nonzero()[:, 0]
        self._active = index, rows = index, design.take(index, self._dtype)
        slack, signs = (
            margins.index_select(1, index).clamp_(min=0),
            self._signs[places].index_select(1, index),
        )
        sides = 2 * self._costs[index] * slack * torch.stack([signs > 0, signs < 0])  # (2, classifiers, rows)
        parts = (
            self._weighted_sums(sides, rows),
            sides.sum(2, keepdim=True),
            vecdot(sides, slack)[..., None] / 2,
        )
        sums, mass, loss = total(torch.cat(parts, 2), design.group).split([design.width, 1, 1], 2)
        share = (mass.amin(0) / mass).nan_to_num_(1.0) if design.has_intercept else torch.ones_like(mass)
        slopes = self.weights[places] * design.penalised
        dual_slopes = (share[0] * sums[0] - share[1] * sums[1]) * design.penalised
        dual = (share * mass - share.square() * loss).sum((0, 2)) - vecdot(dual_slopes, dual_slopes) / 2
        objective, bound = on_host(vecdot(slopes, slopes) / 2 + loss.sum((0, 2)), dual)
        with np.errstate(invalid="ignore"):
            self._objective[self._certified], self._gap[self._certified] = (
                objective,
                (objective - bound).clip(0),
            )
        self._gradients = slopes - sums[0] + sums[1]

    def _weighted_sums(self, sides: Tensor, rows: Tensor) -> Tensor:
        """``sides @ rows``. Without an intercept only the difference matters, so the first holds it."""
        if self._design.has_intercept:
            return torch.stack([sum_rows(side.to(rows.dtype), rows) for side in sides]).double()
        difference = sum_rows((sides[0] - sides[1]).to(rows.dtype), rows).double()
        return torch.stack([difference, torch.zeros_like(difference)])

    @np.errstate(all="ignore")
    def _line_search(self, weights: Tensor, margins: Tensor, directions: Tensor, falls: Tensor) -> Tensor:
        """Each best step, by Newton's method within a bracket. The objective is piecewise quadratic in it."""
        moves, weighted = directions * self._design.penalised, 2 * self._costs * falls
        offset, stiffness = vecdot(weights, moves), vecdot(moves, moves)

        def derivatives(steps: np.ndarray) -> Tensor:
            lengths = falls.new_tensor(steps)
            slack = margins.addcmul(lengths[:, None], falls, value=-1).clamp_(min=0)
            sums = torch.stack([vecdot(weighted, slack), vecdot(slack.sign_().mul_(weighted), falls)])
            descent, bend = total(sums, self._design.group)
            return torch.stack([offset + lengths * stiffness - descent, stiffness + bend])

        low, step, high = np.full((len(falls), 3), [0.0, 1.0, math.inf]).T
        first, _, slope, curvature = on_host(*derivatives(low), *derivatives(step))
        step = np.where(first < 0, step, 0.0)
        for _ in range(_LINE_ROUNDS):
            searching = (first < 0) & ~(abs(slope) <= -_LINE_TOLERANCE * first)
            if not searching.any():
                break
            low, high = np.where(slope < 0, step, low), np.where(slope < 0, high, step)
            newton = step - slope / curvature
            inside = np.where(
                (low < newton) & (newton < high), newton, (low + np.minimum(high, 4 * step)) / 2
            )
            step = np.where(searching, inside, step)
            slope, curvature = on_host(*derivatives(step))
        return falls.new_tensor(np.where(searching, low, step))[:, None]
