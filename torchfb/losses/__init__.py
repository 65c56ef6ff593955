"""Losses of the linear predictor z = xW + b, for :func:`torchfb.glm` and :class:`torchfb.LinearHead`."""

from torchfb.losses._cox import Cox
from torchfb.losses._families import NAMES, Huber, Logistic, Softmax, Squared, resolve
from torchfb.losses._log_link import Gamma, NegativeBinomial, Poisson, Tweedie
from torchfb.losses._loss import Loss

__all__ = [
    "NAMES",
    "Cox",
    "Gamma",
    "Huber",
    "Logistic",
    "Loss",
    "NegativeBinomial",
    "Poisson",
    "Softmax",
    "Squared",
    "Tweedie",
    "resolve",
]
