"""Proximal Newton steps for an L1 norm within bounds, which is linear while no entry changes its sign.

Everything here also takes a stack of problems, each with its own entries and its own length of step.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.linalg import vecdot
from torch.nn.functional import one_hot

from torchfb.linear._driver import on_host
from torchfb.linear._general.hessian import hessian_at
from torchfb.linear._general.objective import Point
from torchfb.linear._general.penalty_term import PenaltyTerm, PiecewiseTerm
from torchfb.linear._systems import solve_definite

# More new entries than this would mostly be dropped again, at the cost of further factorisations.
_LEAST_NEWCOMERS, _ROWS_PER_NEWCOMER = 10, 64
_SUFFICIENT_DECREASE = 1e-4
_ROUND_OFF = 1e-14  # of the objective
_SHRINK, _MOST_TRIALS = 0.3, 60  # together they undo the longest step that the least curvature allows
_FIRST_DAMPING = 1e-4
_SEARCH = (1.0, 0.5, 0.25, 0.1, 0.0)  # shares of a move to try, each at least as far as the first bound


class Entries(NamedTuple):
    """Places in each problem's flattened w. A problem with fewer than others is padded.

    Attributes:
        places: Shape (..., size), with no place twice in a problem.
        padding: Which of them must not move; None if all may.
    """

    places: Tensor
    padding: Tensor | None = None

    @staticmethod
    def none(w: Tensor) -> Entries:
        """No entries, for a step in the intercepts alone."""
        return Entries(w.new_empty(*w.shape[:-2], 0, dtype=torch.long))

    @staticmethod
    def of(mask: Tensor) -> Entries:
        """Those at which ``mask``, which is shaped like w, is true."""
        mask = mask.flatten(-2)
        if mask.ndim == 1:
            return Entries(mask.nonzero()[:, 0])
        chosen, places = mask.double().topk(int(mask.sum(-1).max()), sorted=False)
        return Entries(places, chosen == 0)

    @property
    def size(self) -> int:
        """The most that a problem has."""
        return self.places.shape[-1]


def promising_entries(point: Point, penalty: PiecewiseTerm) -> Entries:
    """The entries in use, and at most as many again that violate optimality most."""
    w, varies = point.w, point.smooth.varies
    if penalty.is_smooth and w.ndim == 2:
        return Entries(point.smooth.varying_entries)
    if penalty.is_smooth:
        return Entries.of(varies.expand_as(w))
    used = nonzero = w.bool()
    scores = penalty.violation(point.gradient) * varies
    if penalty.shaped.has_bounds:
        slope = point.gradient.addcmul(penalty.pieces.lam, w.sign()) + 2 * penalty.l2 * w
        used = nonzero & ~penalty.held(w, slope)
        scores.masked_fill_(nonzero, 0)
    counts = used.sum((-2, -1))
    least = max(_LEAST_NEWCOMERS, min(point.smooth.size[0] // _ROWS_PER_NEWCOMER, 100))
    most, scores = int(counts.max()), scores.masked_fill_(used, torch.inf).flatten(-2)
    best, places = scores.topk(min(scores.shape[-1], most + max(most, least)))
    if places.ndim == 1:
        return Entries(places[: int((best > 1).sum())])
    ranks = torch.arange(best.shape[-1], device=w.device)
    wanted = (best > 1) & (ranks < (counts + counts.clamp(min=least)).unsqueeze(-1))
    count = int(wanted.sum(-1).max())
    return Entries(places[..., :count], ~wanted[..., :count])


class ProximalNewton:
    """Takes the steps, and damps the curvature after one that was too long.

    Attributes:
        damping: The share of the typical curvature that is added to each row's.
        objective: The objective before the last step.
        promised: The decrease that the linear model of the last step promised.
        evaluations: Calls of the loss so far.
    """

    objective: Any = 0.0
    promised: Any = 0.0

    def __init__(self) -> None:
        self.damping, self.evaluations = 0.0, 0

    def step(self, point: Point, penalty: PiecewiseTerm, entries: Entries) -> Point:
        """A better point that differs in the intercepts and in these entries."""
        smooth, w, (places, padding), count = point.smooth, point.w, entries, entries.size
        width = w.shape[-1]

        def chosen(values: Tensor) -> Tensor:
            if w.ndim == 2:
                return values.take(places)
            return values.expand_as(w).flatten(-2).gather(-1, places)

        # Of a large matrix, only the columns that move are read.
        copies = count and not (smooth.matrix.stacks or smooth.is_chunked)
        part = smooth.matrix.columns(places // width) if copies else None
        hessian = hessian_at(point, places, self.damping, part)
        x = chosen(w)
        slope, box = chosen(point.gradient) if count else x, None
        if penalty.has_ridge:
            ridge = 2 * (chosen(penalty.l2) if isinstance(penalty.l2, Tensor) else penalty.l2)
            slope = slope + ridge * x
            hessian.diagonal(0, -2, -1)[..., :count] += ridge
        if not penalty.is_smooth:  # each entry stays on its side of zero
            lam = chosen(penalty.pieces.lam)
            signs = x.where(x.bool(), -slope).sign_().mul_(lam.bool())
            slope = slope.addcmul(lam, signs)
            box = _unbounded(x).masked_fill_(torch.stack([signs > 0, signs < 0]), 0)
            if penalty.shaped.has_bounds:
                box.clamp_(chosen(penalty.pieces.lower), chosen(penalty.pieces.upper))
        if padding is not None:
            box = x.where(padding, _unbounded(x) if box is None else box)
        if smooth.intercept:
            x, slope = torch.cat([x, point.b], -1), torch.cat([slope, point.intercept_gradient], -1)
            box = None if box is None else torch.cat([box, _unbounded(point.b)], -1)
        goal = _minimise_in_box(hessian, slope, x, box)

        move, b, z = goal - x, goal[..., count:] if smooth.intercept else point.b, None
        w = w.flatten(-2).scatter(-1, places, goal[..., :count]).view(w.shape) if count else w
        if not (count or smooth.is_chunked) or (part is not None and count <= len(w)):
            z = point.z + (b - point.b).unsqueeze(-2)
        if part is not None and z is not None:
            moves = move[:count, None]
            z += part.times(moves if width == 1 else moves * one_hot(places % width, width))
        return self.search(point, smooth.at(w, b, z), penalty, -vecdot(slope, move))

    @np.errstate(all="ignore")
    def search(self, point: Point, full: Point, penalty: PenaltyTerm, promised: Tensor) -> Point:
        """Backtrack from ``full`` until the objectives fall enough. If one never does, nothing moves."""
        ends = point.value + penalty.value(point.w), full.value + penalty.value(full.w)
        self.objective, reached, self.promised = on_host(*ends, promised)
        trial, t, slack = full, np.ones_like(reached), _ROUND_OFF * abs(self.objective)
        for _ in range(_MOST_TRIALS):
            self.evaluations += 1
            fell = reached <= self.objective - _SUFFICIENT_DECREASE * t * self.promised + slack
            if fell.all():
                raised = min(1.0, max(self.damping / float(t.min()), _FIRST_DAMPING))
                self.damping = self.damping / 10 if trial is full else raised
                return trial
            t = np.where(fell, t, t * _SHRINK)
            trial = point.towards(full, point.b.new_tensor(t)[..., None, None])
            (reached,) = on_host(trial.value + penalty.value(trial.w))
        return point


def _unbounded(like: Tensor) -> Tensor:
    """The box that holds any tensor like ``like``."""
    box = like.new_full((2, *like.shape), torch.inf)
    box[0].neg_()
    return box


def _minimise_in_box(hessian: Tensor, slope: Tensor, start: Tensor, box: Tensor | None) -> Tensor:
    """Lower ⟨slope, u⟩ + ½⟨u, hessian·u⟩, with u = x − start, while ``box[0] ≤ x ≤ box[1]``.

    Each round heads for the minimiser over the entries still in play, and fixes those that reach a bound.
    The model never rises, and the last round ends at the minimiser over those that remain.
    """
    if box is None or not start.numel():
        return start - solve_definite(hessian, slope)[0]
    size = start.shape[-1]
    hessian, slope, x = hessian.reshape(-1, size, size), slope.reshape(-1, size), start.reshape(-1, size)
    lower, upper = box.reshape(2, -1, size).unbind()
    result, live, fixed = torch.empty_like(x), torch.arange(len(x), device=x.device), lower == upper
    for turn in range(size + 1):  # a round fixes at least one entry, unless the model is not finite
        if turn or fixed.any():  # an identity row and a zero gradient keep an entry fixed
            hessian.masked_fill_(fixed.unsqueeze(1) | fixed.unsqueeze(2), 0).diagonal(0, 1, 2).add_(fixed)
            slope = slope.masked_fill(fixed, 0)
        goal = x - solve_definite(hessian, slope)[0]
        clamped = goal.clamp(lower, upper)
        result.index_copy_(0, live, clamped)
        if goal.equal(clamped):
            break
        fixed = goal != clamped
        if len(live) > 1:  # the problems that are done leave
            rest = fixed.any(1).nonzero()[:, 0]
            live, hessian, slope, x = (part.index_select(0, rest) for part in (live, hessian, slope, x))
            lower, upper, goal, clamped, fixed = (part[rest] for part in (lower, upper, goal, clamped, fixed))
        if not x.where(fixed, clamped).equal(clamped):  # those that head outwards from a bound need no move
            direction, to_bound = (goal - x).unsqueeze(1), (clamped - x).unsqueeze(1)
            # The share of the move at which each entry meets its bound.
            reach = (to_bound / direction).masked_fill_(~fixed.unsqueeze(1), torch.inf)
            shares = x.new_tensor(_SEARCH).unsqueeze(1).clamp(min=reach.amin(2, keepdim=True))
            clipped = reach <= shares
            moves = torch.where(clipped, to_bound, shares * direction)
            bends = moves.bmm(hessian)
            best = vecdot(moves, slope.unsqueeze(1).add(bends, alpha=0.5)).argmin(1).view(-1, 1, 1)
            best = best.expand(-1, 1, size)
            fixed = clipped.gather(1, best).squeeze(1)
            x = clamped.where(fixed, x + moves.gather(1, best).squeeze(1)).clamp_(lower, upper)
            slope = slope + bends.gather(1, best).squeeze(1)
    return result.view_as(start)
