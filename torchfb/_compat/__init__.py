"""All that knows an older format or an old module's name."""

from torchfb._compat._modules import FormerModuleFinder, former_classes

__all__ = ["FormerModuleFinder", "former_classes"]
