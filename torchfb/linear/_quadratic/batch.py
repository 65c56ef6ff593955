"""Many small least-squares problems, each with its own penalty term and perhaps its own matrix."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vecdot, vector_norm

from torchfb.prox import Constraint, Penalty, Simplex
from torchfb.prox._internal import Pieces, group_means, pieces_of, pooled, simplex_pieces


@dataclass(frozen=True, eq=False)
class RowPenalty:
    """A penalty on vectors like ``like``, applied to each row of a matrix."""

    g: Penalty
    like: Tensor

    @cached_property
    def pieces(self) -> Pieces | None:
        """g as an L1 norm within bounds, if it is one. For a simplex, its bounds without its sum."""
        return simplex_pieces(self.g, self.like) if type(self.g) is Simplex else pieces_of(self.g, self.like)

    @property
    def total(self) -> float | None:
        """What the entries must add up to, if anything."""
        return self.g.total if type(self.g) is Simplex else None

    @cached_property
    def has_norm(self) -> bool:
        """Whether some L1 weight is above zero."""
        return self.pieces is not None and bool(self.pieces.lam.any())

    @cached_property
    def takes_steps_by_entry(self) -> bool:
        """Whether the prox takes a step for each entry."""
        return pooled(self.g, self.like).shape == self.like.shape

    @property
    def takes_steps_by_row(self) -> bool:
        """Whether it takes one for each row."""
        return self.takes_steps_by_entry or isinstance(self.g, Constraint)

    def scales(self, gram: Tensor) -> Tensor:
        """The columns' lengths for each Gram matrix; their root mean square where they must share a step."""
        squares = gram.detach().diagonal(dim1=1, dim2=2)
        if self.takes_steps_by_entry:
            squares = group_means(self.g, squares.T).T
        else:
            squares = squares.mean(1, keepdim=True) if self.takes_steps_by_row else squares.mean()[None, None]
        return squares.sqrt().where(squares > 0, 1.0)

    def prox(self, x: Tensor, step: Tensor) -> Tensor:
        """The prox of each row. ``step`` varies only as the penalty allows."""
        if self.takes_steps_by_entry and self.g.separable:
            return self.g.prox(x, step.expand_as(x))  # type: ignore[arg-type]
        if self.takes_steps_by_entry:
            return _by_rows(self.g.prox, x, step.expand_as(x))
        common = float(step.max())
        return _by_rows(lambda row: self.g.prox(row, common), x)

    def values(self, x: Tensor) -> Tensor:
        """The penalty of each row, which must be feasible."""
        if self.pieces is not None:
            return x.abs() @ self.pieces.lam
        return torch.zeros_like(x[:, 0]) if isinstance(self.g, Constraint) else _by_rows(self.g, x)


def _by_rows(function: Callable[..., Tensor], *matrices: Tensor) -> Tensor:
    try:
        return torch.vmap(function)(*matrices)
    except RuntimeError:  # it branches on its argument's values
        return torch.stack(list(map(function, *matrices)))


@dataclass(frozen=True, eq=False)
class Batch:
    """Row i is the problem min xᵀGᵢx − 2⟨crossᵢ, x⟩ + squaresᵢ + penalty(x). G includes any ridge.

    Attributes:
        gram: Shape (problems, n, n), or (1, n, n) if all share it.
        rank: A bound on that of each G.
        scales: :meth:`RowPenalty.scales` of ``gram``.
    """

    gram: Tensor
    cross: Tensor
    squares: Tensor
    penalty: RowPenalty
    rank: int
    scales: Tensor

    def __getitem__(self, index: Tensor | slice) -> Batch:
        own = {"gram": self.gram, "scales": self.scales, "cross": self.cross, "squares": self.squares}
        kept: dict[str, Any] = {
            name: part[index] for name, part in own.items() if len(part) == len(self.cross)
        }
        return replace(self, **kept)

    def detached(self) -> Batch:
        """The same problems, with no graph."""
        return replace(
            self, gram=self.gram.detach(), cross=self.cross.detach(), squares=self.squares.detach()
        )

    @property
    def step(self) -> Tensor:
        """A step that the curvature allows; shorter for a penalty that is not convex, whose prox may jump."""
        return 1 / ((2 if self.penalty.g.convex else 8) * self.cross.shape[-1] * self.scales.square())

    def times(self, x: Tensor) -> Tensor:
        """Gx."""
        return product(x, self.gram)

    def correlation(self, x: Tensor) -> Tensor:
        """Minus half the gradient of the smooth part."""
        return self.cross - self.times(x)

    def blocks(self, rows: Tensor, index: Tensor) -> Tensor:
        """``G[i][:, i]`` for these problems, whose i are the rows of ``index``."""
        size = self.gram.shape[-1]
        starts = index if len(self.gram) == 1 else index + size * rows[:, None]
        places = (starts * size).int().T[:, None] + index.int().T
        return self.gram.flatten().index_select(0, places.flatten()).view(places.shape).permute(2, 0, 1)

    def objectives(self, x: Tensor) -> Tensor:
        """Each problem's, at a feasible ``x``."""
        error = self.squares + vecdot(x, self.times(x) - 2 * self.cross)
        return error.clamp_(min=0) + self.penalty.values(x)

    def certify(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The forward–backward step z from ``x``, which is feasible, and its relative gap.

        The step gives a subgradient r of the objective at z, so no point at a distance d is lower by more
        than ‖r‖·d. Columns count as having length 1, and d as 2·max(‖z‖, ‖b‖).
        """
        step, scales = self.step, self.scales
        z = self.penalty.prox(x.addcmul(self.correlation(x), step, value=2), step)
        move = x - z
        slope = vector_norm((move / step).sub_(self.times(move), alpha=2).div_(scales), dim=1)
        size, length = vector_norm(z * scales, dim=1), self.squares.sqrt()
        length = length.where(length > 0, size)
        # Round-off hides a slope this small, so that a huge z cannot show a small gap by chance.
        slope = slope.add_(size, alpha=torch.finfo(x.dtype).eps)
        gap = (slope / length * (2 * size.maximum(length) / length)).masked_fill_(slope == 0, 0)
        return z, gap.nan_to_num_(math.inf, math.inf)


def product(x: Tensor, matrices: Tensor) -> Tensor:
    """Each row of ``x`` times its own matrix, or times the only one."""
    return x @ matrices[0] if len(matrices) == 1 else (x[:, None] @ matrices)[:, 0]
