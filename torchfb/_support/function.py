"""Differentiating a user's function of a tensor, or of a tuple, list or dict of tensors."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from torchfb._support.checks import as_real_tensor, check_finite


def tensors_of(x: Any) -> list[Tensor]:
    """The members of a tuple, list or dict; or else ``x`` alone."""
    return list(x.values() if isinstance(x, Mapping) else x if isinstance(x, tuple | list) else [x])


@contextmanager
def with_autograd(x: Tensor) -> Iterator[Tensor]:
    """``x`` as a leaf, with autograd on whatever the caller's mode."""
    with (
        torch.inference_mode(False) if torch.is_inference_mode_enabled() else nullcontext(),
        torch.enable_grad(),
    ):
        yield (x.clone() if x.is_inference() else x.detach()).requires_grad_()


class Packing:
    """Lays several tensors end to end in one vector. A lone tensor keeps its shape."""

    def __init__(self, tensors: Sequence[Tensor | torch.Size]) -> None:
        self.shapes = [each.shape if isinstance(each, Tensor) else each for each in tensors]
        self.sizes = [shape.numel() for shape in self.shapes]

    def pack(self, tensors: Sequence[Tensor]) -> Tensor:
        """Join ``tensors``. A lone tensor is returned itself, not copied."""
        return tensors[0] if len(tensors) == 1 else torch.cat([tensor.reshape(-1) for tensor in tensors])

    def unpack(self, x: Tensor) -> list[Tensor]:
        """Views of ``x`` in the original shapes."""
        if len(self.shapes) == 1:
            return [x]
        return [part.view(shape) for part, shape in zip(x.split(self.sizes), self.shapes, strict=True)]


class Function:
    """``f`` seen as a map from one packed tensor to a value and a gradient. None is zero.

    Attributes:
        start: A packed copy of ``x0``.
    """

    def __init__(self, f: Callable[[Any], Tensor] | None, x0: Any) -> None:
        self._f, self._x0 = f, x0
        given = tensors_of(x0)
        if not given or not all(isinstance(tensor, Tensor) for tensor in given):
            raise TypeError(
                "x0 must be a tensor, or a tuple or dict of tensors; wrap numbers in torch.tensor."
            )
        device = given[0].device
        tensors = [as_real_tensor("x0", tensor, device).detach() for tensor in given]
        self._dtypes = [tensor.dtype for tensor in tensors]
        for dtype in set(self._dtypes) - {torch.float32, torch.float64}:
            raise TypeError(f"x0 has dtype {dtype}; convert it with .float() or .double().")
        self.packing = Packing(tensors)
        self.start = self.packing.pack(tensors).clone(memory_format=torch.contiguous_format)
        check_finite("x0", self.start)

    def structure(self, x: Tensor) -> Any:
        """``x`` in the container, shapes and dtypes of ``x0``."""
        if isinstance(self._x0, Tensor):
            return x
        parts = [part.to(dtype) for part, dtype in zip(self.packing.unpack(x), self._dtypes, strict=True)]
        if isinstance(self._x0, Mapping):
            return dict(zip(self._x0, parts, strict=True))
        return getattr(self._x0, "_make", type(self._x0))(parts)  # named tuples are built by _make

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if self._f is None:
            return x.new_zeros(()), torch.zeros_like(x)
        with with_autograd(x) as leaf:
            value = self._f(self.structure(leaf))
            if not isinstance(value, Tensor) or value.numel() != 1 or value.is_complex():
                raise TypeError(
                    "f must return a real tensor with one element; reduce it with .sum() or .mean()."
                )
            (gradient,) = (
                torch.autograd.grad(value, leaf, allow_unused=True) if value.requires_grad else [None]
            )
        if gradient is None:
            raise ValueError(
                "f's value does not depend on x through autograd; compute it from its argument with torch "
                "operations, without .item(), .detach() or NumPy."
            )
        return value.detach().reshape(()) if value.ndim else value.detach(), gradient.to_dense()
