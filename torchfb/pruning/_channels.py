"""The sets of channels that can be removed, from the links that tracing found."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchfb._support.checks import warn
from torchfb.pruning._layers import listed, owner, weights_of
from torchfb.pruning._tracing import OUTPUT, Axis, Layer, Trace
from torchfb.result import TorchfbWarning


@dataclass(frozen=True, eq=False)
class Channels:
    """The outputs of a layer, and of the layers tied to it, divided into the units that can go one by one.

    A unit is a filter, a hidden unit with its gate, an attention head, or the heads that share their keys.

    Attributes:
        count: The number of units.
        slices: For each axis that they lie along, the indices of each unit, with shape (count, size).
        makers: The layers whose outputs they are.
        readers: The layers whose inputs they are.
        is_residual: Whether a residual connection adds to them.
        obstacle: Why none can go, if so.
    """

    count: int
    slices: dict[Axis, Tensor]
    makers: list[Layer]
    readers: list[Layer]
    is_residual: bool
    obstacle: str | None

    @property
    def root(self) -> str:
        """The name of the first layer that makes them."""
        return owner(self.makers[0].name)

    def parameters(self, model: nn.Module) -> list[Axis]:
        """The parameters that make and scale the channels. PReLU's slopes keep a zero, so are left out."""
        read = {reader.inputs for reader in self.readers}
        modules = {axis: model.get_submodule(owner(axis.name)) for axis in self.slices if axis not in read}
        return [
            axis
            for axis, module in modules.items()
            if isinstance(getattr(module, axis.name.rpartition(".")[2]), nn.Parameter)
            and not isinstance(module, nn.PReLU)
        ]


Removal = Mapping[Channels, Tensor]
"""The numbers of the units that go, for each set of channels."""


def removed_slices(removal: Removal) -> dict[Axis, Tensor]:
    """The indices that go, along each axis."""
    parts = defaultdict(list)
    for channels, units in removal.items():
        for axis, indices in channels.slices.items():
            parts[axis].append(indices[units].flatten())
    return {axis: torch.cat(indices) for axis, indices in parts.items()}


def find_channels(trace: Trace, excluded: Collection[str]) -> list[Channels]:
    """All channels but the model's outputs and those of the ``excluded`` layers, in the order of their use.

    Warns:
        TorchfbWarning: The example does not reach some layers.
    """
    if unreached := [w.name for w in weights_of(trace.model) if _is_unreached(w.name, trace, excluded)]:
        warn(
            f"The example does not reach {listed(unreached)}, so they will not follow if their inputs are "
            "cut. Use an example that does, or pass their layers in exclude= to accept that.",
            TorchfbWarning,
        )
    if not (makers := [layer for layer in trace.layers.values() if layer.inputs != layer.outputs]):
        return []
    size = 1 + sum(map(len, trace.axes.values()))
    unit_of = _components(size, trace.labels.links)
    siblings = [torch.stack([ids[:-1], ids[1:]]) for ids in (trace.axes[m.outputs] for m in makers)]
    set_of = _components(size, trace.labels.links + siblings)

    def sets(labels: Tensor) -> list[int]:
        return set_of[labels[labels > 0]].unique().tolist()

    axes, pins, made, read = defaultdict(list), defaultdict(list), defaultdict(list), defaultdict(list)
    for axis, labels in trace.axes.items():
        for number in sets(labels):
            axes[number].append(axis)
    for labels, reason in trace.labels.pins:
        for number in sets(labels):
            pins[number].append(reason)
    for layer in makers:
        made[sets(trace.axes[layer.outputs])[0]].append(layer)
        for number in sets(trace.axes[layer.inputs]) if layer.inputs in trace.axes else ():
            read[number].append(layer)
    summed = _sums_of_layers(trace, size)
    found = []
    for number, layers in made.items():
        owners = {owner(axis.name) for axis in set(axes[number]) - {layer.inputs for layer in read[number]}}
        if OUTPUT in pins[number] or not (read[number] or pins[number]) or not owners.isdisjoint(excluded):
            continue
        units, local = unit_of[set_of == number].unique(return_inverse=True)
        numbering = torch.full_like(unit_of, -1).masked_scatter_(set_of == number, local)
        slices = {axis: _slices(numbering[trace.axes[axis]], len(units)) for axis in axes[number]}
        obstacle = next(iter(pins[number]), None)
        if obstacle is None and any(indices is None for indices in slices.values()):
            obstacle = "the model's code splits them unevenly"
        if obstacle is None and len(units) == 1 < len(trace.axes[layers[0].outputs]):
            obstacle = "they all depend on each other"
        is_residual = any(layer.is_added for layer in layers) or bool(summed[set_of == number].any())
        regular = {axis: indices for axis, indices in slices.items() if indices is not None}
        found.append(Channels(len(units), regular, layers, read[number], is_residual, obstacle))
    return found


def _is_unreached(name: str, trace: Trace, excluded: Collection[str]) -> bool:
    """Whether no operation used a weight, nor any parameter that it is computed from."""
    layer = owner(name)
    own = (name for name, _ in trace.model.get_submodule(layer).named_parameters(layer))
    return layer not in excluded and trace.reached.isdisjoint(own)


def _sums_of_layers(trace: Trace, size: int) -> Tensor:
    """Which labels a sum joins to those of another layer. Rotary embeddings add a layer's own."""
    axis_of = torch.zeros(size, dtype=torch.long, device="cpu")
    for number, labels in enumerate(trace.axes.values(), 1):
        axis_of[labels] = number
    summed = torch.zeros_like(axis_of, dtype=torch.bool)
    for first, second in trace.summed:
        summed[first[(axis_of[first] != axis_of[second]) & (first > 0) & (second > 0)]] = True
    return summed


def _components(size: int, links: Iterable[Tensor]) -> Tensor:
    """The connected component of each label."""
    from scipy.sparse import coo_array, csgraph  # slow to import

    pairs = torch.cat([torch.zeros(2, 1, dtype=torch.int32, device="cpu"), *links], 1).numpy()
    graph = coo_array((pairs[0] >= 0, tuple(pairs)), shape=(size, size))
    return torch.from_numpy(csgraph.connected_components(graph, directed=False)[1]).long()


def _slices(units: Tensor, count: int) -> Tensor | None:
    """The indices of each unit along an axis, if all have equally many. −1 marks those of other channels."""
    sizes = units[units >= 0].bincount(minlength=count)
    if (sizes != sizes[0]).any():
        return None
    return units.argsort(stable=True)[len(units) - int(sizes.sum()) :].view(count, -1)
