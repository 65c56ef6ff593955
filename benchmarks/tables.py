"""Tables: importance, prediction intervals, streaming in constant memory, a large file, start-up."""

import compileall
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from common import in_turns, main, seconds, table
from sklearn.datasets import make_classification
from sklearn.dummy import DummyRegressor
from sklearn.inspection import permutation_importance
from sklearn.model_selection import train_test_split

import torchfb
from torchfb.data import fit_table, load_examples, read_table
from torchfb.data._internal import importance as column_shares


def public_tables(query="task == task"):
    """Needs TORCHFB_TABLES: a folder of NAME.csv.gz with a column named target, listed in index.tsv."""
    folder = Path(os.environ["TORCHFB_TABLES"])
    for entry in pd.read_csv(folder / "index.tsv", sep="\t").query(query).itertuples():
        yield entry.name, pd.read_csv(folder / f"{entry.name}.csv.gz"), entry.task


def shuffled_shares(model, examples):
    """scikit-learn's permutation importance, with the mean squared change of the outputs as the score."""

    @torch.no_grad()
    def outputs(x):
        rows = replace(examples, x=torch.tensor(x), y=examples.y[: len(x)])
        return model.module(model.preprocessor.transform(rows).to(model.module.weight.dtype)).double().numpy()

    x = np.random.default_rng(1).permutation(examples.x.numpy())[:2000]
    changes = permutation_importance(
        DummyRegressor(),
        x,
        outputs(x),
        scoring=lambda _, x, y: -np.square(outputs(x) - y).mean(),
        n_repeats=max(2, 4000 // len(x)),
        random_state=0,
    ).importances_mean
    return pd.Series(changes / changes.sum(), examples.columns)


def importance():
    rows = []
    for name, frame, task in public_tables():
        examples = load_examples(frame, "target", task=task if task == "regression" else "classification")
        began = time.perf_counter()
        done = fit_table(examples, test=frame[:100])
        taken = time.perf_counter() - began
        own = seconds(partial(column_shares, done.model, examples), most=1)[0]
        distance = (pd.Series(done.importance) - shuffled_shares(done.model, examples)).abs().sum() / 2
        rows.append([name, len(examples.columns), distance, own / (taken - own)])
    rows.append(["Largest", "", *np.max([row[2:] for row in rows], axis=0)])
    header = ["Table", "Columns", "Total variation", "Time, over that of one fit"]
    return table(header, [[*row[:2], f"{row[2]:.3f}", f"{row[3]:.0%}"] for row in rows])


def coverage():
    rows = []
    for name, frame, _ in public_tables("task == 'regression'"):
        train, test = train_test_split(frame, test_size=1 / 3, random_state=0)
        model = fit_table(load_examples(train, "target", task="regression")).model
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", torchfb.DataWarning)  # rare categories
            low, high = model.predict_interval(test, 0.9).T.numpy()
        rows.append([name, len(test), 100 * test["target"].between(low, high).mean()])
    rows.append(["Mean", "", np.mean([row[2] for row in rows])])
    return table(
        ["Table", "Test rows", "Within the 90% interval, %"], [[*row[:2], f"{row[2]:.1f}"] for row in rows]
    )


def stream(rows):
    """Seconds and the process's peak megabytes for a head fitted on batches that are made as it goes."""
    generator = torch.Generator().manual_seed(0)
    rule = torch.randn(256, 10, generator=generator)

    def batches():
        for _ in range(rows // 500):
            x = torch.randn(500, 256, generator=generator)
            yield x, (x @ rule).argmax(1)

    began = time.perf_counter()
    torchfb.ELMHead(256, 1000, 10, lam=rows * 1e-4, seed=0).fit(batches())
    return time.perf_counter() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def streaming():
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        (short, small), (long, large) = pool.map(stream, [60_000, 600_000], chunksize=1)
    rows = [
        ["Seconds", f"{short:.1f}", f"{long:.1f}", f"{long / short:.1f}×"],
        ["Peak MB", f"{small:.0f}", f"{large:.0f}", f"{large / small:.2f}×"],
    ]
    return table(["256 inputs, 1000 units", "60,000 rows", "600,000 rows", "Ratio"], rows)


def large_frame():
    x, y = make_classification(100_000, 50, n_informative=20, n_classes=3, weights=[0.7, 0.2], random_state=0)
    frame = pd.DataFrame(x.round(4), columns=[f"c{i}" for i in range(50)])
    frame = frame.mask(np.random.default_rng(0).random(x.shape) < 0.02)
    for column in frame.columns[:5]:
        frame[column] = pd.qcut(frame[column], 4, labels=["low", "fair", "good", "high"])
    return frame.assign(outcome=y)


def reading():
    frame, rows = large_frame(), []
    with tempfile.TemporaryDirectory() as folder:
        for name, suffix in ("CSV", "csv"), ("Parquet", "parquet"):
            path = Path(folder) / f"large.{suffix}"
            getattr(frame, f"to_{suffix}")(path, index=False)
            runs = (
                partial(getattr(pd, f"read_{suffix}"), path),
                partial(read_table, path),
                partial(load_examples, path, "outcome"),
            )
            rows.append([name, *(f"{taken:.2f}" for taken in in_turns(*([run] for run in runs), rounds=7))])
    return table(["Seconds for the large table", "pandas", "`read_table`", "`load_examples`"], rows)


def large_file():
    def run(*arguments, most=1):
        command = [sys.executable, "-m", "torchfb", *arguments]
        return (
            f"{seconds(partial(subprocess.run, command, check=True, capture_output=True), most=most)[0]:.1f}"
        )

    with tempfile.TemporaryDirectory() as folder:
        path, model = Path(folder) / "large.csv", Path(folder) / "model.safetensors"
        large_frame().to_csv(path, index=False)
        rows = [
            ["`torchfb fit`, the large CSV", run("fit", path, "--target", "outcome", "--out", model)],
            ["`torchfb predict`, the large CSV", run("predict", model, path, most=3)],
            ["`torchfb fit iris`", run("fit", "iris", most=3)],
        ]
    return table(["Command", "Seconds"], rows)


def backbone():
    example = Path(__file__).resolve().parent.parent / "examples" / "frozen_resnet.py"
    printed = subprocess.run([sys.executable, example], check=True, capture_output=True, text=True).stdout
    return f"```text\n{printed}```"


def start_up():
    def least(*arguments):
        runs = (
            subprocess.run([sys.executable, *arguments], check=True, capture_output=True) for _ in range(5)
        )
        began, times = time.perf_counter(), []
        for run in runs:
            times.append((time.perf_counter() - began, run.stdout))
            began = time.perf_counter()
        return min(times)

    compileall.compile_dir(torchfb.__path__[0], quiet=1)  # as an install does
    names = "torchfb.lasso, torchfb.ELMHead, torchfb.ForwardBackward, torchfb.mescom"
    script = f"import time, torch; t = time.time(); import torchfb; {names}; print(time.time() - t)"
    helping, importing = least("-m", "torchfb", "--help")[0], float(least("-c", script)[1])
    rows = [
        ["`torchfb --help`", f"{helping:.2f}"],
        ["`import torchfb` and its solvers, after torch", f"{importing:.2f}"],
    ]
    return table(["Start", "Seconds"], rows)


if __name__ == "__main__":
    on_public_tables = [importance, coverage] if "TORCHFB_TABLES" in os.environ else []
    main(__file__, [streaming, reading, large_file, backbone, start_up, *on_public_tables])
