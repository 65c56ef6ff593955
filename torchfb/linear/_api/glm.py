"""Penalised linear models on tensors."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchfb._support.checks import check_memory, check_range, warn
from torchfb._support.distributed import ProcessGroup
from torchfb._support.precision import full_precision
from torchfb.linear._api.glm_data import GLMData
from torchfb.linear._api.gradients import differentiated_glm
from torchfb.linear._api.path_results import GLMPath
from torchfb.linear._driver import MAX_ITER, Settings
from torchfb.linear._fit import check_start, fit
from torchfb.linear._general.path import solve_path
from torchfb.linear._results import GLMResult
from torchfb.linear._rows.matrix import is_sparse
from torchfb.linear._selection.search import check_lams, path_grid
from torchfb.linear._solver import PathSolutions, Solver
from torchfb.losses import Loss
from torchfb.methods import Method
from torchfb.methods._internal import as_penalty
from torchfb.prox import L1, Penalty
from torchfb.prox._internal import check_differentiable
from torchfb.result import Callback, ConvergenceWarning


def glm(
    X: Any,
    y: Any,
    loss: str | Loss = "squared",
    penalty: Penalty | None = None,
    intercept: bool = True,
    sample_weight: Tensor | None = None,
    offset: Tensor | None = None,
    *,
    standardize: bool = False,
    method: str | Method = "auto",
    x0: Tensor | None = None,
    tol: float = 1e-6,
    max_iter: int = MAX_ITER,
    callback: Callback | None = None,
    process_group: ProcessGroup = None,
    differentiable: bool = False,
) -> GLMResult:
    """Minimise ``Σ weight·loss(X @ x + intercept + offset, y) + penalty(x)``, with a certificate.

    The loss is a sum, as in :func:`lasso`, so scikit-learn's ``C`` is ``1/lam`` for ``L1(lam)`` and
    ``1/(2·l2)`` for ``SquaredL2(l2)``.

    Args:
        X: Features, with shape (rows, columns): a tensor, an array, a SciPy or torch sparse matrix, or a
            DataFrame. A DataFrame is read as ``pandas.get_dummies(X)``, and the penalty's weights, bounds or
            groups may be given for its own columns or for those.
        y: Targets, with shape (rows,) or (rows, outputs). Classes are indices, text or probabilities.
            Survival data are ``(time, event)``.
        loss: One of :data:`torchfb.losses.NAMES`, or a :class:`~torchfb.losses.Loss`.
        penalty: Any penalty or constraint on ``x``. There is a duality gap if it has a ``dual_norm`` or a
            ``conjugate``, as the built-in norms, boxes, balls and their sums do.
        intercept: Whether to fit an unpenalised intercept for each output. Under the Cox loss it is
            ignored: the result's intercept always makes the hazards relative to the mean row.
        sample_weight: Non-negative row weights; a weight of 2 equals two copies of the row.
        offset: A known term of the predictor, with shape (rows,) or (rows, outputs).
        standardize: Whether the penalty sees the coefficients of columns with a weighted variance of 1.
            ``x``, ``x0`` and the bounds of a ``Box`` stay in the columns' own units.
        method: ``"auto"`` mixes Newton and quasi-Newton steps. Any forward–backward method also runs;
            one with a fixed step needs a loss with a ``max_curvature``.
        x0: The start, shaped like the solution; zero by default.
        tol: The gap at which to stop, relative to the null deviance in the loss's units. Without a gap,
            :func:`minimize`'s ``tol``. With 0, run to ``max_iter``.
        max_iter: The most iterations.
        callback: Receives each :class:`~torchfb.result.Iterate`; a true return value stops the run.
        process_group: Ranks that each hold some of the rows. All get the solution for all the rows.
        differentiable: Whether ``x`` and ``intercept`` pass gradients on to ``X``, ``y``, the weights, the
            offset and the penalty's tensors. They are as exact as ``x``, so lower ``tol`` too.

    Returns:
        A :class:`~torchfb.linear.GLMResult` whose ``x`` is (columns,) or (columns, outputs), like ``y``.

    Raises:
        MemoryError: The device cannot hold the fit.
    """
    g, tracked = as_penalty(penalty), differentiable and torch.is_grad_enabled()
    with torch.inference_mode(False), torch.no_grad():
        data = GLMData.of(
            X, y, loss, g, intercept, sample_weight, offset, standardize, process_group, not tracked
        )
        if tracked:
            _check_differentiable(data, g)
            data = data.for_general_solver()
        settings = Settings(method, tol, max_iter, callback).showing(data.shaped)
        if x0 is not None and data.model.flat:
            x0 = check_start(x0, data.rows.shape[:1], data.rows.device)[:, None]
        found = fit(data.model, data.rows, 1.0, 0.0, settings, data.dtype, x0)
        result = found.result
        assert isinstance(result, GLMResult)
        x, bias = result.x, result.intercept
        if not tracked:
            return replace(result, x=data.shaped(x), intercept=data.shaped(bias), lam=None, l2=None)
    with full_precision(x.device):
        parts = differentiated_glm(found, data, penalty or g, X, sample_weight, offset, y)
    x, bias = (
        data.shaped(own + (part - part.detach()).to(own)) for own, part in zip((x, bias), parts, strict=True)
    )
    return replace(result, x=x, intercept=bias, lam=None, l2=None)


def _check_differentiable(data: GLMData, penalty: Penalty) -> None:
    model, rows = data.model, data.rows
    obstacles = {
        "with standardize=True; standardise X with torch operations first": model.standardize,
        "under the Cox loss; write that loss for minimize": model.loss.targets == "survival",
        "on sparse X or a DataFrame; pass a dense tensor": is_sparse(rows.features) or data.categories,
        "across processes; gather the rows first": model.group is not None,
    }
    for obstacle, applies in obstacles.items():
        if applies:
            raise ValueError(f"glm cannot be differentiated {obstacle}.")
    check_differentiable(penalty, data.shaped(rows.targets.new_zeros(rows.shape)))


@torch.inference_mode(False)
@torch.no_grad()
def glm_path(
    X: Any,
    y: Any,
    loss: str | Loss = "squared",
    penalty: Penalty | None = None,
    intercept: bool = True,
    sample_weight: Tensor | None = None,
    offset: Tensor | None = None,
    *,
    standardize: bool = False,
    lams: int | Sequence[float] | Tensor = 50,
    min_ratio: float = 1e-2,
    method: str | Method = "auto",
    tol: float = 1e-6,
    max_iter: int = MAX_ITER,
    callback: Callback | None = None,
    process_group: ProcessGroup = None,
) -> GLMPath:
    """Solve :func:`glm` for many multiples of a penalty, each from the solution before.

    Args:
        X: As in :func:`glm`.
        y: As in :func:`glm`.
        loss: As in :func:`glm`.
        penalty: What ``lams`` multiply; ``prox.L1(1.0)`` by default.
        intercept: As in :func:`glm`.
        sample_weight: As in :func:`glm`.
        offset: As in :func:`glm`.
        standardize: As in :func:`glm`.
        lams: The factors themselves, or how many to take in geometric steps. These start from the least
            that makes every penalised coefficient zero or, for a ridge, from one that leaves them small.
        min_ratio: The last of those factors over the first.
        method: As in :func:`glm`.
        tol: As in :func:`glm`, for each solution.
        max_iter: The most iterations for each solution.
        callback: Receives the iterates of each solution in turn. Stopping one ends the path there.
        process_group: As in :func:`glm`.

    Returns:
        A :class:`~torchfb.linear.GLMPath`, in the order of ``lams``.
    """
    penalty = L1(1.0) if penalty is None else as_penalty(penalty)
    data = GLMData.of(X, y, loss, penalty, intercept, sample_weight, offset, standardize, process_group)
    with full_precision(data.rows.device):
        solved = SolvedPath.of(data, lams, min_ratio, Settings(method, tol, max_iter, callback))
        return solved.result(solved.fits)


@dataclass(frozen=True)
class SolvedPath:
    """A path on all the rows, in falling order of its strengths.

    Attributes:
        places: Where each solution of the user's order is in this one.
    """

    data: GLMData
    solver: Solver
    lams: list[float]
    places: Tensor
    fits: PathSolutions

    @staticmethod
    def of(data: GLMData, lams: Any, min_ratio: float, settings: Settings) -> SolvedPath:
        """Solve, for the arguments of those names of :func:`glm_path`, and give any warnings."""
        min_ratio, wanted, rows = check_range("min_ratio", min_ratio, 0, 1), check_lams(lams), data.rows
        count = wanted if isinstance(wanted, int) else len(wanted)
        size, what = 2 * count * math.prod(rows.shape) * data.dtype.itemsize, f"A path of {count:,} solutions"
        check_memory(f"{what} of shape {rows.shape}", size, rows.device, "ask for fewer lams")
        data = data.under(settings)
        solver = data.model.solver(rows)
        grid = path_grid(wanted, solver, min_ratio)
        order = (-grid).argsort(kind="stable")
        settings = settings.showing(lambda w: data.shaped(w[0]).to(data.dtype))
        falling = grid[order].tolist()
        fits = solve_path(solver, falling, settings, data.dtype)
        for warning in fits.warnings:
            warn(warning, ConvergenceWarning)
        places = torch.as_tensor(order[: len(fits.w)].argsort(), device=rows.device)
        return SolvedPath(data, solver, falling[: len(fits.w)], places, fits)

    def result(self, fits: PathSolutions) -> GLMPath:
        """``fits``, which are these solutions or their relaxed forms, as the user gets them."""
        data, places = self.data, self.places
        w, intercept = fits.w[places].to(data.dtype), fits.intercept[places].to(data.dtype)
        return GLMPath(
            lams=w.new_tensor(self.lams)[places],
            x=data.shaped(w),
            intercept=data.shaped(intercept),
            gaps=None if fits.gaps is None else fits.gaps[places],
            converged=fits.converged,
            iterations=fits.iterations,
            deviance_explained=self.solver.deviance_explained(w, intercept),
            loss=data.model.loss,
            categories=data.categories,
            classes=data.classes,
        )
