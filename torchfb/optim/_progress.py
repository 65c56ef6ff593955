"""The optimizer's state, and its form in a checkpoint."""

from __future__ import annotations

from dataclasses import asdict, dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchfb.methods import State
from torchfb.optim._plateau import Plateau


@dataclass(frozen=True)
class Progress:
    """All that the optimizer carries from one step to the next.

    Attributes:
        members: The positions of the parameters that make up ``state.x``: those that have had a gradient.
        state: The method's state.
        plateau: Whether the optimum has been reached.
    """

    members: tuple[int, ...]
    state: State
    plateau: Plateau = field(default_factory=Plateau)

    def fits(self, members: tuple[int, ...], x: Tensor) -> bool:
        """Whether this is progress on those parameters, packed in that shape and dtype."""
        return (self.members, self.state.x.shape, self.state.x.dtype) == (members, x.shape, x.dtype)

    def to_dict(self) -> dict[str, Any]:
        """A flat dict of numbers and tensors."""
        state = self.state
        return {
            "members": torch.tensor(self.members, device="cpu"),
            "x": state.x,
            "previous": state.previous,
            "iteration": state.iteration,
            "step_size": state.step or 0.0,
            **{f"memory.{name}": value for name, value in state.memory.items()},
            **{f"plateau.{name}": value for name, value in asdict(self.plateau).items() if value is not None},
        }

    @classmethod
    def from_dict(cls, saved: dict[str, Any], device: torch.device) -> Progress:
        """The inverse of :meth:`to_dict`, with the tensors on ``device``."""

        def moved(value: Any) -> Any:
            if type(value) is tuple:
                return tuple(map(moved, value))
            return value.to(device) if isinstance(value, Tensor) else value

        def section(prefix: str) -> dict[str, Any]:
            return {
                name.removeprefix(prefix): moved(value)
                for name, value in saved.items()
                if name.startswith(prefix)
            }

        x = saved["x"].to(device)
        previous = x if saved["iteration"] == 1 else saved["previous"].to(device)
        state = State(x, previous, saved["iteration"], saved["step_size"] or None, section("memory."))
        return cls(tuple(saved["members"].tolist()), state, Plateau(**section("plateau.")))
