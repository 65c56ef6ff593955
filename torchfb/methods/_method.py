"""What a method is: a map from one state to the next."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torchfb.methods._problem import Problem


@dataclass(frozen=True)
class State:
    """All that a method carries between iterations. Never change its tensors in place.

    Attributes:
        x: The iterate xₙ: all variables in one tensor.
        previous: xₙ₋₁, which is ``x`` itself at the start.
        iteration: n, the number of the coming iteration, counted from 1.
        step: The last accepted step, or None at the start.
        memory: The method's own tensors and numbers, by name. Checkpoints hold them.
    """

    x: Tensor
    previous: Tensor
    iteration: int = 1
    step: float | None = None
    memory: Mapping[str, Any] = field(default_factory=dict)

    def advance(self, x: Tensor, step: float | None = None, **memory: Any) -> State:
        """The state after a move to ``x``. Entries of ``memory`` that are not given are kept."""
        step = self.step if step is None else step
        return State(x, self.x, self.iteration + 1, step, {**self.memory, **memory})


class Method(ABC):
    """A forward–backward method. Subclass it as a frozen dataclass of its parameters."""

    @abstractmethod
    def update(self, problem: Problem, state: State) -> State:
        """Take one iteration, and return ``state.advance(...)``."""

    def restart(self, state: State, x: Tensor) -> State:
        """The state from which to go on after the user has moved the variables to ``x``."""
        return State(x, x)

    @property
    def name(self) -> str:
        """The class's name in snake case, as ``method=`` and tables spell it."""
        return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", type(self).__name__).lower()


def next_state(method: Method, problem: Problem, state: State) -> State:
    """``method.update``, refusing the slips that a user's own method may make."""
    moved = method.update(problem, state)
    if not (isinstance(moved, State) and isinstance(moved.x, Tensor) and moved.x.shape == state.x.shape):
        raise TypeError(
            f"{type(method).__name__}.update must return state.advance(x), with x a tensor like state.x."
        )
    return moved
