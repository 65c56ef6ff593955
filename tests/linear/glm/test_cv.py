import pickle

import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn import metrics
from sklearn.linear_model import GammaRegressor, TweedieRegressor
from torch.testing import assert_close

from tests.linear.glm.common import LOSSES, Reference, problem
from tests.optional import cp
from torchfb import ConvergenceWarning, glm, glm_cv, glm_path, losses, prox
from torchfb.linear import _tuning
from torchfb.linear._general import path as _path

FOLDS = torch.arange(60) % 3
PENALTIES = {
    "l1": lambda s: prox.L1(s),
    "factors": lambda s: prox.L1(s * torch.tensor([0, 1, 2, 1, torch.inf, 1])[:, None]),
    "elastic": lambda s: prox.ElasticNet(s, s / 2),
    "ridge": lambda s: prox.SquaredL2(s),
    "bounds": lambda s: prox.L1(s * torch.tensor([0.0, 1, 1, 1, 0, 1])[:, None]) + prox.Box(-0.1, 0.3),
    "away from zero": lambda s: prox.ElasticNet(s, s) + prox.Box(0.05, 1),
    "groups": lambda s: prox.GroupL2(s, groups=list("aabbbc")),
}


def close(found, wanted, atol=1e-4):
    assert_close(found, wanted, rtol=0, atol=atol, check_dtype=False, check_device=False)


@given(
    st.sampled_from(LOSSES),
    st.sampled_from(list(PENALTIES)),
    st.booleans(),
    st.booleans(),
    st.integers(0, 99),
)
@settings(max_examples=40)
def test_each_score_is_that_of_a_fit_that_never_saw_the_fold(loss, kind, standardize, intercept, seed):
    x, y = problem(loss, seed)
    x[FOLDS != 0, 4], lams = 2.0, [20, 8, 4, 2, 1]  # without fold 0 a column is constant
    generator = torch.Generator().manual_seed(seed)
    weights, offset = torch.rand(60, generator=generator) + 0.2, torch.randn(60, 3, generator=generator) / 4
    weights[7], shared = 0, {"intercept": intercept, "standardize": standardize, "tol": 1e-11}
    cv = glm_cv(
        x,
        y,
        loss,
        PENALTIES[kind](1.0),
        sample_weight=weights,
        offset=offset,
        lams=lams,
        folds=FOLDS,
        **shared,
    )
    assert cv.converged
    for fold, place in (0, 4), (2, 2):
        out, penalty = (
            fold == FOLDS,
            PENALTIES[kind](lams[place] * float(weights[fold != FOLDS].sum() / weights.sum())),
        )
        fit = glm(x[~out], y[~out], loss, penalty, sample_weight=weights[~out], offset=offset[~out], **shared)
        if not (intercept and kind == "bounds" and fold == 0):  # there, any coefficient is optimal
            deviances = losses.resolve(loss).deviance(x[out] @ fit.x + fit.intercept + offset[out], y[out])
            close(cv.scores[fold, place], weights[out].double() @ deviances / weights[out].sum())


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("tol", [1e-2, 1e-7])
def test_every_gap_of_a_stack_bounds_the_distance_from_cvxpys_optimum(loss, tol, monkeypatch):
    stacks, solve = [], _path._solve_strengths
    monkeypatch.setattr(_path, "_solve_strengths", lambda *given: stacks.append(solve(*given)) or stacks[-1])
    (x, y), weights = problem(loss), np.array([0.0, 1, 1, 1, 2, 1])[:, None]
    path = glm_path(x, y, loss, prox.L1(weights) + prox.Box(-5, 0.3), lams=[9, 5, 3, 1, 0.3], tol=tol)
    assert [len(stack.w) for stack in stacks] == [4]
    for lam, w, b, gap in zip(path.lams.tolist(), path.x, path.intercept, path.gaps, strict=True):
        reference = Reference(
            loss,
            x,
            y,
            lambda w, lam=lam: lam * cp.sum(cp.abs(cp.multiply(weights, w))),
            constraints=lambda w: [w <= 0.3],
        )
        assert gap <= tol
        assert reference.at(w, b) - reference.optimum <= gap * stacks[0].unit + 1e-5


