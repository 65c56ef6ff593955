"""What the groups of a ForwardBackward may hold, and which of their options need the mini-batch method."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import torch

from torchfb._support.checks import check_range
from torchfb.methods import Auto, Method, Stochastic
from torchfb.optim._groups import check_parameter, check_penalty, trainable
from torchfb.optim._shards import check_shards, is_sharded


def check_group(group: dict[str, Any], device: torch.device | None) -> None:
    """Refuse options and parameters that the optimizer cannot honour. A step gives its ``device``."""
    lr = group["lr"]
    check_range("lr", round(lr, 9) if isinstance(lr, float) else lr, 0, 1, "[]")  # schedulers drift by ulps
    check_range("momentum", group["momentum"], 0, 1, "[)")
    check_range("weight_decay", group["weight_decay"], ends="[)")
    penalty = check_penalty(group)
    for parameter in trainable(group):
        check_parameter(parameter, device)
        if group["penalty"] is not None:
            check_shards(penalty, parameter)


def default_momentum(method: Method) -> float:
    """The value for each group's ``momentum`` key, which cyclic schedulers write to."""
    stochastic = method.changing if isinstance(method, Auto) else method
    return stochastic.momentum if isinstance(stochastic, Stochastic) else 0.0


def needs_mini_batch_method(
    method: Method, groups: Sequence[dict[str, Any]], steps: int | None, iterations: int
) -> bool:
    """Whether the method is ``stochastic``, or ``auto`` with an option that only that one has.

    Raises:
        ValueError: Another method has such an option, or ``stochastic`` has several iterations.
    """
    needs = (
        isinstance(method, Stochastic)
        or steps is not None
        or any(
            group["lr"] != 1
            or "initial_lr" in group
            or group["weight_decay"]
            or any(map(is_sharded, group["params"]))
            for group in groups
        )
    )
    if needs and iterations > 1:
        raise ValueError(
            f"iterations={iterations} is for a fixed objective, so it cannot go with method='stochastic', "
            "steps, lr, weight_decay, a scheduler or sharded parameters. Remove one or the other."
        )
    if not isinstance(method, Auto | Stochastic) and (needs or any(group["momentum"] for group in groups)):
        raise ValueError(
            f"{method.name} searches one fixed objective, so it takes no steps, lr, momentum, weight_decay, "
            "scheduler or sharded parameters. Use method='stochastic'; or remove them, with "
            "prox.SquaredL2(weight_decay / 2) for the decay."
        )
    return needs
