import numpy as np
import pytest
import scipy.sparse
import torch
from sklearn.linear_model import ElasticNet
from sklearn.svm import LinearSVC
from torch.testing import assert_close

import torchfb
from tests.linear.reference import gap, lam_max, svm_objective
from torchfb.linear._internal import Rows, Settings, as_rows, newton_svm, row_keys

FEW, MANY = (300, 40), (300, 1500)  # solved through the Gram matrix, and by products alone


def problem(rows, columns, outputs=2):
    H = torch.rand(rows, columns, dtype=torch.float64) * (torch.rand(rows, columns) < 0.03)
    H[:, 0], H[:, 1] = 0.1, 0
    return H, 3 + 5 * H[:, 2:20] @ torch.randn(18, outputs).double() + 0.1 * torch.randn(rows, outputs)


def sparse(H):
    return scipy.sparse.csr_array(H.numpy())


@pytest.mark.parametrize("form", [sparse, lambda H: sparse(H).tocoo(), torch.Tensor.to_sparse])
@pytest.mark.parametrize(("l2", "intercept"), [(0.0, True), (0.5, False)])
@pytest.mark.parametrize("shape", [FEW, MANY])
def test_lasso_agrees_with_scikit_learn(shape, l2, intercept, form):
    (H, T), weights = problem(*shape), torch.arange(shape[0]) % 3
    result = torchfb.lasso(form(H), T, 1.0, l2, intercept, weights, tol=1e-10)
    peer = ElasticNet((0.5 + l2) / int(weights.sum()), l1_ratio=1 / (1 + 2 * l2), fit_intercept=intercept)
    peer.set_params(tol=1e-12, max_iter=10**5).fit(H.numpy(), T.numpy(), weights.numpy())
    assert result.converged
    np.testing.assert_allclose(result.x, peer.coef_.T, atol=1e-5)
    np.testing.assert_allclose(result.intercept, peer.intercept_, atol=1e-5)


def test_a_support_too_large_to_factor_is_certified():
    H, T = problem(2500, 1500)[0], torch.randn(2500, 2, dtype=torch.float64)
    lam = 0.02 * lam_max(H, T, True)
    result = torchfb.lasso(sparse(H), T, lam, intercept=True)
    assert result.x.count_nonzero(0).min() > 1000
    assert gap(H, T, result.x, lam, intercept=True) <= 1e-6


@pytest.mark.parametrize("l2", [0.0, 0.3])
@pytest.mark.parametrize("shape", [FEW, MANY])
def test_lam_zero_is_least_squares_of_least_norm(shape, l2):
    H, T = problem(*shape)
    result = torchfb.lasso(sparse(H), T, 0.0, l2, True)
    A, B = (H - H.mean(0)).numpy(), (T - T.mean(0)).numpy()
    assert result.converged
    expected = A.T @ np.linalg.pinv(A @ A.T + l2 * np.eye(len(A)), 1e-10, hermitian=True) @ B
    np.testing.assert_allclose(result.x, expected, atol=1e-6)


@pytest.mark.parametrize("shape", [FEW, (150, 1100)])
def test_paths_and_cross_validation_equal_those_of_the_dense_rows(shape):
    H, T = problem(*shape, outputs=1)
    path = torchfb.lasso_path(sparse(H), T, 6, intercept=True, min_ratio=0.01)
    for lam, x in zip(path.lams.tolist(), path.x, strict=True):
        assert gap(H, T, x, lam, intercept=True) <= 1e-6
    ours, dense = (torchfb.lasso(rows, T, "cv", intercept=True) for rows in (sparse(H), H))
    assert ours.lam == pytest.approx(dense.lam)
    assert_close(ours.cv.scores, dense.cv.scores, rtol=0.05, atol=0)
    assert_close(row_keys(as_rows("H", sparse(H)), 3), row_keys(H, 3))


def test_a_fixed_step_method_runs_on_products_alone():
    H, T = problem(*MANY)
    lam = 0.5 * lam_max(H, T, True)
    result = torchfb.lasso(sparse(H), T, lam, intercept=True, method="fista")
    assert gap(H, T, result.x, lam, intercept=True) <= 1e-6


def test_rows_that_would_not_fit_dense_are_never_made_so():
    H = scipy.sparse.eye_array(200_000, 400_000, format="csr")  # 640 GB
    T = torch.zeros(200_000, dtype=torch.float64).index_fill(0, torch.tensor([7]), 3.0)
    assert torchfb.lasso(H, T, 2.0, intercept=True).x[7] == pytest.approx(2, abs=1e-4)


def test_gradients_are_refused():
    H, T = problem(*FEW)
    with pytest.raises(ValueError, match="sparse"):
        torchfb.lasso(sparse(H), T.requires_grad_(), 1.0)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("shape", [FEW, MANY])
def test_the_svm_reaches_the_optimum(shape, intercept):
    x, T = problem(*shape)
    signs, costs = (T - T.median(0).values - 1e-9).sign().T, 5 * torch.rand(len(x), dtype=torch.float64)
    ours, dense = (
        newton_svm(Rows(rows, signs.T, costs), intercept, Settings(tol=1e-8), torch.float64, None)
        for rows in (as_rows("x", sparse(x)), x)
    )
    values = [
        svm_objective(x, *one, costs.numpy()) for one in zip(signs, ours.x, ours.intercept, strict=True)
    ]
    assert ours.converged
    assert sum(values) == pytest.approx(ours.objective) == dense.objective
    if not intercept:
        peer = LinearSVC(C=1, fit_intercept=False, tol=1e-10, max_iter=10**5).fit(x, signs[0], costs.numpy())
        np.testing.assert_allclose(ours.x[0], peer.coef_[0], atol=1e-3)
