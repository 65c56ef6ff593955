"""Arithmetic that stays right at extreme scales and with non-finite input."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchfb._support.precision import has_float64

_WIDEST, _BISECTIONS = 1e12, 50  # they place a factor within 1e-13 of itself


def round_off(x: Tensor) -> float:
    """The relative error in ``x`` that a constraint forgives."""
    eps = torch.finfo(x.dtype).eps
    return min(64 * eps, eps**0.5)


def wide(x: Tensor) -> Tensor:
    """``x`` in double precision; in single precision on a device that has no other, such as MPS."""
    return x.to(torch.promote_types(x.dtype, torch.float64 if has_float64(x.device) else torch.float32))


def clamped(x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
    """``x.clamp(lower, upper)``, which in some versions of torch loses the gradient of bounds that meet."""
    if lower.requires_grad or upper.requires_grad:
        return lower.where(x < lower, upper.where(x > upper, x))
    return x.clamp(lower, upper)


def peak(x: Tensor) -> Tensor:
    """The largest magnitude in ``x``."""
    return x.detach().abs().amax() if x.numel() else x.new_zeros(())


def length(x: Tensor) -> Tensor:
    """The Euclidean norm as a :func:`wide` number, without overflow or underflow in the squares."""
    scale = peak(x).clamp_min(torch.finfo(x.dtype).tiny)
    return torch.linalg.vector_norm(wide(x / scale)) * scale


def taint(result: Tensor, x: Tensor) -> Tensor:
    """``result``, with NaN wherever ``x`` is not finite, so that a driver rejects the trial."""
    return result.add(x, alpha=0)


def ratio(size: Tensor, limit: float | Tensor) -> Tensor:
    """``size / limit``, where 0/0 is 0."""
    return (size / limit).masked_fill(size == 0, 0)


def averaging(labels: Tensor) -> Callable[[Tensor], Tensor]:
    """The map that replaces each entry by the mean of those with its label, also in a stack of tensors.

    Labels are numbered from 0, and are fewer than the entries.
    """
    index = labels.flatten()
    counts = torch.zeros_like(index).index_add_(0, index, torch.ones_like(index))[index]

    def average(v: Tensor) -> Tensor:
        flat = v.reshape(-1, len(index))
        return (torch.zeros_like(flat).index_add_(1, index, flat)[:, index] / counts).view(v.shape)

    return average


def least_factor(is_enough: Callable[[float], bool], guess: float) -> float:
    """The least factor that is enough, by bisection; infinity if 10¹² times ``guess`` is not."""
    low, high = guess / _WIDEST, guess * _WIDEST
    if not is_enough(high):
        return math.inf
    for _ in range(_BISECTIONS):
        middle = math.sqrt(low) * math.sqrt(high)
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high
