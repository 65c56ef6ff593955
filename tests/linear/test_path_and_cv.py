import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.linear_model import ElasticNet, lasso_path
from torch.testing import assert_close

import torchfb
from tests.linear.reference import arrays, gap, lam_max, regression
from torchfb.linear._rows.folds import Groups, fold_of, row_keys
from torchfb.linear._rows.matrix import symmetric_product
from torchfb.linear._rows.rows import Rows
from torchfb.linear._rows.statistics import Statistics


def test_path_agrees_with_scikit_learn(device):
    H, T = regression(outputs=1)
    path = torchfb.lasso_path(H.to(device), T[:, 0].to(device))
    alphas = path.lams.cpu().numpy() / 2 / len(H)
    expected = lasso_path(*arrays(H, T[:, 0]), alphas=alphas, tol=1e-14, max_iter=10**6)[1].T
    assert path.converged
    assert path.lams[[0, -1]].tolist() == pytest.approx([lam_max(H, T), lam_max(H, T) / 1000])
    assert not path.x[0].any()
    np.testing.assert_allclose(path.x.cpu(), expected, atol=1e-8)


def test_path_on_collinear_features_is_certified_throughout():
    x, T = regression(300, 5, 3)
    H = torchfb.ELMHead(5, 80, 3, seed=0).double().features(x)
    path = torchfb.lasso_path(H, T, 20, min_ratio=1e-6)
    assert path.iterations <= 100
    assert max(gap(H, T, x, float(lam)) for lam, x in zip(path.lams, path.x, strict=True)) <= 1e-6


def test_path_at_given_values_equals_single_solves():
    H, T = (part.float() for part in regression())
    with torch.device("meta"):
        path = torchfb.lasso_path(H, T, [1.0, 0.0, 30.0], l2=0.5, intercept=True)
    for lam, x, intercept in zip(path.lams, path.x, path.intercept, strict=True):
        single = torchfb.lasso(H, T, lam, 0.5, True)
        assert_close((x, intercept), (single.x, single.intercept))


def test_an_unfinished_path_warns():
    with pytest.warns(torchfb.ConvergenceWarning, match="lam="):
        assert not torchfb.lasso_path(*regression(20, 100), max_iter=1).converged


@pytest.mark.parametrize("shape", [(120, 10), (20, 45)])
def test_cross_validation_scores_equal_refits_on_the_rows(shape):
    H, T = regression(*shape, outputs=1)
    result = torchfb.lasso(H, T, "cv", "cv", intercept=True)
    (H, T), folds, cv = arrays(H, T[:, 0]), fold_of(row_keys(H, 0)).numpy(), result.cv
    for i, j in [(0, 1), (2, 4), (5, 3), (3, 8)]:
        lam, l2, error = float(cv.lams[j]), float(cv.l2s[i]), 0
        peer = ElasticNet((lam / 2 + l2) / len(H), l1_ratio=lam / (lam + 2 * l2), tol=1e-12, max_iter=10**6)
        for fold in set(folds):
            held = folds == fold
            error += ((peer.fit(H[~held], T[~held]).predict(H[held]) - T[held]) ** 2).sum()
        assert cv.scores[i, j] == pytest.approx(error / len(H), rel=0.01)
    best = np.unravel_index(int(cv.scores.argmin()), cv.scores.shape)
    assert (result.l2, result.lam) == (cv.l2s[best[0]], cv.lams[best[1]])


def test_cross_validating_one_distinct_row_warns():
    with pytest.warns(torchfb.DataWarning, match="too few"):
        assert torchfb.lasso(torch.ones(3, 2), torch.ones(3), "cv").cv is None


@pytest.mark.parametrize(
    "rows",
    [
        torch.randn(4096, 3),
        torch.arange(4096.0)[:, None],
        torch.arange(4096)[:, None] >> torch.arange(12) & 1,
    ],
)
def test_folds_are_even_and_follow_the_seed(rows):
    folds = fold_of(row_keys(rows, 0))
    assert (folds.bincount() - 4096 / 5).abs().max() < 100  # four standard deviations
    assert (folds == fold_of(row_keys(rows, 1))).float().mean() < 0.3
    assert_close(row_keys(rows[7:9].double(), 0), row_keys(rows, 0)[7:9])


def test_a_group_stays_in_one_fold():
    groups = torch.arange(500) % 50
    folds = fold_of(row_keys(torch.randn(500, 2), 0, Groups.of(groups)))
    assert_close(folds, folds[groups])
    assert len(folds.unique()) == 5


