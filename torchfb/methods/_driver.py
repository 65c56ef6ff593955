"""The loop that iterates a method, and decides when to stop."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor

from torchfb._support.checks import warn
from torchfb._support.monitor import Monitor
from torchfb.methods._auto import fixed_form
from torchfb.methods._method import Method, State, next_state
from torchfb.methods._problem import Problem
from torchfb.methods._published import Linesearch, is_bilevel
from torchfb.methods._search import stall_advice
from torchfb.result import Callback, ConvergenceWarning, Result, SearchError, Status

_STALLED = "Round-off, or a loss that is not smooth, stops all progress short of tol"
_PATIENCE = 50  # idle iterations: inertial methods may pause for tens
_ROUND_OFF = 100  # times eps: a relative change of the objective that says nothing
_BLOW_UP = 25  # times the best error: the ripples of inertial methods stay well below it


def iterate(
    problem: Problem,
    method: Method,
    x0: Tensor,
    judge: Callable[[Tensor], tuple[float, float]],
    export: Callable[[Tensor], Any],
    tol: float,
    max_iter: int,
    callback: Callback | None,
    first: float | None = None,
) -> Result:
    """Run ``method`` from ``x0`` until the error is within ``tol``, and warn if it does not get there.

    ``judge`` gives an iterate's objective and error, and ``export`` its form for the callback.
    ``first`` is the objective at ``x0``, if that is not f + g. The result's ``x`` is the last iterate at
    which the objective was finite.
    """
    state, form = State(x0, x0), fixed_form(method, problem.blocks.is_costly(x0))
    first = best = objective = problem.value(x0) + float(problem.penalty(x0)) if first is None else first
    best_x, error = x0, math.inf
    stall = _StallDetector(problem.eps(x0))
    status, cause = Status.ITERATION_LIMIT, f"Raise max_iter (now {max_iter}) or tol"
    with Monitor(method.name, max_iter, callback, tol) as monitor:
        for iteration in range(1, max_iter + 1):
            try:
                moved = next_state(form, problem, state)
            except SearchError as failure:
                status, cause = Status.SEARCH_FAILED, str(failure).rstrip(".")
                break
            verdict = judge(moved.x)
            if not math.isfinite(verdict[0]):
                status, cause = Status.DIVERGED, f"The objective is no longer finite. {_damping(method)}"
                break
            state, (objective, error) = moved, verdict
            if objective < best:
                best, best_x = objective, state.x
            shown = partial(export, state.x)
            stop = monitor.record(iteration, objective, error, problem.evaluations, shown, state.step)
            if tol and error <= tol:
                status = Status.CONVERGED
                break
            if stop:
                status = Status.STOPPED
                break
            if tol and stall.has_stalled(iteration, objective, error):
                status, cause = Status.STALLED, f"{_STALLED}. {stall_advice()}"
                break

    objectives = [first, *(record.objective for record in monitor.history)]
    has_risen = status is not Status.CONVERGED and _has_risen(objectives, problem.eps(x0))
    if has_risen and is_bilevel(method):  # the outer objective raises the inner one at first, by design
        has_risen = _has_risen(objectives[len(objectives) // 2 :], problem.eps(x0))
    if has_risen and state.x.dist(best_x) > problem.eps(x0) ** 0.5 * best_x.norm():  # not by round-off
        message = f"{method.name} ended at an objective {objective - best:.2g} above its best, {best:.3g}."
        warn(f"{message} {_damping(method)}.", ConvergenceWarning)
    elif status not in (Status.CONVERGED, Status.STOPPED) and (tol or status is not Status.ITERATION_LIMIT):
        if status is Status.ITERATION_LIMIT and method.name not in ("auto", "broyden", "quasi_newton"):
            cause += ", or use method='auto'"
        if status is Status.ITERATION_LIMIT:
            cause += ". Variables on very different scales slow every method: standardise the columns"
        warn(f"{method.name} did not converge ({status}; error {error:.2g}). {cause}.", ConvergenceWarning)
    return Result(
        x=state.x,
        objective=objective,
        status=status,
        iterations=len(monitor.history),
        evaluations=problem.evaluations,
        history=tuple(monitor.history),
    )


def _has_risen(objectives: list[float], eps: float) -> bool:
    """Whether the last objective is far above the best: by much of its size, or by many times its error.

    The optimum is unknown, so the gain over the last quarter of the way to the best stands for that error.
    """
    best = min(objectives)
    rise, gained = objectives[-1] - best, min(objectives[: objectives.index(best) * 3 // 4 + 1]) - best
    far = min(max(abs(best), (objectives[0] - best) / 10), _BLOW_UP * gained or math.inf)
    return rise > max(far, _ROUND_OFF * eps * abs(best))


def _damping(method: Method) -> str:
    if isinstance(method, Linesearch):
        return "Inertia with a coarse linesearch can blow up: try shrink=0.5, or less inertia"
    return "Check that the problem is bounded below, bring the variables to one scale, or try a smaller step"


class _StallDetector:
    """Notices a long run of iterations that change the objective by round-off and set no record in error."""

    def __init__(self, eps: float) -> None:
        self._eps, self._objective, self._error, self._idle = eps, math.inf, math.inf, 0

    def has_stalled(self, iteration: int, objective: float, error: float) -> bool:
        self._idle += 1
        if error < self._error or abs(objective - self._objective) > _ROUND_OFF * self._eps * abs(objective):
            self._objective, self._error, self._idle = objective, min(error, self._error), 0
        return self._idle >= max(_PATIENCE, iteration // 3)
