"""The linear SVM on tensors: exactly by Newton's method, or as its paper trains it, by MESCoM-CGD.

Each classifier minimises ½‖w‖² + Σ costᵢ·max(0, 1 − signᵢ(⟨xᵢ, w⟩ + b))².
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchfb._support.checks import check_memory
from torchfb._support.distributed import ProcessGroup
from torchfb.cutters._internal import least_norm_svm
from torchfb.linear._driver import Run, Settings, Solution, conclude
from torchfb.linear._general.chunked import ChunkedLoss
from torchfb.linear._general.solver import GLMSolver
from torchfb.linear._hinge.loss import SquaredHinge
from torchfb.linear._hinge.newton import HingeNewton
from torchfb.linear._hinge.rows import HingeRows
from torchfb.linear._results import SVMResult
from torchfb.linear._rows.lazy import are_many
from torchfb.linear._rows.matrix import is_sparse
from torchfb.linear._rows.rows import Rows
from torchfb.linear._solver import strengths
from torchfb.prox import Zero

MOST_NEWTON_ROWS = 2**16  # up to which that method's speed is worth its copies of the rows
_ROWS_PER_FEATURE = 4  # with fewer, steps without a Hessian make little progress
_ADVICE = "Raise tol, lower C, scale the features with Standardize, or use float64 data and .double()"
_COPIES = 6  # of the margins and of the weights that Newton's method holds at once, in float64
_GATHER_ROWS = 1024  # shuffled at once, so that no second copy of all rows is made


def check_svm_size(x: Tensor, classifiers: int, newton: bool) -> None:
    """Refuse an SVM whose margins and weights cannot fit, or the active rows and Hessians of dense rows."""
    rows, features = len(x), x.shape[-1]
    size = 8 * (_COPIES if newton else 2) * (rows + features) * classifiers
    if newton and not is_sparse(x):
        size += 16 * rows * features + 8 * (classifiers + 3) * min(rows, features) ** 2
    what = f"An SVM on {rows:,} × {features:,} data" + (
        f" of {classifiers:,} classes" if classifiers > 1 else ""
    )
    check_memory(what, size, x.device, "use fewer features, rows or classes")


def newton_svm(
    given: Rows, intercept: bool, settings: Settings, stored: torch.dtype, group: ProcessGroup
) -> SVMResult:
    """Fit one classifier for each column of the targets, which hold ±1. The rows' weights are their costs.

    The certificate is for the answer as rounded to the ``stored`` dtype.
    """
    x, signs, costs = given.features, given.targets.T.contiguous(), given.weights
    assert costs is not None
    rows, settings = HingeRows(x, intercept, group), settings.showing(lambda w: w.T.to(x.dtype, copy=True))
    with Run("svm", settings) as run:
        run.drive(step := HingeNewton(rows, signs, costs, run))
    check = step.check(final=True)
    w, bias = rows.coefficients(step.weights)
    objective, gap = w.new_tensor([[check.objective.sum()], [check.gap.sum()]])
    found = Solution(
        w=w[None],
        intercept=bias[None],
        objective=objective,
        gap=gap,
        unit=float(check.objective.sum()) or 1.0,
        mean=rows.mean,
        evaluate=lambda near, other: step.objective_after(rows.change(near[0] - w, other[0] - bias))[None],
        status=run.status,
        run=run,
        advice=_ADVICE,
    )
    found = conclude(found, settings.tol, max(stored, x.dtype, key=lambda dtype: torch.finfo(dtype).eps))
    weight, bias = found.w[0].T.contiguous().to(x.dtype), found.intercept[0].to(x.dtype)
    return SVMResult(**found.reported(), x=weight, intercept=bias)


def svm_takes_chunks(x: Tensor, classifiers: int) -> bool:
    """Whether the rows are so many that :func:`chunked_svm` is the solver for them."""
    is_tall = len(x) > max(MOST_NEWTON_ROWS, _ROWS_PER_FEATURE * x.shape[1])
    return is_tall and not is_sparse(x) and are_many(len(x), x.shape[1], classifiers)


def chunked_svm(
    given: Rows, intercept: bool, settings: Settings, stored: torch.dtype, group: ProcessGroup
) -> SVMResult:
    """The fit of :func:`newton_svm` by the general solver, for lazy rows whose targets hold 0 and 1."""
    dtype = torch.promote_types(given.features.dtype, torch.float32)
    solver = GLMSolver(ChunkedLoss.of(given, SquaredHinge(), intercept, group), Zero())
    if (
        settings.tol and settings.max_iter
    ):  # the gap is relative to the objective, which must be known roughly
        rough = solver.solve(*strengths(0.0, 0.5), replace(solver.ranking, tol=0.01))
        solver.deviance = float(rough.objective) / 2
    found = solver.solve(*strengths(0.0, 0.5), settings.showing(lambda w: w[0].T.to(dtype, copy=True)))
    found = replace(found, unit=float(found.objective) or 1.0, advice=_ADVICE)
    found = conclude(found, settings.tol, max(stored, dtype, key=lambda dtype: torch.finfo(dtype).eps))
    weight, bias = found.w[0].T.contiguous().to(dtype), found.intercept[0].to(dtype)
    return SVMResult(**found.reported(), x=weight, intercept=bias)


def mescom_svm(
    given: Rows, intercept: bool, settings: Settings, seed: int, options: dict[str, Any]
) -> SVMResult:
    """Fit the classifiers of :func:`newton_svm` in turn. The intercept is a constant feature.

    The rows are shuffled first: sorted by class, they defeat the method. The result's history holds the
    runs one after another, and its status is that of the longest.
    """
    x, signs, costs = given.features, given.targets.T, given.weights
    assert costs is not None
    if is_sparse(x):
        raise ValueError("MESCoM needs dense rows; use method='auto', or x.to_dense().")
    rows, features = x.shape
    order = torch.randperm(rows, generator=torch.Generator().manual_seed(seed), device="cpu").to(x.device)
    signs, costs = signs[:, order].to(x.dtype), costs[order]
    shuffled = x.new_ones(rows, features + intercept)
    for part, index in zip(shuffled.split(_GATHER_ROWS), order.split(_GATHER_ROWS), strict=True):
        part[:, :features] = x[index]

    callback = settings.showing(lambda point: point[None, :features]).callback
    limits: dict[str, Any] = {"tol": settings.tol, "max_iter": settings.max_iter, "callback": callback}
    runs, objective = [], 0.0
    for sign in signs:
        shuffled *= sign[:, None]
        runs.append(least_norm_svm(shuffled, (2 * costs).rsqrt(), **limits, **options))
        weight = runs[-1].x[: shuffled.shape[1]]
        objective += float(
            weight.square().sum() / 2 + costs @ (1 - shuffled @ weight).clamp(min=0).double().square()
        )
        shuffled *= sign[:, None]

    solutions = torch.stack([run.x[: features + 1] for run in runs])
    longest = max(runs, key=lambda run: run.iterations)
    return SVMResult(
        x=solutions[:, :features].contiguous(),
        intercept=solutions[:, features] * intercept,
        gap=None,
        objective=objective,
        status=longest.status,
        iterations=longest.iterations,
        evaluations=sum(run.evaluations for run in runs),
        history=tuple(record for run in runs for record in run.history),
    )
