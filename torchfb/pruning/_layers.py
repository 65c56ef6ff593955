"""Which of a model's tensors are weights, and which layers a user has excluded."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from fnmatch import fnmatchcase
from typing import NamedTuple

from torch import Tensor, nn
from torch.nn.utils import parametrize

Exclude = str | nn.Module | Iterable[str | nn.Module]

_NOT_PRODUCTS = (nn.Embedding, nn.EmbeddingBag, nn.LayerNorm, nn.RMSNorm, parametrize.ParametrizationList)
_ADDED_NOT_MULTIPLIED = re.compile("bias|emb|pos|quer|token")  # the usual names of learned tables
_NAMES_SHOWN = 6


class Weight(NamedTuple):
    """The matrix or filters that a layer multiplies by.

    Attributes:
        name: Its name in the model.
        tensor: Its values.
        input_dim: The dimension that indexes its inputs.
        parameter: The parameter whose zeros are the weight's, or None if there is none to prune: the weight
            is computed, as under weight normalisation, or belongs to a layer of unknown kind.
    """

    name: str
    tensor: Tensor
    input_dim: int
    parameter: nn.Parameter | None


def weights_of(model: nn.Module) -> list[Weight]:
    """The weights of the layers that multiply, each once. Embeddings and weights tied to them are not."""
    check_model(model)
    seen: set[Tensor] = set()
    for layer in model.modules():
        if isinstance(layer, _NOT_PRODUCTS):
            seen.update(layer.parameters())
    found = []
    for path, layer in model.named_modules():
        # Conv1D is HuggingFace's linear layer for GPT-2, which stores its weight transposed.
        is_transposed = getattr(layer, "transposed", False) or type(layer).__name__ == "Conv1D"
        for name, tensor, parameter in () if isinstance(layer, _NOT_PRODUCTS) else _own_weights(layer):
            if tensor.ndim > 1 and tensor not in seen:
                seen.add(tensor)
                found.append(Weight(f"{path}.{name}".lstrip("."), tensor, 1 - is_transposed, parameter))
    return found


def _own_weights(layer: nn.Module) -> Iterator[tuple[str, Tensor, nn.Parameter | None]]:
    own = dict(layer.named_parameters(recurse=False))
    for name in getattr(layer, "parametrizations", ()):
        if isinstance(layer.get_submodule(f"parametrizations.{name}"), parametrize.ParametrizationList):
            yield name, _computed(layer, name), None
    for name, parameter in own.items():
        stem, _, suffix = name.rpartition("_")
        if suffix in ("g", "v") and {f"{stem}_g", f"{stem}_v"} <= own.keys():  # the hook form of weight_norm
            if suffix == "v":
                yield stem, parameter * own[f"{stem}_g"].ne(0), None
        elif suffix == "orig" and hasattr(layer, f"{stem}_mask"):  # torch.nn.utils.prune
            yield name, parameter * getattr(layer, f"{stem}_mask"), parameter
        elif "weight" in name:
            yield name, parameter, parameter
        elif sum(size > 1 for size in parameter.shape) > 1 and not _ADDED_NOT_MULTIPLIED.search(name):
            yield name, parameter, None


def _computed(layer: nn.Module, name: str) -> Tensor:
    """A parametrized tensor, read in evaluation mode: in training, spectral_norm would take a step."""
    modes = {module: module.training for module in layer.modules()}
    try:
        return getattr(layer.eval(), name)
    finally:
        for module, mode in modes.items():
            module.training = mode


def owner(name: str) -> str:
    """The name of the module that holds a parameter, a buffer or another module."""
    return name.rpartition(".")[0]


def listed(names: Iterable[str]) -> str:
    """The first few names, for a message."""
    names = list(dict.fromkeys(names))
    rest = len(names) - _NAMES_SHOWN
    return ", ".join(names[:_NAMES_SHOWN]) + (f" and {rest} more" if rest > 0 else "")


def excluded_layers(model: nn.Module, exclude: Exclude) -> set[str]:
    """The names of these modules of ``model``, and of all within them. A name may hold wildcards."""
    check_model(model)
    by_name = dict(model.named_modules(remove_duplicate=False))
    layers: set[nn.Module] = set()
    for entry in [exclude] if isinstance(exclude, str | nn.Module) else exclude:
        matches = [
            layer
            for name, layer in by_name.items()
            if layer is entry or (isinstance(entry, str) and (name == entry or fnmatchcase(name, entry)))
        ]
        if not matches:
            raise ValueError(f"exclude holds {entry!r}, which is not among the model's named_modules().")
        layers.update(module for layer in matches for module in layer.modules())
    return {name for name, layer in by_name.items() if layer in layers}


def check_model(model: object) -> None:
    """Refuse anything but a module whose parameters have their shapes."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, not {type(model)}.")
    if any(map(nn.parameter.is_lazy, model.parameters())):
        raise ValueError("The model has lazy layers with no shape yet; call it once first.")
