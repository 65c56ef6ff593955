"""The ``torch.optim`` driver of the forward–backward engine."""

from __future__ import annotations

import copy
import traceback
from collections.abc import Callable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from torchfb._compat import FORMAT_VERSION, upgraded
from torchfb._support.checks import warn
from torchfb._support.precision import outside_autocast
from torchfb.methods import Method, Problem, QuasiNewton, Stochastic, resolve
from torchfb.methods._internal import form_of, next_state, suits
from torchfb.optim._closure import Replay
from torchfb.optim._groups import as_checkpoint, keeping_penalties, total_penalty
from torchfb.optim._options import check_group, default_momentum, method_for
from torchfb.optim._plateau import Plateau
from torchfb.optim._progress import Progress
from torchfb.optim._step import Step
from torchfb.prox import Penalty
from torchfb.result import ConvergenceWarning, SearchError, TorchfbWarning

_ADAM_SIZED = 0.01  # the largest rate that is usual for Adam
# A failed search costs tens of calls, so one that keeps failing runs rarely.
_MAX_FAILURES, _RETRY_EVERY = 3, 10
_NO_DCP = (
    "ForwardBackward keeps one state for all parameters, which torch.distributed.checkpoint cannot split. It "
    "is the same on every rank: save optimizer.state_dict() with torch.save."
)


