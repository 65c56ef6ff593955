"""Checking a penalty's parameters, and fitting them to the tensor at hand."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from torchfb._support.checks import as_real_tensor, check_range
from torchfb._support.labels import Labels, index_of, places_of

_uploads = WeakTensorKeyDictionary()  # each parameter's latest copies on another device


def own_tensor(name: str, value: Any) -> Tensor:
    """A floating-point copy of a tensor, array or list. Python's numbers keep their 64 bits."""
    tensor = as_real_tensor(name, value).detach()
    if not isinstance(value, Tensor) and not hasattr(value, "dtype"):
        return torch.tensor(value, dtype=torch.float64, device="cpu")
    return tensor.clone() if tensor.is_floating_point() else tensor.double()


def number_or_tensor(name: str, value: Any) -> float | Tensor:
    """A float if ``value`` has no dimensions, or else a copy. A tensor that requires a gradient is kept."""
    if is_tracked(value):
        return as_real_tensor(name, value)
    tensor = own_tensor(name, value)
    return labelled(tensor, labels_of(value)) if tensor.ndim else tensor.item()


def labelled(tensor: Tensor, labels: Labels | None) -> Tensor:
    """``tensor``, which now remembers the index of the pandas object that it was made from, if any."""
    if labels is not None:
        vars(tensor)["row_labels"] = labels
    return tensor


def labels_of(value: Any) -> Labels | None:
    """The index of a pandas object, or of the one that a tensor was made from."""
    return vars(value).get("row_labels") if isinstance(value, Tensor) else index_of(value)


def in_order(name: str, value: Any, wanted: Labels | None) -> Any:
    """A parameter with its rows in the order of ``wanted``, if both have labels."""
    if wanted is None or (labels := labels_of(value)) is None or labels == wanted:
        return value
    return labelled(value[places_of(name, labels, wanted)], wanted)


def is_tracked(value: Any) -> bool:
    """Whether ``value`` is a tensor that requires a gradient."""
    return isinstance(value, Tensor) and value.requires_grad


def check_number(name: str, value: Any, low: float = 0, ends: str = "[)") -> Any:
    """A float of at least ``low``; or such a tensor with no dimensions, if it requires a gradient."""
    number = check_range(name, value, low, ends=ends)
    return (value.squeeze() if value.ndim else value) if is_tracked(value) else number


def check_untracked(name: str, *values: Any) -> None:
    """Refuse parameters whose gradient would not be passed on."""
    if torch.is_grad_enabled() and any(map(is_tracked, values)):
        raise ValueError(f"{name} can get no gradient; detach it, or write the term into a smooth loss.")


def check_weights(name: str, value: Any) -> float | Tensor:
    """A finite number, or a tensor of numbers that may be infinite. None is negative."""
    weights = number_or_tensor(name, value)
    if not (isinstance(weights, Tensor) and weights.ndim):
        return check_number(name, weights)
    if not (weights >= 0).all():
        raise ValueError(f"{name} must not be negative or NaN, but its least entry is {weights.min():g}.")
    return weights


def on_host(value: float | Tensor) -> Tensor:
    """``value`` in float64 on the CPU. The two conversions are apart, since MPS gets them wrong together."""
    if isinstance(value, Tensor):
        return value.cpu().double()
    return torch.tensor(value, dtype=torch.float64, device="cpu")


def like(parameter: Tensor, x: Tensor) -> Tensor:
    """``parameter`` with the dtype and device of ``x``. It crosses to a device once, unless it is changed."""
    if parameter.device == x.device or parameter.is_inference() or parameter.requires_grad:
        return parameter.to(x)
    version, copies = _uploads.get(parameter, (None, {}))
    if version != parameter._version:
        _, copies = _uploads[parameter] = parameter._version, {}
    if (x.device, x.dtype) not in copies:
        with torch.inference_mode(False):  # autograd may need the copy later
            copies[x.device, x.dtype] = parameter.to(x.dtype).to(x.device)
    return copies[x.device, x.dtype]


def fitted(name: str, value: float | Tensor, x: Tensor) -> Tensor:
    """``value`` with the dtype, device and shape of ``x``."""
    if not isinstance(value, Tensor):
        return x.new_ones(()).mul(value).expand_as(x)  # unlike new_full, it may overflow to infinity
    try:
        return like(value, x).expand_as(x)
    except RuntimeError:
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, which does not broadcast to the shape {tuple(x.shape)} "
            "of x; reshape it, or give this tensor a penalty of its own."
        ) from None


def rows_of(value: float | Tensor, rows: Tensor, x: Tensor) -> float | Tensor:
    """The part of a parameter that applies to ``x[rows]``."""
    return fitted("The parameter", value, x)[rows] if isinstance(value, Tensor) else value


def check_dim(penalty: object, dim: int, x: Tensor) -> int:
    """``dim`` counted from the front, if ``x`` has such a dimension."""
    if not -x.ndim <= dim < x.ndim:
        raise ValueError(
            f"{penalty!r} does not suit a tensor of shape {tuple(x.shape)}, which has no dimension {dim}; "
            "change dim, or move the tensor to another group."
        )
    return dim % x.ndim


def check_integer(name: str, value: Any) -> int:
    """``value``, if it is a whole number."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be a whole number, not {value!r}.")
    return int(value)
