"""The optimizer that finds its own step: it chooses a form for each step, and saves its state."""

from __future__ import annotations

import copy
import traceback
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.optim.optimizer import ParamsT

from torchfb._compat import FORMAT_VERSION, upgraded
from torchfb._support.checks import check_count, warn
from torchfb._support.precision import outside_autocast
from torchfb.methods import Auto, Broyden, Method, Problem, QuasiNewton, Stochastic, resolve
from torchfb.methods._internal import fixed_form, next_state, with_own_pairs
from torchfb.optim._adam import new_state
from torchfb.optim._closure import Replay, spend_gradients
from torchfb.optim._groups import as_checkpoint, keeping_penalties, total_penalty, trainable
from torchfb.optim._mini_batch import MiniBatchStep
from torchfb.optim._options import check_group, default_momentum, needs_mini_batch_method
from torchfb.optim._progress import Progress
from torchfb.optim._rates import Search
from torchfb.optim._shards import is_sharded
from torchfb.optim._step import Step
from torchfb.optim._variables import Variables
from torchfb.prox import Penalty
from torchfb.result import ConvergenceWarning, SearchError, TorchfbWarning

_ADAM_SIZED = 0.01  # the largest rate that is usual for Adam
# A failed search costs tens of calls, so one that keeps failing runs rarely.
_MAX_FAILURES, _RETRY_EVERY = 3, 10


