"""Lets a pickle find a class that is no longer in the module that it names."""

from __future__ import annotations

from collections.abc import Callable
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

# The modules that a class has left since a release, each with the private classes that pickles name in it.
FORMER_MODULES: dict[str, tuple[str, ...]] = {
    "torchfb.data._evaluation": (),
    "torchfb.data._fitting": (),
    "torchfb.data._folds": (),
    "torchfb.data._model": (),
    "torchfb.data._preprocessor": ("_Categories", "_Numbers"),
    "torchfb.experiments._plots": ("Line", "Panel"),
    "torchfb.lightning._batches": ("Batches",),
    "torchfb.linear._folds": ("Folds", "Tally"),
    "torchfb.linear._statistics": ("Rows", "Statistics"),
    "torchfb.methods._stochastic": (),
    "torchfb.nn._head": (),
    "torchfb.nn._sample": ("Sample",),
    "torchfb.nn._stream": ("Stream",),
}


def former_classes(module: str) -> Callable[[str], Any]:
    """The ``__getattr__`` of a module in ``FORMER_MODULES``. One that still has a file assigns it itself.

    A public class is found in the public package. A private one becomes an empty class, whose
    instances hold the pickled attributes for a migration to read.
    """
    private = {name: type(name, (), {"__module__": module}) for name in FORMER_MODULES[module]}
    package = module.replace("._tabular", ".data").partition("._")[0]

    def find(name: str) -> Any:
        if name in private:
            return private[name]
        if name in getattr(import_module(package), "__all__", ()):
            return getattr(import_module(package), name)
        raise AttributeError(f"module {module!r} has no attribute {name!r}")

    return find


class FormerModuleFinder(MetaPathFinder, Loader):
    """Imports the former modules. It goes last in ``sys.meta_path``, so that a real file comes first."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in FORMER_MODULES else None

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__getattr__"] = former_classes(module.__name__)
