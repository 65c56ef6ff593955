from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from sklearn.datasets import load_iris
from sklearn.linear_model import ElasticNet, Ridge
from torch.testing import assert_close

import torchfb
from tests.linear.reference import arrays, gap, lam_max, objective, regression
from tests.optional import cp
from torchfb import ConvergenceWarning, lasso, methods


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("l2", [0.0, 3.0])
@pytest.mark.parametrize("shape", [(60, 12), (15, 50)])
def test_agrees_with_scikit_learn(shape, l2, intercept, device):
    H, T = regression(*shape)
    weights, lam = torch.rand(len(H), dtype=torch.float64) + 0.1, 4.0
    result = lasso(H.to(device), T.to(device), lam, l2, intercept, weights.to(device))
    alpha = (lam / 2 + l2) / float(weights.sum())
    peer = ElasticNet(
        alpha, l1_ratio=lam / (lam + 2 * l2), fit_intercept=intercept, tol=1e-14, max_iter=10**6
    )
    peer.fit(*arrays(H, T, weights))
    assert result.converged
    assert result.x.device == device
    np.testing.assert_allclose(result.x.cpu(), peer.coef_.T, atol=1e-8)
    np.testing.assert_allclose(result.intercept.cpu(), peer.intercept_, atol=1e-8)
    np.testing.assert_array_equal(result.x.cpu() == 0, peer.coef_.T == 0)


def test_agrees_with_cvxpy_on_collinear_features():
    x, y = load_iris(return_X_y=True)
    H = torchfb.ELMHead(4, 30, 3, init="uniform", seed=0).double().features(torch.tensor(x))
    t = torch.tensor(y == 1).double()
    variable = cp.Variable(30)
    best = cp.Problem(
        cp.Minimize(cp.sum_squares(H.numpy() @ variable - t.numpy()) + 1e-3 * cp.norm1(variable))
    )
    result = lasso(H, t, 1e-3)
    assert result.x.shape == (30,)
    assert result.intercept.shape == ()
    assert result.objective == pytest.approx(best.solve(cp.CLARABEL), rel=1e-6)
    assert result.iterations <= 100


def _constant(H):
    H[:, 0], H[:, 1] = 0.1, 0


def _duplicate(H):
    H[:, 1], H[:, 2] = H[:, 0], -H[:, 0]


def _scaled(H):
    H *= torch.logspace(-3, 3, H.shape[1])


def _collinear(H):
    H.copy_(torch.sigmoid(H[:, :2] @ torch.randn(2, H.shape[1], dtype=H.dtype) / 2))


@pytest.mark.parametrize("spoil", [_constant, _duplicate, _scaled, _collinear])
@pytest.mark.parametrize("shape", [(80, 20), (25, 40), (12, 90), (1, 5)])
@pytest.mark.parametrize("ratio", [0.9, 0.1, 1e-3, 1e-6])
def test_hard_columns_get_a_certified_optimum(spoil, shape, ratio):
    H, T = regression(*shape)
    spoil(H)
    if (spoil, shape, ratio) == (_collinear, (25, 40), 1e-6):
        ratio = 1e-5  # at 1e-6 the gap's round-off is as large as tol; the next test covers that
    for intercept in (False, True) if len(H) > 1 else (False,):
        lam = ratio * lam_max(H, T, intercept)
        result = lasso(H, T, lam, intercept=intercept)
        assert result.converged
        assert gap(H, T, result.x, lam, intercept=intercept) <= 1e-6


@pytest.mark.parametrize("intercept", [False, True])
def test_where_round_off_is_about_tol_the_status_follows_the_gap(intercept, recwarn):
    H, T = regression(25, 40)
    _collinear(H)
    lam = 1e-6 * lam_max(H, T, intercept)
    result = lasso(H, T, lam, intercept=intercept)
    assert gap(H, T, result.x, lam, intercept=intercept) <= 1e-5
    assert result.converged == (result.gap <= 1e-6) == (not recwarn)


@given(
    st.integers(2, 40),
    st.integers(1, 40),
    st.floats(-6, 0.3),
    st.sampled_from([0, 1e-3, 10]),
    st.booleans(),
    st.integers(0, 99),
)
def test_the_reported_gap_and_objective_are_the_real_ones(rows, columns, power, l2, intercept, seed):
    H, T = regression(rows, columns, seed=seed)
    lam = 10**power * lam_max(H, T, intercept)
    result = lasso(H, T, lam, l2, intercept)
    assert result.converged
    assert result.gap == pytest.approx(gap(H, T, result.x, lam, l2, intercept), abs=1e-9)
    assert result.objective == pytest.approx(objective(H, T, result.x, lam, l2, result.intercept), abs=1e-8)
    assert result.lam_max == pytest.approx(lam_max(H, T, intercept))


