"""What both optimizers do with a parameter group's penalty: check it, sum it, and keep it out of files."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchfb._compat import FORMAT_VERSION
from torchfb.methods._internal import as_penalty
from torchfb.optim._shards import whole
from torchfb.prox import Penalty
from torchfb.prox._internal import WithoutProx

UNSAVED = ("penalty", "weight_names")  # the keys of a group that the program gives, not a checkpoint


def check_penalty(group: dict[str, Any]) -> Penalty:
    """The group's penalty, or the zero penalty. Refuses one that has no prox, or has another key."""
    for key, value in group.items():
        if key != "penalty" and isinstance(value, Penalty):
            raise ValueError(f"A group has a penalty under the key {key!r}; the key must be 'penalty'.")
    if isinstance(penalty := as_penalty(group.get("penalty")), WithoutProx):
        penalty.refuse()
    return penalty


def check_parameter(parameter: Tensor, device: torch.device | None) -> None:
    """Refuse a parameter that ``ForwardBackward`` cannot search over. A step gives its ``device``."""
    if parameter.layout is not torch.strided:
        raise TypeError("Sparse parameters are not supported; keep dense ones, which a penalty makes sparse.")
    if device is not None and torch.nn.parameter.is_lazy(parameter):
        raise ValueError("A lazy module has no shapes yet; call the model once before the first step.")
    if hasattr(parameter, "_is_flat_param") or hasattr(parameter, "_fsdp_flattened"):
        raise TypeError("The flat parameters of FSDP1 are not supported; use fully_shard or DDP.")
    if parameter.is_complex():
        raise TypeError("Complex parameters are not supported; keep real ones and use torch.view_as_complex.")
    if parameter.dtype not in (torch.float32, torch.float64):
        raise TypeError(
            f"{parameter.dtype} parameters are too coarse for a linesearch; keep them in float32 and use "
            "autocast (precision='bf16-mixed' in Lightning)."
        )
    if device is not None and parameter.device != device:
        raise ValueError(f"Parameters are on both {device} and {parameter.device}; move them to one device.")


def trainable(group: dict[str, Any]) -> list[Tensor]:
    """The parameters that the group's penalty applies to: all that are not frozen."""
    return [parameter for parameter in group["params"] if parameter.requires_grad]


@torch.no_grad()
def total_penalty(groups: Sequence[dict[str, Any]]) -> Tensor:
    """The sum of the groups' penalties at their parameters."""
    first = next((parameter for group in groups for parameter in group["params"]), torch.zeros(()))
    total = torch.zeros((), dtype=first.dtype, device=first.device)
    for group in groups:
        if parameters := trainable(group):
            total = total + as_penalty(group.get("penalty")).group_value(list(map(whole, parameters)))
    return total


def as_checkpoint(saved: dict[str, Any]) -> dict[str, Any]:
    """A state dict with the format's version, and without the penalties, which ``weights_only`` refuses."""
    groups = [{key: value for key, value in g.items() if key not in UNSAVED} for g in saved["param_groups"]]
    return {**saved, "param_groups": groups, "format_version": FORMAT_VERSION}


@contextmanager
def keeping_penalties(optimizer: torch.optim.Optimizer) -> Iterator[None]:
    """Within this, ``load_state_dict`` leaves each group its penalty, before the user's own hooks run."""
    own = [{"penalty": None} | {key: g[key] for key in UNSAVED if key in g} for g in optimizer.param_groups]

    def restore(_: object) -> None:
        for group, kept in zip(optimizer.param_groups, own, strict=True):
            group.update(kept)

    with optimizer.register_load_state_dict_post_hook(restore, prepend=True):
        yield
