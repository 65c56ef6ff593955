"""Taking a penalty apart, and seeing it on some rows of x or in other units, as the linear solvers do."""

from __future__ import annotations

import operator
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from torchfb.prox._elementwise import SquaredL2, Zero
from torchfb.prox._penalty import Constraint, Jacobian, Penalty
from torchfb.prox._pieces import Pieces
from torchfb.prox._sum import NORMS, terms_of


def split_ridge(penalty: Penalty, only_constraints: bool = False) -> tuple[Penalty, float]:
    """A penalty g with no term of zero strength, and a number l2, such that ``penalty`` is ``g + l2·‖x‖²``.

    With ``only_constraints``, g is what is left of it at a strength of 0.
    """
    kept, l2 = [], 0.0
    for term in terms_of(penalty):
        weight = vars(term).get("lam") if type(term) in NORMS else None
        if type(term) is SquaredL2:
            l2 += term.lam
        elif isinstance(term, Constraint) or not (
            only_constraints or (isinstance(weight, float) and not weight)
        ):
            kept.append(term)
        elif weight is None and type(term).project is not Penalty.project:
            kept.append(_Domain(term))
    return reduce(operator.add, kept) if kept else Zero(), l2


def is_norm(penalty: Penalty) -> bool:
    """Whether its conjugate is 0 wherever that is finite."""
    return penalty._is_norm()


def pieces_of(penalty: Penalty, x: Tensor) -> Pieces | None:
    """Its piecewise-linear form on tensors like ``x``, if it has one."""
    return penalty._pieces(x)


def on_rows(penalty: Penalty, rows: Tensor, x: Tensor) -> Penalty | None:
    """Its terms for ``x[rows]``, if it is a sum over the rows and takes a step for each; else None."""
    return penalty._on_rows(rows, x)


class Embedded(Penalty):
    """A sum over blocks, as a function of ``rows`` of a tensor whose other rows stay zero."""

    def __init__(self, penalty: Penalty, rows: Tensor, shape: torch.Size) -> None:
        self._penalty, self._rows, self._shape = penalty, rows, shape

    def value(self, x: Tensor) -> Tensor:
        return self._penalty(self._whole(x))

    def prox(self, x: Tensor, step: float) -> Tensor:
        return self._penalty.prox(self._whole(x), step)[self._rows]

    def project(self, x: Tensor) -> Tensor:
        return self._penalty.project(self._whole(x))[self._rows]

    def violation(self, v: Tensor) -> Tensor:
        return self._penalty.violation(self._whole(v))[self._rows]

    def _whole(self, x: Tensor) -> Tensor:
        return x.new_zeros(self._shape).index_copy_(0, self._rows, x)


class Rescaled(Penalty):
    """``strength·g(scales·x)``. ``scales`` may differ between entries only as g's steps may."""

    def __init__(self, penalty: Penalty, strength: float, scales: float | Tensor) -> None:
        self._penalty, self._strength, self._scales, self.convex = penalty, strength, scales, penalty.convex
        self._unit_step: Any = strength * scales**2

    def value(self, x: Tensor) -> Tensor:
        return self._strength * self._penalty(x * self._scales)

    def prox(self, x: Tensor, step: float) -> Tensor:
        return self._penalty.prox(x * self._scales, step * self._unit_step) / self._scales

    def prox_jacobian(self, x: Tensor, step: float) -> Jacobian | None:
        """That of g's prox: the scales cancel, since entries that it couples share theirs."""
        return self._penalty.prox_jacobian(x * self._scales, step * self._unit_step)

    def project(self, x: Tensor) -> Tensor:
        given = x * self._scales
        nearest = self._penalty.project(given)
        return x if nearest is given else nearest / self._scales


class _Domain(Constraint):
    """Where a penalty is finite: what is left of it at a strength of 0."""

    def __init__(self, penalty: Penalty) -> None:
        self._penalty, self.convex = penalty, penalty.convex

    def project(self, x: Tensor) -> Tensor:
        return self._penalty.project(x)
