"""Parameters of which each process holds a part, as under FSDP."""

from __future__ import annotations

import math

from torch import Tensor, nn

from torchfb.prox import NM, Penalty

_PLAIN = Tensor, nn.Parameter


def is_sharded(x: Tensor) -> bool:
    """Whether ``x`` is a ``DTensor``, which takes long to import."""
    return type(x) not in _PLAIN and hasattr(x, "to_local")


def shard_count(x: Tensor) -> int:
    """Into how many parts ``x`` is split."""
    places = enumerate(getattr(x, "placements", ()))
    return math.prod(x.device_mesh.size(axis) for axis, place in places if not place.is_replicate())  # type: ignore[attr-defined]


def local(x: Tensor) -> Tensor:
    """This process's part of ``x``, in the same memory. Call it without gradients."""
    return x.to_local() if is_sharded(x) else x  # type: ignore[attr-defined]


def dense_part(gradient: Tensor) -> Tensor:
    """This process's part of a gradient, which may be sparse."""
    return gradient.to_dense() if gradient.is_sparse else local(gradient)


def whole(x: Tensor) -> Tensor:
    """All of ``x``, gathered from every process if it is sharded."""
    return x.full_tensor() if hasattr(x, "full_tensor") else x


def check_shards(penalty: Penalty, parameter: Tensor) -> None:
    """Refuse a penalty whose prox needs more of the parameter than this process holds."""
    is_flat = hasattr(parameter, "_is_flat_param") or hasattr(parameter, "_fsdp_flattened")  # FSDP1
    split = [place.dim for place in getattr(parameter, "placements", ()) if hasattr(place, "dim")]
    if not (is_flat or split):
        return
    settings = [value for term in getattr(penalty, "terms", [penalty]) for value in vars(term).values()]
    if penalty.separable and not any(isinstance(value, Tensor) for value in settings):
        return
    if isinstance(penalty, NM) and not is_flat and penalty.dim % parameter.ndim not in split:
        return
    raise ValueError(
        f"{penalty!r} needs whole tensors, but a parameter of shape {tuple(parameter.shape)} is sharded. Use "
        "DDP, an entry-wise penalty whose settings are numbers, or NM along a dimension that is not split."
    )
