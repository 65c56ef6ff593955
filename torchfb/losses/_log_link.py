"""Losses of counts and amounts, whose mean is eᶻ. Give the log of each row's exposure as the offset."""

from __future__ import annotations

from dataclasses import dataclass
from math import log

import torch
from torch import Tensor, xlogy

from torchfb._support.checks import check_range
from torchfb.losses._loss import LEAST_MEAN, Loss, row_sums, x_log_x

_MOST_STEPS = 100  # of Newton's method for Tweedie's conjugate, which takes about five


class LogLink(Loss):
    """What these losses share: the link, and targets that are not negative."""

    targets = "counts"

    def mean(self, z: Tensor) -> Tensor:
        return z.exp()

    def start(self, mean: Tensor) -> Tensor:
        return mean.clamp(min=LEAST_MEAN).log()

    def check(self, y: Tensor) -> None:
        if (y < 0).any():
            raise ValueError(
                f"The {type(self).__name__} loss takes counts or rates, but y holds {y.min():g}; use "
                "another loss for targets that can be negative."
            )


@dataclass(frozen=True)
class Poisson(LogLink):
    """``eᶻ − yz``, for counts or rates. Give the log of each row's exposure as the offset."""

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return row_sums(z.exp().addcmul(y, z, value=-1))

    def gradient(self, z: Tensor, y: Tensor) -> Tensor:
        return z.exp() - y

    def value_and_gradient(self, z: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        mean = z.exp()
        return row_sums(mean.addcmul(y, z, value=-1)), mean - y

    def curvature(self, z: Tensor, y: Tensor) -> Tensor:
        return z.exp()

    def conjugate(self, r: Tensor, y: Tensor) -> Tensor:
        rate = (y + r).clamp(min=0)
        return row_sums(x_log_x(rate) - rate)


@dataclass(frozen=True)
class NegativeBinomial(LogLink):
    """``(y + θ)·log(1 + eᶻ/θ) − yz``, for counts whose variance is mean + mean²/θ.

    Attributes:
        theta: θ, above 0. It is given, and not estimated. A large one gives the Poisson loss.
    """

    theta: float = 1.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "theta", check_range("theta", self.theta))

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return row_sums((y + self.theta) * (z - log(self.theta)).logaddexp(z.new_zeros(())) - y * z)

    def gradient(self, z: Tensor, y: Tensor) -> Tensor:
        return (y + self.theta) * (z - log(self.theta)).sigmoid() - y

    def curvature(self, z: Tensor, y: Tensor) -> Tensor:
        logit = z - log(self.theta)
        return (y + self.theta) * logit.sigmoid() * (-logit).sigmoid()

    def conjugate(self, r: Tensor, y: Tensor) -> Tensor:
        trials = y + self.theta
        p = ((y + r) / trials).clamp(0, 1)
        return row_sums(trials * (xlogy(p, p * self.theta) + torch.special.xlog1py(1 - p, -p)))


@dataclass(frozen=True)
class Gamma(LogLink):
    """``z + y·e⁻ᶻ``, for amounts above zero whose spread is in proportion to their mean."""

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return row_sums(z.addcmul(y, (-z).exp()))

    def gradient(self, z: Tensor, y: Tensor) -> Tensor:
        return 1 - y * (-z).exp()

    def curvature(self, z: Tensor, y: Tensor) -> Tensor:
        return y * (-z).exp()

    def conjugate(self, r: Tensor, y: Tensor) -> Tensor:
        ratio = (1 - r).clamp(min=0)
        return row_sums(x_log_x(ratio) - ratio * (1 + y.log()))

    def start(self, mean: Tensor) -> Tensor:
        return mean.log()

    def check(self, y: Tensor) -> None:
        if (y <= 0).any():
            raise ValueError(
                f"The Gamma loss takes amounts above zero, but y holds {y.min():g}; for amounts that can be "
                "zero, use the Tweedie loss."
            )


@dataclass(frozen=True)
class Tweedie(LogLink):
    """``μ^(2−p)/(2−p) + y·μ^(1−p)/(p−1)`` with μ = eᶻ, for amounts that are often exactly zero.

    Attributes:
        power: The p for which the variance is in proportion to meanᵖ, between 1 (the Poisson loss) and 2
            (the Gamma loss).
    """

    power: float = 1.5

    def __post_init__(self) -> None:
        try:
            object.__setattr__(self, "power", check_range("Tweedie's power", self.power, 1, 2))
        except ValueError as error:
            raise ValueError(f"{error} For 1 use the Poisson loss, and for 2 the Gamma loss.") from None

    def value(self, z: Tensor, y: Tensor) -> Tensor:
        return self._value(*self._terms(z, y))

    def gradient(self, z: Tensor, y: Tensor) -> Tensor:
        return torch.sub(*self._terms(z, y))

    def value_and_gradient(self, z: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        rising, falling = self._terms(z, y)
        return self._value(rising, falling), rising - falling

    def curvature(self, z: Tensor, y: Tensor) -> Tensor:
        return torch.lerp(*self._terms(z, y), self.power - 1)

    def conjugate(self, r: Tensor, y: Tensor) -> Tensor:
        """A formula where y is 0. Elsewhere Newton's method finds the z at which the gradient is r."""
        up, down, rate = 2 - self.power, self.power - 1, r.clamp(min=0)
        result, places = ((x_log_x(rate) - rate) / up).flatten(), y.flatten().nonzero()[:, 0]
        r, y = r.take(places), y.take(places)
        # With z = log y ± u, this is e^(a·u) = |r|/y^up + e^((a − 1)·u), whose logarithm is concave in u.
        a, size = r.new_tensor(up).where(r >= 0, down), r.abs().log() - up * y.log()
        u = size.clamp(min=0) / a
        for _ in range(_MOST_STEPS):
            other = (a - 1) * u
            move = (size.logaddexp(other) - a * u) / (a + (1 - a) * (other - size).sigmoid())
            u = u + move
            if not (move > torch.finfo(r.dtype).eps ** 0.5).any():
                break
        z = y.log() + u.where(r >= 0, -u)
        terms = r * z - self.value(z[:, None], y[:, None])
        return row_sums(result.index_copy(0, places, terms).view(rate.shape))

    def _value(self, rising: Tensor, falling: Tensor) -> Tensor:
        return row_sums((rising / (2 - self.power)).add(falling, alpha=1 / (self.power - 1)))

    def _terms(self, z: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return ((2 - self.power) * z).exp(), y * ((1 - self.power) * z).exp()
