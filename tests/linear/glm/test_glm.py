import numpy as np
import pytest
import scipy.sparse
import torch
from sklearn.linear_model import LogisticRegression, PoissonRegressor
from torch.testing import assert_close

from tests.linear.glm.common import Reference, problem
from tests.optional import cp
from torchfb import ConvergenceWarning, DataWarning, losses, prox
from torchfb.linear import glm, lasso
from torchfb.linear._general import cost_model


def close(found, expected, within=1e-4):
    assert_close(found, torch.as_tensor(expected), rtol=within, atol=within)


@pytest.fixture(params=["newton", "engine"])
def route(request, monkeypatch):
    if request.param == "engine":
        monkeypatch.setattr(cost_model, "newton_pays", lambda *_: False)


def test_the_softmax_with_a_ridge_is_scikit_learns(route):
    x, y = problem("softmax", rows=200)
    result = glm(x.numpy(), y.argmax(1).numpy(), "softmax", prox.SquaredL2(0.25), tol=1e-11)
    peer = LogisticRegression(C=2, tol=1e-12, solver="newton-cg").fit(x, y.argmax(1))
    close(result.x, peer.coef_.T)
    close((x @ result.x + result.intercept).softmax(1), peer.predict_proba(x))


def test_an_offset_of_log_exposure_fits_the_weighted_rates(route):
    x, y = problem("poisson", outputs=1)
    y, exposure = y[:, 0], torch.linspace(0.5, 2, len(x), dtype=torch.float64)
    result = glm(x, y, "poisson", offset=exposure.log())
    peer = PoissonRegressor(alpha=0, tol=1e-12, solver="newton-cholesky").fit(x, y / exposure, exposure)
    close(result.x, peer.coef_, 1e-7)
    close(result.intercept, peer.intercept_, 1e-7)


def test_the_squared_loss_is_lassos(route):
    x, y = problem("squared")
    ours, theirs = (
        glm(x, y, penalty=prox.ElasticNet(9.0, 2.0), tol=1e-11),
        lasso(x, y, 9.0, 2.0, True, tol=1e-12),
    )
    close(ours.x, theirs.x)
    assert ours.objective == pytest.approx(theirs.objective)


def test_wide_sparse_rows_give_the_fit_of_dense_ones(route):
    rng = np.random.default_rng(0)
    x = rng.random((150, 900)) * (rng.random((150, 900)) < 0.05)
    y = x[:, :30].sum(1) > 0.6
    sparse, dense = (
        glm(rows, y, "logistic", prox.L1(0.7), tol=1e-9) for rows in (scipy.sparse.csc_matrix(x), x)
    )
    peer = LogisticRegression(C=1 / 0.7, l1_ratio=1, solver="liblinear", intercept_scaling=1e5, tol=1e-6)
    if peer.get_params().get("penalty") == "l2":  # before 1.8, scikit-learn does not go by l1_ratio
        peer.set_params(penalty="l1", l1_ratio=None)
    close(sparse.x, dense.x)
    close(sparse.x, peer.set_params(random_state=0, max_iter=200).fit(x, y).coef_[0], 1e-2)


def test_a_sparse_matrix_too_large_to_be_dense_is_fitted():
    rng = np.random.default_rng(0)
    rows = np.arange(100_000)
    columns = np.where(rows % 2, 7, rng.integers(400_000, size=len(rows)))
    x = scipy.sparse.coo_array((np.ones(len(rows)), (rows, columns)), shape=(len(rows), 400_000))
    result = glm(x, rows % 2, "logistic", prox.L1(100.0), tol=1e-10)
    assert result.x.nonzero().tolist() == [[7]]
    assert float(result.x[7]) == pytest.approx(2 * np.log(499), rel=1e-4)


