"""The changes between formats, as functions of plain data. A name ends in the format that it reads.

Format 1 pickled private objects. Only their attributes are read, so their classes are free to change.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

Saved = dict[str, Any]


def _module_pickle_1(old: Saved) -> Saved:
    if "_stream" not in old:  # not a head
        return old
    return old | {"_stream": _stream_1(dict(vars(old["_stream"])), old["out_features"]), "loss": "squared"}


def _module_pickle_2(old: Saved) -> Saved:
    if "_stream" not in old:  # not a head
        return old
    stream = {name: value for name, value in old["_stream"].items() if not name.startswith("rows.")}
    rows = {name.removeprefix("rows."): value for name, value in old["_stream"].items() if name not in stream}
    if rows:  # they had two kinds of weight, and no sample yet
        x, y, keys, weights = rows["x"], rows["y"], rows["keys"], rows["weights"]
        labels, targets = (y, weights.new_empty(len(y), 0)) if y.ndim == 1 else (torch.zeros_like(keys), y)
        totals = torch.zeros_like(stream.get("stream.class_totals", weights.new_zeros(1)))
        batch = {"features": x, "targets": y, "weights": rows["fit_weights"], "keys": keys}
        sample = {"inputs": x, "labels": labels, "keys": keys, "weights": weights, "targets": targets}
        sample["totals"] = totals.index_add(0, labels, weights)
        stream |= {f"rows.{name}": value for name, value in batch.items()}
        stream |= {f"sample.{name}": value for name, value in sample.items()}
    return old | {"_stream": stream, "penalty": None}


def _module_pickle_3(old: Saved) -> Saved:
    return old | {"_stream": _stream_3(old["_stream"])} if "_stream" in old else old


def _stream_3(old: Saved) -> Saved:
    """Groups get digests for names, and the history is read from the sample."""
    new, sources, history = dict(old), [], 4  # some rows may have had no groups
    if (dealt := old.get("stream.dealt")) is not None:
        names, folds = dealt.tolist()
        digests = {
            name * 0x9E3779B97F4A7C15 % 2**64 >> 48: fold for name, fold in zip(names, folds, strict=True)
        }
        new["stream.dealt"] = torch.tensor(sorted(digests.items()), device="cpu").T.contiguous()
    if (totals := old.get("sample.totals")) is not None:
        content = repr([old[name].tolist() for name in ("sample.keys", "sample.totals")]).encode()
        sources = [int.from_bytes(hashlib.blake2b(content, digest_size=7).digest(), "little")]
        counts = [
            len(v) if v.ndim else v.item() for k, v in old.items() if k.endswith((".count", ".features"))
        ]
        if old["sample.weights"].frac().any() or totals.sum() != sum(counts):
            history |= 1  # sample weights
        if (weighted := old.get("stream.class_totals")) is not None and not weighted.allclose(totals):
            is_balanced = weighted[weighted > 0].allclose(weighted.max())
            history |= 8 + 32 * is_balanced  # class weights
        if not len(old["sample.keys"]):
            history |= 64  # no sample
    new["stream.history"] = torch.tensor(history, device="cpu")
    return new | {"stream.sources": torch.tensor(sources, dtype=torch.long, device="cpu")}


def _stream_1(old: Saved, outputs: int) -> dict[str, Tensor]:
    summary = {"flat": old["flat"], "multilabel": False, "hashed": old["unspread"], "size": 0}
    new = {f"stream.{name}": torch.tensor(value, device="cpu") for name, value in summary.items()}
    if classifies := old["class_totals"] is not None:
        new["stream.class_totals"] = old["class_totals"]
    for fold, tally in enumerate(vars(old["folds"])["tallies"]):
        new |= {f"folds.{fold}.{name}": value for name, value in _fold_1(**vars(tally)).items()}
    if samples := list(map(vars, old["samples"])):
        rows = slice(None if classifies else 0)  # a regression's are of no use without their targets
        for name in ("inputs", "labels", "keys", "weights"):
            new[f"sample.{name}"] = torch.cat([sample[name][rows] for sample in samples])
        weights, totals = new["sample.weights"], torch.stack([sample["totals"] for sample in samples]).sum(0)
        new["sample.targets"] = weights.new_zeros(len(weights), 0 if classifies else outputs)
        new["sample.totals"] = totals if classifies else totals[:1]
    return new


def _fold_1(statistics: Any, waiting: tuple[Any, ...]) -> dict[str, Tensor]:
    """Format 1 had statistics and rows in one fold. Format 2 has one or the other."""
    rows = {}
    if parts := list(map(vars, waiting)):
        rows = {name: torch.cat([part[name] for part in parts]) for name in ("features", "targets")}
        ones = rows["targets"].new_ones((), dtype=torch.float64)
        weights = [ones.expand(len(p["targets"])) if p["weights"] is None else p["weights"] for p in parts]
        rows["weights"] = torch.cat(weights)
    if statistics is None:
        return rows
    new = dict(vars(statistics))
    new["count"] = math.ceil(new["weight"])  # it was not saved
    if rows:
        new = _merged(new, **rows)
    return new | {k: torch.tensor(new[k], dtype=torch.float64, device="cpu") for k in ("count", "weight")}


def _merged(old: Saved, features: Tensor, targets: Tensor, weights: Tensor) -> Saved:
    """Centred statistics, updated with more rows."""
    weight = old["weight"] + float(weights.sum())
    x, y = features.double() - old["feature_mean"], targets.double() - old["target_mean"]
    x_shift, y_shift = weights @ x / weight, weights @ y / weight
    return {
        "count": old["count"] + len(weights),
        "weight": weight,
        "feature_mean": old["feature_mean"] + x_shift,
        "target_mean": old["target_mean"] + y_shift,
        "gram": old["gram"] + (x.T * weights) @ x - weight * x_shift.outer(x_shift),
        "cross": old["cross"] + (y.T * weights) @ x - weight * y_shift.outer(x_shift),
        "squares": old["squares"] + weights @ y.square() - weight * y_shift.square(),
    }


def _progress_1(old: Saved) -> Saved:
    names = {
        "memory.wary": "memory.checked_steps",
        "rest.steps": "plateau.steps",
        "rest.objective": "plateau.objective",
    }
    new = {names.get(name, name): value for name, value in old.items() if name != "rest.pull"}
    if "memory.power" in old:  # it was float64, which some devices lack
        new["memory.power"] = old["memory.power"].to(old["x"].dtype)
    return new | ({"plateau.promise": old["rest.pull"]} if old.get("rest.steps") == 3 else {})


def _optimizer_1(old: Saved) -> Saved:
    old["state"].update({key: _progress_1(progress) for key, progress in old["state"].items()})
    return old


def _optimizer_3(old: Saved) -> Saved:
    """The mini-batch method of these formats is gone, so its successor starts afresh from the weights."""
    for key, progress in list(old["state"].items()):
        if progress.get("memory.changing_steps", "memory.average" in progress):
            del old["state"][key]
    for group in [*old["param_groups"], old.get("defaults", {})]:
        group.setdefault("weight_decay", 0.0)
    return old


def _report_1(old: Saved) -> Saved:
    import pandas as pd

    def plain(panel: Any) -> Saved:
        lines = {label: dict(vars(line)) for label, line in panel.lines.items()}
        for line in lines.values():
            line |= {"style_of": line.pop("colour_of"), "reference": not line["joined"]}
        return vars(panel) | {"lines": lines}

    plots = {name: list(map(plain, panels)) for name, panels in old["_plots"].items()}
    return old | {"_plots": plots, "by_fold": pd.DataFrame()}


def _data_module_1(old: Saved) -> Saved:
    """Format 2, whose ``_fold`` is already a dict, has no version either."""
    fold = old.get("_fold", {})
    return old if isinstance(fold, dict) else old | {"_fold": vars(fold)}


# MIGRATIONS[kind][n] turns format n into n + 1, where the two differ.
MIGRATIONS: dict[str, dict[int, Callable[[Saved], Saved]]] = {
    "checkpoint": {},
    "data module pickle": {1: _data_module_1},
    "data module state": {},
    "model file": {},
    "module pickle": {1: _module_pickle_1, 2: _module_pickle_2, 3: _module_pickle_3},
    "module state": {1: lambda old: old | {"multilabel": torch.tensor(False)} if "flat" in old else old},
    "optimizer": {1: _optimizer_1, 3: _optimizer_3},
    "preprocessor": {},
    "preprocessor pickle": {1: lambda old: {"version": 2, "columns": list(map(vars, old["_steps"]))}},
    "proximal pickle": {},
    "proximal state": {},
    "report": {1: _report_1},
    "statistics": {3: _stream_3},
    "table": {1: lambda old: old | {"_notation": vars(old["_notation"])}},
    "table model": {
        1: lambda old: old | {"residuals": []},
        2: lambda old: old | {"exposure": None, "exposure_decimal": None, "nonnegative": False},
    },
}
