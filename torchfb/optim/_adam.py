"""One step of AdamW with a rate for each tensor, in rotated axes or followed by the prox."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchfb.optim import _metric
from torchfb.optim._groups import check_parameter
from torchfb.optim._rotation import State, rotated
from torchfb.optim._shards import dense_part, local
from torchfb.prox import Penalty, Zero

_MEMORY, _LEAST_MEMORY, _MOST_MEMORY = 0.04, 20, 100  # of the squares: a share of the run, within these steps
_USUAL_MEMORY = 50  # steps, in a run of unknown length
_LONG_RUN = 10_000  # steps
_EPS = 1e-9  # of the usual gradient's norm, so that the scale of the loss does not matter
_LEAST_EPS = 1e-18  # a smaller gradient has no square in float32


@dataclass
class Unit:
    """Tensors that share a rate and a prox: all of a group under a joint penalty, and otherwise just one.

    Attributes:
        parameters: Those that have a gradient in this step.
        gradients: This process's part of theirs, dense.
        states: Theirs.
        group: Their parameter group.
        penalty: Its penalty; None for none.
    """

    parameters: list[Tensor]
    gradients: list[Tensor]
    states: list[State]
    group: dict[str, Any]
    penalty: Penalty | None

    @property
    def pairs(self) -> Iterator[tuple[Tensor, State]]:
        """Each parameter with its state."""
        return zip(self.parameters, self.states, strict=True)


def units_in(groups: Sequence[dict[str, Any]], states: Mapping[Tensor, State]) -> list[Unit]:
    """The units that move in this step. A group whose ``lr`` is 0 counts as frozen."""
    units = []
    for group in groups:
        penalty = None if type(group["penalty"]) is Zero else group["penalty"]
        moving = [p for p in group["params"] if p.grad is not None and p.requires_grad and p.numel()]
        for parameters in _metric.units_of(penalty, moving) if float(group["lr"]) > 0 else ():
            gradients = [dense_part(parameter.grad) for parameter in parameters]  # type: ignore[arg-type]
            own = [_usable(states.get(parameter), parameter, penalty) for parameter in parameters]
            units.append(Unit(parameters, gradients, own, group, penalty))
    return units


def new_state(parameter: Tensor) -> State:
    """Adam's moments, the rotation, and what the search knows of this tensor."""
    check_parameter(parameter, parameter.device)
    step = torch.zeros((), dtype=torch.float32, device=parameter.device)
    moments = {
        "step": step,
        "exp_avg": torch.zeros_like(parameter),
        "exp_avg_sq": torch.zeros_like(parameter),
    }
    numbers = {"rate": 0.0, "factor": 1.0, "slope_share": 0.0, "bend_share": 0.0, "penalty_slope": 0.0}
    return moments | {"grams": (), "axes": (), "is_new": True, "was_quiet": False} | numbers


def _usable(state: State | None, parameter: Tensor, penalty: Penalty | None) -> State:
    """``state``; or a new one if the parameter is new, converted, or penalised after being rotated."""
    if not state or (penalty is not None and state["grams"]):
        return new_state(parameter)
    mean = state["exp_avg"]
    fits = mean.dtype is parameter.dtype and mean.shape == parameter.shape and mean.device == parameter.device
    return state if fits else new_state(parameter)


@dataclass(frozen=True)
class Adam:
    """Adam's settings that no group holds: the power of a group's momentum that is β₁, then β₂ and ε."""

    power: int
    beta: float
    eps: float

    @staticmethod
    def of(steps: int | None, usual_gradient: float) -> Adam:
        """A short run must soon forget its large first gradients."""
        memory = _USUAL_MEMORY if steps is None else min(max(_MEMORY * steps, _LEAST_MEMORY), _MOST_MEMORY)
        power = 1 if steps is not None and steps >= _LONG_RUN else 2
        return Adam(power, 1 - 1 / memory, max(_EPS * usual_gradient, _LEAST_EPS))

    def step(self, units: Sequence[Unit], rates: Sequence[float]) -> None:
        """Update the units' moments, and move their parameters.

        The fused kernel moves most tensors itself. For the others it writes the move into zeros.
        """
        calls: dict[tuple[Any, ...], list[tuple[Tensor, ...]]] = defaultdict(list)
        indirect, starts, counts = [], {}, []
        for unit, rate in zip(units, rates, strict=True):
            momentum, decay = unit.group["momentum"] ** self.power, unit.group["weight_decay"]
            for parameter, gradient, state in zip(unit.parameters, unit.gradients, unit.states, strict=True):
                target, mean, axes = local(parameter), local(state["exp_avg"]), state["axes"]
                if unit.penalty is not None and not unit.penalty.separable:
                    starts[parameter] = target.clone()
                layout = mean.stride()  # the kernel reads all its tensors in the order of their memory
                if axes or target.stride() != layout:
                    indirect.append((target, move := torch.zeros_like(mean), axes, 1 - rate * decay))
                    target, gradient = move, rotated(gradient, axes) if axes else gradient
                if gradient.stride() != layout:
                    gradient = torch.empty_like(mean).copy_(gradient)
                tensors = target, gradient, mean, local(state["exp_avg_sq"]), state["step"]
                calls[mean.dtype, rate, momentum, decay, self.eps + state["penalty_slope"]].append(tensors)
                counts.append(state["step"])

        torch._foreach_add_(counts, 1)
        for (_, rate, momentum, decay, eps), rows in calls.items():
            targets, gradients, means, squares, steps = zip(*rows, strict=True)
            torch._fused_adamw_(
                *(targets, gradients, means, squares, (), steps),
                **{"lr": rate, "beta1": momentum, "beta2": self.beta, "weight_decay": decay, "eps": eps},
                amsgrad=False,
                maximize=False,
            )
        for target, move, axes, kept in indirect:
            (target if kept == 1 else target.mul_(kept)).add_(
                rotated(move, axes, back=True) if axes else move
            )
        for unit, rate in zip(units, rates, strict=True):
            if unit.penalty is not None and rate:
                _metric.prox_in_metric(
                    unit.penalty, unit.parameters, starts, map(self._scale, unit.states), rate
                )

    def before_last_step(self, unit: Unit) -> list[Tensor]:
        """Where the unit's parameters were, but for weight decay and the shrinking of a prox."""
        values = []
        for parameter, state in unit.pairs:
            correction = 1 - unit.group["momentum"] ** (self.power * state["step"])
            move = state["rate"] * local(state["exp_avg"]) / (correction * self._scale(state))
            values.append(local(parameter) + (rotated(move, state["axes"], True) if state["axes"] else move))
        return values if unit.penalty is None else unit.penalty.group_project(values)

    def _scale(self, state: State) -> Tensor:
        return _metric.adam_scale(state, self.beta, self.eps + state["penalty_slope"])
