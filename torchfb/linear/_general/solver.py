"""Any loss with any penalty: proximal Newton steps where they are cheap, and the engine elsewhere."""

from __future__ import annotations

import math
import warnings
from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchfb._support.distributed import total
from torchfb.linear._driver import Run, Settings, Solution
from torchfb.linear._general import cost_model
from torchfb.linear._general.certificate import DualityGap, check_conjugate, minimise_unpenalised
from torchfb.linear._general.descent import Descent
from torchfb.linear._general.engine import ScaledProblem, WorkingSet
from torchfb.linear._general.newton_model import NewtonModel
from torchfb.linear._general.objective import Point, TotalLoss
from torchfb.linear._general.penalty_term import CompositeTerm, PenaltyTerm, PiecewiseTerm
from torchfb.linear._solver import Solver
from torchfb.methods import resolve
from torchfb.prox import Constraint, Penalty, Zero
from torchfb.prox._internal import (
    ShapedPenalty,
    WithoutProx,
    bounds_of,
    least_factor,
    split,
    split_ridge,
    terms_of,
    with_scaled_bounds,
)
from torchfb.result import ConvergenceWarning, Iterate, Result, Status

_LEAST_CURVATURE = 0.01  # of the typical one, for a Huber loss with few rows in its quadratic part
_LEAST_LOSS = 1e-4  # for each row: the scale of a null model that fits them all, as for constant labels
_FLOAT32_RANGE = 1e20  # of a column's squared norm, within which scaled steps do not overflow
_ROUND_OFF = 1e-12
_EXACT = Settings(tol=1e-14, max_iter=1000, ranking=True)  # a gradient is as exact as the root of the gap
_ON_SAMPLE = Settings(tol=1e-3, max_iter=8, ranking=True)  # more steps would fit the sample's noise
_STALLED = (
    "Round-off hides the optimum: raise tol or the penalty, or drop nearly dependent columns. For a loss or "
    "penalty of your own, check its gradient, conjugate and dual norm, and set convex = False if it is not"
)
_SEPARATED = (
    "The unpenalised columns separate some of the targets from the rest, so the best coefficients are "
    "infinite and those returned are merely large. Add a penalty, such as prox.SquaredL2 or l2."
)


