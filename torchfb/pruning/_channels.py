"""Channels that must go together, from Torch-Pruning's dependency graph."""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from torchfb._support.precision import full_precision

_CONVOLUTIONS = (nn.Conv1d, nn.Conv2d, nn.Conv3d)
_BATCH_NORMS = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)


@dataclass(frozen=True)
class Channels:
    """The output channels of a layer, with those that residual connections or normalisation tie to them.

    Attributes:
        root: The layer's name.
        count: The number of channels.
        parameters: The names of the parameters whose slice i makes channel i.
        decisive: Those of them that decide whether a channel is dead. A BatchNorm of zero scale and shift
            silences the filter before it, whatever that holds.
        obstacle: Why no channel can be cut out, if so.
    """

    root: str
    count: int
    parameters: list[str]
    decisive: list[str]
    obstacle: str | None

    def dead(self, model: nn.Module) -> list[int]:
        """The channels of ``model`` that are zero for every input."""
        slices = [model.get_parameter(name).reshape(self.count, -1) for name in self.decisive]
        return (~torch.stack([x.any(1) for x in slices]).any(0)).nonzero().flatten().tolist()


class Traced:
    """A copy of a model in evaluation mode, with its dependency graph on an example.

    Attributes:
        model: The copy.
    """

    def __init__(self, model: nn.Module, example: Any) -> None:
        try:
            import torch_pruning
        except ImportError as error:
            raise ImportError("Pruning channels needs Torch-Pruning: pip install torch-pruning.") from error
        if example is None:
            raise ValueError("Channels are traced on an input; pass a small batch as example=.")
        if next(model.parameters(), None) is None:
            raise ValueError(f"model is a {type(model).__name__} with no parameters; pass the whole network.")
        self.model, self._example = copy.deepcopy(model).eval().requires_grad_(), example
        self._names = {layer: name for name, layer in self.model.named_modules()}
        with torch.enable_grad():  # the graph is read from autograd, and a clone marks each of its outputs
            self._graph = torch_pruning.DependencyGraph().build_dependency(
                self.model, example, lambda *_: [x.clone() for x in self.outputs()], verbose=False
            )

    def outputs(self) -> list[Tensor]:
        """The floating-point tensors that the copy returns for the example."""
        example = self._example
        with full_precision(next(self.model.parameters()).device):
            if isinstance(example, Mapping):
                returned = self.model(**example)
            else:
                returned = self.model(*example) if isinstance(example, tuple) else self.model(example)
        outputs = [x for x in tree_leaves(returned) if isinstance(x, Tensor) and x.is_floating_point()]
        if not outputs:
            raise TypeError(
                "The model must return floating-point tensors, alone or in tuples, lists or dicts."
            )
        return outputs

    def channels(self, excluded: Collection[str]) -> list[Channels]:
        """All channels but the model's outputs and those of the ``excluded`` layers, in the model's order."""
        found: list[Channels] = []
        seen: set[Any] = set()
        for layer in self._names:
            is_root = isinstance(layer, (nn.Linear, *_CONVOLUTIONS)) and not _is_depthwise(layer)
            if not is_root or layer in seen or layer not in self._graph.module2node:
                continue
            group = self._group(layer, range(len(layer.weight)))
            makers = {
                item.dep.target.module: item
                for item in group.items
                if self._graph.is_out_channel_pruning_fn(item.dep.handler)
            }
            seen.update(makers)
            is_output = any(item.dep.target.type.name == "OUTPUT" for item in group.items)
            if not is_output and not any(self._names.get(maker) in excluded for maker in makers):
                found.append(self._describe(layer, makers))
        return found

    def cut(self, root: str, channels: list[int]) -> None:
        """Remove these channels of a layer from the copy, with all that is tied to them."""
        self._group(self.model.get_submodule(root), channels).prune()

    def _group(self, layer: nn.Module, channels: Collection[int]) -> Any:
        cut = self._graph.get_pruner_of_module(layer).prune_out_channels
        return self._graph.get_pruning_group(layer, cut, list(channels))

    def _describe(self, root: Any, makers: dict[Any, Any]) -> Channels:
        count, parameters, decisive = len(root.weight), [], []
        for layer, item in makers.items():
            if not isinstance(layer, nn.Parameter) and layer not in self._names:
                continue  # an operation, such as a sum
            if not _has_own_channels(layer, count) or item.idxs != item.root_idxs:
                own = self._parameters(root)
                kind = type(layer).__name__
                return Channels(self._names[root], count, own, own, f"a {kind} mixes or renumbers them")
            if isinstance(layer, nn.PReLU):
                continue  # it keeps a zero, whatever its slope
            parameters += self._parameters(layer)
            after = [node.module for node in item.dep.target.outputs]
            if not (after and all(isinstance(n, _BATCH_NORMS) and n.affine for n in after)):
                decisive += self._parameters(layer)
        return Channels(self._names[root], count, parameters, decisive, None)

    def _parameters(self, layer: nn.Module) -> list[str]:
        return [name for name, _ in layer.named_parameters(self._names[layer])]


def _is_depthwise(layer: Any) -> bool:
    return isinstance(layer, _CONVOLUTIONS) and 1 < layer.groups == layer.in_channels == layer.out_channels


def _has_own_channels(layer: Any, count: int) -> bool:
    """Whether each of the layer's ``count`` outputs depends on its own slice of the parameters alone."""
    if isinstance(layer, _CONVOLUTIONS) and layer.groups > 1 and not _is_depthwise(layer):
        return False
    if not isinstance(layer, (nn.Linear, *_CONVOLUTIONS, *_BATCH_NORMS)):
        return isinstance(layer, nn.PReLU)
    return all(parameter.shape[:1] == (count,) for parameter in layer.parameters())
