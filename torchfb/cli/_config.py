"""Building a model, data and a quiet Trainer from a YAML file."""

from __future__ import annotations

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jsonargparse
import torch
from pytorch_lightning import LightningDataModule, LightningModule, Trainer, seed_everything

from torchfb._support.configs import config_folder, read_yaml

_QUIET_TRAINER = {
    "accelerator": "cpu",
    "logger": False,
    "enable_checkpointing": False,
    "enable_model_summary": False,
    "enable_progress_bar": False,
}
_PARSER_NOISE = ("Does not validate", "Subtypes:", "Errors:", "Given value", "Expected a <class 'NoneType'>")


def build(
    name: str, device: torch.device | None, seed: int | None, folds: int | None, official: bool = False
) -> Any:
    """The config's ``model``, ``data``, ``trainer`` and ``ckpt_path``. Arguments that are not None win.

    Its ``inputs`` are the config's own file, and every text in it that may name another.
    """
    path = _find(name)
    settings = _read(path, name)
    parser = jsonargparse.ArgumentParser(exit_on_error=False)
    parser.add_argument("--seed_everything", type=bool | int, default=0)
    parser.add_argument("--ckpt_path", type=str | None)
    parser.add_subclass_arguments(LightningModule, "model", required=True)
    parser.add_subclass_arguments(LightningDataModule, "data", required=True)
    parser.add_class_arguments(Trainer, "trainer", default=_QUIET_TRAINER)
    try:
        config = parser.parse_object(settings)
    except jsonargparse.ArgumentError as error:
        raise ValueError(f"{name} is not a valid config: {_cause(error)}") from None

    if device is not None:
        config.trainer.accelerator = device.type
        config.trainer.devices = [device.index or 0] if device.type == "cuda" else 1
    if folds is not None:
        if "data.init_args.folds" not in config:
            raise ValueError(f"The data of {name} have no folds; leave out --folds.")
        config.data.init_args.folds = folds
    if official:
        if folds is not None or "data.init_args.official" not in config:
            raise ValueError("--official takes the place of --folds, and only for MNIST's nines.")
        config.data.init_args.official = True
    if seed is not None:
        config.seed_everything = seed
        for key in ("data.init_args.seed", "model.init_args.head.init_args.seed"):
            if key in config:
                config[key] = seed
    if config.seed_everything is not False:
        seed_everything(int(config.seed_everything), verbose=False)
    try:
        built = parser.instantiate(config)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} is not a valid config: {_cause(error)}") from None
    built.inputs = [path, *_texts([settings, config])]  # the parser replaces a nested file by its content
    return built


def _texts(value: Any) -> Iterator[str]:
    """Each string or path in a nest of settings."""
    if isinstance(value, str | os.PathLike):
        yield os.fspath(value)
    elif isinstance(value, dict | jsonargparse.Namespace):
        yield from _texts(list(value.values()))
    elif isinstance(value, list | tuple):
        for part in value:
            yield from _texts(part)


def _cause(error: Exception) -> str:
    """The parser's message on one line, without its account of every type that it tried."""
    lines = (line.strip(" -") for line in str(error).splitlines())
    return " ".join(line for line in lines if not line.startswith(_PARSER_NOISE))


def _find(name: str) -> Path:
    """The file of that name or, failing that, the config that comes with torchfb."""
    path, shipped = Path(name).expanduser(), {path.stem: path for path in config_folder().glob("*.yaml")}
    if not path.is_file():
        if path.stem not in shipped or path.parent not in (Path(), Path("configs")):
            raise FileNotFoundError(
                f"There is no config {name}. Those that come with torchfb are {', '.join(sorted(shipped))}."
            )
        path = shipped[path.stem]
    return path


def _read(path: Path, name: str) -> dict[str, Any]:
    settings = read_yaml(path)
    if not isinstance(settings, dict) or not {"model", "data"} <= settings.keys():
        raise ValueError(f"{name} must have the sections model and data, and may have trainer.")
    return settings
