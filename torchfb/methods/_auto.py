"""The default method, and the settings of the one for mini-batches."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

from torchfb._compat import FORMAT_VERSION
from torchfb._support.checks import check_range
from torchfb.methods._accelerated import Accelerated
from torchfb.methods._broyden import Broyden
from torchfb.methods._method import Method, State
from torchfb.methods._problem import Problem
from torchfb.methods._quasi_newton import QuasiNewton


@dataclass(frozen=True)
class Stochastic(Method):
    """The method of :class:`~torchfb.ForwardBackward` for mini-batches: Adam's direction, at searched rates.

    A function given to :func:`minimize` or a solver has no noise to average, so there it is ``accelerated``.

    Attributes:
        momentum: Adam's β₁ in a run of 10,000 ``steps`` or more. Other runs take its square.
    """

    momentum: float = 0.9

    def __post_init__(self) -> None:
        check_range("momentum", self.momentum, 0, 1, "[)")

    def update(self, problem: Problem, state: State) -> State:
        return Accelerated().update(problem, state)


@dataclass(frozen=True)
class Auto(Method):
    """Take ``fixed`` while each step begins with the loss at which the last one ended, else ``changing``.

    Only the optimizer can meet an objective that changes. Its first step is one of ``changing``.

    Attributes:
        fixed: The method for an objective that stays the same.
        changing: The method for mini-batches and dropout.
    """

    fixed: Method = field(default_factory=Broyden)
    changing: Stochastic = field(default_factory=Stochastic)

    def __post_init__(self) -> None:
        if not isinstance(self.fixed, Method) or isinstance(self.fixed, Auto | Stochastic):
            raise TypeError(f"fixed must be a method such as methods.Accelerated(), not {self.fixed!r}.")
        if not isinstance(self.changing, Stochastic):
            raise TypeError(f"changing must be a methods.Stochastic, not {self.changing!r}.")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        was_default = state.pop("format_version", None) is None and state["fixed"] == QuasiNewton()
        vars(self).update(state | {"fixed": Broyden()} if was_default else state)

    def update(self, problem: Problem, state: State) -> State:
        """An iteration of ``fixed``, which notes the loss that the next step should begin with."""
        moved = self.fixed.update(problem, state)
        return replace(moved, memory={**moved.memory, "expected": problem.value(moved.x)})


def fixed_form(method: Method, has_costly_prox: bool = False) -> Method:
    """The form for a fixed objective. ``quasi_newton`` saves calls of f, but makes many of the prox."""
    if not isinstance(method, Auto):
        return method
    return Accelerated() if has_costly_prox and method == Auto() else method.fixed
