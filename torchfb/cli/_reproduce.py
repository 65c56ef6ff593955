"""``torchfb reproduce``: the papers' experiments, or one of the user's own."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import Any

_NAMES = (
    "viscosity, averaged, averaged_lam, sine, inertial, cervical, min_norm, mnist9; our own heart, deblur"
)


def add_parser(subparsers: Any) -> None:
    """Register the command."""
    parser = subparsers.add_parser(
        "reproduce",
        help="run the papers' experiments",
        description="Run a paper's experiment, and print its figures beside ours.",
    )
    parser.add_argument("experiment", metavar="NAME", help=f"{_NAMES}; all; or a YAML file of your own")
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("results"),
        metavar="DIR",
        help="tables and plots go to DIR/NAME (default: results)",
    )
    parser.add_argument("--seeds", type=int, metavar="N", help="use seeds 0 to N-1 (default: as configured)")
    parser.add_argument(
        "--method",
        action="append",
        default=[],
        metavar="FILE.py:CLASS",
        help="add a method of your own, or one of the library's by name; may be repeated",
    )
    parser.add_argument(
        "--grid", action="store_true", help="run the paper's grid of settings in min_norm or mnist9"
    )
    parser.add_argument(
        "--scaling",
        choices=("standard", "minmax", "none"),
        help="of a random layer's inputs (default: as configured)",
    )
    parser.add_argument(
        "--activation", metavar="NAME", help="of a random layer, such as tanh (default: as configured)"
    )
    parser.add_argument(
        "--jobs", type=int, metavar="N", help="worker processes (default: the cores, up to 4)"
    )
    parser.set_defaults(run=run)


def run(arguments: argparse.Namespace) -> None:
    """Run the experiments in turn, printing and saving each as it ends."""
    from torchfb.experiments._internal import plan

    features = {name: given for name in ("scaling", "activation") if (given := getattr(arguments, name))}
    experiments = plan(
        arguments.experiment, arguments.seeds, arguments.method, arguments.grid, arguments.jobs, **features
    )
    for experiment in experiments:
        experiment.check_folder(arguments.out / experiment.name)
    arguments.out.expanduser().mkdir(parents=True, exist_ok=True)
    for experiment in experiments:
        report = experiment.run()
        print(report, end="\n\n", flush=True)
        print(f"Saved in {report.save(arguments.out / experiment.name)}", end="\n\n", flush=True)
