"""Refusing bad arguments, and warning, with the cause and the remedy."""

from __future__ import annotations

import inspect
import math
import numbers
import os
import warnings
from contextlib import suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

import numpy
import torch
from torch import Tensor

_LARGE_ARRAY = 2**22  # entries
_LIBRARIES = tuple(path + os.sep for path in (os.path.dirname(os.path.dirname(__file__)), *torch.__path__))


categories: ContextVar[dict[type[Warning], type[Warning]] | None] = ContextVar("categories", default=None)
"""Subclasses to give in place of some warnings, such as one that another library's filters also catch."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the user's line: the first frame outside torchfb and torch."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, (categories.get() or {}).get(category, category), stacklevel=level)


def check_range(name: str, value: Any, low: float = 0, high: float = math.inf, ends: str = "()") -> float:
    """Return ``value`` as a float if it lies in the interval whose brackets are ``ends``, such as "[)"."""
    interval = f"{ends[0]}{low:g}, {high:g}{ends[1]}"
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number in {interval}, not {value!r}.")
    number = float(value)
    above = number >= low if ends[0] == "[" else number > low
    below = number <= high if ends[1] == "]" else number < high
    if not (above and below):
        raise ValueError(f"{name} must lie in {interval}, but is {number:g}.")
    return number


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Return ``value`` if it is a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_stopping(tol: float, max_iter: int) -> None:
    """Refuse a negative tolerance or iteration limit."""
    check_range("tol", tol, ends="[)")
    check_count("max_iter", max_iter, least=0)


def as_real_tensor(name: str, value: Any, device: torch.device | None = None) -> Tensor:
    """Return ``value`` as a dense real tensor. Arrays and lists go to ``device``, or else to the CPU."""
    if _is_large_array(value):
        with warnings.catch_warnings():  # that the array may be read-only; nothing writes to it
            warnings.filterwarnings("ignore", "The given NumPy array is not writable")
            value = torch.from_numpy(value).to(device or "cpu")
    if not isinstance(value, Tensor):
        try:
            copy = numpy.array(value, order="C")  # floats stay float64
            if copy.dtype == object and hasattr(value, "iloc"):  # pandas' numbers of several dtypes
                copy = numpy.array(value.astype(float), order="C")
            value = torch.as_tensor(copy, device=device or "cpu")
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(f"{name} must be a tensor or an array of numbers ({error}).") from None
    if value.is_complex():
        raise TypeError(f"{name} is complex; split it into real parts with torch.view_as_real.")
    if value.layout is not torch.strided:
        raise TypeError(f"{name} is sparse; convert it with .to_dense().")
    if device is not None and value.device != device:
        raise ValueError(f"{name} is on {value.device} but the rest is on {device}; move it with .to().")
    return value


def _is_large_array(value: Any) -> bool:
    """Whether it is one of floats that torch can read in place, and that may be too large to copy."""
    if not (isinstance(value, numpy.ndarray) and value.size >= _LARGE_ARRAY and value.ndim > 1):
        return False
    return (
        value.dtype in (numpy.float16, numpy.float32, numpy.float64)
        and value.flags.forc
        and value.flags.aligned
    )


def label_codes(name: str, labels: Any) -> tuple[list[Any], Tensor]:
    """The distinct numbers or strings in ``labels``, sorted, and each label's place among them."""
    has_text = isinstance(labels, list | tuple) and any(isinstance(label, str) for label in labels)
    # As objects, since NumPy would turn a NaN among strings into the label "nan".
    labels = numpy.asarray(
        labels.cpu() if isinstance(labels, Tensor) else labels, object if has_text else None
    )
    try:
        distinct, codes = numpy.unique(labels, return_inverse=True)
        is_valid = labels.ndim == 1 and all(
            label is not None and label == label for label in distinct.tolist()
        )
    except TypeError:
        is_valid = False
    if not is_valid:
        raise ValueError(
            f"{name} must be a list of labels that are all numbers or all strings, with none missing."
        )
    return distinct.tolist(), torch.from_numpy(codes).long()


def check_finite(name: str, value: Tensor) -> None:
    """Refuse NaN and infinity, naming the first such entry."""
    value = value.detach()  # a sum is the fastest pass, but may overflow
    if math.isfinite(value.sum()) or all(map(math.isfinite, value.aminmax())):
        return
    rows = max(1, _LARGE_ARRAY // value.shape[1:].numel())
    for turn, part in enumerate(value.split(rows) if value.ndim else [value]):
        for place in (~part.isfinite()).nonzero()[:1].tolist():
            place = place and [place[0] + turn * rows, *place[1:]]
            raise ValueError(
                f"{name} holds NaN or infinity, first at index {place}; remove or impute such values."
            )


def check_memory(what: str, size: float, device: torch.device, remedy: str) -> None:
    """Refuse work that needs ``size`` bytes on a device that has fewer."""
    capacity = capacity_of(device)
    if size > capacity:
        raise MemoryError(
            f"{what} needs about {size / 2**30:,.1f} GiB, but {device} has {capacity / 2**30:,.1f} GiB; "
            f"{remedy}."
        )


def capacity_of(device: torch.device) -> float:
    """The bytes that this process may hold on ``device``."""
    if device.type == "cuda":
        return torch.cuda.get_device_properties(device).total_memory
    if not hasattr(os, "sysconf"):
        return math.inf
    import resource

    page = os.sysconf("SC_PAGE_SIZE")
    limits = [os.sysconf("SC_PHYS_PAGES") * page, _container_limit()]
    if (data := resource.getrlimit(resource.RLIMIT_DATA)[0]) != resource.RLIM_INFINITY:
        limits.append(data)
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        with suppress(OSError):  # torch's libraries alone map gigabytes
            address_space -= int(Path("/proc/self/statm").read_text().split()[0]) * page
        limits.append(address_space)
    return min(limits)


@cache
def _container_limit() -> float:
    for name in ("memory.max", "memory/memory.limit_in_bytes"):  # cgroups, versions 2 and 1
        with suppress(OSError, ValueError):
            return int(Path("/sys/fs/cgroup", name).read_text())
    return math.inf


def check_row_weights(value: Any, rows: int, device: torch.device) -> Tensor | None:
    """``sample_weight`` in float64: one finite, non-negative number for each row. None stays None."""
    if value is None:
        return None
    weights = as_real_tensor("sample_weight", value, device).double()
    if weights.shape != (rows,):
        raise ValueError(
            f"sample_weight has shape {tuple(weights.shape)}; give one weight for each of {rows} rows."
        )
    check_finite("sample_weight", weights)
    if (weights < 0).any():
        raise ValueError("sample_weight holds a negative weight; use 0 to leave a row out.")
    return weights
