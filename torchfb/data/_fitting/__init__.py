"""From tensors to a fitted model of a table, and its scores."""

from torchfb._compat import former_classes

__getattr__ = former_classes(__name__)