class ForwardBackward(torch.optim.Optimizer):
    """Minimises loss + penalty with steps that it finds by a linesearch, so it needs no learning rate.

    On mini-batches it moves along Adam's direction, which it rotates for weight matrices, and an occasional
    probe sets each tensor's rate. On a fixed objective, it takes quasi-Newton steps. ``step`` needs a
    closure that returns the smooth loss alone, and calls it again for each trial.

    Args:
        params: Parameters, or groups of them. A group may have its own ``"penalty"``, ``"lr"`` and
            ``"weight_decay"``.
        penalty: The penalty of groups that have none of their own.
        method: A name from ``methods.NAMES``, or a :class:`~torchfb.methods.Method`. ``"auto"`` is
            ``broyden`` on a fixed objective and ``stochastic`` on mini-batches.
        module: The model. Give it if it has buffers, such as BatchNorm's statistics, so that they advance
            once a step and not once a trial.
        steps: The length of a run on mini-batches. The rates fall to 0 by its end, with no scheduler.
        iterations: The most iterations in one step on a fixed objective, like ``max_iter`` in torch's LBFGS.
            They share the step's first call. With more than one, ``auto`` takes every objective as fixed.
        lr: A factor in [0, 1] on the rates that ``stochastic`` finds. It is not a learning rate.
        weight_decay: As in AdamW: each step shrinks a tensor by its rate times this.
        synchronize: Whether to decide on the loss averaged over the default process group, as DDP needs.

    Attributes:
        steps: The length of the run, or None.
        iterations: The most iterations in one step.
    """

    steps: int | None = None
    iterations = 1

    def __init__(
        self,
        params: ParamsT,
        penalty: Penalty | None = None,
        method: str | Method = "auto",
        module: nn.Module | None = None,
        *,
        steps: int | None = None,
        iterations: int = 1,
        lr: float = 1.0,
        weight_decay: float = 0.0,
        synchronize: bool = True,
    ) -> None:
        if module is not None and not isinstance(module, nn.Module):
            raise TypeError(f"module must be the torch.nn.Module that is trained, not {module!r}.")
        if _called_by("torch.distributed.optim.zero_redundancy") and dist.get_world_size() > 1:
            raise TypeError(
                "ZeroRedundancyOptimizer gives each rank its own parameters, but ForwardBackward searches "
                "over all of them at once; use it with DDP alone, or with fully_shard."
            )
        self._method, self._module, self._synchronize = resolve(method), module, synchronize
        self.steps = None if steps is None else check_count("steps", steps)
        self.iterations = check_count("iterations", iterations)
        self._replay: Replay | None = None
        self._failures = (0.0, 0)  # a loss, and how many steps in a row have failed to leave it
        momentum = default_momentum(self._method)
        super().__init__(
            params, {"penalty": penalty, "lr": lr, "momentum": momentum, "weight_decay": weight_decay}
        )
        self._search = Search()
        self._needs_mini_batch_method()
        _warn_if_adam_sized(max(group["lr"] for group in self.param_groups))

    @property
    def in_trial(self) -> bool:
        """True while the closure runs for a trial; False in each step's first call. Log only when False."""
        return self._replay is not None and self._replay.in_trial

    @property
    def active_method(self) -> str:
        """The name of the method in use; for ``auto``, of the form that it has chosen."""
        if self._needs_mini_batch_method() or self._search.is_changing:
            return "stochastic"
        form = fixed_form(self._method)
        members = [i for i, parameter in enumerate(self._parameters) if parameter.requires_grad]
        if isinstance(form, Broyden) and members:
            form = form.form(Variables(self.param_groups, members).blocks, self._parameters[0].device)
        return form.name

    def rates(self) -> dict[Tensor, float]:
        """Each parameter's rate in its last step of ``stochastic``, with ``lr`` and any schedule."""
        return {parameter: state["rate"] for parameter, state in self.state.items() if "rate" in state}

    def penalty_value(self) -> Tensor:
        """The penalty at the current parameters, frozen ones aside. Add it to the loss for the objective."""
        return total_penalty(self.param_groups)

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        """Add a group, which joins the search at the next step."""
        super().add_param_group(param_group)
        try:
            check_group(self.param_groups[-1], None)
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise
        spend_gradients(self.param_groups[-1]["params"])

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, and return the loss at its start. If it fails, nothing has changed."""
        if not callable(closure):
            return self._step_without_closure()
        groups, parameters = self.param_groups, self._parameters
        if not any(parameter.requires_grad for parameter in parameters):
            with torch.enable_grad():
                return closure()
        search = self._search
        for group in groups:
            if search.is_probe_due or not 0 <= group["lr"] <= 1:  # the checks cost a tenth of a small step
                check_group(group, parameters[0].device)
        is_stochastic = self._needs_mini_batch_method()
        self._warn_of_schedule(search.step)
        synchronize = self._synchronize or is_sharded(parameters[0])
        with outside_autocast(parameters[0].device) as users_autocast, ExitStack() as undo:
            self._replay = replay = Replay(users_autocast(closure), parameters, self._module, synchronize)
            undo.callback(replay.undo)
            try:
                if is_stochastic:
                    self._stochastic_step(replay, undo)
                elif self._watches_objective and self._progress is None:
                    self._stochastic_step(replay, undo, may_be_fixed=True)
                else:
                    self._fixed_step(replay, undo)
                undo.pop_all()
            finally:
                self._replay = None
                torch.clear_autocast_cache()
        return replay.first_loss

    def _needs_mini_batch_method(self) -> bool:
        return needs_mini_batch_method(self._method, self.param_groups, self.steps, self.iterations)

    @property
    def _watches_objective(self) -> bool:
        """Whether a change of the loss from one step to the next selects the mini-batch method."""
        return isinstance(self._method, Auto) and self.iterations == 1

    # The forms of a step. Each gives ``undo`` what must happen if anything fails.

    def _stochastic_step(self, replay: Replay, undo: ExitStack, may_be_fixed: bool = False) -> None:
        step = MiniBatchStep(self.param_groups, self.state, replay, self.steps)
        undo.callback(step.undo)
        if not step.begin():
            return step.undo()
        if may_be_fixed and step.is_as_expected:
            return self._fixed_step(replay, undo)
        step.search.is_changing = bool(self.state)
        try:
            step.take(looks_ahead=may_be_fixed)
        except SearchError as failure:
            step.undo()
            replay.finish()
            warn(f"{failure} The parameters are unchanged.", ConvergenceWarning)

    def _fixed_step(self, replay: Replay, undo: ExitStack) -> None:
        may_accumulate = not replay.has_begun and replay.has_earlier_gradients()
        step, before = Step(self.param_groups, replay), self._progress
        undo.callback(step.undo)
        if not step.begin():
            return step.commit(None)
        if may_accumulate and replay.kept_earlier_gradients:
            if self._watches_objective:
                return self._stochastic_step(replay, undo)
            raise ValueError(
                f"The parameters held gradients from before this step, which {self.active_method} cannot "
                "count. Call zero_grad() first, loop over the batches inside the closure, or use "
                "method='stochastic'."
            )
        problem, progress = step.resume(before, self._method)
        if self._watches_objective and before is not None and "expected" in before.state.memory:
            x = progress.state.x
            if abs(problem.value(x) - before.state.memory["expected"]) > 10 * problem.slack(x):
                return self._stochastic_step(replay, undo, may_be_fixed=True)
        return self._iterate(step, problem, progress)

    def _iterate(self, step: Step, problem: Problem, progress: Progress) -> None:
        """Take up to ``iterations`` iterations, and commit the last that succeeded."""
        state, plateau, form = progress.state, progress.plateau, fixed_form(self._method)
        must_stand_still = not isinstance(form, Broyden | QuasiNewton)
        loss = problem.value(state.x)
        failures = self._failures[1] if self._failures[0] == loss else 0
        if failures >= _MAX_FAILURES and failures % _RETRY_EVERY:
            self._failures = (loss, failures + 1)
            return step.commit(None)
        if self.iterations > 1:  # a later iteration may fail
            state = replace(state, memory=with_own_pairs(state.memory))
        for iteration in range(self.iterations):
            plateau = plateau.observe(problem, state, must_stand_still)
            if plateau.is_final:
                break
            try:
                state = next_state(self._method, problem, state)
            except SearchError as failure:
                if iteration:
                    break
                step.commit(None)
                self._failures = (loss, failures + 1)
                if not failures:
                    warn(f"{failure} The parameters are unchanged.", ConvergenceWarning)
                return None
        step.commit(state.x)
        self._failures, self._search = (loss, 0), Search()
        self.state.clear()
        self.state[self._parameters[0]] = Progress(progress.members, state, plateau).to_dict()

    def _step_without_closure(self) -> None:
        """torch.distributed.checkpoint asks for a new optimizer's state by such a step, at an lr of 0."""
        if any(float(group["lr"]) for group in self.param_groups):
            raise TypeError(
                "ForwardBackward.step needs a closure that computes the loss, as in "
                "optimizer.step(lambda: loss_fn(model(x), y)). For a loop that has none, wrap another "
                "optimizer in torchfb.Proximal. Lightning's precision='16-mixed' passes none; "
                "use 'bf16-mixed'."
            )
        if not self.state and isinstance(self._method, Auto | Stochastic):
            self.state.update({p: new_state(p) for group in self.param_groups for p in trainable(group)})

    def _warn_of_schedule(self, taken: int) -> None:
        if taken == self.steps:
            warn(
                f"The run has taken its {self.steps} steps, so its rates are 0 and nothing moves any more. "
                "To train for longer, raise optimizer.steps.",
                TorchfbWarning,
            )
        if not taken and "initial_lr" in (groups := self.param_groups)[0]:
            _warn_if_adam_sized(max(group.get("max_lr", group.get("initial_lr", 1.0)) for group in groups))

    # The state.

    @property
    def _parameters(self) -> list[Tensor]:
        return [parameter for group in self.param_groups for parameter in group["params"]]

    @property
    def _search(self) -> Search:
        """The mini-batch method's numbers. They lie in the first group, so every checkpoint has them."""
        return Search(**self.param_groups[0]["search"])

    @_search.setter
    def _search(self, search: Search) -> None:
        self.param_groups[0]["search"] = vars(search)

    @property
    def _progress(self) -> Progress | None:
        """The state on a fixed objective, which is one for all parameters."""
        first = self._parameters[0]
        saved = self.state.get(first, {})
        return Progress.from_dict(saved, first.device) if "members" in saved else None

    def state_dict(self) -> dict[str, Any]:
        """A copy of the state, as numbers and tensors. The method, penalties and steps are not in it."""

        def finish(_: object, saved: dict[str, Any]) -> dict[str, Any]:
            return copy.deepcopy(as_checkpoint(saved))  # steps overwrite the tensors

        with self.register_state_dict_post_hook(finish, prepend=True):
            return super().state_dict()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from a :meth:`state_dict`, keeping this optimizer's method, penalties and ``steps``."""
        progress = {}

        def take(_: object, saved: dict[str, Any]) -> dict[str, Any]:
            saved = self._upgraded(copy.deepcopy(saved), saved.get("format_version"))
            if "members" in saved["state"].get(0, {}):  # the base class would cast its tensors to one dtype
                progress.update(saved["state"].pop(0))
            return saved

        def put(_: object) -> None:
            for parameter, state in self.state.items():
                state["step"] = state["step"].to(parameter.device)
                state |= {key: state.get(key, ()) for key in ("grams", "axes")}  # sharding drops empty ones
            if progress:
                self.state[self._parameters[0]] = progress
            self._failures = (0.0, 0)

        # As the innermost hooks, so that the user's own hooks see the real thing.
        with (
            keeping_penalties(self),
            self.register_load_state_dict_pre_hook(take),
            self.register_load_state_dict_post_hook(put, prepend=True),
        ):
            super().load_state_dict(state_dict)

    @staticmethod
    def _upgraded(saved: dict[str, Any], version: int | None) -> dict[str, Any]:
        """A state dict or a pickle's state, in today's format. A distributed checkpoint drops the version."""
        if "search" in saved["param_groups"][0]:
            return upgraded("optimizer", "This optimizer state", saved, version or FORMAT_VERSION)
        if version is None or any("members" not in state for state in saved["state"].values()):
            raise ValueError("This is not the state of a ForwardBackward; load only the model's weights.")
        saved = upgraded("optimizer", "This optimizer state", saved, version)
        saved["param_groups"][0]["search"] = vars(Search())
        return saved

    def __getstate__(self) -> dict[str, Any]:
        names = "_method", "_module", "_synchronize", "_failures", "steps", "iterations"
        own = {name: getattr(self, name) for name in names}
        return super().__getstate__() | own | {"format_version": FORMAT_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_method" in state:  # load_state_dict calls this too
            state = self._upgraded(dict(state), state.get("format_version", 1)) | {"_replay": None}
            state.pop("format_version", None)
        super().__setstate__(state)


def _warn_if_adam_sized(lr: float) -> None:
    if 0 < lr <= _ADAM_SIZED:
        warn(
            f"lr={lr:g} looks like a learning rate for Adam. Here it multiplies a rate that the linesearch "
            "has already sized, so training will crawl; leave it, or a scheduler's peak, at 1.",
            TorchfbWarning,
        )


def _called_by(module: str) -> bool:
    """Whether a caller is in that module. torch's distributed wrappers leave no other sign of themselves."""
    return any(
        frame.f_globals.get("__name__", "").startswith(module) for frame, _ in traceback.walk_stack(None)
    )
