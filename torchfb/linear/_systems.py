"""Positive definite linear systems, by a Cholesky factor."""

from __future__ import annotations

import torch
from torch import Tensor
from torch.linalg import solve_triangular

_JITTERS = (1e-12, 1e-10, 1e-8, 1e-5, 1e-1)  # of the diagonal; the first lets dependent columns be factored


def solve_definite(matrix: Tensor, right: Tensor) -> tuple[Tensor, Tensor | None]:
    """matrix⁻¹·right, with the diagonal raised in place as far as round-off makes that necessary.

    Leading dimensions index independent systems. The Cholesky factors come second, unless a matrix was too
    far from definite for the least jitter.
    """
    diagonal, failed = matrix.diagonal(0, -2, -1), None
    for jitter in _JITTERS:
        diagonal.mul_(1 + jitter if failed is None else 1 + jitter * failed.to(matrix.dtype))
        factor, errors = torch.linalg.cholesky_ex(matrix.mT)  # LAPACK's order, which saves a transposition
        half = solve_triangular(factor, right.unsqueeze(-1), upper=False)
        solution = solve_triangular(factor.mT, half, upper=True).squeeze(-1)
        if not errors.any():
            return solution, factor if failed is None else None
        failed = errors.unsqueeze(-1) != 0
    plain = right / diagonal.abs().clamp(min=torch.finfo(right.dtype).tiny)
    return solution.where(errors.unsqueeze(-1) == 0, plain), None
