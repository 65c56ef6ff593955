"""One step on a fixed objective: from parameters and a closure to the engine, and back."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from torchfb.methods import Method, Problem, State
from torchfb.optim._closure import NOT_FINITE, Replay
from torchfb.optim._progress import Progress
from torchfb.optim._variables import Variables


class Step:
    """A transaction on the parameters: :meth:`begin`, then :meth:`commit` or :meth:`undo`."""

    def __init__(self, groups: Sequence[dict[str, Any]], replay: Replay) -> None:
        self._groups, self._replay = groups, replay
        self._parameters = [parameter for group in groups for parameter in group["params"]]
        self._trainable = tuple(i for i, parameter in enumerate(self._parameters) if parameter.requires_grad)
        self._everything = self._variables = Variables(groups, self._trainable)
        self._original = self._start = self._everything.read()

    def begin(self) -> bool:
        """Project an infeasible start and call the closure, unless that has been done. False if it skips."""
        if self._replay.has_begun:
            return True
        self._start = self._everything.blocks.feasible(self._original)
        if self._start is not self._original:
            self._everything.write(self._start)
        return self._replay.first() is not None

    def resume(self, progress: Progress | None, method: Method) -> tuple[Problem, Progress]:
        """The problem that the closure poses, and the progress from which to go on."""
        with_gradient = {i for i in self._trainable if self._parameters[i].grad is not None}
        known = progress.members if progress else ()
        members = tuple(i for i in self._trainable if i in with_gradient or i in known)
        if len(with_gradient) < len(self._trainable):
            self._leave_out(set(self._trainable) - with_gradient, members)

        x, variables = self._start, self._variables
        if progress is None or not progress.fits(members, x):
            progress = Progress(members, State(x, x))
        elif not self._is_at(progress.state.x):
            progress = Progress(members, method.restart(progress.state, x))

        first = self._replay.shared(self._replay.first_value), variables.gradient()
        self._replay.share_gradients(dict(zip(members, variables.blocks.unpack(first[1]), strict=True)))
        start = progress.state.x
        problem = Problem(
            lambda x: first if x is start else self._trial(x), variables.blocks, dtypes=variables.dtypes
        )
        if not problem.is_finite(start):
            raise ValueError(NOT_FINITE)
        return problem, progress

    def commit(self, x: Tensor | None) -> None:
        """Leave ``x`` in the parameters; for None, the values that the step found."""
        if x is None:
            self._everything.write(self._original)
        else:
            self._variables.write(x)
        self._replay.finish()

    def undo(self) -> None:
        """Leave the parameters as the step found them."""
        self._everything.write(self._original)

    def _is_at(self, x: Tensor) -> bool:
        return self._variables.rounded(x).equal(self._variables.rounded(self._start))

    def _leave_out(self, idle: set[int], members: tuple[int, ...]) -> None:
        """Keep parameters that have no gradient from being moved or projected."""
        Variables(self._groups, self._trainable, held=set(self._trainable) - idle).write(self._original)
        self._variables = Variables(self._groups, members, held=idle)
        self._start = self._variables.read()

    def _trial(self, x: Tensor) -> tuple[Tensor, Callable[[], Tensor]]:
        self._variables.write(x)
        return self._replay.shared(self._replay.again()), self._trial_gradient

    def _trial_gradient(self) -> Tensor:
        self._replay.differentiate()
        return self._variables.gradient()