@given(st.integers(1, 199), st.booleans(), st.sampled_from([0.0, 1e6]))
def test_merged_statistics_equal_the_formulas(cut, weighted, offset):
    H, T = regression(200, 5)
    weights = torch.linspace(0.01, 3, 200, dtype=torch.float64) if weighted else None
    rows = Rows(H + offset, T, weights)
    merged = Statistics.of(rows[:cut]).merge(Statistics.of(rows[cut:]))
    table = torch.cat([H, T], 1).numpy()
    products = np.cov(table.T, aweights=weights, ddof=0) * merged.weight
    np.testing.assert_allclose(merged.feature_mean - offset, np.average(H, 0, weights), atol=1e-8)
    for ours, expected in [
        (merged.gram, products[:5, :5]),
        (merged.cross, products[5:, :5]),
        (merged.squares, products.diagonal()[5:]),
    ]:
        np.testing.assert_allclose(ours, expected, atol=1e-6)


@pytest.mark.parametrize("columns", [None, 400, 432])
def test_the_banded_product_equals_the_plain_one(columns):
    rows = torch.randn(200, 440, dtype=torch.float64)
    assert_close(symmetric_product(rows, columns), rows.T @ rows[:, :columns])


def test_a_callback_sees_the_whole_path_and_can_stop_it():
    seen = []
    path = torchfb.lasso_path(
        *regression(20, 100), 7, min_ratio=1e-6, callback=lambda it: not seen.append(it)
    )
    assert (path.iterations, path.converged) == (10, False)
    assert_close(seen[0].x, path.x)


def test_rows_that_differ_only_beyond_float32_get_different_folds():
    assert len(fold_of(row_keys(1.7e9 + 60 * torch.rand(200, 1, dtype=torch.float64), 0)).unique()) == 5


def test_candidates_that_must_be_split_to_fit_in_memory_score_the_same(monkeypatch):
    H, T = regression(outputs=2)
    head = torchfb.ELMHead(H.shape[1], None, 2, l2="cv").double()
    together = head.fit(H, T).cv.scores
    monkeypatch.setattr("torchfb.linear._tuning.COEFFICIENTS_AT_ONCE", 7 * head.weight.numel())
    assert_close(head.fit(H, T).cv.scores, together, rtol=1e-3, atol=0)


@pytest.mark.parametrize("method", ["auto", "quasi_newton"])
def test_targets_in_unlike_units_are_each_fitted_as_if_alone(method):
    H, T = regression(200, 12)
    T = T * T.new_tensor([1e-3 if method == "auto" else 0.05, 1])
    joint = torchfb.lasso(H, T, "cv", "cv", True, method=method, tol=1e-12)
    for k, t in enumerate(T.T):
        alone = torchfb.lasso(H, t, "cv", "cv", True)
        assert (joint.output_lams[k], joint.output_l2s[k]) == pytest.approx((alone.lam, alone.l2))
        assert_close(joint.x[:, k], alone.x, rtol=1e-4, atol=1e-8)
    assert (joint.lam, joint.l2) == pytest.approx((alone.lam, alone.l2))


def test_a_rare_class_is_not_taken_for_a_small_unit():
    H = torch.randn(400, 5, dtype=torch.float64)
    T = torch.stack([H[:, 0] > 0, H[:, 1] > 2.3], 1).double()
    result = torchfb.lasso(H, T, "cv")
    assert result.output_lams is None
    assert gap(H, T, result.x, result.lam) <= 1e-6


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_cross_validation_picks_only_what_it_can_certify(dtype):
    y, angle = torch.arange(600) % 3, 7 * torch.rand(600)
    x = (1 + y + 0.05 * torch.randn(600))[:, None] * torch.stack([angle.cos(), angle.sin()], 1) / 1.5
    H = torch.sigmoid((x @ torch.randn(2, 200) / 2**0.5 + torch.randn(200)).to(dtype))
    result = torchfb.lasso(H, torch.eye(3)[y], "cv", intercept=True)
    assert result.converged
    assert ((H @ result.x + result.intercept).argmax(1) == y).all()


def test_a_large_problem_stops_early_near_the_best_lam():
    H = torch.randn(9500, 640, dtype=torch.float64)
    t = H[:, :10].sum(1) + 3 * torch.randn(9500)
    cv = torchfb.lasso(H, t, "cv").cv
    held = (fold_of(row_keys(H, 0)) == 0).numpy()  # one fold has enough rows
    A, b = arrays(H, t)
    exact = lasso_path(A[~held], b[~held], alphas=cv.lams.numpy() / 2 / len(H))[1]
    errors = ((A[held] @ exact - b[held, None]) ** 2).mean(0)
    assert errors.argmin() + 2 < len(cv.lams) < 16
    np.testing.assert_allclose(cv.scores[0], errors, rtol=0.01)


def test_a_path_on_many_columns_is_certified_throughout():
    H = torch.randn(80, 700, dtype=torch.float64)
    T = H[:, :5] @ torch.randn(5, 2).double() + 0.1 * torch.randn(80, 2)
    path = torchfb.lasso_path(H, T, 12)
    assert max(gap(H, T, x, float(lam)) for lam, x in zip(path.lams, path.x, strict=True)) <= 1e-6
