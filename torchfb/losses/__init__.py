"""Losses of the linear predictor z = xW + b, for :func:`torchfb.glm` and :class:`torchfb.LinearHead`."""

from torchfb.losses._families import NAMES, Huber, Logistic, Poisson, Softmax, Squared, resolve
from torchfb.losses._loss import Loss

__all__ = ["NAMES", "Huber", "Logistic", "Loss", "Poisson", "Softmax", "Squared", "resolve"]
