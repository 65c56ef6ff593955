"""glm, glm_path and LinearHead beside scikit-learn, liblinear, skglm, celer, glum and adelie."""

import json
import math
import multiprocessing
import resource
import subprocess
import sys
import tempfile
import venv
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from statistics import geometric_mean

import numpy as np
import scipy.sparse
import torch
from common import main, seconds, table
from glm_problems import Problem, banking, claims, genes, messages, standardised
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.metrics import accuracy_score, log_loss

import torchfb
from torchfb import prox
from torchfb.linear import glm, glm_path

HERE = Path(__file__).resolve().parent
GAP, SOFTMAX_GAP = 1e-6, 1e-4
TRAIN, SAGA_SECONDS = 10_000, 75
TOLS = [10.0**-digits for digits in range(2, 13)]


def liblinear(problem, lam):
    """A long constant column leaves the intercept all but unpenalised."""
    x = problem.x if scipy.sparse.issparse(problem.x) else np.ascontiguousarray(problem.x)
    options = {"fit_intercept": problem.intercept, "intercept_scaling": 1e6, "random_state": 0}
    return x, lambda tol: LogisticRegression(C=1 / lam, l1_ratio=1, solver="liblinear", tol=tol, **options)


def by_columns(problem):
    return problem.x.tocsc() if scipy.sparse.issparse(problem.x) else problem.x


def skglm(problem, lam):
    from skglm import GeneralizedLinearEstimator, datafits, penalties, solvers

    fit = datafits.Logistic if problem.loss == "logistic" else datafits.Poisson
    return by_columns(problem), lambda tol: GeneralizedLinearEstimator(
        fit(),
        penalties.L1(lam / len(problem.y)),
        solvers.ProxNewton(tol=tol, fit_intercept=problem.intercept, max_iter=100),
    )


def celer(problem, lam):
    from celer import LogisticRegression

    return by_columns(problem), lambda tol: LogisticRegression(C=1 / lam, tol=tol, max_iter=100)


def glum(problem, lam):
    from glum import GeneralizedLinearRegressor

    return by_columns(problem), lambda tol: GeneralizedLinearRegressor(
        family="binomial" if problem.loss == "logistic" else "poisson",
        alpha=lam / len(problem.y),
        l1_ratio=1,
        fit_intercept=problem.intercept,
        gradient_tol=tol,
    )


def peer_seconds(peer, problem, lam):
    """The time at the loosest tolerance that reaches the gap; infinity if none does."""
    x, make = peer(problem, lam)
    for tol in TOLS:
        fit = make(tol).fit(x, problem.y)
        if problem.gap(lam, fit.coef_, getattr(fit, "intercept_", 0)) <= GAP:
            return seconds(lambda: make(tol).fit(x, problem.y), budget=0.3)[0]  # noqa: B023
    return math.inf


def our_seconds(problem, lam, gap, budget):
    x = problem.x if scipy.sparse.issparse(problem.x) else torch.from_numpy(problem.x)
    y, penalty = torch.from_numpy(problem.y), prox.L1(lam)
    taken, fit = seconds(lambda: glm(x, y, problem.loss, penalty, problem.intercept, tol=gap), budget)
    assert problem.gap(lam, fit.x, fit.intercept) <= gap
    return taken, int(fit.x.count_nonzero())


