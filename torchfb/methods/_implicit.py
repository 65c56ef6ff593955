"""Gradients through a solution, by the implicit function theorem.

A solution is a fixed point of T(x, θ) = prox(x − t∇f(x, θ), θ). So the backward pass solves
(I − ∂T/∂x)ᵀu = v, and hands u to one differentiable step taken at the solution. Autograd finds θ, and no
iterate is kept.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import islice
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.linalg import vector_norm

from torchfb._support.checks import warn
from torchfb._support.conjugate_gradients import Operator, conjugate_gradients
from torchfb.methods._probes import random_direction
from torchfb.result import ConvergenceWarning

Adjoint = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Maps v to the solution of a linear system, and to whether each problem's system is singular."""

_MOST_ITERATIONS = 2000  # of conjugate gradients
_SINGULAR = 1e-3  # of an entry: a random right-hand side keeps a larger residual only in a null space


class _Solution(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, stepped: Tensor, x: Tensor, adjoint: Adjoint, converged: bool) -> Tensor:
        ctx.adjoint, ctx.converged = adjoint, converged
        return x.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, v: Tensor) -> tuple[Tensor, None, None, None]:
        u, singular = ctx.adjoint(v.contiguous())
        if not ctx.converged:
            warn(
                "The solve did not converge, so its gradients are not those of the optimum. Raise max_iter.",
                ConvergenceWarning,
            )
        elif count := int(singular.sum()):
            which = f" of {count} of {singular.numel()} problems" * (singular.numel() > 1)
            warn(
                f"The solution{which} is not unique, or too ill-conditioned to tell, so its gradients are "
                "arbitrary. Add a small prox.SquaredL2, or drop dependent columns.",
                ConvergenceWarning,
            )
        return u, None, None, None


def attach(x: Tensor, stepped: Tensor, adjoint: Adjoint, converged: bool) -> Tensor:
    """The solution ``x``, with the gradients that ``adjoint`` and the step's graph give it."""
    return _Solution.apply(stepped, x.detach(), adjoint, converged)


class DifferentiableStep:
    """One forward–backward step from a solution, with its graph. Each row of ``x`` is a problem of its own.

    Args:
        x: The solutions, as a leaf that requires a gradient.
        gradient: ∇f(x), with its graph.
        step: t. It may differ between entries that the prox does not couple.
        prox: The prox of t·g.
    """

    def __init__(self, x: Tensor, gradient: Tensor, step: float | Tensor, prox: Operator) -> None:
        self._x, self._gradient, self._step = x, gradient, step
        self._forward = x - step * gradient
        self._stepped = prox(self._forward)
        if not self._stepped.requires_grad:
            raise ValueError(
                "The penalty's prox gives no gradient; compute it with torch operations, without .item(), "
                ".detach() or NumPy."
            )

    def solution(self, converged: bool, solve: Adjoint | None = None) -> Tensor:
        """x, with gradients.

        With H the Hessian of f and J the prox's Jacobian, ``solve`` finds the p in J's range for which
        ((J⁻¹ − I)/t + H)p = v there. By default conjugate gradients do.
        """

        def adjoint(v: Tensor) -> tuple[Tensor, Tensor]:
            p, singular = (solve or self._solve)(v)
            return v + p / self._step - self._hessian(p), singular

        return attach(self._x, self._stepped, adjoint, converged)

    def jacobian(self, v: Tensor) -> Tensor:
        """Jv. J is symmetric."""
        return _product(self._stepped, self._forward, v)

    def _hessian(self, v: Tensor) -> Tensor:
        return _product(self._gradient, self._x, v)

    def _solve(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """With p = tJq, the system in q is symmetric and semidefinite."""
        t, size = self._step, v.shape[-1]

        def times(q: Tensor) -> Tensor:
            moved = self.jacobian(q)
            return t * self.jacobian(q - moved + self._hessian(t * moved))

        def solved(right: Tensor, accuracy: float) -> tuple[Tensor, Tensor]:
            """The iterates with the least residuals, and those residuals, relative to the first."""
            best, first = torch.zeros_like(right), vector_norm(right / t**0.5, dim=-1, keepdim=True)
            least, iterates = (first > 0).to(right.dtype), conjugate_gradients(times, right, lambda r: r / t)
            for q, residual in islice(iterates, min(20 + 5 * size, _MOST_ITERATIONS)):
                error = vector_norm(residual / t**0.5, dim=-1, keepdim=True) / first
                better = (error < least) & (least > accuracy)
                best, least = q.where(better, best), error.where(better, least)
                if not (least > accuracy).any():
                    break
            return best, least[..., 0]

        eps, floor = torch.finfo(v.dtype).eps, _SINGULAR / size**0.5
        q, error = solved(t * self.jacobian(v), eps**0.7)
        left = solved(t**0.5 * self.jacobian(random_direction(v)), floor)[1]
        return t * self.jacobian(q), (left > floor) | (error > eps ** (1 / 3))


def differentiated(
    x: Tensor,
    f: Callable[[Tensor], Tensor] | None,
    prox: Callable[[Tensor, Any], Tensor],
    converged: bool,
    scales: float | Tensor = 1.0,
) -> Tensor:
    """The minimiser ``x`` of f + g, with gradients. The prox's steps are in proportion to ``scales``."""
    row = x.detach().reshape(1, -1).clone().requires_grad_()
    value = 0 * row.sum() if f is None else f(row.view(x.shape))
    (gradient,) = torch.autograd.grad(value, row, create_graph=True)
    factors = scales.expand_as(x).reshape(1, -1) if isinstance(scales, Tensor) else scales
    direction = random_direction(row)
    curvature = vector_norm(factors**0.5 * _product(gradient, row, factors**0.5 * direction))
    # Short, since the prox of a penalty that is not convex may jump at a long one.
    step = float(vector_norm(direction) / curvature) / 8 if curvature else 1.0
    taken = DifferentiableStep(
        row, gradient, step * factors, lambda v: prox(v.view(x.shape), step * scales).reshape(1, -1)
    )
    return taken.solution(converged).view(x.shape)


def _product(output: Tensor, of: Tensor, v: Tensor) -> Tensor:
    if not output.requires_grad:
        return torch.zeros_like(v)
    return torch.autograd.grad(output, of, v, retain_graph=True, materialize_grads=True)[0]
