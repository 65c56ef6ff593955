"""From a name or a YAML file to experiments that are checked and ready to run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import MISSING, fields, replace
from pathlib import Path
from typing import Any

from joblib import cpu_count

from torchfb._support.configs import config_folder, read_yaml
from torchfb.cutters import CutterMethod
from torchfb.experiments._cutter_study import CutterStudy
from torchfb.experiments._deblurring import DeblurringStudy
from torchfb.experiments._elm import ELMStudy
from torchfb.experiments._experiment import Experiment
from torchfb.experiments._goals import EarlyStoppingStudy, SineStudy
from torchfb.experiments._held_out import CrossValidationStudy
from torchfb.experiments._labelling import build
from torchfb.experiments._min_norm import MinNormStudy
from torchfb.experiments._mnist9 import MNIST9Study
from torchfb.experiments._spelling import check_choice, check_keys
from torchfb.experiments._study import Study
from torchfb.methods import Method

NAMES = (
    "viscosity",
    "averaged",
    "averaged_lam",
    "sine",
    "inertial",
    "cervical",
    "min_norm",
    "mnist9",
    "heart",
    "deblur",
)

_PROTOCOLS: dict[str, type[Study]] = {
    "cross_validation": CrossValidationStudy,
    "sine_fit": SineStudy,
    "early_stopping": EarlyStoppingStudy,
    "min_norm": MinNormStudy,
    "mnist9": MNIST9Study,
    "deblur": DeblurringStudy,
}
_OWN_KEYS = ("protocol", "title", "seeds", "notes", "studies")
_MOST_PROCESSES = 4  # each loads its own torch


def plan(
    name: str,
    seeds: int | None = None,
    methods: Sequence[str] = (),
    grid: bool = False,
    processes: int | None = None,
    **features: str,
) -> list[Experiment]:
    """The experiments that the arguments of ``torchfb reproduce`` ask for. Nothing is run.

    ``features`` replace the ``scaling`` and ``activation`` of the studies on extreme learning machines.
    """
    processes = min(cpu_count(), _MOST_PROCESSES) if processes is None else processes
    experiments = [
        replace(experiment, seeds=experiment.seeds if seeds is None else seeds, processes=processes)
        for experiment in map(_load, _paths(name))
    ]
    for experiment in experiments if features else ():
        experiment.studies = [
            replace(study, **features) if isinstance(study, ELMStudy) else study  # type: ignore[arg-type]
            for study in experiment.studies
        ]
    studies = [study for experiment in experiments for study in experiment.studies]
    if features and not any(isinstance(study, ELMStudy) for study in studies):
        raise ValueError(f"{name} has no random layer; leave out --scaling and --activation.")
    for description in methods:
        method = build(description, (Method, CutterMethod))
        takers = [study for study in studies if isinstance(method, study.family)]
        if not takers:
            kinds = ["forward–backward methods", "methods on cutters"]
            its, ours = kinds if isinstance(method, Method) else reversed(kinds)
            raise ValueError(f"{name} compares {ours}, but {description} is one of the {its}.")
        for taker in takers:
            taker.add_methods([method])
    if grid:
        gridded = [study for study in studies if isinstance(study, CutterStudy) and study.grid]
        if not gridded:
            raise ValueError(f"{name} has no grid; --grid is for min_norm and mnist9.")
        for study in gridded:
            study.use_grid()
    return experiments


def _paths(name: str) -> list[Path]:
    if Path(name).suffix.lower() in (".yaml", ".yml"):
        if not Path(name).is_file():
            raise FileNotFoundError(f"There is no file {name}; give its path from the current folder.")
        return [Path(name)]
    check_choice("an experiment or a .yaml file", name, (*NAMES, "all"))
    return [config_folder() / "reproduce" / f"{each}.yaml" for each in (NAMES if name == "all" else [name])]


def _load(path: Path) -> Experiment:
    try:
        return _experiment(path.stem, read_yaml(path))
    except (ValueError, TypeError) as error:
        raise ValueError(f"In {path}: {error}") from error


def _experiment(name: str, config: Any) -> Experiment:
    """Keys at the top hold for every study, unless the study has its own."""
    if not isinstance(config, Mapping) or "protocol" not in config:
        raise ValueError(f"The key 'protocol' is missing; set it to one of {', '.join(_PROTOCOLS)}.")
    check_choice("a protocol", config["protocol"], _PROTOCOLS)
    protocol = _PROTOCOLS[config["protocol"]]
    check_keys(config["protocol"], config, [*_OWN_KEYS, *(setting.name for setting in fields(protocol))])
    shared = {key: value for key, value in config.items() if key not in _OWN_KEYS}
    studies, notes = config.get("studies") or [{}], config.get("notes") or []
    if not isinstance(studies, list) or not isinstance(notes, list):
        raise ValueError("studies and notes must be lists; start each entry with '- '.")
    return Experiment(
        name,
        str(config.get("title", name)),
        [_study(protocol, shared, own) for own in studies],
        config.get("seeds", 3),
        notes=list(map(str, notes)),
    )


def _study(protocol: type[Study], shared: dict[str, Any], own: Any) -> Study:
    check_keys("a study", own, [setting.name for setting in fields(protocol)])
    settings = shared | own
    for setting in fields(protocol):
        if setting.name not in settings and setting.default is setting.default_factory is MISSING:
            raise ValueError(f"The key {setting.name!r} is missing; set it at the top or in every study.")
    return protocol(**settings | {"label": str(settings.get("label", ""))})
