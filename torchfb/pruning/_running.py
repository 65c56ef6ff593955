"""Copying a user's model, and running it on a batch."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from torchfb._support.precision import full_precision
from torchfb.pruning._layers import check_model

Model = TypeVar("Model", bound=nn.Module)
Forward = Callable[[Any, Any], Any]


def light_copy(model: Model) -> Model:
    """A copy whose parameters share the model's memory. Replace their data; never change it in place."""
    memo: dict[int, Any] = {
        id(p): nn.Parameter(p.detach().clone() if p.is_inference() else p.detach(), p.requires_grad)
        for p in model.parameters()
    }
    for module in model.modules():  # hooks such as weight_norm's leave tensors that deepcopy refuses
        memo |= {id(x): x.detach() for x in vars(module).values() if isinstance(x, Tensor) and x.grad_fn}
    return copy.deepcopy(model, memo)


def working_copy(model: Model) -> Model:
    """A :func:`light_copy` to trace and run: frozen, in evaluation mode, and with no key–value cache."""
    twin = light_copy(model).eval().requires_grad_(False)
    for module in twin.modules():
        config: Any = getattr(module, "config", None)
        if getattr(config, "use_cache", False):
            config.use_cache = False
    return twin


@contextmanager
def inspecting(model: nn.Module) -> Iterator[None]:
    """Run eagerly, in the model's own dtype, with no gradients, and leave the random generators alone."""
    check_model(model)
    if (first := next(model.parameters(), None)) is None:
        raise ValueError(f"model is a {type(model).__name__} with no parameters; pass the whole network.")
    if any(isinstance(module, torch.jit.ScriptModule) for module in model.modules()):
        raise TypeError("The model is scripted or traced, which hides its layers; pass the original module.")
    with (
        torch.inference_mode(False),
        torch.no_grad(),
        torch.compiler.set_stance("force_eager"),
        torch.random.fork_rng([first.device] if first.is_cuda else [], device_type="cuda"),
        full_precision(first.device),
    ):
        yield


def call(model: nn.Module, batch: Any) -> Any:
    """The default way to run a batch: a dict holds keyword arguments, and a tuple positional ones."""
    if isinstance(batch, Mapping):
        return model(**batch)
    return model(*batch) if isinstance(batch, tuple) else model(batch)


def tensors_in(value: Any) -> Iterator[Tensor]:
    """The tensors in nested tuples, lists and dicts."""
    if isinstance(value, Tensor):
        yield value
    elif isinstance(value, Mapping | tuple | list):
        for part in value.values() if isinstance(value, Mapping) else value:
            yield from tensors_in(part)


def outputs_of(model: nn.Module, batch: Any, forward: Forward) -> list[Tensor]:
    """The floating-point tensors that the model returns."""
    outputs = [x for x in tensors_in(forward(model, batch)) if x.is_floating_point()]
    if not outputs:
        raise TypeError("The model must return floating-point tensors, alone or in tuples, lists or dicts.")
    return outputs
