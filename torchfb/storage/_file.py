"""Saving and loading models."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch
from torch import Tensor, nn

from torchfb._compat import FORMAT_VERSION, upgraded
from torchfb._support.checks import warn
from torchfb.data import TableModel
from torchfb.data._internal import describe_model, rebuild_model
from torchfb.nn._internal import Head, arguments_of, load_statistics, statistics_of
from torchfb.result import TorchfbWarning
from torchfb.storage._blueprint import build, describe, method_name
from torchfb.storage._writing import write_atomically

_FORMAT = "torchfb"
_STATISTICS = "statistics/"  # then the head's name in the model, a slash, and the tensor's name
_SPARSE = "/indices", "/values", "/shape"


def save(model: nn.Module | TableModel, path: str | Path, *, statistics: bool = False) -> None:
    """Write ``model`` to one safetensors file. If that fails, an older file stays as it was.

    Args:
        model: An ``ELMHead``, ``LinearHead``, ``LinearSVM`` or ``Standardize``, an ``nn.Sequential`` of
            those, or a :class:`~torchfb.data.TableModel`.
        path: The file, usually ending in ``.safetensors``.
        statistics: Whether to add what a squared-loss head keeps of its rows, so that ``update`` and
            ``solve`` go on after :func:`load`. Those are sums over the rows; but sparse rows, and rows fewer
            than half their columns, are stored as they are.

    Raises:
        TypeError: The model is of another class, or has a callable activation or a loss of your own.
        ValueError: Statistics are asked for, and there are none.
    """
    module = model.module if isinstance(model, TableModel) else model
    metadata = {
        "format": _FORMAT,
        "format_version": str(FORMAT_VERSION),
        "module": json.dumps(describe(module, any_penalty=True)),
    }
    if isinstance(model, TableModel):
        metadata["table"] = json.dumps(describe_model(model))
    heads, tensors = _heads(module), dict(module.state_dict())
    if statistics and not heads:
        raise ValueError("Only heads keep statistics, and this model has none; leave out statistics=True.")
    for prefix, head in heads.items() if statistics else ():
        tensors |= _dense_parts({prefix + name: tensor for name, tensor in statistics_of(head).items()})
    if any(method_name(head.method) is None for head in heads.values()):
        warn(
            "A model file holds a method only by name. The loaded head will predict the same, but give it "
            "method= again to refit it with your method.",
            TorchfbWarning,
        )
    tensors = {name: tensor.cpu().contiguous().clone() for name, tensor in tensors.items()}
    write_atomically(path, safetensors.torch.save(tensors, metadata))


def load(path: str | Path) -> Any:
    """The model that :func:`save` or ``torchfb fit --out`` wrote, on the CPU and in its own dtype.

    Raises:
        ValueError: The file is damaged, is not a torchfb model, or is from a newer torchfb.
    """
    metadata, tensors = _read(path)
    if metadata.get("format") != _FORMAT:
        raise ValueError(
            f"{path} is a safetensors file, but not a torchfb model; read its tensors with safetensors."
        )
    text = metadata.get("format_version", "")
    version = int(text) if text.isdecimal() else FORMAT_VERSION
    metadata = upgraded("model file", str(path), metadata, version)
    try:
        module = _assemble(json.loads(metadata["module"]), tensors, version)
        if "table" in metadata:
            return rebuild_model(json.loads(metadata["table"]), module, version)
        return module
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"{path} is damaged: its description and its tensors do not fit together; save the model again."
        ) from error


def _assemble(blueprint: dict[str, Any], tensors: dict[str, Tensor], version: int) -> Any:
    """The module, made of the file's own tensors: no size in the description is ever allocated."""
    module = build(blueprint, "meta")
    layers = [layer for layer in module.modules() if not isinstance(layer, nn.Sequential)]
    described = list(map(arguments_of, layers))
    state = {name: tensor for name, tensor in tensors.items() if not name.startswith(_STATISTICS)}
    module.load_state_dict(state, assign=True)
    for layer, arguments in zip(layers, described, strict=True):
        dtypes = {tensor.dtype for tensor in layer.state_dict().values() if tensor.is_floating_point()}
        if arguments_of(layer) != arguments or len(dtypes) != 1:
            raise ValueError(f"The tensors of {layer} differ in dtype, or from its sizes.")
    for prefix, head in _heads(module).items():
        if saved := {name.removeprefix(prefix): t for name, t in tensors.items() if name.startswith(prefix)}:
            load_statistics(head, upgraded("statistics", "This file", _with_sparse(saved), version))
    return module


def _dense_parts(tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    """safetensors has no sparse tensors, so each becomes its indices, values and shape."""
    parts = {name: tensor for name, tensor in tensors.items() if not tensor.is_sparse}
    for name in tensors.keys() - parts.keys():
        sparse = tensors[name].coalesce()
        pieces = sparse.indices(), sparse.values(), torch.tensor(sparse.shape)
        parts |= {name + suffix: piece for suffix, piece in zip(_SPARSE, pieces, strict=True)}
    return parts


def _with_sparse(parts: dict[str, Tensor]) -> dict[str, Tensor]:
    """The inverse of :func:`_dense_parts`."""
    tensors = dict(parts)
    for name in [name.removesuffix(_SPARSE[0]) for name in parts if name.endswith(_SPARSE[0])]:
        indices, values, shape = (tensors.pop(name + suffix) for suffix in _SPARSE)
        tensors[name] = torch.sparse_coo_tensor(indices, values, shape.tolist(), check_invariants=True)
    return tensors


def _heads(module: nn.Module) -> dict[str, Head]:
    """Each head, by the prefix of its statistics."""
    return {f"{_STATISTICS}{name}/": m for name, m in module.named_modules() if isinstance(m, Head)}


def _read(path: str | Path) -> tuple[dict[str, str], dict[str, Tensor]]:
    file = Path(path).expanduser()
    try:
        with file.open("rb") as opened:
            start = opened.read(9)
    except OSError as error:
        raise type(error)(f"Cannot read {path}: {error.strerror}.") from None
    try:
        with torch.device("cpu"), safetensors.safe_open(file, "pt") as opened:
            names = opened.keys()
            return opened.metadata() or {}, {name: opened.get_tensor(name).clone() for name in names}
    except safetensors.SafetensorError as error:
        if len(start) < 9 or start.endswith(b"{"):  # the header's length, then its JSON
            raise ValueError(f"{path} is truncated or damaged; copy or save the model again.") from error
        raise ValueError(
            f"{path} is not a torchfb model; give a file from torchfb.save or from torchfb fit --out."
        ) from error