def glm_l1():
    """One output under L1. celer has no intercept, and glum is left out where it takes seconds."""
    problems = {
        "SMS messages, TF-IDF": (Problem("logistic", *messages()), [liblinear, skglm]),
        "Genes": (Problem("logistic", *genes()), [liblinear, skglm]),
        "Genes, no intercept": (Problem("logistic", *genes(), intercept=False), [liblinear, skglm, celer]),
        "Car claims, Poisson": (Problem("poisson", *claims()), [skglm, glum]),
    }
    everyone, rows, ratios = [liblinear, skglm, celer, glum], [], []
    for name, (problem, peers) in problems.items():
        for share in 0.1, 0.01:
            ours, used = our_seconds(problem, share * problem.lam_max, GAP, budget=0.5)
            times = {peer: peer_seconds(peer, problem, share * problem.lam_max) for peer in peers}
            ratios.append(ours / min(times.values()))
            cells = [f"{1000 * times[peer]:.1f}" if peer in times else "" for peer in everyone]
            size = "{:,} × {:,}".format(*problem.x.shape)
            rows.append([name, size, share, used, f"{1000 * ours:.1f}", *cells, f"{ratios[-1]:.2f}"])
    header = [
        "Problem",
        "Size",
        "lam/lam_max",
        "Non-zero",
        "`glm`, ms",
        *(peer.__name__ for peer in everyone),
    ]
    summary = f"The geometric mean of the last column is {geometric_mean(ratios):.2f}."
    return f"{table([*header, '`glm` / fastest'], rows)}\n\n{summary}"


def softmax_problem(intents, groups):
    x, y = banking(intents)
    return Problem("softmax", standardised(x), np.eye(intents)[y], groups), y


def glm_softmax():
    """SAGA gets ever more passes, until it reaches the gap or has run past the limit."""
    (problem, classes), rows = softmax_problem(20, groups=False), []
    x = np.ascontiguousarray(problem.x, dtype=np.float32)
    for share in 0.1, 0.01:
        lam = share * problem.lam_max
        ours, used = our_seconds(problem, lam, SOFTMAX_GAP, budget=1.0)
        taken, gap, passes = 0.0, math.inf, 25
        while gap > SOFTMAX_GAP and taken < SAGA_SECONDS / 3:
            passes = min(4 * passes, int(SAGA_SECONDS / taken * passes)) if taken else passes
            saga = LogisticRegression(
                C=1 / lam, l1_ratio=1, solver="saga", tol=0, max_iter=passes, random_state=0
            )
            taken = once(lambda: saga.fit(x, classes))[0]  # noqa: B023
            gap = problem.gap(lam, saga.coef_.T, saga.intercept_)
        ratio = f"{'over ' if gap > SOFTMAX_GAP else ''}{taken / ours:.0f}×"
        rows.append([share, used, f"{ours:.2f}", f"{taken:.1f}", passes, f"{gap:.0e}", ratio])
    return table(
        ["lam/lam_max", "Non-zero", "`glm`, s", "SAGA, s", "Its passes", "Its gap", "SAGA / `glm`"], rows
    )


def adelie_python():
    """adelie pins NumPy 1, so it gets an environment of its own."""
    folder = Path(tempfile.gettempdir()) / "torchfb-adelie"
    python = folder / "bin" / "python"
    if not python.exists() or subprocess.run([python, "-c", "import adelie"], capture_output=True).returncode:
        venv.create(folder, with_pip=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "adelie==1.1.52"], check=True)
    return python


def glm_groups():
    problem, classes = softmax_problem(10, groups=True)
    x, y = torch.from_numpy(problem.x), torch.from_numpy(classes)
    lams = np.geomspace(problem.lam_max, problem.lam_max / 100, 10).tolist()
    ours, path = seconds(
        lambda: glm_path(x, y, "softmax", prox.GroupL2(1.0), lams=lams, tol=SOFTMAX_GAP), 1.0
    )
    gap = max(map(problem.gap, lams, path.x, path.intercept))
    job = json.dumps([10, lams, SOFTMAX_GAP, torch.get_num_threads()])
    theirs, their_gap = json.loads(subprocess.check_output([adelie_python(), HERE / "glm_adelie.py", job]))
    rows = [["`glm_path`", f"{ours:.2f}", f"{gap:.0e}", ""]]
    rows.append(["adelie", f"{theirs:.2f}", f"{their_gap:.0e}", f"{theirs / ours:.1f}×"])
    return table(["Solver", "Seconds", "Worst gap", "Against `glm_path`"], rows)


def once(run):
    return seconds(run, most=1)


def scores(probabilities, y):
    return [f"{100 * accuracy_score(y, probabilities.argmax(1)):.1f}%", f"{log_loss(y, probabilities):.3f}"]


