"""Taking a penalty apart, and seeing it in other units, as the linear solvers do."""

from __future__ import annotations

import operator
from collections.abc import Hashable, Sequence
from copy import copy
from functools import reduce
from typing import Any

from torch import Tensor

from torchfb._support.labels import Labels, places_of
from torchfb.prox._composite import Composed, WithoutProx
from torchfb.prox._constraints import Box, NonNegative, Simplex
from torchfb.prox._elementwise import SquaredL2, Zero
from torchfb.prox._norms import GroupL2
from torchfb.prox._parameters import labels_of
from torchfb.prox._penalty import Constraint, Jacobian, Penalty
from torchfb.prox._pieces import Pieces
from torchfb.prox._sum import NORMS, terms_of
from torchfb.prox._variation import TotalVariation


def split_ridge(penalty: Penalty, only_constraints: bool = False) -> tuple[Penalty, float]:
    """A penalty g with no term of zero strength, and a number l2, such that ``penalty`` is ``g + l2·‖x‖²``.

    With ``only_constraints``, g is what is left of it at a strength of 0.
    """
    kept, l2 = [], 0.0
    for term in terms_of(penalty):
        weight = vars(term).get("lam") if type(term) in NORMS else None
        is_void = isinstance(weight, float) and not weight
        if type(term) is SquaredL2:
            l2 += term.lam
        elif isinstance(term, Constraint) or not (only_constraints or is_void):
            kept.append(term)
        elif isinstance(term, Composed):
            if type(domain := split_ridge(term.penalty, only_constraints)[0]) is not Zero:
                kept.append(domain.of(term.function))
        elif weight is None and type(term).project is not Penalty.project:
            kept.append(_Domain(term))
    return reduce(operator.add, kept) if kept else Zero(), l2


def pooled(penalty: Penalty, values: Tensor) -> Tensor:
    """``values``, shaped like x, averaged over the entries for which the prox needs one step."""
    return penalty._pooled(values)


def pieces_of(penalty: Penalty, like: Tensor) -> Pieces | None:
    """The penalty on tensors like ``like``, if it is an L1 norm within bounds."""
    return penalty._pieces(like)


def detached(penalty: Penalty) -> Penalty:
    """The penalty at its tensors' present values, with no gradients."""
    return penalty._detached()


def is_uniform(penalty: Penalty) -> bool:
    """Whether it treats all elements alike, so that a group's tensors may be joined into one."""
    return penalty._is_uniform()


def is_costly(penalty: Penalty, like: Tensor) -> bool:
    """Whether its prox on tensors like ``like`` is too slow to call many times in an iteration."""
    return penalty._is_costly(like)


def group_means(penalty: Penalty, values: Tensor) -> Tensor:
    """``values``, which has an entry for each slice, averaged over the slices that share a label."""
    return penalty._group_means(values)


def with_repeated_rows(penalty: Penalty, rows: Tensor, x: Tensor) -> Penalty:
    """The penalty for ``x[rows]``: each term that is written for the rows of ``x`` follows them."""

    def repeated(term: Penalty) -> Penalty:
        try:
            term(x)
        except (ValueError, RuntimeError):  # it is written for x[rows] already
            return term
        return term._on_rows(rows, x) or term

    return reduce(operator.add, map(repeated, terms_of(penalty)), Zero())


def by_column(penalty: Penalty, ndim: int, *namings: Sequence[Hashable]) -> Penalty:
    """The penalty with each parameter that was a labelled pandas object in the order of the rows of x.

    Args:
        penalty: Any penalty.
        ndim: That of x. A labelled vector is for its rows, even if it has columns too.
        *namings: Ways to name those rows. A parameter takes the first whose names it all has.
    """

    def places(name: str, labels: Labels) -> list[int]:
        known = set(labels)
        return places_of(name, labels, next(filter(known.issuperset, namings), namings[0]))

    def ordered(term: Penalty) -> Penalty:
        changes: dict[str, Any] = {}
        if isinstance(term, Simplex) and term._box:
            changes["_box"] = ordered(term._box)
        elif isinstance(term, GroupL2) and term.dim % ndim == 0:
            if term.groups is not None and (labels := labels_of(term._codes)):
                groups = [term.groups[place] for place in places("groups", labels)]
                changes = vars(GroupL2(term.lam, term.dim, term.joint, groups))
            elif term.groups is None and (labels := labels_of(term.lam)):
                changes["lam"] = term.lam[places("lam", labels)]
        elif term.separable:
            for name, value in vars(term).items():
                if isinstance(value, Tensor) and (labels := labels_of(value)):
                    rows = value[places(name, labels)]
                    changes[name] = rows[:, None] if rows.ndim < ndim else rows
        if changes:
            vars(term := copy(term)).update(changes)
        return term

    given = terms_of(penalty)
    terms = [ordered(term) for term in given]
    return penalty if all(map(operator.is_, terms, given)) else reduce(operator.add, terms)


