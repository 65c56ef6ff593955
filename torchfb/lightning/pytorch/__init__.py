"""All of ``torchfb.lightning``, built on ``lightning.pytorch``: for programs that ``import lightning as L``.

Each Lightning package refuses the other's classes. So the files of ``torchfb.lightning`` are imported
again, as modules of this package. They import each other relatively, and so find its own ``_framework``.
"""

from importlib import import_module as _import_module

from torchfb import lightning as _original

__path__ += _original.__path__
__all__ = list(_original.__all__)

for _module in ("_any_optimizer", "_forward_backward", "_guard", "_mnist", "_solvers", "_tables"):
    globals().update(
        item for item in vars(_import_module(f".{_module}", __name__)).items() if item[0] in __all__
    )
