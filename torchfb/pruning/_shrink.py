"""Cutting dead channels out of a model."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from torchfb.pruning._channels import Channels, find_channels, removed_slices
from torchfb.pruning._layers import Exclude, excluded_layers, owner
from torchfb.pruning._rehearsal import obstacles
from torchfb.pruning._resize import finished_copy
from torchfb.pruning._running import Model, call, inspecting
from torchfb.pruning._tracing import Trace


def shrink(model: Model, example: Any, *, exclude: Exclude = ()) -> Model:
    """A copy of ``model`` without its dead channels, which gives the same outputs.

    A channel is dead when its filter and bias are zero, or the scale and shift of the BatchNorm that follows,
    in every layer that is tied to it. The model's own outputs stay, and so does one channel of each layer.
    The cut is checked on ``example``, in evaluation mode.

    Args:
        model: Any module. It is not changed.
        example: A small batch of real inputs: a tensor, a tuple of arguments or a dict of keyword arguments.
        exclude: Modules, or their names, that keep all their output channels. Names may hold wildcards.

    Returns:
        A model of the same class, with narrower layers.

    Raises:
        ValueError: Some dead channels cannot go without changing the outputs. The message names the layer.

    Warns:
        TorchfbWarning: The example does not reach some layers, or the result needs :func:`resize` to load.
    """
    excluded = excluded_layers(model, exclude)
    with inspecting(model):
        trace = Trace(model, example, call)
        dead = {channels: _dead_units(trace, channels) for channels in find_channels(trace, excluded)}
        removal = {channels: units for channels, units in dead.items() if len(units)}
        for channels, reason in obstacles(trace, removal, dead_in=trace.model).items():
            raise ValueError(
                f"The dead channels of {channels.root!r} cannot be cut out, since {reason}; pass it in "
                "exclude=."
            )
        return finished_copy(model, model, removed_slices(removal))


def _dead_units(trace: Trace, channels: Channels) -> Tensor:
    axes = channels.parameters(trace.model)
    # A BatchNorm of zero scale and shift silences the layer before it, whatever that holds.
    holders = {owner(axis.name) for axis in axes}
    layers = [trace.layers[axis.name] for axis in axes if axis.name in trace.layers]
    silenced = [layer for layer in layers if layer.norm and layer.uses == 1 and owner(layer.norm) in holders]
    ignored = {name for layer in silenced for name in (layer.name, layer.bias)}
    alive = torch.zeros(channels.count, dtype=torch.bool, device="cpu")
    for axis in axes:
        if axis.name not in ignored:
            slices = trace.model.get_parameter(axis.name).movedim(axis.dim, 0)
            alive |= slices.reshape(len(slices), -1).any(1).cpu()[channels.slices[axis]].any(1)
    return (~alive).nonzero()[: channels.count - 1, 0]
