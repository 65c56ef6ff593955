"""What every solver returns, and the errors and warnings that it can raise."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum
from typing import Any


class TorchfbWarning(UserWarning):
    """Base of torchfb's warnings."""


class ConvergenceWarning(TorchfbWarning):
    """A solver ended without being able to show that it had reached the optimum."""


class DataWarning(TorchfbWarning):
    """The input is usable, but probably not what was meant."""


class NotFittedError(RuntimeError):
    """A model was asked to predict before it was fitted."""


class SearchError(RuntimeError):
    """A linesearch found no acceptable step. Drivers turn it into a status or a warning."""


class Status(str, Enum):
    """Why a solver stopped. Each member equals its text, as in ``result.status == "converged"``."""

    CONVERGED = "converged"
    ITERATION_LIMIT = "iteration limit"
    STOPPED = "stopped by callback"
    SMALL_STEP = "small step"
    STALLED = "stalled"
    SEARCH_FAILED = "search failed"
    DIVERGED = "diverged"
    INFEASIBLE = "infeasible"

    def __str__(self) -> str:
        return self.value


@dataclass(frozen=True)
class Record:
    """One entry of ``Result.history``.

    Attributes:
        iteration: Iterations finished so far.
        objective: Loss plus penalty.
        error: The quantity that the solver compares with ``tol``.
        evaluations: Calls of the loss so far.
        seconds: Time since the solver began, without the time spent in the callback.
        step: The step size that the iteration accepted, or None for a solver that has none.
    """

    iteration: int
    objective: float
    error: float
    evaluations: int
    seconds: float
    step: float | None = field(default=None, kw_only=True)


@dataclass(frozen=True)
class Iterate(Record):
    """What a callback receives: a :class:`Record` and a copy of the current point ``x``."""

    x: Any = field(repr=False)


Callback = Callable[[Iterate], "bool | None"]
"""Called after each iteration; a true return value stops the run."""


@dataclass(frozen=True, kw_only=True)
class Result:
    """The outcome of a solver.

    Attributes:
        x: The last iterate, with the structure, dtype and device of the input.
        objective: Loss plus penalty at ``x``.
        status: Why the solver stopped.
        iterations: Iterations taken.
        evaluations: Calls of the loss.
        history: One :class:`Record` for each check of the stopping rule.
        violation: The most by which an entry breaks a constraint that has a multiplier. Other constraints
            hold exactly. ``objective`` leaves them all out.
        multipliers: A tensor for each term that has no prox: those from ``Penalty.of`` in the order written,
            and then those of a sum with no joint prox. It is the term's subgradient at the solution, so for
            a constraint it is the fall of the objective for each unit that its bound moves up.
    """

    x: Any
    objective: float
    status: Status
    iterations: int
    evaluations: int
    history: tuple[Record, ...] = field(repr=False)
    violation: float = field(default=0.0, repr=False)
    multipliers: tuple[Any, ...] = field(default=(), repr=False)

    @property
    def converged(self) -> bool:
        """Whether the solver showed that ``x`` meets the tolerance."""
        return self.status is Status.CONVERGED
