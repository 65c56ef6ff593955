"""Packages that a machine for `make gpu` may lack. There, only the tests that use them skip."""

from importlib import import_module

import pytest


class Missing:
    """Stands for a package, and skips the test that first uses it."""

    def __init__(self, name):
        self._name = name

    def __getattr__(self, attribute):
        if attribute.startswith(("_", "pytest")):  # pytest looks for fixtures and marks in a module's names
            raise AttributeError(attribute)
        pytest.skip(f"{self._name} is not installed")


def optional(name):
    try:
        return import_module(name)
    except ModuleNotFoundError as error:
        if error.name != name:
            raise
        return Missing(name)


cp = optional("cvxpy")
