"""Calling a closure several times in one step, as if each call were the only one."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from torchfb._support.precision import has_float64
from torchfb.optim._shards import dense_part, is_sharded, local

NOT_FINITE = (
    "The loss or its gradient is not finite at the current parameters; check the batch for NaN, and start "
    "inside the domain of the loss."
)
_SPENT = "torchfb_spent_version"  # an attribute of a gradient that a step has used


class Surroundings:
    """A snapshot of what a forward pass advances: the random streams and a module's buffers."""

    def __init__(self, device: torch.device, module: nn.Module | None) -> None:
        self._device = device
        self._cpu_stream = torch.get_rng_state()
        self._device_stream = (
            None if device.type == "cpu" else torch.get_device_module(device).get_rng_state(device)
        )
        self._buffers = [
            (owner._buffers, name, buffer, buffer.clone())
            for owner in _modules_in(module)
            for name, buffer in owner._buffers.items()
            if buffer is not None
        ]

    def restore(self) -> None:
        """Put everything back as it was."""
        torch.set_rng_state(self._cpu_stream)
        if self._device_stream is not None:
            torch.get_device_module(self._device).set_rng_state(self._device_stream, self._device)
        for registry, name, buffer, saved in self._buffers:
            if buffer.layout is torch.strided and buffer.is_contiguous() and buffer.shape == saved.shape:
                buffer.copy_(saved)
            else:  # resized, as by quantisation's observers, or impossible to write to
                buffer.data = saved.clone()
            registry[name] = buffer