class GLMSolver(Solver):
    """Solves for one pair of strengths at a time. The penalty sees one output's w as a vector if ``flat``.

    With ``standardize`` it works on columns of variance 1. Its arguments and solutions, and the bounds of a
    box, are still in the columns' own units.

    Attributes:
        point: The latest solution, and ``before`` the one before it.
        deviations: What each row of w is multiplied by to give the solver's; None unless it standardises.
        passes: The engine's calls of the loss, in all solves so far.
        newton_model: Under the squared loss, its Hessian once that has been formed.
    """

    ranking, costly = Settings(tol=1e-3, max_iter=60, ranking=True), True

    def __init__(
        self, smooth: TotalLoss, penalty: Penalty, flat: bool = False, standardize: bool = False
    ) -> None:
        self._like = smooth.zeros()[:, 0] if flat else smooth.zeros()
        self.weight, self.floor = float(smooth.matrix.weight), float(smooth.floor)
        self.deviations: Tensor | None = None
        if standardize and self.weight > 0:
            smooth, deviations = smooth.standardized()
            self.deviations, self._bounds = deviations[:, None], ShapedPenalty(bounds_of(penalty), self._like)
            penalty = with_scaled_bounds(penalty, self._bounds.seen(self.deviations).expand_as(self._like))
        self.smooth, self.penalty, self.passes = smooth, penalty, 0
        self._parts: dict[bool, tuple[ShapedPenalty, tuple[Penalty, ...], float]] = {}  # by lam > 0
        self.before: Point | None = None
        self._by_ridge: dict[int, tuple[Point | None, Point]] = {}  # each ridge's last two solutions
        self._working: WorkingSet | None = None
        self.newton_model: NewtonModel | None = None

    @cached_property
    def point(self) -> Point:
        return self.null

    @cached_property
    def _fitted_null(self) -> Point | None:
        """The model with only its intercepts; None if Newton's method does not find them."""
        smooth = self.smooth
        if not self.weight > 0:
            raise ValueError("There are no rows with a weight above zero; give at least one.")
        self.penalty(self._like)  # it refuses a shape that does not suit it
        if smooth.has_dual and not self._is_built_in:
            check_conjugate(next(smooth.origin.parts()))
        found = minimise_unpenalised(smooth.origin, _LEAST_LOSS * self.weight)
        return found[1] if found else None

    @property
    def _is_built_in(self) -> bool:
        return type(self.smooth.loss).__module__.startswith("torchfb.")

    @property
    def null(self) -> Point:
        """The null model, or the loss's first guess at it."""
        return self._fitted_null or self.smooth.origin

    @property
    def _has_deviance(self) -> bool:
        """Whether the null deviance is known, without which a gap has no unit."""
        return self.smooth.has_dual and self._fitted_null is not None

    @cached_property
    def deviance(self) -> float:
        """The null model's loss above the saturated model's, to which gaps are relative."""
        smooth, deviance = self.smooth, float(self.null.value) - self.floor
        if smooth.offset is not None and not smooth.is_centred:  # then the offset can make it absurdly large
            centred = GLMSolver(replace(smooth, intercept=True), Zero())
            deviance = min(deviance, max(centred.deviance, self.weight))
        return self.weight if deviance <= 0 or smooth.has_constant_targets else deviance

    def solve(self, lams: np.ndarray, l2s: np.ndarray, settings: Settings) -> Solution:
        settings = settings.showing(lambda w: self.to_own_units(w)[None].clone())
        lams, l2s = np.broadcast_arrays(lams, l2s)
        found, ridges = [], lams.shape[1]
        for place, (lam, l2) in enumerate(zip(lams.ravel().tolist(), l2s.ravel().tolist(), strict=True)):
            if ridges > 1:
                self.before, self.point = self._by_ridge.get(place % ridges, (None, self.point))
            found.append(self._solve(self.term(lam, l2), settings))
            self._by_ridge[place % ridges] = self.before, self.point
        if len(found) == 1:
            return found[0]
        parts = zip(*((each.w, each.intercept, each.objective) for each in found), strict=True)
        w, intercept, objective = map(torch.cat, parts)
        gaps = [each.gap for each in found if each.gap is not None]
        gap = torch.cat(gaps) if len(gaps) == len(found) else None
        return replace(found[-1], w=w, intercept=intercept, objective=objective, gap=gap)

    def start_from(self, w: Tensor, intercept: Tensor | None = None) -> None:
        w = self.term(1.0, 0.0).project(self.from_own_units(w.to(torch.float64, copy=True).contiguous()))
        if intercept is not None:
            self.point = min(self.point, self.smooth.of_model(w, intercept), key=lambda at: float(at.value))
            return
        point = self.smooth.at(w, self.null.b)
        if not point.value.isfinite():
            raise ValueError("The loss is not finite at x0; start nearer to zero.")
        found = minimise_unpenalised(point, self.deviance)
        self.point = found[1] if found else point

    def losses(self, w: Tensor, intercept: Tensor) -> Tensor:
        smooth, w = self.smooth, self.from_own_units(w)
        if smooth.matrix.stacks and len(w) * smooth.y.numel() <= cost_model.STACKED_PREDICTORS:
            values = smooth.of_model(w, intercept).value
        else:
            values = torch.stack([smooth.value_of(*model) for model in zip(w, intercept, strict=True)])
        return values.nan_to_num(math.inf, math.inf)[:, None]

    def deviance_explained(self, w: Tensor, intercept: Tensor) -> Tensor | None:
        if not self._has_deviance:
            return None
        excess = self.losses(w.double(), intercept.double())[:, 0] - self.floor
        null = 0.0 if self.smooth.has_constant_targets else float(self.null.value) - self.floor
        return 1 - excess / null if null > 0 else torch.zeros_like(excess)

    def from_own_units(self, w: Tensor) -> Tensor:
        """The solver's coefficients, from those of the columns as they were given."""
        return w if self.deviations is None else w * self.deviations

    def to_own_units(self, w: Tensor) -> Tensor:
        """The inverse. Round-off must not take a coefficient past its bound."""
        if self.deviations is None:
            return w
        return self._bounds.g.project(self._bounds.seen(w / self.deviations)).reshape(w.shape)

    def first_strength(self, or_guess: bool = False) -> float:
        """For a ridge, a strength that leaves the coefficients small."""
        whole, gradient = self.term(1.0, 0.0), self.null_gradient
        term = PenaltyTerm.of(whole.shaped, 1.0, whole.l2)  # without the terms that need multipliers
        if isinstance(whole, CompositeTerm) and (norms := self._norms_beside_constraints(whole)):
            term = PenaltyTerm.of(ShapedPenalty(norms[0], self._like), 1.0, whole.l2)
        if all(isinstance(part, Constraint) for part in terms_of(split_ridge(self.penalty)[0])):
            if term.l2:
                return float(self.curvatures.sum()) / term.l2
            return 1.0 if or_guess else math.inf
        size, least = float(gradient.abs().max()) or 1.0, math.inf
        step = 1e-6 / (float(self.curvatures.max()) or 1.0)  # a longer one would make a concave prox jump
        if not all(isinstance(part, Constraint) for part in terms_of(term.shaped.g)):
            pieces = term.shaped.pieces
            if (free := pieces.lam == 0 if pieces else term.shaped.unpenalised) is not None and free.any():
                # Entries without a weight are in from the start, and change the others' gradient.
                self._solve(replace(term, lam=1e12 * size, l2=0.0), _EXACT)
                gradient = self.point.gradient * ~free
            v = -gradient.view_as(self._like)
            if term.shaped.violation_rows:
                return _least_strength(term.shaped.g, v, size)
            least = least_factor(lambda lam: not term.shaped.g.prox(step * v, step * lam).any(), size)
        if least < math.inf or not or_guess:
            return least
        # At this strength the penalty rises against the gradient at least as fast as the loss falls.
        cost = float(replace(whole, l2=0.0).value(-step * gradient)) / step
        return float(gradient.abs().sum()) ** 2 / cost if 0 < cost < math.inf else size

    def _norms_beside_constraints(self, whole: CompositeTerm) -> list[Penalty]:
        """The norms that were left to multipliers, if the term with a prox is a set that holds zero."""
        if (
            not all(isinstance(part, Constraint) for part in terms_of(whole.shaped.g))
            or whole.project(self.smooth.zeros()).any()
        ):
            return []
        return [
            part
            for part in whole.others
            if not isinstance(part, WithoutProx) and ShapedPenalty(part, self._like).is_norm
        ]

    @property
    def null_gradient(self) -> Tensor:
        return self.null.gradient

    @cached_property
    def curvatures(self) -> Tensor:
        null, sample = self.null, self.smooth.least_sample
        null = null if sample is self.smooth else sample.at(null.w, null.b)
        sums = null.summed(
            lambda at: total(at.curvatures(_LEAST_CURVATURE)[0].sum(0), at.smooth.matrix.group)
        )
        return self.smooth.squared_norms * sums.mean() / self.weight / 2

    def working_set(self, columns: Tensor, dtype: torch.dtype, rotated: bool = False) -> WorkingSet:
        """The copy of these columns, which is kept for as long as they are asked for."""
        last = self._working
        is_alike = last and (last.dtype, last.rotated, len(last.columns)) == (dtype, rotated, len(columns))
        if not (last and is_alike and (len(columns) == len(self._like) or last.columns.equal(columns))):
            self._working = last = WorkingSet(self.smooth, columns, dtype, rotated)
        return last

    @cached_property
    def suits_float32(self) -> bool:
        """Whether the columns' sizes let the engine begin in float32."""
        squares = self.smooth.squared_norms
        return not ((squares > _FLOAT32_RANGE) | ((squares > 0) & (squares < 1 / _FLOAT32_RANGE))).any()

    def term(self, lam: float, l2: float) -> PenaltyTerm:
        """``lam·penalty + l2·‖w‖²``, with any ridge within the penalty moved to ``l2``."""
        if (lam > 0) not in self._parts:
            g, ridge = split_ridge(self.penalty, only_constraints=not lam)
            direct, others = split(g)
            self._parts[lam > 0] = ShapedPenalty(direct, self._like), others, ridge
        shaped, others, ridge = self._parts[lam > 0]
        if others:
            return CompositeTerm(shaped, lam or 1.0, l2 + lam * ridge, others)
        return PenaltyTerm.of(shaped, lam or 1.0, l2 + lam * ridge)

    def can_certify(self, penalty: PenaltyTerm) -> bool:
        """Whether a solve under this penalty has a duality gap."""
        few_free = penalty.unpenalised is None or int(penalty.unpenalised.sum()) <= cost_model.MOST_ENTRIES
        return self._has_deviance and penalty.has_gap and few_free

    def solution(self, point: Point, penalty: PenaltyTerm, run: Run | Result, gap: Tensor | None) -> Solution:
        """What the user gets for ``point``, which may be a stack."""
        smooth, shape = point.smooth, point.w.shape

        def evaluate(w: Tensor, intercept: Tensor) -> Tensor:
            w = self.from_own_units(w).view(shape)
            loss = smooth.value_of(w, intercept.view_as(point.b))
            return (loss + penalty.value(penalty.project(w))).view(-1)

        intercept = (point.b - smooth.mean @ point.w).view(-1, shape[-1])
        return Solution(
            run=run,
            status=run.status,
            gap=gap,
            advice=None if gap is None else _STALLED,
            w=self.to_own_units(point.w).reshape(-1, *shape[-2:]),
            intercept=intercept - intercept.mean(1, keepdim=True) if smooth.loss.ignores_shift else intercept,
            objective=(point.value + penalty.value(point.w)).view(-1),
            unit=self.deviance,
            mean=self.from_own_units(smooth.mean[:, None])[:, 0],
            evaluate=evaluate,
        )

    def guess(self, penalty: PiecewiseTerm, settings: Settings) -> None:
        """For a subclass: move to a better start for this solve."""

    def _solve(self, penalty: PenaltyTerm, settings: Settings) -> Solution:
        smooth = self.smooth
        feasible = penalty.project(self.point.w)
        if not (feasible is self.point.w or feasible.equal(self.point.w)):
            self.point = smooth.at(feasible, self.point.b)
        run: Run | Result
        if self.can_certify(penalty):
            run, gap, diverges = self._to_gap(penalty, settings)
        else:
            (run, diverges), gap = self._to_stationary_point(penalty, settings), None
        found = self.solution(self.point, penalty, run, gap)
        separated = diverges and smooth.loss.targets not in ("numbers", "any")
        return replace(found, warning=_SEPARATED) if separated else found

    def _to_gap(self, penalty: PenaltyTerm, settings: Settings) -> tuple[Run, Tensor, bool]:
        """The run, its duality gap, and whether coefficients diverge."""
        if settings.is_default and settings.tol and settings.max_iter and self.point is self.null:
            self._start_on_sample(penalty)
        self._look_ahead(penalty)
        if settings.is_default and settings.tol and isinstance(penalty, PiecewiseTerm):
            self.guess(penalty, settings)
        gap = DualityGap(self.smooth, penalty, self.deviance, settings)
        with Run("glm", settings) as run:
            run.drive(step := Descent(self, penalty, gap, run))
        check = step.latest
        if not settings.ranking and (run.stopped or not check.solved):
            self.point, check = gap.prove(self.point)
        return run, self._like.new_tensor(check.gap), gap.diverges

    def _to_stationary_point(self, penalty: PenaltyTerm, settings: Settings) -> tuple[Result, bool]:
        """Without a certificate: the engine's run, and whether coefficients diverge."""
        may_vanish = self._has_deviance and penalty.unpenalised is not None

        def has_vanished(objective: float) -> bool:
            """Whether an unpenalised loss is all but zero, after which the run would have no end."""
            return may_vanish and objective - self.floor <= settings.tol * self.deviance

        def watch(iterate: Iterate) -> bool:
            return bool(settings.callback and settings.callback(iterate)) or has_vanished(iterate.objective)

        working = self.working_set(torch.arange(len(self._like), device=self._like.device), torch.float64)
        scaled = ScaledProblem(working, self.point, penalty, resolve(settings.method), use_curvature=False)
        with warnings.catch_warnings():
            if settings.ranking:
                warnings.simplefilter("ignore", ConvergenceWarning)
            found = scaled.minimise(settings.tol, settings.max_iter, watch)
        self.point, vanished = self.smooth.at(*scaled.coefficients()), has_vanished(found.objective)
        return replace(found, status=Status.CONVERGED) if vanished else found, vanished

    def on_sample(self) -> GLMSolver | None:
        if (sample := self.smooth.sample) is None:
            return None
        other = copy(self)
        other.smooth, other._by_ridge, other._working, other.newton_model = sample, {}, None, None
        other.floor = float(sample.floor)
        other.point = other._fitted_null = sample.at(self.null.w, self.null.b)
        return other

    def _start_on_sample(self, penalty: PenaltyTerm) -> None:
        """Of many rows, a few steps on a sample go most of the way."""
        if (other := self.on_sample()) is not None:
            other._to_gap(penalty, _ON_SAMPLE)
            start = self.smooth.at(other.point.w, other.point.b)
            if start.value < self.point.value:  # under a log link, a row outside the sample may overflow
                self.point = start

    def _look_ahead(self, penalty: PenaltyTerm) -> None:
        """Go on along the line through the last two solutions, if that lowers this penalty's objective."""
        last, before, self.before = self.point, self.before, self.point
        if before is None or before is last:
            return
        ahead = self.smooth.at(*moved(last.w, last.b, last.w - before.w, last.b - before.b, penalty))
        if ahead.value + penalty.value(ahead.w) < last.value + penalty.value(last.w):
            self.point = ahead


def _least_strength(g: Penalty, v: Tensor, size: float) -> float:
    """The least factor on g at which zero is optimal for the gradient −v, whose largest entry is ``size``."""

    def violation(lam: float) -> float:
        return float(g.violation(v / lam).max())

    guess = (1 + _ROUND_OFF) * size * violation(size)  # exact for a norm or a box, but not for their sums
    if 0 < guess < math.inf and 1 - 2 * _ROUND_OFF <= violation(guess) <= 1:
        return guess
    return least_factor(lambda lam: violation(lam) <= 1, size)


def moved(w: Tensor, b: Tensor, by_w: Tensor, by_b: Tensor, penalty: PenaltyTerm) -> tuple[Tensor, Tensor]:
    """A guess at the next solution on a path. A coefficient that would cross zero stays there."""
    ahead = w + by_w
    return ahead if penalty.is_smooth else penalty.project(ahead.masked_fill_(ahead * w <= 0, 0)), b + by_b