@pytest.mark.parametrize("loss", ["huber", "softmax", "poisson"])
@pytest.mark.parametrize("penalty", [prox.L1(1.0), prox.SquaredL2(1.0), prox.GroupL2(1.0), None], ids=repr)
def test_columns_of_any_size_with_copies_and_constants_are_certified(route, loss, penalty):
    x, y = problem(loss, seed=3, rows=120)
    x = x * torch.tensor([1e4, 1e-3, 1, 1, 1e-9, 1]) + torch.tensor([0, 0, 2020, 0, 0, 0])
    plain = glm(x, y, loss, penalty)
    padded = glm(torch.cat([x, torch.full_like(x[:, :1], 0.1), 0 * x[:, :1], x[:, 3:4]], 1), y, loss, penalty)
    assert plain.converged
    assert padded.converged
    assert padded.x[6:8].abs().max() < 1e-6
    assert padded.objective == pytest.approx(
        plain.objective, rel=1e-3 if type(penalty) is prox.SquaredL2 else 1e-5
    )


@pytest.mark.parametrize(
    ("loss", "factor"), [("squared", 1e-8), ("squared", 1e9), ("huber", 1e4), ("poisson", 1e6)]
)
def test_targets_of_any_size_are_certified(loss, factor):
    x, y = problem(loss, outputs=1)
    assert glm(x, factor * y, loss, prox.L1(1.0 if loss == "huber" else factor)).gap <= 1e-6


@pytest.mark.parametrize(
    ("loss", "level"), [("squared", 3.1), ("logistic", 0), ("logistic", 1), ("poisson", 0)]
)
@pytest.mark.parametrize("penalty", [prox.L1(1.0), None], ids=repr)
def test_constant_targets_are_fitted_by_the_intercept(loss, level, penalty):
    x = problem(loss)[0]
    result = glm(x, torch.full_like(x[:, 0], level), loss, penalty)
    assert result.converged
    assert not result.x.any()
    assert float(losses.resolve(loss).mean(result.intercept)) == pytest.approx(level, abs=1e-12)


def test_a_class_that_never_occurs_changes_nothing_and_is_warned_of(route):
    x, y = problem("softmax")
    present = glm(x, y.argmax(1), "softmax", prox.L1(1.0), tol=1e-9)
    with pytest.warns(DataWarning, match="No row is of class 1"):
        gapped = glm(x, 2 * y.argmax(1), "softmax", prox.L1(1.0), tol=1e-9)
    close(gapped.x[:, ::2], present.x)
    assert (x @ gapped.x + gapped.intercept).softmax(1)[:, 1::2].max() < 1e-9


@pytest.mark.parametrize("columns", [3, 5000])
def test_separable_classes_without_a_penalty_end_with_a_warning(columns):
    x = torch.randn(40, columns, generator=torch.Generator().manual_seed(0))
    with pytest.warns(ConvergenceWarning, match="separate.*Add a penalty"):
        result = glm(x, x[:, 0] > 0, "logistic")
    assert result.iterations < 100
    assert ((x @ result.x + result.intercept > 0) == (x[:, 0] > 0)).all()


@pytest.mark.parametrize("loss", ["logistic", "poisson"])
def test_a_column_that_separates_only_some_rows_gets_the_warning_too(loss):
    x, y = problem(loss, outputs=1)
    x[:, 0], y[:5] = (torch.arange(len(x)) < 5).double(), 0
    with pytest.warns(ConvergenceWarning, match="separate"):
        glm(x, y, loss)


@pytest.mark.parametrize(
    ("penalty", "written", "constraints"),
    [
        (prox.Nuclear(4.0), lambda w: 4 * cp.normNuc(w), lambda w: []),
        (prox.Box(-0.1, 0.2), lambda w: 0, lambda w: [w >= -0.1, w <= 0.2]),
        (prox.GroupL2(3.0, dim=1), lambda w: 3 * cp.sum(cp.norm(w, 2, axis=0)), lambda w: []),
    ],
    ids=["nuclear", "box", "groups of outputs"],
)
def test_other_penalties_reach_the_optimum(penalty, written, constraints):
    x, y = problem("logistic")
    result, reference = (
        glm(x, y, "logistic", penalty),
        Reference("logistic", x, y, written, constraints=constraints),
    )
    assert result.converged
    assert result.gap <= 1e-6
    assert result.objective == pytest.approx(reference.optimum, rel=1e-7)
    close(result.x, reference.x, 1e-3)


class OnlyValue(losses.Loss):
    def value(self, z, y):
        return (z.exp() - y * z).sum(1)