class Replay:
    """One step's calls of a closure.

    Every call sees the random draws and the buffers that the first saw, and only the first leaves a trace.
    The first adds to gradients that were accumulated before the step, but not to those of an earlier step.

    Args:
        closure: The user's closure.
        parameters: All of the optimizer's parameters.
        module: The module whose buffers to protect.
        synchronize: Whether to average what is read over the default process group.

    Attributes:
        first_loss: What the first call returned.
        first_value: That as a tensor on the parameters' device.
        has_begun: Whether the first call has been made.
        in_trial: Whether a later call is running.
        ranks: The number of processes over which numbers are averaged.
    """

    first_loss: Any = None
    first_value: Tensor
    has_begun = in_trial = False

    def __init__(
        self,
        closure: Callable[[], Any],
        parameters: Sequence[Tensor],
        module: nn.Module | None,
        synchronize: bool,
    ) -> None:
        self._pending: Any = None  # a loss that awaits its backward pass
        self._closure, self._parameters, self._module = closure, parameters, module
        self.ranks = (
            dist.get_world_size() if synchronize and dist.is_available() and dist.is_initialized() else 1
        )
        self._before = Surroundings(parameters[0].device, module)
        self._after: Surroundings | None = None
        self._unclipped: dict[Tensor, Tensor] | None = None  # from the last call that was asked to keep them

    def first(self, keeps_own_gradient: bool = False) -> Any:
        """Call the closure at the start of the step, and return what it returned."""
        self._earlier = {}
        for parameter in self._parameters:
            if (gradient := parameter.grad) is not None:
                if getattr(gradient, _SPENT, None) == (version := _version(gradient)):
                    parameter.grad = None
                else:
                    self._earlier[parameter] = gradient, version
        self.first_loss = loss = self._call(keeps_own_gradient, self._earlier)
        self.has_begun = True
        if loss is not None:
            self.first_value = self._as_tensor(loss)
        self.differentiate()
        self._gradients = [parameter.grad for parameter in self._parameters]
        self._accumulated = [kept for p, (kept, _) in self._earlier.items() if p.grad is kept]
        return loss

    def has_earlier_gradients(self) -> bool:
        """Before the first call: whether there is a gradient, other than 0, that no step has used."""
        gradients = (parameter.grad for parameter in self._parameters if parameter.grad is not None)
        return any(getattr(g, _SPENT, None) != _version(g) and bool(g.to_dense().any()) for g in gradients)

    @property
    def kept_earlier_gradients(self) -> bool:
        """Whether the first call added to gradients from before the step, rather than dropping them."""
        return bool(self._accumulated)

    def own_gradients(self) -> dict[Tensor, Tensor]:
        """The gradients of the first call's loss alone: before any clipping, and without earlier batches.

        That takes another call if they were mixed with others, which FSDP can hold out of sight.
        """
        if self._unclipped is None or self._accumulated or any(map(is_sharded, self._parameters)):
            self.trial(keeps_own_gradient=True)
        return self.last_gradients()

    def last_gradients(self) -> dict[Tensor, Tensor]:
        """This process's part of the last call's gradients, as its backward pass left them."""
        gradients = {p: p.grad for p in self._parameters if p.grad is not None} | (self._unclipped or {})
        return {parameter: dense_part(gradient) for parameter, gradient in gradients.items()}

    def share_gradients(self, copies: Mapping[int, Tensor]) -> None:
        """Free the first call's gradients at these positions, and keep the equal ``copies`` instead."""
        for position, twin in copies.items():
            own = self._gradients[position]
            if (
                own is not None
                and not own.is_sparse
                and (own.dtype, own.stride()) == (twin.dtype, twin.stride())
            ):
                self._gradients[position] = twin

    def trial(self, keeps_own_gradient: bool = False) -> Tensor:
        """Call the closure again, with its backward pass, and return the loss."""
        value = self.again(keeps_own_gradient)
        self.differentiate()
        return value

    def again(self, keeps_own_gradient: bool = False) -> Tensor:
        """Call the closure for a trial. If it skips the backward pass, :meth:`differentiate` runs that."""
        self._after = self._after or Surroundings(self._parameters[0].device, self._module)
        self._before.restore()
        for parameter in self._parameters:
            parameter.grad = None
        loss, first = self._run(lambda: self._call(keeps_own_gradient, {}), is_trial=True), self.first_loss
        if loss is None:
            raise RuntimeError(
                "The closure returned a loss and then None in one step; it must repeat its work."
            )
        if isinstance(loss, Tensor) and isinstance(first, Tensor) and loss.data_ptr() == first.data_ptr():
            self.first_loss = self.first_value  # the closure writes each loss to the same tensor
        return self._as_tensor(loss)

    def differentiate(self) -> None:
        """Run the last call's backward pass, if the closure did not."""
        loss, self._pending = self._pending, None
        if loss is None or not any(parameter.requires_grad for parameter in self._parameters):
            return
        if isinstance(loss, Tensor) and loss.requires_grad:
            self._run(loss.backward, is_trial=self._after is not None)
        if all(parameter.grad is None for parameter in self._parameters):
            raise RuntimeError(
                "The closure gave no gradient to any of the optimizer's parameters. Compute the loss from "
                "them inside the closure, and call loss.backward() there."
            )

    def finish(self) -> None:
        """Leave streams, buffers and gradients as the first call left them, with the gradients spent."""
        self._pending = None
        if self._after is not None:
            self._after.restore()
        for parameter, gradient in zip(self._parameters, self._gradients, strict=True):
            if gradient is not parameter.grad:
                parameter.grad = gradient
        spend_gradients(self._parameters)

    def undo(self) -> None:
        """Leave streams and buffers as they were before the step, and no gradient to spoil the next."""
        self._before.restore()
        for parameter in self._parameters:
            parameter.grad = None

    def shared(self, numbers: Tensor) -> Tensor:
        """``numbers`` averaged over the ranks, so that all decide alike, as DDP makes them step alike."""
        if self.ranks > 1:
            dist.all_reduce(numbers := numbers / self.ranks)
        return numbers

    def read(self, numbers: Tensor) -> list[float]:
        """The :meth:`shared` numbers, in one read from the device."""
        return self.shared(numbers).tolist()

    def slack(self, loss: float) -> float:
        """The change of the loss that round-off can explain."""
        dtypes = {self.first_value.dtype, *(parameter.dtype for parameter in self._parameters)}
        return 10 * max(torch.finfo(dtype).eps for dtype in dtypes) * abs(loss)

    def _run(self, work: Callable[[], Any], is_trial: bool) -> Any:
        self.in_trial = is_trial
        try:
            return work()
        finally:
            self.in_trial = False

    def _as_tensor(self, loss: Any) -> Tensor:
        device = self._parameters[0].device
        if isinstance(loss, Tensor):
            return local(loss.detach()).to(device, copy=True).reshape(())
        return torch.tensor(
            loss, dtype=torch.float64 if has_float64(device) else torch.float32, device=device
        )

    def _call(self, keeps_own_gradient: bool, earlier: Mapping[Tensor, tuple[Tensor, int]]) -> Any:
        self._pending, self._unclipped = None, {} if keeps_own_gradient else None
        torch.clear_autocast_cache()  # it holds casts of the weights from before they were overwritten
        watched = [each for each in self._parameters if each.requires_grad] if keeps_own_gradient else []
        hooks = [each.register_post_accumulate_grad_hook(self._keep_gradient) for each in watched]
        try:
            with torch.enable_grad():
                loss = self._closure()
        finally:
            for hook in hooks:
                hook.remove()
        ran_backward = any(
            p.grad is not None
            and not (p in earlier and earlier[p][0] is p.grad and earlier[p][1] == _version(p.grad))
            for p in self._parameters
        )
        if loss is None:
            if ran_backward:
                raise TypeError("The closure called backward but returned None; end it with 'return loss'.")
            return None
        if not isinstance(loss, Tensor | float) or (isinstance(loss, Tensor) and loss.numel() != 1):
            raise TypeError(
                "The closure must return the loss as one number; reduce it with .mean() or .sum()."
            )
        if not ran_backward:
            if isinstance(loss, Tensor) and loss.requires_grad and loss is self.first_loss:
                raise RuntimeError("The closure returned the same loss twice; compute it inside the closure.")
            self._pending = loss
        return loss

    def _keep_gradient(self, parameter: Tensor) -> None:
        """A hook, which sees the gradient before the closure can clip it."""
        if self._unclipped is not None and parameter.grad is not None:
            self._unclipped[parameter] = parameter.grad.detach().clone()


def spend_gradients(parameters: Sequence[Tensor]) -> None:
    """Mark the present gradients as belonging to no later step, unless something is added to them."""
    for parameter in parameters:
        if (gradient := parameter.grad) is not None:
            setattr(gradient, _SPENT, _version(gradient))


def _modules_in(module: nn.Module | None) -> list[nn.Module]:
    """As ``module.modules()``, which spends most of a small network's step on names that nobody reads."""
    modules = [] if module is None else [module]
    for each in modules:
        modules += [child for child in each._modules.values() if child is not None]
    return modules


def _version(gradient: Tensor) -> int:
    """A number that each change in place raises. FSDP adds to a shard behind its wrapper."""
    return gradient._version + (gradient._local_tensor._version if is_sharded(gradient) else 0)  # type: ignore[attr-defined]
