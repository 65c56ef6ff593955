"""Any optimizer's step, followed by the prox."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import chain
from typing import Any, cast

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchfb._compat import FORMAT_VERSION, upgraded
from torchfb._support.checks import check_count, warn
from torchfb.optim import _gradual, _metric
from torchfb.optim._groups import (
    UNSAVED,
    as_checkpoint,
    check_penalty,
    keeping_penalties,
    total_penalty,
    trainable,
)
from torchfb.optim._optimizer import ForwardBackward
from torchfb.optim._shards import check_shards, local
from torchfb.prox import NM, Constraint, Penalty, Sparsity, Zero
from torchfb.result import TorchfbWarning

_GRADUAL = (Sparsity, NM)
# torch.distributed.checkpoint wants each key of a live group in a state dict, and writes nothing for this.
_PLACEHOLDER: dict[str, Any] = {}


def _of_base(name: str) -> Any:
    """An attribute that is the base's own. Loading a checkpoint replaces it there, so it is not copied."""
    return property(
        lambda self: getattr(self.base, name),
        lambda self, value: setattr(self.base, name, value),
        doc=f"The base's ``{name}``.",
    )


class Proximal(Optimizer):
    """Adds penalties and constraints to any optimizer: it takes the forward step, and their prox follows.

    Use it wherever you used ``base``, with which it shares its groups. A group names its penalty under the
    key ``"penalty"``. With no penalty it is the base, bit for bit.

    :class:`~torchfb.prox.Sparsity` and :class:`~torchfb.prox.NM` tighten gradually, and hold exactly from 80%
    of ``steps`` on. Other penalties take their prox in the base's metric, so that training settles where
    loss + penalty is least.

    Args:
        base: The optimizer of the smooth loss. The metrics of SGD, Adam, AdamW, NAdam, RMSprop and Adagrad
            are known. With any other, the prox takes the learning rate as its step.
        penalty: The penalty of groups that have none of their own. It replaces that of an earlier wrapper.
        steps: How many times the run calls :meth:`step`. ``Sparsity`` and ``NM`` need it.

    Attributes:
        base: The optimizer that is wrapped.
        steps: The length of the run.

    Raises:
        ValueError: A penalty does not suit its parameters or their shards, or it needs ``steps``.

    Warns:
        TorchfbWarning: A penalty depends on the base's metric, and that is unknown. Or a
            sparsity has left a parameter with no weights at all.
    """

    param_groups, state, defaults = _of_base("param_groups"), _of_base("state"), _of_base("defaults")
    base: Optimizer
    steps: int | None
    _pruned: dict[Tensor, Tensor]

    def __init__(self, base: Optimizer, penalty: Penalty | None = None, *, steps: int | None = None) -> None:
        if not isinstance(base, Optimizer):
            raise TypeError(
                f"base must be an optimizer, as in Proximal(torch.optim.AdamW(groups)), not {type(base)}."
            )
        if isinstance(base, Proximal | ForwardBackward):
            raise TypeError(f"{type(base).__name__} applies penalties itself; use it without a wrapper.")
        steps = None if steps is None else check_count("steps", steps)
        # Optimizer.__init__ would empty the base's groups. This sets up the hooks and nothing else.
        super().__setstate__({"base": base, "steps": steps, "_pruned": {}})
        earlier = base.defaults.get("penalty")
        default = earlier if penalty is None else penalty

        def penalty_of(group: dict[str, Any]) -> Any:
            own = group.get("penalty", _PLACEHOLDER)
            return default if own == _PLACEHOLDER or ("penalty" in base.defaults and own is earlier) else own

        penalties = list(map(penalty_of, base.param_groups))
        for group, own in zip(base.param_groups, penalties, strict=True):
            self._admit(group | {"penalty": own})
        for group, own in zip((*base.param_groups, base.defaults), (*penalties, default), strict=True):
            group["penalty"] = own
            _gradual.restart(group)
        for parameter, state in list(base.state.items()):
            if isinstance(state, dict) and state.pop("pruned", None) is not None and not state:
                del base.state[parameter]

    @property
    def target_reached(self) -> bool:
        """Whether every ``Sparsity`` and ``NM`` holds exactly, on a support that no longer changes."""
        return all(group.get("support_fixed") for group in self._tightening())

    @torch.no_grad()
    def support(self) -> dict[Tensor, Tensor]:
        """For each parameter under ``Sparsity`` or ``NM``, a mask of the entries that are kept at present."""
        pruned = {x: self._pruned.get(x) for group in self._tightening() for x in trainable(group)}
        return {x: torch.ones_like(x, dtype=torch.bool) if y is None else y == 0 for x, y in pruned.items()}

    @torch.no_grad()
    def project(self) -> None:
        """Zero the parameters outside their :meth:`support`, as after loading averaged weights into them."""
        for parameter, kept in self.support().items():
            local(parameter).mul_(local(kept))

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group to the base. If it is pruned gradually, its own ``steps`` begin now."""
        self.base.add_param_group(param_group)
        try:
            self._admit(self.param_groups[-1])
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise
        _gradual.restart(self.param_groups[-1])

    def zero_grad(self, set_to_none: bool = True) -> None:
        """Clear the gradients, as the base does."""
        self.base.zero_grad(set_to_none)

    def penalty_value(self) -> Tensor:
        """The penalty at the current parameters, frozen ones aside. It is infinite until a sparsity holds."""
        return total_penalty(self.param_groups)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take the base's step, and then the prox.

        Args:
            closure: Optionally, a function that computes the loss and its gradients.

        Returns:
            What the closure returns, or None.
        """
        if not (groups := self._penalised()):
            return self.base.step() if closure is None else self.base.step(closure)
        with torch.enable_grad():
            loss = None if closure is None else closure()  # before the pruned weights are restored
        if not getattr(getattr(self.base, "gradient_state", None), "sync_gradients", True):
            return loss  # Accelerate's optimizer takes no step while gradients accumulate
        try:
            starts = self._before_step(groups)
            self.base.step()
            emptied = self._after_step(groups, starts)
        except BaseException:
            self._recover(groups)
            raise
        if emptied:
            warn(
                f"The sparsity has left no weights in {', '.join(emptied)}, so nothing passes there. Train "
                "for more steps, lower the target, or exclude that layer.",
                TorchfbWarning,
            )
        return loss

    # torch.compile leaves these alone: it would recompile them whenever a count of steps changes.

    @torch._disable_dynamo
    def _penalised(self) -> list[dict[str, Any]]:
        """The groups that have a penalty, checked again, since users and frameworks edit them."""
        return [group for group in self.param_groups if self._check(group)]

    @torch._disable_dynamo
    @torch.no_grad()
    def _before_step(self, groups: list[dict[str, Any]]) -> dict[Tensor, Tensor]:
        starts: dict[Tensor, Tensor] = {}
        # Undo _show_pruned for this step: an extra key in the state makes a compiled base recompile.
        for parameter in self._pruned:
            self.state[parameter].pop("pruned", None)
        for group in groups:
            if isinstance(group["penalty"], _GRADUAL):
                _gradual.restore(group, self._pruned)
            else:
                starts |= _metric.copy_starts(self.base, group)
        return starts

    @torch._disable_dynamo
    @torch.no_grad()
    def _after_step(self, groups: list[dict[str, Any]], starts: dict[Tensor, Tensor]) -> list[str]:
        emptied = []
        for group in groups:
            if isinstance(group["penalty"], _GRADUAL):
                was_fixed = group.get("support_fixed")
                _gradual.advance(self.base, group, self._pruned, cast(int, self.steps))
                _gradual.prune(group, self._pruned)
                if not was_fixed and group.get("support_fixed") and getattr(group["penalty"], "share", 1) < 1:
                    emptied += _gradual.emptied(group, self._pruned)
            else:
                _metric.take_prox(self.base, group, starts)
        self._show_pruned()
        return emptied

    @torch._disable_dynamo
    @torch.no_grad()
    def _recover(self, groups: list[dict[str, Any]]) -> None:
        for group in groups:
            if isinstance(group["penalty"], _GRADUAL):
                _gradual.recover(group, self._pruned)
        self._show_pruned()

    def _tightening(self) -> list[dict[str, Any]]:
        return [g for g in self.param_groups if isinstance(g.get("penalty"), _GRADUAL) and trainable(g)]

    def _show_pruned(self) -> None:
        """List the pruned weights in ``state``, where torch.distributed.checkpoint looks for what to load.

        It also takes a step of its own while ``state`` is empty. Most bases, but not SGD, take a parameter
        with any state for one that they have set up.
        """
        for parameter, pruned in self._pruned.items():
            if self.state[parameter] or isinstance(self.base, torch.optim.SGD):
                self.state[parameter]["pruned"] = pruned

    def _check(self, group: dict[str, Any]) -> bool:
        """Whether the group has anything to penalise. Refuses a penalty that cannot be honoured."""
        penalty, parameters = check_penalty(group), trainable(group)
        if type(penalty) is Zero or not parameters:
            return False
        if isinstance(self.base, torch.optim.LBFGS):
            raise ValueError("LBFGS has no single step for a prox to follow; use torchfb.ForwardBackward.")
        if group.get("lr") is None and not isinstance(penalty, Constraint):
            raise ValueError(
                f"{penalty!r} needs a learning rate for its step, and {type(self.base).__name__} has none; "
                "give it lr=, with relative_step=False for Adafactor."
            )
        if isinstance(penalty, _GRADUAL) and self.steps is None:
            raise ValueError(
                f"{penalty!r} tightens over the run, so give its length, as in Proximal(base, steps=epochs * "
                "len(loader)). steps=1 prunes at once."
            )
        if any(isinstance(term, _GRADUAL) for term in getattr(penalty, "terms", ())):
            raise ValueError(f"Proximal cannot tighten the sum {penalty!r}; use the base's weight_decay.")
        for parameter in parameters:
            if parameter.is_complex():
                raise TypeError(
                    "Complex parameters take no penalty; keep real ones and view them as complex."
                )
            check_shards(penalty, parameter)
        return True

    @torch.no_grad()
    def _admit(self, group: dict[str, Any]) -> None:
        """Check a new group in full, so that no step fails half done."""
        if not self._check(group):
            return
        penalty, parameters = group["penalty"], trainable(group)
        if not any(map(torch.nn.parameter.is_lazy, parameters)):
            penalty.group_value(list(map(_metric.widened, parameters)))  # refuses unsuitable shapes
        if not isinstance(penalty, _GRADUAL) and _metric.is_guessed(self.base, penalty):
            warn(
                f"The metric of {type(self.base).__name__} is unknown, so {penalty!r} takes the learning "
                "rate as its step, and training will not settle where loss + penalty is least. For that, use "
                "SGD, Adam, RMSprop or Adagrad.",
                TorchfbWarning,
            )

    def state_dict(self) -> dict[str, Any]:
        """The base's state with the pruned weights, as numbers and tensors. It holds no penalties."""
        for before in self._optimizer_state_dict_pre_hooks.values():
            before(self)
        for group in self._tightening():
            _gradual.allocate(group, self._pruned)
        self._show_pruned()
        saved = as_checkpoint(self.base.state_dict())
        for group, live in zip(saved["param_groups"], self.param_groups, strict=True):
            group |= {key: dict(_PLACEHOLDER) for key in UNSAVED if key in live}
        for key, parameter in self._keyed(saved):
            if parameter in self._pruned:
                saved["state"][key] = saved["state"].get(key, {}) | {"pruned": self._pruned[parameter]}
        for after in self._optimizer_state_dict_post_hooks.values():
            saved = after(self, saved) or saved
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from a :meth:`state_dict`, or from the base's own, keeping the penalties and ``steps``."""
        saved = dict(state_dict)
        for before in self._optimizer_load_state_dict_pre_hooks.values():
            saved = before(self, saved) or saved
        version = saved.pop("format_version", FORMAT_VERSION)
        saved = upgraded("proximal state", "This optimizer state", saved, version)
        states = {key: dict(state) for key, state in saved["state"].items()}
        pruned = {key: state.pop("pruned") for key, state in states.items() if "pruned" in state}
        with keeping_penalties(self.base):
            self.base.load_state_dict(saved | {"state": {key: s for key, s in states.items() if s}})
        self._pruned.clear()
        for key, parameter in self._keyed(saved):
            if key in pruned:
                self._pruned[parameter] = pruned[key].to(parameter.device, parameter.dtype, copy=True)
        self._show_pruned()
        for after in self._optimizer_load_state_dict_post_hooks.values():
            after(self)

    def _keyed(self, saved: dict[str, Any]) -> Iterator[tuple[Any, Tensor]]:
        """Each parameter, after its key in a state dict."""
        keys = chain.from_iterable(group["params"] for group in saved["param_groups"])
        return zip(keys, chain.from_iterable(group["params"] for group in self.param_groups), strict=True)

    def __getstate__(self) -> dict[str, Any]:
        return {"base": self.base, "steps": self.steps, "_pruned": self._pruned, "version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgraded("proximal pickle", "This optimizer", state, state.pop("version")))
