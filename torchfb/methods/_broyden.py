"""The self-scaled Broyden method (Al-Baali, 1998; Urbán, Stefanou and Pons, J. Comput. Phys. 523, 2025)."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchfb._support.checks import check_count
from torchfb._support.precision import has_float64
from torchfb.methods._accelerated import first_step
from torchfb.methods._blocks import Blocks
from torchfb.methods._inverse_hessian import InverseHessian, Update
from torchfb.methods._method import Method, State
from torchfb.methods._problem import Problem, Trial, read
from torchfb.methods._quasi_newton import QuasiNewton
from torchfb.methods._search import ArmijoTest, backtrack
from torchfb.result import SearchError

_LEAST_ROWS = 128  # with room for fewer, little is gained over L-BFGS
_FIRST_MOVE = 0.1  # of the length of x: a longer one can saturate a network, or leave a curve's data behind
_FEW, _UNEVEN = 32, 30.0  # so few variables, whose starts differ by this factor, are in unlike units
_SHORTEST, _LONGEST = 0.1, 0.5  # of a rejected step
_FLATTENED = 0.1  # of the slope: a move along which less is lost is too short
_GROW, _MOST_GROWTHS = 4.0, 30
_IDLE_GROWTHS = 2  # that may change f by round-off only
_RECENT = 0.3  # the weight of the last search in the step from which the next one starts


@dataclass(frozen=True)
class Broyden(Method):
    """Move along −H∇f, where H estimates the inverse Hessian from all past moves and is rescaled at each.

    It is for an objective with no penalty but ``SquaredL2``. It takes the steps of :class:`QuasiNewton` under
    any other penalty, for more variables than ``megabytes`` allows, and on a device without float64.

    Attributes:
        megabytes: The most that H may take, in MiB. Each serves 1024 variables.
    """

    megabytes: int = 32

    def __post_init__(self) -> None:
        check_count("megabytes", self.megabytes)

    def form(self, blocks: Blocks, device: torch.device) -> Method:
        """The method that takes the steps for these variables and penalties."""
        fits = sum(blocks.sizes) * _LEAST_ROWS <= self._room
        return self if fits and blocks.ridges is not None and has_float64(device) else QuasiNewton()

    @property
    def _room(self) -> int:
        """How many numbers H may hold."""
        return self.megabytes * 2**20 // 8

    def update(self, problem: Problem, state: State) -> State:
        x, form = state.x, self.form(problem.blocks, state.x.device)
        if form is not self:
            return form.update(problem, State(x, x) if "base" in state.memory else state)
        problem = problem._with_ridges_in_f()
        if "base" in state.memory:
            with suppress(SearchError):  # round-off may have spoilt H
                return self._iterate(problem, state, InverseHessian.from_memory(state.memory))
        return self._iterate(problem, replace(state, memory={}), _first_matrix(problem, x))

    def _iterate(self, problem: Problem, state: State, last: InverseHessian) -> State:
        """Search, and update H. It takes one product with H, since Hy = H∇f⁺ − H∇f."""
        memory, gradient, matrix = state.memory, problem.gradient(state.x), last.with_room(self._room)
        is_known = memory and matrix is last and _are_equal(gradient, memory["gradient"])
        direction = memory["direction"] if is_known else -matrix.times(_wide(gradient))
        # A float32 x loses most of a short move to rounding, so that part is carried along.
        start, first = _wide(state.x) + memory.get("rounded_off", 0), memory.get("first_step", 1.0)
        trial = _search(problem, state.x, start, direction, first)

        new_gradient = problem.gradient(trial.x)
        old, new = _wide(gradient), _wide(new_gradient)
        new_direction = -matrix.times(new)
        pair = torch.stack([trial.step * direction, direction - new_direction])  # s and Hy
        (sy, slope, s_new), (yHy, _, Hy_new) = pair.mm(torch.stack([new - old, old, new]).T).tolist()
        sBs, updates = -trial.step * slope, memory.get("updates", 0)
        if sBs < 0:
            raise SearchError("The estimate of the Hessian is not positive definite.")
        if min(sy, yHy, sBs) > 0 and math.isfinite(sy + yHy + sBs):
            update = Update.self_scaled(sy, yHy, sBs, len(start), is_first=not updates)
            on_s, on_Hy = update.middle @ (s_new, Hy_new)
            new_direction.mul_(update.factor).sub_(pair[0], alpha=on_s).sub_(pair[1], alpha=on_Hy)
            if updates:  # the scaling inflates H, so the best step often stays below 1
                first = first ** (1 - _RECENT) * min(max(sBs / sy, _SHORTEST), 1.0) ** _RECENT
            matrix, updates = matrix.updated(update, pair), updates + 1
        elif trial.step > 1:  # f is flat or concave this way, or the move was below round-off
            matrix, new_direction = (
                replace(matrix, scale=trial.step * matrix.scale),
                trial.step * new_direction,
            )
        learnt = {
            "gradient": new_gradient,
            "direction": new_direction,
            "first_step": first,
            "updates": updates,
        }
        return state.advance(
            trial.x, trial.step, **vars(matrix), **learnt, rounded_off=start + pair[0] - _wide(trial.x)
        )


def _wide(v: Tensor) -> Tensor:
    return v.flatten().double()


def _are_equal(a: Tensor, b: Tensor) -> bool:
    return a is b or a.equal(b)  # the first spares a read from the device


def _first_matrix(problem: Problem, x: Tensor) -> InverseHessian:
    """A diagonal H. The start of a curve fit shows each variable's unit; that of a network does not."""
    sizes = _wide(x).abs()
    least, most, slope = read(sizes.min(), sizes.max(), (sizes * _wide(problem.gradient(x))).norm())
    if len(sizes) <= _FEW and 0 < _UNEVEN * least < most and slope:
        return InverseHessian(sizes.square(), _FIRST_MOVE / slope)
    return InverseHessian(torch.ones_like(sizes), _FIRST_MOVE * first_step(problem, x))


def _search(problem: Problem, x: Tensor, start: Tensor, direction: Tensor, first: float) -> Trial:
    """Backtrack from the step ``first``. If that step passes, lengthen it while the slope stays steep."""

    def propose(problem: Problem, x: Tensor, step: float) -> Trial:
        return Trial(problem, x, step, start.add(direction, alpha=step).to(x.dtype).view_as(x))

    trial = backtrack(problem, x, ArmijoTest(), first, _to_parabolas_minimum, propose)
    for growth in range(_MOST_GROWTHS if trial.step == first else 0):
        is_idle = growth >= _IDLE_GROWTHS and trial.rise >= -problem.slack(x)
        if trial.curvature > -_FLATTENED * trial.slope or is_idle:
            break
        longer = propose(problem, x, _GROW * trial.step)
        if not (longer.finite and longer.rise <= trial.rise + problem.slack(x)):
            break
        trial = longer
    return trial


def _to_parabolas_minimum(trial: Trial) -> float:
    """The factor on a rejected step, from the slope at its start and the value at its end."""
    bend = trial.rise - trial.slope
    return min(max(-trial.slope / bend / 2, _SHORTEST), _LONGEST) if bend > 0 else _SHORTEST
