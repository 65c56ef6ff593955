"""The linear solvers' answers as differentiable functions of their data and penalties."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchfb._support.checks import check_row_weights
from torchfb.linear._api.glm_data import GLMData
from torchfb.linear._fit import Fit
from torchfb.linear._general.solver import GLMSolver
from torchfb.linear._quadratic.active_set import solve_on_supports
from torchfb.linear._quadratic.squared_error import Lassos, Quadratic
from torchfb.linear._results import GLMResult, LassoResult
from torchfb.linear._rows.matrix import as_rows
from torchfb.linear._rows.rows import Rows, check_offset
from torchfb.methods._internal import attach, differentiated
from torchfb.prox import Penalty
from torchfb.prox._internal import pooled

_GAP = 1e-6  # the default tol


def is_optimal(result: LassoResult | GLMResult) -> bool:
    """Whether the solution has gradients. One that missed a tighter ``tol`` than the default still does."""
    return result.converged or (result.gap is not None and result.gap <= _GAP)


def differentiated_lasso(
    x: Tensor, rows: Rows, lam: Tensor, l2: Tensor, quadratic: Quadratic, intercept: bool, converged: bool
) -> tuple[Tensor, Tensor]:
    """``x`` (columns, outputs) and its intercept as functions of the rows and each output's strengths.

    On the support, Hᵀ(T − Hx) − l2·x − (lam/2)·sign(x) = 0. Autograd differentiates that residual.
    """
    x, features, targets = x.T.double(), rows.features.double(), rows.targets.double()
    weights = torch.ones_like(targets[:, 0]) if rows.weights is None else rows.weights
    shares = weights / weights.sum() if intercept else torch.zeros_like(weights)
    feature_mean, target_mean = shares @ features, shares @ targets
    features, targets = features - feature_mean, targets - target_mean
    descent = ((targets - features @ x.T) * weights[:, None]).T @ features
    residual = descent - l2[:, None] * x - lam[:, None] / 2 * x.sign()
    lassos = Lassos.of(quadratic, lam.detach(), l2.detach())
    support = (x != 0) | (lam[:, None] == 0)

    def adjoint(v: Tensor) -> tuple[Tensor, Tensor]:
        u, singular = solve_on_supports(lassos.blocks, support, v[..., None])
        return u[..., 0], singular

    x = attach(x, residual, adjoint, converged)
    return x.T, target_mean - x @ feature_mean


def differentiated_glm(
    fit: Fit, data: GLMData, penalty: Penalty, X: Any, sample_weight: Any, offset: Any, y: Any
) -> tuple[Tensor, Tensor]:
    """The fit's ``x`` (columns, outputs) and intercept, as functions of :func:`glm`'s arguments."""
    assert isinstance(fit.solver, GLMSolver)
    point = fit.solver.point  # in float64: rounding spoils the loss's gradient in a long column
    model, counted, w = data.model, data.counted, point.w

    def tracked(given: Any, own: Tensor) -> Tensor:
        """The solver's form of an argument, with the argument's gradient."""
        if not (isinstance(given, Tensor) and given.requires_grad):
            return own
        return own + (given - given.detach()).reshape(len(own), -1)

    rows = Rows(
        as_rows("X", X, w.device).double(),
        tracked(y, model.loss.encode(data.y, w.shape[1])),
        check_row_weights(sample_weight, len(counted), w.device),
        None if offset is None else tracked(offset, check_offset(offset, len(counted), w.shape[1], w.device)),
    )
    if rows.weights is not None and not rows.weights.requires_grad:  # otherwise a weight of 0 has a slope
        rows = rows.without_zero_weights()
    # Centred and scaled variables keep the linear system well-conditioned.
    fitted = data.rows.features.double()
    mean = fitted.mean(0) * model.intercept
    X, y, weights, offset = rows.features - mean, rows.targets, rows.weights, rows.offset
    squares = (fitted - mean).square().mean(0)[:, None].expand_as(w)
    squares = data.shaped(squares.where(squares > 0, 1.0))
    scales = 1 / pooled(penalty, squares)

    def f(v: Tensor) -> Tensor:
        z = X @ v[:-1] + v[-1] * model.intercept
        values = model.loss.value(z if offset is None else z + offset, y).reshape(len(z), -1).sum(1)
        # An intercept that the loss does not see is held where it is.
        held = v[-1] - v[-1].detach()
        idle = held.square().sum() if not model.intercept else held.sum().square() * model.loss.ignores_shift
        return (values.sum() if weights is None else weights @ values) + idle

    def prox(v: Tensor, steps: Tensor) -> Tensor:
        step: Any = steps[-1, 0] * scales
        shrunk = penalty.prox(data.shaped(v[:-1]), step if step.ndim else float(step))
        return torch.cat([shrunk.view_as(w), v[-1:]])

    start = torch.cat([w, (point.b + (mean - point.smooth.mean) @ w)[None]])
    factors = torch.cat([scales.expand_as(squares).reshape(w.shape), torch.ones_like(w[:1])])
    found = differentiated(start, f, prox, is_optimal(fit.result), factors)
    intercept = found[-1] - mean @ found[:-1]
    return found[:-1], intercept - intercept.mean() if model.loss.ignores_shift else intercept
