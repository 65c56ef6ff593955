"""Norms that couple the elements of a tensor."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchfb._support.checks import check_finite, check_range
from torchfb.prox._numerics import length, ratio, wide
from torchfb.prox._parameters import check_dim, check_integer, check_weights, like
from torchfb.prox._penalty import Jacobian, Penalty
from torchfb.prox._pieces import Pieces
from torchfb.prox._taut_string import taut_slopes


class L2Norm(Penalty):
    """``lam·‖x‖``, not squared, which sets a whole tensor to zero or none of it."""

    def __init__(self, lam: float) -> None:
        self.lam = check_range("lam", lam, ends="[)")

    def value(self, x: Tensor) -> Tensor:
        """``lam`` times the Euclidean norm of all elements."""
        return (self.lam * length(x)).to(x.dtype)

    def prox(self, x: Tensor, step: float) -> Tensor:
        """Shorten ``x`` by ``step·lam``, stopping at zero."""
        return x * _shortening(length(x), step * self.lam).to(x.dtype)

    def dual_norm(self, v: Tensor) -> Tensor:
        """``‖v‖/lam``."""
        return ratio(length(v), self.lam).to(v.dtype)


class GroupL2(Penalty):
    """``lam·Σᵢ‖x.select(dim, i)‖``, the group lasso, which sets whole slices to zero.

    Args:
        lam: The strength.
        dim: The dimension that indexes the groups. For a ``Linear`` weight, 0 removes outputs and 1 inputs.
        joint: Whether slice i of all the tensors of a parameter group makes one group, such as a channel's
            filter, bias, and BatchNorm scale and shift.
    """

    def __init__(self, lam: float, dim: int = 0, joint: bool = False) -> None:
        self.lam = check_range("lam", lam, ends="[)")
        self.dim = check_integer("dim", dim)
        self.joint = bool(joint)

    def value(self, x: Tensor) -> Tensor:
        """``lam`` times the sum of the slices' norms."""
        return self.lam * self._norms(x).sum()

    def prox(self, x: Tensor, step: float) -> Tensor:
        """Shorten each slice by ``step·lam``, stopping at zero."""
        return x * _shortening(self._norms(x), step * self.lam)

    def prox_jacobian(self, x: Tensor, step: float) -> Jacobian:
        """For each slice that survives, 1 along it and the prox's own factor across it."""
        norms = self._norms(x)
        factor = _shortening(norms, step * self.lam)
        unit = (x / norms).where(factor > 0, 0)
        radial = (1 - factor) * unit
        others = [dim - x.ndim for dim in range(x.ndim) if dim != self.dim % x.ndim]
        return lambda v: (factor * v).addcmul_(radial, (unit * v).sum(others, True) if others else unit * v)

    def dual_norm(self, v: Tensor) -> Tensor:
        """The largest norm of a slice, over ``lam``."""
        return self.violation(v).max()

    def violation(self, v: Tensor) -> Tensor:
        """Each slice's norm over ``lam``."""
        return self._norms(v) / self.lam if self.lam else ratio(self._norms(v), 0.0)

    def group_value(self, tensors: Sequence[Tensor]) -> Tensor:
        """The value of a group of tensors, whose slices are pooled if ``joint``."""
        if not self.joint:
            return super().group_value(tensors)
        return self.lam * self._pooled([self._norms(x) for x in tensors]).sum()

    def group_prox(self, tensors: Sequence[Tensor], step: float) -> list[Tensor]:
        """The prox of a group of tensors, whose slices are pooled if ``joint``."""
        if not self.joint:
            return super().group_prox(tensors, step)
        norms = [self._norms(x) for x in tensors]
        factor = _shortening(self._pooled(norms), step * self.lam)
        return [x * factor.to(x.dtype).view_as(norm) for x, norm in zip(tensors, norms, strict=True)]

    def _pieces(self, x: Tensor) -> Pieces | None:
        return Pieces.like(x, self.lam) if x.shape[self.dim] == x.numel() else None  # groups of one

    def _on_rows(self, rows: Tensor, x: Tensor) -> Penalty | None:
        return self if self.dim % x.ndim == 0 else None

    def _norms(self, x: Tensor) -> Tensor:
        dim = check_dim(self, self.dim, x)
        others = [other for other in range(x.ndim) if other != dim]
        return vector_norm(x, dim=others, keepdim=True) if others else x.abs()

    def _pooled(self, norms: Sequence[Tensor]) -> Tensor:
        counts = [norm.numel() for norm in norms]
        if len(set(counts)) > 1:
            raise ValueError(
                f"{self!r} needs tensors of one size along dimension {self.dim}, but their sizes are "
                f"{counts}; give each layer a parameter group of its own."
            )
        return vector_norm(torch.stack([norm.flatten() for norm in norms]), dim=0)


class SortedL1(Penalty):
    """``Σ lamᵢ·|x|₍ᵢ₎``, with the magnitudes sorted from the largest down: SLOPE, or the ordered weighted L1.

    Args:
        lam: One weight for each element of ``x``, in non-increasing order.
    """

    def __init__(self, lam: Tensor | Sequence[float]) -> None:
        weights = check_weights("lam", lam)
        if not isinstance(weights, Tensor) or weights.ndim != 1 or not len(weights):
            raise ValueError("lam must be a vector with one weight per element; for one number use L1.")
        check_finite("lam", weights)
        if (weights.diff() > 0).any():
            raise ValueError("lam must not increase; sort it with .sort(descending=True).")
        self.lam = weights

    def value(self, x: Tensor) -> Tensor:
        """The weighted sum of the sorted magnitudes."""
        return (self._weights(x) * x.abs().flatten().sort(descending=True).values).sum()

    def prox(self, x: Tensor, step: float) -> Tensor:
        """Shrink the sorted magnitudes, and average those that would change places."""
        thresholds = step * self._weights(wide(x))
        if step == 0:
            return x.clone()
        sizes, order = wide(x).abs().flatten().sort(descending=True)
        # Any threshold above the total gives zero; a far larger one would drown the sizes in round-off.
        shrunk = taut_slopes(sizes - thresholds.minimum(2 * sizes.sum()), 0, math.inf).clamp_min(0)
        return x.sign() * shrunk.scatter(0, order, shrunk).view(x.shape).to(x.dtype)

    def dual_norm(self, v: Tensor) -> Tensor:
        """The greatest ratio of the sum of the k largest magnitudes to that of the first k weights."""
        sizes = v.abs().flatten().sort(descending=True).values
        return ratio(sizes.cumsum(0), self._weights(v).cumsum(0)).max()

    def _weights(self, x: Tensor) -> Tensor:
        if len(self.lam) != x.numel():
            raise ValueError(
                f"SortedL1 has {len(self.lam)} weights but x has {x.numel()} elements; give one for each."
            )
        return like(self.lam, x)


def _shortening(norms: Tensor, amount: float | Tensor) -> Tensor:
    """The factors that take ``amount`` off vectors of these norms."""
    limits = torch.finfo(norms.dtype)
    if isinstance(amount, Tensor):
        return (1 - amount / norms.clamp_min(limits.tiny)).clamp_min_(0)
    if amount < limits.tiny:
        return torch.ones_like(norms)
    return torch.rsub(norms.reciprocal(), 1, alpha=min(amount, limits.max)).clamp_min(0)