def test_a_nonconvex_fold_does_not_start_from_the_fit_that_saw_it():
    x, y = problem("squared", outputs=1)
    lams = [60.0, 20.0, 5.0]
    cv = glm_cv(x, y, penalty=prox.MCP(1.0), lams=lams, folds=FOLDS)
    own = glm_path(x[FOLDS != 1], y[FOLDS != 1], penalty=prox.MCP(1.0), lams=[lam * 2 / 3 for lam in lams])
    errors = (x[FOLDS == 1] @ own.x + own.intercept[:, None] - y[FOLDS == 1]).square().mean((1, 2))
    close(cv.scores[1], errors)


def test_many_rows_under_the_squared_loss_give_the_same_as_their_statistics():
    x, y = problem("squared", rows=400)
    options = {"offset": x[:, 0], "sample_weight": torch.arange(400) % 3, "standardize": True, "tol": 1e-12}
    dense, sparse = (glm_cv(rows, y, lams=6, folds=3, **options) for rows in (x, x.to_sparse()))
    for part in "x", "intercept", "lams", "deviance_explained":
        close(getattr(dense.path, part), getattr(sparse.path, part), 1e-6)
    close(dense.scores, sparse.scores, 1e-6)


def test_a_held_out_row_whose_loss_overflows_is_left_to_the_folds_own_solver():
    x, y = problem("poisson", outputs=1)
    x[:, 5], x[0, 5], y[0] = y[:, 0] + x[:, 5] / 9, 1e4, 0
    cv = glm_cv(x, y, "poisson", lams=[30, 10, 3, 1], folds=FOLDS)
    assert cv.converged
    assert cv.scores[0, -1] == torch.inf
    assert cv.scores[1:].isfinite().all()


@pytest.mark.parametrize(
    ("loss", "peer"),
    [("gamma", GammaRegressor), (losses.Tweedie(1.3), lambda **more: TweedieRegressor(power=1.3, **more))],
)
def test_amounts_are_fitted_as_scikit_learn_fits_them(loss, peer):
    x, counts = problem("poisson", outputs=1)
    y = (counts[:, 0] + (loss == "gamma")) * (1 + x[:, 5].abs())
    wanted = peer(alpha=0.1, solver="newton-cholesky", tol=1e-12).fit(x, y)
    fit = glm(x, y, loss, prox.SquaredL2(60 * 0.1 / 2), tol=1e-12)
    close(fit.x, torch.tensor(wanted.coef_), 1e-6)
    assert glm_cv(x, y, loss, lams=8, folds=3).path.gaps.max() <= 1e-6


@pytest.mark.parametrize("strengths", [4.0, [0.0, 5.0, 2.0]], ids=str)
@pytest.mark.parametrize("l1", [0.0, 1.0])
@pytest.mark.parametrize(("loss", "outputs"), [("poisson", 1), ("softmax", 3), ("squared", 1)])
def test_groups_of_columns_reach_cvxpys_optimum(loss, outputs, strengths, l1):
    (x, y), labels = problem(loss, outputs=outputs), np.array(list("bcacbb"))
    each = dict(zip("abc", np.broadcast_to(strengths, 3), strict=True))
    reference = Reference(
        loss,
        x,
        y,
        lambda w: sum(each[k] * cp.norm(w[labels == k], "fro") for k in each) + l1 * cp.sum(cp.abs(w)),
    )
    fit = glm(x, y, loss, prox.GroupL2(strengths, groups=labels) + prox.L1(l1))
    assert fit.gap <= 1e-6
    assert fit.objective == pytest.approx(reference.optimum, abs=1e-3)


def test_on_a_working_set_a_group_enters_whole():
    x, y = problem("logistic", rows=150, columns=700, outputs=1)
    path = glm_path(
        x, y[:, 0], "logistic", prox.GroupL2(1.0, groups=np.arange(700) % 100), lams=4, min_ratio=0.3
    )
    used = path.x.view(4, 7, 100) != 0
    assert path.converged
    assert used.any(1).equal(used.all(1))
    assert 0 == used[0].sum() < used[-1].sum() < 700 * _tuning.LARGEST_WORKING_SHARE


