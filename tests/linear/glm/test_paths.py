import numpy as np
import pytest
import torch
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from torch.testing import assert_close

from tests.linear.glm.common import fit_in_folds, penalties, problem
from torchfb import DataWarning, prox
from torchfb.linear import glm, glm_path
from torchfb.linear._internal import FOLDS


@pytest.mark.parametrize("kind", ["l1", "weighted", "elastic", "groups", "sparse groups", "nuclear"])
def test_a_path_starts_where_the_first_penalised_coefficient_is_about_to_enter(kind):
    x, y = problem("logistic")
    penalty = prox.Nuclear(2.0) if kind == "nuclear" else penalties(6)[kind][0]
    path = glm_path(x, y, "logistic", penalty, lams=2, min_ratio=0.99, tol=1e-9)
    penalised = path.x[:, [1, 2, 4, 5]] if kind == "weighted" else path.x
    assert penalised[0].abs().max() < 1e-7
    assert penalised[1].abs().max() > 1e-4
    assert path.gaps.max() <= 1e-9


@pytest.mark.parametrize("kind", [prox.GroupL2, prox.L1, prox.SquaredL2, prox.Nuclear])
def test_each_point_of_a_path_is_the_single_solve(kind):
    x, y = problem("softmax")
    path = glm_path(x, y.argmax(1), "softmax", kind(2.0), lams=[0.5, 3.0, 1.0])
    assert path.converged
    assert path.lams.tolist() == [0.5, 3.0, 1.0]
    for lam, w in zip(path.lams, path.x, strict=True):
        assert_close(w, glm(x, y.argmax(1), "softmax", kind(2 * lam)).x, atol=3e-3, rtol=0)


def test_a_ridge_path_runs_from_small_coefficients_and_a_callback_can_end_it():
    x, y = problem("poisson", outputs=1)
    path = glm_path(x, y[:, 0], "poisson", prox.SquaredL2(1.0), lams=5, min_ratio=1e-4)
    assert path.x.shape == (5, 6)
    assert path.x[0].norm() < 0.2 * path.x[-1].norm()
    assert len(glm_path(x, y, "poisson", callback=lambda _: True).lams) == 2


@pytest.mark.parametrize("penalty", [prox.NonNegative(), prox.Box(-1, 1), prox.Zero()], ids=repr)
def test_a_path_without_a_natural_start_asks_for_lams(penalty):
    with pytest.raises(ValueError, match="give lams"):
        glm_path(*problem("squared"), penalty=penalty)


def fit(x, y, weights=None, folds=None, **options):
    return fit_in_folds(
        x, y, torch.arange(x.shape[0]) % FOLDS if folds is None else folds, weights, **options
    )


def test_the_scores_are_scikit_learns_held_out_log_losses():
    x, y = problem("softmax", rows=150, columns=12)
    y, weights = y.argmax(1), torch.arange(150.0, dtype=torch.float64) % 3
    result, folds, expected = fit(x, y, weights), np.arange(150) % FOLDS, []
    for l2 in result.cv.l2s:
        held_out = np.zeros((150, 3))
        for fold in range(FOLDS):
            train = folds != fold
            peer = LogisticRegression(
                C=float(weights.sum() / weights[train].sum() / (2 * l2)), solver="newton-cg"
            )
            held_out[~train] = peer.fit(x[train], y[train], weights[train]).predict_proba(x[~train])
        expected.append(log_loss(y, held_out, sample_weight=weights))
    assert result.cv.scores[:, 0].tolist() == pytest.approx(expected, rel=0.01)
    assert result.l2 == result.cv.l2s[np.argmin(expected)]
    assert result.cv.l2s[0] > result.l2 > result.cv.l2s[-1]
    assert result.objective == pytest.approx(
        glm(x, y, "softmax", prox.SquaredL2(result.l2), True, weights).objective
    )


def test_one_standard_error_prefers_a_stronger_penalty():
    x, y = problem("logistic", rows=150, columns=20, outputs=1)
    best, simple = (
        fit(x, y, loss="logistic", lam="cv", l2="cv", one_standard_error=rule) for rule in (False, True)
    )
    assert (simple.l2, simple.lam) > (best.l2, best.lam)
    assert 0 < best.x.count_nonzero() < 20


@pytest.mark.parametrize("strengths", [{}, {"lam": "cv", "l2": 0.0}])
def test_a_long_column_of_noise_does_not_end_the_search(strengths):
    x, y = problem("softmax", rows=300)
    plain = fit(x, y.argmax(1), **strengths)
    x[:, 5] *= 1e5
    assert fit(x, y.argmax(1), **strengths).cv.scores.min() < 1.02 * plain.cv.scores.min()


def test_classes_absent_from_the_rows_or_from_a_fold_do_not_sway_the_search():
    x, y = problem("softmax", rows=200)
    y = y.argmax(1)
    plain = fit(x, y)
    y[0] = 3
    assert float(fit(x, y, classes=5).cv.scores.min()) == pytest.approx(
        float(plain.cv.scores.min()), rel=0.05
    )


def test_one_fold_cannot_cross_validate():
    x, y = problem("softmax")
    with pytest.warns(DataWarning, match="too few"):
        assert fit(x, y.argmax(1), folds=torch.zeros(len(x), dtype=torch.long)).converged


@pytest.mark.parametrize("loss", ["softmax", "squared"])
@pytest.mark.parametrize("sparse", [False, True])
def test_max_inputs_keeps_the_informative_columns_whatever_their_units(loss, sparse):
    x, y = problem(loss, seed=1, rows=400, columns=30, outputs=4)
    x = x * torch.tensor([1e-2, 1, 1] + [1e2, 1, 0] * 9)
    result = fit(x.to_sparse() if sparse else x, y, loss=loss, max_inputs=3)
    assert result.x.any(1).nonzero()[:, 0].tolist() == [0, 1, 2]
    assert result.converged
