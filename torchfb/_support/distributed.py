"""Talking to other processes, only when given a group."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch.distributed as dist
from torch import Tensor

ProcessGroup = Any
"""A ``torch.distributed.ProcessGroup``, or None for this process alone."""


def gather(value: Any, group: ProcessGroup) -> list[Any]:
    """Every rank's ``value``, in the order of the ranks. Tensors in it should be on the CPU."""
    if group is None:
        return [value]
    values = [None] * dist.get_world_size(group)
    dist.all_gather_object(values, value, group=group)
    return values


def total(value: Tensor, group: ProcessGroup) -> Tensor:
    """The sum of ``value`` over the ranks. It may overwrite ``value``."""
    if group is not None:
        value = value.contiguous()
        dist.all_reduce(value, group=group)
    return value


@contextmanager
def together(group: ProcessGroup) -> Iterator[None]:
    """Make all ranks refuse what one refuses, instead of waiting for it. The body must not communicate."""
    try:
        yield
    except (ValueError, TypeError, MemoryError) as error:
        gather(str(error), group)
        raise
    for rank, message in enumerate(gather(None, group)):
        if message is not None:
            raise ValueError(f"Rank {rank} refused its rows: {message}")
