"""Lets a pickle find a class that is no longer in the module that it names."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# Format 1 pickled these private classes. No later format names one, so the list is complete.
RETIRED_CLASSES: dict[str, tuple[str, ...]] = {
    "torchfb.data._preprocessor": ("_Categories", "_Numbers"),
    "torchfb.data._table": ("Notation",),
    "torchfb.experiments._plots": ("Line", "Panel"),
    "torchfb.lightning._batches": ("Batches",),
    "torchfb.linear._folds": ("Folds", "Tally"),
    "torchfb.linear._statistics": ("Rows", "Statistics"),
    "torchfb.nn._sample": ("Sample",),
    "torchfb.nn._stream": ("Stream",),
}


def former_classes(module: str) -> Callable[[str], Any]:
    """The ``__getattr__`` of a module that classes have left. One that still has a file assigns it itself.

    A public class is found by its name in the public package. A retired one becomes an empty class, whose
    instances hold the pickled attributes for a migration to read.
    """
    package = module.replace("._tabular", ".data").partition("._")[0]

    @cache
    def find(name: str) -> Any:
        if name in RETIRED_CLASSES.get(module, ()):
            return type(name, (), {"__module__": module})
        if name[0].isupper() and name in getattr(import_module(package), "__all__", ()):
            return getattr(import_module(package), name)
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


class FormerModuleFinder(MetaPathFinder, Loader):
    """Stands in for any private module of torchfb that has no file. It goes last in ``sys.meta_path``."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        last = name.rpartition(".")[2]
        is_private = name.startswith("torchfb.") and last.startswith("_") and not last.startswith("__")
        return ModuleSpec(name, self, is_package=True) if is_private else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = former_classes(module.__name__)
