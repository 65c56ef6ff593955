"""glm_path and glm_cv beside R's glmnet, glum and scikit-survival. R's columns need Rscript, with glmnet."""

import json
import math
import shutil
import subprocess
import tempfile
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from common import main, seconds, table
from glm_problems import claims, genes, standardised
from sklearn.model_selection import GridSearchCV, PredefinedSplit

import torchfb
from torchfb import losses

ERROR = {"deviance": 1e-4, "concordance": 5e-3}  # of the exact curve: the most by which a peer's may differ
FAMILIES = {"squared": "gaussian", "logistic": "binomial", "softmax": "multinomial"}


@dataclass
class Job:
    """The LASSO on standardised columns, with 50 strengths and ten folds."""

    loss: losses.Loss
    x: np.ndarray
    y: np.ndarray
    metric: str = "deviance"
    min_ratio: float = 0.01

    def __post_init__(self):
        exact = torchfb.glm_cv(
            self.x, self.y, self.loss, min_ratio=self.min_ratio, metric=self.metric, tol=1e-10
        )
        self.lams, self.folds, self.curve = exact.lams.numpy(), exact.folds.numpy(), exact.mean.numpy()
        self.alphas = self.lams / len(self.x) / (2 if self.loss.is_squared_error else 1)
        self.size = "{:,} × {:,}".format(*self.x.shape)

    def is_right(self, curve):
        return (
            len(curve) == len(self.curve)
            and abs(np.array(curve) / self.curve - 1).max() <= ERROR[self.metric]
        )

    def path(self):
        return seconds(lambda: torchfb.glm_path(self.x, self.y, self.loss), 1.0)[0]

    def cv(self):
        options = {"min_ratio": self.min_ratio, "folds": self.folds, "metric": self.metric}
        taken, cv = seconds(lambda: torchfb.glm_cv(self.x, self.y, self.loss, **options), 2.0)
        assert cv.converged
        assert self.is_right(cv.mean.numpy())
        return taken

    def peer(self, curve_at, tols):
        """The time at the loosest tolerance that gives the curve."""
        for tol in tols:
            taken, curve = seconds(lambda tol=tol: curve_at(tol), most=1)
            if self.is_right(curve):
                return min(taken, seconds(lambda tol=tol: curve_at(tol), 1.0)[0])
        return math.inf

    def glmnet(self):
        """The times of a path and of cross-validation, at the loosest threshold that gives the curve."""
        if shutil.which("Rscript") is None:
            return math.nan, math.nan
        job = {name: getattr(self, name).tolist() for name in ("x", "y", "alphas", "folds", "curve")}
        job |= {"family": FAMILIES.get(self.loss.name, self.loss.name), "error": ERROR[self.metric]}
        job["measure"] = "C" if self.metric == "concordance" else "deviance"
        with tempfile.TemporaryDirectory() as folder:
            (file := Path(folder, "job.json")).write_text(json.dumps(job))
            output = subprocess.check_output(["Rscript", Path(__file__).with_suffix(".R"), file], text=True)
        return tuple(map(float, output.split()))


def shown(time):
    return "" if math.isnan(time) else "never as exact" if time == math.inf else f"{time:.3g}"


def made_up(loss, rows, columns):
    """Correlated columns, of which five matter."""
    rng = np.random.default_rng(0)
    x = standardised(rng.normal(size=(rows, columns)) + rng.normal(size=(rows, 1)) / 2)
    z = x[:, :5] @ [1, -1, 0.5, -0.5, 0.3]
    y = {
        "squared": z + rng.normal(size=rows),
        "logistic": (z + rng.logistic(size=rows) > 0) * 1.0,
        "poisson": rng.poisson(np.exp(z / 2)) * 1.0,
        "softmax": (x[:, :3] + rng.gumbel(size=(rows, 3))).argmax(1),
    }[loss]
    return Job(losses.resolve(loss), x, y)


