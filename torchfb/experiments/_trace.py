"""One method's run on a problem, charged only for the work that the method itself asks for."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchfb._support.function import Function, tensors_of
from torchfb.experiments._study import MethodRun
from torchfb.methods import Method, Problem
from torchfb.methods._internal import Blocks, groups_of, iterate
from torchfb.result import Iterate

Metrics = Mapping[str, Callable[[Any], Any]]


class CompositeProblem(NamedTuple):
    """The arguments of :func:`torchfb.minimize`, the metrics of a point, and whether f is an operator."""

    f: Callable[[Any], Any]
    x0: Any
    penalty: Any
    lipschitz: float | None
    metrics: Metrics
    operator: bool = False


class Operator(Function):
    """A map from x to something shaped like x, which the methods take for a gradient. It has no value."""

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        assert self._f is not None
        with torch.enable_grad():  # it may be made of gradients
            parts: Any = self._f(self.structure(x.clone()))
        if isinstance(parts, Mapping) and isinstance(self._x0, Mapping) and parts.keys() == self._x0.keys():
            parts = [parts[key] for key in self._x0]
        parts = tensors_of(parts)
        if [getattr(part, "shape", None) for part in parts] != self.packing.shapes:
            raise TypeError("An operator must return tensors with the shapes, and any keys, of x0.")
        return x.new_zeros(()), self.packing.pack(parts).detach().to(x)


class Tracer:
    """Runs methods on one problem, from its projected start.

    Attributes:
        function: f, or the operator.
        start: The packed start.
        first: The :meth:`score` there.
    """

    def __init__(self, problem: CompositeProblem) -> None:
        self._problem = problem
        self.function = (Operator if problem.operator else Function)(problem.f, problem.x0)
        self._groups = [(penalty, count) for penalty, count, _ in groups_of(problem.penalty, problem.x0)]
        self._blocks = Blocks(self.function.packing, self._groups)
        self.start = self._blocks.project(self.function.start)
        self.first = self.score(self.start)
        if not np.isfinite(self.first):
            raise ValueError("f or its gradient is not finite at x0; start inside the domain of f.")

    @torch.no_grad()
    def score(self, x: Tensor) -> float:
        """The objective; or for an operator F, the residual ‖x − prox(x − F(x))‖."""
        value, gradient = self.function(x)
        if self._problem.operator:
            return float(x.dist(self._blocks.forward_backward(x, gradient, 1.0)))
        return float(value + self._blocks.value(x) + 0 * gradient.sum())

    @torch.no_grad()
    def run(self, method: Method, due: np.ndarray, goal: float, lipschitz: float | None) -> MethodRun:
        """Iterate up to the last of ``due``, or until the score is ``goal``. Metrics are taken at ``due``."""
        function, metrics, run = self.function, self._problem.metrics, MethodRun()
        blocks, parts = _CountingBlocks(function.packing, self._groups), tensors_of(self._problem.x0)
        constant = None if lipschitz is None else lambda: lipschitz
        problem = Problem(function, blocks, constant, dtypes=[part.dtype for part in parts])
        measures = [_measure(metrics, function.structure(self.start.clone()))]
        proxes, judging = [0], [0.0]

        def judge(x: Tensor) -> tuple[float, float]:
            began, score = time.perf_counter(), self.score(x)
            judging.append(judging[-1] + time.perf_counter() - began)
            return score, np.inf

        def watch(at: Iterate) -> bool:
            proxes.append(blocks.counts["prox"])
            if at.iteration in due:
                measures.append(_measure(metrics, function.structure(at.x)))
            return at.objective <= goal

        with run.catching():
            result = iterate(
                problem, method, self.start, judge, Tensor.clone, 0, int(due[-1]), watch, self.first
            )
        run.solution = function.structure(result.x)
        if missing := len(due) - len(measures):  # the run ended early
            measures += [_measure(metrics, run.solution)] * missing
        run.trace(result, self.first)
        run.curves["seconds"] -= judging[: len(proxes)]
        run.score_cost()
        run.scores |= {"proxes": proxes[-1], "missed": not result.objective <= goal} | measures[-1]
        run.curves |= {name: np.array([measure[name] for measure in measures]) for name in metrics}
        return run


class _CountingBlocks(Blocks):
    """Counts the calls of the prox, also those of its rescaled copies."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.counts: Counter[str] = Counter()

    def prox(self, x: Tensor, step: float) -> Tensor:
        self.counts["prox"] += not self.is_zero
        return super().prox(x, step)


def _measure(metrics: Metrics, x: Any) -> dict[str, float]:
    measures = {}
    for name, metric in metrics.items():
        value = metric(x)
        try:
            measures[name] = float(value.detach() if isinstance(value, Tensor) else value)
        except (TypeError, ValueError, RuntimeError):
            raise TypeError(
                f"The metric {name!r} must return one number, not a {type(value).__name__}."
            ) from None
    return measures
