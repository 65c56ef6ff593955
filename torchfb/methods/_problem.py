"""The problem f + g as a method sees it, and one trial step on it."""

from __future__ import annotations

import math
import weakref
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import vector_norm

from torchfb.methods._blocks import Blocks


def inner(a: Tensor, b: Tensor) -> Tensor:
    """⟨a, b⟩ over all elements."""
    return a.dot(b) if a.ndim == 1 else a.flatten().dot(b.flatten())


def read(*scalars: Tensor) -> list[float]:
    """Bring several scalars back from the device in one transfer."""
    return torch.stack(scalars).tolist()


@dataclass
class _Evaluation:
    value: Tensor
    gradient: Tensor | Callable[[], Tensor]
    point: weakref.ref[Tensor]
    number: float | None = None  # the value once read from the device; NaN if the gradient is not finite
    penalty: Tensor | None = None


class Problem:
    """min f(x) + g(x), with all variables in one tensor.

    f is evaluated once for each tensor: the value and gradient are remembered while the tensor lives.

    Args:
        evaluate: Maps x to f(x) and ∇f(x), or to f(x) and a function that gathers ∇f(x) until the next call.
        blocks: The penalties, and the parts of x that they apply to.
        lipschitz: Works out the Lipschitz constant of ∇f, where it is known.
        magnitude: The size of terms that cancel in f, where they set its round-off.
        dtypes: Those in which f receives the parts of x, if some may be coarser than x's own.

    Attributes:
        blocks: The argument of that name.
        evaluations: Calls of f so far.
    """

    def __init__(
        self,
        evaluate: Callable[[Tensor], tuple[Tensor, Tensor | Callable[[], Tensor]]],
        blocks: Blocks,
        lipschitz: Callable[[], float] | None = None,
        magnitude: float = 0.0,
        dtypes: Iterable[torch.dtype] = (),
    ) -> None:
        self._evaluate, self.blocks, self._magnitude = evaluate, blocks, magnitude
        self._dtypes = tuple(dtypes)
        self._eps = max((torch.finfo(dtype).eps for dtype in self._dtypes), default=0.0)
        self._known: dict[int, _Evaluation] = {}
        self.lipschitz = lipschitz
        self.evaluations = 0

    def value(self, x: Tensor) -> float:
        """f(x), or NaN if f or its gradient is not finite there."""
        known = self._at(x)
        if known.number is None:
            return self.measure(x, self.gradient(x).sum())[0]
        return known.number

    def gradient(self, x: Tensor) -> Tensor:
        """∇f(x)."""
        known = self._at(x)
        if not isinstance(known.gradient, Tensor):
            known.gradient = known.gradient()
        return known.gradient

    def _value_and_gradient(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """f(x) and ∇f(x), with no read from the device."""
        return self._at(x).value, self.gradient(x)

    def _with_smooth_term(self, evaluate: Callable[[Tensor], tuple[Tensor, Tensor]]) -> Problem:
        """The problem with another f."""
        return Problem(evaluate, self.blocks, dtypes=self._dtypes)

    def _with_ridges_in_f(self) -> Problem:
        """For a smooth g: the problem whose f is f + g. Use it only for values and gradients."""
        if self.blocks.is_zero:
            return self

        def evaluate(x: Tensor) -> tuple[Tensor, Tensor]:
            return self._at(x).value + self.penalty(x), self.gradient(x) + self.blocks.gradient(x)

        return Problem(evaluate, self.blocks, magnitude=self._magnitude, dtypes=self._dtypes)

    def is_finite(self, x: Tensor) -> bool:
        """Whether f and its gradient are finite at ``x``."""
        return not math.isnan(self.value(x))

    def penalty(self, x: Tensor) -> Tensor:
        """g(x)."""
        if (known := self._known.get(id(x))) is None:
            return self.blocks.value(x)
        if known.penalty is None:
            known.penalty = self.blocks.value(x)
        return known.penalty

    def prox(self, x: Tensor, step: float) -> Tensor:
        """The prox of ``step·g`` at ``x``."""
        return self.blocks.prox(x, step)

    def project(self, x: Tensor) -> Tensor:
        """P(x), the projection onto the domain of g."""
        return self.blocks.project(x)

    def forward_backward(self, x: Tensor, step: float) -> Tensor:
        """FB(x), the prox of ``step·g`` at ``x − step·∇f(x)``."""
        return self.blocks.forward_backward(x, self.gradient(x), step)

    def eps(self, x: Tensor) -> float:
        """The relative round-off of ``x`` as f receives it."""
        return max(torch.finfo(x.dtype).eps, self._eps)

    def slack(self, x: Tensor) -> float:
        """The change of f near ``x`` that round-off can explain."""
        eps = max(self.eps(x), torch.finfo(self._at(x).value.dtype).eps)
        return 10 * eps * max(abs(self.value(x)), self._magnitude)

    def measure(self, x: Tensor, *scalars: Tensor) -> list[float]:
        """f(x) and ``scalars``, in one read from the device. f(x) counts as NaN unless all are finite."""
        known = self._at(x)
        numbers = read(known.value, *scalars)
        known.number = numbers[0] = numbers[0] if math.isfinite(sum(numbers)) else math.nan
        return numbers

    def _at(self, x: Tensor) -> _Evaluation:
        key = id(x)
        if (known := self._known.get(key)) is None:
            self.evaluations += 1
            owner = weakref.ref(self)  # a strong reference would keep gradients alive in a cycle
            point = weakref.ref(x, lambda _: (problem := owner()) and problem._known.pop(key, None))
            known = self._known[key] = _Evaluation(*self._evaluate(x), point)
        return known


class Trial:
    """A candidate move from ``start`` to ``x``, measured with one read from the device.

    With u = x − start and p = ∇f(x) − ∇f(start):

    Attributes:
        x: The candidate; FB(start) unless another point is given.
        step: The step that led to it.
        value: f(x), or NaN if anything about the trial is not finite.
        move: u.
        distance: ‖u‖.
        gradient_change: ‖p‖.
        curvature: ⟨p, u⟩.
        slope: ⟨∇f(start), u⟩.
        extras: The numbers that ``also(trial, p)`` asked for, which share that one read.
    """

    def __init__(
        self,
        problem: Problem,
        start: Tensor,
        step: float,
        x: Tensor | None = None,
        *,
        also: Callable[[Trial, Tensor], Iterable[Tensor]] = lambda trial, p: (),
    ) -> None:
        self.problem, self.start, self.step, self._also = problem, start, step, also
        self.x = problem.forward_backward(start, step) if x is None else x
        self._second: Trial | None = None
        self.move = self.x - start
        self._measure()

    def _measure(self) -> None:
        gradient, u = self.problem.gradient(self.start), self.move
        p = self.problem.gradient(self.x) - gradient
        measures = self.problem.measure(
            self.x, vector_norm(u), vector_norm(p), inner(p, u), inner(gradient, u), *self._also(self, p)
        )
        self.value, self.distance, self.gradient_change, self.curvature, self.slope, *self.extras = measures

    @property
    def second(self) -> Trial:
        """The trial from ``x`` with the same step: S, v and q where this one has L, u and p."""
        if self._second is None:
            self._second = Trial(self.problem, self.x, self.step)
        return self._second

    @property
    def finite(self) -> bool:
        """Whether all is finite here, and in :attr:`second` if that has been taken."""
        return not math.isnan(self.value) and (self._second is None or self._second.finite)

    @property
    def rise(self) -> float:
        """f(x) − f(start)."""
        return self.value - self.problem.value(self.start)
