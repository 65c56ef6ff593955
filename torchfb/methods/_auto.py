"""The default method: quasi-Newton on a fixed objective, stochastic on a changing one."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from torch import Tensor
from torch.linalg import vector_norm

from torchfb.methods._accelerated import Accelerated
from torchfb.methods._method import Method, State
from torchfb.methods._problem import Problem
from torchfb.methods._quasi_newton import QuasiNewton
from torchfb.methods._stochastic import Stochastic

_SELF_SCALING = QuasiNewton | Accelerated  # their first move is as long as f allows
_SAME_SLOPE = 1e-3  # far above the round-off of a norm, and far below what batches differ by
_LOOK_EVERY = 10  # a check costs a call, on top of about two a step


@dataclass(frozen=True)
class Auto(Method):
    """Take ``fixed`` while each step begins with the loss at which the last one ended, else ``changing``.

    ``changing`` evaluates its end point every tenth step, so that a wrong choice does not stick. The first
    step, before anything is known, is as short as that of ``changing``.

    Attributes:
        fixed: The method for an objective that stays the same.
        changing: The method for mini-batches and dropout.
    """

    fixed: Method = field(default_factory=QuasiNewton)
    changing: Stochastic = field(default_factory=Stochastic)

    def __post_init__(self) -> None:
        if not isinstance(self.fixed, Method) or isinstance(self.fixed, Auto | Stochastic):
            raise TypeError(f"fixed must be a method such as methods.Accelerated(), not {self.fixed!r}.")
        if not isinstance(self.changing, Stochastic):
            raise TypeError(f"changing must be a methods.Stochastic, not {self.changing!r}.")

    def update(self, problem: Problem, state: State) -> State:
        steps = state.memory.get("changing_steps", 0)
        changing = steps > 0 or state.memory.get("restarts", 0) > 1
        if "expected" in state.memory:
            changing = not _is_as_expected(problem, state)
        if changing != (steps > 0):
            state, steps = State(state.x, state.x), 0

        if state.step is None and not changing and isinstance(self.fixed, _SELF_SCALING):
            first = self.changing.update(problem, State(state.x, state.x))
            moved = state.advance(first.x, first.step)
        else:
            moved = (self.changing if changing else self.fixed).update(problem, state)
        memory = {name: value for name, value in moved.memory.items() if not name.startswith("expected")}
        if steps % _LOOK_EVERY == 0:
            memory["expected"] = problem.value(moved.x)
            if changing:
                memory["expected_slope"] = float(vector_norm(problem.gradient(moved.x)))
        memory["changing_steps"] = steps + 1 if changing else 0
        return replace(moved, memory=memory)

    def restart(self, state: State, x: Tensor) -> State:
        if state.memory.get("changing_steps"):
            return self.changing.restart(state, x)
        # Someone who moves x after every step hides whether the objective is fixed: assume that it is not.
        in_a_row = state.memory.get("restarts", 0) + 1 if state.iteration <= 2 else 1
        return State(x, x, memory={"restarts": in_a_row})


def _is_as_expected(problem: Problem, state: State) -> bool:
    """Whether f is what it was when the last step ended.

    Batches that are fitted perfectly all have one loss, so a return to the fixed form asks the gradient too.
    """
    if abs(problem.value(state.x) - state.memory["expected"]) > 10 * problem.slack(state.x):
        return False
    slope = state.memory.get("expected_slope")
    return slope is None or abs(float(vector_norm(problem.gradient(state.x))) - slope) < _SAME_SLOPE * slope


def form_of(method: Method, state: State | None) -> Method:
    """The form by which :class:`Auto` reached ``state``. Any other method is its own form."""
    if not isinstance(method, Auto):
        return method
    return method.changing if state and state.memory.get("changing_steps") else method.fixed


def fixed_form(method: Method, has_costly_prox: bool) -> Method:
    """The form for a fixed objective. ``quasi_newton`` saves calls of f, but makes many of the prox."""
    return Accelerated() if has_costly_prox and method == Auto() else form_of(method, None)


def suits(method: Method, state: State) -> bool:
    """Whether ``method`` can go on from ``state``: :class:`Stochastic` cannot from ``Auto``'s fixed form."""
    return not (isinstance(method, Stochastic) and state.memory.get("changing_steps") == 0)
