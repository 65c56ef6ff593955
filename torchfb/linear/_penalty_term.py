"""The penalty of one solve, at its strengths, and its part in the duality gap."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchfb.methods._internal import inner, read
from torchfb.prox import Penalty, Zero
from torchfb.prox._internal import Embedded, Pieces, Sum, is_norm, on_rows, pieces_of, split_ridge

_VAST = 1e100  # stands for an infinite violation, but keeps the order of the gradient's entries
_AT_BOUND = 1e-6  # of a bound: a float32 step cannot land on it more exactly


@dataclass(frozen=True)
class Offers:
    """Which of a penalty's optional methods work. Both need it to be convex.

    Attributes:
        violation: Whether it has one; and ``by_rows``, whether that has a value for each row.
        conjugate: Whether it has one that is not just a norm's.
    """

    violation: bool = False
    by_rows: bool = False
    conjugate: bool = False

    @staticmethod
    def of(g: Penalty, like: Tensor) -> Offers:
        """Try them on an arbitrary tensor, and refuse a dual norm that contradicts the prox."""
        offers, size = Offers(), math.inf
        if not g.convex:
            return offers
        v = torch.arange(1, 1 + like.numel(), dtype=like.dtype, device=like.device).cos().view_as(like)
        with suppress(NotImplementedError):
            violation = g.violation(v)
            if (size := float(violation.max())) < math.inf or pieces_of(g, like):
                offers = Offers(True, violation.ndim == v.ndim and len(violation) == len(v))
        if not is_norm(g):
            with suppress(NotImplementedError):
                g.conjugate(v / g.dual_norm(v).clamp(min=1))
                offers = replace(offers, conjugate=True)
        elif size < math.inf and not isinstance(g, Sum) and g.prox(v, 1.001 * size).abs().max() > 1e-6:
            raise ValueError(
                f"{g!r}'s dual norm does not match its prox: prox(v, dual_norm(v)) must be zero. Correct it; "
                "or, if the penalty is not a norm, define conjugate too."
            )
        return offers


@dataclass(frozen=True, eq=False)
class PenaltyTerm:
    """``lam·g(w) + l2·‖w‖²`` for w of shape (columns, outputs). g sees w in the shape of ``like``."""

    g: Penalty
    lam: float
    l2: float
    like: Tensor
    offers: Offers = Offers(True, True)

    @staticmethod
    def of(penalty: Penalty, lam: float, l2: float, like: Tensor, offers: Offers) -> PenaltyTerm:
        """``lam·penalty + l2·‖w‖²``, with any ridge within ``penalty`` moved to ``l2``."""
        g, ridge = split_ridge(penalty, lam)
        return PenaltyTerm(g, lam or 1.0, l2 + ridge, like, offers if lam else Offers.of(g, like))

    @property
    def is_smooth(self) -> bool:
        """Whether there is at most a ridge."""
        return type(self.g) is Zero

    @property
    def has_gap(self) -> bool:
        """Whether the conjugate is known. With a ridge, a prox gives it."""
        return self.offers.violation or self.offers.conjugate or (self.g.convex and self.l2 > 0)

    @cached_property
    def pieces(self) -> Pieces | None:
        """``lam·g`` as an L1 norm within bounds, if it is one."""
        if (own := pieces_of(self.g, self.like)) is None:
            return None
        return Pieces(*(part.reshape(len(part), -1) for part in (self.lam * own.lam, own.lower, own.upper)))

    @cached_property
    def has_bounds(self) -> bool:
        """Whether it is piecewise linear, with some finite bound."""
        pieces = None if self.is_smooth else self.pieces
        return pieces is not None and bool((pieces.lower.isfinite() | pieces.upper.isfinite()).any())

    @cached_property
    def unpenalised(self) -> Tensor | None:
        """The entries that can grow without a cost or a bound, if there are any."""
        if self.l2 or (pieces := self.pieces) is None:
            return None
        mask = (pieces.lam == 0) & (pieces.upper - pieces.lower).isinf()
        return mask if mask.any() else None

    @cached_property
    def minimum(self) -> float:
        """The least value."""
        if self.offers.violation and not self.offers.conjugate:
            return 0.0
        return -self.lam * float(self.with_ridge.conjugate(torch.zeros_like(self.like)))

    def on(self, columns: Tensor) -> PenaltyTerm:
        """The penalty of these rows of w, while the others are zero."""
        if len(columns) == len(self.like):
            return self
        if (g := on_rows(self.g, columns, self.like)) is not None:
            return replace(self, g=g, like=self.like[columns])
        embedded = Embedded(self.g, columns, self.like.shape)
        return PenaltyTerm(embedded, self.lam, self.l2, self.like[columns])

    def value(self, w: Tensor) -> Tensor:
        """The penalty of a ``w`` that meets the constraints."""
        if self.is_smooth:
            value = w.new_zeros(())
        elif self.pieces:
            value = (self.pieces.lam * w.abs()).sum()
        else:
            value = self.lam * self.g(self.seen(w))
        return value.add(inner(w, w), alpha=self.l2) if self.l2 else value

    def project(self, w: Tensor) -> Tensor:
        """The nearest point that meets the constraints; ``w`` itself if there are none."""
        nearest = self.g.project(seen := self.seen(w))
        return w if nearest is seen else nearest.reshape(w.shape).contiguous()

    def violation(self, gradient: Tensor) -> Tensor:
        """For each entry or row of w, a number that is above 1 where zero is not optimal."""
        v = self.seen(gradient) / -self.lam
        violation = self.g.violation(v)
        return violation.where(violation < math.inf, _VAST * v.abs()).reshape(len(v), -1)

    def free(self, w: Tensor, gradient: Tensor) -> Tensor | None:
        """The unpenalised entries that no bound holds, so that their gradient should be zero."""
        if self.unpenalised is None or not self.has_bounds:
            return self.unpenalised
        return self.unpenalised & ~self.held(w, gradient)

    def held(self, w: Tensor, slope: Tensor) -> Tensor:
        """The entries at a bound that ``slope`` pushes against it."""
        assert self.pieces is not None
        lower, upper, near = self.pieces.lower, self.pieces.upper, _AT_BOUND * w.abs()
        return ((w - near <= lower) & (slope >= 0)) | ((w + near >= upper) & (slope <= 0))

    def dual_terms(self, w: Tensor, gradient: Tensor, excess: float) -> tuple[float, float, float]:
        """With h for the whole penalty: h(w), a factor s ≤ 1, and at least h*(−s·gradient) + s⟨gradient, w⟩.

        s either makes zero optimal or only makes h* finite, whichever gives the smaller gap for a loss that
        is ``excess`` above its floor.
        """
        v, g = self.seen(gradient) / -self.lam, self.g
        numbers = [self.value(w), inner(gradient, w)]
        if self.offers.violation:
            numbers += [g.violation(v).max().clamp(min=1), v.new_full((), max(0.0, -self.minimum) / self.lam)]
        if self.l2 or self.offers.conjugate:
            size = v.new_ones(()) if self.l2 else g.dual_norm(v).clamp(min=1)
            numbers += [size, self.with_ridge.conjugate(v / size)]
        value, slope, *rest = read(*numbers)
        options = [(0.0, -self.minimum)]
        for divisor, conjugate in zip(rest[::2], rest[1::2], strict=True):
            if math.isfinite(term := self.lam * conjugate + slope / divisor):
                options.append((1 / divisor, term))
        return value, *min(options, key=lambda option: option[1] + (1 - option[0]) ** 2 * excess)

    @cached_property
    def with_ridge(self) -> Penalty:
        """The whole penalty over ``lam``."""
        return Sum([self.g], self.l2 / self.lam) if self.l2 else self.g

    @property
    def takes_row_steps(self) -> bool:
        """Whether g's prox takes a step for each row of w."""
        no_rows = self.like.new_zeros(0, dtype=torch.long)
        return self.g.separable or on_rows(self.g, no_rows, self.like) is not None

    def seen(self, w: Tensor) -> Tensor:
        """``w`` in the shape in which g sees it."""
        return w if self.like.ndim == 2 else w[:, 0]
