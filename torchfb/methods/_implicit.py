"""Gradients through a solution, by the implicit function theorem.

A solution is a fixed point of T(x, θ) = prox(x − t∇f(x, θ), θ). So the backward pass solves
(I − ∂T/∂x)ᵀu = v, and hands u to one differentiable step taken at the solution. Autograd finds θ, and no
iterate is kept.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import islice
from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchfb._support.conjugate_gradients import Operator, conjugate_gradients
from torchfb.methods._probes import random_direction

Adjoint = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Maps v to the solution of a linear system, and to whether each problem's system is singular."""

_MOST_ITERATIONS = 2000  # of conjugate gradients
_SINGULAR = 1e-3  # of an entry: a random right-hand side keeps a larger residual only in a null space
_NOISE = 0.01  # the most of a solution that the round-off of its system may explain
_BALANCING_ROUNDS = 8  # each about halves the decades between the variables' curvatures


class _Solution(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, stepped: Tensor, x: Tensor, adjoint: Adjoint, solved: bool | Tensor) -> Tensor:
        ctx.adjoint, ctx.solved = adjoint, solved
        ctx.save_for_backward(stepped)
        return x.clone()

    @staticmethod
    def backward(ctx: Any, v: Tensor) -> tuple[Tensor, None, None, None]:
        is_used = v.any(-1)  # a problem that the loss leaves out has a gradient of zero, whatever its state
        _refuse(
            is_used & ~torch.as_tensor(ctx.solved, device=v.device),
            "did not converge, so its gradients would not be those of the optimum. Raise max_iter, and give "
            "a tol above 0 that the solver can reach",
        )
        with torch.no_grad():
            u, singular = ctx.adjoint(v.contiguous())
        _refuse(
            is_used & singular,
            "is not unique, or too ill-conditioned to tell, so its gradients would be arbitrary. Add a small "
            "prox.SquaredL2 or l2, drop dependent columns, or use float64",
        )
        u = u.where(is_used[:, None], 0)
        return _FirstDerivative.apply(u, v, *ctx.saved_tensors), None, None, None


class _FirstDerivative(torch.autograd.Function):
    """u, tied to all that it depends on, so that any second derivative meets the error.

    torch's ``once_differentiable`` cuts those ties, and ``autograd.grad`` then silently skips its error.
    """

    @staticmethod
    def forward(ctx: Any, u: Tensor, *causes: Tensor) -> Tensor:
        return u.clone()

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> NoReturn:
        raise RuntimeError(
            "A solution can be differentiated only once. For second derivatives, take finite differences of "
            "the gradient."
        )


def _refuse(failed: Tensor, reason: str) -> None:
    if places := failed.nonzero()[:, 0].tolist():
        which = f" of {len(places)} of {len(failed)} problems (the first is number {places[0]})"
        raise RuntimeError(f"The solution{which if len(failed) > 1 else ''} {reason}.")


def attach(x: Tensor, stepped: Tensor, adjoint: Adjoint, solved: bool | Tensor) -> Tensor:
    """The solutions in the rows of ``x``, with the gradients that ``adjoint`` and the step's graph give them.

    ``solved`` says whether all of them are optimal, or whether each is.
    """
    return _Solution.apply(stepped, x.detach(), adjoint, solved)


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

    def solution(self, solved: bool | Tensor, solve: Adjoint | None = None) -> Tensor:
        """x, with gradients.

        With H the Hessian of f and J the prox's Jacobian, ``solve`` finds the p in J's range for which
        ((J⁻¹ − I)/t + H)p = v there. By default conjugate gradients do.
        """

        def adjoint(v: Tensor) -> tuple[Tensor, Tensor]:
            p, singular = (solve or self._solve)(v)
            return v + p / self._step - self._hessian(p), singular

        return attach(self._x, self._stepped, adjoint, solved)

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

        def solved(right: Tensor, accuracy: float) -> tuple[Tensor, Tensor, Tensor]:
            """The p with the least residual; that residual and p's length, both relative to ``right``."""
            best, first = torch.zeros_like(right), vector_norm(right / t**0.5, dim=-1, keepdim=True)
            least, iterates = (first > 0).to(right.dtype), conjugate_gradients(times, right, lambda r: r / t)
            for q, residual in islice(iterates, min(20 + 5 * size, _MOST_ITERATIONS)):
                error = vector_norm(residual / t**0.5, dim=-1, keepdim=True) / first
                better = (error < least) & (least > accuracy)
                best, least = q.where(better, best), error.where(better, least)
                if not (least > accuracy).any():
                    break
            p = t * self.jacobian(best)
            return p, least[..., 0], vector_norm(p / t**0.5, dim=-1) / first[..., 0]

        eps, floor = torch.finfo(v.dtype).eps, _SINGULAR / size**0.5
        p, error, growth = solved(t * self.jacobian(v), eps**0.7)
        _, left, random_growth = solved(t**0.5 * self.jacobian(random_direction(v)), floor)
        is_noise = growth.fmax(random_growth) * eps > _NOISE  # a small residual then shows nothing
        return p, (left > floor) | (error > eps ** (1 / 3)) | is_noise


def differentiated(
    x: Tensor,
    f: Callable[[Tensor], Tensor] | None,
    prox: Callable[[Tensor, Any], Tensor],
    converged: bool,
    scales: float | Tensor = 1.0,
) -> Tensor:
    """The minimiser ``x`` of f + g, with gradients. The prox's steps are in proportion to ``scales``."""
    row = x.detach().reshape(1, -1).clone().requires_grad_()
    gradient = _gradient(f, row, x.shape)
    factors = scales.expand_as(x).reshape(1, -1) if isinstance(scales, Tensor) else scales
    direction = random_direction(row)
    curvature = vector_norm(factors**0.5 * _product(gradient, row, factors**0.5 * direction))
    # Short, since the prox of a penalty that is not convex may jump at a long one.
    step = float(vector_norm(direction) / curvature) / 8 if curvature else 1.0
    taken = DifferentiableStep(
        row, gradient, step * factors, lambda v: prox(v.view(x.shape), step * scales).reshape(1, -1)
    )
    return taken.solution(converged).view(x.shape)


def curvatures(x: Tensor, f: Callable[[Tensor], Tensor] | None) -> Tensor:
    """A rough diagonal of f's Hessian, from random products; 1 where f is flat.

    Ruiz's iteration finds the d for which the Hessian over √d·√dᵀ has rows of length 1.
    """
    row = x.detach().reshape(1, -1).clone().requires_grad_()
    gradient, roots = _gradient(f, row, x.shape), torch.ones_like(row)
    for seed in range(0, 2 * _BALANCING_ROUNDS, 2):
        one, other = (_product(gradient, row, random_direction(row, seed + k) / roots) for k in (0, 1))
        lengths = one.hypot(other) / roots
        roots = roots * lengths.where(lengths > 0, 1).sqrt()
    return roots.square().view(x.shape)


def _gradient(f: Callable[[Tensor], Tensor] | None, row: Tensor, shape: torch.Size) -> Tensor:
    value = 0 * row.sum() if f is None else f(row.view(shape))
    return torch.autograd.grad(value, row, create_graph=True)[0]


def _product(output: Tensor, of: Tensor, v: Tensor) -> Tensor:
    if not output.requires_grad:
        return torch.zeros_like(v)
    return torch.autograd.grad(output, of, v, retain_graph=True, materialize_grads=True)[0]
