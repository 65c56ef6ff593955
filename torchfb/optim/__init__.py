"""The optimizers."""

from torchfb.optim._optimizer import ForwardBackward
from torchfb.optim._proximal import Proximal

__all__ = ["ForwardBackward", "Proximal"]
