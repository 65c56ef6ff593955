"""The maps from a head's inputs to what its read-out sees: some of the inputs, or a random layer.

A map is a view of the head's buffers, each under its field's name. ``_learned.py`` has the third.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor
from torch.nn import functional

from torchfb._support.checks import check_memory, warn
from torchfb.linear._internal import is_sparse, take_columns
from torchfb.result import DataWarning

Activation = Callable[[Tensor], Tensor]


class FeatureMap(Protocol):
    """Maps (..., in_features) to (..., width). Pruning can drop the first ``units`` of those columns."""

    @property
    def units(self) -> int: ...

    @property
    def width(self) -> int: ...

    def keep(self, mask: Tensor) -> FeatureMap: ...

    def __call__(self, x: Tensor) -> Tensor: ...


def tensors_of(layer: FeatureMap) -> dict[str, Tensor]:
    """The buffers that a head holds for ``layer``."""
    return {name: value for name, value in vars(layer).items() if isinstance(value, Tensor)}


def are_equal(first: FeatureMap, second: FeatureMap) -> bool:
    """Whether two layers give the same features, in whatever dtype and on whatever device."""

    def agree(a: object, b: object) -> bool:
        if isinstance(a, Tensor) and isinstance(b, Tensor):
            return torch.equal(a.cpu().double(), b.cpu().double())
        return a == b

    fields = (name for name in vars(first) if name != "importance")  # which only describes a fit
    return type(first) is type(second) and all(agree(vars(first)[f], vars(second)[f]) for f in fields)


@dataclass(frozen=True, eq=False)
class ChosenInputs:
    """The inputs at the increasing positions ``inputs``."""

    inputs: Tensor

    @property
    def units(self) -> int:
        return self.inputs.shape[0]

    width = units

    def keep(self, mask: Tensor) -> ChosenInputs:
        return ChosenInputs(self.inputs[mask])

    def __call__(self, x: Tensor) -> Tensor:
        if self.units == x.shape[-1]:
            return x
        return take_columns(x, self.inputs) if is_sparse(x) else x.index_select(-1, self.inputs)


@dataclass(frozen=True, eq=False)
class RandomLayer:
    """``activation(x @ hidden_weightᵀ + hidden_bias)``, then the inputs times ``direct`` unless that is 0."""

    hidden_weight: Tensor
    hidden_bias: Tensor
    activation: Activation
    direct: float

    @property
    def units(self) -> int:
        return self.hidden_bias.shape[0]

    @property
    def width(self) -> int:
        return self.units + (self.hidden_weight.shape[1] if self.direct else 0)

    def keep(self, mask: Tensor) -> RandomLayer:
        return replace(self, hidden_weight=self.hidden_weight[mask], hidden_bias=self.hidden_bias[mask])

    def __call__(self, x: Tensor) -> Tensor:
        if self.direct == 1 and not self.units:
            return x
        hidden = self.activation(functional.linear(x, self.hidden_weight, self.hidden_bias))
        return torch.cat([hidden, self.direct * x], dim=-1) if self.direct else hidden

    def warn_of_saturation(self, x: Tensor) -> None:
        """Warn if most units get large inputs, where the activation is flat on both sides of zero."""
        z = functional.linear(x, self.hidden_weight, self.hidden_bias)
        changes = [(self.activation(2 * sign * z) - self.activation(sign * z)).abs() for sign in (1, -1)]
        share = float(((z.abs() > 3) & (torch.maximum(*changes) < 1e-3)).float().mean())
        if share > 0.5:
            warn(
                f"{share:.0%} of the hidden units' outputs are saturated, because the inputs are "
                "large. Scale them with torchfb.Standardize, and use init='scaled'.",
                DataWarning,
            )


def _gaussian(x: Tensor) -> Tensor:
    return x.square().neg().exp()


def _identity(x: Tensor) -> Tensor:
    return x


_ACTIVATIONS: dict[str, Activation] = {
    "sigmoid": torch.sigmoid_,
    "tanh": torch.tanh_,
    "relu": torch.relu_,
    "gelu": functional.gelu,
    "silu": functional.silu,
    "softplus": functional.softplus,
    "sin": torch.sin,
    "gaussian": _gaussian,
    "identity": _identity,
}


def activation_function(activation: str | Activation) -> Activation:
    """The function of that name, which may overwrite its argument; a callable is returned as it is."""
    if callable(activation):
        return activation
    if activation not in _ACTIVATIONS:
        raise ValueError(
            f"Unknown activation {activation!r}; give a callable or one of {', '.join(_ACTIVATIONS)}."
        )
    return _ACTIVATIONS[activation]


def random_weights(inputs: int, units: int, init: str, seed: int | None) -> tuple[Tensor, Tensor]:
    """Weights (units, inputs) and biases. Drawn on the CPU, so a seed means the same on any device."""
    device = torch.get_default_device()
    if device.type == "meta":
        return torch.empty(units, inputs), torch.empty(units)
    size = 3 * 4 * units * (inputs + 1)  # three float32 copies, while they are scaled
    check_memory(f"A layer of {units:,} units", size, torch.device("cpu"), "use fewer hidden_features")
    generator = None if seed is None else torch.Generator().manual_seed(seed)
    draws = 2 * torch.rand(units, inputs + 1, generator=generator, dtype=torch.float32, device="cpu") - 1
    draws = draws.to(device, torch.get_default_dtype())
    scale = math.sqrt(3 / inputs) if init == "scaled" else 1.0  # unit variance from standardised inputs
    return scale * draws[:, :-1], draws[:, -1].clone()
