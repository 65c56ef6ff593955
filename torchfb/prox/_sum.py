"""Sums of penalties, and when their prox is exact.

The prox of g + h is h's prox after g's whenever h's prox keeps every subgradient of g valid, and a longer
chain is exact when each of its pairs is. A squared norm can join any penalty, by rescaling x and the step.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from copy import copy
from functools import reduce
from itertools import combinations, starmap
from typing import Any

import torch
from torch import Tensor

from torchfb.prox._composite import Composed, Composite
from torchfb.prox._constraints import Box, L1Ball, L2Ball, NonNegative, Simplex
from torchfb.prox._elementwise import L1, ElasticNet, SquaredL2, Zero, decay
from torchfb.prox._norms import GroupL2, L2Norm, SortedL1
from torchfb.prox._numerics import least_factor, peak
from torchfb.prox._orthogonal import Orthogonal
from torchfb.prox._parameters import in_order, labelled, labels_of, on_host
from torchfb.prox._penalty import Constraint, Jacobian, Penalty
from torchfb.prox._pieces import Pieces
from torchfb.prox._spectral import Nuclear, PositiveSemidefinite
from torchfb.prox._variation import TotalVariation

# Kinds are compared exactly throughout, since a user's subclass may have another prox.
NORMS = (L1, L2Norm, GroupL2, SortedL1, Nuclear, TotalVariation)
_HOMOGENEOUS = (*NORMS, NonNegative, PositiveSemidefinite)
_LAST_IN_CHAIN = (Nuclear, L1, NonNegative, Box, L1Ball, GroupL2, L2Norm, L2Ball)


class Sum(Penalty):
    """The terms of a chain, in the order in which their proxes apply, plus ``l2·‖x‖²``."""

    def __init__(self, chain: Sequence[Penalty], l2: float) -> None:
        self.chain, self.l2 = tuple(chain), l2
        self.joint = any(term.joint for term in chain)
        self.separable = all(term.separable for term in chain)
        self.convex = all(term.convex for term in chain)

    @property
    def terms(self) -> tuple[Penalty, ...]:
        """All terms, the squared norm included."""
        return (*self.chain, SquaredL2(self.l2)) if isinstance(self.l2, Tensor) or self.l2 else self.chain

    def value(self, x: Tensor) -> Tensor:
        """The sum of the terms' values."""
        return self.group_value([x])

    def prox(self, x: Tensor, step: Any) -> Tensor:
        """The terms' proxes, one after another."""
        return self.group_prox([x], step)[0]

    def project(self, x: Tensor) -> Tensor:
        """The terms' projections, one after another."""
        return self.group_project([x])[0]

    def prox_jacobian(self, x: Tensor, step: float) -> Jacobian | None:
        """The chain rule, if all terms know their derivatives."""
        links = []
        for term in (SquaredL2(self.l2), *self.chain) if self.l2 else self.chain:
            if (link := term.prox_jacobian(x, step)) is None:
                return None
            links.append(link)
            x = term.prox(x, step)
            if type(term) is SquaredL2:
                step *= decay(self.l2, step)  # type: ignore[assignment]
        return lambda v: reduce(lambda result, link: link(result), links, v)

    def violation(self, v: Tensor) -> Tensor:
        """That of the last norm, for what the other terms leave of ``v``."""
        norms = [term for term in self.chain if not isinstance(term, Constraint)]
        last = (norms or self.chain)[-1]
        violation = last.violation(self._left_for(last, v))
        if len(norms) > 1 and type(norms[0]) is L1 and isinstance(vars(last).get("lam"), Tensor):
            # A group with no strength of its own has only the L1 norm's.
            return violation.where(violation.isfinite(), norms[0].violation(self._left_for(norms[0], v)))
        return violation

    def dual_norm(self, v: Tensor) -> Tensor:
        """0 with a squared norm or a ball. For a sum of norms, it is found by bisection."""
        if pieces := self._pieces(v):
            return pieces.dual_norm(v)
        if self.l2 or type(self.chain[-1]) in (L1Ball, L2Ball) or not v.any():
            return v.new_zeros(())
        if not self._is_norm():
            raise NotImplementedError(f"The conjugate of {self!r} is not known.")
        return v.new_tensor(least_factor(lambda s: bool(self.violation(v / s).max() <= 1), float(peak(v))))

    def conjugate(self, v: Tensor) -> Tensor:
        """With a squared norm, the supremum is at a prox. A ball meets what the other terms leave."""
        if not self.convex:
            raise NotImplementedError(f"{self!r} is not convex.")
        if self.l2:
            step = 1 / (2 * self.l2)
            x = Sum(self.chain, 0.0).prox(step * v, step)
            return (v * x).sum() - self.value(x)
        if pieces := self._pieces(v):
            return pieces.conjugate(v)
        if type(ball := self.chain[-1]) in (L1Ball, L2Ball):
            return ball.conjugate(self._left_for(ball, v))
        return super().conjugate(v)

    def group_value(self, tensors: Sequence[Tensor]) -> Tensor:
        """The value of a group of tensors."""
        return reduce(operator.add, (term.group_value(tensors) for term in self.terms))

    def group_prox(self, tensors: Sequence[Tensor], step: Any) -> list[Tensor]:
        """The prox of a group of tensors."""
        if self.l2 or isinstance(self.l2, Tensor):
            factor = decay(self.l2, step)
            tensors, step = [x * factor for x in tensors], step * factor
        for term in self.chain:
            tensors = term.group_prox(tensors, step)
        return list(tensors)

    def group_project(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        """The projection of a group of tensors."""
        for term in self.chain:
            tensors = term.group_project(tensors)
        return list(tensors)

    def _is_uniform(self) -> bool:
        return all(term._is_uniform() for term in self.chain)

    def _is_costly(self, x: Tensor) -> bool:
        return any(term._is_costly(x) for term in self.chain)

    def _is_norm(self) -> bool:
        return not self.l2 and all(map(_is_homogeneous, self.chain))

    def _pieces(self, x: Tensor) -> Pieces | None:
        parts = [term._pieces(x) for term in self.terms]
        return None if any(part is None for part in parts) else reduce(operator.add, parts)

    def _on_rows(self, rows: Tensor, x: Tensor) -> Penalty | None:
        chain = [part for term in self.chain if (part := term._on_rows(rows, x))]
        return type(self)(chain, self.l2) if len(chain) == len(self.chain) else None

    def _group_means(self, values: Tensor) -> Tensor:
        return reduce(lambda means, term: term._group_means(means), self.chain, values)

    def _pooled(self, values: Tensor) -> Tensor:
        for term in self.chain:
            values = term._pooled(values) if values.ndim else values
        return values

    def _left_for(self, last: Penalty, v: Tensor) -> Tensor:
        """``v`` less what the subgradients at zero of all terms but ``last`` can cancel."""
        return reduce(lambda left, term: left if term is last else term._unblocked(left), self.chain, v)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle names the terms, which are public, and not this class."""
        return reduce, (operator.add, self.terms)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))


class Intersection(Sum, Constraint):
    """A sum of constraints, which is a constraint too."""


class LiveSum(Penalty):
    """A sum whose terms merge, and hold a tensor that may change. They are merged afresh for each use."""

    def __init__(self, terms: Sequence[Penalty]) -> None:
        self.terms = tuple(terms)
        now = self._now()
        self.joint, self.separable, self.convex = now.joint, now.separable, now.convex

    def value(self, x: Tensor) -> Tensor:
        return self._now().value(x)

    def prox(self, x: Tensor, step: Any) -> Tensor:
        return self._now().prox(x, step)

    def project(self, x: Tensor) -> Tensor:
        return self._now().project(x)

    def prox_jacobian(self, x: Tensor, step: float) -> Jacobian | None:
        return self._now().prox_jacobian(x, step)

    def dual_norm(self, v: Tensor) -> Tensor:
        return self._now().dual_norm(v)

    def conjugate(self, v: Tensor) -> Tensor:
        return self._now().conjugate(v)

    def violation(self, v: Tensor) -> Tensor:
        return self._now().violation(v)

    def group_value(self, tensors: Sequence[Tensor]) -> Tensor:
        return self._now().group_value(tensors)

    def group_prox(self, tensors: Sequence[Tensor], step: Any) -> list[Tensor]:
        return self._now().group_prox(tensors, step)

    def group_project(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        return self._now().group_project(tensors)

    def of(self, function: Any) -> Penalty:
        if isinstance(self._now(), Composite):
            return reduce(operator.add, (term.of(function) for term in self.terms))
        return super().of(function)

    def _now(self) -> Penalty:
        return _sum_of(_merged(self.terms))

    def _detached(self) -> Penalty:
        return _sum_of(_merged([term._detached() for term in self.terms]))

    def _pooled(self, values: Tensor) -> Tensor:
        return self._now()._pooled(values)

    def __reduce__(self) -> tuple[Any, ...]:
        return reduce, (operator.add, self.terms)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.terms))


class LiveIntersection(LiveSum, Constraint):
    """Such a sum of constraints."""


def add(left: Penalty, right: Penalty) -> Penalty:
    """``left + right``."""
    given = (*terms_of(left), *terms_of(right))
    total = _sum_of(terms := _merged(given))
    if len(terms) < len(given) and any(term._detached() is not term for term in given):
        return (LiveIntersection if isinstance(total, Constraint) else LiveSum)(given)
    return total


def _merged(given: Sequence[Penalty]) -> list[Penalty]:
    """The terms, with those of one kind made into one."""
    terms: list[Penalty] = []
    for term in given:
        for index, other in enumerate(terms):
            if merged := _merge(other, term):
                terms[index] = merged
                break
        else:
            terms.append(term)
    return terms


def _sum_of(terms: Sequence[Penalty]) -> Penalty:
    """If the sum has no exact prox, some terms share one and the rest get multipliers.

    The prox goes first to terms that are not convex, then to constraints, then in the order written.
    """
    direct: list[Penalty] = []
    others: list[Penalty] = [term for term in terms if isinstance(term, Composed)]
    on_x = [term for term in terms if not isinstance(term, Composed)]
    for term in sorted(on_x, key=lambda term: (term.convex, not isinstance(term, Constraint))):
        is_exact = all(starmap(_may_follow, combinations(_chain([*direct, term]), 2)))
        (direct if is_exact else others).append(term)
    return Composite(terms, _exact_sum(direct), others) if others and terms[1:] else _exact_sum(terms)


def split(penalty: Penalty) -> tuple[Penalty, tuple[Penalty, ...]]:
    """The part of ``penalty`` that has a prox, and the terms that need multipliers."""
    if isinstance(penalty, Composite):
        return penalty.direct, penalty.others
    return (Zero(), (penalty,)) if isinstance(penalty, Composed) else (penalty, ())


def terms_of(penalty: Penalty) -> tuple[Penalty, ...]:
    """The simplest penalties that add up to ``penalty``."""
    if isinstance(penalty, Sum | LiveSum | Composite):
        return penalty.terms
    if type(penalty) is ElasticNet:
        return L1(penalty.lam), SquaredL2(penalty.l2)
    return () if type(penalty) is Zero else (penalty,)


def _exact_sum(terms: Sequence[Any]) -> Penalty:
    if len(terms) < 2:
        return terms[0] if terms else Zero()
    kind = Intersection if all(isinstance(term, Constraint) for term in terms) else Sum
    return kind(_chain(terms), next((term.lam for term in terms if type(term) is SquaredL2), 0))


def _chain(terms: Sequence[Penalty]) -> list[Penalty]:
    return sorted((term for term in terms if type(term) is not SquaredL2), key=_place)


def _place(term: Penalty) -> int:
    return _LAST_IN_CHAIN.index(type(term)) if type(term) in _LAST_IN_CHAIN else -1


def _may_follow(first: Penalty, second: Penalty) -> bool:
    """Whether ``second``'s prox after ``first``'s is the prox of their sum."""
    kind, then = type(first), type(second)
    if isinstance(second, L2Ball) and second.dim is not None:  # it rescales each slice, which keeps the signs
        return then is L2Ball and kind in (L1, NonNegative)
    if then in (L2Norm, L2Ball):  # they only rescale a tensor
        return _is_homogeneous(first) and not first.joint
    if then in (GroupL2, L1Ball):  # they keep each sign, or give zero
        return kind in (L1, NonNegative)
    if kind is L1:  # in one dimension, a constrained minimum is the free one, clamped
        return then in (NonNegative, Box)
    is_uniform = not any(isinstance(setting, Tensor) for setting in vars(second).values())
    if kind is TotalVariation:  # one non-decreasing map for all elements keeps their order
        return then in (L1, NonNegative, Box) and is_uniform
    if kind is SortedL1:
        return then is L1 and is_uniform
    return kind is PositiveSemidefinite and then is Nuclear


def _is_homogeneous(term: Penalty) -> bool:
    return _is_homogeneous(term.penalty) if type(term) is Orthogonal else type(term) in _HOMOGENEOUS


def _merge(one: Any, other: Any) -> Penalty | None:
    """One penalty equal to the sum of two of a kind, if there is one."""
    kinds = {type(one), type(other)}
    if kinds in ({NonNegative}, {PositiveSemidefinite}):
        return one
    if kinds <= {Box, NonNegative}:
        return Box(
            _combine(torch.maximum, one.lower, other.lower), _combine(torch.minimum, one.upper, other.upper)
        )
    if Simplex in kinds and kinds & {Box, NonNegative}:
        simplex, box = (copy(one), other) if type(one) is Simplex else (copy(other), one)
        if type(box) is Box:
            simplex._box = _merge(box, simplex._box or NonNegative())
        return simplex
    if kinds == {L1Ball} or (kinds == {L2Ball} and one.dim == other.dim):
        return one if one.radius <= other.radius else other
    if len(kinds) == 1 and kinds <= {SquaredL2, *_HOMOGENEOUS} and _settings(one) == _settings(other):
        merged = copy(one)
        merged.lam = _combine(torch.add, one.lam, other.lam)
        return merged
    return None


def _settings(term: Penalty) -> dict[str, Any]:
    return {name: setting for name, setting in vars(term).items() if name != "lam" and name[0] != "_"}


def _combine(operation: Callable[[Tensor, Tensor], Tensor], *values: float | Tensor) -> float | Tensor:
    """Apply ``operation`` to two parameters, each a number or a tensor."""
    vectors = [value for value in values if isinstance(value, Tensor) and value.numel() > 1]
    labels = next(filter(None, map(labels_of, vectors)), None)
    if labels and not all(map(labels_of, vectors)):
        raise ValueError(
            "One term's parameter has pandas labels and the other's has none, so their entries cannot be "
            "matched; give both as Series, or both as arrays."
        )
    one, other = (on_host(in_order("a term's parameter", value, labels)) for value in values)
    try:
        result = operation(one, other)
    except RuntimeError:
        raise ValueError(
            f"The two terms have parameters of shapes {tuple(one.shape)} and {tuple(other.shape)}; "
            "make them broadcast."
        ) from None
    return labelled(result, labels) if result.ndim or result.requires_grad else result.item()
