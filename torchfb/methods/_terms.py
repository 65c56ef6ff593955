"""A term h(c(x)) of the objective, with its multiplier and its part in the augmented Lagrangian."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchfb._support.function import Packing, tensors_of, with_autograd
from torchfb.methods._blocks import Blocks
from torchfb.methods._probes import random_direction
from torchfb.methods._problem import inner, read
from torchfb.prox import Constraint, Penalty
from torchfb.prox._internal import Composed

ROUND_OFF = 64  # times eps: the least tolerance, since ρ magnifies the round-off of c
_MOVES = 8  # from which the entries' scales are estimated
_DRAWS = 4  # of signs, from which the sizes of a constraint's terms are estimated; one draw may cancel
_VANISHED = 1e-3
_WIDEST = 20  # the most powers of two by which an entry's scale may differ from the median


class Residual(NamedTuple):
    """How a term stands at a point. Here z is the prox of h/ρ at c + y/ρ, and c is in its scaled units.

    Attributes:
        value: h at the point of its domain nearest to c.
        gap: How far the augmented Lagrangian's term is from that value.
        length: ‖c − z‖.
        relative: The largest entry of c − z, each over the size of the numbers that make it up.
        excess: The same for c's distance from the domain of h.
        violation: The largest entry of that distance, in the user's units.
    """

    value: float
    gap: float
    length: float
    relative: float
    excess: float
    violation: float


class Term:
    """``strength·penalty(argument(x))``, for packed variables like ``x``.

    Entries of c on unlike scales, such as constraints in unlike units, are divided by powers of four. That
    gives each a ρ of its own.

    Attributes:
        y: The multiplier, in the scaled units.
        rho: The weight ρ of the squared residual.
    """

    def __init__(
        self, penalty: Penalty, argument: Callable[[Tensor], Any], x: Tensor, strength: float = 1.0
    ) -> None:
        self._penalty, self._argument, self._strength = penalty, argument, strength
        h = penalty.penalty if isinstance(penalty, Composed) else penalty
        with with_autograd(x) as leaf:
            outputs = self._outputs(leaf)
        if not any(output.requires_grad for output in outputs):
            raise ValueError(
                f"The function in {penalty!r} does not depend on x through autograd; compute it from its "
                "argument with torch operations, without .item(), .detach() or NumPy."
            )
        self._packing, self.is_constraint = Packing(outputs), isinstance(h, Constraint)
        self._blocks = Blocks(self._packing, [(h, len(outputs))])
        self._scales: Tensor | None = None
        c = self.image(x)
        if not (c.numel() and c.isfinite().all()):
            raise ValueError(f"The function in {penalty!r} is empty or not finite at x0; start elsewhere.")
        self.y, self.rho, self._largest = torch.zeros_like(c), 1.0, torch.zeros_like(c)
        self._equilibrate(x, c)

    @property
    def multiplier(self) -> Any:
        """y in the user's units: a tensor, or a tuple of them if the term has several."""
        parts = self._packing.unpack(self.y if self._scales is None else self.y / self._scales)
        return parts[0] if len(parts) == 1 else tuple(parts)

    def image(self, x: Tensor) -> Tensor:
        """c(x)."""
        image = self._packing.pack(self._outputs(x))
        return image if self._scales is None else image / self._scales

    def offset(self, c: Tensor) -> Tensor:
        """What the term would have ``c`` lose: its distance from a constraint's set, or else all of it."""
        return c - self._blocks.project(c) if self.is_constraint else c

    def value(self, c: Tensor) -> Tensor:
        """h at the point of its domain nearest to ``c``."""
        if self.is_constraint:
            return c.new_zeros(())
        return self._strength * self._blocks.value(self._blocks.project(c))

    def augmented(self, c: Tensor) -> tuple[Tensor, Tensor]:
        """h(z) + ⟨y, c − z⟩ + (ρ/2)‖c − z‖², and its gradient in c, which is the next multiplier."""
        z = self._prox(c)
        residual = c - z
        gradient = self.y.add(residual, alpha=self.rho)
        value = inner(self.y + gradient, residual) / 2
        return value if self.is_constraint else value.add_(
            self._blocks.value(z), alpha=self._strength
        ), gradient

    def length(self, x: Tensor) -> Tensor:
        """‖c − z‖ at ``x``. An update of y there would raise the Lagrangian by ρ times its square."""
        c = self.image(x)
        return c.dist(self._prox(c))

    def residual(self, x: Tensor, eps: float) -> Residual:
        """The term's state at ``x``, whose relative round-off is ``eps``."""
        c = self.image(x)
        nearest, value, residual = self._blocks.project(c), self.value(c), c - self._prox(c)
        outside, sizes = (c - nearest).abs(), self._sizes(x, c, nearest, eps)
        gap = (value - self.augmented(c)[0]).abs()
        relative, excess = (residual.abs() / sizes).max(), (outside / sizes).max()
        self._is_broken = self._blocks.pooled(outside) > ROUND_OFF * eps * sizes
        violation = (outside if self._scales is None else outside * self._scales).max()
        return Residual(*read(value, gap, vector_norm(residual), relative, excess, violation))

    def infeasibility(self, c: Tensor) -> tuple[Tensor, Tensor]:
        """ρ/2 times the squared distance of ``c`` from the domain of h, and its gradient in c.

        Entries that the last :meth:`residual` found to hold are left out: their round-off may be large.
        """
        outside = (c - self._blocks.project(c)) * self._is_broken
        return self.rho * inner(outside, outside) / 2, self.rho * outside

    def _sizes(self, x: Tensor, c: Tensor, nearest: Tensor, eps: float) -> Tensor:
        """The size of the numbers that make up each entry of c. Each constraint has its own; a cost has one.

        An entry that is held at 0 may have none left, so it keeps a share of the largest that it has had.
        """
        shift = eps ** (1 / 3)
        moves = (
            shift * random_direction(x, seed).sign() * x
            for seed in range(_DRAWS if self.is_constraint else 1)
        )
        changes = [(self.image(x + move) - c).nan_to_num(0, 0, 0) / shift for move in moves]
        sizes = torch.stack([*changes, c, self.y / self.rho]).abs().amax(0)
        if not self.is_constraint:
            return sizes.max().clamp(min=torch.finfo(c.dtype).tiny)
        self._largest = self._largest.maximum(sizes := self._blocks.pooled(sizes))
        floor = (_VANISHED * self._largest).maximum(eps**0.5 * sizes.max()).where(nearest == 0, 0)
        return sizes.maximum(floor).clamp(min=torch.finfo(c.dtype).tiny)

    def _prox(self, c: Tensor) -> Tensor:
        return self._blocks.prox(c.add(self.y, alpha=1 / self.rho), self._strength / self.rho)

    def _outputs(self, x: Tensor) -> list[Tensor]:
        given = self._argument(x)
        return self._penalty.outputs(given) if isinstance(self._penalty, Composed) else tensors_of(given)

    def _equilibrate(self, x: Tensor, c: Tensor) -> None:
        changes = (self.image(x + random_move(x, seed)) - c for seed in range(_MOVES))
        logs = (
            self._blocks.pooled(sum((change.square() for change in changes), torch.zeros_like(c))).log2() / 2
        )
        logs = logs.nan_to_num(math.nan, math.nan, math.nan)
        logs = ((logs - logs.nanmedian()).nan_to_num(0).clamp(-_WIDEST, _WIDEST) / 2).trunc() * 2
        if logs.any():
            self._scales = logs.exp2()
            self._blocks = self._blocks.rescaled(self._scales)


def random_move(x: Tensor, seed: int = 0) -> Tensor:
    """A move in a random direction that is as long as ``x``, or of length 1 from zero."""
    move = random_direction(x, seed)
    return move * ((float(vector_norm(x)) or 1.0) / vector_norm(move))
