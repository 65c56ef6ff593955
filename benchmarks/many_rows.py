"""Heads and the SVM on many rows: time and memory beside scikit-learn, and a file beside AdamW."""

import ctypes
import math
import multiprocessing
import resource
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import torch
from common import main, table
from sklearn.linear_model import LogisticRegression
from torch.nn.functional import cross_entropy

import torchfb

CLASSES, L2, BLOCK = 100, 2.0, 1000
JOBS = {
    "Softmax, `l2=2`": lambda y: (torchfb.LinearHead(256, CLASSES, l2=L2), y),
    "Softmax, cross-validated": lambda y: (torchfb.LinearHead(256, CLASSES), y),
    "Logistic, cross-validated": lambda y: (torchfb.LinearHead(256, 1), (y < 30).long()),
    "Poisson, cross-validated": lambda y: (torchfb.LinearHead(256, 1, "poisson"), y % 7),
    "SVM of 100 classes": lambda y: (torchfb.LinearSVM(256, CLASSES), y),
}


def fill(x):
    """Overlapping classes, whose variance falls as 1/k along random axes, around a mean that is not 0."""
    random, columns = np.random.default_rng(0), x.shape[1]
    centres = 0.5 + 3.52 / math.sqrt(columns) * random.standard_normal((CLASSES, columns), np.float32)
    axes = np.linalg.qr(random.standard_normal((columns, columns)))[0]
    mixing = (3 * axes / np.sqrt(np.arange(1, columns + 1))[:, None]).astype(np.float32)
    y = random.integers(CLASSES, size=len(x))
    for first in range(0, len(x), BLOCK):
        labels = y[first : first + BLOCK]
        noise = random.standard_normal((len(labels), columns), np.float32)
        x[first : first + BLOCK] = (centres[labels] + noise) @ mixing
    return torch.from_numpy(y)


def apart(function, *arguments):
    """In a new process, whose peak memory is then its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def resident(field):
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(field))


def measured(fit, x):
    """The seconds, the most resident memory beyond what there was over that of x, and the result."""
    ctypes.CDLL(None).malloc_trim(0)  # memory that is free but still resident would hide a rise
    Path("/proc/self/clear_refs").write_text("5")  # starts the peak afresh
    before, began = resident("VmRSS"), time.perf_counter()
    result = fit()
    return time.perf_counter() - began, (resident("VmHWM") - before) / x.nbytes, result


def ours(job, rows):
    model, y = JOBS[job](fill(x := np.empty((rows, 256), np.float32)))
    model.fit(x[:1000], y[:1000])  # loads the modules
    seconds, memory, result = measured(lambda: model.fit(x, y), x)
    assert result.converged
    return seconds, memory, result.objective


def scikit_learn(rows, goal):
    """At the loosest tolerance that reaches the ``goal``, or else at the tightest tried."""
    warnings.simplefilter("ignore")
    y = fill(x := np.empty((rows, 256), np.float32))
    for tol in (1e-5, 3e-6, 1e-6):
        model = LogisticRegression(C=1 / (2 * L2), tol=tol, max_iter=1000)
        seconds, memory, _ = measured(lambda model=model: model.fit(x, y.numpy()), x)
        w, b = torch.tensor(model.coef_.T).double(), torch.tensor(model.intercept_).double()
        parts = zip(torch.from_numpy(x).split(BLOCK), y.split(BLOCK), strict=True)
        loss = sum(cross_entropy(part.double() @ w + b, labels, reduction="sum") for part, labels in parts)
        if is_accurate := bool(loss + L2 * w.square().sum() <= goal):
            break
    return seconds, memory, is_accurate


def many_rows(rows=200_000):
    found = {job: apart(ours, job, rows) for job in JOBS}
    lines = [[job, f"{seconds:.1f}", f"{memory:.2f}"] for job, (seconds, memory, _) in found.items()]
    job, (_, _, objective) = next(iter(found.items()))
    seconds, memory, is_accurate = apart(scikit_learn, rows, objective + 1e-6 * rows * math.log(CLASSES))
    lines.insert(
        1, ["The same by scikit-learn", f"{'' if is_accurate else '> '}{seconds:.1f}", f"{memory:.2f}"]
    )
    lines.append([f"{job}, on a tenth of the rows", f"{apart(ours, job, rows // 10)[0]:.1f}", ""])
    return table([f"{rows:,} × 256", "Seconds", "Memory beside the rows, over theirs"], lines)


def adamw(x, y, rate, epochs=5, batch=1024):
    torch.manual_seed(0)
    model, steps = torch.nn.Linear(x.shape[1], CLASSES), epochs * math.ceil(len(x) / batch)
    optimizer = torch.optim.AdamW(model.parameters(), rate, weight_decay=0, fused=True)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0, steps)
    for _ in range(epochs):
        for rows in torch.randperm(len(x)).split(batch):
            optimizer.zero_grad()
            cross_entropy(model(torch.from_numpy(x[rows.numpy()])), y[rows]).backward()
            optimizer.step()
            schedule.step()
    return model


def within_a_limit(path, y, rows, most):
    """The table's lines, from a process that may allocate ``most`` bytes."""
    resource.setrlimit(resource.RLIMIT_DATA, (most, most))
    x, y = np.load(path, mmap_mode="r"), torch.from_numpy(y)
    (tuning, test), (tuning_y, test_y) = torch.tensor(x[rows:]).chunk(2), y[rows:].chunk(2)

    @torch.no_grad()
    def line(name, seconds, model):
        accuracy = (model(test).argmax(1) == test_y).double().mean()
        return [name, f"{seconds:.0f}", f"{accuracy:.2%}", f"{cross_entropy(model(test), test_y):.4f}"]

    head = torchfb.LinearHead(x.shape[1], CLASSES)
    seconds, _, result = measured(lambda: head.fit(x[:rows], y[:rows]), x)
    assert result.converged
    runs = {
        rate: measured(lambda r=rate: adamw(x[:rows], y[:rows], r), x) for rate in (3e-3, 1e-2, 3e-2, 0.1)
    }
    with torch.no_grad():
        best = min(runs, key=lambda rate: float(cross_entropy(runs[rate][2](tuning), tuning_y)))
    return [
        line("`LinearHead`, cross-validated and certified", seconds, head),
        line(f"AdamW, five epochs at its best rate, {best}", runs[best][0], runs[best][2]),
        [
            "AdamW's sweep of four rates, from 0.003 to 0.1",
            f"{sum(run[0] for run in runs.values()):.0f}",
            "",
            "",
        ],
    ]


def from_a_file(rows=1_000_000, columns=384, held_out=60_000, most=1400 * 2**20):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "x.npy")
        y = fill(np.lib.format.open_memmap(path, "w+", np.float32, (rows + held_out, columns)))
        lines = apart(within_a_limit, path, y.numpy(), rows, most)
    what = f"{rows:,} × {columns}: {4 * rows * columns / 2**30:.2f} GiB, within {most / 2**30:.2f} GiB"
    return table([what, "Seconds", "Test accuracy", "Test log loss"], lines)


if __name__ == "__main__":
    main(__file__, [many_rows, from_a_file])
