"""Each linear job through each way of calling it, with default arguments, beside its usual peer."""

import logging
import math
import time
import warnings
from statistics import geometric_mean

import numpy as np
import pytorch_lightning as pl
import scipy.sparse
import torch
from common import main, peak_bytes, table
from entry_point_problems import CLASSES, JOBS, SHAPES, rows_of
from sklearn.linear_model import LassoCV, LogisticRegressionCV

import torchfb
from torchfb.lightning import LinearHeadModule, SVMModule
from torchfb.sklearn import LinearClassifier, LinearRegressor, SVMClassifier

ACCURACY, SLOW_PEER, PATIENCE = 1e-6, 0.1, 10.0
WAYS = ["Function", "`glm`", "Head", "Estimator", "Lightning"]


def least_time(run, budget=0.5):
    """The least of several runs' seconds, and the last result."""
    times = []
    while len(times) < 20 and (sum(times) < budget or (len(times) < 2 and sum(times) < 4 * budget)):
        began, result = time.perf_counter(), run()
        times.append(time.perf_counter() - began)
    return min(times), result


class Idle(pl.LightningModule):
    def training_step(self, batch):
        return None

    def configure_optimizers(self):
        return None


def under_a_trainer(module, batches):
    quiet = dict.fromkeys(
        ("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False
    )
    pl.Trainer(max_epochs=1, accelerator="cpu", **quiet).fit(
        module, torch.utils.data.DataLoader(batches, None)
    )


def ways_of(job, problem):
    """Each way to solve the problem, by name; and the batches of the Lightning module."""
    x, y, loss, ways = problem.x, problem.y, problem.loss, {}
    is_dense, columns, has_bias = not scipy.sparse.issparse(x), x.shape[1], job not in ("SVM", "NNLS")
    batches = []
    if is_dense and job != "Cox":
        batches = list(zip(torch.tensor(x).split(10_000), torch.tensor(y).split(10_000), strict=True))
    options = {"lam": problem.lam, "l2": problem.l2, "penalty": problem.penalty}

    def model():
        if job == "SVM":
            return torchfb.LinearSVM(columns, bias=False).double()
        return torchfb.LinearHead(
            columns, CLASSES if job == "Softmax" else 1, loss, bias=has_bias, **options
        ).double()

    if job in ("LASSO", "Ridge"):
        ways["Function"] = lambda: torchfb.lasso(x, y, problem.lam, problem.l2, intercept=True)
    elif job == "NNLS":
        ways["Function"] = lambda: torchfb.nnls(x, y)
    if job != "SVM":
        ways["`glm`"] = lambda: torchfb.glm(x, y, loss, problem.whole_penalty, has_bias)
    ways["Head"] = lambda: model().fit(x, y)
    if job == "SVM":
        ways["Estimator"] = lambda: SVMClassifier(fit_intercept=False).fit(x, y)
    elif job in ("Logistic", "Softmax"):
        ways["Estimator"] = lambda: LinearClassifier(**options).fit(x, y)
    elif job != "Cox":
        ways["Estimator"] = lambda: LinearRegressor(loss=loss, fit_intercept=has_bias, **options).fit(x, y)
    if batches:
        ways["Lightning"] = lambda: under_a_trainer(
            (SVMModule if job == "SVM" else LinearHeadModule)(model()), batches
        )
    return ways, batches


def peers_time(problem, goal):
    """That of its loosest tolerance which reaches ``goal``, and whether any did before patience ran out."""
    problem.peer(1e-1)  # skglm compiles
    for tol in 10.0 ** -np.arange(2, 13):
        began, found = time.perf_counter(), problem.peer(tol)
        if problem.objective(*found) <= goal:
            return least_time(lambda tol=tol: problem.peer(tol))[0], True
        if (taken := time.perf_counter() - began) > PATIENCE:
            break
    return taken, False


def measured(job, problem):
    """Each way's seconds, the peer's, whether it was as accurate, and the first way's peak memory."""
    ways, batches = ways_of(job, problem)
    times = {name: least_time(run)[0] for name, run in ways.items()}
    if batches:
        times["Lightning"] -= least_time(lambda: under_a_trainer(Idle(), batches))[0]
    result = (first := next(iter(ways.values())))()
    assert result.converged, job
    w = result.x.T if job == "SVM" else result.x
    ours = problem.objective(w, intercept := getattr(result, "intercept", 0.0))
    time.sleep(0.2)  # torch's threads spin for a while, and would take a core
    goal = ours + ACCURACY * abs(problem.objective(0 * w, 0 * intercept) - ours)
    return times, *peers_time(problem, goal), peak_bytes(first)


def shown(seconds):
    return f"{1000 * seconds:.3g}" if seconds < 1 else f"{1000 * seconds:.0f}"


def entry_points(jobs=JOBS, shapes=SHAPES):
    rows, speed_ups = [], []
    for job in jobs:
        for shape in shapes:
            if (problem := JOBS[job](*rows_of(shape), np.random.default_rng(0))) is None:
                continue
            times, peer, is_accurate, peak = measured(job, problem)
            speed_up = peer / next(iter(times.values()))
            speed_ups += [speed_up] if peer >= SLOW_PEER else []
            cells = [shown(times[name]) if name in times else "" for name in WAYS]
            more = "" if is_accurate else "> "
            rows.append(
                [
                    f"{job}, {shape}",
                    *cells,
                    more + shown(peer),
                    f"{more}{speed_up:.2g}",
                    math.ceil(peak / 2**20),
                ]
            )
    rows.append(
        [f"Where the peer takes {SLOW_PEER} s", *[""] * 6, f"{geometric_mean(speed_ups or [1]):.2g}", ""]
    )
    return table(["Milliseconds", *WAYS, "Peer", "Speed-up", "Peak MiB"], rows)


def default_cross_validation(shapes=("small", "tall", "wide", "collinear")):
    """Ten folds and 50 strengths, with the peer on our grid. `LassoCV` stops at the same duality gap."""
    rows = []
    for job in ("LASSO", "Logistic"):
        for shape in shapes:
            problem = JOBS[job](*rows_of(shape), np.random.default_rng(0))
            x, y = problem.x, problem.y
            penalty = None if job == "LASSO" else torchfb.prox.SquaredL2(1.0)
            ours, found = least_time(
                lambda x=x, y=y, p=penalty, loss=problem.loss: torchfb.glm_cv(x, y, loss, p)
            )
            lams = found.path.lams.numpy()
            if job == "LASSO":
                peer = LassoCV(alphas=lams / 2 / len(y), cv=10, tol=ACCURACY / 2)
            else:
                peer = LogisticRegressionCV(Cs=1 / (2 * lams), cv=10, scoring="neg_log_loss")
            time.sleep(0.2)
            theirs = least_time(lambda peer=peer, x=x, y=y: peer.fit(x, y))[0]
            rows.append([f"{job}, {shape}", shown(ours), shown(theirs), f"{theirs / ours:.2g}"])
    return table(["Milliseconds", "`glm_cv`", "`LassoCV` or `LogisticRegressionCV`", "Speed-up"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    main(__file__, [entry_points, default_cross_validation])