def test_scaling_the_problem_keeps_the_coefficients():
    H, T = regression()
    assert_close(lasso(H * 1e-4, T * 1e-4, 5e-8).x, lasso(H, T, 5.0).x)


@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("spoil", [_constant, _duplicate, _scaled, torch.Tensor.neg_])
@pytest.mark.parametrize("shape", [(60, 12), (8, 30)])
def test_lam_zero_is_least_squares_of_least_norm(shape, spoil, intercept):
    H, T = regression(*shape)
    spoil(H)
    A, B = arrays(H - H.mean(0) * intercept, T - T.mean(0) * intercept)
    expected = np.linalg.lstsq(A, B, rcond=1e-13)[0]
    head = torchfb.ELMHead(shape[1], None, 2, lam=0.0, bias=intercept).double()  # from statistics alone
    for result in (lasso(H, T, 0.0, intercept=intercept), head.fit(H, T)):
        assert result.converged
        np.testing.assert_allclose(result.x, expected, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("shape", [(60, 12), (8, 30)])
def test_lam_zero_with_l2_is_ridge(shape):
    H, T = regression(*shape)
    np.testing.assert_allclose(lasso(H, T, 0.0, 2.0, True).x, Ridge(2.0).fit(H, T).coef_.T, atol=1e-10)


def test_the_solution_is_zero_from_lam_max():
    H, T = regression()
    top = lasso(H, T, 1.0).lam_max
    for lam in (top, 10 * top, 1e300):
        result = lasso(H, T, lam)
        assert result.converged
        assert not result.x.any()
    assert lasso(H, T, 0.99 * top).x.any()


@pytest.mark.parametrize("lam", [0.0, 1.0, "cv"])
@pytest.mark.parametrize(("value", "intercept"), [(0.0, False), (0.0, True), (7.0, True), (0.1, True)])
def test_constant_targets(value, intercept, lam):
    H, T = regression()[0], torch.full((60,), value, dtype=torch.float64)
    result = lasso(H, T, lam, intercept=intercept)
    assert result.converged
    assert not result.x.any()
    assert result.intercept == value
    path = torchfb.lasso_path(H, T, intercept=intercept)
    assert path.converged
    assert path.lams.isfinite().all()
    assert not path.x.any()


def test_float32_rows_with_a_large_offset():
    H, T = (part.float() for part in regression(5000, 8))
    H[:, 0] += 10_000
    result, exact = lasso(H, T, 20.0, intercept=True), lasso(H.double(), T.double(), 20.0, intercept=True)
    reached = objective(H, T, result.x, 20.0, intercept=result.intercept)
    assert result.x.dtype == result.intercept.dtype == torch.float32
    assert result.converged
    assert gap(H, T, exact.x, 20.0, intercept=True) < 1e-6
    assert reached == pytest.approx(exact.objective, rel=1e-4)
    assert result.objective == pytest.approx(reached, rel=1e-9)


def test_a_tolerance_that_float32_cannot_hold_is_not_claimed():
    H, T = (part.float() for part in regression())
    with pytest.warns(ConvergenceWarning, match="float64"):
        result = lasso(H + 1e5, T, 1.0, intercept=True, tol=1e-10)
    assert not result.converged
    assert result.gap > 1e-10


@pytest.mark.parametrize("lam", [0.0, 3.0, "cv"])
@pytest.mark.parametrize("shape", [(60, 12), (12, 60)])
def test_row_weights_equal_repeated_rows(shape, lam):
    H, T = regression(*shape)
    counts = torch.arange(len(H)) % 4
    weighted = lasso(H, T, lam, intercept=True, sample_weight=counts)
    repeated = lasso(H.repeat_interleave(counts, 0), T.repeat_interleave(counts, 0), lam, intercept=True)
    assert (weighted.lam, weighted.lam_max) == pytest.approx((repeated.lam, repeated.lam_max))
    assert_close((weighted.x, weighted.intercept), (repeated.x, repeated.intercept))


def _with(tensor, value):
    return tensor.index_fill(0, torch.tensor([3]), value)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda H, T: lasso(_with(H, torch.nan), T, 1), r"H holds NaN.*\[3, 0\]"),
        (lambda H, T: lasso(H, _with(T, torch.inf), 1), "T holds NaN or infinity"),
        (lambda H, T: lasso(_with(H, 1e200), T, 1), "overflow"),
        (lambda H, T: lasso(H, T[1:], 1), "same rows"),
        (lambda H, T: lasso(H[:, 0], T, 1), "rows, columns"),
        (lambda H, T: lasso(H[:0], T[:0], 1), "no rows"),
        (lambda H, T: lasso(H[:0], T[:0], "cv"), "no rows"),
        (lambda H, T: lasso(H, T, -1), "lam must lie"),
        (lambda H, T: lasso(H, T, float("nan")), "lam must lie"),
        (lambda H, T: lasso(H, T, "auto"), "number or 'cv'"),
        (lambda H, T: lasso(H, T, 1, l2=-1), "l2 must lie"),
        (lambda H, T: lasso(H, T, 1, sample_weight=-torch.ones(60)), "negative"),
        (lambda H, T: lasso(H, T, 1, sample_weight=torch.zeros(60)), "no rows"),
        (lambda H, T: lasso(H, T, 1, sample_weight=torch.ones(5)), "each of 60 rows"),
        (lambda H, T: lasso(H, T, 1, x0=torch.zeros(3)), r"\(12, 2\)"),
        (lambda H, T: lasso(H, T, 1, method="lars"), "Unknown method"),
        (lambda H, T: torchfb.lasso_path(H, T, [1, -1]), "lams must lie"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call(*regression())


def test_a_problem_too_large_for_memory_is_refused_with_its_size():
    H = torch.zeros(1, 1).expand(10**6, 10**6)
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GiB"):
        lasso(H, H[:, 0], 1.0)


def test_a_very_wide_problem_builds_no_gram_matrix():
    H, T = regression(10, 70_000, 1)
    lam = 0.3 * lam_max(H, T)
    assert gap(H, T, lasso(H, T, lam).x, lam) <= 1e-6


def test_running_out_of_iterations_warns():
    H, T = regression(30, 200)
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        result = lasso(H, T, 1e-3, max_iter=2)
    assert result.status == "iteration limit"
    assert result.gap == pytest.approx(gap(H, T, result.x, 1e-3))


def test_a_lam_lost_in_round_off_stalls_early_and_says_so():
    H, T = regression(200, 60)
    _collinear(H)
    with pytest.warns(ConvergenceWarning, match="Round-off"):
        result = lasso(H, T, 1e-10 * lam_max(H, T))
    assert result.status == "stalled"
    assert result.iterations < 3000


def test_tol_zero_runs_every_iteration_and_the_callback_sees_each():
    H, T = regression()
    seen = []
    result = lasso(H, T, 1.0, tol=0, max_iter=33, callback=seen.append)
    assert [iterate.iteration for iterate in seen] == list(range(1, 34))
    assert result.iterations == 33
    assert seen[4].objective == pytest.approx(objective(H, T, seen[4].x, 1.0))
    stopped = lasso(H, T, 1.0, callback=lambda iterate: iterate.iteration == 5)
    assert stopped.status == "stopped by callback"
    assert_close(stopped.x, seen[4].x)


def test_a_warm_start_needs_no_iterations():
    H, T = regression()
    result = lasso(H, T, 5.0, x0=lasso(H, T, 5.5).x)
    assert result.iterations == 0
    assert gap(H, T, result.x, 5.0) <= 1e-6


@pytest.mark.parametrize("method", [name for name in methods.NAMES if name not in ("stochastic", "big_sam")])
@pytest.mark.parametrize(("lam", "l2"), [(0.5, 0.2), (0.0, 0.0)])
def test_every_method_solves_it(method, lam, l2):
    H, T = torch.randn(40, 4, dtype=torch.float64) / 6, torch.randn(40, 2, dtype=torch.float64)
    if method in ("viscosity", "inertial_averaged"):  # their default shrink can blow up
        method = replace(methods.resolve(method), shrink=0.5)
    result, exact = lasso(H, T, lam, l2, True, method=method), lasso(H, T, lam, l2, True)
    assert result.converged
    assert 0 <= result.objective - exact.objective + 1e-12 <= 1e-6 * T.square().sum()


@pytest.mark.parametrize(
    "options", [{"lam": 1.0}, {"lam": 0.0}, {"lam": "cv", "l2": "cv"}, {"lam": 9.0, "method": "quasi_newton"}]
)
@pytest.mark.parametrize("shape", [(60, 12), (10, 30)])
def test_inputs_and_surroundings_are_left_alone(shape, options):
    H, T = (part.float() for part in regression(*shape))
    expected, copies, stream = lasso(H, T, **options).x, (H.clone(), T.clone()), torch.get_rng_state()
    with torch.device("meta"), torch.autocast("cpu"):
        result = lasso(H, T, **options)
    assert_close((result.x, H, T, torch.get_rng_state()), (expected, *copies, stream), rtol=0, atol=0)


@pytest.mark.parametrize("scale", [1e7, 1e10])
def test_lam_zero_survives_columns_of_extreme_scales(scale):
    H, T = regression()
    H[:, 1] = H[:, 0]
    scales = torch.tensor([1, 1, scale, scale, 1 / scale] + [1] * 7, dtype=torch.float64)
    A, B = arrays(H, T)
    assert objective(H * scales, T, lasso(H * scales, T, 0.0).x, 0) == pytest.approx(
        ((A @ np.linalg.lstsq(A, B)[0] - B) ** 2).sum()
    )
    ridge = np.linalg.solve(A.T @ A + np.diag(scales.numpy() ** -2), A.T @ B)
    np.testing.assert_allclose(lasso(H * scales, T, 0.0, l2=1.0).x * scales[:, None], ridge, atol=1e-7)


def test_a_solution_that_overflows_its_dtype_is_refused():
    H, T = regression()
    with pytest.raises(ValueError, match="too large"):
        lasso((H / 1000).half(), (T * 100).half(), 1e-3)


def test_lists_and_reversed_arrays_keep_float64():
    H, T = regression()
    expected = lasso(H + 1e8, T, 1.0, intercept=True).x
    assert_close(lasso((H + 1e8).flip(0).tolist(), T.numpy()[::-1], 1.0, intercept=True).x, expected)


def _powers(rows):
    u = torch.linspace(0, 1, rows, dtype=torch.float64)
    return u[:, None] ** torch.arange(16), torch.sin(30 * u)


def _near_twins(rows):
    H, t = torch.randn(rows, 4, dtype=torch.float64), torch.randn(rows, dtype=torch.float64)
    return torch.cat([H, H[:, :1] + 1e-9 * t[:, None]], 1), t + 0.1 * torch.randn(rows)


@pytest.mark.parametrize("l2", [0.0, 1e-16, 1e-14])
@pytest.mark.parametrize("make", [_powers, _near_twins])
def test_lam_zero_on_ill_conditioned_columns_gives_the_qr_answer_or_says_that_it_cannot(make, l2):
    H, t = make(1000)
    columns = H.shape[1]
    stacked = torch.cat([H, l2**0.5 * torch.eye(columns)]), torch.cat([t, torch.zeros(columns)])[:, None]
    best = objective(H, t, torch.linalg.lstsq(*stacked, driver="gels").solution[:, 0], 0, l2)
    result = lasso(H, t, 0.0, l2)
    assert result.converged
    assert objective(H, t, result.x, 0, l2) == pytest.approx(best, rel=1e-4)
    with pytest.warns(ConvergenceWarning, match="directions were cut"):  # a head has only the Gram matrix
        assert not torchfb.ELMHead(columns, None, 1, lam=0.0, l2=l2, bias=False).double().fit(H, t).converged


def test_the_settings_of_an_auto_are_obeyed():
    H, T = regression()
    given, named = (
        lasso(H, T, 5.0, method=method, tol=0, max_iter=5)
        for method in (methods.Auto(fixed=methods.Accelerated()), "accelerated")
    )
    assert_close(given.x, named.x)
    assert lasso(H, T, 5.0, method=methods.Auto()).x.equal(lasso(H, T, 5.0).x)


@pytest.mark.parametrize("scale", [1e-60, 1e60])
def test_float32_factors_do_not_limit_the_range_of_the_data(scale):
    H, T = regression(300, 120)
    assert_close(lasso(H, T * scale, 50 * scale).x / scale, lasso(H, T, 50.0).x)


def test_a_long_product_gives_the_same_answer_through_numpy(monkeypatch):
    H, T = regression(700, 300)
    expected = lasso(H, T, 50.0).x
    monkeypatch.setattr("torchfb.linear._rows.matrix._LONG_PRODUCT", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    assert_close(lasso(H, T, 50.0).x, expected)
