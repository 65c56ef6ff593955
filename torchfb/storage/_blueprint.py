"""A module's class and arguments as plain data, in the form that LightningCLI's configs use."""

from __future__ import annotations

import inspect
import operator
from collections import OrderedDict
from collections.abc import Mapping
from functools import reduce
from typing import Any

import torch
from torch import nn

from torchfb import losses, prox
from torchfb._support.checks import warn
from torchfb.methods import NAMES, Method, resolve
from torchfb.nn import ELMHead, LinearHead, LinearSVM, Standardize
from torchfb.nn._internal import arguments_of, has_lost_penalty, note_lost_penalty
from torchfb.prox._internal import terms_of
from torchfb.result import TorchfbWarning

_CLASSES = {f"torchfb.{kind.__name__}": kind for kind in (ELMHead, LinearHead, LinearSVM, Standardize)}
_PENALTIES = {
    name: getattr(prox, name) for name in prox.__all__ if name not in ("Orthogonal", "Penalty", "Constraint")
}
_SEQUENTIAL = "torch.nn.Sequential"


def describe(module: Any, any_penalty: bool = False) -> dict[str, Any]:
    """What :func:`build` needs. A method that has no name becomes ``"auto"``, which changes no output.

    With ``any_penalty``, a penalty that is code is left out with a warning, and the head will ask for it.

    Raises:
        TypeError: The module's outputs depend on code that plain data cannot stand for.
    """
    if type(module) is nn.Sequential:
        layers = [[name, describe(layer, any_penalty)] for name, layer in module._modules.items()]
        return {"class_path": _SEQUENTIAL, "layers": layers}
    if type(module) not in _CLASSES.values():
        raise TypeError(
            f"A model file cannot hold a {type(module).__name__}, only ELMHead, LinearHead, LinearSVM, "
            "Standardize, an nn.Sequential of those, or a TableModel. "
            "The call is save(model, path); use torch.save for a state_dict."
        )
    arguments = arguments_of(module)
    if callable(arguments.get("activation")):
        raise TypeError(
            "A model file holds no code, so it cannot hold a callable activation. Give the activation by "
            "name, or save the head's state_dict() and load that into a head built with the same callable."
        )
    if isinstance(loss := arguments.get("loss"), losses.Loss):
        if type(loss) is not getattr(losses, type(loss).__name__, None):
            raise TypeError(
                "A model file holds no code, so it cannot hold a loss of your own. Save the head's "
                "state_dict(), and load that into a head built with the same loss."
            )
        arguments["loss"] = {"name": loss.name, **vars(loss)}
    is_lost = has_lost_penalty(module)
    if arguments.get("penalty") is not None:
        arguments["penalty"] = _describe_penalty(arguments["penalty"], any_penalty)
        is_lost = arguments["penalty"] is None
    if "method" in arguments:
        arguments["method"] = method_name(arguments["method"]) or "auto"
    blueprint = {"class_path": f"torchfb.{type(module).__name__}", "init_args": arguments}
    return blueprint | {"penalty_lost": True} if is_lost else blueprint


def build(blueprint: Mapping[str, Any], device: str = "cpu") -> nn.Module:
    """A module that is ready for its ``state_dict``. The global random stream stays where it was."""
    if blueprint["class_path"] == _SEQUENTIAL:
        return nn.Sequential(OrderedDict((name, build(layer, device)) for name, layer in blueprint["layers"]))
    arguments = dict(blueprint["init_args"])
    if isinstance(arguments.get("loss"), Mapping):
        settings = dict(arguments["loss"])
        arguments["loss"] = type(losses.resolve(settings.pop("name")))(**settings)
    if (terms := arguments.get("penalty")) is not None:
        built = (_PENALTIES[term["name"]](**term["init_args"]) for term in terms)
        arguments["penalty"] = reduce(operator.add, built, prox.Zero())
    with torch.random.fork_rng(devices=[]), torch.device(device):
        module = _CLASSES[blueprint["class_path"]](**arguments)
    if blueprint.get("penalty_lost"):
        note_lost_penalty(module)
    return module


def method_name(method: str | Method) -> str | None:
    """The name that stands for ``method``; None for a user's class, or for settings other than defaults."""
    return next((name for name in NAMES if resolve(name) == resolve(method)), None)


def _describe_penalty(penalty: prox.Penalty, may_drop: bool) -> list[dict[str, Any]] | None:
    """A description of each term of ``penalty``."""
    terms = list(terms_of(penalty))
    terms += [box for term in terms if (box := vars(term).get("_box"))]  # that of a capped simplex
    if not all(type(term) in _PENALTIES.values() for term in terms):
        if not may_drop:
            raise TypeError("Plain data cannot hold a penalty of your own.")
        warn(
            "A model file holds no code, so it cannot hold a penalty of your own. The loaded head will "
            "predict the same, and refuse to be fitted until you set its penalty again.",
            TorchfbWarning,
        )
        return None

    def arguments(term: prox.Penalty) -> dict[str, Any]:
        given = {name: getattr(term, name) for name in inspect.signature(type(term)).parameters}
        return {name: value.tolist() if torch.is_tensor(value) else value for name, value in given.items()}

    return [{"name": type(term).__name__, "init_args": arguments(term)} for term in terms]
