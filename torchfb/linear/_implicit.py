"""Differentiating a LASSO solution through its optimality condition on the support."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchfb.linear._quadratic import Lassos, Quadratic
from torchfb.linear._rows import Rows
from torchfb.linear._steps._active_set import solve_on_support


class _Root(torch.autograd.Function):
    """x as the root of ``residual``, whose Jacobian in x is −(G + l2) on the support."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, x: Tensor, support: Tensor, lassos: Lassos) -> Tensor:
        ctx.support, ctx.lassos = support, lassos
        return x.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
        return solve_on_support(ctx.lassos, ctx.support, gradient.contiguous()), None, None, None


def attach(
    x: Tensor, rows: Rows, lam: Tensor, l2: Tensor, quadratic: Quadratic, intercept: bool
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
    x = _Root.apply(residual, x, (x != 0) | (lam[:, None] == 0), lassos)
    return x.T, target_mean - x @ feature_mean
