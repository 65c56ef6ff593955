"""Conjugate gradients for a stack of symmetric, positive semidefinite systems."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.linalg import vecdot

Operator = Callable[[Tensor], Tensor]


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
