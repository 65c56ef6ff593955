"""Cox's hazards are relative to the mean training row, so a column's origin changes nothing."""

import numpy as np
import pytest
import scipy.sparse
import torch
from numpy.testing import assert_allclose

from torchfb import LinearHead, glm, glm_cv, glm_path, losses, prox

_rng = np.random.default_rng(0)
X = np.c_[_rng.integers(1995, 2020, 200), _rng.normal(60, 10, 200)].astype(np.float32)
WEIGHTS = _rng.uniform(0, 2, 200)
CENTRED = X - np.average(X, 0, WEIGHTS)
_lives, _ends = _rng.exponential(np.exp(-CENTRED @ [0.08, 0.03])), _rng.exponential(3, 200)
Y = np.minimum(_lives, _ends), _lives <= _ends


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_matrix])
@pytest.mark.parametrize("options", [{}, {"standardize": True}, {"intercept": False}])
def test_paths(form, options):
    path = glm_path(form(X), Y, "cox", sample_weight=WEIGHTS, lams=8, **options)
    relaxed = glm_cv(form(X), Y, "cox", sample_weight=WEIGHTS, lams=4, folds=3, relax=[0.5], **options).path
    for each in (path, relaxed):
        assert each.converged
        for lam, w in zip(each.lams, each.x.numpy(), strict=True):
            assert_allclose(each.predict(X, lam), np.exp(CENTRED @ w), rtol=1e-4)


@pytest.mark.parametrize(
    "options", [{}, {"x0": torch.tensor([0.1, 0.0])}, {"method": "quasi_newton"}, {"penalty": prox.MCP(1.0)}]
)
def test_glm(options):
    fit = glm(X, Y, "cox", sample_weight=WEIGHTS, **options)
    assert_allclose(torch.tensor(X) @ fit.x + fit.intercept, CENTRED @ fit.x.numpy(), atol=1e-4)


@pytest.mark.parametrize("l2", [1.0, "cv"])
def test_a_head_and_its_survival_curves(l2):
    head, x = LinearHead(2, 1, "cox", l2=l2), torch.tensor(X)
    z = CENTRED @ head.fit(x, Y, WEIGHTS).x.numpy()[:, 0]
    assert_allclose(head.predict(x).flatten(), np.exp(z), rtol=1e-4)
    curves = losses.Cox().survival(head(x[:3]), head(x), Y)[1]
    assert_allclose(curves, losses.Cox().survival(z[:3] + 2000, z + 2000, Y)[1], atol=1e-4)


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_scikit_survivals_records_are_read(order):
    records = np.rec.fromarrays([Y[place] for place in order], names=["first", "second"])
    assert glm(X, records, "cox").x.equal(glm(X, Y, "cox").x)
    heads = [LinearHead(2, 1, "cox", l2=1.0).fit(torch.tensor(X), y) for y in (records, Y)]
    assert heads[0].x.equal(heads[1].x)
    with pytest.raises(ValueError, match="boolean event"):
        glm(X, np.rec.fromarrays([Y[0], 1.0 * Y[1]]), "cox")
