"""The protocol that gives each method a fixed number of iterations on any problem f + penalty."""

from __future__ import annotations

import math
import re
from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor

from torchfb._support.checks import check_range
from torchfb._support.function import Function
from torchfb.experiments._figures import Line, Panel
from torchfb.experiments._study import LEAST_ERROR, Job, MethodRun, Runs, Study, stack
from torchfb.experiments._trace import CompositeProblem, Tracer
from torchfb.methods import Accelerated, Auto, FixedStep, QuasiNewton, Stochastic, minimize
from torchfb.methods._internal import random_direction

_COSTS = ("iterations", "calls", "seconds", "objective_error")
_RESERVED = (*_COSTS, "study", "method", "seed", "fold", "warnings", "blow_ups", "missed", "objective")
_MEASUREMENTS = 40  # of the metrics in a run: a smooth curve, though a metric may cost more than an iteration
_REFERENCE_BUDGET = 5  # times the iterations, for the run that estimates the optimum
_POWER_ITERATIONS = 50  # a few percent short at worst, and a fixed step is stable up to a third too long


@dataclass(kw_only=True)
class CompositeStudy(Study):
    """Methods on a problem that a subclass gives, followed by the default solver.

    Attributes:
        auto: Whether the default solver gets a row.
        tol: The error at which a run stops; 0 for none.
        reference: The method whose long run estimates the optimum.
    """

    auto: bool = True
    tol: float = 0.0

    reference: ClassVar[str] = "auto"

    def __post_init__(self) -> None:
        check_range("tol", self.tol, 0, 1, "[)")
        super().__post_init__()

    @abstractmethod
    def problem(self, seed: int) -> CompositeProblem:
        """That seed's problem."""

    @property
    @abstractmethod
    def metric_names(self) -> tuple[str, ...]:
        """The keys of the problem's metrics."""

    @property
    def adds_auto(self) -> bool:
        return self.auto and not self._has_operator

    @property
    def columns(self) -> tuple[str, ...]:
        costs = ("iterations", "calls", "proxes", "seconds", self._error, *["missed"] * (self.tol > 0))
        return tuple(dict.fromkeys((*self.metric_names, *costs)))

    @property
    def notes(self) -> list[str]:
        notes = ["Calls, proxes and seconds are each method's own, without the work of judging its iterates."]
        notes += ["auto is the default solver, with as many iterations as the others."] * self.adds_auto
        notes += [f"A run stops at an error of {self.tol:g}, or else has missed it."] * (self.tol > 0)
        if self._has_operator:
            return [*notes, "The residual of the operator F is ‖x − prox(x − F(x))‖, over that at x₀."]
        return [
            *notes,
            "Objective error is (F − F*)/(F(x₀) − F*). F* is not certified: it is the least objective of any "
            f"run, among them one of {self._reference} with {_REFERENCE_BUDGET} times the iterations.",
        ]

    def jobs(self, seed: int) -> list[Job]:
        return [partial(self._job, seed)]

    def panels(self, runs: Runs) -> dict[str, list[Panel]]:
        error, plots = self._error.replace("_", " "), {"objective": "calls", "seconds": "seconds"}
        panels = {name: [self.objective_panel(runs, cost, error)] for name, cost in plots.items()}
        for name in self.metric_names:
            lines = {label: Line.of_runs(self._measured, stack(its, name)) for label, its in runs.items()}
            panels[name] = [Panel(self.label, "iterations", name, lines)]
        return panels

    @property
    def _measured(self) -> np.ndarray:
        """The iterations at which the metrics are taken."""
        return np.unique(np.linspace(0, self.iterations, _MEASUREMENTS + 1).round().astype(int))

    @property
    def _has_operator(self) -> bool:
        return False

    @property
    def _error(self) -> str:
        """The column by which the runs are judged."""
        return "relative_residual" if self._has_operator else "objective_error"

    @property
    def _reference(self) -> str:
        return self.reference if self.auto else "accelerated"

    def _job(self, seed: int) -> dict[str, MethodRun]:
        problem = self.problem(seed)
        tracer, least = Tracer(problem), 0.0
        if not problem.operator:
            with MethodRun().catching():
                budget = _REFERENCE_BUDGET * self.iterations
                least = minimize(*problem[:3], self._reference, LEAST_ERROR, budget).objective
        goal = least + self.tol * (tracer.first - least) if self.tol else -math.inf
        lipschitz = problem.lipschitz or _curvature(tracer.function, tracer.start)
        runs = {label: tracer.run(it, self._measured, goal, lipschitz) for label, it in self.methods.items()}
        least = min(least, *(run.curves["objective"].min() for run in runs.values()))
        fall = tracer.first - least or 1.0
        round_off = 10 * torch.finfo(tracer.start.dtype).eps * (1 if problem.operator else abs(least) / fall)
        for run in runs.values():
            error = np.maximum((run.curves["objective"] - least) / fall, max(LEAST_ERROR, round_off))
            run.curves["objective_error"], run.scores[self._error] = error, error[-1]
        return runs


@dataclass(kw_only=True)
class GivenProblemStudy(CompositeStudy):
    """The problem of :func:`compare_on`."""

    given: CompositeProblem

    def __post_init__(self) -> None:
        if self.given.lipschitz is not None:
            check_range("lipschitz", self.given.lipschitz)
        metrics = self.given.metrics
        if not isinstance(metrics, Mapping) or not all(map(callable, metrics.values())):
            raise TypeError("metrics must be a dict of functions from a point to a number, by name.")
        for name in metrics:  # it names columns and files
            if not (isinstance(name, str) and re.fullmatch(r"\w[\w .%@+-]*(?<!_sd)", name)) or name in (
                *_RESERVED,
                self._error,
            ):
                raise ValueError(
                    f"A metric cannot be called {name!r}. Use letters, digits and spaces, and none of the "
                    f"table's own names: {', '.join(_RESERVED)}, or one that ends in _sd."
                )
        super().__post_init__()
        for label, method in self.methods.items():
            if self._has_operator and isinstance(method, Auto | QuasiNewton | Accelerated | Stochastic):
                raise ValueError(
                    f"{label} needs the values of f, which an operator lacks. Leave it out; tseng converges "
                    "for any monotone, Lipschitz operator."
                )

    @property
    def _has_operator(self) -> bool:
        return self.given.operator

    @property
    def metric_names(self) -> tuple[str, ...]:
        return tuple(self.given.metrics)

    @property
    def notes(self) -> list[str]:
        stepless = any(isinstance(it, FixedStep) and it.step is None for it in self.methods.values())
        estimated = (
            "Fixed steps come from the greatest curvature of f at x₀, which is its Lipschitz constant only "
            "if it curves no more elsewhere; otherwise pass lipschitz=."
        )
        return super().notes + [estimated] * (stepless and self.given.lipschitz is None)

    def problem(self, seed: int) -> CompositeProblem:
        return self.given._replace(x0=self.given.x0(seed)) if callable(self.given.x0) else self.given


def _curvature(function: Function, x: Tensor) -> float | None:
    """The Hessian's norm at ``x``, by power iteration on differences of gradients; or None."""
    gradient, reach = function(x)[1], torch.finfo(x.dtype).eps ** (1 / 3) * x.norm().clamp_min(1)
    change = random_direction(x)
    for _ in range(_POWER_ITERATIONS):
        change = (
            function(x + reach * change / change.norm().clamp_min(torch.finfo(x.dtype).tiny))[1] - gradient
        )
    curvature = float(change.norm() / reach)
    return curvature if 0 < curvature < math.inf else None
