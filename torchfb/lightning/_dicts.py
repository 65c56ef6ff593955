"""Telling a batch's inputs from its targets, where it is a pair or a dict."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from torch import Tensor

_TARGETS = "labels", "label", "y", "target", "targets"


def inputs_of(batch: Any) -> Any:
    """A batch's inputs: itself, its first part, or a dict's other entries than the target.

    One such entry is the input, whatever its name. Several stay a dict.
    """
    if not isinstance(batch, Mapping):
        return batch if isinstance(batch, Tensor) else batch[0]
    inputs = {key: value for key, value in batch.items() if key not in _TARGETS}
    return next(iter(inputs.values())) if len(inputs) == 1 else inputs


def split_batch(batch: Any) -> tuple[Any, Tensor]:
    """A batch's inputs and targets."""
    if isinstance(batch, Mapping):
        if len(names := [name for name in _TARGETS if name in batch]) == 1:
            return inputs_of(batch), batch[names[0]]
    elif isinstance(batch, tuple | list) and len(batch) == 2:
        return batch[0], batch[1]
    raise TypeError(f"A batch must be (x, y), or a dict with its targets under one of {', '.join(_TARGETS)}.")