def head_row(name, x, y, **options):
    head = torchfb.LinearHead(x.shape[1], 77, **options)
    taken = once(lambda: head.fit(torch.from_numpy(x[:TRAIN]), torch.from_numpy(y[:TRAIN])))[0]
    return [name, *scores(head.predict_proba(torch.from_numpy(x[TRAIN:])).numpy(), y[TRAIN:]), f"{taken:.1f}"]


def glm_probe():
    x, y = banking()
    rows = [head_row("`LinearHead()`", x, y), head_row("`LinearHead(max_inputs=32)`", x, y, max_inputs=32)]
    peer = LogisticRegressionCV(scoring="neg_log_loss", max_iter=1000, n_jobs=-1)
    taken = once(lambda: peer.fit(x[:TRAIN], y[:TRAIN]))[0]
    rows.append(["`LogisticRegressionCV`", *scores(peer.predict_proba(x[TRAIN:]), y[TRAIN:]), f"{taken:.1f}"])
    return table(["Model", "Accuracy", "Log loss", "Seconds"], rows)


def glm_many_classes(classes=1000, rows=10_000, columns=384, C=10.0):
    """Unit rows around made-up centres. scikit-learn's tolerance is tightened until it is as exact."""
    rng, y = np.random.default_rng(0), np.arange(rows) % classes
    x = rng.normal(size=(classes, columns))[y] + 4 * rng.normal(size=(rows, columns))
    x = (x / np.linalg.norm(x, axis=1, keepdims=True)).astype(np.float32)
    inputs, labels, head = (
        torch.from_numpy(x),
        torch.from_numpy(y),
        torchfb.LinearHead(columns, classes, l2=0.5 / C),
    )

    def objective(weight, bias):
        weight, bias = torch.as_tensor(weight).double(), torch.as_tensor(bias).double()
        loss = torch.nn.functional.cross_entropy(inputs.double() @ weight.T + bias, labels, reduction="sum")
        return float(loss + weight.square().sum() / (2 * C))

    optimum, unit = head.fit(inputs, labels, tol=1e-10).objective, rows * math.log(classes)
    taken, fit = seconds(lambda: head.fit(inputs, labels), 10.0)
    lines = [["`LinearHead`", "", f"{taken:.1f}", f"{(fit.objective - optimum) / unit:.0e}"]]
    for tol in TOLS[2:]:
        taken, peer = once(lambda: LogisticRegression(C=C, tol=tol, max_iter=1000).fit(x, y))  # noqa: B023
        excess = (objective(peer.coef_, peer.intercept_) - optimum) / unit
        lines.append(["`LogisticRegression`", f"{tol:.0e}", f"{taken:.1f}", f"{excess:.0e}"])
        if excess <= GAP:
            break
    return table(["Model", "Its `tol`", "Seconds", "Distance from the optimum"], lines)


def glm_memory():
    """Not timed. The fit runs in a process of its own, so that the peak is its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(wide_sparse_fit).result()


def wide_sparse_fit(rows=100_000, columns=1_000_000, entries=5_000_000):
    """Columns are as unevenly filled as words are frequent."""
    rng = np.random.default_rng(0)
    places = np.repeat(np.arange(rows), entries // rows), (columns * rng.random(entries) ** 3).astype(int)
    x = scipy.sparse.csr_array((rng.normal(size=entries), places), shape=(rows, columns))
    y = x[:, :2000] @ rng.normal(size=2000) + rng.logistic(size=rows) / 2 > 0
    problem, lines = Problem("logistic", x, y * 1.0), []
    for name, penalty in ("L1", prox.L1(problem.lam_max / 300)), ("Ridge", prox.SquaredL2(10.0)):
        fit = glm(x, y, "logistic", penalty)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        lines.append([name, f"{int(fit.x.count_nonzero()):,}", f"{fit.gap:.0e}", f"{peak / 1e9:.2f} GB"])
    return table(["Penalty", "Non-zero", "Gap", "Peak memory of the process so far"], lines)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(__file__, [glm_probe, glm_many_classes, glm_softmax, glm_groups, glm_l1, glm_memory])
