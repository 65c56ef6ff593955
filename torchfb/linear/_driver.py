"""The loop that every linear solver runs, and the way in which every solve ends.

A solver wraps its method in a :class:`Step`. :meth:`Run.drive` alternates between checking the duality gaps
and stepping, until each problem is solved or has stalled. :func:`conclude` then rounds the answer, certifies
it again, and gives it its status and warning.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfb._support.checks import check_stopping, warn
from torchfb._support.monitor import Monitor
from torchfb.linear._tuning import FIRST_WORKING_SET, FULL_SHARE, LARGEST_WORKING_SHARE
from torchfb.methods import Auto, Method, resolve
from torchfb.methods._internal import read
from torchfb.result import Callback, ConvergenceWarning, Result, Status

MAX_ITER = 10_000
_ROUND_OFF = 10 * torch.finfo(torch.float64).eps
_GAP_FALL = 0.9  # a gap that falls below this share of the least so far is progress
_TINY = torch.finfo(torch.float64).tiny


@dataclass(frozen=True)
class Settings:
    """The arguments of that name of :func:`torchfb.lasso`.

    A ``ranking`` solve only has to rank candidates in cross-validation. It needs no certificate, and ends
    once its objective levels off. A solve that is not ``exact`` ends at its certificate, where the LASSO's
    solver would otherwise go on to the optimum itself.
    """

    method: str | Method = "auto"
    tol: float = 1e-6
    max_iter: int = MAX_ITER
    callback: Callback | None = None
    ranking: bool = False
    exact: bool = True

    def __post_init__(self) -> None:
        resolve(self.method)
        check_stopping(self.tol, self.max_iter)

    @property
    def is_default(self) -> bool:
        """Whether the method is left to the solver. An ``Auto`` with settings of its own is run as given."""
        return self.method == "auto" or self.method == Auto()

    def showing(self, export: Callable[[Tensor], Tensor]) -> Settings:
        """The same settings, with a callback that sees ``export`` of each ``x``."""
        if (callback := self.callback) is None:
            return self
        return replace(self, callback=lambda iterate: callback(replace(iterate, x=export(iterate.x))))


def on_host(*values: Tensor) -> np.ndarray:
    """Tensors of one shape, read from the device in one transfer."""
    return np.array(torch.stack(values).tolist())


class Check:
    """The state of each problem, on the host.

    Attributes:
        objective: Loss plus penalty.
        gap: A bound on its distance from the optimum, or an estimate of that bound.
        unit: What the gap is relative to.
        solved: Whether the problem needs no more steps.
    """

    def __init__(self, objective: Any, gap: Any, unit: Any, solved: Any) -> None:
        self.objective, self.gap = np.array([objective, gap]).reshape(2, -1)
        self.unit, self.solved = np.full(np.shape(gap), unit).ravel(), np.array(solved).ravel()

    @staticmethod
    def read(objective: Tensor, gap: Tensor, unit: Tensor, solved: Tensor) -> Check:
        """From the device, in one transfer."""
        host = on_host(objective, gap, unit, solved)
        return Check(host[0], host[1], host[2], host[3] > 0)

    @property
    def error(self) -> float:
        """The relative gap of all the problems together."""
        return float(self.gap.sum()) / (float(self.unit.sum()) or 1.0)


class Step(ABC):
    """A method at work on one or more independent problems.

    Attributes:
        check_every: The number of iterations between two checks.
        patience: The number of checks without progress after which a problem has stalled.
        exhausted: Set by the step once it can do no more for any problem.
        idle: For each problem, the number of checks since it last made progress.
    """

    check_every = 1
    patience: int
    exhausted = False
    idle: Any = 0
    _objective_to_beat: Any = math.inf
    _gap_to_beat: Any = math.inf

    @abstractmethod
    def check(self) -> Check:
        """The objectives and gaps at the present point."""

    @abstractmethod
    def advance(self, live: np.ndarray) -> int:
        """Move the ``live`` problems. Return the iterations taken, less any that an inner drive counted."""

    @abstractmethod
    def point(self) -> Tensor:
        """The present coefficients, on all columns."""

    def negligible(self, check: Check) -> np.ndarray:
        """The fall of each objective that does not count as progress."""
        return _ROUND_OFF * np.abs(check.objective)

    def stalled(self, check: Check, ranking: bool) -> np.ndarray:
        """Note a check, and return which problems have gone ``patience`` checks without progress."""
        fell = check.objective < self._objective_to_beat
        if not ranking:
            fell |= check.gap < self._gap_to_beat
        if fell.any():
            objective = np.where(fell, check.objective - self.negligible(check), math.inf)
            self._objective_to_beat = np.fmin(objective, self._objective_to_beat)
            self._gap_to_beat = np.fmin(np.where(fell, _GAP_FALL * check.gap, math.inf), self._gap_to_beat)
        self.idle = (self.idle + 1) * ~fell
        return self.idle >= self.patience


Observer = Callable[[Step, Check | None], bool]


class Run(Monitor):
    """One solve's budget of iterations, which nested steps share; and its history, callback and progress bar.

    ``observe`` sees each iteration once, with its check if it had one, and returns whether to stop. By
    default it records the check.
    """

    def __init__(self, label: str, settings: Settings, observe: Observer | None = None) -> None:
        super().__init__(label, settings.max_iter, settings.callback, settings.tol)
        self.settings, self._observe, self.stopped = settings, observe, False
        self.iterations = self.evaluations = self._observed = 0

    @property
    def status(self) -> Status:
        """Why the run ended, should the gap turn out to be above the tolerance."""
        if self.stopped:
            return Status.STOPPED
        return Status.ITERATION_LIMIT if self.iterations >= self.settings.max_iter else Status.STALLED

    def drive(self, step: Step, nested: bool = False) -> None:
        """Check and step until no problem is left. A ``nested`` drive leaves its last report to the outer."""
        settings = self.settings
        while not self.stopped:
            check = step.check()
            live = ~check.solved if settings.tol else np.ones_like(check.solved)
            if settings.tol and live.any():
                live &= ~step.stalled(check, settings.ranking)
            left = settings.max_iter - self.iterations
            done = step.exhausted or left <= 0 or not live.any()
            if (done and nested) or self._report(step, check) or done:
                return
            for turn in range(min(step.check_every, left)):
                if turn and self._report(step, None):
                    return
                taken = step.advance(live)  # a nested drive adds to the count meanwhile
                self.iterations += taken

    def _report(self, step: Step, check: Check | None) -> bool:
        if self._observed < self.iterations and not self.settings.ranking:
            self._observed = self.iterations
            if self._observe is not None:
                self.stopped = self._observe(step, check)
            elif check is not None:
                state = float(check.objective.sum()), check.error, self.evaluations
                self.stopped = self.record(self.iterations, *state, step.point)
        return self.stopped


def next_working_set(used: Tensor, violation: Tensor, last_size: float = math.inf) -> Tensor:
    """The columns that are ``used`` and those that most violate optimality, in increasing order.

    A set at most doubles the columns in use, or quadruples them if they filled the last set. One that would
    hold most columns holds them all.
    """
    kept, violating = torch.stack([used.sum(), (violation.gt(1) & ~used).sum()]).tolist()
    growth = 3 if kept >= FULL_SHARE * last_size else 1
    # Twice as many as violate now, since others will once these have moved.
    size = kept + max(FIRST_WORKING_SET, min(growth * kept, 2 * violating))
    if size > LARGEST_WORKING_SHARE * len(used):
        return torch.arange(len(used), device=used.device)
    return violation.masked_fill(used, math.inf).topk(size, sorted=False).indices.sort().values


@dataclass(frozen=True, kw_only=True)
class Solution:
    """What a solver found for one or more strengths, which the first dimension of each tensor indexes.

    Attributes:
        w: Shape (strengths, columns, outputs).
        intercept: Shape (strengths, outputs).
        objective: Shape (strengths,).
        gap: The duality gaps, or None where there is no certificate.
        unit: What the gaps are relative to.
        mean: The columns' means; zero without an intercept.
        evaluate: Gives the objectives of another ``w`` and ``intercept``.
        run: Gives the counts and the history.
        advice: What to tell the user if the run stalled; None if the engine has given its own verdict.
        warning: What to tell the user.
    """

    w: Tensor
    intercept: Tensor
    objective: Tensor
    gap: Tensor | None
    unit: float
    mean: Tensor
    evaluate: Callable[[Tensor, Tensor], Tensor]
    run: Run | Result
    status: Status
    advice: str | None
    warning: str | None = None

    @property
    def errors(self) -> Tensor | None:
        """The relative gaps."""
        return None if self.gap is None else self.gap / max(self.unit, _TINY)

    def reported(self) -> dict[str, Any]:
        """Give the warning, if any, and return the attributes that the results of all solvers share."""
        if self.warning:
            warn(self.warning, ConvergenceWarning)
        errors = self.errors
        objective, *gap = read(self.objective.sum(), *([] if errors is None else [errors.max()]))
        run = {"iterations": self.run.iterations, "evaluations": self.run.evaluations, "status": self.status}
        if isinstance(self.run, Result):
            run |= {"violation": self.run.violation, "multipliers": self.run.multipliers}
        return run | {
            "history": tuple(self.run.history),
            "objective": objective,
            "gap": gap[0] if gap else None,
        }


def conclude(found: Solution, tol: float, dtype: torch.dtype, lams: Any = None) -> Solution:
    """The solution in ``dtype``, with the gap, status and warning of what the user really gets.

    Rounding barely moves the objective but spoils the dual point, so the float64 dual value is kept. The
    warning names the worst of a path's ``lams``.
    """
    w = found.w.to(dtype, copy=True, memory_format=torch.contiguous_format)
    intercept = (found.intercept - found.mean @ (w - found.w)).to(dtype)
    if not (w.isfinite().all() & intercept.isfinite().all()):
        raise ValueError(f"The solution is too large for {dtype}; rescale the data, or use a wider dtype.")
    objective = found.objective if dtype == torch.float64 else found.evaluate(w.double(), intercept.double())
    rounded = replace(found, w=w, intercept=intercept, objective=objective)
    if found.gap is None:
        return rounded
    gap = (found.gap + (objective - found.objective)).clamp(min=0).nan_to_num(math.inf, math.inf)
    exact, worst = (value / max(found.unit, _TINY) for value in read(found.gap.max(), gap.max()))

    status, remedy = found.status, None
    if tol and exact <= tol < worst:
        status = Status.STALLED
        remedy = (
            f"Rounding the solution to {dtype} is the cause; use float64 data and .double(), centre the "
            "columns, or raise tol"
        )
    elif tol and found.advice and worst <= tol:
        status = Status.CONVERGED
    elif tol and found.advice and status is Status.ITERATION_LIMIT:
        remedy = "Raise max_iter or tol"
    elif tol and found.advice and status is not Status.STOPPED:
        status, remedy = Status.STALLED, found.advice
    if remedy is None:
        return replace(rounded, gap=gap, status=status)
    where = "" if lams is None else f" at lam={lams[int(gap.argmax())]:.3g}"
    stop = f"The fit stopped after {found.run.iterations} iterations at a gap of {worst:.2g}{where}."
    return replace(rounded, gap=gap, status=status, warning=found.warning or f"{stop} {remedy}.")
