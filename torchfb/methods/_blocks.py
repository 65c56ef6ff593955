"""Applying each penalty to its own part of the packed variables."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property

import torch
from torch import Tensor

from torchfb._support.function import Packing
from torchfb.prox import Penalty, Zero
from torchfb.prox._internal import Jacobian, Rescaled, detached, is_costly, is_uniform, pooled, split_ridge


def as_penalty(penalty: object) -> Penalty:
    """``penalty`` as solvers use it, with no gradients to its tensors; or the zero penalty for None."""
    if penalty is None:
        return Zero()
    if not isinstance(penalty, Penalty):
        raise TypeError(f"penalty must be a torchfb.prox.Penalty such as prox.L1(0.1), not {penalty!r}.")
    return detached(penalty)


class Blocks:
    """The penalty g of packed variables.

    Args:
        packing: How the tensors lie in x.
        groups: Each group's penalty and number of tensors, in the order of the packing.

    Attributes:
        sizes: The number of elements of each tensor.
        is_zero: Whether there is no penalty.
        convex: Whether g is convex.
    """

    def __init__(self, packing: Packing, groups: Sequence[tuple[Penalty, int]]) -> None:
        self.unpack, self.sizes = packing.unpack, packing.sizes
        self._runs: list[
            tuple[Penalty, slice]
        ] = []  # what takes one prox, with a uniform group as one vector
        shapes: list[torch.Size] = []
        first = 0
        for penalty, count in groups:
            own, first = packing.shapes[first : first + count], first + count
            if is_uniform(penalty):
                own = [torch.Size([sum(shape.numel() for shape in own)])]
            self._runs += _units(penalty, len(shapes), len(own))
            shapes += own
        self._joined = Packing(shapes)
        self._lone = groups[0][0] if len(shapes) == 1 and not groups[0][0].joint else None
        self.is_zero = all(isinstance(penalty, Zero) for penalty, _ in groups)
        self.convex = all(penalty.convex for penalty, _ in groups)

    @cached_property
    def ridges(self) -> list[float] | None:
        """For a g that is smooth, the strength of each part's ``SquaredL2``; otherwise None."""
        parts = [split_ridge(penalty) for penalty, _ in self._runs]
        return [float(ridge) for _, ridge in parts] if all(type(rest) is Zero for rest, _ in parts) else None

    def gradient(self, x: Tensor) -> Tensor:
        """∇g(x), for a g that has :attr:`ridges`."""
        pairs = zip(self.ridges or (), self._joined.unpack(x), strict=True)
        return self._joined.pack([2 * ridge * part for ridge, part in pairs])

    def is_costly(self, x: Tensor) -> bool:
        """Whether the prox is too slow to call many times in an iteration."""
        parts = self._joined.unpack(x)
        return any(is_costly(penalty, part) for penalty, span in self._runs for part in parts[span])

    def pooled(self, values: Tensor) -> Tensor:
        """``values``, shaped like x, averaged over the entries whose prox must take one step."""
        return self._map(values, lambda penalty, parts: list(map(_pooled(penalty, parts).expand_as, parts)))

    def rescaled(self, scales: Tensor) -> Blocks:
        """u ↦ g(scales·u), for :meth:`pooled` scales. It serves only for values and proxes."""
        parts, other = self._joined.unpack(scales), copy(self)
        other._runs = [(_rescaled(penalty, parts[span]), span) for penalty, span in self._runs]
        other._lone = None if self._lone is None else other._runs[0][0]
        return other

    def feasible(self, x: Tensor) -> Tensor:
        """``x`` itself if g is finite there, or else its projection."""
        projected = self.project(x)
        return x if projected is x or self.value(x).isfinite() else projected

    def value(self, x: Tensor) -> Tensor:
        """g(x)."""
        if self._lone is not None:
            return self._lone(x)
        parts = self._joined.unpack(x)
        return sum((penalty.group_value(parts[span]) for penalty, span in self._runs), x.new_zeros(()))

    def prox(self, x: Tensor, step: float) -> Tensor:
        """The prox of ``step·g``."""
        if self._lone is not None:
            return self._lone.prox(x, step)
        return self._map(x, lambda penalty, tensors: penalty.group_prox(tensors, step))

    def prox_jacobian(self, x: Tensor, step: float) -> Jacobian | None:
        """The derivative of :meth:`prox` at ``x``, if every penalty offers its own."""
        if self._lone is not None:
            return self._lone.prox_jacobian(x, step)
        parts, blocks = self._joined.unpack(x), []
        for penalty, span in self._runs:
            if penalty.joint or (block := penalty.prox_jacobian(parts[span.start], step)) is None:
                return None
            blocks.append(block)

        def apply(v: Tensor) -> Tensor:
            stack = v.shape[:-1]
            pieces = zip(blocks, v.split(self._joined.sizes, -1), parts, strict=True)
            images = (block(own.view(stack + part.shape)).reshape(own.shape) for block, own, part in pieces)
            return torch.cat(list(images), -1)

        return apply

    def forward_backward(self, x: Tensor, direction: Tensor, step: float) -> Tensor:
        """The prox of ``step·g`` at ``x − step·direction``."""
        return self.prox(x.add(direction, alpha=-step), step) if step else x

    def project(self, x: Tensor) -> Tensor:
        """The projection onto the domain of g; ``x`` itself where g is finite everywhere."""
        return self._map(x, lambda penalty, tensors: penalty.group_project(tensors))

    def _map(self, x: Tensor, apply: Callable[[Penalty, list[Tensor]], list[Tensor]]) -> Tensor:
        parts = self._joined.unpack(x)
        mapped = [tensor for penalty, span in self._runs for tensor in apply(penalty, parts[span])]
        return (
            x
            if all(new is old for new, old in zip(mapped, parts, strict=True))
            else self._joined.pack(mapped)
        )


def _pooled(penalty: Penalty, parts: Sequence[Tensor]) -> Tensor:
    if penalty.joint:
        return torch.cat([part.flatten() for part in parts]).mean()
    return pooled(penalty, parts[0])


def _rescaled(penalty: Penalty, scales: Sequence[Tensor]) -> Penalty:
    if type(penalty) is Zero:
        return penalty
    own = _pooled(penalty, scales)
    return Rescaled(penalty, 1.0, own if own.ndim else float(own))


def _units(penalty: Penalty, first: int, count: int) -> list[tuple[Penalty, slice]]:
    """The tensors of a group that take one prox together: all for a joint penalty, or else each alone."""
    length = count if penalty.joint else 1
    return [(penalty, slice(i, i + length)) for i in range(first, first + count, length)]
