"""Reading the rows of ``fit`` from tensors or from a loader, through a frozen transform."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import Dataset, IterableDataset

from torchfb._support.batches import map_tensors, split_weighted_batch
from torchfb._support.checks import as_real_tensor, capacity_of
from torchfb._support.monitor import ProgressBar

Transform = Callable[[Any], Tensor]

SHARE_ON_DEVICE = 1 / 2  # of its memory
_TRANSFORM_ROWS = 256  # a backbone's activations are far larger than its outputs


def batches(loader: Iterable[Any], device: torch.device) -> Iterator[tuple[Any, Any, Any]]:
    """Each batch of ``loader`` as (x, y, weights or None), with those that are tensors on ``device``."""
    if isinstance(loader, Dataset) and not isinstance(loader, IterableDataset):
        raise TypeError("fit takes batches, not single rows; wrap the data set in a DataLoader.")
    if isinstance(loader, Tensor) or not isinstance(loader, Iterable):
        raise TypeError("fit needs x and y, or a loader of (x, y) batches; y is missing.")
    with ProgressBar("reading batches", _length(loader)) as bar:
        for done, batch in enumerate(loader, 1):
            x, y, weights = (
                map_tensors(lambda t: t.to(device), part) for part in split_weighted_batch(batch)
            )
            yield x, y, weights
            bar.update(done)


def placed(x: Any, device: torch.device) -> Any:
    """Dense training rows on ``device``; or on the host, if they are there and would crowd the device."""
    if isinstance(x, np.ndarray) and x.dtype.kind == "f":
        x = as_real_tensor("x", x)
    if not (isinstance(x, Tensor) and x.is_cpu and x.layout is torch.strided):
        return x
    return x if x.nbytes > SHARE_ON_DEVICE * capacity_of(device) else x.to(device)


def from_host(value: Any, device: torch.device) -> Any:
    """Targets, weights or offsets, with those that are tensors on the host moved to ``device``."""
    return map_tensors(lambda part: part.to(device) if part.is_cpu else part, value)


def transformed(x: Any, transform: Transform, device: torch.device) -> tuple[Tensor, Tensor]:
    """The rows that decide the folds, and ``transform``'s outputs. Only arrays of numbers are converted.

    The former are the raw rows where those are numbers, since a backbone's round-off depends on the batch.
    """
    sequence = isinstance(x, list | tuple)
    several = isinstance(x, Mapping) or (sequence and any(isinstance(part, Tensor) for part in x))
    if not several and not isinstance(x, Tensor):
        with suppress(TypeError):
            x = as_real_tensor("x", x, device)
    dense = isinstance(x, Tensor) and x.layout is torch.strided
    parts = [x]
    if dense or (sequence and not several):
        parts = [x[first : first + _TRANSFORM_ROWS] for first in range(0, len(x) or 1, _TRANSFORM_ROWS)]
    outputs = torch.cat(
        [as_real_tensor("transform's output", transform(from_host(part, device)), device) for part in parts]
    )
    return x if dense else outputs, outputs


@contextmanager
def frozen(transform: Transform | None) -> Iterator[None]:
    """Hold a module, or a method's module, in evaluation mode: no dropout, and BatchNorm learns nothing."""
    owner = getattr(transform, "__self__", transform)
    modes = {module: module.training for module in owner.modules()} if isinstance(owner, nn.Module) else {}
    try:
        for module in modes:
            module.training = False
        yield
    finally:
        for module, mode in modes.items():
            module.training = mode


def _length(loader: Iterable[Any]) -> int | None:
    try:
        return len(loader) if isinstance(loader, Sized) else None
    except TypeError:  # a DataLoader over an iterable data set
        return None
