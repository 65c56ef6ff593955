"""One step on a mini-batch: Adam's direction, at rates that an occasional linesearch finds."""

from __future__ import annotations

import math
from collections.abc import MutableMapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchfb.optim import _rotation
from torchfb.optim._adam import Adam, Unit, units_in
from torchfb.optim._closure import NOT_FINITE, Replay
from torchfb.optim._groups import trainable
from torchfb.optim._probing import MOST_TRIALS, Linesearch, moved, no_step
from torchfb.optim._rates import Search
from torchfb.optim._rotation import State
from torchfb.optim._shards import dense_part, local, shard_count, whole

_LOOK_EVERY = 20  # steps, at which ``auto`` spends a call to see whether the objective is fixed
_SAME_GRADIENT = 1e-3  # far above the round-off of a norm, and far below what batches differ by
_YOUNG, _OBSERVE_EVERY = 20, 4  # after so many steps, every fourth gradient is enough for the rotations
_LEAST_RENEWAL, _RENEWAL_SHARE = 20, 0.2  # steps between renewals, and their least share of the steps so far
_MOST_RENEWAL = 100


class MiniBatchStep:
    """A transaction: :meth:`begin`, then :meth:`take` or :meth:`undo`.

    Trials move the parameters and put them back. Nothing else changes until the last of them has passed.

    Args:
        groups: The optimizer's parameter groups. The first holds the :class:`Search`.
        states: Its state for each parameter.
        replay: The closure.
        steps: The length of the run, if it is known.
    """

    _units: list[Unit]
    _loss: float
    _norm: float

    def __init__(
        self,
        groups: Sequence[dict[str, Any]],
        states: MutableMapping[Tensor, State],
        replay: Replay,
        steps: int | None,
    ) -> None:
        self._groups, self._states, self._replay, self._steps = groups, states, replay, steps
        self._original: dict[Tensor, Tensor] = {}  # of the parameters that had to move before the first call
        self.search = Search(**groups[0]["search"])

    def begin(self) -> bool:
        """Call the closure, unless that has been done, and read its loss. False if it skips the batch."""
        if not self._replay.has_begun:
            if self.search.is_probe_due:
                self._project()
            if self._replay.first(keeps_own_gradient=self.search.is_probe_due) is None:
                return False
            for parameter in [each for each in self._original if each.grad is None]:
                local(parameter).copy_(self._original.pop(parameter))
        if not self._measure() and not self._step_back():
            raise ValueError(NOT_FINITE)
        return True

    @property
    def is_as_expected(self) -> bool:
        """Whether the objective is the one on which the last step ended.

        Batches that are fitted perfectly all have one loss, so the gradient must agree too.
        """
        return (
            abs(self._loss - self.search.expected_loss) <= 10 * self._replay.slack(self._loss)
            and abs(self._norm - self.search.expected_gradient) <= _SAME_GRADIENT * self._norm
        )

    def take(self, looks_ahead: bool) -> None:
        """Probe if that is due, and move. With ``looks_ahead``, sometimes note the loss at the step's end.

        Raises:
            SearchError: No probe was acceptable.
        """
        if not self._units:
            return self._replay.finish()
        clipping = self.search.clipping(self._norm)
        if self.search.must_begin_again(self._norm):
            self.search = Search(self.search.step, usual_gradient=self._norm, is_changing=True)
            self._units, clipping = units_in(self._groups, {}), 1.0
        search, units, adam = self.search, self._units, Adam.of(self._steps, self.search.usual_gradient)
        for unit in units if clipping < 1 else ():
            unit.gradients = [clipping * gradient for gradient in unit.gradients]
        if probes := clipping == 1 and search.is_probe_due:
            for unit in units:
                unit.states = list(map(dict, unit.states))
            Linesearch(units, adam, search, self._replay, self._loss).run(self._steps)

        rates = self._final_rates(adam, looks_ahead and search.age % _LOOK_EVERY == 0)
        self._replay.finish()
        adam.step(units, rates)
        if clipping == 1:
            self._follow_rotations(may_renew=probes)
        if not search.age:
            self._states.clear()
        for unit, rate in zip(units, rates, strict=True):
            for parameter, state in zip(unit.parameters, unit.states, strict=True):
                state["rate"], self._states[parameter] = rate, state
        search.step, search.age = search.step + 1, search.age + 1
        self._groups[0]["search"] = vars(search)

    def undo(self) -> None:
        """Leave the parameters as the step found them."""
        for parameter, values in self._original.items():
            local(parameter).copy_(values)

    @property
    def _parameters(self) -> list[Tensor]:
        return [parameter for unit in self._units for parameter in unit.parameters]

    def _final_rates(self, adam: Adam, looks_ahead: bool) -> list[float]:
        """Each unit's rate. The move is tried first if ``looks_ahead``, or if one lately left the domain."""
        search, units = self.search, self._units
        factor, search.expected_loss = search.schedule(self._steps, "initial_lr" in self._groups[0]), math.inf
        for _ in range(MOST_TRIALS):
            rates = [factor * float(unit.group["lr"]) * search.rate_of(unit.states[0]) for unit in units]
            if not looks_ahead and search.age >= search.checked_until:
                return rates
            with moved(units, rates, adam):
                value = self._replay.trial()
            loss, norm = self._read(
                value, [dense_part(p.grad) for p in self._parameters if p.grad is not None]
            )
            if math.isfinite(loss + norm):
                search.expected_loss, search.expected_gradient = loss, norm
                return rates
            search.shorten(left_domain=True)
        raise no_step()

    def _measure(self) -> bool:
        """Whether the loss and the norm of ``.grad`` are finite. An ordinary step reads nothing else."""
        self._units = units_in(self._groups, self._states if self.search.age else {})
        gradients = [gradient for unit in self._units for gradient in unit.gradients]
        self._loss, self._norm = self._read(self._replay.first_value, gradients)
        return math.isfinite(self._loss + self._norm)

    def _read(self, value: Tensor, gradients: list[Tensor]) -> tuple[float, float]:
        """The loss and the gradients' norm, over all ranks."""
        norms = torch._foreach_norm(gradients or [value.new_zeros(1)])
        if self._replay.ranks > 1 and gradients:
            norms = torch._foreach_mul(norms, [shard_count(p) ** 0.5 for p in self._parameters])
        loss, square = self._replay.read(torch.stack([value, (stacked := torch.stack(norms)).dot(stacked)]))
        return loss, math.sqrt(square)

    def _project(self) -> None:
        """Move the parameters that break a constraint onto it."""
        for group in self._groups:
            if (penalty := group["penalty"]) is None or not float(group["lr"]):
                continue
            parameters = trainable(group)
            if parameters and not penalty.group_value(list(map(whole, parameters))).isfinite():
                self._move_first(parameters, penalty.group_project(list(map(local, parameters))))

    def _step_back(self) -> bool:
        """Whether the last move left the loss's domain. If so, begin again before it, at half the rate."""
        units = [unit for unit in self._units if unit.states[0]["rate"]]
        adam = Adam.of(self._steps, self.search.usual_gradient)
        for unit in units:
            self._move_first(unit.parameters, adam.before_last_step(unit))
        if not units:
            return False
        self._replay.undo()
        if self._replay.first(keeps_own_gradient=True) is None:
            return False
        self.search.shorten(left_domain=True)
        return self._measure()

    def _move_first(self, parameters: Sequence[Tensor], values: Sequence[Tensor]) -> None:
        for parameter, value in zip(parameters, values, strict=True):
            self._original.setdefault(parameter, local(parameter).clone())
            local(parameter).copy_(value)

    def _follow_rotations(self, may_renew: bool) -> None:
        """An eigendecomposition waits for the device, so only a step with a probe renews the axes."""
        search = self.search
        every = 1 if search.age < _YOUNG else _OBSERVE_EVERY
        renews = may_renew and search.age >= search.next_renewal
        if search.age % every and not renews:
            return
        for unit in self._units:
            for state, gradient in zip(unit.states, unit.gradients, strict=True):
                if state["grams"]:
                    _rotation.observe(state, gradient / (search.usual_gradient or 1.0), every)
                    if renews:
                        _rotation.renew(state)
        if renews:
            usual = min(max(_LEAST_RENEWAL, int(_RENEWAL_SHARE * search.age)), _MOST_RENEWAL)
            search.next_renewal = search.age + min(3 * search.age, usual)