@pytest.mark.parametrize("form", [torch.clone, torch.Tensor.to_sparse, torch.Tensor.float])
def test_standardising_is_a_fit_to_scaled_columns_in_their_own_units(form):
    (x, y), weights = problem("logistic", outputs=1), torch.arange(60) % 3 + 0.1
    x[:, 3], x[:, 4], y, seen = 7.0, 1000 * x[:, 4], y[:, 0], []
    spread = torch.tensor(np.cov(x.T, aweights=weights, bias=True)).diag().sqrt()
    spread[3], options = 1, {"sample_weight": weights, "tol": 1e-9}
    wanted = glm(x / spread, y, "logistic", prox.ElasticNet(0.5, 0.3), **options)
    fit = glm(
        form(x), y, "logistic", prox.ElasticNet(0.5, 0.3), standardize=True, callback=seen.append, **options
    )
    close(fit.x * spread, wanted.x)
    close(fit.intercept, wanted.intercept)
    close(seen[-1].x * spread, wanted.x)
    assert fit.x[3] == 0
    again = glm(
        form(x), y, "logistic", prox.ElasticNet(0.5, 0.3), standardize=True, x0=fit.x, sample_weight=weights
    )
    assert again.iterations == 0


def test_bounds_hold_exactly_in_the_columns_own_units():
    x, y = problem("squared")
    path = glm_path(x, y, penalty=prox.L1(1.0) + prox.Box(-0.1, 0.07), standardize=True, lams=8)
    assert -0.1 <= path.x.min() < -0.0999
    assert 0.0699 < path.x.max() <= 0.07


def test_drawn_folds_keep_classes_in_proportion_and_leave_the_global_stream_alone():
    x, y, state = problem("softmax", rows=100)[0], (torch.arange(100) < 10).long(), torch.get_rng_state()
    first, again, other = (
        glm_cv(x, y, "logistic", lams=2, min_ratio=0.5, seed=seed).folds for seed in (0, 0, 1)
    )
    assert first.equal(again)
    assert not first.equal(other)
    assert first[:10].bincount().tolist() == [1] * 10
    assert first.bincount().tolist() == [10] * 10
    assert torch.get_rng_state().equal(state)