def cv_cost():
    sizes = [("squared", 100, 20), ("logistic", 100, 20), ("softmax", 150, 10), ("poisson", 3000, 20)]
    sizes += [("logistic", 1000, 100), ("squared", 20_000, 50)]
    jobs = [("Made up", made_up(*size)) for size in sizes]
    jobs += [("Genes", Job(losses.Logistic(), *genes())), ("Car claims", Job(losses.Poisson(), *claims()))]
    rows = []
    for name, job in jobs:
        path, cv = job.path(), job.cv()
        rows.append([name, job.loss.name, job.size, shown(path), shown(cv), f"{cv / path:.1f}"])
        rows[-1] += map(shown, job.glmnet())
    return table(
        ["Rows", "Loss", "Size", "`glm_path`, s", "`glm_cv`, s", "In paths", "glmnet, s", "cv.glmnet, s"],
        rows,
    )


def cv_claims():
    from glum import GeneralizedLinearRegressorCV, TweedieDistribution

    rows = []
    for loss, power in (losses.Poisson(), 1), (losses.Tweedie(1.5), 1.5):
        job = Job(loss, *claims())

        def glum(tol, job=job, power=power):
            fit = GeneralizedLinearRegressorCV(
                family=TweedieDistribution(power),
                alphas=job.alphas,
                l1_ratio=1,
                cv=PredefinedSplit(job.folds),
                gradient_tol=tol,
                n_jobs=-1,
            ).fit(job.x, job.y)
            return fit.deviance_path_.mean(0)[0]

        theirs = job.peer(glum, [1e-3, 1e-4, 3e-5, 1e-5, 1e-6])
        rows.append([loss.name, shown(job.cv()), shown(theirs), shown(job.glmnet()[1])])
    return table(["Loss", "`glm_cv`, s", "glum, s", "cv.glmnet, s"], rows)


def cv_cox():
    from sksurv import datasets
    from sksurv.linear_model import CoxnetSurvivalAnalysis
    from sksurv.metrics import concordance_index_censored

    rows = []
    studies = ("GBSG2", datasets.load_gbsg2, 0.01), ("Breast cancer genes", datasets.load_breast_cancer, 0.1)
    for name, load, min_ratio in studies:
        frame, records = load()
        event, time = (records[field] for field in records.dtype.names)
        x = standardised(pd.get_dummies(frame, drop_first=True))
        job = Job(losses.Cox("breslow"), x, np.column_stack([time, event]), "concordance", min_ratio)
        splits, sizes = PredefinedSplit(job.folds), np.bincount(job.folds)

        def search(tol, jobs, job=job, splits=splits, sizes=sizes, records=records):
            grid = {"alphas": [[alpha] for alpha in job.alphas]}
            found = GridSearchCV(CoxnetSurvivalAnalysis(l1_ratio=1.0, tol=tol), grid, cv=splits, n_jobs=jobs)
            results = found.fit(job.x, records).cv_results_
            return np.average([results[f"split{fold}_test_score"] for fold in range(10)], 0, sizes)

        def paths(tol, job=job, splits=splits, sizes=sizes, records=records, event=event, time=time):
            scores = []
            for train, test in splits.split():
                fit = CoxnetSurvivalAnalysis(l1_ratio=1.0, tol=tol, alphas=job.alphas).fit(
                    job.x[train], records[train]
                )
                risks = (job.x[test] @ fit.coef_).T
                scores.append([concordance_index_censored(event[test], time[test], z)[0] for z in risks])
            return np.average(scores, 0, sizes)

        tols = [1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8]
        searched = min(job.peer(lambda tol, jobs=jobs: search(tol, jobs), tols) for jobs in (1, -1))
        rows.append(
            [name, job.size, *map(shown, (job.cv(), searched, job.peer(paths, tols), job.glmnet()[1]))]
        )
    header = [
        "Rows",
        "Size",
        "`glm_cv`, s",
        "Coxnet, grid search",
        "Coxnet, a path for each fold",
        "cv.glmnet",
    ]
    return table(header, rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(__file__, [cv_cost, cv_claims, cv_cox])
