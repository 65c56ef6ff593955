"""The penalty at the strengths of one solve, and its part in the duality gap."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchfb.linear._driver import on_host
from torchfb.methods._internal import inner
from torchfb.prox import Penalty, Zero
from torchfb.prox._internal import Pieces, ShapedPenalty, Sum, finite_value

_VAST = 1e100  # stands for an infinite violation, but keeps the order of the gradient's entries
_AT_BOUND = 1e-6  # of a bound: a float32 step cannot land on it more exactly
_ENTRIES = (-2, -1)  # the dimensions of one problem's coefficients


@dataclass(frozen=True, eq=False)
class PenaltyTerm:
    """``lam·g(w) + l2·‖w‖²``, with lam above 0."""

    shaped: ShapedPenalty
    lam: Any
    l2: Any
    _last: dict[str, tuple[Tensor, Tensor]] = field(default_factory=dict, init=False)

    @staticmethod
    def of(shaped: ShapedPenalty, lam: Any, l2: Any) -> PenaltyTerm:
        """The term in the most specific form that ``shaped`` allows."""
        return (PiecewiseTerm if shaped.pieces else PenaltyTerm)(shaped, lam, l2)

    @property
    def has_ridge(self) -> bool:
        """Whether l2 is above 0."""
        return isinstance(self.l2, Tensor) or self.l2 > 0

    @property
    def is_smooth(self) -> bool:
        """Whether there is at most a ridge."""
        return type(self.shaped.g) is Zero

    @property
    def has_gap(self) -> bool:
        """Whether the conjugate is known. With a ridge, a prox gives it."""
        shaped = self.shaped
        return bool(
            shaped.violation_rows or shaped.minimum is not None or (shaped.g.convex and self.has_ridge)
        )

    @property
    def unpenalised(self) -> Tensor | None:
        """The entries that can grow without a cost or a bound, if there are any."""
        return None if self.has_ridge else self.shaped.unpenalised

    @cached_property
    def with_ridge(self) -> Penalty:
        """The whole penalty over ``lam``."""
        return Sum([self.shaped.g], self.l2 / self.lam) if self.l2 else self.shaped.g

    @cached_property
    def floor(self) -> Any:
        """A value that the penalty never falls below."""
        if self.shaped.minimum is not None or self.shaped.violation_rows:
            return self.lam * (self.shaped.minimum or 0.0)
        return -self.lam * float(self.with_ridge.conjugate(torch.zeros_like(self.shaped.like)))

    def on(self, columns: Tensor) -> PenaltyTerm:
        """The penalty of these rows of w, while the others are zero."""
        return PenaltyTerm.of(self.shaped.on(columns), self.lam, self.l2)

    def value(self, w: Tensor) -> Tensor:
        """The penalty of a ``w`` that meets the constraints. The latest value is cached."""
        return self._cached(self._value, w)

    def project(self, w: Tensor) -> Tensor:
        """The nearest point that meets the constraints; ``w`` itself if there are none."""
        nearest = self.shaped.g.project(seen := self.shaped.seen(w))
        return w if nearest is seen else nearest.reshape(w.shape).contiguous()

    def violation(self, gradient: Tensor) -> Tensor:
        """For each entry or row of w, a number that is above 1 where zero is not optimal."""
        violation = self._cached(self._violation, gradient)
        if self.shaped.has_bounds or self.shaped.unpenalised is not None:
            return violation.where(violation < math.inf, _VAST * gradient.abs())
        return violation

    def free(self, w: Tensor, gradient: Tensor) -> Tensor | None:
        """The unpenalised entries that no bound holds, so that their gradient should be zero."""
        if self.unpenalised is None or not self.shaped.has_bounds:
            return self.unpenalised
        return self.unpenalised & ~self.held(w, gradient)

    def held(self, w: Tensor, slope: Tensor) -> Tensor:
        """The entries at a bound that ``slope`` pushes against it."""
        pieces, near = self.shaped.pieces, _AT_BOUND * w.abs()
        assert pieces is not None
        return ((w - near <= pieces.lower) & (slope >= 0)) | ((w + near >= pieces.upper) & (slope <= 0))

    def dual_parts(self, w: Tensor, gradient: Tensor, **others: Tensor) -> dict[str, Any]:
        """What :meth:`dual_terms` needs, and any ``others``, read from the device in one transfer."""
        numbers = {"value": self.value(w), "slope": (gradient * w).sum(_ENTRIES), **self._conjugate(gradient)}
        if self.shaped.violation_rows and not (self.is_smooth and self.has_ridge):
            numbers["violation"] = self._cached(self._violation, gradient).amax(_ENTRIES)
        numbers |= others
        return dict(zip(numbers, on_host(*numbers.values()), strict=True))

    def dual_terms(self, known: dict[str, Any], excess: Any, order: int) -> tuple[Any, Any, Any]:
        """With h for the whole penalty: h(w), a factor s ≤ 1, and at least h*(−s·gradient) + s⟨gradient, w⟩.

        s either makes zero optimal or only makes h* finite, whichever gives the smaller gap for a loss that
        is ``excess`` above its floor, and loses (1 − s) to the power ``order`` of that.
        """
        options = []
        if "violation" in known:
            options.append((1 / np.maximum(1.0, known["violation"]), np.maximum(0.0, -self.floor)))
        if "conjugate" in known:
            conjugate = np.where(np.isfinite(known["conjugate"]), known["conjugate"], math.inf)
            options.append((1 / known.get("dual_norm", 1.0), conjugate))
        s, term = np.zeros(()), -self.floor
        for other_s, conjugate in options:
            other_term = other_s * known["slope"] + conjugate
            better = other_term + (1 - other_s) ** order * excess < term + (1 - s) ** order * excess
            s, term = np.where(better, other_s, s), np.where(better, other_term, term)
        return known["value"], s, term

    def _value(self, w: Tensor) -> Tensor:
        value = self.lam * self.shaped.g(self.shaped.seen(w))
        return value + self.l2 * inner(w, w) if self.l2 else value

    def _violation(self, gradient: Tensor) -> Tensor:
        violation = self.shaped.g.violation(self.shaped.seen(gradient) / -self.lam)
        return violation.reshape(self.shaped.violation_rows, -1)

    def _conjugate(self, gradient: Tensor) -> dict[str, Tensor]:
        """h* at −gradient over its dual norm, and that norm if it can exceed 1; nothing for a norm."""
        g, v = self.shaped.g, self.shaped.seen(gradient) / -self.lam
        if self.l2:
            return {"conjugate": self.lam * self.with_ridge.conjugate(v)}
        if self.shaped.minimum is None:
            return {}
        dual_norm = g.dual_norm(v).clamp(min=1)
        return {"dual_norm": dual_norm, "conjugate": self.lam * g.conjugate(v / dual_norm)}

    def _cached(self, method: Callable[[Tensor], Tensor], argument: Tensor) -> Tensor:
        last = self._last.get(method.__name__)
        if last is None or last[0] is not argument:
            last = self._last[method.__name__] = argument, method(argument)
        return last[1]


@dataclass(frozen=True, eq=False)
class CompositeTerm(PenaltyTerm):
    """A penalty with terms that need multipliers, and so with no gap. ``shaped`` holds the rest."""

    others: tuple[Penalty, ...] = ()

    @property
    def has_gap(self) -> bool:
        return False

    @property
    def unpenalised(self) -> None:
        return None

    def _value(self, w: Tensor) -> Tensor:
        costs = (finite_value(other, self.shaped.seen(w)) for other in self.others)
        return super()._value(w) + self.lam * sum(costs)


class PiecewiseTerm(PenaltyTerm):
    """An L1 norm within bounds, and a ridge.

    For a stack of problems, lam and l2 are tensors that broadcast to the stack's coefficients.
    """

    @cached_property
    def pieces(self) -> Pieces:
        """The bounds, and the L1 weights times lam."""
        own = self.shaped.pieces
        assert own is not None
        return own if self.is_smooth else Pieces(own.lam * self.lam, own.lower, own.upper)

    @cached_property
    def floor(self) -> Any:
        if not self.shaped.has_bounds:
            return 0.0
        nearest = self.pieces.lower.clamp(min=0).minimum(self.pieces.upper)
        return on_host((self.pieces.lam * nearest.abs()).sum(_ENTRIES))[0]

    def _value(self, w: Tensor) -> Tensor:
        if self.is_smooth:
            return (self.l2 * w.square()).sum(_ENTRIES)
        costs = self.pieces.lam * w.abs()
        return (costs.addcmul_(self.l2 * w, w) if self.has_ridge else costs).sum(_ENTRIES)

    def _violation(self, gradient: Tensor) -> Tensor:
        pieces, size = self.pieces, gradient.abs()
        if self.shaped.has_bounds:
            size *= torch.where(gradient < 0, pieces.upper, pieces.lower) != 0
        violation = size / pieces.lam
        return violation.masked_fill_(size == 0, 0) if self.shaped.has_zero_weights else violation

    def _conjugate(self, gradient: Tensor) -> dict[str, Tensor]:
        pieces = self.pieces
        if self.has_ridge:  # the supremum is at a prox
            left = gradient if self.is_smooth else gradient - gradient.clamp(-pieces.lam, pieces.lam)
            x = left / (-2 * self.l2)
            if not self.shaped.has_bounds:
                return {"conjugate": (left * x).sum(_ENTRIES) / -2}
            x = x.clamp(pieces.lower, pieces.upper)
            return {"conjugate": -(gradient * x).sum(_ENTRIES) - self._value(x)}
        if not self.shaped.has_bounds:
            return {}
        dual_norm = pieces.dual_norms(-gradient).amax(_ENTRIES, keepdim=True).clamp(min=1)
        conjugate = pieces.conjugates(-gradient / dual_norm).sum(_ENTRIES)
        return {"dual_norm": dual_norm.view_as(conjugate), "conjugate": conjugate}
