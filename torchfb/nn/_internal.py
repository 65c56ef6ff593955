"""What torchfb's other packages may use of this one, beside its public names."""

from torchfb.nn._defaults import table_head
from torchfb.nn._features import Activation
from torchfb.nn._head import Head
from torchfb.nn._importance import importance
from torchfb.nn._targets import class_scores

__all__ = ["Activation", "Head", "class_scores", "importance", "table_head"]
