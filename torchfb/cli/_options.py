"""The options that ``fit`` and ``predict`` share: those for reading a table's file, and the device."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import torch


def add_file_options(parser: argparse.ArgumentParser) -> None:
    """Add the options, as a group."""
    add = parser.add_argument_group("file").add_argument
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    add("--encoding", metavar="NAME", help="such as cp1251 or shift_jis; by default Unicode or Windows-1252")
    add("--decimal", choices=(".", ","), metavar="MARK", help=". or , where the numbers do not show it")
    add(
        "--missing",
        action="extend",
        nargs="+",
        metavar="VALUE",
        help="codes for a missing value, such as -200 or unknown; COLUMN=VALUE is for one column",
    )


def file_options(arguments: argparse.Namespace) -> dict[str, Any]:
    """Those that were given, as arguments for :func:`torchfb.data.read_table`."""
    options = {name: getattr(arguments, name) for name in ("sheet", "encoding", "decimal", "missing")}
    return {name: value for name, value in options.items() if value is not None}


def usable_device(name: str | None) -> torch.device:
    """The device of that name, or the CPU for None, if this machine has it."""
    import torch  # --help must not wait for it

    try:
        device = torch.device(name or "cpu")
    except RuntimeError:
        device = None
    if device is None or device.type not in ("cpu", "cuda"):
        raise ValueError(f"--device must be cpu, cuda or cuda:N, not {name!r}.")
    if device.type == "cuda" and (device.index or 0) >= torch.cuda.device_count():
        raise ValueError(f"--device {name} is not available: PyTorch sees no such GPU. Use --device cpu.")
    return device
