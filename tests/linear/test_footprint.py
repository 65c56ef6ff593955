"""What the solvers keep in their results, and the jobs that they refuse for their size."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

from torchfb import LinearSVM, glm, glm_cv, glm_path, lasso, lasso_path, losses, lstsq, nnls
from torchfb._support import checks

_rng = np.random.default_rng(0)
X, Y = _rng.normal(size=(40, 6)), _rng.exponential(size=40)
FRAME = pd.DataFrame(X, [f"secret {i // 4}" for i in range(40)])


@pytest.mark.parametrize(
    "solve",
    [
        lambda: lasso(X, Y, "cv", intercept=True),
        lambda: lasso(torch.tensor(X[:5], requires_grad=True), Y[:5], 0.1),
        lambda: lasso_path(X, Y, 3),
        lambda: glm(FRAME, Y, "gamma"),
        lambda: glm(torch.tensor(X, requires_grad=True), Y, differentiable=True),
        lambda: glm_path(FRAME, (Y, Y > 0.2), "cox", lams=3),
        lambda: glm_cv(FRAME, Y, lams=3, groups=FRAME.index, relax=True),
        lambda: glm_cv(FRAME, Y, "poisson", lams=3, folds=FRAME.index),
    ],
)
def test_a_pickled_result_holds_no_row_and_no_label(solve):
    def leaks(thing):
        stored = pickle.dumps(thing)
        numbers = [np.r_[X.ravel(), Y].astype(dtype) for dtype in (np.float64, np.float32)]
        return b"secret" in stored or any(number.tobytes() in stored for each in numbers for number in each)

    assert leaks(torch.tensor(X)[:0])  # even an empty view would give its rows away
    assert not leaks(solve())


def wide():
    return scipy.sparse.csr_matrix(([1.0, 2.0], ([0, 1], [0, 5])), (40, 10**7))


@pytest.mark.parametrize(
    "job",
    [
        lambda: lasso(wide(), Y, 1.0),
        lambda: lasso(torch.ones(2, 3000), torch.ones(2, 3000), 1.0),
        lambda: lasso_path(X, Y, 10**7),
        lambda: nnls(torch.ones(2, 500), torch.ones(2, 10**5)),
        lambda: lstsq(torch.ones(100, 1, 3000, 2), torch.ones(1, 100, 3000, 1)),
        lambda: LinearSVM(3, 3000).fit(torch.ones(3000, 3), torch.arange(3000)),
        lambda: LinearSVM(3, 4000).fit(torch.ones(4000, 3), torch.arange(4000), method="mescom"),
        lambda: LinearSVM(10**7).fit(wide(), Y > 1),
        lambda: losses.Cox().survival(*[torch.zeros(5000)] * 2, (torch.arange(5000), torch.ones(5000))),
    ],
)
def test_a_job_that_cannot_fit_is_refused_with_its_size(job, monkeypatch):
    monkeypatch.setattr(checks, "capacity_of", lambda device: 2**27)
    with pytest.raises(MemoryError, match=r"needs about [\d.]+ GiB"):
        job()
