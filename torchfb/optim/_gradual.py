"""Reaching a sparsity gradually, by pruning with feedback (Lin et al., 2020).

The model holds the pruned weights, and gradients are taken there. The base updates the dense weights, so one
that was pruned too soon can grow back. Each parameter needs one more tensor, ``pruned``, which is zero on the
support. Elsewhere it holds the dense weights, or 1 once the support is fixed and they are needed no more.
"""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchfb.optim._groups import trainable
from torchfb.optim._metric import ADAPTIVE, scale_of
from torchfb.optim._shards import local, whole
from torchfb.prox import Sparsity

# Shares of the run: dense training finds the large weights, the constraint tightens, and the support
# settles. In the rest, the weights are tuned on a fixed support.
_TIGHTEN_FROM, _TIGHTEN_UNTIL, _FIX_AT = 0.05, 0.45, 0.8
# Ranking the weights costs more than a step of Adam, so it is rare; but a short run must still be gradual.
_LONGEST_INTERVAL, _LEAST_INTERVALS = 8, 100
# A metric from fewer batches is mostly noise, and zero for each unit that they did not happen to excite.
_STEPS_FOR_METRIC = 10
_RECOVERY = 150  # steps on the fixed support, after slices are pruned


def restart(group: dict[str, Any]) -> None:
    """Forget an earlier run on this group."""
    group.pop("pruning_step", None)
    group.pop("support_fixed", None)


def allocate(group: dict[str, Any], pruned: dict[Tensor, Tensor]) -> None:
    """Give a group that has taken no step all of its state, with nothing pruned."""
    group.setdefault("pruning_step", 0)
    group.setdefault("support_fixed", False)
    for parameter in trainable(group):
        if parameter not in pruned:
            pruned[parameter] = torch.zeros_like(parameter)


def restore(group: dict[str, Any], pruned: dict[Tensor, Tensor]) -> None:
    """Make the group's parameters dense, for the base to update."""
    if not group.get("support_fixed"):
        for parameter in trainable(group):
            if parameter in pruned:
                local(parameter).add_(local(pruned[parameter]))


def prune(group: dict[str, Any], pruned: dict[Tensor, Tensor]) -> None:
    """Zero the group's parameters outside their support."""
    for parameter in trainable(group):
        if parameter in pruned:
            weights, outside = local(parameter), local(pruned[parameter])
            if group.get("support_fixed"):
                weights.addcmul_(weights, outside, value=-1)
            else:
                # This kernel is where(outside != 0, weights, 0), in one vectorised pass and with no mask.
                weights.sub_(torch.ops.aten.hardshrink_backward(weights, outside, 0, grad_input=outside))


def recover(group: dict[str, Any], pruned: dict[Tensor, Tensor]) -> None:
    """Do as :func:`prune` does, wherever a step was interrupted: each parameter may be dense or not."""
    for parameter in trainable(group):
        if parameter in pruned:
            weights, outside = local(parameter), local(pruned[parameter])
            is_outside = outside != 0
            outside.copy_(
                is_outside
                if group.get("support_fixed")
                else weights.where(is_outside & (weights != 0), outside)
            )
            weights.masked_fill_(is_outside, 0)


def emptied(group: dict[str, Any], pruned: dict[Tensor, Tensor]) -> list[str]:
    """The parameters that have no entry left in their support."""
    names = group.get("param_names") or group.get("weight_names", ())
    if len(names) != len(group["params"]):
        names = [f"the parameter of shape {tuple(parameter.shape)}" for parameter in group["params"]]
    pairs = zip(names, group["params"], strict=True)
    return [name for name, x in pairs if x in pruned and x.numel() and whole(pruned[x]).all()]


def advance(base: Optimizer, group: dict[str, Any], pruned: dict[Tensor, Tensor], steps: int) -> None:
    """Count a step of a run of ``steps``, and choose the support anew if that is due."""
    group["pruning_step"] = step = group.get("pruning_step", 0) + 1
    is_short, steps = (length := _length(group["penalty"], steps)) < steps, length
    parameters, was_fixed = trainable(group), group.get("support_fixed", False)
    is_fixed = was_fixed or step >= _FIX_AT * steps
    interval = min(max(steps // _LEAST_INTERVALS, 1), _LONGEST_INTERVAL)
    is_due = not was_fixed and (is_fixed or (step % interval == 0 and step > _TIGHTEN_FROM * steps))
    if not is_due and all(parameter in pruned for parameter in parameters):
        return
    penalty, weights = group["penalty"], [local(parameter) for parameter in parameters]
    if isinstance(base, ADAPTIVE) and step > _STEPS_FOR_METRIC and all(map(base.state.get, parameters)):
        # The projection in the base's metric, which spares the weights that the loss is most sensitive to.
        weights = [scale_of(base, group, p).sqrt_().mul_(local(p)) for p in parameters]
    if is_short and any(x.ndim > 1 for x in weights):
        # A large bias or shift may mark a channel that never fires, and there is no time to find that out.
        weights = [x if x.ndim > 1 else torch.zeros_like(x) for x in weights]
    masks = penalty.support(weights) if is_fixed else penalty.rough_support(weights, _tightness(step / steps))
    allocate(group, pruned)
    for parameter, kept in zip(parameters, masks, strict=True):
        local(pruned[parameter]).copy_(~kept)
    group["support_fixed"] = is_fixed


def _length(penalty: Any, steps: int) -> int:
    """The run whose shares time the pruning. For slices it is cut short, if that leaves them time to recover.

    A pruned channel gets no gradient, so it cannot earn its place back, and the layers after it need many
    steps to make up for it.
    """
    if not isinstance(penalty, Sparsity) or penalty.dim is None:
        return steps
    return max(1, min(steps, round((steps - _RECOVERY) / _FIX_AT)))


def _tightness(progress: float) -> float:
    """A cubic ramp: fast while many weights are redundant, and slow near the target."""
    ramp = (progress - _TIGHTEN_FROM) / (_TIGHTEN_UNTIL - _TIGHTEN_FROM)
    return 1 - (1 - min(max(ramp, 0), 1)) ** 3
