"""The data of benchmarks/glm.py, and the one formula that judges every solver. It needs no torch."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.special import expit, logsumexp, softmax, xlogy


def data_file(name):
    path = Path(os.environ.get("TORCHFB_DATA", "data")) / "other" / name
    if not path.exists():
        raise SystemExit(f"{path} is missing; docs/benchmarks/index.md describes it.")
    return path


def standardised(x):
    x = np.asarray(x, dtype=np.float64)
    return np.asfortranarray((x - x.mean(0)) / x.std(0).clip(1e-6))


def banking(intents=77):
    data = np.load(data_file("banking77_minilm.npz"))
    kept = data["y"] < intents
    return data["x"][kept].astype(np.float32), data["y"][kept].astype(np.int64)


def messages():
    import pandas as pd
    from sklearn.feature_extraction.text import TfidfVectorizer

    table = pd.read_csv(data_file("sms_spam.csv.gz"))
    return TfidfVectorizer().fit_transform(table.text), (table.target == "spam").to_numpy(float)


def genes():
    data = np.load(data_file("srbct.npz"))
    return standardised(data["x"]), (data["y"] == np.bincount(data["y"]).argmax()).astype(float)


def claims():
    """The log of the exposure is a column, since skglm takes no offset."""
    import pandas as pd

    table = pd.read_csv(data_file("car_claims.csv.gz"))
    y, table["exposure"] = table.pop("target").to_numpy(float), np.log(table.exposure)
    x = pd.get_dummies(table, columns=["veh_body", "veh_age", "gender", "area", "agecat"], drop_first=True)
    return standardised(x), y


# For each loss: the mean, the cumulant (the loss is cumulant(z) − yz), and the cumulant's conjugate.
FAMILIES = {
    "logistic": (expit, lambda z: np.logaddexp(0, z), lambda p: xlogy(p, p) + xlogy(1 - p, 1 - p)),
    "poisson": (np.exp, np.exp, lambda p: xlogy(p, p) - p),
    "softmax": (lambda z: softmax(z, axis=1), lambda z: logsumexp(z, axis=1), lambda p: xlogy(p, p)),
}


@dataclass
class Problem:
    """A summed loss, plus lam times the L1 norm of W or the sum of the lengths of its rows."""

    loss: str
    x: object
    y: np.ndarray  # one-hot for the softmax
    groups: bool = False
    intercept: bool = True

    def __post_init__(self):
        self.mean, self.cumulant, self.conjugate = FAMILIES[self.loss]
        self.targets = self.y.reshape(len(self.y), -1)
        average = self.targets.mean(0)
        guess = np.log(average / (1 - average) if self.loss == "logistic" else average) * self.intercept
        null = np.zeros_like(self.targets) + guess
        self.deviance = self.value(null) + self.conjugate(self.targets).sum()
        self.lam_max = self.sizes(self.x.T @ (self.mean(null) - self.targets)).max()

    def value(self, z):
        return self.cumulant(z).sum() - (self.targets * z).sum()

    def sizes(self, w):
        return np.linalg.norm(w, axis=1) if self.groups else abs(w)

    def gap(self, lam, w, b):
        """The relative duality gap, after Newton's method has finished the intercepts."""
        w = np.asarray(w, dtype=np.float64).reshape(-1, self.targets.shape[1])
        z = self.x @ w + np.asarray(b, dtype=np.float64)
        for _ in range(5 * self.intercept):
            p = self.mean(z)
            hessian = np.diag(p.sum(0)) - (self.loss != "poisson") * p.T @ p
            z = z - np.linalg.lstsq(hessian, (p - self.targets).sum(0), rcond=1e-12)[0]
        residual = self.mean(z) - self.targets
        s = min(1, lam / self.sizes(self.x.T @ residual).max())
        primal = self.value(z) + lam * self.sizes(w).sum()
        return (primal + self.conjugate((self.targets + s * residual).clip(0)).sum()) / self.deviance
