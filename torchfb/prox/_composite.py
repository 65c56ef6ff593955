"""Penalties with no prox: a penalty on a function of x, and a sum whose terms have no joint prox."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any, NoReturn

from torch import Tensor

from torchfb._support.checks import check_finite
from torchfb.prox._parameters import check_untracked, like, own_tensor
from torchfb.prox._penalty import Constraint, Penalty, brief


class WithoutProx(Penalty):
    """A penalty that only the method of multipliers can minimise."""

    def prox(self, x: Tensor, step: float | Tensor) -> NoReturn:
        """There is none."""
        self.refuse()

    def project(self, x: Tensor) -> NoReturn:
        """There is none."""
        self.refuse()

    def refuse(self) -> NoReturn:
        """Raise the error for a caller that needs a prox."""
        raise ValueError(
            f"No exact prox is known for {self!r}. torchfb.minimize and torchfb.glm can minimise it. An "
            "optimizer cannot: put the terms on different parameter groups, add a smooth stand-in for one to "
            "the loss, or subclass Penalty with the prox."
        )


class Composed(WithoutProx):
    """``penalty(function(x))``, as :meth:`Penalty.of` builds it."""

    def __init__(self, penalty: Penalty, function: Any) -> None:
        self.penalty, self.convex = penalty, penalty.convex
        self.function: Any = function if callable(function) else _as_matrix(function)

    def of(self, function: Any) -> Penalty:
        """This penalty on a function of x."""
        return compose(self.penalty, partial(_chained, self, Composed(self.penalty, function)))

    def image(self, x: Any) -> Any:
        """The function's value at x."""
        if not isinstance(matrix := self.function, Tensor):
            return self.function(x)
        if not isinstance(x, Tensor):
            raise TypeError(
                f"{self!r} multiplies one tensor, but x0 holds several. Give a penalty for each tensor, or "
                "pick one in a function: .of(lambda x: A @ x[0])."
            )
        if x.ndim not in (1, 2) or len(x) != matrix.shape[1]:
            raise ValueError(
                f"{self!r} needs an x with {matrix.shape[1]} rows, not one of shape {tuple(x.shape)}; "
                "transpose the matrix, or give .of a function."
            )
        return like(matrix, x) @ x

    def outputs(self, x: Any) -> list[Tensor]:
        """The tensors that the penalty sees."""
        image = self.image(x)
        tensors = list(image) if isinstance(image, tuple | list) else [image]
        if not (tensors and all(isinstance(it, Tensor) and it.is_floating_point() for it in tensors)):
            raise TypeError(
                f"The function in {self!r} must return a floating-point tensor, or a tuple of them; compute "
                "it with torch operations."
            )
        return tensors

    def value(self, x: Any) -> Tensor:
        """The penalty of the function's value."""
        return self.penalty.group_value(self.outputs(x))

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as the calls of ``of`` that built it, which name nothing private."""
        penalty, function = self.penalty, self.function
        if isinstance(function, partial) and function.func is _chained:
            outer, inner = function.args
            penalty, function = compose(penalty, outer.function), inner.function
        return operator.methodcaller("of", function), (penalty,)

    def __repr__(self) -> str:
        text = repr(self.penalty)
        return f"{f'({text})' if ' + ' in text else text}.of({brief(self.function)})"


class ComposedConstraint(Composed, Constraint):
    """A constraint on a function of x."""


def compose(penalty: Penalty, function: Any) -> Composed:
    """``penalty.of(function)``."""
    return (ComposedConstraint if isinstance(penalty, Constraint) else Composed)(penalty, function)


class Composite(WithoutProx):
    """A sum with no joint prox.

    Attributes:
        terms: All terms, as they were written.
        direct: The sum of those that a solver applies by their prox.
        others: The rest: those on a function of x, and then those on x itself.
    """

    def __init__(self, terms: Sequence[Penalty], direct: Penalty, others: Sequence[Penalty]) -> None:
        self.terms, self.direct, self.others = tuple(terms), direct, tuple(others)
        self.convex = all(term.convex for term in terms)

    def of(self, function: Any) -> Penalty:
        """Each term on a function of x."""
        return reduce(operator.add, (term.of(function) for term in self.terms))

    def value(self, x: Tensor) -> Tensor:
        """The sum of the terms' values."""
        return reduce(operator.add, (term(x) for term in self.terms))

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce, (operator.add, self.terms)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))


def finite_value(term: Penalty, x: Tensor) -> Tensor:
    """The value of a term that has a multiplier, forgiving the little by which it leaves its domain."""
    h, tensors = (term.penalty, term.outputs(x)) if isinstance(term, Composed) else (term, [x])
    return x.new_zeros(()) if isinstance(h, Constraint) else h.group_value(h.group_project(tensors))


def _chained(outer: Composed, inner: Composed, x: Any) -> Any:
    return outer.image(inner.image(x))


def _as_matrix(given: Any) -> Tensor:
    check_untracked("The matrix of .of", given)
    try:
        matrix = own_tensor("matrix", given)
    except TypeError:
        raise TypeError(
            f".of takes a function or a dense matrix, not a {type(given).__name__}. For a sparse tensor A, "
            "write .of(lambda x: A @ x)."
        ) from None
    if matrix.ndim != 2:
        raise ValueError(
            f".of takes a function or a matrix, not a tensor of shape {tuple(matrix.shape)}. For one linear "
            "form a·x, pass a[None]."
        )
    check_finite("The matrix of .of", matrix)
    return matrix
