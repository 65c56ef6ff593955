"""Minimising a function of tensors."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from torchfb._support.checks import check_range, check_stopping
from torchfb._support.function import Function, tensors_of
from torchfb._support.precision import outside_autocast
from torchfb.methods._blocks import Blocks, as_penalty
from torchfb.methods._driver import iterate
from torchfb.methods._implicit import curvatures, differentiated
from torchfb.methods._method import Method
from torchfb.methods._multipliers import iterate_with_multipliers
from torchfb.methods._names import resolve
from torchfb.methods._problem import Problem
from torchfb.methods._stationarity import Stationarity
from torchfb.methods._terms import Term
from torchfb.prox import Penalty, Zero
from torchfb.prox._internal import check_differentiable, split
from torchfb.result import Callback, Result

Penalties = Penalty | Sequence[Penalty | None] | Mapping[Any, Penalty | None] | None
_ALL = object()  # the key of a penalty for all the tensors


def minimize(
    f: Callable[[Any], Tensor] | None,
    x0: Any,
    penalty: Penalties = None,
    method: str | Method = "auto",
    tol: float = 1e-6,
    max_iter: int = 1000,
    callback: Callback | None = None,
    *,
    lipschitz: float | None = None,
    differentiable: bool = False,
) -> Result:
    """Minimise ``f(x) + penalty(x)``.

    Args:
        f: The smooth term. It maps an object like ``x0`` to a scalar; autograd differentiates it.
            None is zero.
        x0: The start: a tensor, or a tuple or dict of them. An infeasible start is projected.
        penalty: One penalty for all the tensors, or a tuple or dict of penalties that matches ``x0``.
            None, or a key left out, means no penalty. Terms with no prox, from ``Penalty.of`` or in a sum,
            are handled by the method of multipliers. A function in ``of`` receives what its penalty is for:
            one tensor, or all of them as ``f`` does.
        method: A name from ``methods.NAMES``, or a :class:`~torchfb.methods.Method`.
        tol: The relative error at which to stop: of x by a forward–backward step, of the objective by probes
            around x, and of any constraint that has a multiplier. On a non-convex problem, that means
            stationary. With 0, run exactly ``max_iter`` iterations.
        max_iter: The most iterations. With multipliers, an iteration is a whole round between their steps.
        callback: Receives each :class:`~torchfb.result.Iterate`; a true return value stops the run.
        lipschitz: The Lipschitz constant of ∇f, from which methods with a fixed step take theirs.
        differentiable: Whether ``x`` passes gradients on to the penalty's tensors and to whatever ``f``
            closes over. ``f`` must then have second derivatives.

    Returns:
        A :class:`~torchfb.Result` whose ``x`` has the structure of ``x0``.
    """
    method = resolve(method)
    check_stopping(tol, max_iter)
    constant = None if lipschitz is None else partial(float, check_range("lipschitz", lipschitz))
    function = Function(f, x0)
    groups = [(*split(each), count, key) for each, count, key in groups_of(penalty, x0)]
    blocks = Blocks(function.packing, [(direct, count) for direct, _, count, _ in groups])

    if tracked := differentiable and torch.is_grad_enabled():
        parts = iter(function.packing.unpack(function.start))
        for each, count, _ in groups_of(penalty, x0):
            for part in islice(parts, count):
                check_differentiable(each, part)

    def export(x: Tensor) -> Any:
        return function.structure(x.clone())

    def argument(key: Any, x: Tensor) -> Any:
        return function.structure(x) if key is _ALL else function.structure(x)[key]

    with torch.no_grad(), outside_autocast(function.start.device) as users_autocast:
        dtypes = [part.dtype for part in tensors_of(x0)]
        problem = Problem(users_autocast(function), blocks, constant, dtypes=dtypes)
        start = problem.project(function.start)
        if not problem.is_finite(start):
            raise ValueError("f or its gradient is not finite at x0; start inside the domain of f.")
        terms = [Term(term, partial(argument, key), start) for _, others, _, key in groups for term in others]
        limits = tol, max_iter, callback
        if terms:
            result = iterate_with_multipliers(problem, terms, method, start, export, *limits)
        else:
            result = iterate(problem, method, start, Stationarity(problem, start, tol), export, *limits)
    x = result.x
    if tracked:
        live = Blocks(function.packing, [(_as_given(penalty, key), count) for *_, count, key in groups])
        smooth = None if f is None else lambda v: f(function.structure(v))
        # Variables in unlike units would lose the linear system to round-off. Powers of two are exact.
        scales = live.pooled(curvatures(x, smooth)).rsqrt().log2().round().exp2()
        scaled = None if smooth is None else lambda u: smooth(scales * u)
        x = scales * differentiated(x / scales, scaled, live.rescaled(scales).prox, result.converged)
    return replace(result, x=function.structure(x))


def _as_given(penalty: Any, key: Any) -> Penalty:
    """A group's penalty with its own tensors, which may require gradients."""
    if key is not _ALL:
        penalty = penalty.get(key) if isinstance(penalty, Mapping) else penalty[key]
    return penalty or Zero()


def groups_of(penalty: Penalties, x0: Any) -> list[tuple[Penalty, int, Any]]:
    """Each penalty, with the number of tensors that it applies to and their key in ``x0``."""
    if isinstance(penalty, Mapping):
        if not isinstance(x0, Mapping) or not penalty.keys() <= x0.keys():
            raise ValueError(f"penalty has the keys {list(penalty)}; x0 must be a dict that has them all.")
        return [(as_penalty(penalty.get(key)), 1, key) for key in x0]
    if isinstance(penalty, tuple | list):
        if not isinstance(x0, tuple | list) or len(penalty) != len(x0):
            raise ValueError(f"x0 must be a tuple of {len(penalty)} tensors, one for each penalty (or None).")
        return [(as_penalty(each), 1, place) for place, each in enumerate(penalty)]
    return [(as_penalty(penalty), len(tensors_of(x0)), _ALL)]
