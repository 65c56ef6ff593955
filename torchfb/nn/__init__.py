"""Modules that are fitted by a solver rather than trained by steps."""

from torchfb.nn._elm_head import ELMHead
from torchfb.nn._linear_head import LinearHead
from torchfb.nn._standardize import Standardize
from torchfb.nn._svm import LinearSVM

__all__ = ["ELMHead", "LinearHead", "LinearSVM", "Standardize"]
