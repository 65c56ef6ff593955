"""The prox in the metric of another optimizer.

Under a steady gradient g, an optimizer moves by ``−rate·g / scale``. The prox must take that same step,
``rate / scale``, entry by entry: only then is a point that both leave in place a minimiser of loss + penalty.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor, optim

from torchfb._support.precision import full_precision
from torchfb.optim._groups import trainable
from torchfb.optim._shards import local
from torchfb.prox import L1, Constraint, GroupL2, Penalty
from torchfb.prox._internal import group_means

ADAPTIVE = (optim.Adam, optim.AdamW, optim.NAdam, optim.RMSprop, optim.Adagrad)


def is_guessed(base: optim.Optimizer, penalty: Penalty) -> bool:
    """Whether the prox depends on a metric that is unknown."""
    return not isinstance(base, (optim.SGD, *ADAPTIVE)) and not _only_clamps(penalty)


def copy_starts(base: optim.Optimizer, group: dict[str, Any]) -> dict[Tensor, Tensor]:
    """Before the base's step: copies of the parameters whose move :func:`take_prox` will redo."""
    if group["penalty"].separable or not isinstance(base, ADAPTIVE):
        return {}
    return {parameter: local(parameter).clone() for parameter in _moving(group)}


def take_prox(base: optim.Optimizer, group: dict[str, Any], starts: dict[Tensor, Tensor]) -> None:
    """After the base's step: replace the parameters that it moved by their prox."""
    penalty, rate, moved = group["penalty"], _rate_of(base, group), _moving(group)
    for unit in units_of(penalty, moved):
        scales = (scale_of(base, group, parameter) for parameter in unit)
        prox_in_metric(penalty, unit, starts, scales if isinstance(base, ADAPTIVE) else None, rate)


def units_of(penalty: Penalty | None, parameters: list[Tensor]) -> list[list[Tensor]]:
    """The parameters that take one prox together."""
    return (
        [parameters]
        if penalty and penalty.joint and parameters
        else [[parameter] for parameter in parameters]
    )


def prox_in_metric(
    penalty: Penalty,
    unit: list[Tensor],
    starts: dict[Tensor, Tensor],
    scales: Iterable[Tensor] | None,
    rate: float,
) -> None:
    """Replace the parameters of a unit by their prox with the step ``rate / scales``.

    ``scales`` may be lazy, and is None for ones. A penalty that is not separable needs the move's
    ``starts``.
    """
    ends = [widened(parameter) for parameter in unit]
    if scales is None or _only_clamps(penalty):
        with full_precision(ends[0].device):
            results = penalty.group_prox(ends, rate)
    elif type(penalty) is L1:
        results = _norm_prox(penalty, ends, list(scales), rate)
    elif penalty.separable:
        steps: Any = (scale.reciprocal_().mul_(rate) for scale in scales)
        results = list(map(penalty.prox, ends, steps))
    else:
        results = _coupled_prox(penalty, [widened(starts[p]) for p in unit], ends, list(scales), rate)
    for parameter, result in zip(unit, results, strict=True):
        local(parameter).copy_(result)


def scale_of(base: optim.Optimizer, group: dict[str, Any], parameter: Tensor) -> Tensor:
    """What an adaptive ``base`` divided its last step by, entry by entry, in at least float32."""
    state = base.state[parameter]
    if isinstance(base, optim.Adagrad):
        root = widened(state["sum"]).sqrt().add_(group["eps"])
        return root.mul_(1 + (state["step"] - 1) * group["lr_decay"])
    if isinstance(base, optim.RMSprop):
        mean = widened(state["grad_avg"]) if group["centered"] else 0
        return (widened(state["square_avg"]) - mean**2).sqrt_().add_(group["eps"])
    return adam_scale(
        state, group["betas"][1], group["eps"], "max_exp_avg_sq" if group.get("amsgrad") else "exp_avg_sq"
    )


def adam_scale(state: dict[str, Any], beta: float, eps: float, key: str = "exp_avg_sq") -> Tensor:
    """The root of Adam's mean square, corrected for its start at 0, plus ``eps``."""
    return (widened(state[key]) / (1 - beta ** state["step"])).sqrt_().add_(eps)


def widened(x: Tensor) -> Tensor:
    """This process's part of ``x``, in at least float32: Adam's steps overflow half precision."""
    x = local(x)
    return x.float() if x.dtype.itemsize < 4 else x


def _rate_of(base: optim.Optimizer, group: dict[str, Any]) -> float:
    """The learning rate, times the factor by which momentum sums a steady gradient."""
    rate = 1.0 if group.get("lr") is None else float(group["lr"])  # only constraints come here without one
    if isinstance(base, optim.SGD | optim.RMSprop) and group["momentum"]:
        return rate * (1 - group.get("dampening", 0)) / (1 - group["momentum"])
    return rate


def _coupled_prox(
    penalty: Penalty, starts: Sequence[Tensor], ends: Sequence[Tensor], scales: Sequence[Tensor], rate: float
) -> list[Tensor]:
    """The prox of a penalty that couples entries, after the base has moved from ``starts`` to ``ends``.

    Such a prox takes one step for all the entries that it couples. So they share the root mean square of
    their scales, which keeps the length of Adam's move, and the move is redone with the shared scale.
    """
    shared = _shared_scales(penalty, scales)
    moved = [
        start.lerp(end, scale / common)
        for start, end, scale, common in zip(starts, ends, scales, shared, strict=True)
    ]
    if type(penalty) is GroupL2:
        return _norm_prox(penalty, moved, shared, rate)
    with full_precision(moved[0].device):
        return penalty.group_prox(moved, rate if isinstance(penalty, Constraint) else rate / float(shared[0]))


def _norm_prox(
    norm: Penalty, tensors: Sequence[Tensor], scales: Sequence[Tensor], rate: float
) -> list[Tensor]:
    """In place: a norm's prox with the step rate / c is its prox at c·x with the step rate, divided by c."""
    scaled = norm.group_prox([x.mul_(scale) for x, scale in zip(tensors, scales, strict=True)], rate)
    return [torch.div(z, scale, out=x) for z, scale, x in zip(scaled, scales, tensors, strict=True)]


def _only_clamps(penalty: Penalty) -> bool:
    return isinstance(penalty, Constraint) and penalty.separable


def _moving(group: dict[str, Any]) -> list[Tensor]:
    return [parameter for parameter in trainable(group) if parameter.grad is not None]


def _shared_scales(penalty: Penalty, scales: Sequence[Tensor]) -> list[Tensor]:
    """The root mean square of the scales: of each group for the group lasso, and otherwise of them all."""
    if type(penalty) is not GroupL2:
        norm = torch.stack([scale.norm() for scale in scales]).norm()
        return [norm / sum(scale.numel() for scale in scales) ** 0.5] * len(scales)
    slices = [scale.movedim(penalty.dim, 0).unsqueeze(1).flatten(1) for scale in scales]
    norms = torch.stack([x.norm(dim=1) for x in slices]).norm(dim=0)
    roots = norms / sum(x.shape[1] for x in slices) ** 0.5
    if penalty.groups is not None:
        roots = group_means(penalty, roots.square()).sqrt()
    return [roots.view(-1, *[1] * (scale.ndim - 1)).movedim(0, penalty.dim) for scale in scales]