@given(st.integers(2, 30), st.integers(2, 6))
def test_groups_stay_whole_in_folds_of_like_size(count, folds):
    (x, y), members = problem("squared", outputs=1), np.arange(60) % count
    ids = glm_cv(x, y, lams=1, folds=folds, groups=[f"site {m}" for m in members]).folds
    sizes = ids.bincount()
    assert ids.equal(ids[members])
    assert len(sizes) == min(count, folds)
    assert sizes.max() - sizes.min() <= -(-60 // count)


@pytest.mark.parametrize(
    ("metric", "function"),
    [
        ("deviance", lambda y, p, **more: 2 * metrics.log_loss(y, p, **more)),
        ("mse", metrics.mean_squared_error),
        ("mae", metrics.mean_absolute_error),
        ("error_rate", lambda y, p, **more: metrics.zero_one_loss(y, p > 0.5, **more)),
        ("auc", metrics.roc_auc_score),
    ],
)
def test_the_metrics_are_scikit_learns(metric, function):
    x, y = problem("logistic", outputs=1)
    options = {"sample_weight": torch.arange(60) % 4, "lams": 5, "folds": FOLDS, "min_ratio": 0.05}
    named, own = (glm_cv(x, y[:, 0], "logistic", metric=each, **options) for each in (metric, function))
    close(named.scores, own.scores, 1e-9)
    assert named.lam_min == named.lams[(named.mean.argmax if metric == "auc" else named.mean.argmin)()]


def test_strengths_in_any_order_keep_their_places():
    x, y = problem("poisson")
    falling, mixed = (
        glm_cv(x, y, "poisson", lams=lams, folds=FOLDS) for lams in ([30, 9, 3, 1, 0], [3, 0, 30, 1, 9])
    )
    assert (mixed.lam_min, mixed.lam_1se) == (falling.lam_min, falling.lam_1se)
    for part in "lams", "mean", "standard_error":
        assert_close(getattr(mixed, part), getattr(falling, part)[[2, 4, 0, 3, 1]])
    assert_close(mixed.path.x, falling.path.x[[2, 4, 0, 3, 1]])


def test_a_relaxed_fit_is_least_squares_on_the_chosen_columns_within_any_bounds():
    x, y = problem("squared", outputs=1)
    cv = glm_cv(x, y[:, 0], lams=6, min_ratio=0.1, folds=FOLDS, relax=[0], tol=1e-12)
    assert (cv.gamma, cv.converged, cv.path.in_use[0]) == (0, True, 0)
    for w in cv.path.x[1:]:
        close(
            w[w != 0],
            torch.linalg.lstsq(torch.column_stack([x[:, w != 0], x[:, 0] ** 0]), y).solution[:-1, 0],
        )
    bounded = glm_cv(
        x, y, penalty=prox.L1(1.0) + prox.Box(0, 0.1), lams=4, folds=FOLDS, relax=True, standardize=True
    )
    assert 0 == bounded.path.x.min() < bounded.path.x.max() <= 0.1


def test_a_step_with_nothing_to_move_is_no_error():
    x, y = problem("logistic")
    assert not glm(x, y, "logistic", prox.L1(1e6), intercept=False, tol=0, max_iter=2).x.any()


def test_a_callback_ends_the_path_and_the_folds_follow():
    x, y = problem("logistic")
    cv = glm_cv(x, y, "logistic", lams=9, folds=FOLDS, callback=lambda iterate: iterate.x.count_nonzero() > 8)
    assert 1 < len(cv.lams) == len(cv.mean) < 9


def test_a_fold_that_does_not_converge_is_named():
    x, y = problem("logistic", outputs=1)
    with pytest.warns(ConvergenceWarning) as said:
        cv = glm_cv(x, y, "logistic", lams=[3.0], folds=list("abc") * 20, max_iter=1)
    assert not cv.converged
    assert "Without fold 'a'" in str(said[-1].message)


def test_a_class_within_one_fold_is_refused():
    x, y = problem("softmax")
    with pytest.raises(ValueError, match="rows of class 3 are in fold 0"):
        glm_cv(x, y.argmax(1).index_fill(0, torch.tensor([0]), 3), "softmax", lams=[5.0], folds=FOLDS)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        *(({"folds": bad}, "folds must be a whole number") for bad in (1, 2.5, True, None, "ten")),
        ({"folds": 61}, "only 60 rows"),
        ({"folds": [0, 1]}, "folds has 2 labels"),
        ({"folds": [0] * 60}, "folds must hold at least two"),
        ({"folds": [0, 1, np.nan] * 20}, "folds must be.*none missing"),
        ({"folds": FOLDS, "sample_weight": FOLDS == 0}, "among the rows that weigh"),
        ({"folds": FOLDS, "groups": FOLDS}, "give one of the two"),
        ({"groups": ["a"] * 60}, "groups must hold at least two"),
        ({"groups": ["a", None] * 30}, "groups must be"),
        ({"groups": ["a", "b", np.nan] * 20}, "groups must be"),
        ({"metric": "concordance"}, "one of deviance, mse, mae, error_rate, auc"),
        ({"metric": "auc", "folds": 60}, "both classes in every fold"),
        ({"metric": lambda y, p: np.nan}, "of fold 0 is NaN"),
        ({"relax": 0.5}, "relax must be"),
        ({"relax": [2]}, "in relax"),
        ({"seed": -1}, "seed"),
    ],
)
def test_bad_arguments_are_refused_by_name(change, message):
    x, y = problem("logistic", outputs=1)
    with pytest.raises(ValueError, match=message):
        glm_cv(x, y, "logistic", lams=[3.0], **change)


@pytest.mark.parametrize("loss", ["softmax", "tweedie", "cox", "squared"])
def test_it_keeps_to_the_inputs_device_and_dtype(loss, device):
    x, y = problem("poisson" if loss in ("tweedie", "cox") else loss, rows=90)
    y = torch.stack([y[:, 0], y[:, 1] > 0], 1) if loss == "cox" else y
    options = {"lams": 5, "min_ratio": 0.05, "folds": 3, "standardize": True}
    options |= {"metric": "concordance"} if loss == "cox" else {}
    there, here = (
        glm_cv(x.float().to(device), y.float().to(device), loss, **options),
        glm_cv(x, y, loss, **options),
    )
    assert (there.path.x.dtype, there.mean.device) == (torch.float32, device)
    close(there.mean, here.mean, 2e-3)
    close(
        there.predict(x.float().to(device), "min"), pickle.loads(pickle.dumps(here)).predict(x, "min"), 1e-2
    )


def test_wide_sparse_rows_are_standardised_without_being_made_dense():
    x = scipy.sparse.random_array((2000, 500_000), density=1e-5, rng=0, format="lil")
    x[::2, 0] = 1e-3
    cv = glm_cv(
        x.tocsr(), np.arange(2000) % 2 == 0, "logistic", standardize=True, lams=3, min_ratio=0.3, folds=2
    )
    assert cv.path.x[-1].nonzero().tolist() == [[0]]
