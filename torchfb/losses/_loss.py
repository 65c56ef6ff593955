"""What a solver asks of a loss."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Literal

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchfb._support.checks import as_real_tensor
from torchfb._support.subclasses import reset_outdated

LEAST_MEAN = 1e-20  # for an outcome that never occurs: its intercept is finite, and its loss is round-off


class Loss(ABC):
    """A loss ℓ(z, y) with a continuous gradient in z, the linear predictor.

    ``z`` and ``y`` both have the shape (rows, outputs), and one dtype. A subclass must define :meth:`value`.
    If ℓ is convex, defining :meth:`conjugate` gives its fits a duality gap. Derivatives come from autograd
    unless they are overridden, which is faster. No method may change its arguments. A subclass with a
    new :meth:`value` does not inherit its parent's derivatives, conjugate or attributes, but for
    ``targets``.

    Attributes:
        targets: What y holds. ``"numbers"``; ``"counts"``, or other amounts whose log z predicts;
            ``"labels"``, a yes or no for each output; ``"classes"``, one class for each row, as an index or
            as probabilities; ``"survival"``, for :class:`Cox`; or ``"any"``: numbers, where a head reads
            integers as classes.
        max_curvature: A bound on ℓ's second derivative, which methods with a fixed step need; or None.
        is_squared_error: Whether ℓ is ``(z − y)²``, for which a head keeps statistics and not the rows.
        ignores_shift: Whether adding one number to all the outputs of a row leaves ℓ as it is.
    """

    targets: Literal["numbers", "counts", "labels", "classes", "survival", "any"] = "numbers"
    max_curvature: float | None = None
    is_squared_error: bool = False
    ignores_shift: bool = False

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        derivatives = ("gradient", "curvature", "coupling", "conjugate", "deviance")
        reset_outdated(
            cls, Loss, {"value"}, (*derivatives, "max_curvature", "is_squared_error", "ignores_shift")
        )
        reset_outdated(cls, Loss, {"value", "gradient"}, ["value_and_gradient"])

    @abstractmethod
    def value(self, z: Tensor, y: Tensor) -> Tensor:
        """ℓ for each row, with shape (rows,)."""

    def gradient(self, z: Tensor, y: Tensor) -> Tensor:
        """∂ℓ/∂z, shaped like ``z``."""
        return _derivative(lambda leaf: self.value(leaf, y), z)

    def value_and_gradient(self, z: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        """:meth:`value` and :meth:`gradient`, for a loss in which the two share work."""
        return self.value(z, y), self.gradient(z, y)

    def curvature(self, z: Tensor, y: Tensor) -> Tensor:
        """The d of each row's Hessian diag(d) − vvᵀ, shaped like ``z``.

        The default is the Hessian's diagonal, which is all of it for a sum of one term for each output.
        """

        def hessian_times(u: Tensor) -> Tensor:
            return _derivative(lambda leaf: u * _derivative(lambda same: self.value(same, y), leaf), z)

        units = torch.eye(z.shape[1], dtype=z.dtype, device=z.device)
        sums, ramp = hessian_times(units.sum(0)), units.cumsum(0).sum(0)
        if len(units) == 1 or torch.allclose(hessian_times(ramp), ramp * sums, atol=0):  # it is diagonal
            return sums
        return torch.stack([hessian_times(unit) @ unit for unit in units], 1)

    def coupling(self, z: Tensor, y: Tensor) -> Tensor | None:
        """The v of each row's Hessian diag(d) − vvᵀ; None for a sum of one term for each output."""
        return None

    def conjugate(self, r: Tensor, y: Tensor) -> Tensor:
        """ℓ*(r), the supremum over z of ⟨r, z⟩ − ℓ(z, y), with shape (rows,).

        Solvers ask only for ``r = s * gradient(z, y)`` with 0 ≤ s ≤ 1, where it is finite.
        """
        raise NotImplementedError(f"{type(self).__name__} has no conjugate.")

    def deviance(self, z: Tensor, y: Tensor) -> Tensor:
        """For each row, twice ℓ above the least that any z gives, as in R. It needs :meth:`conjugate`."""
        return 2 * (self.value(z, y) + self.conjugate(torch.zeros_like(z), y))

    def mean(self, z: Tensor) -> Tensor:
        """The inverse link: the prediction of y at ``z``. It is ``z`` itself by default."""
        return z

    def start(self, mean: Tensor) -> Tensor:
        """A first guess at the intercepts, given the mean of each output's targets. It is 0 by default."""
        return torch.zeros_like(mean)

    def check(self, y: Tensor) -> None:  # noqa: B027
        """Raise a ``ValueError`` for targets that the loss cannot take."""

    def read(self, y: Any, device: torch.device | None = None) -> Tensor:
        """The targets, as the user gives them, in one tensor."""
        return as_real_tensor("y", y, device)

    def outputs(self, y: Tensor) -> int:
        """The number of outputs that the targets ``y``, as the user gives them, call for."""
        if y.ndim == 2 or self.targets != "classes":
            return y.shape[1:].numel()
        if ((y.double() < 0) | (y.double().frac() != 0)).any():
            raise ValueError(f"For the {self.name}, y must hold class indices 0, 1, 2, …; number them so.")
        return int(y.max()) + 1 if len(y) else 1

    def encode(self, y: Tensor, outputs: int) -> Tensor:
        """The user's targets, checked, as a new float64 matrix with a column for each output."""
        if y.ndim == 1:
            y = one_hot(y.long(), outputs) if self.targets == "classes" else y[:, None]
        y = y.detach().to(torch.float64, copy=True)
        self.check(y)
        # A conjugate is finite only for probabilities that add up to 1 exactly.
        return y / y.sum(1, keepdim=True) if self.targets == "classes" else y

    @property
    def name(self) -> str:
        """The class's name in snake case, as ``loss=`` spells it."""
        return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", type(self).__name__).lower()


def row_sums(x: Tensor) -> Tensor:
    """``x.sum(1)``, which for a single column takes longer than the loss itself."""
    return x.squeeze(1) if x.shape[1] == 1 else x.sum(1)


def x_log_x(x: Tensor) -> Tensor:
    """x·log x, which is 0 at 0. torch's ``xlogy`` takes several times as long."""
    return x * x.clamp(min=torch.finfo(x.dtype).tiny).log_()


def _derivative(function: Callable[[Tensor], Tensor], z: Tensor) -> Tensor:
    """The gradient of the sum of ``function``'s values. It can be differentiated again if ``z`` can."""
    with torch.enable_grad():
        leaf = z if z.requires_grad else z.detach().requires_grad_()
        values = function(leaf)
        if not values.requires_grad:
            raise ValueError(
                "Autograd finds no first or second derivative of the loss. Its value must be smooth, so "
                "round off any kink as Huber does. Compute it with torch operations, or define gradient and "
                "curvature."
            )
        return torch.autograd.grad(values.sum(), leaf, create_graph=z.requires_grad)[0]
