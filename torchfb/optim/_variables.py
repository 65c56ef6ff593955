"""The optimizer's parameters as the engine's one tensor."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from itertools import compress, groupby
from typing import Any

import torch
from torch import Tensor

from torchfb._support.function import Packing
from torchfb.methods._internal import Blocks, as_penalty
from torchfb.prox import Penalty, Zero


class Variables:
    """Some of the parameters, packed in one tensor.

    Args:
        groups: The optimizer's parameter groups.
        members: The positions, counted through all groups, of the parameters to pack.
        held: Those of the members that must not move in this step.
    """

    def __init__(
        self, groups: Sequence[dict[str, Any]], members: Collection[int], held: Collection[int] = ()
    ) -> None:
        self._parameters: list[Tensor] = []
        self._moving: list[bool] = []
        penalties: list[tuple[Penalty, int]] = []
        position, members = 0, set(members)
        for group in groups:
            numbered = [(i, p) for i, p in enumerate(group["params"], position) if i in members]
            position += len(group["params"])
            for moving, run in _runs(numbered, held):
                self._parameters += run
                self._moving += [moving] * len(run)
                penalties.append((as_penalty(group["penalty"]) if moving else Zero(), len(run)))
        self._packing = Packing(self._parameters)
        self.dtypes = {parameter.dtype for parameter in self._parameters}
        self.blocks = Blocks(self._packing, penalties)

    def read(self) -> Tensor:
        """A copy of the parameters."""
        return self._copy([parameter.detach() for parameter in self._parameters])

    def gradient(self) -> Tensor:
        """A copy of their gradients, with zeros where there is none."""
        gradients = []
        for parameter, moving in zip(self._parameters, self._moving, strict=True):
            gradient = parameter.grad if moving else None
            gradients.append(torch.zeros_like(parameter) if gradient is None else gradient.to_dense())
        return self._copy(gradients)

    def write(self, x: Tensor) -> None:
        """Set the parameters that may move."""
        pairs = list(compress(zip(self._parameters, self._packing.unpack(x), strict=True), self._moving))
        for dtype in {parameter.dtype for parameter, _ in pairs}:  # CUDA's kernel takes one at a time
            parameters, parts = zip(*(pair for pair in pairs if pair[0].dtype == dtype), strict=True)
            torch._foreach_copy_(parameters, parts)

    def rounded(self, x: Tensor) -> Tensor:
        """``x`` as the parameters would hold it: with mixed dtypes, some are coarser than ``x``."""
        if len(self.dtypes) == 1:
            return x
        parts = zip(self._packing.unpack(x), self._parameters, strict=True)
        return self._packing.pack([part.to(parameter.dtype) for part, parameter in parts])

    def _copy(self, tensors: list[Tensor]) -> Tensor:
        if len(tensors) == 1:
            return tensors[0].clone(memory_format=torch.contiguous_format)
        return self._packing.pack(tensors)


def _runs(numbered: list[tuple[int, Tensor]], held: Collection[int]) -> list[tuple[bool, list[Tensor]]]:
    """Neighbouring parameters that all move or are all held."""
    runs = groupby(numbered, lambda entry: entry[0] not in held)
    return [(moving, [parameter for _, parameter in run]) for moving, run in runs]
