"""The interfaces of a penalty and of a constraint."""

from __future__ import annotations

import math
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from torchfb._support.subclasses import reset_outdated
from torchfb.prox._numerics import length, round_off
from torchfb.prox._pieces import Pieces

Jacobian = Callable[[Tensor], Tensor]


class Penalty(ABC):
    """The term g of ``f + g``: a penalty, or a constraint (0 on its set and infinite elsewhere).

    A subclass defines :meth:`value` and :meth:`prox`, and :meth:`project` if g is not finite everywhere.
    None of them may change its argument. Drivers call the ``group_`` methods, which treat each tensor
    alone; a penalty that couples the tensors of its group sets ``joint`` and overrides them.

    A norm that also defines :meth:`dual_norm` gets a duality gap from the linear solvers. Any other convex
    penalty gets one by defining :meth:`conjugate`.

    Attributes:
        joint: Whether g couples the tensors of its group.
        separable: Whether g is a sum over single elements. If so, :meth:`prox` also takes a tensor
            shaped like ``x`` as its step.
        convex: Whether g is convex. If not, its prox may jump, and solvers promise only a fixed point of
            the forward–backward step.
    """

    joint: bool = False
    separable: bool = False
    convex: bool = True

    def __init_subclass__(cls, **options: object) -> None:
        """Shortcuts for one prox do not pass to a subclass that has another."""
        super().__init_subclass__(**options)
        public = ("prox_jacobian", "dual_norm", "conjugate", "violation")
        private = (
            "_is_uniform",
            "_is_norm",
            "_pieces",
            "_on_rows",
            "_unblocked",
            "_group_means",
            "_pooled",
        )
        definition = {"value", "prox", "project", "group_value", "group_prox"}
        reset_outdated(cls, Penalty, definition, public + private)

    @abstractmethod
    def value(self, x: Tensor) -> Tensor:
        """g(x), as a tensor with no dimensions. Calling the penalty does the same."""

    @abstractmethod
    def prox(self, x: Tensor, step: float) -> Tensor:
        """The minimiser over z of ``step·g(z) + ½‖z − x‖²``."""

    def project(self, x: Tensor) -> Tensor:
        """The point nearest to ``x`` at which g is finite; ``x`` itself for a finite penalty."""
        return x

    def prox_jacobian(self, x: Tensor, step: float) -> Jacobian | None:
        """The derivative of :meth:`prox` at ``x``, which speeds up ``quasi_newton``; None if it is unknown.

        Returns:
            A linear function of tensors shaped like ``x``, or like a stack of them along a new first
            dimension. It must not change its argument. At a kink, either side's derivative will do.
        """
        return None

    def dual_norm(self, v: Tensor) -> Tensor:
        """The least s ≥ 0 for which v/s lies in the conjugate's domain: ``max|v|/lam`` for :class:`L1`.

        For a penalty that defines :meth:`conjugate`, the default is 0: the conjugate is finite everywhere.

        Raises:
            NotImplementedError: It is not known.
        """
        if not self._is_norm():
            return v.new_zeros(())
        raise NotImplementedError(f"{type(self).__name__} has no dual norm.")

    def conjugate(self, v: Tensor) -> Tensor:
        """g*(v), the supremum over x of ⟨v, x⟩ − g(x).

        The default is a norm's: 0 where :meth:`dual_norm` is at most 1, and infinite elsewhere.
        """
        return v.new_zeros(()).where(self.dual_norm(v) <= 1 + round_off(v), math.inf)

    def violation(self, v: Tensor) -> Tensor:
        """For each block of x, how far zero is from optimal when the loss's gradient is −v.

        It is at most 1 where zero is optimal. If the largest is above 1, dividing v by that makes zero
        optimal everywhere. It broadcasts to the shape of ``v``. With a value for each row, the solvers work
        only on the rows that matter. The default is a norm's :meth:`dual_norm`, for x as one block.
        """
        if not self._is_norm():
            raise NotImplementedError(f"{type(self).__name__} does not say where zero is optimal.")
        return self.dual_norm(v)

    def of(self, function: Any) -> Penalty:
        """This penalty on ``function(x)``, for :func:`torchfb.minimize` and :func:`torchfb.glm`.

        The result has a value but no prox, so the optimizers refuse it.

        Args:
            function: A differentiable function from x to a tensor, or to a tuple of them. Or a dense
                matrix, which stands for ``matrix @ x``.
        """
        from torchfb.prox._composite import compose

        return compose(self, function)

    def __call__(self, x: Tensor) -> Tensor:
        return self.value(x)

    def __add__(self, other: Penalty) -> Penalty:
        """The sum of two penalties. Without an exact prox, only ``minimize`` and the GLM solvers take it."""
        from torchfb.prox._sum import add  # the rules name every subclass

        return add(self, other) if isinstance(other, Penalty) else NotImplemented

    def __repr__(self) -> str:
        settings = (f"{name}={brief(value)}" for name, value in vars(self).items() if name[0] != "_")
        return f"{type(self).__name__}({', '.join(settings)})"

    def group_value(self, tensors: Sequence[Tensor]) -> Tensor:
        """The value of a group of tensors."""
        return sum((self(x) for x in tensors[1:]), self(tensors[0]))

    def group_prox(self, tensors: Sequence[Tensor], step: float) -> list[Tensor]:
        """The prox of a group of tensors."""
        return [self.prox(x, step) for x in tensors]

    def group_project(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """The projection of a group of tensors."""
        return [self.project(x) for x in tensors]

    def _detached(self) -> Penalty:
        """The penalty at its tensors' present values, with no gradients; itself if none requires one."""
        settings = {name: _detached(value) for name, value in getattr(self, "__dict__", {}).items()}
        if all(value is getattr(self, name) for name, value in settings.items()):
            return self
        other, is_built_in = object.__new__(type(self)), type(self).__module__.startswith("torchfb.")
        for name, value in settings.items():  # solvers take a built-in penalty's numbers as floats
            is_number = is_built_in and isinstance(value, Tensor) and not value.ndim
            vars(other)[name] = value.item() if is_number else value
        return other

    def _is_uniform(self) -> bool:
        """Whether g treats all elements alike, so that a driver may join a group's tensors into one."""
        return False

    def _is_costly(self, x: Tensor) -> bool:
        """Whether a prox on tensors like ``x`` is too slow to call many times in an iteration."""
        return False

    def _is_norm(self) -> bool:
        """Whether the conjugate, if it is known, is 0 on its domain."""
        return type(self).conjugate is Penalty.conjugate

    def _pieces(self, x: Tensor) -> Pieces | None:
        """g on tensors like ``x``, if it is an L1 norm within bounds."""
        return None

    def _on_rows(self, rows: Tensor, x: Tensor) -> Penalty | None:
        """The terms for ``x[rows]``, if g is a sum over rows or groups of rows, and takes a step for each."""
        return None

    def _group_means(self, values: Tensor) -> Tensor:
        """``values``, which has an entry for each slice, averaged over the slices that g couples by label."""
        return values

    def _pooled(self, values: Tensor) -> Tensor:
        """``values``, shaped like x, averaged over the entries for which :meth:`prox` needs one step.

        A subclass with a prox of its own takes a step for each entry only if it says itself that it does.
        """
        owners = (vars(owner) for owner in (self, *type(self).__mro__))
        is_separable = next(own for own in owners if own.keys() & {"prox", "separable"}).get("separable")
        return values if is_separable else values.mean()

    def _unblocked(self, v: Tensor) -> Tensor:
        """What is left of ``v`` once a subgradient at zero has cancelled as much of it as it can."""
        return self.prox(v, 1.0)


class Constraint(Penalty):
    """The indicator of a closed set: 0 on it and infinite elsewhere. A subclass defines :meth:`project`."""

    @abstractmethod
    def project(self, x: Tensor) -> Tensor:
        """The point of the set nearest to ``x``."""

    def prox(self, x: Tensor, step: float | Tensor) -> Tensor:
        """The projection of ``x``, whatever the step."""
        return self.project(x)

    def value(self, x: Tensor) -> Tensor:
        """0 if ``x`` is in the set up to round-off, relative to its dtype and size; otherwise infinity."""
        return x.new_full((), math.inf).masked_fill(self._contains(x.detach()), 0)

    def _contains(self, x: Tensor) -> Tensor:
        return length(x - self.project(x)) <= round_off(x) * length(x)


def _detached(value: Any) -> Any:
    if isinstance(value, Penalty):
        return value._detached()
    if isinstance(value, tuple) and value and isinstance(value[0], Penalty):
        terms = tuple(map(_detached, value))
        return value if all(map(operator.is_, terms, value)) else terms
    return value.detach().clone() if isinstance(value, Tensor) and value.requires_grad else value


def brief(value: object) -> str:
    """A setting as a penalty's repr shows it."""
    if isinstance(value, Tensor):
        return f"<tensor of shape {tuple(value.shape)}>"
    if isinstance(value, tuple) and len(value) > 8:
        return f"<{len(value)} labels>"
    return getattr(value, "__name__", None) or repr(value)
