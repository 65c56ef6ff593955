"""Solving for a falling sequence of strengths, on all the rows or without each fold.

On small dense rows, most of a solve's time is that of torch's calls. So under an L1 norm, a ridge and bounds,
Newton's method steps a stack of strengths and folds at once. Whatever a stack cannot certify is left to the
solver, one problem at a time.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfb._support.monitor import ProgressBar
from torchfb.linear._driver import Check, Run, Settings, Solution, Step, conclude, on_host
from torchfb.linear._general import cost_model
from torchfb.linear._general.certificate import DualityGap
from torchfb.linear._general.objective import Point
from torchfb.linear._general.penalty_term import PiecewiseTerm
from torchfb.linear._general.proximal_newton import ProximalNewton, promising_entries
from torchfb.linear._general.solver import GLMSolver, moved
from torchfb.linear._solver import PathSolutions, Solver, strengths
from torchfb.result import Status

_LEAST_STACK = 3  # fewer strengths gain more from each starting at the solution of the one before
_MOST_STEPS = 30  # a stack takes about five
_AT_ONCE = 2**19  # coefficients, of which a solve holds a dozen copies
_REACH = 10  # steps of the path, beyond which its last direction says little


def solve_path(
    solver: Solver, lams: Sequence[float], settings: Settings, dtype: torch.dtype
) -> PathSolutions:
    """The solutions for falling ``lams``, certified in ``dtype``. A callback may end the path early."""
    if not isinstance(solver, GLMSolver):  # the LASSO's solver takes many strengths at once
        size, solved = max(1, _AT_ONCE // solver.null_gradient.numel()), []
        for some in (lams[first : first + size] for first in range(0, len(lams), size)):
            together = solver.solve(np.array(some)[:, None, None], np.zeros((1, 1, 1)), settings)
            solved.append(PathSolutions.of(conclude(together, settings.tol, dtype, some)))
        return PathSolutions.join(solved)
    parts: list[PathSolutions] = []
    done, stacks = 0, _can_stack(solver, settings)
    with ProgressBar("glm_path", len(lams)) as bar:
        while done < len(lams):
            size = _stage_size(solver, solver.point.w) if stacks and done else 1
            stage, found = [lam for lam in lams[done : done + size] if lam], None
            if len(stage) >= _LEAST_STACK:
                found = _solve_strengths(solver, stage, settings)
                stacks = found is not None
            if found is None:
                found = solver.solve(*strengths(lams[done], 0.0), settings)
            found = conclude(found, settings.tol, dtype, lams[done:])
            parts.append(PathSolutions.of(found))
            done += len(found.w)
            bar.update(done)
            if found.status is Status.STOPPED:
                break
    return PathSolutions.join(parts)


def stack_folds(
    solver: GLMSolver,
    ids: Tensor,
    folds: int,
    lams: Sequence[float],
    whole: PathSolutions,
    settings: Settings,
) -> Iterator[list[PathSolutions]]:
    """Each fold's solutions, some strengths at a time, for as many of ``lams`` as stacks can solve.

    Args:
        solver: That of all the rows.
        ids: Each row's fold, which is left out of that fold's fit.
        folds: Their number.
        lams: Falling strengths for all the rows. A fold's are its share of the weight times these.
        whole: The solutions on all the rows, from which the folds start. The problems are convex, so a
            start cannot steer a fold to a minimum that suits its held-out rows.
        settings: As for the path.
    """
    sizes = folds * (solver.smooth.y.numel() + solver.point.w.numel())
    if not _can_stack(solver, settings) or sizes > cost_model.STACKED_PREDICTORS:
        return
    weights = solver.smooth.matrix.weighted((ids[:, None] != torch.arange(folds, device=ids.device)).double())
    smooth, variances = solver.smooth.in_folds(weights.T.contiguous())
    shares, scales = smooth.matrix.weight / solver.weight, None
    if (
        solver.deviations is not None
    ):  # each fold's own, in the solver's units; a constant column keeps its unit
        scales = variances.sqrt().unsqueeze(-1).where(variances.unsqueeze(-1) > 0, 1 / solver.deviations)
    deviances = solver.deviance * on_host(shares)[0]
    w = solver.from_own_units(whole.w.double())
    b = whole.intercept + solver.smooth.mean @ w
    done, apart_w, apart_b = 0, torch.zeros_like(w[:1]), torch.zeros_like(b[:1])
    while done < len(lams) and lams[done]:
        count = max(1, _stage_size(solver, w[done]) // folds)
        while count > 1 and count * folds > 2 * _stage_size(solver, w[done : done + count][-1]):
            count //= 2  # many more entries are in use by its end
        stage = [lam for lam in lams[done : done + count] if lam]
        span, done = slice(done, done + len(stage)), done + len(stage)
        penalty = _stacked_term(solver, w.new_tensor(stage)[:, None] * shares, scales)
        # Each fold lies about as far from the solution for all the rows as it did at the last strength.
        start = penalty.project((w[span, None] + apart_w) * smooth.varies)
        start_b = (b[span, None] + apart_b).expand(*start.shape[:2], -1)
        step = _Stack(smooth.at(start, start_b), penalty, deviances, settings)
        if not step.solve():
            return
        point = step.at
        apart_w, apart_b = point.w[-1] - w[done - 1], point.b[-1] - b[done - 1]
        models = solver.to_own_units(point.w), point.b - smooth.mean @ point.w
        yield [PathSolutions(*model) for model in zip(*(part.unbind(1) for part in models), strict=True)]


def _can_stack(solver: GLMSolver, settings: Settings) -> bool:
    if not (
        settings.is_default and settings.tol and settings.callback is None and solver.smooth.matrix.stacks
    ):
        return False
    return isinstance(term := solver.term(1.0, 0.0), PiecewiseTerm) and solver.can_certify(term)


def _stage_size(solver: GLMSolver, w: Tensor) -> int:
    """The number of problems for a stack that starts near ``w``."""
    return cost_model.stack_size(solver.smooth, min(w.numel(), 2 * int(w.count_nonzero()) + 10))


def _stacked_term(solver: GLMSolver, lams: Tensor, scales: Tensor | None = None) -> PiecewiseTerm:
    """The penalty at each of ``lams``, on coefficients that it sees multiplied by any ``scales``."""
    unit, lams = solver.term(1.0, 0.0), lams[..., None, None]
    lam, l2 = (lams, lams) if scales is None else (lams * scales, lams * scales**2)
    return PiecewiseTerm(unit.shaped, lam, l2 * unit.l2 if unit.l2 else 0.0)


def _solve_strengths(solver: GLMSolver, lams: list[float], settings: Settings) -> Solution | None:
    """The solutions for ``lams``, at the last of which the solver then stands; None if the stack fails."""
    smooth, last, before = solver.smooth, solver.point, solver.before or solver.point
    penalty = _stacked_term(solver, last.w.new_tensor(lams))
    steps = torch.arange(1, len(lams) + 1, device=last.w.device)[:, None].clamp(max=_REACH)
    by_w, by_b = steps[..., None] * (last.w - before.w), steps * (last.b - before.b)
    step = _Stack(smooth.at(*moved(last.w, last.b, by_w, by_b, penalty)), penalty, solver.deviance, settings)
    if not step.solve():
        return None
    point = step.at
    solver.before, solver.point = (smooth.at(point.w[place], point.b[place]) for place in (-2, -1))
    return solver.solution(point, penalty, step.run, point.w.new_tensor(step.latest.gap))


class _Stack(Step):
    """Newton steps for all the problems, until the last of them is solved."""

    patience, latest = 4, Check(0.0, 0.0, 0.0, False)

    def __init__(self, start: Point, penalty: PiecewiseTerm, deviance: Any, settings: Settings) -> None:
        self.at, self._penalty, self._newton = start, penalty, ProximalNewton()
        self._gap = DualityGap(start.smooth, penalty, deviance, settings)
        limited = replace(settings, max_iter=min(settings.max_iter, _MOST_STEPS))
        self.run = Run("glm", limited, lambda *_: False)

    def solve(self) -> bool:
        """Whether every problem was certified, with an optimum that is finite."""
        self.run.drive(self)
        return bool(self.latest.solved.all()) and not self._gap.diverges

    def check(self) -> Check:
        self.at, self.latest = self._gap.check(self.at)
        return self.latest

    def advance(self, live: np.ndarray) -> int:
        entries = promising_entries(self.at, self._penalty)
        self.exhausted = not cost_model.newton_pays(self.at.smooth, entries.size, 0)
        if not self.exhausted:
            self.at = self._newton.step(self.at, self._penalty, entries)
        return 1

    def point(self) -> Tensor:
        return self.at.w