class WithConjugate(OnlyValue):
    def conjugate(self, r, y):
        return (torch.xlogy(y + r, y + r) - y - r).sum(1)


@pytest.mark.parametrize("own", [OnlyValue, WithConjugate])
def test_a_users_loss_is_certified_if_it_has_a_conjugate(own):
    x, y = problem("poisson")
    with torch.inference_mode():
        result = glm(x.clone(), y.clone(), own(), prox.L1(2.0))
    close(result.x, glm(x, y, "poisson", prox.L1(2.0)).x, 1e-3)
    assert (result.gap is None) == (own is OnlyValue)


def test_an_infinite_weight_keeps_its_column_out(route):
    x, y = problem("logistic", outputs=1)
    result = glm(x, y[:, 0], "logistic", prox.L1([torch.inf, 1, 1, 1, 1, 1]))
    assert result.x[0] == 0
    close(result.x[1:], glm(x[:, 1:], y[:, 0], "logistic", prox.L1(1.0)).x)


def test_the_conventions_of_the_solvers_hold(route):
    x, y = problem("logistic")
    arguments, before, seen = (x.requires_grad_(), y, "logistic", prox.L1(1.0)), x.detach().clone(), []
    solved = glm(*arguments)
    stopped = glm(*arguments, callback=lambda iterate: seen.append(iterate) or iterate.iteration == 2)
    assert (stopped.status, stopped.iterations) == ("stopped by callback", 2)
    assert [iterate.iteration for iterate in seen] == [1, 2]
    close(seen[-1].x, stopped.x, 1e-12)
    assert [record.iteration for record in solved.history] == list(range(1, solved.iterations + 1))
    assert glm(*arguments, tol=0, max_iter=130).iterations == 130
    assert glm(*arguments, x0=solved.x, tol=1e-5).iterations == 0
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        assert glm(*arguments, max_iter=1).status == "iteration limit"
    with torch.autocast("cpu", torch.bfloat16):
        assert glm(*arguments).x.equal(solved.x)
    assert x.equal(before)


def test_an_answer_that_float32_cannot_hold_is_not_called_converged():
    x, y = problem("squared", outputs=1)
    with pytest.warns(ConvergenceWarning, match="Rounding"):
        assert not glm((x + 1e6).float(), y.float(), penalty=prox.L1(1.0)).converged


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": torch.zeros(5)}, "same rows"),
        ({"y": torch.tensor([-1, 1, 1, -1])}, "labels of ±1"),
        ({"y": torch.tensor([-1, 1, 1, 0]), "loss": "poisson"}, "counts or rates"),
        ({"y": torch.tensor([0.5, 1, 1, 0]), "loss": "softmax"}, "class indices"),
        ({"y": torch.ones(4, 2), "loss": "softmax"}, "add up to 1"),
        ({"y": torch.tensor([0, 1, 1, torch.nan])}, "y holds NaN"),
        ({"offset": torch.zeros(3)}, "offset has shape"),
        ({"offset": torch.tensor([0, 0, 0, 1e4]), "loss": "poisson"}, "not finite"),
        ({"sample_weight": torch.zeros(4)}, "no rows with a weight"),
        ({"X": torch.ones(0, 2), "y": torch.ones(0)}, "no rows"),
        ({"x0": torch.zeros(3)}, "x0 has shape"),
        ({"penalty": prox.L1([1, 2, 3])}, "does not broadcast"),
        ({"penalty": prox.GroupL2(1.0, dim=1)}, "no dimension 1"),
    ],
)
def test_bad_input_is_refused_with_its_cause(change, message):
    arguments = {
        "X": torch.eye(4, 2),
        "y": torch.tensor([0, 1, 1, 0]),
        "loss": "logistic",
        "penalty": prox.L1(1.0),
    }
    with pytest.raises(ValueError, match=message):
        glm(**arguments | change)


def test_a_job_too_large_is_refused_with_its_size():
    with pytest.raises(MemoryError, match=r"1,000,000,000,001 outputs.*GiB"):
        glm(torch.eye(2), torch.tensor([0, 10**12]), "softmax")
