"""Spending a budget where it changes the model's outputs least."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TypeVar

import torch
from torch import Tensor, nn

from torchfb.pruning._lockstep import Calibration, unpadded
from torchfb.pruning._products import Product, Products
from torchfb.pruning._running import outputs_of
from torchfb.pruning._tracing import Layer

Key = TypeVar("Key")
_BATCHES = 4  # each gives a draw of the gradient at every position, so few suffice


def sensitivities(model: nn.Module, layers: Sequence[Layer], calibration: Calibration) -> dict[str, Tensor]:
    """How far the model's outputs move with each output of each layer.

    It is the root of the Gauss–Newton matrix's diagonal, from the gradient of a random projection of the
    outputs, and up to a factor that all layers share. The dict is empty if the outputs have no gradients.
    """
    weights = {layer.name: model.get_parameter(layer.name) for layer in layers}
    totals = {
        x.name: weights[x.name].new_zeros(weights[x.name].shape[x.outputs.dim]).double() for x in layers
    }
    generator = torch.Generator().manual_seed(0)
    probes: list[tuple[str, int, Tensor]] = []

    def probed(product: Product) -> Tensor:
        y = product.compute()
        if product.name not in totals:
            return y
        probes.append(
            (product.name, product.channel_dim, zero := y.new_zeros(()).expand_as(y).requires_grad_())
        )
        return y + zero

    for batch in calibration.batches[:: -(-len(calibration.batches) // _BATCHES)]:
        probes.clear()
        with torch.enable_grad():
            with Products(model, probed):
                y = flat_outputs(model, batch, calibration)
            if not y.requires_grad:
                return {}
            direction = torch.randn(y.shape, generator=generator, device="cpu").to(y)
            slopes = torch.autograd.grad(y, [zero for *_, zero in probes], direction, materialize_grads=True)
        for (name, dim, _), slope in zip(probes, slopes, strict=True):
            totals[name] += slope.float().movedim(dim, 0).reshape(len(totals[name]), -1).square().sum(1)
    return {name: total.sqrt() for name, total in totals.items()}


def flat_outputs(model: nn.Module, batch: object, calibration: Calibration) -> Tensor:
    """The model's outputs as one vector, without padding, and without single numbers such as a loss."""
    outputs, mask = outputs_of(model, batch, calibration.forward), calibration.mask(batch)
    arrays = [torch.atleast_2d(y) for y in [y for y in outputs if y.ndim] or outputs]
    return torch.cat([y.flatten(0, -2)[unpadded(mask, y.shape[:-1]).to(y.device)].flatten() for y in arrays])


def allocate(costs: Mapping[Key, Tensor], savings: Mapping[Key, float], budget: float) -> dict[Key, int]:
    """How many steps each part takes, when the steps that cost least for their saving go first.

    Args:
        costs: For each part, the error that each of its steps adds, in their order.
        savings: What one step of each part saves.
        budget: What must be saved in all. It is missed if all the steps together save less.
    """
    prices = torch.cat([steps.cummax(0).values / savings[key] for key, steps in costs.items()])
    parts = [key for key, steps in costs.items() for _ in range(len(steps))]
    taken = dict.fromkeys(costs, 0)
    for place in prices.argsort(stable=True).tolist():
        if budget <= 0:
            break
        taken[parts[place]] += 1
        budget -= savings[parts[place]]
    return taken
