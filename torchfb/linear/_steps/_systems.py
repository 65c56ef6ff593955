"""Positive definite linear systems, by conjugate gradients or by a Cholesky factor."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.linalg import solve_triangular, vecdot

Operator = Callable[[Tensor], Tensor]

_JITTERS = (1e-12, 1e-10, 1e-8, 1e-5, 1e-1)  # of the diagonal; the first lets dependent columns be factored


def conjugate_gradients(
    times: Operator, right: Tensor, precondition: Operator
) -> Iterator[tuple[Tensor, Tensor]]:
    """Endless iterates from zero towards ``times(x) = right``, with their residuals.

    The last dimension is the unknown's; any before it index independent systems. Nothing is read back.
    """
    x, residual, search = torch.zeros_like(right), right, precondition(right)
    square = vecdot(residual, search)
    while True:
        image = times(search)
        step = (square / vecdot(search, image)).nan_to_num_(0.0, 0.0, 0.0)[..., None]
        x, residual = x.addcmul(step, search), residual.addcmul(step, image, value=-1)
        yield x, residual
        eased = precondition(residual)
        square, before = vecdot(residual, eased), square
        search = eased.addcmul((square / before).nan_to_num_(0.0, 0.0)[..., None], search)


def solve_definite(matrix: Tensor, right: Tensor) -> tuple[Tensor, Tensor | None]:
    """matrix⁻¹·right, with the diagonal raised in place as far as round-off makes that necessary.

    The Cholesky factor comes second, unless the matrix was too far from definite for the least jitter.
    """
    for jitter in _JITTERS:
        matrix.diagonal().mul_(1 + jitter)
        factor, failed = torch.linalg.cholesky_ex(matrix.T)  # LAPACK's order, which saves a transposition
        if not failed:
            half = solve_triangular(factor, right[:, None], upper=False)
            solution = solve_triangular(factor.T, half, upper=True)[:, 0]
            return solution, factor if jitter == _JITTERS[0] else None
    return right / matrix.diagonal().abs().clamp(min=torch.finfo(right.dtype).tiny), None
