"""Norms that couple the elements of a tensor."""

from __future__ import annotations

import math
from collections.abc import Sequence
from copy import copy
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchfb._support.checks import check_finite, label_codes
from torchfb.prox._numerics import averaging, length, ratio, wide
from torchfb.prox._parameters import (
    check_dim,
    check_integer,
    check_number,
    check_weights,
    in_order,
    is_tracked,
    labelled,
    labels_of,
    like,
)
from torchfb.prox._penalty import Jacobian, Penalty
from torchfb.prox._pieces import Pieces
from torchfb.prox._taut_string import taut_slopes


class L2Norm(Penalty):
    """``lam·‖x‖``, not squared, which sets a whole tensor to zero or none of it."""

    def __init__(self, lam: float | Tensor) -> None:
        self.lam = check_number("lam", lam)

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
    """``Σ lam·‖group‖``, the group lasso, which sets whole groups to zero. A group is a slice, or several.

    Args:
        lam: The strength: a number, or one for each group, in the sorted order of any labels or as a Series
            with those labels. Groups of unlike sizes usually get strengths in proportion to the roots of
            their sizes.
        dim: The dimension that indexes the slices. For a ``Linear`` weight, 0 removes outputs and 1 inputs.
        joint: Whether slice i of all the tensors of a parameter group belongs together, such as a channel's
            filter, bias, and BatchNorm scale and shift.
        groups: A number or string for each slice. Slices with the same label make one group, such as the
            dummies of a factor. By default each slice is a group.
    """

    lam: Any
    groups: tuple[Any, ...] | None = None
    _codes: Tensor  # each slice's group, as a number from 0

    def __init__(
        self, lam: float | Tensor | Sequence[float], dim: int = 0, joint: bool = False, groups: Any = None
    ) -> None:
        self.lam = check_weights("lam", lam)
        self.dim = check_integer("dim", dim)
        self.joint = bool(joint)
        if self._has_strengths:
            check_finite("lam", self.lam)
            if self.lam.ndim != 1:
                raise ValueError(
                    f"lam has shape {tuple(self.lam.shape)}; give a number, or one for each group."
                )
        if groups is not None:
            labels, self._codes = label_codes("groups", groups)
            self.groups = tuple(labels[code] for code in self._codes.tolist())
            self._codes = labelled(self._codes, labels_of(groups))
            self.lam = in_order("lam", self.lam, tuple(labels))
            if self._has_strengths and len(self.lam) != len(labels):
                raise ValueError(
                    f"lam has {len(self.lam)} strengths; give one for each of {len(labels)} groups."
                )

    def value(self, x: Tensor) -> Tensor:
        """The sum of the groups' norms, each times its strength."""
        return self._value(self._norms(x))

    def prox(self, x: Tensor, step: float) -> Tensor:
        """Shorten each group by ``step·lam``, stopping at zero."""
        norms = self._norms(x)
        return x * _shortening(norms, step * self._strengths(norms))

    def prox_jacobian(self, x: Tensor, step: float) -> Jacobian:
        """For each group that survives, 1 along it and the prox's own factor across it."""
        norms = self._norms(x)
        factor = _shortening(norms, step * self._strengths(norms))
        unit = (x / norms).where(factor > 0, 0)
        radial, own = (1 - factor) * unit, self.dim % x.ndim - x.ndim
        others = [dim for dim in range(-x.ndim, 0) if dim != own]

        def jacobian(v: Tensor) -> Tensor:
            along = (unit * v).sum(others, True) if others else unit * v
            return (factor * v).addcmul_(radial, self._group_sums(along, own))

        return jacobian

    def dual_norm(self, v: Tensor) -> Tensor:
        """The largest norm of a group, over its strength."""
        return self.violation(v).max()

    def violation(self, v: Tensor) -> Tensor:
        """For each slice, its group's norm over its strength."""
        norms = self._norms(v)
        return ratio(norms, self._strengths(norms))

    def group_value(self, tensors: Sequence[Tensor]) -> Tensor:
        """The value of a group of tensors, whose slices are pooled if ``joint``."""
        if not self.joint:
            return super().group_value(tensors)
        return self._value(self._joined([self._norms(x) for x in tensors]))

    def group_prox(self, tensors: Sequence[Tensor], step: float) -> list[Tensor]:
        """The prox of a group of tensors, whose slices are pooled if ``joint``."""
        if not self.joint:
            return super().group_prox(tensors, step)
        norms = [self._norms(x) for x in tensors]
        pooled = self._joined(norms)
        factor = _shortening(pooled, step * self._strengths(pooled))
        return [x * factor.to(x.dtype).view_as(norm) for x, norm in zip(tensors, norms, strict=True)]

    def _pieces(self, x: Tensor) -> Pieces | None:
        norms, singles = self._norms(x), self.groups is None or len(set(self.groups)) == len(self.groups)
        return Pieces.like(x, self._strengths(norms)) if singles and norms.numel() == x.numel() else None

    def _on_rows(self, rows: Tensor, x: Tensor) -> Penalty | None:
        if self.dim % x.ndim:
            return None
        part = copy(self)
        if self.groups is not None:
            kept, part._codes = self._codes[rows.cpu()].unique(return_inverse=True)
            part.groups = tuple(self.groups[row] for row in rows.tolist())
        if isinstance(self.lam, Tensor):
            part.lam = self.lam[(rows if self.groups is None else kept).to(self.lam.device)]
        return part

    def _group_means(self, values: Tensor) -> Tensor:
        if self.groups is None:
            return values
        return self._group_sums(values, 0) / self._group_sums(torch.ones_like(values), 0)

    def _pooled(self, values: Tensor) -> Tensor:
        dim = check_dim(self, self.dim, values)
        others = [other for other in range(values.ndim) if other != dim]
        means = values.mean(others, keepdim=True) if others else values
        return self._group_sums(means, dim) / self._group_sums(torch.ones_like(means), dim)

    @property
    def _has_strengths(self) -> bool:
        """Whether each group has its own."""
        return isinstance(self.lam, Tensor) and self.lam.ndim > 0

    def _value(self, norms: Tensor) -> Tensor:
        costs = (self._strengths(norms) * norms).flatten()
        return (costs if self.groups is None else costs / self._group_sums(torch.ones_like(costs), 0)).sum()

    def _norms(self, x: Tensor) -> Tensor:
        """For each slice, the norm of its group, in a shape that broadcasts to ``x``."""
        dim = check_dim(self, self.dim, x)
        given = self.lam if self.groups is None else self.groups
        if (self.groups is not None or self._has_strengths) and len(given) != x.shape[dim]:
            raise ValueError(
                f"GroupL2 has {len(given)} {'strengths' if self.groups is None else 'labels'}, but x has "
                f"{x.shape[dim]} slices along dimension {dim}; give one for each."
            )
        others = [other for other in range(x.ndim) if other != dim]
        norms = vector_norm(x, dim=others, keepdim=True) if others else x.abs()
        if self.groups is None:
            return norms
        squares = self._group_sums(norms.to(torch.promote_types(norms.dtype, torch.float32)).square(), dim)
        is_zero = squares == 0  # where the root's derivative would be infinite
        return squares.masked_fill(is_zero, 1).sqrt().masked_fill(is_zero, 0).to(norms.dtype)

    def _strengths(self, norms: Tensor) -> Any:
        """The one strength, or that of each slice."""
        if not self._has_strengths:
            return self.lam
        lam = like(self.lam, norms)
        return (lam if self.groups is None else lam[self._codes_for(norms)]).view_as(norms)

    def _group_sums(self, values: Tensor, dim: int) -> Tensor:
        """``values`` with each slice along ``dim`` replaced by the sum over its group."""
        if self.groups is None:
            return values
        codes = self._codes_for(values)
        return torch.zeros_like(values).index_add(dim, codes, values).index_select(dim, codes)

    def _codes_for(self, x: Tensor) -> Tensor:
        return like(self._codes, x.new_empty(0, dtype=torch.long))

    def _joined(self, norms: Sequence[Tensor]) -> Tensor:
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

    def prox_jacobian(self, x: Tensor, step: float) -> Jacobian:
        """The mean, with signs, over the elements to which the prox gives one magnitude."""
        shrunk = self.prox(x, step)
        signs, average = shrunk.sign(), averaging(shrunk.abs().unique(return_inverse=True)[1])
        return lambda v: signs * average(signs * v)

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
    if norms.requires_grad or is_tracked(amount):  # no division by zero may reach the gradient
        survives = norms > amount
        return (1 - amount / norms.where(survives, 1.0)).where(survives, 0.0)
    limits = torch.finfo(norms.dtype)
    if isinstance(amount, Tensor):
        return (1 - amount / norms.clamp_min(limits.tiny)).clamp_min_(0)
    if amount < limits.tiny:
        return torch.ones_like(norms)
    return torch.rsub(norms.reciprocal(), 1, alpha=min(amount, limits.max)).clamp_min(0)