class ForwardBackward(torch.optim.Optimizer):
    """Minimises loss + penalty with a step that it finds by backtracking.

    Each step is one iteration of ``method``, built from forward–backward steps

        x⁺ = prox_{a·penalty}(x − a·∇loss(x)),

    where a is shrunk until a test holds. All groups share one search. ``step`` needs a closure that
    returns the smooth loss alone, and calls it once for each trial.

    Args:
        params: Parameters, or groups of them. A group may have its own ``"penalty"`` and ``"lr"``.
        penalty: The penalty of groups that have none of their own.
        method: A name from ``methods.NAMES``, or a :class:`~torchfb.methods.Method`. ``"auto"`` is
            ``quasi_newton`` on a fixed objective and ``stochastic`` on mini-batches.
        module: The model. Give it if it has buffers, such as BatchNorm's statistics, so that they advance
            once a step and not once a trial.
        lr: A factor in [0, 1] on the step of ``stochastic``, for schedulers. It is not a learning rate.
        synchronize: Whether to decide on the loss averaged over the default process group, as DDP needs.
        weight_decay: Refused unless 0; use ``prox.SquaredL2``.
    """

    def __init__(
        self,
        params: ParamsT,
        penalty: Penalty | None = None,
        method: str | Method = "auto",
        module: nn.Module | None = None,
        *,
        lr: float = 1.0,
        synchronize: bool = True,
        weight_decay: float = 0.0,
    ) -> None:
        if module is not None and not isinstance(module, nn.Module):
            raise TypeError(f"module must be the torch.nn.Module that is trained, not {module!r}.")
        if _called_by("torch.distributed.optim.zero_redundancy") and dist.get_world_size() > 1:
            raise TypeError(
                "ZeroRedundancyOptimizer gives each rank its own parameters, but ForwardBackward searches "
                "over all of them at once; use it with DDP alone."
            )
        self._method, self._module, self._synchronize = resolve(method), module, synchronize
        self._current: Step | None = None
        self._failures = (0.0, 0)  # a loss, and how many steps in a row have failed to leave it
        defaults = {"penalty": penalty, "lr": lr, "momentum": default_momentum(self._method)}
        super().__init__(params, defaults | ({"weight_decay": weight_decay} if weight_decay else {}))
        method_for(self._method, self.param_groups)
        if 0 < (largest := max(group["lr"] for group in self.param_groups)) <= _ADAM_SIZED:
            warn(
                f"lr={largest:g} looks like a learning rate for Adam. Here it multiplies a step that the "
                "linesearch has already sized, so training will crawl; leave it at 1.",
                TorchfbWarning,
            )

    @property
    def in_trial(self) -> bool:
        """True while the closure runs for a trial; False in each step's first call. Log only when False."""
        return self._current is not None and self._current.in_trial

    @property
    def active_method(self) -> str:
        """The name of the method in use; for ``auto``, of the form that it chose for the last step."""
        progress = self._progress
        return form_of(method_for(self._method, self.param_groups), progress.state if progress else None).name

    def penalty_value(self) -> Tensor:
        """The penalty at the current parameters, frozen ones aside. Add it to the loss for the objective."""
        return total_penalty(self.param_groups)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group. The method starts afresh at the next step, with all groups in one search."""
        super().add_param_group(param_group)
        try:
            check_group(self.param_groups[-1], None)
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one iteration, and return the loss at its start. If it fails, nothing has changed."""
        if not callable(closure):
            if _called_by("torch.distributed.checkpoint"):
                return None  # it has set lr to 0 for this call; state_dict refuses once it has put that back
            raise TypeError(
                "ForwardBackward.step needs a closure that computes the loss, as in "
                "optimizer.step(lambda: loss_fn(model(x), y)). For a loop that has none, wrap another "
                "optimizer in torchfb.Proximal. Lightning's precision='16-mixed' passes none; "
                "use 'bf16-mixed'."
            )
        parameters = self._parameters
        if not any(parameter.requires_grad for parameter in parameters):
            with torch.enable_grad():
                return closure()
        for group in self.param_groups:
            check_group(group, parameters[0].device)
        method = method_for(self._method, self.param_groups)
        with outside_autocast(parameters[0].device) as users_autocast:
            replay = Replay(users_autocast(closure), parameters, self._module, self._synchronize)
            self._current = step = Step(self.param_groups, replay)
            try:
                if (loss := step.begin()) is None:
                    step.commit(None)
                else:
                    self._iterate(step, method, *step.resume(loss, self._progress_of(method), method))
            except BaseException:
                step.undo()
                raise
            finally:
                self._current = None
                torch.clear_autocast_cache()
        return replay.first_loss

    def _iterate(self, step: Step, method: Method, problem: Problem, progress: Progress) -> None:
        state, form = progress.state, form_of(method, progress.state)
        plateau = Plateau()
        if not isinstance(form, Stochastic):
            plateau = progress.plateau.observe(
                problem, state, must_stand_still=not isinstance(form, QuasiNewton)
            )
        loss = problem.value(state.x)
        failures = self._failures[1] if self._failures[0] == loss else 0
        if failures >= _MAX_FAILURES and failures % _RETRY_EVERY:
            self._failures = (loss, failures + 1)
            return step.commit(None)
        try:
            state = state if plateau.is_final else next_state(method, problem, state)
        except SearchError as failure:
            step.commit(None)
            self._failures = (loss, failures + 1)
            if not failures:
                warn(f"{failure} The parameters are unchanged.", ConvergenceWarning)
            return None
        step.commit(state.x)
        self._failures = (loss, 0)
        self.state[self._parameters[0]] = Progress(progress.members, state, plateau).to_dict()

    @property
    def _parameters(self) -> list[Tensor]:
        return [parameter for group in self.param_groups for parameter in group["params"]]

    @property
    def _progress(self) -> Progress | None:
        parameters = self._parameters
        saved = self.state.get(parameters[0]) if parameters else None
        return Progress.from_dict(saved, parameters[0].device) if saved else None

    def _progress_of(self, method: Method) -> Progress | None:
        """The progress, unless ``lr`` has just taken ``auto`` out of its form for a fixed objective."""
        progress = self._progress
        return progress if progress and suits(method, progress.state) else None

    def state_dict(self) -> dict[str, Any]:
        """A copy of the state, as numbers and tensors. The method and penalties come from the constructor."""
        if _called_by("torch.distributed.checkpoint"):
            raise TypeError(_NO_DCP)

        def finish(_: object, saved: dict[str, Any]) -> dict[str, Any]:
            state = copy.deepcopy(saved["state"])  # steps overwrite the pairs
            return as_checkpoint(saved) | {"state": state}

        with self.register_state_dict_post_hook(finish, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from a :meth:`state_dict`, keeping this optimizer's method and penalties."""
        if _called_by("torch.distributed.checkpoint"):
            raise TypeError(_NO_DCP)
        progress = {}

        def take(_: object, saved: dict[str, Any]) -> dict[str, Any]:
            if "format_version" not in saved or any(
                "members" not in each for each in saved["state"].values()
            ):
                raise ValueError("This is not the state of a ForwardBackward; load only the model's weights.")
            old, version = saved["state"].get(0, {}), saved["format_version"]
            progress.update(upgraded("optimizer progress", "This optimizer state", old, version))
            return saved | {"state": {}}  # the base class would cast every tensor to one dtype

        def put(_: object) -> None:
            if progress:
                self.state[self._parameters[0]] = copy.deepcopy(progress)
            self._failures = (0.0, 0)

        # As the innermost hooks, so that the user's own hooks see the real thing.
        with (
            keeping_penalties(self),
            self.register_load_state_dict_pre_hook(take),
            self.register_load_state_dict_post_hook(put, prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        own = {name: getattr(self, name) for name in ("_method", "_module", "_synchronize", "_failures")}
        return super().__getstate__() | own | {"_current": None, "format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("format_version", 1)  # load_state_dict calls this too, with no state
        for key, saved in state["state"].items():
            state["state"][key] = upgraded("optimizer progress", "This optimizer state", saved, version)
        super().__setstate__(state)


def _called_by(module: str) -> bool:
    """Whether a caller is in that module. torch's distributed wrappers leave no other sign of themselves."""
    return any(
        frame.f_globals.get("__name__", "").startswith(module) for frame, _ in traceback.walk_stack(None)
    )
