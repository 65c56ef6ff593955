"""The penalty at the strengths of one solve, and its part in the duality gap."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import torch
from torch import Tensor

from torchfb.methods._internal import inner, read
from torchfb.prox import Penalty, Zero
from torchfb.prox._internal import ShapedPenalty, Sum

_VAST = 1e100  # stands for an infinite violation, but keeps the order of the gradient's entries
_AT_BOUND = 1e-6  # of a bound: a float32 step cannot land on it more exactly


@dataclass(frozen=True, eq=False)
class PenaltyTerm:
    """``lam·g(w) + l2·‖w‖²``, with lam above 0."""

    shaped: ShapedPenalty
    lam: float
    l2: float
    _last: list[Tensor] = field(default_factory=list, init=False)

    @property
    def is_smooth(self) -> bool:
        """Whether there is at most a ridge."""
        return type(self.shaped.g) is Zero

    @property
    def has_gap(self) -> bool:
        """Whether the conjugate is known. With a ridge, a prox gives it."""
        shaped = self.shaped
        return bool(shaped.violation_rows or shaped.minimum is not None or (shaped.g.convex and self.l2))

    @property
    def unpenalised(self) -> Tensor | None:
        """The entries that can grow without a cost or a bound, if there are any."""
        return None if self.l2 else self.shaped.unpenalised

    @cached_property
    def with_ridge(self) -> Penalty:
        """The whole penalty over ``lam``."""
        return Sum([self.shaped.g], self.l2 / self.lam) if self.l2 else self.shaped.g

    @cached_property
    def floor(self) -> float:
        """A value that the penalty never falls below."""
        if self.shaped.minimum is not None or self.shaped.violation_rows:
            return self.lam * (self.shaped.minimum or 0.0)
        return -self.lam * float(self.with_ridge.conjugate(torch.zeros_like(self.shaped.like)))

    def on(self, columns: Tensor) -> PenaltyTerm:
        """The penalty of these rows of w, while the others are zero."""
        return replace(self, shaped=self.shaped.on(columns))

    def value(self, w: Tensor) -> Tensor:
        """The penalty of a ``w`` that meets the constraints. The latest value is cached."""
        if not self._last or self._last[0] is not w:
            pieces, g, terms = self.shaped.pieces, self.shaped.g, [self.l2 * inner(w, w)] if self.l2 else []
            if not self.is_smooth:
                terms.append(self.lam * ((pieces.lam * w.abs()).sum() if pieces else g(self.shaped.seen(w))))
            self._last[:] = w, sum(terms[1:], terms[0]) if terms else w.new_zeros(())
        return self._last[1]

    def project(self, w: Tensor) -> Tensor:
        """The nearest point that meets the constraints; ``w`` itself if there are none."""
        nearest = self.shaped.g.project(seen := self.shaped.seen(w))
        return w if nearest is seen else nearest.reshape(w.shape).contiguous()

    def violation(self, gradient: Tensor) -> Tensor:
        """For each entry or row of w, a number that is above 1 where zero is not optimal."""
        v = self.shaped.seen(gradient) / -self.lam
        violation = self.shaped.g.violation(v)
        if self.shaped.has_bounds or self.shaped.unpenalised is not None:
            violation = violation.where(violation < math.inf, _VAST * v.abs())
        return violation.reshape(len(v), -1)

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

    def dual_terms(self, w: Tensor, gradient: Tensor, excess: float) -> tuple[float, float, float]:
        """With h for the whole penalty: h(w), a factor s ≤ 1, and at least h*(−s·gradient) + s⟨gradient, w⟩.

        s either makes zero optimal or only makes h* finite, whichever gives the smaller gap for a loss that
        is ``excess`` above its floor.
        """
        shaped, numbers = self.shaped, {"value": self.value(w), "slope": inner(gradient, w)}
        v = shaped.seen(gradient) / -self.lam
        if self.is_smooth and self.l2:
            numbers["conjugate"] = inner(v, v) * (self.lam / (4 * self.l2))
        elif self.l2:
            numbers["conjugate"] = self.with_ridge.conjugate(v)
        elif shaped.minimum is not None:
            numbers["dual_norm"] = shaped.g.dual_norm(v).clamp(min=1)
            numbers["conjugate"] = shaped.g.conjugate(v / numbers["dual_norm"])
        if shaped.violation_rows and not (self.is_smooth and self.l2):
            numbers["violation"] = shaped.g.violation(v).max()
        known = dict(zip(numbers, read(*numbers.values()), strict=True))

        options = [(0.0, -self.floor)]
        if (violation := known.get("violation", math.nan)) >= 0:
            s = 1 / max(1.0, violation)
            options.append((s, s * known["slope"] + max(0.0, -self.floor)))
        if math.isfinite(conjugate := known.get("conjugate", math.nan)):
            s = 1 / known.get("dual_norm", 1.0)
            options.append((s, s * known["slope"] + self.lam * conjugate))
        return known["value"], *min(options, key=lambda option: option[1] + (1 - option[0]) ** 2 * excess)
