"""The step of the general solver, which chooses among Newton's method and the engine."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchfb.linear._driver import Check, Run, Step, next_working_set
from torchfb.linear._general import cost_model
from torchfb.linear._general.certificate import DualityGap
from torchfb.linear._general.engine import EngineRound, ScaledProblem
from torchfb.linear._general.newton_model import NewtonModel
from torchfb.linear._general.penalty_term import PenaltyTerm, PiecewiseTerm
from torchfb.linear._general.proximal_newton import ProximalNewton, promising_entries
from torchfb.methods import Broyden, QuasiNewton, resolve
from torchfb.methods._internal import fixed_form

if TYPE_CHECKING:
    from torchfb.linear._general.solver import GLMSolver

_ROUND_GAIN = 0.03  # of the gap: solving further on a working set that may be wrong is wasted


class Descent(Step):
    """Each step is a Newton step, or a round of the engine on a working set: whichever costs less."""

    latest: Check

    def __init__(self, solver: GLMSolver, penalty: PenaltyTerm, gap: DualityGap, run: Run) -> None:
        self._solver, self._penalty, self._gap, self._run = solver, penalty, gap, run
        self._automatic, self.patience = run.settings.is_default, 1 if run.settings.ranking else 4
        self._in_float32, self._passes = self._automatic, 0
        self._is_ridge = self._automatic and penalty.is_smooth and penalty.l2 > 0
        self._newton = ProximalNewton()
        self._scaled: ScaledProblem | None = None

    def check(self) -> Check:
        self._solver.point, self.latest = self._gap.check(self._solver.point)
        return self.latest

    def advance(self, live: np.ndarray) -> int:
        solver, penalty, calls = self._solver, self._penalty, self._newton.evaluations
        self._in_float32 &= not np.any(self.idle)  # float32 can hide what is left to gain
        entries = None
        if self._automatic and isinstance(penalty, PiecewiseTerm):
            entries = promising_entries(solver.point, penalty)
        waits = (
            self._is_ridge and self._in_float32 and cost_model.engine_goes_first(solver.smooth, self._passes)
        )
        if (
            entries is not None
            and not waits
            and cost_model.newton_pays(solver.smooth, entries.size, self._passes)
        ):
            assert isinstance(penalty, PiecewiseTerm)
            solver.point = self._newton.step(solver.point, penalty, entries)
        else:
            columns, complete = self._choose_columns()
            goal = self._gap.target if complete else max(self._gap.target, _ROUND_GAIN * self.latest.error)
            if not (self._automatic and entries is None and self._step_on_model(columns)):
                self._run_engine(columns, complete, goal)
                return 0
        self._run.evaluations, self._scaled = self._run.evaluations + self._newton.evaluations - calls, None
        return 1

    def point(self) -> Tensor:
        return self._solver.point.w

    def negligible(self, check: Check) -> np.ndarray:
        settings = self._run.settings
        return settings.tol * check.unit if settings.ranking else super().negligible(check)

    def _choose_columns(self) -> tuple[Tensor, bool]:
        """The next working set, and whether it seems to hold the solution."""
        point, penalty = self._solver.point, self._penalty
        if penalty.is_smooth or not (self._automatic and penalty.shaped.violation_rows == len(point.w)):
            return torch.arange(len(point.w), device=point.w.device), True
        violation = penalty.violation(point.gradient).amax(1)
        last = self._scaled.working.columns if self._scaled else None
        if last is not None and violation.index_fill(0, last, 0).max() <= 1:
            return last, True  # and the engine keeps what it has learnt
        columns = next_working_set(point.w.any(1), violation, math.inf if last is None else len(last))
        chosen = torch.zeros_like(violation).index_fill_(0, columns, 1)
        columns = penalty.shaped.group_means(chosen).nonzero()[:, 0]  # a group enters whole
        return columns, len(columns) == len(point.w)

    def _step_on_model(self, columns: Tensor) -> bool:
        """Take a Newton step under a penalty that is not piecewise linear, if that pays."""
        solver, penalty, goal = self._solver, self._penalty, self._gap.target
        point, model, passes, shaped = solver.point, solver.newton_model, self._passes, penalty.shaped
        if exact := solver.smooth.loss.is_squared_error:  # its model then serves all later solves
            columns, passes = torch.arange(len(point.w), device=columns.device), solver.passes
        else:
            goal = max(goal, _ROUND_GAIN * self.latest.error)
        if model is None:
            has_jacobian = shaped.g.prox_jacobian(shaped.like, 1.0) is not None
            if not cost_model.model_pays(solver.smooth, len(columns), passes, has_jacobian):
                return False
            model = NewtonModel(point, columns, penalty, self._newton.damping)
            solver.newton_model = model if exact else None
        full, promised = model.minimise(point, penalty, self._gap, self._run.settings, goal)
        solver.point = full if exact else self._newton.search(point, full, penalty, promised)
        return True

    def _run_engine(self, columns: Tensor, complete: bool, goal: float) -> None:
        solver, penalty, run, gap = self._solver, self._penalty, self._run, self._gap
        rotated = self._is_ridge and cost_model.rotation_pays(solver.smooth, solver.passes)
        single = self._in_float32 and penalty.shaped.is_sum_over_rows and solver.suits_float32
        working = solver.working_set(columns, torch.float32 if single else torch.float64, rotated)
        if self._scaled is None or self._scaled.working is not working:
            method = fixed_form(resolve(run.settings.method), penalty.shaped.is_costly)
            if self._automatic and isinstance(method, Broyden):  # scaled columns need no such matrix
                method = QuasiNewton()
            self._scaled = ScaledProblem(working, solver.point, penalty, method, automatic=self._automatic)
        before, step = run.evaluations, EngineRound(self._scaled, gap, run, self.latest, goal)
        run.drive(step, nested=True)
        self._passes += run.evaluations - before
        solver.passes += run.evaluations - before
        solver.point = solver.smooth.at(*self._scaled.coefficients())
        stalled = np.any(step.idle >= step.patience)
        if run.settings.ranking and stalled:
            self.exhausted = complete
        elif step.failed or stalled:
            self._in_float32, self._scaled = False, None