def simplex_pieces(simplex: Simplex, x: Tensor) -> Pieces:
    """The bounds of a simplex's entries."""
    return (simplex._box or NonNegative())._pieces(x)


def check_differentiable(penalty: Penalty, x: Tensor) -> None:
    """Refuse a penalty through whose prox, on tensors like ``x``, autograd cannot go."""
    if isinstance(penalty, WithoutProx):
        raise ValueError(f"{penalty!r} has no prox, so a solution under it cannot be differentiated.")
    for term in terms_of(penalty):
        if isinstance(term, TotalVariation) and term._dims(x) == 2:
            raise ValueError(
                f"A solution under an image's {term!r} cannot be differentiated; smooth it into the loss."
            )


def bounds_of(penalty: Penalty) -> Penalty:
    """The terms that are boxes."""
    return reduce(operator.add, (term for term in terms_of(penalty) if type(term) is Box), Zero())


def with_scaled_bounds(penalty: Penalty, factors: Tensor) -> Penalty:
    """The penalty with the bounds of any box multiplied by ``factors``, which are shaped like x."""

    def scaled(term: Penalty) -> Penalty:
        pieces = term._pieces(factors) if type(term) is Box else None
        return term if pieces is None else Box(pieces.lower * factors, pieces.upper * factors)

    return reduce(operator.add, map(scaled, terms_of(penalty)), Zero())


class Rescaled(Penalty):
    """``strength·g(scales·x)``. ``scales`` may differ between entries only as g's steps may."""

    def __init__(self, penalty: Penalty, strength: float, scales: float | Tensor) -> None:
        self._penalty, self._strength, self._scales, self.convex = penalty, strength, scales, penalty.convex
        self._unit_step: Any = strength * scales**2
        self.joint = penalty.joint

    def value(self, x: Tensor) -> Tensor:
        return self._strength * self._penalty(x * self._scales)

    def prox(self, x: Tensor, step: float) -> Tensor:
        return self._penalty.prox(x * self._scales, step * self._unit_step) / self._scales

    def prox_jacobian(self, x: Tensor, step: float) -> Jacobian | None:
        """That of g's prox: the scales cancel, since entries that it couples share theirs."""
        return self._penalty.prox_jacobian(x * self._scales, step * self._unit_step)

    def project(self, x: Tensor) -> Tensor:
        given = x * self._scales
        nearest = self._penalty.project(given)
        return x if nearest is given else nearest / self._scales

    def group_value(self, tensors: Sequence[Tensor]) -> Tensor:
        return self._strength * self._penalty.group_value([x * self._scales for x in tensors])

    def group_prox(self, tensors: Sequence[Tensor], step: float) -> list[Tensor]:
        given = [x * self._scales for x in tensors]
        return [x / self._scales for x in self._penalty.group_prox(given, step * self._unit_step)]

    def group_project(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        given = [x * self._scales for x in tensors]
        nearest = self._penalty.group_project(given)
        return [x if z is y else z / self._scales for x, y, z in zip(tensors, given, nearest, strict=True)]

    def _pooled(self, values: Tensor) -> Tensor:
        return self._penalty._pooled(values)


class _Domain(Constraint):
    """Where a penalty is finite: what is left of it at a strength of 0."""

    def __init__(self, penalty: Penalty) -> None:
        self._penalty, self.convex = penalty, penalty.convex

    def project(self, x: Tensor) -> Tensor:
        return self._penalty.project(x)
