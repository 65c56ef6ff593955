"""The options for reading a table's file, which ``fit`` and ``predict`` share."""

from __future__ import annotations

import argparse
from typing import Any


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
