"""What a penalty offers to the linear solver on coefficients of a given shape."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchfb.prox._penalty import Constraint, Penalty
from torchfb.prox._pieces import Pieces
from torchfb.prox._sum import Sum

# A wider bound counts as none: the gap would include that width times the gradient's round-off.
_UNBOUNDED = 1e9
_SLIGHT = 1e-100


@dataclass(frozen=True, eq=False)
class ShapedPenalty:
    """A penalty g with no ridge, and what it offers on coefficients like ``like``, whatever its strength.

    The solver's w is always (columns, outputs). g sees it as a vector if ``like`` is one.
    """

    g: Penalty
    like: Tensor

    def seen(self, w: Tensor) -> Tensor:
        """``w`` in the shape in which g sees it."""
        return w if self.like.ndim == 2 else w[..., 0]

    def on(self, columns: Tensor) -> ShapedPenalty:
        """The penalty of these rows of w, while the others are zero."""
        if len(columns) == len(self.like):
            return self
        g = self.g._on_rows(columns, self.like) or _Embedded(self.g, columns, self.like.shape)
        return ShapedPenalty(g, self.like[columns])

    @cached_property
    def is_sum_over_rows(self) -> bool:
        """Whether g is a built-in one that takes a step for each row of w, in float32 too."""
        return self.g._on_rows(self.like.new_zeros(0, dtype=torch.long), self.like) is not None

    @property
    def is_costly(self) -> bool:
        """Whether g's prox is too slow to call many times in an iteration."""
        return self.g._is_costly(self.like)

    @property
    def takes_row_steps(self) -> bool:
        """Whether g's prox takes a step for each row of w."""
        return self.g.separable or self.is_sum_over_rows

    def group_means(self, values: Tensor) -> Tensor:
        """``values``, with an entry for each row of w, averaged over the rows that must share a step."""
        return self.g._group_means(values)

    @cached_property
    def pieces(self) -> Pieces | None:
        """g as an L1 norm within bounds, if it is one."""
        own = self.g._pieces(self.like)
        return own and Pieces(*(part.reshape(len(part), -1) for part in vars(own).values()))

    @cached_property
    def has_bounds(self) -> bool:
        """Whether it is piecewise linear, with some finite bound."""
        pieces = self.pieces
        return pieces is not None and bool((pieces.lower.isfinite() | pieces.upper.isfinite()).any())

    @cached_property
    def has_zero_weights(self) -> bool:
        """Whether it is piecewise linear, with some entry that costs nothing."""
        return self.pieces is not None and not self.pieces.lam.all()

    @cached_property
    def unpenalised(self) -> Tensor | None:
        """The entries that can grow without a cost or a bound, if there are any."""
        if (pieces := self.pieces) is not None:
            mask = (pieces.lam == 0) & (pieces.upper - pieces.lower > _UNBOUNDED)
            return mask if mask.any() else None
        if self.is_sum_over_rows:  # the penalty has no subgradient here that could cancel a gradient
            up, down = (self.g.violation(sign * _SLIGHT * self._probe).isinf() for sign in (1, -1))
            mask = (up & down).expand_as(self.like).reshape(len(self.like), -1)
            return mask if mask.any() else None
        is_ball = isinstance(self.g, Constraint) and self.minimum is not None
        if is_ball and self.g.project(far := _UNBOUNDED * self._probe).equal(far):
            return torch.ones_like(self.like, dtype=torch.bool).view(len(self.like), -1)
        return None

    @cached_property
    def violation_rows(self) -> int:
        """The number of rows of g's violation: 1 for a single block, and 0 if it has none to go by."""
        if self.is_sum_over_rows:
            return len(self.like)
        with suppress(NotImplementedError):
            self.check_dual_norm(v := self._probe)
            if self.g.convex and (violation := self.g.violation(v)).max() < math.inf:
                return len(violation) if violation.ndim == v.ndim else 1
        return 0

    @property
    def is_norm(self) -> bool:
        """Whether g is a norm with a known dual, and no constraint."""
        known = self.violation_rows > 0 and self.minimum is None
        return known and self.g.project(self._probe).equal(self._probe)

    def check_dual_norm(self, v: Tensor) -> None:
        """Refuse a norm whose dual norm of ``v`` contradicts its prox, and so would give a false gap."""
        g = self.g
        if self.is_sum_over_rows or isinstance(g, Sum | _Embedded) or not (g.convex and g._is_norm()):
            return
        g.dual_norm(v)  # without one, a member called violation means something else
        size = float(g.violation(v).max())
        if size < math.inf and g.prox(v, 1.001 * size).abs().max() > 1e-6 * v.abs().max():
            raise ValueError(
                f"{g!r}'s dual norm does not match its prox: prox(v, dual_norm(v)) must be zero. Correct it; "
                "or, if the penalty is not a norm, define conjugate too."
            )

    @cached_property
    def minimum(self) -> float | None:
        """g's least value, if it has a conjugate other than a norm's."""
        with suppress(NotImplementedError):
            if self.g.convex and not self.g._is_norm():
                self.g.dual_norm(self._probe)
                return -float(self.g.conjugate(torch.zeros_like(self.like)))
        return None

    @property
    def _probe(self) -> Tensor:
        like = self.like
        return torch.arange(1, 1 + like.numel(), dtype=like.dtype, device=like.device).cos().view(like.shape)


class _Embedded(Penalty):
    """A sum over blocks, as a function of ``rows`` of a tensor whose other rows stay zero."""

    def __init__(self, penalty: Penalty, rows: Tensor, shape: torch.Size) -> None:
        self._penalty, self._rows, self._shape = penalty, rows, shape

    def value(self, x: Tensor) -> Tensor:
        return self._penalty(self._whole(x))

    def prox(self, x: Tensor, step: float) -> Tensor:
        return self._penalty.prox(self._whole(x), step)[self._rows]

    def project(self, x: Tensor) -> Tensor:
        return self._penalty.project(self._whole(x))[self._rows]

    def dual_norm(self, v: Tensor) -> Tensor:
        return self._penalty.dual_norm(self._whole(v))

    def violation(self, v: Tensor) -> Tensor:
        return self._penalty.violation(self._whole(v)).expand(self._shape)[self._rows]

    def _whole(self, x: Tensor) -> Tensor:
        return x.new_zeros(self._shape).index_copy_(0, self._rows, x)
